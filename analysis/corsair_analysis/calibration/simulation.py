"""Simulated calibration readings, as in the paper's Section 4.1."""

import numpy as np
from numpy.typing import ArrayLike

from ..measurements import Measurements
from ..optics import Array, Values, intensity
from .model import PAPER_NOMINALS

PAPER_TRUTH = {
    "lamp_q": 0.0314,
    "lamp_u": 0.0112,
    "cu_retardance": PAPER_NOMINALS["cu_retardance"] + 0.152,
    "pol_retardance": PAPER_NOMINALS["pol_retardance"] - 0.384,
    "cu_offset": -0.034,
    "pol_offset": 0.022,
}
"""The true values of the paper's Table 2."""


def random_states(count: int, rng: np.random.Generator) -> Array:
    """Draw states (count, 4) with the analyser at 0, and the other three angles uniform between 0 and π."""
    return rng.uniform(0, np.pi, (count, 4)) * [1, 1, 1, 0]


def simulate(
    values: Values,
    states: int | ArrayLike = 50,
    *,
    jitter: float = 1e-3,
    noise: float = 1e-4,
    rng: np.random.Generator,
    wavelength_nm: float = np.nan,
) -> Measurements:
    """Simulate the readings of a bench with the given parameters, which may include `gain` and `dark`.

    `states` is a number of random states, or their angles (state, 4). Each element that moves misses its angle by a
    normal error with the sd `jitter`, in radians. Each reading has normal noise with the sd `noise` × gain.
    """
    angles = random_states(states, rng) if isinstance(states, int) else np.asarray(states, dtype=float)
    actual = angles + jitter * rng.standard_normal(angles.shape) * (np.ptp(angles, axis=0) > 0)
    light = intensity(values, actual) + noise * rng.standard_normal(len(angles))
    readings = np.add(values.get("dark", 0.0), np.multiply(values.get("gain", 1.0), light))
    index = np.arange(len(angles))
    return Measurements(angles, readings, np.full(len(angles), wavelength_nm), index, index + 1, source="simulation")
