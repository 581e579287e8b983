"""What the analyses share: their size, the fits of the simulated bench, and statistics over seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..baseline import Baseline, ucomp_baseline
from ..calibration import calibrate, summarize
from ..calibration.model import ModelSource
from ..calibration.simulation import PAPER_TRUTH
from ..measurements import Measurements
from ..optics import Array
from ..reports.page import Block, Table
from ..reports.wording import parameter_table
from . import benches
from .comparison import Comparison

Findings = tuple[list[Comparison], list[Block]]


@dataclass
class Study:
    """The size of a reproduction, and the fits that several analyses share."""

    seeds: range
    state_counts: Sequence[int]
    corona_size: int
    engine: str

    def fit(self, readings: Measurements, model: ModelSource = "paper") -> xr.DataTree:
        return calibrate(readings, model=model, engine=self.engine)

    @cached_property
    def fits(self) -> list[xr.DataTree]:
        return [self.fit(benches.random_bench(seed)) for seed in self.seeds]

    @cached_property
    def baseline(self) -> Baseline:
        return ucomp_baseline(benches.grid_bench(0), optimizer="cma")


def statistic(fits: Sequence[xr.DataTree], key: str, names: Sequence[str]) -> Array:
    """Shape (fit, name)."""
    return np.array([fit["summary"].dataset[key].sel(parameter=list(names)).values[:, 0] for fit in fits])


def half_widths(fits: Sequence[xr.DataTree], names: Sequence[str]) -> Array:
    return np.asarray(
        np.median(statistic(fits, "hdi_high", names) - statistic(fits, "hdi_low", names), 0) / 2
    )


def coverage(fits: Sequence[xr.DataTree]) -> float:
    names, truth = list(PAPER_TRUTH), np.array(list(PAPER_TRUTH.values()))
    low, high = (statistic(fits, key, names) for key in ("hdi_low", "hdi_high"))
    return float(np.mean((low <= truth) & (truth <= high)))


def fit_table(caption: str, fit: xr.DataTree, truth: Mapping[str, float]) -> Table:
    return replace(parameter_table(summarize(fit)["fits"][0], truth), caption=caption)
