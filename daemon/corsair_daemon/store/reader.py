"""Reading a run that may be growing or damaged, and checking it against its checksums.

Damage to the metadata can be detected because the attributes have a checksum, each array is described both in the root
and in its own file, and all arrays have the same length.
"""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RequestError
from . import layout
from .layout import FRAMES, INDEX_ENTRY, METADATA, PAIRING, Document, GrowingArray

_ARRAYS = (FRAMES, *layout.COLUMNS, layout.CHECKSUM, layout.PAIRING)
_MALFORMED = (ValueError, LookupError, TypeError)


@dataclass(frozen=True)
class CheckedMetadata:
    """The part of a run's metadata that passed its checks, the number of committed frames, and the faults found."""

    attributes: Document  # The run's attributes, or nothing if they fail their checksum.
    documents: dict[str, Document]  # The metadata of each array, or nothing if it is unusable.
    length: int
    faults: list[str]
    root_is_sound: bool  # If the root's file is sound, any fault lies in an array's own file.

    @property
    def version(self) -> int:
        return _version(self.documents)


def read_metadata(run: Path) -> CheckedMetadata:
    """Read and cross-check a run's metadata. The run may be growing, and any of its files may be damaged or missing."""
    attributes, listed, faults = _read_root(run)
    names = [*listed, *(name for name in _ARRAYS if name not in listed and (run / name).is_dir())]
    own = {name: _load(run / name / METADATA) for name in names}
    lengths = Counter(length for length in map(_length, listed.values()) if length is not None)
    if lengths:
        length = lengths.most_common(1)[0][0]
    else:  # The arrays' own files may be one commit ahead, but they count only frames that are durable.
        length = min((length for length in map(_length, own.values()) if length is not None), default=0)
    if not faults and lengths[length] != len(listed):
        faults.append(f"the arrays in {METADATA} differ in length")

    ended = attributes.get("ending") is not None
    differing = [name for name in names if not _agree(listed.get(name), own[name], ended)] if listed else []
    sound = not faults and _are_usable(listed) and (not differing or _are_as_defined(listed, differing, length))
    faults += [f"{name!s:.40}/{METADATA} does not match the run's {METADATA}" for name in differing]
    documents = listed if sound else {name: own[name] for name in names if name in _ARRAYS}
    if not sound and not _are_usable(documents):
        documents, faults = {}, [*faults, "the run's arrays cannot be made out"]
    return CheckedMetadata(attributes, documents, length, faults, sound)


def _read_root(run: Path) -> tuple[Document, dict[str, Document], list[str]]:
    """Return the attributes in a run's root, the metadata of the arrays that it lists, and any faults."""
    root = _load(run / METADATA)
    try:
        attributes, listed = layout.split_root(root)
        listed = dict(listed)
    except _MALFORMED:
        return {}, {}, [f"{METADATA} cannot be read"]
    if root != layout.root_document(attributes, listed):
        return {}, listed, [f"{METADATA} fails its checksum"]
    is_newer = attributes.get("format_version", 0) > layout.FORMAT_VERSION
    return attributes, listed, ["it was written by newer software"] if is_newer else []


def _load(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _length(document: Any) -> int | None:
    """Return the number of frames in an array's metadata, or None if that is malformed."""
    try:
        length = document["shape"][0]
    except _MALFORMED:
        return None
    return length if isinstance(length, int) and length >= 0 else None


def _agree(listed: Any, own: Any, ended: bool) -> bool:
    """Return whether the root's description of an array agrees with the array's own."""
    committed, published = _length(listed), _length(own)
    if committed is None or published is None:
        return False
    # An array's own file is replaced before the root's, so in an open run it may be ahead.
    return bool(listed == (own if ended else layout.resized(own, min(committed, published))))


def _are_as_defined(listed: dict[str, Document], names: list[str], length: int) -> bool:
    """Return whether the root describes the named arrays exactly as the format defines them.

    This decides which side is damaged when an array's own file disagrees with the root.
    """
    frames = GrowingArray.described_by(Path(), listed[FRAMES])
    defined = layout.array_documents((frames.shape[0], frames.shape[1]), frames.dtype, _version(listed))
    return all(name in defined and listed.get(name) == layout.resized(defined[name], length) for name in names)


def _version(documents: dict[str, Document]) -> int:
    """Tell the version of the format from the arrays that a run has."""
    return 2 if "pol_wp_sweep_deg" in documents else 1


def _are_usable(documents: dict[str, Document]) -> bool:
    """Return whether these documents describe all of a run's arrays well enough to find each frame's bytes."""
    try:
        arrays = {name: GrowingArray.described_by(Path(), document) for name, document in documents.items()}
        frames, record = arrays.pop(FRAMES), layout.record_dtype(_version(documents))
        sizes = [frames.per_file, *frames.shape, *(array.per_file for array in arrays.values())]
        return (
            all(isinstance(size, int) and 0 < size <= 2**16 for size in sizes)
            and len(frames.shape) == 2
            and all(arrays[name].dtype == record[name] and not arrays[name].shape for name in record.names or ())
        )
    except (*_MALFORMED, SyntaxError):  # NumPy parses some type names as Python, and so may raise SyntaxError.
        return False


@dataclass(frozen=True)
class Verification:
    """The result of `verify`.

    Attributes
    ----------
    frames : int
        The number of committed frames.
    ending : str or None
        How the run ended, or None while it is open.
    damaged : dict
        What is wrong with each damaged frame, by its index in the run.
    faults : list of str
        Descriptions of damage that belongs to no single frame.
    """

    frames: int
    ending: str | None
    damaged: dict[int, str]
    faults: list[str]

    @property
    def intact(self) -> bool:
        """Whether no damage of any kind was found."""
        return not self.damaged and not self.faults


def verify(run: str | os.PathLike[str], progress: Callable[[int, int], None] | None = None) -> Verification:
    """Check a run's pixels, columns and metadata against their checksums. The run may still be growing.

    Parameters
    ----------
    run : path
        The run's ``.zarr`` folder.
    progress : callable, optional
        It is called after each shard with the number of frames checked and their total.

    Returns
    -------
    Verification
        What was found. Damage is reported there, and raises no error.

    Raises
    ------
    RequestError
        If the folder is not a run, or was written by newer software.

    Examples
    --------
    The first two lines stand in for a daemon, and make a run with no frames.

    >>> from corsair_daemon.store.writer import RunWriter
    >>> RunWriter.create(Path("run.zarr"), {}, (4, 4), "uint16").commit(0, ending="completed")
    >>> verify("run.zarr")
    Verification(frames=0, ending='completed', damaged={}, faults=[])
    >>> Path("run.zarr/flags/zarr.json").unlink()
    >>> verify("run.zarr").faults
    ["flags/zarr.json does not match the run's zarr.json"]
    """
    path = Path(run)
    if not (path / FRAMES).is_dir():
        raise RequestError(f"{path} is not a run; give a .zarr folder that the daemon made")
    found = read_metadata(path)
    if found.attributes.get("format_version", 0) > layout.FORMAT_VERSION:
        raise RequestError(f"{path} was written by newer software; upgrade corsair-polarimeter")
    ending = found.attributes.get("ending")
    if not found.documents:
        return Verification(0, ending, {}, found.faults)
    contents = RunReader(path, found)
    faults = [*found.faults, *(contents.padding_faults() if ending else ())]
    damaged: dict[int, str] = {}
    for shard in contents.shards:
        damaged |= contents.damaged_frames(shard)
        if progress:
            progress(shard.stop, found.length)
    return Verification(found.length, ending, damaged, faults)


class RunReader:
    """Reads and checks the frames of a run whose metadata is usable.

    `shape` is that of a frame, and `shards` holds the range of frames in each shard.
    """

    def __init__(self, run: Path, found: CheckedMetadata) -> None:
        self._length = found.length
        self._arrays = {name: GrowingArray.described_by(run / name, found.documents[name]) for name in found.documents}
        self._record = layout.record_dtype(found.version)
        per_shard, self.shape = self._arrays[FRAMES].per_file, self._arrays[FRAMES].shape
        self.shards = [
            range(start, min(start + per_shard, found.length)) for start in range(0, found.length, per_shard)
        ]
        self.first_step: int | None = found.attributes.get("first_step", 0) if found.attributes else self._infer_start()

    def padding_faults(self) -> Iterator[str]:
        """Yield a fault for each array of an ended run whose unused slots are not blank."""
        for name, array in self._arrays.items():
            number, slot = divmod(self._length, array.per_file)
            blank = array.blank(slot)
            if slot and _read(array.file(number), slot * array.slot_size, len(blank)) != blank:
                yield f"{name}/{array.file(number).name} is damaged after the last frame"

    def damaged_frames(self, shard: range) -> dict[int, str]:
        """Check the frames of one of the `shards`, and return what is wrong with each damaged one, by its index."""
        frames, damaged = self._arrays[FRAMES], {}
        file = frames.file(shard.start // frames.per_file)
        entries = INDEX_ENTRY.iter_unpack(self._slots(FRAMES, shard))
        pairings = np.frombuffer(self._slots(PAIRING, shard), "<u4") if PAIRING in self._arrays else None
        # Frames lie end to end, so checking the offset also catches an entry that points at another valid frame.
        expected_offset: int | None = len(frames.blank())
        for frame, record, (offset, size) in zip(shard, self.records(shard), entries, strict=True):
            chunk = _read(file, offset, size) if expected_offset in (offset, None) else b""
            expected_offset = offset + size
            if len(chunk) != size or not layout.frame_is_intact(chunk):
                expected_offset = None
                damaged[frame] = f"its pixels in {FRAMES}/{file.name} are missing or fail their checksum"
            elif not layout.record_is_intact(record.tobytes()):
                damaged[frame] = "its angles, times or flags fail their checksum"
            elif self.first_step is not None and record["step"] != self.first_step + frame:
                damaged[frame] = f"it holds step {record['step']} in place of {self.first_step + frame}"
            elif pairings is not None and pairings[frame - shard.start] != layout.pairing(record.tobytes(), chunk):
                damaged[frame] = "its pixels do not belong with its angles and times"
        return damaged

    def _infer_start(self) -> int | None:
        """Work out the run's first step from its first intact record, for a run whose attributes are damaged."""
        for shard in self.shards:
            for frame, record in zip(shard, self.records(shard), strict=True):
                if layout.record_is_intact(record.tobytes()):
                    return int(record["step"]) - frame
        return None

    def pixels(self, frame: int) -> np.ndarray[Any, Any] | None:
        """Return a frame's pixels, or None if they are damaged or do not belong with its record."""
        frames, one = self._arrays[FRAMES], range(frame, frame + 1)
        chunk = _read(frames.file(frame // frames.per_file), *INDEX_ENTRY.unpack(self._slots(FRAMES, one)))
        pairing = layout.pairing(self._slots(layout.CHECKSUM, one), chunk).to_bytes(4, "little")
        is_paired = PAIRING not in self._arrays or pairing == self._slots(PAIRING, one)
        return layout.decode_frame(chunk, frames) if layout.frame_is_intact(chunk) and is_paired else None

    def records(self, frames: range) -> np.ndarray[Any, np.dtype[np.void]]:
        """Return some frames' records, each with its checksum. They may be damaged."""
        columns = {name: self._slots(name, frames) for name in self._record.names or ()}
        return layout.records_from_columns(columns, self._record, len(frames))

    def _slots(self, name: str, frames: range) -> bytes:
        """Return these frames' slots in one array. Missing bytes are filled in with ones that will fail a checksum."""
        array, data = self._arrays[name], b""
        for number, slot, count in array.segments(frames.start, frames.stop):
            size = count * array.slot_size
            data += _read(array.file(number), slot * array.slot_size, size).ljust(size, layout.ABSENT)
        return data


def _read(path: Path, start: int, size: int) -> bytes:
    """Return up to `size` bytes of a file from `start` on, or none if the file cannot be read."""
    try:
        with path.open("rb") as file:
            return os.pread(file.fileno(), min(size, os.fstat(file.fileno()).st_size), start)
    except (OSError, OverflowError):
        return b""
