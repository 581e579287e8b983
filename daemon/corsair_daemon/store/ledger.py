"""What the data folder remembers of each plan's newest part, so that no run is needed once it has ended."""

import json
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from .. import durable

CONTINUED = "continued"  # the ending of a run whose plan goes on in the next
LEDGER = ".parts"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Entry:
    """By default, that of a plan with no part yet."""

    part: int = 0
    step: int = 0  # the part's first step while it is open, and then the one after its last
    ending: str | None = CONTINUED
    damage: str | None = None  # what has been found wrong with the plan's parts


def read_entry(folder: Path, name: str) -> Entry:
    """An entry that is missing or damaged says nothing, and the parts themselves must do."""
    try:
        content = (folder / LEDGER / f"{name}.json").read_bytes()
        entry = Entry(**json.loads(content)["entry"])
    except (OSError, ValueError, LookupError, TypeError):
        return Entry()
    return entry if content == _sealed(entry) else Entry()


def write_entry(folder: Path, name: str, entry: Entry) -> None:
    durable.replace(folder / LEDGER / f"{name}.json", _sealed(entry))


def _sealed(entry: Entry) -> bytes:
    fields = asdict(entry)
    checksum = zlib.crc32(json.dumps(fields).encode())
    return json.dumps({"format_version": _FORMAT_VERSION, "entry": fields, "crc32": checksum}).encode()
