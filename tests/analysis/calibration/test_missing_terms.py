"""A term that the model lacks must reach the errors, and a sound bench must keep its own."""

from dataclasses import replace

import numpy as np
import pytest
from lab_bench import dual_rotation

from corsair_analysis import calibrate, draws_at, predictive_check, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states


def test_the_intervals_and_draws_grow_by_the_bias_of_a_missing_term(readings):
    tree = calibrate(readings(dual_rotation(), jitter=0, cu_depolarization=0.004), draws=400)
    (fit,) = summarize(tree)["fits"]
    assert fit["converged"]
    assert all(words in fit["warnings"][0] for words in ("widened by what may be missing", "cu_depolarization"))
    widened, sampled = draws_at(tree)["pol_retardance"], tree["sampled_posterior"]["pol_retardance"].values
    bias = abs(sampled.mean() - PAPER_TRUTH["pol_retardance"])
    assert bias > 4 * sampled.std()
    assert widened.mean() == pytest.approx(sampled.mean(), abs=0.1 * bias)
    assert fit["parameters"]["pol_retardance"]["sd"] == pytest.approx(widened.std(), rel=1e-3)
    assert bias / 2 < widened.std() < 2 * bias
    # The model is still checked by the sampler's own draws.
    plain = tree.drop_nodes("sampled_posterior")
    plain["posterior"] = tree["sampled_posterior"]
    assert predictive_check(tree).equals(predictive_check(plain))


def test_a_sound_bench_is_not_widened(readings):
    assert "sampled_posterior" not in calibrate(readings(dual_rotation()), draws=400).children


@pytest.mark.parametrize(
    ("factor", "converged", "words"),
    [(0.96, False, "--scale cu_wp=0.96"), (1.001, True, "most like an error in the scale of cu_wp's angles")],
)
def test_a_stage_with_the_wrong_scale_is_named(readings, fit, factor, converged, words):
    states = 2 * random_states(80, np.random.default_rng(0))
    found = fit(replace(readings(states * [1, factor, 1, 1], jitter=1e-4), angles=states), draws=400)
    assert found["converged"] == converged
    assert words in found["warnings"][0]
