"""The paper's Section 4 and Appendices A to D: each a few library calls, beside the printed numbers."""


import numpy as np
from arviz_stats.base import array_stats

from ..baseline import ucomp_baseline
from ..calibration import predictive_check
from ..calibration.model import PAPER_NOMINALS
from ..calibration.sampling import HDI_PROBABILITY
from ..calibration.simulation import PAPER_TRUTH
from ..maps import paper_study
from ..maps.figures import study_figures
from ..optics import demodulation_matrix, modulation_matrix
from ..reports.corner import corner_figure
from ..reports.figures import demodulation_figure, precision_figure, predictive_figure
from ..reports.page import Picture, Table, Text
from ..reports.wording import error_matrix_table, shown
from ..schemes import demodulation_posterior
from ..studies import noise_recovery, precision_by_states
from . import benches
from .comparison import Comparison, simulated
from .study import Findings, Study, coverage, fit_table, half_widths, statistic


def posterior(study: Study) -> Findings:
    printed = {
        "lamp_q": 0.0007,
        "lamp_u": 0.00085,
        "cu_retardance": 0.00165,
        "pol_retardance": 0.0019,
        "cu_offset": 0.00055,
        "pol_offset": 0.0004,
    }
    fits, first = study.fits, study.fits[0]
    comparisons = [
        simulated("Table 2", f"{name}, HDI half-width", value, ours)
        for (name, value), ours in zip(printed.items(), half_widths(fits, list(printed)), strict=True)
    ]
    luck = "The paper's figure comes from one simulation, whose random numbers are not public."
    comparisons += [
        simulated("Table 2", "sigma", 0.0006, np.median(statistic(fits, "mean", ["sigma"]))),
        Comparison("Table 2", "share of true values in their HDI", 1, coverage(fits), None, luck),
    ]
    estimates = {"Powell": ucomp_baseline(benches.grid_bench(0)).values, "CMA-ES": study.baseline.values}
    rows = [
        [
            shown(name).titled(name),
            *(f"{shown(name).factor * values[name]:.4f}" for values in (PAPER_TRUTH, *estimates.values())),
        ]
        for name in study.baseline.values
    ]
    divergences = sum(int(fit["sample_stats"]["diverging"].sum()) for fit in fits)
    return comparisons, [
        fit_table(
            f"Table 2 for the first seed. Divergent transitions in all seeds: {divergences}.",
            first,
            PAPER_TRUTH,
        ),
        Picture(
            "Fig. 3, for the first seed.", corner_figure(first, truth=PAPER_TRUTH, baseline=study.baseline)
        ),
        Table(
            "Appendix A: the UCoMP baseline. It cannot use random states, so it has readings of its own "
            f"from the same bench: {benches.GRID_INPUTS} inputs, each in 8 states.",
            ["Parameter", "True", *estimates],
            rows,
        ),
    ]


def predictive_checks(study: Study) -> Findings:
    checks = [predictive_check(fit) for fit in study.fits]
    outside = [((check.observed < check.low) | (check.observed > check.high)).sum() for check in checks]
    larger = study.fit(benches.random_bench(0, 100))
    return [
        Comparison("Fig. 4", "readings of 50 outside their interval", 2, float(np.median(outside)), 2),
        Comparison("Eq. 13", "RMS / sigma, 100 states", 0.96, predictive_check(larger).rms_over_sigma, 0.05),
    ], [
        Picture("Fig. 4: 50 states, the first seed.", predictive_figure(study.fits[0])),
        Picture("Fig. 14: 100 states.", predictive_figure(larger)),
    ]


def demodulation(study: Study) -> Findings:
    schemes = [demodulation_posterior(fit, truth=PAPER_TRUTH) for fit in study.fits]
    # Shapes (seed, row, column, draw).
    errors, matrices = (
        np.array([scheme[name].stack(sample=("chain", "draw")) for scheme in schemes])
        for name in ("error_matrix", "demodulation")
    )
    widths = np.median(np.diff(array_stats.hdi(errors, HDI_PROBABILITY))[..., 0], axis=0) / 2
    printed = {
        "IQ": 0.00105,
        "IU": 0.0004,
        "QQ": 0.00105,
        "QU": 0.00145,
        "UQ": 0.00145,
        "UU": 0.00105,
        "VV": 0.0009,
    }
    comparisons = [
        simulated("Table 3", f"{out} from {into}, HDI half-width", printed[out + into], widths[row, column])
        for row, out in enumerate("IQUV")
        for column, into in enumerate("IQUV")
        if out + into in printed
    ]
    departure = np.abs(errors - np.eye(4)[..., None]).max(axis=(0, 3))
    true = demodulation_matrix(modulation_matrix(PAPER_TRUTH))
    low, high = np.moveaxis(array_stats.hdi(matrices, HDI_PROBABILITY), -1, 0)
    z = (matrices.mean(axis=-1) - true) / matrices.std(axis=-1)
    freedom = (
        "The 32 entries follow from two parameters, so one simulation's figure scatters widely. Ours is "
        "over all seeds. An RMS z above 1 would mean over-confidence, not the under-confidence that the "
        "paper reads in it."
    )
    comparisons += [
        Comparison("Table 3", "largest cross-talk into V", 0, departure[3, :3].max(), 1e-12),
        Comparison(
            "Table 3",
            "largest cross-talk from I or V",
            0,
            max(departure[:, 0].max(), departure[:3, 3].max()),
            1e-12,
        ),
        Comparison(
            "Fig. 5",
            "true entries of 32 in their HDI",
            30,
            32 * np.mean((low <= true) & (true <= high)),
            None,
            freedom,
        ),
        Comparison("Fig. 5", "RMS z of the entries", 1.298, np.sqrt(np.mean(z**2)), None, freedom),
    ]
    return comparisons, [
        Picture(
            "Fig. 5, for the first seed: the demodulation matrix (top), and the posterior of each entry "
            "(bottom).",
            demodulation_figure(schemes[0], truth=PAPER_TRUTH, baseline=study.baseline),
        ),
        error_matrix_table(
            "Table 3, for the first seed, with SDs. An entry with none is exact to rounding.", schemes[0]
        ),
    ]


def field_maps(study: Study) -> Findings:
    maps = paper_study(study.fits[0], PAPER_TRUTH, study.corona_size)
    printed = {
        ("mse_photon", "photon MSE"): (2.10e-7, 3.13e-8, 3.13e-8, 3.56e-9, 614, 1.48e-5),
        ("mse_cal", "calibration MSE"): (1.54e-10, 2.39e-10, 5.44e-10, 2.79e-16, 4.67e-7, 3.47e-7),
        ("share", "calibration's share"): (7.35e-4, 7.59e-3, 1.71e-2, 7.84e-8, 7.61e-10, 2.29e-2),
    }
    private = (
        "The paper's coronal model and photon rate are not public. Ours is a synthetic corona, at the rate "
        "that gives I the paper's photon MSE. Only the photon MSEs of Q, U and V follow from that alone."
    )
    comparisons = []
    for (key, label), values in printed.items():
        for name, value in zip([*"IQUV", "b_los", "azimuth"], values, strict=True):
            tolerance = 0.1 * value if key == "mse_photon" and name in "QUV" else None
            ours = float(maps[key].sel(quantity=name))
            comparisons.append(Comparison("Table 4", f"{name}, {label}", value, ours, tolerance, private))
    largest = maps["share"].idxmax().item()
    finding = Text(
        "The paper concludes that photon noise dominates. Here, calibration's largest share of the mean "
        f"squared error is {100 * float(maps['share'].max()):.2g} %, in {largest}."
    )
    return comparisons, [finding, *(Picture(*captioned) for captioned in study_figures(maps))]


def number_of_states(study: Study) -> Findings:
    precision = precision_by_states(
        study.fit(benches.random_bench(0, max(study.state_counts))), study.state_counts
    )
    at_50 = statistic(study.fits, "sd", ["lamp_u"]) / statistic(study.fits, "mean", ["lamp_u"])
    return [
        simulated(
            "App. B",
            "lamp_u, SD / mean at 50 states",
            0.05,
            np.median(at_50),
            "The paper gives this as an upper limit.",
        )
    ], [
        Picture(
            "Fig. 12. As in the paper, a retardance counts from its nominal value. Errors go on falling as "
            "1/√N beyond 100 states.",
            precision_figure(precision.sel(parameter=list(PAPER_TRUTH)), nominal=PAPER_NOMINALS),
        )
    ]


def photon_noise(study: Study) -> Findings:
    fits = [
        noise_recovery(fit, 1e-4, seed=seed) for seed, fit in zip(study.seeds[:5], study.fits, strict=False)
    ]
    names = list(PAPER_NOMINALS)
    truth = dict(zip(names, statistic(study.fits[:1], "mean", names)[0], strict=True)) | {"sigma": 1e-4}
    ours = float(np.median(statistic(fits, "mean", ["sigma"])))
    return [Comparison("App. C", "sigma under photon noise alone", 1e-4, ours, 2e-5)], [
        Picture("Fig. 13, for the first seed.", corner_figure(fits[0], truth=truth))
    ]
