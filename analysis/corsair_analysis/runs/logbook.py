"""Reading the logbook that the daemon keeps beside a flight's runs."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

Entry = dict[str, Any]

_FOLDER, _FORMAT, _NEWEST_VERSION = "logbook", "corsair-logbook", 1
_LASTING = {"alarm": ("alarm", "text", "alarm_cleared"), "hold": ("hold", "reason", "hold_ended")}


class LoggedInterval(NamedTuple):
    """An alarm, a hold, or a time when no daemon ran. Times are seconds since 1970."""

    kind: str
    name: str
    text: str
    start: float
    end: float


@dataclass(frozen=True)
class LogbookEntries:
    """A logbook's sound entries in the order of writing, and the number of its lines that were not."""

    entries: list[Entry]
    damaged: int

    def housekeeping(self, key: str) -> tuple[list[float], list[float]]:
        """The times and values of one quantity."""
        known = [each for each in self.entries if each["kind"] == "housekeeping" and each.get(key) is not None]
        return [each["time_utc"] for each in known], [each[key] for each in known]

    def intervals(self) -> Iterator[LoggedInterval]:
        """One that never ended lasts to the last entry. A start of the daemon ends alarms, but no hold."""
        standing: dict[tuple[str, str], tuple[str, float]] = {}
        before: Entry | None = None

        def ended(key: tuple[str, str], time: float) -> LoggedInterval:
            return LoggedInterval(*key, *standing.pop(key), time)

        for entry in (each for each in self.entries if each["kind"] != "header"):
            event, time = entry.get("event"), entry["time_utc"]
            if event == "daemon_started" and before:
                yield from [ended(key, before["time_utc"]) for key in list(standing) if key[0] == "alarm"]
                how = "Stopped" if before.get("event") == "daemon_stopped" else "A crash or a power cut"
                yield LoggedInterval("down", "daemon", how, before["time_utc"], time)
            for kind, (name, text, ending) in _LASTING.items():
                key = kind, str(entry.get(name))
                if event == kind:
                    standing.setdefault(key, (str(entry.get(text) or ""), time))
                elif event == ending and key in standing:
                    yield ended(key, time)
            before = entry
        yield from [ended(key, self.entries[-1]["time_utc"]) for key in list(standing)]


def read_logbook(data_folder: Path) -> LogbookEntries:
    """It is empty where there is none."""
    entries, damaged = [], 0
    for file in sorted((data_folder / _FOLDER).glob("*.jsonl")):
        lines = [_checked(line) for line in file.read_bytes().splitlines()]
        sound = [entry for entry in lines if entry]
        if any(each.get("format") == _FORMAT and each["format_version"] > _NEWEST_VERSION for each in sound[:1]):
            raise InputError(f"{file} was written by newer software. Upgrade corsair-polarimeter.")
        entries += sorted(sound, key=lambda entry: entry["time_utc"])  # an event that flaps is written late
        damaged += len(lines) - len(sound)
    return LogbookEntries(entries, damaged)


def _checked(line: bytes) -> Entry | None:
    try:
        entry = dict(json.loads(line))
        return entry if entry.pop("crc32") == zlib.crc32(json.dumps(entry, sort_keys=True).encode()) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
