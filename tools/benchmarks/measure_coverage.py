"""Do the 94 % intervals of `measure` hold the truth 94 times in 100?

python tools/benchmarks/measure_coverage.py [SCENARIO...] [--cases N]

Each case has a bench, a light and a sample of its own, and a real calibration on 50 random states.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import _support  # noqa: F401
import numpy as np
from lab_bench import TRUTH, Bench, dual_rotation, modulation, on_sphere, sample

from corsair_analysis import calibrate, measure
from corsair_analysis.calibration.simulation import random_states
from corsair_analysis.optics import half_turn

BENCHES = {
    "constant": Bench(noise=5, dark=100),
    "jitter": Bench(jitter=1e-3),
    "photons": Bench(electrons_per_unit=100),
    "flicker": Bench(flicker=5e-3),
    "two-beams": Bench(second_beam=0.9, flicker=0.02, jitter=2e-4, electrons_per_unit=1000),
    "outliers": Bench(noise=5),
}
VARIANTS = {
    "constant": {"10 × fainter": {"source": 1e3}, "100 × brighter": {"source": 1e6}, "wander": {"wander": 3e-3}},
    "photons": {"100 × fainter": {"source": 100}, "100 × brighter": {"source": 1e6}},
    "two-beams": {"wander": {"wander": 0.03}},
    "outliers": {"one reading 20 sd off": {"outlier": 100}},
}


def _axis(rng):
    return rng.uniform(-np.pi / 2, np.pi / 2), np.arcsin(rng.uniform(-1, 1)) / 2


def _light(rng):
    dop, (azimuth, ellipticity) = rng.uniform(0.1, 0.9), _axis(rng)
    stokes = np.append(1, dop * on_sphere(azimuth, ellipticity))
    return stokes, {"normalized_stokes": stokes, "dop": dop, "azimuth": azimuth, "ellipticity": ellipticity}


def _sample(rng):
    truth = {
        "retardance": rng.uniform(0.2, 2.9),
        "diattenuation": rng.uniform(0.05, 0.6),
        "depolarization": rng.uniform(0.02, 0.3),
        "transmission": rng.uniform(0.3, 0.6),
    }
    fast = _axis(rng)
    matrix = sample(**truth, fast=fast, axis=_axis(rng))
    return matrix, truth | {"mueller": matrix / matrix[0, 0], "retardance_azimuth": fast[0]}


def covered(result, truth):
    """Whether each interval holds its true value. An entry that is 1 by definition is left out."""
    found = {}
    for name, true in truth.items():
        mean, low, high = (result[name + ending].values[0] for ending in ("", "_low", "_high"))
        true = mean + half_turn(true - mean) if name.endswith("azimuth") else true
        found[name] = np.ravel((low <= true) & (true <= high))[name in ("mueller", "normalized_stokes") :]
    return found


def _measurements(bench, calibration, rng):
    stokes, truth = _light(rng)
    truth["stokes"] = bench.source * stokes
    for states in (8, 16):
        yield f"light, {states} states", measure(bench.read(modulation(states), rng, light=stokes), calibration), truth
    matrix, truth = _sample(rng)
    truth["transmission"] *= bench.source / Bench.source
    yield "sample", measure(bench.read(dual_rotation(), rng, sample=matrix), calibration, mueller=True), truth


def _edges(bench, calibration, rng):
    """Where a degree of polarisation, or a retardance, is at its limit; and an azimuth at its wrap."""
    for name, stokes, truth in [
        ("unpolarised", [1, 0, 0, 0], {"dop": 0, "dolp": 0}),
        ("weakly polarised", [1, 1e-3, 0, 0], {"dop": 1e-3, "dolp": 1e-3}),
        ("vertical", [1, -1, 0, 0], {"dop": 1, "azimuth": np.pi / 2}),
        ("circular", [1, 0, 0, 1], {"dop": 1, "ellipticity": np.pi / 4}),
    ]:
        yield name, measure(bench.read(modulation(), rng, light=np.array(stokes)), calibration), truth
    for name, retardance in [("air", 0.0), ("half-wave plate", np.pi)]:
        readings = bench.read(dual_rotation(), rng, sample=sample(retardance, (0.3, 0)))
        truth = {"retardance": retardance, "diattenuation": 0, "depolarization": 0}
        yield name, measure(readings, calibration, mueller=True), truth


def trials(scenario, cases):
    """For each kind of measurement, the coverage of each entry of each quantity, and how often it drew a warning."""
    hits = defaultdict(lambda: defaultdict(list))
    for rng in np.random.default_rng([16, list(BENCHES).index(scenario)]).spawn(cases):
        bench = replace(BENCHES[scenario], truth={name: x + rng.uniform(-0.03, 0.03) for name, x in TRUTH.items()})
        calibration = calibrate(bench.read(random_states(50, rng), rng), engine="stanli", draws=500)
        found = [*_measurements(bench, calibration, rng)]
        for variant, changes in VARIANTS.get(scenario, {}).items():
            more = _measurements(replace(bench, **changes), calibration, rng)
            found += [(f"{kind}, {variant}", *rest) for kind, *rest in more]
        if scenario == "constant":
            found += _edges(bench, calibration, rng)
        for kind, result, truth in found:
            warnings = result["warnings"].item().splitlines()
            expected = ("Calibration:", "The transmission is", "The retardance may be half")
            warned = [any(not warning.startswith(expected) for warning in warnings)]
            for name, hit in (covered(result, truth) | {"warned": warned}).items():
                hits[kind][name].append(hit)
    return {kind: {name: np.mean(hit, axis=0) for name, hit in names.items()} for kind, names in hits.items()}


def _shown(shares):
    extremes = f" ({100 * shares.min():.0f}-{100 * shares.max():.0f})" if len(shares) > 1 else ""
    return f"{100 * shares.mean():.1f}{extremes}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(BENCHES), metavar="|".join(BENCHES))
    parser.add_argument("--cases", type=int, default=300)
    arguments = parser.parse_args()
    for scenario in arguments.scenarios:
        print(f"{scenario}: per cent of {arguments.cases} cases (and the range over entries)", flush=True)
        for kind, names in trials(scenario, arguments.cases).items():
            print(f"  {kind}: " + ", ".join(f"{name} {_shown(shares)}" for name, shares in names.items()), flush=True)
