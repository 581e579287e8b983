"""Times as people write them, and the period of a flight that they choose."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Moment = str | datetime | np.datetime64
Times = NDArray[np.datetime64]


def parse_time(value: Moment) -> np.datetime64:
    """Convert an ISO 8601 text or a datetime to UTC. A time without a zone is taken to be in UTC already."""
    try:
        found = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"{value!r} is not a time. Write it as 2030-01-31T12:00:00 (UTC).") from error
    if isinstance(found, datetime) and found.tzinfo:
        found = found.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(found)


def iso_utc(time: np.datetime64) -> str:
    """Write a time in ISO 8601, to the second, such as 2030-01-31T12:00:00."""
    return str(np.datetime_as_string(time, "s"))


def middle(first: np.datetime64, last: np.datetime64) -> np.datetime64:
    """Return the time halfway between two others."""
    return first + (last - first) / 2


class Period(NamedTuple):
    """The times from `start` up to, but not including, `end`. Either may be None, for no limit."""

    start: np.datetime64 | None = None
    end: np.datetime64 | None = None

    @classmethod
    def of(cls, start: Moment | None, end: Moment | None) -> "Period":
        """Make a period from times as a user gives them."""
        return cls(*(None if given is None else parse_time(given) for given in (start, end)))

    @classmethod
    def through(cls, first: np.datetime64, last: np.datetime64) -> "Period":
        """Make the period from `first` to `last` that includes both."""
        return cls(first, last + np.timedelta64(1, "ns"))

    def holds(self, times: Times) -> NDArray[np.bool_]:
        """Return a mask of the times that lie in this period."""
        inside = np.ones(times.shape, dtype=bool)
        if self.start is not None:
            inside &= times >= self.start
        if self.end is not None:
            inside &= times < self.end
        return inside


ALWAYS = Period()
