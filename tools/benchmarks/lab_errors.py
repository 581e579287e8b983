"""Is a number ever wrong without a word, when the bench is not what the calibration or the model takes it to be?

angles   Zeros, directions, scales and shifts change between a calibration and its use.
missing  Each bench has one term that the model lacks. As many sound benches show what the widening costs.
nominal  Lights are measured with no calibration, through plates that are drawn from the stated tolerance.

Example: python tools/benchmarks/lab_errors.py missing --cases 200 --seed 1
"""

import argparse
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import _support  # noqa: F401
import numpy as np
from calibration_benches import MISSING_TERMS, with_missing_term
from changed_bench import run_trial, table_trial
from lab_bench import through_nominal_plate
from measure_coverage import covered

from corsair_analysis import calibrate, measure, summarize

POLARIMETER = ("pol_retardance", "pol_offset")


def angles(generators):
    """Count the samples, lights and maps that were right, refused, or wrong by over 6 sd in any value."""
    for change in ("zero_deg", "direction", "scale", "shift_deg"):
        outcomes, largest = Counter(right=0, refused=0, wrong=0), 0.0
        for rng in generators:
            with tempfile.TemporaryDirectory() as folder:
                is_run = change in ("zero_deg", "direction")
                errors = run_trial(change, rng, Path(folder)) if is_run else table_trial(change, rng)
            outcomes.update("refused" if z is None else "right" if z < 6 else "wrong" for z in errors.values())
            largest = max([largest, *filter(None, errors.values())])
        print(f"{change}: {dict(outcomes)}, largest error {largest:.1f} sd", flush=True)


def _fit(term, rng):
    """Return whether a bench's fit converged, and the polarimeter's errors and sds, with and without the widening."""
    truth, readings = with_missing_term(term, rng)
    tree = calibrate(readings, engine="stanli", draws=400, cu_retardance=np.pi / 2, pol_retardance=2.2)
    groups = "posterior", "sampled_posterior" if "sampled_posterior" in tree.children else "posterior"
    errors = np.array([[tree[group][name].values.ravel() - truth[name] for name in POLARIMETER] for group in groups])
    return summarize(tree)["fits"][0]["converged"], errors.mean(axis=-1), errors.std(axis=-1)


def missing(generators):
    """Count the fits that hold the polarimeter within 3 sd or are unconverged, and compare the sound ones' widths."""
    outcomes = defaultdict(list)
    for number, rng in enumerate(generators):
        term = MISSING_TERMS[number % len(MISSING_TERMS)]
        converged, error, sd = _fit(term, rng)
        honest = (np.abs(error) < 3 * sd).all(axis=1) | (not converged)
        for name in (term, "all"):
            outcomes[name].append([*honest, not converged])
    for name, rows in sorted(outcomes.items(), key=lambda item: item[0] == "all"):
        widened, plain, unconverged = np.sum(rows, axis=0)
        print(f"{name}: {widened} of {len(rows)} ({unconverged} unconverged; {plain} without the widening)", flush=True)
    growth = np.array([np.divide(*_fit(None, rng)[2]) for rng in generators])
    print(f"sound: {(growth > 1).any(axis=1).sum()} were widened, and the mean sd grew by {growth.mean() - 1:.1%}")


def nominal(generators):
    """Give the per cent of 94 % intervals that hold the light's Q/I, U/I, V/I and degree of polarisation."""
    for name, options in {
        "16 states": {"noise": 10},
        "8 states": {"noise": 10, "states": 8},
        "1 % flicker": {"flicker": 0.01},
        "two beams": {"second_beam": 0.9, "flicker": 0.02, "electrons_per_unit": 100},
        "only the retardance is off": {"noise": 10, "offset_sd_deg": 0, "diattenuation_sd": 0},
    }.items():
        hits = []
        for rng in generators:
            stokes, readings = through_nominal_plate(rng, **options)
            truth = {"normalized_stokes": stokes, "dop": np.linalg.norm(stokes[1:])}
            hits.append(np.concatenate([*covered(measure(readings, pol_retardance=np.pi / 2), truth).values()]))
        print(f"{name}: {100 * np.mean(hits):.1f}, of {np.round(100 * np.mean(hits, axis=0), 1)}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (angles, missing, nominal)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(studies), metavar="|".join(studies))
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for study in arguments.studies:
        studies[study](np.random.default_rng(arguments.seed).spawn(arguments.cases))
