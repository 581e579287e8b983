"""A wide search for the posterior's modes. A sampler started at one mode would never learn of the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from ..optics import Array
from .forward import log_density
from .problem import Problem

_CANDIDATES, _CLIMBERS = 384, 16
_RIVAL_LOG_ODDS = 5.0

# The log density (start,), its gradient (start, K) and its information matrix (start, K, K)
Terms = tuple[Array, Array, Array]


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


def find_modes(problem: Problem, rng: np.random.Generator) -> list[Mode]:
    """The best mode, followed by any others that hold a comparable share of the posterior."""
    with np.errstate(all="ignore"):  # a wild trial step is simply not taken
        logits, height, information = _climb(partial(_least_squares, problem), _starts(problem, rng))
        leaders = _distinct(problem, logits, height, information, 4 * _RIVAL_LOG_ODDS)
        logits, height, information = _climb(partial(_posterior, problem), _with_noise(problem, logits[leaders]))
    log_mass = height - np.linalg.slogdet(information)[1] / 2
    best = _distinct(problem, logits, log_mass, information, _RIVAL_LOG_ODDS)
    return [Mode(logits[k], information[k], float(log_mass[k])) for k in best]


def _starts(problem: Problem, rng: np.random.Generator) -> Array:
    """Those of many random guesses whose intensities correlate best with the readings."""
    tied = len(problem.groups) > 1
    wide = np.array([u.start is None and (len(u.groups) > 1 or not tied) for u in problem.unknowns])
    effort = 4 if tied else 1  # a thick plate has a mode for every wave of retardance
    guesses = np.where(wide, logit(rng.uniform(0.01, 0.99, (effort * _CANDIDATES, len(wide)))), problem.start())
    expected = problem.predict(guesses, jitter=False)[0]
    score = np.zeros(len(guesses))
    for g, group in enumerate(problem.groups):
        part = expected[:, problem.group_of == g]
        score += (part - part.mean(axis=1, keepdims=True)) @ group.observed / (part.std(axis=1) * group.scale)
    return np.asarray(guesses[np.argsort(-score)[: effort * _CLIMBERS]])


def _least_squares(problem: Problem, logits: Array) -> Terms:
    """The posterior with each group's noise constant, and set to its RMS residual."""
    expected, _, slopes, _ = problem.linearise(logits, jitter=False)
    residual = problem.observed - expected
    noise = _rms(problem, residual)[:, problem.group_of]
    slopes = slopes / noise[:, None]
    return _with_prior(problem, logits, -np.log(noise), np.matvec(slopes, residual / noise), slopes @ slopes.mT)


def _posterior(problem: Problem, logits: Array) -> Terms:
    expected, noise, slopes, noise_slopes = problem.linearise(logits)
    z = (problem.observed - expected) / noise
    dof = problem.values(problem.constrain(logits), 0)["student_dof"]
    weight = (dof[..., None] + 1) / (dof[..., None] + z**2) if dof.any() else np.ones_like(z)
    slopes = slopes / noise[:, None]
    gradient = np.matvec(slopes, weight * z) + np.matvec(noise_slopes, weight * z**2 - 1)
    information = (slopes * np.minimum(weight, 1)[:, None]) @ slopes.mT + 2 * noise_slopes @ noise_slopes.mT
    return _with_prior(problem, logits, log_density(z, noise, dof), gradient, information)


def _with_prior(problem: Problem, logits: Array, pointwise: Array, gradient: Array, information: Array) -> Terms:
    value, slope, curvature = problem.log_prior(logits)
    height = np.nan_to_num(pointwise.sum(axis=-1) + value, nan=-np.inf)
    return height, gradient + slope, information + curvature[..., None] * np.eye(logits.shape[-1])


def _rms(problem: Problem, residual: Array) -> Array:
    parts = np.split(residual**2, np.cumsum([len(group) for group in problem.groups])[:-1], axis=-1)
    floor = [(1e-9 * group.scale) ** 2 for group in problem.groups]
    return np.asarray(np.sqrt(np.stack([part.mean(axis=-1) for part in parts], -1) + floor))


def _with_noise(problem: Problem, logits: Array) -> Array:
    """Start the noise parameters at the size of the residuals."""
    rms, free = (_rms(problem, problem.observed - problem.predict(logits, jitter=False)[0]), problem.constrain(logits))
    for k, unknown in enumerate(problem.unknowns):
        group = unknown.groups[0]
        if unknown.name in ("sigma", "angle_jitter"):
            free[:, k] = rms[:, group] / (1 if unknown.name == "sigma" else 2 * problem.groups[group].scale)
    return np.where(problem.is_noise, np.minimum(problem.unconstrain(free), 3), logits)


def _climb(terms: Callable[[Array], Terms], logits: Array) -> tuple[Array, Array, Array]:
    """Levenberg and Marquardt's method, from all starts at once."""
    logits = logits.copy()
    height, gradient, information = terms(logits)
    damping, identity = np.full(len(logits), 1e-3), np.eye(logits.shape[1])
    for _ in range(60):
        step = np.linalg.solve(information * (1 + damping[:, None, None] * identity), gradient[..., None])[..., 0]
        (active,) = np.nonzero(np.vecdot(step, gradient) > 0.02)
        if not active.size:
            break
        trial = logits[active] + step[active] / np.maximum(1, np.abs(step[active]).max(axis=1, keepdims=True) / 1.5)
        reached = terms(trial)
        better = reached[0] > height[active]
        for state, new in zip((logits, height, gradient, information), (trial, *reached), strict=True):
            state[active[better]] = new[better]
        damping[active] = np.where(better, np.maximum(damping[active] / 10, 1e-12), damping[active] * 10 + 1e-4)
    return logits, height, information


def _distinct(problem: Problem, logits: Array, height: Array, information: Array, depth: float) -> list[int]:
    """The highest point, and the highest of each other peak within `depth` of it."""
    kept: list[int] = []
    for k in np.argsort(-height):
        apart = [(logits[k] - logits[j]) * ~problem.is_noise for j in kept]
        if height[k] >= height.max() - depth and all(
            d @ information[j] @ d > 36 for d, j in zip(apart, kept, strict=True)
        ):
            kept.append(int(k))
    return kept
