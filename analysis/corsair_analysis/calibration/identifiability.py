"""Structural identifiability: finding the parameters that the measured states cannot determine, and fixing them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from . import thresholds
from .exposures import Exposures
from .model import Model
from .noise import held_elements
from .parameters import IDEAL, RETARDANCES, shown_value
from .problem import Problem

_POLARIMETER = ("pol_retardance", "pol_offset")


class IdentifiableProblem(NamedTuple):
    """A problem without undeterminable parameters, and the notes and warnings on those that had to be fixed."""

    problem: Problem
    notes: list[str]
    warnings: list[str]


def determined_problem(model: Model, groups: Sequence[Exposures]) -> IdentifiableProblem:
    """Set up the problem, and fix each optional parameter that has no effect or is degenerate with earlier ones.

    Raises `InputError` if there are too few exposures, or if the polarimeter itself cannot be determined.
    """
    model, notes = _applicable(model, groups)
    warnings: list[str] = []
    if not any(group.inside[:, 0].any() or group.moving[1] for group in groups):
        model, warnings = _without_known_light(model, groups[0].beams)
    problem = Problem(model, groups)
    degenerate = _degenerate_parameters(problem)
    signal = [u.parameter for u, is_noise in zip(problem.unknowns, problem.is_noise, strict=True) if not is_noise]
    noises = min(problem.is_noise.sum(), 2 * len(groups))  # more kinds only divide the same variance
    if len(problem.observed) < sum(name not in degenerate for name in signal) + noises + thresholds.SPARE_EXPOSURES:
        place = groups[0].place if len(groups) == 1 else ""
        raise InputError(
            f"Too few rows: {len(problem.observed)} exposures{place} cannot determine this model's parameters and its "
            f"noise. Measure at least {len(signal) + noises + thresholds.SPARE_EXPOSURES} states; the paper uses 50."
        )
    if not any(group.moving.any() for group in groups) or degenerate.keys() & _POLARIMETER:
        raise InputError(
            "These states cannot determine the polarimeter's retardance and offset. Turn the polarimeter's waveplate "
            "and the calibration unit to many different angles; `corsair design` suggests some."
        )
    return fixing(IdentifiableProblem(problem, notes, warnings), degenerate)


def fixing(task: IdentifiableProblem, degenerate: Mapping[str, Sequence[str]], reason: str = "") -> IdentifiableProblem:
    """Fix parameters at their nominal or ideal values, and add a note that says so.

    `degenerate` maps each to the parameters that it is degenerate with. If those include one of the polarimeter's, the
    calibration depends on the assumed value, and a warning is added too.
    """
    if not degenerate:
        return task
    model, groups = task.problem.model, task.problem.groups
    fixed = {name: model.free[name].fallback or IDEAL[name] for name in degenerate}
    inapplicable = "gain" if groups[0].beams == 2 else "beam_gain_ratio"
    listed = ", ".join(f"{name} = {shown_value(name, value)}" for name, value in fixed.items() if name != inapplicable)
    notes = [f"Fixed, since these states cannot determine them: {listed}.{reason}"] if listed else []
    warnings = [
        f"These states cannot separate {name} from {' and '.join(affected)}, so the result holds only if {name} is "
        f"{shown_value(name, fixed[name])}. Turn more elements, or give {name} a prior in a model file."
        for name, others in degenerate.items()
        if (affected := [other for other in others if other.startswith("pol_")])
    ]
    return IdentifiableProblem(Problem(model.fixing(fixed), groups), task.notes + notes, task.warnings + warnings)


def _applicable(model: Model, groups: Sequence[Exposures]) -> tuple[Model, list[str]]:
    """Switch off the default terms that do not apply, such as the retardance of a plate that is never in the beam."""
    inside = np.concatenate([group.inside for group in groups])
    ever, always = np.asarray(inside.any(axis=0)), np.asarray(inside.all(axis=0))
    one_beam = groups[0].beams == 1
    rates = np.concatenate([group.rate for group in groups])
    # Errors that rows share can be integrated out of a normal likelihood only.
    shares = "shared_jitter" in model.used and "student_dof" not in model.used
    held = [held_elements(group) if shares else [] for group in groups]
    applies = {
        "cu_polarizer_offset": ever[0],
        "cu_retardance": ever[1],
        "cu_offset": ever[1],
        "lamp_v": not always[0],
        "cu_polarizer_transmission": ever[0] and not always[0] and one_beam,
        "cu_transmission": ever[1] and not always[1] and one_beam,
        "pol_lag": np.ptp(rates) > thresholds.DISTINCT_RATES * np.abs(rates).max(),
        "flicker": one_beam,
        "angle_jitter": any(group.moving.sum() > len(still) for group, still in zip(groups, held, strict=True)),
        "shared_jitter": any(held),
    }
    off = [name for name, term in model.free.items() if term.optional and not applies.get(name, True)]
    notes = []
    if "pol_lag" in off and rates.any():
        notes.append(
            "pol_lag is taken as 0: at one rate of turning it cannot be told from pol_offset, which then holds for "
            "that rate only. To measure it, add stepped frames, or frames at another rate."
        )
    if "shared_jitter" not in off and not shares and "shared_jitter" in model.used:
        raise InputError("A model cannot have both shared_jitter and student_dof. Remove one of the two.")
    return model.fixing({name: IDEAL[name] for name in off}), notes


def _without_known_light(model: Model, beams: int) -> tuple[Model, list[str]]:
    """Adapt the model to readings with no polariser in the beam, and return it with a warning.

    The light's unknown polarisation is then degenerate with the plate. So the plate is fixed at its nominal values and
    the light is fitted. Without a nominal retardance the input is refused.
    """
    unknown = [name for name in _POLARIMETER if name in model.free and model.free[name].optional]
    if "pol_retardance" in unknown and model.free["pol_retardance"].fallback is None:
        raise InputError(
            "With no polariser in the beam, these states cannot determine the polarimeter's retardance and offset. "
            "Add states with one. Or give --pol-retardance-deg, to fit just the light's polarisation"
            + " and the beams' gain ratio." * (beams == 2)
            + "." * (beams == 1)
        )
    assumed = {name: model.free[name].fallback or 0.0 for name in unknown}
    if "dark" in model.free and model.free["dark"].optional:
        assumed["dark"] = 0.0  # a dark level is degenerate with the degree of polarisation
    listed = ", ".join(f"{name} = {shown_value(name, value)}" for name, value in assumed.items())
    warning = (
        f"With no polariser in the beam, these states cannot determine the polarimeter, so the result holds only if "
        f"{listed}. To calibrate it, add states with a polariser."
    )
    first = {name: term for name, term in model.free.items() if name == "gain" or name.startswith("lamp_")}
    return replace(model, free=first | dict(model.free)).fixing(assumed), [warning] * bool(unknown)


def _degenerate_parameters(problem: Problem) -> dict[str, list[str]]:
    """Map each optional parameter that cannot be determined to the parameters that it is degenerate with.

    The rows of the Jacobian are normalised and taken in order of priority. A parameter is kept if its row has a part,
    larger than `INDEPENDENT_EFFECT`, that is orthogonal to the rows kept before it. The Jacobian is evaluated at a
    generic point, away from special values such as a half wave, where only structural degeneracies remain.
    """
    # Away from any special values, what is degenerate here is degenerate everywhere.
    generic = problem.start() + np.random.default_rng(0).uniform(*thresholds.GENERIC_SHIFT, len(problem.unknowns))
    plates = problem.where(*RETARDANCES)
    generic[plates] -= np.abs(np.sin(problem.constrain(generic)[plates])) < thresholds.GENERIC_SINE
    slopes = problem.linearise(generic)[1]
    slopes = slopes / np.array([group.scale for group in problem.groups])[problem.group_of]
    sizes = np.linalg.norm(slopes, axis=1)
    directions = slopes / np.maximum(sizes, 1e-300)[:, None]
    kept: list[int] = []
    degenerate: dict[str, list[str]] = {}
    for k in np.flatnonzero(~problem.is_noise):
        name = problem.unknowns[k].parameter
        weights = np.linalg.lstsq(directions[kept].T, directions[k])[0]
        if sizes[k] < thresholds.NO_EFFECT:
            weights = 0 * weights
        elif np.linalg.norm(directions[k] - weights @ directions[kept]) > thresholds.INDEPENDENT_EFFECT:
            kept.append(int(k))
            continue
        if problem.model.free[name].optional:
            others = (
                problem.unknowns[j].name
                for j, weight in zip(kept, weights, strict=True)
                if abs(weight) > thresholds.NAMED_DEGENERACY
            )
            degenerate[name] = list(dict.fromkeys(others))
    return degenerate
