"""What `measure` accepts and refuses, and each size at which it changes method, from both sides."""

import re
from dataclasses import replace

import numpy as np
import pytest
from lab_bench import TRUTH, Bench, dual_rotation, modulation

from corsair_analysis import InputError, calibrate, measure
from corsair_analysis.calibration.simulation import random_states
from corsair_analysis.measuring import thresholds

LIGHT = np.array([1, 0.5, -0.3, 0.2])


def test_a_list_of_runs_is_read_as_the_runs_are(bench, sky, tmp_path):
    scene = 1e3 * LIGHT[:, None, None, None] * np.ones((4, 2, 2, 15))
    run = bench(scene, rng=np.random.default_rng(0)).darks().cycle().cycle().save(tmp_path / "run.zarr")
    alone, listed = measure(run, sky.draws()), measure([run], sky.draws())
    assert listed.identical(alone)
    assert listed["normalized_stokes"].values[0] == pytest.approx(LIGHT, abs=0.03)


@pytest.mark.parametrize("depth", [1.0, 0.05])
def test_a_clipped_table_is_refused_as_calibrate_refuses_it(depth, exact, rng):
    table = Bench().read(dual_rotation(), rng)
    table = replace(table, intensity=5000 + depth * table.intensity)
    clipped = replace(table, intensity=np.minimum(table.intensity, np.sort(table.intensity)[-4]))
    for use in (calibrate, lambda readings: measure(readings, exact, mueller=True)):
        with pytest.raises(InputError, match="looks saturated"):
            use(clipped)
    three_ties = replace(table, intensity=np.minimum(table.intensity, np.sort(table.intensity)[-3]))
    assert np.isfinite(measure(three_ties, exact, mueller=True)["transmission"]).all()


def test_a_detector_at_full_scale_throughout_is_not_unpolarised_light(exact, rng):
    table = Bench().read(modulation(), rng, light=LIGHT)
    with pytest.raises(InputError, match="looks saturated"):
        measure(replace(table, intensity=np.full(16, 65535.0)), exact)


@pytest.mark.parametrize("counts", [[5000] * 16, [5000] * 13 + [4999] * 3, [1023] * 13 + [1022] * 3])
def test_ties_in_unpolarised_light_are_no_saturation(counts, exact, rng):
    table = replace(Bench().read(modulation(), rng, light=LIGHT), intensity=np.array(counts, dtype=float))
    assert measure(table, exact)["dop"].item() < 2e-3


def test_ties_among_repeats_of_the_brightest_state_are_no_saturation(exact, rng, agrees):
    table = Bench().read(modulation(), rng, light=LIGHT)
    table = table.subset(np.append(np.arange(16), [table.intensity.argmax()] * 4))
    agrees(measure(replace(table, step=np.arange(20)), exact), normalized_stokes=LIGHT)


@pytest.mark.parametrize(("count", "borrows"), [(5, True), (6, False)])
def test_two_spare_states_show_their_own_noise(count, borrows, calibration, rng, agrees):
    result = measure(Bench().read(modulation(count), rng, light=LIGHT), calibration)
    assert ("too few to show" in result["warnings"].item()) == borrows
    agrees(result, normalized_stokes=LIGHT)


@pytest.mark.parametrize("count", [49, 50])
def test_an_outlier_is_named_with_and_without_the_quick_screening(count, exact, rng):
    table = Bench().read(modulation(count), rng, light=LIGHT)
    assert not measure(table, exact)["warnings"].item()
    table.intensity[7] += 15
    assert re.search(r"Outliers: rows? [\d, ]*\b9\b", measure(table, exact)["warnings"].item())


@pytest.mark.parametrize("settings", [64, 65])
def test_an_element_that_stands_still_for_few_or_many_settings(settings, exact, rng, agrees):
    angles = random_states(3 * settings, rng)
    angles[:, 1] = np.repeat(angles[:settings, 1], 3)
    agrees(measure(Bench(jitter=1e-3).read(angles, rng), exact, mueller=True), mueller=np.eye(4))


@pytest.mark.parametrize("count", [1999, 2000])
def test_few_draws_are_repeated_and_many_are_not(count, rng):
    table = Bench(noise=1e-3).read(modulation(), rng, light=LIGHT)
    result = measure(table, TRUTH | {"pol_offset": rng.normal(TRUTH["pol_offset"], 1e-3, count)})
    # Turning the plate's zero by x turns the azimuth by between x and 2x.
    assert 0.9e-3 < result["azimuth_sd_cal"].item() < 2.2e-3


@pytest.mark.parametrize("limits", [{"LINEAR_MAP_TOLERANCE": 0}, {"LINEAR_MAP_TOLERANCE": 0, "BATCH_VALUES": 5000}])
def test_solving_every_draw_in_one_batch_or_many_agrees_with_the_linear_map(limits, calibration, rng, monkeypatch):
    table = Bench().read(modulation(), rng, light=LIGHT)
    mapped = measure(table, calibration)
    for name, value in limits.items():
        monkeypatch.setattr(thresholds, name, value)
    solved = measure(table, calibration)
    assert not solved["stokes_sd_cal"].equals(mapped["stokes_sd_cal"])
    assert solved["stokes_sd_cal"].values == pytest.approx(mapped["stokes_sd_cal"].values, rel=0.03)


def test_the_range_of_the_seed(exact, rng, agrees):
    table = Bench().read(modulation(), rng, light=LIGHT)
    agrees(measure(table, exact, seed=2**32 - 1), normalized_stokes=LIGHT)
    for seed in (-1, 2**32):
        with pytest.raises(InputError, match="must lie"):
            measure(table, exact, seed=seed)


@pytest.mark.parametrize(("retardance", "sees_v"), [(0.026, False), (0.031, True)])
def test_a_stokes_parameter_needs_an_efficiency_of_two_per_cent(retardance, sees_v, rng):
    """Behind a plate of retardance π - x, the efficiency for V is sin(x) / √2, which is 0.02 at x = 0.0283."""
    truth = TRUTH | {"pol_retardance": np.pi - retardance}
    result = measure(Bench(truth).read(modulation(), rng, light=LIGHT), truth)
    assert np.isfinite(result["stokes"].values[0]).tolist() == [True, True, True, sees_v]
