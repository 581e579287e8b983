"""From raw frames to readings: linearity, cosmic rays, co-adding, dark and flat field.

`coadd` does all that must be done frame by frame. The dark and the flat field act linearly, so `CoaddedRows.select`
applies them once, to the sum. `frames_to_readings` is the whole chain in one call. For the sky's many frames,
`observation.py` runs the same steps as parallel tasks.

Frames are added in groups that share a modulation state and an exposure time. Unless a docstring says otherwise,
arrays end in the axes (row, beam, slit, wavelength).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..readings import Readings
from . import thresholds
from .cosmic_rays import find_cosmic_rays
from .dark import MeanDark
from .geometry import Readout, precision
from .linearity import linearise


@dataclass(frozen=True)
class DetectorRows:
    """Some rows of the detector, with what is needed to correct them.

    Attributes
    ----------
    response
        The flat field of these rows: each pixel's relative response, and NaN where the pixel is bad.
    nonlinearity
        The a, per electron, of reading = signal (1 + a signal). It is None for a linear detector.
    """

    rows: slice
    readout: Readout
    response: Array
    nonlinearity: float | None


@dataclass(frozen=True)
class FrameSums:
    """The sum of one group of frames, before the dark and the flat field are applied.

    Attributes
    ----------
    counts
        The linearised counts without cosmic rays, with a leading axis for the repeats of the scheme.
    saturated
        Whether a pixel saturated in any of the frames.
    nonlinear_change
        The derivative of the summed signal with respect to the non-linearity, in electrons². It carries the
        non-linearity's uncertainty into the products, and is 0.0 for a linear detector.
    added_variance
        The variance, in electrons², that replacing saturated pixels of single frames has added.
    cosmic_rays
        What was taken out as cosmic rays: pairs of some pixels, and their counts (repeat, pixel).
    """

    counts: Array
    saturated: NDArray[np.bool_]
    nonlinear_change: Array | float
    added_variance: Array | float
    cosmic_rays: list[tuple[tuple[Indices, ...], Array]]

    def __add__(self, other: "FrameSums") -> "FrameSums":
        # For masks, + is "or".
        return FrameSums(*(mine + its for mine, its in zip(vars(self).values(), vars(other).values(), strict=True)))

    def with_cosmic_rays(self) -> "FrameSums":
        """Return the sum with its cosmic rays put back."""
        counts = self.counts.copy() if self.cosmic_rays else self.counts
        for where, removed in self.cosmic_rays:
            np.moveaxis(counts, 0, -1)[where] += removed.T
        return replace(self, counts=counts, cosmic_rays=[])


def frames_to_readings(
    detector: DetectorRows, groups: Sequence[xr.Variable], weights: Sequence[Array], darks: Sequence[MeanDark]
) -> Readings:
    """Turn groups of raw frames (frame, row, column), each with its own weights and mean dark, into readings."""
    # Linearity, cosmic rays and co-adding.
    sums = [
        coadd(detector, frames, dark, shares=np.ones((len(frames), 1)), weights=its_weights)
        for frames, its_weights, dark in zip(groups, weights, darks, strict=True)
    ]
    # Dark and flat field.
    coadded = CoaddedRows(detector, sums, darks, range(len(groups)), [each.sum() for each in weights])
    return coadded.select(slice(None))


@np.errstate(invalid="ignore")
def coadd(detector: DetectorRows, frames: xr.Variable, dark: MeanDark, shares: Array, weights: Array) -> FrameSums:
    """Linearise one group's raw frames (frame, row, column), and add them up without their cosmic rays.

    There is a sum for each repeat of the scheme, in which the frames have these `shares` (frame, repeat). A frame of
    a quick-look is multiplied by its weight, which gives the sum of the raw values in it, with their photon noise.
    """
    shares, are_raw = shares * weights[:, None], (weights == 1).all()
    readout, level, variance = detector.readout, dark.level[detector.rows], dark.variance[detector.rows]
    sums = np.zeros((shares.shape[1], *detector.response.shape), precision(frames))
    saturated = np.zeros(detector.response.shape, dtype=bool)
    nonlinear_change: Array | float = 0.0
    added_variance: Array | float = 0.0
    rays = []
    for chosen in _stacks(frames):
        # 1. Cut the spectra out of the frames, and replace or note the pixels that are saturated.
        stack = readout.spectra(frames[chosen, detector.rows].values)
        highest = stack.max(axis=0)
        if not highest.max() < readout.saturation_count:
            if are_raw:
                stack, added = _replace_lost(stack, ~(highest < readout.saturation_count), readout, level, variance)
                highest, added_variance = stack.max(axis=0), added_variance + added
            saturated |= highest >= readout.saturation_count
        # 2. Undo the non-linearity.
        if detector.nonlinearity is not None:
            stack, change = _linear_counts(
                stack, weights[chosen], level, readout.electrons_per_count, detector.nonlinearity
            )
            highest, nonlinear_change = stack.max(axis=0), nonlinear_change + change
        # 3. Add the frames up.
        for frame, its_shares in zip(stack, shares[chosen].astype(sums.dtype), strict=True):
            for number in np.flatnonzero(its_shares):
                sums[number] += frame if its_shares[number] == 1 else its_shares[number] * frame
        # 4. Take the cosmic rays out again.
        if len(stack) > 1:
            gain, least = readout.electrons_per_count, float(weights[chosen].min())
            where, counts = _cosmic_rays(shares[chosen], stack, highest, gain, level, variance, least)
            np.moveaxis(sums, 0, -1)[where] -= counts.T
            rays += [(where, counts)] * bool(counts.size)
    return FrameSums(sums, saturated, nonlinear_change, added_variance, rays)


def _replace_lost(
    stack: NDArray[Any], suspect: NDArray[np.bool_], readout: Readout, level: Array, variance: Array
) -> tuple[NDArray[Any], Array | float]:
    """Replace a pixel that is saturated or NaN in a minority of the frames by its mean in the others.

    Return the stack, and the variance n k σ² / (n - k) that replacing k of n frames adds to their sum.
    """
    values = stack[:, suspect]
    lost = ~(values < readout.saturation_count)
    count, kept = len(stack), (~lost).sum(axis=0)
    others = np.where(lost, 0, values).sum(axis=0) / np.maximum(kept, 1)
    lost &= (2 * kept > count) & (others < thresholds.LOST_FRAME_LEVEL * readout.saturation_count)
    if not lost.any():
        return stack, 0.0
    stack, added = stack.copy(), np.zeros(suspect.shape)
    stack[:, suspect] = np.where(lost, others if stack.dtype.kind == "f" else np.rint(others), values)
    one_frame = np.maximum(others * readout.electrons_per_count - level[suspect], 0) + variance[suspect]
    added[suspect] = count * lost.sum(axis=0) / np.maximum(kept, 1) * one_frame
    return stack, added


def _apply_flat(electrons: Array, other_variance: Array, flat: Array, into: tuple[Array, Array]) -> None:
    """Apply the flat field to a dark-subtracted sum of frames, and write the reading and its variance `into`
    two arrays. `flat` is the inverse of the response, and `electrons` is overwritten::

        reading = electrons × flat        variance = max(electrons + other_variance, 0) × flat²
    """
    np.multiply(electrons, flat, out=into[0])
    electrons += other_variance
    np.multiply(np.maximum(electrons, 0, out=electrons), flat * flat, out=into[1])


def _stacks(frames: xr.Variable) -> list[slice]:
    """Cut frames into stacks of nearly equal length, each of which is searched for cosmic rays on its own."""
    fitting = thresholds.STACK_PIXELS // math.prod(frames.shape[1:])
    longest = int(np.clip(fitting, thresholds.MIN_STACK_FRAMES, thresholds.MAX_STACK_FRAMES))
    stacks = np.array_split(np.arange(len(frames)), math.ceil(len(frames) / longest))
    return [slice(stack[0], stack[-1] + 1) for stack in stacks]


def _linear_counts(
    stack: NDArray[Any], weights: Array, level: Array, gain: float, nonlinearity: float
) -> tuple[Array, Array]:
    """Return the counts that a linear detector would have given, and Σ ds/da = −Σ s² / slope over the frames.

    The non-linearity a acts on the signal s above the dark `level`, which stays in the counts.
    """
    signal, slope = linearise(stack * float(gain) - level, nonlinearity)
    return (signal + level) / gain, -np.einsum("f,f...->...", weights, np.nan_to_num(signal**2 / slope))


def _cosmic_rays(
    shares: Array, stack: NDArray[Any], highest: NDArray[Any], gain: float, level: Array, variance: Array, weight: float
) -> tuple[tuple[Indices, ...], Array]:
    """Find the cosmic rays in a stack of counts. Return their pixels, and their counts (repeat, ray) in the sums.

    `highest` is the stack's maximum. `level` and `variance` are those of one dark frame, in electrons. `weight` is
    the least of the frames' weights.
    """
    dtype = np.float32 if stack.dtype.kind in "iu" else np.float64
    total = _subtract_dark(stack.sum(axis=0, dtype=dtype), gain, len(stack) * level)
    rays = find_cosmic_rays(_subtract_dark(highest.astype(dtype), gain, level), total, len(stack), variance, weight)
    struck_frame = np.moveaxis(stack, 0, -1)[rays.where].argmax(axis=-1)
    return rays.where, shares[struck_frame].T * rays.electrons / gain


def _subtract_dark(counts: Array, gain: float, dark: Array) -> Array:
    """Convert counts to electrons and subtract the dark, in place."""
    counts *= gain
    counts -= dark
    return counts


@dataclass(frozen=True)
class CoaddedRows:
    """The sums of all groups of frames in some rows, from which `select` makes readings.

    For each group, `dark_of_group` gives the index of its dark in `darks`, and `frame_counts` its number of frames,
    or the sum of their weights.
    """

    detector: DetectorRows
    groups: Sequence[FrameSums]
    darks: Sequence[MeanDark]
    dark_of_group: Sequence[int]
    frame_counts: Sequence[float]
    flags: int = 0

    @property
    def cosmic_rays(self) -> int:
        """The number of cosmic rays that were taken out."""
        return sum(counts.shape[1] for sums in self.groups for _, counts in sums.cosmic_rays)

    def with_cosmic_rays(self) -> "CoaddedRows":
        """Return these sums with their cosmic rays put back."""
        return replace(self, groups=[sums.with_cosmic_rays() for sums in self.groups])

    @np.errstate(invalid="ignore")
    def select(self, rows: slice | Indices) -> Readings:
        """Subtract the darks from some of the rows, divide by the flat field, and return the readings in electrons.

        Each beam in turn has three kinds of reading, whose errors are independent:

        1. The corrected sum of each group of frames.
        2. For each dark, a reading of 0 that has the variance of the mean dark. The scheme's mixing matrix subtracts
           it from all the states that used this dark, and so correlates their errors.
        3. For a non-linear detector, each group's `nonlinear_change`, which has no variance.
        """
        detector, count = self.detector, len(self.groups)
        gain = detector.readout.electrons_per_count
        flat = (1 / detector.response[rows]).astype(self.groups[0].counts.dtype)
        levels = [dark.level[detector.rows][rows] for dark in self.darks]
        noises = [dark.variance[detector.rows][rows] for dark in self.darks]
        size = count * (1 if detector.nonlinearity is None else 2) + len(self.darks)

        (values, value_of), (variance, variance_of) = (_zero_readings((size,), flat) for _ in range(2))
        for number, (sums, dark, frames) in enumerate(
            zip(self.groups, self.dark_of_group, self.frame_counts, strict=True)
        ):
            # 5. Subtract the dark.
            electrons = _subtract_dark(sums.counts[:, rows].sum(axis=0), gain, frames * levels[dark])
            if (saturated := sums.saturated[rows]).any():
                # A pixel that is saturated in the dark too is stuck, and stays NaN.
                electrons[saturated & ~np.isnan(levels[dark])] = np.inf
            # 6. Divide by the flat field.
            other_variance = frames * noises[dark]
            if isinstance(sums.added_variance, np.ndarray):
                other_variance = other_variance + sums.added_variance[rows]
            _apply_flat(electrons, other_variance, flat, into=(value_of[number], variance_of[number]))
            if isinstance(sums.nonlinear_change, np.ndarray):
                value_of[count + len(self.darks) + number] = sums.nonlinear_change[rows] * flat
        for number, (noise, mean) in enumerate(zip(noises, self.darks, strict=True), start=count):
            variance_of[number] = noise / mean.count * (flat * flat)
        return Readings(values, variance, self.flags, self._repeats(rows, size, flat, levels))

    def _repeats(self, rows: slice | Indices, size: int, flat: Array, levels: Sequence[Array]) -> Array | None:
        """Return the `size` readings of each repeat alone, or None if there is only one repeat.

        These sums keep their dark. The darks' readings hold its level, which the repeats' schemes subtract.
        """
        if (repeat_count := len(self.groups[0].counts)) == 1:
            return None
        repeats, reading_of = _zero_readings((repeat_count, size), flat)
        scale = self.detector.readout.electrons_per_count * flat
        for number, sums in enumerate(self.groups):
            np.multiply(sums.counts[:, rows], scale, out=reading_of[:, number])
        for number, level in enumerate(levels, start=len(self.groups)):
            reading_of[:, number] = level * flat
        return repeats


def _zero_readings(leading: tuple[int, ...], like: Array) -> tuple[Array, Array]:
    """Return zeros for `leading` = (..., readings of one beam) images such as `like`, in two views.

    The first has the axes of `Readings`, (..., beam and reading, row, slit, wavelength). The second, through which it
    is filled, has the detector's: (..., reading, row, beam, slit, wavelength).
    """
    rows, beams, *spectra = like.shape
    zeros = np.zeros((*leading[:-1], beams, leading[-1], rows, *spectra), like.dtype)
    return zeros.reshape(*leading[:-1], -1, rows, *spectra), np.moveaxis(zeros, -5, -3)
