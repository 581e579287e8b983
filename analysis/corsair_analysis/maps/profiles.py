"""Weights over wavelength that separate a line from the continuum and measure its slope.

Each spectrum gets the Gaussian that matches it best, and that Gaussian chooses the weights. They hold no
assumption that the line *is* Gaussian: a poor match to a resolved emission line costs only precision.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..optics import Array, Indices
from .lines import LIGHT_KM_S

MIN_PIXELS = 5
DOPPLER_RANGE_KM_S = 300.0  # how far from rest the line is sought; twice that holds its continuum
NARROWEST_KM_S = 8.0  # σ; coronal lines are wider
NARROWEST_PIXELS = 0.7  # σ
UNRESOLVED = 0.12  # a line that is narrower still, by this fraction, has a slope that pixels cannot give to 5 %
WIDTH_STEP, CENTRE_STEP = 1.2, 0.2  # between neighbouring Gaussians: a ratio, and a fraction of the width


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


class _Gaussians:
    """The Gaussians that fit in a spectral window, and the weights that belong to each."""

    def __init__(self, wavelength_nm: Array, rest_nm: float) -> None:
        order, km_s = np.argsort(wavelength_nm), rest_nm / LIGHT_KM_S
        offset, reach = wavelength_nm[order] - rest_nm, DOPPLER_RANGE_KM_S * km_s
        step = float(np.diff(offset).mean())
        near = np.abs(offset) <= max(2 * reach, 8 * step)
        self.columns, self.offset = order[near], offset[near]
        self._differentiate = CubicSpline(self.offset, np.eye(near.sum()))(self.offset, 1)

        widest = max(NARROWEST_PIXELS * step, min(np.ptp(self.offset) / 4, reach / 2))
        narrowest = np.clip(NARROWEST_KM_S * km_s, NARROWEST_PIXELS * step, widest)
        widths = np.geomspace(narrowest, widest, 1 + round(np.log(widest / narrowest) / np.log(WIDTH_STEP)))
        centres = []
        for width in widths:
            low, high = np.clip([-reach, reach], self.offset[0] + width, self.offset[-1] - width)
            centres.append(np.linspace(low, high, 1 + 2 * round((high - low) / (2 * CENTRE_STEP * width))))
        self._centre, self._width = np.concatenate(centres), np.repeat(widths, [len(row) for row in centres])
        self.at_pixel_limit = self._width < 1.001 * NARROWEST_PIXELS * step
        self.bank = self.rows(np.arange(self._centre.size), np.ones((1, near.sum()), dtype=bool))
        self._profiles = np.ascontiguousarray(self.bank[1].T, dtype=np.float32)

    def best(self, intensity: Array) -> tuple[Indices, NDArray[np.bool_]]:
        """The Gaussian that fits each spectrum best, and whether one in absorption fits better still."""
        match = (intensity - intensity[:, :1]).astype(np.float32) @ self._profiles  # enough, above the continuum
        peak, dip, each = match.argmax(axis=1), match.argmin(axis=1), np.arange(len(match))
        return peak, -match[each, dip] > match[each, peak]

    def rows(self, chosen: Indices, known: NDArray[np.bool_]) -> Array:
        """The rows that `line_weights` unpacks, for the chosen Gaussians, using only the known pixels."""
        width, mask = self._width[chosen, None], known[..., None]
        z = (self.offset - self._centre[chosen, None]) / width
        # A Gaussian and its derivatives by centre span lines that are a little shifted, wider or narrower.
        shapes = np.stack([np.ones_like(z), z, z**2 - 1, z**3 - 3 * z], -1) * np.exp(-(z**2) / 2)[..., None]
        continuum = mask * np.stack([np.ones_like(z), z], axis=-1)
        basis = np.concatenate([mask * shapes[..., :3], continuum], axis=-1)
        derivative = np.concatenate([-shapes[..., 1:], np.broadcast_to([0, 1], continuum.shape)], axis=-1)
        fit = np.linalg.pinv(basis)

        flux = np.einsum("gb,gbl->gl", shapes[..., :3].sum(axis=1), fit[:, :3])
        profile = basis[..., 0] - (continuum @ (np.linalg.pinv(continuum) @ basis[..., :1]))[..., 0]
        profile /= np.linalg.norm(profile, axis=-1, keepdims=True)
        # The shape of V, and how it changes as the line shifts and as it widens.
        zeeman = (mask * (shapes - shapes.mean(axis=1, keepdims=True, where=mask)))[..., 1:].mT
        # A spline differentiates any smooth line well. The correction makes it exact for the basis.
        slope = mask.mT * np.tensordot(zeeman, self._differentiate, 1)
        slope += (zeeman @ derivative / width[..., None] - slope @ basis) @ fit

        # Noise draws the chosen centre and width towards itself, which steepens the slope (Stein's lemma),
        # and dividing by a noisy slope errs the other way. To second order, B_LOS falls short by the fraction
        # (bias @ variance) / slope².
        response = slope @ basis[..., :1]
        bias = (fit[:, 1:3] * (response[:, :1] * slope[:, 1:] - response[:, 1:] * slope[:, :1])).sum(axis=1)
        bias -= slope[:, 0] ** 2
        too_narrow = -fit[:, 2] - UNRESOLVED * fit[:, 0]
        return np.stack(
            [flux, profile, bias, too_narrow, *(rows[:, n] for rows in (fit, zeeman, slope) for n in (0, 1))]
        )


@lru_cache(maxsize=2)
def _gaussians(wavelength_nm: tuple[float, ...], rest_nm: float) -> _Gaussians:
    return _Gaussians(np.array(wavelength_nm), rest_nm)


def _small_ratio(numerator: Array, denominator: Array) -> Array:
    """A correction for each spectrum. It is bounded, for where there is no line it means nothing."""
    return np.fmin(np.fmax(numerator / denominator, -0.3), 0.3)[:, None]


def line_weights(intensity: Array, variance: Array, wavelength_nm: Array, rest_nm: float) -> Weights:
    """Weights for spectra of Stokes I (spectrum, wavelength) with the given variance.

    Spectral pixels that are NaN get no weight. A spectrum gets none at all if it lacks over a fifth of them, or if
    its strongest line is in absorption or too narrow for its pixels.
    """
    gaussians = _gaussians(tuple(wavelength_nm), rest_nm)
    offset, columns = gaussians.offset, gaussians.columns
    intensity, variance = intensity.take(columns, axis=1), variance.take(columns, axis=1)
    known = ~np.isnan(intensity)
    count = known @ np.ones(offset.size)
    usable = count >= max(MIN_PIXELS, 0.8 * offset.size)
    gapped = np.flatnonzero(usable & (count < offset.size))
    for row in gapped:  # only so that a Gaussian can be chosen
        intensity[row] = np.interp(offset, offset[known[row]], intensity[row, known[row]])

    best, absorbed = gaussians.best(intensity)
    rows = gaussians.bank.take(best, axis=1)
    if gapped.size:
        rows[:, gapped] = gaussians.rows(best[gapped], known[gapped])
    flux, profile, bias, too_narrow, height, skew, zeeman, zeeman_shift, slope, slope_shift = rows
    narrow = np.flatnonzero(gaussians.at_pixel_limit[best])
    sd = np.sqrt(np.vecdot(too_narrow[narrow] ** 2, variance[narrow]))
    usable[narrow] &= np.vecdot(too_narrow[narrow], intensity[narrow]) <= 4 * sd
    rows[:, absorbed | ~usable] = 0
    shift = _small_ratio(np.vecdot(skew, intensity), np.vecdot(height, intensity))  # in widths
    zeeman += shift * zeeman_shift
    slope += shift * slope_shift
    slope /= 1 + _small_ratio(np.vecdot(bias, variance), np.vecdot(slope, intensity) ** 2)

    if np.array_equal(columns, np.arange(wavelength_nm.size)):
        return Weights(flux, profile, zeeman, slope)
    weights = np.zeros((len(Weights._fields), len(intensity), wavelength_nm.size))
    weights[..., columns] = flux, profile, zeeman, slope
    return Weights(*weights)
