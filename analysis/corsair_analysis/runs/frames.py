"""The frames of several runs as one lazy array, which refuses to give a damaged one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from ..errors import InputError
from ..optics import Indices
from .shards import FrameSource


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
