"""The detector of a bench. Each exposure is armed, triggered and collected, so that stages can be served meanwhile."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace

from .. import thresholds
from ..drivers import find_driver
from ..errors import DeviceError, Result, SettingError, closing_on_failure, with_retakes
from ..interfaces import CuttableDetector, Detector, Frame, Host, TickingDetector, TriggeredDetector
from ..settings.devices import DetectorSettings
from .motors import Tick

NAME = "detector"

Watch = Callable[[float], None]
"""Called during an exposure with the seconds that are left of it. Whatever it raises ends the exposure."""


class _WatchRaised(BaseException):
    """Carries an exception of a `Watch` out through a driver, so that it is not taken for a device failure."""

    def __init__(self, reason: Exception) -> None:
        self.reason = reason


class _UntriggeredAdapter:
    """Presents a detector that can only `expose` as a `TriggeredDetector`, by doing all the work in `collect`."""

    global_shutter = False

    def __init__(self, detector: Detector, tick: Tick) -> None:
        self._detector, self._tick = detector, tick

    def arm(self, exposure_s: float) -> None:
        self._exposure_s = exposure_s

    def trigger(self) -> float:
        return -math.inf

    def collect(self) -> Frame:
        if isinstance(self._detector, TickingDetector):
            return self._detector.expose_ticking(self._exposure_s, self._tick)
        return self._detector.expose(self._exposure_s)


class DetectorControl:
    """Runs the exposures of any detector driver. It opens the device at its first use, and again after each failure."""

    _triggered: TriggeredDetector

    def __init__(self, settings: DetectorSettings, host: Host) -> None:
        self._settings, self._host = settings, host
        self._open_driver = find_driver("detectors", NAME, settings.driver)
        self._detector: Detector | None = None
        self._watch: Watch = lambda left_s: None
        self._exposure_s = 0.0
        self._ends_at = self._free_at = -math.inf

    @property
    def driver(self) -> Detector:
        """The detector's driver, which is opened here if it is not open."""
        if self._detector is None:
            with self._guard():
                detector: Detector = self._open_driver(NAME, self._settings, self._host)
            self._detector = detector
            self._triggered = (
                detector if isinstance(detector, TriggeredDetector) else _UntriggeredAdapter(detector, self._tick)
            )
        return self._detector

    @property
    def global_shutter(self) -> bool:
        return self._triggered.global_shutter

    @property
    def saturation_level(self) -> float | None:
        """The reading from which a pixel is saturated, by the bench file or the driver, or None if neither says."""
        levels = self._settings.saturation_count, getattr(self.driver, "saturation_level", None)
        return min((float(level) for level in levels if level), default=None)

    def check(self, exposure_s: float) -> None:
        """Raise a `SettingError` if the detector cannot expose for this long."""
        shortest, longest = self.driver.exposure_range_s
        if not shortest <= exposure_s <= longest:
            raise SettingError(NAME, f"cannot expose for {exposure_s:g} s; choose {shortest:g} to {longest:g} s")

    def await_free(self, tick: Tick) -> None:
        """Wait for the end of an aborted exposure that could not be cut short, so that its frame is never used."""
        self._sleep_until(self._free_at, tick)

    def arm(self, exposure_s: float) -> None:
        self.check(exposure_s)
        self._exposure_s = exposure_s
        with self._guard():
            self._triggered.arm(exposure_s)

    @contextmanager
    def exposing(self, watch: Watch) -> Iterator[float]:
        """Trigger an exposure, and yield the time by which it ends. An exception in the body aborts the exposure."""
        with self._guard():
            ends_at = self._triggered.trigger()
        self._watch, self._ends_at = watch, max(ends_at, self._host.clock.now() + self._exposure_s)
        try:
            yield ends_at
        except _WatchRaised as raised:
            self._cut()
            raise raised.reason from None
        except BaseException:
            self._cut()
            raise

    def wait(self, until: float) -> None:
        """Sleep until a time on the host's clock, calling the current exposure's `Watch` meanwhile."""
        self._sleep_until(until, self._tick)

    def collect(self) -> Frame:
        """Wait for the triggered frame and return it, flagged as saturated if it reaches `saturation_count`."""
        if not isinstance(self._triggered, _UntriggeredAdapter):
            # The driver waits out the end of the exposure itself, so that it can notice a frame that comes too soon.
            early_s = min(thresholds.COLLECT_EARLY_FRACTION * self._exposure_s, thresholds.COLLECT_EARLY_MAX_S)
            self.wait(self._ends_at - thresholds.TICK_S - early_s)
        try:
            with self._guard():
                frame = self._triggered.collect()
        except Exception:  # The driver has dropped the frame itself, so there is no exposure to cut short.
            self._ends_at = -math.inf
            raise
        limit = self._settings.saturation_count
        return replace(frame, saturated=True) if limit and frame.pixels.max() >= limit else frame

    def expose(self, exposure_s: float) -> Frame:
        self.arm(exposure_s)
        with self.exposing(lambda left_s: None):
            return self.collect()

    def with_retakes(self, take: Callable[[], Result]) -> Result:
        """Repeat `take` while its frame is rejected. If the detector fails every try, close it and raise its error."""
        try:
            return with_retakes(take)
        except DeviceError as error:
            if error.device == NAME and not isinstance(error, SettingError):
                self.close()
            raise

    def close(self) -> None:
        detector, self._detector = self._detector, None
        if detector is not None:
            with suppress(Exception):  # A failure to close must not hide the failure that led here.
                detector.close()

    def _cut(self) -> None:
        """Try to end the current exposure early. If that fails, record when the detector will be free again."""
        if self._ends_at == -math.inf:
            return
        self._free_at = self._ends_at + thresholds.ABANDONED_READOUT_S
        with suppress(DeviceError), self._guard():  # A lasting fault is raised at the detector's next use.
            if isinstance(self._detector, CuttableDetector) and self._detector.cut():
                self._free_at = -math.inf

    def _tick(self) -> None:
        try:
            self._watch(self._ends_at - self._host.clock.now())
        except Exception as reason:
            raise _WatchRaised(reason) from None

    def _sleep_until(self, until: float, tick: Tick) -> None:
        clock = self._host.clock
        while (left_s := until - clock.now()) > 0:
            tick()
            clock.sleep(min(left_s, thresholds.TICK_S * clock.speed))

    def _guard(self) -> AbstractContextManager[None]:
        return closing_on_failure(NAME, self.close)
