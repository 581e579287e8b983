"""The pixels of runs: read from their shard files, checked frame by frame, and offered as one lazy array.

A Zarr library is not used for this, because it takes a blank index entry or an absent file for zeros, and loses a whole
batch of frames to one that is damaged.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import google_crc32c
import numpy as np
import xarray as xr
from numcodecs import blosc
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to new backends prescribes: lazy indexing has no other interface

from ..errors import InputError
from ..optics import Indices
from ..storage import nested_item
from .format import CHECKSUM, PAIRING, Document, read_column

_ENTRY_BYTES, _CRC_BYTES = 16, 4


class FrameSource(Protocol):
    """Anything from which the frames of one run can be read and checked."""

    def read(self, frames: Indices, into: NDArray[Any] | None) -> NDArray[np.bool_]:
        """Return a mask of which `frames` are intact, and write those `into` an array (frame, row, column),
        if given.
        """


@dataclass(frozen=True)
class Shards:
    """Frames as the daemon stores them: compressed one by one, each with a CRC-32C, in files that begin with an index.

    Attributes
    ----------
    per_shard
        The number of frames in one file.
    shape, dtype
        The rows and columns of a frame, and the type of its pixels.
    is_paired
        Whether the run has the column that ties each frame's pixels to its record.
    """

    run: Path
    per_shard: int
    shape: tuple[int, int]
    dtype: str
    is_paired: bool

    @classmethod
    def described_by(cls, run: Path, document: Document) -> "Shards | None":
        """Return the layout that an array's metadata describe, or None if they are damaged or not the daemon's."""
        sharding = nested_item(document, "codecs", 0, "configuration")
        codecs = [
            nested_item(sharding, kind, place, "name") for kind in ("codecs", "index_codecs") for place in range(3)
        ]
        if nested_item(sharding, "index_location") != "start" or codecs != [
            "bytes",
            "blosc",
            "crc32c",
            "bytes",
            None,
            None,
        ]:
            return None
        outer = nested_item(document, "chunk_grid", "configuration", "chunk_shape")
        shapes = [outer, nested_item(sharding, "chunk_shape"), document.get("shape")]
        sizes = {(nested_item(shape, 1), nested_item(shape, 2)) for shape in shapes}
        if len(sizes) > 1 or document.get("data_type") not in ("uint16", "float64"):
            return None
        if not all(isinstance(size, int) and size > 0 for size in outer):
            return None
        return cls(run, outer[0], sizes.pop(), document["data_type"], (run / PAIRING).is_dir())

    def read(self, frames: Indices, into: NDArray[Any] | None) -> NDArray[np.bool_]:
        """Check and decompress some frames, as `FrameSource.read` describes, opening each shard only once."""
        intact = np.zeros(frames.size, dtype=bool)
        for number in np.unique(frames // self.per_shard):
            places = np.flatnonzero(frames // self.per_shard == number)
            for place, chunk in zip(places, self._chunks(int(number), frames[places]), strict=True):
                intact[place] = chunk is not None
                if chunk is not None and into is not None:
                    blosc.decompress(chunk, into[place])
        return intact

    def _chunks(self, number: int, frames: Indices) -> Iterator[bytes | None]:
        """Yield the compressed pixels of some frames in one shard, or None for each that fails a check."""
        try:
            file = (self.run / "frames" / f"c.{number}.0.0").open("rb", buffering=0)
        except FileNotFoundError:
            yield from [None] * frames.size
            return
        with file:
            index = self._index(file.fileno())
            for (offset, size), expected in zip(index[frames % self.per_shard], self._paired(frames), strict=True):
                yield _checked(file.fileno(), int(offset), int(size), expected) if size else None

    def _index(self, shard: int) -> NDArray[np.uint64]:
        """Read a shard's index: the offset and the size in bytes (frame, 2) of each frame, or a size of 0 if damaged.

        The index has no checksum. But frames lie end to end, so an entry that adjoins neither neighbour is wrong.
        """
        index_size, file_size = self.per_shard * _ENTRY_BYTES, os.fstat(shard).st_size
        index = np.frombuffer(_bytes_at(shard, 0, index_size).ljust(index_size, b"\0"), "<u8").reshape(-1, 2).copy()
        offset, size = index.T
        end = offset + size
        meets = (offset == np.roll(end, 1)) | (end == np.roll(offset, -1)) | (end == file_size)
        meets[0] |= offset[0] == index_size
        size[~meets | (size <= _CRC_BYTES) | (np.maximum(offset, size) > file_size)] = 0
        return index

    def _paired(self, frames: Indices) -> list[int | None]:
        """Return the checksum that each frame's record expects of its pixels, or None in a run that does not store it.

        A step may be taken again after a crash, and a copy of the run could then hold the record of one exposure with
        the pixels of the other.
        """
        if not self.is_paired:
            return [None] * frames.size
        rows = range(frames.min(), frames.max() + 1)
        record, pairing = (read_column(self.run / name, "<u4", rows) for name in (CHECKSUM, PAIRING))
        return list((record ^ pairing)[frames - rows.start].tolist())


def _bytes_at(file: int, offset: int, size: int) -> bytes:
    """Read bytes from a place in a file. A read error gives no bytes, so that it costs only the frame that it is in."""
    try:
        return os.pread(file, size, offset)
    except OSError:  # a bad sector
        return b""


def _checked(shard: int, offset: int, size: int, expected: int | None) -> bytes | None:
    """Return one frame's compressed pixels if their CRC-32C is the stored one and the `expected` one, or else None."""
    chunk = _bytes_at(shard, offset, size - _CRC_BYTES)
    stored = _bytes_at(shard, offset + size - _CRC_BYTES, _CRC_BYTES)
    found = google_crc32c.value(chunk)
    passes = len(stored) == _CRC_BYTES and found == int.from_bytes(stored, "little") and expected in (None, found)
    return chunk if passes and any(chunk[:4]) else None


@dataclass(frozen=True)
class PlainFrames:
    """Frames that other software has stored, or that are in memory. One counts as intact if xarray can read it."""

    frames: xr.Variable

    def read(self, frames: Indices, into: NDArray[Any] | None) -> NDArray[np.bool_]:
        """Read some frames as `FrameSource.read` describes: all at once, or one by one if that fails."""
        if into is not None or frames.size == 1:
            consecutive = (np.diff(frames) == 1).all()
            try:
                values = self.frames[slice(frames[0], frames[-1] + 1) if consecutive else frames].values
            except (ValueError, RuntimeError):
                if frames.size == 1:
                    return np.zeros(1, dtype=bool)
            else:
                if into is not None:
                    into[:] = values
                return np.ones(frames.size, dtype=bool)
        each = (slice(place, place + 1) for place in range(frames.size))
        return np.concatenate([self.read(frames[one], None if into is None else into[one]) for one in each])


class DamagedFrames(InputError):
    """Raised when frames are read that fail their checks. The run's variable ``intact`` tells which those are."""


class _JoinedFrames(BackendArray):
    """The frames of several runs as one array (frame, row, column), which xarray indexes lazily.

    If the `shape` of a frame is given as (), it is the array (frame,) of whether each frame is intact instead.
    """

    def __init__(
        self, sources: Sequence[FrameSource], lengths: Sequence[int], shape: Sequence[int], dtype: Any
    ) -> None:
        self._sources, self._starts = sources, np.cumsum([0, *lengths])
        self.shape, self.dtype = (int(self._starts[-1]), *shape), np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read the frames that the first index of `key` picks, and apply the other indices to their rows and
        columns.
        """
        first, *within = key
        frames = np.arange(*first.indices(self.shape[0])) if isinstance(first, slice) else np.atleast_1d(first)
        values = self._read(frames)
        for axis, index in reversed(list(enumerate(within, start=1))):
            values = values[(slice(None),) * axis + (index,)]
        return values if isinstance(first, slice) or np.ndim(first) else np.asarray(values[0])

    def _read(self, frames: Indices) -> NDArray[Any]:
        """Read whole frames, each from the run that holds it, or only check them if this is the array ``intact``."""
        pixels = np.empty((frames.size, *self.shape[1:]), self.dtype) if self.ndim > 1 else None
        intact = np.empty(frames.size, dtype=bool)
        owner = self._starts.searchsorted(frames, side="right") - 1
        edges = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
        for places in map(slice, edges[:-1], edges[1:]):
            number = owner[places.start]
            into = None if pixels is None else pixels[places]
            intact[places] = self._sources[number].read(frames[places] - self._starts[number], into)
        if pixels is None:
            return intact
        if not intact.all():
            raise DamagedFrames("Some of these frames are damaged. Choose those that the run's `intact` marks.")
        return pixels


def lazy_frames(
    sources: Sequence[FrameSource], lengths: Sequence[int], shape: Sequence[int], dtype: Any
) -> dict[str, xr.Variable]:
    """Return the variables ``frames`` and ``intact`` of some joined runs. Neither reads a file until it is used."""
    frames = indexing.LazilyIndexedArray(_JoinedFrames(sources, lengths, shape, dtype))
    intact = indexing.LazilyIndexedArray(_JoinedFrames(sources, lengths, (), bool))
    return {
        "frames": xr.Variable(("frame", "row", "column"), frames, {"long_name": "raw reading"}),
        "intact": xr.Variable("frame", intact, {"long_name": "whether the pixels pass their checksum"}),
    }
