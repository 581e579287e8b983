"""What the spectral fit leaves unexplained, and the variance that this adds to the estimates.

Energies are sums of squared residuals over wavelength, in units of the line's height squared. Arrays with three rows
are for I, for Q and U together, and for V.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..least_squares import LinearFit, dot
from ..optics import Array, Indices
from ..statistics import totals
from ..stokes.spectra import Mask
from .estimators import LineEstimator, LineWeights
from .line_fit import SpectralFit
from .pooling import PixelArrays, pooled_excess
from .thresholds import (
    CLEAR_MISFIT,
    CORRELATION_SD,
    FEWEST_DOF,
    HIDDEN_MISFIT,
    LARGEST_SPLITTING,
    MISFIT_DOF_SHARE,
    MISFIT_FLOOR,
    ROUNDING,
    SHAPE_ALLOWANCE,
    SKY_STRUCTURE,
    SMOOTH_CORRELATION,
    SMOOTH_SHARE,
    WINGS,
)

_SINGLE: Any = np.float32  # which halves the memory of a map


@dataclass(frozen=True)
class FitResiduals(PixelArrays):
    """The residuals of each pixel's fit, and how its estimates respond to a misfit."""

    energy: Array
    """(3, pixel): the observed energy."""
    expected: Array
    """(3, pixel): the energy that noise and the line's own shape account for."""
    smooth_energy: Array
    """(3, pixel): the sum of the products of neighbouring residuals, which is zero for noise."""
    dof: Array
    foreign_share: Array
    """The share of I's energy that is no skew or wing of the line. It is 1 where that cannot be told."""
    sensitivity: Array
    """(6, pixel): the variance of each estimate, and last of the relative slope, for white noise of unit variance."""
    continuum: Array
    """The sky's level over the line's height."""
    unconverged: Array
    """The variance of velocity and width where the best Gaussian lies outside the allowed range."""


def fit_residuals(estimator: LineEstimator) -> FitResiduals:
    """Measure the residuals of a block of pixels, and compare them with the noise that the fit should leave."""
    fit, profile = estimator.fit, estimator.fit.profile
    linear_left, circular_left, allowed = polarized_residuals(fit)
    of_i = _noise_energy(profile.fit, fit.variance[0], fit.mask)
    of_q_u = _noise_energy(fit.linear_fit, fit.variance[0], fit.mask) if fit.terms.linear else of_i
    of_v = _noise_energy(fit.circular_fit, fit.variance[3], fit.mask)
    noisier = fit.variance[1:3].sum(axis=(0, 1)) / fit.variance[0].sum(axis=0)  # Q and U than I, at all wavelengths

    residuals, scale = (profile.residual[None], linear_left, circular_left[None]), 1 / np.square(profile.height)
    energy = scale * np.array([dot(each, each).sum(axis=0) for each in residuals])
    expected = scale * np.array([of_i.left, noisier * of_q_u.left + allowed[0], of_v.left + allowed[1]]) + ROUNDING**2
    neighbours = np.array([dot(each[:, 1:], each[:, :-1]).sum(axis=0) for each in residuals])
    neighbours += SMOOTH_SHARE * np.array([of_i.taken, noisier * of_q_u.taken, of_v.taken])

    foreign_share = np.ones(fit.noise.size)
    if (pixels := np.flatnonzero((energy[0] > (1 + CLEAR_MISFIT) * expected[0]) & (of_i.dof > FEWEST_DOF))).size:
        left = profile.with_any_shape(pixels).residual(profile.residual[:, pixels])
        foreign_share[pixels] = (dot(left, left) * scale[pixels] / energy[0, pixels]).clip(0, 1)

    last_step = estimator.shift**2 + estimator.widening**2
    measured = (
        energy,
        expected,
        scale * neighbours,
        np.array([of_i.dof, 2 * of_q_u.dof, of_v.dof]),
        foreign_share,
        _sensitivity(estimator),
        fit.continuum_level / estimator.sums.height,
        (estimator.line.km_s_per_nm * profile.width_nm * last_step) ** 2,
    )
    return FitResiduals(*(np.asarray(array, _SINGLE) for array in measured))


def polarized_residuals(fit: SpectralFit) -> tuple[Array, Array, Array]:
    """Return the residuals of Q and U (2, wavelength, pixel) and of V, and the sums of squares (2, pixel) to expect.

    Where I departs from a Gaussian, the departure may be the line's own. Q and U then hold it too, and V holds its
    derivative, so as much of it as they show is removed.

    The expected sums are what the Sun may still leave, without photon noise. Their shape may differ from I's by
    `SHAPE_ALLOWANCE`, and by `HIDDEN_MISFIT` times the excess residual of I. V also gets the noise and the error of the
    spline derivative, times the square of the Zeeman shift.
    """
    profile, differentiate = fit.profile, fit.finder.differentiate
    heights = dot(fit.linear_fit.weights[0], fit.stokes[1:3])
    in_q_u = fit.linear_fit.residual(profile.residual) if fit.terms.linear else profile.residual
    linear_left = _subtract_up_to(fit.linear_fit.residual(fit.stokes[1:3]), in_q_u, heights / profile.height)

    lobes = dot(fit.circular_fit.weights[0], fit.stokes[3])
    splitting = np.nan_to_num(-lobes / profile.height).clip(-LARGEST_SPLITTING, LARGEST_SPLITTING)
    splitting_nm = splitting * profile.width_nm
    in_v = fit.circular_fit.residual(fit.through_air(differentiate @ fit.above_air(profile.residual)))
    circular_left = _subtract_up_to(fit.circular_fit.residual(fit.stokes[3]), in_v, splitting_nm)

    gaussian_energy = np.sqrt(np.pi) * profile.width_nm / fit.finder.step_nm
    unfitted = dot(profile.amounts[1:], profile.amounts[1:]) / profile.height**2  # where no allowed Gaussian fits
    hidden = HIDDEN_MISFIT**2 * np.maximum(dot(profile.residual, profile.residual) - fit.variance[0].sum(axis=0), 0)
    of_shape = gaussian_energy * (SHAPE_ALLOWANCE**2 + 4 * unfitted) + hidden / profile.height**2
    noise_of_slope = np.square(differentiate).sum(axis=0) @ fit.variance[0]
    spline_error = np.minimum(fit.finder.pixel_limit_nm / profile.width_nm, 1) ** 4
    of_slope = splitting_nm**2 * (noise_of_slope + spline_error * dot(in_v, in_v))
    return linear_left, circular_left, np.array([of_shape * dot(heights, heights), of_shape * lobes**2 / 2 + of_slope])


def _subtract_up_to(residuals: Array, shape: Array, most: Array) -> Array:
    """Subtract from the residuals, in place, the least-squares amount of a shape, held between zero and `most`."""
    amount = dot(residuals, shape) / dot(shape, shape)
    amount = np.nan_to_num(np.minimum(np.maximum(amount, np.minimum(most, 0)), np.maximum(most, 0)))
    residuals -= amount[..., None, :] * shape
    return residuals


class _NoiseEnergy(NamedTuple):
    left: Array
    taken: Array
    dof: Array


def _noise_energy(fit: LinearFit, variance: Array, mask: Array) -> _NoiseEnergy:
    """Return the expected sums of squares of the noise that a fit leaves and takes, and the dof of the first."""
    leverage = fit.leverage()
    left = variance * (mask - leverage)
    total, free_pixels = left.sum(axis=0), mask.sum(axis=0) - leverage.sum(axis=0)
    return _NoiseEnergy(total, dot(variance, leverage), np.minimum(total**2 / dot(left, variance), free_pixels))


def _sensitivity(estimator: LineEstimator) -> Array:
    squares = LineWeights(*(weights.sum(axis=0) for weights in estimator.squared_weights))
    linear = estimator.fraction_per_q**2 * squares.profile
    each = [
        estimator.gauss_per_v**2 * squares.zeeman,
        linear,
        linear,
        estimator.km_s_per_shift**2 * squares.shift,
        estimator.km_s_per_shift**2 * squares.widening,
        squares.slope / estimator.sums.slope**2,
    ]
    return np.asarray(np.array(each) * estimator.sums.height**2)


class MisfitVariance(NamedTuple):
    """What the misfit of a map's spectra does to each pixel."""

    estimates: Array
    """(5, pixel): the variance that it adds to each estimate directly."""
    slope: Array
    """The relative variance that a misfit of the sky gives the line's slope, and with it B_LOS."""
    is_clear: Mask
    """True where the excess energy of I is greater than the noise's."""


@np.errstate(all="ignore")
def misfit_variance(residuals: FitResiduals, tiles: Indices) -> MisfitVariance:
    """Turn the pooled excess energy E of the residuals into variances of the estimates.

    A rough misfit acts as white noise of the variance E / dof. A smooth one acts as white noise of the variance E,
    since as much again may lie hidden in the fitted terms. The correlation of neighbouring residuals tells which it is.

    The slope's relative variance follows in the same way from the part of I's misfit that is no skew or wing of the
    line. It is at most (`SKY_STRUCTURE` × sky / line)², since only the sky's lines can have made it.
    """
    white, energy = np.zeros((2, 3, tiles.size))
    for channel in range(3):
        observed, expected = residuals.energy[channel], residuals.expected[channel]
        dof, can_misfit = np.fmax(residuals.dof[channel], 1), residuals.dof[channel] > 0.5
        excess, alone = pooled_excess(
            np.where(can_misfit, observed, 0), MISFIT_FLOOR * expected, MISFIT_DOF_SHARE * dof, tiles
        )
        if not (pixels := np.flatnonzero(excess)).size:
            continue
        weight = 1 / (expected + excess)[pixels]
        groups = np.where(alone > 0, tiles.max() + 1 + np.arange(tiles.size), tiles)[pixels]
        smooth, whole = (
            totals(groups, weight * each[pixels])[groups] for each in (residuals.smooth_energy[channel], observed)
        )
        by_chance = CORRELATION_SD / np.sqrt(totals(groups, dof[pixels])[groups])
        smoothness = ((smooth / whole - by_chance) / (SMOOTH_CORRELATION * excess[pixels] * weight)).clip(0, 1)
        energy[channel] = excess
        white[channel, pixels] = excess[pixels] * (smoothness + (1 - smoothness) / dof[pixels])
    of_i, of_q_u, of_v = white
    estimates = np.array([of_v, of_q_u / 2, of_q_u / 2, of_i, of_i]) * residuals.sensitivity[:5]

    # A misfit of I does no harm to B_LOS if it is the line's own shape, as it must be where there is no sky.
    sky = np.maximum(np.abs(residuals.continuum) - WINGS * np.sqrt(energy[0]), 0)
    slope = np.minimum(of_i * residuals.foreign_share * residuals.sensitivity[-1], (SKY_STRUCTURE * sky) ** 2)
    return MisfitVariance(estimates, slope, energy[0] > residuals.expected[0])
