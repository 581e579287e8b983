"""The detector of a bench, with each exposure in three steps so that other things can happen meanwhile."""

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
    """Carries what a `Watch` raised through a driver, so that it is not taken for that driver's failure."""

    def __init__(self, reason: Exception) -> None:
        self.reason = reason


class _UntriggeredAdapter:
    """A `TriggeredDetector` made of a detector that can only `expose`. All of it happens in `collect`."""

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
    """The detector opens at its first use, and again after each failure."""

    _triggered: TriggeredDetector

    def __init__(self, settings: DetectorSettings, host: Host) -> None:
        self._settings, self._host = settings, host
        self._driver = find_driver("detectors", NAME, settings.driver)
        self._detector: Detector | None = None
        self._watch: Watch = lambda left_s: None
        self._exposure_s = 0.0
        self._ends_at = self._free_at = -math.inf

    @property
    def detector(self) -> Detector:
        if self._detector is None:
            with self._guard():
                detector: Detector = self._driver(NAME, self._settings, self._host)
            self._detector = detector
            self._triggered = (
                detector if isinstance(detector, TriggeredDetector) else _UntriggeredAdapter(detector, self._tick)
            )
        return self._detector

    @property
    def global_shutter(self) -> bool:
        return self._triggered.global_shutter

    def check(self, exposure_s: float) -> None:
        shortest, longest = self.detector.exposure_range_s
        if not shortest <= exposure_s <= longest:
            raise SettingError(NAME, f"cannot expose for {exposure_s:g} s; choose {shortest:g} to {longest:g} s")

    def await_free(self, tick: Tick) -> None:
        """Sit out an exposure that could not be cut, so that its frame is never taken for the next."""
        self._sleep_until(self._free_at, tick)

    def arm(self, exposure_s: float) -> None:
        self.check(exposure_s)
        self._exposure_s = exposure_s
        with self._guard():
            self._triggered.arm(exposure_s)

    @contextmanager
    def exposing(self, watch: Watch) -> Iterator[float]:
        """Trigger an exposure, and yield when it ends. It is cut if anything is raised before it is collected."""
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
        """Let the exposure under way go on until a time."""
        self._sleep_until(until, self._tick)

    def collect(self) -> Frame:
        if not isinstance(self._triggered, _UntriggeredAdapter):
            self.wait(
                self._ends_at
                - thresholds.TICK_S
                - min(thresholds.COLLECT_EARLY_FRACTION * self._exposure_s, thresholds.COLLECT_EARLY_MAX_S)
            )
        try:
            with self._guard():
                frame = self._triggered.collect()
        except Exception:  # the driver has lost the frame, and knows it
            self._ends_at = -math.inf
            raise
        limit = self._settings.saturation_count
        return replace(frame, saturated=True) if limit and frame.pixels.max() >= limit else frame

    def expose(self, exposure_s: float) -> Frame:
        self.arm(exposure_s)
        with self.exposing(lambda left_s: None):
            return self.collect()

    def with_retakes(self, take: Callable[[], Result]) -> Result:
        """Repeat `take` while its frame is lost. A detector that loses every one is closed."""
        try:
            return with_retakes(take)
        except DeviceError as error:
            if error.device == NAME and not isinstance(error, SettingError):
                self.close()
            raise

    def close(self) -> None:
        detector, self._detector = self._detector, None
        if detector is not None:
            with suppress(Exception):  # it is being given up, and the first failure is the one to tell
                detector.close()

    def _cut(self) -> None:
        if self._ends_at == -math.inf:
            return
        self._free_at = self._ends_at + thresholds.ABANDONED_READOUT_S
        with suppress(DeviceError), self._guard():  # a fault that lasts shows at its next use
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
