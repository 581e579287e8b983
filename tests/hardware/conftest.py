import math
from pathlib import Path

import pytest
import usb.core

from corsair_hardware import DetectorSettings, Devices, EmulatorSettings, Host, Slits, StageSettings
from corsair_hardware.emulator.bench import EmulatedBench
from corsair_hardware.settings.devices import Fault

PARTS = {
    "kdc101": {"driver": "apt", "serial": "27000001"},
    "k10cr1": {"driver": "apt", "serial": "55000002"},
    "ell0": {"driver": "elliptec", "serial": "DK0AHAJZ", "address": "0"},
    "ell1": {"driver": "elliptec", "serial": "DK0AHAJZ", "address": "1"},
    "ell2": {"driver": "elliptec", "serial": "DK0AHAJZ", "address": "2"},
    "hand": {"driver": "manual"},
    "camera": {"driver": "usb3vision", "serial": "21663585", "pixel_format": "Mono16"},
    "meter": {"driver": "pm100", "serial": "P0012345"},
}


def table(part):
    """A part's name, a table, or a part's name with changes to its table."""
    return PARTS[part] if isinstance(part, str) else part if isinstance(part, dict) else PARTS[part[0]] | part[1]


class Rig:
    """The real drivers on an emulated bench, with the bench's side in view."""

    def __init__(self, detector="camera", *, emulator=(), slits=None, ask_operator=None, **stages):
        self.stages = {name: StageSettings(**table(part)) for name, part in stages.items()}
        self.detector = DetectorSettings(**table(detector))
        settings = EmulatorSettings(**{"speed": math.inf, **dict(emulator)})
        self.bench = EmulatedBench(self.stages, self.detector, settings, slits or Slits(), Path())
        self.clock = self.bench.clock
        self.host = Host(self.clock, self.bench.backend)
        self.devices = Devices(self.stages, self.detector, self.host, ask_operator, self.bench.turn_by_hand)

    def move(self, light=None, **degrees):
        readback = self.devices.move({name: math.radians(angle) for name, angle in degrees.items()}, light)
        return {name: math.degrees(angle) for name, angle in readback.items()}

    def true_deg(self, name):
        return math.degrees(self.bench.true_angle(name))

    def error_deg(self, name, degrees, period=180):
        return abs(math.remainder(self.true_deg(name) - degrees, period))

    def inject(self, device, kind, **timing):
        self.bench.devices[device].faults.add(Fault(device=device, kind=kind, **timing))

    def pyusb_device(self, name):
        serial = self.bench.devices[name].description.strings[2]
        return usb.core.find(backend=self.bench.backend, serial_number=serial)

    def spy(self, name, method):
        """A list that gathers the arguments of each call of a method of an emulated device."""
        device, calls = self.bench.devices[name], []
        original = getattr(device, method)
        setattr(device, method, lambda *arguments: (calls.append(arguments), original(*arguments))[1])
        return calls


@pytest.fixture
def rig():
    made = []
    yield lambda *arguments, **options: (made.append(Rig(*arguments, **options)), made[-1])[1]
    for one in made:
        one.devices.close()


@pytest.fixture
def outside_serial():
    """Open an emulated FTDI chip with pyftdi."""
    from pyftdi.ftdi import Ftdi

    def open_line(device, baud):
        line = Ftdi()
        line.open_from_device(device)
        line.set_baudrate(baud)
        line.set_line_property(8, 1, "N")
        return line

    return open_line
