"""Frames that were taken in a row, such as a step's darks, and which of them belong to a stretch of time."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtri

from ..errors import InputError
from ..optics import Array, Indices
from ..runs.columns import NO_FRAMES, flagged, same_exposure, seconds
from ..runs.periods import Times
from .cosmic_rays import cosmic_rays
from .geometry import Readout, precision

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


@dataclass(frozen=True)
class Dark:
    """The mean of `count` dark frames and the variance of one, in electrons (row, beam, slit, wavelength)."""

    level: Array
    variance: Array
    count: float


@np.errstate(invalid="ignore")
def mean_dark(frames: xr.Variable, camera: Readout, response: Array) -> Dark:
    """Average some dark frames. Without any, nothing is subtracted. A saturated pixel is stuck, and NaN."""
    total, squares = np.zeros((2, *response.shape))
    highest, count = np.full(response.shape, -np.inf), len(frames)
    for batch in camera.read(frames, np.arange(count)):
        total += batch.sum(axis=0)
        squares += np.square(batch).sum(axis=0)
        np.maximum(highest, batch.max(axis=0), out=highest)
    good = np.isfinite(total * response)
    if not good.any():
        raise InputError("The dark frames are saturated. Check the detector's saturation_count, or give --dark.")

    # One pixel's scatter over a few frames is too noisy to use, so all are pooled. Hot pixels add shot noise.
    variance = camera.read_noise_e**2
    if count > 1:
        scatter = (squares - total**2 / count)[good] / (count - 1)
        typical = np.median(scatter) / (chdtri(count - 1, 0.5) / (count - 1))
        limit = max(typical, variance, camera.electrons_per_count**2) * chdtri(count - 1, 1e-6) / (count - 1)
        variance = max(variance, scatter[scatter <= limit].mean())  # without those that cosmic rays have struck
        bias = np.median(total[good]) / count
        rays = cosmic_rays(highest - bias, total - count * bias, count, variance)
        total[rays.where] -= rays.electrons
    level = np.where(good, total / max(count, 1), np.nan)
    excess = level - np.median(level[good])
    variances = variance + np.where(excess > 5 * np.sqrt(variance), excess, 0)
    return Dark(level.astype(precision(frames)), variances.astype(precision(frames)), count or np.inf)


class Darks:
    """A run's dark frames by exposure time, less those that are known to be `lost`."""

    def __init__(self, run: xr.Dataset, lost: Indices = NO_FRAMES) -> None:
        self.run, self.frames = run, run["frames"].variable
        darks, exposure = np.setdiff1d(np.flatnonzero(flagged(run, "dark")), lost), run["exposure_s"].values
        self._by_exposure = {
            float(seconds): Bursts(run, darks[same_exposure(exposure[darks], seconds)])
            for seconds in np.unique(exposure[darks])
        }

    def match(self, exposure_s: float) -> bool:
        """Whether there are darks of this exposure time."""
        return any(same_exposure(seconds, exposure_s) for seconds in self._by_exposure)

    def around(self, exposure_s: float, times: Times) -> Indices:
        """The darks of the nearest exposure time that belong to frames taken at these times."""
        if not self._by_exposure:
            return NO_FRAMES
        return self._by_exposure[min(self._by_exposure, key=lambda s: abs(s - exposure_s))].around(times)
