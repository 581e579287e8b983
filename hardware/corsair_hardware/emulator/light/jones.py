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
from .scene import Array

Row = tuple[Any, Any]
"""The row vector r, which gives the amplitude behind the analyser when it is applied to a field (Ex, Ey)."""


AngleAt = Callable[[str, float], float]
"""Returns an element's true angle in radians, given its name and a time on the emulator's clock."""
# These fractions of an exposure are unevenly spaced, so that whole turns are not mistaken for rest.
_PROBES = (0.0, 0.382, 1.0)
_SPEED_STEP = 1e-4  # A speed is measured over this fraction of the exposure.
_FEWEST_NODES, _MOST_NODES = 8, 1000
_SAMPLES_PER_NODE = 8  # Under a rolling read-out, angles are interpolated between this many samples for each node.


class Quadrature(NamedTuple):
    """The nodes of an average over an exposure: `weights` (node,) that sum to 1, and each element's `angles`.

    An element's angles have the shape (node, row), or (node, 1) if all rows are exposed together.
    """

    weights: Array
    angles: dict[str, Array]


class Plates(NamedTuple):
    """The two waveplates, in place of those of `Truth`.

    Each value is a number, or an array such as one value for each row, against which the results broadcast. `pol_fast`
    and `pol_slow` are the factors a and b of the polarimeter's plate.
    """

    cu_retardance_deg: Any
    cu_offset_deg: Any
    pol_offset_deg: Any
    pol_fast: Any
    pol_slow: Any

    @classmethod
    def of(cls, truth: Truth) -> "Plates":
        """Return the ideal retarders that `truth` describes."""
        slow = _phase_factor(truth.pol_retardance_deg)
        return cls(truth.cu_retardance_deg, truth.cu_offset_deg, truth.pol_offset_deg, 1, slow)


def _times_element(row: Row, angle: Any, along: Any, across: Any) -> Row:
    """Return the row vector r J, for the linear element J = R(-angle) diag(along, across) R(angle)."""
    cos, sin = np.cos(angle), np.sin(angle)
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


def _polarimeter(plates: Plates, pol_wp: Any, pol_lp: Any) -> Row:
    """Return the row vector of the polarimeter: a waveplate at `pol_wp`, followed by an analyser at `pol_lp`."""
    analyser = np.cos(pol_lp), np.sin(pol_lp)
    return _times_element(analyser, pol_wp + np.radians(plates.pol_offset_deg), plates.pol_fast, plates.pol_slow)


def _intensity(row: Row, i: Any, q: Any, u: Any, v: Any) -> Any:
    """Return the detected intensity r C r†, for the coherency matrix C of the Stokes vector (i, q, u, v)."""
    x, y = row
    cross = x * y.conjugate()
    return abs(x) ** 2 * (i + q) / 2 + abs(y) ** 2 * (i - q) / 2 + cross.real * u - cross.imag * v


def lamp_intensity(
    truth: Truth,
    cu_lp: Any,
    cu_wp: Any,
    pol_wp: Any,
    pol_lp: Any,
    plates: Plates | None = None,
    sample: SampleTruth | None = None,
) -> Any:
    """Return the fraction of the lamp's intensity that reaches the detector.

    The lamp has the Stokes vector (1, `lamp_q`, `lamp_u`, 0). Its light passes the calibration unit's polariser and
    waveplate, the sample if there is one, and the polarimeter's waveplate and analyser. The four angles are those of
    these elements' stages, to which the offsets of `truth` are added.

    Jones calculus cannot depolarise, so a sample with the depolarisation Δ gives (1 - Δ) times the Jones result, plus Δ
    times what the polarimeter would pass if all the light that leaves the sample were unpolarised.
    """
    plates = plates or Plates.of(truth)
    cu_axis, delay = cu_wp + np.radians(plates.cu_offset_deg), _phase_factor(plates.cu_retardance_deg)

    def from_the_lamp(row: Row) -> Any:
        row = _times_element(row, cu_axis, 1, delay)
        row = _times_element(row, cu_lp + math.radians(truth.cu_polarizer_offset_deg), 1, 0)
        return _intensity(row, 1.0, truth.lamp_q, truth.lamp_u, 0.0)

    polarimeter = _polarimeter(plates, pol_wp, pol_lp)
    if sample is None:
        return from_the_lamp(polarimeter)
    polarised = from_the_lamp(_times_sample(polarimeter, sample))
    transmitted = sum(from_the_lamp(_times_sample(component, sample)) for component in ((1, 0), (0, 1)))
    unpolarised = _intensity(polarimeter, transmitted, 0.0, 0.0, 0.0)
    return (1 - sample.depolarization) * polarised + sample.depolarization * unpolarised


def sky_intensity(truth: Truth, stokes: ArrayLike, pol_wp: Any, pol_lp: Any, plates: Plates | None = None) -> Any:
    """Return the detected intensity of the Stokes vectors `stokes` (4, ...), with no calibration unit in the beam."""
    return _intensity(_polarimeter(plates or Plates.of(truth), pol_wp, pol_lp), *np.asarray(stokes, dtype=float))


TRIAL_FAST, TRIAL_SLOW = np.array([1, 0, 1, 1])[:, None, None], np.array([0, 1, 1, 1j])[:, None, None]
"""Four trial values (trial, 1, 1) of a plate's factors a and b, from which `from_trials` finds the light for any."""


def from_trials(trials: Array, fast: Any, slow: Any) -> Array:
    """Return the intensity (..., row, wavelength) behind a plate with the factors a = `fast` and b = `slow`.

    `trials` (..., trial, row) are the intensities I₀ to I₃ behind the four trial plates. An intensity is a Hermitian
    form in (a, b), and so is its mean over an exposure:

        I = |a|² I₀ + |b|² I₁ + Re(a* b) (I₂ - I₀ - I₁) + Im(a* b) (I₃ - I₀ - I₁).

    The mean over an exposure is thus taken four times, and not once for each wavelength.
    """
    along, across, in_phase, in_quadrature = np.moveaxis(trials, -2, 0)[..., None]
    cross, both = np.conj(fast) * slow, along + across
    interference = cross.real * (in_phase - both) + cross.imag * (in_quadrature - both)
    return np.asarray(abs(fast) ** 2 * along + abs(slow) ** 2 * across + interference)


@cache
def _gauss_legendre(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss-Legendre rule with `count` nodes on the interval from 0 to 1."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return (places + 1) / 2, weights / 2


def exposure_quadrature(
    angle_at: AngleAt, names: Sequence[str], start: float, seconds: float, row_delays_s: Array
) -> Quadrature:
    """Return weights, with the angles of the named elements, for averaging the light over an exposure.

    Each row's exposure begins `row_delays_s` after `start`. If no element moves, there is one node. Otherwise this is a
    Gauss-Legendre rule in time. The intensity has harmonics of up to four times each angle, so the number of nodes
    grows with the total angle swept.
    """
    span_s = seconds + float(row_delays_s[-1])

    def angles(place: float) -> list[float]:
        return [angle_at(name, start + place * span_s) for name in names]

    def turn_at_the_speed_of(place: float) -> float:
        steps = zip(angles(place), angles(place + _SPEED_STEP), strict=True)
        return sum(abs(math.remainder(after - before, math.pi)) for before, after in steps) / _SPEED_STEP

    def quadrature(weights: Array, by_element: Any) -> Quadrature:
        return Quadrature(weights, dict(zip(names, by_element, strict=True)))

    first, *later = map(angles, _PROBES)
    if all(other == first for other in later):
        return quadrature(np.ones(1), np.reshape(first, (-1, 1, 1)))
    turn = max(map(turn_at_the_speed_of, _PROBES))
    places, weights = _gauss_legendre(min(_FEWEST_NODES + math.ceil(1.5 * turn), _MOST_NODES))
    if not row_delays_s.any():
        return quadrature(weights, np.transpose([angles(place) for place in places.tolist()])[..., None])
    sampled = np.linspace(0, 1, _SAMPLES_PER_NODE * len(places))
    paths = np.unwrap(np.transpose([angles(place) for place in sampled.tolist()]))
    wanted = (places[:, None] * seconds + row_delays_s) / span_s
    return quadrature(weights, [np.interp(wanted, sampled, path) for path in paths])
