"""Looking in a fit's residuals for outliers, and for what the model lacks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, ndtr, stdtr

from ..optics import ELEMENTS, WOBBLES, Array
from .density import Density
from .exposures import name_rows
from .forward import Form, Forward
from .parameters import NAMES, OFFSETS, PARAMETERS, RETARDANCES, shown_value
from .problem import Problem
from .variances import angle_slopes, by_setting, held_elements

FALSE_ALARM = 1e-4  # for each test
_PATTERN_ALARM = 5e-4  # for each of some fifteen patterns; the several kinds of noise hide a part of any
_MOST_SETTINGS = 300  # of an element whose angle errors are tested for being shared
_LARGE_SHIFT = np.radians(2)  # of a retardance or offset, by a missing term that takes most of the residuals


class Cause(NamedTuple):
    name: str
    remedy: str


_SLOW_CHANGE = Cause("a slow change with time", "Let the bench settle, or with one beam, give --free drift.")


def examine(density: Density, logits: Array) -> tuple[list[str], list[str]]:
    """What the residuals at this point say: what makes the fit unusable, and lesser doubts."""
    problem, covariances = density.problem, density.covariances(logits)

    def whiten(rows: Array) -> Array:
        parts = zip(covariances, problem.split(rows), strict=True)
        return np.concatenate([covariance.whiten(part) for covariance, part in parts], axis=-1).T

    expected, slopes = problem.linearise(logits)
    residual = problem.observed - expected
    if np.abs(residual).max() < 1e-7 * min(group.scale for group in problem.groups):
        return [], []  # nothing but rounding is left
    z, fitted = whiten(residual[None])[:, 0], whiten(slopes[~problem.is_noise])
    good = inliers(z, fitted)
    basis = span(fitted[good])
    rest = z[good] - basis @ (basis.T @ z[good])
    outliers = []
    if not good.all():
        rows = np.concatenate([group.row for group in problem.groups])[~good]
        robust = "student_dof" in problem.used
        remedy = "The Student-t likelihood discounts them." if robust else "Check them, or give --free student_dof."
        outliers.append(f"Outliers: {name_rows(rows)}. {remedy}")

    free = problem.constrain(logits)
    patterns = dict([*_missing_terms(problem, free, expected), *_shared_errors(problem, free)])
    chances = {cause: chance(rest, basis, whiten(rows)[good]) for cause, rows in patterns.items()}
    chances[_SLOW_CHANGE] = float(ndtr(-(rest[1:] @ rest[:-1]) / (rest @ rest + 1e-300) * np.sqrt(len(rest))))
    causes = sorted((cause for cause in chances if chances[cause] < _PATTERN_ALARM), key=chances.__getitem__)
    if not causes:
        return [], outliers
    likeliest = f"They look most like {', or '.join(cause.name for cause in causes[:3])}. {causes[0].remedy}"
    if causes[0] in patterns and (shift := _large_shift(problem, logits, residual, slopes, patterns[causes[0]], good)):
        return [f"The residuals are structured, and mending that would move {shift}. {likeliest}"], outliers
    return [], [f"The residuals are structured, so the intervals may be too narrow. {likeliest}", *outliers]


def _large_shift(
    problem: Problem, logits: Array, residual: Array, slopes: Array, pattern: Array, good: NDArray[np.bool_]
) -> str | None:
    """The angle that a missing term would move most, if it takes most of the residuals and moves one far."""
    signal = np.flatnonzero(~problem.is_noise)
    columns = np.vstack([slopes[signal], pattern]).T[good]
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    step = np.linalg.lstsq(columns / sizes, residual[good], rcond=1e-4)[0] / sizes
    if ((residual[good] - columns @ step) ** 2).sum() > (residual[good] ** 2).sum() / 3:
        return None
    shifts = dict(zip(signal, np.abs(step[: len(signal)] * problem.per_logit(logits)[signal]), strict=True))
    k = max(problem.where(*RETARDANCES, *OFFSETS), key=shifts.__getitem__, default=None)
    if k is None or shifts[k] < _LARGE_SHIFT:
        return None
    name = problem.unknowns[k].name
    return f"{name} by some {shown_value(name, np.radians(round(np.degrees(shifts[k]))))}"


def span(columns: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the columns."""
    vectors, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(vectors[:, sizes > tolerance])


def inliers(z: Array, fitted: Array) -> NDArray[np.bool_]:
    """Rosner's test on studentised residuals, which one outlier cannot hide from behind another."""
    good, verdict = np.ones(len(z), dtype=bool), np.ones(len(z), dtype=bool)
    for _ in range(min(len(z) // 8 + 1, 20)):
        basis = span(fitted[good])
        dof = good.sum() - basis.shape[1] - 1
        if dof < 2:
            break
        rest = z[good] - basis @ (basis.T @ z[good])
        removable = rest**2 / np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        worst = removable.argmax()
        t = np.sqrt(removable[worst] * dof / max(rest @ rest - removable[worst], 1e-300))
        good[np.flatnonzero(good)[worst]] = False
        if 2 * len(z) * stdtr(dof, -t) < FALSE_ALARM:
            verdict = good.copy()
    return verdict


def _missing_terms(problem: Problem, free: Array, expected: Array) -> Iterator[tuple[Cause, Array]]:
    """What each term that is fixed or shared would add to the readings, as rows (pattern, exposure)."""
    names = [name for name in NAMES if not PARAMETERS[name].is_noise and "wobble" not in name]
    names = [name for name in names if name in problem.fixed or problem.model.free[name].shared]
    form = Form.of(problem.groups, {*problem.used, *names})
    effects = np.zeros((len(names), len(problem.groups), len(problem.observed)))
    wobbles = np.zeros((len(ELEMENTS), 2, len(problem.observed)))
    for g, (group, part) in enumerate(zip(problem.groups, problem.split(expected), strict=True)):
        values = problem.values(free, g)
        if group.beams == 1:  # a wobble cancels in a share
            turn = np.nan_to_num([np.cos(group.angles[0]), np.sin(group.angles[0])]) * group.moving
            wobbles[..., problem.group_of == g] = np.moveaxis(turn, -1, 0) * (part - values["dark"])
        for k, name in enumerate(names):
            step = 1e-3 * (group.full_scale if PARAMETERS[name].unit == "reading" else 1)
            values[name] = values[name] + step * (np.arange(len(names) + 1) == k)
        changed = np.broadcast_to(Forward(group, form)(values), (len(names) + 1, len(group)))
        effect = changed[:-1] - changed[-1]
        effects[:, g, problem.group_of == g] = effect * (np.abs(effect) > 1e-12 * group.scale)
    for name, rows in zip(names, effects, strict=True):
        if rows.any():
            shared = name in problem.model.free
            yield (
                Cause(name, f"Set shared = false for {name} in the model." if shared else f"Give --free {name}."),
                rows,
            )
    for element, rows in zip(ELEMENTS, wobbles, strict=True):
        if rows.any():
            remedy = (
                f"Give --free {WOBBLES[element]}." if element in WOBBLES else "Check that it is square to the beam."
            )
            yield Cause(f"a once-per-turn wobble of {element}", remedy), rows


def _shared_errors(problem: Problem, free: Array) -> Iterator[tuple[Cause, Array]]:
    """The same for the errors of elements that stand still, where the likelihood draws them afresh."""
    is_free = "shared_jitter" in problem.used
    for k, element in enumerate(ELEMENTS):
        groups = {
            g: group
            for g, group in enumerate(problem.groups)
            if group.moving[k]
            and group.settings(k).max() < len(group) / 2
            and not (is_free and k in held_elements(group))
        }
        if groups and sum(group.settings(k).max() for group in groups.values()) < _MOST_SETTINGS:
            blocks = []
            for g, group in groups.items():
                columns = by_setting(group, k, angle_slopes(group, problem.form, problem.values(free, g), k))
                blocks.append(np.zeros((columns.shape[1], len(problem.observed))))
                blocks[-1][:, problem.group_of == g] = columns.T
            can_be_freed = "student_dof" not in problem.used and all(k in held_elements(x) for x in groups.values())
            remedy = "Give --free shared_jitter." if can_be_freed else "Turn every element for every row."
            yield Cause(f"angle errors that rows share while {element} stands still", remedy), np.vstack(blocks)


def chance(rest: Array, basis: Array, columns: Array) -> float:
    """The F test's probability that these columns would explain as much of mere noise."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns - basis @ (basis.T @ columns)
    new = span(columns[:, np.linalg.norm(columns, axis=0) > 1e-2 * sizes], tolerance=1e-2)
    dof, explained = len(rest) - basis.shape[1] - new.shape[1], ((new.T @ rest) ** 2).sum()
    if not new.size or dof < 1:
        return 1.0
    return float(fdtrc(new.shape[1], dof, explained / new.shape[1] / max((rest @ rest - explained) / dof, 1e-300)))
