"""Record large frames on a separate recorder, under CURVE, through a slow link that breaks.

Example: python tools/benchmarks/recorder_drill.py --side 1024 --kbit-s 320 --break-every 20
"""

import argparse
import math
import sys
import tempfile
import time
from pathlib import Path

import _support  # noqa: F401
from bad_link import BadLink, free_address
from rig import Rig, darks, plan, recorder

from corsair_daemon import verify, write_keys


def run_drill(side: int, frames: int, link: BadLink, break_every_s: float, folder: Path) -> None:
    daemon_keys, ground_keys, address = write_keys(folder / "daemon"), write_keys(folder / "ground"), free_address()
    settings = {"key": "daemon.key_secret", "recorder_key": "ground.key"}
    settings["recorder"] = link.route(address) if min(link.kbit_s, break_every_s) < math.inf else address
    with (
        recorder(folder, address, "--key", ground_keys[1], "--allow", daemon_keys[0]).start(),
        Rig(folder, {"daemon": settings, "detector.region": {"width": side, "height": side}}).start() as rig,
    ):
        rig.until(lambda status: status.state == "idle" and status.disk_free_bytes)
        run, alarms = rig.client.run(plan(darks(frames))), set()
        began = broke_at = time.monotonic()
        patience_s = 300 + 3 * frames * 16 * side**2 / (1000 * link.kbit_s)
        while not run.ending and time.monotonic() - began < patience_s:
            time.sleep(0.2)
            status = rig.client.status()
            run, alarms = status.run or run, alarms | set(status.alarms.values())
            if time.monotonic() - broke_at > break_every_s:
                link.drop()
                broke_at = time.monotonic()
    took_s = time.monotonic() - began
    print(
        f"{run.stored} of {frames} frames of {side}² in {took_s:.0f} s; breaks: {link.drops}; alarms: {sorted(alarms)}"
    )
    if run.stored < frames or not verify(run.path or "").intact:
        sys.exit("frames are missing or damaged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=1024, help="of a frame, in pixels")
    parser.add_argument("--frames", type=int, default=2)
    parser.add_argument("--kbit-s", type=float, default=math.inf)
    parser.add_argument("--break-every", type=float, default=math.inf, help="seconds")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as folder, BadLink(options.kbit_s) as link:
        run_drill(options.side, options.frames, link, options.break_every, Path(folder))


if __name__ == "__main__":
    main()
