"""Following a daemon's telemetry on a thread, through its restarts, and keeping the latest of it for the pages."""

import time
from collections.abc import Callable
from typing import Any

from corsair_daemon import Client, DaemonError, Status

SILENCE_S = 3.0  # A status is due each second, so after this long the daemon or its link has gone.
_RETRY_S = 0.5
_MOST_EVENTS = 100
_MOST_SAMPLES = 1000


class History:
    """The detector's temperature and the free disk space over time, in a bounded number of samples.

    `samples` holds rows of (UTC, °C, GB). Whenever it is full, every second row is dropped and the interval doubles.
    """

    def __init__(self) -> None:
        self.samples: list[tuple[float, float | None, float | None]] = []
        self._interval_s = 0.9

    def add(self, status: Status) -> None:
        earlier = [sample for sample in self.samples if sample[0] < status.time_utc]  # The clock may be set back.
        if earlier and len(earlier) == len(self.samples) and status.time_utc < earlier[-1][0] + self._interval_s:
            return
        if len(earlier) >= _MOST_SAMPLES:
            earlier, self._interval_s = earlier[::2], 2 * self._interval_s
        free_gb = None if status.disk_free_bytes is None else status.disk_free_bytes / 1e9
        self.samples = [*earlier, (status.time_utc, status.temperature_c, free_gb)]


class Feed:
    """The latest that a daemon has published.

    Only `follow` changes the attributes, and it replaces each value as a whole. Another thread can therefore read them
    without a lock, and see by a value's identity whether it has changed.

    Attributes
    ----------
    status, heard_at
        The last status, and its arrival on the monotonic clock.
    trouble
        Why the daemon did not answer, until it does.
    events, view
        The recent events, and the last message of the topic ``view.v1``.
    """

    def __init__(self, connect: Callable[[], Client]) -> None:
        self.status: Status | None = None
        self.heard_at = time.monotonic()
        self.trouble: str | None = None
        self.events: list[dict[str, Any]] = []
        self.view: dict[str, Any] | None = None
        self.history = History()
        self._connect = connect

    def follow(self) -> None:
        """Subscribe for ever. After a silence, start afresh, since the daemon may come back with other addresses."""
        while True:
            try:
                with self._connect() as client:
                    self._listen(client)
            except DaemonError as error:
                self.trouble = str(error)
                time.sleep(_RETRY_S)

    def _listen(self, client: Client) -> None:
        """Take in messages until no status has come for a while."""
        client.on_status = self._note_status
        for message in client.listen(past=True, view=True):
            topic, fields = message or ("", {})
            if topic == "status.v1":
                self._note_status(Status.from_message(fields))
            elif topic == "view.v1":
                self.view = fields
            elif topic == "event.v1" and fields not in self.events:
                self.events = [*self.events, fields][-_MOST_EVENTS:]
            if time.monotonic() - self.heard_at > SILENCE_S:
                return

    def _note_status(self, status: Status) -> None:
        self.heard_at, self.trouble, self.status = time.monotonic(), None, status
        self.history.add(status)
