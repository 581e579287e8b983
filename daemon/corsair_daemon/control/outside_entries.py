"""Entries that reach the logbook from outside: housekeeping values of other programs, and people's notes.

An entry over its limit of rate is refused, so that its sender knows. Nothing that was accepted is thinned out.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .. import thresholds
from ..errors import DaemonError
from ..status import LoggedValue
from ..store.logbook import Logbook
from ..telemetry import Telemetry
from . import messages


@dataclass
class _RateLimit:
    """A token bucket, which admits `burst` entries at once and then one in every `interval_s`."""

    burst: int
    interval_s: float
    full_at: float = field(default_factory=lambda: time.monotonic())

    def admits(self) -> bool:
        return self.full_at - time.monotonic() <= (self.burst - 1) * self.interval_s

    def count(self) -> None:
        self.full_at = max(self.full_at, time.monotonic()) + self.interval_s


@dataclass
class _Quantity:
    """The newest value of one housekeeping quantity, and its arrival on the monotonic clock."""

    value: float
    logged_at: float
    limit: _RateLimit


class OutsideEntries:
    """Carries out the commands ``log`` and ``note``, and keeps the newest logged values for the status.

    `utc` gives the time on the clock that stamps the frames, so that the analysis can match the two.
    """

    def __init__(self, logbook: Logbook, telemetry: Telemetry, utc: Callable[[], float]) -> None:
        self._logbook, self._telemetry, self._utc = logbook, telemetry, utc
        self._quantities: dict[str, _Quantity] = {}
        self._notes = _RateLimit(thresholds.NOTE_BURST, thresholds.NOTE_INTERVAL_S)

    def newest(self) -> dict[str, LoggedValue]:
        now = time.monotonic()
        return {name: LoggedValue(each.value, now - each.logged_at) for name, each in self._quantities.items()}

    def log(self, request: messages.LogRequest) -> None:
        """Enter all the values of a request in the logbook, or refuse them all."""
        now, known = time.monotonic(), self._quantities
        if len(known.keys() | request.values) > thresholds.MOST_LOGGED_NAMES:
            known = {name: each for name, each in known.items() if now - each.logged_at < thresholds.LOGGED_NAME_S}
        if len(known.keys() | request.values) > thresholds.MOST_LOGGED_NAMES:
            raise DaemonError(
                f"nothing was logged, since at most {thresholds.MOST_LOGGED_NAMES} names may be in use; log fewer, or "
                f"wait until one has been unused for {thresholds.LOGGED_NAME_S:g} s"
            )
        if too_fast := [name for name in request.values if name in known and not known[name].limit.admits()]:
            raise DaemonError(
                f"nothing was logged, since {too_fast[0]} comes too often; "
                f"leave {thresholds.LOG_INTERVAL_S:g} s between its values"
            )
        for name, value in request.values.items():
            limit = known[name].limit if name in known else _RateLimit(thresholds.LOG_BURST, thresholds.LOG_INTERVAL_S)
            limit.count()
            known[name] = _Quantity(value, now, limit)
        self._quantities = known
        self._logbook.enter({"time_utc": self._utc(), "kind": "log", "values": request.values})

    def note(self, request: messages.NoteRequest) -> None:
        if not self._notes.admits():
            raise DaemonError(
                f"the note was not kept, since notes come too often; wait {thresholds.NOTE_INTERVAL_S:g} s, "
                "and use `log` for regular readings"
            )
        self._notes.count()
        self._telemetry.event("note", time_utc=self._utc(), text=request.text)
