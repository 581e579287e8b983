"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from .density import Density
from .identifiability import Determined
from .parameters import OFFSETS, PARAMETERS, RETARDANCES, shown_value
from .problem import Problem, Unknown
from .residuals import examine
from .sampling import Sample
from .search import Mode
from .twins import nearest_twin, roaming

_WELL_KNOWN = 0.035  # 2°, or as much of the largest reading


def misfits(problem: Problem, mode: Mode) -> list[str]:
    """Why the fit is unusable however well it is sampled."""
    free = problem.constrain(mode.logits)
    found = []
    residuals = problem.split(problem.observed - problem.expected(free))
    for group, residual in zip(problem.groups, residuals, strict=True):
        # The median keeps a few wild rows from counting as a misfit.
        ratio = 1.48 * np.median(np.abs(residual)) / group.observed.std()
        if ratio > 0.5:
            found.append(
                f"The model does not describe the readings{group.place}: residuals are {ratio:.0%} of their spread, "
                "and none of the usual slips explains that. Check that there was light, that readings grow with it, "
                "that the columns are right, and that all rows belong together (--where keeps some)."
            )
    return found


def judge(density: Density, modes: Sequence[Mode], sample: Sample, task: Determined) -> tuple[bool, list[str]]:
    """Whether a fit that describes the readings can be used, and the warnings on it."""
    problem = density.problem
    missing, doubts = examine(density, modes[0].logits)
    failures = [*missing]
    if rival := next(_rival_modes(problem, task.problem, modes, sample), None):
        # Offsets that slide are already said to be unknown. Another stretch of their ridge changes nothing in that.
        k, complaint = rival
        is_sliding = k in problem.where(*OFFSETS) and sample.statistics["sd"][k] > _WELL_KNOWN
        (doubts if is_sliding else failures).append(complaint)
    if sample.faults:
        failures.append(
            f"The sampler did not converge: {'; '.join(sample.faults)}. Measure more varied states, fix parameters "
            "that they barely constrain, or ask for more draws."
        )
    doubts += [*_against_bounds(problem, task.problem, sample), *_inseparable(problem, sample), *task.warnings]
    return not failures, list(dict.fromkeys(failures + doubts))


def _rival_modes(problem: Problem, stated: Problem, modes: Sequence[Mode], sample: Sample) -> Iterator[tuple[int, str]]:
    """For each mode that the draws do not reach, nor any of its twins: the unknown that differs most, and a warning."""
    best, *rivals = (problem.constrain(mode.logits) for mode in modes)
    mean, sd = sample.statistics["mean"], np.where(problem.is_noise, np.inf, sample.statistics["sd"] + 1e-300)
    if problem.lamp_turns:
        sd[problem.where("lamp_q", "lamp_u")] = np.inf  # they only follow the polariser's offset, round a circle
    for rival in rivals:
        twin = nearest_twin(stated, rival, mean, sd)
        is_reached = (sample.draws.min(axis=(0, 1)) < twin) & (twin < sample.draws.max(axis=(0, 1)))
        distance = np.abs(twin - mean) / sd * ~is_reached
        k = int(np.argmax(distance))
        if distance[k] < 4:
            continue
        name = problem.unknowns[k].name
        lacking = dict.fromkeys(problem.unknowns[j].name.replace("_", "-") for j in roaming(problem, *RETARDANCES))
        remedies = [*(f"--{retardance}-deg" for retardance in lacking), "narrower priors in a model file"]
        yield (
            k,
            (
                f"Two modes fit about equally well: {name} = {shown_value(name, best[k])} or "
                f"{shown_value(name, rival[k])}. Only the first was sampled. Give {' or '.join(remedies)}, or "
                "measure more varied states."
            ),
        )


def _against_bounds(problem: Problem, stated: Problem, sample: Sample) -> Iterator[str]:
    """Where the draws crowd against a bound that the model states. Others only keep twins apart."""
    for k in np.flatnonzero(~problem.is_noise):
        unknown, prior = problem.unknowns[k], problem.unknowns[k].prior
        mean, sd = sample.statistics["mean"][k], sample.statistics["sd"][k]
        bounds = {prior.low, prior.high} & {stated.low[k], stated.high[k]} - set(PARAMETERS[unknown.parameter].limits)
        if sd > 0.2 * (prior.high - prior.low) or k in roaming(problem, *RETARDANCES):
            continue
        for bound in (bound for bound in bounds if abs(mean - bound) < 3 * sd):
            nearest, median = np.quantile(np.abs(sample.draws[..., k] - bound), [0.005, 0.5])
            if nearest < 0.1 * median:
                yield (
                    f"{unknown.name} lies against its prior's bound of {shown_value(unknown.name, bound)}, and "
                    "the truth may be beyond it. Give a better nominal value, or widen the prior in a model file."
                )


def _is_loose(unknown: Unknown, sd: float) -> bool:
    """Whether the posterior is as wide as a flat prior, or far wider than any useful calibration."""
    parameter, prior = PARAMETERS[unknown.parameter], unknown.prior
    if np.isinf(prior.sd) and sd > 0.2 * (prior.high - prior.low):
        return True
    comparable = parameter.unit != "reading" and not unknown.material
    return comparable and sd > 0.05 * min(parameter.prior.high - parameter.prior.low, np.pi)


def _inseparable(problem: Problem, sample: Sample) -> Iterator[str]:
    (signal,) = np.nonzero(~problem.is_noise)
    draws = sample.draws.reshape(-1, len(problem.unknowns))[:, signal]
    names, sd = np.array([problem.unknowns[k].name for k in signal]), sample.statistics["sd"][signal]
    if not signal.size or not sd.all():
        return
    loose = np.array([_is_loose(problem.unknowns[k], sample.statistics["sd"][k]) for k in signal])
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    entangled = (directions[:, variances < 1e-3] ** 2).sum(axis=1) > 0.1
    # Parameters may be tightly linked, as offsets are near a half wave, and yet each be known well enough.
    is_reading = np.array([PARAMETERS[problem.unknowns[k].parameter].unit == "reading" for k in signal])
    entangled &= sd > _WELL_KNOWN * np.where(is_reading, max(group.full_scale for group in problem.groups), 1)
    if (concerned := loose | entangled).any():
        yield (
            f"These states cannot separate or pin down {', '.join(dict.fromkeys(names[concerned]))}. Turn every "
            "element through many angles, or fix what is known. Near a half wave the offsets imitate each other: fix "
            "cu_polarizer_offset in a model file."
        )
