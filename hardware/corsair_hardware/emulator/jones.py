"""The light of the emulated bench, by Jones calculus.

This shares no code with the Mueller model that the calibration fits, so that a wrong sign there cannot
cancel itself. Angles are radians.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..light_settings import Sample, Truth

Row = tuple[Any, Any]
"""A row vector, which gives the amplitude behind the analyser when applied to a field (Ex, Ey).

Multiplying it on the right by each element's Jones matrix carries it back towards the source.
"""


class Plates(NamedTuple):
    """The two retardances where they are not those of `Truth`: numbers, or arrays that the results then follow."""

    cu_deg: Any
    pol_deg: Any


def _behind(row: Row, angle: float, along: Any, across: Any) -> Row:
    """Carry a row back through an element that multiplies the field along, and across, its axis by these."""
    cos, sin = math.cos(angle), math.sin(angle)
    first = (row[0] * cos + row[1] * sin) * along
    second = (row[1] * cos - row[0] * sin) * across
    return first * cos - second * sin, first * sin + second * cos


def _delay(retardance_deg: Any) -> Any:
    return math.e ** (1j * math.pi / 180 * retardance_deg)


def _behind_sample(row: Row, sample: Sample) -> Row:
    along = math.sqrt(sample.transmission * (1 + sample.diattenuation))
    across = math.sqrt(sample.transmission * (1 - sample.diattenuation))
    return _behind(row, math.radians(sample.axis_deg), along, across * _delay(sample.retardance_deg))


def _polarimeter(truth: Truth, pol_wp: float, pol_lp: float, plates: Plates | None) -> Row:
    analyser = math.cos(pol_lp), math.sin(pol_lp)
    retardance_deg = plates.pol_deg if plates else truth.pol_retardance_deg
    return _behind(analyser, pol_wp + math.radians(truth.pol_offset_deg), 1, _delay(retardance_deg))


def _power(row: Row, i: Any, q: Any, u: Any, v: Any) -> Any:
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
    plates: Plates | None = None,
    sample: Sample | None = None,
) -> Any:
    """The share of the lamp's light that reaches the detector."""
    delay = _delay(plates.cu_deg if plates else truth.cu_retardance_deg)

    def from_the_lamp(row: Row) -> Any:
        row = _behind(row, cu_wp + math.radians(truth.cu_offset_deg), 1, delay)
        row = _behind(row, cu_lp + math.radians(truth.cu_polarizer_offset_deg), 1, 0)
        return _power(row, 1.0, truth.lamp_q, truth.lamp_u, 0.0)

    polarimeter = _polarimeter(truth, pol_wp, pol_lp, plates)
    if sample is None:
        return from_the_lamp(polarimeter)
    polarised = from_the_lamp(_behind_sample(polarimeter, sample))
    transmitted = sum(from_the_lamp(_behind_sample(component, sample)) for component in ((1, 0), (0, 1)))
    # The analyser passes half of what leaves the sample unpolarised.
    return (1 - sample.depolarization) * polarised + sample.depolarization * transmitted / 2


def sky_intensity(truth: Truth, stokes: ArrayLike, pol_wp: float, pol_lp: float, plates: Plates | None = None) -> Any:
    """What reaches the detector of `stokes` (4, ...), with the calibration unit out of the beam."""
    return _power(_polarimeter(truth, pol_wp, pol_lp, plates), *np.asarray(stokes, dtype=float))
