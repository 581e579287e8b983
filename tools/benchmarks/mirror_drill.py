"""Copy a daemon's data folder over a bad link on loopback, under CURVE. A broken promise gives exit status 1.

breaks: While the daemon records, the link drops and stalls, and the mirror, the daemon and its sharing process are
        killed. Acquisition never waits. The copy always verifies, opens, shows whole cycles and never shrinks, and it
        ends equal to the original, byte for byte. With --power, which needs root, the ground loses its power too.
rate:   With nothing breaking: how much of the link carries frames, and how long a command over the same link takes.

Example: python tools/benchmarks/mirror_drill.py breaks --kills 50
"""

import argparse
import json
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import _support  # noqa: F401
import xarray as xr
from bad_link import BadLink, free_address
from crash_drill import UNSYNCED, BrokenPromise, require
from rig import CORSAIR, PATIENCE_S, Rig, Service, cycles, darks, plan, until
from scratch_disk import ScratchDisk, enter_private_mounts

from corsair_daemon import Client, Status, verify, write_keys

EXPOSURE_S = 0.2
RESUMED_BYTES = 10_000


def files_of(folder: Path) -> dict[str, Path]:
    """All but what is hidden."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    return {name: path for path in paths if "/." not in f"/{(name := str(path.relative_to(folder)))}"}


def differences(original: Path, copy: Path) -> list[str]:
    ours, theirs = files_of(original), files_of(copy)
    unequal = {name for name in ours.keys() & theirs.keys() if ours[name].read_bytes() != theirs[name].read_bytes()}
    return sorted(unequal | (ours.keys() ^ theirs.keys()))


def pixel_bytes(folder: Path) -> int:
    """The payload: frames as they are stored. Their index, columns and metadata, and the logbook, do not count."""
    total = 0
    for run in folder.glob("[!.]*.zarr"):
        for shard in run.glob("frames/c.*"):
            total += max(shard.stat().st_size - 16 * 1024, 0)  # no index is larger
    return total


class Flight:
    """A daemon, a mirror, and the link between them."""

    def __init__(self, folder: Path, stack: ExitStack, options: argparse.Namespace) -> None:
        self.options, self.folder = options, folder
        self.original, self.copy = folder / "data", folder / "ground" / "copy"
        self.disk = stack.enter_context(ScratchDisk(folder / "ground", 256)) if options.power else None
        self.link = stack.enter_context(BadLink(options.link, options.round_trip))
        write_keys(folder / "daemon"), write_keys(folder / "station")
        self.keys = {"key": folder / "station.key_secret", "server_key": folder / "daemon.key"}
        self.settings = {"control": free_address(), "mirror": free_address(), "frames_per_run": 200}
        self.settings |= {"key": "daemon.key_secret", "allowed_keys": ["station.key"]}
        self.rig = stack.enter_context(Rig(folder, self._bench(options.large, speed=1e9)))
        launcher = UNSYNCED if options.unsynced else CORSAIR
        command = [*launcher, "mirror", self.copy, "--address", self.link.route(self.settings["mirror"])]
        command += ["--key", self.keys["key"], "--server-key", self.keys["server_key"], "--rate", options.rate]
        self.mirror = stack.enter_context(Service(command, folder / "mirror.log"))

    def record_large_frames(self) -> Path:
        one_cycle = plan(cycles(1, pol_wp_deg=[0, 22.5, 45, 67.5, 90], exposure_s=1), name="large")
        return Path(self.rig.start().client.run(one_cycle, wait=True).path or "")

    def record_without_end(self) -> None:
        if self.rig.process:
            self.rig.stop()
        self.rig.write_bench(self._bench(self.options.small, speed=self.options.speed))
        self.rig.start().client.run(plan(darks(2), cycles(3, exposure_s=EXPOSURE_S), name="small", repeat="forever"))
        self.rig.until_stored(1)

    def sharing_process(self) -> int | None:
        assert self.rig.process
        tasks = Path(f"/proc/{self.rig.process.pid}/task")
        with suppress(OSError):
            return next((int(pid) for file in tasks.glob("*/children") for pid in file.read_text().split()), None)
        return None

    def _bench(self, side: int, speed: float) -> dict[str, dict[str, object]]:
        return {
            "daemon": self.settings,
            "detector.region": {"width": side, "height": side},
            "emulator": {"speed": speed},
        }


class Inspector:
    """Checks the copy as it lies on the disk, and the daemon's every status."""

    def __init__(self, flight: Flight) -> None:
        self.inspections = 0
        self.lengths: dict[str, int] = {}
        self._flight = flight
        self._ended: set[str] = set()
        flight.rig.client.on_status = self._note

    def inspect(self, everything: bool = False) -> None:
        self._flight.rig.client.status()
        names = {path.name for path in self._flight.copy.glob("*.zarr")}
        require(names >= self.lengths.keys(), "a run has gone from the copy")
        for name in sorted(names if everything else names - self._ended):
            self._inspect_run(name)
        for page in self._flight.copy.glob("logbook/*"):
            original = self._flight.original / "logbook" / page.name
            require(original.read_bytes().startswith(page.read_bytes()), "the logbook differs from the original")
        self.inspections += 1

    def _inspect_run(self, name: str) -> None:
        found = verify(self._flight.copy / name)
        require(found.intact, f"{name} fails `corsair verify`: {found}")
        copy = xr.open_zarr(self._flight.copy / name, chunks=None)
        original = xr.open_zarr(self._flight.original / name, chunks=None)
        length, before = copy.sizes["frame"], self.lengths.get(name, 0)
        require(length >= before, f"{name} has shrunk")
        new = {"frame": slice(max(before - 1, 0), length)}
        require(copy.isel(new).equals(original.isel(new)), f"{name} differs from the original")
        if 0 < length < original.sizes["frame"]:
            last, following = original.cycle[length - 1 : length + 1].values
            require(last < 0 or last != following, f"{name} shows part of a cycle")
        self.lengths[name] = length
        if found.ending:
            self._ended.add(name)

    @staticmethod
    def _note(status: Status) -> None:
        require(status.state != "held" or not status.backlog_frames, f"acquisition waits: {status}")
        require(not status.alarms.keys() - {"mirror", "no_light"}, f"the daemon has an alarm: {status.alarms}")


def require_no_wait(original: Path) -> int:
    """The logbook has a file for each start, with every state. Returns how many starts were `held` at first.

    A daemon shows that state also before its first frame, while its recorder opens or repairs the run.
    """
    held_at_first, has_run = 0, False
    for page in original.glob("logbook/*"):
        states = [json.loads(line).get("state") for line in page.read_text().split("\n")[:-1]]
        first_frame = states.index("running") if "running" in states else len(states)
        require(not {"held", "degraded"} & set(states[first_frame:]), f"acquisition has waited: {states}")
        held_at_first += "held" in states
        has_run |= "running" in states
    require(has_run, "the logbook shows no acquisition")
    return held_at_first


def frames_a_second(rig: Rig, inspect: Callable[[], None], seconds: float) -> float:
    before = rig.until(lambda status: status.state == "running" and status.rate_hz)
    while time.time() < before.time_utc + seconds:
        inspect()
        time.sleep(1)
    after = rig.client.status()
    assert before.run and after.run
    return (after.run.taken - before.run.taken) / (after.time_utc - before.time_utc)


def strike(flight: Flight, kind: str, chance: random.Random) -> float:
    """Deal a blow, and return for how long the link carries nothing."""
    match kind:
        case "mirror":
            if flight.disk:
                flight.disk.cut_power()
            flight.mirror.kill()
            if flight.disk:
                flight.disk.remount()
        case "daemon":
            flight.rig.kill()
            flight.rig.start()
        case "sharing process":
            os.kill(until(flight.sharing_process, "the sharing process"), signal.SIGKILL)
        case "drop":
            flight.link.drop()
        case "stall":
            flight.link.stall(stall_s := chance.uniform(0, flight.options.pause / 2))
            return stall_s
        case "long stall":
            flight.link.stall(stall_s := flight.options.long_stall)
            return stall_s
    return 0.0


def breaks(flight: Flight) -> str:
    options, chance = flight.options, random.Random(flight.options.seed)
    large = flight.record_large_frames() if options.large else None
    flight.record_without_end()
    blows = [("mirror", "daemon", "mirror", "sharing process")[number % 4] for number in range(options.kills)]
    blows += ["drop", "stall"] * max(options.kills // 5, 1) + ["long stall"] * bool(options.long_stall)
    chance.shuffle(blows)
    inspector, stalled_s, large_after = Inspector(flight), 0.0, None
    rates_hz = {}
    if options.long_stall:
        rates_hz["with no mirror"] = frames_a_second(flight.rig, inspector.inspect, options.long_stall / 2)
    flight.mirror.start(stdout=sys.stderr)
    started_at = time.monotonic()
    for number, blow in enumerate([*blows, "none"]):
        next_at = time.monotonic() + chance.uniform(0, 2 * options.pause)
        # Three blows in four wait until the copying has resumed. The others may strike during recovery.
        resumed = flight.link.down.bytes + (RESUMED_BYTES if number % 4 < 3 else 0)
        while time.monotonic() < max(next_at, flight.link.down.free_at - 1) or flight.link.down.bytes < resumed:
            require(time.monotonic() < next_at + PATIENCE_S, "the copying does not resume")
            inspector.inspect()
            time.sleep(min(options.pause / 2, 1.0))
        if large and large_after is None and inspector.lengths.get(large.name):
            large_after = number
        require(flight.mirror.process and flight.mirror.process.poll() is None, "the mirror has ended by itself")
        stalled_s += strike(flight, blow, chance)
        if blow == "long stall":
            rates_hz["in the long stall"] = frames_a_second(flight.rig, inspector.inspect, options.long_stall / 2)
        if blow == "mirror":
            inspector.inspect(everything=bool(flight.disk))
            flight.mirror.start(stdout=sys.stderr)
    elapsed_s, payload, carried = time.monotonic() - started_at, pixel_bytes(flight.copy), flight.link.down.bytes
    behind = pixel_bytes(flight.original) - payload

    flight.rig.client.abort()
    capacity = 125 * options.link
    deadline = time.monotonic() + PATIENCE_S + 3 * behind / capacity
    while unequal := differences(flight.original, flight.copy):
        require(time.monotonic() < deadline, f"the copy differs in {unequal[:5]}")
        inspector.inspect()
        time.sleep(min(options.pause / 2, 5.0))
    inspector.inspect(everything=True)
    require(flight.mirror.stop() == 0, "the mirror does not stop cleanly")
    held_at_first = require_no_wait(flight.original)
    return "\n".join(
        [
            "promise kept; " + ", ".join(f"{name}: {n}" for name, n in sorted(Counter(blows).items())),
            f"{sum(inspector.lengths.values()):,} frames in {len(inspector.lengths)} runs are equal, "
            f"after {inspector.inspections} inspections",
            *([f"the cycle of {options.large}² frames had come after {large_after} blows"] if large else []),
            f"acquisition never waited once it ran; {held_at_first} starts were held while the run was opened",
            f"frames a second: {', '.join(f'{hz:.2f} {when}' for when, hz in rates_hz.items()) or 'not measured'}",
            f"payload: {payload / 1e6:.1f} MB in {elapsed_s:.0f} s, with {behind / 1e6:.1f} MB still to come. It is",
            f"  {payload / carried:.1%} of the bytes that the link carried,",
            f"  {payload / capacity / (elapsed_s - stalled_s):.1%} of the rate, with all restarts but without stalls,",
            f"  {payload / capacity / elapsed_s:.1%} of the rate with its {stalled_s:.0f} s of stalls",
        ]
    )


def rate(flight: Flight) -> str:
    options = flight.options
    flight.record_large_frames()
    with Client(flight.link.route(flight.settings["control"]), timeout_s=120, **flight.keys) as client:
        client.status()
        flight.mirror.start(stdout=sys.stderr)
        until(lambda: pixel_bytes(flight.copy), "the first pixels")
        time.sleep(6 * options.round_trip + 2)  # the pace rises over several round trips
        started_at, before, sent_before = time.monotonic(), pixel_bytes(flight.copy), flight.link.up.bytes
        while time.monotonic() < started_at + options.seconds:
            time.sleep(0.1)
        elapsed_s = time.monotonic() - started_at
        share = (pixel_bytes(flight.copy) - before) / (125 * options.link * elapsed_s)
        up_kbit_s = (flight.link.up.bytes - sent_before) / 125 / elapsed_s
        waits = []
        for _ in range(10):
            asked_at = time.monotonic()
            client.status()
            waits.append(time.monotonic() - asked_at)
            time.sleep(0.3)
    require(pixel_bytes(flight.copy) < pixel_bytes(flight.original), "the copy ended too soon for this measurement")
    require(share >= 0.8, f"frames take only {share:.1%} of the link")
    return (
        f"frames take {share:.1%} of the link, and the questions {up_kbit_s:.1f} kbit/s upwards; "
        f"a status takes {statistics.median(waits):.2f} s, and at most {max(waits):.2f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["breaks", "rate"])
    parser.add_argument("--link", type=float, default=320, help="what the link carries, in kbit/s")
    parser.add_argument("--rate", type=float, default=320, help="what the mirror is told; 0 for no limit")
    parser.add_argument("--round-trip", type=float, default=0.05, help="in seconds")
    parser.add_argument("--large", type=int, default=1024, help="the side of the first run's frames; 0 for none")
    parser.add_argument("--small", type=int, default=112, help="and of those that are taken meanwhile")
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--pause", type=float, default=10, help="the mean time between blows, in seconds")
    parser.add_argument("--long-stall", type=float, default=45, help="one stall that outlasts the heartbeat")
    parser.add_argument("--speed", type=float, default=10, help="of the emulated bench")
    parser.add_argument("--power", action="store_true")
    parser.add_argument("--unsynced", action="store_true", help="the control: a mirror that never calls fsync")
    parser.add_argument("--seconds", type=float, default=30, help="for which the rate is measured")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.power:
        enter_private_mounts()
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as folder, ExitStack() as stack:
        flight = Flight(Path(folder), stack, options)
        try:
            print(f"{options.kind}: {breaks(flight) if options.kind == 'breaks' else rate(flight)}")
        except BrokenPromise as broken:
            log = flight.mirror.log.read_text()[-2000:] if flight.mirror.log.exists() else ""
            sys.exit(f"{log}{options.kind}: promise broken: {broken}")


if __name__ == "__main__":
    main()
