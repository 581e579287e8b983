"""The columns of a run, and the checksum that covers each frame's values in them."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
