from dataclasses import replace

import arviz_plots
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from calibration_coverage import coverage, jitter_gain, simulation_based_calibration, whole_range
from scipy import optimize, stats

from corsair_analysis import InputError, calibrate, draws_at, open_calibration, optics, predictive_check, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states
from corsair_analysis.measurements import Measurements


def test_the_paper_model_gives_the_posterior_of_least_squares(readings, fit):
    table = readings()
    found = fit(table, model="paper")
    assert set(found["parameters"]) == {*PAPER_TRUTH, "sigma"}

    def forward(angles, *values):
        return optics.intensity(dict(zip(PAPER_TRUTH, values, strict=True)), angles)

    best, covariance = optimize.curve_fit(forward, table.angles, table.intensity, list(PAPER_TRUTH.values()))
    # With a flat prior on sigma, the posterior is a Student-t with 50 - 6 - 1 degrees of freedom.
    for name, mean, sd in zip(PAPER_TRUTH, best, np.sqrt(np.diag(covariance) * 44 / 41), strict=True):
        assert found["parameters"][name]["mean"] == pytest.approx(mean, abs=0.08 * sd)
        assert found["parameters"][name]["sd"] == pytest.approx(sd, rel=0.07)


@pytest.mark.parametrize("gain", [3e-7, 6e7])
def test_the_lab_model_needs_no_tuning_for_raw_readings_and_large_offsets(gain, readings, fit, recovers):
    truth = {"gain": gain, "dark": gain / 7, "cu_offset": 0.7, "pol_offset": -0.6, "cu_polarizer_offset": 0.4}
    truth |= {"pol_retardance": 4.4, "lamp_q": -0.5}
    found = fit(readings(**truth))
    recovers(found, PAPER_TRUTH | truth | {"angle_jitter": 1e-3})
    assert not found["warnings"]


def test_nominal_retardances_settle_the_sign_of_v(readings, fit, recovers):
    table = readings(cu_retardance=4.6)
    recovers(fit(table, cu_retardance=4.7), {"cu_retardance": 4.6, "pol_retardance": 2.05})
    mirrored = fit(table)
    recovers(mirrored, {"cu_retardance": 2 * np.pi - 4.6, "pol_retardance": 2 * np.pi - 2.05})
    assert "sign of V" in mirrored["said"]


def test_two_beams_cancel_a_flickering_source_in_any_row_order(fit, recovers):
    rng = np.random.default_rng(0)
    states = random_states(50, rng)[:, None] + [[0, 0, 0, 0], [0, 0, 0, np.pi / 2]]
    light = optics.intensity(PAPER_TRUTH, states + rng.normal(0, 1e-3, (50, 1, 4)) * [1, 1, 1, 0])
    counts = 5e4 * rng.uniform(0.5, 1.5, (50, 1)) * light * [1, 0.8] + 300 + rng.normal(0, 5, (50, 2))
    keep = rng.permutation(100)[1:]
    table = Measurements(states.reshape(-1, 4)[keep], counts.ravel()[keep], np.full(99, 900.0), keep // 2, keep)
    found = fit(table)
    angles = {name: value for name, value in PAPER_TRUTH.items() if "lamp" not in name}
    recovers(found, angles | {"beam_gain_ratio": 0.8, "dark": 300})
    assert found["parameters"]["pol_retardance"]["sd"] < 3e-3
    assert "for want of a second beam" in found["said"]


def test_readings_without_noise_give_the_exact_values(readings, fit):
    found = fit(readings(jitter=0, noise=0), model="paper")
    assert [found["parameters"][name]["mean"] for name in PAPER_TRUTH] == pytest.approx(
        list(PAPER_TRUTH.values()), abs=1e-7
    )
    assert not found["warnings"]


def test_what_a_still_polariser_hides_is_fixed_and_named(readings, fit, recovers):
    states = random_states(50, np.random.default_rng(1)) * [0, 1, 1, 0]
    found = fit(readings(states))
    recovers(found, {"pol_retardance": 2.05, "gain": 1 + PAPER_TRUTH["lamp_q"]})
    assert "lamp_q" not in found["parameters"]
    assert "cannot determine them: lamp_q = 0, lamp_u = 0" in found["said"]


def test_predictive_intervals_hold_the_readings(readings):
    check = predictive_check(calibrate(readings(300)))
    assert ((check.low <= check.observed) & (check.observed <= check.high)).mean() == pytest.approx(0.94, abs=0.035)
    assert check.attrs["rms_over_sigma"] == pytest.approx(1, abs=0.05)


def test_a_stored_calibration_opens_in_plain_xarray_and_arviz(readings, tmp_path):
    table, path = readings(wavelength_nm=1074.7), tmp_path / "calibration.zarr"
    made = calibrate(table, path, model="paper", seed=5)
    stored = xr.open_datatree(path, engine="zarr")
    assert (stored.attrs["format_version"], stored.attrs["seed"]) == (1, 5)
    assert summarize(path) == summarize(made) == summarize(calibrate(table, model="paper", seed=5))
    assert summarize(made) != summarize(calibrate(table, model="paper", seed=6))
    assert float(arviz_stats.rhat(stored)["sigma"].item()) == pytest.approx(1, abs=0.01)
    figure = arviz_plots.plot_trace(stored, var_names=["sigma"], backend="none")
    assert "sigma" in figure.data
    draw = {name: value[2, 7, 0].item() for name, value in stored["posterior"].load().data_vars.items()}
    expected = stats.norm.logpdf(table.intensity, optics.intensity(draw, table.angles), draw["sigma"])
    assert stored["log_likelihood"]["observed"][2, 7].values == pytest.approx(expected)

    with pytest.raises(InputError, match="--overwrite"):
        calibrate(table, path)
    with pytest.raises(InputError, match="another wavelength"):
        draws_at(path, 1079.8)
    assert draws_at(path, 1079.8, force=True)["pol_retardance"].shape == (4000,)
    made.attrs["format_version"] = 2
    with pytest.raises(InputError, match="Upgrade"):
        open_calibration(made)
    with pytest.raises(InputError, match="not a calibration"):
        open_calibration(tmp_path)


def test_overwrite_never_replaces_a_folder_of_other_files(readings, tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(InputError, match="never replaced"):
        calibrate(readings(), tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (lambda t: Measurements(*(column[:8] for column in list(vars(t).values())[:5])), {}, "Too few rows"),
        (lambda t: replace(t, intensity=0 * t.intensity + 7), {}, "constant"),
        (lambda t: replace(t, intensity=np.minimum(t.intensity, 0.4)), {}, "saturated: rows"),
        (lambda t: replace(t, intensity=np.minimum(10_000 * t.intensity, 4095).round()), {}, "saturated.*4095"),
        (lambda t: replace(t, intensity=1000 * t.intensity), {"model": "paper"}, "--model lab"),
        (lambda t: replace(t, angles=0 * t.angles), {}, "cannot determine the polarimeter"),
        (lambda t: replace(t, step=t.step // 2), {}, "rows 1, 2 share a step.*pol_lp_deg"),
        (lambda t: replace(t, step=t.step // 3), {}, "two beams at most"),
        (lambda t: t, {"pol_retardance": 139.0}, "wrong unit"),
        (lambda t: t, {"pol_retardance": np.radians(2.434)}, "wrong unit"),
        (
            lambda t: (
                {f"{n}_rad": np.degrees(a) for n, a in zip(optics.ELEMENTS, t.angles.T, strict=True)}
                | {"intensity": t.intensity}
            ),
            {},
            "degrees",
        ),
    ],
)
def test_hopeless_input_is_refused_with_its_cause(spoil, options, cause, readings):
    with pytest.raises(InputError, match=cause):
        calibrate(spoil(readings()), **options)


def test_an_oversized_fit_is_refused_at_once(readings):
    with pytest.raises(InputError, match="20000 exposures at most"):
        calibrate(readings(20_001))


# Short, seeded runs of tools/benchmarks/calibration_coverage.py. Their bounds are those of their small samples.


@pytest.mark.parametrize("study", [coverage, simulation_based_calibration])
def test_intervals_are_honest(study):
    covered, uniform = np.transpose(list(study(20)[0].values()))
    assert 0.87 <= covered.mean() < 1
    assert uniform.min() > 1e-3


def test_knowing_the_jitter_shrinks_the_errors():
    assert np.mean(list(jitter_gain(15).values())) > 1.1


def test_no_bench_in_the_whole_prior_gets_a_confident_wrong_answer():
    outcomes = whole_range(5)
    assert {outcome for outcome, status in outcomes if status == "silent"} == {"right"}
