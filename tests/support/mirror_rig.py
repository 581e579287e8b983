"""A shared folder of runs with no daemon, for the mirror's tests and benchmarks."""

import copy
import functools
import json
import os
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self
from unittest import mock

import numpy as np
import zmq
from bad_link import free_address

from corsair_daemon import MirrorStatus, keep_mirror, thresholds, write_keys
from corsair_daemon.mirror.server import MirrorServer
from corsair_daemon.store import layout
from corsair_daemon.store.layout import COLUMNS, RECORD
from corsair_daemon.store.writer import RunWriter
from corsair_daemon.transport import wire
from corsair_daemon.transport.keys import read_public
from corsair_daemon.transport.sockets import Network

STATES = 8
_documents = functools.cache(layout.array_documents)
_SHORTCUTS = [  # the drills do without these
    (os, "fsync", int),
    (layout, "array_documents", lambda *arguments: copy.deepcopy(_documents(*arguments))),
    (thresholds, "MISSING_FILE_GRACE_S", 0.01),
    (thresholds, "MIRROR_STATUS_S", 0.005),
]


def flip(path: Path, position: int) -> None:
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


class Board:
    """Shares `data` under CURVE, from a thread. `pull` copies it to `copy`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.data, self.copy, self.address = folder, folder / "data", folder / "copy", free_address()
        self.data.mkdir()
        self.server_key, self._own_key = write_keys(folder / "daemon")
        self._allowed, self.key = write_keys(folder / "ground")
        self.receipts: list[set[str]] = []
        self._noise = np.random.default_rng(0)
        self._shapes: dict[Path, tuple[int, int]] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        for module, name, quicker in _SHORTCUTS:
            self._cleanup.enter_context(mock.patch.object(module, name, quicker))
        network = self._cleanup.enter_context(Network.with_key_files(self._own_key, [self._allowed]))
        stop = threading.Event()
        server = MirrorServer(network, self.address, self.data, on_receipt=self.receipts.append)
        thread = threading.Thread(target=server.serve, args=(stop,))
        thread.start()
        self._cleanup.callback(thread.join)
        self._cleanup.callback(stop.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def record(self, name: str, frames: int, ending: str | None = "completed", side: int = 4) -> RunWriter:
        attributes = {"first_step": 0, "plan": {"name": name}}
        writer = RunWriter.create(self.data / f"{name}.zarr", attributes, (side, side), "uint16")
        self._shapes[writer.path] = side, side
        self._cleanup.callback(writer.close)
        self.append(writer, frames)
        writer.commit(frames, ending=ending)
        return writer

    def append(self, writer: RunWriter, count: int) -> None:
        for pixels in self._noise.integers(1, 2**16, (count, *self._shapes[writer.path]), "uint16"):
            step = writer.appended
            values = dict.fromkeys(COLUMNS, 0) | {"step": step, "cycle": step // STATES, "cycle_length": STATES}
            writer.append(RECORD.pack(*values.values()), pixels.tobytes())

    def add_empty_parts(self, count: int) -> list[Path]:
        """Only their roots, which is all that a listing reads."""
        name = "observe-20270104T093000Z-5f3a9c1e"
        documents = layout.array_documents((4, 4), np.dtype("uint16"), layout.FORMAT_VERSION)
        parts = [self.data / f"{name}-{part:06}.zarr" for part in range(count)]
        for part, path in enumerate(parts):
            attributes = {"format_version": layout.FORMAT_VERSION, "ending": "continued", "part": part}
            (path / layout.FRAMES).mkdir(parents=True)
            (path / layout.METADATA).write_text(json.dumps(layout.root_document(attributes, documents)))
        return parts

    def pull(self, address: str | None = None, **options: Any) -> MirrorStatus:
        defaults = {"key": self.key, "server_key": self.server_key, "once": True, "timeout_s": 120}
        return keep_mirror(address or self.address, self.copy, **defaults | options)

    def ask(self, *question: str | int) -> wire.Message:
        """The reply to a question, with the first byte of its answer."""
        with Network.with_key_files(self.key, []) as network:
            link = network.connect(zmq.DEALER, self.address, read_public(self.server_key))
            link.send(wire.pack(id=0, ask=question, at=0, size=1))
            assert link.poll(120_000)
            return wire.unpack(link.recv())
