"""Bringing the copy of a run up to date: each batch of frames as its slots, and then as a stretch of its shard."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from ..store import layout
from ..store.layout import FRAMES
from ..store.writer import write_at
from .catalogue import Entry
from .channel import Broken, Errand, Transfer
from .holdings import Unavailable
from .plain_files import make_equal
from .replica import Replica
from .stored_run import Slots, StoredRun

Item = TypeVar("Item")

GRACE_S = 10.0
"""How long a file must have been missing before that is taken for damage, and not for a run being moved away."""

_COMMIT_INTERVAL_S = 1.0
_PIECES_PER_BATCH = 8
_SLOT_BYTES = 60  # of one frame, deflated; only a guess


def ask_for_slots(errand: Errand, run: StoredRun, first: int, end: int) -> Callable[[], Slots]:
    """Start the question, and return a function that waits for the answer."""
    transfer = errand.ask("slots", run.name, first, end, expect=512 + _SLOT_BYTES * (end - first))

    def answer() -> Slots:
        columns, shard_size, lacking = transfer.answer()
        slots = Slots(first, dict(zip(run.template.arrays, columns, strict=False)), shard_size, lacking)
        sizes = [(end - first) * array.slot_size for array in run.template.arrays.values()]
        if list(map(len, columns)) != sizes:
            raise Unavailable("it has been replaced by another run of the same name")
        return slots

    return answer


@dataclass(frozen=True)
class _Batch:
    slots: Slots
    spans: list[range]
    pixels: Transfer
    start: int  # where in the shard `pixels` begin
    closes_shard: bool


class CatchUp:
    """Copies a run's frames up to those of an entry. `on_damage` hears of each that is damaged on board."""

    def __init__(self, errand: Errand, replica: Replica, entry: Entry, on_damage: Callable[[int], None]) -> None:
        self._errand, self._replica, self._entry, self._on_damage = errand, replica, entry, on_damage
        self._run = replica.run
        self._frames = self._run.template.arrays[FRAMES]
        self._whole = replica.length  # the frames before this one are in hand, and end with a whole cycle
        self._cycle: int | None = None  # of the last frame in hand, unless its record is damaged
        self._commit_at = 0.0
        self._held_before: dict[str, int] = {}  # how much of each shard an earlier connection brought
        self._asked: dict[str, int] = {}

    def run(self) -> None:
        try:
            for batch in _ahead(map(self._ask_for_pixels, self._slots())):
                self._take(batch)
        except (Broken, Unavailable):
            self._commit_whole_cycles()
            raise
        self._replica.commit(self._entry.length, self._entry.ending)

    def _slots(self) -> Iterator[Slots]:
        known_to_lack: set[str] = set()
        for answer in _ahead(ask_for_slots(self._errand, self._run, *batch) for batch in self._batches()):
            slots = answer()
            while not known_to_lack.issuperset(slots.lacking):
                known_to_lack.update(slots.lacking)
                self._errand.channel.pause(GRACE_S)
                slots = ask_for_slots(self._errand, self._run, slots.first, slots.first + len(slots.entries))()
            yield slots

    def _batches(self) -> Iterator[tuple[int, int]]:
        """Long enough to fill a round trip, and so short that a break wastes few slots."""
        pacer, entry = self._errand.channel.pacer, self._entry
        first = self._replica.length
        frame_bytes = entry.size / max(entry.length, 1) + _SLOT_BYTES
        while first < entry.length:
            count = int(max(_PIECES_PER_BATCH * pacer.piece, pacer.window) / frame_bytes) + 1
            end = min(first + count, self._run.end_of_batch(first), entry.length)
            yield first, end
            first = end

    def _ask_for_pixels(self, slots: Slots) -> _Batch:
        shard, spans = self._run.path_of(FRAMES, slots.first), slots.spans(self._frames)
        if shard not in self._asked:
            self._asked[shard] = self._held_before[shard] = self._replica.shard_size(slots.first)
        last = slots.first + len(spans)
        closes_shard = last % self._frames.per_file == 0 or (last == self._entry.length and bool(self._entry.ending))
        start = self._asked[shard]
        end = self._asked[shard] = max(start, slots.shard_size if closes_shard else max(span.stop for span in spans))
        return _Batch(slots, spans, self._errand.read(shard, start, end), start, closes_shard)

    def _take(self, batch: _Batch) -> None:
        replica, first = self._replica, batch.slots.first
        replica.stage(batch.slots)
        pieces, position = iter(batch.pixels), batch.start

        def receive_until(end: float) -> None:
            nonlocal position
            while position < end and (piece := next(pieces, b"")):
                write_at(replica.file(FRAMES, first), position, piece)
                position += len(piece)

        chunk = None
        records = batch.slots.records(self._run.template.record)
        for frame, (span, record) in enumerate(zip(batch.spans, records, strict=True), first):
            record_is_intact = layout.record_is_intact(record.tobytes())
            self._begin_frame(frame, int(record["cycle"]) if record_is_intact else None)
            receive_until(span.stop)
            chunk = self._pixels(frame, span)
            if not (record_is_intact and chunk and batch.slots.are_paired(frame - first, chunk)):
                self._on_damage(frame)
        receive_until(float("inf"))
        if batch.closes_shard and chunk and batch.spans[-1].stop == batch.slots.shard_size:
            replica.file(FRAMES, first).truncate(batch.slots.shard_size)  # a power cut may have left more

    def _begin_frame(self, frame: int, cycle: int | None) -> None:
        if self._cycle is not None and cycle is not None and (cycle != self._cycle or cycle < 0):
            self._whole = frame
        self._cycle = cycle
        if time.monotonic() >= self._commit_at:
            self._commit_whole_cycles()

    def _commit_whole_cycles(self) -> None:
        if self._whole > self._replica.length:
            self._replica.commit(self._whole, None)
            self._commit_at = time.monotonic() + _COMMIT_INTERVAL_S

    def _pixels(self, frame: int, span: range) -> bytes | None:
        """None if they are damaged. Bytes from before a break were never synced, so those are first compared."""
        if not span:
            return None
        shard, file = self._run.path_of(FRAMES, frame), self._replica.file(FRAMES, frame)
        if layout.frame_is_intact(chunk := os.pread(file.fileno(), len(span), span.start)):
            return chunk
        if span.start >= self._held_before[shard]:
            return None
        make_equal(self._errand, shard, file, span)
        return chunk if layout.frame_is_intact(chunk := os.pread(file.fileno(), len(span), span.start)) else None


def _ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield each item only when the next has been made, so that the link has work meanwhile."""
    waiting: deque[Item] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > 1:
            yield waiting.popleft()
    yield from waiting
