"""What stands between a driver and its caller: typed errors, and second tries at a frame."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from .errors import DeviceError, DeviceFault, ProtocolError

FRAME_ATTEMPTS = 4

Result = TypeVar("Result")


class Retake(Exception):
    """A frame is of no use, and the next may be. `error` is what to raise if it keeps happening."""

    def __init__(self, error: DeviceError) -> None:
        super().__init__(error)
        self.error = error


def with_retakes(take: Callable[[], Result]) -> Result:
    for _ in range(FRAME_ATTEMPTS):
        try:
            return take()
        except Retake as retake:
            error = retake.error
    raise error


@contextmanager
def closing_on_failure(name: str, close: Callable[[], None]) -> Iterator[None]:
    """Whatever a driver or its libraries raise closes the device, and leaves as a `DeviceError`."""
    try:
        yield
    except Retake:
        raise
    except Exception as error:
        close()
        if isinstance(error, DeviceError):
            raise
        if isinstance(error, ProtocolError):
            raise DeviceFault(name, f"{error}; check its cable") from error
        advice = "if this goes on, report it with the file that `corsair doctor --exercise` writes"
        raise DeviceFault(name, f"its driver failed with {error!r:.200}; {advice}") from error
