"""The paper's Section 5: its lab prototype, simulated, and that bench's error budget."""

import math
from functools import partial

from ..calibration.budget import retardance_budget
from ..calibration.checks import retardances_only
from ..reports.corner import corner_figure
from . import benches
from .comparison import Findings
from .seeds import Study

_TABLE_5 = {  # the mean and the HDI's half-width
    "cu_retardance": (benches.LAB_TRUTH["cu_retardance"], 0.0515),
    "pol_retardance": (benches.LAB_TRUTH["pol_retardance"], 0.0492),
    "sigma": (0.0292, 0.004),
}


def lab_prototype(study: Study, found: Findings) -> None:
    fits = study.repeat(benches.lab_bench, study.few_seeds, retardances_only({}), benches.LAB_TRUTH)
    private = (
        "The lab data are not public. Ours are simulated with Table 5's retardances and the noise that the "
        "paper names (0.02 in intensity, 0.5° in angle, 8 bits), which falls short of the σ that it measured."
    )
    for name, (mean, width) in _TABLE_5.items():
        found.irreproducible("Table 5", name, mean, fits.median(name), private)
        found.irreproducible("Table 5", f"{name}, HDI half-width", width, fits.half_width(name), private)
    found.draw("Fig. 10, simulated.", corner_figure(fits.typical, truth=benches.LAB_TRUTH))


def error_budget(_: Study, found: Findings) -> None:
    budget = partial(retardance_budget, 670, bandwidth_nm=10, angle_sd=benches.HAND_SETTING_SD, states=100)
    pol = budget(material="quartz", thickness_um=996.11)
    cu = budget(retardance=math.pi / 2, tolerance_waves=0.01, plate="cu", other_retardance=pol.retardance)
    found.exact("Eq. 11", "Pol retardance at 670 nm", 2.4338, pol.retardance, 5e-5)
    found.exact("Table 6", "Pol filter bandwidth", 0.390, pol.terms["Filter bandwidth"], 5e-4)
    found.exact("Table 6", "Pol Sellmeier model", 0.009, pol.terms["Sellmeier model"], 5e-4)
    found.exact("Table 6", "CU filter bandwidth", 0.007, cu.terms["Filter bandwidth"], 5e-4)
    found.exact("Table 6", "CU vendor tolerance", 0.063, cu.terms["Vendor tolerance"], 5e-4)
    sampled = "The paper sampled this term on its own states. Ours is the mean for 100 random states."
    for name, plate, total in (("Pol", pol, 0.390), ("CU", cu, 0.064)):
        found.simulated("Table 6", f"{name} angle setting", 0.006, plate.terms["Angle setting"], sampled)
        found.exact("Table 6", f"{name} total", total, plate.total, 1e-3)
    slip = "The paper's own shift (0.153 rad, Table 5) and combined error (0.393 rad) give 0.39."
    found.irreproducible("Eq. 12", "z-score", 0.42, pol.z_score(_TABLE_5["pol_retardance"][0], 0.05), slip)
