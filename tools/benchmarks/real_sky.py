"""How many pixels stay unflagged under each disturbance of a real sky, and how often their 94 % intervals hold.

Each case of sky_cases.py is run at a third, one and three times its size: once given what a user could know, and
once given nothing. Targets: given, 90 % unflagged and 90 to 98 % covered; given nothing, at least 88 % covered.
Region z, the RMS of error over stated error of B_LOS in 8 × 8 bins, should be 0.6 to 1.5 for what is given.

Example: python tools/benchmarks/real_sky.py --data ../shared/data
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import _support  # noqa: F401
import numpy as np
from sky_cases import AZIMUTH, B_LOS, CASES, SHARED, Scene

from corsair_analysis import reduce

Z_94 = 1.8808


class Score(NamedTuple):
    """Percentages, the median error of B_LOS in gauss, and the region z."""

    unflagged: float
    b_los: float
    azimuth: float
    velocity: float
    b_los_sd: float
    region_z: float


def score(name: str, size: float, informed: bool, scene: Scene, cubes: int = 1, bins: bool = False) -> Score:
    unflagged, found, in_bins = [], [], []
    for _ in range(cubes):
        case = CASES[name](scene, size)
        options = case.given if informed else {}
        products = reduce(case.cube, case.calibration, line_nm=case.rest_nm, lande=1.5, spectra=False, **options)
        if bins:
            summed = reduce(case.cube, case.calibration, line_nm=case.rest_nm, lande=1.5, binning=(8, 8), **options)
            in_bins += ((summed["b_los"] - B_LOS) / summed["b_los_sd"]).values[summed["b_los_ok"].values].tolist()
        good = products["flags"].values == 0
        unflagged.append(good.mean())
        truths = {"b_los": B_LOS, "azimuth": AZIMUTH, "velocity": case.velocity_km_s}
        covered = [
            abs(products[key].values - true) < Z_94 * products[f"{key}_sd"].values for key, true in truths.items()
        ]
        found.append(np.array([*covered, products["b_los_sd"].values])[:, good])
    *covered, sd = np.concatenate(found, axis=1)
    if not sd.size:
        return Score(0.0, *[np.nan] * 5)
    region_z = np.sqrt(np.mean(np.square(in_bins))) if in_bins else np.nan
    return Score(100 * np.mean(unflagged), *(100 * each.mean() for each in covered), np.median(sd), region_z)


def meets_target(name: str, informed: bool, found: Score) -> bool:
    if "no line" in name:
        return found.unflagged == 0
    if informed:
        regions_hold = not (found.region_z < 0.6 or found.region_z > 1.5)
        return regions_hold and found.unflagged >= 90 and 90 <= found.b_los <= 98 and 90 <= found.azimuth <= 98
    return name == "telescope" or found.unflagged == 0 or min(found.b_los, found.azimuth) >= 88


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[3] / "shared/data")
    parser.add_argument("--cubes", type=int, default=3, help="of 1000 pixels, for each figure")
    parser.add_argument("--shared-cubes", type=int, default=300, help="of 128 pixels, where all share one disturbance")
    parser.add_argument("--only", default="", help="run the cases whose names hold this")
    options = parser.parse_args()

    print(f"{'case':30} size given   unflagged  B_LOS azimuth velocity  sd (G) region z")
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in CASES if options.only in name):
            shape, cubes = ((8, 16), options.shared_cubes) if name in SHARED else ((25, 40), options.cubes)
            scene = Scene(np.random.default_rng(0), options.data, Path(folder), shape)
            for size in (1 / 3, 1, 3):
                for informed in (True, False)[: 1 + bool(CASES[name](scene, size).given)]:
                    found = score(name, size, informed, scene, cubes, bins=informed)
                    missed += not (met := meets_target(name, informed, found))
                    figures = "{:8.1f} % {:6.1f} {:7.1f} {:8.1f} {:7.2f} {:8.2f}".format(*found)
                    print(f"{name:30} {size:4.1f} {'yes' if informed else 'no':5} {figures} {'' if met else 'MISSED'}")
    print(f"{missed} targets missed")


if __name__ == "__main__":
    main()
