"""Each limit that the manual states for devices, and each size at which a driver changes its method, from both sides.

The numbers are written out as the manual gives them, and are not taken from `thresholds.py`.
"""

import math
from array import array
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from corsair_hardware import Clock, DeviceFault, DeviceTimeout, SettingError
from corsair_hardware.doctor.detector_checks import CameraChecks, FramePair, _linearity
from corsair_hardware.doctor.diagnosis import diagnose_usb
from corsair_hardware.doctor.exercise import RecordingBackend, check_stage
from corsair_hardware.emulator.bench import SimulatedClock
from corsair_hardware.emulator.light.scene import Scene

EMULATED = "corsair_hardware.emulator.devices"
K10CR1_COUNTS_PER_DEG = 409600 / 3


def refused_unless(accepted, error, words):
    return nullcontext() if accepted else pytest.raises(error, match=words)


def show(one, counts):
    """Put these counts on the emulated sensor, in place of the bench's light."""
    one.bench.devices["detector"]._collect = lambda start, seconds: np.asarray(counts, float)


def fail_first(monkeypatch, device, kind, times):
    """Make a fault that normally strikes once strike the next so many times."""
    strikes = iter(range(times))
    monkeypatch.setattr(device.faults, "consume", lambda asked, *_: asked == kind and next(strikes, None) is not None)


# Stages


@pytest.mark.parametrize(
    ("part", "model", "inside", "outside"),
    [
        ("kdc101", "KDC101", 25, 25.01),
        ("k10cr1", "K10CR1", 10, 10.01),
        ("k10cr1", "K10CR2", 20, 20.01),
        ("ell0", None, 430, 430.01),
        ("ell0", None, 100, 99.99),
    ],
)
def test_velocity(rig, part, model, inside, outside):
    emulator = {"models": {"pol_wp": model} if model else {}}
    fast_enough = rig(pol_wp=(part, {"velocity_deg_s": inside}), emulator=emulator)
    assert fast_enough.move(pol_wp=10)["pol_wp"] % 180 == pytest.approx(10, abs=0.01)
    with pytest.raises(SettingError, match="velocity_deg_s may be"):
        rig(pol_wp=(part, {"velocity_deg_s": outside}), emulator=emulator).move(pol_wp=10)


@pytest.mark.parametrize(("asked", "driven"), [(189, "193.5"), (193.4, "193.5"), (193.6, "197.8")])
def test_an_ell14_is_driven_at_45_percent_or_more(rig, asked, driven):
    assert rig(pol_wp=("ell0", {"velocity_deg_s": asked})).devices.identity("pol_wp")["velocity_deg_s"] == driven


@pytest.mark.parametrize(("miss_deg", "accepted"), [(0.098, True), (0.102, False)])
def test_a_move_may_end_a_tenth_of_a_degree_off(rig, monkeypatch, miss_deg, accepted):
    one = rig(scan="k10cr1")
    controller = one.bench.devices["scan"]
    move = controller._move
    monkeypatch.setattr(controller, "_move", lambda target: move(target + miss_deg))
    with refused_unless(accepted, DeviceFault, "stopped 0.102° from its target"):
        assert one.move(scan=10)["scan"] == pytest.approx(10 + miss_deg, abs=1e-4)


@pytest.mark.parametrize("misses", [2, 3])
def test_the_third_miss_is_an_error(rig, monkeypatch, misses):
    one = rig(scan="ell0")
    one.devices.home()
    fail_first(monkeypatch, one.bench.devices["scan"], "mechanical_timeout", misses)
    with refused_unless(misses < 3, DeviceFault, "3 times"):
        assert one.move(scan=80)["scan"] == pytest.approx(80, abs=0.01)


# A move of 45° at 10°/s and 20°/s² takes 5 s, so its limit is 2 × 5 + 5 s. An overdue motor is polled each second.
@pytest.mark.parametrize(
    ("homing", "seconds", "accepted"),
    [(True, 119.9, True), (True, 121.5, False), (False, 14.9, True), (False, 16.5, False)],
)
def test_the_deadlines_of_homing_and_of_a_move(rig, monkeypatch, homing, seconds, accepted):
    one = rig(scan="k10cr1")
    one.devices.home()
    rotor = one.bench.devices["scan"].rotor
    turn = rotor.turn
    monkeypatch.setattr(rotor, "turn", lambda target, _: turn(target, seconds))
    start = one.clock.now()
    with refused_unless(accepted, DeviceTimeout, "is still moving"):
        one.devices.home() if homing else one.move(scan=45)
    assert not accepted or one.clock.now() - start > seconds


@pytest.mark.parametrize(("delay_s", "accepted"), [(1.9, True), (2.1, False)])
def test_a_controller_has_two_seconds_to_answer(rig, monkeypatch, delay_s, accepted):
    one = rig(scan="k10cr1")
    controller = one.bench.devices["scan"]
    monkeypatch.setattr(
        controller, "send_serial", lambda data: controller._on_the_line.append((one.clock.now() + delay_s, data))
    )
    with refused_unless(accepted, DeviceTimeout, "does not answer"):
        assert one.devices.identity("scan")["model"] == "K10CR1"


@pytest.mark.parametrize(("angle_deg", "accepted"), [(29.9, True), (30.1, False)])
def test_the_limit_switch_may_be_closed_within_30_degrees_of_home(rig, angle_deg, accepted):
    one = rig(scan="k10cr1")
    one.devices.home()
    one.inject("scan", "stuck_limit")
    with refused_unless(accepted, DeviceFault, "limit switch is stuck"):
        assert one.move(scan=angle_deg)["scan"] == pytest.approx(angle_deg, abs=1e-4)


@pytest.mark.parametrize(("counts", "zeroed"), [(2**30, False), (2**30 + 1, True), (2**31 - 1, True), (2**31, None)])
def test_the_counter_is_zeroed_past_half_its_range_and_never_overflows(rig, counts, zeroed):
    one = rig(scan="k10cr1")
    one.devices.home()
    controller, angle_deg = one.bench.devices["scan"], counts / K10CR1_COUNTS_PER_DEG
    home_deg = controller._zero_deg
    with refused_unless(zeroed is not None, SettingError, "so many turns"):
        assert one.move(scan=angle_deg)["scan"] == pytest.approx(angle_deg, abs=1e-5)
    assert controller._zero_deg - home_deg == pytest.approx(angle_deg if zeroed else 0, abs=1e-5)


@pytest.mark.parametrize(
    ("part", "model", "shortest_s"),
    [("k10cr1", "K10CR1", 2.25), ("k10cr1", "K10CR2", 1.125), ("kdc101", "KDC101", 0.9)],
)
def test_the_exposures_of_a_turning_plate(rig, part, model, shortest_s):
    limits = rig(pol_wp=part, emulator={"models": {"pol_wp": model}}).devices.turning_limits()
    for inside, outside in ((shortest_s, shortest_s - 0.001), (2250, 2250.1)):  # 22.5° in 2250 s is 0.01°/s.
        limits.check(inside, 8, gapless=True)
        with pytest.raises(SettingError, match=f"use exposure_s = {inside:g} or"):
            limits.check(outside, 8, gapless=True)


@pytest.mark.parametrize(("speed", "accepted"), [(0.95, True), (0.925, False)])
def test_a_turning_plate_may_lose_5_percent_of_its_sweep(rig, monkeypatch, speed, accepted):
    """The set speed is about 99 % of the top speed, so these fractions of the top speed lose about 4 % and 6 %."""
    monkeypatch.setattr(f"{EMULATED}.apt.SLUGGISH", speed)
    one = rig(pol_wp="k10cr1", emulator={"speed_ripple": 0})
    one.inject("pol_wp", "sluggish")
    with refused_unless(accepted, DeviceFault, "does not turn steadily"):
        shot = one.devices.take_turning({"pol_wp": 0}, None, 2.25, 8)
        assert math.degrees(shot.sweep) == pytest.approx(speed * 22.5, rel=1e-3)


@pytest.mark.parametrize(("states", "exposure_s", "limit_deg"), [(8, 2.25, 1.5), (45, 0.4, 1.0)])
@pytest.mark.parametrize("lateness", [0.8, 1.2])
def test_a_frame_may_begin_late_by_1_5_degrees_or_a_quarter_of_a_state(rig, states, exposure_s, limit_deg, lateness):
    one = rig(pol_wp="k10cr1", emulator={"speed_ripple": 0})
    first, second = (
        one.devices.take_turning({"pol_wp": k * math.pi / states}, None, exposure_s, states) for k in (0, 1)
    )
    period_s = second.frame.time_monotonic - first.frame.time_monotonic
    late_s = lateness * limit_deg / (180 / states) * period_s
    one.clock.sleep(second.frame.time_monotonic + period_s + late_s - one.clock.now())
    third = one.devices.take_turning({"pol_wp": 2 * math.pi / states}, None, exposure_s, states)
    was_run_up = third.frame.time_monotonic - second.frame.time_monotonic > period_s + 1
    assert was_run_up == (lateness > 1)


# Detectors


@pytest.mark.parametrize("losses", [3, 4])
def test_a_frame_is_tried_four_times(rig, monkeypatch, losses):
    one = rig()
    one.devices.expose(0.1)
    fail_first(monkeypatch, one.bench.devices["detector"], "mid_frame", losses)
    with refused_unless(losses < 4, DeviceFault, "out of step|a USB transfer failed"):
        assert one.devices.expose(0.1).exposure_s == 0.1


@pytest.mark.parametrize(("delay_s", "retaken"), [(2.9, False), (3.1, True)])
def test_a_frame_has_three_seconds_to_arrive(rig, monkeypatch, delay_s, retaken):
    monkeypatch.setattr(f"{EMULATED}.camera.LATE_S", delay_s)
    one = rig()
    one.devices.expose(1)
    one.inject("detector", "late_frame")
    start = one.clock.now()
    assert (one.devices.expose(1).time_monotonic > start + 1) == retaken


@pytest.mark.parametrize(
    ("changes", "lowest"), [({"pixel_format": "Mono12"}, 4055), ({"saturation_count": 3000}, 3000)]
)
def test_saturation_begins_at_99_percent_of_full_scale_or_where_the_bench_says(rig, changes, lowest):
    one = rig(("camera", changes), emulator={"bias_count": 0})
    for level in (lowest - 1, lowest):
        show(one, np.diag([level] + [0] * 15))
        assert one.devices.expose(0.1).saturated == (level == lowest)


@pytest.mark.parametrize(("wait_s", "temperature_c"), [(9.8, 31.5), (10.1, 40)])
def test_the_temperature_is_read_every_ten_seconds(rig, wait_s, temperature_c):
    one = rig()
    one.devices.expose(0.001)
    one.bench.devices["detector"].values["DeviceTemperature"] = 40
    one.clock.sleep(wait_s)
    assert one.devices.expose(0.001).temperature_c == temperature_c


@pytest.mark.parametrize(
    ("shape", "small_buffers"),
    [((1023, 1025), False), ((1024, 1024), False), ((163, 6433), False)]
    + [(shape, True) for shape in ((255, 257), (256, 256), (198, 331))],
)
def test_images_of_about_one_transfer_of_1_mib_or_64_kib(rig, shape, small_buffers):
    region = {"height": shape[0], "width": shape[1]}
    one = rig(("camera", {"pixel_format": "Mono8", "region": region}), emulator={"bias_count": 0})
    if small_buffers:
        one.inject("detector", "usbfs_limit")
    pattern = np.random.default_rng(0).integers(256, size=shape)
    show(one, pattern)
    assert np.array_equal(one.devices.expose(0.1).pixels, pattern)


@pytest.mark.parametrize(("inside_s", "outside_s"), [(0.003, 0.00299), (30, 30.01)])
def test_the_exposures_of_a_power_meter(rig, inside_s, outside_s):
    devices = rig("meter").devices
    assert devices.expose(inside_s).exposure_s == pytest.approx(inside_s)
    with pytest.raises(SettingError, match=r"choose 0\.003 to 30 s"):
        devices.expose(outside_s)


@pytest.mark.parametrize(("exposure_s", "readings"), [(10.0, 1), (10.002, 2)])
def test_a_meter_averages_10_000_samples_in_one_reading(rig, exposure_s, readings):
    one = rig("meter", emulator={"models": {"detector": "PM101"}})
    one.devices.connect()
    measured = one.spy("detector", "_measure")
    assert one.devices.expose(exposure_s).exposure_s == pytest.approx(exposure_s)
    assert [seconds for _, seconds in measured] == pytest.approx([exposure_s / readings] * readings)


# corsair doctor


@pytest.mark.parametrize(("limit_mb", "ok"), [(16, True), (15, False)])
def test_usbfs_needs_16_mb(rig, tmp_path, limit_mb, ok):
    (tmp_path / "limit").write_text(f"{limit_mb}\n")
    assert diagnose_usb({}, rig().bench.backend, tmp_path / "limit")[-1][:2] == (ok, "usbfs")


@pytest.mark.parametrize(("tolerance_deg", "ok"), [(0.151, True), (0.149, False)])
def test_a_stage_may_use_a_third_of_its_tolerance(rig, tolerance_deg, ok):
    one = rig(pol_wp=("k10cr1", {"tolerance_deg": tolerance_deg}))
    one.inject("pol_wp", "off_target")  # Each move ends 0.05° off.
    assert list(check_stage(one.devices, "pol_wp", one.stages["pol_wp"]))[-1].ok == ok


@pytest.mark.parametrize(("zeros", "ok"), [(10, True), (11, False)])
def test_a_thousandth_of_the_dark_pixels_may_read_zero(rig, zeros, ok):
    one = rig(("camera", {"region": {"height": 100, "width": 100}}), emulator={"bias_count": 0})
    show(one, (np.arange(10_000) >= zeros).reshape(100, 100))
    assert next(CameraChecks(one.devices, one.detector).darks(True)).ok == ok


@pytest.mark.parametrize(
    ("stated", "nonlinearity", "problem"),
    [
        ({"read_noise_e": 40 / 1.17}, 0, None),
        ({"read_noise_e": 40 / 1.25}, 0, "correct read_noise_e"),
        ({"electrons_per_count": 4 * 1.08}, 0, None),
        ({"electrons_per_count": 4 * 1.14}, 0, "correct electrons_per_count"),
        ({}, 0.004, None),
        ({}, 0.006, "is non-linear"),
    ],
)
def test_the_errors_of_a_camera_that_are_reported(rig, monkeypatch, stated, nonlinearity, problem):
    """The limits are 20 %, 10 % and 0.5 %. With this many pixels, four standard errors widen them little."""
    monkeypatch.setattr(f"{EMULATED}.camera.NONLINEARITY", nonlinearity / 0.8)  # The series reaches 80 % of the range.
    true = {"pixel_format": "Mono12", "electrons_per_count": 4, "read_noise_e": 40}
    one = rig(("camera", true | {"region": {"height": 150, "width": 150}}), selector="ell0")
    one.inject("detector", "nonlinear")
    checks = CameraChecks(one.devices, one.detector.model_copy(update=stated))
    one.move("dark")
    findings = list(checks.darks(True))
    one.move("lamp")
    problems = [finding.text for finding in (*findings, *checks.light()) if not finding.ok]
    assert [problem in text for text in problems] == ([True] if problem else [])


@pytest.mark.parametrize(("error", "ok"), [(0.0099, True), (0.0101, False)])
def test_the_non_linearity_must_be_known_to_one_percent(error, ok):
    """Each pair lies at 1000 x ± scatter √x, so that weighted least squares gives a straight line and a known error."""
    x = np.array([0.25, 0.5, 1.0])
    design = np.vander(np.repeat(x, 2), 3) / np.sqrt(np.repeat(x, 2))[:, None]
    scatter = 1000 * error / math.sqrt(6 / (6 - 3) * np.linalg.inv(design.T @ design)[0, 0])
    pairs = [FramePair(t, (1000 * t - scatter * t**0.5, 1000 * t + scatter * t**0.5), 1, 0) for t in x]
    assert _linearity(pairs).ok == ok


@pytest.mark.parametrize(("rows", "used"), [(500, 500), (501, 251)])
def test_rows_are_skipped_above_250_000_pixels(rig, rows, used):
    one = rig(("camera", {"region": {"height": rows, "width": 500}}))
    show(one, np.zeros((rows, 500)))
    assert CameraChecks(one.devices, one.detector)._expose(0.01)[0].shape == (used, 500)


def test_the_report_keeps_128_bytes_of_the_first_and_last_50_000_transfers():
    about = SimpleNamespace(idVendor=1, idProduct=2, bus=3, address=4)
    backend = SimpleNamespace(
        open_device=lambda device: device, get_device_descriptor=lambda _: about, bulk_write=lambda *args: len(args[3])
    )
    recording = RecordingBackend(backend, Clock())
    handle = recording.open_device(about)
    sizes = [127, 128, 129, *[1] * 49_997, 2, *[3] * 49_999]
    for size in sizes:
        recording.bulk_write(handle, 2, 0, array("B", bytes(size)), 0)
    assert [transfer["bytes"] for transfer in recording.transfers] == sizes
    assert [len(transfer["data"]) // 2 for transfer in recording.transfers[:3]] == [127, 128, 128]
    recording.bulk_write(handle, 2, 0, array("B", bytes(3)), 0)
    assert [transfer["bytes"] for transfer in recording.transfers] == sizes[:50_000] + [3] * 50_000


# The emulator


@pytest.mark.parametrize(("idle_s", "counted_s"), [(4.9, 0), (5.1, 5.1)])
def test_only_five_seconds_of_idleness_count_on_a_fast_clock(monkeypatch, idle_s, counted_s):
    real = SimpleNamespace(now=0.0, monotonic=lambda: real.now)
    monkeypatch.setattr("corsair_hardware.emulator.bench.time", real)
    clock = SimulatedClock(math.inf)
    real.now = idle_s
    assert clock.now() == pytest.approx(counted_s, abs=1e-5)


@pytest.mark.parametrize(("hot_pixels", "accepted"), [(156, True), (157, False)])
def test_bad_pixels_may_fill_the_frame(rig, hot_pixels, accepted):
    with refused_unless(accepted, SettingError, "257 dead and hot pixels in a frame of 256"):
        one = rig(emulator={"light": "dark", "sensor": {"dead_pixels": 100, "hot_pixels": hot_pixels}})
        assert np.sum(one.devices.expose(1).pixels > 1000) == hot_pixels


def test_a_scene_keeps_its_slope_for_two_rows_and_its_spectrum_for_at_least_six_pixels():
    rows, pixels = np.arange(10.0), np.arange(12.0)
    scene = Scene(np.broadcast_to(100 * rows[:, None, None] + pixels, (4, 10, 1, 12)), np.zeros(1))
    spectra = scene.between(np.zeros(1), np.array([0.0, 11.0, 12.0]))
    assert scene.spectra_at(spectra, np.zeros(1))[0, 0, :, 0] == pytest.approx([0, 1100, 1100], abs=1)
    assert scene.spectra_at(spectra, np.array([17.0, 19.0, 30.0]))[0, 0, 0] == pytest.approx([17, 19, 19], abs=0.01)
