"""The spectrum that all rows of a disc image share, its curvature along the slit (smile), and the flat field."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import InputError
from ..optics import Array
from ..readings import Spectrum

BAD_RESPONSE = 0.4  # a pixel that differs from the others by this fraction, and by 6 of their sd, is bad
_ROUNDS = 8
_SIGNIFICANT = 4.0  # sd


def shifted(spectra: Array, pixels: Array) -> Array:
    """Each spectrum (..., wavelength) moved by so many `pixels` (...)."""
    size = spectra.shape[-1]
    position = np.clip(np.arange(size) - pixels[..., None], -1, size)
    interval = position.astype(np.intp).clip(0, size - 2)
    powers = np.moveaxis(CubicSpline(np.arange(size), spectra, axis=-1).c, 1, -1)
    value = np.zeros(position.shape)
    for coefficient in powers:
        chosen = np.take_along_axis(np.broadcast_to(coefficient, (*pixels.shape, size - 1)), interval, -1)
        value = value * (position - interval) + chosen
    return value


def smile_terms(rows: int) -> Array:
    """A constant, a tilt and a curvature (row, term) along a slit, each with a mean square of 1."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), min(2, rows - 1))
    return np.asarray(np.linalg.qr(polynomials)[0] * np.sqrt(rows))


@np.errstate(all="ignore")
def common_spectrum(image: Array) -> tuple[Spectrum, Array]:
    """The spectrum in an image (row, slit, wavelength), and each pixel's response, which is NaN where it is bad."""
    rows, slits, _ = image.shape
    image = np.where(np.isfinite(image), image, 0)
    smile, terms = np.zeros((rows, slits)), smile_terms(rows)
    seen = np.median(image, axis=(0, 1)) + np.zeros_like(image)
    for number in range(_ROUNDS):
        level = np.median(np.nan_to_num(image / seen), axis=-1, keepdims=True)
        lit = level[..., 0] > 0.05 * np.percentile(level, 90)
        if not lit.any():
            raise InputError("The background holds no light. Check that it is of the disc, and not saturated.")
        departure = np.nan_to_num(image / (level * seen) - 1, nan=np.inf)
        limit = max(BAD_RESPONSE, 9 * np.median(np.abs(departure[lit])))
        good = lit[..., None] & (np.abs(departure) < limit)
        clean = np.where(good, image / level, seen)
        if number:
            slope = np.gradient(seen, axis=-1) / seen * good
            smile = _improved_smile(smile, terms, slope, np.where(good, departure, 0))
        seen = shifted(shifted(clean, -smile)[lit].mean(axis=0), smile)
    response = np.where(good, image / seen, np.nan)
    return Spectrum(seen, smile), response / np.nanmean(response)


def _improved_smile(smile: Array, terms: Array, slope: Array, departure: Array) -> Array:
    """One step of least squares. A smile that the lines are too shallow to show is left at zero."""
    slope = np.nan_to_num(slope - slope.mean(axis=-1, keepdims=True))
    weight, pull = np.square(slope).sum(axis=-1), -(slope * departure).sum(axis=-1)
    information = np.einsum("ri,rs,rj->sij", terms, weight, terms)
    pulls = (weight * smile + pull).T @ terms
    amounts = np.vecdot(np.linalg.pinv(information, rcond=1e-9), pulls[:, None])
    scatter = np.mean(departure**2) + 1e-12
    if np.vdot(amounts, pulls) < scatter * (amounts.size + _SIGNIFICANT * np.sqrt(2 * amounts.size)):
        return np.zeros_like(smile)
    improved = terms @ amounts.T
    return np.asarray(improved - improved.mean())
