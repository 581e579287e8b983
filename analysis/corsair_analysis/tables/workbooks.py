"""Tables in .xlsx workbooks."""

import io
import warnings
import zipfile
from itertools import chain, islice
from statistics import mode
from typing import Any

from ..errors import InputError
from . import thresholds
from .grid import (
    CellGrid,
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


def workbook_grid(data: bytes, source: str, header: HeaderReader) -> CellGrid:
    """Return the table in a workbook, from the one sheet that has a header. Tables on several sheets are refused."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > thresholds.MAX_UNPACKED_BYTES:
                megabytes = thresholds.MAX_UNPACKED_BYTES // 10**6
                raise InputError(f"{source} unpacks to over the limit of {megabytes} MB. Save it as CSV.")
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
    tables = [
        name for name, score in scores.items() if score >= min(thresholds.MIN_SHEET_QUANTITIES, max(scores.values()))
    ]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, tables))}. "
            "Save the one to use as a file of its own, or join them on one sheet."
        )
    return grids[tables[0]]


def _sheet_grid(sheet: Any, source: str, header: HeaderReader) -> CellGrid | None:
    """Return the table on one sheet, or None if the sheet has neither a header nor numbered columns to read."""
    sheet.reset_dimensions()  # some programs store wrong ones, which would cut the table short
    rows = ((number, list(map(to_cell, cells))) for number, cells in enumerate(sheet.values, 1))
    top: list[Row] = list(islice(rows, thresholds.MAX_HEADER_ROW))
    scores = [header.score(cells) for _, cells in top]
    if not any(scores):
        widths = [filled_width(cells) for _, cells in top if any(map(looks_numeric, cells))]
        start = first_data_row(top, mode(widths)) if widths and header.numbered else None
        return None if start is None else unnamed_grid(source, top[:start], mode(widths), chain(top[start:], rows), "")
    at = scores.index(max(scores))
    return assemble(source, top[:at], list(map(str, top[at][1])), chain(top[at + 1 :], rows), "")
