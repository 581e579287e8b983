"""Fetching again the frames of a copy that fail their checksums. What is intact here is never made worse."""

import itertools
import os
from collections import deque
from collections.abc import Callable

from ..store import layout
from ..store.layout import FRAMES, PAIRING
from .batches import ask_for_slots
from .channel import Errand
from .plain_files import joined, make_equal
from .replica import Replica


def mend_frames(
    errand: Errand, replica: Replica, frames: deque[int], on_board: int, on_damage: Callable[[int], None]
) -> None:
    """Each frame is taken off the list when it is done, so that the work goes on from there after a break."""
    run = replica.run
    shared = min(run.length, on_board)
    while frames and frames[0] < shared:
        neighbours = range(frames[0], min(run.end_of_batch(frames[0]), shared))
        pairs = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(frames, neighbours, strict=False))
        batch = neighbours[: len(list(pairs))]
        _mend_batch(errand, replica, batch)
        for frame in batch:
            frames.popleft()
            if run.witness(frame) is None:
                on_damage(frame)


def _mend_batch(errand: Errand, replica: Replica, batch: range) -> None:
    run, arrays = replica.run, replica.run.template.arrays
    original = ask_for_slots(errand, run, batch.start, batch.stop)()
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
        make_equal(errand, run.path_of(FRAMES, batch.start), shard, span)
    for index, frame in enumerate(batch):
        if PAIRING in arrays and run.witness(frame) is None:  # it has no checksum of its own, so it comes last
            take_slot(PAIRING, index)
