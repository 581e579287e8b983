"""A table as titles and rows of cells, whatever kind of file held it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .header import OTHER_READINGS

MAX_ROWS = 500_000
MAX_COLUMNS = 1000
MAX_LINES_ABOVE_HEADER = 200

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
class Grid:
    """A table's titles and rows, before any cell is understood. Empty rows and comments are left out."""

    source: str
    titles: list[str]
    rows: list[Row]
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # rows that hold numbers, and were not read


def to_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def check_size(rows: int, columns: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows. Split it by wavelength.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} is over the limit of {MAX_COLUMNS:,} columns. Delete those not needed.")


def no_header(source: str) -> InputError:
    return InputError(
        f"{source} has no header in its first {MAX_LINES_ABOVE_HEADER} rows. Name the columns cu_lp_deg, "
        "cu_wp_deg, pol_wp_deg and intensity, or map your own, by name or number: --column intensity=Power, "
        f"--column pol_wp_deg=#1.{OTHER_READINGS} For an element with no column, give --sweep cu_wp=START:STEP, "
        "--fixed cu_lp=DEGREES or --fixed cu_wp=out. To keep some rows only, give --where FILTER=675."
    )


def assemble(source: str, above: list[Row], titles: list[str], below: Iterator[Row], separator: str) -> Grid:
    """Keep the rows that hold data, and note those left out that might."""
    check_size(0, len(titles), source)
    grid = Grid(source, titles, [], separator)
    grid.skipped += [number for number, cells in above if holds_numbers(cells)]
    for number, cells in below:
        first = next((cell for cell in cells if cell != ""), "")
        if isinstance(first, str) and not first[:1].isdigit():
            if COMMENT.match(first):
                grid.skipped += [number] * holds_numbers(cells, least=min(3, len(titles)))
                continue
            if list(cells) == titles or all(_RULE.fullmatch(str(cell)) for cell in cells):
                continue
        grid.rows.append((number, cells))
        check_size(len(grid.rows), len(cells), source)
    return grid


def holds_numbers(cells: Sequence[Cell], least: int = 3) -> bool:
    words = re.split(r"[\s,;|#%/\"°]+", " ".join(map(str, cells)))
    return sum(bool(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word, re.IGNORECASE)) for word in words) >= least


def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell.translate(FULL_WIDTH)))


def filled_width(cells: Sequence[Cell]) -> int:
    """How many cells a row has, up to the last that holds anything."""
    return max((number for number, cell in enumerate(cells, 1) if cell != ""), default=0)


def first_data_row(rows: Sequence[Row], width: int) -> int | None:
    """Where the numbers begin, in a table of this width whose header names no quantity.

    That is the first row with numbers in half of the columns in which most rows have one, so that a damaged row is
    refused and not passed over. A label followed by numbers, such as the states' angles, is a header.
    """
    full = {
        at: np.array([looks_numeric(cell) for cell in cells[:width]])
        for at, (_, cells) in enumerate(rows)
        if len(cells) >= width and any(map(looks_numeric, cells))
    }
    if not full:
        return None
    usual = np.flatnonzero(np.mean(list(full.values()), axis=0) > 0.5)
    for at, numeric in full.items():
        is_labelled = len(usual) > 1 and _LABEL.fullmatch(str(rows[at][1][usual[0]])) and not numeric[usual[0]]
        if 2 * numeric[usual].sum() >= len(usual) and not is_labelled:
            return at
    return None


def unnamed_grid(source: str, above: list[Row], width: int, below: Iterator[Row], separator: str) -> Grid:
    """The rows of numbers, under the titles of a row above them that is as wide."""
    headers = [cells for _, cells in above if filled_width(cells) == width]
    titles = list(map(str, headers[-1][:width])) if headers else [""] * width
    grid = assemble(source, above, titles, below, separator)
    grid.skipped = sorted({*grid.skipped, *(number for number, cells in above if any(map(looks_numeric, cells)))})
    return grid
