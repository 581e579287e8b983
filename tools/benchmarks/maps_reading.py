"""`reduce` on 800 large frames, beside the time that zarr-python takes just to read and add them.

Each goes in a process of its own, and they take turns. The times leave out imports, and the medians are compared.

Example: python tools/benchmarks/maps_reading.py --rounds 3
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from maps_scale import DARKS, measure, peak_gb, record

SLITS, STATES = 68, 8


def read_and_add(run: Path) -> tuple[float, float]:
    """As `measure`, for the sum of each state's frames, read a cycle at a time."""
    start = time.perf_counter()
    frames = zarr.open_array(run / "frames", mode="r")
    sums = np.zeros((STATES, *frames.shape[1:]))
    for first in range(DARKS, frames.shape[0], STATES):
        sums += frames[first : first + STATES]
    return time.perf_counter() - start, peak_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--maps", type=int, nargs="+", default=[10, 20], help="in each series")
    parser.add_argument("--rows", type=int, default=1024)
    parser.add_argument("--cycles", type=int, default=100)
    options = parser.parse_args()

    contenders = {"zarr-python": read_and_add, "one map": partial(measure, cadence_s=None)}
    contenders |= {
        f"{count} maps": partial(measure, cadence_s=STATES * options.cycles / count) for count in options.maps
    }
    last = options.maps[-1]
    contenders["--no-spectra"] = partial(measure, cadence_s=STATES * options.cycles / last, spectra=False)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        run = Path(folder, "run.zarr")
        pool.submit(record, run, options.rows, SLITS, options.cycles).result()
        rounds = [[pool.submit(work, run).result() for work in contenders.values()] for _ in range(options.rounds)]
    times, peaks = np.array(rounds).T
    frames = f"{STATES * options.cycles} frames of {options.rows} × {15 * SLITS}"
    print(f"{frames}. Targets: 2 times for one map, 5 for the last series without spectra, 2 GB")
    for label, seconds, peak in zip(contenders, times, peaks.max(axis=1), strict=True):
        ratio = statistics.median(seconds) / statistics.median(times[0])
        print(f"{label:12} {statistics.median(seconds):5.1f} s {ratio:5.1f} times {peak:5.2f} GB")


if __name__ == "__main__":
    main()
