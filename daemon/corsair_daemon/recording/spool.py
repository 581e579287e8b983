"""Frames on their way to the store, and the file that keeps them over a restart of the daemon."""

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

from .. import durable
from ..store.data_folder import DataFolder
from ..transport import wire

log = structlog.get_logger()

FRAME_OVERHEAD_BYTES = 1024  # what a frame costs in memory beyond its pixels
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class FramePacket:
    """A frame on its way to the store."""

    step: int
    record: bytes
    pixels: bytes
    may_commit: bool = True  # it does not leave a modulation cycle unfinished
    may_split: bool = False  # a new run may start with it

    @property
    def size(self) -> int:
        return len(self.pixels) + FRAME_OVERHEAD_BYTES


class Spool:
    """Holds the frames that a stopping daemon could not hand over, in its own data folder.

    The file is a stream of msgpack pairs of bytes and their CRC-32: first what the frames are of, then each frame.
    """

    def __init__(self, folder: DataFolder) -> None:
        self._folder, self._path = folder, folder.path / ".frames-in-hand"
        self._last_step = -1  # of those that were fetched

    def keep(self, header: wire.Message, packets: Iterable[FramePacket]) -> bool:
        """Whether the frames are now safe."""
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

    def fetch(self, header: wire.Message) -> list[FramePacket]:
        """The frames that were kept for this plan and instrument, up to the first that is damaged."""
        with contextlib.closing(self._items()) as items:
            if next(items, None) != _label(header):
                return []
            packets = [FramePacket(*item) for item in items]
        self._last_step = packets[-1].step if packets else 0
        return packets

    def release(self, stored: float) -> None:
        """Delete the frames that were fetched, if every step before `stored` is now safe elsewhere."""
        if 0 <= self._last_step < stored:
            self._last_step = -1
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _items(self) -> Generator[Any, None, None]:
        unreadable = contextlib.suppress(OSError, ValueError, TypeError, msgpack.UnpackException)
        with unreadable, self._path.open("rb") as file:
            for packed, checksum in msgpack.Unpacker(file, max_buffer_size=2 * wire.MAX_FRAME_BYTES, max_array_len=2):
                if zlib.crc32(packed) != checksum:
                    return
                yield msgpack.unpackb(packed)


def _label(header: wire.Message) -> list[Any]:
    described = {key: value for key, value in header.items() if key not in ("plan", "frames_per_run")}
    return [_FORMAT_VERSION, json.dumps(described, sort_keys=True)]
