"""The errors of devices, and the helpers that retry a frame or turn any exception into one of these errors.

Each message names the device, the cause and the remedy.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from . import thresholds

Result = TypeVar("Result")


class DeviceError(Exception):
    """A device failed. It has been closed, and the next call opens it again, which cures most failures.

    Parameters
    ----------
    device
        The device's name in the bench file.
    problem
        The cause, and after a semicolon the remedy.

    Examples
    --------
    >>> error = DeviceMissing("pol_wp", "was unplugged; check its cables")
    >>> isinstance(error, DeviceError), error.device, str(error)
    (True, 'pol_wp', 'pol_wp: was unplugged; check its cables')
    """

    exit_status = 1

    def __init__(self, device: str, problem: str) -> None:
        super().__init__(device, problem)
        self.device = device
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.device}: {self.problem}"


class DeviceMissing(DeviceError):
    """The device is not plugged in, or was unplugged while in use."""


class DeviceDenied(DeviceError):
    """The operating system refuses access, because of permissions, another program, or the usbfs memory limit."""


class DeviceTimeout(DeviceError):
    """The device did not answer, or did not finish its move, by the deadline."""


class DeviceFault(DeviceError):
    """The device reported a fault, missed its target, or sent data that break its protocol."""


class SettingError(DeviceError):
    """The device cannot do what the bench file or the plan asks, so trying again will not help."""

    exit_status = 2


class ProtocolError(ValueError):
    """Received bytes break a wire protocol. Callers of `Devices` see this as a `DeviceFault`."""


class LoadError(ImportError):
    """A library that a driver needs cannot be imported."""

    exit_status = 2


def remedy_for(error: Exception) -> str:
    """Return advice for a failed import, naming the system package if a shared library is missing."""
    missing = re.search(r"(\S+?)\.so[.\d]*: cannot open shared object file", str(error))
    if not missing:
        return "reinstall it"
    if missing[1].startswith("libpython"):
        return f"install Python's shared library; on Debian or Ubuntu: apt-get install {missing[1]}"
    return f"install the system package that holds {missing[1]}"


class FrameRejected(Exception):
    """A frame is unusable, but another try may succeed. `error` is raised if every try fails."""

    def __init__(self, error: DeviceError) -> None:
        super().__init__(error)
        self.error = error


def with_retakes(take: Callable[[], Result]) -> Result:
    """Call `take` until it raises no `FrameRejected`, at most `FRAME_ATTEMPTS` times, and return its result."""
    for _ in range(thresholds.FRAME_ATTEMPTS):
        try:
            return take()
        except FrameRejected as retake:
            error = retake.error
    raise error


@contextmanager
def closing_on_failure(name: str, close: Callable[[], None]) -> Iterator[None]:
    """Call `close` if the body raises anything but `FrameRejected`, and pass the failure on as a `DeviceError`."""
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
