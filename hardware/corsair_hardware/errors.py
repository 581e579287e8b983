"""What can go wrong with a device. Each message names the device, the cause and the remedy."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from . import thresholds

Result = TypeVar("Result")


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


class FrameRejected(Exception):
    """A frame is of no use, and the next may be. `error` is what to raise if it keeps happening."""

    def __init__(self, error: DeviceError) -> None:
        super().__init__(error)
        self.error = error


def with_retakes(take: Callable[[], Result]) -> Result:
    for _ in range(thresholds.FRAME_ATTEMPTS):
        try:
            return take()
        except FrameRejected as retake:
            error = retake.error
    raise error


@contextmanager
def closing_on_failure(name: str, close: Callable[[], None]) -> Iterator[None]:
    """Whatever a driver or its libraries raise closes the device, and leaves as a `DeviceError`."""
    try:
        yield
    except FrameRejected:
        raise
    except Exception as error:
        close()
        if isinstance(error, DeviceError):
            raise
        if isinstance(error, ProtocolError):
            raise DeviceFault(name, f"{error}; check its cable") from error
        advice = "if this goes on, report it with the file that `corsair doctor --exercise` writes"
        raise DeviceFault(name, f"its driver failed with {error!r:.200}; {advice}") from error
