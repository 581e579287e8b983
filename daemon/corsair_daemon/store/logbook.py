"""Events and slow housekeeping, stored beside the runs. See docs/logbook.md."""

import calendar
import contextlib
import json
import math
import os
import secrets
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .. import durable

FOLDER = "logbook"
FORMAT, FORMAT_VERSION = "corsair-logbook", 1
BURST, REFILL_S = 60, 10.0  # events on one subject: so many at once, and then one in so many seconds
MOST_WAITING = 5000
FILE_BYTES = 4 * 2**20

_STAMP = "%Y%m%dT%H%M%SZ"
_WRITE_INTERVAL_S = 1.0
_STALLED_S = 30.0
_LAST_WRITE_S = 3.0
_HOUSEKEEPING_S, _IDLE_HOUSEKEEPING_S = 10.0, 60.0
_HOUSEKEEPING = ("state", "temperature_c", "disk_free_bytes", "rate_hz", "backlog_frames", "exposing_share", "alarms")

Entry = dict[str, Any]


def encode_line(entry: Entry) -> bytes:
    known = {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in entry.items()}
    checksum = zlib.crc32(json.dumps(known, sort_keys=True).encode())
    return json.dumps(known | {"crc32": checksum}).encode() + b"\n"


@dataclass
class _TokenBucket:
    """How much more may be said about one thing, and the newest event that has had to wait."""

    allowance: float = BURST
    newest: Entry | None = None
    skipped: int = 0


class Throttle:
    """Thins out the events of whatever flaps. The last word on each subject always comes through."""

    def __init__(self) -> None:
        self._subjects: dict[object, _TokenBucket] = {}

    def admit(self, event: Entry) -> list[Entry]:
        # An alarm and its clearing are one subject, so that they cannot change places.
        name = event.get("alarm") or event.get("hold") or event.get("run")
        subject = self._subjects.setdefault((event["event"].partition("_")[0], name), _TokenBucket())
        subject.skipped += subject.newest is not None
        subject.newest = event
        return self._release(subject)

    def advance(self, seconds: float) -> list[Entry]:
        """Let time pass, and return the events whose turn has come."""
        released = []
        for key, subject in list(self._subjects.items()):
            subject.allowance = min(subject.allowance + seconds / REFILL_S, BURST)
            released += self._release(subject)
            if subject.allowance == BURST:
                del self._subjects[key]
        return released

    @staticmethod
    def _release(subject: _TokenBucket) -> list[Entry]:
        if subject.newest is None or subject.allowance < 1:
            return []
        event = subject.newest | ({"skipped": subject.skipped} if subject.skipped else {})
        subject.allowance, subject.newest, subject.skipped = subject.allowance - 1, None, 0
        return [event]


class _LogbookFiles:
    """The logbook's files. A line that a full disk has cut short is completed when there is room."""

    def __init__(self, folder: Path, header: Entry) -> None:
        self._folder, self._header = folder, header
        self._path: Path | None = None
        self._size = 0
        self._rest_of_line = b""

    def append(self, next_line: Callable[[], bytes]) -> None:
        """Write lines until `next_line` gives an empty one."""
        if self._path is None or not self._path.exists() or (self._size >= FILE_BYTES and not self._rest_of_line):
            self._path = self._begin()
        descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND)
        try:
            while line := self._rest_of_line or next_line():
                self._rest_of_line = line
                written = os.write(descriptor, line)
                self._rest_of_line, self._size = line[written:], self._size + written
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _begin(self) -> Path:
        self._folder.mkdir(exist_ok=True)
        stamp = time.strftime(_STAMP, time.gmtime(max(time.time(), self._newest_stamp() + 1)))
        path = self._folder / f"{stamp}-{secrets.token_hex(4)}.jsonl"
        path.touch(0o644, exist_ok=False)
        self._path, self._size = path, 0
        self._rest_of_line = encode_line({"time_utc": time.time(), **self._header})
        durable.sync(self._folder)
        durable.sync(self._folder.parent)
        return path

    def _newest_stamp(self) -> float:
        """Each name must sort after the others, even if the clock has been set back."""
        for path in sorted(self._folder.glob("*.jsonl"), reverse=True):
            with contextlib.suppress(ValueError):  # somebody else's file
                return calendar.timegm(time.strptime(path.name.partition("-")[0], _STAMP))
        return 0.0


class Logbook:
    """Only its own thread touches the disk, and nothing waits for that thread. The methods suit any other.

    `is_there` says whether the data folder is still the one that the daemon started with.
    """

    def __init__(self, data: Path, is_there: Callable[[], bool], **about: str) -> None:
        header = {"kind": "header", "format": FORMAT, "format_version": FORMAT_VERSION, **about}
        self._files, self._is_there = _LogbookFiles(data / FOLDER, header), is_there
        self._throttle = Throttle()
        self._lock = threading.Lock()
        self._waiting: deque[Entry] = deque()
        self._lost, self._lost_since = 0, 0.0
        self._failure: str | None = None
        self._turned_at, self._housekept_at = time.monotonic(), -math.inf
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="logbook", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(_LAST_WRITE_S)

    @property
    def problem(self) -> str | None:
        """Why lines are not being stored, if they are not."""
        cause = "the disk does not answer" if time.monotonic() - self._turned_at > _STALLED_S else self._failure
        return cause and f"cannot write the logbook: {cause}; its newest {MOST_WAITING:,} lines wait in memory"

    def note_event(self, event: Entry) -> None:
        with self._lock:
            self._queue(self._throttle.admit({"time_utc": event["time_utc"], "kind": "event", **event}))

    def note_status(self, status: Mapping[str, Any]) -> None:
        """Keep the housekeeping of a status message, if some is due."""
        run = status["run"]["name"] if status["run"] and not status["run"]["ending"] else None
        if time.monotonic() - self._housekept_at >= (_HOUSEKEEPING_S if run else _IDLE_HOUSEKEEPING_S):
            self._housekept_at = time.monotonic()
            values = {key: status[key] for key in _HOUSEKEEPING}
            with self._lock:
                self._queue([{"time_utc": status["time_utc"], "kind": "housekeeping", "run": run, **values}])

    def _queue(self, entries: list[Entry]) -> None:
        self._waiting.extend(entries)
        while len(self._waiting) > MOST_WAITING:
            oldest = self._waiting.popleft()
            if not self._lost:
                self._lost_since = oldest["time_utc"]
            self._lost += 1

    def _serve(self) -> None:
        while not self._stop.wait(_WRITE_INTERVAL_S):
            self._write(time.monotonic() - self._turned_at)
        self._write(math.inf)

    def _write(self, elapsed_s: float) -> None:
        self._turned_at = time.monotonic()
        with self._lock:
            self._queue(self._throttle.advance(elapsed_s))
        if not (self._waiting or self._failure):
            return
        if not self._is_there():
            self._failure = "the data folder has gone"
            return
        try:
            self._files.append(self._next_line)
        except OSError as error:
            self._failure = error.strerror
        else:
            self._failure = None

    def _next_line(self) -> bytes:
        with self._lock:
            if self._lost:
                lost, self._lost = self._lost, 0
                gap = {"kind": "event", "event": "logbook_gap", "level": "warning", "lines": lost}
                return encode_line({"time_utc": self._lost_since, **gap})
            return encode_line(self._waiting.popleft()) if self._waiting else b""
