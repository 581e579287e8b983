"""Whether the automatic corrections leave alone a Sun that is odd, seen by an instrument that is not.

First, two plasmas on one line of sight. Targets: no fringes are reported, b_los is what --skip fringes gives, and
b_los_moment covers the emission-weighted field 90 to 98 % of the time. Then ten odd scenes, with and without a sky,
with one beam over half a turn and two beams over two turns. Target: no correction moves the map's mean B_LOS by half
of that mean's error.

Example: python tools/benchmarks/no_harm.py --seed 1
"""

import argparse
from itertools import product
from typing import NamedTuple

import _support  # noqa: F401
import numpy as np
import xarray as xr
from solar_scenes import PLATE, mean_field, observed, odd_scenes, two_plasmas

from corsair_analysis import reduce


class TwoPlasmas(NamedTuple):
    """Means in gauss, the percentage that the first moment covers, and whether the search for fringes did nothing."""

    true: float
    b_los: float
    moment: float
    moment_sd: float
    covered: float
    is_untouched: bool
    is_noted: bool


def with_two_plasmas(name: str, rng: np.random.Generator, shape: tuple[int, int], sky: float = 0.0) -> TwoPlasmas:
    plasmas, photons = two_plasmas(rng, shape)[name]
    cube, true = observed(plasmas, rng, shape, photons=photons, sky=sky, reach_nm=0.45), mean_field(plasmas)
    maps, plain = (reduce(cube, PLATE, spectra=False, skip=skip) for skip in ([], ["fringes"]))
    covered = abs(maps["b_los_moment"] - true) < 1.8808 * maps["b_los_moment_sd"]
    means = (
        float(np.mean(each))
        for each in (true, *(maps[f"b_los{key}"] for key in ("", "_moment", "_moment_sd")), 100 * covered)
    )
    is_untouched = not maps.attrs["corrections"]["fringes"]["acted"] and maps["b_los"].equals(plain["b_los"])
    return TwoPlasmas(*means, is_untouched, any("b_los_moment differ" in note for note in maps.attrs["notes"]))


def moves_of_the_mean(cube: xr.Dataset) -> dict[str, float]:
    """Return by how much each correction that acts moves the mean B_LOS, in units of that mean's photon error."""
    maps = reduce(cube, PLATE, spectra=False)
    weight = (maps["b_los_sd_photon"] ** -2.0).where(maps["b_los"].notnull(), 0)
    moves = {}
    for step in (step for step, found in maps.attrs["corrections"].items() if found["acted"]):
        change = maps["b_los"] - reduce(cube, PLATE, spectra=False, skip=[step])["b_los"]
        moves[step] = float(abs((weight * change).sum()) / np.sqrt(weight.sum()))
    return moves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=32, help="pixels along each side of a map")
    parser.add_argument("--only", default="", help="run the scenes whose names hold this")
    options = parser.parse_args()
    rng, shape, missed = np.random.default_rng(options.seed), (options.size, options.size), 0

    print(f"{'two plasmas':28} sky   true  b_los  moment     sd  covered  untouched  noted")
    for name, sky in product(two_plasmas(rng, shape), (0.0, 0.5)):
        if options.only in name:
            found = with_two_plasmas(name, rng, shape, sky)
            missed += not (met := found.is_untouched and 90 <= found.covered <= 98)
            figures = "{:6.2f} {:6.2f} {:7.2f} {:6.2f} {:6.1f} % {!s:>10} {!s:>6}".format(*found)
            print(f"{name:28} {sky} {figures} {'' if met else 'MISSED'}", flush=True)

    print(f"\n{'scene':22} sky beams  what each correction that acted did to the mean, in its sd")
    for (name, plasmas), sky, beams in product(odd_scenes(rng, shape).items(), (0.0, 0.5), (1, 2)):
        if options.only in name:
            moves = moves_of_the_mean(observed(plasmas, rng, shape, sky=sky, beams=beams, turns=2 * (beams - 1)))
            missed += not (met := max(moves.values()) < 0.5)
            listed = ", ".join(f"{step} {move:.2f}" for step, move in moves.items())
            print(f"{name:22} {sky} {beams:5}  {listed} {'' if met else 'MISSED'}", flush=True)
    print(f"{missed} targets missed")


if __name__ == "__main__":
    main()
