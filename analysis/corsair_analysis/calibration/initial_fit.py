"""The least-squares fit that precedes sampling.

It finds the best solution within the priors, tests whether one beyond them or a set-up error fits decisively better,
and fixes an offset that a half-wave plate makes degenerate.
"""

from dataclasses import replace
from math import degrees

import numpy as np

from ..optics import Array
from . import thresholds
from .degeneracies import (
    equivalent_solutions,
    is_allowed,
    is_near_half_wave,
    largest_offset,
    preferred_solution,
    ranked,
    unconstrained,
    widened,
    with_v_reversed,
)
from .exposures import Exposures
from .identifiability import IdentifiableProblem, fixing
from .mode_search import InitialFit, LeastSquaresFit, least_squares
from .parameters import OFFSETS, PLATE_OFFSETS, RETARDANCES, shown_value
from .problem import Problem
from .setup_errors import (
    Explanation,
    crossed,
    fits_as_well_as_series,
    is_far_better,
    sample_explanation,
    solve_with,
    stage_explanation,
)

_ELEMENT_OF = {"cu_polarizer_offset": "cu_lp", "cu_offset": "cu_wp", "pol_offset": "pol_wp"}


def initial_fit(task: IdentifiableProblem, rng: np.random.Generator) -> InitialFit:
    """Find the solution about which to sample, or the reason why the model cannot describe the readings."""
    problem = _thinned(task.problem, rng)
    fit = least_squares(problem, rng)
    concerns = [concern for group in problem.groups if (concern := _unpolarised(problem, group))][:1]
    # With one beam and a known dark level, a weak plate could explain a shallow modulation, so that is only a warning.
    if concerns and ("dark" in problem.model.free or problem.groups[0].beams == 2):
        return InitialFit(task, fit.best, np.zeros_like(fit.best), fit.peaks, concerns)
    return _examine_fit(task._replace(warnings=concerns + task.warnings), fit, rng)


def _unpolarised(problem: Problem, group: Exposures) -> str | None:
    """Return a warning if the modulation is too shallow for light that has passed a polariser.

    The depth of modulation is the only evidence that a calibration unit which never moves is in the beam.
    """
    mean = group.observed.mean()
    level = mean - problem.fixed.get("dark", 0.0) if group.beams == 1 else min(mean, 1 - mean)
    depth = np.ptp(group.observed) / 2 / (abs(level) + 1e-300)
    if depth > thresholds.MIN_MODULATION_DEPTH or not group.inside[:, 0].all() or group.moving[:2].any():
        return None
    return (
        f"The readings{group.place} are modulated by only {depth:.1%}. Behind a polariser that takes a very weak "
        "plate, or a dark level that swallows the whole signal. If the calibration unit is not in the beam, give "
        "--fixed cu_lp=out --fixed cu_wp=out. If the detector does have such a pedestal, subtract it."
    )


def _thinned(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return the problem with at most `SEARCH_EXPOSURES` exposures of each group, chosen at random."""
    if max(map(len, problem.groups)) <= thresholds.SEARCH_EXPOSURES:
        return problem
    groups = [
        group.take(np.sort(rng.permutation(len(group))[: thresholds.SEARCH_EXPOSURES])) for group in problem.groups
    ]
    return Problem(problem.model, groups)


def _examine_fit(task: IdentifiableProblem, fit: LeastSquaresFit, rng: np.random.Generator) -> InitialFit:
    """Test a least-squares fit against other explanations, and choose among its equivalent solutions.

    If a degenerate offset has to be fixed, the readings are refitted and examined again.
    """
    problem, wide = fit.problem, widened(fit.problem)
    analyser = cause = None
    if is_near_half_wave(problem, fit.best) or _is_near_a_bound(fit) or not fits_as_well_as_series(fit):
        beyond = least_squares(wide, rng)
        if is_far_better(beyond, fit) and is_allowed(problem, equivalent_solutions(problem, beyond.best)).all(1).any():
            fit = replace(beyond, problem=problem)
        analyser = solve_with(crossed(problem.groups[0].beams), problem, rng, wide=False)
        cause = _explanation(fit, beyond, analyser, rng)
        if cause and not cause.is_slight:
            group, factor = problem.groups[0], _times_smaller(fit, cause)
            place = group.place if len(problem.groups) == 1 else ""
            failure = f"The model does not describe the readings{place}: the residuals are {factor} {cause.text}"
            return InitialFit(task, fit.best, np.zeros_like(fit.best), fit.peaks, [failure])

    best = preferred_solution(problem, fit.best)
    covariance = LeastSquaresFit(wide, equivalent_solutions(wide, best)[:1], fit.rms).covariance()
    sd = np.sqrt(np.abs(covariance.diagonal()))
    may_fix = is_near_half_wave(problem, best) and _has_reference(problem, best, covariance)
    if may_fix and (constrained := _fix_degenerate_offset(task, fit, covariance, rng)):
        return _examine_fit(*constrained, rng)
    if analyser is not None:
        task = task._replace(notes=task.notes + _crossed_analyser_note(fit, best, analyser))
    if cause:
        task = task._replace(warnings=[*task.warnings, f"The residuals are {_times_smaller(fit, cause)} {cause.text}"])
    return InitialFit(task, best, sd, fit.peaks)


def _is_near_a_bound(fit: LeastSquaresFit) -> bool:
    """Return whether any retardance or offset lies close to a bound of its prior."""
    angles = fit.problem.where(*RETARDANCES, *OFFSETS)
    return bool((np.abs(fit.problem.unconstrain(fit.best))[angles] > thresholds.NEAR_BOUND_LOGIT).any())


def _explanation(
    fit: LeastSquaresFit, beyond: LeastSquaresFit, analyser: LeastSquaresFit, rng: np.random.Generator
) -> Explanation | None:
    """Return the simplest cause that fits decisively better than `fit`, and that no other beats decisively.

    In order, the candidates are a crossed analyser (fitted in `analyser`), angles beyond the priors (fitted in
    `beyond`), an error of a stage, and a sample in the beam.
    """
    problem = fit.problem
    found = []
    if is_far_better(analyser, fit):
        error = crossed(problem.groups[0].beams)
        text = f"if {error.cause}. Give {error.option}. A polariser whose zero is 90° off looks the same."
        found.append(Explanation(text, analyser))
    if is_far_better(beyond, fit):
        found.append(Explanation(_beyond_priors(problem, beyond.best), beyond))
    best = max([fit, beyond, analyser], key=lambda solution: solution.log_odds_over(fit))
    if stage := stage_explanation(best, problem, rng):
        found.append(stage)
        best = stage.solution
    sample = sample_explanation(best, problem, rng)
    if sample and not (sample.is_slight and found):
        found.append(sample)
        best = sample.solution
    return next((cause for cause in found if not is_far_better(best, cause.solution)), None)


def _times_smaller(fit: LeastSquaresFit, cause: Explanation) -> str:
    """Say by what factor a cause reduces the RMS residual."""
    ratio = np.mean(fit.rms / cause.solution.rms)
    return f"{ratio:,.0f} times smaller" if ratio > 10 else f"{ratio:.1f} times smaller"


def _beyond_priors(problem: Problem, free: Array) -> str:
    """Describe a solution beyond the priors, in its form with the smallest offsets, and the options to allow it."""
    candidates = equivalent_solutions(problem, free)
    offsets, retardances = problem.where(*OFFSETS), problem.where(*RETARDANCES)
    best = min(ranked(problem, candidates), key=lambda equivalent: round(np.abs(equivalent[offsets]).sum(), 6))
    outside = np.flatnonzero(~is_allowed(problem, best)).tolist()

    def listed(equivalent: Array, unknowns: list[int]) -> str:
        named = {problem.unknowns[k].name: equivalent[k] for k in unknowns}
        return " and ".join(f"{name} = {shown_value(name, value)}" for name, value in named.items())

    def nominals(equivalent: Array) -> str:
        named = {problem.unknowns[k].name.replace("_", "-"): degrees(equivalent[k]) % 360 for k in retardances}
        return " ".join(f"--{name}-deg {value:.0f}" for name, value in named.items())

    text = f"with {listed(best, outside)}, beyond the priors."
    for k in outside:
        name, bound = problem.unknowns[k].name, float(np.clip(best[k], problem.low[k], problem.high[k]))
        if abs(best[k] - bound) < thresholds.ALIGNED_OFFSET:
            text += f" As it is, {name} lies against its prior's bound of {shown_value(name, bound)}."
    if set(outside) & set(retardances):
        text += (
            f" A nominal retardance is off, or has the wrong sign. Give {nominals(best)}; or "
            f"{nominals(with_v_reversed(problem, best))}, which reverses V. If the nominal values are right, a plate's "
            "marked axis is its slow one: give --shift cu_wp=90 or --shift pol_wp=90."
        )
    shifts = {_ELEMENT_OF[problem.unknowns[k].name]: degrees(best[k]) for k in outside if k in offsets}
    if shifts:
        options = " ".join(f"--shift {element}={angle:.0f}" for element, angle in shifts.items())
        text += f" If a zero is that far off, give {options}, or widen its prior in a model file."
    return text


def _has_reference(problem: Problem, best: Array, covariance: Array) -> bool:
    """Return whether there is reason to take a degenerate offset as 0.

    There is if the first polariser never turns, or if every measurable combination of offsets is small, which suggests
    an aligned bench. Otherwise the offset stays free, and its interval shows how little is known.
    """
    offsets = unconstrained(problem, *OFFSETS)
    if "cu_polarizer_offset" not in problem.model.free or not any(group.moving[0] for group in problem.groups):
        return True
    spread = covariance[np.ix_(offsets, offsets)] / (thresholds.LOOSE_OFFSET_SD / 4) ** 2
    seen = np.linalg.solve(np.eye(len(offsets)) + spread, best[offsets])  # shrinks undetermined parts to 0
    return bool((np.abs(seen) < thresholds.ALIGNED_OFFSET).all())


def _fix_degenerate_offset(
    task: IdentifiableProblem, fit: LeastSquaresFit, covariance: Array, rng: np.random.Generator
) -> tuple[IdentifiableProblem, LeastSquaresFit] | None:
    """Fix the least needed offset at 0 and refit, if a plate near a half wave leaves it poorly determined.

    That is the polariser's offset or, once that is fixed, the calibration plate's. Returns None if the offset is well
    determined, or if the readings exclude 0.
    """
    problem = fit.problem
    is_first = "cu_polarizer_offset" in problem.model.free
    name, limit = (
        ("cu_polarizer_offset", thresholds.LOOSE_OFFSET_SD)
        if is_first
        else ("cu_offset", thresholds.LOOSE_OFFSET_SD / 2)
    )
    loose = [k for k in unconstrained(problem, name) if covariance[k, k] > limit**2]
    if not loose:
        return None
    constrained = least_squares(Problem(problem.model.fixing({name: 0.0}), problem.groups), rng)
    if fit.log_odds_over(constrained) > thresholds.ZERO_OFFSET_LOG_ODDS:
        return None
    follows = np.abs(covariance[loose[0]]) > thresholds.COUPLED_OFFSET_SLOPE * covariance[loose[0], loose[0]]
    others = [other for other in PLATE_OFFSETS if other != name and follows[problem.where(other)].any()]
    reason = f" Near a half wave, any error in it passes to {' and '.join(others)}." * bool(others)
    task = fixing(task, {name: others}, reason)
    if others == ["cu_offset"] and largest_offset(constrained.problem, constrained.best) > thresholds.ALIGNED_OFFSET:
        concern = (
            f"cu_offset holds only if {name} is 0, and this bench has zeros that are far off. The polarimeter's "
            f"own parameters are not affected. If you know {name}, fix it in a model file."
        )
        task = task._replace(warnings=[*task.warnings, concern])
    return task, constrained


def _crossed_analyser_note(fit: LeastSquaresFit, best: Array, analyser: LeastSquaresFit) -> list[str]:
    """Return a note if a crossed analyser fits equally well, and needs far smaller offsets."""
    problem = fit.problem
    offsets, error = problem.where(*OFFSETS), crossed(problem.groups[0].beams)
    if not offsets or fit.log_odds_over(analyser) > thresholds.DECISIVE_LOG_ODDS:
        return []
    k = max(offsets, key=lambda k: abs(best[k]) - abs(analyser.best[k]))
    if np.abs(best[offsets]).sum() - np.abs(analyser.best[offsets]).sum() < thresholds.CROSSED_OFFSET_GAIN:
        return []
    name = problem.unknowns[k].name
    return [
        f"The readings fit equally well if {error.cause}, with {name} = {shown_value(name, analyser.best[k])} in place "
        f"of {shown_value(name, best[k])}. If so, give {error.option}."
    ]
