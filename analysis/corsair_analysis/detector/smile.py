"""Separating an image of the disc into a spectrum, its curvature along the slit (smile), and a flat field."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import InputError
from ..optics import Array
from ..readings import Spectrum
from . import thresholds


def shifted(spectra: Array, pixels: Array) -> Array:
    """Shift each spectrum (..., wavelength) towards higher indices by its `pixels` (...), with a cubic spline.

    The spline is extrapolated for one pixel beyond either end, and is constant from there on.
    """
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
    """Return a constant, a tilt and a curvature (row, term) along a slit, orthogonal and with mean squares of 1."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), min(2, rows - 1))
    return np.asarray(np.linalg.qr(polynomials)[0] * np.sqrt(rows))


@np.errstate(all="ignore")
def common_spectrum(image: Array) -> tuple[Spectrum, Array]:
    """Fit one spectrum S to an image (row, slit, wavelength), and return it with each pixel's relative response.

    The model, with a smile that is quadratic along each slit, is::

        image[row, slit, k] = response[row, slit, k] × S(k − smile[row, slit])

    The smile and S are estimated in turn: the smile by least squares, and S as the mean of the lit rows, each divided
    by its median brightness and shifted back. What remains is the response, which is scaled to a mean of 1, and is NaN
    at outlying pixels and in unlit rows. So a pattern of the flat field that all rows share is taken for spectrum.
    """
    rows, slits, _ = image.shape
    image = np.where(np.isfinite(image), image, 0)
    smile, terms = np.zeros((rows, slits)), smile_terms(rows)
    seen = np.median(image, axis=(0, 1)) + np.zeros_like(image)
    for number in range(thresholds.SMILE_ITERATIONS):
        level = np.median(np.nan_to_num(image / seen), axis=-1, keepdims=True)
        lit = level[..., 0] > thresholds.LIT_FRACTION * np.percentile(level, thresholds.BRIGHT_PERCENTILE)
        if not lit.any():
            raise InputError("The background holds no light. Check that it is of the disc, and not saturated.")
        departure = np.nan_to_num(image / (level * seen) - 1, nan=np.inf)
        limit = max(thresholds.BAD_RESPONSE, thresholds.BAD_RESPONSE_MEDIANS * np.median(np.abs(departure[lit])))
        good = lit[..., None] & (np.abs(departure) < limit)
        clean = np.where(good, image / level, seen)
        if number:
            slope = np.gradient(seen, axis=-1) / seen * good
            smile = _improved_smile(smile, terms, slope, np.where(good, departure, 0))
        seen = shifted(shifted(clean, -smile)[lit].mean(axis=0), smile)
    response = np.where(good, image / seen, np.nan)
    return Spectrum(seen, smile), response / np.nanmean(response)


def _improved_smile(smile: Array, terms: Array, slope: Array, departure: Array) -> Array:
    """Return the smile (row, slit) after one Gauss-Newton step, with its mean removed.

    `slope` is d ln S / dk, and `departure` is image / model − 1. A small further shift δ gives departure = −slope × δ,
    which is solved by least squares for the coefficients of the `terms` along each slit. If the smile lowers χ² by no
    more than noise would, as when the lines are too shallow to show it, it is set to zero.
    """
    slope = np.nan_to_num(slope - slope.mean(axis=-1, keepdims=True))
    weight, gradient = np.square(slope).sum(axis=-1), -(slope * departure).sum(axis=-1)
    information = np.einsum("ri,rs,rj->sij", terms, weight, terms)
    projections = (weight * smile + gradient).T @ terms
    coefficients = np.vecdot(np.linalg.pinv(information, rcond=thresholds.SMILE_RCOND), projections[:, None])
    scatter = np.mean(departure**2) + thresholds.MIN_DEPARTURE_VARIANCE
    if np.vdot(coefficients, projections) < scatter * (
        coefficients.size + thresholds.SMILE_SD * np.sqrt(2 * coefficients.size)
    ):
        return np.zeros_like(smile)
    improved = terms @ coefficients.T
    return np.asarray(improved - improved.mean())
