"""Common set-up errors, at the bench or in the table, each tested by refitting the readings as if it had been made.

They are a crossed analyser, a reversed or mis-scaled stage, exchanged columns, and a sample left in the beam.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import degrees, pi

import numpy as np

from ..optics import ELEMENTS, Array
from . import thresholds
from .degeneracies import widened
from .exposures import Exposures
from .forward import harmonics
from .mode_search import LeastSquaresFit, least_squares
from .model import Free
from .parameters import SAMPLE
from .problem import Problem


@dataclass(frozen=True)
class SetupError:
    """A mistake in the recorded angles: its description, the option that corrects it, and a function that does so."""

    cause: str
    option: str
    correct: Callable[[Exposures], Exposures]


@dataclass(frozen=True)
class Explanation:
    """A cause of a poor fit: the text that names it and its remedy, and the fit that results from assuming it."""

    text: str
    solution: LeastSquaresFit
    is_slight: bool = False  # the fit can be used as it is


def crossed(beams: int) -> SetupError:
    """Return the error of an analyser that is 90° off, which for two beams means that they are swapped."""
    cause = "the two beams are swapped" if beams == 2 else "the analyser is crossed"
    return SetupError(cause, "--shift pol_lp=90", lambda group: group.turned(3, shift=pi / 2))


def _scaled(element: int, factor: float, how: str) -> SetupError:
    """Return the error of a stage whose true angle is `factor` times the recorded one."""
    name = ELEMENTS[element]
    return SetupError(f"{name} {how}", f"--scale {name}={factor:g}", lambda group: group.turned(element, scale=factor))


def _exchanged(first: int, second: int) -> SetupError:
    """Return the error of two elements whose columns of angles are exchanged."""
    order = [{first: second, second: first}.get(k, k) for k in range(4)]
    cause = f"the columns of {ELEMENTS[first]} and {ELEMENTS[second]} are exchanged"
    return SetupError(cause, "--column for each", lambda group: replace(group, angles=group.angles[..., order]))


def _stage_errors(groups: Sequence[Exposures]) -> Iterator[SetupError]:
    """Yield every reversal, doubling, halving and exchange of angles that could apply to these exposures."""
    moving = np.any([group.moving for group in groups], axis=0)
    for element in map(int, np.flatnonzero(moving)):
        yield _scaled(element, -1, "is reversed, and turns the other way")
        yield _scaled(element, 0.5, "has its angles doubled, and turns half as far as recorded")
        yield _scaled(element, 2, "turns double the recorded angle")
    if all(group.inside.all() and not group.sweep.any() for group in groups):
        yield from (_exchanged(a, b) for a, b in ((0, 1), (1, 2), (0, 2)) if moving[a] or moving[b])


def _scale_errors(groups: Sequence[Exposures]) -> Iterator[SetupError]:
    """Yield each stage for which a scale near 1 makes the free Fourier series fit far better, with the best scale."""
    from scipy.optimize import minimize_scalar  # slow to import, and a table that fits never gets here

    unscaled, dof = series_fit(groups)
    moving = np.any([group.moving for group in groups], axis=0)
    for element in map(int, np.flatnonzero(moving) if dof >= thresholds.MIN_TEST_DOF else ()):

        def squares(factor: float, element: int = element) -> float:
            return series_fit([group.turned(element, scale=factor) for group in groups])[0]

        angles = np.concatenate([group.angles[0, group.inside[:, element], element] for group in groups])
        steps = np.ceil(thresholds.MAX_SCALE_ERROR * np.ptp(angles) / thresholds.SCALE_SEARCH_STEP)
        steps = int(min(steps, thresholds.MAX_SCALE_STEPS))
        step = thresholds.MAX_SCALE_ERROR / steps
        nearest = min(1 + step * np.arange(-steps, steps + 1), key=squares)
        best = minimize_scalar(squares, bounds=(nearest - step, nearest + step), method="bounded")
        if unscaled > thresholds.STAGE_RMS_RATIO**2 * best.fun:
            factor = round(float(best.x), 4)
            yield _scaled(element, factor, f"turns {factor:g} times as far as recorded")


def solve_with(error: SetupError, problem: Problem, rng: np.random.Generator, *, wide: bool) -> LeastSquaresFit:
    """Fit the readings with a set-up error corrected. With `wide`, retardances and offsets may take any value."""
    corrected = Problem(problem.model, [error.correct(group) for group in problem.groups])
    return least_squares(widened(corrected) if wide else corrected, rng)


def series_fit(groups: Sequence[Exposures]) -> tuple[float, int]:
    """Fit a Fourier series with free coefficients, and return its squared residual and its degrees of freedom.

    The series contains every ideal bench as a special case, so this linear fit is a cheap lower bound on their
    residuals. Residuals are in units of `Exposures.scale`, and exposures that lack an element which others have are
    ignored.
    """
    squares, dof = 0.0, 0
    for group in groups:
        whole = (group.inside == group.inside.any(axis=0)).all(axis=1)
        basis = harmonics(np.nan_to_num(group.angles[0, whole]))
        # The lamp's polarisation cancels in a beam's share, which leaves the 13 terms of the modulation.
        basis = basis * group.flux[whole, None] if group.beams == 1 else basis[:, :13]
        basis, observed = np.column_stack([basis, np.ones(len(basis))]), group.observed[whole] / group.scale
        vectors, sizes, _ = np.linalg.svd(basis, full_matrices=False)
        vectors = vectors[:, sizes > 1e-7 * sizes.max(initial=0)]
        squares += float(((observed - vectors @ (vectors.T @ observed)) ** 2).sum())
        dof += len(basis) - vectors.shape[1]
    return squares, dof


def _squares(solution: LeastSquaresFit) -> float:
    """Return a fit's sum of squared residuals, in the units of `series_fit`."""
    return float(
        sum(len(g) * (rms / g.scale) ** 2 for g, rms in zip(solution.problem.groups, solution.rms, strict=True))
    )


def fits_as_well_as_series(solution: LeastSquaresFit) -> bool:
    """Return whether the residuals are small, and an F test finds the free Fourier series no better than the model.

    No set-up error could then improve the fit, so the search for one is skipped.
    """
    problem = solution.problem
    if not problem.form.ideal or problem.form.frequencies or _relative_residual(solution) > thresholds.SMALL_RESIDUAL:
        return False
    least, dof = series_fit(problem.groups)
    extra = len(problem.observed) - dof - (~problem.is_noise).sum()
    return (
        dof >= thresholds.MIN_TEST_DOF
        and extra > 0
        and (_squares(solution) - least) / extra < thresholds.SERIES_F_RATIO * least / dof
    )


def _relative_residual(solution: LeastSquaresFit) -> float:
    """Return the largest ratio, over the groups, of the RMS residual to the readings' standard deviation."""
    return float(max(rms / g.observed.std() for g, rms in zip(solution.problem.groups, solution.rms, strict=True)))


def stage_explanation(fit: LeastSquaresFit, problem: Problem, rng: np.random.Generator) -> Explanation | None:
    """Return the stage error that fits decisively better than `fit`, if any. Its text names equally good ones too."""
    limit = max(_squares(fit), thresholds.SERIES_MARGIN * series_fit(problem.groups)[0])
    found = []
    # A smaller error of scale needs no search: `missing_terms` finds it to first order.
    scales = _scale_errors(problem.groups) if _relative_residual(fit) > thresholds.SMALL_RESIDUAL else ()
    for error in (*_stage_errors(problem.groups), *scales):
        if series_fit([error.correct(group) for group in problem.groups])[0] < limit:
            solution = solve_with(error, problem, rng, wide=True)
            if is_far_better(solution, fit, thresholds.STAGE_RMS_RATIO):
                found.append((error, solution))
    if not found:
        return None
    best = min((solution for _, solution in found), key=_squares)
    first, *others = (
        error for error, solution in found if best.log_odds_over(solution) < thresholds.DECISIVE_LOG_ODDS / 2
    )
    text = f"if {first.cause}. Give {first.option}"
    text += "".join(f". They fit equally well if {error.cause} ({error.option})" for error in others)
    if any(error.option == "--scale pol_wp=-1" for error in (first, *others)):
        text += ". A mirror, or a half-wave sample left in the beam, looks the same"
    return Explanation(f"{text}.", best)


def is_far_better(solution: LeastSquaresFit, other: LeastSquaresFit, ratio: float = 1.0) -> bool:
    """Return whether `solution` beats `other` by `DECISIVE_LOG_ODDS`, and has an RMS residual `ratio` times smaller."""
    return solution.log_odds_over(other) > thresholds.DECISIVE_LOG_ODDS and _squares(other) > ratio**2 * _squares(
        solution
    )


def sample_explanation(fit: LeastSquaresFit, problem: Problem, rng: np.random.Generator) -> Explanation | None:
    """Fit a linear retarder and diattenuator between the two units, and describe it if that is decisively better."""
    dof = len(problem.observed) - len(problem.unknowns) - len(SAMPLE) * len(problem.groups)
    if (
        dof < thresholds.MIN_TEST_DOF
        or not any(group.moving[:2].any() for group in problem.groups)
        or not _might_hold_sample(fit)
    ):
        return None
    terms = {name: Free({}, shared=problem.model.ties_wavelengths) for name in SAMPLE}
    with_sample = Problem(replace(problem.model, free={**problem.model.free, **terms}), problem.groups)
    solution = least_squares(with_sample, rng, effort=thresholds.SAMPLE_SEARCH_EFFORT)
    if not is_far_better(solution, fit, thresholds.SAMPLE_RMS_RATIO):
        return None
    values = with_sample.values(solution.best, 0)
    retardance, diattenuation = np.arccos(np.cos(values["sample_retardance"])), abs(values["sample_diattenuation"])
    kind = f"its retardance is near {degrees(retardance):.0f}°, and its diattenuation near {diattenuation:.2f}"
    if diattenuation > thresholds.POLARIZER_DIATTENUATION:
        kind = "it acts as a polariser"
    text = (
        f"with a sample left in the beam, between the two plates: {kind}. Take it out and measure again. To measure "
        "the sample itself, use `corsair measure --mueller`."
    )
    return Explanation(
        text,
        solution,
        bool(retardance < thresholds.SLIGHT_RETARDANCE and diattenuation < thresholds.SLIGHT_DIATTENUATION),
    )


def _might_hold_sample(fit: LeastSquaresFit) -> bool:
    """Return whether a fit with a sample is worth its cost.

    It is if the residuals are large, or if the first-order effect of a weak sample explains much of them.
    """
    problem = fit.problem
    if _relative_residual(fit) > thresholds.LARGE_RESIDUAL:
        return True
    expected, slopes = problem.linearise(problem.unconstrain(fit.best))
    terms = {name: Free({}, shared=True) for name in SAMPLE}
    with_sample = Problem(replace(problem.model, free={**problem.model.free, **terms}), problem.groups)
    weak: Array = np.array([[axis, *sizes] for axis in (0, pi / 4) for sizes in 1e-4 * np.eye(2)])
    effects = with_sample.expected(np.hstack([np.tile(fit.best, (len(weak), 1)), weak])) - expected
    columns, residual = np.vstack([slopes[~problem.is_noise], effects]).T, problem.observed - expected
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    rest = residual - columns @ np.linalg.lstsq(columns, residual, rcond=1e-6)[0]
    return bool(rest @ rest < thresholds.WEAK_SAMPLE_SHARE * (residual @ residual))
