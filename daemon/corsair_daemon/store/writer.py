"""Appending to a run, so that a crash at any moment leaves exactly the frames of the last commit.

A commit syncs the data, replaces each array's `zarr.json`, and last replaces the root's. Each replacement is a
temporary file, an fsync, a rename and an fsync of the folder. A shard's index has no checksum, so that its entries can
be filled in one by one. Whenever an open run is taken up again, and after a failed write, it is repaired: every slot
after the root's length is blanked, and the last shard's tail is cut off.
"""

import contextlib
import json
import os
import shutil
import stat
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import durable, thresholds
from . import layout
from .layout import FRAMES, INDEX_ENTRY, METADATA, PAIRING, Document, GrowingArray
from .reader import read_metadata

SCRATCH = ".scratch"  # Temporary files lie beside the runs, so that no reader or copy of a run meets one.

_Slots = Sequence[bytes] | np.ndarray[Any, Any]


class UnsyncedFiles:
    """The files of a run that have been written to since its last commit.

    They are held open until then, because `fsync` is sure to report a failed write only on a file that stayed open.
    """

    def __init__(self, opener: Callable[[str, int], int] | None = None) -> None:
        self._opener = opener
        self._files: dict[Path, BinaryIO] = {}
        self._folders_with_new_files: set[Path] = set()

    def __contains__(self, path: Path) -> bool:
        return path in self._files

    def open(self, path: Path, array: GrowingArray) -> BinaryIO:
        """Return one of an array's files, open for reading and writing. A new file is given blank slots."""
        if path not in self._files:
            is_new = not path.exists()
            self._files[path] = open(path, "w+b" if is_new else "r+b", buffering=0, opener=self._opener)  # noqa: SIM115
            if is_new:
                self._folders_with_new_files.add(path.parent)
                write_at(self._files[path], 0, array.blank())
        return self._files[path]

    def sync_and_close(self) -> None:
        """Make all the files durable, including the names of new ones, and close them."""
        durable.in_parallel(lambda file: os.fsync(file.fileno()), self._files.values())
        durable.in_parallel(durable.sync, self._folders_with_new_files)
        self._folders_with_new_files.clear()
        self.close()

    def close(self) -> None:
        """Close the files without syncing them."""
        while self._files:
            self._files.popitem()[1].close()


class RunWriter:
    """Appends frames to a run, of which it must be the only writer. Opening a run discards all after its last commit.

    After any `OSError` the writer must be closed, because the page cache may no longer match the disk.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        found = read_metadata(path)
        # Recovery would truncate the run to a doubtful length, and give doubtful attributes a valid checksum.
        if not found.root_is_sound:
            raise OSError(f"{path} is damaged: {found.faults[0]}")
        self.attributes, self._documents = found.attributes, found.documents
        self._arrays = {
            name: GrowingArray.described_by(path / name, document) for name, document in self._documents.items()
        }
        self._frames = self._arrays[FRAMES]
        self._record_dtype = layout.record_dtype(self.attributes["format_version"])
        self.committed = found.length
        self._records: list[bytes] = []  # This and the next two lists cover the frames appended since the last commit.
        self._entries: list[bytes] = []
        self._pairings: list[int] = []
        self._unsynced = UnsyncedFiles(durable.owners_file)
        self._shard_end = self._written_back = 0
        # The arrays' own metadata may be ahead of the root's, and must shrink before their data does.
        publish(path, self.attributes, self._documents)
        durable.in_parallel(self._cut_tail, self._arrays.values())

    @classmethod
    def create(
        cls, path: Path, attributes: Document, shape: tuple[int, int], dtype: str, scratch: Path | None = None
    ) -> "RunWriter":
        """Make an empty run for frames of this `shape` and `dtype`, and return its writer.

        The run is drafted in the folder `scratch`. If that is not given, it is made beside the run.
        """
        if scratch is None:
            scratch = path.parent / SCRATCH
            scratch.mkdir(durable.OWNERS_FOLDER, parents=True, exist_ok=True)
        attributes = {"format": layout.FORMAT, "format_version": layout.FORMAT_VERSION, "ending": None, **attributes}
        documents = layout.array_documents(shape, np.dtype(dtype), attributes["format_version"])
        create_run(path, scratch / f"{path.stem}.draft", attributes, documents, durable.OWNERS_FOLDER, scratch)
        return cls(path)

    @property
    def appended(self) -> int:
        """The number of frames in the run, including those that are not yet committed."""
        return self.committed + len(self._records)

    def append(self, record: bytes, pixels: bytes | memoryview) -> None:
        """Add a frame, given its packed record and its raw pixels. No reader sees it before it is committed."""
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
        if waiting >= thresholds.EARLY_WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk while the next frames are compressed, and so shortens the commit.
            os.posix_fadvise(shard.fileno(), self._written_back, waiting, os.POSIX_FADV_DONTNEED)
            self._written_back = self._shard_end

    def commit(self, length: int, **attributes: Any) -> None:
        """Make the first `length` frames and any new attributes durable, and then visible to readers."""
        count = length - self.committed
        records = np.frombuffer(b"".join(self._records[:count]), self._record_dtype)
        values: dict[str, _Slots] = {name: records[name] for name in self._record_dtype.names or ()}
        values |= {FRAMES: self._entries[:count], PAIRING: np.array(self._pairings[:count], "<u4")}
        for name, array in self._arrays.items():
            self._fill_slots(array, values[name])
        if attributes.get("ending"):
            self._finalise_files(length)
        self._unsynced.sync_and_close()
        for document in self._documents.values():
            document["shape"][0] = length
        self.attributes |= attributes
        publish(self.path, self.attributes, self._documents)
        self.committed = length
        del self._records[:count], self._entries[:count], self._pairings[:count]

    def close(self) -> None:
        """Release the files without committing."""
        self._unsynced.close()

    def _open(self, array: GrowingArray, number: int) -> BinaryIO:
        return self._unsynced.open(array.file(number), array)

    def _fill_slots(self, array: GrowingArray, values: _Slots) -> None:
        """Write the slots of the frames that follow the last commit into one array."""
        done = 0
        for number, slot, count in array.segments(self.committed, self.committed + len(values)):
            part = values[done : done + count]
            data = part.tobytes() if isinstance(part, np.ndarray) else b"".join(part)
            write_at(self._open(array, number), slot * array.slot_size, data)
            done += count
            if slot + count == array.per_file:
                durable.advance_mtime(array.file(number))

    def _finalise_files(self, length: int) -> None:
        """Date the last files of a run that is ending, and let the data folder's group move the run away."""
        for array in self._arrays.values():
            number, slot = divmod(length, array.per_file)
            if slot:
                self._open(array, number)  # Opening the file makes the commit sync its new time.
                durable.advance_mtime(array.file(number))
        if self.path.parent.stat().st_mode & stat.S_IWGRP:
            with contextlib.suppress(OSError):  # FAT has no file modes.
                for folder in (self.path, *(array.folder for array in self._arrays.values())):
                    folder.chmod(folder.stat().st_mode | stat.S_IWGRP)

    def _cut_tail(self, array: GrowingArray) -> None:
        """Remove from one array whatever was written after the last commit."""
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
    """Return the offset at which a frame ends in its shard.

    If the frame or its index entry is damaged, return the end of the file, so that no good frame is cut off.
    """
    descriptor = shard.fileno()
    file_size = os.fstat(descriptor).st_size
    index = os.pread(descriptor, index_size, 0).ljust(index_size, layout.ABSENT)
    *earlier, (offset, size) = list(INDEX_ENTRY.iter_unpack(index))[: slot + 1]
    in_place = offset == index_size + sum(size for _, size in earlier) and offset + size <= file_size
    intact = in_place and layout.frame_is_intact(os.pread(descriptor, size, offset))
    return int(offset + size) if intact else file_size


def write_at(file: BinaryIO, offset: int, data: bytes) -> None:
    """Write all of `data` at an offset in a file, however many system calls that takes."""
    done = 0
    while done < len(data):
        done += os.pwrite(file.fileno(), memoryview(data)[done:], offset + done)


def create_run(
    path: Path,
    draft: Path,
    attributes: Document,
    arrays: dict[str, Document],
    folder_mode: int = 0o777,
    scratch: Path | None = None,
) -> None:
    """Build an empty run in the folder `draft` and rename it to `path`, so that it appears whole or not at all."""
    shutil.rmtree(draft, ignore_errors=True)
    for folder in (draft, *(draft / name for name in arrays)):
        folder.mkdir(folder_mode)
    publish(draft, attributes, arrays, scratch)
    draft.rename(path)
    durable.sync(path.parent)


def publish(run: Path, attributes: Document, arrays: dict[str, Document], scratch: Path | None = None) -> None:
    """Replace the metadata of a run's arrays, and then that of its root. Renaming the root's file is the commit."""
    # The path leads through the run, so the scratch folder is never made where the run has disappeared.
    folder = scratch or run / ".." / SCRATCH
    folder.mkdir(durable.OWNERS_FOLDER, exist_ok=True)

    def replace(array: str, document: Document) -> None:
        temporary = folder / f"{run.stem}.{array}.new"
        content = json.dumps(document).encode()
        durable.replace(run / array / METADATA, content, temporary, advance_time=attributes.get("ending") is not None)

    durable.in_parallel(lambda name: replace(name, arrays[name]), arrays)
    replace("", layout.root_document(attributes, arrays))
