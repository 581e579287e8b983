"""Writing the ground's copy of a run, by the same durable commits as the original."""

import os
import shutil
from pathlib import Path
from typing import BinaryIO, Self

from .. import durable
from ..store.layout import FRAMES
from ..store.writer import publish, write_at
from .files import SharedFiles
from .stored_run import RunTemplate, Slots, StoredRun


class Replica:
    """Pixels go straight into their shard, where they outlast a break. No reader sees them before a commit.

    The original's bytes are never decoded, so a frame that is damaged there is damaged in the same way here.
    """

    def __init__(self, run: StoredRun) -> None:
        self.run, self.length = run, run.length
        self._arrays = run.template.arrays
        self._staged = {name: bytearray() for name in self._arrays}  # the slots of the frames from `length` on
        self._dirty: dict[Path, BinaryIO] = {}  # held open, so that fsync hears of every failed write
        self._folders_with_new_files: set[Path] = set()

    @staticmethod
    def create(files: SharedFiles, name: str, template: RunTemplate) -> StoredRun:
        """Make an empty run. It appears whole or not at all."""
        path = files.path / name
        draft = path.with_name(f".{path.stem}.draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for array in template.arrays:
            (draft / array).mkdir()
        publish(draft, *template.at(0, None))
        draft.rename(path)
        durable.sync(path.parent)
        return StoredRun(files, name, template, 0, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def file(self, array: str, frame: int) -> BinaryIO:
        """The file that holds a frame's slot. It stays open until the next commit."""
        path = self.run.files.path / self.run.path_of(array, frame)
        if path not in self._dirty:
            if is_new := not path.exists():
                path.parent.mkdir(exist_ok=True)
                self._folders_with_new_files.add(path.parent)
            self._dirty[path] = path.open("w+b" if is_new else "r+b", buffering=0)
            if is_new:
                write_at(self._dirty[path], 0, self._arrays[array].blank())
        return self._dirty[path]

    def shard_size(self, frame: int) -> int:
        """How far the shard of a frame has come. Its index counts as there."""
        path = self.run.files.path / self.run.path_of(FRAMES, frame)
        return max(path.stat().st_size if path.exists() else 0, len(self._arrays[FRAMES].blank()))

    def stage(self, slots: Slots) -> None:
        """Take the slots of the next frames, for a later commit."""
        for name, data in slots.by_array.items():
            self._staged[name] += data

    def put(self, array: str, frame: int, data: bytes) -> None:
        """Write slots into one file, from a frame's on."""
        described = self._arrays[array]
        write_at(self.file(array, frame), frame % described.per_file * described.slot_size, data)

    def commit(self, length: int, ending: str | None) -> None:
        """Make the first `length` frames durable and visible, with the run's template as it is now."""
        for name, array in self._arrays.items():
            staged, frame = self._staged[name], self.length
            while frame < length:
                slot = frame % array.per_file
                count = min(length - frame, array.per_file - slot)
                # A power cut may have left anything in a file that no commit has synced yet.
                blank = b"" if slot else array.blank(count)
                self.put(name, frame, bytes(staged[: count * array.slot_size]) + blank)
                del staged[: count * array.slot_size]
                if slot + count == array.per_file:
                    self._advance_mtime(name, frame)
                frame += count
            if ending and length % array.per_file:
                self.put(name, length, array.blank(length % array.per_file))
                self._advance_mtime(name, length)
        durable.in_parallel(lambda file: os.fsync(file.fileno()), self._dirty.values())
        durable.in_parallel(durable.sync, self._folders_with_new_files)
        self._folders_with_new_files.clear()
        self._close()
        publish(self.run.files.path / self.run.name, *self.run.template.at(length, ending))
        self.length = length

    def _advance_mtime(self, array: str, frame: int) -> None:
        """So that the copy can be passed on by rsync, as the original can."""
        durable.advance_mtime(self.run.files.path / self.run.path_of(array, frame))

    def _close(self) -> None:
        while self._dirty:
            self._dirty.popitem()[1].close()
