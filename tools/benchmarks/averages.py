"""Whether 8 × 8 bins of a 2 G corona are right within their errors, under each flaw of an instrument like CORSAIR.

Each case of tests/support/instrument_cases.py is run at a third, one and three times its size, with one beam and two,
and with each motion of the plate. Region z is the RMS of error over stated error in the bins. Targets: 90 % of pixels
kept; region z of 0.6 to 1.5; and, for a flaw that is locked to the plate or the optics, a stated error of at most 1.3
times the clean one. A scheme that cannot remove a flaw must draw a note that says what to change.

Example: python tools/benchmarks/averages.py --seeds 2
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import _support  # noqa: F401
import numpy as np
from instrument_cases import CASES, IN_TIME, MOTIONS, Corona, record

from corsair_analysis import reduce
from corsair_analysis.optics import half_turn


class Score(NamedTuple):
    """The percentage of pixels kept, the region z, and the median stated errors of B_LOS in gauss."""

    kept: float
    b_los_z: float
    azimuth_z: float
    pixel_sd: float
    bin_sd: float
    is_advised: bool


def score(
    name: str,
    size: float,
    motion: str,
    beams: int,
    seeds: range,
    shape: tuple[int, int] = (48, 32),
    pixels: bool = True,
    **options: object,
) -> Score:
    found, is_advised = [], True
    for seed in seeds:
        shifted = {"dolp": 0.1, "linear_shift_km_s": 1.5} if name == "Q and U into V" else {}
        corona = Corona(np.random.default_rng([seed, MOTIONS.index(motion), beams, round(3 * size)]), shape, **shifted)
        with tempfile.TemporaryDirectory() as folder:
            given = record(Path(folder, "sky.zarr"), corona, CASES[name].times(size), motion, beams)
            bins = reduce(*given, binning=(8, 8), spectra=False, **options)
            maps = reduce(*given, spectra=False, **options) if pixels else bins
        truth = corona.binned(8)
        errors = bins["b_los"].values - truth["b_los"], half_turn(bins["azimuth"].values - truth["azimuth"])
        z = [np.mean((error / bins[f"{key}_sd"].values) ** 2) for key, error in zip(truth, errors, strict=True)]
        kept = 100 * min(each["b_los_ok"].values.mean() for each in (maps, bins))
        found.append([kept, *z, *(np.nanmedian(each["b_los_sd"]) for each in (maps, bins))])
        is_advised &= any("over a whole turn" in note for note in bins.attrs["notes"])
    kept, b_los, azimuth, pixel_sd, bin_sd = np.mean(found, axis=0)
    return Score(kept, np.sqrt(b_los), np.sqrt(azimuth), pixel_sd, bin_sd, is_advised)


def verdict(name: str, found: Score, clean: Score) -> str:
    is_right = found.kept >= 90 and all(0.6 <= z <= 1.5 for z in (found.b_los_z, found.azimuth_z))
    is_tight = name in IN_TIME or max(found.pixel_sd / clean.pixel_sd, found.bin_sd / clean.bin_sd) <= 1.3
    return "met" if is_right and is_tight else "advised" if found.is_advised and "wobbles" in name else "MISSED"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="for each figure; changes in time get four times as many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the cases whose names hold this")
    parser.add_argument("--sizes", type=float, nargs="+", default=[1 / 3, 1, 3])
    parser.add_argument("--motions", nargs="+", default=MOTIONS, choices=MOTIONS)
    parser.add_argument("--beams", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()

    print(f"{'case':17} {'motion':15} beams size   kept  z B_LOS  z azimuth  pixel (G)  bin (G)")
    verdicts = []
    for motion, beams in product(options.motions, options.beams):
        for name in (name for name in CASES if options.only in name or name == "clean"):
            seeds = range(options.first_seed, options.first_seed + options.seeds * (4 if name in IN_TIME else 1))
            for size in [1.0] if name == "clean" else options.sizes:
                found = score(name, size, motion, beams, seeds)
                if name == "clean":
                    clean = found
                verdicts.append(verdict(name, found, clean))
                figures = "{:5.0f} % {:7.2f} {:10.2f} {:10.2f} {:8.3f}".format(*found)
                print(f"{name:17} {motion:15} {beams:5} {size:4.1f} {figures}  {verdicts[-1]}", flush=True)
    print(", ".join(f"{verdicts.count(each)} {each}" for each in ("met", "advised", "MISSED")))


if __name__ == "__main__":
    main()
