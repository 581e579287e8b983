"""Copying bytes that have no frames in them: the logbook, and whatever differs between two files."""

import io
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .. import durable
from ..store.writer import write_at
from .channel import Errand
from .holdings import BLOCK_BYTES, LONGEST_COMPARISON, Unavailable, is_shared

DAMAGED = "damaged"
_LONGEST_LINE = 2**16


def make_equal(errand: Errand, path: str, file: BinaryIO, span: range) -> None:
    """Make part of a file equal to the original. Only blocks that differ are sent, so a break loses little."""
    for start in span[::LONGEST_COMPARISON]:
        end = min(start + LONGEST_COMPARISON, span.stop)
        sums = errand.ask("sums", path, start, end - start).answer()
        blocks = [range(at, min(at + BLOCK_BYTES, end)) for at in range(start, end, BLOCK_BYTES)]
        differing = joined(
            block
            for block, expected in zip(blocks, sums, strict=False)
            if zlib.crc32(os.pread(file.fileno(), len(block), block.start)) != expected
        )
        for position, transfer in [(each.start, errand.read(path, each.start, each.stop)) for each in differing]:
            for piece in transfer:
                write_at(file, position, piece)
                position += len(piece)


def salvage(errand: Errand, folder: Path, run: str) -> None:
    """Copy a run's files as they are, into the folder for those whose metadata is damaged."""
    for path, size in errand.ask("files", run).answer().items():
        if is_shared(path):
            with _open(folder / DAMAGED / path) as file:
                make_equal(errand, path, file, range(size))
                file.truncate(size)
                os.fsync(file.fileno())


def extend_page(errand: Errand, folder: Path, page: str, size: int) -> None:
    """Bring a file of the logbook up to `size` bytes, by whole lines."""
    with _open(folder / page) as file:
        held = os.fstat(file.fileno()).st_size
        if held > size:
            raise Unavailable("it is longer here than on board, and is left as it is; move it away to copy it afresh")
        tail_start = max(held - _LONGEST_LINE, 0)
        position = tail_start + os.pread(file.fileno(), _LONGEST_LINE, tail_start).rfind(b"\n") + 1
        unfinished = b""
        try:
            for piece in errand.read(page, position, size):
                lines, newline, unfinished = (unfinished + piece).rpartition(b"\n")
                write_at(file, position, lines + newline)
                position += len(lines + newline)
            write_at(file, position, unfinished)  # the original ends so too
        finally:
            os.fsync(file.fileno())


def joined(spans: Iterable[range]) -> list[range]:
    """The same bytes, with neighbouring spans made one."""
    result: list[range] = []
    for span in spans:
        start = result.pop().start if result and result[-1].stop == span.start else span.start
        result.append(range(start, span.stop))
    return result


def mend_page(errand: Errand, folder: Path, page: str, size: int) -> None:
    """Fetch the lines that are damaged here. No intact line is touched."""
    with _open(folder / page) as file:
        for span in joined(_damaged_lines((folder / page).read_bytes())):
            make_equal(errand, page, file, range(span.start, min(span.stop, size)))
        os.fsync(file.fileno())


def _damaged_lines(text: bytes) -> Iterator[range]:
    start = 0
    for line in io.BytesIO(text):
        if not (line.endswith(b"\n") and _line_is_intact(line)):
            yield range(start, start + len(line))
        start += len(line)


def _line_is_intact(line: bytes) -> bool:
    try:
        fields = json.loads(line)
        return bool(fields.pop("crc32") == zlib.crc32(json.dumps(fields, sort_keys=True).encode()))
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def _open(path: Path) -> BinaryIO:
    if not path.exists():
        durable.make_folder(path.parent)
        path.touch()
        durable.sync(path.parent)
    return path.open("r+b", buffering=0)
