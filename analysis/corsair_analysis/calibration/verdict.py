"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..optics import Array
from .parameters import PARAMETERS
from .problem import Problem, Unknown
from .residuals import residual_warnings
from .sampling import Sample
from .search import Mode


def is_hopeless(problem: Problem, modes: Sequence[Mode]) -> bool:
    """Whether the fit is unusable however well it is sampled."""
    return len(modes) > 1 or any(_misfit(problem, modes[0].logits))


def judge(problem: Problem, modes: Sequence[Mode], sample: Sample) -> tuple[bool, list[str]]:
    """Whether the fit can be used, and the warnings on it."""
    if misfit := list(_misfit(problem, modes[0].logits)):
        return False, misfit  # any other complaint would only be a symptom
    failures = list(_rival_modes(problem, modes))
    if sample.faults:
        failures.append(
            f"The sampler did not converge: {'; '.join(sample.faults)}. Measure more varied states, fix parameters "
            "that they barely constrain, or ask for more draws. A plate within a few degrees of 180° is a common cause."
        )
    centre = problem.unconstrain(np.median(sample.draws, axis=(0, 1)))
    doubts = [*residual_warnings(problem, centre), *_against_bounds(problem, sample), *_inseparable(problem, sample)]
    return not failures, list(dict.fromkeys(failures + doubts))


def _show(unknown: Unknown, value: float) -> str:
    is_angle = PARAMETERS[unknown.parameter].is_angle and not unknown.material
    return f"{np.degrees(value):.2f}°" if is_angle else f"{value:.5g}"


def _rival_modes(problem: Problem, modes: Sequence[Mode]) -> Iterator[str]:
    if len(modes) > 1:
        best, rival = (problem.constrain(mode.logits) for mode in modes[:2])
        distance = np.abs(modes[1].logits - modes[0].logits) / np.linalg.norm(modes[0].spread, axis=1)
        k = int(np.argmax(distance * ~problem.is_noise))
        unknown = problem.unknowns[k]
        yield (
            f"Two modes fit about equally well: {unknown.name} = {_show(unknown, best[k])} or "
            f"{_show(unknown, rival[k])}. Only the first was sampled. Give both nominal retardances or narrower "
            "priors, or measure more varied states."
        )


def _misfit(problem: Problem, logits: Array) -> Iterator[str]:
    residual = problem.observed - problem.predict(logits, jitter=False)[0]
    for g, group in enumerate(problem.groups):
        # The median keeps a few wild rows from counting as a misfit.
        if (ratio := 1.48 * np.median(np.abs(residual[problem.group_of == g])) / group.observed.std()) > 0.5:
            yield (
                f"The model does not describe the readings{group.place}: residuals are {ratio:.0%} of their spread. "
                "Check that there was light, that readings grow with it, that the columns and nominal retardances are "
                "right, that every stage turns the same way, and that each zero is within 45° (a crossed analyser "
                "needs --fixed pol_lp=90)."
            )


def _against_bounds(problem: Problem, sample: Sample) -> Iterator[str]:
    for unknown, mean, sd in zip(problem.unknowns, sample.statistics["mean"], sample.statistics["sd"], strict=True):
        parameter, prior = PARAMETERS[unknown.parameter], unknown.prior
        for bound in () if parameter.is_noise or sd > 0.2 * (prior.high - prior.low) else (prior.low, prior.high):
            if abs(mean - bound) < 3 * sd and bound not in parameter.limits:
                yield (
                    f"{unknown.name} lies against its prior's bound of {_show(unknown, bound)}, and the truth may be "
                    "beyond it. Give a better nominal value, or widen the prior in a model file."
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
    if (concerned := loose | entangled).any():
        yield (
            f"These states cannot separate or pin down {', '.join(dict.fromkeys(names[concerned]))}. Turn every "
            "element through many angles, or fix what is known. A plate near 180° confuses the offsets."
        )
