"""The camera driver on the emulated camera."""

import numpy as np
import pytest

from corsair_hardware import DeviceFault, DeviceTimeout, SettingError
from corsair_hardware.codecs import u3v
from corsair_hardware.codecs.u3v import FORMATS
from corsair_hardware.emulator.devices.u3v import RegisterError


def show(one, pattern):
    """Put a pattern of counts on the emulated sensor, in place of the bench's light."""
    camera = one.bench.devices["detector"]
    assert camera.is_plugged()
    camera.read_out()
    camera._collect = lambda start, seconds: pattern.astype(float)


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_gives_the_pixels_of_its_region(rig, form):
    region = {"x": 3, "y": 2, "width": 7, "height": 5}
    one = rig(("camera", {"pixel_format": form, "region": region}), emulator={"bias_count": 0})
    top = 2 ** FORMATS[form].depth
    pattern = np.random.default_rng(0).integers(0.98 * top, size=(7, 10))
    show(one, pattern)
    frame = one.devices.expose(0.1)
    assert frame.pixels.dtype == np.uint16 and np.array_equal(frame.pixels, pattern[2:, 3:])
    assert (frame.saturated, frame.temperature_c) == (False, 31.5)
    show(one, pattern + top)
    assert one.devices.expose(0.1).saturated


@pytest.mark.parametrize("shape", [(1024, 1024), (1100, 1001)])
def test_frames_of_several_transfers(rig, shape):
    one = rig(("camera", {"region": {"height": shape[0], "width": shape[1]}}), emulator={"bias_count": 0})
    pattern = np.random.default_rng(0).integers(60000, size=shape)
    show(one, pattern)
    assert np.array_equal(one.devices.expose(0.1).pixels, pattern)


def test_counts_are_linear_in_exposure_above_the_bias(rig):
    one = rig(("camera", {"electrons_per_count": 2, "gain_db": 6, "black_level": 10}))
    for exposure in (0.01, 2, 0.5):
        frame = one.devices.expose(exposure)
        electrons = 4e4 * 0.512988013737 * exposure
        assert frame.exposure_s == exposure
        assert 2 * (frame.pixels.mean() - 110) == pytest.approx(electrons, abs=4 * (electrons / 256) ** 0.5)
    assert one.bench.devices["detector"].values["Gain"] == 6
    assert one.devices.expose(0.0012344).exposure_s == 0.001234


def test_the_bench_may_set_a_lower_saturation(rig):
    one = rig(("camera", {"saturation_count": 15000}))
    assert [one.devices.expose(exposure).saturated for exposure in (0.5, 1)] == [False, True]


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_frame_left_in_the_camera_is_never_returned(rig, has_clock):
    one = rig()
    camera = one.bench.devices["detector"]
    camera.is_plugged()
    camera._store(u3v.Abrm.CAPABILITY, bytes([has_clock * u3v.HAS_TIMESTAMP]))
    one.devices.expose(1e-5)  # so short that the time of arrival tells nothing
    for level in range(3):
        camera._execute("TriggerSoftware")
        one.clock.sleep(1)
        show(one, np.full((16, 16), level))
        assert one.devices.expose(1e-5).pixels.max() == 100 + level


def test_a_frame_that_began_early_is_caught_where_the_camera_stamps_its_end(rig):
    one = rig()
    camera = one.bench.devices["detector"]
    send = camera.send_frame
    camera.send_frame = lambda leader, *rest: send(leader._replace(timestamp_ns=2**62), *rest)
    one.devices.expose(1000)
    camera._execute("TriggerSoftware")
    one.clock.sleep(500)
    dark_from = one.clock.now()
    camera._collect = lambda start, seconds: np.full((16, 16), 1000.0 * (start < dark_from))
    assert one.devices.expose(1000).pixels.max() == 100


def test_a_busy_camera_is_asked_again_but_not_for_ever(rig):
    one = rig()
    one.devices.connect()
    camera = one.bench.devices["detector"]
    obey, refusals = camera._handle, [3]

    def busy(request):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise RegisterError(u3v.BUSY)
        return obey(request)

    camera._handle = busy
    assert one.devices.expose(0.1).pixels.min() > 100
    refusals[0] = 10**9
    with pytest.raises(DeviceTimeout):
        one.devices.expose(0.1)


def test_a_frame_of_another_shape_is_refused(rig):
    one = rig()
    camera = one.bench.devices["detector"]
    send = camera.send_frame
    camera.send_frame = lambda leader, *rest: send(leader._replace(width=32, height=8), *rest)
    with pytest.raises(DeviceFault, match="another size or format"):
        one.devices.expose(0.1)


def test_impossible_settings_say_what_is_possible(rig):
    with pytest.raises(SettingError, match=r"Gain.*0 to 48"):
        rig(("camera", {"gain_db": 60})).devices.connect()
    with pytest.raises(SettingError, match="choose 1e-05 to 3600 s"):
        rig().devices.expose(1e-6)


def test_a_read_that_comes_just_as_the_frame_is_ready_gets_it(rig):
    one = rig(emulator={"usb_latency_s": 0})
    one.devices.expose(0.1)
    camera, emulated = one.devices.detector, one.bench.devices["detector"]
    for early_us in range(12):
        camera.arm(0.1)
        camera.trigger()
        one.clock.sleep(emulated._busy_until - one.clock.now() - early_us * 1e-6)
        assert camera.collect().pixels.min() > 100
