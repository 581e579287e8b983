"""How often 94 % intervals hold the truth for Stokes spectra without a variance, and through UCoMP's modulation.

Each row pools some scenes of 32 × 32 pixels with a field of 10 G. The noise is smoothed along the spectrum and the sky
with one kernel, as a resampling does. The last column is for B_LOS in bins of 4 × 4 pixels.

Example: python tools/benchmarks/stokes_coverage.py --scenes 4 --ucomp ../shared/data/sky/ucomp_modulation.txt
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product

import _support  # noqa: F401
import numpy as np
import xarray as xr
from stokes_cubes import KERNELS, as_dataset, noisy, scene, through, z_scores

from corsair_analysis import reduce

NAMES = ("b_los", "azimuth", "velocity", "line_width")
WINDOWS = {15: 0.07, 61: 0.03}  # the number of wavelengths, and their step in nm


def resampled(kernel: str, photons: bool, rng: np.random.Generator, stokes: np.ndarray, nm: np.ndarray) -> xr.Dataset:
    return as_dataset(1e-14 * noisy(rng, stokes, kernel, kernel, photons), nm)


def row(label: str, observe: Callable[..., xr.Dataset], pixels: int, seeds: range) -> None:
    scores: dict[str, list[np.ndarray]] = {name: [] for name in (*NAMES, "binned")}
    for seed in seeds:
        rng = np.random.default_rng([seed, *label.encode()])
        stokes, wavelength, truth = scene(rng, (32, 32), pixels, WINDOWS[pixels], continuum=rng.choice([0.02, 0.5]))
        cube = observe(rng, stokes, wavelength)
        products = reduce(cube, spectra=False)
        for name in NAMES:
            scores[name].append(z_scores(products, truth, name))
        scores["binned"].append(z_scores(reduce(cube, binning=(4, 4), spectra=False), {"b_los": 10}, "b_los"))
    covered = (f"{100 * np.mean(np.abs(z) < 1.88):10.1f}" for z in scores.values())  # a missing pixel is not covered
    print(f"{label:24} {pixels:6}", *covered, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kernels", nargs="*", default=list(KERNELS), choices=list(KERNELS))
    parser.add_argument("--ucomp", help="a file with the 4 × 4 modulation matrix")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.scenes)
    print(f"{'Noise':24} pixels", *(f"{name:>10}" for name in (*NAMES, "binned")))
    for kernel, photons, pixels in product(arguments.kernels, (True, False), WINDOWS):
        row(f"{kernel}, {'photons' if photons else 'even'}", partial(resampled, kernel, photons), pixels, seeds)
    if arguments.ucomp:
        row("UCoMP's modulation", partial(through, np.loadtxt(arguments.ucomp)), 15, seeds)


if __name__ == "__main__":
    main()
