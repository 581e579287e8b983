"""A wide search for the posterior's modes. A sampler started at one mode would never learn of the others."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import logit

from ..optics import Array
from . import thresholds
from .density import Density, Terms, with_prior
from .identifiability import IdentifiableProblem
from .noise import INDEPENDENT_NOISES
from .problem import Problem


@dataclass(frozen=True)
class Mode:
    """A local maximum of the posterior over logits, and the Laplace approximation about it."""

    logits: Array
    information: Array
    log_mass: float

    @property
    def spread(self) -> Array:
        """A square root of the covariance."""
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.information)).T)


@dataclass(frozen=True)
class LeastSquaresFit:
    """What least squares finds: the unknowns (peak, K) of each peak, best first, and of the best its residuals."""

    problem: Problem
    peaks: Array
    rms: Array  # of each group

    @property
    def best(self) -> Array:
        return np.asarray(self.peaks[0])

    def log_odds_over(self, other: "LeastSquaresFit") -> float:
        """The log of the odds by which this fits the same readings better."""
        dof = len(self.problem.observed) - (~self.problem.is_noise).sum()
        return float(max(dof, 1) * np.log(other.rms / self.rms)[self.problem.group_of].mean())

    def covariance(self) -> Array:
        """Of the unknowns, by the curvature at the best peak."""
        logits = self.problem.unconstrain(self.peaks[:1])
        information, per_logit = _least_squares(self.problem, logits)[2][0], self.problem.per_logit(logits[0])
        return np.asarray(np.linalg.inv(information) * np.outer(per_logit, per_logit))


def least_squares(problem: Problem, rng: np.random.Generator, effort: int = 1) -> LeastSquaresFit:
    """Search the whole prior."""
    with np.errstate(all="ignore"):  # a wild trial step is simply not taken
        logits, log_posterior, information = _levenberg_marquardt(
            partial(_least_squares, problem), _starts(problem, rng, effort)
        )
    peaks = problem.constrain(logits[_distinct(problem, logits, log_posterior, information, thresholds.PEAK_LOG_ODDS)])
    return LeastSquaresFit(problem, peaks, _rms(problem, problem.observed - problem.expected(peaks[0])))


def find_modes(problem: Problem, peaks: Array) -> tuple[Density, list[Mode]]:
    """The posterior, and its best mode near these peaks, followed by any that hold a comparable share of it."""
    with np.errstate(all="ignore"):
        density = Density(problem, peaks[0])
        logits, log_posterior, information = _levenberg_marquardt(density.terms, _with_noise(density, peaks))
        if len(density.problem.used & {*INDEPENDENT_NOISES, "shared_jitter"}) > 1:  # the weights have moved the mode
            density = Density(problem, problem.constrain(logits[np.argmax(log_posterior)]))
            logits, log_posterior, information = _levenberg_marquardt(density.terms, logits)
    log_mass = log_posterior - np.linalg.slogdet(information)[1] / 2
    best = _distinct(problem, logits, log_mass, information, thresholds.MODE_LOG_ODDS)
    return density, [Mode(logits[k], information[k], float(log_mass[k])) for k in best]


def _starts(problem: Problem, rng: np.random.Generator, effort: int) -> Array:
    """Those of many random guesses whose intensities correlate best with the readings."""
    tied = len(problem.groups) > 1
    wide = np.array([u.start is None and (len(u.groups) > 1 or not tied) for u in problem.unknowns])
    effort *= thresholds.TIED_SEARCH_EFFORT if tied else 1  # a thick plate has a mode for every wave of retardance
    guesses = np.where(
        wide, logit(rng.uniform(0.01, 0.99, (effort * thresholds.SEARCH_GUESSES, len(wide)))), problem.start()
    )
    score = np.zeros(len(guesses))
    for group, part in zip(problem.groups, problem.split(problem.expected(problem.constrain(guesses))), strict=True):
        score += (part - part.mean(axis=1, keepdims=True)) @ group.observed / (part.std(axis=1) * group.scale)
    return np.asarray(guesses[np.argsort(-score)[: effort * thresholds.SEARCH_STARTS if wide.any() else 1]])


def _least_squares(problem: Problem, logits: Array) -> Terms:
    """The posterior with each group's noise constant, and set to its RMS residual."""
    expected, slopes = problem.linearise(logits)
    residual = problem.observed - expected
    noise = _rms(problem, residual)[:, problem.group_of]
    slopes = slopes / noise[:, None]
    likelihood = -np.log(noise).sum(axis=-1), np.matvec(slopes, residual / noise), slopes @ slopes.mT
    return with_prior(problem, logits, likelihood)


def _rms(problem: Problem, residual: Array) -> Array:
    floor = [(1e-9 * group.scale) ** 2 for group in problem.groups]
    return np.asarray(np.sqrt(np.stack([part.mean(axis=-1) for part in problem.split(residual**2)], -1) + floor))


def _with_noise(density: Density, peaks: Array) -> Array:
    """Logits at which the kinds of noise share the residuals evenly."""
    problem, free = density.problem, peaks.copy()
    rms, kinds = (
        _rms(problem, problem.observed - problem.expected(peaks)),
        problem.where(*INDEPENDENT_NOISES, "shared_jitter"),
    )
    for k in kinds:
        share = len(problem.groups) / max(len(kinds), len(problem.groups))
        free[:, k] = rms[:, problem.unknowns[k].groups[0]] * np.sqrt(share / (density.mean_variance(k) + 1e-300))
    logits = problem.unconstrain(free)
    return np.where(
        problem.is_noise,
        np.minimum(logits, 0),
        np.clip(logits, -thresholds.MAX_START_LOGIT, thresholds.MAX_START_LOGIT),
    )


def _levenberg_marquardt(terms: Callable[[Array], Terms], logits: Array) -> tuple[Array, Array, Array]:
    """Levenberg and Marquardt's method, from all starts at once."""
    logits = logits.copy()
    log_posterior, gradient, information = terms(logits)
    damping, identity = np.full(len(logits), 1e-3), np.eye(logits.shape[1])
    for _ in range(thresholds.SEARCH_ITERATIONS):
        step = np.linalg.solve(information * (1 + damping[:, None, None] * identity), gradient[..., None])[..., 0]
        (active,) = np.nonzero(np.vecdot(step, gradient) > thresholds.SEARCH_TOLERANCE)
        if not active.size:
            break
        trial = logits[active] + step[active] / np.maximum(
            1, np.abs(step[active]).max(axis=1, keepdims=True) / thresholds.SEARCH_MAX_STEP
        )
        reached = terms(trial)
        better = reached[0] > log_posterior[active]
        for state, new in zip((logits, log_posterior, gradient, information), (trial, *reached), strict=True):
            state[active[better]] = new[better]
        damping[active] = np.where(better, np.maximum(damping[active] / 10, 1e-12), damping[active] * 10 + 1e-4)
    return logits, log_posterior, information


def _distinct(problem: Problem, logits: Array, log_posterior: Array, information: Array, depth: float) -> list[int]:
    """The highest point, and the highest of each other peak within `depth` of it."""
    kept: list[int] = []
    for k in np.argsort(-log_posterior):
        apart = [(logits[k] - logits[j]) * ~problem.is_noise for j in kept]
        if log_posterior[k] >= log_posterior.max() - depth and all(
            d @ information[j] @ d > thresholds.DISTINCT_MODES_SD**2 for d, j in zip(apart, kept, strict=True)
        ):
            kept.append(int(k))
    return kept


@dataclass(frozen=True)
class InitialFit:
    """The `best` unknowns of a task with their `sd`, other `peaks`, and why the fit is unusable if it is.

    One that `follows` has the sign of V of neighbouring wavelengths, and must keep it.
    """

    task: IdentifiableProblem
    best: Array
    sd: Array
    peaks: Array
    failures: list[str] = field(default_factory=list)
    follows: bool = False
