"""What can go wrong with a device. Each message names the device, the cause and the remedy."""

import re


class DeviceError(Exception):
    """A device failed. Calling again opens it afresh, which cures most failures."""

    exit_status = 1

    def __init__(self, device: str, problem: str) -> None:
        super().__init__(device, problem)
        self.device = device
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.device}: {self.problem}"


class DeviceMissing(DeviceError):
    """It is not plugged in, or was unplugged."""


class DeviceDenied(DeviceError):
    """The computer keeps it from us: permissions, another program, or the usbfs limit."""


class DeviceTimeout(DeviceError):
    """It did not answer, or did not arrive, by its deadline."""


class DeviceFault(DeviceError):
    """It reported a fault, missed its target, or sent something that makes no sense."""


class SettingError(DeviceError):
    """It cannot do what the bench file or the plan asks. Calling again will not help."""

    exit_status = 2


class ProtocolError(ValueError):
    """Bytes break a wire protocol. `Devices` passes this on as a `DeviceFault`."""


class LoadError(ImportError):
    """Code that a driver needs cannot be imported."""

    exit_status = 2


def remedy_for(error: Exception) -> str:
    """What cures a failed import. pip cannot supply a library of the system."""
    missing = re.search(r"(\S+?)\.so[.\d]*: cannot open shared object file", str(error))
    if not missing:
        return "reinstall it"
    if missing[1].startswith("libpython"):
        return f"install Python's shared library; on Debian or Ubuntu: apt-get install {missing[1]}"
    return f"install the system package that holds {missing[1]}"
