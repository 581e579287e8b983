"""Tables in text files, whose cells stand between separators."""

import csv
import re
from collections.abc import Callable, Iterator
from statistics import mode

import numpy as np

from ..errors import InputError
from . import thresholds
from .grid import (
    COMMENT,
    CellGrid,
    Row,
    assemble,
    check_size,
    filled_width,
    first_data_row,
    holds_numbers,
    looks_numeric,
    no_header,
    unnamed_grid,
)
from .header import HeaderReader

_SPACES, _ALIGNED = " ", "  "
_SEPARATORS = (",", ";", "\t", "|", _SPACES, _ALIGNED)
_WORD = re.compile(r""""[^"]*"|\S+(?:\s[(\[][^)\]]*[)\]]|\s°)?""")


def text_grid(text: str, source: str, header: HeaderReader, decimal: str | None) -> CellGrid:
    """Return the table in a text. Its header and separator are the line and separator that name the most quantities."""
    if not text.strip():
        raise InputError(f"{source} is empty. Save or export it again.")
    check_size(text.count("\n") - thresholds.MAX_HEADER_ROW, 0, source)
    lines = text.split("\n")
    best, start, separator, titles = (0, False), 0, "", []
    for number, line in enumerate(lines[: thresholds.MAX_HEADER_ROW], 1):
        if not re.search(r"[^\W\d_eE]", line):
            continue
        # NumPy's savetxt writes the header as a comment. A header that is not a comment wins a tie.
        bare = line.lstrip("#%/ ")[: thresholds.MAX_LINE_CHARACTERS]
        for candidate in _SEPARATORS:
            cells = _splitter(candidate)(bare)
            if (score := (header.score(cells), not COMMENT.match(line))) > best and score[0]:
                best, start, separator, titles = score, number, candidate, cells
    if not start and header.numbered:
        return _unnamed_text_grid(lines, source, header, decimal)
    if not start:
        raise no_header(source)
    above: list[Row] = [(number, [line]) for number, line in enumerate(lines[: start - 1], 1)]
    grid = assemble(source, above, titles, _text_rows(lines, start, separator, source), separator)
    _check_widths(grid, header)
    return grid


def _unnamed_text_grid(lines: list[str], source: str, header: HeaderReader, decimal: str | None) -> CellGrid:
    """Return the table in a text whose header, if it has one, names no quantity.

    The separator is then the one that splits the last lines into the greatest share of numbers.
    """
    with_digits = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    sample = [line[: thresholds.MAX_LINE_CHARACTERS] for line in with_digits[-thresholds.SEPARATOR_SAMPLE_LINES :]]
    if not sample:
        raise InputError(f"{source} holds no numbers. Save or export it again.")

    def numeric_share(separator: str) -> float:
        rows = [[cell for cell in _splitter(separator)(line) if cell] for line in sample]
        return float(np.mean([np.mean([looks_numeric(cell) for cell in cells]) for cells in rows]))

    shares = {separator: numeric_share(separator) for separator in (";", "\t", "|", _SPACES, ",")}
    # Spaces are the last resort, since a word in a cell has them too.
    marked = [
        mark
        for mark in ";\t|"
        if shares[mark] > thresholds.NUMERIC_MAJORITY and all(mark in line.strip() for line in sample)
    ]
    separator = max(marked or shares, key=shares.__getitem__)
    if shares[","] == shares[separator] and any("," in line for line in sample):  # such as 0,5 on every line
        is_one_number = all(re.fullmatch(r"[^,.]*(,\d[^,.]*)?", line) for line in sample)
        if is_one_number and decimal is None and max(indices.stop for indices in header.numbered) == 1:
            raise InputError(f"{source} may hold one column or two. Name the decimal mark: --decimal . or ,")
        separator = separator if is_one_number and decimal == "," else ","
    split = _splitter(separator)
    top: list[Row] = [
        (number, [line] if COMMENT.match(line) else split(line[: thresholds.MAX_LINE_CHARACTERS]))
        for number, line in enumerate(lines[: thresholds.MAX_HEADER_ROW], 1)
    ]
    width = mode(filled_width(split(line)) for line in reversed(sample))
    at = first_data_row(top, width)
    if at is None:
        raise InputError(f"{source} has no row of numbers among its first {thresholds.MAX_HEADER_ROW}. Check the file.")
    grid = unnamed_grid(source, top[:at], width, _text_rows(lines, at, separator, source), separator)
    for number, cells in grid.rows:
        if filled_width(cells) > width or len(cells) < width:
            raise InputError(f"{source}, row {number} has {len(cells)} cells, but most have {width}. Correct it.")
    return grid


def _splitter(separator: str) -> Callable[[str], list[str]]:
    """Return the function that splits a line at this separator. Quoted text stays whole, except in aligned columns."""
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


def header_lines(grid: CellGrid) -> list[list[str]]:
    """Return the lines above a table's numbers that have one title for each column, whether or not they are comments.

    A comment, such as NumPy's savetxt writes, may have another separator than the numbers. A line is passed over if it
    holds a number, and refused if it is no comment and so must be a damaged row.
    """
    found, first, separator = [], grid.rows[0][1], grid.separator or "\t"
    width = filled_width(first)
    for number, cells in grid.preamble:
        line, own = separator.join(map(str, cells)), [str(cell) for cell in cells[grid.margin :]]
        is_comment = COMMENT.match(line)
        splits = [_splitter(mark)(line.lstrip("#%/ ")) for mark in (separator, _ALIGNED, _SPACES, ",", ";")]
        if not is_comment and width <= filled_width(own) <= len(first):  # the last columns may be empty
            splits.insert(0, own[:width])
        titles = next((each for each in splits if filled_width(each) == width), None)
        if titles and not any(map(looks_numeric, titles)):
            found.append(titles[:width])
        elif titles and not is_comment and (found or any(re.fullmatch(r"-?\d*[.,]\d\S*", x) for x in titles)):
            raise InputError(f"{grid.source}, row {number} mixes words and numbers. Correct it, or remove the row.")
    return found


def _text_rows(lines: list[str], start: int, separator: str, source: str) -> Iterator[Row]:
    """Yield the numbered rows of cells below line `start`. A comment is yielded whole, as a single cell."""
    split = _splitter(separator)
    remaining = enumerate(lines[start:], start + 1)
    for number, line in remaining:
        if COMMENT.match(line):
            yield number, [line]
            continue
        # A quoted remark may run over several lines. A quote that would swallow a reading is stray.
        while '"' in line and _ends_in_quotes(line, separator):
            _, more = next(remaining, (0, None))
            if more is None or len(line) > thresholds.MAX_QUOTED_CHARACTERS or holds_numbers([more.partition('"')[0]]):
                raise InputError(f'{source}, row {number}: a quotation mark (") is not closed. Remove it.')
            line += " " + more
        if "#" in line:
            line = re.sub(r'(?<=[\d°])\s+#\s[^"]*$', "", line)
        try:
            yield number, split(line)
        except csv.Error as error:
            raise InputError(f"{source}, row {number}: {error}. Shorten or remove that cell.") from None


def _ends_in_quotes(line: str, separator: str) -> bool:
    """Whether a line ends inside a quoted cell, which then goes on in the next line."""
    start = rf'(?:^|{re.escape(separator)}) *"'
    return bool(re.search(start, re.sub(rf'{start}(?:[^"]|"")*"(?!")', "", line)))


def _check_widths(grid: CellGrid, header: HeaderReader) -> None:
    """Refuse a row with a wrong number of cells, since its values may have moved into their neighbours' columns."""
    width = len(grid.titles)
    # Some programs end every row but the header with a separator. An empty last column, pushed along by a
    # decimal comma, looks the same.
    has_points = "." in str(grid.rows[: thresholds.DECIMAL_POINT_SAMPLE_ROWS])
    may_be_shifted = grid.separator == "," and not header.score(grid.titles[-1:]) and not has_points
    most = width if may_be_shifted or not grid.rows else max(width, mode(len(cells) for _, cells in grid.rows))
    spaced = grid.separator in (_SPACES, _ALIGNED)
    for number, cells in grid.rows:
        if len(cells) > most or any(cells[width:]) or (spaced and len(cells) < width):
            remedy = "Separate the cells with semicolons if numbers hold commas or spaces, or a cell is empty."
            raise InputError(
                f"{grid.source}, row {number} has {len(cells)} cells, but the header has {width}. {remedy}"
            )
