"""From draws to the numbers that are kept."""

import numpy as np
from numpy.typing import NDArray

from ..calibration.sampling import HDI_PROBABILITY
from ..optics import Array, half_turn
from ..stokes.results import QUANTITIES, STATISTICS, Quantity

_BEYOND = 5  # standard deviations past a limit, from which a value is shown as it was measured


def statistics(kind: str, draws: dict[str, Array], known: NDArray[np.bool_]) -> dict[str, Array]:
    """Every variable of one wavelength, from draws (..., part, draw). What has no draws, or is not `known`, is NaN."""
    result: dict[str, Array] = {}
    for name, quantity in QUANTITIES[kind].items():
        values = np.full((len(STATISTICS), *quantity.shape), np.nan)
        if name in draws:
            values = _summary(draws[name], quantity)
        if quantity.dims:
            values[:, ~known.reshape(quantity.shape)] = np.nan
        if name.endswith("azimuth"):
            values[[0, -2, -1]] += half_turn(values[0]) - values[0]
        result |= {name + ending: value for ending, value in zip(STATISTICS.values(), values, strict=True)}
    if kind == "mueller":
        covariance = np.full((16, 16), np.nan)
        if "mueller" in draws:
            errors = draws["mueller"][:, :, 0].reshape(16, -1) - result["mueller"].reshape(16, 1)
            covariance = errors @ errors.T / errors.shape[1]
        result["mueller_covariance"] = covariance.reshape(4, 4, 4, 4)
    return result


def _summary(draws: Array, quantity: Quantity) -> Array:
    """In the order of `STATISTICS`."""
    means = draws.mean(axis=-1)
    errors = draws - means[..., None]
    ordered = np.sort(draws[..., 0, :])
    tail = round((1 - HDI_PROBABILITY) / 2 * ordered.shape[-1] - 0.5)
    mean, low, high = means[..., 0], ordered[..., tail], ordered[..., -1 - tail]
    sd, sd_cal, sd_noise = np.moveaxis(np.sqrt(np.vecdot(errors, errors) / draws.shape[-1]), -1, 0)
    least, most = quantity.limits
    if not quantity.dims and least - _BEYOND * sd - 1e-9 <= mean <= most + _BEYOND * sd + 1e-9:
        # An interval that is cut at a limit keeps some width, however far noise has pushed it.
        mean, low, high = np.clip([mean, min(low, most - sd), max(high, least + sd)], least, most)
    return np.array([mean, sd, sd_cal, sd_noise, low, high])
