"""Testing a fit's residuals for terms that its model lacks, and carrying what those would do into its errors.

Everything here is linear about the posterior's mode. A term is represented by its *pattern*, which is its first-order
effect (column, exposure) on the readings.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..optics import ELEMENTS, WOBBLES, Array
from . import thresholds
from .convergence import describe
from .density import Density
from .exposures import name_rows
from .forward import Evaluation, Forward
from .mode_search import Mode
from .noise import angle_slopes, by_setting, held_elements
from .parameters import NAMES, OFFSETS, PARAMETERS, RETARDANCES, shown_value
from .problem import Problem
from .residuals import f_test_p_value, inliers, orthonormal_basis, project_out, significant
from .sampling import PosteriorSample

_STEP = 1e-6
_POLARIMETER = ("pol_retardance", "pol_offset")


class Cause(NamedTuple):
    """A possible cause of structured residuals, and the advice that goes with it.

    `is_positive` marks a term that cannot be negative, such as a polariser's leakage.
    """

    name: str
    remedy: str
    is_positive: bool = False


_SLOW_CHANGE = Cause("a slow change with time", "Let the bench settle, or with one beam, give --free drift.")


@dataclass(frozen=True)
class Misfit:
    """The failures and the lesser warnings on a fit's residuals, and the error that missing terms may cause.

    `spread` is a matrix L (K, column) such that L Lᵀ is that error's covariance in the logits, or None.
    """

    failures: list[str]
    warnings: list[str]
    spread: Array | None = None

    def widened(self, problem: Problem, sample: PosteriorSample, rng: np.random.Generator) -> PosteriorSample:
        """Add this error to the draws and their statistics. R-hat and the effective sample size stay the sampler's."""
        if self.spread is None:
            return sample
        normals = rng.standard_normal((*sample.draws.shape[:2], self.spread.shape[1]))
        errors = (normals - normals.mean(axis=(0, 1))) @ self.spread.T
        draws = np.where(problem.is_noise, sample.draws, problem.constrain(problem.unconstrain(sample.draws) + errors))
        of_sampler = {name: sample.statistics[name] for name in ("r_hat", "ess_bulk")}
        return replace(sample, draws=draws, statistics=describe(draws) | of_sampler)


def examine_residuals(density: Density, mode: Mode) -> Misfit:
    """Test the whitened residuals at a mode, and estimate the error that the terms which they suggest may cause.

    Outliers are set aside first. Each term that the model lacks then gets an F test, and a slow drift is sought in the
    lag-1 autocorrelation. A significant term is a failure if fitting it would move an angle by `LARGE_SHIFT`. So is an
    error above `MAX_WIDENING`.
    """
    logits = mode.logits
    problem, covariances = density.problem, density.covariances(logits)

    def whiten(rows: Array) -> Array:
        parts = zip(covariances, problem.split(rows), strict=True)
        return np.concatenate([covariance.whiten(part) for covariance, part in parts], axis=-1).T

    expected, slopes = problem.linearise(logits)
    residual = problem.observed - expected
    if np.abs(residual).max() < 1e-7 * min(group.scale for group in problem.groups):
        return Misfit([], [])  # nothing but rounding is left
    z, fitted = whiten(residual[None])[:, 0], whiten(slopes[~problem.is_noise])
    good = inliers(z, fitted)
    basis = orthonormal_basis(fitted[good])
    rest = project_out(basis, z[good])
    outliers = []
    if not good.all():
        rows = np.concatenate([group.row for group in problem.groups])[~good]
        robust = "student_dof" in problem.used
        remedy = "The Student-t likelihood discounts them." if robust else "Check them, or give --free student_dof."
        outliers.append(f"Outliers: {name_rows(rows)}. {remedy}")

    free = problem.constrain(logits)
    patterns = dict(
        [*_missing_terms(problem, free, expected), *_unmodelled_terms(problem, free), *_shared_errors(problem, free)]
    )
    columns = {cause: whiten(rows)[good] for cause, rows in patterns.items()}
    p_values = _p_values(rest, basis, columns)
    # For white noise, √n times the lag-1 autocorrelation is a unit normal.
    p_values[_SLOW_CHANGE] = float(ndtr(-(rest[1:] @ rest[:-1]) / (rest @ rest + 1e-300) * np.sqrt(len(rest))))
    causes = significant(p_values, thresholds.PATTERN_FALSE_ALARM)
    if not causes:
        return Misfit([], outliers)
    likeliest = f"They look most like {', or '.join(cause.name for cause in causes[:3])}. {causes[0].remedy}"
    if causes[0] in patterns and (shift := _large_shift(problem, logits, residual, slopes, patterns[causes[0]], good)):
        return Misfit([f"The residuals are structured, and mending that would move {shift}. {likeliest}"], outliers)
    if not (plausible := _plausible_terms(z[good], fitted[good], columns)):
        return Misfit([], [f"The residuals are structured, so the intervals may be too narrow. {likeliest}", *outliers])
    errors = _error_from(plausible, z[good], fitted[good], mode.information[np.ix_(*[~problem.is_noise] * 2)])
    spread = np.zeros((len(logits), errors.shape[1]))
    spread[~problem.is_noise] = errors
    angle_sd = (np.linalg.norm(spread, axis=1) * problem.per_logit(logits))[problem.where(*_POLARIMETER)]
    if angle_sd.max(initial=0) > thresholds.MAX_WIDENING:
        size = f"could move the polarimeter's angles by {np.degrees(angle_sd.max()):.0f}°"
        return Misfit([f"The residuals are structured, and what may be missing {size}. {likeliest}"], outliers, spread)
    warning = f"The residuals are structured, and the intervals were widened by what may be missing. {likeliest}"
    return Misfit([], [warning, *outliers], spread)


def _p_values(rest: Array, basis: Array, columns: Mapping[Cause, Array]) -> dict[Cause, float]:
    """Return the p-value of each term's F test, or 1 if the residuals `rest` call for a sign that it cannot have."""
    return {
        cause: 1.0 if cause.is_positive and (rest @ each < 0).all() else f_test_p_value(rest, basis, each)
        for cause, each in columns.items()
    }


def _plausible_terms(z: Array, fitted: Array, columns: Mapping[Cause, Array]) -> list[Array]:
    """Return the whitened patterns (reading, column) of all terms that may be missing, by forward selection.

    The most significant term is kept, with all that explain the residuals about equally well. It is then fitted, and
    the others are tested again, because a large term hides smaller ones.
    """
    found: dict[Cause, Array] = {}
    remaining = dict(columns)
    while True:
        basis = orthonormal_basis(fitted)
        p_values = _p_values(project_out(basis, z), basis, remaining)
        if not (causes := significant(p_values, thresholds.PLAUSIBLE_TERM_P_VALUE)):
            return list(found.values())
        rival = p_values[causes[0]] * np.exp(thresholds.DECISIVE_LOG_ODDS / 2)
        found |= {cause: remaining[cause] for cause in causes if p_values[cause] <= rival}
        fitted = np.hstack([fitted, remaining.pop(causes[0])])


def _error_from(patterns: list[Array], z: Array, fitted: Array, information: Array) -> Array:
    """Return L (parameter, column), where L Lᵀ is the mean squared error that leaving out some terms causes.

    With the whitened Jacobian J (`fitted`) and the posterior's `information` H, terms P of amplitudes a move the fit by
    G a, where G = H⁻¹ Jᵀ P. Each amplitude has a normal prior about 0, as wide as its term would be if it acted alone.
    Given the residuals z, the amplitudes then have a mean m and a covariance C, and L Lᵀ = G (m mᵀ + C) Gᵀ.
    """
    basis = orthonormal_basis(fitted)
    rest, scaled = project_out(basis, z), []
    for pattern in patterns:
        pattern = pattern / (np.linalg.norm(pattern, axis=0) + 1e-300)
        pattern = pattern[:, np.linalg.norm(project_out(basis, pattern), axis=0) > thresholds.NEW_PATTERN]
        visible = project_out(basis, pattern)
        explained = orthonormal_basis(visible, thresholds.NEW_PATTERN).T @ rest
        scaled.append(pattern * np.linalg.norm(explained) / (np.linalg.norm(visible) + 1e-300))
    terms = np.hstack(scaled)
    visible = project_out(basis, terms)
    seen = orthonormal_basis(visible)
    left, dof = project_out(seen, rest), len(z) - basis.shape[1] - seen.shape[1]
    variance = max(left @ left / dof, 1e-12) if dof >= thresholds.MIN_TEST_DOF else 1.0
    covariance = np.linalg.inv(visible.T @ visible / variance + np.eye(terms.shape[1]))
    mean = covariance @ visible.T @ rest / variance
    sizes, axes = np.linalg.eigh(covariance)
    amplitudes = np.column_stack([mean, axes * np.sqrt(np.abs(sizes))])
    return np.asarray(np.linalg.solve(information, fitted.T @ terms) @ amplitudes)


def _large_shift(
    problem: Problem, logits: Array, residual: Array, slopes: Array, pattern: Array, good: NDArray[np.bool_]
) -> str | None:
    """Describe the largest change of an angle that fitting a missing term's `pattern` would cause, to first order.

    Returns None unless that change is large and the term explains most of the residuals of the `good` exposures.
    """
    signal = np.flatnonzero(~problem.is_noise)
    columns = np.vstack([slopes[signal], pattern]).T[good]
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    step = np.linalg.lstsq(columns / sizes, residual[good], rcond=1e-4)[0] / sizes
    if ((residual[good] - columns @ step) ** 2).sum() > (residual[good] ** 2).sum() / thresholds.DOMINANT_TERM_RATIO:
        return None
    shifts = dict(zip(signal, np.abs(step[: len(signal)] * problem.per_logit(logits)[signal]), strict=True))
    k = max(problem.where(*RETARDANCES, *OFFSETS), key=shifts.__getitem__, default=None)
    if k is None or shifts[k] < thresholds.LARGE_SHIFT:
        return None
    name = problem.unknowns[k].name
    return f"{name} by some {shown_value(name, np.radians(round(np.degrees(shifts[k]))))}"


def _missing_terms(problem: Problem, free: Array, expected: Array) -> Iterator[tuple[Cause, Array]]:
    """Yield each term that is fixed, or shared between wavelengths, with its effect (pattern, exposure) if freed."""
    names = [name for name in NAMES if not PARAMETERS[name].is_noise and "wobble" not in name]
    names = [name for name in names if name in problem.fixed or problem.model.free[name].shared]
    form = Evaluation.of(problem.groups, {*problem.used, *names})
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
            remedy = f"Set shared = false for {name} in the model." if shared else f"Give --free {name}."
            yield Cause(name, remedy, problem.fixed.get(name) == PARAMETERS[name].limits[0]), rows
    for element, rows in zip(ELEMENTS, wobbles, strict=True):
        if rows.any():
            remedy = (
                f"Give --free {WOBBLES[element]}." if element in WOBBLES else "Check that it is square to the beam."
            )
            yield Cause(f"a once-per-turn wobble of {element}", remedy), rows


def _unmodelled_terms(problem: Problem, free: Array) -> Iterator[tuple[Cause, Array]]:
    """Yield the patterns of common faults for which there is no parameter: those of the stages, and of the plates."""
    values = [problem.values(free, g) for g in range(len(problem.groups))]
    angles = np.nan_to_num(np.concatenate([group.angles[0] for group in problem.groups])).T
    time = np.concatenate([group.time for group in problem.groups])
    for k in np.flatnonzero(np.any([group.moving for group in problem.groups], axis=0)).tolist():
        element, angle = ELEMENTS[k], angles[k]
        slope = np.concatenate(
            [angle_slopes(x, problem.form, v, k) for x, v in zip(problem.groups, values, strict=True)]
        )
        remedy = f"Check how far it turns, and correct that with --scale {element}=FACTOR."
        yield Cause(f"an error in the scale of {element}'s angles", remedy), slope * angle[None]
        remedy = "Check that its scale is centred, and its gears."
        yield Cause(f"a once-per-turn error of {element}'s angle", remedy), slope * [np.cos(angle), np.sin(angle)]
    for name in RETARDANCES:
        element = name.replace("retardance", "wp")
        ahead = [x(v | {name: v[name] + _STEP}) - x(v) for x, v in zip(problem.forwards, values, strict=True)]
        slope, angle = np.concatenate(ahead) / _STEP, angles[ELEMENTS.index(element)]
        yield Cause(f"a drift of {name}", "Let the plate's temperature settle."), slope * time[None]
        remedy = "Check that the plate is centred, and square to the beam."
        for harmonic, how_often in ((1, "once"), (2, "twice")):
            waves = [np.cos(harmonic * angle), np.sin(harmonic * angle)]
            yield Cause(f"a {how_often}-per-turn change of {name}", remedy), slope * waves


def _shared_errors(problem: Problem, free: Array) -> Iterator[tuple[Cause, Array]]:
    """Yield the effects (setting, exposure) of angle errors that exposures share but the model takes as independent."""
    is_free = "shared_jitter" in problem.used
    for k, element in enumerate(ELEMENTS):
        groups = {
            g: group
            for g, group in enumerate(problem.groups)
            if group.moving[k]
            and group.settings(k).max() < len(group) / 2
            and not (is_free and k in held_elements(group))
        }
        if groups and sum(group.settings(k).max() for group in groups.values()) < thresholds.MAX_TESTED_SETTINGS:
            blocks = []
            for g, group in groups.items():
                columns = by_setting(group, k, angle_slopes(group, problem.form, problem.values(free, g), k))
                blocks.append(np.zeros((columns.shape[1], len(problem.observed))))
                blocks[-1][:, problem.group_of == g] = columns.T
            can_be_freed = "student_dof" not in problem.used and all(k in held_elements(x) for x in groups.values())
            remedy = "Give --free shared_jitter." if can_be_freed else "Turn every element for every row."
            yield Cause(f"angle errors that rows share while {element} stands still", remedy), np.vstack(blocks)
