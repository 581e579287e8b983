"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, ndtr, stdtr

from ..optics import ELEMENTS, Array
from .exposures import name_rows
from .forward import Forward
from .parameters import PARAMETERS
from .problem import Problem, Unknown
from .sampling import Sample
from .search import Mode

_FALSE_ALARM = 1e-4  # for each test of the residuals; some twenty are made


def judge_modes(problem: Problem, modes: Sequence[Mode]) -> list[str]:
    """What makes a fit unusable, however well it is sampled."""
    return [*_rival_modes(problem, modes), *_misfit(problem, modes[0].logits)]


def judge_sample(problem: Problem, sample: Sample) -> tuple[list[str], list[str]]:
    """Warnings that make the fit unusable, and warnings that call for a second look."""
    centre = problem.unconstrain(np.median(sample.draws, axis=(0, 1)))
    failures = []
    if sample.faults:
        failures.append(
            f"The sampler did not converge: {'; '.join(sample.faults)}. Measure more varied states, fix parameters "
            "that they barely constrain, or ask for more draws. A plate within a few degrees of 180° is a common cause."
        )
    doubts = [*_against_bounds(problem, sample), *_inseparable(problem, sample), *_residuals(problem, centre)]
    return failures, list(dict.fromkeys(doubts))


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
            f"{_show(unknown, rival[k])}. Only the first was sampled. Give nominal retardances or narrower priors, "
            "or measure more varied states."
        )


def _misfit(problem: Problem, logits: Array) -> Iterator[str]:
    residual = problem.observed - problem.predict(logits, jitter=False)[0]
    for g, group in enumerate(problem.groups):
        # The median keeps a few wild rows from counting as a misfit.
        if (ratio := 1.48 * np.median(np.abs(residual[problem.group_of == g])) / group.observed.std()) > 0.5:
            yield (
                f"The model does not describe the readings{group.place}: residuals are {ratio:.0%} of their spread. "
                "Check that there was light, that the angles are in the stated unit and the right columns, and that "
                "every stage turns the same way."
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


def _inseparable(problem: Problem, sample: Sample) -> Iterator[str]:
    (signal,) = np.nonzero(~problem.is_noise)
    draws = sample.draws.reshape(-1, len(problem.unknowns))[:, signal]
    names, sd = np.array([problem.unknowns[k].name for k in signal]), sample.statistics["sd"][signal]
    if not signal.size or not sd.all():
        return
    # A prior that the user narrowed is knowledge, so the yardstick is the default one.
    widths = [
        u.prior.high - u.prior.low if u.material or p.unit == "reading" else p.prior.high - p.prior.low
        for u, p in ((problem.unknowns[k], PARAMETERS[problem.unknowns[k].parameter]) for k in signal)
    ]
    loose = sd > 0.05 * np.minimum(widths, np.where([name.endswith("retardance") for name in names], np.pi, np.inf))
    flat = (sd > 0.2 * (problem.high - problem.low)[signal]) & (problem.prior_inverse_sd[signal] == 0)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws.T)))
    entangled = (directions[:, variances < 1e-3] ** 2).sum(axis=1) > 0.1
    if (concerned := loose | flat | entangled).any():
        yield (
            f"These states cannot separate or pin down {', '.join(dict.fromkeys(names[concerned]))}. Turn every "
            "element through many angles, or fix what is known. A plate near 180° confuses the offsets."
        )


def _residuals(problem: Problem, logits: Array) -> Iterator[str]:
    expected, noise, slopes, _ = problem.linearise(logits)
    z, fitted = (problem.observed - expected) / noise, (slopes[~problem.is_noise] / noise).T
    robust = problem.fixed.get("student_dof") != 0
    good = _inliers(z, fitted)
    patterns = {
        cause: columns[good] / noise[good, None] for cause, columns in _patterns(problem, logits, expected).items()
    }
    basis = _span(fitted[good])
    rest = z[good] - basis @ (basis.T @ z[good])
    chances = {cause: _chance(rest, basis, columns) for cause, columns in patterns.items()}
    chances["a slow change with time"] = float(
        ndtr(-(rest[1:] @ rest[:-1]) / (rest @ rest + 1e-300) * np.sqrt(len(rest)))
    )
    if np.abs(rest * noise[good]).max() < 1e-7 * min(group.scale for group in problem.groups):
        return  # nothing but rounding is left
    if causes := sorted((cause for cause in chances if chances[cause] < _FALSE_ALARM), key=chances.__getitem__):
        yield (
            f"The residuals are structured, so the intervals may be too narrow. They look most like "
            f"{', or '.join(causes[:3])}. A model file can free such a term."
        )
    if not good.all():
        rows = np.concatenate([group.row for group in problem.groups])[~good]
        remedy = (
            "The Student-t likelihood discounts them." if robust else "Check them, or free student_dof in a model file."
        )
        yield f"Outliers: {name_rows(rows)}. {remedy}"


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


def _patterns(problem: Problem, logits: Array, fit: Array) -> dict[str, Array]:
    """What each term that the model might lack would add to the readings, as columns (exposure, some)."""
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
    patterns = dict(zip(names, effects, strict=True))
    angles = np.concatenate([group.angles[0] for group in problem.groups])
    for element, angle in zip(ELEMENTS, angles.T, strict=True):
        if np.ptp(angle) > 0.1:
            patterns[f"a once-per-turn wobble of {element}"] = (fit * [np.cos(angle), np.sin(angle)]).T
    return patterns


def _chance(rest: Array, basis: Array, columns: Array) -> float:
    """The F test's probability that these columns would explain as much of mere noise."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns - basis @ (basis.T @ columns)
    new = _span(columns[:, np.linalg.norm(columns, axis=0) > 1e-2 * sizes], tolerance=1e-2)
    dof, explained = len(rest) - basis.shape[1] - new.shape[1], ((new.T @ rest) ** 2).sum()
    if not new.size or dof < 1:
        return 1.0
    return float(fdtrc(new.shape[1], dof, explained / new.shape[1] / max((rest @ rest - explained) / dof, 1e-300)))
