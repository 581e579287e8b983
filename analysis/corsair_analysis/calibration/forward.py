"""What the model expects of each exposure, for many sets of parameter values at once.

This is the NumPy twin of the Stan program's likelihood.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from ..optics import Array
from .exposures import Exposures
from .fourier import Draws, coefficients, harmonic_slopes, harmonics


class Forward:
    """The model's mean and noise for one group of exposures, with jitter in the given elements."""

    def __init__(self, exposures: Exposures, jittering: Sequence[int], ideal: bool) -> None:
        self.exposures, self._ideal, angles = exposures, ideal, exposures.angles
        slopes = [harmonic_slopes(angles, ideal, element) for element in jittering]
        self._basis = np.stack([harmonics(angles, ideal), *slopes])

    def __call__(self, values: Draws, *, jitter: bool = True) -> tuple[Array, Array]:
        """Expected values (..., exposure), and noise scales that broadcast against them.

        Leaving out `jitter` saves time where only the first are wanted.
        """
        group, optics = self.exposures, coefficients(values, self._ideal)
        basis, terms = self._basis if jitter else self._basis[:1], optics.shape[-1]
        light = optics.reshape(-1, terms) @ basis.reshape(-1, terms).T
        light = light.reshape(*optics.shape[:-1], *basis.shape[:-1])
        dark, curvature = values["dark"][..., None], values["nonlinearity"][..., None] / group.full_scale

        def reading(signal: Array) -> Array:
            return dark + (signal + curvature * signal**2 if curvature.any() else signal)

        first = light[..., 0, :]
        if group.beams == 1:
            if values["drift"].any():
                first = first * (1 + values["drift"][..., None, None] * group.time)
            expected, slopes = reading(first[..., 0, :]), first[..., 1:, :]
        else:
            both = first + values["beam_gain_ratio"][..., None, None] * light[..., 1, :]
            share, flux = first[..., 0, :] / both[..., 0, :], group.total - 2 * dark
            one, other = reading(flux * share), reading(flux * (1 - share))
            expected = one / (one + other)
            slopes = (first[..., 1:, :] - share[..., None, :] * both[..., 1:, :]) / both[..., :1, :]
        noise = values["sigma"][..., None]
        if slopes.size:
            noise = np.sqrt(noise**2 + values["angle_jitter"][..., None] ** 2 * (slopes**2).sum(axis=-2))
        return expected, noise


def log_density(z: Array, noise: Array, student_dof: Array) -> Array:
    """Log-likelihood of each exposure, from its standardised residual. With 0 degrees of freedom, Eq. 9."""
    if not student_dof.any():
        return np.asarray(-0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * noise))
    dof = student_dof[..., None]
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * np.log(dof * np.pi)
    return np.asarray(constant - np.log(noise) - (dof + 1) / 2 * np.log1p(z**2 / dof))
