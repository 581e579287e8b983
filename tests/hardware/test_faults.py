"""Each fault ends in recovery or in a typed error, in time, and never in a stale frame or a wrong angle."""

import io
import math
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest

from corsair_hardware import DeviceDenied, DeviceError, DeviceFault, DeviceMissing, DeviceTimeout

LAMP_E_S = 4e4
CLEAR = {"lamp_q": 0, "lamp_u": 0, "cu_retardance_deg": 0, "pol_retardance_deg": 0}
ANGLES = (20, 70, 35, 0, 55)


@pytest.fixture
def faulty(rig):
    """A polariser before the analyser and a detector, which have a fault from the start or none."""

    def make(stage, detector, device=None, kind=None, **timing):
        faults = [{"device": device, "kind": kind, **timing}] if kind else []
        return rig(detector, cu_lp=stage, emulator={"faults": faults, "truth": CLEAR, "lamp_rate_e_s": LAMP_E_S})

    return make


def measure(one, degrees, tolerance_deg=0.003):
    """Take one state, and hold the angle and the light against Malus's law."""
    readback = one.move(cu_lp=degrees)["cu_lp"]
    assert one.error_deg("cu_lp", degrees) < tolerance_deg
    assert one.error_deg("cu_lp", readback, 360) < 0.003
    frame = one.devices.expose(0.999)
    electrons = frame.pixels.mean() - 100 if frame.pixels.dtype == np.uint16 else frame.pixels.item() * 1e9
    assert electrons == pytest.approx(LAMP_E_S / 2 * math.cos(math.radians(degrees)) ** 2, abs=800)


@contextmanager
def within(one, seconds):
    start = one.clock.now()
    yield
    assert one.clock.now() - start < seconds + 5


@pytest.mark.parametrize(
    ("stage", "detector", "device", "kind"),
    [
        ("k10cr1", "meter", "cu_lp", "zero_velocity"),
        ("kdc101", "meter", "cu_lp", "zero_home_velocity"),
        ("k10cr1", "meter", "cu_lp", "lost_completion"),
        ("k10cr1", "meter", "cu_lp", "far_from_home"),
        ("k10cr1", "meter", "cu_lp", "enable_hang"),
        ("ell0", "camera", "detector", "halted_stream"),
        ("ell0", ("camera", {"region": {"width": 64, "height": 64}}), "detector", "mid_frame"),  # overflows
        ("ell0", "camera", "detector", "odd_zip"),
        ("ell0", "camera", "detector", "stray_frame"),
        ("ell0", "camera", "detector", "usb2"),
        ("ell0", ("camera", {"region": {"width": 1000, "height": 600}}), "detector", "usbfs_limit"),
    ],
)
def test_the_driver_overcomes_a_known_fault_without_an_error(faulty, stage, detector, device, kind):
    one = faulty(stage, detector, device, kind)
    for angle in ANGLES:
        with within(one, 60):
            measure(one, angle)


@pytest.mark.parametrize(
    ("stage", "detector", "device", "kind"),
    [
        ("ell0", "meter", "cu_lp", "mechanical_timeout"),
        ("ell0", "meter", "detector", "stuck_query"),
        ("ell0", "camera", "detector", "stray_frame"),
        ("ell0", "camera", "detector", "mid_frame"),
    ],
)
def test_the_driver_overcomes_a_known_fault_in_the_middle_of_a_run(faulty, stage, detector, device, kind):
    one = faulty(stage, detector)
    for angle in ANGLES:
        with within(one, 10):
            measure(one, angle)
        assert kind not in one.bench.devices[device].faults
        one.inject(device, kind)


def test_homing_from_the_worst_angle_takes_over_half_a_minute(faulty):
    one = faulty("k10cr1", "meter", "cu_lp", "far_from_home")
    start = one.clock.now()
    one.devices.home()
    assert one.clock.now() - start > 36


def test_a_move_that_ends_slightly_off_is_read_back_as_it_is_or_refused(faulty):
    one = faulty("k10cr1", "meter", "cu_lp", "off_target")
    measure(one, 20, tolerance_deg=0.1)
    assert one.error_deg("cu_lp", 20.05) < 1e-4
    strict = faulty(("k10cr1", {"tolerance_deg": 0.01}), "meter", "cu_lp", "off_target")
    with pytest.raises(DeviceFault, match=r"cu_lp: stopped 0\.050° from its target 3 times"):
        strict.move(cu_lp=20)


@pytest.mark.parametrize(
    ("stage", "detector", "device", "kind", "error", "words", "deadline_s"),
    [
        ("kdc101", "meter", "cu_lp", "stuck_limit", DeviceFault, "limit switch is stuck", 60),
        ("kdc101", "meter", "cu_lp", "stall", DeviceFault, "position error", 60),
        ("kdc101", "meter", "cu_lp", "silence", DeviceTimeout, "power", 5),
        ("kdc101", "meter", "cu_lp", "permission", DeviceDenied, "udev", 1),
        ("kdc101", "meter", "cu_lp", "claimed", DeviceDenied, "another program", 1),
        ("kdc101", "meter", "cu_lp", "unplug", DeviceMissing, "27000001 is not plugged in", 1),
        ("ell0", "meter", "cu_lp", "silence", DeviceTimeout, "address 0", 4),
        ("ell0", "meter", "detector", "silence", DeviceTimeout, "autosuspend", 10),
        ("ell0", "camera", "detector", "silence", DeviceTimeout, "power-cycle", 5),
        ("ell0", "camera", "detector", "killed_streaming", DeviceFault, "8FFF.*power-cycle", 5),
    ],
)
def test_a_lasting_fault_is_named_each_time_and_a_power_cycle_cures_it(
    faulty, stage, detector, device, kind, error, words, deadline_s
):
    one = faulty(stage, detector, device, kind, duration_s=1e4)
    for _ in range(2):
        with within(one, deadline_s), pytest.raises(error, match=f"^{device}: .*{words}"):
            measure(one, 20)
    one.inject(device, "unplug", duration_s=1e4)
    assert not one.bench.devices[device].is_plugged()
    one.clock.sleep(1e4)
    measure(one, 20)


def test_a_limit_switch_that_sticks_later_never_passes_for_a_good_move(faulty):
    one = faulty("kdc101", "meter")
    measure(one, 20)
    one.inject("cu_lp", "stuck_limit")
    for _ in range(3):
        with pytest.raises(DeviceFault):
            measure(one, 10)


@pytest.mark.parametrize(
    ("stage", "detector", "device", "kind", "error"),
    [
        ("kdc101", "meter", "cu_lp", "overrun", DeviceFault),
        ("ell0", "meter", "cu_lp", "overrun", DeviceFault),
        ("ell0", "meter", "detector", "autosuspend", DeviceTimeout),
    ],
)
def test_one_typed_error_and_the_next_call_works(faulty, stage, detector, device, kind, error):
    one = faulty(stage, detector)
    measure(one, 20)
    one.inject(device, kind, duration_s=1000)
    one.clock.sleep(600)
    with within(one, 15), pytest.raises(error, match=f"^{device}: "):
        measure(one, 70)
    one.clock.sleep(600)
    measure(one, 70)


def test_a_camera_that_is_still_starting_is_released_and_opens_later(faulty):
    one = faulty("ell0", "camera", "detector", "slow_boot")
    with pytest.raises(DeviceTimeout, match="let it finish starting"):
        one.devices.expose(0.1)
    assert not one.bench.devices["detector"].claims
    one.clock.sleep(60)
    measure(one, 20)


def test_a_camera_on_usb_2_that_never_gives_a_whole_frame_says_why(faulty, monkeypatch):
    one = faulty("ell0", "camera", "detector", "usb2")
    camera = one.bench.devices["detector"]
    send = camera.send_frame
    monkeypatch.setattr(camera, "send_frame", lambda leader, payload, at: send(leader, payload[:-2], at))
    with within(one, 20), pytest.raises(DeviceFault, match="move it to USB 3"):
        one.devices.expose(1.0)


def test_a_camera_left_streaming_by_a_killed_program_is_taken_over(faulty):
    one = faulty("ell0", "camera")
    measure(one, 20)
    killed = one.devices.detector
    killed._features.execute("TriggerSoftware")
    killed._port.close()
    killed.close = lambda: None
    one.devices.close()
    measure(one, 70)


def test_the_odd_zip_is_one_that_zipfile_rejects(faulty):
    camera = faulty("ell0", "camera", "detector", "odd_zip").bench.devices["detector"]
    with pytest.raises(zipfile.BadZipFile):
        zipfile.ZipFile(io.BytesIO(camera._zip()))


@pytest.mark.parametrize("kind", ["unplug", "silence"])
@pytest.mark.parametrize(
    ("stage", "detector", "device"),
    [
        ("k10cr1", "meter", "cu_lp"),
        ("ell0", "meter", "cu_lp"),
        ("hand", "meter", "detector"),
        ("hand", "camera", "detector"),
    ],
)
def test_losing_a_device_at_any_moment(rig, stage, detector, device, kind):
    """At up to 100 transfers, from the first of opening to the last of the second state."""

    def make(faults):
        emulator = {"faults": faults, "truth": CLEAR}
        return rig(detector, cu_lp=stage, ask_operator=lambda request: None, emulator=emulator)

    sound = make([])
    for angle in ANGLES[:2]:
        measure(sound, angle)
    total, errors = sound.bench.devices[device].faults.transfers, 0
    points = range(0, total, 1 + total // 100)
    for point in points:
        one = make([{"device": device, "kind": kind, "after": point, "duration_s": 1000}])
        for angle in ANGLES[:2]:
            try:
                with within(one, 60):
                    start = one.clock.now()
                    measure(one, angle)
            except DeviceError as error:
                assert error.device == device and one.clock.now() - start < 100
                assert kind == "silence" or isinstance(error, DeviceMissing)
                errors += 1
                one.clock.sleep(1000)
                measure(one, angle)
        one.devices.close()
    assert errors > 0.8 * len(points)
