"""What the model expects of each exposure, for many sets of parameter values at once.

This is the NumPy twin of the Stan program. The intensity is a Fourier series in the turns between the
elements: `harmonics(angles) @ coefficients(values)`. The first factor is computed once for a set of states.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import gammaln

from ..optics import Array, plate_of, polarizer
from .exposures import Exposures

Draws = Mapping[str, Array]
"""Every parameter's values, in arrays that broadcast against each other."""

# R(a) = parts[0] + parts[1] cos 2a + parts[2] sin 2a
_ROTATION_PARTS = np.zeros((3, 4, 4))
_ROTATION_PARTS[0, [0, 3], [0, 3]] = _ROTATION_PARTS[1, [1, 2], [1, 2]] = 1
_ROTATION_PARTS[2, [1, 2], [2, 1]] = 1, -1
_TURN = _ROTATION_PARTS.reshape(12, 4).T


def _turned(stokes: Array) -> Array:
    """Each part of a rotation applied to each row of `stokes`."""
    return (stokes.reshape(-1, 4) @ _TURN).reshape(*stokes.shape[:-2], -1, 4)


def coefficients(values: Draws) -> Array:
    """The 81 Fourier coefficients (..., 81) of the light on the detector."""
    lamp = np.stack(np.broadcast_arrays(1.0, values["lamp_q"], values["lamp_u"], 0.0), -1)[..., None, :]
    first = values["gain"][..., None, None] * polarizer(values["cu_polarizer_offset"], values["cu_leakage"])
    calibration_unit = _turned(_turned(lamp) @ first.mT) @ plate_of("cu", values, 0.0).mT
    analyser = polarizer(0.0, values["pol_leakage"])[..., :1, :]
    polarimeter = _turned(_turned(analyser) @ plate_of("pol", values, 0.0))
    both = polarimeter @ calibration_unit.mT
    return both.reshape(*both.shape[:-2], 81)


def harmonics(angles: Array) -> Array:
    """The 81 Fourier terms (..., 81) of states (..., 4)."""
    cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(angles, -1, 0)
    terms = np.ones((*cu_lp.shape, 1))
    for turn in (pol_wp - pol_lp, cu_wp - pol_wp, cu_lp, cu_wp - cu_lp):
        factors = np.stack([np.ones_like(turn), np.cos(2 * turn), np.sin(2 * turn)], -1)
        terms = (terms[..., None] * factors[..., None, :]).reshape(*turn.shape, -1)
    return terms


def harmonic_slopes(angles: Array, element: int) -> Array:
    """Their derivative by one element's angle. Only 2θ and 4θ occur, so four samples give it exactly."""
    samples = harmonics(np.stack([angles + k * np.pi / 8 * np.eye(4)[element] for k in (1, -1, 2, -2)]))
    return np.asarray(2 * (samples[0] - samples[1]) + (1 - np.sqrt(2)) * (samples[2] - samples[3]))


class Forward:
    """The model's mean and noise for one group of exposures, with jitter in the given elements."""

    def __init__(self, exposures: Exposures, jittering: Sequence[int]) -> None:
        self.exposures = exposures
        angles = exposures.angles
        self._basis = np.stack(
            [harmonics(angles), *(harmonic_slopes(angles, element) for element in jittering)]
        )

    def __call__(self, values: Draws, *, jitter: bool = True) -> tuple[Array, Array]:
        """Expected values and noise scales (..., exposure). Leaving out `jitter` saves time."""
        group, optics = self.exposures, coefficients(values)
        basis = self._basis if jitter else self._basis[:1]
        light = (optics.reshape(-1, 81) @ basis.reshape(-1, 81).T).reshape(
            *optics.shape[:-1], *basis.shape[:-1]
        )
        dark, curvature = values["dark"][..., None], values["nonlinearity"][..., None] / group.full_scale

        def reading(signal: Array) -> Array:
            return dark + signal + curvature * signal**2

        first = light[..., 0, :]
        if group.beams == 1:
            first = first * (1 + values["drift"][..., None, None] * group.time)
            expected, slopes = reading(first[..., 0, :]), first[..., 1:, :]
        else:
            both = first + values["beam_gain_ratio"][..., None, None] * light[..., 1, :]
            share, flux = first[..., 0, :] / both[..., 0, :], group.total - 2 * dark
            one, other = reading(flux * share), reading(flux * (1 - share))
            expected = one / (one + other)
            slopes = (first[..., 1:, :] - share[..., None, :] * both[..., 1:, :]) / both[..., :1, :]
        variance = values["sigma"][..., None] ** 2 + values["angle_jitter"][..., None] ** 2 * (slopes**2).sum(
            axis=-2
        )
        expected, variance = np.broadcast_arrays(expected, variance)
        return expected, np.sqrt(variance)


def log_density(z: Array, noise: Array, student_dof: Array) -> Array:
    """Log-likelihood of each exposure, from its standardised residual. With 0 degrees of freedom, Eq. 9."""
    if not student_dof.any():
        return np.asarray(-0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * noise))
    dof = student_dof[..., None]
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * np.log(dof * np.pi)
    return np.asarray(constant - np.log(noise) - (dof + 1) / 2 * np.log1p(z**2 / dof))
