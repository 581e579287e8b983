"""What a driver offers. Angles are radians and times are seconds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .clock import Clock

LEFT_ON = "processing_left_on"
"""The key of a detector's `identity` that names the image processing which could not be turned off."""


@dataclass(frozen=True)
class Host:
    """What a driver is given to open its device with."""

    clock: Clock
    backend: Any = None
    """A pyusb backend, or None for the real libusb."""
    shared: dict[str, Any] = field(default_factory=dict)
    """Where drivers keep what several devices use, such as a bus."""


class Travel(NamedTuple):
    """A motion is first polled after `shortest_s`, and has failed if it goes on after `longest_s`."""

    shortest_s: float
    longest_s: float


class Stage(Protocol):
    """A rotation motor, with angles counted from its home.

    Zero offset, direction, the short way, deadlines and the check of the read-back are added by `Devices`.
    """

    identity: dict[str, str]
    """Model, serial number and the like, which each run records."""
    endless: bool
    """Whether it takes any angle. Otherwise it is given angles from 0 to 2π."""
    tolerance: float
    """How far from its target a good move may end."""

    def start_home(self) -> Travel:
        """Set off for home."""

    def start_move(self, angle: float) -> Travel:
        """Set off for an absolute angle."""

    def poll(self) -> float | None:
        """The angle read from the device once it is at rest, and None until then."""

    def stop(self) -> None:
        """Give up the motion under way."""

    def close(self) -> None:
        """Release the device, even one that has been unplugged."""


class Reading(NamedTuple):
    """The angle that a turning motor had at some moment between two times on the host's clock."""

    angle: float
    earliest: float
    latest: float

    @property
    def time(self) -> float:
        return (self.earliest + self.latest) / 2


@runtime_checkable
class TurningStage(Protocol):
    """What a `Stage` also needs to turn steadily. `stop` ends the turning, and `close` must too."""

    speed_range: tuple[float, float]
    acceleration: float

    def start_turning(self, speed: float) -> None:
        """Set off from rest towards greater angles, no faster than `speed`."""

    def read_turning(self) -> Reading:
        """Read the angle without stopping."""

    def needs_rest(self) -> bool:
        """Whether it must soon be stopped and polled, as for a counter that is filling up."""


@dataclass(frozen=True)
class Frame:
    """One exposure. The times are those of its start, on the host's clock."""

    pixels: NDArray[np.uint16] | NDArray[np.float64]
    exposure_s: float
    """As the detector applied it, which may be rounded."""
    time_utc_ns: int
    time_monotonic: float
    temperature_c: float = float("nan")
    saturated: bool = False
    time_sd_s: float = 0.0
    """How well the start is known, as a standard deviation."""


class Detector(Protocol):
    """A camera or a power meter."""

    identity: dict[str, str]
    """Model, serial number and the like, which each run records."""
    shape: tuple[int, int]
    """Rows and columns of a frame."""
    dtype: np.dtype[Any]
    """uint16 or float64."""
    exposure_range_s: tuple[float, float]

    def expose(self, exposure_s: float) -> Frame:
        """Take a frame that begins after this call does."""

    def close(self) -> None:
        """Release the device, even one that has been unplugged."""


@runtime_checkable
class TriggeredDetector(Protocol):
    """What a `Detector` also needs, if stages are to be read while it exposes and moved while it is read out."""

    global_shutter: bool
    """Whether every pixel has stopped collecting at the time that `trigger` gives."""

    def arm(self, exposure_s: float) -> None:
        """Get ready, so that `trigger` is prompt. A frame that was not collected is dropped."""

    def trigger(self) -> float:
        """Start an exposure, and return the time on the host's clock by which it ends."""

    def collect(self) -> Frame:
        """Wait for the frame."""


@runtime_checkable
class TickingDetector(Protocol):
    """What a `Detector` that is not triggered also needs, if its exposures are to be given up half way."""

    def expose_ticking(self, exposure_s: float, tick: Callable[[], None]) -> Frame:
        """`expose`, calling `tick` a few times a second. Whatever that raises is passed on."""


@runtime_checkable
class CuttableDetector(Protocol):
    """Without this, a detector whose exposure was given up is left alone until that would have ended."""

    def cut(self) -> bool:
        """End the exposure under way and drop its frame. True only if it has shown that it is free again."""
