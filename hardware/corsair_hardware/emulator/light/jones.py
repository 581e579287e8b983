"""The light of the emulated bench, by Jones calculus.

This shares no code with the Mueller model that the calibration fits, so that a wrong sign there cannot
cancel itself. Angles are radians.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...settings.light import SampleTruth, Truth

Row = tuple[Any, Any]
"""A row vector, which gives the amplitude behind the analyser when applied to a field (Ex, Ey).

Multiplying it on the right by each element's Jones matrix carries it back towards the source.
"""


AngleAt = Callable[[str, float], float]
Quadrature = list[tuple[float, list[float]]]
_PROBES = (0.0, 0.382, 1.0)  # unevenly spaced, so that whole turns do not pass for rest
_SPEED_STEP = 1e-4  # the share of an exposure over which a speed is measured
_FEWEST_NODES, _MOST_NODES = 8, 1000


class Retardances(NamedTuple):
    """The two retardances where they are not those of `Truth`: numbers, or arrays that the results then follow."""

    cu_deg: Any
    pol_deg: Any


def _times_element(row: Row, angle: float, along: Any, across: Any) -> Row:
    """Carry a row back through an element that multiplies the field along, and across, its axis by these."""
    cos, sin = math.cos(angle), math.sin(angle)
    first = (row[0] * cos + row[1] * sin) * along
    second = (row[1] * cos - row[0] * sin) * across
    return first * cos - second * sin, first * sin + second * cos


def _phase_factor(retardance_deg: Any) -> Any:
    return math.e ** (1j * math.pi / 180 * retardance_deg)


def _times_sample(row: Row, sample: SampleTruth) -> Row:
    along = math.sqrt(sample.transmission * (1 + sample.diattenuation))
    across = math.sqrt(sample.transmission * (1 - sample.diattenuation))
    return _times_element(row, math.radians(sample.axis_deg), along, across * _phase_factor(sample.retardance_deg))


def _polarimeter(truth: Truth, pol_wp: float, pol_lp: float, plates: Retardances | None) -> Row:
    analyser = math.cos(pol_lp), math.sin(pol_lp)
    retardance_deg = plates.pol_deg if plates else truth.pol_retardance_deg
    return _times_element(analyser, pol_wp + math.radians(truth.pol_offset_deg), 1, _phase_factor(retardance_deg))


def _intensity(row: Row, i: Any, q: Any, u: Any, v: Any) -> Any:
    """row · J · row†, for the coherency matrix J = ½ (I + Q, U + iV; U - iV, I - Q)."""
    x, y = row
    cross = x * y.conjugate()
    return abs(x) ** 2 * (i + q) / 2 + abs(y) ** 2 * (i - q) / 2 + cross.real * u - cross.imag * v


def lamp_intensity(
    truth: Truth,
    cu_lp: float,
    cu_wp: float,
    pol_wp: float,
    pol_lp: float,
    plates: Retardances | None = None,
    sample: SampleTruth | None = None,
) -> Any:
    """The share of the lamp's light that reaches the detector."""
    delay = _phase_factor(plates.cu_deg if plates else truth.cu_retardance_deg)

    def from_the_lamp(row: Row) -> Any:
        row = _times_element(row, cu_wp + math.radians(truth.cu_offset_deg), 1, delay)
        row = _times_element(row, cu_lp + math.radians(truth.cu_polarizer_offset_deg), 1, 0)
        return _intensity(row, 1.0, truth.lamp_q, truth.lamp_u, 0.0)

    polarimeter = _polarimeter(truth, pol_wp, pol_lp, plates)
    if sample is None:
        return from_the_lamp(polarimeter)
    polarised = from_the_lamp(_times_sample(polarimeter, sample))
    transmitted = sum(from_the_lamp(_times_sample(component, sample)) for component in ((1, 0), (0, 1)))
    # The analyser passes half of what leaves the sample unpolarised.
    return (1 - sample.depolarization) * polarised + sample.depolarization * transmitted / 2


def sky_intensity(
    truth: Truth, stokes: ArrayLike, pol_wp: float, pol_lp: float, plates: Retardances | None = None
) -> Any:
    """What reaches the detector of `stokes` (4, ...), with the calibration unit out of the beam."""
    return _intensity(_polarimeter(truth, pol_wp, pol_lp, plates), *np.asarray(stokes, dtype=float))


@cache
def _gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Places between 0 and 1, with their weights."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def exposure_quadrature(angle_at: AngleAt, names: Sequence[str], start: float, seconds: float) -> Quadrature:
    """One entry if nothing moves. Otherwise enough for the light, which varies with up to four times each angle."""

    def angles(place: float) -> list[float]:
        return [angle_at(name, start + place * seconds) for name in names]

    def turn_at_the_speed_of(place: float) -> float:
        steps = zip(angles(place), angles(place + _SPEED_STEP), strict=True)
        return sum(abs(math.remainder(after - before, math.pi)) for before, after in steps) / _SPEED_STEP

    first, *later = map(angles, _PROBES)
    if all(other == first for other in later):
        return [(1.0, first)]
    turn = max(map(turn_at_the_speed_of, _PROBES))
    count = min(_FEWEST_NODES + math.ceil(1.5 * turn), _MOST_NODES)
    return [(weight, angles(place)) for place, weight in _gauss_legendre(count)]
