"""Adding up frames: darks, non-linearity and cosmic rays are taken out of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..readings import Readings
from .cosmic_rays import cosmic_rays
from .dark import Dark
from .geometry import Readout, precision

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
    camera: Readout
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
            if not highest.max() < self.camera.saturation_count:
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


@dataclass(frozen=True)
class Coadded:
    """The sums of a band's slots. For each, `dark_of` gives its place among the darks, and `frames` its length."""

    band: Band
    slots: Sequence[Sums]
    darks: Sequence[Dark]
    dark_of: Sequence[int]
    frames: Sequence[float]
    flags: int = 0

    @np.errstate(invalid="ignore")
    def select(self, rows: slice | Indices) -> Readings:
        """For each beam in turn: the slots' sums, the darks' errors, and the bends."""
        band, count, dtype = self.band, len(self.slots), self.slots[0].counts.dtype
        gain, flat = band.camera.electrons_per_count, (1 / band.response[rows]).astype(dtype)
        levels = [dark.level[band.rows][rows] for dark in self.darks]
        noises = [dark.variance[band.rows][rows] for dark in self.darks]
        size, squared = count * (1 if band.nonlinearity is None else 2) + len(self.darks), flat * flat

        (values, of_values), (variance, of_variance) = (_blank((size,), flat) for _ in range(2))
        for number, (sums, dark, frames) in enumerate(zip(self.slots, self.dark_of, self.frames, strict=True)):
            signal = _in_electrons(sums.counts[:, rows].sum(axis=0), gain, frames * levels[dark])
            if (saturated := sums.saturated[rows]).any():  # a pixel that is so in the dark too is stuck, and stays NaN
                signal[saturated & ~np.isnan(levels[dark])] = np.inf
            np.multiply(signal, flat, out=of_values[number])
            signal += frames * noises[dark]
            np.multiply(np.maximum(signal, 0, out=signal), squared, out=of_variance[number])
            if isinstance(sums.bend, np.ndarray):
                of_values[count + len(self.darks) + number] = sums.bend[rows] * flat
        for number, (noise, mean) in enumerate(zip(noises, self.darks, strict=True), start=count):
            of_variance[number] = noise / mean.count * squared
        if len(self.slots[0].counts) == 1:
            return Readings(values, variance, self.flags)

        # The parts keep their dark, which their schemes take out.
        parts, of_parts = _blank((len(self.slots[0].counts), size), flat)
        scale = gain * flat
        for number, sums in enumerate(self.slots):
            np.multiply(sums.counts[:, rows], scale, out=of_parts[:, number])
        for number, level in enumerate(levels, start=count):
            of_parts[:, number] = level * flat
        return Readings(values, variance, self.flags, parts)


def _blank(leading: tuple[int, ...], like: Array) -> tuple[Array, Array]:
    """Zeros in the order of `Readings`, and a view of them as (..., reading, row, beam, slit, wavelength)."""
    rows, beams, *spectra = like.shape
    zeros = np.zeros((*leading[:-1], beams, leading[-1], rows, *spectra), like.dtype)
    return zeros.reshape(*leading[:-1], -1, rows, *spectra), np.moveaxis(zeros, -5, -3)


def _in_electrons(counts: Array, gain: float, dark: Array) -> Array:
    """Converts the counts in place."""
    counts *= gain
    counts -= dark
    return counts
