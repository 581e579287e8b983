"""The whole error budget of a cube at the paper's size, beside one plain NumPy point estimate.

The cube is 400 × 400 × 15 × 8, in memory, with photon noise, and the calibration has 4000 draws. The two take
turns, and the best times are compared.

Example: python tools/benchmarks/maps_speed.py
"""

import time
from collections.abc import Callable

import numpy as np

from corsair_analysis import calibrate, modulate, reduce, synthetic_corona
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.maps.lines import LINES
from corsair_analysis.optics import Array, modulation_matrix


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


def main() -> None:
    rng = np.random.default_rng(0)
    calibration = calibrate(simulate(PAPER_TRUTH, rng=rng))
    cube = modulate(synthetic_corona(400), PAPER_TRUTH, 100, rng=rng)
    draws = reduce(cube, calibration).attrs["draws"]
    works = (lambda: point_estimate(cube["intensity"].values, 0.16), lambda: reduce(cube, calibration))
    point, whole = np.min([[seconds(work) for work in works] for _ in range(7)], axis=0)
    print(f"one point estimate     {point:.3f} s")
    print(f"reduce, {draws} draws     {whole:.3f} s = {whole / point:.1f} point estimates (target: at most 10)")
    print(f"a loop over the draws would take {draws * point / whole:.0f} times as long (target: over 400)")


if __name__ == "__main__":
    main()
