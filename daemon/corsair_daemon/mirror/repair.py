"""Fetching the bytes in which a copy differs from its original: for damaged frames and runs, and for the logbook.

Nothing that is intact in the copy is replaced by damage from the original.
"""

import io
import itertools
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .. import durable, thresholds
from ..store import layout
from ..store.layout import FRAMES, PAIRING
from ..store.logbook import line_is_intact
from ..store.writer import write_at
from .channel import RequestGroup, ask_for_slots
from .files import BLOCK_BYTES, LONGEST_COMPARISON, Unavailable, is_shared
from .replica import Replica

DAMAGED_FOLDER = "damaged"


def make_equal(requests: RequestGroup, path: str, file: BinaryIO, span: range) -> None:
    """Make a `span` of a local file equal to the original's, fetching only the blocks whose checksums differ."""
    for start in span[::LONGEST_COMPARISON]:
        end = min(start + LONGEST_COMPARISON, span.stop)
        sums = requests.ask("sums", path, start, end - start).answer()
        blocks = [range(at, min(at + BLOCK_BYTES, end)) for at in range(start, end, BLOCK_BYTES)]
        differing = joined(
            block
            for block, expected in zip(blocks, sums, strict=False)
            if zlib.crc32(os.pread(file.fileno(), len(block), block.start)) != expected
        )
        for position, download in [(each.start, requests.read(path, each.start, each.stop)) for each in differing]:
            for piece in download:
                write_at(file, position, piece)
                position += len(piece)


def salvage(requests: RequestGroup, folder: Path, run: str) -> None:
    """Copy the files of a run whose metadata is damaged, just as they are, into the folder ``damaged``."""
    for path, size in requests.ask("files", run).answer().items():
        if is_shared(path):
            with _open(folder / DAMAGED_FOLDER / path) as file:
                make_equal(requests, path, file, range(size))
                file.truncate(size)
                os.fsync(file.fileno())


def extend_logbook_file(requests: RequestGroup, folder: Path, name: str, size: int) -> None:
    """Extend the copy of a logbook file to `size` bytes. It grows by whole lines, so a break leaves none torn."""
    with _open(folder / name) as file:
        held = os.fstat(file.fileno()).st_size
        if held > size:
            raise Unavailable("it is longer here than on board, and is left as it is; move it away to copy it afresh")
        tail_start = max(held - thresholds.LOGBOOK_TAIL_BYTES, 0)
        position = tail_start + os.pread(file.fileno(), thresholds.LOGBOOK_TAIL_BYTES, tail_start).rfind(b"\n") + 1
        unfinished = b""
        try:
            for piece in requests.read(name, position, size):
                lines, newline, unfinished = (unfinished + piece).rpartition(b"\n")
                write_at(file, position, lines + newline)
                position += len(lines + newline)
            write_at(file, position, unfinished)  # The original also ends with an unfinished line.
        finally:
            os.fsync(file.fileno())


def joined(spans: Iterable[range]) -> list[range]:
    """Merge each range into the one before it if they are adjacent."""
    result: list[range] = []
    for span in spans:
        start = result.pop().start if result and result[-1].stop == span.start else span.start
        result.append(range(start, span.stop))
    return result


def repair_logbook_file(requests: RequestGroup, folder: Path, name: str, size: int) -> None:
    """Fetch again those lines of a logbook file that are damaged in the copy. No intact line is touched."""
    with _open(folder / name) as file:
        for span in joined(_damaged_lines((folder / name).read_bytes())):
            make_equal(requests, name, file, range(span.start, min(span.stop, size)))
        os.fsync(file.fileno())


def _damaged_lines(text: bytes) -> Iterator[range]:
    """Yield the range of bytes of each line that is unfinished or fails its checksum."""
    start = 0
    for line in io.BytesIO(text):
        if not (line.endswith(b"\n") and line_is_intact(line)):
            yield range(start, start + len(line))
        start += len(line)


def _open(path: Path) -> BinaryIO:
    """Open a file for reading and writing, after creating it durably if it does not exist."""
    if not path.exists():
        durable.make_folder(path.parent)
        path.touch()
        durable.sync(path.parent)
    return path.open("r+b", buffering=0)


def repair_frames(
    requests: RequestGroup, replica: Replica, frames: deque[int], on_board: int, on_damage: Callable[[int], None]
) -> None:
    """Fetch again the listed `frames` of a copy, whose original has `on_board` frames.

    Each is taken off the list when it is done, so that the work resumes there after a break. `on_damage` is called for
    each frame that is still damaged afterwards.
    """
    run = replica.run
    shared = min(run.length, on_board)
    while frames and frames[0] < shared:
        neighbours = range(frames[0], min(run.end_of_batch(frames[0]), shared))
        pairs = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(frames, neighbours, strict=False))
        batch = neighbours[: len(list(pairs))]
        _repair_batch(requests, replica, batch)
        for frame in batch:
            frames.popleft()
            if run.fingerprint(frame) is None:
                on_damage(frame)


def _repair_batch(requests: RequestGroup, replica: Replica, batch: range) -> None:
    """Repair consecutive frames: first their records, then their index entries and pixels, and last their pairing."""
    run, arrays = replica.run, replica.run.template.arrays
    original = ask_for_slots(requests, run, batch.start, batch.stop)()
    own_spans = run.slots(batch.start, batch.stop).spans(arrays[FRAMES])
    shard = replica.file(FRAMES, batch.start)

    def is_intact(span: range) -> bool:
        return layout.frame_is_intact(os.pread(shard.fileno(), len(span), span.start))

    def take_slot(name: str, index: int) -> None:
        size = arrays[name].slot_size
        replica.put(name, batch[index], original.by_array[name][index * size : (index + 1) * size])

    for index, record in enumerate(original.records(run.template.record)):
        if layout.record_is_intact(record.tobytes()):
            for name in run.template.record.names or ():
                take_slot(name, index)
    wanted = []
    for index, (span, own_span) in enumerate(zip(original.spans(arrays[FRAMES]), own_spans, strict=True)):
        if span and is_intact(span):
            take_slot(FRAMES, index)
        elif span and not is_intact(own_span):
            take_slot(FRAMES, index)
            wanted.append(span)
    for span in joined(wanted):
        make_equal(requests, run.path_of(FRAMES, batch.start), shard, span)
    for index, frame in enumerate(batch):
        # The pairing has no checksum of its own, so it is replaced only if the frame is still damaged.
        if PAIRING in arrays and run.fingerprint(frame) is None:
            take_slot(PAIRING, index)
