"""Weights over wavelength that measure a line's polarisation, and what the fit leaves unexplained.

The weights hold no assumption that the line is Gaussian: a poor match to a resolved emission line costs only
precision. Spectra have the shape (wavelength, pixel).
"""

from typing import NamedTuple

import numpy as np

from ..least_squares import LinearFit, combine, dot
from ..optics import Array
from .line_fit import SpectralFit

SHAPE_ALLOWANCE = 0.02  # along a line of sight, a polarised profile differs by this much from what I implies
HIDDEN_MISFIT = 5.0  # times the residual of I: by so much the line's true shape may differ from the fitted one
ROUNDING = 1e-7  # of the line


class Weights(NamedTuple):
    """Each is multiplied by a spectrum and summed over wavelength."""

    height: Array
    shift: Array
    widening: Array
    """These three give the amounts of the Gaussian and of its changes."""
    profile: Array
    """The line's shape, blind to the sky."""
    zeeman: Array
    """The shape of Stokes V, blind to the sky and to cross-talk in the shape of the line."""
    slope: Array
    """Gives from I what `zeeman` would give from the line's dI/dλ."""


class Misfit(NamedTuple):
    """Residuals of I, of Q and U, and of V, as (3, pixel). Energies are sums of squares, over the height squared."""

    energy: Array
    expected: Array
    smooth_energy: Array
    """The sum of products of neighbours, less what noise gives."""
    freedom: Array


def _unabsorbed(fit: SpectralFit, spectra: Array) -> Array:
    return spectra if fit.sky.transmission.size == 1 else spectra / fit.sky.transmission


def _absorbed(fit: SpectralFit, spectra: Array) -> Array:
    return spectra if fit.transmission.size == 1 else spectra * fit.transmission


def line_weights(fit: SpectralFit) -> Weights:
    profile = fit.profile
    gaussian, _, widened = profile.shapes
    zeeman = fit.circular_fit.weights[0]
    linear = fit.linear_continuum.residual(gaussian) if fit.terms.linear else profile.fit.terms[0]

    # The slope of the three shapes is known exactly, and a spline differentiates what they leave of any smooth line.
    of_shapes = np.array([-np.ones_like(profile.height), -dot(zeeman, widened), 2 - dot(zeeman, profile.z * widened)])
    of_residual = _unabsorbed(fit, fit.finder.differentiate.T @ _absorbed(fit, zeeman))
    slope = profile.fit.residual(fit.mask * of_residual) + combine(profile.fit.weights, of_shapes / profile.width_nm)
    height, shift, widening = profile.fit.weights
    return Weights(height, shift, widening, linear, zeeman, slope)


def _less(residuals: Array, departure: Array, most: Array) -> Array:
    """Take out of the residuals, in place, as much of a departure as they hold: between none and `most`."""
    amount = dot(residuals, departure) / dot(departure, departure)
    amount = np.nan_to_num(np.minimum(np.maximum(amount, np.minimum(most, 0)), np.maximum(most, 0)))
    residuals -= amount[..., None, :] * departure
    return residuals


def polarized_residuals(fit: SpectralFit) -> tuple[Array, Array, Array]:
    """What is left of Q and U (2, wavelength, pixel) and of V, and the energy (2, pixel) that is no surprise.

    What departs from the fit in I may be the line's own, and is then polarised as the line is. Or it is the sky's.
    """
    profile, differentiate = fit.profile, fit.finder.differentiate
    heights = dot(fit.linear_fit.weights[0], fit.stokes[1:3])
    in_q_u = fit.linear_fit.residual(profile.residual) if fit.terms.linear else profile.residual
    linear_left = _less(fit.linear_fit.residual(fit.stokes[1:3]), in_q_u, heights / profile.height)

    lobes = dot(fit.circular_fit.weights[0], fit.stokes[3])
    splitting_nm = np.nan_to_num(-lobes / profile.height).clip(-0.3, 0.3) * profile.width_nm
    departure = fit.circular_fit.residual(_absorbed(fit, differentiate @ _unabsorbed(fit, profile.residual)))
    circular_left = _less(fit.circular_fit.residual(fit.stokes[3]), departure, splitting_nm)

    size = np.sqrt(np.pi) * profile.width_nm / fit.finder.step_nm  # the sum of the Gaussian's squares
    unfitted = dot(profile.amounts[1:], profile.amounts[1:]) / profile.height**2  # where no allowed Gaussian fits
    unknown = HIDDEN_MISFIT**2 * np.maximum(dot(profile.residual, profile.residual) - fit.variance[0].sum(axis=0), 0)
    of_shape = size * (SHAPE_ALLOWANCE**2 + 4 * unfitted) + unknown / profile.height**2
    noise_of_slope = np.square(differentiate).sum(axis=0) @ fit.variance[0]
    coarseness = np.minimum(fit.finder.pixel_limit_nm / profile.width_nm, 1) ** 4  # how far the spline may be off
    of_slope = splitting_nm**2 * noise_of_slope + coarseness * splitting_nm**2 * dot(departure, departure)
    allowed = np.array([of_shape * dot(heights, heights), of_shape * lobes**2 / 2 + of_slope])
    return linear_left, circular_left, allowed


def misfit(fit: SpectralFit) -> Misfit:
    linear_left, circular_left, allowed = polarized_residuals(fit)
    of_i = _Noise.left_by(fit.profile.fit, fit.variance[0], fit.mask)
    of_q_u = _Noise.left_by(fit.linear_fit, fit.variance[0], fit.mask) if fit.terms.linear else of_i
    of_v = _Noise.left_by(fit.circular_fit, fit.variance[3], fit.mask)
    noisier = fit.variance[1:3].sum(axis=(0, 1)) / fit.variance[0].sum(axis=0)  # in the same way at all wavelengths

    residuals = fit.profile.residual[None], linear_left, circular_left[None]
    energy = np.array([dot(each, each).sum(axis=0) for each in residuals])
    neighbours = np.array([dot(each[:, 1:], each[:, :-1]).sum(axis=0) for each in residuals])
    expected = np.array([of_i.left, noisier * of_q_u.left + allowed[0], of_v.left + allowed[1]])
    # What a fit takes from the noise is smooth, so most of it is missing from the products of neighbours as well.
    neighbours += 0.7 * np.array([of_i.taken, noisier * of_q_u.taken, of_v.taken])
    freedom = np.array([of_i.freedom, 2 * of_q_u.freedom, of_v.freedom])
    scale = 1 / np.square(fit.profile.height)
    return Misfit(scale * energy, scale * expected + ROUNDING**2, scale * neighbours, freedom)


def foreign_share(fit: SpectralFit, found: Misfit) -> Array:
    """The share of the misfit of I that is no skew or wing of the line. It is 1 where that cannot be told."""
    share, excess = np.ones(fit.noise.size), found.energy[0] - found.expected[0]
    if (pixels := np.flatnonzero((excess > 3 * found.expected[0]) & (found.freedom[0] > 3))).size:
        left = fit.profile.with_any_shape(pixels).residual(fit.profile.residual[:, pixels])
        share[pixels] = (dot(left, left) / fit.profile.height[pixels] ** 2 / found.energy[0, pixels]).clip(0, 1)
    return share


class _Noise(NamedTuple):
    """The energy of the noise that a fit leaves and takes, and the degrees of freedom of the first."""

    left: Array
    taken: Array
    freedom: Array

    @classmethod
    def left_by(cls, fit: LinearFit, variance: Array, mask: Array) -> "_Noise":
        leverage = fit.leverage()
        left = variance * (mask - leverage)
        total, free_pixels = left.sum(axis=0), mask.sum(axis=0) - leverage.sum(axis=0)
        return cls(total, dot(variance, leverage), np.minimum(total**2 / dot(left, variance), free_pixels))
