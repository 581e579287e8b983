"""From a text file, a workbook or arrays to a header and the rows of cells below it."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from statistics import mode
from typing import Any

import numpy as np

from ..errors import InputError
from .header import HeaderReader
from .text import decode

MAX_ROWS = 500_000
MAX_COLUMNS = 1000
MAX_LINES_ABOVE_HEADER = 200
MAX_UNPACKED_BYTES = 200_000_000

Cell = str | float
Row = tuple[int, Sequence[Cell]]
"""A row's number, as an editor or spreadsheet shows it, and its cells."""

_SPACES, _ALIGNED = " ", "  "
_SEPARATORS = (",", ";", "\t", "|", _SPACES, _ALIGNED)
# A spreadsheet's errors (#N/A, #DIV/0!, ####) are cells, and must not pass for comments.
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+"?[,;\t])|%|//)""")
_WORD = re.compile(r""""[^"]*"|\S+(?:\s[(\[][^)\]]*[)\]]|\s°)?""")
_RULE = re.compile(r"[-=_:+|\s]*|```\w*")


@dataclass
class Grid:
    """A table's titles and rows, before any cell is understood. Empty rows and comments are left out."""

    source: str
    titles: list[str]
    rows: list[Row]
    separator: str = ""
    notes: list[str] = field(default_factory=list)


def file_grid(data: bytes, source: str, header: HeaderReader, encoding: str | None) -> Grid:
    """The table in a file, whose content says what kind it is."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_grid(data, source, header)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old (.xls) or encrypted workbook. Save it as .xlsx or CSV.")
    return _text_grid(decode(data, source, encoding), source, header)


def array_grid(table: Any, source: str) -> Grid:
    """The table in a DataFrame, a structured array or a mapping of arrays. Rows count from 0."""
    if hasattr(table, "reset_index") and any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    if names := getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in names}
    if not hasattr(table, "items"):
        raise InputError("A table is a path, a DataFrame, or a mapping from column names to arrays.")
    titles, columns = [], []
    for name, values in table.items():
        unit = getattr(values, "unit", None)  # astropy's
        titles.append(f"{name} ({unit})" if unit else str(name))
        columns.append(np.ma.array(getattr(values, "value", values)))
    shapes = {column.shape for column in columns} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        found = ", ".join(f"{title} {column.shape}" for title, column in zip(titles, columns, strict=True))
        raise InputError(f"The columns of a table must be 1-D and of one length, but these are: {found}.")
    _check_size(shape[0], len(titles), source)
    cells = [map(_cell, column.tolist() if column.ndim else [column.tolist()] * shape[0]) for column in columns]
    return Grid(source, titles, list(enumerate(zip(*cells, strict=True))))


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _check_size(rows: int, columns: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows. Split it by wavelength.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} is over the limit of {MAX_COLUMNS:,} columns. Delete those not needed.")


def _no_header(source: str) -> InputError:
    return InputError(
        f"{source} has no header in its first {MAX_LINES_ABOVE_HEADER} rows. Name the columns cu_lp_deg, "
        "cu_wp_deg, pol_wp_deg and intensity, or map your own names, as in --column intensity=Power."
    )


def _assemble(source: str, above: list[Row], titles: list[str], below: Iterator[Row], separator: str) -> Grid:
    """Keep the rows that hold data, and note those left out that might."""
    _check_size(0, len(titles), source)
    grid = Grid(source, titles, [], separator)
    skipped = [number for number, cells in above if _holds_numbers(cells)]
    for number, cells in below:
        first = next((cell for cell in cells if cell != ""), "")
        if isinstance(first, str) and not first[:1].isdigit():
            if _COMMENT.match(first):
                skipped += [number] * _holds_numbers(cells)
                continue
            if list(cells) == titles or all(_RULE.fullmatch(str(cell)) for cell in cells):
                continue
        grid.rows.append((number, cells))
        _check_size(len(grid.rows), len(cells), source)
    if skipped:
        rows = ", ".join(map(str, skipped[:10])) + (f" and {len(skipped) - 10} more" if skipped[10:] else "")
        grid.notes.append(f"Rows with numbers that are comments or above the header were not read: {rows}.")
    return grid


def _holds_numbers(cells: Sequence[Cell]) -> bool:
    words = re.split(r"[\s,;|#%/\"°]+", " ".join(map(str, cells)))
    return sum(bool(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word, re.IGNORECASE)) for word in words) >= 3


def _text_grid(text: str, source: str, header: HeaderReader) -> Grid:
    if not text.strip():
        raise InputError(f"{source} is empty. Save or export it again.")
    _check_size(text.count("\n") - MAX_LINES_ABOVE_HEADER, 0, source)
    lines = text.split("\n")
    best, start, separator, titles = (0, False), 0, "", []
    for number, line in enumerate(lines[:MAX_LINES_ABOVE_HEADER], 1):
        if not re.search(r"[^\W\d_eE]", line):
            continue
        # NumPy's savetxt writes the header as a comment. A header that is not a comment wins a tie.
        bare = line.lstrip("#%/ ")[:50_000]
        for candidate in _SEPARATORS:
            cells = _splitter(candidate)(bare)
            if (score := (header.score(cells), not _COMMENT.match(line))) > best and score[0]:
                best, start, separator, titles = score, number, candidate, cells
    if not start:
        raise _no_header(source)
    above: list[Row] = [(number, [line]) for number, line in enumerate(lines[: start - 1], 1)]
    grid = _assemble(source, above, titles, _text_rows(lines, start, separator, source), separator)
    _check_widths(grid, header)
    return grid


def _splitter(separator: str) -> Callable[[str], list[str]]:
    if separator == _SPACES:
        return lambda line: [word.strip('"') for word in _WORD.findall(line)]
    if separator == _ALIGNED:
        return lambda line: re.split(r"\s{2,}|\t", line.strip())
    return lambda line: [
        cell.strip()
        for cell in (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )
    ]


def _text_rows(lines: list[str], start: int, separator: str, source: str) -> Iterator[Row]:
    split = _splitter(separator)
    remaining = enumerate(lines[start:], start + 1)
    for number, line in remaining:
        if _COMMENT.match(line):
            yield number, [line]
            continue
        # A quoted remark may run over several lines. A quote that would swallow a reading is stray.
        while '"' in line and _ends_in_quotes(line, separator):
            _, more = next(remaining, (0, None))
            if more is None or len(line) > 10_000 or _holds_numbers([more.partition('"')[0]]):
                raise InputError(f'{source}, row {number}: a quotation mark (") is not closed. Remove it.')
            line += " " + more
        if "#" in line:
            line = re.sub(r'(?<=[\d°])\s+#\s[^"]*$', "", line)
        try:
            yield number, split(line)
        except csv.Error as error:
            raise InputError(f"{source}, row {number}: {error}. Shorten or remove that cell.") from None


def _ends_in_quotes(line: str, separator: str) -> bool:
    start = rf'(?:^|{re.escape(separator)}) *"'
    return bool(re.search(start, re.sub(rf'{start}(?:[^"]|"")*"(?!")', "", line)))


def _check_widths(grid: Grid, header: HeaderReader) -> None:
    """Refuse a row whose cells may have slipped into their neighbours' columns."""
    width = len(grid.titles)
    # Some programs end every row but the header with a separator. An empty last column, pushed along by a
    # decimal comma, looks the same.
    may_slip = grid.separator == "," and not header.score(grid.titles[-1:]) and "." not in str(grid.rows[:100])
    most = width if may_slip or not grid.rows else max(width, mode(len(cells) for _, cells in grid.rows))
    spaced = grid.separator in (_SPACES, _ALIGNED)
    for number, cells in grid.rows:
        if len(cells) > most or any(cells[width:]) or (spaced and len(cells) < width):
            remedy = "Separate the cells with semicolons if numbers hold commas or spaces, or a cell is empty."
            raise InputError(
                f"{grid.source}, row {number} has {len(cells)} cells, but the header has {width}. {remedy}"
            )


def _workbook_grid(data: bytes, source: str, header: HeaderReader) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source} unpacks to over the limit of {MAX_UNPACKED_BYTES // 10**6} MB. Save it as CSV."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids = {sheet.title: grid for sheet in book.worksheets if (grid := _sheet_grid(sheet, source, header))}
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever the zip and XML parsers raise
        raise InputError(f"{source} is damaged, or is not an .xlsx workbook. Save it as .xlsx or CSV.") from None
    scores = {name: header.score(grid.titles) for name, grid in grids.items()}
    if not scores:
        raise _no_header(source)
    tables = [name for name, score in scores.items() if score >= min(3, max(scores.values()))]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, tables))}. "
            "Save the one to use as a file of its own, or join them on one sheet."
        )
    return grids[tables[0]]


def _sheet_grid(sheet: Any, source: str, header: HeaderReader) -> Grid | None:
    sheet.reset_dimensions()  # some programs store wrong ones, which would cut the table short
    rows = ((number, list(map(_cell, cells))) for number, cells in enumerate(sheet.values, 1))
    top: list[Row] = list(islice(rows, MAX_LINES_ABOVE_HEADER))
    scores = [header.score(cells) for _, cells in top]
    if not any(scores):
        return None
    at = scores.index(max(scores))
    return _assemble(source, top[:at], list(map(str, top[at][1])), chain(top[at + 1 :], rows), "")
