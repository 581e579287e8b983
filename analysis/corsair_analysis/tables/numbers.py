"""From cells to numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..optics import Array
from .grid import FULL_WIDTH, Cell, CellGrid
from .header import SPELLINGS, Column, letters_and_digits
from .thresholds import MAX_SHOWN_CHARACTERS

_TYPOGRAPHY = FULL_WIDTH | str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_UNIT = re.compile(r"\s*(?:[°º˚]|[^\W\d_]+)$")
REMOVABLE = ("cu_lp", "cu_wp")
"""The elements that may be out of the beam."""


def read_numbers(
    grid: CellGrid, columns: Mapping[str, Column], decimal: str | None
) -> tuple[dict[str, Array], dict[str, str]]:
    """Return the values (row, state) of each quantity, and its unit as the header or the cells give it.

    An element that is out of the beam has NaN. Any other cell that is not a finite number is refused.
    """
    cells, units = {}, {}
    for quantity, column in columns.items():
        cells[quantity], units[quantity] = _without_units(grid, quantity, column)
    if decimal not in (None, *_NUMBER):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    mark = decimal or _decimal_mark(grid, columns, cells)
    values = {}
    for quantity, column in columns.items():
        numbers = np.array([_number(cell, mark) for cell in cells[quantity]])
        values[quantity] = numbers.reshape(-1, column.count)
        bad = np.flatnonzero(~np.isfinite(numbers))
        if quantity in REMOVABLE:
            bad = bad[[not is_out(cells[quantity][position]) for position in bad]]
        if bad.size:
            cell = column_cells(grid, column)[bad[0]]
            if is_out(cell):
                raise cannot_be_out(place(grid, bad[0], column))
            cause = (
                "the cell is empty" if cell == "" else f"{str(cell)[:MAX_SHOWN_CHARACTERS]!r} is not a finite number"
            )
            cause += f" with the decimal mark {mark!r}" if decimal else ""
            others = f" (one of {bad.size} such cells in this column)" if bad.size > 1 else ""
            raise InputError(f"{place(grid, bad[0], column)}: {cause}{others}. Correct it, or remove the row.")
    return values, units


def is_out(cell: object) -> bool:
    """Whether a cell or an option says that an element is out of the beam."""
    return isinstance(cell, str) and cell.strip().casefold() == "out"


def cannot_be_out(where: str) -> InputError:
    """Return the error for the word "out" where it does not concern an element of the calibration unit."""
    return InputError(
        f"{where}: only cu_lp and cu_wp can be out. On a bench with one plate, call it pol_wp, and give "
        "--fixed cu_wp=out. To measure a light with no plate at all, give --fixed pol_wp=out."
    )


def column_cells(grid: CellGrid, column: Column) -> list[Cell]:
    """Return the cells of a column, or of a range of columns row by row. They are empty where a row ends early."""
    indices = column.indices
    return [cells[index] if index < len(cells) else "" for _, cells in grid.rows for index in indices]


def place(grid: CellGrid, position: int, column: Column) -> str:
    """Name the file, row and column of the cell at this `position` in the list that `column_cells` returns."""
    row, state = divmod(position, column.count)
    return f"{grid.source}, row {grid.rows[row][0]}, column {grid.titles[column.index + state]!r}"


def _without_units(grid: CellGrid, quantity: str, column: Column) -> tuple[list[Cell], str]:
    """Return a column's cells without units such as the ° of "45°", and the one unit that they and the header name."""
    cells, unit = column_cells(grid, column), column.unit
    for position, cell in enumerate(cells):
        if not isinstance(cell, str) or (cell.isascii() and cell[-1:].isdigit()):
            continue
        cells[position] = cell = cell.translate(_TYPOGRAPHY)
        suffix = _UNIT.search(cell)
        if suffix and (own := SPELLINGS.get(quantity, {}).get(letters_and_digits(suffix[0]))):
            if unit not in ("", own):
                raise InputError(f"{place(grid, position, column)}: {cell!r} is not in {unit}. Use one unit.")
            cells[position], unit = cell[: suffix.start()], own
    return cells, unit


def _decimal_mark(grid: CellGrid, columns: Mapping[str, Column], cells: Mapping[str, Sequence[Cell]]) -> str:
    """Return the decimal mark that the cells prove, and refuse a table that proves both or leaves a doubt.

    0,5 and 1.234,5 prove a comma, but 1,234 proves nothing, because its comma may group thousands.
    """
    # Commas and semicolons are the signs of a language in which a point may group thousands.
    if grid.separator != ";" and not any("," in str(cell) for column in cells.values() for cell in column):
        return "."
    proofs: dict[str, str] = {}
    doubt = ""
    for quantity, column in columns.items():
        for position, cell in enumerate(cells[quantity]):
            if not isinstance(cell, str) or ("," not in cell and "." not in cell):
                continue
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1 and marks[0] not in proofs:
                proofs[marks[0]] = f"{place(grid, position, column)} has {cell!r}"
            elif len(marks) == 2 and not doubt:
                doubt = f"{place(grid, position, column)}: {cell!r}"
    if len(proofs) == 2:
        raise InputError(f"{proofs['.']}, but {proofs[',']}. Use one decimal mark throughout.")
    if doubt and not proofs:
        raise InputError(f"{doubt} may hold decimals or thousands. Name the decimal mark: --decimal . or ,")
    return next(iter(proofs), ".")


def _number(cell: Cell, mark: str) -> float:
    """Convert a cell to a number with this decimal mark, or to NaN if it is none. Thousands may be grouped."""
    if not isinstance(cell, str):
        return cell
    if mark == "." and cell.replace(".", "", 1).isdecimal():  # a short cut that serves most cells
        return float(cell)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        return math.nan
    return float((cell.replace(match[1], "") if match[1] else cell).replace(mark, "."))
