"""Plates that vary along the slit, on the emulator's Jones optics, and what the calibration makes of them."""

from dataclasses import replace

import numpy as np
import pytest
from emulated_run import record
from slit_bench import DARKS, MIDDLE_NM, ROWS, bench, lamp_run, true_terms

from corsair_analysis import calibrate, draws_at, measure, summarize
from corsair_analysis.calibration.along_slit import SLIT_TERMS, fit_variation
from corsair_analysis.detector.lamp import FieldRegions, run_measurements
from corsair_analysis.measurements import FieldReadings
from corsair_hardware.emulator.light.disturbances import PixelDefects
from corsair_hardware.emulator.light.illumination import WindowLight

ALONG = np.linspace(-1, 1, ROWS)
ETALON = {"thickness_mm": 1.6, "reflectance": 0.001, "etalon_gradient_deg": 120}
UNIT_VARIES = {"cu_offset_deg": 1, "cu_retardance_deg": -4}


def gradient(size):
    return {"gradient": {"pol_offset_deg": size, "pol_retardance_deg": 4 * size}}


def calibrated(run, **options):
    return calibrate(run, engine="stanli", cu_retardance=1.6, draws=500, **options)


def field_warnings(calibration):
    return [warning for warning in summarize(calibration)["fits"][0]["warnings"] if "across the field" in warning]


def assert_recovered(calibration, emulator):
    """Every term that is not zero is found, no group of zeros is, and all lie within errors that are small."""
    draws, truth = draws_at(calibration), true_terms(emulator)
    varying = {name.rstrip("12") for name in SLIT_TERMS if truth[name]}
    assert {name for name in SLIT_TERMS if name in draws} == {n for n in SLIT_TERMS if n.rstrip("12") in varying}
    for name in truth.keys() & draws.keys():
        assert abs(draws[name].mean() - truth[name]) < 4 * draws[name].std() < np.radians(0.6), name
    assert not field_warnings(calibration)
    return draws


@pytest.mark.parametrize(("size", "seed"), [(0, 0), (1 / 3, 1), (1, 2), (3, 3)])
def test_a_gradient_is_recovered_within_its_errors_and_a_uniform_plate_has_none(tmp_path, size, seed):
    calibration = calibrated(lamp_run(bench(seed, **gradient(size)), tmp_path))
    draws = assert_recovered(calibration, gradient(size))
    assert ("along_slit" in calibration) == bool(size)
    assert not size or draws["pol_offset_slit1"].std() < np.radians(0.01)


def test_the_calibration_units_own_variation_is_not_taken_for_the_polarimeters(tmp_path):
    assert_recovered(calibrated(lamp_run(bench(4, gradient=UNIT_VARIES), tmp_path)), {})


def test_two_beams_behind_a_curved_thick_etalon_are_stored_and_still_measure(tmp_path):
    emulator = gradient(1) | {"curvature": UNIT_VARIES | {"pol_offset_deg": 0.5}, "plate": ETALON}
    run, path = lamp_run(bench(5, beams=2, **emulator), tmp_path), tmp_path / "calibration.zarr"
    calibrated(run, output=path)
    draws = assert_recovered(path, emulator)
    assert "pol_offset_slit2 = 0.3" in "".join(summarize(path)["fits"][0]["notes"])
    at_twice = draws_at(path, 2 * MIDDLE_NM, force=True)
    for name, ratio in (("pol_offset_slit1", 1), ("pol_retardance_slit1", 2), ("pol_retardance_per_nm", 4)):
        np.testing.assert_allclose(ratio * at_twice[name], draws[name])
    assert not set(SLIT_TERMS) & set(draws_at(path, along_slit=False))

    of_air = {"steps": [DARKS, {"kind": "random", "count": 40, "exposure_s": 1, "sample": True}]}
    air = measure(record(bench(6, beams=2, **emulator), tmp_path, air=of_air)[0], path, mueller=True)
    found = air["mueller"].squeeze()
    np.testing.assert_allclose(found, np.eye(4), atol=0.01)


@pytest.mark.parametrize("turning", [False, True], ids=["stepped", "turning under a rolling read-out"])
def test_a_slit_that_is_lit_in_part_gives_the_parameters_of_the_whole(tmp_path, monkeypatch, turning):
    lit = np.clip(2 * ALONG + 0.4, 0, 1)[:, None]
    monkeypatch.setattr(PixelDefects, "apply", lambda self, rates: np.multiply(rates, lit, out=rates))
    run = lamp_run(bench(7, rolling_readout_s=1.48, angle_jitter_deg=0.01, **gradient(1)), tmp_path, turning=turning)
    calibration = calibrated(run)
    assert_recovered(calibration, gradient(1))
    of_lit_part = np.degrees(draws_at(calibration, along_slit=False)["pol_retardance"].mean())
    assert of_lit_part == pytest.approx(117.456 + 2 * np.average(ALONG, weights=lit[:, 0]), abs=0.15)


def test_a_rolling_read_out_gives_the_mean_its_angle_and_sweep_and_is_no_varying_axis(tmp_path):
    truth = {"lamp_q": 0, "lamp_u": 0, "cu_retardance_deg": 0, "pol_retardance_deg": 180, "pol_offset_deg": 0}
    quiet = {"angle_jitter_deg": 0, "lamp_flicker": 0, "speed_ripple": 0, "usb_latency_s": 0}
    readings = run_measurements(lamp_run(bench(8, 1, 1.48, truth=truth, **quiet), tmp_path, turning=True))
    # A half-wave plate at θ between polarisers at ψ and 0 passes cos²(2θ - ψ).
    harmonic = np.cos(4 * readings.angles[:, 2] - 2 * readings.angles[:, 0]) * np.sinc(2 * readings.sweep / np.pi)
    np.testing.assert_allclose(readings.intensity, 1e5 * (1 + harmonic) / 2, atol=30)
    assert (readings.sweep > 1.7 * readings.rate).all()  # The exposure is 1 s.

    (field,), posterior = readings.fields, {"pol_retardance": np.full((4, 50), np.pi)}
    for delay_s, is_varying in ((field.delay_s, False), (0.9 * field.delay_s, True)):
        stated = replace(field, delay_s=delay_s)
        found = fit_variation(stated, posterior, {"cu_retardance": 0.0}, True, np.random.default_rng(0))
        assert ("pol_offset_slit1" in found.draws) == is_varying


def test_a_variation_that_is_no_parabola_is_warned_of(tmp_path, monkeypatch):
    smooth = WindowLight._in_each_row

    def wavy(window, key):
        return smooth(window, key) + 0.3 * np.sin(3 * np.pi * ALONG) * (key == "pol_offset_deg")

    monkeypatch.setattr(WindowLight, "_in_each_row", wavy)
    (warning,) = field_warnings(calibrated(lamp_run(bench(10), tmp_path)))
    assert "along the slit" in warning and "spectrum" not in warning


@pytest.mark.parametrize(
    ("frames", "size", "warns"), [(8, 0.01, True), (7, 0.01, False), (48, 1.1e-3, True), (48, 9e-4, False)]
)
def test_a_difference_across_the_field_needs_8_frames_and_a_thousandth(frames, size, warns):
    phase = 2 * np.pi * np.arange(frames) / frames
    slit_to_slit = np.sqrt(3) * np.sin(3 * phase)[:, None] * [-1, 0, 1]  # with a root mean square of 1
    light = (1 + np.cos(phase)[:, None] + size * slit_to_slit)[:, None, None, :, None] * np.ones((2, 1, 1, 4))
    regions = FieldRegions(np.ones(light.shape[1:], dtype=bool))
    angles, zeros = phase[:, None, None] / 4 * [0, 0, 1, 0], np.zeros(frames)
    means = regions.means(light).reshape(frames, *regions.pixels.shape)
    readings = FieldReadings(1074.7, means, regions.pixels, angles, zeros, zeros, *regions.places(0, np.arange(4.0)))
    found = fit_variation(readings, {"pol_retardance": np.full((4, 50), np.pi)}, {}, True, np.random.default_rng(0))
    assert ["from slit to slit" in warning for warning in found.warnings] == [True] * warns
