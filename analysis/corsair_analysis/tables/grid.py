"""A table as titles and rows of cells, whatever kind of file held it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from . import thresholds
from .header import OTHER_READINGS

Cell = str | float
Row = tuple[int, Sequence[Cell]]
"""A row's number, as an editor or spreadsheet shows it, and its cells."""

# A spreadsheet's errors (#N/A, #DIV/0!, ####) are cells, and must not pass for comments.
COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+"?[,;\t])|%|//)""")
_RULE = re.compile(r"[-=_:+|\s]*|```\w*")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_LABEL = re.compile(r"(?!(?:nan|inf|infinity|n/?a|null|none)$)[^\W\d][^\d]*", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−]?[.,]?\d(?:[\d.,'\u00a0\u202f]*\d)?\.?(?:e[-+]?\d+)?\s?°?|out", re.IGNORECASE)


@dataclass
class CellGrid:
    """A table's titles and rows, before any cell is understood. Empty rows and comments are left out.

    Attributes
    ----------
    source
        What messages call the table.
    separator
        What stood between the cells, if the table was text.
    notes
        What the reader has assumed or left out so far.
    skipped
        The numbers of the rows that hold numbers but were not read, being comments or above the header.
    preamble
        The rows that stand above the first row of numbers, or above the header if that names a quantity.
    margin
        How many empty columns on the left were dropped from `titles` and `rows`.
    """

    source: str
    titles: list[str]
    rows: list[Row]
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    preamble: list[Row] = field(default_factory=list)
    margin: int = 0


def to_cell(value: object) -> Cell:
    """Convert a value from a workbook or an array to a cell, which is a float or a stripped text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse a table that has too many rows or columns."""
    if rows > thresholds.MAX_ROWS:
        raise InputError(f"{source} is over the limit of {thresholds.MAX_ROWS:,} rows. Split it by wavelength.")
    if columns > thresholds.MAX_COLUMNS:
        raise InputError(f"{source} is over the limit of {thresholds.MAX_COLUMNS:,} columns. Delete those not needed.")


def no_header(source: str) -> InputError:
    """Return the error for a table without a header. Its message lists the options that can stand in for one."""
    return InputError(
        f"{source} has no header in its first {thresholds.MAX_HEADER_ROW} rows. Name the columns cu_lp_deg, "
        "cu_wp_deg, pol_wp_deg and intensity, or map your own, by name or number: --column intensity=Power, "
        f"--column pol_wp_deg=#1.{OTHER_READINGS} For an element with no column, give --sweep cu_wp=START:STEP, "
        "--fixed cu_lp=DEGREES or --fixed cu_wp=out. To keep some rows only, give --where FILTER=675."
    )


def assemble(source: str, above: list[Row], titles: list[str], below: Iterator[Row], separator: str) -> CellGrid:
    """Make a grid of the rows `below` the header, without comments, ruled lines, empty rows or repeats of the header.

    A comment or a row `above` the header that holds numbers may have been a reading, and is recorded as skipped.
    """
    check_size(0, len(titles), source)
    grid = CellGrid(source, titles, [], separator, preamble=above)
    grid.skipped += [number for number, cells in above if holds_numbers(cells)]
    for number, cells in below:
        first = next((cell for cell in cells if cell != ""), "")
        if isinstance(first, str) and not first[:1].isdigit():
            if COMMENT.match(first):
                grid.skipped += [number] * holds_numbers(cells, least=min(thresholds.MIN_NUMBERS_IN_ROW, len(titles)))
                continue
            if list(cells) == titles or all(_RULE.fullmatch(str(cell)) for cell in cells):
                continue
        grid.rows.append((number, cells))
        check_size(len(grid.rows), len(cells), source)
    return grid


def holds_numbers(cells: Sequence[Cell], least: int = thresholds.MIN_NUMBERS_IN_ROW) -> bool:
    """Whether a row has at least `least` numbers in it, whatever stands between them."""
    words = re.split(r"[\s,;|#%/\"°]+", " ".join(map(str, cells)))
    return sum(bool(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word, re.IGNORECASE)) for word in words) >= least


def looks_numeric(cell: Cell) -> bool:
    """Whether a cell is a number in any notation, or the word "out", which stands in for an angle."""
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell.translate(FULL_WIDTH)))


def filled_width(cells: Sequence[Cell]) -> int:
    """Count a row's cells, up to the last that holds anything."""
    return max((number for number, cell in enumerate(cells, 1) if cell != ""), default=0)


def first_data_row(rows: Sequence[Row], width: int) -> int | None:
    """Return the index of the row at which the numbers begin, in a table whose header names no quantity.

    That is the first row with numbers in half of the columns in which most rows have one, so that a damaged row is
    refused and not passed over. A label followed by numbers, such as the states' angles, is a header. The result is
    None if no row of this `width` has numbers.
    """
    full = {
        at: np.array([looks_numeric(cell) for cell in cells[:width]])
        for at, (_, cells) in enumerate(rows)
        if len(cells) >= width and any(map(looks_numeric, cells)) and not _is_prose(cells, width)
    }
    if not full:
        return None
    usual = np.flatnonzero(np.mean(list(full.values()), axis=0) > thresholds.NUMERIC_MAJORITY)
    for at, numeric in full.items():
        is_labelled = len(usual) > 1 and _LABEL.fullmatch(str(rows[at][1][usual[0]])) and not numeric[usual[0]]
        if 2 * numeric[usual].sum() >= len(usual) and not is_labelled:
            return at
    return None


def _is_prose(cells: Sequence[Cell], width: int) -> bool:
    """Whether a row is wider than the table and mostly words, as a title is that happens to begin with a year."""
    return filled_width(cells) > width and 2 * sum(map(looks_numeric, cells)) < min(filled_width(cells), 2 * width)


def unnamed_grid(source: str, above: list[Row], width: int, below: Iterator[Row], separator: str) -> CellGrid:
    """Make a grid of a table whose header names no quantity. The last row `above` it that is as wide gives
    the titles.
    """
    headers = [cells for _, cells in above if filled_width(cells) == width]
    titles = list(map(str, headers[-1][:width])) if headers else [""] * width
    grid = assemble(source, above, titles, below, separator)
    grid.skipped = sorted({*grid.skipped, *(number for number, cells in above if any(map(looks_numeric, cells)))})
    return grid
