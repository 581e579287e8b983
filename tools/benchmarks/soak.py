"""Many small frames through a real daemon into one run: memory, open files and speed in each tenth.

Speed is given by the clock and by the daemon's own processor time, which other work disturbs less.

Example: python tools/benchmarks/soak.py --frames 1000000
"""

import argparse
import os
import re
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import _support  # noqa: F401
from rig import Rig, darks, plan

from corsair_daemon import verify

MEMORY_LIMIT_MB, MEMORY_GROWTH_MB = 200, 10


class Sample(NamedTuple):
    frames: int
    clock_s: float
    processor_s: float
    memory_mb: float
    open_files: int


def memory_mb(process: Path, field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", (process / "status").read_text())[0]) * 1024 / 1e6


def sample(process: Path, frames: int) -> Sample:
    ticks = sum(map(int, (process / "stat").read_text().rpartition(")")[2].split()[11:13]))
    now, memory, open_files = time.monotonic(), memory_mb(process, "VmRSS"), []
    for _ in range(10):  # a commit holds a file for each column, so look between commits
        open_files.append(len(list((process / "fd").iterdir())))
        time.sleep(0.02)
    return Sample(frames, now, ticks / os.sysconf("SC_CLK_TCK"), memory, min(open_files))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=1_000_000)
    frames = parser.parse_args().frames
    bench = {"stages.pol_wp": {"driver": None, "serial": None, "fixed_deg": 0}, "stages.selector": None}
    with tempfile.TemporaryDirectory(prefix="corsair-soak-") as folder, Rig(Path(folder), bench).start() as rig:
        assert rig.process
        process = Path("/proc", str(rig.process.pid))
        rig.client.run(plan(darks(frames)))
        samples: list[Sample] = []
        while len(samples) <= 10:
            run = rig.client.status().run
            if run and run.taken >= max(frames * len(samples) // 10, 1):
                samples.append(sample(process, run.taken))
            time.sleep(0.1)
        path, peak_mb = rig.client.wait().path, memory_mb(process, "VmHWM")
        found = verify(str(path))

    print("tenth  frames/s  frames/processor s  memory MB  open files")
    rates = []
    for tenth, (before, after) in enumerate(pairwise(samples), 1):
        done = after.frames - before.frames
        by_clock = done / (after.clock_s - before.clock_s)
        by_processor = done / max(after.processor_s - before.processor_s, 0.01)
        rates.append((by_clock, by_processor))
        print(f"{tenth:5}  {by_clock:8.0f}  {by_processor:18.0f}  {after.memory_mb:9.1f}  {after.open_files:10}")
    by_clock, by_processor = (last / first for first, last in zip(rates[0], rates[-1], strict=True))
    print(f"the last tenth is {by_clock:.2f} times as fast as the first, {by_processor:.2f} by processor time")
    # Sockets come and go, so the count of open files wavers by one or two; a leak would add one a shard or commit.
    growth_mb = samples[-1].memory_mb - samples[1].memory_mb
    checks = {
        f"{found.frames:,} frames stored and intact": found.intact and found.frames == frames,
        f"peak memory {peak_mb:.0f} MB, under {MEMORY_LIMIT_MB}": peak_mb < MEMORY_LIMIT_MB,
        f"memory grew by {growth_mb:.1f} MB, under {MEMORY_GROWTH_MB}": growth_mb < MEMORY_GROWTH_MB,
        "open files stayed within 2 of the first tenth's": samples[-1].open_files <= samples[1].open_files + 2,
    }
    for check, met in checks.items():
        print(f"{check}: {'met' if met else 'MISSED'}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
