"""Adding up frames: darks, non-linearity and cosmic rays are taken out of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..optics import Array, Indices
from .camera import Camera, precision
from .darks import Dark
from .observation import Readings
from .rays import cosmic_rays

# Frames are compared so many at a time, and each such stack loses one cosmic ray in a pixel at most.
STACK_FRAMES, STACK_PIXELS = 12, 2**25


@dataclass(frozen=True)
class Sums:
    """Of the frames of one slot, which is a state at one exposure time. Arrays end in (row, beam, slit, wavelength)."""

    counts: Array
    """For each part, with the dark."""
    saturated: NDArray[np.bool_]
    bend: Array | float
    """The derivative of the signal by the non-linearity."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.counts + other.counts, self.saturated | other.saturated, self.bend + other.bend)


@dataclass(frozen=True)
class Band:
    """Some rows of a run's frames, with their pixels' response.

    `nonlinearity` is the a of: reading = signal (1 + a signal). It is None for a linear detector.
    """

    rows: slice
    camera: Camera
    response: Array
    nonlinearity: float | None

    @np.errstate(invalid="ignore")
    def coadd(self, frames: xr.Variable, parts: Indices, part_count: int, dark: Dark) -> Sums:
        """Add each of a slot's frames to the sum of its part."""
        sums = np.zeros((part_count, *self.response.shape), precision(frames))
        saturated = np.zeros(self.response.shape, dtype=bool)
        bend: Array | float = 0.0
        level, gain = dark.level[self.rows], self.camera.electrons_per_count
        most = int(np.clip(STACK_PIXELS // math.prod(frames.shape[1:]), 3, STACK_FRAMES))
        for chosen in np.array_split(np.arange(len(frames)), math.ceil(len(frames) / most)):
            stack = self.camera.spectra(frames[chosen[0] : chosen[-1] + 1, self.rows].values)
            highest = stack.max(axis=0)
            saturated |= highest >= self.camera.saturation_count
            if self.nonlinearity is not None:
                stack, its_bend = self._linearised(stack, level)
                highest, bend = stack.max(axis=0), bend + its_bend
            for frame, part in zip(stack, parts[chosen], strict=True):
                sums[part] += frame
            if len(stack) > 1:
                total = _in_electrons(stack.sum(axis=0, dtype=sums.dtype), gain, len(stack) * level)
                top = _in_electrons(highest.astype(sums.dtype), gain, level)
                rays = cosmic_rays(top, total, len(stack), dark.variance[self.rows])
                struck = np.moveaxis(stack, 0, -1)[rays.where].argmax(axis=-1)
                sums[parts[chosen][struck], *rays.where] -= rays.electrons / gain
        return Sums(sums, saturated, bend)

    def _linearised(self, counts: NDArray[Any], level: Array) -> tuple[Array, Array]:
        """The counts of a linear detector, and their sum's change with the non-linearity, in electrons."""
        assert self.nonlinearity is not None
        reading = counts * float(self.camera.electrons_per_count) - level
        slope = np.sqrt(1 + 4 * self.nonlinearity * reading)  # d reading / d signal
        signal = 2 * reading / (1 + slope)
        return (signal + level) / self.camera.electrons_per_count, -np.nan_to_num(signal**2 / slope).sum(axis=0)

    @np.errstate(invalid="ignore")
    def readings(
        self, slots: Sequence[Sums], darks: Sequence[Dark], dark_of: Indices, counts: NDArray[Any], flags: int
    ) -> Readings:
        """For each beam in turn: the slots' sums, the darks' errors, and the bends.

        `dark_of` gives each slot's place among the darks, and `counts` its number of frames.
        """
        dtype, gain = slots[0].counts.dtype, self.camera.electrons_per_count
        size = len(slots) * (1 if self.nonlinearity is None else 2) + len(darks)
        flat = (1 / self.response).astype(dtype)
        (values, of_values), (variance, of_variance) = (self._blank((size,), dtype) for _ in range(2))
        for number, (sums, count) in enumerate(zip(slots, counts.tolist(), strict=True)):
            dark = darks[dark_of[number]]
            signal = _in_electrons(sums.counts.sum(axis=0), gain, count * dark.level[self.rows])
            if sums.saturated.any():  # a pixel that is so in the dark too is stuck, and stays NaN
                signal[sums.saturated & ~np.isnan(dark.level[self.rows])] = np.inf
            np.multiply(signal, flat, out=of_values[number])
            signal += count * dark.variance[self.rows]
            np.multiply(np.maximum(signal, 0, out=signal), flat * flat, out=of_variance[number])
            if self.nonlinearity is not None:
                of_values[len(slots) + len(darks) + number] = sums.bend * flat
        for number, dark in enumerate(darks, start=len(slots)):
            of_variance[number] = dark.variance[self.rows] / dark.count * flat * flat
        if len(slots[0].counts) == 1:
            return Readings(values, variance, flags)

        # The parts keep their dark, which their schemes take out.
        parts, of_parts = self._blank((len(slots[0].counts), size), dtype)
        for number, sums in enumerate(slots):
            np.multiply(sums.counts, gain * flat, out=of_parts[:, number])
        for number, dark in enumerate(darks, start=len(slots)):
            of_parts[:, number] = dark.level[self.rows] * flat
        return Readings(values, variance, flags, parts)

    def _blank(self, leading: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """Zeros in the order of `Readings`, and a view of them as (..., reading, row, beam, slit, wavelength)."""
        rows, beams, *spectra = self.response.shape
        zeros = np.zeros((*leading[:-1], beams, leading[-1], rows, *spectra), dtype)
        return zeros.reshape(*leading[:-1], -1, rows, *spectra), np.moveaxis(zeros, -5, -3)


def _in_electrons(counts: Array, gain: float, dark: Array) -> Array:
    """Converts the counts in place."""
    counts *= gain
    counts -= dark
    return counts
