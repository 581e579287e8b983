"""Tables in .xlsx workbooks."""

import io
import warnings
import zipfile
from itertools import chain, islice
from statistics import mode
from typing import Any

from ..errors import InputError
from .grid import (
    MAX_LINES_ABOVE_HEADER,
    Grid,
    Row,
    assemble,
    filled_width,
    first_data_row,
    looks_numeric,
    no_header,
    to_cell,
    unnamed_grid,
)
from .header import HeaderReader

MAX_UNPACKED_BYTES = 200_000_000


def workbook_grid(data: bytes, source: str, header: HeaderReader) -> Grid:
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
        raise no_header(source)
    tables = [name for name, score in scores.items() if score >= min(3, max(scores.values()))]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, tables))}. "
            "Save the one to use as a file of its own, or join them on one sheet."
        )
    return grids[tables[0]]


def _sheet_grid(sheet: Any, source: str, header: HeaderReader) -> Grid | None:
    sheet.reset_dimensions()  # some programs store wrong ones, which would cut the table short
    rows = ((number, list(map(to_cell, cells))) for number, cells in enumerate(sheet.values, 1))
    top: list[Row] = list(islice(rows, MAX_LINES_ABOVE_HEADER))
    scores = [header.score(cells) for _, cells in top]
    if not any(scores):
        widths = [filled_width(cells) for _, cells in top if any(map(looks_numeric, cells))]
        start = first_data_row(top, mode(widths)) if widths and header.numbered else None
        return None if start is None else unnamed_grid(source, top[:start], mode(widths), chain(top[start:], rows), "")
    at = scores.index(max(scores))
    return assemble(source, top[:at], list(map(str, top[at][1])), chain(top[at + 1 :], rows), "")
