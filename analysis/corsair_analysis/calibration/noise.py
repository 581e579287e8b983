"""The calibration's noise model: the covariance of the readings, and the likelihood that follows from it.

The independent noise of a single-beam exposure with signal s, where S is the largest reading, has the variance

    sigma² + shot_noise² s / S + flicker² s² + angle_jitter² Σ (∂s/∂θ)².

For a beam's share p of a total T, the photon term is shot_noise² p (1 - p) / (T S), and flicker cancels. An element
that stands still for several exposures adds correlated noise: shared_jitter² J Jᵀ, where J holds the derivatives of the
readings by each of its settings. The factors of the squared parameters are called the noise's *shapes*. They hardly
change within a posterior, so they are evaluated once, at its mode.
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
"""The kinds of noise that are independent between exposures."""

_STEP = 1e-6


def held_elements(group: Exposures) -> list[int]:
    """Return the elements whose angle errors are modelled as shared between exposures.

    They are those that turn, but keep each setting for two exposures or more on average. If that makes too many
    settings, the elements that move most often are treated as independent.
    """
    counts = {int(k): int(group.settings(int(k)).max()) + 1 for k in np.flatnonzero(group.moving)}
    held = sorted((k for k in counts if counts[k] <= group.inside[:, k].sum() / 2), key=counts.__getitem__)
    most = min(thresholds.MAX_SHARED_SETTINGS, thresholds.MAX_SHARED_WORK / len(group))
    return [k for k, settings in zip(held, np.cumsum([counts[k] for k in held]), strict=True) if settings <= most]


def angle_slopes(group: Exposures, form: Evaluation, values: Draws, element: int) -> Array:
    """Return the derivative (..., exposure) of the expected values by one element's angle, per radian."""
    ahead, behind = (Forward(group.turned(element, shift=step), form)(values) for step in (_STEP, -_STEP))
    return (ahead - behind) / (2 * _STEP)


def by_setting(group: Exposures, element: int, slopes: Array) -> Array:
    """Return the derivatives (exposure, setting) of the readings by the angle error of each setting of an element."""
    settings = group.settings(element)
    return np.asarray(slopes[:, None] * (settings[:, None] == np.arange(settings.max() + 1)))


@dataclass(frozen=True)
class NoiseShapes:
    """The covariance of one group of exposures, per unit of each squared noise parameter.

    The correlated part is diagonalised by the singular value decomposition J / σ = U Σ Vᵀ, where σ is the independent
    noise at the mode. The residuals' amplitudes along the columns of U are independent of each other and of the
    remaining residuals. That is exact while the independent kinds of noise keep their proportions.

    Attributes
    ----------
    own
        The variance (..., exposure, kind) of each of the `INDEPENDENT_NOISES`.
    patterns
        σ U, of shape (exposure, pattern): what a unit amplitude adds to the readings.
    amplitudes
        U / σ, of the same shape: `residual @ amplitudes` estimates each pattern's amplitude.
    strength
        Σ²: the variance (pattern,) of each amplitude, per unit of `shared_jitter` squared.
    jittering
        How many elements have independent angle errors.
    """

    own: Array
    patterns: Array
    amplitudes: Array
    strength: Array
    jittering: int  # how many elements have `angle_jitter`

    @classmethod
    def at(cls, group: Exposures, values: Draws, used: Collection[str]) -> "NoiseShapes":
        """Evaluate the shapes at the given parameter values, for the kinds of noise that are `used`."""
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
        """The variance (pattern, kind) that one unit of each independent noise adds to each pattern's amplitude."""
        return np.asarray(self.amplitudes.T**2 @ self.own)

    def own_variance(self, values: Draws) -> Array:
        """Return the variance of the independent noise, in a shape that broadcasts against (..., exposure)."""
        squares = _squared_noise_sizes(values)
        if not squares[..., 1:].any():
            return squares[..., :1]
        return np.asarray(squares @ self.own.T if self.own.ndim == 2 else np.matvec(self.own, squares))

    def covariance(self, values: Draws) -> "Covariance":
        """Return the covariance of the readings for the given values of the noise parameters."""
        leaked = _squared_noise_sizes(values) @ self.leaks.T
        shared = values["shared_jitter"][..., None] ** 2 * self.strength
        return Covariance(self, np.sqrt(self.own_variance(values)), leaked, leaked + shared)


def _squared_noise_sizes(values: Draws) -> Array:
    return np.asarray(np.stack(np.broadcast_arrays(*(values[name] for name in INDEPENDENT_NOISES)), -1) ** 2)


@dataclass(frozen=True)
class Covariance:
    """The covariance of one group's readings, as a diagonal part and a few correlated patterns.

    `noise` (..., exposure) is the sd of the independent noise. `amplitude_variance` (..., pattern) is the whole
    variance of each pattern's amplitude, and `leaked` is the part of it that comes from the independent noise.
    """

    shapes: NoiseShapes
    noise: Array
    leaked: Array  # from the exposures' own noise
    amplitude_variance: Array

    def parts(self, rows: Array) -> tuple[Array, Array]:
        """Split vectors (..., row, exposure) into what no pattern explains and the patterns' amplitudes.

        Each is divided by its sd, so the squares of both parts sum to χ² = rᵀ C⁻¹ r.
        """
        amplitudes = rows @ self.shapes.amplitudes
        rest = rows - amplitudes @ self.shapes.patterns.T
        return rest / self.noise[..., None, :], amplitudes / np.sqrt(self.amplitude_variance[..., None, :])

    def whiten(self, rows: Array) -> Array:
        """Transform vectors (row, exposure) so that their noise is uncorrelated and has unit variance."""
        rest, amplitudes = self.parts(rows)
        return np.asarray(rest + (amplitudes * np.sqrt(self.leaked)) @ self.shapes.patterns.T / self.noise)

    def left_out(self, residual: Array) -> tuple[Array, Array]:
        """Return each exposure's residual and sd conditional on all the others, for leave-one-out validation.

        They are (C⁻¹ r)ᵢ / (C⁻¹)ᵢᵢ and 1 / √(C⁻¹)ᵢᵢ.
        """
        patterns, amplitudes = self.shapes.patterns, self.shapes.amplitudes
        if not patterns.size:
            return residual, self.noise
        shared = 1 - self.leaked / self.amplitude_variance
        kept = 1 - shared @ (patterns * amplitudes).T
        return (residual - (residual @ amplitudes * shared) @ patterns.T) / kept, self.noise / np.sqrt(kept)

    @property
    def total_noise(self) -> Array:
        """The marginal sd (..., exposure) of each exposure, which includes the shared angle errors."""
        if not self.shapes.patterns.size:
            return self.noise
        return np.asarray(np.sqrt(self.noise**2 + (self.amplitude_variance - self.leaked) @ self.shapes.patterns.T**2))

    def log_likelihood(self, residual: Array, student_dof: Array) -> Array:
        """Return the log likelihood of residuals (..., exposure), with the shared angle errors integrated out."""
        z, amplitudes = (part[..., 0, :] for part in self.parts(residual[..., None, :]))
        shared = -(amplitudes**2 + np.log(self.amplitude_variance / self.leaked)) / 2
        return np.asarray(log_density(z, self.noise, student_dof).sum(axis=-1) + shared.sum(axis=-1))


def log_density(z: Array, noise: Array, student_dof: Array) -> Array:
    """Return each exposure's log likelihood, from its standardised residual z and its sd `noise`.

    The distribution is Student's t, or the normal one of Eq. 9 where `student_dof` is 0.
    """
    if not student_dof.any():
        return np.asarray(-0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * noise))
    dof = student_dof[..., None]
    constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - 0.5 * np.log(dof * np.pi)
    return np.asarray(constant - np.log(noise) - (dof + 1) / 2 * np.log1p(z**2 / dof))


@dataclass(frozen=True)
class Replication:
    """The expected value, sd, log likelihood and a simulated reading of each exposure, as (..., exposure) by draw."""

    expected: Array
    noise: Array
    log_likelihood: Array
    posterior_predictive: Array


def replicate(exposures: Exposures, draws: Values, rng: np.random.Generator) -> Replication:
    """Evaluate the pointwise likelihood and the posterior predictive distribution for every draw.

    Where exposures share angle errors, each one's likelihood is conditional on all the others, as PSIS-LOO requires.
    """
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
