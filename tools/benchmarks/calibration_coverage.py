"""Are the calibration's intervals honest, and does the jitter likelihood beat the paper's?

python tools/benchmarks/calibration_coverage.py [coverage|sbc|jitter|range] [--benches N]
"""

import argparse

import numpy as np
from scipy import stats

from corsair_analysis import calibrate, draws_at, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate

OPTICAL = [*PAPER_TRUTH, "cu_polarizer_offset"]
SIX_WITH_JITTER = {"base": "paper", "parameters": {"angle_jitter": {}}}
_HALF_WIDTHS = {name: 0.3 if name.endswith("retardance") else 0.05 for name in OPTICAL} | {"gain": 0.2, "dark": 0.05}
_CENTRES = dict.fromkeys(_HALF_WIDTHS, 0.0) | {"cu_retardance": np.pi / 2, "pol_retardance": 2.2, "gain": 1.0}


def _bench(rng):
    return {name: _CENTRES[name] + width * rng.uniform(-1, 1) for name, width in _HALF_WIDTHS.items()}


def _fit(readings, **options):
    calibration = calibrate(readings, engine="stanli", draws=500, **options)
    return summarize(calibration)["fits"][0], draws_at(calibration, force=True)


def _tally(trials):
    """For each parameter: how often its HDI held the truth, and the p-value that the truth's ranks are uniform."""
    names = [name for name in trials[0][0] if name in trials[0][1]["parameters"]]
    result = {}
    for name in names:
        intervals = [(fit["parameters"][name], truth[name]) for truth, fit, _ in trials]
        ranks = [np.mean(draws[name] < truth[name]) for truth, _, draws in trials]
        covered = np.mean([found["hdi_low"] <= true <= found["hdi_high"] for found, true in intervals])
        result[name] = covered, stats.kstest(ranks, "uniform").pvalue
    return result, np.mean([bool(fit["warnings"]) for _, fit, _ in trials])


def coverage(benches):
    """The default lab model on benches with the paper's noise."""
    trials = []
    for rng in np.random.default_rng(1).spawn(benches):
        truth = _bench(rng)
        trials.append((truth, *_fit(simulate(truth, 50, rng=rng))))
    return _tally(trials)


def simulation_based_calibration(benches):
    """The lab model with every true value, the noise too, drawn from the very prior that it is given."""
    priors = {"sigma": {"sd": 2e-4}, "angle_jitter": {"sd_deg": np.degrees(1e-3)}}
    for name, width in _HALF_WIDTHS.items():
        suffix, factor = ("_deg", 180 / np.pi) if name.endswith(("offset", "retardance")) else ("", 1)
        priors[name] = {
            f"low{suffix}": factor * (_CENTRES[name] - width),
            f"high{suffix}": factor * (_CENTRES[name] + width),
        }
    trials = []
    for rng in np.random.default_rng(2).spawn(benches):
        truth = _bench(rng) | {"sigma": rng.rayleigh(2e-4), "angle_jitter": abs(rng.normal(0, 1e-3))}
        readings = simulate(truth, 50, jitter=truth["angle_jitter"], noise=truth["sigma"] / truth["gain"], rng=rng)
        trials.append((truth, *_fit(readings, model={"parameters": priors})))
    return _tally(trials)


def jitter_gain(benches):
    """RMS error of the paper's likelihood over that of the jitter likelihood, on the same readings."""
    errors = []
    for rng in np.random.default_rng(3).spawn(benches):
        readings = simulate(PAPER_TRUTH, 50, rng=rng)
        fits = [_fit(readings, model=model)[1] for model in ("paper", SIX_WITH_JITTER)]
        errors.append([[draws[name].mean() - true for name, true in PAPER_TRUTH.items()] for draws in fits])
    paper, ours = np.sqrt(np.mean(np.square(errors), axis=0))
    return dict(zip(PAPER_TRUTH, paper / ours, strict=True))


def whole_range(benches):
    """Outcomes for truths anywhere in the lab model's prior. A third of the plates are within 5° of a half wave."""
    outcomes = {"right": 0, "right, with a warning": 0, "wrong, with a warning": 0, "confidently wrong": 0}
    for case, rng in enumerate(np.random.default_rng(4).spawn(benches)):
        truth = {name: rng.uniform(-np.pi / 4, np.pi / 4) for name in OPTICAL if name.endswith("offset")}
        truth |= {"lamp_q": rng.uniform(-0.7, 0.7), "lamp_u": rng.uniform(-0.7, 0.7), "gain": 10 ** rng.uniform(-6, 7)}
        truth["dark"] = truth["gain"] * rng.uniform(0, 0.2)
        plates = np.where(rng.random(2) < 1 / 3, np.radians(rng.uniform(175, 185, 2)), rng.uniform(0, 2 * np.pi, 2))
        nominals = {}
        if case % 2:
            guesses = plates + np.radians(rng.uniform(-60, 60, 2))
            nominals = dict(zip(("cu_retardance", "pol_retardance"), np.maximum(guesses, 0.15), strict=True))
        elif plates[0] > np.pi:
            plates[0] = 2 * np.pi - plates[0]  # without nominal values, the prior ends at 180°
        truth["cu_retardance"], truth["pol_retardance"] = plates
        fit, draws = _fit(simulate(truth, 50, rng=rng), **nominals)
        right = all(abs(draws[name].mean() - truth[name]) < 5 * draws[name].std() for name in OPTICAL)
        outcomes[list(outcomes)[bool(fit["warnings"]) if right else 3 - bool(fit["warnings"])]] += 1
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["coverage", "sbc", "jitter", "range"])
    parser.add_argument("--benches", type=int)
    arguments = parser.parse_args()
    for part, study in (("coverage", coverage), ("sbc", simulation_based_calibration)):
        if arguments.part in (None, part):
            tally, warned = study(arguments.benches or 300)
            print(f"{study.__doc__} Target: 90 to 98 %, and uniform ranks. {warned:.1%} of fits had a warning.")
            for name, (covered, uniform) in tally.items():
                print(f"  {name:20} covered {covered:6.1%}   ranks uniform, p = {uniform:.2f}")
    if arguments.part in (None, "jitter"):
        ratios = jitter_gain(arguments.benches or 300)
        print(f"{jitter_gain.__doc__} Target: each at least 1, and 1.2 on average.")
        for name, ratio in {**ratios, "mean": np.mean(list(ratios.values()))}.items():
            print(f"  {name:20} {ratio:.2f}")
    if arguments.part in (None, "range"):
        print(f"{whole_range.__doc__} Target: none confidently wrong.\n ", whole_range(arguments.benches or 200))


if __name__ == "__main__":
    main()
