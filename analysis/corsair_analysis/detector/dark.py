"""Choosing the dark frames that belong to some exposures, and averaging them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri

from ..errors import InputError
from ..optics import Array, Indices
from ..runs.columns import NO_FRAMES, flagged, seconds
from ..runs.periods import Times
from ..runs.quicklook import frame_weights
from . import thresholds
from .cosmic_rays import find_cosmic_rays
from .geometry import Readout, precision


def same_exposure(first: ArrayLike, second: float) -> NDArray[np.bool_]:
    """Whether exposure times are near enough to share a dark."""
    return np.isclose(first, second, rtol=thresholds.SAME_EXPOSURE, atol=0)


def frame_sequences(frames: Indices, times: Times, apart: int = 1) -> list[Indices]:
    """Cut some frames into sequences, wherever their indices differ by more than `apart` or there is a long pause."""
    ends = (np.diff(frames) > apart) | (np.abs(np.diff(seconds(times))) > thresholds.SEQUENCE_PAUSE_S)
    return np.split(frames, np.flatnonzero(ends) + 1) if frames.size else []


class FrameSequences:
    """Frames of one kind, such as darks, as sequences of consecutive frames in order of time."""

    def __init__(self, run: xr.Dataset, frames: Indices) -> None:
        time = run["time_utc"].values
        self._sequences = sorted(frame_sequences(frames, time[frames]), key=lambda sequence: time[sequence[0]])
        self._began, self._ended = (seconds(time[[sequence[end] for sequence in self._sequences]]) for end in (0, -1))

    def around(self, times: Times) -> Indices:
        """Return the frames that serve exposures which were taken at these times.

        Those are the sequences between the first and the last of the times, and the next sequence on either side. One
        of those two is left out if it is both far in itself, and much farther than the nearest.
        """
        if not self._sequences:
            return NO_FRAMES
        start, end = seconds([times.min(), times.max()])
        first, last = self._began.searchsorted([start, end])
        near = np.arange(max(first - 1, 0), min(last + 1, len(self._sequences)))
        distance = np.maximum(self._began[near] - end, start - self._ended[near]).clip(0)
        farthest = max(thresholds.NEAR_SEQUENCE_S, thresholds.FAR_SEQUENCE_RATIO * distance.min())
        return np.concatenate([self._sequences[k] for k in near[distance <= farthest]])


@dataclass(frozen=True)
class MeanDark:
    """The mean of some dark frames. Its arrays have the shape (row, beam, slit, wavelength).

    Attributes
    ----------
    level
        The mean, in electrons. It is NaN at bad pixels.
    variance
        The variance of a single dark frame, in electrons². That of the mean is `variance` / `count`.
    count
        The number of frames, or the sum of their weights. It is infinite if there were none, so that the level of 0 has
        no error.
    """

    level: Array
    variance: Array
    count: float


@np.errstate(invalid="ignore")
def mean_dark(frames: xr.Variable, weights: Array, readout: Readout, response: Array) -> MeanDark:
    """Average n dark frames without their cosmic rays, and estimate the noise of one.

    The variance of a frame is the greater of `read_noise_e`² and the pixels' sample variances s², averaged over all
    pixels. That average leaves out those whose s² is an outlier of the χ² distribution with n − 1 degrees of freedom,
    which is scaled to the median s². A hot pixel also has the shot noise of its excess over the median level.

    A quick-look's frames have `weights` w above 1. The mean is weighted, and s² = Σ w (x − mean)² / (n − 1) is still
    the variance of a raw pixel.

    Without any frames the level is 0. It is NaN where `response` is NaN, and at a pixel that saturates in the dark.
    """
    total, squares, unweighted, weight_of_highest = np.zeros((4, *response.shape))
    highest, count, weight = np.full(response.shape, -np.inf), 0, 0.0
    unread = weights
    for batch in readout.read(frames, np.arange(len(frames))):
        its_weights, unread = np.split(unread, [len(batch)])
        if not np.isfinite(batch.sum()):  # a frame that is mostly saturated is left out
            usable = np.isfinite(batch).mean(axis=(1, 2, 3, 4)) > 0.5
            batch, its_weights = batch[usable], its_weights[usable]
        count, weight = count + len(batch), weight + its_weights.sum()
        total += np.einsum("f,f...->...", its_weights, batch)
        squares += np.einsum("f,f...,f...->...", its_weights, batch, batch)
        unweighted += batch.sum(axis=0)
        for frame, its_weight in zip(batch, its_weights, strict=True):
            weight_of_highest[frame > highest] = its_weight
            np.maximum(highest, frame, out=highest)
    good = np.isfinite(total * response)
    if not good.any() or (len(frames) and not count):
        raise InputError("The dark frames are saturated. Check the detector's saturation_count, or give --dark.")

    # One pixel's scatter over a few frames is too noisy to use, so that of all pixels is pooled.
    variance = readout.read_noise_e**2
    if count > 1:
        scatter = (squares - total**2 / weight)[good] / (count - 1)
        typical = np.median(scatter) / (chdtri(count - 1, 0.5) / (count - 1))
        outlying = chdtri(count - 1, thresholds.DARK_OUTLIER_P_VALUE)
        limit = max(typical, variance, readout.electrons_per_count**2) * outlying / (count - 1)
        variance = max(variance, scatter[scatter <= limit].mean())  # without the pixels that cosmic rays have struck
        bias = np.median(total[good]) / weight
        rays = find_cosmic_rays(highest - bias, unweighted - count * bias, count, variance, float(weights.min()))
        total[rays.where] -= weight_of_highest[rays.where] * rays.electrons
    level = np.where(good, total / max(weight, 1), np.nan)
    excess = level - np.median(level[good])
    variances = variance + np.where(excess > thresholds.HOT_PIXEL_SD * np.sqrt(variance), excess, 0)
    return MeanDark(level.astype(precision(frames)), variances.astype(precision(frames)), weight or np.inf)


class DarkLibrary:
    """A run's dark frames, by exposure time, without those that are known to be `lost` to damage.

    `exposure` replaces the frames' exposure times, for a detector whose readings do not depend on them.
    """

    def __init__(self, run: xr.Dataset, lost: Indices = NO_FRAMES, exposure: Array | None = None) -> None:
        self.run, self.frames, self.weights = run, run["frames"].variable, frame_weights(run)
        darks = np.setdiff1d(np.flatnonzero(flagged(run, "dark")), lost)
        exposure = run["exposure_s"].values if exposure is None else exposure
        self._by_exposure = {
            float(seconds): FrameSequences(run, darks[same_exposure(exposure[darks], seconds)])
            for seconds in np.unique(exposure[darks])
        }

    def match(self, exposure_s: float) -> bool:
        """Whether there are darks of this exposure time."""
        return any(same_exposure(seconds, exposure_s) for seconds in self._by_exposure)

    def around(self, exposure_s: float, times: Times) -> Indices:
        """Return the darks of the nearest exposure time that serve frames which were taken at these times."""
        if not self._by_exposure:
            return NO_FRAMES
        return self._by_exposure[min(self._by_exposure, key=lambda s: abs(s - exposure_s))].around(times)
