"""Other processes reach the emulated devices through the real libusb, under umockdev, in real time."""

import json
import math
import os
import pickle
import shutil
import signal
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
import usb.core
import zarr
from rig import CORSAIR, Service, until

from corsair_analysis import optics
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_daemon import Client
from corsair_daemon.config.bench import read_bench

SYSTEM_PYTHON = "/usr/bin/python3"
BENCH = """
[stages]
cu_lp = { driver = "apt", serial = "27000001" }
cu_wp = { driver = "elliptec", serial = "DK0AHAJZ", address = "0" }
pol_wp = { driver = "elliptec", serial = "DK0AHAJZ", address = "1" }
selector = { driver = "elliptec", serial = "DK0AHAJZ", address = "2" }
pol_lp = { fixed_deg = 0 }
[detector]
driver = "usb3vision"
serial = "21663585"
pixel_format = "Mono16"
"""
TURNING_BENCH = """
[stages]
cu_lp = { fixed_deg = 0 }
cu_wp = { fixed_deg = 0 }
pol_wp = { driver = "apt", serial = "27000001" }
pol_lp = { fixed_deg = 0 }
[detector]
driver = "usb3vision"
serial = "21663585"
pixel_format = "Mono16"
"""
ARAVIS = """
import gi, sys
gi.require_version("Aravis", "0.8")
from gi.repository import Aravis
Aravis.disable_interface("GigEVision")
camera = Aravis.Camera.new(None)
camera.set_pixel_format(Aravis.PIXEL_FORMAT_MONO_16)
camera.set_region(0, 0, 12, 10)
camera.set_exposure_time_auto(Aravis.Auto.OFF)
camera.set_exposure_time(100000)
camera.set_float("Gamma", 1)
frame = camera.acquisition(30000000)
assert frame.get_status() == Aravis.BufferStatus.SUCCESS, frame.get_status()
sys.stdout.buffer.write(frame.get_data())
"""


def raw_descriptors(device):
    """The device and configuration descriptors of a pyusb device, as the kernel shows them."""

    def pack(layout, item, fields):
        return struct.pack(
            f"<BB{layout}", item.bLength, item.bDescriptorType, *(getattr(item, f) for f in fields.split())
        )

    data = pack(
        "HBBBBHHHBBBB",
        device,
        "bcdUSB bDeviceClass bDeviceSubClass bDeviceProtocol bMaxPacketSize0 idVendor idProduct bcdDevice "
        "iManufacturer iProduct iSerialNumber bNumConfigurations",
    )
    data += pack(
        "HBBBBB", device[0], "wTotalLength bNumInterfaces bConfigurationValue iConfiguration bmAttributes bMaxPower"
    )
    for interface in device[0]:
        data += pack(
            "7B",
            interface,
            "bInterfaceNumber bAlternateSetting bNumEndpoints bInterfaceClass bInterfaceSubClass "
            "bInterfaceProtocol iInterface",
        )
        data += bytes(interface.extra_descriptors)
        data += b"".join(
            pack("BBHB", one, "bEndpointAddress bmAttributes wMaxPacketSize bInterval") for one in interface
        )
    return data


def answer_calls(bridge, devices):
    with suppress(EOFError, BrokenPipeError):
        while True:
            index, method, *arguments = pickle.load(bridge.stdout)
            try:
                result = 0, getattr(devices[index], method)(*arguments)
            except usb.core.USBError as error:
                result = error.errno, None
            bridge.stdin.write(pickle.dumps(result))


@pytest.fixture
def system_has(unavailable):
    def check(namespace, version, packages):
        probe = f"import gi; gi.require_version({namespace!r}, {version!r})"
        if (
            not shutil.which(SYSTEM_PYTHON)
            or subprocess.run([SYSTEM_PYTHON, "-c", probe], capture_output=True).returncode
        ):
            unavailable(f"needs the Debian packages python3-gi {packages}")

    return check


@pytest.fixture
def plug_in(system_has, unavailable):
    """Put a rig's devices on a mock bus, and give the environment in which a process sees that bus alone."""
    system_has("UMockdev", "1.0", "umockdev gir1.2-umockdev-1.0")
    if not shutil.which("umockdev-wrapper"):
        unavailable("needs the Debian package umockdev")
    with ExitStack() as stack:

        def start(one):
            found = list(usb.core.find(find_all=True, backend=one.bench.backend))
            command = ["umockdev-wrapper", SYSTEM_PYTHON, Path(__file__).with_name("umockdev_bridge.py")]
            bridge = stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
            )
            bridge.stdin.write(pickle.dumps([(raw_descriptors(it), {2: 12, 4: 5000}[it.speed]) for it in found]))
            root = pickle.load(bridge.stdout)
            server = threading.Thread(target=answer_calls, args=(bridge, one.bench.backend.devices))
            server.start()
            stack.callback(shutil.rmtree, root, ignore_errors=True)
            stack.callback(server.join)
            stack.callback(bridge.kill)
            return os.environ | {"UMOCKDEV_DIR": root, "LD_PRELOAD": "libumockdev-preload.so.0"}

        yield start


def test_aravis_takes_a_frame_from_the_emulated_camera(rig, plug_in, system_has):
    system_has("Aravis", "0.8", "gir1.2-aravis-0.8")
    environment = plug_in(rig(emulator={"speed": 1}))
    result = subprocess.run([SYSTEM_PYTHON, "-c", ARAVIS], env=environment, capture_output=True, timeout=120)
    assert result.returncode == 0, result.stderr.decode()
    pixels = np.frombuffer(result.stdout, "<u2").reshape(10, 12)
    assert pixels.mean() == pytest.approx(100 + 4e3 * 0.512988013737, rel=0.01)


def carry_out(steps, config, environment):
    command = [sys.executable, "-m", "corsair_tools", "daemon", "--config", config]
    with subprocess.Popen(command, env=environment) as daemon:
        try:
            with Client.from_config(config, timeout_s=120) as client:
                run = client.run({"steps": steps}, wait=True)
        finally:
            daemon.send_signal(signal.SIGTERM)
    assert daemon.returncode == 0
    return run.path


def test_an_unmodified_daemon_rotates_through_the_real_libusb(rig, plug_in, tmp_path):
    (config := tmp_path / "bench.toml").write_text(TURNING_BENCH)
    truth = {"lamp_q": 0, "lamp_u": 0, "cu_retardance_deg": 0, "pol_retardance_deg": 180, "pol_offset_deg": 0}
    one = rig(pol_wp="kdc101", emulator={"speed": 1, "truth": truth, "lamp_rate_e_s": 8e4})
    rotor = one.bench.devices["pol_wp"].rotor
    rotor.turn(0, 0)
    path = carry_out([{"kind": "rotate", "exposure_s": 1.25}], config, plug_in(one))
    run = {name: array[:] for name, array in zarr.open_group(path, mode="r").arrays()}
    angle, sweep, sd = (np.radians(run[f"pol_wp_{name}_deg"]) for name in ("readback", "sweep", "readback_sd"))
    assert (np.degrees(angle) - run["pol_wp_deg"] + 90) % 180 == pytest.approx(90, abs=3)
    assert np.degrees(sweep).min() > 5 and not rotor.is_moving()
    # With no selector it sees the lamp, of which a half-wave plate between parallel polarisers passes cos² 2θ.
    passed = (1 + np.sin(2 * sweep) / (2 * sweep) * np.cos(4 * angle)) / 2
    found = (run["frames"].mean(axis=(1, 2)) - 100) / (4e4 * 1.25)
    assert (np.abs(found - passed) < 0.002 + 2 * 3 * sd).all()


def test_the_plate_of_a_killed_daemon_comes_to_rest(rig, plug_in, tmp_path):
    (config := tmp_path / "bench.toml").write_text(TURNING_BENCH)
    one = rig(pol_wp="kdc101", emulator={"speed": 1})
    rotor = one.bench.devices["pol_wp"].rotor
    rotor.turn(0, 0)
    with Service([*CORSAIR, "daemon", "--config", config], tmp_path / "log").start(env=plug_in(one)) as daemon:
        with Client.from_config(config, timeout_s=120) as client:
            client.run({"steps": [{"kind": "rotate", "exposure_s": 1.25, "cycles": 1000}]})
            until(lambda: client.status().run.taken and rotor.is_moving(), "a frame")
        daemon.kill()
    killed_at_deg, one.clock.speed = rotor.encoder_deg(), math.inf
    one.clock.sleep(60)
    assert rotor.is_moving()  # Nothing has told it to stop.
    one.clock.sleep(3600)
    assert not rotor.is_moving() and 20 < (rotor.encoder_deg() - killed_at_deg) / 360 < 21


def test_an_unmodified_daemon_calibrates_through_the_real_libusb(rig, plug_in, corsair, in_process, tmp_path):
    (config := tmp_path / "bench.toml").write_text(BENCH)
    bench = read_bench(config)
    stages = {name: stage.model_dump(exclude_unset=True) for name, stage in bench.stages.by_name().items()}
    one = rig(emulator={"speed": 1, "lamp_rate_e_s": 2e6}, **stages)
    one.bench.devices["cu_lp"].rotor.turn(0, 0)  # near home, to save half a minute
    environment = plug_in(one)
    assert 'driver = "apt", serial = "27000001"' in corsair("doctor", "--config", config, env=environment).stdout

    angles = [(step // 8 * 15, step * 23 % 180, step * 67 % 180) for step in range(24)]
    states = [dict(zip(("cu_lp_deg", "cu_wp_deg", "pol_wp_deg"), state, strict=True)) for state in angles]
    steps = [{"kind": "dark", "count": 2, "exposure_s": 0.05}, {"kind": "states", "exposure_s": 0.05, "states": states}]
    path = carry_out(steps, config, environment)

    counts = zarr.open_group(path, mode="r")["frames"][:].mean(axis=(1, 2))
    expected = 1e5 * optics.intensity(PAPER_TRUTH, np.radians([(*state, 0) for state in angles]))
    assert counts == pytest.approx(100 + np.r_[0, 0, expected], abs=60)

    (fit,) = json.loads(in_process("calibrate", path, "--engine", "stanli", "--json").stdout)["fits"]
    for name in ("cu_retardance", "pol_retardance"):
        assert fit["parameters"][name]["mean"] == pytest.approx(PAPER_TRUTH[name], abs=0.01)
