"""The clock on which drivers and emulated devices wait, which can run faster than real time."""

import threading
import time
from collections.abc import Iterator

from . import thresholds


class Clock:
    """Real time, with the option of shortening every wait.

    Only waits are shortened. Time spent computing, or waiting for the processor, counts at its real length, so a loaded
    computer brings a deadline no nearer on a fast clock than on a real one.

    Parameters
    ----------
    speed
        A wait lasts 1 / `speed` of its length in real time, and the clock jumps over the rest.

    Examples
    --------
    >>> clock = Clock(speed=float("inf"))
    >>> start = clock.now()
    >>> clock.sleep(3600)
    >>> round((clock.now() - start) / 3600)
    1
    """

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._skipped_s = 0.0
        self._deferred_sleep_s = 0.0
        self._lock = threading.Lock()

    @property
    def ahead_s(self) -> float:
        """How far this clock is ahead of the computer's. Reading it changes nothing, so any thread may do so."""
        return self._skipped_s

    def now(self) -> float:
        """Return the time in seconds on a monotonic scale whose origin is arbitrary."""
        return time.monotonic() + self._skipped_s

    def utc_ns(self) -> int:
        """Return UTC in nanoseconds since 1970, including any time that was jumped over."""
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
        """Yield repeatedly for `seconds`, and then once more, to drive a polling loop.

        The last pass gives a process that was stalled through the whole interval one chance to see the answer.
        """
        end = self.now() + seconds
        while self.now() < end:
            yield
        yield
