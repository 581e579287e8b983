"""Each limit that the manual states for `calibrate`, and each size at which it changes method, from both sides."""

from dataclasses import replace

import numpy as np
import pytest
from lab_bench import TRUTH, Bench, joined, sample

from corsair_analysis import InputError, calibrate, draws_at, predictive_check, summarize
from corsair_analysis.calibration import thresholds
from corsair_analysis.calibration.calibrate import default_draws
from corsair_analysis.calibration.degeneracies import continue_sign_of_v
from corsair_analysis.calibration.exposures import Exposures, split_exposures
from corsair_analysis.calibration.identifiability import determined_problem
from corsair_analysis.calibration.initial_fit import initial_fit
from corsair_analysis.calibration.model import load_model
from corsair_analysis.calibration.noise import held_elements
from corsair_analysis.calibration.problem import Problem
from corsair_analysis.calibration.sampling import PosteriorSample
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states

QUICK = {"engine": "stanli", "draws": 100}
QUARTZ = {"plates": {"pol": {"material": "quartz", "thickness_um": 996, "tolerance_um": 10}}}


def assert_near(found, truth):
    for name, true in truth.items():
        assert abs(found["parameters"][name]["mean"] - true) < 4 * found["parameters"][name]["sd"] < 0.01, name


@pytest.mark.parametrize(("count", "second_beam"), [(400, 0), (401, 0), (401, 0.9)])
def test_the_mode_search_takes_all_exposures_or_a_subset(count, second_beam, fit):
    rng = np.random.default_rng(0)
    table = Bench(second_beam=second_beam).read(random_states(count, rng), rng)
    assert_near(fit(table, **QUICK), {name: true for name, true in TRUTH.items() if "lamp" not in name})


def test_a_reversed_stage_is_named_from_a_subset(readings, fit, monkeypatch):
    monkeypatch.setattr(thresholds, "SEARCH_EXPOSURES", 40)
    table = readings(60)
    assert "--scale cu_wp=-1" in fit(replace(table, angles=table.angles * [1, -1, 1, 1]), **QUICK)["warnings"][0]


def test_a_fit_takes_20000_exposures(readings):
    (group,) = split_exposures(readings(20_001), combine=True)
    assert len(Problem(load_model(), [group.take(np.arange(20_000))]).observed) == 20_000
    with pytest.raises(InputError, match="20000 exposures at most, not 20001"):
        Problem(load_model(), [group])


def test_a_table_takes_5000_wavelengths(readings):
    table = replace(readings(5001), wavelength_nm=500.0 + np.arange(5001))
    assert len(split_exposures(table.subset(np.arange(5000)), combine=False)) == 5000
    with pytest.raises(InputError, match="5001 wavelengths, over the limit of 5000"):
        calibrate(table)


def test_a_thickness_ties_50_wavelengths(readings):
    groups = split_exposures(joined([readings(8, wavelength_nm=600.0 + k) for k in range(51)]), combine=True)
    assert len(Problem(load_model(QUARTZ), groups[:50]).observed) == 400
    with pytest.raises(InputError, match="50 wavelengths at most, not 51"):
        Problem(load_model(QUARTZ), groups)


def test_more_than_50_wavelengths_get_half_the_draws():
    assert (default_draws(50), default_draws(51)) == (1000, 500)


@pytest.mark.parametrize(("name", "least", "most"), [("seed", 0, 2**32 - 1), ("draws", 100, 100_000)])
def test_the_ranges_of_seed_and_draws(name, least, most, tmp_path):
    for value, complaint in ((least - 1, "must lie"), (most + 1, "must lie"), (least, "absent"), (most, "absent")):
        with pytest.raises(InputError, match=complaint):
            calibrate(tmp_path / "absent.csv", **{name: value})


@pytest.mark.parametrize("is_stored", [True, False])
def test_pointwise_values_are_stored_up_to_a_size_and_checks_need_none(is_stored, readings, monkeypatch):
    monkeypatch.setattr(thresholds, "MAX_POINTWISE", 4 * 100 * 50 - (not is_stored))
    calibration = calibrate(readings(50), model="paper", seed=2**32 - 1, **QUICK)
    assert ("log_likelihood" in calibration) == ("posterior_predictive" in calibration) == is_stored
    assert predictive_check(calibration).attrs["rms_over_sigma"] == pytest.approx(1, abs=0.2)
    assert_near(summarize(calibration)["fits"][0], PAPER_TRUTH)


def test_a_calibration_serves_wavelengths_within_a_thousandth(long_calibration):
    assert draws_at(long_calibration, 670.66)["pol_retardance"].mean() == pytest.approx(2.05, abs=0.01)
    with pytest.raises(InputError, match="another wavelength"):
        draws_at(long_calibration, 670.68)


@pytest.mark.parametrize(
    ("exposures", "settings", "is_shared"),
    [(100, 50, True), (100, 51, False), (1200, 500, True), (1200, 501, False), (4000, 250, True), (4000, 251, False)],
)
def test_angle_errors_are_shared_up_to_a_number_of_settings(exposures, settings, is_shared):
    rng = np.random.default_rng(0)
    angles = random_states(exposures, rng)
    angles[:, 1] = 0.1 * (np.arange(exposures) * settings // exposures)
    assert held_elements(Exposures.planned(670, angles[None], 1.0)) == [1] * is_shared


@pytest.mark.parametrize(
    ("r_hat", "ess", "divergent", "fault"),
    [(1.01, 400, 3, None), (1.0101, 400, 3, "R-hat"), (1.01, 399, 3, "effective"), (1.01, 400, 4, "diverged")],
)
def test_the_criteria_of_convergence(r_hat, ess, divergent, fault):
    statistics = {"r_hat": np.array([1.0, r_hat]), "ess_bulk": np.array([ess, 4000])}
    faults = PosteriorSample(np.empty(0), statistics, {"diverging": np.arange(1000) < divergent}).faults
    assert [fault in each for each in faults] == [True] * bool(fault)


def initial_fits(table, **nominals):
    """The least-squares stage of `calibrate`, which decides the cases below without any sampling."""
    model, rng = load_model(**nominals), np.random.default_rng(0)
    groups = split_exposures(table, combine=True)
    return continue_sign_of_v([initial_fit(determined_problem(model, [group]), rng) for group in groups])


def best(found, name):
    return found.best[found.task.problem.where(name)[0]]


@pytest.mark.parametrize(("error_deg", "is_found"), [(58, True), (62, False)])
def test_a_nominal_retardance_need_only_be_right_within_60_degrees(error_deg, is_found, readings):
    (found,) = initial_fits(readings(), pol_retardance=PAPER_TRUTH["pol_retardance"] - np.radians(error_deg))
    assert ["beyond the priors" in failure for failure in found.failures] == [True] * (not is_found)
    assert (abs(best(found, "pol_retardance") - PAPER_TRUTH["pol_retardance"]) < 0.01) == is_found


@pytest.mark.parametrize(
    ("offset_deg", "has_nominals", "is_found"),
    [(44, False, True), (46, False, False), (74, True, True), (76, True, False)],
)
def test_a_zero_is_found_within_45_degrees_or_with_nominals_75(offset_deg, has_nominals, is_found, readings):
    nominals = {name: PAPER_TRUTH[name] for name in ("cu_retardance", "pol_retardance") if has_nominals}
    (found,) = initial_fits(readings(pol_offset=np.radians(offset_deg)), **nominals)
    assert (not found.failures and abs(np.degrees(best(found, "pol_offset")) - offset_deg) < 0.2) == is_found


@pytest.mark.parametrize(("second_nm", "retardance_deg"), [(599.0, 190), (601.0, 170)])
def test_the_sign_of_v_is_continued_to_wavelengths_within_20_per_cent(second_nm, retardance_deg, readings):
    truths = {500.0: 165, second_nm: 190}
    table = joined([readings(wavelength_nm=nm, cu_retardance=np.radians(deg)) for nm, deg in truths.items()])
    found = [np.degrees(best(each, "cu_retardance")) for each in initial_fits(table)]
    assert found == pytest.approx([165, retardance_deg], abs=1)


@pytest.mark.parametrize(("retardance_deg", "is_usable"), [(1.8, True), (2.2, False)])
def test_a_sample_under_2_degrees_only_draws_a_warning(retardance_deg, is_usable):
    rng = np.random.default_rng(0)
    window = sample(np.radians(retardance_deg), (0.3, 0))
    (found,) = initial_fits(Bench(noise=0.1).read(random_states(50, rng), rng, sample=window))
    assert "sample left in the beam" in (found.task.warnings if is_usable else found.failures)[0]
