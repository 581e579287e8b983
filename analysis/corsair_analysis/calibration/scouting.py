"""Before any sampling: where the best fit lies, within the priors or beyond them, and whether a slip fits better."""

from dataclasses import dataclass, field, replace
from math import degrees, radians

import numpy as np

from ..optics import Array
from . import slips, twins
from .exposures import Exposures
from .identifiability import Determined, fixing
from .parameters import OFFSETS, PLATE_OFFSETS, RETARDANCES, shown_value
from .problem import Problem
from .search import Solution, least_squares
from .slips import FAR_BETTER, Explanation, is_far_better

_MOST_EXPOSURES = 400  # of each group; a search needs no more
_LOOSE = radians(2)  # an offset with a larger error is fixed at 0, if the readings allow that
_ALIGNED = radians(6)  # a bench with a larger offset gives no reason to think that another is 0
_ALLOWED = 4.5  # the log of the odds against a value that is three standard deviations off
_SHALLOW = 0.04  # a depth of modulation
_ELEMENT_OF = {"cu_polarizer_offset": "cu_lp", "cu_offset": "cu_wp", "pol_offset": "pol_wp"}


@dataclass(frozen=True)
class Survey:
    """The `best` unknowns of a task with their `sd`, other `peaks`, and why the fit is unusable if it is.

    One that `follows` has the sign of V of neighbouring wavelengths, and must keep it.
    """

    task: Determined
    best: Array
    sd: Array
    peaks: Array
    failures: list[str] = field(default_factory=list)
    follows: bool = False


def survey(task: Determined, rng: np.random.Generator) -> Survey:
    problem = _thinned(task.problem, rng)
    fit = least_squares(problem, rng)
    doubts = [doubt for group in problem.groups if (doubt := _unpolarised(problem, group))][:1]
    # One beam with no dark level could as well have met a weak plate.
    if doubts and ("dark" in problem.model.free or problem.groups[0].beams == 2):
        return Survey(task, fit.best, np.zeros_like(fit.best), fit.peaks, doubts)
    return _survey(task._replace(warnings=doubts + task.warnings), fit, rng)


def _unpolarised(problem: Problem, group: Exposures) -> str | None:
    """A calibration unit that never moves shows that it is in the beam only by the depth of the modulation."""
    mean = group.observed.mean()
    level = mean - problem.fixed.get("dark", 0.0) if group.beams == 1 else min(mean, 1 - mean)
    depth = np.ptp(group.observed) / 2 / (abs(level) + 1e-300)
    if depth > _SHALLOW or not group.inside[:, 0].all() or group.moving[:2].any():
        return None
    return (
        f"The readings{group.place} are modulated by only {depth:.1%}. Behind a polariser that takes a very weak "
        "plate, or a dark level that swallows the whole signal. If the calibration unit is not in the beam, give "
        "--fixed cu_lp=out --fixed cu_wp=out. If the detector does have such a pedestal, subtract it."
    )


def _thinned(problem: Problem, rng: np.random.Generator) -> Problem:
    if max(map(len, problem.groups)) <= _MOST_EXPOSURES:
        return problem
    groups = [group.take(np.sort(rng.permutation(len(group))[:_MOST_EXPOSURES])) for group in problem.groups]
    return Problem(problem.model, groups)


def _survey(task: Determined, fit: Solution, rng: np.random.Generator) -> Survey:
    problem, wide = fit.problem, twins.widened(fit.problem)
    analyser = cause = None
    if twins.is_near_half_wave(problem, fit.best) or _is_near_a_bound(fit) or not slips.is_plainly_right(fit):
        beyond = least_squares(wide, rng)
        if is_far_better(beyond, fit) and twins.is_allowed(problem, twins.twins(problem, beyond.best)).all(1).any():
            fit = replace(beyond, problem=problem)
        analyser = slips.solve_with(slips.crossed(problem.groups[0].beams), problem, rng, wide=False)
        cause = _explanation(fit, beyond, analyser, rng)
        if cause and not cause.is_slight:
            group, factor = problem.groups[0], _times_smaller(fit, cause)
            place = group.place if len(problem.groups) == 1 else ""
            failure = f"The model does not describe the readings{place}: the residuals are {factor} {cause.text}"
            return Survey(task, fit.best, np.zeros_like(fit.best), fit.peaks, [failure])

    best = twins.likeliest(problem, fit.best)
    covariance = Solution(wide, twins.twins(wide, best)[:1], fit.rms).covariance()
    sd = np.sqrt(np.abs(covariance.diagonal()))
    may_pin = twins.is_near_half_wave(problem, best) and _has_reference(problem, best, covariance)
    if may_pin and (pinned := _pin_loose_offset(task, fit, covariance, rng)):
        return _survey(*pinned, rng)
    if analyser is not None:
        task = task._replace(notes=task.notes + _equal_slip(fit, best, analyser))
    if cause:
        task = task._replace(warnings=[*task.warnings, f"The residuals are {_times_smaller(fit, cause)} {cause.text}"])
    return Survey(task, best, sd, fit.peaks)


def _is_near_a_bound(fit: Solution) -> bool:
    angles = fit.problem.where(*RETARDANCES, *OFFSETS)
    return bool((np.abs(fit.problem.unconstrain(fit.best))[angles] > 2.5).any())


def _explanation(fit: Solution, beyond: Solution, analyser: Solution, rng: np.random.Generator) -> Explanation | None:
    """The simplest cause that fits far better than the model as it stands, and that no other beats."""
    problem = fit.problem
    found = []
    if is_far_better(analyser, fit):
        slip = slips.crossed(problem.groups[0].beams)
        text = f"if {slip.cause}. Give {slip.option}. A polariser whose zero is 90° off looks the same."
        found.append(Explanation(text, analyser))
    if is_far_better(beyond, fit):
        found.append(Explanation(_beyond_priors(problem, beyond.best), beyond))
    best = max([fit, beyond, analyser], key=lambda solution: solution.gain_over(fit))
    if stage := slips.stage_explanation(best, problem, rng):
        found.append(stage)
        best = stage.solution
    sample = slips.sample_explanation(best, problem, rng)
    if sample and not (sample.is_slight and found):
        found.append(sample)
        best = sample.solution
    return next((cause for cause in found if not is_far_better(best, cause.solution)), None)


def _times_smaller(fit: Solution, cause: Explanation) -> str:
    ratio = np.mean(fit.rms / cause.solution.rms)
    return f"{ratio:,.0f} times smaller" if ratio > 10 else f"{ratio:.1f} times smaller"


def _beyond_priors(problem: Problem, free: Array) -> str:
    """Name the twin of smallest offsets, and the options that would let it in."""
    candidates = twins.twins(problem, free)
    offsets, retardances = problem.where(*OFFSETS), problem.where(*RETARDANCES)
    best = min(twins.ranked(problem, candidates), key=lambda twin: round(np.abs(twin[offsets]).sum(), 6))
    outside = np.flatnonzero(~twins.is_allowed(problem, best)).tolist()

    def listed(twin: Array, unknowns: list[int]) -> str:
        named = {problem.unknowns[k].name: twin[k] for k in unknowns}
        return " and ".join(f"{name} = {shown_value(name, value)}" for name, value in named.items())

    def nominals(twin: Array) -> str:
        named = {problem.unknowns[k].name.replace("_", "-"): degrees(twin[k]) % 360 for k in retardances}
        return " ".join(f"--{name}-deg {value:.0f}" for name, value in named.items())

    text = f"with {listed(best, outside)}, beyond the priors."
    for k in outside:
        name, bound = problem.unknowns[k].name, float(np.clip(best[k], problem.low[k], problem.high[k]))
        if abs(best[k] - bound) < _ALIGNED:
            text += f" As it is, {name} lies against its prior's bound of {shown_value(name, bound)}."
    if set(outside) & set(retardances):
        text += (
            f" A nominal retardance is off, or has the wrong sign. Give {nominals(best)}; or "
            f"{nominals(twins.mirrored(problem, best))}, which reverses V. If the nominal values are right, a plate's "
            "marked axis is its slow one: give --shift cu_wp=90 or --shift pol_wp=90."
        )
    shifts = {_ELEMENT_OF[problem.unknowns[k].name]: degrees(best[k]) for k in outside if k in offsets}
    if shifts:
        options = " ".join(f"--shift {element}={angle:.0f}" for element, angle in shifts.items())
        text += f" If a zero is that far off, give {options}, or widen its prior in a model file."
    return text


def _has_reference(problem: Problem, best: Array, covariance: Array) -> bool:
    """Whether there is reason to take an offset as 0: the polariser is fixed, or the zeros that can be seen are small.

    Otherwise it is left free, and the intervals show how little is known.
    """
    offsets = twins.roaming(problem, *OFFSETS)
    if "cu_polarizer_offset" not in problem.model.free or not any(group.moving[0] for group in problem.groups):
        return True
    spread = covariance[np.ix_(offsets, offsets)] / (_LOOSE / 4) ** 2
    seen = np.linalg.solve(np.eye(len(offsets)) + spread, best[offsets])  # without the directions that are loose
    return bool((np.abs(seen) < _ALIGNED).all())


def _pin_loose_offset(
    task: Determined, fit: Solution, covariance: Array, rng: np.random.Generator
) -> tuple[Determined, Solution] | None:
    """Near a half wave, offsets imitate each other. Fix the least needed one, if the readings allow it to be 0."""
    problem = fit.problem
    is_first = "cu_polarizer_offset" in problem.model.free
    name, limit = ("cu_polarizer_offset", _LOOSE) if is_first else ("cu_offset", _LOOSE / 2)  # two half waves are worse
    loose = [k for k in twins.roaming(problem, name) if covariance[k, k] > limit**2]
    if not loose:
        return None
    pinned = least_squares(Problem(problem.model.fixing({name: 0.0}), problem.groups), rng)
    if fit.gain_over(pinned) > _ALLOWED:
        return None
    follows = np.abs(covariance[loose[0]]) > 0.2 * covariance[loose[0], loose[0]]
    others = [other for other in PLATE_OFFSETS if other != name and follows[problem.where(other)].any()]
    reason = f" Near a half wave, any error in it passes to {' and '.join(others)}." * bool(others)
    task = fixing(task, {name: others}, reason)
    if others == ["cu_offset"] and twins.largest_offset(pinned.problem, pinned.best) > _ALIGNED:
        doubt = (
            f"cu_offset holds only if {name} is 0, and this bench has zeros that are far off. The polarimeter's "
            f"own parameters are not affected. If you know {name}, fix it in a model file."
        )
        task = task._replace(warnings=[*task.warnings, doubt])
    return task, pinned


def _equal_slip(fit: Solution, best: Array, analyser: Solution) -> list[str]:
    """A note, if crossing the analyser fits as well and needs far smaller offsets."""
    problem = fit.problem
    offsets, slip = problem.where(*OFFSETS), slips.crossed(problem.groups[0].beams)
    if not offsets or fit.gain_over(analyser) > FAR_BETTER:
        return []
    k = max(offsets, key=lambda k: abs(best[k]) - abs(analyser.best[k]))
    if np.abs(best[offsets]).sum() - np.abs(analyser.best[offsets]).sum() < radians(15):
        return []
    name = problem.unknowns[k].name
    return [
        f"The readings fit equally well if {slip.cause}, with {name} = {shown_value(name, analyser.best[k])} in place "
        f"of {shown_value(name, best[k])}. If so, give {slip.option}."
    ]
