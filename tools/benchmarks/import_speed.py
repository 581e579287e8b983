"""`import_frames` beside the least that it must do: astropy reading FITS files, and the daemon's writer storing them.

Each contender runs in a process of its own, and its clocks start after the imports. The import is given no gain, so
it also measures the noise.

Example: python tools/benchmarks/import_speed.py --frames 2000 --side 1024
"""

import argparse
import multiprocessing
import resource
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from astropy.io import fits

from corsair_daemon.store.layout import COLUMNS, RECORD
from corsair_daemon.store.writer import RunWriter
from corsair_tools import import_frames


def write_files(folder: Path, count: int, side: int) -> list[Path]:
    """Write frames of photon noise, one to a file. Only 17 are distinct, so that they are quick to make."""
    rng = np.random.default_rng(0)
    frames = [rng.poisson(np.linspace(500, 5000, side), (side, side)).astype("uint16") for _ in range(17)]
    paths = [folder / f"{number}.fits" for number in range(count)]
    for number, path in enumerate(paths):
        header = {"PLATE": number * 22.5 % 360, "EXPTIME": 1.0, "DATE-OBS": str(np.datetime64(2 * number, "s"))}
        fits.writeto(path, frames[number % len(frames)], fits.Header(header))
    return paths


def plain(paths: list[Path], run: Path) -> None:
    writer = RunWriter.create(run, {}, fits.getdata(paths[0]).shape, "uint16")
    for step, path in enumerate(paths):
        writer.append(RECORD.pack(step, *[0] * (len(COLUMNS) - 1)), fits.getdata(path).data)
    writer.commit(len(paths), ending="completed")


def imported(paths: list[Path], run: Path) -> None:
    import_frames(paths, run, columns={"pol_wp_deg": "PLATE"})


def timed(contender: Callable[[list[Path], Path], None], paths: list[Path], run: Path) -> tuple[float, float, float]:
    """Return a contender's CPU time and wall time in seconds, and its process's peak memory in MB."""
    cpu, wall = time.process_time(), time.perf_counter()
    contender(paths, run)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    shutil.rmtree(run)
    return cpu, wall, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--folder", help="where to put the files, which take 7 GB by default")
    arguments = parser.parse_args()
    results = []
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        paths = write_files(Path(folder), arguments.frames, arguments.side)
        for contender in (plain, imported):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(timed, contender, paths, Path(folder, "run.zarr")).result())
            print("{}: {:.1f} s of CPU, {:.1f} s in all, {:.0f} MB".format(contender.__name__, *results[-1]))
    print("The import takes {:.2f} times the CPU time, and {:.2f} times as long.".format(*np.divide(*results[::-1])))


if __name__ == "__main__":
    main()
