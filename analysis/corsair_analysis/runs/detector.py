"""From raw frames to co-added readings: dark, non-linearity, flat field and bad pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..outputs import StrPath
from .camera import Camera
from .darks import Dark
from .observation import Readings


def _read_image(image: StrPath | ArrayLike, what: str, shape: tuple[int, ...]) -> Array:
    """An image of the detector, from an array or from a .npy or FITS file."""
    try:
        if not isinstance(image, str | Path):
            values = np.asarray(image, dtype=float)
        elif Path(image).suffix.lower() == ".npy":
            values = np.load(image, allow_pickle=False).astype(float)
        else:
            from astropy.io import fits

            with Path(image).open("rb") as file:  # given a name, astropy would also fetch a URL
                values = np.array(fits.getdata(file, memmap=False), dtype=float)
    except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
        raise InputError(f"The {what} cannot be read ({error}). Give a .npy or FITS image.") from error
    if values.shape != shape:
        raise InputError(f"The {what} has shape {values.shape}. Give an image of a whole frame, {shape}.")
    return values


def pixel_response(
    flat: StrPath | ArrayLike | None, bad_pixels: StrPath | ArrayLike | None, shape: tuple[int, ...]
) -> Array:
    """Each pixel's relative response, NaN where it is bad."""
    response = np.ones(shape) if flat is None else _read_image(flat, "flat field", shape)
    good = np.isfinite(response) & (response > 0)
    if bad_pixels is not None:
        good &= _read_image(bad_pixels, "bad-pixel mask", shape) == 0
    if not good.any():
        raise InputError("No pixel is left. The flat must be positive, and the mask zero, at good pixels.")
    return np.where(good, response, np.nan)


@dataclass(frozen=True)
class Sums:
    """Sums (state, row, slit, wavelength) of the signal, and of its derivative by the non-linearity."""

    signal: Array
    bend: Array


def add_sums(*parts: Sums) -> Sums:
    return Sums(np.sum([part.signal for part in parts], 0), np.sum([part.bend for part in parts], 0))


@dataclass(frozen=True)
class Band:
    """Some rows of a run's frames, with their pixels' response.

    `nonlinearity` is the a of: reading = signal (1 + a signal). It is None for a linear detector.
    """

    frames: xr.Variable
    rows: slice
    camera: Camera
    response: Array
    nonlinearity: float | None

    @np.errstate(invalid="ignore")
    def coadd(self, indices: Indices, state: Indices, dark: Indices, states: int, darks: Sequence[Dark]) -> Sums:
        """Add each of some frames to the sum of its `state`, less its `dark`."""
        signals = np.zeros((states, *self.response.shape))
        bends = np.zeros((0 if self.nonlinearity is None else states, *self.response.shape))
        frames = (frame for batch in self.camera.read(self.frames[:, self.rows], indices) for frame in batch)
        for frame, which, its_dark in zip(frames, state, dark, strict=True):
            signal = frame - darks[its_dark].level[self.rows]
            if self.nonlinearity is not None:
                gain = np.sqrt(1 + 4 * self.nonlinearity * signal)  # d reading / d signal
                signal = np.where(np.isposinf(signal), np.inf, 2 * signal / (1 + gain))
                bends[which] -= np.nan_to_num(signal**2 / gain, posinf=0)
            signals[which] += signal
        return Sums(signals, bends)

    def readings(self, sums: Sums, darks: Sequence[Dark], uses: Array, flags: int) -> Readings:
        """Stack the states' sums, the darks' errors and the bends. `uses` counts frames by (state, dark)."""
        noise = np.array([dark.variance[self.rows] for dark in darks])
        counts = np.array([dark.count for dark in darks])[:, None, None, None]
        values = np.concatenate([sums.signal, np.zeros_like(noise), sums.bend])
        variance = np.concatenate(
            [np.maximum(sums.signal + np.tensordot(uses, noise, 1), 0), noise / counts, np.zeros_like(sums.bend)]
        )
        values /= self.response
        variance /= self.response**2
        return Readings(values, variance, flags)
