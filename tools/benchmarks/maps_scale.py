"""Time and peak memory of `reduce` on a run, and on one with ten times the frames.

Each reduction goes from store to store in a process of its own, with 4000 draws. The time leaves out imports.

Example: python tools/benchmarks/maps_scale.py --rows 2048 --slits 128 --cycles 1
"""

import argparse
import multiprocessing
import resource
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from corsair_analysis import modulate, reduce, synthetic_corona
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_daemon.store.layout import COLUMNS, RECORD, FrameFlag
from corsair_daemon.store.writer import RunWriter

BIAS, READ_NOISE, DARKS = 100, 3.0, 4


def record(path: Path, rows: int, slits: int, cycles: int) -> None:
    """A run of one-second frames of a steady corona, after a few darks."""
    rng, corona = np.random.default_rng(0), synthetic_corona(64, contrast=10)
    scene = corona.isel(y=np.arange(rows) % 64, x=np.arange(slits) % 64)
    cycle = modulate(scene, PAPER_TRUTH, 0.3)["intensity"].values.reshape(8, rows, -1).astype(np.float32)
    geometry = {
        "wavelength_start_nm": float(corona["wavelength_nm"][0]),
        "wavelength_step_nm": 0.16,
        "spectral_pixels": 15,
        "slit_columns": list(range(0, 15 * slits, 15)),
    }
    bench = {"detector": {"read_noise_e": READ_NOISE}, "geometry": geometry}
    writer = RunWriter.create(path, {"bench": bench, "plan": {}}, cycle.shape[1:], "uint16")
    for step in range(DARKS + 8 * cycles):
        number, state = divmod(step - DARKS, 8)
        columns = dict.fromkeys(COLUMNS, 0.0) | {"step": step, "time_utc": step * 10**9, "exposure_s": 1.0}
        columns |= {"cycle": number, "cycle_length": 8, "flags": FrameFlag.DARK * (number < 0)}
        columns |= {"pol_wp_deg": 22.5 * state, "pol_wp_readback_deg": rng.normal(22.5 * state, 0.001)}
        light = cycle[state] * (number >= 0)
        pixels = BIAS + light + np.sqrt(light + READ_NOISE**2) * rng.standard_normal(light.shape, np.float32)
        writer.append(RECORD.pack(*columns.values()), pixels.round().astype("uint16").tobytes())
    writer.commit(writer.appended)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(run: Path, cadence_s: float | None, spectra: bool = True) -> tuple[float, float]:
    """Seconds, and this process's peak memory in GB."""
    rng = np.random.default_rng(0)
    draws = {name: rng.normal(value, 1e-3, 4000) for name, value in PAPER_TRUTH.items()}
    start = time.perf_counter()
    reduce(run, draws, run.with_name("products.zarr"), cadence_s=cadence_s, spectra=spectra)
    seconds = time.perf_counter() - start
    shutil.rmtree(run.with_name("products.zarr"))
    return seconds, peak_gb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--slits", type=int, default=8)
    parser.add_argument("--cycles", type=int, default=100, help="in the shorter run")
    options = parser.parse_args()

    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        runs = {cycles: Path(folder, f"{cycles}.zarr") for cycles in (options.cycles, 10 * options.cycles)}
        for cycles, run in runs.items():
            pool.submit(record, run, options.rows, options.slits, cycles).result()
        print(f"{8 * options.cycles} and {80 * options.cycles} frames of {options.rows} × {15 * options.slits}")
        for label, cadence_s in (("one map", None), ("a series", 8.0 * max(1, options.cycles // 20))):
            (short, _), (long, peak) = (pool.submit(measure, run, cadence_s).result() for run in runs.values())
            print(
                f"{label:9} {short:6.1f} s and {long:6.1f} s: {long / short:4.1f} times as long "
                f"(target: at most 12), in {peak:.2f} GB (target: under 2)"
            )


if __name__ == "__main__":
    main()
