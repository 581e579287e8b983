"""How well a calibration finds a plate that varies along the slit, from the emulator's frames.

For each case and term, it prints in how many seeds the term was kept, its stated error, and the root mean square z of
its actual error over that, which should be near 1.

Example: python tools/benchmarks/along_slit.py --seeds 20
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
from slit_bench import bench, lamp_run, true_terms

from corsair_analysis import calibrate, draws_at, summarize

ETALON = {"plate": {"thickness_mm": 1.6, "reflectance": 0.001, "etalon_gradient_deg": 120}}


def gradient(size: float) -> dict[str, Any]:
    return {"gradient": {"pol_offset_deg": size, "pol_retardance_deg": 4 * size}}


CASES: dict[str, dict[str, Any]] = {
    "uniform": {},
    "a third": gradient(1 / 3),
    "1° and 4°": gradient(1),
    "three times": gradient(3),
    "two beams": gradient(1) | {"beams": 2},
    "thick etalon": gradient(1) | ETALON,
    "rolling read-out": {"rolling_readout_s": 1.48},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    for name, keys in CASES.items():
        found, warned = defaultdict(list), 0
        for seed in range(100, 100 + seeds):
            with tempfile.TemporaryDirectory() as folder:
                run = lamp_run(bench(seed, **keys), Path(folder), turning="rolling_readout_s" in keys)
                calibration = calibrate(run, engine="stanli", cu_retardance=1.6, draws=500, seed=seed)
            draws, (fit,) = draws_at(calibration, force=True), summarize(calibration)["fits"]
            warned += any("across the field" in warning for warning in fit["warnings"])
            for term, true in true_terms(keys).items():
                if term in draws:
                    found[term].append((draws[term].mean() - true, draws[term].std()))
        print(f"{name}: {warned} of {seeds} warn of the field")
        for term, pairs in found.items():
            error, sd = np.degrees(pairs).T
            print(f"  {term:22} kept {len(sd):3}  sd {sd.mean():.4f}°  z {np.sqrt(np.mean((error / sd) ** 2)):.2f}")


if __name__ == "__main__":
    main()
