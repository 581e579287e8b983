"""The frames of one run, read from its files and checked one by one.

A Zarr reader takes a blank index entry or an absent file for zeros, and loses a whole batch to one bad frame.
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
from xarray.core import indexing

from ..errors import InputError
from ..optics import Indices
from .format import CHECKSUM, PAIRING, Document, nested_item, read_column

_ENTRY_BYTES, _CRC_BYTES = 16, 4


class FrameSource(Protocol):
    """The frames of one run."""

    def read(self, frames: Indices, into: NDArray[Any] | None) -> NDArray[np.bool_]:
        """Say which of some frames are intact, and put those `into` an array (frame, row, column), if one is given."""


@dataclass(frozen=True)
class Shards:
    """Frames as the daemon stores them."""

    run: Path
    per_shard: int
    shape: tuple[int, int]
    dtype: str
    is_paired: bool

    @classmethod
    def described_by(cls, run: Path, document: Document) -> "Shards | None":
        """None unless this is sound metadata of the daemon's kind of array."""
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
        intact = np.zeros(frames.size, dtype=bool)
        for number in np.unique(frames // self.per_shard):
            places = np.flatnonzero(frames // self.per_shard == number)
            for place, chunk in zip(places, self._chunks(int(number), frames[places]), strict=True):
                intact[place] = chunk is not None
                if chunk is not None and into is not None:
                    blosc.decompress(chunk, into[place])
        return intact

    def _chunks(self, number: int, frames: Indices) -> Iterator[bytes | None]:
        """The compressed pixels of some frames in one shard, or None for each that fails a check."""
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
        """Offsets and sizes. Frames lie end to end, so an entry that meets neither neighbour gets the size 0."""
        index_size, file_size = self.per_shard * _ENTRY_BYTES, os.fstat(shard).st_size
        index = np.frombuffer(_bytes_at(shard, 0, index_size).ljust(index_size, b"\0"), "<u8").reshape(-1, 2).copy()
        offset, size = index.T
        end = offset + size
        meets = (offset == np.roll(end, 1)) | (end == np.roll(offset, -1)) | (end == file_size)
        meets[0] |= offset[0] == index_size
        size[~meets | (size <= _CRC_BYTES) | (np.maximum(offset, size) > file_size)] = 0
        return index

    def _paired(self, frames: Indices) -> list[int | None]:
        """The checksums that the columns expect of these frames. A copy may hold two takes of one step."""
        if not self.is_paired:
            return [None] * frames.size
        rows = range(frames.min(), frames.max() + 1)
        record, pairing = (read_column(self.run / name, "<u4", rows) for name in (CHECKSUM, PAIRING))
        return list((record ^ pairing)[frames - rows.start].tolist())


def _bytes_at(file: int, offset: int, size: int) -> bytes:
    try:
        return os.pread(file, size, offset)
    except OSError:  # a bad sector
        return b""


def _checked(shard: int, offset: int, size: int, expected: int | None) -> bytes | None:
    chunk = _bytes_at(shard, offset, size - _CRC_BYTES)
    stored = _bytes_at(shard, offset + size - _CRC_BYTES, _CRC_BYTES)
    found = google_crc32c.value(chunk)
    passes = len(stored) == _CRC_BYTES and found == int.from_bytes(stored, "little") and expected in (None, found)
    return chunk if passes and any(chunk[:4]) else None


@dataclass(frozen=True)
class PlainFrames:
    """Frames that other software has stored, or that are in memory. They have whatever check it gave them."""

    frames: xr.Variable

    def read(self, frames: Indices, into: NDArray[Any] | None) -> NDArray[np.bool_]:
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
    """Some of the frames that were asked for fail their checks. The run's variable ``intact`` tells which."""


class _Joined(BackendArray):
    """With a `shape` of one axis, it gives whether each frame is intact in place of its pixels."""

    def __init__(
        self, sources: Sequence[FrameSource], lengths: Sequence[int], shape: Sequence[int], dtype: Any
    ) -> None:
        self._sources, self._starts = sources, np.cumsum([0, *lengths])
        self.shape, self.dtype = (int(self._starts[-1]), *shape), np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> NDArray[Any]:
        first, *within = key
        frames = np.arange(*first.indices(self.shape[0])) if isinstance(first, slice) else np.atleast_1d(first)
        values = self._read(frames)
        for axis, index in reversed(list(enumerate(within, start=1))):
            values = values[(slice(None),) * axis + (index,)]
        return values if isinstance(first, slice) or np.ndim(first) else np.asarray(values[0])

    def _read(self, frames: Indices) -> NDArray[Any]:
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
    """The variables ``frames`` and ``intact``. Either reads the files only when it is used."""
    frames = indexing.LazilyIndexedArray(_Joined(sources, lengths, shape, dtype))
    intact = indexing.LazilyIndexedArray(_Joined(sources, lengths, (), bool))
    return {
        "frames": xr.Variable(("frame", "row", "column"), frames, {"long_name": "raw reading"}),
        "intact": xr.Variable("frame", intact, {"long_name": "whether the pixels pass their checksum"}),
    }
