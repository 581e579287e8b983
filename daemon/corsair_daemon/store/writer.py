"""Appending to a run, so that a crash at any moment leaves exactly the last commit."""

import contextlib
import json
import os
import shutil
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import durable
from . import layout
from .layout import FRAMES, INDEX_ENTRY, METADATA, PAIRING, Document, GrowingArray
from .reader import read_metadata

_EARLY_WRITEBACK_BYTES = 2**20
SCRATCH = ".scratch"  # beside the runs, so that neither a reader nor a copy of one meets a temporary file

_Slots = Sequence[bytes] | np.ndarray[Any, Any]


class RunWriter:
    """The one writer of a run. Opening a run discards whatever follows its last commit.

    After any `OSError` the writer must be closed: the page cache may no longer match the disk.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        found = read_metadata(path)
        if not found.root_is_sound:  # repair would cut by its length, and seal its attributes anew
            raise OSError(f"{path} is damaged: {found.faults[0]}")
        self.attributes, self._documents = found.attributes, found.documents
        self._arrays = {
            name: GrowingArray.described_by(path / name, document) for name, document in self._documents.items()
        }
        self._frames = self._arrays[FRAMES]
        self._record_dtype = layout.record_dtype(self.attributes["format_version"])
        self.committed = found.length
        self._records: list[bytes] = []  # of the frames appended since the last commit
        self._entries: list[bytes] = []
        self._pairings: list[int] = []
        self._dirty: dict[Path, BinaryIO] = {}  # held open, so that fsync hears of every failed write
        self._folders_with_new_files: set[Path] = set()
        self._shard_end = self._written_back = 0
        # The arrays' own metadata may be ahead of the root's, and must shrink before their data does.
        publish(path, self.attributes, self._documents)
        durable.in_parallel(self._cut_tail, self._arrays.values())

    @classmethod
    def create(
        cls, path: Path, attributes: Document, shape: tuple[int, int], dtype: str, scratch: Path | None = None
    ) -> "RunWriter":
        """Make an empty run, by way of a `scratch` folder that is made unless given. It appears whole or not at all."""
        if scratch is None:
            scratch = path.parent / SCRATCH
            scratch.mkdir(durable.OWNERS_FOLDER, parents=True, exist_ok=True)
        draft = scratch / f"{path.stem}.draft"
        shutil.rmtree(draft, ignore_errors=True)
        attributes = {"format": layout.FORMAT, "format_version": layout.FORMAT_VERSION, "ending": None, **attributes}
        documents = layout.array_documents(shape, np.dtype(dtype), attributes["format_version"])
        for folder in (draft, *(draft / name for name in documents)):
            folder.mkdir(durable.OWNERS_FOLDER)
        publish(draft, attributes, documents, scratch)
        draft.rename(path)
        durable.sync(path.parent)
        return cls(path)

    @property
    def appended(self) -> int:
        return self.committed + len(self._records)

    def append(self, record: bytes, pixels: bytes | memoryview) -> None:
        """Add a frame and its packed columns. No reader sees it before it is committed."""
        frames = self._frames
        checked_record = layout.with_checksum(record)
        if len(checked_record) != self._record_dtype.itemsize:
            raise ValueError("the record has the wrong size")
        chunk = layout.encode_frame(np.frombuffer(pixels, frames.dtype).reshape(frames.shape))
        number, slot = divmod(self.appended, frames.per_file)
        if slot == 0:
            self._shard_end = self._written_back = len(frames.blank())
        shard = self._open(frames, number)
        write_at(shard, self._shard_end, chunk)
        self._entries.append(INDEX_ENTRY.pack(self._shard_end, len(chunk)))
        self._records.append(checked_record)
        self._pairings.append(layout.pairing(checked_record, chunk))
        self._shard_end += len(chunk)
        waiting = self._shard_end - self._written_back
        if waiting >= _EARLY_WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk while the next frames are compressed, and so shortens the commit.
            os.posix_fadvise(shard.fileno(), self._written_back, waiting, os.POSIX_FADV_DONTNEED)
            self._written_back = self._shard_end

    def commit(self, length: int, **attributes: Any) -> None:
        """Make the first `length` frames, and any new attributes, durable and visible."""
        count = length - self.committed
        records = np.frombuffer(b"".join(self._records[:count]), self._record_dtype)
        values: dict[str, _Slots] = {name: records[name] for name in self._record_dtype.names or ()}
        values |= {FRAMES: self._entries[:count], PAIRING: np.array(self._pairings[:count], "<u4")}
        for name, array in self._arrays.items():
            self._fill_slots(array, values[name])
        if attributes.get("ending"):
            self._finalise_files(length)
        durable.in_parallel(lambda file: os.fsync(file.fileno()), self._dirty.values())
        durable.in_parallel(durable.sync, self._folders_with_new_files)
        self._folders_with_new_files.clear()
        self.close()
        for document in self._documents.values():
            document["shape"][0] = length
        self.attributes |= attributes
        publish(self.path, self.attributes, self._documents)
        self.committed = length
        del self._records[:count], self._entries[:count], self._pairings[:count]

    def close(self) -> None:
        """Release the files without committing."""
        while self._dirty:
            self._dirty.popitem()[1].close()

    def _open(self, array: GrowingArray, number: int) -> BinaryIO:
        path = array.file(number)
        if path not in self._dirty:
            is_new = not path.exists()
            self._dirty[path] = open(path, "wb" if is_new else "r+b", buffering=0, opener=durable.owners_file)  # noqa: SIM115
            if is_new:
                self._folders_with_new_files.add(array.folder)
                write_at(self._dirty[path], 0, array.blank())
        return self._dirty[path]

    def _fill_slots(self, array: GrowingArray, values: _Slots) -> None:
        done = 0
        while done < len(values):
            number, slot = divmod(self.committed + done, array.per_file)
            part = values[done : done + array.per_file - slot]
            data = part.tobytes() if isinstance(part, np.ndarray) else b"".join(part)
            write_at(self._open(array, number), slot * array.slot_size, data)
            done += len(part)
            if slot + len(part) == array.per_file:
                durable.advance_mtime(array.file(number))

    def _finalise_files(self, length: int) -> None:
        """Finish an ending run's last files, and let those who may change the data folder move the run out of it."""
        for array in self._arrays.values():
            number, slot = divmod(length, array.per_file)
            if slot:
                self._open(array, number)  # so that the date is synced
                durable.advance_mtime(array.file(number))
        if self.path.parent.stat().st_mode & stat.S_IWGRP:
            with contextlib.suppress(OSError):  # FAT has no modes
                for folder in (self.path, *(array.folder for array in self._arrays.values())):
                    folder.chmod(folder.stat().st_mode | stat.S_IWGRP)

    def _cut_tail(self, array: GrowingArray) -> None:
        number, slot = divmod(self.committed, array.per_file)
        first_unused = number + bool(slot)
        for path in array.folder.glob("c.*"):
            place = path.name.split(".")[1]
            if place.isdecimal() and int(place) >= first_unused:
                path.unlink()
        if slot:
            with array.file(number).open("r+b", buffering=0) as file:
                write_at(file, slot * array.slot_size, array.blank(slot))
                if array is self._frames:
                    self._shard_end = self._written_back = file.truncate(
                        _end_of_frame(file, slot - 1, len(array.blank()))
                    )
                os.fsync(file.fileno())
        durable.sync(array.folder)


def _end_of_frame(shard: BinaryIO, slot: int, index_size: int) -> int:
    """Where a frame ends. A damaged entry gives the end of the file, so that no good frame is cut off."""
    descriptor = shard.fileno()
    file_size = os.fstat(descriptor).st_size
    index = os.pread(descriptor, index_size, 0).ljust(index_size, layout.ABSENT)
    *earlier, (offset, size) = list(INDEX_ENTRY.iter_unpack(index))[: slot + 1]
    in_place = offset == index_size + sum(size for _, size in earlier) and offset + size <= file_size
    intact = in_place and layout.frame_is_intact(os.pread(descriptor, size, offset))
    return int(offset + size) if intact else file_size


def write_at(file: BinaryIO, offset: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(file.fileno(), memoryview(data)[done:], offset + done)


def publish(run: Path, attributes: Document, arrays: dict[str, Document], scratch: Path | None = None) -> None:
    """Replace the metadata. The rename of the root's file is the commit."""
    folder = scratch or run / ".." / SCRATCH  # by way of the run, so that it is never made where that has gone
    folder.mkdir(durable.OWNERS_FOLDER, exist_ok=True)

    def replace(array: str, document: Document) -> None:
        temporary = folder / f"{run.stem}.{array}.new"
        content = json.dumps(document).encode()
        durable.replace(run / array / METADATA, content, temporary, settled=attributes.get("ending") is not None)

    durable.in_parallel(lambda name: replace(name, arrays[name]), arrays)
    replace("", layout.root_document(attributes, arrays))
