"""Copy growing runs again and again with plain `rsync -a`.

Each copy on the way must be right, or fail `corsair verify`. The one made after a run has ended must equal it.

Example: python tools/benchmarks/rsync_drill.py --count 30
"""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import _support  # noqa: F401
import xarray as xr
from rig import Rig, cycles, darks, load, plan

from corsair_daemon import verify

_SOME_FILES_VANISHED = 24


def rsync(run: Path, into: Path) -> Path:
    status = subprocess.run(["rsync", "-a", run, into], capture_output=True).returncode
    if status not in (0, _SOME_FILES_VANISHED):
        sys.exit(f"rsync failed with status {status}")
    return into / run.name


def files(run: Path) -> dict[Path, bytes]:
    return {path.relative_to(run): path.read_bytes() for path in run.rglob("*") if path.is_file()}


def follow(rig: Rig, into: Path, length: int, tally: Counter[str]) -> None:
    rig.client.run(plan(darks(5), cycles(length)))
    run = Path(rig.until(lambda status: status.run.path).run.path)
    believed: list[xr.Dataset] = []
    while not rig.client.status().run.ending:
        copy = rsync(run, into)
        if verify(copy).intact:
            believed.append(load(copy))
        else:
            tally["copies on the way that fail verify"] += 1
    tally["last copies that differ" if files(rsync(run, into)) != files(run) else "last copies that are equal"] += 1
    whole = load(run)
    for copy in believed:
        right = whole.head(frame=copy.sizes["frame"]).equals(copy)
        tally[f"copies on the way that {'are right' if right else 'differ'}"] += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=30, help="runs")
    options, tally = parser.parse_args(), Counter[str]()
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as name, Rig(Path(name)).start() as rig:
        (copies := Path(name) / "copies").mkdir()
        for number in range(options.count):
            follow(rig, copies, 120 + 7 * (number % 8), tally)  # about half of them fill a shard
    print(", ".join(f"{what}: {n}" for what, n in sorted(tally.items())))
    sys.exit(any("differ" in what for what in tally))


if __name__ == "__main__":
    main()
