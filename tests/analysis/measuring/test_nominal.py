"""Lights that are measured with no calibration, and the forms that their readings take."""

from dataclasses import replace

import numpy as np
import pytest
from lab_bench import Bench, dual_rotation, joined, modulation, through_nominal_plate

from corsair_analysis import InputError, calibrate, measure, read_table, write_report

LIGHT, QUARTER = np.array([1, 0.3, -0.4, 0.5]), {"pol_retardance": np.pi / 2}


def plate(retardance_deg=90, zero_deg=0, **bench):
    return Bench({"pol_retardance": np.radians(retardance_deg), "pol_offset": np.radians(zero_deg)}, **bench)


@pytest.fixture
def public(outside_data):
    def run(name, retardance_deg=None, **options):
        table = read_table(outside_data / "benches" / name, unit_optional=True, **options)
        return measure(table, pol_retardance=retardance_deg and np.radians(retardance_deg)).isel(wavelength_nm=0)

    return run


def test_a_public_light_that_is_over_polarised(public):
    result = public("light_only.csv", 90)
    q, u, v = result["normalized_stokes"].values[1:]
    assert [np.hypot(q, u), v] == pytest.approx([np.hypot(0.79, 0.11), -0.84], abs=0.03)
    assert "over 100 % polarised" in result["warnings"].item()
    assert "optics are nominal" in result["notes"].item()


def test_a_public_analyser_with_no_plate(public):
    result = public("analyzer_only.csv", fixed_deg={"pol_wp": "out"}, columns={"pol_lp": "angle", "intensity": "#2-#6"})
    assert result["dolp"] == pytest.approx(0.079, abs=0.001)
    assert np.degrees(result["azimuth"]) == pytest.approx(-0.9, abs=0.2)
    assert np.isnan(result["stokes"][3])


def test_a_public_star_through_a_turning_plate(public):
    result = public("turning_star.csv", 180)
    assert [result["dolp"], result["dolp_sd"]] == pytest.approx([0.0277, 0.0009], abs=3e-4)  # 0.0258 with no sweep


def test_a_public_trace_with_an_unknown_zero(public):
    result = public("oscilloscope.csv", 90, columns={"pol_wp_deg": "#1", "intensity": "#2"}, scale={"pol_wp": 28092})
    assert result["dolp"] > 0.95
    assert result["docp"] < 0.05


def test_the_tolerance_is_the_error_that_a_closed_form_gives(rng):
    # Of light that is all along U, the amplitude of 4θ is U (1 - cos δ) / 2, so U is off by U Δδ at a quarter wave.
    readings = plate(noise=0.01).read(modulation(), rng, light=np.array([1, 0, 0.5, 0]))
    result = measure(readings, **QUARTER, pol_retardance_sd=0.02, pol_offset_sd=0.005)
    assert result["stokes_sd_cal"].values[0, 1:3] == pytest.approx([5e3 * 4 * 0.005, 5e3 * 0.02], rel=0.05)


@pytest.mark.parametrize(("zero_deg", "is_far"), [(2, False), (-12, True), (40, True)])
def test_the_phase_of_two_theta_gives_the_zero(rng, agrees, zero_deg, is_far):
    result = measure(plate(92, zero_deg).read(modulation(), rng, light=LIGHT), **QUARTER)
    agrees(result, normalized_stokes=LIGHT)
    assert np.degrees(result["azimuth_sd"].item()) < 0.5
    assert ("beyond its tolerance, and that was used" in result["warnings"].item()) == is_far


def test_diattenuation_is_not_taken_for_a_zero_that_is_far_off(rng, agrees):
    readings = plate().read(modulation(), rng, light=np.array([1, 0.6, 0, 0]))
    favoured = readings.intensity + 1e4 * 0.015 * 1.6 / 2 * np.cos(2 * readings.angles[:, 2])
    result = measure(replace(readings, intensity=favoured), **QUARTER)
    agrees(result, normalized_stokes=[1, 0.6, 0, 0])
    assert "tolerance was kept: a diattenuation of 1.5%" in result["warnings"].item()


def test_a_turning_analyser_gives_the_retardance_too(rng, agrees):
    angles = np.radians(np.arange(36)[:, None] * [0, 0, 10, 30])
    result = measure(plate(95).read(angles, rng, light=LIGHT), **QUARTER)
    agrees(result, normalized_stokes=LIGHT)
    assert result["normalized_stokes_sd"].max() < 2e-3


@pytest.mark.parametrize(("true_deg", "is_far"), [(99, False), (102, True)])  # 3.5 tolerances are 10.5°
def test_a_retardance_beyond_its_tolerance_draws_a_warning(rng, agrees, true_deg, is_far):
    angles = np.radians(np.arange(36)[:, None] * [0, 0, 10, 30])
    result = measure(plate(true_deg).read(angles, rng, light=LIGHT), **QUARTER)
    agrees(result, normalized_stokes=LIGHT)
    assert ("retardance at" in result["warnings"].item()) == is_far


@pytest.mark.parametrize("given_deg", [0.25, 1.57, 19, 361.5])
def test_a_retardance_in_waves_or_radians_is_refused(rng, given_deg):
    with pytest.raises(InputError, match="hardly modulates"):
        measure(plate().read(modulation(), rng, light=LIGHT), pol_retardance=np.radians(given_deg))


def test_a_weak_plate_that_still_modulates_is_used(rng, agrees):
    result = measure(plate(21).read(modulation(), rng, light=LIGHT), pol_retardance=np.radians(21), pol_retardance_sd=0)
    agrees(result, normalized_stokes=LIGHT)


def test_errors_are_of_the_right_size_over_many_plates(rng):
    z = []
    for stokes, readings in (through_nominal_plate(rng, noise=10) for _ in range(20)):
        result = measure(readings, **QUARTER)
        z.append((result["normalized_stokes"].values[0] - stokes)[1:] / result["normalized_stokes_sd"].values[0, 1:])
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.3)


def test_a_wandering_source_mostly_draws_a_warning_and_a_steady_one_none(rng):
    def warned(wander):
        results = [measure(plate(wander=wander).read(modulation(32), rng, light=LIGHT), QUARTER) for _ in range(8)]
        return sum("seems to wander" in result["warnings"].item() for result in results)

    assert warned(0) == 0
    assert warned(3e-3) >= 4


def test_an_analyser_alone_ignores_a_calibrations_plate(rng, calibration, agrees):
    angle = np.arange(0, 180, 10)
    malus = 500 * (1 + 0.2 * np.cos(np.radians(2 * (angle - 30)))) + rng.normal(0, 0.1, 18)
    table = read_table({"pol_lp_deg": angle, "intensity": malus}, fixed_deg={"pol_wp": "out"}, unit_optional=True)
    agrees(measure(table, calibration, dark=0), dolp=0.2, azimuth=np.radians(30))
    with pytest.raises(InputError, match="only cu_lp and cu_wp can be out"):
        calibrate(table)


def test_a_long_trace_is_averaged_by_angle(rng, agrees):
    seconds = np.linspace(0, 2, 20_000)
    volts = plate(noise=30).read(np.radians(seconds[:, None] * [0, 0, 1234, 0]), rng, light=LIGHT).intensity
    table = read_table(
        {"pol_wp_deg": seconds, "intensity": 20 * (volts // 20) + 10}, scale={"pol_wp": 1234}, unit_optional=True
    )
    result = measure(table, QUARTER)
    assert "20000 readings were averaged by angle" in result["notes"].item()
    agrees(result, stokes=1e4 * LIGHT)
    assert result["stokes_sd"].values[0, 3] == pytest.approx(2 * 30.6 * np.sqrt(2 / 20_000), rel=0.2)


@pytest.mark.parametrize("sweep_deg", [60, -90, 91])
def test_a_sweep_is_averaged_over_up_to_a_quarter_turn(rng, agrees, sweep_deg):
    sweeps = np.resize([sweep_deg, 20], 32)
    within = np.radians(sweeps) * ((np.arange(50)[:, None] + 0.5) / 50 - 0.5)
    each = [plate().read(modulation(32) + x[:, None] * [0, 0, 1, 0], rng, light=LIGHT).intensity for x in within]
    table = {"pol_wp_rad": modulation(32)[:, 2], "pol_wp_sweep_deg": sweeps, "intensity": np.mean(each, axis=0)}
    if sweep_deg > 90:
        with pytest.raises(InputError, match=r"row 0.*more than 90°"):
            measure(table, QUARTER)
    else:
        assert measure(table, QUARTER)["normalized_stokes"].values[0] == pytest.approx(LIGHT, abs=1e-3)


def test_a_wavelength_without_a_calibration_is_nan_and_the_rest_is_measured(rng, calibration, tmp_path):
    spectrum = joined([Bench().read(modulation(), rng, light=LIGHT, wavelength_nm=nm) for nm in (532, 670, 710)])
    result = measure(spectrum, calibration, tmp_path / "light.csv")
    assert np.isnan(result["stokes"]).all(axis=1).values.tolist() == [True, False, True]
    assert "not 710 nm" in result["warnings"].values[2]
    assert (
        "Nothing was measured" in write_report(tmp_path / "page.html", measurement=tmp_path / "light.csv").read_text()
    )
    failed = calibration.copy(deep=True)
    failed["summary"]["converged"].values[:] = False
    with pytest.raises(InputError, match="At 532 nm"):
        measure(spectrum, failed)


def test_what_nominal_optics_cannot_do_is_refused(rng, calibration):
    light = plate().read(modulation(), rng, light=LIGHT)
    for readings, options, cause in [
        (light, {}, "-c, or the plate's nominal retardance"),
        (light, QUARTER | {"calibration": calibration}, "not both"),
        (light, QUARTER | {"pol_retardance_sd": -0.1}, "tolerances between 0 and 22.5°"),
        (light, QUARTER | {"pol_offset_sd": np.radians(23)}, "tolerances between 0 and 22.5°"),
        (light, {"pol_retardance": np.nan}, "finite"),
        (light.subset(np.arange(3)), QUARTER, "too few distinct angles"),
        (Bench().read(dual_rotation(), rng), QUARTER | {"mueller": True}, "needs a calibration"),
    ]:
        with pytest.raises(InputError, match=cause):
            measure(readings, **options)


def test_a_public_spectrum_with_a_gap_in_its_calibration(outside_data):
    options = {"columns": {"wavelength_nm": "#1", "intensity": "#2-#62"}, "fixed_deg": {"cu_lp": 0}}
    options["sweep_deg"] = {"cu_wp": (0, 6), "pol_wp": (0, 30)}
    air, sample = (read_table(outside_data / f"benches/uah_gap_{name}.lvm", **options) for name in ("air", "sample"))
    result = measure(sample, calibrate(air, draws=400), mueller=True)
    assert np.isfinite(result["transmission"]).values.tolist() == [True, True, False, True, True]
    assert "709.997 nm" in result["warnings"].values[2]
