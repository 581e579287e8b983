"""Deciding whether a calibration can be used, and wording the warnings on it.

A *failure* marks the fit as not converged. Any other warning leaves it usable.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from . import thresholds
from .degeneracies import nearest_equivalent, unconstrained
from .identifiability import IdentifiableProblem
from .missing_terms import Misfit
from .mode_search import Mode
from .parameters import OFFSETS, PARAMETERS, RETARDANCES, shown_value
from .problem import Problem, Unknown
from .residuals import robust_sd
from .sampling import PosteriorSample


def misfits(problem: Problem, mode: Mode) -> list[str]:
    """Return a failure for each group whose residuals are nearly as large as the variation of its readings."""
    free = problem.constrain(mode.logits)
    found = []
    residuals = problem.split(problem.observed - problem.expected(free))
    for group, residual in zip(problem.groups, residuals, strict=True):
        ratio = robust_sd(residual) / group.observed.std()
        if ratio > thresholds.MISFIT_RATIO:
            found.append(
                f"The model does not describe the readings{group.place}: residuals are {ratio:.0%} of their spread, "
                "and none of the usual slips explains that. Check that there was light, that readings grow with it, "
                "that the columns are right, and that all rows belong together (--where keeps some)."
            )
    return found


def diagnose(
    problem: Problem, modes: Sequence[Mode], sample: PosteriorSample, misfit: Misfit, task: IdentifiableProblem
) -> tuple[bool, list[str]]:
    """Return whether a sampled fit is usable, and its warnings, with the failures first.

    To those of the `misfit` it adds checks for a second mode, the sampler's convergence, draws against a bound,
    and parameters that are poorly determined.
    """
    failures, concerns = [*misfit.failures], [*misfit.warnings]
    if competitor := next(_competing_modes(problem, task.problem, modes, sample), None):
        # Degenerate offsets get their own warning. A second mode further along their ridge is no further failure.
        k, complaint = competitor
        is_degenerate = k in problem.where(*OFFSETS) and sample.statistics["sd"][k] > thresholds.WELL_DETERMINED_SD
        (concerns if is_degenerate else failures).append(complaint)
    if sample.faults:
        failures.append(
            f"The sampler did not converge: {'; '.join(sample.faults)}. Measure more varied states, fix parameters "
            "that they barely constrain, or ask for more draws."
        )
    concerns += [*_against_bounds(problem, task.problem, sample), *_inseparable(problem, sample), *task.warnings]
    return not failures, list(dict.fromkeys(failures + concerns))


def _competing_modes(
    problem: Problem, stated: Problem, modes: Sequence[Mode], sample: PosteriorSample
) -> Iterator[tuple[int, str]]:
    """Yield a warning for each further mode that the draws reach in none of its equivalent forms.

    It comes with the index of the unknown that differs most. `stated` is the problem with the user's own priors.
    """
    best, *competitors = (problem.constrain(mode.logits) for mode in modes)
    mean, sd = sample.statistics["mean"], np.where(problem.is_noise, np.inf, sample.statistics["sd"] + 1e-300)
    if problem.lamp_turns:
        sd[problem.where("lamp_q", "lamp_u")] = np.inf  # they only follow the polariser's offset, round a circle
    for competitor in competitors:
        equivalent = nearest_equivalent(stated, competitor, mean, sd)
        is_reached = (sample.draws.min(axis=(0, 1)) < equivalent) & (equivalent < sample.draws.max(axis=(0, 1)))
        distance = np.abs(equivalent - mean) / sd * ~is_reached
        k = int(np.argmax(distance))
        if distance[k] < thresholds.DISTINCT_SD:
            continue
        name = problem.unknowns[k].name
        lacking = dict.fromkeys(
            problem.unknowns[j].name.replace("_", "-") for j in unconstrained(problem, *RETARDANCES)
        )
        remedies = [*(f"--{retardance}-deg" for retardance in lacking), "narrower priors in a model file"]
        yield (
            k,
            (
                f"Two modes fit about equally well: {name} = {shown_value(name, best[k])} or "
                f"{shown_value(name, competitor[k])}. Only the first was sampled. Give {' or '.join(remedies)}, or "
                "measure more varied states."
            ),
        )


def _against_bounds(problem: Problem, stated: Problem, sample: PosteriorSample) -> Iterator[str]:
    """Yield a warning for each unknown whose draws crowd against a bound of the `stated` model.

    Physical limits do not count, nor do the bounds that only separate equivalent solutions.
    """
    for k in np.flatnonzero(~problem.is_noise):
        unknown, prior = problem.unknowns[k], problem.unknowns[k].prior
        mean, sd = sample.statistics["mean"][k], sample.statistics["sd"][k]
        bounds = {prior.low, prior.high} & {stated.low[k], stated.high[k]} - set(PARAMETERS[unknown.parameter].limits)
        if sd > thresholds.UNINFORMED_SD * (prior.high - prior.low) or k in unconstrained(problem, *RETARDANCES):
            continue
        for bound in (bound for bound in bounds if abs(mean - bound) < thresholds.BOUND_SD * sd):
            nearest, median = np.quantile(np.abs(sample.draws[..., k] - bound), [thresholds.BOUND_QUANTILE, 0.5])
            if nearest < thresholds.BOUND_RATIO * median:
                yield (
                    f"{unknown.name} lies against its prior's bound of {shown_value(unknown.name, bound)}, and "
                    "the truth may be beyond it. Give a better nominal value, or widen the prior in a model file."
                )


def _is_loose(unknown: Unknown, sd: float) -> bool:
    """Return whether a posterior is nearly as wide as its flat prior, or too wide for a useful calibration."""
    parameter, prior = PARAMETERS[unknown.parameter], unknown.prior
    if np.isinf(prior.sd) and sd > thresholds.UNINFORMED_SD * (prior.high - prior.low):
        return True
    comparable = parameter.unit != "reading" and not unknown.material
    return comparable and sd > thresholds.USEFUL_SD * min(parameter.prior.high - parameter.prior.low, np.pi)


def _inseparable(problem: Problem, sample: PosteriorSample) -> Iterator[str]:
    """Yield a warning that names the parameters which are undetermined, or both strongly correlated and imprecise."""
    (signal,) = np.nonzero(~problem.is_noise)
    draws = sample.draws.reshape(-1, len(problem.unknowns))[:, signal]
    names, sd = np.array([problem.unknowns[k].name for k in signal]), sample.statistics["sd"][signal]
    if not signal.size or not sd.all():
        return
    loose = np.array([_is_loose(problem.unknowns[k], sample.statistics["sd"][k]) for k in signal])
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    entangled = (directions[:, variances < thresholds.DEGENERATE_EIGENVALUE] ** 2).sum(
        axis=1
    ) > thresholds.DEGENERATE_LOADING
    # Parameters may be tightly linked, as offsets are near a half wave, and yet each be known well enough.
    is_reading = np.array([PARAMETERS[problem.unknowns[k].parameter].unit == "reading" for k in signal])
    entangled &= sd > thresholds.WELL_DETERMINED_SD * np.where(
        is_reading, max(group.full_scale for group in problem.groups), 1
    )
    if (concerned := loose | entangled).any():
        yield (
            f"These states cannot separate or pin down {', '.join(dict.fromkeys(names[concerned]))}. Turn every "
            "element through many angles, or fix what is known. Near a half wave the offsets imitate each other: fix "
            "cu_polarizer_offset in a model file."
        )
