"""Adding up frames: darks, non-linearity and cosmic rays are taken out of each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..optics import Array, Indices
from .camera import Camera
from .darks import Dark
from .observation import Readings
from .rays import cosmic_rays

ENOUGH_FRAMES = 8  # to judge the highest of them without waiting for more


@dataclass(frozen=True)
class Sums:
    """For each slot, which is a state at one exposure time: arrays (slot, row, beam, slit, wavelength)."""

    signal: Array
    highest: Array
    """The largest of the frames."""
    bend: Array
    """The derivative of the signal by the non-linearity. It has no slots for a linear detector."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.signal + other.signal, np.maximum(self.highest, other.highest), self.bend + other.bend)


@dataclass(frozen=True)
class Band:
    """Some rows of a run's frames, with their pixels' response.

    `nonlinearity` is the a of: reading = signal (1 + a signal). It is None for a linear detector. `dark_of` gives
    each slot's place among the darks.
    """

    frames: xr.Variable
    rows: slice
    camera: Camera
    response: Array
    nonlinearity: float | None
    dark_of: Indices

    @np.errstate(invalid="ignore")
    def coadd(self, indices: Indices, slots: Indices, darks: Sequence[Dark]) -> Sums:
        """Add each of some frames to the sum of its slot."""
        shape = (self.dark_of.size, *self.response.shape)
        bends = np.zeros((0, *shape[1:]) if self.nonlinearity is None else shape)
        sums = Sums(np.zeros(shape), np.full(shape, -np.inf), bends)
        frames = (frame for batch in self.camera.read(self.frames[:, self.rows], indices) for frame in batch)
        for signal, slot in zip(frames, slots, strict=True):
            signal -= darks[self.dark_of[slot]].level[self.rows]
            if self.nonlinearity is not None:
                gain = np.sqrt(1 + 4 * self.nonlinearity * signal)  # d reading / d signal
                signal = np.where(np.isposinf(signal), np.inf, 2 * signal / (1 + gain))
                sums.bend[slot] -= np.nan_to_num(signal**2 / gain, posinf=0)
            sums.signal[slot] += signal
            np.maximum(sums.highest[slot], signal, out=sums.highest[slot])
        counts = np.bincount(slots)
        for slot in np.flatnonzero(counts >= ENOUGH_FRAMES):  # a long sum may hold several rays in one pixel
            variance = darks[self.dark_of[slot]].variance[self.rows]
            rays = cosmic_rays(sums.highest[slot], sums.signal[slot], counts[slot], variance)
            sums.signal[slot] -= rays
            sums.highest[slot] -= rays
        return sums

    @np.errstate(invalid="ignore")
    def readings(self, parts: Sequence[Sums], darks: Sequence[Dark], counts: Array, flags: int) -> Readings:
        """For each beam in turn: each part's sums, the darks' errors, and the bends.

        `counts` (part, slot) is the number of frames in each sum.
        """
        noise = np.array([dark.variance[self.rows] for dark in darks])
        signal = np.array([part.signal for part in parts])
        for slot in np.flatnonzero(counts.sum(axis=0) > 1):
            total, variance = signal[:, slot].sum(axis=0), noise[self.dark_of[slot]]
            for sums, part in zip(signal, parts, strict=True):
                sums[slot] -= cosmic_rays(part.highest[slot], total, counts[:, slot].sum(), variance)

        signal = signal.reshape(-1, *self.response.shape)
        bends = np.sum([part.bend for part in parts], axis=0)
        values = np.concatenate([signal, np.zeros_like(noise), bends])
        variance = np.zeros_like(values)
        for reading, (count, dark) in enumerate(zip(counts.ravel(), np.tile(self.dark_of, len(parts)), strict=True)):
            variance[reading] = np.maximum(signal[reading] + count * noise[dark], 0)
        for number, dark in enumerate(darks):
            variance[len(signal) + number] = noise[number] / dark.count
        values /= self.response
        variance /= self.response**2
        return Readings(_beam_by_beam(values), _beam_by_beam(variance), flags)


def _beam_by_beam(array: Array) -> Array:
    """From (reading, row, beam, slit, wavelength) to (beam × reading, row, slit, wavelength)."""
    _, rows, _, slits, wavelengths = array.shape
    return np.moveaxis(array, 2, 0).reshape(-1, rows, slits, wavelengths)
