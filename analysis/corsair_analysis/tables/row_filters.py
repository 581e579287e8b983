"""Keeping some of a table's rows, and noticing a table that mixes several set-ups."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..optics import Array
from .grid import Cell, Grid
from .header import NAMES, Column, is_titled, listing, numbered, squash
from .numbers import column_cells

Where = Mapping[str, Cell | Sequence[Cell]]

_BAND = re.compile(r"(filt(er|re|ro)?|band|lambda|λ|colou?r)(name|id|no|nm|wheel|pos|position)?\d*")
_LEAST_ROWS = 4  # for each value, on average, of a column that names set-ups


def keep_rows(grid: Grid, found: Mapping[str, Column], where: Where) -> set[int]:
    """Drop the rows that lack the wanted values. Returns the indices of the columns that chose."""
    choosers = set()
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
        choosers.add(column.index)
    return choosers


def _column_named(grid: Grid, found: Mapping[str, Column], name: str) -> Column:
    by_title = [index for index, title in enumerate(grid.titles) if is_titled(title, name)]
    by_meaning = [column.index for quantity, column in found.items() if squash(name) == squash(NAMES[quantity])]
    indices = numbered(name) or by_title or by_meaning
    if len(indices) != 1 or indices[0] >= len(grid.titles):
        raise InputError(f"{grid.source} has no single column {name!r}. It has {listing(grid.titles)}. Check --where.")
    return Column(indices[0], grid.titles[indices[0]], "")


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.12g}"


def _meaning(cell: Cell) -> Cell:
    """A word in one case, or a number however it is written."""
    text = _text(cell).strip().casefold()
    return float(text.replace(",", ".")) if re.fullmatch(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", text) else text


def refuse_mixed_bands(grid: Grid, used: Collection[int], wavelength: Array) -> None:
    """Refuse a table in which a column that is not read names several filters at one `wavelength` (row,)."""
    for index, title in enumerate(grid.titles):
        if index in used or not _BAND.fullmatch(squash(title)):
            continue
        cells = [_text(cell) for cell in column_cells(grid, Column(index, title, ""))]
        labelled = [(nm, cell) for nm, cell in zip(np.nan_to_num(wavelength).tolist(), cells, strict=True) if cell]
        groups = set(labelled)
        if len({nm for nm, _ in groups}) < len(groups) <= len(cells) / _LEAST_ROWS:
            raise InputError(
                f"{grid.source} mixes rows of several {title!r}: {listing(list(dict.fromkeys(cells)))}. Keep one with "
                f"--where {f'{title}={labelled[0][1]}'!r}, repeated for any that belong together. If they are "
                f"wavelengths, fit each with --column {f'wavelength_nm={title}'!r}."
            )
