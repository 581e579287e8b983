"""What a long flight's listing costs the mirror's link, and how fast the mirror is where the link is no limit.

Example: python tools/benchmarks/mirror_scale.py --parts 5000
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import _support  # noqa: F401
from bad_link import BadLink, free_address
from mirror_rig import Board
from rig import CORSAIR, Service


def listing(board: Board, parts: int) -> None:
    """The other parts are empty, and are not chosen. Each figure is of a whole `--once`, with its handshake."""
    growing = board.record("growing", 8, ending=None)
    others = board.add_empty_parts(parts)
    with BadLink() as link:
        address = link.route(board.address)

        def report(what: str) -> None:
            before, started_at = link.down.bytes, time.monotonic()
            board.pull(address, runs=["growing"])
            print(f"{what}: {link.down.bytes - before:,} bytes, {time.monotonic() - started_at:.1f} s")

        report(f"first contact with {parts:,} parts")
        report("a restart, with nothing new")
        board.append(growing, 8)
        growing.commit(16)
        report("a restart, with 8 new frames of 32 bytes")
        others[0].rename(board.folder / "moved.zarr")
        report("a restart, with a part moved away")


def speed(board: Board, frames: int) -> None:
    run, address = board.record("large", frames, side=1024).path, free_address()
    megabytes = sum(shard.stat().st_size for shard in run.glob("frames/c.*")) / 1e6
    own_keys = "--key", board.folder / "daemon.key_secret", "--allow", board.folder / "ground.key"
    keys = "--key", board.key, "--server-key", board.server_key
    share = [*CORSAIR, "share", "--address", address, "--data-dir", board.data, *own_keys]
    with Service(share, board.folder / "share.log").start():
        command = [*CORSAIR, "mirror", board.copy, "--address", address, *keys, "--once"]
        subprocess.run([*command, "--run", "nothing"], capture_output=True)  # waits until the other end is up
        started_at = time.monotonic()
        subprocess.run(command, check=True, capture_output=True)
        print(f"{megabytes:.0f} MB at {megabytes / (time.monotonic() - started_at):.0f} MB/s, with the command's start")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", type=int, default=5000)
    parser.add_argument("--frames", type=int, default=200, help="of 1024², for the speed")
    options = parser.parse_args()
    for measure, size in ((listing, options.parts), (speed, options.frames)):
        with tempfile.TemporaryDirectory(prefix="corsair-mirror-") as folder, Board(Path(folder)) as board:
            measure(board, size)


if __name__ == "__main__":
    main()
