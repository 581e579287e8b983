"""The detector of a bench, with each exposure in three steps so that other things can happen meanwhile."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace

from .drivers import find_driver
from .errors import DeviceError, SettingError
from .guard import Result, closing_on_failure, with_retakes
from .interfaces import Detector, Frame, Host, TriggeredDetector
from .settings import DetectorSettings

NAME = "detector"


class _InOneStep:
    """A `TriggeredDetector` made of a detector that can only `expose`. All of it happens in `collect`."""

    global_shutter = False

    def __init__(self, detector: Detector) -> None:
        self._detector = detector

    def arm(self, exposure_s: float) -> None:
        self._exposure_s = exposure_s

    def trigger(self) -> float:
        return -math.inf

    def collect(self) -> Frame:
        return self._detector.expose(self._exposure_s)


class Imager:
    """The detector opens at its first use, and again after each failure."""

    _steps: TriggeredDetector

    def __init__(self, settings: DetectorSettings, host: Host) -> None:
        self._settings, self._host = settings, host
        self._driver = find_driver("detectors", NAME, settings.driver)
        self._detector: Detector | None = None

    @property
    def detector(self) -> Detector:
        if self._detector is None:
            with self._guard():
                detector: Detector = self._driver(NAME, self._settings, self._host)
            self._detector = detector
            self._steps = detector if isinstance(detector, TriggeredDetector) else _InOneStep(detector)
        return self._detector

    @property
    def global_shutter(self) -> bool:
        return self._steps.global_shutter

    def check(self, exposure_s: float) -> None:
        shortest, longest = self.detector.exposure_range_s
        if not shortest <= exposure_s <= longest:
            raise SettingError(NAME, f"cannot expose for {exposure_s:g} s; choose {shortest:g} to {longest:g} s")

    def arm(self, exposure_s: float) -> None:
        self.check(exposure_s)
        with self._guard():
            self._steps.arm(exposure_s)

    def trigger(self) -> float:
        with self._guard():
            return self._steps.trigger()

    def collect(self) -> Frame:
        with self._guard():
            frame = self._steps.collect()
        limit = self._settings.saturation_count
        return replace(frame, saturated=True) if limit and frame.pixels.max() >= limit else frame

    def expose(self, exposure_s: float) -> Frame:
        self.arm(exposure_s)
        self.trigger()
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

    def _guard(self) -> AbstractContextManager[None]:
        return closing_on_failure(NAME, self.close)
