"""Checking a run against its checksums."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import RequestError
from . import layout
from .layout import FRAMES, INDEX_ENTRY, METADATA, Document, GrowingArray


@dataclass(frozen=True)
class Verification:
    """What `verify` found.

    Attributes
    ----------
    frames
        Number of committed frames.
    ending
        How the run ended, or None while it is open.
    damaged
        What is wrong with each damaged frame, by its index in the run.
    faults
        Damage that belongs to no single frame.
    """

    frames: int
    ending: str | None
    damaged: dict[int, str]
    faults: list[str]

    @property
    def intact(self) -> bool:
        """Whether nothing is wrong."""
        return not self.damaged and not self.faults


def verify(run: str | os.PathLike[str], progress: Callable[[int, int], None] | None = None) -> Verification:
    """Check a run's frames, columns and metadata. It may still be growing.

    Parameters
    ----------
    run
        The run's folder.
    progress
        Called with the number of frames checked and their total.
    """
    path = Path(run)
    if not (path / FRAMES).is_dir():
        raise RequestError(f"{path} is not a run; give a .zarr folder that the daemon made")
    try:
        root = json.loads((path / METADATA).read_bytes())
        attributes, documents = layout.split_root(root)
        faults = [] if root == layout.root_document(attributes, documents) else [f"{METADATA} fails its checksum"]
        if not faults and attributes["format_version"] > layout.FORMAT_VERSION:
            raise RequestError(f"{path} was written by newer software; upgrade corsair-polarimeter")
        record = layout.sealed_record(attributes["format_version"])
        arrays = {
            name: GrowingArray.described_by(path / name, documents[name]) for name in (FRAMES, *(record.names or ()))
        }
        length, ending = int(documents[FRAMES]["shape"][0]), attributes["ending"]
    except RequestError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        return Verification(0, None, {}, [f"{METADATA} cannot be read: {error!r}"])

    ended = ending is not None
    faults += _metadata_faults(path, documents, ended)
    if ended:
        faults += _padding_faults(arrays, length)
    damaged = dict(_damaged_records(arrays, record, length, attributes.get("first_step", 0)))
    damaged |= _damaged_frames(arrays[FRAMES], length, progress)
    return Verification(length, ending, dict(sorted(damaged.items())), faults)


def _read(path: Path, start: int, size: int) -> bytes:
    """Part of a file. What is missing is left out, and so fails the check that follows."""
    try:
        with path.open("rb") as file:
            return os.pread(file.fileno(), min(size, os.fstat(file.fileno()).st_size), start)
    except (OSError, OverflowError):
        return b""


def _metadata_faults(run: Path, documents: dict[str, Document], ended: bool) -> Iterator[str]:
    for name, expected in documents.items():
        try:
            found = json.loads((run / name / METADATA).read_bytes())
            if not ended:  # an array's own metadata is replaced before the root's
                found["shape"][0] = min(found["shape"][0], expected["shape"][0])
        except (OSError, ValueError, LookupError, TypeError):
            found = None
        if found != expected:
            yield f"{name}/{METADATA} does not match the run's {METADATA}"


def _padding_faults(arrays: dict[str, GrowingArray], length: int) -> Iterator[str]:
    for name, array in arrays.items():
        number, slot = divmod(length, array.per_file)
        blank = array.blank(slot)
        if slot and _read(array.file(number), slot * array.slot_size, len(blank)) != blank:
            yield f"{name}/{array.file(number).name} is damaged after the last frame"


def _damaged_records(
    arrays: dict[str, GrowingArray], columns: np.dtype[np.void], length: int, first_step: int
) -> Iterator[tuple[int, str]]:
    per_file = arrays[layout.CHECKSUM].per_file
    for number, start in enumerate(range(0, length, per_file)):
        records = np.zeros(min(per_file, length - start), columns)
        for name in columns.names or ():
            size = records[name].nbytes
            data = _read(arrays[name].file(number), 0, size).ljust(size, layout.ABSENT)
            records[name] = np.frombuffer(data, columns[name])
        for frame, record in enumerate(records, start):
            if not layout.record_is_intact(record.tobytes()):
                yield frame, "its angles, times or flags fail their checksum"
            elif record["step"] != first_step + frame:
                yield frame, f"it holds step {record['step']} in place of {first_step + frame}"


def _damaged_frames(
    frames: GrowingArray, length: int, progress: Callable[[int, int], None] | None
) -> Iterator[tuple[int, str]]:
    index_size = len(frames.blank())
    for number, start in enumerate(range(0, length, frames.per_file)):
        shard = frames.file(number)
        entries = list(INDEX_ENTRY.iter_unpack(_read(shard, 0, index_size).ljust(index_size, layout.ABSENT)))
        # Frames lie end to end, so an entry that points at another frame's valid bytes is found too.
        expected_offset: int | None = index_size
        for frame, (offset, size) in enumerate(entries[: length - start], start):
            if expected_offset in (offset, None) and layout.frame_is_intact(_read(shard, offset, size)):
                expected_offset = offset + size
            else:
                expected_offset = None
                yield frame, f"its pixels in {FRAMES}/{shard.name} are missing or fail their checksum"
        if progress:
            progress(min(start + frames.per_file, length), length)
