"""Weights over wavelength that separate a line from the continuum and measure its slope.

Each spectrum gets the Gaussian that matches it best, and that Gaussian chooses the weights. They hold no
assumption that the line *is* Gaussian: a poor match costs precision, and nothing else.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..optics import Array
from .lines import LIGHT_KM_S

MIN_PIXELS = 5
DOPPLER_RANGE_KM_S = 300.0
WIDTH_STEP = 1.2


class Weights(NamedTuple):
    """Arrays (spectrum, wavelength). Each is multiplied by a spectrum and summed over wavelength."""

    flux: Array
    """Gives the sum of the line alone."""
    profile: Array
    """The line's shape, blind to a sloping continuum."""
    zeeman: Array
    """The shape of Stokes V, blind to a flat continuum and to cross-talk in the shape of the line."""
    slope: Array
    """Gives from I what `zeeman` would give from dI/dλ, corrected for the bias that noise gives B_LOS."""


def _gaussians(offset: Array, reach: float) -> tuple[Array, Array]:
    """Centres and widths of the Gaussians that fit in the window, no further than `reach` from rest."""
    narrowest = 0.7 * float(np.median(np.diff(offset)))
    widest = max(narrowest, min(np.ptp(offset) / 4, reach / 2))
    widths = np.geomspace(narrowest, widest, 1 + round(np.log(widest / narrowest) / np.log(WIDTH_STEP)))
    centres = []
    for width in widths:
        low, high = np.clip([-reach, reach], offset[0] + width, offset[-1] - width)
        centres.append(np.linspace(low, high, 1 + 2 * round(1.5 * (high - low) / width)))
    return np.concatenate(centres), np.repeat(widths, [len(row) for row in centres])


@lru_cache(maxsize=128)
def _bank(wavelength_nm: tuple[float, ...], rest_nm: float) -> Array:
    """For each Gaussian (axis 1), the rows of weights (axis 0) that `_weights` unpacks."""
    offset = np.array(wavelength_nm) - rest_nm
    centre, width = (row[:, None] for row in _gaussians(offset, rest_nm * DOPPLER_RANGE_KM_S / LIGHT_KM_S))
    z = (offset - centre) / width
    # A Gaussian and its derivatives by centre span the lines that are a little shifted, wider or narrower.
    hermite = np.stack([np.ones_like(z), z, z**2 - 1, z**3 - 3 * z], axis=-1) * np.exp(-(z**2) / 2)[..., None]
    continuum = np.stack([np.ones_like(z), z], axis=-1)
    basis = np.concatenate([hermite[..., :3], continuum], axis=-1)
    derivative = np.concatenate([-hermite[..., 1:], np.broadcast_to([0, 1], continuum.shape)], axis=-1)
    fit = np.linalg.pinv(basis)

    flux = np.einsum("gb,gbl->gl", hermite[..., :3].sum(axis=1), fit[:, :3])
    profile = hermite[..., 0] - (continuum @ (np.linalg.pinv(continuum) @ hermite[..., :1]))[..., 0]
    profile /= np.linalg.norm(profile, axis=-1, keepdims=True)
    # The shape of V, and how it changes as the line shifts and as it widens.
    zeeman = (hermite[..., 1:] - hermite[..., 1:].mean(axis=1, keepdims=True)).mT
    # A spline differentiates any smooth line well. The correction makes it exact for the basis.
    slope = zeeman @ CubicSpline(offset, np.eye(offset.size))(offset, 1)
    slope += (zeeman @ derivative / width[..., None] - slope @ basis) @ fit

    # Noise draws the chosen centre and width towards itself, which steepens the slope (Stein's lemma), and
    # dividing by a noisy slope errs the other way. To second order, B_LOS falls short by the fraction
    # (bias @ variance) / slope².
    response = slope @ hermite[..., :1]
    bias = (fit[:, 1:3] * (response[:, :1] * slope[:, 1:] - response[:, 1:] * slope[:, :1])).sum(axis=1)
    bias -= slope[:, 0] ** 2
    return np.stack([flux, profile, bias, *(rows[:, n] for rows in (fit, zeeman, slope) for n in (0, 1))])


def _weights(intensity: Array, variance: Array, wavelength_nm: Array, rest_nm: float) -> Weights:
    """Weights for whole spectra, of rising wavelength."""
    bank = _bank(tuple(wavelength_nm), rest_nm)
    best = (intensity @ bank[1].T).argmax(axis=1)
    flux, profile, bias, height, skew, zeeman, zeeman_shift, slope, slope_shift = bank.take(best, axis=1)

    def ratio(numerator: Array, denominator: Array) -> Array:
        return np.clip(np.nan_to_num(numerator / denominator), -0.3, 0.3)[:, None]

    shift = ratio(np.vecdot(skew, intensity), np.vecdot(height, intensity))  # from the Gaussian, in widths
    zeeman += shift * zeeman_shift
    slope += shift * slope_shift
    slope /= 1 + ratio(np.vecdot(bias, variance), np.vecdot(slope, intensity) ** 2)
    return Weights(flux, profile, zeeman, slope)


def line_weights(intensity: Array, variance: Array, wavelength_nm: Array, rest_nm: float) -> Weights:
    """Weights for spectra of Stokes I (spectrum, wavelength) with the given variance.

    Spectral pixels that are NaN get no weight. A spectrum that lacks over a fifth of them gets none at all.
    """
    known, order = ~np.isnan(intensity), np.argsort(wavelength_nm)
    if known.all() and (np.diff(order) == 1).all():
        return _weights(intensity, variance, wavelength_nm, rest_nm)

    weights = np.zeros((len(Weights._fields), *intensity.shape))
    rows = np.flatnonzero(known.sum(axis=1) >= max(MIN_PIXELS, 0.8 * order.size))
    while rows.size:  # once for each pattern of gaps
        pattern = known[rows[0]]
        alike = (known[rows] == pattern).all(axis=1)
        cells = np.ix_(rows[alike], order[pattern[order]])
        found = _weights(intensity[cells], variance[cells], wavelength_nm[cells[1][0]], rest_nm)
        weights[:, cells[0], cells[1]], rows = found, rows[~alike]
    return Weights(*weights)
