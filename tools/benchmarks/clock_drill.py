"""Kill a daemon and step its clock both ways, and check that its endless plan still calibrates on time.

The plan has a calibration with `every_s`, and sky cycles. The daemon's clock is stepped by up to a year, while it
runs and while it is down, and some restarts look to it like a new boot. The computer's own clock is never set. The
emulated camera stamps its frames with the true time, and the verdict comes from the stored frames alone:

- Early: a calibration began less than `every_s` after the frame that preceded the last calibration.
- Late: a pass began without a calibration, though its preceding frame came `every_s` after the last one's first frame.

The daemon decides between two frames, so these bounds hold on a loaded computer too, and need no tolerance.

Example: python tools/benchmarks/clock_drill.py --kills 50
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import _support  # noqa: F401
import numpy as np
from forked_rig import ForkedRig
from rig import cycles, load, plan

STATES, SKY_FRAMES = 6, 8
LAMP_FLAG = 2
YEAR_S = 365 * 86_400


def give_the_daemon_its_own_clock(folder: Path) -> None:
    """In the daemon's process: take the clock's offset and the boot's name from files, and stamp frames truly."""
    from corsair_daemon.acquisition import countdown
    from corsair_hardware.emulator.bench import SimulatedClock

    true_time, boot = time.time, (folder / "boot").read_text()
    time.time = lambda: true_time() + float((folder / "offset").read_text())
    countdown._boot_id = lambda: boot
    SimulatedClock.utc_ns = lambda _: time.time_ns()


def judge(folder: Path, every_s: float) -> Counter[str]:
    """Count the calibrations in a folder of runs, and the faults in their timing and in the order of the frames."""
    runs = sorted(map(load, folder.glob("*.zarr")), key=lambda run: run.part)
    step, flags, times = (np.concatenate([run[name].values for run in runs]) for name in ("step", "flags", "time_utc"))
    seconds, is_lamp = (times - times[0]) / np.timedelta64(1, "s"), flags & LAMP_FLAG != 0
    tally = Counter({"frames": step.size, "runs": len(runs), "calibrations": 0, "early": 0, "late": 0})
    tally["out of order"] = int(not np.array_equal(step, np.arange(step.size)))
    frame, began_after, began_by = 0, -np.inf, -np.inf
    while frame < step.size:
        expected = [True] * STATES * int(is_lamp[frame]) + [False] * SKY_FRAMES
        tally["out of order"] += is_lamp[frame : frame + len(expected)].tolist() != expected
        before = seconds[frame - 1] if frame else -np.inf
        if is_lamp[frame]:
            tally.update(calibrations=1, early=int(seconds[frame] - began_after < every_s))
            began_after, began_by = before, seconds[frame]
        else:
            tally["late"] += int(not frame or before - began_by >= every_s)
        frame += len(expected)
    return tally


def run_drill(kills: int, every_s: float, seed: int, *, unknowable: bool = False) -> Counter[str]:
    rng, blows = random.Random(seed), Counter[str]()
    tables = {"daemon": {"frames_per_run": 500}, "emulator": {"speed": 200}}
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as name, ForkedRig(Path(name), tables) as rig:
        folder, offset_s = rig.folder, 0.0
        rig.prepare = give_the_daemon_its_own_clock

        def write(file: str, value: object) -> None:
            (folder / "new").write_text(str(value))
            (folder / "new").replace(folder / file)

        def step_clock() -> None:
            nonlocal offset_s
            way = "back" if blows["steps back"] <= blows["steps forward"] else "forward"
            offset_s += (-1 if way == "back" else 1) * every_s * (YEAR_S / every_s) ** rng.random()
            write("offset", offset_s)
            blows[f"steps {way}"] += 1

        def await_frames() -> None:
            """Wait for new frames, and for a status that proves that the daemon sees the stepped clock."""
            status = rig.until(lambda status: status.run.path and abs(status.time_utc - time.time() - offset_s) < 1)
            rig.until_stored(status.run.taken + 1)

        write("offset", 0)
        write("boot", "first")
        calibration = {"kind": "random", "count": STATES, "exposure_s": 0.01, "every_s": every_s}
        rig.start().client.run(plan(calibration, cycles(1), repeat="forever"))
        for number in range(kills):
            if number % 2 == 0:
                step_clock()
            await_frames()
            time.sleep(rng.uniform(0, every_s / 2))
            rig.kill()
            blows["kills"] += 1
            if unknowable or number % 3 == 1:
                step_clock()
            if unknowable or number % 3 == 2:
                write("boot", number)
                blows["boots"] += 1
            time.sleep(rng.uniform(0, every_s / 4))
            rig.start()
            await_frames()
        rig.client.finish()
        return Counter({**blows, **judge(folder / "data", every_s)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--every-s", type=float, default=4.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--unknowable", action="store_true", help="the control: step the clock during each boot, which nothing can tell"
    )
    options = parser.parse_args()
    tally = run_drill(options.kills, options.every_s, options.seed, unknowable=options.unknowable)
    counts = ", ".join(f"{name}: {count:,}" for name, count in tally.items())
    if tally["early"] or tally["late"] or tally["out of order"]:
        sys.exit(f"NOT on time; {counts}")
    print(f"on time; {counts}")


if __name__ == "__main__":
    main()
