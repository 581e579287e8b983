"""Frames that were taken in a row, such as a step's darks, and which of them belong to a stretch of time."""

import numpy as np
import xarray as xr

from ..optics import Indices
from .fields import seconds
from .periods import Times

NO_FRAMES: Indices = np.empty(0, dtype=np.intp)

_PAUSE_S = 1800.0  # ends a burst
_NEAR_S, _FARTHER = 3600.0, 3.0  # a burst serves if it is this near, or at most so many times as far as the nearest


def bursts(frames: Indices, times: Times, apart: int = 1) -> list[Indices]:
    """Some frames, cut where their numbers are more than so far `apart`, and at long pauses."""
    ends = (np.diff(frames) > apart) | (np.abs(np.diff(seconds(times))) > _PAUSE_S)
    return np.split(frames, np.flatnonzero(ends) + 1) if frames.size else []


class Bursts:
    """Some of a run's frames, in order of their bursts' times."""

    def __init__(self, run: xr.Dataset, frames: Indices) -> None:
        time = run["time_utc"].values
        self._bursts = sorted(bursts(frames, time[frames]), key=lambda burst: time[burst[0]])
        self._began, self._ended = (seconds(time[[burst[end] for burst in self._bursts]]) for end in (0, -1))

    def around(self, times: Times) -> Indices:
        """The bursts between the first and last of some times, and one on either side unless it is far."""
        if not self._bursts:
            return NO_FRAMES
        start, end = seconds([times.min(), times.max()])
        first, last = self._began.searchsorted([start, end])
        near = np.arange(max(first - 1, 0), min(last + 1, len(self._bursts)))
        distance = np.maximum(self._began[near] - end, start - self._ended[near]).clip(0)
        return np.concatenate([self._bursts[k] for k in near[distance <= max(_NEAR_S, _FARTHER * distance.min())]])
