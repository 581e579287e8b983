"""Fits of one simulated bench under many seeds, and the statistics that the analyses take over them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ..calibration import calibrate
from ..calibration.baseline import Baseline, ucomp_baseline
from ..calibration.model import ModelSource
from ..calibration.simulation import PAPER_TRUTH
from ..measurements import Measurements
from . import benches


@dataclass(frozen=True)
class Fits:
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
    ) -> Fits:
        return Fits([calibrate(bench(seed), model=model, engine=self.engine) for seed in range(count)], truth)

    @cached_property
    def fits(self) -> Fits:
        return self.repeat(benches.random_bench, self.seeds)

    @cached_property
    def baseline(self) -> Baseline:
        return ucomp_baseline(benches.grid_bench(0), optimizer="cma")
