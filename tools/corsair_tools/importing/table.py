"""The table of `corsair import --table`, which has a row for each frame or for each file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from corsair_analysis.errors import InputError
from corsair_analysis.tables.cells import file_grid
from corsair_analysis.tables.grid import Cell, CellGrid, Row
from corsair_analysis.tables.header import Column, HeaderReader, is_titled, listing, numbered
from corsair_analysis.tables.numbers import column_cells, is_out, read_numbers
from corsair_analysis.tables.text import read_bytes

from .names import NUMERIC, field_named


@dataclass(frozen=True)
class TableRow:
    """One row: how messages name it, and the value of each field that has a column. An empty cell gives None."""

    place: str
    values: Mapping[str, Any]


class _FrameHeader(HeaderReader):
    """Finds the fields in a table's header, by our names or by those that `columns` maps them to."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        super().__init__({})
        self._theirs = columns
        self.was_seen = False

    def field_of(self, index: int, title: str) -> str | None:
        """Return the field that a column holds, or None. A name that the user gave displaces our own."""
        for name, theirs in self._theirs.items():
            if is_titled(title, theirs) or numbered(theirs) == range(index, index + 1):
                return name
        ours = field_named(title)
        return None if ours in self._theirs else ours

    def score(self, cells: Sequence[object]) -> int:
        count = len({self.field_of(-1, cell) for cell in cells if isinstance(cell, str)} - {None})
        self.was_seen |= bool(count)
        return count


def read_frame_table(
    path: Path, columns: Mapping[str, str], decimal: str | None, encoding: str | None
) -> tuple[list[TableRow], list[str]]:
    """Read a table in any of the forms of docs/reference/tables.md, and return its rows and any notes on it.

    The field ``file`` becomes a path. Numeric fields become floats, which are NaN for an element that is ``out``.
    """
    header, data = _FrameHeader(columns), read_bytes(path)
    try:
        grid = file_grid(data, path.name, header, encoding, decimal)
    except InputError as error:
        if header.was_seen or "no header" not in str(error):
            raise
        raise InputError(
            f"{path} has no header that names file, pol_wp_deg or another field. Add one, or map your own names: "
            "--column file=Image."
        ) from None
    found: dict[str, Column] = {}
    for index, title in enumerate(grid.titles):
        if name := header.field_of(index, title):
            if name in found:
                raise InputError(f"{path}: the columns {found[name].title!r} and {title!r} mean the same. Remove one.")
            found[name] = Column(index, title, "")
    if not grid.rows:
        raise InputError(f"{path} has a header but no rows. Save or export it again.")
    used = {column.index for column in found.values()}
    if unused := [title for index, title in enumerate(grid.titles) if title and index not in used]:
        grid.notes.append(f"Columns not used: {listing(unused)}.")

    cells = {name: column_cells(grid, column) for name, column in found.items()}
    values: dict[str, Sequence[Any]] = {**cells, **_numbers(grid, found, decimal)}
    if "file" in found:
        values["file"] = [_beside(path, str(cell)) for cell in cells["file"]]
    rows = [
        TableRow(
            f"{path.name}, row {number}", {name: None if cells[name][k] == "" else values[name][k] for name in found}
        )
        for k, (number, _) in enumerate(grid.rows)
    ]
    return rows, grid.notes


def _numbers(grid: CellGrid, found: Mapping[str, Column], decimal: str | None) -> dict[str, list[float]]:
    """Read the numeric columns with one decimal mark. Cells that are empty or say ``out`` give NaN."""

    def is_blank(cell: Cell) -> bool:
        return cell == "" or is_out(cell)

    numeric = {name: column for name, column in found.items() if name in NUMERIC}
    padding = [""] * len(grid.titles)
    filled: list[Row] = [
        (number, [0.0 if is_blank(cell) else cell for cell in (*cells, *padding)]) for number, cells in grid.rows
    ]
    numbers, units = read_numbers(replace(grid, rows=filled), numeric, decimal)
    return {
        name: [
            math.nan if is_blank(cell) else math.degrees(number) if units[name] == "rad" else float(number)
            for cell, number in zip(column_cells(grid, column), numbers[name].ravel(), strict=True)
        ]
        for name, column in numeric.items()
    }


def _beside(table: Path, name: str) -> Path:
    """Return the path of a file that a table names. The table may have been written on Windows."""
    path = table.parent / name
    return path if "\\" not in name or path.exists() else table.parent / name.replace("\\", "/")
