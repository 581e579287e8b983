"""Telling the continuum from the line, for the corrections that may use only evidence that the Sun cannot imitate.

Two plasmas on one line of sight can give V almost any shape within the line, and the same holds for Q and U. But the
Sun polarises no light where it emits none. So each wavelength gets a bound on the Sun's own polarisation, from the
line's intensity there, and counts as continuum as far as its noise exceeds that bound.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from ..least_squares import LinearFit
from ..optics import Array
from ..zeeman import Line
from .line_fit import NuisanceTerm, SpectralFit
from .thresholds import (
    BLEND_REACH_PIXELS,
    BLEND_SD,
    BOUND_MARGIN,
    LEAST_DOLP_BOUND,
    LEAST_FIELD_BOUND,
    LEAST_LINE_REACH,
    LEAST_WING_SLOPE,
    RARE_WINGS,
    ROUNDING,
    WILD_SD,
    WING_SD,
)

_SMOOTH_SLOPE = np.array([-1, -2, 0, 2, 1]) / 8  # a central difference of a spectrum that is smoothed over three pixels


def _typical_ratio(power: Array, shape: Array) -> float:
    """Return the a that best fits power = (a × shape)², by least squares."""
    return float(np.sqrt(max(np.sum(power * shape**2) / (np.sum(shape**4) + 1e-300), 0)))


@lru_cache(maxsize=1)  # several tests of one fit ask for it
def _unfitted_slope(fit: SpectralFit) -> Array:
    """Return |dI/dz| (wavelength, pixel) of the residuals of I, as far as it is smooth and so may be the Sun's."""
    residual = fit.profile.residual
    # The third differences measure the roughness, from noise and from errors of the flat field.
    roughness = np.median(np.abs(np.diff(residual, 3, axis=0)), axis=0) / (0.6745 * np.sqrt(20))
    per_pixel = np.abs(correlate1d(residual, _SMOOTH_SLOPE, axis=0, mode="nearest"))
    per_pixel = np.maximum(per_pixel - BLEND_SD * np.linalg.norm(_SMOOTH_SLOPE) * roughness, 0)
    return np.asarray(per_pixel * fit.profile.width_nm / fit.finder.step_nm)


def line_reach(fit: SpectralFit) -> float:
    """Return how many σ from its centre the line still has light, in all but a few of a sample's spectra."""
    has_light = _unfitted_slope(fit) > LEAST_WING_SLOPE * fit.profile.height + WING_SD * fit.noise
    farthest = np.max(np.abs(fit.profile.z) * has_light, axis=0)[fit.profile.height > 0]
    return max(LEAST_LINE_REACH, float(np.quantile(farthest, 1 - RARE_WINGS)) + 1 if farthest.size else 0)


def solar_bounds(
    fit: SpectralFit, line: Line, stokes: Array | None = None, least_gauss: float = LEAST_FIELD_BOUND
) -> tuple[Array, Array]:
    """Return bounds (wavelength, pixel) on the Sun's own linear polarisation, and on its Stokes V.

    They are p I and k B |dI/dλ|. I is the fitted line, plus whatever smooth slope is left in its residuals, which may
    be a blend, a wing or a second plasma. p and B are generous: twice what the sample shows, and no less than strong
    coronal values. What it shows is taken from `stokes`, if those are better corrected than the fitted spectra.
    """
    profile, blends = fit.profile, maximum_filter1d(_unfitted_slope(fit), 2 * BLEND_REACH_PIXELS + 1, axis=0)
    core = np.abs(profile.line)
    slope = (core * np.maximum(np.abs(profile.z), 1) + blends) / profile.width_nm

    def bound(shape: Array, rows: slice, least: float) -> Array:
        power = (np.square((fit.stokes if stokes is None else stokes)[rows]) - fit.variance[rows]).sum(axis=0)
        return np.asarray(
            max(BOUND_MARGIN * _typical_ratio(power, shape), least) * shape + ROUNDING * np.abs(profile.height)
        )

    least_shift_nm = abs(line.shift_nm_per_gauss) * least_gauss
    return bound(core + blends, slice(1, 3), LEAST_DOLP_BOUND), bound(slope, slice(3, 4), least_shift_nm)


class ContinuumExcess(NamedTuple):
    """The χ² of the continuum beyond what noise and the Sun could give, its sd, and the dof that it rests on."""

    value: float
    sd: float
    dof: float


class Continuum:
    """The Q and U, or the V, of a sample of spectra, weighted so that only the continuum counts.

    Each wavelength has the variance σ² + bound², and the share ρ = σ² / (σ² + bound²) in the continuum. To seek a
    pattern that all N spectra have in common (`shared`), σ² is that of their mean, while the bound does not shrink.
    """

    def __init__(self, fit: SpectralFit, rows: slice, bound: Array, *, shared: bool) -> None:
        self._fit, self._stokes, self._bound, self._shared = fit, fit.stokes[rows], bound, shared
        self._noise = fit.variance[rows].mean(axis=0) / (fit.noise.size if shared else 1)
        self.weight = fit.known / np.sqrt(self._noise + bound**2 + 1e-300)
        self.share = self._noise * self.weight**2

    def fit_weight(self, residuals: Array) -> Array:
        """Return weights (wavelength, pixel) for choosing a term, which discount the line as far as its `residuals`,
        over all the sample, leave room for the Sun to have made them."""
        if self._shared:
            residuals = residuals.mean(axis=-1, keepdims=True)
        seen = _typical_ratio(np.square(residuals).mean(axis=0) - self._noise, self._bound)
        share = (
            self._fit.known * self._noise / (self._noise + (min(BOUND_MARGIN * seen, 1) * self._bound) ** 2 + 1e-300)
        )
        return np.asarray(np.sqrt(share / (share.max(axis=0) + 1e-300)))

    def excess(
        self, terms: tuple[NuisanceTerm, ...], *, with_sky: bool = True, of: Array | None = None
    ) -> ContinuumExcess:
        """Return Σ ρ² (r² - 1 + h), for the weighted residuals r and leverages h of a fit of the sky and `terms`.

        That is done for the polarised spectra, or else for others `of` the same noise.
        """
        model = LinearFit.of(self.weight * self._fit.stack([with_sky * self._fit.continuum], terms))
        residual = model.residual(
            self.weight * (self._stokes if of is None else np.broadcast_to(of, self._stokes.shape))
        )
        free = np.maximum(self._fit.known - model.leverage(), 0)
        share = self.share
        if self._shared:
            residual, free, share = (each.mean(axis=-1, keepdims=True) for each in (residual, free, share))
        excess = (share**2 * (np.square(residual) - free)).sum(axis=(0, 1))
        variance = 2 * len(residual) * (share**4 * free).sum(axis=0)
        if not self._shared:  # a few wild spectra prove nothing
            excess = np.minimum(excess, WILD_SD * (np.sqrt(variance) + np.abs(np.median(excess))))
        dof = float((share * free).sum(axis=0).mean())
        return ContinuumExcess(float(excess.sum()), float(np.sqrt(variance.sum())), dof)
