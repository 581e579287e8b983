"""What every stage gets: zero, direction, the short way, moving together, the operator, and plug-ins."""

import math
import re
from pathlib import Path

import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corsair_hardware import (
    Clock,
    DetectorSettings,
    DeviceMissing,
    Devices,
    DeviceTimeout,
    EmulatorSettings,
    SettingError,
    StageSettings,
    open_devices,
)
from corsair_hardware.axis import Axis

CAMERA = DetectorSettings(driver="usb3vision", serial="1")
FAST = EmulatorSettings(speed=math.inf)
ANGLES = st.floats(-50, 50)


@pytest.mark.parametrize("part", ["kdc101", "k10cr1", "ell0"])
def test_the_motor_goes_to_zero_plus_direction_times_angle(rig, part):
    one = rig(scan=(part, {"zero_deg": 100, "direction": -1}))
    assert one.move(scan=30)["scan"] == pytest.approx(30, abs=0.002)
    device = one.bench.devices["scan"]
    rotor = device.units["0"].rotor if part == "ell0" else device.rotor
    assert rotor.true_deg() % 360 == pytest.approx(70, abs=0.002)


@given(ANGLES, ANGLES, ANGLES, st.sampled_from([1, -1]), st.sampled_from([math.pi, 2 * math.pi]), st.booleans())
def test_a_target_is_equivalent_and_nearest(angle, position, zero, direction, period, endless):
    axis = Axis(zero, direction, period)
    target = axis.target(angle, position, endless=endless)
    assert math.remainder(target - zero - direction * angle, period) == pytest.approx(0, abs=1e-9)
    assert abs(target - position) <= period / 2 + 1e-9 if endless else 0 <= target <= 2 * math.pi
    turned = axis.readback(angle, target) - angle
    assert turned == pytest.approx(0, abs=1e-9) or turned == pytest.approx(math.pi) == period


@pytest.mark.parametrize(
    ("name", "changes", "travel", "readback"),
    [("pol_wp", {}, -10, 350), ("pol_wp", {"symmetry_deg": 360}, 170, 170), ("scan", {}, 170, 170)],
)
def test_only_a_symmetric_optic_takes_the_short_way(rig, name, changes, travel, readback):
    one = rig(**{name: ("k10cr1", changes)})
    one.devices.home()
    start = one.true_deg(name)
    assert one.move(**{name: 170})[name] == pytest.approx(readback)
    assert one.true_deg(name) - start == pytest.approx(travel)


def test_stages_move_at_once(rig):
    slow = {
        name: ("k10cr1", {"serial": f"5500000{n}", "velocity_deg_s": 0.1}) for n, name in enumerate(["cu_lp", "cu_wp"])
    }
    one = rig(**slow)
    one.devices.home()
    start = one.clock.now()
    one.move(cu_lp=80, cu_wp=80)
    assert 800 < one.clock.now() - start < 900


def test_what_tick_raises_stops_the_motors_and_the_next_move_works(rig):
    one = rig(scan=("kdc101", {"velocity_deg_s": 0.1}))
    one.devices.home()
    start = one.true_deg("scan")

    def tick():
        one.clock.sleep(400)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        one.devices.move({"scan": math.radians(80)}, tick=tick)
    one.clock.sleep(1000)
    assert 39 < one.true_deg("scan") - start < 60
    assert one.move(scan=0)["scan"] == 0


def test_when_one_stage_fails_the_others_stop_and_keep_their_home(rig):
    one = rig(cu_lp=("k10cr1", {"velocity_deg_s": 0.1}), cu_wp="kdc101")
    one.devices.home()
    received = one.spy("cu_lp", "on_serial_data")
    one.inject("cu_wp", "unplug", duration_s=1000)
    with pytest.raises(DeviceMissing, match="cu_wp"):
        one.move(cu_lp=80, cu_wp=80)
    assert not one.bench.devices["cu_lp"].rotor.is_moving()
    one.clock.sleep(1000)
    assert one.move(cu_lp=80, cu_wp=80) == pytest.approx({"cu_lp": 80, "cu_wp": 80}, abs=1e-3)
    assert not any(data.startswith(b"\x43\x04") for (data,) in received)


def test_a_motor_that_never_arrives_has_a_deadline(rig):
    one = rig(pol_wp="kdc101")
    one.devices.home()
    one.bench.devices["pol_wp"].on_serial_data(bytes.fromhex("13040e00d001 0100") + bytes(12))  # velocity 0
    with pytest.raises(DeviceTimeout, match="pol_wp: is still moving after 9 s"):
        one.move(pol_wp=25)


def test_the_operator_is_asked_once_for_whatever_changes(rig):
    requests = []
    dial = ("hand", {"zero_deg": 350})
    one = rig(cu_lp="hand", cu_wp=dial, selector="hand", pol_wp="kdc101", ask_operator=requests.append)
    one.move("dark", cu_lp=0, cu_wp=10)
    assert one.devices.expose(1).pixels.max() == 100
    readback = one.move("lamp", cu_lp=10.001, cu_wp=55, pol_wp=100)
    one.move("lamp", cu_lp=10, cu_wp=55)
    assert requests == [
        "Set cu_lp to 0.00°, cu_wp to 0.00°, the light to dark",
        "Set cu_lp to 10.00°, cu_wp to 45.00°, the light to lamp",
    ]
    assert readback["cu_lp"] == pytest.approx(10, abs=1e-9)
    assert one.devices.expose(1).pixels.mean() - 100 == pytest.approx(4e4 * 0.314763452050, rel=0.003)


def test_a_dial_is_unknown_after_the_operator_gives_up(rig):
    requests = []

    def ask(request):
        requests.append(request)
        if len(requests) == 2:
            raise KeyboardInterrupt

    one = rig(cu_lp="hand", ask_operator=ask)
    one.move(cu_lp=10)
    with pytest.raises(KeyboardInterrupt):
        one.move(cu_lp=20)
    one.move(cu_lp=10)
    assert requests[2] == "Set cu_lp to 10.00°"


def test_impossible_moves_are_named(rig):
    one = rig(
        pol_lp={"fixed_deg": 90}, cu_lp="hand", scan="k10cr1", selector=("kdc101", {"positions_deg": {"lamp": 0}})
    )
    assert one.move(pol_lp=90) == {"pol_lp": 90}
    for arguments, words in (
        ({"pol_lp": 0}, "fixed at 90°"),
        ({"cu_wp": 0}, "not on this bench"),
        ({"cu_lp": 0}, "no operator"),
        ({"scan": math.nan}, "ordinary angle"),
        ({"scan": 20000}, "so many turns"),
        ({"light": "sky"}, "no place for sky"),
    ):
        with pytest.raises(SettingError, match=words):
            one.move(**arguments)


def test_a_wrong_serial_number_lists_the_right_ones(rig):
    one = rig(cu_lp="kdc101", cu_wp="k10cr1")
    stages = one.stages | {"cu_wp": StageSettings(driver="apt", serial=55000003)}
    with pytest.raises(DeviceMissing, match=r"cu_wp: serial number 55000003 .* 27000001, 55000002"):
        Devices(stages, one.detector, one.host).connect()


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (StageSettings, {"fixed_deg": 0, "zero_deg": 12}, "a fixed element does not use zero_deg"),
        (StageSettings, {"driver": "manual", "tolerance_deg": 1}, "the manual driver does not use tolerance_deg"),
        (StageSettings, {"driver": "apt", "serial": "27000001", "address": "1"}, "does not use address"),
        (DetectorSettings, {"driver": "usb3vision", "serial": "1", "wavelength_nm": 670}, "not use wavelength_nm"),
        (DetectorSettings, {"driver": "pm100", "serial": "1", "gain_db": 6, "options": {"a": 1}}, "gain_db, options"),
    ],
)
def test_keys_of_another_driver_are_refused(model, table, message):
    with pytest.raises(pydantic.ValidationError, match=message):
        model(**table)
    if "driver" in table:
        assert model(**table | {"driver": "of another package"}).model_fields_set == table.keys()


def test_bad_tables_are_refused():
    for table in ({}, {"driver": "apt"}, {"driver": "manual", "fixed_deg": 0}, {"fixed_deg": math.nan}):
        with pytest.raises(pydantic.ValidationError):
            StageSettings(**table)
    stage = StageSettings(driver="apt", serial="27000001")
    with pytest.raises(SettingError, match="cu_wp: names the same motor as cu_lp"):
        open_devices({"cu_lp": stage, "cu_wp": stage}, CAMERA, FAST)
    with pytest.raises(SettingError, match="no driver 'atp'; choose from apt, elliptec, manual"):
        open_devices({"cu_lp": StageSettings(driver="atp")}, CAMERA, FAST)


def test_the_detector_of_the_manual_plugs_in_by_its_entry_point(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/how-to/devices.md").read_text()
    (source,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    (group, entry) = re.search(r'entry-points."(.*)"\]\n(.*)', manual).groups()
    (tmp_path / "flight_detector.py").write_text(source)
    (metadata := tmp_path / "flight_detector-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: flight-detector\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\n{entry}\n".replace('"', ""))
    monkeypatch.syspath_prepend(tmp_path)
    settings = DetectorSettings(driver="flight", saturation_count=1000, options={"path": str(tmp_path / "adc")})
    with open_devices({}, settings, FAST) as devices:
        with pytest.raises(DeviceMissing, match="detector"):
            devices.expose(1)
        (tmp_path / "adc").write_bytes(b"\x00\x04" * 64 * 120)
        frame = devices.expose(1)
    assert frame.pixels.shape == (64, 120) and frame.pixels.min() == 1024 and frame.saturated


def test_a_stall_on_a_fast_clock_counts_at_its_real_length_and_leaves_a_last_attempt(monkeypatch):
    real = [0.0]
    monkeypatch.setattr("corsair_hardware.clock.time.monotonic", lambda: real[0])
    clock = Clock(math.inf)
    clock.sleep(100)
    looks = []
    for _ in clock.attempts(2):
        looks.append(clock.now())
        real[0] += 5
    assert looks == [100, 105]
