"""How readings scatter: the kinds of noise, and the covariance that they add up to.

Each kind has a size, which is a parameter, and a shape over the exposures. The shapes depend on the optics, but
hardly change within a posterior, so they are taken at its mode.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from ..optics import Array, Values
from . import thresholds
from .exposures import Exposures
from .forward import Draws, Evaluation, Forward
from .parameters import IDEAL

INDEPENDENT_NOISES = ("sigma", "shot_noise", "flicker", "angle_jitter")
"""The kinds that are drawn afresh for each exposure."""

_STEP = 1e-6


def held_elements(group: Exposures) -> list[int]:
    """The moving elements that stand still for two exposures or more on average, as far as they can be afforded."""
    counts = {int(k): int(group.settings(int(k)).max()) + 1 for k in np.flatnonzero(group.moving)}
    held = sorted((k for k in counts if counts[k] <= group.inside[:, k].sum() / 2), key=counts.__getitem__)
    most = min(thresholds.MAX_SHARED_SETTINGS, thresholds.MAX_SHARED_WORK / len(group))
    return [k for k, settings in zip(held, np.cumsum([counts[k] for k in held]), strict=True) if settings <= most]


def angle_slopes(group: Exposures, form: Evaluation, values: Draws, element: int) -> Array:
    """The derivative (..., exposure) of the expected values by one element's angle."""
    ahead, behind = (Forward(group.turned(element, shift=step), form)(values) for step in (_STEP, -_STEP))
    return (ahead - behind) / (2 * _STEP)


def by_setting(group: Exposures, element: int, slopes: Array) -> Array:
    """What an error in each setting of an element adds to the readings (exposure, setting)."""
    settings = group.settings(element)
    return np.asarray(slopes[:, None] * (settings[:, None] == np.arange(settings.max() + 1)))


@dataclass(frozen=True)
class NoiseShapes:
    """The noise of a group, per unit of each kind.

    `own` (..., exposure, `OWN_NOISES`) are variances. The errors that rows share make `patterns` (exposure, pattern)
    in the readings, whose amplitudes are `residual @ amplitudes`. Those are independent of each other and of what is
    left, and have the variance `strength` per unit of `shared_jitter`, besides that from the exposures' own noise.
    That is exact while the own noises keep their proportions.
    """

    own: Array
    patterns: Array
    amplitudes: Array
    strength: Array
    jittering: int  # how many elements have `angle_jitter`

    @classmethod
    def at(cls, group: Exposures, values: Draws, used: Collection[str]) -> "NoiseShapes":
        form = Evaluation.of([group], used)
        expected = Forward(group, form)(values)
        held = held_elements(group) if "shared_jitter" in used else []
        jittering = [int(k) for k in np.flatnonzero(group.moving) if k not in held and "angle_jitter" in used]
        jitter = sum((angle_slopes(group, form, values, k) ** 2 for k in jittering), np.zeros_like(expected))
        if group.beams == 1:
            light = np.maximum(expected - values["dark"][..., None], 0)
            photons, flicker = light / group.full_scale, light**2
        else:
            photons = np.abs(expected * (1 - expected)) / (group.total * group.full_scale)
            flicker = np.zeros_like(expected)
        own = np.stack([np.ones_like(expected), photons, flicker, jitter], -1)
        if not held:
            return cls(own, np.empty((len(group), 0)), np.empty((len(group), 0)), np.empty(0), len(jittering))
        noise = np.sqrt(own @ _squared_noise_sizes(values))[:, None]
        shared = np.hstack([by_setting(group, k, angle_slopes(group, form, values, k)) for k in held])
        axes, sizes, _ = np.linalg.svd(shared / noise, full_matrices=False)
        return cls(own, axes * noise, axes / noise, sizes**2, len(jittering))

    @cached_property
    def leaks(self) -> Array:
        """The variance (pattern, `OWN_NOISES`) that each kind of own noise gives to each amplitude."""
        return np.asarray(self.amplitudes.T**2 @ self.own)

    def own_variance(self, values: Draws) -> Array:
        """It broadcasts against the exposures."""
        squares = _squared_noise_sizes(values)
        if not squares[..., 1:].any():
            return squares[..., :1]
        return np.asarray(squares @ self.own.T if self.own.ndim == 2 else np.matvec(self.own, squares))

    def covariance(self, values: Draws) -> "Covariance":
        leaked = _squared_noise_sizes(values) @ self.leaks.T
        shared = values["shared_jitter"][..., None] ** 2 * self.strength
        return Covariance(self, np.sqrt(self.own_variance(values)), leaked, leaked + shared)


def _squared_noise_sizes(values: Draws) -> Array:
    return np.asarray(np.stack(np.broadcast_arrays(*(values[name] for name in INDEPENDENT_NOISES)), -1) ** 2)


@dataclass(frozen=True)
class Covariance:
    """Each exposure's own `noise` (..., exposure), and the variance (..., pattern) of each amplitude."""

    shapes: NoiseShapes
    noise: Array
    leaked: Array  # from the exposures' own noise
    amplitude_variance: Array

    def parts(self, rows: Array) -> tuple[Array, Array]:
        """Vectors (..., row, exposure) as what no pattern explains, and as amplitudes, each over its noise."""
        amplitudes = rows @ self.shapes.amplitudes
        rest = rows - amplitudes @ self.shapes.patterns.T
        return rest / self.noise[..., None, :], amplitudes / np.sqrt(self.amplitude_variance[..., None, :])

    def whiten(self, rows: Array) -> Array:
        """Vectors (row, exposure) in units in which the noise is independent, and of size 1."""
        rest, amplitudes = self.parts(rows)
        return np.asarray(rest + (amplitudes * np.sqrt(self.leaked)) @ self.shapes.patterns.T / self.noise)

    def left_out(self, residual: Array) -> tuple[Array, Array]:
        """Each residual less what the others say of its shared errors, and the noise of that."""
        patterns, amplitudes = self.shapes.patterns, self.shapes.amplitudes
        if not patterns.size:
            return residual, self.noise
        shared = 1 - self.leaked / self.amplitude_variance
        kept = 1 - shared @ (patterns * amplitudes).T
        return (residual - (residual @ amplitudes * shared) @ patterns.T) / kept, self.noise / np.sqrt(kept)

    @property
    def total_noise(self) -> Array:
        if not self.shapes.patterns.size:
            return self.noise
        return np.asarray(np.sqrt(self.noise**2 + (self.amplitude_variance - self.leaked) @ self.shapes.patterns.T**2))

    def log_likelihood(self, residual: Array, student_dof: Array) -> Array:
        z, amplitudes = (part[..., 0, :] for part in self.parts(residual[..., None, :]))
        shared = -(amplitudes**2 + np.log(self.amplitude_variance / self.leaked)) / 2
        return np.asarray(log_density(z, self.noise, student_dof).sum(axis=-1) + shared.sum(axis=-1))


def log_density(z: Array, noise: Array, student_dof: Array) -> Array:
    """Log-likelihood of each exposure, from its standardised residual. With 0 degrees of freedom, Eq. 9."""
    if not student_dof.any():
        return np.asarray(-0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * noise))
    dof = student_dof[..., None]
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * np.log(dof * np.pi)
    return np.asarray(constant - np.log(noise) - (dof + 1) / 2 * np.log1p(z**2 / dof))


@dataclass(frozen=True)
class Replication:
    """Arrays (..., exposure), with one leading entry for each draw."""

    expected: Array
    noise: Array
    log_likelihood: Array
    posterior_predictive: Array


def replicate(exposures: Exposures, draws: Values, rng: np.random.Generator) -> Replication:
    """Where exposures share errors, each one's likelihood is given all the others, as leaving it out needs."""
    values = {name: np.asarray(draws.get(name, ideal), dtype=float) for name, ideal in IDEAL.items()}
    used = [name for name, ideal in IDEAL.items() if (values[name] != ideal).any()]
    shapes = NoiseShapes.at(exposures, {name: np.asarray(x.mean()) for name, x in values.items()}, used)
    shape = (*np.broadcast_shapes(*(x.shape for x in values.values())), len(exposures))
    expected = np.broadcast_to(Forward(exposures, Evaluation.of([exposures], used))(values), shape)
    covariance, dof = shapes.covariance(values), values["student_dof"]
    residual, given_others = covariance.left_out(exposures.observed - expected)
    noise = np.broadcast_to(covariance.total_noise, shape)
    scatter = rng.standard_t(dof[..., None], shape) if dof.any() else rng.standard_normal(shape)
    log_likelihood = log_density(residual / given_others, given_others, dof)
    return Replication(expected, noise, log_likelihood, expected + noise * scatter)
