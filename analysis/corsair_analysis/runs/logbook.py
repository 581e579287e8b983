"""Reading the logbook that the daemon keeps beside a flight's runs. Its format is in docs/reference/logbook.md."""

import contextlib
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array
from ..storage import StrPath
from .periods import Times

Entry = dict[str, Any]

_FOLDER, _FORMAT, _NEWEST_VERSION = "logbook", "corsair-logbook", 1
# For each event that begins an interval: the keys of its name and of its text, and the event that ends it.
_INTERVAL_KEYS = {"alarm": ("alarm", "text", "alarm_cleared"), "hold": ("hold", "reason", "hold_ended")}


class LoggedInterval(NamedTuple):
    """A stretch of time during which an alarm stood, a hold lasted, or no daemon ran.

    Its `kind` is "alarm", "hold" or "down", and its times are in seconds since 1970.
    """

    kind: str
    name: str
    text: str
    start: float
    end: float


@dataclass(frozen=True)
class LogbookEntries:
    """The entries of a logbook that pass their checksum, and the number of `damaged` lines that do not.

    The entries are in the order of writing, which holds whatever the clock did.
    """

    entries: list[Entry]
    damaged: int

    def housekeeping(self, key: str) -> tuple[list[float], list[float]]:
        """Return the times, in seconds since 1970, and the values of one quantity that the daemon measures itself."""
        known = [each for each in self.entries if each["kind"] == "housekeeping" and each.get(key) is not None]
        return [each["time_utc"] for each in known], [each[key] for each in known]

    def logged(self) -> dict[str, list[tuple[float, float]]]:
        """Return the pairs of time, in seconds since 1970, and value that other programs logged under each name."""
        series: dict[str, list[tuple[float, float]]] = {}
        for entry in self.entries:
            for name, value in entry["values"].items() if entry["kind"] == "log" else ():
                series.setdefault(name, []).append((entry["time_utc"], value))
        return series

    def notes(self) -> list[tuple[float, str]]:
        """Return the time, in seconds since 1970, and the text of each note."""
        return [(each["time_utc"], each["text"]) for each in self.entries if each.get("event") == "note"]

    def intervals(self) -> Iterator[LoggedInterval]:
        """Yield the alarms, the holds, and the times when no daemon ran.

        A restart of the daemon ends all alarms, but no hold. An interval that never ended lasts until the last entry.
        """
        still_open: dict[tuple[str, str], tuple[str, float]] = {}
        before: Entry | None = None

        def ended(key: tuple[str, str], time: float) -> LoggedInterval:
            return LoggedInterval(*key, *still_open.pop(key), time)

        for entry in self.entries:
            if entry["kind"] in ("header", "log") or entry.get("event") == "note":
                continue
            event, time = entry.get("event"), entry["time_utc"]
            if event == "daemon_started" and before:
                yield from [ended(key, before["time_utc"]) for key in list(still_open) if key[0] == "alarm"]
                how = "Stopped" if before.get("event") == "daemon_stopped" else "A crash or a power cut"
                yield LoggedInterval("down", "daemon", how, before["time_utc"], time)
            for kind, (name, text, ending) in _INTERVAL_KEYS.items():
                key = kind, str(entry.get(name))
                if event == kind:
                    still_open.setdefault(key, (str(entry.get(text) or ""), time))
                elif event == ending and key in still_open:
                    yield ended(key, time)
            # An event that was held back for coming too often may be written after the daemon's last one.
            if event == "daemon_started" or not (before and before.get("event") == "daemon_stopped"):
                before = entry
        yield from [ended(key, self.entries[-1]["time_utc"]) for key in list(still_open)]


def logbook_files(data_folder: Path) -> list[Path]:
    """Return the files of the logbook in a data folder, in the order in which they were begun."""
    return sorted((data_folder / _FOLDER).glob("*.jsonl"))


def read_logbook(data_folder: Path) -> LogbookEntries:
    """Read the logbook in a data folder. Where there is none, the result has no entries."""
    entries, damaged = [], 0
    for file in logbook_files(data_folder):
        lines = [_checked(line) for line in file.read_bytes().splitlines()]
        sound = [entry for entry in lines if entry]
        if any(each.get("format") == _FORMAT and each["format_version"] > _NEWEST_VERSION for each in sound[:1]):
            raise InputError(f"{file} was written by newer software. Upgrade corsair-polarimeter.")
        entries += sound
        damaged += len(lines) - len(sound)
    return LogbookEntries(entries, damaged)


def plans_in_order(data_folder: Path) -> Iterator[str]:
    """Yield a plan's name each time that the logbook says that it started or resumed. No other line is parsed."""
    for file in logbook_files(data_folder):
        with contextlib.suppress(OSError):  # The runs can do without their logbook.
            lines = file.read_bytes().splitlines()
            for entry in (_checked(line) for line in lines if b'"run_started"' in line or b'"run_resumed"' in line):
                if entry and entry.get("event") in ("run_started", "run_resumed"):
                    yield entry["run"]


def housekeeping(source: StrPath | LogbookEntries, name: str) -> tuple[Times, Array]:
    """Return the times and the values that ``corsair ctl log`` entered under `name`. Both are empty if there are none.

    `source` is a data folder, or its logbook. The times have the type and the clock of the frames' ``time_utc``. They
    are in the order of writing, so they go back wherever the clock was set back.
    """
    logbook = source if isinstance(source, LogbookEntries) else read_logbook(Path(source))
    seconds, values = np.array(logbook.logged().get(name, []), dtype=float).reshape(-1, 2).T
    return np.rint(seconds * 1e6).astype("datetime64[us]").astype("datetime64[ns]"), values


def _checked(line: bytes) -> Entry | None:
    """Parse one line of a logbook, or return None if it is no JSON object or fails its CRC-32."""
    try:
        entry = dict(json.loads(line))
        return entry if entry.pop("crc32") == zlib.crc32(json.dumps(entry, sort_keys=True).encode()) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
