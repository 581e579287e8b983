"""Our diagnostics against ArviZ's, and a calibration in ArviZ's plots."""

from dataclasses import replace
from importlib.metadata import version

import arviz_plots
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal, stats

from corsair_analysis import InputError, calibrate, optics, summarize, to_arviz
from corsair_analysis.calibration import thresholds
from corsair_analysis.calibration.checks import retardances_only
from corsair_analysis.calibration.convergence import describe
from corsair_analysis.calibration.sampling import PosteriorSample
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate


@pytest.mark.parametrize("length", [10, 11, 100, 301, 1000])
def test_the_diagnostics_are_arvizs(length):
    rng = np.random.default_rng(length)
    memories = [-0.95, -0.5, 0, 0.5, 0.9, 1] * 2
    plain = np.array([signal.lfilter([1], [1, -memory], rng.normal(size=(4, length))) for memory in memories])
    one_chain = np.arange(4)[:, None] == 0
    skewed, tied, shifted, wider, stuck = (
        np.exp(plain / 9),
        plain.round(),
        plain + one_chain,
        plain * (1 + one_chain),
        plain * ~one_chain,
    )
    chains = np.concatenate([plain, skewed, tied, shifted, wider, stuck])
    found = describe(np.moveaxis(chains, 0, -1))
    assert found["r_hat"] == pytest.approx(array_stats.rhat(chains, method="rank"), rel=1e-9)
    assert found["ess_bulk"] == pytest.approx(array_stats.ess(chains, method="bulk"), rel=1e-9)
    intervals = array_stats.hdi(chains.reshape(len(chains), -1), 0.94)
    assert np.array_equal(np.transpose([found["hdi_low"], found["hdi_high"]]), intervals)


@pytest.mark.parametrize("spoil", [np.zeros_like, lambda x: x[:, :1] + 0 * x, lambda x: np.where(x > 3, np.nan, x)])
def test_chains_that_never_move_or_hold_nan_have_not_converged(spoil):
    draws, sampler = np.random.default_rng(0).normal(size=(4, 1000, 1)), {"diverging": np.zeros((4, 1000), bool)}
    assert not PosteriorSample(draws, describe(draws), sampler).faults
    assert "R-hat" in PosteriorSample(draws, describe(spoil(draws)), sampler).faults[0]


@pytest.fixture(scope="module")
def table():
    return simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("arviz") / "calibration.zarr"
    calibrate(table, path, model=retardances_only(PAPER_TRUTH), draws=100)  # few parameters, for few panels
    return to_arviz(path)


NOT_APPLICABLE = {
    "they need draws or densities of the prior": ["bf", "prior_posterior", "psense_dist", "psense_quantities"],
    "it needs a simulation-based calibration": ["ecdf_pit"],
    "they are for binary, counted or censored data": [
        "ppc_pava",
        "ppc_pava_residuals",
        "ppc_rootogram",
        "ppc_censored",
    ],
}
BROKEN_IN_ARVIZ_0 = ("plot_dgof_dist", "plot_rank_dist", "plot_trace_dist")
PLOTS = [
    name
    for name in dir(arviz_plots)
    if name.startswith("plot_") and callable(getattr(arviz_plots, name))
    if not any(name.removeprefix("plot_") in names for names in NOT_APPLICABLE.values())
]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto", "ignore:The inplace keyword")
@pytest.mark.filterwarnings("ignore::FutureWarning")  # of ArviZ's own use of xarray
@pytest.mark.parametrize("name", PLOTS)
def test_every_arviz_plot_for_such_a_model_takes_the_fit(fit, name):
    plot, data = getattr(arviz_plots, name), fit
    if name in BROKEN_IN_ARVIZ_0 and version("arviz-plots").startswith("0."):
        with pytest.raises(TypeError, match="Passing a Dataset"):
            plot(
                xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), np.eye(4, 100))})}),
                backend="none",
            )
        pytest.skip("with today's xarray, this plot of ArviZ 0.8 fails on any data; Python 3.11 has no later ArviZ")
    keywords = {}
    if name == "plot_khat":
        data = arviz_stats.loo(fit, pointwise=True)
    elif name == "plot_compare":
        data = arviz_stats.compare({"one": fit, "other": fit})
    elif name == "plot_pair_focus":
        keywords = {"focus_var": "sigma"}
    elif name == "plot_lm":
        keywords = {"x": "pol_wp"}
    assert plot(data, backend="none", **keywords).viz["figure"].item()


def test_each_wavelength_has_its_own_draws_and_readings_even_when_thinned(table, monkeypatch):
    wavelengths = np.tile([600.0, 700.0], 25)
    other = simulate(PAPER_TRUTH | {"pol_retardance": 1.8}, table.angles, rng=np.random.default_rng(1))
    both = replace(
        table, wavelength_nm=wavelengths, intensity=np.where(wavelengths == 700, other.intensity, table.intensity)
    )
    calibration = calibrate(both, model="paper", draws=200)
    with pytest.raises(InputError, match="which wavelength"):
        to_arviz(calibration)
    ours = summarize(calibration)["fits"][1]["parameters"]
    theirs = arviz_stats.rhat(to_arviz(calibration, 700))
    assert {name: value.item() for name, value in theirs.data_vars.items()} == pytest.approx(
        {name: values["r_hat"] for name, values in ours.items()}
    )

    monkeypatch.setattr(thresholds, "MAX_POINTWISE", 15_000)
    fit = to_arviz(calibration, 700)
    assert fit["sample_stats"]["energy"].shape == fit["log_likelihood"]["observed"].shape[:2] == (4, 100)
    draw = {name: values[2, 7].item() for name, values in fit["posterior"].data_vars.items()}
    angles = np.stack([fit["constant_data"][name] for name in optics.ELEMENTS], -1)
    expected = stats.norm.logpdf(other.intensity[1::2], optics.intensity(draw, angles), draw["sigma"])
    assert fit["log_likelihood"]["observed"][2, 7].values == pytest.approx(expected)
    assert np.array_equal(fit["observed_data"]["observed"], other.intensity[1::2])
