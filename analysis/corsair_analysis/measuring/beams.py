"""First estimates by plain least squares, and what two beams add to them. Arrays begin with (beam, exposure)."""

import numpy as np

from ..errors import InputError
from ..optics import Array
from .noise import weighted


def _fit(columns: Array, values: Array) -> Array:
    return np.asarray(np.linalg.lstsq(columns.reshape(values.size, -1), values.ravel())[0])


def beam_ratio(design: Array, light: Array) -> tuple[float, Array]:
    """The second beam's gain over the design's, and the column (beam, exposure, 1) by which its error acts."""
    ratio, estimate = 1.0, _fit(design, light)
    for _ in range(20):
        scaled = design * [[[1.0]], [[ratio]]]
        column = (scaled @ estimate * [[0], [1]])[..., None]
        size = np.abs(column).max() + 1e-300
        solution, flicker = first_estimate(np.concatenate([scaled, column / size], axis=-1), light)
        estimate, change = solution[:-1], solution[-1] / size
        ratio *= np.exp(np.clip(change, -0.5, 0.5))
        if abs(change) < 1e-9:
            break
    # The part of the column that no polarisation imitates must stand well out of the noise.
    axes = beam_axes(scaled @ estimate, flicker)
    white, effect = weighted(axes, scaled), weighted(axes, column)[:, 0]
    own = np.linalg.norm(effect - white @ _fit(white, effect))
    residual = weighted(axes, (light - scaled @ estimate)[..., None])
    noise = np.linalg.norm(residual) / np.sqrt(max(light.size - len(solution), 1))
    if own <= max(1e-6 * np.linalg.norm(column), 10 * noise) or abs(change) > 1e-3:
        raise InputError(
            "The calibration has one beam, and these readings cannot tell the second beam's gain from polarisation. "
            "Calibrate with both beams, or turn the polarimeter's plate to more angles."
        )
    return ratio, column / size


def beam_axes(light: Array, flicker: float) -> Array:
    """Matrices (beam, beam, exposure) that make noise white, if it is constant but for the source's flicker."""
    if len(light) == 1:
        return np.ones_like(light)[None]
    light = np.where(light.any(axis=0), light, 1e-100)
    size = np.hypot(*light)
    along = light / size / np.sqrt(1 + flicker * size**2 / np.mean(size**2))
    return np.array([along, [light[1] / size, -light[0] / size]])


def first_estimate(design: Array, light: Array) -> tuple[Array, float]:
    """Least squares, and how much more two beams vary together than apart. Their shares then count for more."""
    estimate, flicker = _fit(design, light), 1.0
    for _ in range(12 if len(light) == 2 and design.shape[1] > design.shape[2] else 0):
        expected, before = design @ estimate, flicker
        together, apart = (weighted(beam_axes(expected, 0), (light - expected)[..., None]) ** 2).reshape(2, -1)
        flicker = float(np.clip(together.sum() / (apart.sum() + 1e-300), 1, 1e9))
        axes = beam_axes(expected, flicker)
        estimate = _fit(weighted(axes, design), weighted(axes, light[..., None]))
        if flicker < 1.1 * before:
            break
    return estimate, flicker
