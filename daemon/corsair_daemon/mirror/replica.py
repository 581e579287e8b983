"""Writing the copy of a run, by the same durable commits as the original."""

from typing import BinaryIO, Self

from .. import durable
from ..store.layout import FRAMES
from ..store.writer import UnsyncedFiles, create_run, publish, write_at
from .files import SharedFiles
from .stored_run import RunTemplate, Slots, StoredRun


class Replica:
    """Writes a run's copy from the original's raw bytes.

    Pixels go straight into their shard, where they outlast a break in the link, but no reader sees them before a
    commit. Unlike `RunWriter`, it neither encodes frames nor discards what follows the last commit. A frame that is
    damaged in the original is damaged in the same way here.
    """

    def __init__(self, run: StoredRun) -> None:
        self.run, self.length = run, run.length
        self._arrays = run.template.arrays
        # For each array, the slots of the frames from `length` on.
        self._staged = {name: bytearray() for name in self._arrays}
        self._unsynced = UnsyncedFiles()

    @staticmethod
    def create(files: SharedFiles, name: str, template: RunTemplate) -> StoredRun:
        """Make an empty run from a template. It appears whole or not at all."""
        path = files.path / name
        create_run(path, path.with_name(f".{path.stem}.draft"), *template.at(0, None))
        return StoredRun(files, name, template, 0, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._unsynced.close()

    def file(self, array: str, frame: int) -> BinaryIO:
        """Return the file that holds a frame's slot in an array. It stays open until the next commit."""
        path = self.run.files.path / self.run.path_of(array, frame)
        if path not in self._unsynced:
            path.parent.mkdir(exist_ok=True)
        return self._unsynced.open(path, self._arrays[array])

    def shard_size(self, frame: int) -> int:
        """Return the present size of the shard that holds a frame, which is at least the size of its index."""
        path = self.run.files.path / self.run.path_of(FRAMES, frame)
        return max(path.stat().st_size if path.exists() else 0, len(self._arrays[FRAMES].blank()))

    def stage(self, slots: Slots) -> None:
        """Keep the slots of the next frames in memory, until a commit writes them."""
        for name, data in slots.by_array.items():
            self._staged[name] += data

    def put(self, array: str, frame: int, data: bytes) -> None:
        """Write consecutive slots into one file of an array, starting at that of `frame`."""
        described = self._arrays[array]
        write_at(self.file(array, frame), frame % described.per_file * described.slot_size, data)

    def commit(self, length: int, ending: str | None) -> None:
        """Make the first `length` frames durable and visible, with metadata from the run's present template."""
        for name, array in self._arrays.items():
            staged, frame = self._staged[name], self.length
            for _, slot, count in array.segments(self.length, length):
                # A new file is blanked, as a power cut may have left anything in a file that was never synced.
                blank = b"" if slot else array.blank(count)
                self.put(name, frame, bytes(staged[: count * array.slot_size]) + blank)
                del staged[: count * array.slot_size]
                if slot + count == array.per_file:
                    self._advance_mtime(name, frame)
                frame += count
            if ending and length % array.per_file:
                self.put(name, length, array.blank(length % array.per_file))
                self._advance_mtime(name, length)
        self._unsynced.sync_and_close()
        publish(self.run.files.path / self.run.name, *self.run.template.at(length, ending))
        self.length = length

    def _advance_mtime(self, array: str, frame: int) -> None:
        """Date a finished file later, so that rsync can pass on the copy as reliably as the original."""
        durable.advance_mtime(self.run.files.path / self.run.path_of(array, frame))
