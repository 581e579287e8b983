"""A run as both ends of the mirror read it: its fixed metadata, and the raw slots and pixels of its frames.

`store.layout` defines slots, records and shards. Unlike `store.reader`, this module reads only through `SharedFiles`,
and passes damaged bytes on as they are.
"""

import json
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..store import layout
from ..store.layout import FRAMES, INDEX_ENTRY, METADATA, PAIRING, Document, GrowingArray
from ..store.reader import read_metadata
from .files import SharedFiles, Unavailable

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)


class DamagedMetadata(Unavailable):
    """A run's metadata is too damaged to say where its frames lie."""


class NotARun(Unavailable):
    """A folder is missing or is a Zarr store of another kind, such as a calibration."""


@dataclass(frozen=True)
class RunTemplate:
    """A run's metadata as it would be with no frames and no ending.

    This does not change as the run grows, so it crosses the link only once.
    """

    attributes: Document
    documents: dict[str, Document]

    @classmethod
    def of(cls, attributes: Document, documents: dict[str, Document]) -> Self:
        """Make the template from a run's attributes and its arrays' metadata, and check that it is safe to use."""
        if not all(re.fullmatch(r"\w+", name) for name in documents):
            raise ValueError("an array's name is a path")
        template = cls(*cls(attributes, documents).at(0, None))
        if attributes["format_version"] > layout.FORMAT_VERSION:
            raise Unavailable("it was written by newer software; upgrade corsair-polarimeter")
        if not {FRAMES, *(template.record.names or ())} <= template.arrays.keys():
            raise ValueError("an array is missing")
        if not all(isinstance(array.per_file, int) and array.per_file > 0 for array in template.arrays.values()):
            raise ValueError("an array's files hold nothing")
        return template

    def at(self, length: int, ending: str | None) -> tuple[Document, dict[str, Document]]:
        """Return the attributes and the arrays' metadata of this run with `length` frames and this `ending`."""
        documents = {name: layout.resized(each, length) for name, each in self.documents.items()}
        return self.attributes | {"ending": ending}, documents

    @cached_property
    def text(self) -> str:
        return json.dumps([self.attributes, self.documents])

    @property
    def stamp(self) -> int:
        """The CRC-32 of the template, by which the two ends tell whether theirs agree."""
        return zlib.crc32(self.text.encode())

    @cached_property
    def arrays(self) -> dict[str, GrowingArray]:
        """The layout of each array, with paths relative to the run."""
        return {name: GrowingArray.described_by(Path(name), each) for name, each in self.documents.items()}

    @cached_property
    def record(self) -> np.dtype[np.void]:
        return layout.record_dtype(self.attributes["format_version"])

    def is_of_same_run(self, other: "RunTemplate") -> bool:
        """Return whether two templates agree in everything but the plan, to which steps may be added."""
        ours, theirs = (json.dumps(each.attributes | {"plan": None}) for each in (self, other))
        return ours == theirs and self.documents == other.documents


@dataclass(frozen=True)
class Slots:
    """The raw index entries and column values of consecutive frames within one shard.

    Attributes
    ----------
    first
        The index of the first of these frames.
    by_array
        The bytes of their slots in each array.
    shard_size
        The size of the shard's file.
    lacking
        The files that should have held some of the slots, but are missing.
    """

    first: int
    by_array: dict[str, bytes]
    shard_size: int
    lacking: list[str]

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The offset and size of each frame in the shard."""
        return list(INDEX_ENTRY.iter_unpack(self.by_array[FRAMES]))

    def spans(self, frames: GrowingArray) -> list[range]:
        """Return the byte range of each frame in the shard. An entry that points outside it gives an empty range."""
        index_size = frames.per_file * frames.slot_size
        return [
            range(offset, offset + size) if index_size <= offset <= self.shard_size - size else range(0)
            for offset, size in self.entries
        ]

    def records(self, columns: np.dtype[np.void]) -> np.ndarray[Any, np.dtype[np.void]]:
        return layout.records_from_columns(self.by_array, columns, len(self.entries))

    def are_paired(self, index: int, chunk: bytes) -> bool:
        """Return whether a chunk of pixels belongs to the record at `index`. A run of version 1 always passes."""
        if PAIRING not in self.by_array:
            return True
        checksum, pairing = (self.by_array[name][4 * index : 4 * index + 4] for name in (layout.CHECKSUM, PAIRING))
        return layout.pairing(checksum, chunk) == int.from_bytes(pairing, "little")


@dataclass(frozen=True)
class StoredRun:
    """The committed frames of a run. They never change, so they can be read while the run grows."""

    files: SharedFiles
    name: str
    template: RunTemplate
    length: int
    ending: str | None

    @classmethod
    def read(cls, files: SharedFiles, name: str) -> Self:
        """Open the run `name` at its last commit, or raise `NotARun` or `DamagedMetadata`."""
        try:
            root = json.loads(files.read(f"{name}/{METADATA}"))
            attributes, documents = layout.split_root(root)
            (length,) = {document["shape"][0] for document in documents.values()}
            if root != layout.root_document(attributes, documents) or not isinstance(length, int) or length < 0:
                raise ValueError("it fails its checksum")
            return cls(files, name, RunTemplate.of(attributes, documents), length, attributes["ending"])
        except (FileNotFoundError, *_MALFORMED):
            if not any((files.path / name / array).is_dir() for array in (FRAMES, layout.CHECKSUM)):
                raise NotARun("it is not there, or is not a run") from None
            raise DamagedMetadata(f"its {METADATA} is damaged") from None

    def faults(self) -> list[str]:
        """Return the faults in the arrays' own metadata files. Raise `DamagedMetadata` if the root may be at fault."""
        found = read_metadata(self.files.path / self.name)
        if not found.root_is_sound:
            raise DamagedMetadata(found.faults[0] if found.faults else f"its {METADATA} is damaged")
        return found.faults

    def path_of(self, array: str, frame: int) -> str:
        """Return the path, within the data folder, of the file that holds a frame's slot in an array."""
        described = self.template.arrays[array]
        return f"{self.name}/{described.file(frame // described.per_file)}"

    def slots(self, first: int, end: int, only: Collection[str] = ()) -> Slots:
        """Read the slots of the frames from `first` up to `end`, in all arrays or `only` in those named.

        Missing bytes are filled in with ones that will fail a checksum.
        """
        if not 0 <= first < end <= self.length:
            raise Unavailable(f"it has only {self.length:,} frames")
        if end > self.end_of_batch(first):
            raise Unavailable("the frames must lie in one file of each array")
        by_array, lacking = {}, []
        for name in only or self.template.arrays:
            array = self.template.arrays[name]
            path, size = self.path_of(name, first), (end - first) * array.slot_size
            try:
                data = self.files.read(path, first % array.per_file * array.slot_size, size)
            except FileNotFoundError:
                data = b""
                lacking.append(path)
            by_array[name] = data.ljust(size, layout.ABSENT)
        shard = self.path_of(FRAMES, first)
        return Slots(first, by_array, 0 if shard in lacking else self.files.size(shard), lacking)

    def end_of_batch(self, first: int) -> int:
        """Return the first frame after `first` at which some array begins a new file."""
        return min((first // array.per_file + 1) * array.per_file for array in self.template.arrays.values())

    def fingerprint(self, frame: int) -> int | None:
        """Return a frame's two checksums as one number, or None if it is damaged. The protocol calls this its
        "witness".
        """
        slots = self.slots(frame, frame + 1)
        (span,), (record,) = slots.spans(self.template.arrays[FRAMES]), slots.records(self.template.record)
        chunk = self.pixels(frame, span)
        if layout.record_is_intact(record.tobytes()) and layout.frame_is_intact(chunk) and slots.are_paired(0, chunk):
            return int(record[layout.CHECKSUM]) << 32 | int.from_bytes(chunk[-4:])
        return None

    def mark(self) -> int:
        """Return a checksum of the last frame's two stored checksums, which identifies it without reading it all."""
        if not self.length:
            return 0
        last = self.length - 1
        slots = self.slots(last, self.length, only=(FRAMES, layout.CHECKSUM))
        (span,) = slots.spans(self.template.arrays[FRAMES])
        return zlib.crc32(slots.by_array[layout.CHECKSUM] + self.pixels(last, span[-4:]))

    def pixels(self, frame: int, span: range) -> bytes:
        """Read a range of bytes from the shard that holds a frame."""
        return self.files.read(self.path_of(FRAMES, frame), span.start, len(span)) if span else b""
