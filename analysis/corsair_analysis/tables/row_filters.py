"""Keeping some of a table's rows, and noticing a table that mixes several set-ups."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..optics import Array
from .grid import Cell, CellGrid
from .header import NAMES, Column, is_titled, letters_and_digits, listing, numbered
from .numbers import column_cells
from .thresholds import MIN_ROWS_PER_FILTER

Where = Mapping[str, Cell | Sequence[Cell]]

_BAND = re.compile(r"(filt(er|re|ro)?|band|lambda|λ|colou?r)(name|id|no|nm|wheel|pos|position)?\d*")


def keep_rows(grid: CellGrid, found: Mapping[str, Column], where: Where) -> set[int]:
    """Drop the rows that lack the values which `where` asks for, and return the indices of the columns that
    it names.
    """
    filter_columns = set()
    for name, given in where.items() if grid.rows else ():
        column = _column_named(grid, found, name)
        cells = column_cells(grid, column)
        present = {cell: _meaning(cell) for cell in dict.fromkeys(cells)}
        wanted = {_meaning(value): value for value in np.ravel(given).tolist()}
        for meaning, value in wanted.items():
            if meaning not in present.values():
                raise InputError(
                    f"{grid.source} has no row with {column.title} = {value}. That column has "
                    f"{listing([_text(cell) for cell in present])}. Check --where."
                )
        grid.rows = [row for row, cell in zip(grid.rows, cells, strict=True) if present[cell] in wanted]
        filter_columns.add(column.index)
    return filter_columns


def _column_named(grid: CellGrid, found: Mapping[str, Column], name: str) -> Column:
    """Return the one column that ``--where`` means by `name`: its number, its title, or our name for its quantity."""
    by_title = [index for index, title in enumerate(grid.titles) if is_titled(title, name)]
    by_meaning = [
        column.index
        for quantity, column in found.items()
        if letters_and_digits(name) == letters_and_digits(NAMES[quantity])
    ]
    indices = numbered(name) or by_title or by_meaning
    if len(indices) != 1 or indices[0] >= len(grid.titles):
        raise InputError(f"{grid.source} has no single column {name!r}. It has {listing(grid.titles)}. Check --where.")
    return Column(indices[0], grid.titles[indices[0]], "")


def _text(cell: Cell) -> str:
    """Write a cell as text, without the trailing zeros of a number."""
    return cell if isinstance(cell, str) else f"{cell:.12g}"


def _meaning(cell: Cell) -> Cell:
    """Normalise a cell for comparison, so that "Red" equals "red", and "675,0" equals 675."""
    text = _text(cell).strip().casefold()
    return float(text.replace(",", ".")) if re.fullmatch(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", text) else text


def refuse_mixed_bands(grid: CellGrid, used: Collection[int], wavelength: Array) -> None:
    """Refuse a table in which a column that is not read names several filters at one `wavelength` (row,)."""
    for index, title in enumerate(grid.titles):
        if index in used or not _BAND.fullmatch(letters_and_digits(title)):
            continue
        cells = [_text(cell) for cell in column_cells(grid, Column(index, title, ""))]
        labelled = [(nm, cell) for nm, cell in zip(np.nan_to_num(wavelength).tolist(), cells, strict=True) if cell]
        groups = set(labelled)
        if len({nm for nm, _ in groups}) < len(groups) <= len(cells) / MIN_ROWS_PER_FILTER:
            raise InputError(
                f"{grid.source} mixes rows of several {title!r}: {listing(list(dict.fromkeys(cells)))}. Keep one with "
                f"--where {f'{title}={labelled[0][1]}'!r}, repeated for any that belong together. If they are "
                f"wavelengths, fit each with --column {f'wavelength_nm={title}'!r}."
            )
