"""Mistreat a running daemon, and check its promise with plain xarray after every blow.

No acknowledged frame is lost or changed, no frame appears that was not written, and every plan finishes by
itself with each step stored once. A broken promise gives exit status 1. `power` and `disk` need root.

Example: python tools/benchmarks/crash_drill.py kill --count 1000 --shards 4 --step modulate rotate
"""

import argparse
import itertools
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import _support  # noqa: F401
import numpy as np
import xarray as xr
from forked_rig import ForkedRig
from rig import Rig, cycles, darks, load, plan, recorder
from scratch_disk import ScratchDisk, enter_private_mounts

from corsair_daemon import Status, verify

DARKS, CYCLES, STATES = 5, 150, 8
STEPS = DARKS + CYCLES * STATES
PLANS = {
    "modulate": plan(darks(DARKS), cycles(CYCLES)),
    "rotate": plan(darks(DARKS), cycles(CYCLES, kind="rotate", exposure_s=2.25)),
}
# A buffer of 65 frames makes the recorder commit so often that many blows fall inside a commit.
DAEMON = {"buffer_mb": 0.1, "data_dir": "disk/data"}
UNSYNCED = (sys.executable, "-c", "import os; os.fsync = int; from corsair_tools.cli import main; main()")


class BrokenPromise(Exception):
    pass


def require(condition: object, promise: str) -> None:
    if not condition:
        raise BrokenPromise(promise)


class Drill:
    """Keeps a plan running, and remembers what the daemon has acknowledged."""

    def __init__(self, rig: Rig, seed: int, steps: list[str], whole_cycles: bool) -> None:
        self.rig, self.random = rig, random.Random(seed)
        self.tally = Counter({"blows": 0})
        self._steps, self._whole_cycles = itertools.cycle(steps), whole_cycles
        self._step = ""
        self._name: str | None = None
        self._path: str | None = None
        self._acknowledged = 0
        self._seen: xr.Dataset | None = None
        rig.client.on_status = self._note

    def work(self, longest_s: float = 0.5, frames_left: int = 0) -> None:
        """Run plans, one after another, for a random while and then until one has `frames_left` to take."""
        self.rig.client.status()
        deadline = time.monotonic() + self.random.uniform(0, longest_s)
        while True:
            if self._name is None:
                self._step = next(self._steps)
                self._name = self.rig.client.run(PLANS[self._step]).name
            run = self.rig.client.status().run
            require(run and run.name == self._name, "an accepted plan was forgotten")
            if run and run.ending:
                self.finish()
            elif run and time.monotonic() > deadline and run.taken <= STEPS - frames_left:
                return
            time.sleep(0.01)

    def until_progress(self) -> None:
        before = self._acknowledged
        self.rig.until(lambda s: not s.run or s.run.stored > before or s.run.ending)

    def finish(self) -> None:
        self.rig.client.wait()
        require(self.inspect() == STEPS, "a plan ended without all its steps")
        require(self._path and verify(self._path).intact, "a finished run fails `corsair verify`")
        self.tally.update({f"{self._step} plans finished": 1, "frames": STEPS})
        self._name, self._path, self._acknowledged, self._seen = None, None, 0, None

    def inspect(self) -> int:
        """Check the store as it lies on the disk, unrepaired, and return its length."""
        if self._path is None:
            return 0
        try:
            run = load(self._path)
        except Exception as error:
            raise BrokenPromise(f"an acknowledged run cannot be read: {error!r}") from error
        length = run.sizes["frame"]
        in_cycles = np.arange(length - DARKS)
        require(length >= self._acknowledged, f"{self._acknowledged - length} acknowledged frames are lost")
        require(np.array_equal(run.step, np.arange(length)), "a step is missing or doubled")
        require((run.frames > 50).all() and (run.exposure_s > 0).all(), "a frame that was never written appears")
        require(np.array_equal(run.pol_wp_deg[DARKS:], 22.5 * (in_cycles % STATES)), "a state is wrong")
        off_state = (run.pol_wp_readback_deg - run.pol_wp_deg + 90) % 180 - 90
        require((abs(off_state) < 3).all(), "the plate was not at its state")
        require(np.array_equal(run.cycle[DARKS:], in_cycles // STATES), "a frame is in the wrong cycle")
        if self._seen is not None:
            require(run.head(frame=self._seen.sizes["frame"]).equals(self._seen), "a stored frame has changed")
        if self._whole_cycles:
            require(len(in_cycles) % STATES == 0 and not (run.flags & 8).any(), "a cycle was not retaken whole")
        self._seen = run
        return length

    def restart(self, blow: Callable[[], None]) -> None:
        """Start the daemon again. One time in four, strike again while it is starting and repairing."""
        if self.random.random() < 0.25:
            self.rig.start().client.status()
            time.sleep(self.random.uniform(0, 0.1))
            blow()
            self.tally["further blows during recovery"] += 1
        self.rig.start()

    def _note(self, status: Status) -> None:
        require(not {"damage", "journal"} & set(status.alarms), f"a blow did damage: {status.alarms}")
        if status.run and status.run.name == self._name and status.run.path:
            self._path, self._acknowledged = status.run.path, max(self._acknowledged, status.run.stored)


def kill(drill: Drill, disk: ScratchDisk | None = None) -> None:
    def blow() -> None:
        if disk:
            disk.cut_power()
            drill.rig.client.status()  # whatever it has acknowledged by now must have reached the disk
        drill.rig.kill()
        if disk:
            disk.remount()
        drill.inspect()

    blow()
    drill.restart(blow)


def fill_disk(drill: Drill, disk: ScratchDisk, number: int) -> None:
    """In turn: into the reserve; to the last byte; to the last byte, with a kill while it is full."""
    rig = drill.rig
    disk.fill(leave_bytes=0 if number % 3 else 2_000_000)
    status = rig.until(lambda status: status.state != "running" and "disk" in status.alarms)
    drill.tally["plans held"] += status.state == "held"
    drill.tally["with failed writes"] += "No space" in status.alarms.get("recorder", "")
    if number % 3 == 2:
        rig.kill()
        rig.start().until(lambda status: "disk" in status.alarms)
    drill.inspect()
    disk.make_room()
    rig.until(lambda status: status.alarms.keys() <= {"no_light"})  # This bench has no sky.


def replug(drill: Drill) -> None:
    rig = drill.rig
    plug = rig.folder / "unplugged" / drill.random.choice(["detector", "pol_wp", "selector"])
    plug.touch()
    status = rig.until(lambda status: status.state == "degraded" or (status.run and status.run.ending))
    drill.tally["seen degraded"] += plug.name in status.alarms.get("device", "")
    time.sleep(drill.random.uniform(0, 0.5))
    plug.unlink()
    rig.until(lambda status: status.alarms.keys() <= {"no_light"})  # This bench has no sky.


def run_drill(kind: str, count: int, seed: int, unsynced: bool, steps: list[str]) -> Counter[str]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="corsair-drill-")))
        settings = DAEMON | {"min_free_mb": 4}
        if kind in ("power", "disk"):
            disk = stack.enter_context(ScratchDisk(folder / "disk", 128))
        if kind == "recorder":
            address = settings["recorder"] = f"ipc://{folder}/recorder"
            remote = stack.enter_context(recorder(folder, address)).start()
        rig = Rig(folder, {"daemon": settings}, UNSYNCED) if unsynced else ForkedRig(folder, {"daemon": settings})
        drill = Drill(stack.enter_context(rig).start(), seed, steps, whole_cycles=kind != "replug")
        drill.work(0)
        drill.until_progress()
        for number in range(count):
            drill.work(frames_left=STEPS // 2 if kind in ("disk", "replug") else 0)
            drill.tally["with frames in hand"] += rig.client.status().backlog_frames > 0
            match kind:
                case "kill":
                    kill(drill)
                case "power":
                    kill(drill, disk)
                case "disk":
                    fill_disk(drill, disk, number)
                case "recorder":
                    remote.kill()
                    drill.inspect()
                    remote.start()
                case "replug":
                    replug(drill)
            drill.until_progress()
            drill.tally["blows"] += 1
        drill.work(0)
        drill.finish()
        return drill.tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["kill", "power", "disk", "recorder", "replug"])
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--unsynced", action="store_true", help="the control: a daemon that never calls fsync")
    parser.add_argument("--step", choices=list(PLANS), nargs="+", default=["modulate"], help="plans, taken in turn")
    parser.add_argument("--shards", type=int, default=1, help="share the blows among daemons, with successive seeds")
    options = parser.parse_args()
    if options.kind in ("power", "disk"):
        enter_private_mounts()
    shards = [
        (
            options.kind,
            len(range(shard, options.count, options.shards)),
            options.seed + shard,
            options.unsynced,
            options.step,
        )
        for shard in range(options.shards)
    ]
    try:
        if len(shards) == 1:
            tally = run_drill(*shards[0])
        else:
            with ProcessPoolExecutor(len(shards), multiprocessing.get_context("spawn")) as pool:
                tally = sum(pool.map(run_drill, *zip(*shards, strict=True)), Counter[str]())
    except BrokenPromise as broken:
        sys.exit(f"{options.kind}: promise broken: {broken}")
    print(f"{options.kind}: promise kept; " + ", ".join(f"{name}: {n:,}" for name, n in tally.items()))


if __name__ == "__main__":
    main()
