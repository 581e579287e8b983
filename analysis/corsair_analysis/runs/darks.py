"""Choosing and averaging the dark frames that belong to a map."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtri

from ..errors import InputError
from ..optics import Array, Indices
from .camera import Camera
from .opening import flagged, same_exposure
from .rays import cosmic_rays


@dataclass(frozen=True)
class Dark:
    """The mean of `count` dark frames and the variance of one, in electrons (row, beam, slit, wavelength)."""

    level: Array
    variance: Array
    count: float


@np.errstate(invalid="ignore")
def mean_dark(frames: xr.Variable, camera: Camera, response: Array, indices: Indices) -> Dark:
    """Average some dark frames. Without any, nothing is subtracted. A saturated pixel is stuck, and NaN."""
    total, squares = np.zeros((2, *response.shape))
    highest, count = np.full(response.shape, -np.inf), indices.size
    for batch in camera.read(frames, indices):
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
        total -= cosmic_rays(highest - bias, total - count * bias, count, variance)
    level = np.where(good, total / max(count, 1), np.nan)
    excess = level - np.median(level[good])
    return Dark(level, variance + np.where(excess > 5 * np.sqrt(variance), excess, 0), indices.size or np.inf)


class Darks:
    """A run's dark frames, by exposure time. Consecutive frames form a series."""

    def __init__(self, run: xr.Dataset) -> None:
        self.frames = run["frames"].variable
        dark, exposure, time = flagged(run, "dark"), run["exposure_s"].values, run["time_utc"].values
        self._by_exposure = {}
        for seconds in np.unique(exposure[dark]):
            frames = np.flatnonzero(dark & same_exposure(exposure, seconds))
            edges = np.append(np.flatnonzero(np.diff(frames, prepend=-2) > 1), frames.size)
            began = np.maximum.accumulate(time[frames[edges[:-1]]])  # in order, even if the clock was set back
            self._by_exposure[float(seconds)] = frames, edges, began

    def match(self, exposure_s: float) -> bool:
        """Whether there are darks of this exposure time."""
        return any(same_exposure(seconds, exposure_s) for seconds in self._by_exposure)

    def around(self, exposure_s: float, start: np.datetime64, end: np.datetime64) -> Indices:
        """Of the nearest exposure time: the series from `start` to `end`, and one on either side."""
        if not self._by_exposure:
            return np.empty(0, dtype=np.intp)
        frames, edges, began = self._by_exposure[min(self._by_exposure, key=lambda s: abs(s - exposure_s))]
        first, last = began.searchsorted(start) - 1, began.searchsorted(end) + 1
        return np.asarray(frames[edges[np.maximum(first, 0)] : edges[np.minimum(last, began.size)]])
