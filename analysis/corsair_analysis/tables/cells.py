"""From a text file, a workbook or arrays to a header and the rows of cells below it."""

import re
from itertools import chain
from typing import Any

import numpy as np

from ..errors import InputError
from . import thresholds
from .delimited import text_grid
from .grid import CellGrid, check_size, to_cell
from .header import HeaderReader
from .text import decode
from .workbooks import workbook_grid

_OTHER_FORMATS = {
    "a FITS file": rb"SIMPLE  = +T",
    "a JSON file": rb'(\xef\xbb\xbf)?[\s\[]*(\{\s*"|\[\s*\[)',
    "a NumPy file": rb"\x93NUMPY",
    "an HDF5 or netCDF file": rb"\x89HDF|CDF[\x01\x02]",
    "an image": rb"\x89PNG|II\*\x00|MM\x00\*|\xff\xd8\xff",
    "a PDF file": rb"%PDF-",
    "a compressed file": rb"\x1f\x8b",
}
"""How files begin that people give in place of a table."""


def file_grid(data: bytes, source: str, header: HeaderReader, encoding: str | None, decimal: str | None) -> CellGrid:
    """Return the table in the bytes of a file. Their content, not the file's name, tells a workbook from text."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old (.xls) or encrypted workbook. Save it as .xlsx or CSV.")
    for kind, signature in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise InputError(f"{source} is {kind}, not a text file of rows and columns. Save it as CSV or .xlsx.")
    if data.startswith(b"PK\x03\x04"):
        grid = workbook_grid(data, source, header)
    else:
        grid = text_grid(decode(data, source, encoding), source, header, decimal)
    if header.numbered:
        _drop_margin(grid)
        grid.titles = [title or f"#{number}" for number, title in enumerate(grid.titles, 1)]
    if skipped := grid.skipped:
        most = thresholds.MAX_LISTED_ROWS
        rows = ", ".join(map(str, skipped[:most])) + (f" and {len(skipped) - most} more" if skipped[most:] else "")
        grid.notes.append(f"Rows with numbers that are comments or above the header were not read: {rows}.")
    return grid


def _drop_margin(grid: CellGrid) -> None:
    """Drop empty columns on the left, which LabVIEW and spreadsheets leave, so that ``#1`` is the first with data."""
    rows = chain([grid.titles], (cells for _, cells in grid.rows))
    margin = min(next((k for k, cell in enumerate(cells) if cell != ""), thresholds.MAX_COLUMNS) for cells in rows)
    if margin:
        grid.titles, grid.margin = grid.titles[margin:], margin
        grid.rows = [(number, cells[margin:]) for number, cells in grid.rows]


def array_grid(table: Any, source: str) -> CellGrid:
    """Return the table in a DataFrame, a structured array or a mapping of arrays. Its rows are numbered from 0."""
    if hasattr(table, "reset_index") and any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    if names := getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in names}
    if not hasattr(table, "items"):
        raise InputError("A table is a path, a DataFrame, or a mapping from column names to arrays.")
    titles, columns = [], []
    for name, values in table.items():
        unit = getattr(values, "unit", None)  # a column of an astropy table has one
        titles.append(f"{name} ({unit})" if unit else str(name))
        columns.append(np.ma.array(getattr(values, "value", values)))
    shapes = {column.shape for column in columns} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        found = ", ".join(f"{title} {column.shape}" for title, column in zip(titles, columns, strict=True))
        raise InputError(f"The columns of a table must be 1-D and of one length, but these are: {found}.")
    check_size(shape[0], len(titles), source)
    cells = [map(to_cell, column.tolist() if column.ndim else [column.tolist()] * shape[0]) for column in columns]
    return CellGrid(source, titles, list(enumerate(zip(*cells, strict=True))))
