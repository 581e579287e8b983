"""The paper's benches, simulated. It does not state its noise: these settings give its Table 2."""

from dataclasses import replace

import numpy as np

from ..calibration.simulation import PAPER_TRUTH, random_states, simulate
from ..measurements import Measurements
from ..optics import CORSAIR_SCHEME

LAB_TRUTH = {"cu_retardance": 1.5791, "pol_retardance": 2.5872}
"""What the paper's Table 5 found, taken here as the truth."""

HAND_SETTING_SD = np.radians(0.5)
GRID_INPUTS = 12


def random_bench(seed: int, states: int = 50) -> Measurements:
    """Section 4: random states, with 1 mrad of jitter and an intensity noise of 0.0001."""
    return simulate(PAPER_TRUTH, states, rng=np.random.default_rng(seed))


def grid_bench(seed: int) -> Measurements:
    """Appendix A: the same bench, with each random input measured in CORSAIR's eight states."""
    rng = np.random.default_rng(seed)
    angles = np.repeat(random_states(GRID_INPUTS, rng), len(CORSAIR_SCHEME), axis=0)
    angles[:, 2] = np.tile(CORSAIR_SCHEME, GRID_INPUTS)
    return simulate(PAPER_TRUTH, angles, rng=rng)


def lab_bench(seed: int) -> Measurements:
    """Section 5: 100 states set by hand to whole degrees, and 8-bit readings with a noise of 0.02."""
    rng = np.random.default_rng(seed)
    angles = np.radians(np.degrees(random_states(100, rng)).round())
    readings = simulate(LAB_TRUTH, angles, jitter=HAND_SETTING_SD, noise=0.02, rng=rng)
    return replace(readings, intensity=(255 * readings.intensity).round() / 255)
