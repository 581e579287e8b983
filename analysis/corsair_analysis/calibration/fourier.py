"""The intensity as a Fourier series in the four angles: `harmonics(angles) @ coefficients(values)`.

The first factor is computed once for a set of states, and the second costs the same for any number of them.
This is the NumPy twin of optics.stan, which explains both the general series and the shorter `ideal` one.
"""

from collections.abc import Mapping

import numpy as np

from ..optics import Array, plate_of, polarizer

Draws = Mapping[str, Array]
"""Every parameter's values, in arrays that broadcast against each other."""

FLAWS = tuple(
    f"{unit}_{flaw}" for unit in ("cu", "pol") for flaw in ("diattenuation", "ellipticity", "depolarization", "leakage")
)
"""The terms that the ideal series lacks."""

_FREQUENCIES = np.array(
    [[2.0, 0, 0, -2], [-2, 4, 0, -2], [2, 0, -4, 2], [-2, 4, -4, 2], [2, -2, -2, 2], [2, -2, 2, -2]]
)

# R(a) = parts[0] + parts[1] cos 2a + parts[2] sin 2a
_ROTATION_PARTS = np.zeros((3, 4, 4))
_ROTATION_PARTS[0, [0, 3], [0, 3]] = _ROTATION_PARTS[1, [1, 2], [1, 2]] = 1
_ROTATION_PARTS[2, [1, 2], [2, 1]] = 1, -1
_TURN = _ROTATION_PARTS.reshape(12, 4).T


def _turned(stokes: Array) -> Array:
    """Each part of a rotation applied to each row of `stokes`."""
    return (stokes.reshape(-1, 4) @ _TURN).reshape(*stokes.shape[:-2], -1, 4)


def _vector(*components: Array | float) -> Array:
    result = np.empty((*np.broadcast(*components).shape, len(components)))
    for k, component in enumerate(components):
        result[..., k] = component
    return result


def _products(slow: Array, fast: Array) -> Array:
    both = slow[..., :, None] * fast[..., None, :]
    return both.reshape(*both.shape[:-2], -1)


def _turn(angle: Array) -> Array:
    return _vector(1.0, np.cos(2 * angle), np.sin(2 * angle))


def coefficients(values: Draws, ideal: bool) -> Array:
    """Fourier coefficients (..., term) of the light on the detector."""
    return (_ideal_coefficients if ideal else _mueller_coefficients)(values)


def _mueller_coefficients(values: Draws) -> Array:
    lamp = _vector(1.0, values["lamp_q"], values["lamp_u"], 0.0)[..., None, :]
    first = values["gain"][..., None, None] * polarizer(values["cu_polarizer_offset"], values["cu_leakage"])
    calibration_unit = _turned(_turned(lamp) @ first.mT) @ plate_of("cu", values, 0.0).mT
    analyser = polarizer(0.0, values["pol_leakage"])[..., :1, :]
    polarimeter = _turned(_turned(analyser) @ plate_of("pol", values, 0.0))
    both = polarimeter @ calibration_unit.mT
    return both.reshape(*both.shape[:-2], 81)


def _ideal_coefficients(values: Draws) -> Array:
    cu, pol, offset = values["cu_retardance"], values["pol_retardance"], values["cu_polarizer_offset"]
    cu_kept, pol_kept, circular = np.cos(cu / 2) ** 2, np.cos(pol / 2) ** 2, np.sin(cu) * np.sin(pol) / 2
    both = cu_kept * pol_kept
    amplitude = _vector(both, pol_kept - both, cu_kept - both, 1 - cu_kept - pol_kept + both, circular, -circular)
    phase = _vector(offset, values["cu_offset"], values["pol_offset"], 0.0) @ _FREQUENCIES.T
    cosines, sines = amplitude * np.cos(phase), amplitude * np.sin(phase)
    modulation = np.concatenate([np.ones_like(sines[..., :1]), cosines, sines], -1)
    q, u, c, s = values["lamp_q"], values["lamp_u"], np.cos(2 * offset), np.sin(2 * offset)
    return _products(values["gain"][..., None] / 4 * _vector(1.0, q * c + u * s, u * c - q * s), modulation)


def harmonics(angles: Array, ideal: bool) -> Array:
    """Fourier terms (..., term) of states (..., 4)."""
    cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(angles, -1, 0)
    if ideal:
        phase = angles @ _FREQUENCIES.T
        return _products(
            _turn(cu_lp), np.concatenate([np.ones_like(phase[..., :1]), np.cos(phase), -np.sin(phase)], -1)
        )
    polarimeter = _products(_turn(pol_wp - pol_lp), _turn(cu_wp - pol_wp))
    return _products(polarimeter, _products(_turn(cu_lp), _turn(cu_wp - cu_lp)))


def harmonic_slopes(angles: Array, ideal: bool, element: int) -> Array:
    """Their derivative by one element's angle. Only 2θ and 4θ occur, so four samples give it exactly."""
    samples = harmonics(np.stack([angles + k * np.pi / 8 * np.eye(4)[element] for k in (1, -1, 2, -2)]), ideal)
    return np.asarray(2 * (samples[0] - samples[1]) + (1 - np.sqrt(2)) * (samples[2] - samples[3]))
