"""The run format of docs/reference/run-format.md: its columns and its metadata, and the checksums that cover them.

This reader shares no code with the daemon's, so that each checks the other.
"""

import json
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import ELEMENTS
from ..storage import nested_item, read_json
from .thresholds import MAX_REPAIRED_BYTES

CHECKSUM, PAIRING = "record_crc32", "pairing_crc32"
ROWS_PER_FILE = 4096

_ANGLES = [f"{name}{kind}_deg" for kind in ("", "_readback") for name in (*ELEMENTS, "scan")]
_VERSION_1 = {
    "step": "<i8",
    "cycle": "<i8",
    "cycle_length": "<i4",
    "time_utc": "<M8[ns]",
    **dict.fromkeys(["time_monotonic", "exposure_s", *_ANGLES, "temperature_c"], "<f8"),
    "flags": "<u2",
}
RECORDS = {1: _VERSION_1, 2: _VERSION_1 | dict.fromkeys(["pol_wp_sweep_deg", "pol_wp_readback_sd_deg"], "<f8")}
"""For each version of the format, the columns and their types, in the order in which the checksum covers them."""

_FLAGS = ("dark", "cu_in", "saturated", "interrupted", "disc", "sample")
FLAG_ATTRIBUTES = {"flag_masks": [1 << bit for bit in range(len(_FLAGS))], "flag_meanings": " ".join(_FLAGS)}


def read_column(folder: Path, dtype: str, rows: range) -> NDArray[Any]:
    """Read some rows of one column from its files. Rows that the files lack are zeros, and so fail their checksum."""
    values = np.zeros(len(rows), dtype)
    for number in range(rows.start // ROWS_PER_FILE, -(-rows.stop // ROWS_PER_FILE)):
        first, last = max(rows.start, number * ROWS_PER_FILE), min(rows.stop, (number + 1) * ROWS_PER_FILE)
        try:
            with (folder / f"c.{number}").open("rb") as file:
                file.seek(first % ROWS_PER_FILE * values.itemsize)
                file.readinto(values[first - rows.start : last - rows.start].view(np.uint8).data)
        except PermissionError:
            raise
        except OSError:
            continue
    return values


def intact_records(columns: Mapping[str, NDArray[Any]], version: int, first_step: int | None) -> NDArray[np.bool_]:
    """Return a mask of the frames whose record, their values in all the columns, passes its CRC-32.

    Given the run's `first_step`, a record must also stand in the row that its step belongs in.
    """
    count = len(columns[CHECKSUM])
    records = np.empty(count, list(RECORDS[version].items()))
    for name in RECORDS[version]:
        records[name] = columns[name]
    packed, size = records.tobytes(), records.itemsize
    checksums = (zlib.crc32(packed[start : start + size]) for start in range(0, len(packed), size))
    passes = np.fromiter(checksums, np.uint32, count) == columns[CHECKSUM]
    return np.asarray(passes if first_step is None else passes & (columns["step"] == first_step + np.arange(count)))


Document = dict[str, Any]

RUN_FORMAT, NEWEST_VERSION = "corsair-run", 2
METADATA = "zarr.json"
_CHECKSUM = "attributes_crc32"


class DamagedRun(InputError):
    """Raised when a run is so damaged that none of it can be trusted."""


@dataclass(frozen=True)
class RunMetadata:
    """What a run's metadata say, as far as their checksum and their two copies confirm it.

    Attributes
    ----------
    attributes
        The run's attributes, such as its bench and its plan.
    length
        The number of frames that were committed.
    copies
        For each array, the readable copies of its metadata. There is one in the root, and one in the array's folder.
    is_damaged
        Whether the attributes had to be repaired, or any copies disagree.
    """

    attributes: Document
    length: int
    copies: dict[str, list[Document]]
    is_damaged: bool

    def agreed(self, name: str) -> Document:
        """Return an array's metadata without its length if both copies agree on them, and otherwise an empty dict."""
        copies = [_without_length(copy) for copy in self.copies.get(name, [])]
        return copies[0] if len(copies) == 2 and copies[0] == copies[1] else {}


def read_metadata(run: Path) -> RunMetadata:
    """Read a run's metadata. One flipped bit in the attributes is found and repaired, in memory only."""
    root = read_json(run / METADATA)
    attributes = root.get("attributes")
    if is_damaged := not _is_trustworthy(attributes):
        attributes = _repaired_attributes(run)
    assert attributes is not None

    names = [folder.name for folder in run.iterdir() if folder.is_dir() and not folder.name.startswith(".")]
    in_root = {name: nested_item(root, "consolidated_metadata", "metadata", name) for name in names}
    own = {name: read_json(run / name / METADATA) for name in names}
    copies = {name: [copy for copy in (in_root[name], own[name]) if isinstance(copy, dict) and copy] for name in names}

    # The root's copy says how many frames were committed. If it is lost, the arrays' own copies serve: they may be one
    # commit ahead, but those frames are real too.
    lengths = _lengths(in_root) or _lengths(own)
    if not lengths:
        raise DamagedRun(f"{run} has lost its metadata. Restore it from a copy.")
    found = RunMetadata(attributes, lengths.most_common(1)[0][0], copies, is_damaged)
    disagree = len(lengths) > 1 or not all(found.agreed(name) for name in names if copies[name])
    return RunMetadata(attributes, found.length, copies, is_damaged or disagree)


def _lengths(documents: dict[str, Any]) -> Counter[int]:
    """Count how many arrays' metadata give each number of frames."""
    lengths = (nested_item(document, "shape", 0) for document in documents.values())
    return Counter(length for length in lengths if isinstance(length, int) and length >= 0)


def _without_length(document: Document) -> Document:
    """Drop the number of frames from an array's metadata, since two sound copies may differ in that."""
    shape = document.get("shape")
    return {**document, "shape": shape[1:] if isinstance(shape, list) else None}


def _passes_checksum(attributes: Document) -> bool:
    """Whether the CRC-32 among the attributes is that of all the others."""
    others = {key: value for key, value in attributes.items() if key != _CHECKSUM}
    return attributes.get(_CHECKSUM) == zlib.crc32(json.dumps(others, sort_keys=True).encode())


def _is_trustworthy(attributes: Any) -> bool:
    """Whether attributes pass their checksum, or have none. Whoever edits them on purpose takes the checksum out."""
    if not isinstance(attributes, dict) or "format" not in attributes:
        return False
    return _CHECKSUM not in attributes or _passes_checksum(attributes)


def _with_each_bit_flipped(text: str) -> Iterator[str]:
    """Yield a text, and then, unless it is very long, each printable text that differs from it in one bit."""
    yield text
    for place, character in enumerate(text if len(text) <= MAX_REPAIRED_BYTES else ""):
        for bit in range(8):
            if " " <= (other := chr(ord(character) ^ 1 << bit)) <= "~":
                yield text[:place] + other + text[place + 1 :]


def _repaired_attributes(run: Path) -> Document:
    """Recover damaged attributes by flipping each bit in turn until they pass their checksum, or raise `DamagedRun`.

    The whole file may no longer be JSON, so only the attributes are parsed. They are the first object in the root's.
    """
    try:
        head = (run / METADATA).read_bytes().decode("latin-1").partition('"consolidated_metadata"')[0]
    except FileNotFoundError:
        head = ""
    decoder = json.JSONDecoder()
    for text in _with_each_bit_flipped(head):
        try:
            attributes, _ = decoder.raw_decode(text, text.index("{", 1))
        except (ValueError, RecursionError):
            continue
        if _passes_checksum(attributes):
            return dict(attributes)
    version = nested_item(read_json(run / METADATA), "attributes", "format_version")
    if isinstance(version, int) and version > NEWEST_VERSION:  # a later version may compute its checksum differently
        return {"format": RUN_FORMAT, "format_version": version}
    raise DamagedRun(
        f"The attributes of {run} fail their checksum. Restore its {METADATA} from a copy; or, if they were edited "
        f"on purpose, delete {_CHECKSUM} from them."
    )
