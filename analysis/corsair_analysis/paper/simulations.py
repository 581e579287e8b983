"""The paper's benches, simulated. It does not state its noise: these settings give its Table 2."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..calibration import calibrate
from ..calibration.baseline import Baseline, ucomp_baseline
from ..calibration.model import ModelSource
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


@dataclass(frozen=True)
class RepeatedFits:
    """One calibration for each seed. Statistics are labelled by ``seed`` and ``parameter``."""

    each: Sequence[xr.DataTree]
    truth: Mapping[str, float]

    @cached_property
    def summary(self) -> xr.Dataset:
        summaries = [fit["summary"].to_dataset().isel(wavelength_nm=0, drop=True) for fit in self.each]
        return xr.concat(summaries, "seed")

    @cached_property
    def _true(self) -> xr.DataArray:
        return xr.DataArray(list(self.truth.values()), {"parameter": list(self.truth)})

    @property
    def errors(self) -> xr.DataArray:
        return self.summary["mean"] - self._true

    @property
    def coverage(self) -> float:
        return float(((self.summary["hdi_low"] <= self._true) & (self._true <= self.summary["hdi_high"])).mean())

    @property
    def typical(self) -> xr.DataTree:
        """The fit whose distance from the truth, in its own SDs, is the median."""
        distance = ((self.errors / self.summary["sd"]) ** 2).sum("parameter")
        return self.each[int(np.argsort(distance.values)[len(self.each) // 2])]

    def median(self, name: str, statistic: str = "mean") -> float:
        return float(self.summary[statistic].sel(parameter=name).median())

    def half_width(self, name: str) -> float:
        return float((self.summary["hdi_high"] - self.summary["hdi_low"]).sel(parameter=name).median()) / 2


@dataclass
class Study:
    """The size of a reproduction, and the results that several analyses share."""

    seeds: int
    few_seeds: int
    state_counts: Sequence[int]
    corona_size: int
    engine: str

    def repeat(
        self,
        bench: Callable[[int], Measurements],
        count: int,
        model: ModelSource = "paper",
        truth: Mapping[str, float] = PAPER_TRUTH,
    ) -> RepeatedFits:
        return RepeatedFits([calibrate(bench(seed), model=model, engine=self.engine) for seed in range(count)], truth)

    @cached_property
    def fits(self) -> RepeatedFits:
        return self.repeat(random_bench, self.seeds)

    @cached_property
    def baseline(self) -> Baseline:
        return ucomp_baseline(grid_bench(0), optimizer="cma")
