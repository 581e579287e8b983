"""Elliptec rotators, held against replies of real units and the `elliptec` package."""

import elliptec as outside
import pytest

from corsair_hardware import DeviceMissing, DeviceTimeout, SettingError
from corsair_hardware.codecs import elliptec


def test_replies_of_a_real_unit():
    """As published in easternanemone/rust-daq."""
    (info, position), rest = elliptec.decode(b"2IN0E1140051720231701016800023000\r\n2POFFFFDA9C\r\n2G")
    identity = {"model": "ELL14", "serial": "11400517", "firmware": "17"}
    assert elliptec.decode_info(info.digits) == (identity, 360, 143360)
    assert (position.address, elliptec.decode_pulses(position.digits), rest) == ("2", -9572, b"2G")


def test_the_outside_package_sends_our_commands_and_drives_the_emulator(rig, outside_serial, monkeypatch):
    ours, theirs = rig(pol_wp="ell2"), rig(pol_wp="ell2")
    our_commands, their_commands = ours.spy("pol_wp", "on_serial_data"), theirs.spy("pol_wp", "on_serial_data")
    line = outside_serial(theirs.pyusb_device("pol_wp"), 9600)

    class Serial:
        is_open = True
        write = line.write_data

        def read_until(self, end):
            theirs.clock.sleep(2)
            return line.read_data(100)

    monkeypatch.setattr("serial.Serial", lambda *arguments, **options: Serial())
    rotator = outside.Rotator(outside.Controller("emulated", debug=False), address="2", debug=False)
    assert (rotator.motor_type, rotator.get("status")) == (14, ("2", "GS", "0"))
    rotator.home()
    assert rotator.set_angle(67.5) == rotator.get_angle() == theirs.true_deg("pol_wp") == 67.5
    ours.move(pol_wp=67.5)
    ours.move(pol_wp=67.5)
    assert set(our_commands) == set(their_commands) | {(b"2sv64",)}


def test_three_units_share_a_bus_and_only_the_stuck_one_moves_twice(rig):
    one = rig(cu_lp="ell0", cu_wp="ell1", pol_wp="ell2")
    one.devices.home()
    received = one.spy("cu_wp", "on_serial_data")
    one.inject("cu_wp", "mechanical_timeout")
    angles = {"cu_lp": 10, "cu_wp": 80, "pol_wp": -30}
    one.move(**angles)
    assert [command[:1] for (command,) in received if b"ma" in command] == [b"0", b"1", b"2", b"1"]
    assert all(one.error_deg(name, angle) < 0.002 for name, angle in angles.items())


def test_a_replugged_bus_comes_back_with_all_its_units(rig):
    one = rig(cu_lp="ell0", cu_wp="ell1")
    one.move(cu_lp=10, cu_wp=20)
    one.inject("cu_wp", "unplug", after=1, duration_s=100)
    with pytest.raises(DeviceMissing):
        one.move(cu_lp=50, cu_wp=60)
    one.clock.sleep(100)
    one.move(cu_lp=50, cu_wp=60)
    assert one.error_deg("cu_lp", 50) < 0.002 > one.error_deg("cu_wp", 60)


@pytest.mark.parametrize("angle", [359.9999, 360, -0.0001, -720, 1e5])
def test_targets_stay_within_one_turn(rig, angle):
    one = rig(scan="ell0")
    assert one.move(scan=angle)["scan"] == pytest.approx(angle, abs=0.002)
    assert one.error_deg("scan", angle, 360) < 0.002


def test_motors_rest_for_more_than_they_move(rig):
    one = rig(scan=("ell0", {"velocity_deg_s": 215}))
    one.move(scan=0)
    start = one.clock.now()
    for angle in (215, 0, 215):
        one.move(scan=angle)
    assert one.clock.now() - start > 2 * 1 / 0.4 + 1 - 0.1


def test_an_empty_address_and_an_impossible_speed_are_named(rig):
    one = rig(cu_lp="ell0", cu_wp="ell1")
    del one.bench.devices["cu_wp"].units["1"]
    with pytest.raises(DeviceTimeout, match="cu_wp: address 1 does not answer"):
        one.devices.connect()
    with pytest.raises(SettingError, match="100 to 430"):
        rig(cu_lp=("ell0", {"velocity_deg_s": 500})).devices.connect()
