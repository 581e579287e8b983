"""Holds: named requests that keep a plan from exposing until each has been lifted or has lapsed."""

from typing import TYPE_CHECKING

from .. import thresholds
from ..errors import DaemonError, RequestError
from ..status import Hold
from .countdown import ClockReading, Countdown

if TYPE_CHECKING:
    from ..telemetry import Telemetry
    from .journal import Journal


class StoredHold(Countdown):
    """A hold in the journal. It lapses `left_s` after it was `noted` or at `until_utc`, whichever is first."""

    reason: str
    until_utc: float | None

    def lapses_in_s(self, now: ClockReading) -> float | None:
        # Release 0.2.0 accepted an end in nanoseconds. That never comes, and its clients crash if they are told it.
        until_utc = self.until_utc if self.until_utc and self.until_utc <= thresholds.LATEST_UTC else None
        limits = [self.at(now).left_s, until_utc and until_utc - now.utc]
        return min((seconds for seconds in limits if seconds is not None), default=None)


class Holds:
    """The daemon's holds, which are kept in the journal. One thread changes them, and any thread may read them."""

    def __init__(self, journal: "Journal", telemetry: "Telemetry") -> None:
        self.times_set = 0
        """How often a hold has been set. A change reveals a hold that came and went between two checks."""
        self._journal, self._telemetry = journal, telemetry

    @property
    def any_set(self) -> bool:
        return bool(self._journal.holds)

    def describe(self) -> dict[str, Hold]:
        now = ClockReading.now()
        return {name: Hold(hold.reason, hold.lapses_in_s(now)) for name, hold in self._journal.holds.items()}

    def set(self, name: str, reason: str, for_s: float | None, until_utc: float | None) -> None:
        """Set a hold, or give the existing one of that name a new reason and end."""
        holds, now = self._journal.holds, ClockReading.now()
        if name not in holds and len(holds) >= thresholds.MOST_HOLDS:
            raise DaemonError(
                f"{thresholds.MOST_HOLDS} holds stand already; lift some, and use one name for each cause"
            )
        if until_utc is not None and until_utc <= now.utc:
            raise RequestError(f"that time passed {now.utc - until_utc:,.0f} s ago by the daemon's clock; give a later")
        self.times_set += 1
        self._journal.note_holds(
            holds | {name: StoredHold(reason=reason, noted=now, left_s=for_s, until_utc=until_utc)}
        )
        if name not in holds or holds[name].reason != reason:
            self._telemetry.event("hold", hold=name, reason=reason)

    def lift(self, name: str, *, lapsed: bool = False) -> None:
        """End a hold. An unknown name is no error, since that hold may just have lapsed."""
        if name in self._journal.holds:
            self._journal.note_holds({other: hold for other, hold in self._journal.holds.items() if other != name})
            self._telemetry.event("hold_ended", hold=name, lapsed=lapsed)

    def maintain(self) -> None:
        """End the holds that have lapsed, and save the time left of the others when that is due. Call it often."""
        if not self.any_set:
            return
        for name, hold in self.describe().items():
            if hold.lapses_in_s is not None and hold.lapses_in_s <= 0:
                self.lift(name, lapsed=True)
        holds, now = self._journal.holds, ClockReading.now()
        if any(hold.is_stale(now) for hold in holds.values()):
            self._journal.note_holds({name: hold.at(now) for name, hold in holds.items()})
