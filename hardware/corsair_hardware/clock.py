"""The time that drivers and emulated devices share."""

import threading
import time
from collections.abc import Iterator

from . import thresholds


class Clock:
    """Real time, in which each wait is cut to 1 / `speed` of its length and the rest is skipped.

    Only waits are hastened. Computing, or being kept off the processor, counts at its real length, so a
    loaded machine brings a deadline no nearer on a fast clock than on a real one.
    """

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._skipped_s = 0.0
        self._deferred_sleep_s = 0.0
        self._lock = threading.Lock()

    def now(self) -> float:
        """Monotonic seconds."""
        return time.monotonic() + self._skipped_s

    def utc_ns(self) -> int:
        """Nanoseconds since 1970."""
        return time.time_ns() + round(self._skipped_s * 1e9)

    def sleep(self, seconds: float) -> None:
        """Return when `now` has advanced by `seconds`."""
        if seconds <= 0:
            return
        if self.speed == 1:
            time.sleep(seconds)
            return
        end = self.now() + seconds
        self._deferred_sleep_s += seconds / self.speed
        if self._deferred_sleep_s >= thresholds.SHORTEST_SLEEP_S:
            sleep_s, self._deferred_sleep_s = self._deferred_sleep_s, 0.0
            time.sleep(sleep_s)
        with self._lock:
            self._skipped_s += max(0.0, end - self.now())

    def attempts(self, seconds: float) -> Iterator[None]:
        """Drive a loop for `seconds`, and once more, so that a stalled process still gets a last look."""
        end = self.now() + seconds
        while self.now() < end:
            yield
        yield
