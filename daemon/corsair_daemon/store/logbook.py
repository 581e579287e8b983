"""The logbook, which stores events and slow housekeeping values beside the runs. See docs/reference/logbook.md."""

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

from .. import durable, thresholds

FOLDER = "logbook"
FORMAT, FORMAT_VERSION = "corsair-logbook", 1

_STAMP = "%Y%m%dT%H%M%SZ"
_HOUSEKEEPING = ("state", "temperature_c", "disk_free_bytes", "rate_hz", "backlog_frames", "exposing_share", "alarms")

Entry = dict[str, Any]


def encode_line(entry: Entry) -> bytes:
    """Encode an entry as one line of JSON with its checksum. Infinities and NaN become null."""
    known = {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in entry.items()}
    checksum = zlib.crc32(json.dumps(known, sort_keys=True).encode())
    return json.dumps(known | {"crc32": checksum}).encode() + b"\n"


@dataclass
class _TokenBucket:
    """How many more events on one subject may be written now, and the newest event that is waiting."""

    allowance: float = thresholds.LOGBOOK_BURST
    newest: Entry | None = None
    skipped: int = 0


class Throttle:
    """Limits the rate of events on each subject, such as an alarm that keeps coming and going.

    The newest event on a subject is always written in the end, with a count of those that were skipped.
    """

    def __init__(self) -> None:
        self._subjects: dict[object, _TokenBucket] = {}

    def admit(self, event: Entry) -> list[Entry]:
        """Take an event, and return it in a list if it may be written now. Otherwise the list is empty."""
        # An alarm and its clearing share one subject, so that their order is kept.
        name = event.get("alarm") or event.get("hold") or event.get("run")
        subject = self._subjects.setdefault((event["event"].partition("_")[0], name), _TokenBucket())
        subject.skipped += subject.newest is not None
        subject.newest = event
        return self._release(subject)

    def advance(self, seconds: float) -> list[Entry]:
        """Refill the allowances for the time that has passed, and return the waiting events that may now be written."""
        released = []
        for key, subject in list(self._subjects.items()):
            subject.allowance = min(subject.allowance + seconds / thresholds.LOGBOOK_REFILL_S, thresholds.LOGBOOK_BURST)
            released += self._release(subject)
            if subject.allowance == thresholds.LOGBOOK_BURST:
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
    """Appends lines to the logbook's files. A line that a full disk has cut short is completed when there is room."""

    def __init__(self, folder: Path, header: Entry) -> None:
        self._folder, self._header = folder, header
        self._path: Path | None = None
        self._size = 0
        self._rest_of_line = b""

    def append(self, next_line: Callable[[], bytes]) -> None:
        """Write and sync the lines that `next_line` returns, until it returns an empty one."""
        if (
            self._path is None
            or not self._path.exists()
            or (self._size >= thresholds.LOGBOOK_FILE_BYTES and not self._rest_of_line)
        ):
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
        """Create a new file, and make its header the next line to be written."""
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
        """Return the time in the newest file's name, so that the next can sort later even if the clock went back."""
        for path in sorted(self._folder.glob("*.jsonl"), reverse=True):
            with contextlib.suppress(ValueError):  # The daemon did not write this file.
                return calendar.timegm(time.strptime(path.name.partition("-")[0], _STAMP))
        return 0.0


class Logbook:
    """Writes the logbook from a thread of its own, so that no other thread waits for the disk.

    Any thread may call its methods. `is_there` tells whether the data folder is still the one that the daemon started
    with, and `about` goes into the header of each file.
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
        self._thread.join(thresholds.LOGBOOK_LAST_WRITE_S)

    @property
    def problem(self) -> str | None:
        """The reason why lines are not being stored, or None if they are."""
        cause = (
            "the disk does not answer"
            if time.monotonic() - self._turned_at > thresholds.LOGBOOK_STALL_S
            else self._failure
        )
        waiting = thresholds.LOGBOOK_WAITING_LINES
        return cause and f"cannot write the logbook: {cause}; its newest {waiting:,} lines wait in memory"

    def note_event(self, event: Entry) -> None:
        """Queue an event, unless its subject comes too often. A note has passed a limit of its own already."""
        entry = {"time_utc": event["time_utc"], "kind": "event", **event}
        with self._lock:
            self._queue([entry] if event["event"] == "note" else self._throttle.admit(entry))

    def enter(self, entry: Entry) -> None:
        """Queue an entry as it is. It must have the keys ``time_utc`` and ``kind``."""
        with self._lock:
            self._queue([entry])

    def note_status(self, status: Mapping[str, Any]) -> None:
        """Queue the housekeeping values of a status message, if an entry is due."""
        run = status["run"]["name"] if status["run"] and not status["run"]["ending"] else None
        if time.monotonic() - self._housekept_at >= (
            thresholds.HOUSEKEEPING_S if run else thresholds.IDLE_HOUSEKEEPING_S
        ):
            self._housekept_at = time.monotonic()
            values = {key: status[key] for key in _HOUSEKEEPING}
            self.enter({"time_utc": status["time_utc"], "kind": "housekeeping", "run": run, **values})

    def _queue(self, entries: list[Entry]) -> None:
        """Add entries to those that wait for the disk. If there are too many, drop the oldest and count them."""
        self._waiting.extend(entries)
        while len(self._waiting) > thresholds.LOGBOOK_WAITING_LINES:
            oldest = self._waiting.popleft()
            if not self._lost:
                self._lost_since = oldest["time_utc"]
            self._lost += 1

    def _serve(self) -> None:
        while not self._stop.wait(thresholds.LOGBOOK_WRITE_S):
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
        """Return the next line to write, or no bytes if there is none. A report of dropped lines comes first."""
        with self._lock:
            if self._lost:
                lost, self._lost = self._lost, 0
                gap = {"kind": "event", "event": "logbook_gap", "level": "warning", "lines": lost}
                return encode_line({"time_utc": self._lost_since, **gap})
            return encode_line(self._waiting.popleft()) if self._waiting else b""


def line_is_intact(line: bytes) -> bool:
    """Return whether a line of the logbook is valid JSON and matches its checksum."""
    try:
        fields = json.loads(line)
        return bool(fields.pop("crc32") == zlib.crc32(json.dumps(fields, sort_keys=True).encode()))
    except (ValueError, LookupError, TypeError, AttributeError):
        return False
