from dataclasses import replace

import numpy as np
import pytest

from corsair_analysis import InputError, calibrate, draws_at, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states
from corsair_analysis.measurements import Measurements

STATES = random_states(60, np.random.default_rng(1))


def test_too_few_draws_are_no_convergence_and_stop_a_reduction(readings):
    calibration = calibrate(readings(), draws=100)
    (found,) = summarize(calibration)["fits"]
    assert not found["converged"]
    assert "did not converge" in found["warnings"][0]
    with pytest.raises(InputError, match=r"did not converge.*--force"):
        draws_at(calibration)


def test_a_truth_beyond_the_prior_is_reported(readings, fit):
    assert (
        "pol_offset lies against its prior's bound of 5.73°" in fit(readings(pol_offset=0.102), model="paper")["said"]
    )


def test_two_modes_are_reported_and_count_as_no_convergence(readings, fit):
    # Steps of 45° cannot tell a plate's offset from its opposite.
    states = np.column_stack([0 * STATES[:, :2], np.arange(60) % 4 * np.pi / 4, STATES[:, 3]])
    states[:, :2] = np.pi / 4 * np.random.default_rng(0).integers(0, 4, (60, 2)) * [2, 0]
    known = {name: {"fixed_deg": 0} for name in ("cu_offset", "cu_polarizer_offset")}
    known |= {"cu_retardance": {"fixed_deg": 90}, "dark": {"fixed": 0}, "lamp_u": {"fixed": 0}}
    table = readings(states, pol_offset=0.15, cu_offset=0, cu_retardance=np.pi / 2, lamp_u=0)
    found = fit(table, model={"parameters": known}, pol_retardance=2.0, draws=300)
    assert "Two modes fit about equally well: pol_offset" in found["warnings"][0]
    assert "retardance-deg" not in found["warnings"][0]  # it was given
    assert not found["converged"]


def test_a_wide_posterior_far_from_a_bound_is_not_said_to_lie_against_it(readings, fit):
    prior = {"beam_gain_ratio": {"mean": 5, "sd": 1.65}}  # one beam leaves it as it is
    assert "against" not in fit(readings(), model={"base": "paper", "parameters": prior}, draws=300)["said"]


def test_degenerate_parameters_are_named(readings, fit):
    model = {"base": "paper", "parameters": {"gain": {}}}
    found = fit(readings(STATES * [0, 1, 1, 0]), model=model, draws=300)
    assert "cannot separate or pin down gain, lamp_q, lamp_u." in found["said"]


def test_an_assumption_that_the_polarimeter_rests_on_is_a_warning(readings, fit):
    found = fit(readings(STATES * [0, 0, 1, 0] + [0, 0.4, 0, 0]), cu_retardance=1.7, draws=300)
    assert any("so the result holds only if" in warning for warning in found["warnings"])


def test_a_wobble_is_found_in_the_residuals(readings, fit):
    table = readings(2 * STATES)
    table = replace(table, intensity=table.intensity * (1 + 0.005 * np.cos(table.angles[:, 1] - 1)))
    assert "most like a once-per-turn wobble of cu_wp. Give --free cu_wobble" in fit(table)["warnings"][0]


def test_angle_errors_that_rows_share_are_fitted_or_else_found(readings, fit, recovers):
    states = random_states(64, np.random.default_rng(2))
    states[:, 1] = np.repeat(states[:8, 1], 8)
    actual = states + np.repeat(np.random.default_rng(3).normal(0, 4e-3, 8), 8)[:, None] * [0, 1, 0, 0]
    table = replace(readings(actual), angles=states)
    found = fit(table, draws=500)
    recovers(found, PAPER_TRUTH | {"shared_jitter": 4e-3})
    assert found["parameters"]["cu_offset"]["sd"] > 4e-3 / np.sqrt(8) / 2
    assert not found["warnings"]
    without = fit(table, model={"parameters": {"shared_jitter": {"fixed_deg": 0}}}, draws=500)
    assert "most like angle errors that rows share while cu_wp stands still" in without["warnings"][0]
    assert without["warnings"][0].endswith("Give --free shared_jitter.")
    assert not fit(readings(states), draws=500)["warnings"]


def test_repeated_readings_of_a_state_count_once(readings, fit):
    once = readings(STATES)
    index = np.arange(300)
    light = np.repeat(once.intensity, 5) + np.random.default_rng(0).normal(0, 1e-5, 300)
    repeated = fit(Measurements(np.repeat(STATES, 5, axis=0), light, np.full(300, np.nan), index, index + 1))
    widths = [found["parameters"]["pol_offset"]["sd"] for found in (repeated, fit(once))]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)
    assert "rows 2, 3, 4, 5, 7" in repeated["said"]


def test_a_grid_that_hides_a_reversed_stage_is_noted(readings, fit):
    states = np.column_stack([STATES[:, 0], np.arange(60) % 4 * np.pi / 4, STATES[:, 2:]])
    assert "Only multiples of 45° were used for cu_wp" in fit(readings(states))["said"]


@pytest.mark.parametrize("columns", [[1, 0, 2, 3], None], ids=["swapped columns", "no light"])
def test_readings_that_the_model_cannot_describe_are_unusable(columns, readings, fit):
    table = readings(STATES)
    noise = 100 + np.random.default_rng(0).normal(size=60)
    found = fit(
        replace(table, angles=table.angles[:, columns]) if columns else replace(table, intensity=noise), draws=200
    )
    (warning,) = found["warnings"]
    assert "does not describe the readings" in warning
    assert not found["converged"]
