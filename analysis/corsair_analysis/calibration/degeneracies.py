"""Discrete degeneracies of the Mueller model, and the rules that pick one solution and so the sign of V.

A plate turned by 90° equals one of opposite retardance, and reversing both retardances only reverses V. Each solution
therefore has up to eight *equivalent* forms, which give identical readings. The preferred one has offsets within 45°,
then lies nearest the nominal retardances, and then has `cu_retardance` below 180°. Across a spectrum, the sign of V is
chosen so that the retardances are continuous.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import pi

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, half_turn
from . import thresholds
from .mode_search import InitialFit
from .parameters import OFFSETS, PLATE_OFFSETS, RETARDANCES, Prior, shown_value, within
from .problem import Problem

_RIDGE_PRIOR = Prior(-60, 60, sd=thresholds.DEGENERATE_OFFSET_SD)  # the bounds are too far out to matter

# The parameters that change sign when a plate's axes are exchanged, and when V is reversed.
_WITH_AXES = ("retardance", "diattenuation", "ellipticity")
_WITH_V = (*RETARDANCES, "cu_ellipticity", "pol_ellipticity", "pol_analyzer_ellipticity", "lamp_v")


def unconstrained(problem: Problem, *parameters: str) -> list[int]:
    """Return the indices of those named unknowns for which the user gave neither a nominal value nor a prior."""
    terms = {k: problem.model.free[problem.unknowns[k].name] for k in problem.where(*parameters)}
    return [k for k, term in terms.items() if term.optional and term.fallback is None]


def nominal(problem: Problem) -> list[int]:
    """Return the indices of the retardances for which the user gave a nominal value or a prior."""
    return [k for k in problem.where(*RETARDANCES) if k not in unconstrained(problem, *RETARDANCES)]


def widened(problem: Problem) -> Problem:
    """Return the problem with priors that let every retardance and offset take any value."""
    priors = dict.fromkeys(problem.where(*OFFSETS), within(thresholds.WIDE_OFFSET))
    return problem.with_priors(
        priors | dict.fromkeys(problem.where(*RETARDANCES), within(thresholds.WIDE_RETARDANCE, pi))
    )


def _wrapped(problem: Problem, free: Array) -> Array:
    """Wrap each offset to within 90° of its prior's centre, and each retardance to within 180° of its nominal value.

    A retardance with no nominal value is wrapped into 0° to 360°.
    """
    free, offsets, retardances = free.copy(), problem.where(*OFFSETS), problem.where(*RETARDANCES)
    centre = (problem.low + problem.high) / 2
    centre[unconstrained(problem, *RETARDANCES)] = pi
    free[..., offsets] = centre[offsets] + half_turn(free[..., offsets] - centre[offsets])
    free[..., retardances] = centre[retardances] + 2 * half_turn((free[..., retardances] - centre[retardances]) / 2)
    return free


def with_v_reversed(problem: Problem, free: Array) -> Array:
    """Return the unknowns of the same bench under the opposite sign convention for V."""
    free = free.copy()
    free[..., problem.where(*_WITH_V)] *= -1
    return _wrapped(problem, free)


def _exchanged(problem: Problem, free: Array, unit: str) -> Array:
    """Return the unknowns with the fast and slow axes of one unit's plate exchanged."""
    free = free.copy()
    free[problem.where(*(f"{unit}_{name}" for name in _WITH_AXES))] *= -1
    free[problem.where(f"{unit}_offset")] += pi / 2
    return free


def equivalent_solutions(problem: Problem, free: Array) -> Array:
    """Return all solutions (solution, K) that give the same readings as `free`, beginning with `free` itself.

    Each of the eight candidates is checked against the forward model, since a fixed parameter can break a symmetry.
    """
    found = []
    for cu, pol in product((False, True), repeat=2):
        equivalent = _exchanged(problem, free, "cu") if cu else free
        equivalent = _exchanged(problem, equivalent, "pol") if pol else equivalent
        found += [_wrapped(problem, equivalent), with_v_reversed(problem, equivalent)]
    candidates = np.array(found)
    expected = problem.expected(candidates)
    is_equivalent = np.abs(expected - expected[0]).max(axis=1) <= 1e-9 * np.abs(expected[0]).max()
    return np.asarray(candidates[is_equivalent])


def is_allowed(problem: Problem, free: Array) -> NDArray[np.bool_]:
    """Return a mask of the unknowns (..., K) that lie within their priors.

    Where the user gave no prior, any retardance is allowed, and a plate's offset up to `LARGEST_OFFSET`.
    """
    allowed = (problem.low <= free) & (free <= problem.high)
    allowed[..., unconstrained(problem, *RETARDANCES)] = True
    plates = unconstrained(problem, *PLATE_OFFSETS)
    allowed[..., plates] = np.abs(free[..., plates]) <= thresholds.LARGEST_OFFSET
    return np.asarray(allowed)


def largest_offset(problem: Problem, free: Array) -> float:
    """Return the largest absolute offset, in radians, among the plates for which the user gave no prior."""
    return float(np.abs(free[unconstrained(problem, *PLATE_OFFSETS)]).max(initial=0))


def distance_from_nominals(problem: Problem, free: Array) -> float:
    """Return Σ (retardance - nominal)², rounded so that symmetric solutions tie exactly."""
    misses = (free - (problem.low + problem.high) / 2)[nominal(problem)]
    return round(float(misses @ misses), 9)


def sign_setting_retardance(problem: Problem) -> list[int]:
    """Return the index of the retardance that is taken to be below 180° if nothing else settles the sign of V.

    The list is empty if neither retardance is free.
    """
    return (problem.where("cu_retardance") or problem.where("pol_retardance"))[:1]


def ranked(problem: Problem, candidates: Array) -> list[Array]:
    """Sort equivalent solutions by the rule in this module's docstring, the preferred one first."""

    def concern(free: Array) -> tuple[float, float, bool]:
        offset = round(max(largest_offset(problem, free), thresholds.PLAUSIBLE_OFFSET), 9)
        return (
            offset,
            distance_from_nominals(problem, free),
            bool((np.sin(free[sign_setting_retardance(problem)]) < 0).any()),
        )

    return sorted(candidates, key=concern)


def sampling_problem(problem: Problem, free: Array) -> Problem:
    """Return the problem with the priors under which the solution `free` is sampled.

    Default bounds are moved so that they do not truncate its posterior. If the priors allow either sign of V, one
    retardance is confined to its side of 180°, so that the draws cannot mix the two signs.
    """
    priors: dict[int, Prior] = dict.fromkeys(
        unconstrained(problem, *PLATE_OFFSETS), within(thresholds.SAMPLED_PLATE_OFFSET)
    )
    priors |= dict.fromkeys(unconstrained(problem, "cu_polarizer_offset"), within(thresholds.SAMPLED_POLARIZER_OFFSET))
    is_degenerate = is_near_half_wave(problem, free)
    if is_degenerate:
        # The offsets are then degenerate along a straight ridge. Bounds would bend it in logits, and so would a
        # lamp polarisation that is given in a fixed frame.
        priors = dict.fromkeys(priors, _RIDGE_PRIOR)
    priors |= {k: within(pi / 2, float(free[k])) for k in unconstrained(problem, *RETARDANCES)}
    if allowed_v_reversal(problem, free) is not None:
        k = max(problem.where(*RETARDANCES), key=lambda k: abs(np.sin(free[k])))
        prior, start = priors.get(k, problem.unknowns[k].prior), pi * np.floor(free[k] / pi)
        priors[k] = replace(prior, low=max(prior.low, start), high=min(prior.high, start + pi))
    turning = unconstrained(problem, "lamp_q", "lamp_u", "cu_polarizer_offset")
    lamp_turns = is_degenerate and len({problem.unknowns[k].name for k in turning}) == 3
    return problem.with_priors(priors, lamp_turns=lamp_turns)


def is_near_half_wave(problem: Problem, free: Array) -> bool:
    """Return whether either retardance is near 180° or 0°, where the offsets become nearly degenerate."""
    values = problem.values(free, 0)
    return any(abs(np.sin(values[name])) < thresholds.NEAR_HALF_WAVE_SINE for name in RETARDANCES)


def allowed_v_reversal(problem: Problem, free: Array) -> Array | None:
    """Return the solution with V reversed if it gives the same readings and the priors allow it, or else None."""
    reversal = with_v_reversed(problem, free)
    if not problem.where(*RETARDANCES) or not is_allowed(problem, reversal).all():
        return None
    expected = problem.expected(np.array([free, reversal]))
    return reversal if np.abs(expected[1] - expected[0]).max() <= 1e-9 * np.abs(expected).max() else None


def _equivalents_near(problem: Problem, free: Array, centre: Array) -> Array:
    """Return the solutions equivalent to `free`, with each angle wrapped to within half a period of `centre`."""
    candidates = equivalent_solutions(problem, free)
    for angles, period in ((problem.where(*RETARDANCES), 2), (problem.where(*OFFSETS), 1)):
        candidates[:, angles] = centre[angles] + period * half_turn((candidates - centre)[:, angles] / period)
    return candidates


def nearest_equivalent(problem: Problem, free: Array, centre: Array, scale: Array) -> Array:
    """Return the equivalent of `free` whose largest difference from `centre`, in units of `scale`, is smallest."""
    candidates = _equivalents_near(problem, free, centre)
    return np.asarray(candidates[np.argmin(np.abs((candidates - centre) / scale).max(axis=1))])


def peaks_near(problem: Problem, sampled: Problem, chosen: Array, others: Array) -> Array:
    """Return `chosen`, followed by the nearest equivalent of each other peak within the bounds of `sampled`.

    A peak that is equivalent to the chosen one then coincides with it, and is not reported as a second mode.
    """
    peaks, angles = [chosen], problem.where(*RETARDANCES, *OFFSETS)
    for other in others:
        candidates = _equivalents_near(problem, other, chosen)
        candidates = candidates[((sampled.low <= candidates) & (candidates <= sampled.high))[:, angles].all(axis=1)]
        if len(candidates):
            peaks.append(candidates[np.argmin(np.linalg.norm((candidates - chosen)[:, angles], axis=1))])
    return np.array(peaks)


def preferred_solution(problem: Problem, free: Array) -> Array:
    """Return the preferred equivalent of `free` that the priors allow, or `free` itself if they allow none."""
    candidates = equivalent_solutions(problem, free)
    allowed = candidates[is_allowed(problem, candidates).all(axis=1)]
    return ranked(problem, allowed)[0] if len(allowed) else free


def continue_sign_of_v(initial_fits: Sequence[InitialFit]) -> list[InitialFit]:
    """Give neighbouring wavelengths the same sign of V, and add notes on what that sign rests on.

    The fits, in rising wavelength, are divided into chains along which the retardances are continuous once V is
    reversed where needed. Each chain then gets one sign.
    """
    chains: list[list[tuple[InitialFit, bool]]] = []  # each fit, and whether V must be reversed in it
    for initial in initial_fits:
        flip = _continues(chains[-1], initial) if chains else None
        if flip is None:
            chains.append([])
        chains[-1].append((initial, bool(flip)))
    return [initial for chain in chains for initial in _choose_sign(chain)]


def _wavelength(initial: InitialFit) -> float:
    return initial.task.problem.groups[0].wavelength_nm


def _retardances(initial: InitialFit, flip: bool) -> Array:
    """Return a fit's free retardances, negated if `flip` reverses V."""
    problem = initial.task.problem
    return (-1 if flip else 1) * initial.best[problem.where(*RETARDANCES)]


def _apart(a: Array, b: Array) -> Array:
    """Return the difference a - b of two retardances, wrapped to within ±π."""
    return 2 * half_turn((a - b) / 2)


def _continues(chain: Sequence[tuple[InitialFit, bool]], initial: InitialFit) -> bool | None:
    """Return whether V must be reversed in a fit for it to continue a chain, or None if neither sign continues it.

    The chain's retardances are extrapolated linearly in wavelength, and the nearer of the two signs is taken.
    """
    last, own = chain[-1][0], _retardances(initial, False)
    predicted, step = _retardances(*chain[-1]), _wavelength(initial) - _wavelength(last)
    if (
        initial.failures
        or last.failures
        or len(own) != len(predicted)
        or not step < thresholds.NEIGHBOURING_WAVELENGTHS * _wavelength(last)
    ):
        return None
    if len(chain) > 1:
        earlier = next((link for link in chain[-2::-1] if _wavelength(last) - _wavelength(link[0]) >= step), chain[0])
        span = max(_wavelength(last) - _wavelength(earlier[0]), step)
        predicted = predicted + _apart(predicted, _retardances(*earlier)) * step / span
    same, flipped = (float(np.linalg.norm(_apart(sign * own, predicted))) for sign in (1, -1))
    return flipped < same if min(same, flipped) < thresholds.CONTINUOUS_RETARDANCE else None


def _choose_sign(chain: Sequence[tuple[InitialFit, bool]]) -> list[InitialFit]:
    """Choose the sign of V for a whole chain, and apply it to each fit.

    The sign that the priors rule out at fewer wavelengths wins, then that nearer to the nominal retardances, and then
    that which reverses fewer of the fits.
    """
    reversals = [None if s.failures else allowed_v_reversal(s.task.problem, s.best) for s, _ in chain]

    def concern(reverse: bool) -> tuple[int, float, int]:
        ruled_out, missed, unconventional = 0, 0.0, 0
        for (initial, flip), reversal in zip(chain, reversals, strict=True):
            flipped = flip != reverse
            ruled_out += flipped and reversal is None
            missed += distance_from_nominals(
                initial.task.problem, reversal if flipped and reversal is not None else initial.best
            )
            unconventional += flipped
        return ruled_out, round(missed, 6), unconventional

    reverse = concern(True) < concern(False)
    is_anchored = any(reversal is None for reversal in reversals)
    crosses = len({flip for _, flip in chain}) > 1
    settled = []
    for (initial, flip), reversal in zip(chain, reversals, strict=True):
        notes: list[str] = []
        warnings: list[str] = []
        if reversal is not None and flip != reverse:
            initial = replace(initial, best=reversal)
            notes.append(
                "The sign of V follows that of the neighbouring wavelengths, across a retardance of 180° or 0."
            )
        if reversal is not None and not is_anchored:
            _add_sign_remark(initial, len(chain) > 1, crosses, notes, warnings)
        task = initial.task._replace(notes=initial.task.notes + notes, warnings=initial.task.warnings + warnings)
        settled.append(replace(initial, task=task, follows=len(chain) > 1))
    return settled


def _add_sign_remark(
    initial: InitialFit, is_chained: bool, crosses: bool, notes: list[str], warnings: list[str]
) -> None:
    """Append a note on what the sign of V rests on, or a warning if it is open.

    `is_chained` says that the fit has neighbours, and `crosses` that a retardance passes 180° or 0° among them.
    """
    problem, best = initial.task.problem, initial.best
    (k,) = sign_setting_retardance(problem)
    name, retardances = problem.unknowns[k].name, problem.where(*RETARDANCES)
    given = {problem.unknowns[j].name for j in nominal(problem)}
    reversal = with_v_reversed(problem, best)
    where = " at most wavelengths" * crosses
    if len(given) == 2:
        warnings.append(
            "The nominal retardances leave the sign of V open: both retardances may be 360° less what is given here. "
            "If the sign matters, bound one to its side of 180° in a model file."
        )
    elif not is_chained and abs(np.sin(best[k])) < thresholds.DISTINCT_SD * initial.sd[k] and len(retardances) > 1:
        missing = next(other for other in RETARDANCES[::-1] if other not in given).replace("_", "-")
        wave = shown_value(name, np.pi * round(best[k] / np.pi))
        warnings.append(
            f"The sign of V is open, since {name} cannot be told from {wave}: both retardances may be 360° less what "
            f"is given here. Give --{missing}-deg."
        )
    elif not given:
        notes.append(f"With no nominal retardance, the sign of V rests on {name} being below 180°{where}.")
    elif distance_from_nominals(problem, best) == distance_from_nominals(problem, reversal):
        notes.append(f"A nominal half wave cannot settle the sign of V, which rests on {name} being below 180°{where}.")
    else:
        notes.append(
            f"The sign of V rests on {given.pop()} lying on the same side of 180° as its nominal value{where}."
        )


def axis_remarks(problem: Problem, best: Array, sd: Array) -> tuple[list[str], list[str]]:
    """Return notes and warnings for a large offset, where the plate's fast and slow axes may have been confused.

    It is a warning if the solution with the axes exchanged has nearly as small an offset.
    """
    offset = largest_offset(problem, best)
    if offset < thresholds.PLAUSIBLE_OFFSET / 2:
        return [], []
    offsets, angles = problem.where(*OFFSETS), problem.where(*RETARDANCES, *OFFSETS)
    others = [
        equivalent
        for equivalent in ranked(problem, equivalent_solutions(problem, best))
        if is_allowed(problem, equivalent).all() and not np.allclose(equivalent[offsets], best[offsets])
    ]
    notes = []
    if offset > thresholds.PLAUSIBLE_OFFSET:
        notes.append(
            "A plate's zero is over 45° off. That rests on the nominal retardances, and the sign of V on the other "
            "plate's zero being the nearer to its fast axis."
        )
    if not others:
        return notes, []
    changed = [k for k in angles if not np.isclose(others[0][k], best[k])]
    values = {problem.unknowns[k].name: others[0][k] for k in changed}
    listed = " and ".join(f"{name} = {shown_value(name, value)}" for name, value in values.items())
    remark = (
        f"With a plate's axes exchanged, {listed} fit equally well, and may reverse V. The smaller offset was taken. "
        "If you know a zero roughly, give it with --shift."
    )
    margin = (
        thresholds.LARGE_OFFSET_MARGIN
        if offset > thresholds.PLAUSIBLE_OFFSET + thresholds.LARGE_OFFSET_EXCESS
        else 2 * thresholds.DISTINCT_SD * sd[offsets].max()
    )
    is_close = largest_offset(problem, others[0]) - offset < margin
    return (notes, [remark]) if is_close else ([*notes, remark], [])
