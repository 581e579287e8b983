"""Looking in a fit's residuals for outliers, and for what the model lacks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, ndtr, stdtr

from ..optics import ELEMENTS, Array
from .exposures import name_rows
from .forward import Forward
from .parameters import PARAMETERS
from .problem import Problem

_FALSE_ALARM = 1e-4  # for each test; some twenty are made
_MOST_SETTINGS = 300  # of an element whose angle errors are tested for being shared


class Cause(NamedTuple):
    name: str
    remedy: str


_SLOW_CHANGE = Cause("a slow change with time", "Let the bench settle, or with one beam, free drift.")


def residual_warnings(problem: Problem, logits: Array) -> Iterator[str]:
    expected, noise, slopes, _ = problem.linearise(logits)
    z, fitted = (problem.observed - expected) / noise, (slopes[~problem.is_noise] / noise).T
    good = _inliers(z, fitted)
    basis = _span(fitted[good])
    rest = z[good] - basis @ (basis.T @ z[good])
    if np.abs(z * noise).max() < 1e-7 * min(group.scale for group in problem.groups):
        return  # nothing but rounding is left
    if not good.all():
        rows = np.concatenate([group.row for group in problem.groups])[~good]
        robust = problem.fixed.get("student_dof") != 0
        remedy = (
            "The Student-t likelihood discounts them." if robust else "Check them, or free student_dof in a model file."
        )
        yield f"Outliers: {name_rows(rows)}. {remedy}"
    patterns = [*_missing_terms(problem, logits), *_stage_faults(problem, logits, expected)]
    chances = {cause: _chance(rest, basis, columns[good] / noise[good, None]) for cause, columns in patterns}
    chances[_SLOW_CHANGE] = float(ndtr(-(rest[1:] @ rest[:-1]) / (rest @ rest + 1e-300) * np.sqrt(len(rest))))
    if causes := sorted((cause for cause in chances if chances[cause] < _FALSE_ALARM), key=chances.__getitem__):
        yield (
            "The residuals are structured, so the intervals may be too narrow. They look most like "
            f"{', or '.join(cause.name for cause in causes[:3])}. {causes[0].remedy}"
        )


def _span(columns: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the columns."""
    vectors, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(vectors[:, sizes > tolerance])


def _inliers(z: Array, fitted: Array) -> NDArray[np.bool_]:
    """Rosner's test on studentised residuals, which one outlier cannot hide from behind another."""
    good, verdict = np.ones(len(z), dtype=bool), np.ones(len(z), dtype=bool)
    for _ in range(min(len(z) // 8 + 1, 20)):
        basis = _span(fitted[good])
        dof = good.sum() - basis.shape[1] - 1
        if dof < 2:
            break
        rest = z[good] - basis @ (basis.T @ z[good])
        removable = rest**2 / np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        worst = removable.argmax()
        t = np.sqrt(removable[worst] * dof / max(rest @ rest - removable[worst], 1e-300))
        good[np.flatnonzero(good)[worst]] = False
        if 2 * len(z) * stdtr(dof, -t) < _FALSE_ALARM:
            verdict = good.copy()
    return verdict


def _missing_terms(problem: Problem, logits: Array) -> Iterator[tuple[Cause, Array]]:
    """What each term that is fixed or shared would add to the readings, as columns (exposure, group)."""
    names = [name for name, parameter in PARAMETERS.items() if not parameter.is_noise]
    names = [name for name in names if name in problem.fixed or problem.model.free[name].shared]
    effects = np.zeros((len(names), len(problem.observed), len(problem.groups)))
    for g, group in enumerate(problem.groups):
        values = problem.values(problem.constrain(logits), g)
        for k, name in enumerate(names):
            step = 1e-3 * (group.full_scale if PARAMETERS[name].unit == "reading" else 1)
            values[name] = values[name] + step * (np.arange(len(names) + 1) == k)
        expected = np.broadcast_to(Forward(group, [], ideal=False)(values)[0], (len(names) + 1, len(group)))
        effect = expected[:-1] - expected[-1]
        effects[:, problem.group_of == g, g] = effect * (np.abs(effect) > 1e-12 * group.scale)
    for name, columns in zip(names, effects, strict=True):
        yield Cause(name, f"Free {name} in a model file."), columns


def _stage_faults(problem: Problem, logits: Array, expected: Array) -> Iterator[tuple[Cause, Array]]:
    """The same for faults of each moving element, which no model has a term for."""
    angles, free = np.concatenate([group.angles[0] for group in problem.groups]), problem.constrain(logits)
    for k in np.flatnonzero(np.any([group.moving for group in problem.groups], axis=0)):
        element, angle = ELEMENTS[k], angles[:, k]
        wobble = Cause(
            f"a once-per-turn wobble of {element}", "Check that it is square to the beam, and free of wedge."
        )
        yield wobble, (expected * [np.cos(angle), np.sin(angle)]).T
        # The likelihood draws each angle error afresh, but an element that stands still keeps its error.
        setting = np.cumsum(np.abs(np.diff(angle, prepend=angle[0])) > 1e-5)
        if setting[-1] < min(len(angle) / 2, _MOST_SETTINGS):
            turned = [replace(group, angles=group.angles + 1e-4 * np.eye(4)[k]) for group in problem.groups]
            shifted = [Forward(group, [], problem.ideal)(problem.values(free, g))[0] for g, group in enumerate(turned)]
            shared = Cause(
                f"angle errors that rows share while {element} stands still", "Turn every element for every row."
            )
            yield shared, (np.concatenate(shifted) - expected)[:, None] * np.eye(setting[-1] + 1)[setting]


def _chance(rest: Array, basis: Array, columns: Array) -> float:
    """The F test's probability that these columns would explain as much of mere noise."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns - basis @ (basis.T @ columns)
    new = _span(columns[:, np.linalg.norm(columns, axis=0) > 1e-2 * sizes], tolerance=1e-2)
    dof, explained = len(rest) - basis.shape[1] - new.shape[1], ((new.T @ rest) ** 2).sum()
    if not new.size or dof < 1:
        return 1.0
    return float(fdtrc(new.shape[1], dof, explained / new.shape[1] / max((rest @ rest - explained) / dof, 1e-300)))
