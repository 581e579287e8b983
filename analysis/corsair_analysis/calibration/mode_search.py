"""The global search for the posterior's modes, which a sampler started at one of them would not find.

`least_squares` optimises many random starts, assuming constant noise. `find_modes` refines its peaks under the full
noise model.
"""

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
    """A local maximum of the posterior over logits, with the Laplace approximation about it.

    `information` is the inverse covariance H, and `log_mass` is log p - ½ log det H, up to a constant.
    """

    logits: Array
    information: Array
    log_mass: float

    @property
    def spread(self) -> Array:
        """A matrix L (K, K) such that L Lᵀ is the covariance of the logits."""
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.information)).T)


@dataclass(frozen=True)
class LeastSquaresFit:
    """The unknowns (peak, K) at each distinct optimum, best first, and the RMS residual (group,) at the best."""

    problem: Problem
    peaks: Array
    rms: Array  # of each group

    @property
    def best(self) -> Array:
        return np.asarray(self.peaks[0])

    def log_odds_over(self, other: "LeastSquaresFit") -> float:
        """Return the log odds by which this fit is better than another of the same readings.

        With the noise's size marginalised they are ν × mean(log(rms_other / rms)), for ν degrees of freedom.
        """
        dof = len(self.problem.observed) - (~self.problem.is_noise).sum()
        return float(max(dof, 1) * np.log(other.rms / self.rms)[self.problem.group_of].mean())

    def covariance(self) -> Array:
        """Return the covariance (K, K) of the unknowns in physical units, from the curvature at the best peak."""
        logits = self.problem.unconstrain(self.peaks[:1])
        information, per_logit = _least_squares(self.problem, logits)[2][0], self.problem.per_logit(logits[0])
        return np.asarray(np.linalg.inv(information) * np.outer(per_logit, per_logit))


def least_squares(problem: Problem, rng: np.random.Generator, effort: int = 1) -> LeastSquaresFit:
    """Search the whole prior for the best least-squares fits. `effort` multiplies the number of starts."""
    with np.errstate(all="ignore"):  # a trial step that overflows is rejected
        logits, log_posterior, information = _levenberg_marquardt(
            partial(_least_squares, problem), _starts(problem, rng, effort)
        )
    peaks = problem.constrain(logits[_distinct(problem, logits, log_posterior, information, thresholds.PEAK_LOG_ODDS)])
    return LeastSquaresFit(problem, peaks, _rms(problem, problem.observed - problem.expected(peaks[0])))


def find_modes(problem: Problem, peaks: Array) -> tuple[Density, list[Mode]]:
    """Refine least-squares peaks (peak, K) under the full noise model, and return the density and its modes.

    The mode with the most posterior mass comes first, followed by any within `MODE_LOG_ODDS` of it.
    """
    with np.errstate(all="ignore"):
        density = Density(problem, peaks[0])
        logits, log_posterior, information = _levenberg_marquardt(density.terms, _with_noise(density, peaks))
        if len(density.problem.used & {*INDEPENDENT_NOISES, "shared_jitter"}) > 1:  # update the noise's shapes
            density = Density(problem, problem.constrain(logits[np.argmax(log_posterior)]))
            logits, log_posterior, information = _levenberg_marquardt(density.terms, logits)
    log_mass = log_posterior - np.linalg.slogdet(information)[1] / 2
    best = _distinct(problem, logits, log_mass, information, thresholds.MODE_LOG_ODDS)
    return density, [Mode(logits[k], information[k], float(log_mass[k])) for k in best]


def _starts(problem: Problem, rng: np.random.Generator, effort: int) -> Array:
    """Draw random guesses of the angles, and return as logits those that correlate best with the readings."""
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
    """Return the log posterior, its gradient and its information, with each group's noise set to its RMS residual.

    The log likelihood is then -Σ log rms, summed over the exposures.
    """
    expected, slopes = problem.linearise(logits)
    residual = problem.observed - expected
    noise = _rms(problem, residual)[:, problem.group_of]
    slopes = slopes / noise[:, None]
    likelihood = -np.log(noise).sum(axis=-1), np.matvec(slopes, residual / noise), slopes @ slopes.mT
    return with_prior(problem, logits, likelihood)


def _rms(problem: Problem, residual: Array) -> Array:
    """Return the RMS residual (..., group), with a floor that keeps its logarithm finite for noise-free readings."""
    floor = [(1e-9 * group.scale) ** 2 for group in problem.groups]
    return np.asarray(np.sqrt(np.stack([part.mean(axis=-1) for part in problem.split(residual**2)], -1) + floor))


def _with_noise(density: Density, peaks: Array) -> Array:
    """Return the peaks as logits, with the residual variance divided equally between the kinds of noise."""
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
    """Maximise a log density from all starts (start, K) at once, by the Levenberg–Marquardt method.

    Each step solves (H + λ diag H) δ = gradient. Returns the logits reached, and the log density and H at each.
    """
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
    """Return the indices of the distinct optima whose log posterior is within `depth` of the best, best first."""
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
    """The least-squares solution about which a posterior is sampled.

    Attributes
    ----------
    task
        The problem, with the notes and warnings gathered so far.
    best, sd
        The preferred solution (K,), and its approximate standard deviations.
    peaks
        All optima (peak, K) that the search found.
    failures
        The reasons, if any, for which the fit is unusable.
    follows
        Whether its sign of V was matched to neighbouring wavelengths, and must therefore be kept.
    """

    task: IdentifiableProblem
    best: Array
    sd: Array
    peaks: Array
    failures: list[str] = field(default_factory=list)
    follows: bool = False
