"""The time of an emulated bench that runs faster than the real one."""

import time

from ..clock import SHORTEST_NAP_S, Clock

LOOK_S = 1e-6
IDLE_S = 5.0


class Timeline(Clock):
    """Time passes by waiting and not by computing, so that what is emulated does not depend on the host's load.

    Each look at it takes a microsecond, so that a loop which only watches it ends. If nobody looks for
    `IDLE_S` of real time, the bench was left idle, and that time counts.
    """

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self._now = 0.0
        self._began_at = self._looked_at = time.monotonic()

    def now(self) -> float:
        before, self._looked_at = self._looked_at, time.monotonic()
        unwatched_s = self._looked_at - before
        self._now += unwatched_s if unwatched_s > IDLE_S else LOOK_S
        return self._now

    def utc_ns(self) -> int:
        return time.time_ns() + round((self.now() - self._looked_at + self._began_at) * 1e9)

    def sleep(self, seconds: float) -> None:
        if seconds <= 0:
            return
        self._now = self.now() + seconds
        self._owed_s += seconds / self.speed
        if self._owed_s >= SHORTEST_NAP_S:
            nap, self._owed_s = self._owed_s, 0.0
            time.sleep(nap)
            self._looked_at = time.monotonic()
