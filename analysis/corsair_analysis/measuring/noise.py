"""The noise of a measurement, inferred from the residuals of its own series.

The covariance is a *mixture*, C = s² Σₖ wₖ Cₖ, of six kinds of noise: constant, photon, proportional, angle jitter,
flicker that both beams share, and a slow wander of the source. The posterior of the weights wₖ follows from the
restricted likelihood (REML), and is sampled by importance. The scale s is integrated out exactly, so that few readings
give the wider intervals of Student's t.

Arrays end in (beam, exposure, column), or in (beam, beam, exposure) for the covariance of an exposure's beams.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import chdtri, ndtri, softmax

from ..calibration.residuals import project_out
from ..errors import InputError
from ..optics import Array
from . import thresholds
from .instrument import CalibratedInstrument
from .series import Series

KINDS = ("constant", "photon", "proportional", "jitter", "flicker", "wander")
"""The kinds of noise. Two grow as the light: `proportional` is independent in each beam, and `flicker` is common."""
_JITTER, _FLICKER, _WANDER = (KINDS.index(kind) for kind in ("jitter", "flicker", "wander"))


class WeightedFits(NamedTuple):
    """The generalised least-squares fits under `MIXTURES` equally likely noise mixtures.

    Attributes
    ----------
    gain
        The estimator G (unknown, reading) that turns readings into unknowns, averaged over the mixtures.
    offsets
        Each mixture's estimate minus the average one, as (mixture, unknown).
    spread, dof
        The matrices (mixture, unknown, unknown) that turn a standard multivariate t, with `dof` degrees of freedom,
        into errors of the unknowns.
    covariance
        The mean covariance (beam, beam, exposure) of the noise that is independent between exposures.
    shared
        The patterns (beam, exposure, column) of the noise that is correlated between exposures, each at 1 sd.
    wander
        The variance of the source's wander over that of the independent noise, as the median over the mixtures.
    """

    gain: Array
    offsets: Array
    spread: Array
    dof: int
    covariance: Array
    shared: Array
    wander: float


def precision_of(covariance: Array) -> tuple[Array, Array]:
    """Return the inverse of each exposure's 1 × 1 or 2 × 2 covariance, and the sum of their log determinants."""
    if covariance.shape[-2] == 1:
        return 1 / covariance, np.log(covariance).sum(axis=(-3, -2, -1))
    first, cross, second = covariance[..., 0, 0, :], covariance[..., 0, 1, :], covariance[..., 1, 1, :]
    determinant = first * second - cross**2
    adjugate = np.moveaxis(np.array([[second, -cross], [-cross, first]]), (0, 1), (-3, -2))
    return adjugate / determinant[..., None, None, :], np.log(determinant).sum(axis=-1)


def weighted(matrices: Array, columns: Array) -> Array:
    """Multiply columns (beam, exposure, column) by each exposure's matrix, and flatten to (..., reading, column)."""
    product = matrices[..., 0, :, None] * columns[0]
    if len(columns) == 2:
        product += matrices[..., 1, :, None] * columns[1]
    return np.asarray(product.reshape(*product.shape[:-3], len(columns) * columns.shape[1], columns.shape[2]))


def _outer(beams: Array) -> Array:
    """Return the outer product (beam, beam, exposure) of each exposure's beams with themselves."""
    return beams[..., :, None, :] * beams[..., None, :, :]


@dataclass(frozen=True)
class NoiseComponents:
    """The covariance Cₖ of each kind of noise, scaled to a mean variance of 1.

    `own` (kind, beam, beam, exposure) is the part that is independent between exposures. The columns of `shared` (beam,
    exposure, column) are correlated patterns with independent amplitudes, and `kind` gives each one's kind.
    """

    own: Array
    shared: Array
    kind: list[int]

    @classmethod
    def of(cls, series: Series, light: Array, slopes: dict[int, Array]) -> "NoiseComponents":
        """Build the components from the expected signal (beam, exposure), and its derivative by each moving angle.

        Wander is a sum of cosines in time whose amplitudes fall as 1 / frequency, as those of a random walk do. An
        element that stands still for several exposures gets one pattern for each of its settings.
        """
        apart = np.eye(series.beams)[..., None] / series.repeats
        own = np.zeros((len(KINDS), series.beams, series.beams, len(series)))
        own[:3] = [apart * np.abs(light) ** power for power in range(3)]
        own[_FLICKER] = _outer(light) / series.repeats * (series.beams == 2)
        waves = np.arange(1, min(thresholds.WANDER_MODES, len(series) - 1) + 1)
        time = (np.arange(len(series))[:, None] + 0.5) / len(series)
        shared = [light[..., None] * np.cos(np.pi * waves * time) / waves]
        for element, slope in slopes.items():
            setting = series.settings(element)
            if setting[-1] < min(len(series) / 2, thresholds.MAX_SHARED_SETTINGS):
                shared.append(slope[..., None] * np.eye(setting[-1] + 1)[setting])
            else:
                own[_JITTER] += _outer(slope)
        columns = np.concatenate(shared, axis=-1)
        kind = [_WANDER] * len(waves) + [_JITTER] * (columns.shape[-1] - len(waves))
        size = np.einsum("kbbe->k", own) + np.bincount(kind, (columns**2).sum(axis=(0, 1)), len(KINDS))
        size = size / light.size + 1e-300
        return cls(own / size[:, None, None, None], columns / np.sqrt(size[kind]), kind)


@dataclass(frozen=True)
class NoiseProblem:
    """The inference of a noise mixture from the residuals (beam, exposure) of a first estimate.

    Attributes
    ----------
    design
        The design matrix of the unknowns.
    nuisance
        Patterns that the calibration's error may have left in the residuals. They are fitted, so as not to count as
        noise.
    borrowed
        A variance from elsewhere, for a series that is too short to show its own; otherwise 0.
    rounding
        A floor on the sum of squares, for readings that have no noise but rounding.
    """

    shapes: NoiseComponents
    design: Array
    nuisance: Array
    residual: Array
    borrowed: float
    rounding: float

    @cached_property
    def _columns(self) -> Array:
        """The shared patterns, the design, the nuisance patterns and the residual, side by side in that order."""
        return np.concatenate([self.shapes.shared, self.design, self.nuisance, self.residual[..., None]], axis=-1)

    @property
    def _dof(self) -> int:
        """The degrees of freedom ν that remain for the noise's scale."""
        spare = self.residual.size - self.design.shape[-1] - self.nuisance.shape[-1]
        return int(spare + thresholds.BORROWED_DOF * (self.borrowed > 0))

    def _normal_equations(self, weights: Array) -> tuple[Array, Array, Array]:
        """Form Henderson's mixed-model equations for each set of weights (mixture, kind).

        With X the `_columns` and R the independent covariance, this returns R⁻¹ X; then Xᵀ R⁻¹ X, with the shared
        amplitudes' prior precisions added to its diagonal; and the log determinant of R and of that prior together.
        """
        precision, log_determinant = precision_of(np.tensordot(weights, self.shapes.own, 1))
        columns = weighted(precision, self._columns)
        products = self._columns.reshape(columns.shape[1:]).T @ columns
        diagonal = np.einsum("mcc->mc", products)
        diagonal[:, -1] += self.rounding + thresholds.BORROWED_DOF * self.borrowed
        diagonal[:, : len(self.shapes.kind)] += 1 / weights[:, self.shapes.kind]
        return columns, products, log_determinant + np.log(weights[:, self.shapes.kind]).sum(axis=1)

    def _evidence(self, weights: Array) -> tuple[Array, Array]:
        """Return the restricted log likelihood of each mixture, and the estimate s² = χ² / ν of its scale.

        The log likelihood is -½ (log det C + log det Aᵀ C⁻¹ A + ν log χ²), for the fitted columns A. One Cholesky
        factorisation of the mixed-model equations gives all of it: its last pivot is √χ².
        """
        batch = max(1, thresholds.BATCH_VALUES // self._columns.size)
        parts = []
        for start in range(0, len(weights), batch):
            _, products, log_determinant = self._normal_equations(weights[start : start + batch])
            pivots = np.einsum("mcc->mc", _cholesky(products))
            evidence = -log_determinant / 2 - np.log(pivots[:, :-1]).sum(axis=1) - self._dof * np.log(pivots[:, -1])
            parts.append([evidence, pivots[:, -1] ** 2 / self._dof])
        evidence, variance = np.concatenate(parts, axis=1)
        return evidence, variance

    def _prior(self) -> tuple[Array, Array]:
        """Return the prior mean and sd of each kind's log weight.

        Wander is small unless the data show it, except for a light in one beam, where they hardly could.
        """
        mean, sd = np.zeros(len(KINDS)), np.full(len(KINDS), thresholds.LOG_WEIGHT_SD)
        mean[_FLICKER], sd[_FLICKER] = thresholds.FLICKER_PRIOR
        is_light_in_one_beam = len(self.residual) == 1 and self.design.shape[-1] <= 4
        mean[_WANDER], sd[_WANDER] = thresholds.LIGHT_WANDER_PRIOR if is_light_in_one_beam else thresholds.WANDER_PRIOR
        mean[_WANDER] -= np.log(self.residual.size)
        return mean, sd

    def _mixtures(self, flicker: float) -> tuple[Array, Array]:
        """Draw equally likely weights (mixture, kind) from their posterior, and return them with their scales s².

        This is adaptive importance sampling. A normal proposal for the log weights is refitted in each round, until the
        effective sample size reaches `IMPORTANCE_ESS`. The last round is then resampled systematically.
        """
        prior_mean, prior_sd = self._prior()
        centre, covariance = prior_mean.copy(), np.diag(prior_sd**2)
        centre[_FLICKER] = max(np.log(flicker), prior_mean[_FLICKER])
        for normals in _quasi_random_normals():
            logs = centre + normals @ np.linalg.cholesky(covariance).T
            weights = self._weights(logs)
            evidence, variance = self._evidence(weights)
            log_prior = -(((logs - prior_mean) / prior_sd) ** 2).sum(axis=1) / 2
            log_ratio = evidence + log_prior + (normals**2).sum(axis=1) / 2
            importance = softmax(log_ratio)
            if 1 / (importance**2).sum() >= thresholds.IMPORTANCE_ESS:
                break
            tempered = _tempered(log_ratio)
            centre = tempered @ logs
            covariance = thresholds.PROPOSAL_MEMORY * covariance + (logs - centre).T * tempered @ (logs - centre)
        chosen = np.searchsorted(np.cumsum(importance), (np.arange(thresholds.MIXTURES) + 0.5) / thresholds.MIXTURES)
        return weights[chosen], variance[chosen]

    def _weights(self, logs: Array) -> Array:
        """Turn log weights into weights, scaled so that those of the kinds before flicker sum to 1."""
        weights = np.exp(logs - logs.max(axis=1, keepdims=True)) + 1e-9
        if len(self.residual) == 2:  # a source that flickers much also wanders much
            weights[:, _WANDER] *= 1 + weights[:, _FLICKER] / weights[:, :_FLICKER].sum(axis=1)
            weights[:, _WANDER] = np.minimum(weights[:, _WANDER], 1)
        return np.asarray(weights / weights[:, :_FLICKER].sum(axis=1, keepdims=True))

    def fits(self, flicker: float) -> WeightedFits:
        """Fit the unknowns under each likely mixture. `flicker` is a first guess at its variance over the other
        noise's.
        """
        weights, variance = self._mixtures(flicker)
        columns, products, _ = self._normal_equations(weights)
        first = len(self.shapes.kind)
        last = first + self.design.shape[-1]
        inverse = np.linalg.inv(_cholesky(products[:, :last, :last]))[:, first:]
        spread = inverse[..., first:].swapaxes(1, 2)
        typical = np.exp(np.log(weights * variance[:, None]).mean(axis=0))
        gains = spread @ inverse @ columns[..., :last].swapaxes(1, 2)
        noise = self.residual
        if self.nuisance.size:
            mean = products.mean(axis=0)
            noise = noise - self.nuisance @ cho_solve((_cholesky(mean[:-1, :-1]), True), mean[:-1, -1])[last:]
        return WeightedFits(
            gain=gains.mean(axis=0),
            offsets=(gains - gains.mean(axis=0)) @ noise.ravel(),
            spread=spread * np.sqrt(variance)[:, None, None],
            dof=self._dof,
            covariance=np.tensordot(variance @ weights / thresholds.MIXTURES, self.shapes.own, 1),
            shared=self.shapes.shared * np.sqrt(typical[self.shapes.kind]),
            wander=float(np.median(weights[:, _WANDER])),
        )


def _cholesky(products: Array) -> Array:
    """Return Cholesky factors, with the smallest ridge that works if nearly noise-free readings need one."""
    ridge = 1e-13
    while True:
        try:
            return np.asarray(np.linalg.cholesky(products * (1 + ridge * np.eye(products.shape[-1]))), dtype=float)
        except np.linalg.LinAlgError:
            if (ridge := 100 * ridge) > 1:
                raise


def _tempered(log_ratio: Array) -> Array:
    """Return importance weights, raised to the largest trial power that gives `IMPORTANCE_ESS` effective candidates."""
    weights = softmax(thresholds.TEMPERING_FACTOR ** np.arange(40)[:, None] * log_ratio, axis=1)
    return np.asarray(weights[np.argmax(1 / (weights**2).sum(axis=1) >= thresholds.IMPORTANCE_ESS)])


@cache
def _quasi_random_normals() -> Array:
    """Return fixed normal deviates (round, candidate, kind) from Roberts's low-discrepancy sequence."""
    ratio = np.roots([1, *[0] * (len(KINDS) - 1), -1, -1]).real.max()
    steps = np.arange(1, thresholds.IMPORTANCE_ROUNDS * thresholds.IMPORTANCE_CANDIDATES + 1)[
        :, None
    ] / ratio ** np.arange(1, len(KINDS) + 1)
    return np.asarray(
        ndtri((0.5 + steps) % 1).reshape(thresholds.IMPORTANCE_ROUNDS, thresholds.IMPORTANCE_CANDIDATES, -1)
    )


@cache
def student_draws(count: int, unknowns: int, dof: int, seed: int) -> Array:
    """Draw at least `count` standard multivariate t vectors, as (mixture, draw, unknown).

    To reduce Monte Carlo error, the normal deviates are whitened, the χ² deviates are stratified, and each draw is
    paired with its negative.
    """
    rng = np.random.default_rng([seed, 1])
    half = -(-count // (2 * thresholds.MIXTURES))
    normals = rng.standard_normal((thresholds.MIXTURES * half, unknowns))
    normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
    chi_square = chdtri(dof, (rng.permutation(len(normals)) + 0.5) / len(normals))
    draws = (normals * np.sqrt(dof / chi_square)[:, None]).reshape(thresholds.MIXTURES, half, unknowns)
    return np.concatenate([draws, -draws], axis=1)


def _fit(columns: Array, values: Array) -> Array:
    """Return the least-squares coefficients of columns (beam, exposure, column) for values (beam, exposure)."""
    return np.asarray(np.linalg.lstsq(columns.reshape(values.size, -1), values.ravel())[0])


def beam_axes(light: Array, flicker: float) -> Array:
    """Return whitening matrices (beam, beam, exposure) for constant noise and a flickering source.

    For two beams, the first axis lies along the expected signal, where flicker acts, and is weighted down by it. The
    second lies across the signal, where flicker cancels. `flicker` is its variance over that of the constant noise.
    """
    if len(light) == 1:
        return np.ones_like(light)[None]
    light = np.where(light.any(axis=0), light, 1e-100)
    size = np.hypot(*light)
    along = light / size / np.sqrt(1 + flicker * size**2 / np.mean(size**2))
    return np.array([along, [light[1] / size, -light[0] / size]])


def first_estimate(design: Array, light: Array) -> tuple[Array, float]:
    """Return a first least-squares estimate of the unknowns, and of the flicker's variance over the other noise's.

    For two beams the fit is reweighted iteratively, with the flicker taken from the ratio of the squared residuals
    along and across the signal. For one beam the ratio is returned as 1.
    """
    estimate, flicker = _fit(design, light), 1.0
    for _ in range(thresholds.FLICKER_ITERATIONS if len(light) == 2 and design.shape[1] > design.shape[2] else 0):
        expected, before = design @ estimate, flicker
        together, apart = (weighted(beam_axes(expected, 0), (light - expected)[..., None]) ** 2).reshape(2, -1)
        flicker = float(np.clip(together.sum() / (apart.sum() + 1e-300), 1, 1e9))
        axes = beam_axes(expected, flicker)
        estimate = _fit(weighted(axes, design), weighted(axes, light[..., None]))
        if flicker < thresholds.FLICKER_GROWTH * before:
            break
    return estimate, flicker


class Residuals(NamedTuple):
    """The residuals of the first estimate, and all that could explain them. Arrays begin with (beam, exposure).

    Attributes
    ----------
    light
        The signal that the estimate predicts.
    design
        The design matrix of the unknowns.
    slopes
        The signal's derivative by the angle of each element that moves.
    calibration
        Columns E such that E Eᵀ is the covariance that the calibration's error gives to the residuals.
    """

    residual: Array
    light: Array
    design: Array
    slopes: dict[int, Array]
    calibration: Array

    @property
    def spare(self) -> int:
        """The number of exposures beyond the unknowns.

        Under strong flicker two beams give only one value for each exposure, their ratio, in which I is no unknown.
        """
        beams, exposures, unknowns = self.design.shape
        return int(exposures - (unknowns - (beams == 2)))

    @property
    def shows_noise(self) -> bool:
        """Whether there are enough spare exposures to estimate the noise from the residuals alone."""
        return self.spare >= thresholds.MIN_SPARE_EXPOSURES


def weighted_fits(
    residuals: Residuals, series: Series, instrument: CalibratedInstrument, flicker: float
) -> WeightedFits:
    """Infer the noise from the residuals, and refit with its weights. `flicker` comes from `first_estimate`."""
    borrowed = 0.0 if residuals.shows_noise else _borrowed_variance(residuals, series, instrument)
    nuisance = _visible_errors(residuals, beam_axes(residuals.light, flicker))
    shapes = NoiseComponents.of(series, residuals.light, residuals.slopes)
    rounding = (1e-12 * np.abs(series.readings).max()) ** 2 + 1e-200
    return NoiseProblem(shapes, residuals.design, nuisance, residuals.residual, borrowed, rounding).fits(flicker)


def _borrowed_variance(residuals: Residuals, series: Series, instrument: CalibratedInstrument) -> float:
    """Return the variance of an exposure, for a series that is too short to show its own.

    It comes from repeated readings, or else from the calibration's residuals. The calibration's angle jitter is added.
    """
    own = instrument.noise_at(residuals.light) ** 2 if np.isnan(series.repeatability) else series.repeatability
    if np.isnan(own):
        raise InputError(
            f"{len(series)} states leave nothing to judge the noise by, and no calibration tells it. "
            "Measure more states, or repeat each reading. If you gave draws in Python, add sigma to the draws."
        )
    jitter = instrument.values["angle_jitter"] ** 2 * sum(np.mean(slope**2) for slope in residuals.slopes.values())
    return float(own * np.mean(1 / series.repeats) + jitter) + 1e-300


def _visible_errors(residuals: Residuals, axes: Array) -> Array:
    """Return the patterns (beam, exposure, pattern) in which the calibration's error exceeds the noise.

    They are the principal components of that error, after the design is projected out. With a source much brighter than
    the calibration's they dominate the residuals, and would otherwise be counted a second time, as noise.
    """
    basis = np.linalg.qr(weighted(axes, residuals.design)).Q
    errors, residual = weighted(axes, residuals.calibration), weighted(axes, residuals.residual[..., None])[:, 0]
    errors, residual = (project_out(basis, values) for values in (errors, residual))
    variances, directions = np.linalg.eigh(errors.T @ errors)
    usable = np.clip(residuals.spare - thresholds.RESERVED_DOF, 0, (variances > 1e-12 * variances[-1]).sum())
    variances = variances[::-1][:usable]
    directions = directions[:, ::-1][:, :usable] / np.sqrt(variances)
    patterns = errors @ directions
    rest = project_out(patterns, residual)
    noise = rest @ rest / max(len(rest) - basis.shape[1] - usable, 1)
    return np.asarray(residuals.calibration @ directions[:, variances > noise])
