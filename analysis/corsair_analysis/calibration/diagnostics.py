"""Deciding whether a calibration can be used, and wording the warnings on it.

A *failure* marks the fit as not converged. Any other warning leaves it usable.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..optics import ELEMENTS, WOBBLES, Array
from . import thresholds
from .degeneracies import nearest_equivalent, unconstrained
from .density import Density
from .exposures import name_rows
from .forward import Evaluation, Forward
from .identifiability import IdentifiableProblem
from .mode_search import Mode
from .noise import angle_slopes, by_setting, held_elements
from .parameters import NAMES, OFFSETS, PARAMETERS, RETARDANCES, shown_value
from .problem import Problem, Unknown
from .residuals import f_test_p_value, inliers, orthonormal_basis, project_out, robust_sd, significant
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
    density: Density, modes: Sequence[Mode], sample: PosteriorSample, task: IdentifiableProblem
) -> tuple[bool, list[str]]:
    """Return whether a sampled fit is usable, and its warnings, with the failures first.

    The checks are for structured residuals, outliers, a second mode, the sampler's convergence, draws against a bound,
    and parameters that are poorly determined.
    """
    problem = density.problem
    missing, concerns = examine_residuals(density, modes[0].logits)
    failures = [*missing]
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


class Cause(NamedTuple):
    """A possible cause of structured residuals, and the advice that goes with it."""

    name: str
    remedy: str


_SLOW_CHANGE = Cause("a slow change with time", "Let the bench settle, or with one beam, give --free drift.")


def examine_residuals(density: Density, logits: Array) -> tuple[list[str], list[str]]:
    """Test the whitened residuals at these logits, and return the failures and the lesser warnings.

    Outliers are set aside first. Each term that the model lacks then gets an F test, and a slow drift is sought in the
    lag-1 autocorrelation. A significant term is a failure if fitting it would move an angle by `LARGE_SHIFT`.
    """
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
    basis = orthonormal_basis(fitted[good])
    rest = project_out(basis, z[good])
    outliers = []
    if not good.all():
        rows = np.concatenate([group.row for group in problem.groups])[~good]
        robust = "student_dof" in problem.used
        remedy = "The Student-t likelihood discounts them." if robust else "Check them, or give --free student_dof."
        outliers.append(f"Outliers: {name_rows(rows)}. {remedy}")

    free = problem.constrain(logits)
    patterns = dict([*_missing_terms(problem, free, expected), *_shared_errors(problem, free)])
    p_values = {cause: f_test_p_value(rest, basis, whiten(rows)[good]) for cause, rows in patterns.items()}
    # For white noise, √n times the lag-1 autocorrelation is a unit normal.
    p_values[_SLOW_CHANGE] = float(ndtr(-(rest[1:] @ rest[:-1]) / (rest @ rest + 1e-300) * np.sqrt(len(rest))))
    causes = significant(p_values, thresholds.PATTERN_FALSE_ALARM)
    if not causes:
        return [], outliers
    likeliest = f"They look most like {', or '.join(cause.name for cause in causes[:3])}. {causes[0].remedy}"
    if causes[0] in patterns and (shift := _large_shift(problem, logits, residual, slopes, patterns[causes[0]], good)):
        return [f"The residuals are structured, and mending that would move {shift}. {likeliest}"], outliers
    return [], [f"The residuals are structured, so the intervals may be too narrow. {likeliest}", *outliers]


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
