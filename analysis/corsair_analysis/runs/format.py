"""The columns of a run, and the checksum that covers each frame's values in them."""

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

CHECKSUM, PAIRING = "record_crc32", "pairing_crc32"
ROWS_PER_FILE = 4096

_ANGLES = [f"{name}{kind}_deg" for kind in ("", "_readback") for name in (*ELEMENTS, "scan")]
_FIRST = {
    "step": "<i8",
    "cycle": "<i8",
    "cycle_length": "<i4",
    "time_utc": "<M8[ns]",
    **dict.fromkeys(["time_monotonic", "exposure_s", *_ANGLES, "temperature_c"], "<f8"),
    "flags": "<u2",
}
RECORDS = {1: _FIRST, 2: _FIRST | dict.fromkeys(["pol_wp_sweep_deg", "pol_wp_readback_sd_deg"], "<f8")}
"""For each version of the format: the columns in the order of their checksum, with their types."""

_FLAGS = ("dark", "cu_in", "saturated", "interrupted", "disc", "sample")
FLAG_ATTRIBUTES = {"flag_masks": [1 << bit for bit in range(len(_FLAGS))], "flag_meanings": " ".join(_FLAGS)}


def read_column(folder: Path, dtype: str, rows: range) -> NDArray[Any]:
    """Some rows of a column. What its files lack is zero, which fails the checksum."""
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
    """Which frames' columns pass their checksum, and stand where their step belongs."""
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
_LONGEST_MENDED = 2**14  # bytes of attributes; the search takes the square of their length


class DamagedRun(InputError):
    """Nothing in a run can be believed."""


@dataclass(frozen=True)
class Metadata:
    """A run's attributes and committed length, and for each array the copies of its metadata that can be read."""

    attributes: Document
    length: int
    copies: dict[str, list[Document]]
    is_damaged: bool

    def agreed(self, name: str) -> Document:
        """An array's metadata, or nothing where its copies differ."""
        copies = [_without_length(copy) for copy in self.copies.get(name, [])]
        return copies[0] if len(copies) == 2 and copies[0] == copies[1] else {}


def read_json(file: Path) -> Document:
    """A JSON object, which is empty if the file cannot be read."""
    try:
        document = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def nested_item(document: Any, *keys: str | int) -> Any:
    """An item of nested containers, or None."""
    try:
        for key in keys:
            document = document[key]
    except (LookupError, TypeError):
        return None
    return document


def read_metadata(run: Path) -> Metadata:
    """Read what the daemon wrote. One flipped bit in the attributes is found, and put right in memory."""
    root = read_json(run / METADATA)
    attributes = root.get("attributes")
    if is_damaged := not _is_believable(attributes):
        attributes = _mended(run)
    assert attributes is not None

    names = [folder.name for folder in run.iterdir() if folder.is_dir() and not folder.name.startswith(".")]
    in_root = {name: nested_item(root, "consolidated_metadata", "metadata", name) for name in names}
    own = {name: read_json(run / name / METADATA) for name in names}
    copies = {name: [copy for copy in (in_root[name], own[name]) if isinstance(copy, dict) and copy] for name in names}

    # The root holds the commit. An array's own copy may be a commit ahead, whose frames are real too.
    lengths = _lengths(in_root) or _lengths(own)
    if not lengths:
        raise DamagedRun(f"{run} has lost its metadata. Restore it from a copy.")
    found = Metadata(attributes, lengths.most_common(1)[0][0], copies, is_damaged)
    disagree = len(lengths) > 1 or not all(found.agreed(name) for name in names if copies[name])
    return Metadata(attributes, found.length, copies, is_damaged or disagree)


def _lengths(documents: dict[str, Any]) -> Counter[int]:
    lengths = (nested_item(document, "shape", 0) for document in documents.values())
    return Counter(length for length in lengths if isinstance(length, int) and length >= 0)


def _without_length(document: Document) -> Document:
    shape = document.get("shape")
    return {**document, "shape": shape[1:] if isinstance(shape, list) else None}


def _passes_checksum(attributes: Document) -> bool:
    others = {key: value for key, value in attributes.items() if key != _CHECKSUM}
    return attributes.get(_CHECKSUM) == zlib.crc32(json.dumps(others, sort_keys=True).encode())


def _is_believable(attributes: Any) -> bool:
    """Whoever edits the attributes on purpose takes their checksum out."""
    if not isinstance(attributes, dict) or "format" not in attributes:
        return False
    return _CHECKSUM not in attributes or _passes_checksum(attributes)


def _with_each_bit_flipped(text: str) -> Iterator[str]:
    yield text
    for place, character in enumerate(text if len(text) <= _LONGEST_MENDED else ""):
        for bit in range(8):
            if " " <= (other := chr(ord(character) ^ 1 << bit)) <= "~":
                yield text[:place] + other + text[place + 1 :]


def _mended(run: Path) -> Document:
    """The attributes are the first object within the root's."""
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
    if isinstance(version, int) and version > NEWEST_VERSION:  # whose checksum may be another
        return {"format": RUN_FORMAT, "format_version": version}
    raise DamagedRun(
        f"The attributes of {run} fail their checksum. Restore its {METADATA} from a copy; or, if they were edited "
        f"on purpose, delete {_CHECKSUM} from them."
    )
