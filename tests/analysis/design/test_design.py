from itertools import permutations

import numpy as np
import pytest
from closed_loop import trial

from corsair_analysis import calibrate, design_states, optics
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states
from corsair_analysis.design.states import least_travel, travel


def angles_of(design):
    return np.radians(np.stack([design[f"{name}_deg"][:, 0] for name in optics.ELEMENTS], -1))


@pytest.fixture(scope="module")
def earlier(readings):
    return calibrate(readings(150))


@pytest.fixture(scope="module")
def design(earlier):
    return design_states(50, calibration=earlier)


def test_the_predicted_precision_is_the_cramer_rao_bound(design, earlier):
    values, angles = PAPER_TRUTH | {"cu_polarizer_offset": 0.0}, angles_of(design)
    light = optics.intensity(values, angles)
    slopes = [(optics.intensity(values | {name: x + 1e-6}, angles) - light) / 1e-6 for name, x in values.items()]
    turns = [(optics.intensity(values, angles + 1e-6 * step) - light) / 1e-6 for step in np.eye(4)[:3]]
    noises = ("sigma", "shot_noise", "flicker", "angle_jitter")
    sigma, shot, flicker, jitter = (earlier["posterior"][name].median().item() for name in noises)
    photons = shot**2 * light / earlier["constant_data"]["full_scale"].item()
    variance = sigma**2 + photons + (flicker * light) ** 2 + jitter**2 * np.square(turns).sum(axis=0)
    rows = np.array([*slopes, light, np.ones(50)]) / np.sqrt(variance)
    expected = np.sqrt(np.diag(np.linalg.inv(rows @ rows.T)))
    assert design["sd"].sel(parameter=[*values, "gain", "dark"]).values == pytest.approx(expected, rel=0.03)


def test_designed_states_beat_random_ones(design, readings, fit):
    designed, random = fit(readings(angles_of(design), seed=1)), fit(readings(seed=1))
    assert not designed["warnings"]
    assert designed["parameters"]["pol_retardance"]["sd"] < random["parameters"]["pol_retardance"]["sd"] / 1.5


@pytest.mark.parametrize("flaw", ["pol_diattenuation", "pol_depolarization"])
def test_designed_states_still_show_a_wrong_model(flaw, design, readings, fit):
    assert flaw in fit(readings(angles_of(design), **{flaw: 0.01}))["said"]


def test_a_design_respects_fixed_elements_and_repeats_nothing():
    angles = angles_of(design_states(30, fixed={"cu_lp": 0.5, "pol_lp": 0}, cu_retardance=1.6, pol_retardance=2.4))
    assert (angles[:, [0, 3]] == pytest.approx(np.tile([0.5, 0], (30, 1)))) and len(np.unique(angles, axis=0)) == 30


def test_the_order_is_near_the_shortest_and_far_shorter_than_chance():
    def length(states):
        return travel(np.vstack([np.zeros(4), states[:-1]]), states).sum()

    assert travel(np.radians([175, 0, 10, 0]), np.radians([5, 0, 3, 0])) == pytest.approx(np.radians(10))
    few, many = (random_states(count, np.random.default_rng(0)) for count in (7, 100))
    assert length(few[least_travel(few, np.zeros(4))]) < 1.1 * min(length(few[list(p)]) for p in permutations(range(7)))
    order = least_travel(many, np.zeros(4))
    assert sorted(order) == list(range(100))
    assert length(many[order]) < 0.4 * length(many)


def test_states_chosen_in_the_loop_beat_the_papers_method():
    error, sd, _ = np.moveaxis(trial(np.random.default_rng(0)), -1, 0)
    assert (np.abs(error) < 4 * sd).all()
    assert (sd[0, :4] > 2 * sd[2, :4]).all()
