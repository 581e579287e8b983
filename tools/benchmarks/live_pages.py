"""The live view under load: its frame rate and delay, its cost to the daemon, and the memory of every process.

A real daemon stores frames from the emulated camera in real time. The model of the light would take longer than the
exposure, so eight of its images are used in turn. Three pages are open in headless Chromium, and one of them is stalled
in the debugger. The daemon's rate is measured in alternating rounds with and without the viewer, and then the pages
are left open.

Example: python tools/benchmarks/live_pages.py --minutes 10
"""

import argparse
import asyncio
import itertools
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import aiohttp
import numpy as np
import psutil
from live_view import CHROMIUM, viewer
from rig import PATIENCE_S, Rig, Service, plan, until

WITH_STORED_LIGHT = """
import functools, itertools
from corsair_hardware.emulator.bench import EmulatedBench
from corsair_tools.cli import main
counts, turns = EmulatedBench._counts, itertools.cycle(range(8))
stored = functools.cache(lambda bench, turn, seconds: counts(bench, bench.clock.now() - seconds, seconds))
EmulatedBench._counts = lambda bench, start, seconds: stored(bench, next(turns), seconds)
main()
"""
RECORD_AGES = """import("/page/live.js").then((live) => {
    let last = null;
    window.ages = [];
    const look = () => {
        if (live.frame !== last) ages.push(Date.now() / 1000 - (last = live.frame).time_utc);
        setTimeout(look, 20);
    };
    look();
})"""


class Chromium:
    """A headless Chromium, driven by bare DevTools messages.

    Playwright will not do here: it has every WebSocket message copied to itself, which costs more than the page does.
    """

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        flags = ["--headless", "--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-first-run"]
        flags += ["--disable-component-update", "--remote-debugging-port=0", f"--user-data-dir={folder}"]
        flags += ["--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI"]  # Its own busy pages.
        command = [CHROMIUM, *flags, *["--no-sandbox"] * (os.geteuid() == 0)]
        service = stack.enter_context(Service(command, folder.with_suffix(".log")).start())
        stack.callback(service.stop)
        self.process, announced = psutil.Process(service.process.pid), folder / "DevToolsActivePort"
        port, path = until(lambda: announced.exists() and announced.read_text().split(), "Chromium")
        self._run, self._ids = stack.enter_context(asyncio.Runner()).run, itertools.count()

        async def connect() -> Any:
            session = aiohttp.ClientSession()
            stack.callback(lambda: self._run(session.close()))
            return await session.ws_connect(f"ws://127.0.0.1:{port}{path}")

        self._link = self._run(connect())

    def call(self, method: str, page: str | None = None, **params: Any) -> Any:
        request = {"id": next(self._ids), "method": method, "params": params} | ({"sessionId": page} if page else {})
        self._run(self._link.send_json(request))
        while (reply := self._run(self._link.receive_json(timeout=PATIENCE_S))).get("id") != request["id"]:
            pass
        return reply.get("result", {})

    def evaluate(self, page: str, expression: str) -> Any:
        reply = self.call("Runtime.evaluate", page, expression=expression, returnByValue=True, awaitPromise=True)
        return reply.get("result", {}).get("value")


@contextmanager
def three_pages(rig: Rig, browser: Chromium, settle_s: float) -> Iterator[tuple[str, psutil.Process]]:
    """Start a viewer, open three windows and stall the last. Yield the first one's page and the viewer's process."""
    with viewer(rig.folder, "--config", rig.config) as (service, address):
        window = {"url": address, "newWindow": True, "width": 1366, "height": 768}
        targets = [browser.call("Target.createTarget", **window) for _ in range(3)]
        pages = [browser.call("Target.attachToTarget", flatten=True, **target)["sessionId"] for target in targets]
        for page in pages:
            until(lambda page=page: browser.evaluate(page, "document.getElementById('no-frame').hidden"), "a frame")
        browser.call("Debugger.enable", pages[-1])
        browser.call("Debugger.pause", pages[-1])
        browser.evaluate(pages[0], RECORD_AGES)
        time.sleep(settle_s)  # Chromium is busy with its new windows for a while.
        yield pages[0], psutil.Process(service.process.pid)
        for target in targets:
            browser.call("Target.closeTarget", **target)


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


def usage(groups: Sequence[Sequence[psutil.Process]]) -> np.ndarray:
    """Return the memory in MB and the processor time in seconds of each group. Shared memory is counted in shares."""
    totals = np.zeros((2, len(groups)))
    for index, group in enumerate(groups):
        for process in group:
            with suppress(psutil.NoSuchProcess):
                totals[:, index] += process.memory_full_info().pss / 1e6, sum(process.cpu_times()[:2])
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--exposure-s", type=float, default=0.1)
    parser.add_argument("--rounds", type=int, default=3)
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
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        rig = stack.enter_context(Rig(folder, bench, launcher).start())
        browser = Chromium(folder / "chromium", stack)
        rig.client.run(plan({"kind": "random", "count": 10, "exposure_s": options.exposure_s}, repeat="forever"))
        rig.until_stored(10)
        alone, watched = [], []
        for _ in range(options.rounds):
            alone.append(daemon_rate(rig, options.round_s))
            with three_pages(rig, browser, options.round_s):
                watched.append(daemon_rate(rig, options.round_s))
        for name, rounds in (("alone", alone), ("with three pages", watched)):
            rates, processor_s = np.transpose(rounds)
            print(f"Daemon {name}: {rates.round(2)} frames/s, {1e3 * processor_s.mean():.1f} ms of processor each")
        print(f"The pages cost {1 - np.mean(watched, 0)[0] / np.mean(alone, 0)[0]:.1%} of the frame rate.")

        print("Memory is in MB, and processor time in ms for each frame, of the daemon, the viewer and Chromium.")
        print("Load  Daemon/s  Page/s  Age: median, most          Memory        Processor", flush=True)
        with three_pages(rig, browser, options.round_s) as (page, serving):
            for _ in range(10):
                groups = [psutil.Process(rig.process.pid)], [serving], browser.process.children(recursive=True)
                began, (_, before_s) = time.monotonic(), usage(groups)
                browser.evaluate(page, "ages.length = 0")
                rate, _ = daemon_rate(rig, 6 * options.minutes)
                ages, (megabytes, after_s) = browser.evaluate(page, "ages"), usage(groups)
                elapsed_s = time.monotonic() - began
                print(
                    f"{os.getloadavg()[0]:4.1f}  {rate:8.2f}  {len(ages) / elapsed_s:6.2f}",
                    f"{np.median(ages or np.nan):12.2f} {max(ages, default=np.nan):5.2f}",
                    *(f"{each:5.0f}" for each in (*megabytes, *1e3 * (after_s - before_s) / max(rate * elapsed_s, 1))),
                    flush=True,
                )
    print("Targets: 5 frames/s on the page, under 1 s old; a cost under 10 %; no growth.")


if __name__ == "__main__":
    main()
