"""Finding what the measured states cannot determine, and fixing it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .exposures import Exposures
from .model import Model
from .parameters import PARAMETERS
from .problem import Problem

_NO_EFFECT = 1e-6  # of the readings' size, for a step across the prior
_SAME_EFFECT = 1e-3  # the part of a parameter's effect that no other imitates
_SPARE_EXPOSURES = 3


class Determined(NamedTuple):
    """A problem, and what the user should know of the parameters that had to be fixed in it."""

    problem: Problem
    notes: list[str]
    warnings: list[str]


def determined_problem(model: Model, groups: Sequence[Exposures]) -> Determined:
    """The problem without the optional parameters that others imitate."""
    problem = Problem(model, groups)
    imitators = _imitators(problem)
    needed = sum(u.parameter not in imitators for u in problem.unknowns) + _SPARE_EXPOSURES
    if len(problem.observed) < needed:
        place = groups[0].place if len(groups) == 1 else ""
        raise InputError(
            f"Too few rows: {len(problem.observed)} exposures{place} cannot determine this model's parameters and its "
            f"noise. Measure at least {len(problem.unknowns) + _SPARE_EXPOSURES} states; the paper uses 50."
        )
    if not any(group.moving.any() for group in groups) or {"pol_retardance", "pol_offset"} & set(imitators):
        raise InputError(
            "These states cannot determine the polarimeter's retardance and offset. Turn the polarimeter's waveplate "
            "and the calibration unit to many different angles; `corsair design` suggests some."
        )
    if not imitators:
        return Determined(problem, [], [])

    fixed = {name: model.free[name].fallback or PARAMETERS[name].ideal for name in imitators}
    inapplicable = {"gain"} if groups[0].beams == 2 else {"beam_gain_ratio"}
    listed = ", ".join(f"{name} = {_show(name, value)}" for name, value in fixed.items() if name not in inapplicable)
    notes = [f"Fixed, since these states cannot determine them: {listed}."] if listed else []
    warnings = [
        f"These states cannot separate {name} from {' and '.join(affected)}, so the result holds only if {name} is "
        f"{_show(name, fixed[name])}. Turn more elements, or give {name} a prior in a model file."
        for name, others in imitators.items()
        if (affected := [other for other in others if other.startswith("pol_")])
    ]
    free = {name: term for name, term in model.free.items() if name not in fixed}
    return Determined(Problem(replace(model, free=free, fixed={**model.fixed, **fixed}), groups), notes, warnings)


def _show(name: str, value: float) -> str:
    return f"{np.degrees(value):g}°" if PARAMETERS[name].is_angle else f"{value:g}"


def _imitators(problem: Problem) -> dict[str, list[str]]:
    """For each optional parameter that adds nothing to the more needed ones, which of those imitate it."""
    # Away from any special values, what is degenerate here is degenerate everywhere.
    generic = problem.start() + np.random.default_rng(0).uniform(0.15, 0.35, len(problem.unknowns))
    slopes = problem.linearise(generic, jitter=False)[2]
    slopes = slopes / np.array([group.scale for group in problem.groups])[problem.group_of]
    sizes = np.linalg.norm(slopes, axis=1)
    directions = slopes / np.maximum(sizes, 1e-300)[:, None]
    kept: list[int] = []
    imitators: dict[str, list[str]] = {}
    for k in np.flatnonzero(~problem.is_noise):
        name = problem.unknowns[k].parameter
        weights = np.linalg.lstsq(directions[kept].T, directions[k])[0]
        if sizes[k] < _NO_EFFECT:
            weights = 0 * weights
        elif np.linalg.norm(directions[k] - weights @ directions[kept]) > _SAME_EFFECT:
            kept.append(int(k))
            continue
        if problem.model.free[name].optional:
            others = (problem.unknowns[j].name for j, weight in zip(kept, weights, strict=True) if abs(weight) > 0.01)
            imitators[name] = list(dict.fromkeys(others))
    return imitators
