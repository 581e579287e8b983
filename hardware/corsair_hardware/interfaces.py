"""The protocols that a driver implements, and the values that it exchanges with `Devices`.

A driver follows `Stage` or `Detector`. The other protocols list optional members. Angles are in radians and times are
in seconds.
"""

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
    """The computer's resources, which a driver is given when it opens its device.

    Attributes
    ----------
    clock
        The clock for all of the driver's waits and time stamps.
    backend
        A pyusb backend, or None for the real libusb.
    shared
        A place where drivers keep objects that several devices use, such as a serial bus.

    Examples
    --------
    >>> host = Host(Clock())
    >>> host.backend is None, host.shared
    (True, {})
    """

    clock: Clock
    backend: Any = None
    shared: dict[str, Any] = field(default_factory=dict)


class Travel(NamedTuple):
    """The time that a stage expects a motion to take.

    Attributes
    ----------
    shortest_s
        The stage is first polled this long after the motion starts.
    longest_s
        The motion has failed if it is still under way after this long.

    Examples
    --------
    >>> Travel(shortest_s=2.0, longest_s=9.0).longest_s
    9.0
    """

    shortest_s: float
    longest_s: float


class Stage(Protocol):
    """The driver of a rotation motor, whose angles are counted from its home position.

    It is constructed as `driver(name, settings, host)`, with a `StageSettings`. `Devices` adds the zero offset, the
    direction, the choice of the nearest equivalent angle, the deadlines and the check of the read-back.
    """

    identity: dict[str, str]
    """The model, the serial number and any settings, which are stored with each run."""
    endless: bool
    """Whether the motor accepts any angle. If not, it is only given angles from 0 to 2π."""
    tolerance: float
    """How far from its target a move may end, unless the bench file gives `tolerance_deg`."""

    def start_home(self) -> Travel:
        """Start homing without waiting for it, and return how long it should take."""

    def start_move(self, angle: float) -> Travel:
        """Start a move to an absolute angle without waiting for it, and return how long it should take."""

    def poll(self) -> float | None:
        """Return the angle read from the device if it is at rest, and None while it is moving."""

    def stop(self) -> None:
        """Stop the motion that is under way."""

    def close(self) -> None:
        """Release the device. This must also work after it has been unplugged."""


class Reading(NamedTuple):
    """The angle of a turning motor, sampled at an unknown instant from `earliest` to `latest` on the host's clock."""

    angle: float
    earliest: float
    latest: float

    @property
    def time(self) -> float:
        """The best estimate of when the angle was sampled: the middle of the interval."""
        return (self.earliest + self.latest) / 2


@runtime_checkable
class TurningStage(Protocol):
    """The further members of a `Stage` that can rotate continuously. Both `stop` and `close` must end the rotation.

    `speed_range` gives the lowest and highest steady speed in rad/s, and `acceleration` is in rad/s².
    """

    speed_range: tuple[float, float]
    acceleration: float

    def start_turning(self, speed: float) -> None:
        """Start rotating from rest towards greater angles, no faster than `speed` in rad/s."""

    def read_turning(self) -> Reading:
        """Read the motor's angle without stopping it."""

    def needs_rest(self) -> bool:
        """Return whether the stage must soon be stopped and polled, for example because its move is nearly over."""


@dataclass(frozen=True)
class Frame:
    """The image of one exposure, with its timing.

    Attributes
    ----------
    pixels
        The image (row, column), in counts. A power meter gives one pixel, in watts.
    exposure_s
        The exposure that the detector applied, which may be rounded from the one requested.
    time_utc_ns, time_monotonic
        The start of the exposure, as the host clock's `utc_ns` and `now` give it.
    temperature_c
        The detector's temperature, or NaN if it is not known.
    saturated
        Whether any pixel reached the top of the detector's linear range.
    time_sd_s
        The standard deviation of the start time.

    Examples
    --------
    >>> clock = Clock()
    >>> frame = Frame(np.zeros((64, 120), np.uint16), 0.5, clock.utc_ns(), clock.now())
    >>> frame.pixels.shape, frame.saturated
    ((64, 120), False)
    """

    pixels: NDArray[np.uint16] | NDArray[np.float64]
    exposure_s: float
    time_utc_ns: int
    time_monotonic: float
    temperature_c: float = float("nan")
    saturated: bool = False
    time_sd_s: float = 0.0


class Detector(Protocol):
    """The driver of a camera or a power meter.

    It is constructed as `driver(name, settings, host)`, with a `DetectorSettings`. The section "Adding a device" of
    docs/how-to/devices.md has an example. It may also have `saturation_level`, the reading from which it flags a
    frame as saturated.
    """

    identity: dict[str, str]
    """The model, the serial number and any settings, which are stored with each run."""
    shape: tuple[int, int]
    """The numbers of rows and of columns of a frame."""
    dtype: np.dtype[Any]
    """The type of the pixels, which is uint16 or float64."""
    exposure_range_s: tuple[float, float]
    """The shortest and the longest exposure."""

    def expose(self, exposure_s: float) -> Frame:
        """Take one frame, whose exposure must not begin before this call."""

    def close(self) -> None:
        """Release the device. This must also work after it has been unplugged."""


@runtime_checkable
class TriggeredDetector(Protocol):
    """The further members of a `Detector` that let stages be read during exposure, and moved during read-out."""

    global_shutter: bool
    """Whether every pixel has stopped collecting by the time that `trigger` returns as the end."""

    def arm(self, exposure_s: float) -> None:
        """Prepare an exposure, so that `trigger` acts promptly, and drop any frame that was not collected."""

    def trigger(self) -> float:
        """Start an exposure, and return the time on the host's clock by which it ends."""

    def collect(self) -> Frame:
        """Wait for the frame of the last trigger, and return it."""


@runtime_checkable
class TickingDetector(Protocol):
    """The further member that lets an exposure be aborted on a `Detector` that has no `trigger`."""

    def expose_ticking(self, exposure_s: float, tick: Callable[[], None]) -> Frame:
        """Take a frame as `expose` does, calling `tick` a few times a second and passing on whatever that raises."""


@runtime_checkable
class CuttableDetector(Protocol):
    """The further member of a `Detector` that can end an exposure early.

    Without it, the exposure after an aborted one waits until the aborted one would have ended.
    """

    def cut(self) -> bool:
        """End the current exposure and drop its frame. Return True only if the device has shown that it is free."""
