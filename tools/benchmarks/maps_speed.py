"""The whole error budget of a cube at the paper's size, beside one plain NumPy point estimate.

The cube is 400 × 400 × 15 × 8, in memory, with photon noise, and the calibration has 4000 draws. They take
turns, and the best times are compared.

Example: python tools/benchmarks/maps_speed.py
"""

import argparse
import cProfile
import pstats
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import xarray as xr

from corsair_analysis import calibrate, modulate, reduce, synthetic_corona
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.maps import scheduling
from corsair_analysis.optics import Array, modulation_matrix
from corsair_analysis.spectra.lines import LINES


@np.errstate(invalid="ignore")
def point_estimate(intensity: Array, step_nm: float) -> tuple[Array, Array]:
    """The paper's Eqs. 4 to 6 for one draw, with no errors, flags or continuum."""
    i, q, u, v = np.tensordot(np.linalg.pinv(modulation_matrix(PAPER_TRUTH)), intensity, 1)
    slope = np.gradient(i, step_nm, axis=-1)
    b_los = (v * slope).sum(axis=-1) / (slope**2).sum(axis=-1) / LINES["si9"].shift_nm_per_gauss
    return b_los, np.arctan2(u.sum(axis=-1), q.sum(axis=-1)) / 2


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def with_background(scene: xr.Dataset, folder: Path) -> tuple[xr.Dataset, Path]:
    """The scene under scattered light with absorption lines and a smile, and the light's spectrum as a table."""

    def spectrum(nm: Array) -> Array:
        return 1 - sum(0.2 * np.exp(-(((nm - centre) / 0.3) ** 2)) for centre in (3933.6, 3934.2, 3935.1))

    smile = 0.05 * np.linspace(-1, 1, scene.sizes["y"])[:, None, None] ** 2
    stokes = scene["stokes"].values.copy()
    stokes[0] += 2e4 * spectrum(scene["wavelength_nm"].values - smile) * stokes[0].any(axis=-1, keepdims=True)
    fine = np.arange(3930, 3939, 0.01)
    np.savetxt(folder / "background.txt", np.column_stack([fine, spectrum(fine)]))
    return scene.assign_coords(stokes=(scene["stokes"].dims, stokes)), folder / "background.txt"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", action="store_true", help="also show where one thread spends its time")
    parser.add_argument("--size", type=int, default=400, help="pixels along each side of the cube")
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()

    rng, corona = np.random.default_rng(0), synthetic_corona(options.size)
    calibration = calibrate(simulate(PAPER_TRUTH, rng=rng), engine="stanli")
    with tempfile.TemporaryDirectory() as folder:
        bright, table = with_background(corona, Path(folder))
        cube, bright_cube = (modulate(scene, PAPER_TRUTH, 100, rng=rng) for scene in (corona, bright))
        works = {
            "one point estimate": lambda: point_estimate(cube["intensity"].values, 0.16),
            "reduce (target: at most 13)": lambda: reduce(cube, calibration),
            "with a background (at most 20)": lambda: reduce(bright_cube, calibration, background=table),
        }
        best = np.min([[seconds(work) for work in works.values()] for _ in range(options.rounds)], axis=0)
    for name, time_s in zip(works, best, strict=True):
        print(f"{name:32} {time_s:.3f} s = {time_s / best[0]:.1f} point estimates")
    if options.profile:
        in_one_thread = patch.object(scheduling, "_on_threads", lambda tasks, _: dask.compute(*tasks, scheduler="sync"))
        with in_one_thread, cProfile.Profile() as profile:
            reduce(cube, calibration)
        pstats.Stats(profile).sort_stats("cumtime").print_stats("corsair_analysis", 30)


if __name__ == "__main__":
    main()
