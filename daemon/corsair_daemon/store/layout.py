"""The run format: which arrays a run has, where each frame's bytes lie, and how they are checksummed.

A frame's *record* is its values of all columns (angles, times and flags), packed together. Its pixels are one
compressed *chunk* in a *shard*, which is a file of many frames that starts with an index. A frame's *slot* in an array
is its value in a column's file, or its entry in a shard's index. A *document* is the content of a ``zarr.json``.
"""

import enum
import json
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from .. import thresholds

FORMAT = "corsair-run"
FORMAT_VERSION = 2
METADATA = "zarr.json"
FRAMES = "frames"
CHECKSUM = "record_crc32"
PAIRING = "pairing_crc32"
ELEMENTS = ("cu_lp", "cu_wp", "pol_wp", "pol_lp", "scan")

INDEX_ENTRY = struct.Struct("<QQ")  # A frame's offset and size in its shard.
ABSENT = b"\xff"  # The byte that fills the index entries of frames not yet written.

Document = dict[str, Any]


class FrameFlag(enum.IntFlag):
    """The bits of the `flags` column."""

    DARK = 1
    CU_IN = 2
    SATURATED = 4
    INTERRUPTED = 8
    DISC = 16
    SAMPLE = 32


# Each column's struct code and Zarr attributes. A frame's record is its columns' values, packed in this order.
COLUMNS: dict[str, tuple[str, Document]] = {
    "step": ("q", {"long_name": "position in the plan"}),
    "cycle": ("q", {"long_name": "modulation cycle, -1 outside cycles"}),
    "cycle_length": ("i", {"long_name": "states in a whole cycle, 0 outside cycles"}),
    "time_utc": (
        "q",
        {
            "long_name": "start of the exposure",
            "units": "nanoseconds since 1970-01-01",
            "calendar": "proleptic_gregorian",
        },
    ),
    "time_monotonic": ("d", {"long_name": "start of the exposure on a clock that never steps", "units": "s"}),
    "exposure_s": ("d", {"long_name": "exposure time", "units": "s"}),
    **{f"{name}_deg": ("d", {"long_name": f"{name}, commanded", "units": "degree"}) for name in ELEMENTS},
    **{f"{name}_readback_deg": ("d", {"long_name": f"{name}, read back", "units": "degree"}) for name in ELEMENTS},
    "temperature_c": ("d", {"long_name": "detector temperature", "units": "degree_Celsius"}),
    "flags": (
        "H",
        {
            "flag_masks": [flag.value for flag in FrameFlag],
            "flag_meanings": " ".join(name.lower() for name in FrameFlag.__members__),
        },
    ),
    "pol_wp_sweep_deg": ("d", {"long_name": "pol_wp, turned during the exposure", "units": "degree"}),
    "pol_wp_readback_sd_deg": ("d", {"long_name": "pol_wp, read back: standard deviation", "units": "degree"}),
}
_SINCE_VERSION = {"pol_wp_sweep_deg": 2, "pol_wp_readback_sd_deg": 2}
RECORD = struct.Struct("<" + "".join(code for code, _ in COLUMNS.values()))


def quicklook_name(run: str, first_step: int) -> str:
    """Return the folder name of the quick-look that condenses the run in the folder `run`, from `first_step` on."""
    return f"{run.removesuffix('.zarr')}-quicklook-{first_step:09}.zarr"


def quicklook_step(name: str) -> int | None:
    """Return the first step in a quick-look's folder name, or None if the name is not that of a quick-look."""
    found = re.search(r"-quicklook-([0-9]{9,18})\.zarr$", name)
    return int(found[1]) if found else None


def record_dtype(version: int) -> np.dtype[np.void]:
    """Return the structured type of a record followed by its checksum, in a given version of the format."""
    columns = [(name, "<" + code) for name, (code, _) in COLUMNS.items() if _SINCE_VERSION.get(name, 1) <= version]
    return np.dtype([*columns, (CHECKSUM, "<u4")])


def records_from_columns(
    columns: Mapping[str, bytes], dtype: np.dtype[np.void], count: int
) -> np.ndarray[Any, np.dtype[np.void]]:
    """Assemble `count` records of type `dtype` from the raw bytes of each column."""
    records = np.zeros(count, dtype)
    for name in dtype.names or ():
        records[name] = np.frombuffer(columns[name], dtype[name])
    return records


@dataclass(frozen=True)
class GrowingArray:
    """The files of one Zarr array whose first axis, the frame, is divided into files of `per_file` frames."""

    folder: Path
    per_file: int
    shape: tuple[int, ...]  # The shape of one frame's item: (rows, columns) for pixels, and () for a column.
    dtype: np.dtype[Any]

    @classmethod
    def described_by(cls, folder: Path, document: Document) -> "GrowingArray":
        """Describe the array in `folder` from its Zarr metadata."""
        per_file, *shape = document["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(folder, per_file, tuple(shape), np.dtype(document["data_type"]).newbyteorder("<"))

    def file(self, number: int) -> Path:
        return self.folder / f"c.{number}{'.0' * len(self.shape)}"

    @property
    def slot_size(self) -> int:
        """The size in bytes of one frame's slot: an index entry for pixels, or one value for a column."""
        return INDEX_ENTRY.size if self.shape else self.dtype.itemsize

    def segments(self, first: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Divide the frames from `first` up to `end` by file, and yield each file's number, first slot and count."""
        while first < end:
            number, slot = divmod(first, self.per_file)
            count = min(self.per_file - slot, end - first)
            yield number, slot, count
            first += count

    def blank(self, first_slot: int = 0) -> bytes:
        """Return the bytes that mark a file's slots as unused, from `first_slot` to the last."""
        return (ABSENT if self.shape else b"\0") * (self.slot_size * (self.per_file - first_slot))


def array_documents(shape: tuple[int, int], dtype: np.dtype[Any], version: int) -> dict[str, Document]:
    """Return the Zarr metadata of each array of an empty run, as zarr-python generates it."""
    import zarr
    from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, ShardingCodec

    def define(chunks: tuple[int, ...], dtype: Any, attributes: Document, **options: Any) -> Document:
        files: dict[str, Any] = {}
        zarr.create_array(
            files,
            shape=(0, *chunks[1:]),
            chunks=chunks,
            dtype=dtype,
            compressors=None,
            fill_value=0,
            attributes=attributes,
            dimension_names=("frame", "row", "column")[: len(chunks)],
            chunk_key_encoding={"name": "default", "separator": "."},
            **options,
        )
        return dict(json.loads(files[METADATA].to_bytes()))

    compression = BloscCodec(
        cname="lz4", clevel=thresholds.COMPRESSION_LEVEL, shuffle="bitshuffle", typesize=dtype.itemsize
    )
    shard = ShardingCodec(
        chunk_shape=(1, *shape),
        codecs=[BytesCodec(), compression, Crc32cCodec()],
        index_codecs=[BytesCodec()],
        index_location="start",
    )
    fewest, most = thresholds.SHARD_FRAMES
    per_shard = min(max(thresholds.SHARD_BYTES // (shape[0] * shape[1] * dtype.itemsize), fewest), most)
    attributes = {name: described for name, (_, described) in COLUMNS.items()}
    attributes[CHECKSUM] = {"long_name": "CRC-32 of this frame's other columns"}
    record = record_dtype(version)
    documents = {
        FRAMES: define((per_shard, *shape), dtype, {"long_name": "raw reading"}, serializer=shard),
        **{
            name: define((thresholds.COLUMN_CHUNK_FRAMES,), record[name].str, attributes[name])
            for name in record.names or ()
        },
    }
    if version >= 2:
        documents[PAIRING] = define(
            (thresholds.COLUMN_CHUNK_FRAMES,), "<u4", {"long_name": "ties the pixels to their columns"}
        )
    return documents


def resized(document: Document, length: int) -> Document:
    """Return a copy of an array's metadata with another number of frames."""
    return document | {"shape": [length, *document["shape"][1:]]}


def root_document(attributes: Document, arrays: dict[str, Document]) -> Document:
    """Return the metadata of a run's root: its attributes, their checksum, and the arrays' consolidated metadata."""
    checksum = zlib.crc32(json.dumps(attributes, sort_keys=True).encode())
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes | {"attributes_crc32": checksum},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }


def split_root(root: Document) -> tuple[Document, dict[str, Document]]:
    """Return the attributes and the arrays' metadata from a run's root. This is the inverse of `root_document`."""
    attributes = {key: value for key, value in dict(root["attributes"]).items() if key != "attributes_crc32"}
    return attributes, root["consolidated_metadata"]["metadata"]


def with_checksum(record: bytes) -> bytes:
    """Append its CRC-32 to a packed record."""
    return record + zlib.crc32(record).to_bytes(4, "little")


def record_is_intact(checked_record: bytes) -> bool:
    return with_checksum(checked_record[:-4]) == checked_record


def pairing(checked_record: bytes, chunk: bytes) -> int:
    """Return the number that ties a frame's pixels to its record: the XOR of their two checksums.

    A step that is taken again after a crash has had two exposures, and this reveals a copy that mixes them.
    """
    return int.from_bytes(checked_record[-4:], "little") ^ int.from_bytes(chunk[-4:], "little")


def encode_frame(pixels: np.ndarray[Any, Any]) -> bytes:
    """Encode a frame's pixels as one chunk of a shard: compress them with Blosc, and append a CRC-32C."""
    compressed: bytes = blosc.compress(pixels, b"lz4", thresholds.COMPRESSION_LEVEL, blosc.BITSHUFFLE)
    return compressed + _crc32c(compressed)


def decode_frame(chunk: bytes, array: GrowingArray) -> np.ndarray[Any, Any]:
    """Return the pixels of an intact chunk. This is the inverse of `encode_frame`."""
    return np.frombuffer(blosc.decompress(chunk[:-4]), array.dtype).reshape(array.shape)


def frame_is_intact(chunk: bytes) -> bool:
    return len(chunk) > 4 and _crc32c(chunk[:-4]) == chunk[-4:]


def _crc32c(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
