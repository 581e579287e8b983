"""The retardance follows the plate's logged temperature, and a bad record does not give a wrong number silently."""

import shutil

import numpy as np
import pytest
from drifting_flight import OFFSET, REST_NM, RETARDANCE, START, Z_94
from warming_flight import CASES, EPOCH_S, HOUR, MAP_S, SECONDS, Case, fly, retardance_errors, scores, write_logbook

from corsair_analysis import InputError, calibrate, plate_retardance, reduce
from corsair_analysis.stokes.interpolation import CalibrationSeries
from corsair_analysis.stokes.temperature import TemperatureRecord, logged_temperature

MAPS_H = np.array([3, 20, 22, 24]) / 3


def flown(folder, case=CASES["standard"], maps_h=MAPS_H):
    """Write a small flight, and return calibrations that are good to 0.005°."""
    true, noise = fly(folder, case, 0, maps_h, positions=2), np.random.default_rng(0).normal(0, 1e-4, 100)
    return [
        {
            "pol_retardance": np.interp(hour * HOUR, SECONDS, true) + noise,
            "pol_offset": OFFSET,
            "time_utc": START + np.timedelta64(hour, "h"),
        }
        for hour in case.calibrations_h
    ]


def series(hours, retardance_deg, kelvin, crystal_deg=None):
    """Join exact calibrations, with the record that `kelvin` gives for the hours of `SECONDS`."""
    crystal = {} if crystal_deg is None else {"pol_retardance_per_k": np.radians([crystal_deg])}
    each = [{"pol_retardance": np.radians([x]), **crystal} for x in retardance_deg]
    read = kelvin(SECONDS / HOUR)
    record = TemperatureRecord.of(SECONDS[~np.isnan(read)], read[~np.isnan(read)])
    return CalibrationSeries.through([HOUR * hour for hour in hours], each, "abcde", 400, record)


def degrees_at(joined, *hours):
    draws = np.degrees(joined.at(HOUR * np.array(hours))["pol_retardance"])
    return draws.mean(), draws.std()


def test_maps_follow_a_warming_that_no_calibration_saw(tmp_path):
    calibrations = flown(folder := tmp_path / "data")
    z = scores(folder, calibrations)
    assert np.mean(np.abs(z) < Z_94) > 0.85 and np.sqrt(np.mean(z**2)) > 0.4

    followed, skipped = (reduce(folder, calibrations, cadence_s=MAP_S, skip=x) for x in ([], ["plate_temperature"]))
    # The modulation of Q and U goes as 1 - cos δ, so 3.3° less than 127° takes 2.9 % from it.
    assert float(followed["dolp"][2].mean()) == pytest.approx(0.2, rel=1e-3)
    assert float(skipped["dolp"][2].mean()) == pytest.approx(0.2 * 0.971, rel=4e-3)
    record, change = followed.attrs["corrections"]["plate_temperature"], abs(followed["b_los"] - skipped["b_los"])
    assert record["acted"] and "-0.33" in record["evidence"] and not followed.attrs["notes"]
    assert record["largest_gauss"] == pytest.approx(float(change.max()), rel=0.4)

    shutil.rmtree(folder / "logbook")
    assert reduce(folder, calibrations, cadence_s=MAP_S).equals(skipped)


def test_maps_in_a_gap_are_noted_and_made_again_when_the_record_arrives(tmp_path):
    calibrations = flown(folder := tmp_path / "data", maps_h=MAPS_H[:3])
    (logbook,) = (folder / "logbook").iterdir()
    lines = logbook.read_bytes().splitlines(keepends=True)
    logbook.write_bytes(b"".join(x for x, time in zip(lines, SECONDS, strict=True) if not 7 < time / HOUR < 8))

    def maps():
        return reduce(folder, calibrations, tmp_path / "maps.zarr", cadence_s=MAP_S, resume=True, spectra=False).load()

    with_gap = maps()
    assert "For 1 of 3 maps, plate_temperature_c is missing" in with_gap.attrs["notes"][0]
    assert (abs(with_gap["dolp"][2] - 0.2) < Z_94 * with_gap["dolp_sd"][2]).all()
    assert "3 of 3 maps were taken over" in maps().attrs["notes"][-1]
    logbook.write_bytes(b"".join(lines))
    assert float(maps()["dolp"][2].mean()) == pytest.approx(0.2, rel=1e-3)


def test_the_crystal_in_a_model_lets_one_calibration_follow_the_temperature(tmp_path):
    fly(folder := tmp_path / "data", Case(calibrations_h=(6,), swing_k=0), 0, MAPS_H[2:3], positions=2)
    thickness_um = float((17 * 2 * np.pi + RETARDANCE) / plate_retardance("mgf2", 1, REST_NM))
    model = {"plates": {"pol": {"material": "mgf2", "thickness_um": thickness_um, "tolerance_um": 20.0}}}
    calibration = calibrate(folder, model=model, engine="stanli", draws=400, cu_retardance=np.pi / 2)
    products = reduce(folder, calibration, spectra=False)
    assert "the crystal's -0.335°" in products.attrs["corrections"]["plate_temperature"]["evidence"]
    assert float(products["dolp"].mean()) == pytest.approx(0.2, rel=1e-3)

    unknown = reduce(folder, {"pol_retardance": np.full(100, RETARDANCE), "time_utc": calibration.attrs["time_utc"]})
    assert "hardly show" in unknown.attrs["notes"][0] and unknown["b_los_ok"].all()
    assert (abs(unknown["dolp"] - 0.2) < Z_94 * unknown["dolp_sd"]).all()
    assert "has no time" in reduce(folder, {"pol_retardance": RETARDANCE}, spectra=False).attrs["notes"][0]


@pytest.mark.parametrize(
    ("name", "largest_rms_deg"),
    [
        ("standard", 0.06),
        ("lag 5 min, calibrated at 7 and 8 h", 0.06),
        ("2 % read 85 °C", 0.06),
        ("kelvin", 0.06),
        ("Fahrenheit, crystal known", 0.06),
        ("stuck, 6.5 to 8 h", 1.1),
        ("one temperature, noise of 1 K", 1.1),
        ("athermal plate", 0.03),
        ("athermal plate, said to be MgF2", 0.03),
    ],
)
def test_the_error_of_the_retardance_is_small_or_stated(name, largest_rms_deg):
    error, sd = np.hstack([retardance_errors(CASES[name], seed) for seed in range(3)])
    assert np.sqrt(np.mean(error**2)) < largest_rms_deg
    assert np.mean(np.abs(error) < Z_94 * sd) > 0.85
    assert np.sqrt(np.mean(sd**2)) < 2 * largest_rms_deg


def test_a_lag_that_no_calibration_shows_costs_little():
    """Its error is too small, since the prior expects a shorter lag. The manual states this limit."""
    error, _ = np.hstack([retardance_errors(CASES["plate lags 5 min"], seed) for seed in range(3)])
    assert np.sqrt(np.mean(error**2)) < 0.2


def test_a_smooth_drift_that_temperature_explains_gets_a_narrow_error():
    joined = series([0, 4, 8, 12], [127, 126, 125, 124], lambda hours: hours, crystal_deg=-0.25)
    mean, sd = degrees_at(joined, 6)
    assert mean == pytest.approx(125.5, abs=0.01) and sd < 0.05  # a random walk would have 0.87°


def test_what_temperature_does_not_explain_stays_a_random_walk():
    mean, sd = degrees_at(series([0, 4], [127, 128], lambda hours: 0 * hours + 20), 2)
    assert (mean, sd) == pytest.approx((127.5, 0.5), rel=0.01)


def test_a_map_gets_the_mean_temperature_of_its_exposures():
    joined = series([0], [127], lambda hours: hours**2 / 10, crystal_deg=-0.3)
    assert degrees_at(joined, *np.linspace(0, 12, 5000))[0] == pytest.approx(127 - 0.3 * 4.8, abs=0.01)


@pytest.mark.parametrize(("minutes", "expected"), [(13, 127 - 0.3 * 5), (17, 127)])
def test_only_a_short_gap_is_bridged(minutes, expected):
    joined = series([0], [127], lambda hours: np.where(abs(hours - 5) < minutes / 120, np.nan, hours), -0.3)
    mean, sd = degrees_at(joined, 5)
    assert mean == pytest.approx(expected, abs=0.01) and abs(mean - 125.5) < sd


def test_a_calibration_without_a_temperature_leaves_only_its_own_intervals_uncorrected():
    joined = series([0, 4, 8], [120, 126, 125], lambda hours: np.where(hours < 1, np.nan, hours), -0.25)
    assert degrees_at(joined, 2)[0] == pytest.approx(123)
    assert "For 1 of 2 maps" in joined.thermal.notes([HOUR * np.array([2]), HOUR * np.array([6])])[0]


def test_a_sensor_that_stands_still_or_contradicts_the_crystal_is_noted():
    maps = [np.array([5 * HOUR])]
    assert "stuck" in series([0], [127], lambda hours: hours.clip(max=4), -0.3).thermal.notes(maps)[0]
    assert "contradict" in series([0, 4, 8], [127, 128, 129], lambda hours: hours, -0.3).thermal.notes(maps)[0]


def test_a_retardance_may_wrap_and_a_crystal_may_explain_a_large_change():
    assert degrees_at(series([0, 8], [1, 359], lambda hours: hours, -0.25), 6)[0] == pytest.approx(-0.5, abs=0.01)
    assert degrees_at(series([0, 10], [110, 134], lambda hours: -8 * hours, -0.3), 5)[0] == pytest.approx(122, abs=0.05)
    for crystal_deg, last_deg in ((None, 134), (-0.3, 250)):
        with pytest.raises(InputError, match="which is no drift"):
            series([0, 10], [110, last_deg], lambda hours: -8 * hours, crystal_deg)


def test_times_that_the_clock_passed_twice_have_no_temperature(tmp_path):
    write_logbook(tmp_path, np.where(SECONDS < 5 * HOUR, SECONDS, SECONDS - HOUR), SECONDS / HOUR)
    record, _ = logged_temperature([tmp_path])
    assert record.covers(EPOCH_S + HOUR * np.array([3.5, 4.5, 5.5])).tolist() == [True, False, True]


@pytest.mark.parametrize(("jump", "is_used"), [(130, True), (273.15, False)])
def test_a_record_that_changes_its_unit_is_not_used(tmp_path, jump, is_used):
    write_logbook(tmp_path, SECONDS, SECONDS / HOUR + jump * (SECONDS > 5 * HOUR))
    record, notes = logged_temperature([tmp_path])
    assert (record is not None, not notes) == (is_used, is_used)
