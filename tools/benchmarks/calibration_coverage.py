"""Are the calibration's intervals honest, is it never converged and wrong, and does it beat the paper's likelihood?

python tools/benchmarks/calibration_coverage.py [PART ...] [--benches N] [--seed N] [--verbose]
"""

import argparse
from collections import Counter
from itertools import product

import _support  # noqa: F401
import numpy as np
from calibration_benches import (
    CENTRES,
    HALF_WIDTHS,
    NOISES,
    OPTICAL,
    SETUP_ERRORS,
    anywhere,
    ordinary,
    with_setup_error,
)
from scipy import stats

from corsair_analysis import calibrate, draws_at, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate

SIX_WITH_JITTER = {"base": "paper", "parameters": {"angle_jitter": {}}}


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
    return result, Counter(fit["warnings"][0][:40] for _, fit, _ in trials if fit["warnings"])


def coverage(benches, noise="papers_noise", seed=1):
    """The default lab model, on benches near the paper's. A wobble's term is freed."""
    trials = []
    for rng in np.random.default_rng(seed).spawn(benches):
        truth = ordinary(rng)
        trials.append((truth, *_fit(NOISES[noise](truth, rng), free=["pol_wobble"] * (noise == "wobble"))))
    return _tally(trials)


def simulation_based_calibration(benches):
    """The lab model with every true value, the noise too, drawn from the very prior that it is given."""
    priors = {"sigma": {"sd": 2e-4}, "angle_jitter": {"sd_deg": np.degrees(1e-3)}}
    priors |= {"shot_noise": {"fixed": 0}, "flicker": {"fixed": 0}}
    for name, width in HALF_WIDTHS.items():
        suffix, factor = ("_deg", 180 / np.pi) if name.endswith(("offset", "retardance")) else ("", 1)
        priors[name] = {
            f"low{suffix}": factor * (CENTRES[name] - width),
            f"high{suffix}": factor * (CENTRES[name] + width),
        }
    trials = []
    for rng in np.random.default_rng(2).spawn(benches):
        truth = ordinary(rng) | {"sigma": rng.rayleigh(2e-4), "angle_jitter": abs(rng.normal(0, 1e-3))}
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


def _is_right(truth, fit):
    """Whether each optical parameter that was fitted lies within 5 standard deviations, or as many and a period."""
    for name in set(OPTICAL) & set(fit["parameters"]):
        period = 2 * np.pi if name.endswith("retardance") else np.pi
        miss = (fit["parameters"][name]["mean"] - truth[name] + period / 2) % period - period / 2
        if abs(miss) > 5 * fit["parameters"][name]["sd"]:
            return False
    return True


def _as_noted(truth, fit):
    """The truths that give (nearly) the same readings, with the offsets that were fixed at 0.

    A half-wave plate halves any turn of what lies before it, and may then be taken with its axes exchanged.
    """
    fixed = [name for name in ("cu_polarizer_offset", "cu_offset") if name not in fit["parameters"]]
    turn = truth["cu_polarizer_offset"] * ("cu_polarizer_offset" in fixed)
    lamp = complex(truth["lamp_q"], truth["lamp_u"]) * np.exp(-2j * turn)
    for cu_turn, pol_turn in ((turn / 2, 0), (turn, turn / 2)) if fixed else ():
        cu_offset, pol_offset = truth["cu_offset"] - cu_turn, truth["pol_offset"] - pol_turn
        if "cu_offset" in fixed and np.cos(truth["cu_retardance"]) < 0:
            pol_offset -= cu_offset
        for cu, pol in product((0, 1), repeat=2):
            yield {
                "lamp_q": lamp.real, "lamp_u": lamp.imag, "cu_polarizer_offset": truth["cu_polarizer_offset"],
                "cu_offset": cu_offset + cu * np.pi / 2, "cu_retardance": (-1) ** cu * truth["cu_retardance"],
                "pol_offset": pol_offset + pol * np.pi / 2, "pol_retardance": (-1) ** pol * truth["pol_retardance"],
            }  # fmt: skip


def _mirror(truth):
    return truth | {name: -truth[name] for name in ("cu_retardance", "pol_retardance")}


def _outcome(truth, fit):
    if _is_right(truth, fit):
        return "right"
    if _is_right(_mirror(truth), fit):
        return "right but for the sign of V"
    if any(_is_right(bench, fit) or _is_right(_mirror(bench), fit) for bench in _as_noted(truth, fit)):
        return "right, given the offset that a note says was fixed"
    return "wrong"


def _show(case, truth, fit):
    print(f"  bench {case}:", *(f"{name} {np.degrees(truth[name]):.1f}" for name in OPTICAL[2:]))
    found = [(name, *np.degrees([x["mean"], x["sd"]])) for name, x in fit["parameters"].items() if name in OPTICAL[2:]]
    print("     found:", *("{} {:.1f}±{:.2f}".format(*each) for each in found), *fit["warnings"], sep="  ")


def whole_range(benches, seed=4, verbose=False):
    """Outcomes, and whether a warning came with them, for truths anywhere in the lab model's prior."""
    outcomes = Counter()
    for case, rng in enumerate(np.random.default_rng(seed).spawn(benches)):
        truth, nominals = anywhere(rng, with_nominals=case % 2)
        fit, _ = _fit(simulate(truth, 50, rng=rng), **nominals)
        outcome = _outcome(truth, fit)
        outcomes[outcome, "not converged" if not fit["converged"] else "warned" if fit["warnings"] else "silent"] += 1
        if verbose and (outcome == "wrong" or not fit["converged"] or (outcome != "right" and not fit["warnings"])):
            _show(f"{case}, {outcome}", truth, fit)
    return outcomes


def slips(benches, seed=5, verbose=False):
    """Outcomes for benches with one slip each."""
    outcomes = Counter()
    for case, rng in enumerate(np.random.default_rng(seed).spawn(benches)):
        slip = SETUP_ERRORS[case % len(SETUP_ERRORS)]
        truth, readings, nominals, words = with_setup_error(slip, rng)
        fit, _ = _fit(readings, **nominals)
        if fit["converged"]:
            outcome = "found the truth" if _is_right(truth, fit) else "CONVERGED AND WRONG"
        else:
            outcome = "named" if words in fit["warnings"][0] else "refused, but not named"
        outcomes[slip, outcome] += 1
        if verbose and outcome not in ("named", "found the truth"):
            _show(f"{case}, {slip}, {words}", truth, fit)
    return outcomes


def _print_tally(title, tally, warnings):
    print(f"{title}\n  Fits with a warning: {warnings.total()}", *(f"({n}: {text}...)" for text, n in warnings.items()))
    for name, (covered, uniform) in tally.items():
        print(f"  {name:20} covered {covered:6.1%}   ranks uniform, p = {uniform:.2f}", flush=True)


def _print_outcomes(title, outcomes):
    print(title, *(f"  {count:4}  {', '.join(key)}" for key, count in sorted(outcomes.items())), sep="\n", flush=True)


def main():
    everything = [*NOISES, "sbc", "jitter", "range", "slips"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(everything))
    parser.add_argument("--benches", type=int)
    parser.add_argument("--seed", type=int, help="for other benches than the recorded ones")
    parser.add_argument("--verbose", action="store_true", help="show the benches that went wrong")
    arguments = parser.parse_args()
    seed = {} if arguments.seed is None else {"seed": arguments.seed}
    for part in arguments.parts or everything:
        count = arguments.benches or (200 if part in ("range", "slips") else 300)
        if part in NOISES:
            title = f"{NOISES[part].__doc__} Targets for {count} benches: 91 to 97 %, and warnings on 2 % at most."
            _print_tally(title, *coverage(count, part, **seed))
        elif part == "sbc":
            _print_tally(simulation_based_calibration.__doc__, *simulation_based_calibration(count))
        elif part == "jitter":
            ratios = jitter_gain(count)
            print(f"{jitter_gain.__doc__} Target: each at least 1, and 1.2 on average.")
            for name, ratio in {**ratios, "mean": np.mean(list(ratios.values()))}.items():
                print(f"  {name:20} {ratio:.2f}")
        elif part == "range":
            title = f"{whole_range.__doc__} Target: 5 % wrong at most, and none silently."
            _print_outcomes(title, whole_range(count, verbose=arguments.verbose, **seed))
        elif part == "slips":
            title = f"{slips.__doc__} Target: none converged and wrong, and 90 % of the others named."
            _print_outcomes(title, slips(count, verbose=arguments.verbose, **seed))
        else:
            parser.error(f"choose from {', '.join(everything)}")


if __name__ == "__main__":
    main()
