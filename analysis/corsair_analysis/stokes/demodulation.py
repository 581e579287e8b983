"""A scheme's demodulation matrix, and how the calibration and the stages' jitter make it vary.

Stokes vectors are linear in that matrix. So its covariance over all draws carries their whole calibration
error, and a few factors of the covariance stand in for thousands of draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..optics import Array, demodulation_matrix, modulation_matrix
from ..runs.observation import Scheme

Draws = Mapping[str, Array]

MIN_EFFICIENCY = 0.02


@dataclass(frozen=True)
class Demodulation:
    """Matrices that act on readings.

    Attributes
    ----------
    mean
        (4, reading): gives the posterior mean of the Stokes vector.
    calibration, jitter
        (factor, 4, reading): each gives one independent error of the Stokes vector, at 1 sd.
    residual
        (state, reading): gives the part of the intensities that no Stokes vector explains.
    mixing
        As in `Scheme`.
    """

    mean: Array
    calibration: Array
    jitter: Array
    residual: Array
    mixing: Array


def fewest_factors(factors: Array) -> Array:
    """The shortest stack of factors that has the same sum of outer products as this one."""
    flat = factors.reshape(len(factors), np.prod(factors.shape[1:]))
    _, strength, directions = np.linalg.svd(flat, full_matrices=False)
    keep = strength > 1e-8 * strength.max(initial=0)
    return np.asarray(strength[keep, None] * directions[keep]).reshape(keep.sum(), *factors.shape[1:])


def _typical(draws: Draws) -> dict[str, float]:
    return {name: float(np.median(values)) for name, values in draws.items()}


def _check_separable(draws: Draws, scheme: Scheme) -> None:
    modulation = modulation_matrix(_typical(draws), *scheme.angles)
    modulation /= modulation[:, 0].mean()
    # The small ridge gives a singular scheme its efficiencies of zero, in place of an error.
    noise = np.linalg.inv(modulation.T @ modulation / len(modulation) + 1e-10 * np.eye(4)).diagonal()
    if lost := [name for name, value in zip("IQUV", noise**-0.5, strict=True) if value < MIN_EFFICIENCY]:
        shown = ", ".join(f"{round(angle, 1) + 0:g}°" for angle in np.degrees(scheme.angles[0, :12]))
        retardance = np.degrees(np.median(draws["pol_retardance"]))
        raise InputError(
            f"The waveplate at {shown}, with a retardance of {retardance:.0f}°, cannot separate Stokes "
            f"{', '.join(lost)} (efficiency below {MIN_EFFICIENCY}). Use at least four distinct states, "
            "such as eight 22.5° apart, and a retardance far from 0° and 180°."
        )


def demodulation_draws(draws: Draws, scheme: Scheme) -> Array:
    """Matrices (draw, 4, reading) that turn readings into Stokes vectors: Eq. 4 for every draw."""
    _check_separable(draws, scheme)
    excess = draws["nonlinearity_per_electron"] - draws["nonlinearity_per_electron"].mean()
    matrices = demodulation_matrix(modulation_matrix(draws, *scheme.angles))
    nonlinear = np.broadcast_to(scheme.nonlinear_mixing, scheme.mixing.shape)
    return np.asarray(matrices @ scheme.mixing + excess[:, None, None] * (matrices @ nonlinear))


def demodulation(draws: Draws, scheme: Scheme) -> Demodulation:
    """Summarise every draw of the calibration for one scheme."""
    matrices = demodulation_draws(draws, scheme)
    mean = matrices.mean(axis=0)
    calibration = fewest_factors((matrices - mean) / np.sqrt(max(len(matrices) - 1, 1)))

    # An angle that is off by ε adds ε dM/dθ S to the intensity of its state, at every wavelength alike.
    typical, step = _typical(draws), 1e-6
    modulation = modulation_matrix(typical, *scheme.angles)
    inverse = demodulation_matrix(modulation)
    turned = np.array([modulation_matrix(typical, *(scheme.angles + step * e)) for e in np.eye(2)[..., None]])
    error = np.sqrt(np.mean(draws["angle_jitter"] ** 2)) * scheme.jitter_share
    jitter = np.einsum("es,ks,esj,jr->eskr", error, inverse, (turned - modulation) / step, mean, optimize=True)

    residual = scheme.mixing - modulation @ (inverse @ scheme.mixing)
    return Demodulation(mean, calibration, fewest_factors(np.concatenate(jitter)), residual, scheme.mixing)
