"""Counting down a time in a way that outlasts a restart, and that no step of the system clock disturbs."""

import contextlib
import time
from functools import cache
from pathlib import Path
from typing import Self

from .. import thresholds
from ..config.validation import StrictModel


@cache
def _boot_id() -> str | None:
    """Return the kernel's identifier of the present boot, or None if it has none."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


class ClockReading(StrictModel):
    """A time on two clocks: the system clock, which may step, and the uptime, which restarts at each boot."""

    utc: float
    uptime_s: float
    boot: str | None

    @classmethod
    def now(cls) -> Self:
        return cls(utc=time.time(), uptime_s=time.clock_gettime(time.CLOCK_BOOTTIME), boot=_boot_id())

    def seconds_since(self, earlier: "ClockReading") -> float:
        """Return the seconds since an earlier reading.

        Within one boot the uptime is used. Across boots only the system clock can tell, and if that has gone back the
        result is 0.
        """
        if self.boot and self.boot == earlier.boot:
            return self.uptime_s - earlier.uptime_s
        return max(self.utc - earlier.utc, 0.0)


class Countdown(StrictModel):
    """A time that runs out `left_s` after it was `noted`, or never if that is None."""

    noted: ClockReading
    left_s: float | None

    def at(self, now: ClockReading) -> Self:
        """Return the same countdown, with its remaining time counted from `now`."""
        left_s = None if self.left_s is None else self.left_s - now.seconds_since(self.noted)
        return self.model_copy(update={"noted": now, "left_s": left_s})

    def is_stale(self, now: ClockReading) -> bool:
        """Return whether it should be saved again, so that the next boot counts from a recent, correct time."""
        by_uptime, by_clock = now.uptime_s - self.noted.uptime_s, now.utc - self.noted.utc
        outdated = (
            now.boot != self.noted.boot
            or by_uptime > thresholds.COUNTDOWN_SAVE_S
            or abs(by_clock - by_uptime) > thresholds.CLOCK_STEP_S
        )
        return outdated and self.left_s is not None
