"""Frames of a turning plate, held against where the emulated plate truly was and the light that it passed."""

import math
import time

import numpy as np
import pytest

from corsair_hardware import DeviceFault, DeviceMissing, SettingError

STEP_DEG = 22.5
# A half-wave plate between parallel polarisers passes cos² 2θ.
HALF_WAVE = {"lamp_q": 0, "lamp_u": 0, "cu_retardance_deg": 0, "pol_retardance_deg": 180, "pol_offset_deg": 0}


class TurningRun:
    """Takes one state after another, and checks each frame against the emulator's plate."""

    def __init__(self, one, exposure_s=2.25, direction=1):
        self.one, self.exposure_s, self.direction = one, exposure_s, direction
        self.shots, self.errors_deg, self.middles_deg = [], [], []

    def take(self, count, **others_deg):
        for _ in range(count):
            nominal_deg = self.direction * STEP_DEG * len(self.shots) % 180
            angles = {name: math.radians(angle) for name, angle in {"pol_wp": nominal_deg, **others_deg}.items()}
            shot = self.one.devices.take_turning(angles, None, self.exposure_s, 8)
            times = shot.frame.time_monotonic + shot.frame.exposure_s * np.linspace(0, 1, 101)
            true = np.degrees([self.one.bench._angle_at("pol_wp", time) for time in times])
            middle_deg, readback_deg = np.trapezoid(true, dx=0.01), math.degrees(shot.readback["pol_wp"])
            error_deg = math.remainder(readback_deg - middle_deg, 360)
            assert abs(error_deg) < 4 * math.degrees(shot.readback_sd) + 0.002
            assert abs(math.remainder(readback_deg - nominal_deg, 180)) < 1.6
            assert math.degrees(shot.sweep) == pytest.approx(true[-1] - true[0], rel=0.015)
            self.shots.append(shot)
            self.errors_deg.append(error_deg)
            self.middles_deg.append(middle_deg)
        return self

    @property
    def gaps_s(self):
        return np.diff([shot.frame.time_monotonic for shot in self.shots]) - self.shots[0].frame.exposure_s

    @property
    def share(self):
        return self.exposure_s / (self.exposure_s + self.gaps_s.mean())


@pytest.mark.parametrize(
    ("stage", "detector", "exposure_s", "emulator", "sd_deg"),
    [
        ("k10cr1", "camera", 2.25, {}, 0.006),
        ("k10cr1", "camera", 2.25, {"usb_latency_s": 0.004, "speed_ripple": 0.03}, 0.05),
        ("k10cr1", "camera", 300, {}, 0.002),
        ("kdc101", "camera", 0.9, {}, 0.015),
        ("k10cr1", "meter", 2.25, {}, 0.06),  # which cannot be interrupted to read the plate
    ],
)
def test_frames_follow_without_a_gap_and_their_angles_are_as_good_as_stated(
    rig, stage, detector, exposure_s, emulator, sd_deg
):
    run = TurningRun(rig(detector, pol_wp=stage, emulator=emulator), exposure_s).take(40)
    sds_deg = np.degrees([shot.readback_sd for shot in run.shots])
    assert run.share > 0.96 and sds_deg.mean() < sd_deg
    assert np.sqrt(np.mean((run.errors_deg / sds_deg) ** 2)) < 1.3
    assert np.diff(run.middles_deg) == pytest.approx(STEP_DEG, abs=1)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_light_is_the_closed_forms_mean_over_the_stored_sweep(rig, direction):
    stage = ("k10cr1", {"direction": direction, "zero_deg": 71})
    one = rig(
        ("camera", {"electrons_per_count": 100}), pol_wp=stage, emulator={"truth": HALF_WAVE, "lamp_rate_e_s": 4e6}
    )
    for shot in TurningRun(one, direction=direction).take(16).shots:
        smear = math.sin(2 * shot.sweep) / (2 * shot.sweep)
        passed = (1 + smear * math.cos(4 * shot.readback["pol_wp"])) / 2
        assert (shot.frame.pixels.mean() - 100) / (2e4 * 2.25) == pytest.approx(passed, abs=4e-4)
        assert shot.sweep * direction > 0
    assert np.diff([one.bench.devices["pol_wp"].rotor.encoder_deg() for _ in range(2)]) > 0  # as every move ends


def test_a_lag_is_what_no_reading_shows(rig):
    one = rig(pol_wp="k10cr1", emulator={"lag_s": 0.05, "speed_ripple": 0})
    shot = one.devices.take_turning({"pol_wp": 0.0}, None, 2.25, 8)
    true = one.bench._angle_at("pol_wp", shot.frame.time_monotonic + 2.25 / 2)
    lead = math.remainder(shot.readback["pol_wp"] - true, math.pi)
    assert lead == pytest.approx(0.05 * shot.sweep / 2.25, rel=0.03)


@pytest.mark.parametrize(("stated_s", "true_s"), [(1.48, None), (1.48, 1.0), (4.0, None), (None, 1.48)])
def test_a_rolling_read_out_widens_the_angles_error_only_if_it_is_not_stated(rig, stated_s, true_s):
    truth = {"lamp_q": 0, "cu_offset_deg": 0, "pol_offset_deg": 0, "pol_retardance_deg": 180}
    emulator = {"rolling_readout_s": true_s, "truth": truth, "speed_ripple": 0, "lamp_rate_e_s": 5e4}
    devices = rig(("camera", {"rolling_readout_s": stated_s}), pol_wp="k10cr1", emulator=emulator).devices
    if stated_s is None:
        with pytest.raises(DeviceFault, match="pol_wp"):
            devices.take_turning({"pol_wp": 0.3}, None, 2.25, 8)
        return
    shot = devices.take_turning({"pol_wp": 0.3}, None, 2.25, 8)
    assert math.degrees(shot.readback_sd) < 0.01
    # A half-wave plate between parallel polarisers passes cos² 2θ.
    angles = shot.readback["pol_wp"] + shot.sweep / 2.25 * np.linspace(0, true_s or stated_s, 16)
    passed = (1 + np.cos(4 * angles) * np.sinc(2 * shot.sweep / math.pi)) / 2
    np.testing.assert_allclose(shot.frame.pixels.mean(axis=1) - 100, 2.25 * 2.5e4 * passed, atol=250)


def test_a_rolling_shutter_widens_the_angles_error(rig):
    plain, rolling = (
        rig(pol_wp="k10cr1", emulator={"faults": faults}).devices.take_turning({"pol_wp": 0.0}, None, 2.25, 8)
        for faults in ([], [{"device": "detector", "kind": "rolling_shutter"}])
    )
    assert math.degrees(plain.readback_sd) < 0.01 and math.degrees(rolling.readback_sd) > 10 * 0.005 / math.sqrt(3)


def test_the_counter_is_zeroed_before_it_overflows(rig):
    """After a month of turns at top speed, made here without frames. The counter holds 43.7, and starts at 21.5."""
    one = rig(pol_wp="k10cr1")
    one.move(pol_wp=0)
    for turn in (*range(24, 72_001, 24), 72_021.5):
        one.devices._motors.reach({"pol_wp": math.tau * turn}, lambda: None)
    run = TurningRun(one).take(23 * 16)
    assert one.clock.now() > 30 * 86400 and run.middles_deg[0] > 72_021 * 360
    assert np.diff(run.middles_deg) == pytest.approx(STEP_DEG, abs=1)
    assert np.flatnonzero(run.gaps_s > 1) == pytest.approx([20 * 16], abs=1) and run.gaps_s.max() < 4


@pytest.mark.parametrize("stage", ["k10cr1", "kdc101"])
def test_a_plate_that_is_left_turning_stops_by_itself_and_can_go_on(rig, stage):
    one = rig(pol_wp=stage)
    rotor = one.bench.devices["pol_wp"].rotor
    run = TurningRun(one).take(2)
    one.clock.sleep(700)
    assert rotor.is_moving()
    one.clock.sleep(100)  # 21 turns at just under 10°/s take 765 s.
    assert not rotor.is_moving()
    run.take(2)
    assert run.gaps_s[1] < 820


@pytest.mark.parametrize("stage", ["k10cr1", "kdc101"])
@pytest.mark.parametrize(("faults", "sign"), [([], -1), ([{"device": "pol_wp", "kind": "opposite_sense"}], 1)])
def test_the_plate_turns_forwards_whichever_way_the_controller_takes_direction_1(rig, stage, faults, sign):
    one = rig(pol_wp=stage, emulator={"faults": faults})
    assert np.diff(TurningRun(one).take(4).middles_deg) == pytest.approx(STEP_DEG, abs=1)
    one.devices.rest()
    before_deg = one.true_deg("pol_wp")
    one.bench.devices["pol_wp"].on_serial_data(bytes.fromhex("57 04 01 01 50 01"))
    one.clock.sleep(10)
    assert sign * (one.true_deg("pol_wp") - before_deg) > 90


@pytest.mark.parametrize("kind", ["late_frame", "lost_frame", "stray_frame", "mid_frame"])
def test_a_late_or_lost_frame_costs_seconds_and_no_state(rig, kind):
    one = rig(pol_wp="k10cr1")
    run = TurningRun(one).take(3)
    one.inject("detector", kind)
    run.take(13)
    assert kind not in one.bench.devices["detector"].faults
    assert np.diff(run.middles_deg) == pytest.approx(STEP_DEG, abs=1)
    assert np.sum(run.gaps_s > 0.1) == 1 and run.gaps_s.max() < 16


def test_a_short_delay_is_caught_up_with(rig):
    one = rig(pol_wp="k10cr1")
    run = TurningRun(one).take(3)
    one.clock.sleep(0.1)
    run.take(13)
    assert run.gaps_s.max() < 0.2 and abs(math.remainder(run.middles_deg[-1], STEP_DEG)) < 0.2


def test_a_computer_that_is_always_slow_gets_a_slower_plate(rig):
    one = rig(pol_wp="k10cr1")
    run = TurningRun(one)
    for _ in range(24):
        run.take(1)
        one.clock.sleep(0.3)
    assert run.gaps_s[-12:].max() < 0.5


def test_the_timing_does_not_depend_on_the_hosts_load(rig):
    def starts(stall_s):
        one = rig(pol_wp="k10cr1")
        run = TurningRun(one)
        for _ in range(3):
            run.take(1)
            time.sleep(stall_s)
        return [shot.frame.time_monotonic for shot in run.shots]

    assert starts(0) == starts(0.05)


def test_a_scan_move_a_rest_and_a_replug_each_cost_one_run_up(rig):
    one = rig(pol_wp="k10cr1", scan="kdc101")
    run = TurningRun(one).take(8, scan=0).take(3, scan=1)
    assert one.error_deg("scan", 1, 360) < 0.001
    stopped = one.devices.rest()
    one.clock.sleep(1e4)
    assert one.error_deg("pol_wp", math.degrees(stopped["pol_wp"]), 360) < 0.001
    run.take(3, scan=1)
    assert np.diff(run.middles_deg) == pytest.approx(STEP_DEG, abs=1)
    for device in ("pol_wp", "detector", "scan"):
        one.inject(device, "unplug", after=2, duration_s=1000)
        with pytest.raises(DeviceMissing, match=device):
            run.take(1, scan=1)
        one.devices.rest()
        one.clock.sleep(1000)
        run.take(3, scan=1)
    assert np.sum(run.gaps_s > 0.1) == 5 and run.gaps_s[7] < 3


@pytest.mark.parametrize("how", ["move", "expose", "home", "close", "dial"])
def test_anything_else_stops_the_plate(rig, how):
    rotor_moved = []
    one = rig(pol_wp="k10cr1", cu_lp="hand", ask_operator=lambda _: rotor_moved.append(rotor.is_moving()))
    rotor = one.bench.devices["pol_wp"].rotor
    run = TurningRun(one).take(2)
    if how == "dial":
        run.take(1, cu_lp=10)
    else:
        getattr(one.devices, how)(*{"move": [{}], "expose": [1]}.get(how, []))
        one.clock.sleep(0.6 * (how == "close"))
        rotor_moved.append(rotor.is_moving())
    assert rotor_moved == [False]


@pytest.mark.parametrize(
    ("stage", "exposure_s", "words"),
    [
        ("k10cr1", 1, "10°/s at most, .* use exposure_s = 2.25 or more, or states = 18 or more"),
        (("kdc101", {"velocity_deg_s": 7}), 0.01, "use exposure_s = 3.215 or more$"),
        ("k10cr1", 3000, "use exposure_s = 2250 or less"),
        ("ell0", 3, "cannot turn steadily"),
        ("hand", 3, "cannot turn steadily"),
        ({"fixed_deg": 0}, 3, "cannot turn steadily"),
        (("k10cr1", {"symmetry_deg": 0}), 3, "symmetry_deg is 0"),
    ],
)
def test_a_cadence_that_cannot_be_kept_is_refused_with_one_that_can(rig, stage, exposure_s, words):
    with pytest.raises(SettingError, match=words):
        rig(pol_wp=stage).devices.turning_limits().check(exposure_s, 8, gapless=True)


def test_the_cadences_that_a_refusal_names_are_accepted(rig):
    limits = rig(pol_wp="k10cr1").devices.turning_limits()
    for exposure_s, states in ((2.25, 8), (1, 18), (2250, 8)):
        assert limits.check(exposure_s, states, gapless=True) is None


@pytest.mark.parametrize(
    ("emulator", "words"),
    [
        ({"speed_ripple": 0.3}, "does not turn steadily"),
        ({"faults": [{"device": "pol_wp", "kind": "sluggish"}]}, r"made 8(\.1)?°/s, for which exposure_s = 2\.9\d"),
        ({"faults": [{"device": "pol_wp", "kind": "stall"}]}, "position error"),
    ],
)
def test_a_plate_that_turns_badly_gives_no_frame(rig, emulator, words):
    with pytest.raises(DeviceFault, match=words):
        TurningRun(rig(pol_wp="k10cr1", emulator=emulator)).take(2)


def test_a_sluggish_plate_serves_at_the_exposure_that_was_named(rig):
    one = rig(pol_wp="k10cr1", emulator={"faults": [{"device": "pol_wp", "kind": "sluggish"}]})
    assert TurningRun(one, 2.9).take(8).share > 0.96


def stepped(one, count, lookahead):
    shots = []
    for state in range(count):
        here, there = ({"pol_wp": math.radians(STEP_DEG * place)} for place in (state, state + 1))
        shots.append(one.devices.take(here, None, 1, then=there if lookahead else None))
    return shots


def test_stepping_moves_during_the_read_out_and_not_during_the_exposure(rig, monkeypatch):
    monkeypatch.setattr("corsair_hardware.emulator.devices.camera.READOUT_S", 0.3)
    emulator = {"truth": HALF_WAVE, "lamp_rate_e_s": 4e6}
    move_s = STEP_DEG / 10 + 10 / 20
    for faults, period_s in (([], 1 + move_s), ([{"device": "detector", "kind": "rolling_shutter"}], 1.3 + move_s)):
        one = rig(("camera", {"electrons_per_count": 100}), pol_wp="k10cr1", emulator=emulator | {"faults": faults})
        shots = stepped(one, 8, lookahead=True)
        assert np.diff([shot.frame.time_monotonic for shot in shots]) == pytest.approx(period_s + 0.01, abs=0.01)
        passed = [(shot.frame.pixels.mean() - 100) / 2e4 for shot in shots]
        assert passed == pytest.approx(np.cos(2 * np.radians(STEP_DEG * np.arange(8))) ** 2, abs=2e-4)


def test_a_frame_lost_after_the_motor_has_left_is_taken_again_in_its_place(rig):
    one = rig(pol_wp="k10cr1", emulator={"truth": HALF_WAVE})
    one.devices.expose(1)
    one.inject("detector", "lost_frame")
    (shot,) = stepped(one, 1, lookahead=True)
    assert shot.frame.pixels.mean() - 100 == pytest.approx(2e4, rel=0.003)
    assert "lost_frame" not in one.bench.devices["detector"].faults
