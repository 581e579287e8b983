"""Ways in which real units differ from the plainest of their kind, as vendors' documents and other drivers tell."""

import math
import struct

import numpy as np
import pytest

from corsair_hardware import DetectorSettings, DeviceFault, SettingError
from corsair_hardware.codecs import apt
from corsair_hardware.doctor.diagnosis import diagnose_usb

RATE_E_S = 4e4 * 0.512988013737  # the paper's optics with every angle at 0


def having(device, *kinds, **emulator):
    return {"faults": [{"device": device, "kind": kind} for kind in kinds], **emulator}


def meter(model, *kinds):
    return having("detector", *kinds, models={"detector": model}, lamp_rate_e_s=4e6)


@pytest.mark.parametrize("exposure_s", [0.1, 3, 25])
@pytest.mark.parametrize("model", ["PM100D", "PM100A", "PM101", "PM16"])
def test_a_meter_exposes_when_and_for_as_long_as_it_says(rig, model, exposure_s):
    one = rig("meter", emulator=meter(model))
    one.devices.connect()
    measured = one.spy("detector", "_measure")
    frame = one.devices.expose(exposure_s)
    start, end = measured[0][0], sum(measured[-1])
    assert frame.exposure_s == pytest.approx(exposure_s, abs=0.0015)
    assert frame.exposure_s == pytest.approx(end - start, abs=0.015)
    assert frame.time_monotonic == pytest.approx(start, abs=2 * frame.time_sd_s) and frame.time_sd_s < 0.005
    assert frame.pixels.item() == pytest.approx(RATE_E_S * 1e-7, rel=0.01)


def test_a_meter_that_speeds_up_is_timed_again(rig):
    one = rig("meter")
    one.devices.expose(3)
    emulated = one.bench.devices["detector"]
    emulated._meter = emulated._meter._replace(sample_s=0.0007)
    with pytest.raises(DeviceFault, match="sooner than its sampling rate"):
        one.devices.expose(3)
    assert one.devices.connect()["detector"]["sample_s"] == "0.0007"


def test_a_meter_is_taken_out_of_delta_mode_and_its_slow_filter(rig):
    one = rig("meter", cu_lp="ell0", emulator=meter("PM100D", "left_in_delta_mode", "left_filtering"))
    identity = one.devices.connect()["detector"]
    one.move(cu_lp=80)
    one.move(cu_lp=0)
    assert one.devices.expose(0.03).pixels.item() == pytest.approx(RATE_E_S * 1e-7, rel=0.02)
    assert (identity["delta_mode"], identity["low_pass_filter"]) == ("off", "off")


@pytest.mark.parametrize("model", ["PM100A", "PM102", "PM103", "PM400"])
def test_every_meter_is_seen(rig, model):
    one = rig("meter", emulator=meter(model))
    assert all(finding.ok for finding in diagnose_usb({"detector": one.detector}, one.bench.backend))
    assert one.devices.connect()["detector"]["model"] == model


def test_the_serial_that_doctor_prints_for_a_meter_without_one_is_accepted(rig):
    one = rig(("meter", {"serial": ""}))
    assert 'driver = "pm100", serial = ""' in diagnose_usb({}, one.bench.backend)[0].text
    assert one.devices.expose(1).pixels.item() > 0
    one.devices.close()
    one.bench.backend.devices += rig(("meter", {"serial": ""})).bench.backend.devices
    with pytest.raises(DeviceFault, match="another device that has no serial number"):
        one.devices.connect()


def edge_response(one):
    """What the camera makes of a step from 0 to 1000 counts along a row."""
    one.bench.devices["detector"]._collect = lambda *_: np.tile(np.repeat([0.0, 1000.0], 8), (16, 1))
    return (one.devices.expose(0.1).pixels[0, 6:10] - 100.0).tolist()


def test_sharpening_is_turned_off_and_the_settings_are_recorded(rig):
    one = rig(emulator=having("detector", "sharpening"))
    assert edge_response(one) == [0, 0, 1000, 1000]
    identity = one.devices.connect()["detector"]
    assert {"ConvolutionMode": "Off", "Gamma": "1.0", "PixelFormat": "Mono16"}.items() <= identity.items()
    one.devices.close()
    assert one.devices.connect()["detector"] == identity  # or a replug would begin a new run


def test_the_bench_file_sets_a_feature_that_the_driver_does_not_know(rig):
    emulator = having("detector", "unknown_filter")
    assert edge_response(rig(emulator=emulator)) != [0, 0, 1000, 1000]
    one = rig(("camera", {"features": {"Crispness": 0}}), emulator=emulator)
    assert edge_response(one) == [0, 0, 1000, 1000]
    assert one.devices.connect()["detector"]["Crispness"] == "0"


def test_the_bench_files_features_override_the_drivers(rig):
    identity = rig(("camera", {"features": {"Gamma": 2, "Width": 12}})).devices.connect()["detector"]
    assert (identity["Gamma"], identity["Width"]) == ("2.0", "12")


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"Gama": 1}, "has no feature Gama; it has Gamma"),
        ({"Gamma": "high"}, "cannot set Gamma to 'high'; it takes 0.25 to 4"),
        ({"Gamma": True}, "it takes 0.25 to 4"),
        ({"Width": 2.5}, "it takes 1 to 16 in steps of 1"),
        ({"ExposureAuto": 0}, "it takes Off, Continuous"),
        ({"SensorWidth": 3}, "lacks or has locked"),
        ({"AcquisitionStop": 1}, "it is a command"),
        ({"Gamma[Red]": 1}, "has no selector"),
        ({"Root": 1}, "cannot set Root"),
    ],
)
def test_a_feature_that_cannot_be_set_is_explained(rig, features, words):
    with pytest.raises(SettingError, match=words):
        rig(("camera", {"features": features})).devices.connect()


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"ExposureTime": 5}, "cannot set ExposureTime; use the plan's exposure_s"),
        ({"Ga mma": 1}, "no name of a feature"),
        *(({"Gamma": value}, "needs true, false, a number or text") for value in (math.nan, [1], 10**400)),
    ],
)
def test_features_that_no_camera_could_take_are_refused_with_the_file(features, words):
    with pytest.raises(ValueError, match=words):
        DetectorSettings(driver="usb3vision", serial="1", features=features)


@pytest.mark.parametrize("kind", ["integer_nodes", "burst_trigger", "exposure_trigger", "odd_timestamps"])
def test_each_frame_is_fresh_and_as_long_as_asked(rig, kind):
    one = rig(("camera", {"gain_db": 6}), emulator=having("detector", kind))
    one.clock.sleep(100)
    for exposure_s in (0.1234567, 0.5, 0.5):
        frame = one.devices.expose(exposure_s)
        assert frame.exposure_s == round(exposure_s, 6)
        assert frame.pixels.mean() - 100 == pytest.approx(RATE_E_S * exposure_s, rel=0.005)


def test_a_camera_that_ignores_an_early_trigger_loses_no_time(rig):
    one = rig(emulator=having("detector", "slow_rearm"))
    one.devices.expose(0.025)
    began = one.clock.now()
    for _ in range(20):
        one.devices.expose(0.025)
    assert one.clock.now() - began < 20 * 0.045


def test_a_camera_that_turns_slow_to_rearm_costs_one_timeout(rig):
    one = rig()
    one.devices.expose(0.025)
    one.inject("detector", "slow_rearm")
    began = one.clock.now()
    for _ in range(20):
        one.devices.expose(0.025)
    assert one.clock.now() - began < 5 + 20 * 0.045


def test_lost_frames_do_not_slow_the_later_ones(rig):
    one = rig()
    for _ in range(6):
        one.devices.expose(0.025)
        one.inject("detector", "lost_frame")
    one.devices.expose(0.025)
    began = one.clock.now()
    one.devices.expose(0.025)
    assert one.clock.now() - began < 0.045


def test_the_default_format_is_one_that_the_camera_has_and_a_named_one_is_not_replaced(rig):
    camera, emulator = {"driver": "usb3vision", "serial": "1"}, having("detector", "no_mono12")
    assert rig(camera, emulator=emulator).devices.expose(1).pixels.min() > 2**12
    assert rig(camera).devices.expose(1).pixels.max() == 2**12 - 1
    with pytest.raises(SettingError, match="cannot set PixelFormat"):
        rig(camera | {"pixel_format": "Mono12"}, emulator=emulator).devices.connect()


@pytest.mark.parametrize(
    ("kind", "error", "words"),
    [("linear_stage", SettingError, "drives a Z825, not a PRM1-Z8"), ("no_stage", DeviceFault, "finds no stage")],
)
def test_only_a_rotator_is_turned(rig, kind, error, words):
    one = rig(pol_wp="kdc101", emulator=having("pol_wp", kind))
    with pytest.raises(error, match=words):
        one.move(pol_wp=45)
    vouched_for = rig(pol_wp=("kdc101", {"stage": "PRM1-Z8"}), emulator=having("pol_wp", kind))
    assert vouched_for.move(pol_wp=45)["pol_wp"] == pytest.approx(45, abs=1e-3)


def test_the_stage_code_is_at_byte_76():
    assert apt.decode_stage(bytes(76) + struct.pack("<H", 9) + bytes(6)) == 9


@pytest.mark.parametrize(("model", "seconds"), [("TDC001", 80 / 25 + 1), ("K10CR2", 80 / 20 + 1)])
def test_other_controllers_move_at_their_top_speed(rig, model, seconds):
    one = rig(pol_wp="kdc101", emulator={"models": {"pol_wp": model}})
    one.move(pol_wp=0)
    began = one.clock.now()
    one.move(pol_wp=80)
    assert one.clock.now() - began == pytest.approx(seconds, abs=0.05) and one.error_deg("pol_wp", 80) < 1e-3


def test_a_controller_that_sends_with_the_hosts_address_is_understood_and_named(rig):
    with pytest.raises(SettingError, match="is a SCC201; the apt driver knows"):
        rig(pol_wp="kdc101", emulator={"models": {"pol_wp": "SCC201"}}).devices.connect()


def test_an_ell14_is_never_driven_slowly_enough_to_stall(rig):
    one = rig(scan=("ell0", {"velocity_deg_s": 100}))
    assert one.move(scan=200)["scan"] == pytest.approx(200, abs=0.002)
    assert one.devices.connect()["scan"]["velocity_deg_s"] == "193.5"


@pytest.mark.parametrize("error", [TypeError, NotImplementedError, struct.error, MemoryError])
@pytest.mark.parametrize(("detector", "device"), [("camera", "pol_wp"), ("camera", "detector"), ("meter", "detector")])
def test_no_exception_of_a_library_escapes_untyped(rig, monkeypatch, detector, device, error):
    one = rig(detector, pol_wp="kdc101")

    def fail(*_):
        raise error("from deep inside")

    with monkeypatch.context() as patch, pytest.raises(DeviceFault, match=f"^{device}: .*from deep inside"):
        one.devices.connect()
        patch.setattr(one.bench.devices[device], "write", fail)
        one.devices.take({"pol_wp": 1.0}, None, 0.1)
    assert one.devices.take({"pol_wp": 1.0}, None, 0.1).readback["pol_wp"] % math.pi == pytest.approx(1, abs=1e-4)


def test_a_model_that_the_emulator_lacks_is_refused(rig):
    for models, words in (({"pol_wp": "K10"}, "choose from KDC101"), ({"detector": "PM16"}, "no APT stage or power")):
        with pytest.raises(SettingError, match=words):
            rig(pol_wp="kdc101", emulator={"models": models})


def test_a_camera_that_ignores_a_trigger_just_after_its_start_is_given_time(rig):
    one = rig(emulator=having("detector", "slow_start"))
    one.devices.expose(0.01)
    began = one.clock.now()
    assert one.devices.expose(0.02).exposure_s == 0.02  # A new exposure time restarts the acquisition.
    assert 0.1 < one.clock.now() - began < 0.5
