"""The angles that turning elements pass through during an exposure, as a rule for averaging over it."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

AngleAt = Callable[[str, float], float]
"""An element's true angle in radians, from its name and a time on the emulator's clock."""

Sweep = list[tuple[float, list[float]]]
"""Shares of an exposure, which sum to 1, each with the elements' angles."""

_PROBES = (0.0, 0.382, 1.0)  # unevenly spaced, so that whole turns do not pass for rest
_GLANCE = 1e-4  # the share of an exposure over which a speed is measured
_FEWEST_NODES, _MOST_NODES = 8, 1000


@cache
def _gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Places between 0 and 1, with their weights."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def sweep(angle_at: AngleAt, names: Sequence[str], start: float, seconds: float) -> Sweep:
    """One entry if nothing moves. Otherwise enough for the light, which varies with up to four times each angle."""

    def angles(place: float) -> list[float]:
        return [angle_at(name, start + place * seconds) for name in names]

    def turn_at_the_speed_of(place: float) -> float:
        steps = zip(angles(place), angles(place + _GLANCE), strict=True)
        return sum(abs(math.remainder(after - before, math.pi)) for before, after in steps) / _GLANCE

    first, *later = map(angles, _PROBES)
    if all(other == first for other in later):
        return [(1.0, first)]
    turn = max(map(turn_at_the_speed_of, _PROBES))
    count = min(_FEWEST_NODES + math.ceil(1.5 * turn), _MOST_NODES)
    return [(weight, angles(place)) for place, weight in _gauss_legendre(count)]
