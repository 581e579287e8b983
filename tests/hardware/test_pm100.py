"""The power meter, held against pyvisa-py."""

import pytest
import usb.core
from pyvisa_py.protocols.usbtmc import USBTMC

from corsair_hardware import SettingError

WATTS = 4e4 * 0.512988013737 * 1e-9  # the paper's optics with every angle at 0


@pytest.fixture
def visa():
    """pyvisa-py's USBTMC, which is shown only the emulated bus."""
    return lambda one: USBTMC(0x1313, 0x8078, "P0012345", device_filters={"backend": one.bench.backend})


def test_pyvisa_reads_the_emulated_meter(rig, visa):
    meter = visa(rig("meter"))
    meter.write(b"*IDN?\n")
    assert meter.read(10) + meter.read(100) == b"Thorlabs,PM100D,P0012345,emulated\n"
    meter.write(b"SENS:AVER:COUN 300\n")
    meter.write(b"MEAS:POW?\n")
    assert float(meter.read(100)) == pytest.approx(WATTS, rel=0.03)
    meter.write(b"NONSENSE " + b"x" * 100)  # more than one transfer
    meter.write(b"SYST:ERR?\n")
    assert meter.read(100).startswith(b"-113")


def test_pyvisa_recovers_the_emulated_meter_from_a_timeout_and_a_careless_abort_does_not(rig, visa):
    one = rig("meter")
    meter = visa(one)
    one.inject("detector", "stuck_query")
    meter.write(b"*OPC?\n")
    with pytest.raises(usb.core.USBTimeoutError):
        meter.read(100)
    meter.write(b"*OPC?\n")
    assert meter.read(100) == b"1\n"

    one.inject("detector", "stuck_query")
    meter._abort_bulk_in = lambda tag: None
    for _ in range(2):
        meter.write(b"*OPC?\n")
        with pytest.raises(usb.core.USBTimeoutError):
            meter.read(100)


def test_our_transfers_are_those_of_pyvisa(rig, visa):
    ours, theirs = rig("meter"), rig("meter")
    our_transfers, their_transfers = ours.spy("detector", "receive"), theirs.spy("detector", "receive")
    ours.devices.connect()
    meter = visa(theirs)
    meter.write(b"*CLS\n")
    meter.write(b"*IDN?\n")
    meter.read(1024)
    assert our_transfers[:3] == their_transfers


def test_readings_are_watts_averaged_over_the_exposure(rig):
    one = rig(("meter", {"wavelength_nm": 1074.7}))
    assert one.devices.connect()["detector"]["sensor"] == "S401C"
    for _ in range(100):  # past the last USBTMC tag
        start = one.clock.now()
        frame = one.devices.expose(10)
        assert frame.time_monotonic >= start and frame.exposure_s == pytest.approx(9.999)
        assert frame.pixels.item() == pytest.approx(WATTS, rel=0.01) and not frame.saturated


def test_over_range_is_flagged_and_a_wrong_wavelength_refused(rig):
    assert rig(("meter", {"range_w": WATTS / 2})).devices.expose(1).saturated
    with pytest.raises(SettingError, match=r"refused SENS:CORR:WAV 5 .*out of range"):
        rig(("meter", {"wavelength_nm": 5})).devices.connect()
