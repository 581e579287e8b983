"""Mueller matrices, from a bench whose optics are katsu's, from the emulated bench, and from measured data."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from katsu import mueller as katsu
from lab_bench import TRUTH, Bench, dual_rotation, joined, sample
from measure_coverage import covered

from corsair_analysis import calibrate, measure, optics, read_table
from corsair_analysis.calibration.simulation import random_states
from corsair_analysis.measuring.quantities import of_sample

SAMPLE = sample(1.0, (0.4, -0.1), 0.2, (-0.7, 0.3), 0.1, 0.7)
TRUE = {"mueller": SAMPLE / 0.7, "transmission": 0.7, "retardance": 1.0, "diattenuation": 0.2, "depolarization": 0.1}

axes = st.tuples(st.floats(-1.5, 1.5), st.floats(-0.7, 0.7))


def decomposed(matrix):
    draws = np.broadcast_to(matrix.reshape(16, 1, 1), (16, 3, 2))
    return {name: x[..., 0, 0] for name, x in of_sample(draws, np.ones(1), np.ones(16, bool)).draws.items()}


@given(st.floats(0.01, 3.13), axes, st.floats(0.01, 0.95), axes, st.lists(st.floats(0.1, 1), min_size=3, max_size=3))
def test_the_decomposition_is_katsus(retardance, fast, diattenuation, axis, factors):
    turn = sample(0.8, (0.2, 0.3))
    depolarizer = turn @ np.diag([1, *factors]) @ turn.T
    depolarizer[1:, 0] = [0.02, -0.03, 0.01]
    matrix = depolarizer @ sample(retardance, fast, diattenuation, axis, transmission=0.5)
    ours = decomposed(matrix)
    their_depolarizer, retarder, diattenuator = katsu.decompose_depolarizer(matrix, return_all=True)
    theirs = {
        "retardance": katsu.retardance_from_mueller(retarder),
        "diattenuation": np.linalg.norm(diattenuator[0, 1:]) / diattenuator[0, 0],
        "depolarization": 1 - np.trace(their_depolarizer[1:, 1:]) / 3,
    }
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=1e-6)
    found = [
        ours[f"{name}_{angle}"] for name in ("retardance", "diattenuation") for angle in ("azimuth", "ellipticity")
    ]
    assert found == pytest.approx([*fast, *axis], abs=1e-6)


def test_a_mirror_image_belongs_to_the_depolariser():
    ours = decomposed(np.diag([1, -0.3, -0.3, -0.3]) @ katsu.linear_retarder(0.4, 1.0))
    assert [ours["retardance"], ours["retardance_azimuth"], ours["depolarization"]] == pytest.approx([1, 0.4, 0.7])


@pytest.mark.parametrize(
    "noise",
    [{"noise": 5}, {"electrons_per_unit": 30}, {"jitter": 2e-3}, {"second_beam": 0.9, "flicker": 0.05}],
    ids=lambda noise: next(iter(noise)),
)
def test_intervals_hold_the_truth_under_any_noise(noise, exact, rng):
    tables = [Bench(**noise).read(dual_rotation(), rng, sample=SAMPLE, wavelength_nm=nm) for nm in range(40)]
    found = measure(joined(tables), exact | {"beam_gain_ratio": 0.9}, mueller=True)
    hits = [covered(found.isel(wavelength_nm=[k]), TRUE) for k in range(40)]
    assert 0.9 < np.mean([np.concatenate(list(hit.values())) for hit in hits]) < 0.98
    assert (found["warnings"] != "").sum() <= 1


def test_errors_that_a_stepped_grid_shares_are_counted(exact, rng):
    grid = np.radians([(0, cu, pol, 0) for cu in np.arange(12) * 15 + 4 for pol in np.arange(10) * 18])
    tables = [Bench(jitter=3e-3).read(grid, rng, sample=SAMPLE, wavelength_nm=nm) for nm in range(25)]
    found = measure(joined(tables), exact, mueller=True)
    z = ((found["mueller"] - TRUE["mueller"]) / found["mueller_sd"]).values.reshape(25, 16)[:, 1:]
    assert 0.75 < np.sqrt(np.mean(z**2)) < 1.2


def test_two_beams_cancel_flicker_but_for_the_first_row_and_tell_the_lamp(rng, agrees):
    bench = Bench(second_beam=0.9, flicker=0.01, noise=2)
    calibration = calibrate(bench.read(random_states(60, rng), rng), engine="stanli", draws=500)
    agrees(measure(bench.read(random_states(200, rng), rng, sample=SAMPLE), calibration, mueller=True), **TRUE)
    steady, flickering = (
        measure(replace(bench, flicker=flicker).read(dual_rotation(), rng), calibration, mueller=True)
        for flicker in (0, 0.1)
    )
    agrees(flickering, mueller=np.eye(4), transmission=1)
    assert flickering["transmission_sd"] > 0.01 > 3 * steady["transmission_sd"]
    assert (flickering["mueller_sd_noise"][0, 0, 1:] > 1.5 * steady["mueller_sd_noise"][0, 0, 1:]).all()
    assert flickering["retardance_sd"] < 2e-3


def test_entries_that_the_states_cannot_give_are_nan(rng):
    truth = TRUTH | {"pol_retardance": np.pi}
    found = measure(Bench(truth).read(dual_rotation(), rng, sample=SAMPLE), truth | {"gain": 1e4}, mueller=True)
    assert found["mueller"].values[0, :3] == pytest.approx(TRUE["mueller"][:3], abs=1e-3)
    assert found["mueller"][0, 3].isnull().all() and found["retardance"].isnull()
    assert found["diattenuation"].item() == pytest.approx(0.2, abs=1e-3)
    assert "m30, m31, m32, m33 cannot be had" in found["warnings"].item()
    assert found["warnings"].item().endswith("polarimeter's plate is a half-wave plate (180.0°), so it sees no V.")


@pytest.mark.parametrize("second_beam", [0, 1])
@pytest.mark.parametrize(
    ("matrix", "truth", "said"),
    [
        (katsu.linear_polarizer(0.3), {"diattenuation": 1, "diattenuation_azimuth": 0.3}, "as a polariser's is"),
        (np.diag([1.0, 0, 0, 0]), {"depolarization": 1}, "depolarises some state entirely"),
        (katsu.linear_retarder(0.3, np.pi), {"retardance": np.pi}, "cannot be told from the slow one"),
        (np.diag([1, 0.9, 0.9, 0.3]), {"mueller": np.diag([1, 0.9, 0.9, 0.3])}, "not physical within its errors"),
    ],
    ids=["polariser", "depolariser", "half-wave", "unphysical"],
)
def test_samples_at_the_edges(matrix, truth, said, second_beam, exact, rng, agrees):
    found = measure(Bench(second_beam=second_beam).read(dual_rotation(), rng, sample=matrix), exact, mueller=True)
    agrees(found, **truth)
    (warning,) = found["warnings"].item().splitlines()
    assert said in warning
    assert found["physical"].item() == ("physical" not in said)
    assert found["retardance"].isnull().item() == ("polaris" in said)


def test_outliers_and_misfits_draw_warnings(calibration, rng, agrees):
    def measured(readings):
        return measure(readings, calibration, mueller=True)

    sound = Bench().read(dual_rotation(), rng, sample=SAMPLE)
    assert measured(sound)["warnings"] == ""
    struck = measured(replace(sound, intensity=sound.intensity + 40 * np.isin(sound.row, [9, 30])))
    assert struck["warnings"].item().startswith("Outliers: rows 9, 30.")
    agrees(struck, **TRUE)
    knocked = Bench(TRUTH | {"pol_offset": 0.03}).read(dual_rotation(), rng, sample=SAMPLE)
    for readings, cause in [
        (knocked, "a changed zero of pol_wp"),
        (replace(sound, intensity=sound.intensity * (1 - 5e-6 * sound.intensity)), "non-linearity"),
        (replace(sound, intensity=sound.intensity * (1 + 0.004 * np.cos(sound.angles[:, 2]))), "wobble of pol_wp"),
        (replace(sound, angles=sound.angles * [1, 1, 0.9, 1]), "miss the model"),
    ]:
        assert cause in measured(readings)["warnings"].item()


def test_a_state_that_was_never_calibrated_draws_a_warning(rng):
    calibration = calibrate(Bench().read(dual_rotation(), rng), engine="stanli", draws=250)
    readings = Bench().read(dual_rotation() + np.array([0.5, 0, 0, 0]), rng, sample=SAMPLE)
    assert "cu_lp never turned" in measure(readings, calibration, mueller=True)["warnings"].item()


def test_every_term_of_the_optics_carries_through(rng):
    terms = {f"{unit}_{flaw}": 0.02 for unit in ("cu", "pol") for flaw in ("diattenuation", "leakage", "wobble_cos")}
    terms |= {"pol_analyzer_ellipticity": 0.1, "lamp_v": 0.05, "cu_transmission": 0.9, "cu_polarizer_transmission": 0.8}
    angles = 2 * random_states(40, rng)
    angles[:6, 0] = angles[3:9, 1] = np.nan
    values = TRUTH | terms
    states = optics.calibration_stokes(values, angles[:, 0], angles[:, 1])
    light = 100 * np.vecdot(optics.analysis_vector(values, angles[:, 2]), states @ SAMPLE.T)
    readings = replace(Bench().read(np.zeros((40, 4)), rng), angles=angles, intensity=7 + light - 1e-3 * light**2)
    found = measure(readings, values | {"gain": 100, "dark": 7, "nonlinearity_per_electron": -1e-3}, mueller=True)
    assert found["mueller"].values[0] * found["transmission"].item() == pytest.approx(SAMPLE, abs=1e-8)


def test_a_monitor_puts_sample_and_air_on_one_scale(rng, agrees):
    def monitored(readings, level):
        monitor = level * rng.uniform(0.9, 1.1, len(readings.intensity))
        return replace(readings, intensity=readings.intensity * monitor, monitor=monitor)

    calibration = calibrate(monitored(Bench().read(random_states(50, rng), rng), 2.0), engine="stanli", draws=500)
    found = measure(monitored(Bench().read(dual_rotation(), rng, sample=SAMPLE), 5.0), calibration, mueller=True)
    agrees(found, **TRUE)
    assert found["transmission_sd"] < 1e-3


def test_measured_half_wave_plate_and_air(outside_data):
    """William Melby's, at UCSB. The authors give the plate's retardances in waves."""
    authors = {1100: 0.467, 1300: 0.486, 1400: 0.495, 1600: 0.490}
    air = read_table(outside_data / "ucsb_drrp/air.csv")
    air = air.subset(np.isin(air.wavelength_nm, list(authors)))
    calibration = calibrate(air, engine="stanli", draws=500)
    plate = measure(outside_data / "ucsb_drrp/half_wave.csv", calibration, mueller=True)
    assert plate["wavelength_nm"].values.tolist() == list(authors)
    assert plate["retardance"].values / (2 * np.pi) == pytest.approx(list(authors.values()), abs=0.01)
    assert (plate["diattenuation"] < 3 * plate["diattenuation_sd"]).all()
    found = measure(air, calibration, mueller=True)
    assert (abs(found["mueller"] - np.eye(4)) <= 3.5 * found["mueller_sd"]).all()
    assert found["mueller_sd"].max() < 0.02 and found["mueller_sd"].median() < 0.002
    assert ["miss the identity" in said for said in found["warnings"].values] == [True, False, False, False]
