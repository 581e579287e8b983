"""What a run holds and where each byte of it lies."""

import enum
import json
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

FORMAT = "corsair-run"
FORMAT_VERSION = 2
METADATA = "zarr.json"
FRAMES = "frames"
CHECKSUM = "record_crc32"
PAIRING = "pairing_crc32"
ELEMENTS = ("cu_lp", "cu_wp", "pol_wp", "pol_lp", "scan")

INDEX_ENTRY = struct.Struct("<QQ")  # a frame's offset and size in its shard
ABSENT = b"\xff"  # the byte that fills the index entries of frames not yet written
_ROWS_PER_CHUNK = 4096
_SHARD_BYTES = 128 * 2**20  # some readers load a whole shard at once
_COMPRESSION_LEVEL = 5

Document = dict[str, Any]


class FrameFlag(enum.IntFlag):
    """The bits of the `flags` column."""

    DARK = 1
    CU_IN = 2
    SATURATED = 4
    INTERRUPTED = 8
    DISC = 16
    SAMPLE = 32


# name: (struct code, attributes). A frame's record is these values, packed in this order.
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


def record_dtype(version: int) -> np.dtype[np.void]:
    """A frame's columns in a version of the format, and last their checksum."""
    columns = [(name, "<" + code) for name, (code, _) in COLUMNS.items() if _SINCE_VERSION.get(name, 1) <= version]
    return np.dtype([*columns, (CHECKSUM, "<u4")])


@dataclass(frozen=True)
class GrowingArray:
    """An array whose first axis is cut into files of `per_file` frames."""

    folder: Path
    per_file: int
    shape: tuple[int, ...]  # of one frame
    dtype: np.dtype[Any]

    @classmethod
    def described_by(cls, folder: Path, document: Document) -> "GrowingArray":
        per_file, *shape = document["chunk_grid"]["configuration"]["chunk_shape"]
        return cls(folder, per_file, tuple(shape), np.dtype(document["data_type"]).newbyteorder("<"))

    def file(self, number: int) -> Path:
        return self.folder / f"c.{number}{'.0' * len(self.shape)}"

    @property
    def slot_size(self) -> int:
        """A frame's bytes at the head of its file: a shard's index entry, or a column's value."""
        return INDEX_ENTRY.size if self.shape else self.dtype.itemsize

    def blank(self, first_slot: int = 0) -> bytes:
        """The unused slots of a file, from `first_slot` on."""
        return (ABSENT if self.shape else b"\0") * (self.slot_size * (self.per_file - first_slot))


def array_documents(shape: tuple[int, int], dtype: np.dtype[Any], version: int) -> dict[str, Document]:
    """The metadata of an empty run's arrays, as zarr-python defines it."""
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

    compression = BloscCodec(cname="lz4", clevel=_COMPRESSION_LEVEL, shuffle="bitshuffle", typesize=dtype.itemsize)
    shard = ShardingCodec(
        chunk_shape=(1, *shape),
        codecs=[BytesCodec(), compression, Crc32cCodec()],
        index_codecs=[BytesCodec()],
        index_location="start",
    )
    per_shard = min(max(_SHARD_BYTES // (shape[0] * shape[1] * dtype.itemsize), 8), 1024)
    attributes = {name: described for name, (_, described) in COLUMNS.items()}
    attributes[CHECKSUM] = {"long_name": "CRC-32 of this frame's other columns"}
    record = record_dtype(version)
    documents = {
        FRAMES: define((per_shard, *shape), dtype, {"long_name": "raw reading"}, serializer=shard),
        **{name: define((_ROWS_PER_CHUNK,), record[name].str, attributes[name]) for name in record.names or ()},
    }
    if version >= 2:
        documents[PAIRING] = define((_ROWS_PER_CHUNK,), "<u4", {"long_name": "ties the pixels to their columns"})
    return documents


def root_document(attributes: Document, arrays: dict[str, Document]) -> Document:
    """The root's metadata, with that of the arrays consolidated in it."""
    checksum = zlib.crc32(json.dumps(attributes, sort_keys=True).encode())
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes | {"attributes_crc32": checksum},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }


def split_root(root: Document) -> tuple[Document, dict[str, Document]]:
    """The inverse of `root_document`."""
    attributes = {key: value for key, value in dict(root["attributes"]).items() if key != "attributes_crc32"}
    return attributes, root["consolidated_metadata"]["metadata"]


def with_checksum(record: bytes) -> bytes:
    return record + zlib.crc32(record).to_bytes(4, "little")


def record_is_intact(checked_record: bytes) -> bool:
    return with_checksum(checked_record[:-4]) == checked_record


def pairing(checked_record: bytes, chunk: bytes) -> int:
    """What tells a frame's pixels from those of another exposure of the same step: both checksums in one."""
    return int.from_bytes(checked_record[-4:], "little") ^ int.from_bytes(chunk[-4:], "little")


def encode_frame(pixels: np.ndarray[Any, Any]) -> bytes:
    """One inner chunk of a shard: Blosc, then CRC-32C."""
    compressed: bytes = blosc.compress(pixels, b"lz4", _COMPRESSION_LEVEL, blosc.BITSHUFFLE)
    return compressed + _crc32c(compressed)


def frame_is_intact(chunk: bytes) -> bool:
    return len(chunk) > 4 and _crc32c(chunk[:-4]) == chunk[-4:]


def _crc32c(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
