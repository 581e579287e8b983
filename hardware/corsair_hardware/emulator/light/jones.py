"""The polarisation optics of the emulated bench, by Jones calculus.

This shares no code with the Mueller model that the calibration fits, so that a wrong sign there cannot cancel itself.
Angles are in radians, unless a name ends in `_deg`.

A linear element whose axis is at the angle θ, and which multiplies the field along and across that axis by a and b, has
the Jones matrix

    J = R(-θ) diag(a, b) R(θ),    where R(θ) = [[cos θ, sin θ], [-sin θ, cos θ]].

A polariser has (a, b) = (1, 0), and a retarder of retardance δ with its fast axis at θ has (1, exp(iδ)). The analyser
at the angle α passes the amplitude (cos α, sin α) · E of a field E, so that a whole train of elements, numbered from
the source, acts as one row vector

    r = (cos α, sin α) J_n ... J_1.

Light with the Stokes vector (I, Q, U, V) then gives the detector the intensity

    r C r†,    with the coherency matrix C = ½ [[I + Q, U + iV], [U - iV, I - Q]].
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...settings.light import SampleTruth, Truth

Row = tuple[Any, Any]
"""The row vector r, which gives the amplitude behind the analyser when it is applied to a field (Ex, Ey)."""


AngleAt = Callable[[str, float], float]
"""Returns an element's true angle in radians, given its name and a time on the emulator's clock."""
Quadrature = list[tuple[float, list[float]]]
"""The nodes of an average over an exposure: weights that sum to 1, each with the elements' angles."""
# These fractions of an exposure are unevenly spaced, so that whole turns are not mistaken for rest.
_PROBES = (0.0, 0.382, 1.0)
_SPEED_STEP = 1e-4  # A speed is measured over this fraction of the exposure.
_FEWEST_NODES, _MOST_NODES = 8, 1000


class Retardances(NamedTuple):
    """The retardances of the calibration unit's and the polarimeter's waveplates, in place of those of `Truth`.

    Each is a number, or an array such as one value for each row, against which the results broadcast.
    """

    cu_deg: Any
    pol_deg: Any


def _times_element(row: Row, angle: float, along: Any, across: Any) -> Row:
    """Return the row vector r J, for the linear element J = R(-angle) diag(along, across) R(angle)."""
    cos, sin = math.cos(angle), math.sin(angle)
    first = (row[0] * cos + row[1] * sin) * along
    second = (row[1] * cos - row[0] * sin) * across
    return first * cos - second * sin, first * sin + second * cos


def _phase_factor(retardance_deg: Any) -> Any:
    """Return exp(iδ), by which a retarder of retardance δ multiplies the field along its slow axis."""
    return math.e ** (1j * math.pi / 180 * retardance_deg)


def _times_sample(row: Row, sample: SampleTruth) -> Row:
    """Return r J for the sample, which has a = √(T (1 + D)) and b = √(T (1 - D)) exp(iδ).

    T is its transmission of unpolarised light, D its diattenuation and δ its retardance.
    """
    along = math.sqrt(sample.transmission * (1 + sample.diattenuation))
    across = math.sqrt(sample.transmission * (1 - sample.diattenuation))
    return _times_element(row, math.radians(sample.axis_deg), along, across * _phase_factor(sample.retardance_deg))


def _polarimeter(truth: Truth, pol_wp: float, pol_lp: float, plates: Retardances | None) -> Row:
    """Return the row vector of the polarimeter: a waveplate at `pol_wp`, followed by an analyser at `pol_lp`."""
    analyser = math.cos(pol_lp), math.sin(pol_lp)
    retardance_deg = plates.pol_deg if plates else truth.pol_retardance_deg
    return _times_element(analyser, pol_wp + math.radians(truth.pol_offset_deg), 1, _phase_factor(retardance_deg))


def _intensity(row: Row, i: Any, q: Any, u: Any, v: Any) -> Any:
    """Return the detected intensity r C r†, for the coherency matrix C of the Stokes vector (i, q, u, v)."""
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
    """Return the fraction of the lamp's intensity that reaches the detector.

    The lamp has the Stokes vector (1, `lamp_q`, `lamp_u`, 0). Its light passes the calibration unit's polariser and
    waveplate, the sample if there is one, and the polarimeter's waveplate and analyser. The four angles are those of
    these elements' stages, to which the offsets of `truth` are added.

    Jones calculus cannot depolarise, so a sample with the depolarisation Δ gives (1 - Δ) times the Jones result, plus Δ
    times half of all the light that leaves the sample.
    """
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
    """Return the detected intensity of the Stokes vectors `stokes` (4, ...), with no calibration unit in the beam."""
    return _intensity(_polarimeter(truth, pol_wp, pol_lp, plates), *np.asarray(stokes, dtype=float))


@cache
def _gauss_legendre(count: int) -> list[tuple[float, float]]:
    """Return the nodes and weights of the Gauss-Legendre rule with `count` nodes on the interval from 0 to 1."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


def exposure_quadrature(angle_at: AngleAt, names: Sequence[str], start: float, seconds: float) -> Quadrature:
    """Return weights, each with the angles of the named elements, for averaging the light over an exposure.

    If no element moves, there is one node. Otherwise this is a Gauss-Legendre rule in time. The intensity has harmonics
    of up to four times each angle, so the number of nodes grows with the total angle swept.
    """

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
