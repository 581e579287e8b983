"""Simulations of the paper's benches, and statistics of their calibrations over many seeds.

The paper does not state the noise of its simulation. The settings here were chosen to give its Table 2.
"""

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
"""The retardances that the paper's Table 5 found, which are the truth of the simulated prototype."""

HAND_SETTING_SD = np.radians(0.5)  # the error of an angle that is set by hand, from the paper's Section 5
GRID_INPUTS = 12  # the number of input polarisation states for the UCoMP baseline


def random_bench(seed: int, states: int = 50) -> Measurements:
    """Simulate Section 4's readings: random states, with 1 mrad of angle jitter and an intensity noise of 0.0001."""
    return simulate(PAPER_TRUTH, states, rng=np.random.default_rng(seed))


def grid_bench(seed: int) -> Measurements:
    """Simulate Appendix A's readings: the same bench, with each random input measured in CORSAIR's eight states."""
    rng = np.random.default_rng(seed)
    angles = np.repeat(random_states(GRID_INPUTS, rng), len(CORSAIR_SCHEME), axis=0)
    angles[:, 2] = np.tile(CORSAIR_SCHEME, GRID_INPUTS)
    return simulate(PAPER_TRUTH, angles, rng=rng)


def lab_bench(seed: int) -> Measurements:
    """Simulate Section 5's readings: 100 states set by hand to whole degrees, with 8 bits and a noise of 0.02."""
    rng = np.random.default_rng(seed)
    angles = np.radians(np.degrees(random_states(100, rng)).round())
    readings = simulate(LAB_TRUTH, angles, jitter=HAND_SETTING_SD, noise=0.02, rng=rng)
    return replace(readings, intensity=(255 * readings.intensity).round() / 255)


@dataclass(frozen=True)
class RepeatedFits:
    """The calibrations of one simulated bench under several seeds, and the true parameters.

    Statistics have the dimensions ``seed`` and ``parameter``.
    """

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
        """The posterior means minus the true values."""
        return self.summary["mean"] - self._true

    @property
    def coverage(self) -> float:
        """The share of true values that lie in their highest-density interval (HDI)."""
        return float(((self.summary["hdi_low"] <= self._true) & (self._true <= self.summary["hdi_high"])).mean())

    @property
    def typical(self) -> xr.DataTree:
        """The fit with the median χ² from the truth, where each error is divided by its posterior SD."""
        distance = ((self.errors / self.summary["sd"]) ** 2).sum("parameter")
        return self.each[int(np.argsort(distance.values)[len(self.each) // 2])]

    def median(self, name: str, statistic: str = "mean") -> float:
        """Return the median over seeds of one statistic of a parameter."""
        return float(self.summary[statistic].sel(parameter=name).median())

    def half_width(self, name: str) -> float:
        """Return the median over seeds of the half-width of a parameter's HDI."""
        return float((self.summary["hdi_high"] - self.summary["hdi_low"]).sel(parameter=name).median()) / 2


@dataclass
class Study:
    """The sizes of a reproduction, and the fits that several of its analyses share.

    The main simulation is repeated with `seeds` seeds, and the costlier ones with `few_seeds`. `state_counts` are the
    numbers of states in Fig. 12, and `corona_size` is the side of the field maps in pixels.
    """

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
        """Calibrate the readings that `bench` simulates for each of the seeds 0 to `count` - 1."""
        return RepeatedFits([calibrate(bench(seed), model=model, engine=self.engine) for seed in range(count)], truth)

    @cached_property
    def fits(self) -> RepeatedFits:
        """The calibrations of Section 4's bench with the paper's model."""
        return self.repeat(random_bench, self.seeds)

    @cached_property
    def baseline(self) -> Baseline:
        """The UCoMP point calibration of Appendix A's readings, fitted by CMA-ES."""
        return ucomp_baseline(grid_bench(0), optimizer="cma")
