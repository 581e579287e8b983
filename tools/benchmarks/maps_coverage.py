"""How often the combined 94 % intervals hold the truth, over repeated calibrations and observations.

Each trial calibrates the paper's simulated bench afresh, with the lab model, and observes the synthetic
corona at four exposures, so that first photon noise and then calibration and jitter dominate. The waveplate
jitters as much during the observation as during the calibration. Only unflagged pixels count.

Example: python tools/benchmarks/maps_coverage.py --trials 400
"""

import argparse

import numpy as np

from corsair_analysis import InputError, calibrate, modulate, reduce, synthetic_corona
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.optics import CORSAIR_SCHEME, half_turn

JITTER, VISITS, Z_94 = 1e-3, 16, 1.8808
EXPOSURES_S = (0.1, 1.0, 1e3, 1e6)
NAMES = ("stokes", "b_los", "azimuth")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    rng, corona = np.random.default_rng(options.seed), synthetic_corona(32, sky=0.02)
    results, refused = [], 0
    for trial in range(options.trials):
        calibration = calibrate(simulate(PAPER_TRUTH, jitter=JITTER, rng=rng), seed=trial)
        try:
            for exposure_s in EXPOSURES_S:
                actual = rng.normal(CORSAIR_SCHEME, JITTER / np.sqrt(VISITS))
                cube = modulate(corona, PAPER_TRUTH, exposure_s, pol_wp=actual, rng=rng)
                cube = cube.assign_coords(pol_wp_deg=("state", np.degrees(CORSAIR_SCHEME)), visits=VISITS)
                products = reduce(cube, calibration)
                good = products["flags"] == 0
                for name in NAMES:
                    found, sd, sd_cal = (products.variables[name + part] for part in ("", "_sd", "_sd_cal"))
                    error = found - corona.variables[name] * (exposure_s if name == "stokes" else 1)
                    error = error.copy(data=half_turn(error.values)) if name == "azimuth" else error
                    figures = (abs(error) < Z_94 * sd, (sd_cal / sd) ** 2)
                    results.append([float(figure.where(good.variable).mean()) for figure in figures])
        except InputError:
            refused += 1

    table = 100 * np.reshape(results, (-1, len(EXPOSURES_S), len(NAMES), 2))
    print(f"{len(table)} trials, and {refused} calibrations refused. Target: 91 to 97 % covered.")
    print("exposure  quantity  covered (± standard error)  calibration's share of the variance")
    for row, exposure_s in enumerate(EXPOSURES_S):
        for column, name in enumerate(NAMES):
            covered, share = table[:, row, column].T
            error = covered.std() / np.sqrt(len(covered))
            print(f"{exposure_s:7g} s {name:9} {covered.mean():5.1f} ± {error:.1f} % {share.mean():22.1f} %")


if __name__ == "__main__":
    main()
