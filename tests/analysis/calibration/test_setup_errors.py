"""Set-up errors, half-wave plates, and benches that turn, flicker or lack an element."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_benches import SETUP_ERRORS, flicker, ordinary, photon_noise, table, with_setup_error

from corsair_analysis import calibrate, design_states, draws_at, optics, predictive_check
from corsair_analysis.calibration.exposures import split_exposures
from corsair_analysis.calibration.identifiability import determined_problem
from corsair_analysis.calibration.model import load_model
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states

STATES = random_states(60, np.random.default_rng(1))


@pytest.mark.parametrize("error", [error for error in SETUP_ERRORS if error != "far zero"])
def test_a_setup_error_is_no_convergence_and_the_first_warning_names_it(error, fit):
    _, readings, nominals, words = with_setup_error(error, np.random.default_rng(SETUP_ERRORS.index(error)))
    found = fit(readings, draws=100, **nominals)
    assert not found["converged"]
    assert words in found["warnings"][0]


def test_a_setup_error_that_a_half_wave_plate_hides_is_noted(readings, fit):
    found = fit(replace(readings(np.add(STATES, [0, 0, 0, np.pi / 2]), pol_retardance=np.pi), angles=STATES), draws=300)
    assert "equally well if the analyser is crossed" in " ".join(found["notes"])


def test_a_half_wave_plate_on_an_aligned_bench_is_ordinary(readings, fit, recovers):
    found = fit(readings(cu_retardance=np.pi), cu_retardance=np.pi, pol_retardance=2.0, draws=500)
    recovers(found, PAPER_TRUTH | {"cu_retardance": np.pi})
    assert not found["warnings"]
    assert "cu_polarizer_offset = 0°" in found["said"]


def test_a_half_wave_plate_on_a_bench_with_far_zeros_gets_honest_intervals(readings, fit, recovers):
    truth = {"pol_retardance": np.pi, "cu_polarizer_offset": -0.4, "cu_offset": 0.3, "pol_offset": 0.2, "lamp_q": 0.5}
    found = fit(readings(**truth), cu_retardance=1.6, pol_retardance=np.pi)
    recovers(found, PAPER_TRUTH | truth)
    assert "cannot separate or pin down pol_offset" in found["said"]


def test_a_reversal_of_v_that_both_nominal_values_allow_is_no_second_mode_but_is_announced(readings, fit, recovers):
    truth = {"cu_retardance": 2.6, "pol_retardance": 2.5}
    found = fit(readings(**truth), cu_retardance=np.pi, pol_retardance=np.pi, draws=500)
    recovers(found, truth)
    assert "leave the sign of V open" in found["warnings"][0]


def test_the_kind_of_noise_is_recognised(fit, recovers):
    rng = np.random.default_rng(0)
    truth = ordinary(rng)
    recovers(fit(flicker(truth, rng), draws=500), truth | {"flicker": 5e-3})
    counted = photon_noise(truth, rng)
    shot_noise = np.sqrt(truth["gain"] * counted.intensity.max() / 1e6)
    found = fit(counted, draws=500)
    recovers(found, truth | {"shot_noise": shot_noise})
    assert found["parameters"]["sigma"]["mean"] < shot_noise / 2


def test_a_monitor_cancels_the_source_and_leaves_the_dark_level(readings, recovers, fit):
    steady, power = readings(), np.random.default_rng(0).uniform(0.5, 1.5, 50)
    monitored = replace(steady, intensity=0.2 + steady.intensity * power, monitor=7 * power)
    found = fit(monitored, draws=500)
    recovers(found, PAPER_TRUTH | {"dark": 0.2, "gain": power.mean()})
    assert found["parameters"]["pol_retardance"]["sd"] < 2e-3


def test_rows_with_the_unit_out_tell_the_lamps_v_and_the_transmissions():
    angles, rng = STATES.copy(), np.random.default_rng(0)
    angles[:20, 0] = angles[10:30, 1] = np.nan
    truth = PAPER_TRUTH | {"lamp_v": 0.05, "cu_polarizer_transmission": 0.8, "cu_transmission": 0.95}
    calibration = calibrate(table(angles, optics.intensity(truth, angles) + rng.normal(0, 1e-4, 60)), draws=500)
    draws = draws_at(calibration)
    assert all(abs(draws[name].mean() - true) < 4 * draws[name].std() < 3e-3 for name, true in truth.items())
    assert predictive_check(calibration).attrs["rms_over_sigma"] == pytest.approx(1, abs=0.2)
    assert np.isfinite(design_states(5, calibration=calibration, extend=True)["cu_lp_deg"]).all()


@pytest.mark.parametrize("stepped", [20, 0])
def test_a_turning_plate_and_its_lag(stepped, fit, recovers):
    rng = np.random.default_rng(0)
    rate = np.where(np.arange(60) < stepped, 0, 0.4 * rng.normal(1, 0.01, 60))
    sweep, places = 1.5 * rate, (np.arange(200) + 0.5) / 200 - 0.5
    actual = STATES + (sweep * places[:, None] - 0.03 * rate)[..., None] * [0, 0, 1, 0]
    light = optics.intensity(PAPER_TRUTH, actual).mean(axis=0) + rng.normal(0, 1e-4, 60)
    found = fit(table(STATES, light, sweep=sweep, rate=rate), draws=500)
    if stepped:
        recovers(found, PAPER_TRUTH | {"pol_lag": 0.03})
        assert found["parameters"]["pol_lag"]["sd"] < 1e-3
    else:
        recovers(found, PAPER_TRUTH | {"pol_offset": PAPER_TRUTH["pol_offset"] - 0.03 * 0.4})
        assert "pol_lag is taken as 0" in found["said"]
    assert not found["warnings"]


def test_a_weak_single_plate_is_fitted_though_it_looks_like_unpolarised_light(fit, recovers):
    angles = np.column_stack([np.zeros(60), np.full(60, np.nan), STATES[:, 2:]])
    light = 1 - np.sin(0.2) ** 2 * np.sin(2 * angles[:, 2]) ** 2 + np.random.default_rng(0).normal(0, 1e-4, 60)
    found = fit(table(angles, light), draws=400)
    recovers(found, {"pol_retardance": 0.4})
    assert "--fixed cu_lp=out" in found["warnings"][0]


def test_what_the_states_determine_does_not_depend_on_the_nominal_values(readings):
    groups = split_exposures(readings(), combine=True)
    for nominal in np.radians(np.arange(168, 178, 0.25)):
        assert not determined_problem(load_model("lab", nominal, nominal), groups).notes
