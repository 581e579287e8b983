"""Flip one bit in an unfinished run, let the plan resume and end, and see that the damage was not believed.

The plan must finish with each step stored once. The run's frames must be as they were, but for those that `verify`
names; attributes that pass their checksum must be the true ones; and a part that was left must be named in an alarm.

Example: python tools/benchmarks/flip_drill.py --count 200
"""

import argparse
import json
import random
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
from crash_drill import BrokenPromise, require
from forked_rig import ForkedRig
from rig import cycles, darks, load, plan

from corsair_daemon import verify

BEFORE, AFTER = 3 + 5 * 8, 8
TARGETS = ("root", "root's numbers", "array's metadata", "index", "pixels", "column")


def flip_somewhere(run: Path, target: str, frames: int, chance: random.Random) -> None:
    """Aim at the bytes that are in use, which are few of a short run's."""
    column = chance.choice(sorted(path for path in run.iterdir() if path.is_dir() and path.name != "frames"))
    path = {
        "array's metadata": chance.choice([column, run / "frames"]) / "zarr.json",
        "index": run / "frames/c.0.0.0",
        "pixels": run / "frames/c.0.0.0",
        "column": column / "c.0",
    }.get(target, run / "zarr.json")
    data = bytearray(path.read_bytes())
    places = {
        "root's numbers": [place for place, byte in enumerate(data) if chr(byte).isdigit()],
        "index": range(16 * frames),
        "pixels": range(16 * 1024, len(data)),
        "column": range(len(data) // 4096 * frames),
    }.get(target, range(len(data)))
    data[chance.choice(places)] ^= 1 << chance.randrange(4 if target == "root's numbers" else 8)
    path.write_bytes(data)


def sealed_attributes(run: Path) -> dict[str, Any] | None:
    try:
        attributes = json.loads((run / "zarr.json").read_bytes())["attributes"]
        checksum = attributes.pop("attributes_crc32")
    except (ValueError, KeyError):
        return None
    return (
        attributes | {"ending": None}
        if checksum == zlib.crc32(json.dumps(attributes, sort_keys=True).encode())
        else None
    )


def judge(original: Path, run: Path, frames: int, steps: int, alarm: str) -> str:
    """Say what became of a flip in `run`, which was a copy of `original`, now that its plan has ended."""
    later = sorted(run.parent.glob(f"{run.stem}-*.zarr"))
    require(bool(later) == (run.name in alarm), "a new part and the alarm must go together")
    require(all(verify(part).intact for part in later), "a later part is damaged")
    found = verify(run)
    require(found.frames == (frames if later else steps), "the run's length has changed")
    require([int(step) for part in later for step in load(part).step] == list(range(found.frames, steps)), "steps")
    true = sealed_attributes(original) or {}
    if not later:  # the run itself took the plan's last step
        true["plan"]["steps"].append(true["plan"]["steps"][-1] | {"cycles": 1})
    require(sealed_attributes(run) in (None, true), "wrong attributes were sealed")

    changed_bits = 0
    for file in original.glob("*/c.*"):
        before, after = (np.fromfile(folder / file.relative_to(original), np.uint8) for folder in (original, run))
        require(len(after) >= len(before), "a file was cut")
        slots, width = (1024, 16) if file.parent.name == "frames" else (4096, len(before) // 4096)
        in_use = np.r_[: frames * width, slots * width : len(before)]
        changed_bits += int(np.unpackbits(before[in_use] ^ after[in_use]).sum())
    require(changed_bits == len(found.damaged) <= 1, "verify must name the flipped frame, and no other may change")
    if found.intact:
        require(load(run).head(frame=frames).equals(load(original)), "a run that verifies has changed")
    if not later:
        require(found.intact, f"damage was not announced: {found}")
        return "meant the same, and the run went on"
    if found.intact:
        return "new part and alarm; the old part was restored from its root"
    return f"new part and alarm; verify names {'one frame' if found.damaged else 'the metadata'}"


def run_drill(count: int, seed: int, folder: Path) -> Counter[str]:
    chance, outcomes, data = random.Random(seed), Counter[str](), folder / "data"
    with ForkedRig(folder).start() as rig:
        name = Path(rig.client.run(plan(darks(3), cycles(5)), keep_open=True, wait=True).path or "").name
        rig.kill()
        saved = shutil.move(data, folder / "saved")
        for number in range(count):
            shutil.rmtree(data, ignore_errors=True)
            shutil.copytree(saved, data)
            target = TARGETS[number % len(TARGETS)]
            flip_somewhere(data / name, target, BEFORE, chance)
            rig.start().client.extend([cycles(1)])
            require(rig.client.finish().stored == BEFORE + AFTER, "the plan did not finish")
            alarm = rig.client.status().alarms.get("damage", "")
            rig.kill()
            outcomes[f"{target}: {judge(saved / name, data / name, BEFORE, BEFORE + AFTER, alarm)}"] += 1
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as folder:
        try:
            outcomes = run_drill(options.count, options.seed, Path(folder))
        except BrokenPromise as broken:
            sys.exit(f"promise broken: {broken}")
    print(f"promise kept; flips: {options.count}", *(f"{n:5} {what}" for what, n in sorted(outcomes.items())), sep="\n")


if __name__ == "__main__":
    main()
