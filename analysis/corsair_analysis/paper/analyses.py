"""The paper's analyses, one function each, and a comparison of its model with our default one.

Each analysis calls the library on simulated readings, and adds its numbers and figures to a `Findings`.
"""

import math
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from ..calibration import compare_models, predictive_check, summarize
from ..calibration.baseline import ucomp_baseline
from ..calibration.budget import retardance_budget
from ..calibration.checks import noise_recovery, precision_by_states, retardances_only
from ..calibration.model import PAPER_NOMINALS
from ..calibration.simulation import PAPER_TRUTH
from ..calibration.thresholds import HDI_PROBABILITY
from ..optics import demodulation_matrix, modulation_matrix
from ..reports.calibration_figures import corner_figure, demodulation_figure, precision_figure, predictive_figure
from ..reports.page import ReportTable, Text
from ..reports.wording import INTERVAL, efficiency_table, error_matrix_table
from ..stokes.demodulation import demodulation_posterior
from .comparison import Findings
from .error_shares import paper_study, study_figures
from .simulations import (
    GRID_INPUTS,
    HAND_SETTING_SD,
    LAB_TRUTH,
    RepeatedFits,
    Study,
    grid_bench,
    lab_bench,
    random_bench,
)

# Each entry has the mean, and the distances from it to the ends of the HDI.
# Retardances are differences from their nominal values.
_TABLE_2 = {
    "lamp_q": (0.0319, 0.0007, 0.0007),
    "lamp_u": (0.0111, 0.0008, 0.0009),
    "cu_retardance": (0.1515, 0.0016, 0.0017),
    "pol_retardance": (-0.3852, 0.0020, 0.0018),
    "cu_offset": (-0.0341, 0.0005, 0.0006),
    "pol_offset": (0.0217, 0.0004, 0.0004),
}
_TABLE_3_HALF_WIDTHS = {"IQ": 0.00105, "IU": 0.0004, "QQ": 0.00105, "QU": 0.00145, "VV": 0.0009}
_TABLE_4 = {  # for I, Q, U, V, B_LOS and the azimuth
    ("mse_photon", "photon MSE"): (2.10e-7, 3.13e-8, 3.13e-8, 3.56e-9, 614, 1.48e-5),
    ("mse_cal", "calibration MSE"): (1.54e-10, 2.39e-10, 5.44e-10, 2.79e-16, 4.67e-7, 3.47e-7),
    ("share", "calibration's share"): (7.35e-4, 7.59e-3, 1.71e-2, 7.84e-8, 7.61e-10, 2.29e-2),
}


def posterior(study: Study, found: Findings) -> None:
    """Reproduce Table 2 and Fig. 3: the posterior of the simulated bench, beside the UCoMP baseline."""
    fits = study.fits
    ours = summarize(fits.typical)["fits"][0]["parameters"]
    baselines = ucomp_baseline(grid_bench(0)).values, study.baseline.values
    rows = []
    for name, (mean, above, below) in _TABLE_2.items():
        found.simulated("Table 2", f"{name}, HDI half-width", (above + below) / 2, fits.half_width(name))
        own, nominal = ours[name], PAPER_NOMINALS.get(name, 0.0)
        printed = f"{mean:.4f} +{above:.4f} -{below:.4f}"
        high, low = own["hdi_high"] - own["mean"], own["hdi_low"] - own["mean"]
        fitted = f"{own['mean'] - nominal:.4f} {high:+.4f} {low:+.4f}"
        points = [f"{values[name] - nominal:.4f}" if name in values else "" for values in (PAPER_TRUTH, *baselines)]
        rows.append([name, printed, fitted, *points, f"{own['r_hat']:.3f}", f"{own['ess_bulk']:.0f}"])
    found.simulated("Table 2", "sigma", 0.0006, fits.median("sigma"))
    unknown_seed = "The paper's figure comes from one simulation, whose random numbers are not public."
    found.irreproducible("Table 2", "share of true values in their HDI", 1, fits.coverage, unknown_seed)

    divergences = sum(int(fit["sample_stats"]["diverging"].sum()) for fit in fits.each)
    convergence = (
        f"{int(fits.summary['converged'].sum())} of {study.seeds} fits converged, with {divergences} "
        "divergent transitions in all. The UCoMP baseline (Appendix A; Powell and CMA-ES below) cannot use "
        f"random states, so it has readings of its own from the same bench: {GRID_INPUTS} inputs, "
        "each in 8 states."
    )
    caption = "Table 2: means and 94 % HDIs in radians. Retardances count from their nominal values."
    header = ["Parameter", "Printed", "Ours", "True", "Powell", "CMA-ES", "R-hat", "ESS"]
    found.blocks += [Text(convergence), ReportTable(caption, header, rows)]
    found.draw(
        "Fig. 3: the posterior, with the true values and the UCoMP baseline.",
        corner_figure(fits.typical, truth=PAPER_TRUTH, baseline=study.baseline),
    )


def predictive_checks(study: Study, found: Findings) -> None:
    """Reproduce Figs. 4 and 14 and Eq. 13: the posterior predictive checks with 50 and 100 states."""
    checks = [predictive_check(fit) for fit in study.fits.each]
    outside = [((check.observed < check.low) | (check.observed > check.high)).sum() for check in checks]
    larger = study.repeat(partial(random_bench, states=100), study.few_seeds)
    rms = [predictive_check(fit).attrs["rms_over_sigma"] for fit in larger.each]
    found.exact("Fig. 4", "readings of 50 outside their interval", 2, np.median(outside), 1)
    found.exact("Eq. 13", "RMS / sigma, 100 states", 0.96, np.median(rms), 0.02)
    found.draw("Fig. 4: 50 states.", predictive_figure(study.fits.typical))
    found.draw("Fig. 14: 100 states.", predictive_figure(larger.typical))


def demodulation(study: Study, found: Findings) -> None:
    """Reproduce Table 3 and Fig. 5: the cross-talk, and the posterior of the demodulation matrix."""
    schemes = [demodulation_posterior(fit, truth=PAPER_TRUTH) for fit in study.fits.each]
    errors, matrices = (  # (seed, row, column, draw)
        np.array([scheme[name].stack(sample=("chain", "draw")) for scheme in schemes])
        for name in ("error_matrix", "demodulation")
    )
    widths = np.median(np.diff(array_stats.hdi(errors, HDI_PROBABILITY))[..., 0], axis=0) / 2
    for entry, printed in _TABLE_3_HALF_WIDTHS.items():
        width = widths[tuple(map("IQUV".index, entry))]
        found.simulated("Table 3", f"{entry[0]} from {entry[1]}, HDI half-width", printed, width)
    departure = np.abs(errors - np.eye(4)[..., None]).max(axis=(0, 3))
    found.exact("Table 3", "largest cross-talk into V", 0, departure[3, :3].max(), 1e-12)
    found.exact("Table 3", "largest cross-talk from V", 0, departure[:3, 3].max(), 1e-12)
    found.exact("Table 3", "largest cross-talk from I", 0, departure[1:, 0].max(), 1e-12)

    true = demodulation_matrix(modulation_matrix(PAPER_TRUTH))
    low, high = np.moveaxis(array_stats.hdi(matrices, HDI_PROBABILITY), -1, 0)
    covered = np.mean((low <= true) & (true <= high))
    z = (matrices.mean(axis=-1) - true) / matrices.std(axis=-1)
    scatter = (
        "The 32 entries follow from two parameters, so one simulation's figure scatters widely. Ours is "
        "over all seeds. An RMS z above 1 would mean over-confidence, not the under-confidence that the "
        "paper reads in it."
    )
    found.irreproducible("Fig. 5", "true entries of 32 in their HDI", 30, 32 * covered, scatter)
    found.irreproducible("Fig. 5", "RMS z of the entries", 1.298, np.sqrt(np.mean(z**2)), scatter)

    typical = demodulation_posterior(study.fits.typical, truth=PAPER_TRUTH)
    found.draw(
        "Fig. 5: the demodulation matrix (top), and the posterior of each entry (bottom).",
        demodulation_figure(typical, truth=PAPER_TRUTH, baseline=study.baseline),
    )
    found.blocks += [error_matrix_table("Table 3: the error matrix D·M*.", typical), efficiency_table(typical)]


def field_maps(study: Study, found: Findings) -> None:
    """Reproduce Table 4 and Figs. 6 to 8: the calibration error of field maps, beside their photon noise."""
    maps = paper_study(study.fits.typical, PAPER_TRUTH, study.corona_size)
    private = (
        "The paper's coronal model and photon rate are not public. Ours is a synthetic corona, at the rate "
        "that gives I the paper's photon MSE. Only the photon MSEs of Q, U and V follow from that alone."
    )
    for (key, label), values in _TABLE_4.items():
        for name, printed in zip([*"IQUV", "b_los", "azimuth"], values, strict=True):
            row = "Table 4", f"{name}, {label}", printed, float(maps[key].sel(quantity=name))
            if key == "mse_photon" and name in ("Q", "U", "V"):
                found.exact(*row, 0.1 * printed)
            else:
                found.irreproducible(*row, private)
    conclusion = (
        "The paper concludes that photon noise dominates. Here, calibration's largest share of the mean "
        f"squared error is {100 * float(maps['share'].max()):.2g} %, in {maps['share'].idxmax().item()}."
    )
    found.blocks.append(Text(conclusion))
    for caption, figure in study_figures(maps):
        found.draw(caption, figure)


def number_of_states(study: Study, found: Findings) -> None:
    """Reproduce Appendix B: how the precision grows with the number of states."""
    fraction = study.fits.median("lamp_u", "sd") / study.fits.median("lamp_u")
    found.simulated("App. B", "lamp_u, SD / mean at 50 states", 0.05, fraction, "Printed as an upper limit.")
    largest = study.repeat(partial(random_bench, states=max(study.state_counts)), 1).typical
    precision = precision_by_states(largest, study.state_counts).sel(parameter=list(PAPER_TRUTH))
    found.draw(
        "Fig. 12, from subsets of one simulation. As in the paper, a retardance counts from its nominal value.",
        precision_figure(precision, nominal=PAPER_NOMINALS),
    )


def photon_noise(study: Study, found: Findings) -> None:
    """Reproduce Appendix C: whether σ recovers the noise when there is photon noise alone."""
    bench, noise = study.fits.typical, 1e-4
    truth = {name: float(bench["posterior"][name].mean()) for name in PAPER_NOMINALS} | {"sigma": noise}
    fits = RepeatedFits([noise_recovery(bench, noise, seed=seed) for seed in range(study.few_seeds)], truth)
    found.exact("App. C", "sigma under photon noise alone", noise, fits.median("sigma"), 0.2 * noise)
    found.draw("Fig. 13: both retardances and σ, under photon noise alone.", corner_figure(fits.typical, truth=truth))


_TABLE_5 = {  # the mean and the HDI's half-width
    "cu_retardance": (LAB_TRUTH["cu_retardance"], 0.0515),
    "pol_retardance": (LAB_TRUTH["pol_retardance"], 0.0492),
    "sigma": (0.0292, 0.004),
}


def lab_prototype(study: Study, found: Findings) -> None:
    """Simulate Section 5's lab prototype, and compare its posterior with Table 5 and Fig. 10."""
    fits = study.repeat(lab_bench, study.few_seeds, retardances_only({}), LAB_TRUTH)
    private = (
        "The lab data are not public. Ours are simulated with Table 5's retardances and the noise that the "
        "paper names (0.02 in intensity, 0.5° in angle, 8 bits), which falls short of the σ that it measured."
    )
    for name, (mean, width) in _TABLE_5.items():
        found.irreproducible("Table 5", name, mean, fits.median(name), private)
        found.irreproducible("Table 5", f"{name}, HDI half-width", width, fits.half_width(name), private)
    found.draw("Fig. 10, simulated.", corner_figure(fits.typical, truth=LAB_TRUTH))


def error_budget(_: Study, found: Findings) -> None:
    """Reproduce Table 6 and Eqs. 11 and 12: the error budget of the prototype's retardances."""
    budget = partial(retardance_budget, 670, bandwidth_nm=10, angle_sd=HAND_SETTING_SD, states=100)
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
    discrepancy = "The paper's own shift (0.153 rad, Table 5) and combined error (0.393 rad) give 0.39."
    found.irreproducible("Eq. 12", "z-score", 0.42, pol.z_score(_TABLE_5["pol_retardance"][0], 0.05), discrepancy)


EXPLANATION = Text(
    "Angle jitter makes some states noisier than others. The paper gives all states one σ; the lab model "
    "infers the jitter and weighs each state by it. Both see the same readings here. By default the lab "
    "model also fits the gain, the dark level, the polariser's offset and noise that grows with the reading. The "
    "paper takes those as known, and so does “lab, six free”. The polariser's offset is what widens the intervals "
    "of the other offsets."
)
# The terms of the lab model that the paper takes as known.
_KNOWN = {name: {"fixed": 0} for name in ("dark", "shot_noise", "flicker")}
_KNOWN |= {"gain": {"fixed": 1}, "cu_polarizer_offset": {"fixed_deg": 0}}


def lab_model(study: Study) -> ReportTable:
    """Tabulate the errors, intervals and predictive scores of the lab model and the paper's, on the same readings."""
    models = {
        "paper": study.fits,
        "lab, six free": study.repeat(random_bench, study.seeds, {"base": "lab", "parameters": _KNOWN}),
        "lab, default": study.repeat(random_bench, study.seeds, "lab"),
    }
    errors = [(fits.errors**2).mean("seed") ** 0.5 for fits in models.values()]
    ranks = [
        compare_models({label: fits.each[seed] for label, fits in models.items()}) for seed in range(study.few_seeds)
    ]
    elpd = np.mean([rank["elpd"].sel(model=list(models)) for rank in ranks], axis=0)
    rows = {}
    for name in PAPER_TRUTH:
        rows[f"{name}, RMS error"] = [f"{float(rms.sel(parameter=name)):.5f}" for rms in errors]
    for name in PAPER_TRUTH:
        rows[f"{name}, HDI half-width"] = [f"{fits.half_width(name):.5f}" for fits in models.values()]
    rows["times smaller RMS error, mean of the six"] = [f"{float((errors[0] / rms).mean()):.2f}" for rms in errors]
    rows[f"true values in their {INTERVAL} HDI"] = [f"{100 * fits.coverage:.0f} %" for fits in models.values()]
    rows[f"gain in PSIS-LOO elpd, mean of {len(ranks)} seeds"] = [f"{gain:.1f}" for gain in elpd - elpd[0]]
    caption = f"The lab model beside the paper's, over {study.seeds} seeds (radians)"
    return ReportTable(caption, ["", *models], [[label, *cells] for label, cells in rows.items()])
