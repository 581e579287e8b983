"""From ZeroMQ to durable Zarr, beside a plain write-and-fsync and beside synced tensorstore.

Each writer gets the same frames of photon noise, one at a time, and the clock stops when all are durable. The
recorder is a process of its own, reached over an ipc socket. Writers take turns, and medians are compared.

Example: python tools/benchmarks/store_speed.py --folder /var/lib/corsair
"""

import argparse
import os
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
import tensorstore
from rig import recorder

from corsair_daemon.config.bench import DaemonSettings
from corsair_daemon.recording.sender import Sender
from corsair_daemon.recording.spool import FramePacket
from corsair_daemon.store.layout import COLUMNS, FORMAT_VERSION, RECORD
from corsair_daemon.transport.sockets import Network

Frames = Sequence[np.ndarray[Any, Any]]


def plain(frames: Frames, folder: Path, fsync_each: bool) -> float:
    start = time.perf_counter()
    with (folder / "plain").open("wb", buffering=0) as file:
        for frame in frames:
            file.write(frame.data)
            if fsync_each:
                os.fsync(file.fileno())
        os.fsync(file.fileno())
    return time.perf_counter() - start


def synced_tensorstore(frames: Frames, folder: Path) -> float:
    """One compressed chunk a frame, into an array that is sized beforehand, so no resizing is counted."""
    shape = frames[0].shape
    blosc = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle", "typesize": 2}
    metadata = {
        "shape": [len(frames), *shape],
        "data_type": "uint16",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, *shape]}},
        "codecs": [{"name": "bytes"}, {"name": "blosc", "configuration": blosc}, {"name": "crc32c"}],
    }
    store = {"driver": "file", "path": str(folder / "tensorstore"), "file_io_sync": True}
    array = tensorstore.open({"driver": "zarr3", "kvstore": store, "metadata": metadata}, create=True).result()
    start = time.perf_counter()
    for index, frame in enumerate(frames):
        array[index].write(frame).result()
    return time.perf_counter() - start


def corsair(frames: Frames, folder: Path) -> float:
    address, news, stop = f"ipc://{folder}/recorder", threading.Event(), threading.Event()

    def wait_for(condition: Callable[[], object]) -> None:
        while not condition():
            if sender.problem:
                raise SystemExit(sender.problem)
            news.wait(0.1)
            news.clear()

    with recorder(folder, address).start(), Network() as network:
        sender = Sender(network, address, round(DaemonSettings().buffer_mb * 1e6), news.set)
        thread = threading.Thread(target=sender.serve, args=[stop], daemon=True)
        thread.start()
        sender.open(
            name="speed",
            plan={},
            setup={},
            format_version=FORMAT_VERSION,
            frames_per_run=1,
            shape=frames[0].shape,
            dtype="uint16",
        )
        wait_for(lambda: sender.ack)
        start = time.perf_counter()
        for step, frame in enumerate(frames):
            wait_for(lambda: sender.has_room(frames[0].nbytes))
            sender.put(FramePacket(step, RECORD.pack(step, *[0] * (len(COLUMNS) - 1)), frame.tobytes()))
        sender.end("completed")
        wait_for(lambda: sender.ack and sender.ack.ending and sender.ack.stored == len(frames))
        elapsed = time.perf_counter() - start
        stop.set()
        thread.join()
    return elapsed


WRITERS: dict[str, Callable[[Frames, Path], float]] = {
    "corsair": corsair,
    "write, fsync each frame": lambda frames, folder: plain(frames, folder, fsync_each=True),
    "write, one fsync at the end": lambda frames, folder: plain(frames, folder, fsync_each=False),
    "synced tensorstore": synced_tensorstore,
}
TARGETS = {(1024, "write, fsync each frame"): 0.7, (256, "synced tensorstore"): 2.0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path, help="on the disk to be measured")
    parser.add_argument("--megabytes", type=int, default=512, help="of 1024² frames; a quarter as much of 256²")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for side, megabytes in ((1024, options.megabytes), (256, options.megabytes // 4)):
        distinct = np.random.default_rng(0).poisson(2000, (8, side, side)).astype("<u2")
        frames = [distinct[index % 8] for index in range(megabytes * 2**20 // distinct[0].nbytes)]
        speeds: dict[str, list[float]] = {name: [] for name in WRITERS}
        for _ in range(options.rounds):
            for name, writer in WRITERS.items():
                folder = Path(tempfile.mkdtemp(prefix="corsair-speed-", dir=options.folder)).absolute()
                try:
                    speeds[name].append(len(frames) * frames[0].nbytes / 1e6 / writer(frames, folder))
                finally:
                    shutil.rmtree(folder)
        print(f"{len(frames)} frames of {side}²")
        for name, values in speeds.items():
            ratio = statistics.median(speeds["corsair"]) / statistics.median(values)
            line = f"  {name:28} {statistics.median(values):5.0f} MB/s ({min(values):.0f} to {max(values):.0f})"
            line += f"  corsair is {ratio:.2f} times that" * (name != "corsair")
            if target := TARGETS.get((side, name)):
                line += f"; target {target}: {'met' if ratio >= target else 'MISSED'}"
            print(line)


if __name__ == "__main__":
    main()
