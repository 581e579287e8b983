"""Weights over wavelength that measure a line's polarisation, and what the fit leaves unexplained.

The weights hold no assumption that the line is Gaussian: a poor match to a resolved emission line costs only
precision. Spectra have the shape (wavelength, pixel).
"""

from typing import NamedTuple

import numpy as np

from ..optics import Array
from ..stokes.projection import Fit, combine, dot
from .terms import SpectralFit

SHAPE_ALLOWANCE = 0.1  # along a line of sight, a polarised profile differs by this much from what I implies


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


def line_weights(fit: SpectralFit, circular: Fit) -> Weights:
    profile = fit.profile
    gaussian, _, widened = profile.shapes
    height, shift, widening = profile.fit.weights()
    zeeman = combine(circular.terms, circular.inverse[0])
    linear = fit.linear_continuum().residual(gaussian) if fit.terms.linear else profile.fit.terms[0]

    # The slope of the three shapes is known exactly, and a spline differentiates what they leave of any smooth line.
    response = np.array([-np.ones_like(profile.height), -dot(zeeman, widened), 2 - dot(zeeman, profile.z * widened)])
    of_residual = fit.mask * _unabsorbed(fit, fit.finder.differentiate.T @ _absorbed(fit, zeeman))
    slope = profile.fit.weights(response / profile.width_nm) + profile.fit.residual(of_residual)
    return Weights(height, shift, widening, linear, zeeman, slope)


def polarized_residuals(fit: SpectralFit, linear: Fit, circular: Fit) -> tuple[Array, Array, Array]:
    """What is left of Q and U (2, wavelength, pixel) and of V, and the energy (2, pixel) that is no surprise.

    A line that is not Gaussian has the same departures in them as in I, and those are taken out.
    """
    profile = fit.profile
    q_u = linear.amounts(fit.stokes[1:3])
    fractions = np.nan_to_num(q_u[:, 0] / profile.height).clip(-1, 1)
    linear_left = linear.residual(fit.stokes[1:3] - fractions[:, None] * profile.residual)

    lobes = circular.amounts(fit.stokes[3])[0]
    splitting_nm = np.nan_to_num(-lobes / profile.height).clip(-0.3, 0.3) * profile.width_nm
    departure = _absorbed(fit, fit.finder.differentiate @ _unabsorbed(fit, profile.residual))
    circular_left = circular.residual(fit.stokes[3] - splitting_nm * departure)

    size = dot(profile.shapes[0], profile.shapes[0])
    allowed = SHAPE_ALLOWANCE**2 * size * np.array([np.square(q_u[:, 0]).sum(axis=0), lobes**2 / 2])
    allowed[1] += splitting_nm**2 * (
        np.square(fit.finder.differentiate).sum(axis=0) @ fit.variance[0]
    )  # the noise of I
    return linear_left, circular_left, allowed


def misfit(fit: SpectralFit, circular: Fit) -> Misfit:
    linear = fit.linear_fit()
    linear_left, circular_left, allowed = polarized_residuals(fit, linear, circular)
    free = fit.mask - fit.profile.fit.leverage()
    linear_free = fit.mask - linear.leverage() if fit.terms.linear else free
    parts = [
        _residual_sums(fit.profile.residual[None], fit.variance[0], free, fit.mask),
        _residual_sums(linear_left, fit.variance[1] + fit.variance[2], linear_free, fit.mask),
        _residual_sums(circular_left[None], fit.variance[3], fit.mask - circular.leverage(), fit.mask),
    ]
    energy, expected, smooth_energy, freedom = np.stack(parts, axis=1)
    expected[1:] += allowed
    scale = fit.profile.height**-2
    return Misfit(scale * energy, scale * expected + 1e-14, scale * smooth_energy, freedom)


def _residual_sums(residuals: Array, variance: Array, free: Array, mask: Array) -> Array:
    """`free` is the share of each pixel's noise that the fit leaves."""
    left = variance * free
    expected = left.sum(axis=0)
    # What the fit takes from the noise is smooth, so it is missing from the products of neighbours as well.
    taken = dot(variance, mask) - expected
    neighbours = dot(residuals[:, 1:], residuals[:, :-1]).sum(axis=0) + 0.7 * taken
    freedom = len(residuals) * np.minimum(expected**2 / dot(left, variance), free.sum(axis=0))
    return np.array([dot(residuals, residuals).sum(axis=0), expected, neighbours, freedom])
