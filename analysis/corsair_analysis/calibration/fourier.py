"""The intensity of ideal optics as a Fourier series in the four angles: `harmonics(angles) @ coefficients(values)`.

The first factor is computed once for a set of states, and the second costs the same for any number of them.
This is the NumPy twin of optics.stan, which explains the series.
"""

from collections.abc import Mapping

import numpy as np

from ..optics import Array

Draws = Mapping[str, Array]
"""Every parameter's values, in arrays that broadcast against each other."""

_FREQUENCIES = np.array(
    [[2.0, 0, 0, -2], [-2, 4, 0, -2], [2, 0, -4, 2], [-2, 4, -4, 2], [2, -2, -2, 2], [2, -2, 2, -2]]
)


def _vector(*components: Array | float) -> Array:
    result = np.empty((*np.broadcast(*components).shape, len(components)))
    for k, component in enumerate(components):
        result[..., k] = component
    return result


def _products(slow: Array, fast: Array) -> Array:
    both = slow[..., :, None] * fast[..., None, :]
    return both.reshape(*both.shape[:-2], both.shape[-2] * both.shape[-1])


def _turn(angle: Array) -> Array:
    return _vector(1.0, np.cos(2 * angle), np.sin(2 * angle))


def coefficients(values: Draws) -> Array:
    """Fourier coefficients (..., term) of the light on the detector."""
    cu, pol, offset = values["cu_retardance"], values["pol_retardance"], values["cu_polarizer_offset"]
    cu_kept, pol_kept, circular = np.cos(cu / 2) ** 2, np.cos(pol / 2) ** 2, np.sin(cu) * np.sin(pol) / 2
    both = cu_kept * pol_kept
    amplitude = _vector(both, pol_kept - both, cu_kept - both, 1 - cu_kept - pol_kept + both, circular, -circular)
    phase = _vector(offset, values["cu_offset"], values["pol_offset"], 0.0) @ _FREQUENCIES.T
    cosines, sines = amplitude * np.cos(phase), amplitude * np.sin(phase)
    modulation = np.concatenate([np.ones_like(sines[..., :1]), cosines, sines], -1)
    q, u, c, s = values["lamp_q"], values["lamp_u"], np.cos(2 * offset), np.sin(2 * offset)
    return _products(values["gain"][..., None] / 4 * _vector(1.0, q * c + u * s, u * c - q * s), modulation)


def harmonics(angles: Array) -> Array:
    """Fourier terms (..., term) of states (..., 4)."""
    phase = angles @ _FREQUENCIES.T
    modulation = np.concatenate([np.ones_like(phase[..., :1]), np.cos(phase), -np.sin(phase)], -1)
    return _products(_turn(angles[..., 0]), modulation)
