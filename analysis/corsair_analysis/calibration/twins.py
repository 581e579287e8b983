"""Benches that give the very same readings, and the room in which one of them is chosen.

A plate turned by 90° is one of opposite retardance, and reversing every retardance only reverses V. So each
solution has up to eight twins, and no measurement tells them apart. Nominal values and small offsets do.
"""

from dataclasses import replace
from itertools import product
from math import pi, radians

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, half_turn
from .parameters import OFFSETS, PLATE_OFFSETS, RETARDANCES, Prior, within
from .problem import Problem

PLAUSIBLE_OFFSET = pi / 4
LARGEST_OFFSET = radians(75)  # beyond it, a nominal retardance of the wrong sign is the likelier story
_OFFSET_ROOM = radians(85)
_POLARIZER_ROOM = radians(60)
_SLIDING = Prior(-60, 60, sd=radians(26))  # as wide as ±45°
_NEAR_HALF_WAVE = 0.35  # the sine of such a retardance

# The parameters that change sign when a plate's axes are exchanged, and when V is reversed.
_WITH_AXES = ("retardance", "diattenuation", "ellipticity")
_WITH_V = (*RETARDANCES, "cu_ellipticity", "pol_ellipticity", "pol_analyzer_ellipticity", "lamp_v")


def roaming(problem: Problem, *parameters: str) -> list[int]:
    """Those of these unknowns of which the user has said nothing."""
    terms = {k: problem.model.free[problem.unknowns[k].name] for k in problem.where(*parameters)}
    return [k for k, term in terms.items() if term.optional and term.fallback is None]


def nominal(problem: Problem) -> list[int]:
    """The retardances that have a nominal value, or a prior of the user's."""
    return [k for k in problem.where(*RETARDANCES) if k not in roaming(problem, *RETARDANCES)]


def widened(problem: Problem) -> Problem:
    """The problem with every retardance and offset anywhere. The margins keep a search from stalling at a bound."""
    priors = dict.fromkeys(problem.where(*OFFSETS), within(radians(110)))
    return problem.with_priors(priors | dict.fromkeys(problem.where(*RETARDANCES), within(radians(210), pi)))


def _wrapped(problem: Problem, free: Array) -> Array:
    """With offsets within 90°, and retardances within 180° of their nominal values or else of 180°."""
    free, offsets, retardances = free.copy(), problem.where(*OFFSETS), problem.where(*RETARDANCES)
    centre = (problem.low + problem.high) / 2
    centre[roaming(problem, *RETARDANCES)] = pi
    free[..., offsets] = centre[offsets] + half_turn(free[..., offsets] - centre[offsets])
    free[..., retardances] = centre[retardances] + 2 * half_turn((free[..., retardances] - centre[retardances]) / 2)
    return free


def mirrored(problem: Problem, free: Array) -> Array:
    """The same bench with V reversed."""
    free = free.copy()
    free[..., problem.where(*_WITH_V)] *= -1
    return _wrapped(problem, free)


def _exchanged(problem: Problem, free: Array, unit: str) -> Array:
    free = free.copy()
    free[problem.where(*(f"{unit}_{name}" for name in _WITH_AXES))] *= -1
    free[problem.where(f"{unit}_offset")] += pi / 2
    return free


def twins(problem: Problem, free: Array) -> Array:
    """The unknowns (twin, K) that give the same readings as these, which come first. What is fixed rules some out."""
    found = []
    for cu, pol in product((False, True), repeat=2):
        twin = _exchanged(problem, free, "cu") if cu else free
        twin = _exchanged(problem, twin, "pol") if pol else twin
        found += [_wrapped(problem, twin), mirrored(problem, twin)]
    candidates = np.array(found)
    expected = problem.expected(candidates)
    is_twin = np.abs(expected - expected[0]).max(axis=1) <= 1e-9 * np.abs(expected[0]).max()
    return np.asarray(candidates[is_twin])


def is_allowed(problem: Problem, free: Array) -> NDArray[np.bool_]:
    """Which of the unknowns (..., K) lie within what the user has said, or could be meant."""
    allowed = (problem.low <= free) & (free <= problem.high)
    allowed[..., roaming(problem, *RETARDANCES)] = True
    plates = roaming(problem, *PLATE_OFFSETS)
    allowed[..., plates] = np.abs(free[..., plates]) <= LARGEST_OFFSET
    return np.asarray(allowed)


def largest_offset(problem: Problem, free: Array) -> float:
    return float(np.abs(free[roaming(problem, *PLATE_OFFSETS)]).max(initial=0))


def from_nominals(problem: Problem, free: Array) -> float:
    """The sum of the squares by which the retardances miss their nominal values."""
    misses = (free - (problem.low + problem.high) / 2)[nominal(problem)]
    return round(float(misses @ misses), 9)


def deciding(problem: Problem) -> list[int]:
    """The retardance, if any is free, that is taken to be below 180° where nothing else settles the sign of V."""
    return (problem.where("cu_retardance") or problem.where("pol_retardance"))[:1]


def ranked(problem: Problem, candidates: Array) -> list[Array]:
    """Twins in order of belief: by their offsets if beyond 45°, by the nominal values, and then by convention."""

    def doubt(free: Array) -> tuple[float, float, bool]:
        offset = round(max(largest_offset(problem, free), PLAUSIBLE_OFFSET), 9)
        return offset, from_nominals(problem, free), bool((np.sin(free[deciding(problem)]) < 0).any())

    return sorted(candidates, key=doubt)


def room_about(problem: Problem, free: Array) -> Problem:
    """The problem to sample. No bound that the user did not set cuts the chosen twin short, and its mirror is out."""
    priors: dict[int, Prior] = dict.fromkeys(roaming(problem, *PLATE_OFFSETS), within(_OFFSET_ROOM))
    priors |= dict.fromkeys(roaming(problem, "cu_polarizer_offset"), within(_POLARIZER_ROOM))
    slides = is_near_half_wave(problem, free)
    if slides:
        # The offsets then slide along a ridge, which bounds would bend, and so would the lamp in a fixed frame.
        priors = dict.fromkeys(priors, _SLIDING)
    priors |= {k: within(pi / 2, float(free[k])) for k in roaming(problem, *RETARDANCES)}
    if mirror_of(problem, free) is not None:
        k = max(problem.where(*RETARDANCES), key=lambda k: abs(np.sin(free[k])))
        prior, start = priors.get(k, problem.unknowns[k].prior), pi * np.floor(free[k] / pi)
        priors[k] = replace(prior, low=max(prior.low, start), high=min(prior.high, start + pi))
    turning = roaming(problem, "lamp_q", "lamp_u", "cu_polarizer_offset")
    lamp_turns = slides and len({problem.unknowns[k].name for k in turning}) == 3
    return problem.with_priors(priors, lamp_turns=lamp_turns)


def is_near_half_wave(problem: Problem, free: Array) -> bool:
    """Whether a plate is, or else near no retardance at all. Either leaves an offset with little effect of its own."""
    values = problem.values(free, 0)
    return any(abs(np.sin(values[name])) < _NEAR_HALF_WAVE for name in RETARDANCES)


def mirror_of(problem: Problem, free: Array) -> Array | None:
    """The twin with V reversed, if it is one, and the priors allow it."""
    mirror = mirrored(problem, free)
    if not problem.where(*RETARDANCES) or not is_allowed(problem, mirror).all():
        return None
    expected = problem.expected(np.array([free, mirror]))
    return mirror if np.abs(expected[1] - expected[0]).max() <= 1e-9 * np.abs(expected).max() else None


def _twins_near(problem: Problem, free: Array, centre: Array) -> Array:
    """With each angle within half its period of the centre's."""
    candidates = twins(problem, free)
    for angles, period in ((problem.where(*RETARDANCES), 2), (problem.where(*OFFSETS), 1)):
        candidates[:, angles] = centre[angles] + period * half_turn((candidates - centre)[:, angles] / period)
    return candidates


def nearest_twin(problem: Problem, free: Array, centre: Array, scale: Array) -> Array:
    candidates = _twins_near(problem, free, centre)
    return np.asarray(candidates[np.argmin(np.abs((candidates - centre) / scale).max(axis=1))])


def gathered(problem: Problem, room: Problem, chosen: Array, others: Array) -> Array:
    """The chosen peak, and of each other the twin in the `room` that is nearest to it. Twins are thus no rivals."""
    peaks, angles = [chosen], problem.where(*RETARDANCES, *OFFSETS)
    for other in others:
        candidates = _twins_near(problem, other, chosen)
        candidates = candidates[((room.low <= candidates) & (candidates <= room.high))[:, angles].all(axis=1)]
        if len(candidates):
            peaks.append(candidates[np.argmin(np.linalg.norm((candidates - chosen)[:, angles], axis=1))])
    return np.array(peaks)


def likeliest(problem: Problem, free: Array) -> Array:
    """The twin to believe, of those that the priors allow."""
    candidates = twins(problem, free)
    allowed = candidates[is_allowed(problem, candidates).all(axis=1)]
    return ranked(problem, allowed)[0] if len(allowed) else free
