"""The light of the emulated bench, by Jones calculus.

This shares no code with the Mueller model that the calibration fits, so that a wrong sign there cannot
cancel itself. Angles are radians.
"""

import cmath
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..light_settings import Truth

Row = tuple[complex, complex]
"""A row vector, which gives the amplitude behind the analyser when applied to a field (Ex, Ey).

Multiplying it on the right by each element's Jones matrix carries it back towards the source.
"""


def _behind(row: Row, angle: float, along: complex, across: complex) -> Row:
    """Carry a row back through an element that multiplies the field along, and across, its axis by these."""
    cos, sin = math.cos(angle), math.sin(angle)
    first, second = (row[0] * cos + row[1] * sin) * along, (row[1] * cos - row[0] * sin) * across
    return first * cos - second * sin, first * sin + second * cos


def _behind_plate(row: Row, angle: float, offset_deg: float, retardance_deg: float) -> Row:
    return _behind(row, angle + math.radians(offset_deg), 1, cmath.exp(1j * math.radians(retardance_deg)))


def _polarimeter(truth: Truth, pol_wp: float, pol_lp: float) -> Row:
    analyser = math.cos(pol_lp), math.sin(pol_lp)
    return _behind_plate(analyser, pol_wp, truth.pol_offset_deg, truth.pol_retardance_deg)


def _power(row: Row, i: Any, q: Any, u: Any, v: Any) -> Any:
    """row · J · row†, for the coherency matrix J = ½ (I + Q, U + iV; U - iV, I - Q)."""
    x, y = row
    cross = x * y.conjugate()
    return abs(x) ** 2 * (i + q) / 2 + abs(y) ** 2 * (i - q) / 2 + cross.real * u - cross.imag * v


def lamp_intensity(truth: Truth, cu_lp: float, cu_wp: float, pol_wp: float, pol_lp: float) -> float:
    """The share of the lamp's light that reaches the detector."""
    row = _polarimeter(truth, pol_wp, pol_lp)
    row = _behind_plate(row, cu_wp, truth.cu_offset_deg, truth.cu_retardance_deg)
    row = _behind(row, cu_lp + math.radians(truth.cu_polarizer_offset_deg), 1, 0)
    return float(_power(row, 1.0, truth.lamp_q, truth.lamp_u, 0.0))


def sky_intensity(truth: Truth, stokes: ArrayLike, pol_wp: float, pol_lp: float) -> Any:
    """What reaches the detector of `stokes` (4, ...), with the calibration unit out of the beam."""
    return _power(_polarimeter(truth, pol_wp, pol_lp), *np.asarray(stokes, dtype=float))
