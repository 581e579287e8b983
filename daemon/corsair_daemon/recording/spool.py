"""Frames on their way to the store, and the spool file that keeps them over a restart of the daemon."""

import contextlib
import itertools
import json
import os
import zlib
from collections.abc import Generator, Iterable
from dataclasses import astuple, dataclass
from typing import Any

import msgpack
import structlog

from .. import durable, thresholds
from ..store.data_folder import DataFolder
from ..transport import wire

log = structlog.get_logger()

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class FramePacket:
    """One frame on its way to the store: its step, its packed record and its raw pixels."""

    step: int
    record: bytes
    pixels: bytes
    may_commit: bool = True  # Whether a commit after this frame leaves no modulation cycle unfinished.
    may_split: bool = False  # Whether a new run may start with this frame.

    @property
    def size(self) -> int:
        """The bytes that this frame counts for in the sender's buffer."""
        return len(self.pixels) + thresholds.FRAME_OVERHEAD_BYTES


class Spool:
    """A file in the daemon's own data folder, for frames that the recorder had not stored when the daemon stopped.

    The file is a stream of msgpack pairs, each of some bytes and their CRC-32. The first pair identifies the plan and
    the instrument, and each later one is a frame.
    """

    def __init__(self, folder: DataFolder) -> None:
        self._folder, self._path = folder, folder.path / ".frames-in-hand"
        self._last_step = -1  # The last step that was read from the spool, or -1 if there is no file to delete.

    def save(self, header: wire.Message, packets: Iterable[FramePacket]) -> bool:
        """Write frames to the spool, and return whether they are now safely on the disk."""
        try:
            self._folder.require()
            with open(self._path, "wb", opener=durable.owners_file) as file:
                for item in itertools.chain([_label(header)], map(astuple, packets)):
                    packed = msgpack.packb(item)
                    file.write(msgpack.packb([packed, zlib.crc32(packed)]))
                file.flush()
                os.fsync(file.fileno())
            durable.sync(self._path.parent)
        except OSError as error:
            log.warning("frames_not_kept", error=str(error))
            return False
        return True

    def load(self, header: wire.Message) -> list[FramePacket]:
        """Return the spooled frames up to the first damaged one, or none if they are of another plan or instrument."""
        with contextlib.closing(self._items()) as items:
            if next(items, None) != _label(header):
                return []
            packets = [FramePacket(*item) for item in items]
        self._last_step = packets[-1].step if packets else 0
        return packets

    def release(self, stored: float) -> None:
        """Delete the spool if its frames were loaded and all lie before the step `stored`."""
        if 0 <= self._last_step < stored:
            self._last_step = -1
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _items(self) -> Generator[Any, None, None]:
        """Yield the file's items up to the first that is damaged."""
        unreadable = contextlib.suppress(OSError, ValueError, TypeError, msgpack.UnpackException)
        with unreadable, self._path.open("rb") as file:
            for packed, checksum in msgpack.Unpacker(file, max_buffer_size=2 * wire.MAX_FRAME_BYTES, max_array_len=2):
                if zlib.crc32(packed) != checksum:
                    return
                yield msgpack.unpackb(packed)


def _label(header: wire.Message) -> list[Any]:
    """Return the spool's first item: its version, and those fields of the header that identify plan and instrument."""
    described = {key: value for key, value in header.items() if key not in ("plan", "frames_per_run")}
    return [_FORMAT_VERSION, json.dumps(described, sort_keys=True)]
