"""States chosen in the loop against the paper's 50 random ones, on the emulator's Jones optics.

python tools/benchmarks/closed_loop.py [--benches N]
"""

import argparse

import numpy as np
from calibration_coverage import SIX_WITH_JITTER

from corsair_analysis import Goal, calibrate, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states
from corsair_analysis.design.loop import calibrate_in_rounds
from corsair_analysis.optics import ELEMENTS
from corsair_hardware.emulator.light.jones import lamp_intensity
from corsair_hardware.settings.light import Truth

COLUMNS = [f"{name}_deg" for name in ELEMENTS]


class Bench:
    """Optics near the paper's, with its 1e-3 rad of jitter and 1e-4 of noise. It keeps what it has measured."""

    def __init__(self, truth, rng):
        angles = {f"{name}_deg": np.degrees(value) for name, value in truth.items() if "lamp" not in name}
        self.optics, self.rng, self.rows = (Truth(lamp_q=truth["lamp_q"], lamp_u=truth["lamp_u"], **angles), rng, [])

    def measure(self, states_deg):
        for state in states_deg:
            actual = np.radians(state) + self.rng.normal(0, [1e-3, 1e-3, 1e-3, 0])
            self.rows.append([*state, lamp_intensity(self.optics, *actual) + self.rng.normal(0, 1e-4)])
        return dict(zip([*COLUMNS, "intensity"], np.transpose(self.rows), strict=True))

    def measure_design(self, design):
        return self.measure(np.stack([design[name].values[:, 0] for name in COLUMNS], -1))


def trial(rng):
    """Error, posterior SD and coverage (method, parameter, 3) of the paper's method, and of 30 and 50 chosen states."""
    truth = {name: x + rng.uniform(-1, 1) * (0.2 if "retardance" in name else 0.03) for name, x in PAPER_TRUTH.items()}
    fits = [calibrate(Bench(truth, rng).measure(np.degrees(random_states(50, rng))), model="paper", engine="stanli")]
    rounds = calibrate_in_rounds(
        Bench(truth, rng).measure_design, Goal(1e-9), max_states=50, batch=6,
        model=SIX_WITH_JITTER, engine="stanli", seed=int(rng.integers(2**31)),
    )  # fmt: skip
    fits += [done.calibration for done in rounds if done.states in (30, 50)]
    found = [[(summarize(fit)["fits"][0]["parameters"][name], x) for name, x in truth.items()] for fit in fits]
    return [[(p["mean"] - x, p["sd"], p["hdi_low"] <= x <= p["hdi_high"]) for p, x in method] for method in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=100)
    results = np.array([trial(rng) for rng in np.random.default_rng(0).spawn(parser.parse_args().benches)])
    rms, covered = np.sqrt(np.mean(results[..., 0] ** 2, axis=0)), results[..., 2].mean(axis=0)
    print(
        "Targets: with 50 states 2.5 for lamp and retardances and 1 for offsets; with 30 states 1; coverage 88 to 99 %."
    )
    print(f"The ratios of RMS errors are uncertain by {len(results) ** -0.5:.0%}.")
    print(f"{'':16}{'paper: RMS':>12}{'covered':>9}{'30: ratio':>12}{'covered':>9}{'50: ratio':>12}{'covered':>9}")
    for k, name in enumerate(PAPER_TRUTH):
        ours = "".join(f"{rms[0, k] / rms[method, k]:12.2f}{covered[method, k]:9.0%}" for method in (1, 2))
        print(f"{name:16}{rms[0, k]:12.1e}{covered[0, k]:9.0%}{ours}")


if __name__ == "__main__":
    main()
