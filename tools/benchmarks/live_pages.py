"""The live view under load: its frame rate and delay, its cost to the daemon, and the memory of every process.

A real daemon stores frames from the emulated camera in real time. The model of the light would take longer than the
exposure, so eight of its images are used in turn. Three pages are open in headless Chromium, and one of them is stalled
in the debugger. The daemon's rate is measured in alternating rounds with and without the viewer, and then the pages
are left open.

Example: python tools/benchmarks/live_pages.py --minutes 10
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
import psutil
from live_view import chromium, shown, viewer
from rig import Rig, plan, until

WITH_STORED_LIGHT = """
import functools, itertools
from corsair_hardware.emulator.bench import EmulatedBench
from corsair_tools.cli import main
counts, turns = EmulatedBench._counts, itertools.cycle(range(8))
stored = functools.cache(lambda bench, turn, seconds: counts(bench, bench.clock.now() - seconds, seconds))
EmulatedBench._counts = lambda bench, start, seconds: stored(bench, next(turns), seconds)
main()
"""
RECORD_AGES = """{
    let last = null;
    window.ages = [];
    const look = () => {
        if (live.frame !== last) ages.push(Date.now() / 1000 - (last = live.frame).time_utc);
        requestAnimationFrame(look);
    };
    look();
}"""


@contextmanager
def three_pages(rig: Rig, browser: Any) -> Iterator[tuple[Any, psutil.Process]]:
    """Start a viewer, open three pages and stall the last. Yield the first page and the viewer's process."""
    with viewer(rig.folder, "--config", rig.config) as (service, address), browser.new_context() as context:
        pages = [context.new_page() for _ in range(3)]
        for page in pages:
            page.goto(address)
            until(lambda page=page: shown(page, "live.frame !== null"), "a frame on the page")
        debugger = context.new_cdp_session(pages[-1])
        debugger.send("Debugger.enable")
        debugger.send("Debugger.pause")
        shown(pages[0], RECORD_AGES)
        yield pages[0], psutil.Process(service.process.pid)


def daemon_rate(rig: Rig, seconds: float) -> tuple[float, float]:
    """Return the daemon's frames a second, and its processor time for each frame. Ended runs are then deleted."""

    def counters() -> np.ndarray:
        return np.array([rig.client.status().run.taken, time.monotonic(), sum(process.cpu_times()[:2])])

    process = psutil.Process(rig.process.pid)
    before = counters()
    time.sleep(seconds)
    frames, elapsed_s, processor_s = counters() - before
    for ended in sorted(rig.folder.glob("data/*.zarr"), key=os.path.getmtime)[:-2]:
        shutil.rmtree(ended)
    return frames / elapsed_s, processor_s / max(frames, 1)


def chromium_processes() -> list[psutil.Process]:
    return [child for child in psutil.Process().children(recursive=True) if "chrom" in child.name()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--exposure-s", type=float, default=0.1)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--round-s", type=float, default=10)
    parser.add_argument("--minutes", type=float, default=10)
    options = parser.parse_args()
    bench = {
        "daemon": {"frames_per_run": 100},
        "stages.pol_wp": {"driver": None, "serial": None, "fixed_deg": 0},
        "stages.selector": None,
        "detector.region": {"width": options.side, "height": options.side},
        "emulator": {"speed": 1},
    }
    launcher = sys.executable, "-c", WITH_STORED_LIGHT
    with (
        tempfile.TemporaryDirectory() as folder,
        Rig(Path(folder), bench, launcher).start() as rig,
        chromium() as browser,
    ):
        rig.client.run(plan({"kind": "random", "count": 10, "exposure_s": options.exposure_s}, repeat="forever"))
        rig.until_stored(10)
        alone, watched = [], []
        for _ in range(options.rounds):
            alone.append(daemon_rate(rig, options.round_s))
            with three_pages(rig, browser):
                watched.append(daemon_rate(rig, options.round_s))
        for name, rounds in (("alone", alone), ("with three pages", watched)):
            rates, processor_s = np.transpose(rounds)
            print(f"Daemon {name}: {rates.round(2)} frames/s, {1e3 * processor_s.mean():.1f} ms of processor each")
        print(f"The pages cost {1 - np.mean(watched, 0)[0] / np.mean(alone, 0)[0]:.1%} of the frame rate.")

        print("Load  Daemon/s  Page/s  Age: median, most   MB: daemon  viewer  Chromium", flush=True)
        with three_pages(rig, browser) as (page, serving):
            for _ in range(10):
                began = time.monotonic()
                rate, _ = daemon_rate(rig, 6 * options.minutes)
                ages = page.evaluate("ages.splice(0)")
                groups = [psutil.Process(rig.process.pid)], [serving], chromium_processes()
                megabytes = (sum(each.memory_full_info().pss for each in group) / 1e6 for group in groups)
                print(
                    f"{os.getloadavg()[0]:4.1f}  {rate:8.2f}  {len(ages) / (time.monotonic() - began):6.2f}",
                    f"{np.median(ages or np.nan):12.2f} {max(ages, default=np.nan):5.2f}    ",
                    *(f"{each:8.0f}" for each in megabytes),
                    flush=True,
                )
    print("Targets: 5 frames/s on the page, under 1 s old; a cost under 10 %; no growth.")


if __name__ == "__main__":
    main()
