"""Reading the logbook that the daemon keeps beside a flight's runs. Its format is in docs/logbook.md."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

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
    """The entries of a logbook that pass their checksum, in order, and the number of `damaged` lines that do not."""

    entries: list[Entry]
    damaged: int

    def housekeeping(self, key: str) -> tuple[list[float], list[float]]:
        """Return the times, in seconds since 1970, and the values of one housekeeping quantity."""
        known = [each for each in self.entries if each["kind"] == "housekeeping" and each.get(key) is not None]
        return [each["time_utc"] for each in known], [each[key] for each in known]

    def intervals(self) -> Iterator[LoggedInterval]:
        """Yield the alarms, the holds, and the times when no daemon ran.

        A restart of the daemon ends all alarms, but no hold. An interval that never ended lasts until the last entry.
        """
        still_open: dict[tuple[str, str], tuple[str, float]] = {}
        before: Entry | None = None

        def ended(key: tuple[str, str], time: float) -> LoggedInterval:
            return LoggedInterval(*key, *still_open.pop(key), time)

        for entry in (each for each in self.entries if each["kind"] != "header"):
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
        entries += sorted(sound, key=lambda entry: entry["time_utc"])  # a repeating event may be written late
        damaged += len(lines) - len(sound)
    return LogbookEntries(entries, damaged)


def _checked(line: bytes) -> Entry | None:
    """Parse one line of a logbook, or return None if it is no JSON object or fails its CRC-32."""
    try:
        entry = dict(json.loads(line))
        return entry if entry.pop("crc32") == zlib.crc32(json.dumps(entry, sort_keys=True).encode()) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
