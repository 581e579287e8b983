"""Do large tables give their true parameters, up to the limit of 20,000 exposures?

python tools/benchmarks/calibration_sizes.py [--rows N ...] [--draws N]

The readings come from katsu's optics. The exit status is 1 if a fit does not converge, or misses a true value by
four standard deviations.
"""

import argparse
import sys
import time

import _support  # noqa: F401
import numpy as np
from lab_bench import TRUTH, Bench

from corsair_analysis import calibrate, summarize
from corsair_analysis.calibration.simulation import random_states


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[401, 6100, 20_000])
    parser.add_argument("--draws", type=int, default=500)
    options = parser.parse_args()
    passed = True
    for rows in options.rows:
        rng, start = np.random.default_rng(rows), time.perf_counter()
        table = Bench(jitter=1e-3).read(random_states(rows, rng), rng)
        (fit,) = summarize(calibrate(table, engine="stanli", draws=options.draws))["fits"]
        found = fit["parameters"]
        worst = max(abs(found[name]["mean"] - true) / found[name]["sd"] for name, true in TRUTH.items())
        seconds = time.perf_counter() - start
        print(f"{rows} rows: converged {fit['converged']}, largest |z| {worst:.2f}, {seconds:.0f} s", *fit["warnings"])
        passed &= fit["converged"] and worst < 4
    return not passed


if __name__ == "__main__":
    sys.exit(main())
