"""Appending to a run, so that a crash at any moment leaves exactly the last commit."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import durable
from . import layout
from .layout import FRAMES, INDEX_ENTRY, METADATA, Document, GrowingArray

_EARLY_WRITEBACK_BYTES = 2**20


class RunWriter:
    """The one writer of a run. Opening a run discards whatever follows its last commit.

    After any `OSError` the writer must be closed: the page cache may no longer match the disk.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.attributes, self._documents = layout.split_root(json.loads((path / METADATA).read_bytes()))
        self._arrays = {
            name: GrowingArray.described_by(path / name, document) for name, document in self._documents.items()
        }
        self._frames = self._arrays[FRAMES]
        self._sealed_record = layout.sealed_record(self.attributes["format_version"])
        self.committed: int = self._documents[FRAMES]["shape"][0]
        self._records: list[bytes] = []  # of the frames appended since the last commit
        self._entries: list[bytes] = []
        self._dirty: dict[Path, BinaryIO] = {}  # held open, so that fsync hears of every failed write
        self._folders_with_new_files: set[Path] = set()
        self._shard_end = self._written_back = 0
        # The arrays' own metadata may be ahead of the root's, and must shrink before their data does.
        publish(path, self.attributes, self._documents)
        durable.together(self._cut_tail, self._arrays.values())

    @classmethod
    def create(cls, path: Path, attributes: Document, shape: tuple[int, int], dtype: str) -> "RunWriter":
        """Make an empty run. It appears whole or not at all."""
        draft = path.with_name(f".{path.stem}.draft")
        shutil.rmtree(draft, ignore_errors=True)
        attributes = {"format": layout.FORMAT, "format_version": layout.FORMAT_VERSION, "ending": None, **attributes}
        documents = layout.array_documents(shape, np.dtype(dtype), attributes["format_version"])
        for name in documents:
            (draft / name).mkdir(parents=True)
        publish(draft, attributes, documents)
        draft.rename(path)
        durable.sync(path.parent)
        return cls(path)

    @property
    def appended(self) -> int:
        return self.committed + len(self._records)

    def append(self, record: bytes, pixels: bytes | memoryview) -> None:
        """Add a frame and its packed columns. No reader sees it before it is committed."""
        frames = self._frames
        sealed = layout.seal_record(record)
        if len(sealed) != self._sealed_record.itemsize:
            raise ValueError("the record has the wrong size")
        chunk = layout.encode_frame(np.frombuffer(pixels, frames.dtype).reshape(frames.shape))
        number, slot = divmod(self.appended, frames.per_file)
        if slot == 0:
            self._shard_end = self._written_back = len(frames.blank())
        shard = self._open(frames, number)
        write_at(shard, self._shard_end, chunk)
        self._entries.append(INDEX_ENTRY.pack(self._shard_end, len(chunk)))
        self._records.append(sealed)
        self._shard_end += len(chunk)
        waiting = self._shard_end - self._written_back
        if waiting >= _EARLY_WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk while the next frames are compressed, and so shortens the commit.
            os.posix_fadvise(shard.fileno(), self._written_back, waiting, os.POSIX_FADV_DONTNEED)
            self._written_back = self._shard_end

    def commit(self, length: int, **attributes: Any) -> None:
        """Make the first `length` frames, and any new attributes, durable and visible."""
        count = length - self.committed
        records = np.frombuffer(b"".join(self._records[:count]), self._sealed_record)
        for name, array in self._arrays.items():
            self._fill_slots(array, self._entries[:count] if name == FRAMES else records[name])
        durable.together(lambda file: os.fsync(file.fileno()), self._dirty.values())
        durable.together(durable.sync, self._folders_with_new_files)
        self._folders_with_new_files.clear()
        self.close()
        for document in self._documents.values():
            document["shape"][0] = length
        self.attributes |= attributes
        publish(self.path, self.attributes, self._documents)
        self.committed = length
        del self._records[:count], self._entries[:count]

    def close(self) -> None:
        """Release the files without committing."""
        while self._dirty:
            self._dirty.popitem()[1].close()

    def _open(self, array: GrowingArray, number: int) -> BinaryIO:
        path = array.file(number)
        if path not in self._dirty:
            is_new = not path.exists()
            self._dirty[path] = path.open("wb" if is_new else "r+b", buffering=0)
            if is_new:
                self._folders_with_new_files.add(array.folder)
                write_at(self._dirty[path], 0, array.blank())
        return self._dirty[path]

    def _fill_slots(self, array: GrowingArray, values: Sequence[bytes] | np.ndarray[Any, Any]) -> None:
        done = 0
        while done < len(values):
            number, slot = divmod(self.committed + done, array.per_file)
            part = values[done : done + array.per_file - slot]
            data = part.tobytes() if isinstance(part, np.ndarray) else b"".join(part)
            write_at(self._open(array, number), slot * array.slot_size, data)
            done += len(part)

    def _cut_tail(self, array: GrowingArray) -> None:
        number, slot = divmod(self.committed, array.per_file)
        first_unused = number + bool(slot)
        for path in array.folder.glob("c.*"):
            if int(path.name.split(".")[1]) >= first_unused:
                path.unlink()
        if slot:
            with array.file(number).open("r+b", buffering=0) as file:
                write_at(file, slot * array.slot_size, array.blank(slot))
                if array is self._frames:
                    self._shard_end = self._written_back = file.truncate(_end_of_frame(file, slot - 1))
                os.fsync(file.fileno())
        durable.sync(array.folder)


def _end_of_frame(shard: BinaryIO, slot: int) -> int:
    """Where a frame ends. A damaged entry gives the end of the file, so that no good frame is cut off."""
    descriptor = shard.fileno()
    file_size = os.fstat(descriptor).st_size
    offset, size = INDEX_ENTRY.unpack(os.pread(descriptor, INDEX_ENTRY.size, slot * INDEX_ENTRY.size))
    intact = offset + size <= file_size and layout.frame_is_intact(os.pread(descriptor, size, offset))
    return int(offset + size) if intact else file_size


def write_at(file: BinaryIO, offset: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(file.fileno(), memoryview(data)[done:], offset + done)


def publish(run: Path, attributes: Document, arrays: dict[str, Document]) -> None:
    """Replace the metadata. The rename of the root's file is the commit."""
    durable.together(lambda name: durable.replace(run / name / METADATA, json.dumps(arrays[name]).encode()), arrays)
    root = json.dumps(layout.root_document(attributes, arrays)).encode()
    durable.replace(run / METADATA, root, scratch=run / FRAMES)  # zarr warns of strange files in a group
