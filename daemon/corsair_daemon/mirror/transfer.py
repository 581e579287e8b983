"""Copying one run: checking that the copy is of the same run, repairing it if asked, and fetching its new frames.

Frames are fetched in batches: first their slots, and then the stretch of the shard that holds their pixels.
"""

import contextlib
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from .. import thresholds
from ..store import layout
from ..store.layout import FRAMES
from ..store.reader import read_metadata, verify
from ..store.writer import write_at
from .catalogue import ListingEntry
from .channel import ConnectionEnded, Download, RequestGroup, ask_for_slots
from .files import SharedFiles, Unavailable
from .repair import DAMAGED_FOLDER, make_equal, repair_frames, salvage
from .replica import Replica
from .stored_run import DamagedMetadata, NotARun, RunTemplate, Slots, StoredRun

Item = TypeVar("Item")


@dataclass(frozen=True)
class _Batch:
    """Consecutive frames whose slots have arrived, and whose pixels are being downloaded."""

    slots: Slots
    spans: list[range]
    pixels: Download
    start: int  # The offset in the shard at which `pixels` begin.
    closes_shard: bool


class CatchUp:
    """Fetches the frames that a copy lacks, up to the length in the original's listing `entry`.

    `on_damage` is called with the index of each frame that is damaged in the original.
    """

    def __init__(
        self, requests: RequestGroup, replica: Replica, entry: ListingEntry, on_damage: Callable[[int], None]
    ) -> None:
        self._requests, self._replica, self._entry, self._on_damage = requests, replica, entry, on_damage
        self._run = replica.run
        self._frames = self._run.template.arrays[FRAMES]
        self._whole = replica.length  # The frames before this one have arrived, and end with a whole cycle.
        self._cycle: int | None = None  # The cycle of the last frame received, or None if its record is damaged.
        self._commit_at = 0.0
        self._held_before: dict[str, int] = {}  # How many bytes of each shard an earlier connection brought.
        self._asked: dict[str, int] = {}

    def run(self) -> None:
        """Fetch and commit all the frames. If that is interrupted, commit the whole cycles that have arrived."""
        try:
            for batch in _ahead(map(self._ask_for_pixels, self._slots())):
                self._take(batch)
        except (ConnectionEnded, Unavailable):
            self._commit_whole_cycles()
            raise
        self._replica.commit(self._entry.length, self._entry.ending)

    def _slots(self) -> Iterator[Slots]:
        """Yield the slots of each batch. If a file is missing on board, wait and ask again before accepting that."""
        known_to_lack: set[str] = set()
        for answer in _ahead(ask_for_slots(self._requests, self._run, *batch) for batch in self._batches()):
            slots = answer()
            while not known_to_lack.issuperset(slots.lacking):
                known_to_lack.update(slots.lacking)
                self._requests.channel.pause(thresholds.MISSING_FILE_GRACE_S)
                slots = ask_for_slots(self._requests, self._run, slots.first, slots.first + len(slots.entries))()
            yield slots

    def _batches(self) -> Iterator[tuple[int, int]]:
        """Yield the first frame and the end of each batch.

        A batch is long enough to fill a round trip, and short enough that a break wastes few slots.
        """
        flow, entry = self._requests.channel.flow, self._entry
        first = self._replica.length
        frame_bytes = entry.size / max(entry.length, 1) + thresholds.SLOT_BYTES
        while first < entry.length:
            count = int(max(thresholds.PIECES_PER_BATCH * flow.piece, flow.window) / frame_bytes) + 1
            end = min(first + count, self._run.end_of_batch(first), entry.length)
            yield first, end
            first = end

    def _ask_for_pixels(self, slots: Slots) -> _Batch:
        """Start downloading the part of a batch's shard that has been neither received nor asked for."""
        shard, spans = self._run.path_of(FRAMES, slots.first), slots.spans(self._frames)
        if shard not in self._asked:
            self._asked[shard] = self._held_before[shard] = self._replica.shard_size(slots.first)
        last = slots.first + len(spans)
        closes_shard = last % self._frames.per_file == 0 or (last == self._entry.length and bool(self._entry.ending))
        start = self._asked[shard]
        end = self._asked[shard] = max(start, slots.shard_size if closes_shard else max(span.stop for span in spans))
        return _Batch(slots, spans, self._requests.read(shard, start, end), start, closes_shard)

    def _take(self, batch: _Batch) -> None:
        """Write a batch's pixels as they arrive, and check each frame against its checksums."""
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
            # A power cut may have left bytes beyond the end.
            replica.file(FRAMES, first).truncate(batch.slots.shard_size)

    def _begin_frame(self, frame: int, cycle: int | None) -> None:
        """Note whether a frame begins a new cycle, and commit the whole cycles before it if a commit is due."""
        if self._cycle is not None and cycle is not None and (cycle != self._cycle or cycle < 0):
            self._whole = frame
        self._cycle = cycle
        if time.monotonic() >= self._commit_at:
            self._commit_whole_cycles()

    def _commit_whole_cycles(self) -> None:
        if self._whole > self._replica.length:
            self._replica.commit(self._whole, None)
            self._commit_at = time.monotonic() + thresholds.MIRROR_COMMIT_S

    def _pixels(self, frame: int, span: range) -> bytes | None:
        """Return a frame's chunk from the copy, or None if it is damaged.

        Bytes from an earlier connection were never synced, so if those fail their checksum they are first fetched
        again.
        """
        if not span:
            return None
        shard, file = self._run.path_of(FRAMES, frame), self._replica.file(FRAMES, frame)
        if layout.frame_is_intact(chunk := os.pread(file.fileno(), len(span), span.start)):
            return chunk
        if span.start >= self._held_before[shard]:
            return None
        make_equal(self._requests, shard, file, span)
        return chunk if layout.frame_is_intact(chunk := os.pread(file.fileno(), len(span), span.start)) else None


def _ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield each item only after the next one has been made, so that the next request is already in flight."""
    waiting: deque[Item] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > 1:
            yield waiting.popleft()
    yield from waiting


_MOVE_IT = "move that folder away, and the run is copied afresh"


@dataclass(frozen=True)
class RunCopy:
    """The task of bringing the copy of one run up to the original's listing `entry`.

    `on_damage` is called for each frame that is damaged in the original, and `on_fault` for any other damage there.
    """

    requests: RequestGroup
    files: SharedFiles
    name: str
    entry: ListingEntry
    on_damage: Callable[[int], None]
    on_fault: Callable[[str], None]

    def update(self, to_repair: deque[int] | None) -> None:
        """Repair the frames `to_repair`, if given, and fetch the frames that are new.

        If the two ends do not hold the same run, raise `Unavailable` and leave the copy as it was.
        """
        held = self._held()
        try:
            self._update(held, to_repair)
        except DamagedMetadata:
            self._salvage(held)

    def _update(self, held: StoredRun | None, to_repair: deque[int] | None) -> None:
        template = held.template if held and held.template.stamp == self.entry.stamp else self._template()
        if held is None and (self.files.path / self.name).exists():
            held = self._restore_metadata(template)
            if to_repair is not None:  # The frames could not be verified until the metadata had been restored.
                to_repair.clear()
                to_repair.extend(verify(self.files.path / self.name).damaged)
        elif held is None:
            held = Replica.create(self.files, self.name, template)
        else:
            self._require_same_run(held, template)
        with Replica(replace(held, template=template)) as replica:
            if to_repair is not None:
                repair_frames(self.requests, replica, to_repair, self.entry.length, self.on_damage)
                replica.commit(held.length, held.ending)
            if held.length > self.entry.length or (held.ending and held.length < self.entry.length):
                counts = f"{self.entry.length:,} frames on board and {held.length:,} here"
                raise Unavailable(f"it has {counts}; the copy is left as it is, or else {_MOVE_IT}")
            goal = self.entry._replace(ending=self.entry.ending or held.ending)
            CatchUp(self.requests, replica, goal, self.on_damage).run()

    def _held(self) -> StoredRun | None:
        """Return the local copy, or None if there is none or its metadata is damaged."""
        with contextlib.suppress(DamagedMetadata, NotARun):
            held = StoredRun.read(self.files, self.name)
            return None if held.faults() else held
        return None

    def _template(self) -> RunTemplate:
        """Fetch the original's template."""
        text, faults = self.requests.ask("template", self.name, expect=thresholds.TEMPLATE_BYTES).answer()
        if faults:
            self.on_fault(f"on board, {faults[0]}; the copy's is as it should be")
        if self.entry.stamp is None:
            raise Unavailable("its frames cannot be read")
        try:
            return RunTemplate.of(*json.loads(text))
        except (ValueError, LookupError, TypeError) as error:
            raise Unavailable(f"its metadata is of no known form: {error}") from None

    def _salvage(self, held: StoredRun | None) -> None:
        """Copy a run whose metadata is damaged on board as plain files, unless a finished copy exists already."""
        if held and held.ending:
            self.on_fault("its metadata is damaged on board; the copy had ended before that, and is left as it is")
            return
        self.requests.channel.pause(thresholds.MISSING_FILE_GRACE_S)
        try:
            _, faults = self.requests.ask("template", self.name).answer()
        except DamagedMetadata as error:
            faults = [str(error)]
        if not faults:
            raise Unavailable("its metadata was damaged on board, and has been written again")
        self.on_fault(f"on board, {faults[0]}; its files are copied as they are, into {DAMAGED_FOLDER}/")
        salvage(self.requests, self.files.path, self.name)

    def _require_same_run(self, held: StoredRun, template: RunTemplate) -> None:
        if not held.template.is_of_same_run(template) or self._last_frames_agree(held) is False:
            raise Unavailable(f"another run of this name is here, and is left as it is; {_MOVE_IT}")

    def _last_frames_agree(self, held: StoredRun) -> bool | None:
        """Compare a late frame that is intact at both ends. Return whether it agrees, or None if none was found."""
        shared = min(held.length, self.entry.length)
        for frame in [max(shared - 2**power, 0) for power in range(shared.bit_length() + 1) if shared]:
            if (ours := held.fingerprint(frame)) is not None:
                theirs = self.requests.ask("witness", self.name, frame).answer()
                if theirs is not None:
                    return bool(ours == theirs)
        return None

    def _restore_metadata(self, template: RunTemplate) -> StoredRun:
        """Rewrite a copy's damaged metadata from the original's template, with the length that its remains give."""
        found = read_metadata(self.files.path / self.name)
        held = StoredRun(self.files, self.name, template, found.length, found.attributes.get("ending"))
        if not (self._last_frames_agree(held) if held.length else found.documents):
            raise Unavailable(f"a folder of this name is here, but is not a copy of it; {_MOVE_IT}")
        for array in template.arrays:
            (self.files.path / self.name / array).mkdir(exist_ok=True)
        with Replica(held) as replica:
            replica.commit(held.length, held.ending)
        return held
