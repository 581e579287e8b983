"""The paper's Section 5: its lab prototype, simulated, and that bench's error budget."""

import math
from typing import Any

import numpy as np

from ..budget import retardance_budget
from ..reports.corner import corner_figure
from ..reports.page import Picture
from ..studies import retardances_only
from . import benches
from .comparison import Comparison, simulated
from .study import Findings, Study, fit_table, half_widths, statistic


def lab_prototype(study: Study) -> Findings:
    fits = [study.fit(benches.lab_bench(seed), retardances_only({})) for seed in study.seeds[:5]]
    private = (
        "The lab data are not public. Ours are simulated with Table 5's retardances and the noise that the "
        "paper names (0.02 in intensity, 0.5° in angle, 8 bits), which falls short of the σ that it measured."
    )
    names = ["cu_retardance", "pol_retardance", "sigma"]
    means = np.median(statistic(fits, "mean", names), axis=0)
    comparisons = []
    for name, mean, width, printed_mean, printed_width in zip(
        names,
        means,
        half_widths(fits, names),
        [*benches.LAB_TRUTH.values(), 0.0292],
        [0.0515, 0.0492, 0.004],
        strict=True,
    ):
        comparisons.append(Comparison("Table 5", name, printed_mean, mean, None, private))
        comparisons.append(
            Comparison("Table 5", f"{name}, HDI half-width", printed_width, width, None, private)
        )
    return comparisons, [
        fit_table("Table 5, simulated, for the first seed.", fits[0], benches.LAB_TRUTH),
        Picture("Fig. 10, simulated.", corner_figure(fits[0], truth=benches.LAB_TRUTH)),
    ]


def error_budget(_: Study) -> Findings:
    bench: dict[str, Any] = {"bandwidth_nm": 10, "angle_sd": benches.HAND_SETTING_SD, "states": 100}
    pol = retardance_budget(670, material="quartz", thickness_um=996.11, **bench)
    cu = retardance_budget(
        670,
        retardance=math.pi / 2,
        tolerance_waves=0.01,
        plate="cu",
        other_retardance=pol.retardance,
        **bench,
    )
    sampled = "The paper sampled this term on its own states. Ours is the mean for 100 random states."
    slip = "The paper's own shift (0.153 rad, Table 5) and combined error (0.393 rad) give 0.39."
    exact = {
        "Pol filter bandwidth": (0.390, pol.terms["Filter bandwidth"]),
        "Pol Sellmeier model": (0.009, pol.terms["Sellmeier model"]),
        "CU filter bandwidth": (0.007, cu.terms["Filter bandwidth"]),
        "CU vendor tolerance": (0.063, cu.terms["Vendor tolerance"]),
    }
    return [
        Comparison("Eq. 11", "Pol retardance at 670 nm", 2.4338, pol.retardance, 5e-5),
        *(Comparison("Table 6", name, *values, 5e-4) for name, values in exact.items()),
        simulated("Table 6", "Pol angle setting", 0.006, pol.terms["Angle setting"], sampled),
        simulated("Table 6", "CU angle setting", 0.006, cu.terms["Angle setting"], sampled),
        Comparison("Table 6", "Pol total", 0.390, pol.total, 1e-3),
        Comparison("Table 6", "CU total", 0.064, cu.total, 1e-3),
        Comparison(
            "Eq. 12", "z-score", 0.42, pol.z_score(benches.LAB_TRUTH["pol_retardance"], 0.05), None, slip
        ),
    ], []
