"""Measuring a variance that photons do not explain, from quantities that should be zero.

One pixel has too few of them, so neighbours are pooled: the whole map, unless a tile differs from it, unless a
pixel differs from its tile. What is not significant counts as nothing, so that clean data keep their errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..optics import Array, Indices
from ..statistics import totals
from .estimators import Estimates
from .residuals import Misfit

TILE_PIXELS = 64
SIGNIFICANT = 2.8  # sd, for a map or a tile
OUTLYING = 4.0  # for a pixel
_ROUNDS = 3


def tile_labels(y: Indices, x: Indices) -> Indices:
    """Number the tiles that some pixels fall into. They are square, unless the map is too narrow."""
    height = min(max(round(TILE_PIXELS**0.5), TILE_PIXELS // (np.ptp(x) + 1)), np.ptp(y) + 1)
    width = min(TILE_PIXELS // height, np.ptp(x) + 1)
    rows, columns = (np.ptp(y) + 1) // height, (np.ptp(x) + 1) // width
    return np.asarray(
        np.minimum((y - y.min()) // height, rows - 1) * columns + np.minimum((x - x.min()) // width, columns - 1)
    )


def score(ratio: Array, freedom: Array | float) -> Array:
    """By how many sd a χ² over its degrees of freedom exceeds 1 (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return np.asarray((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))


def _ratio_at(sd: float, freedom: Array | float) -> Array:
    variance = 2 / (9 * freedom)
    root = 1 - variance + sd * np.sqrt(variance)
    return np.asarray(root * root * root)


def _levels(observed: Array, expected: Array, freedom: Array | float, groups: Indices | None) -> Array:
    """For each pixel, the excess that its group shares. A few outlying pixels have little effect on it."""

    def total(values: Array) -> Array:
        return np.asarray(values.sum(dtype=float) if groups is None else totals(groups, values)[groups])

    level, limit = np.zeros(()), _ratio_at(OUTLYING, freedom)
    for number in range(_ROUNDS):
        variance = expected + level
        weight = freedom / np.square(variance, dtype=float)
        clipped = np.minimum(observed, limit * variance) if number else observed
        level = np.maximum(total(weight * (clipped - expected)) / total(weight), 0)
    return level


def _scores(observed: Array, variance: Array, freedom: Array | float, groups: Indices | None) -> Array:
    """How far each group is from the variance that is expected of it."""
    ratio = np.minimum(observed / variance, 2 * _ratio_at(OUTLYING, freedom))
    weight = np.broadcast_to(freedom, ratio.shape)
    if groups is None:
        return score((weight * ratio).sum(dtype=float) / weight.sum(dtype=float), weight.sum(dtype=float))
    freedoms = totals(groups, weight) + 1e-9
    return score(totals(groups, weight * ratio) / freedoms, freedoms)


class Excess(NamedTuple):
    variance: Array
    deviation: Array
    """In sd, of a pixel that differs from its neighbours and has its own variance; otherwise 0."""


def pooled_excess(observed: Array, expected: Array, freedom: Array | float, tiles: Indices | None) -> Excess:
    """What mean squares with so many degrees of `freedom` show beyond their expected values."""
    excess = np.zeros(observed.shape)
    if _scores(observed, expected, freedom, None) > SIGNIFICANT:
        excess += _levels(observed, expected, freedom, None)
    if tiles is not None:
        scores = _scores(observed, expected + excess, freedom, tiles)
        if (pixels := np.flatnonzero(((scores > SIGNIFICANT) | (excess.any() & (scores < -SIGNIFICANT)))[tiles])).size:
            theirs = np.broadcast_to(freedom, observed.shape)[pixels]
            excess[pixels] = _levels(observed[pixels], expected[pixels], theirs, tiles[pixels])
    deviation = np.zeros(observed.shape)
    alone = np.flatnonzero(observed > _ratio_at(OUTLYING, freedom) * (expected + excess))
    theirs = np.broadcast_to(freedom, observed.shape)[alone]
    deviation[alone] = score(observed[alone] / (expected[alone] + excess[alone]), theirs)
    excess[alone] = observed[alone] - expected[alone]
    return Excess(excess, deviation)


@dataclass(frozen=True)
class Parted:
    """Nulls (null, pixel), parted into the mean of the pixels that were exposed together, and the rest."""

    mean: Array
    """(null, visit)."""
    rest: Array
    share: Array
    """Each pixel's weight in its mean."""
    visits: Indices

    @classmethod
    def of(cls, nulls: Array, noise: Array, visits: Indices) -> "Parted":
        share = 1 / noise
        share /= totals(visits, share)[visits]
        mean = np.array([totals(visits, share * null) for null in nulls])
        return cls(mean, nulls - mean[:, visits].astype(nulls.dtype), share, visits)

    def mean_variance(self, variance: Array) -> Array:
        """That of each visit's mean, if its pixels have this one."""
        return totals(self.visits, self.share**2 * variance)

    def rest_excess(self, expected: Array, tiles: Indices) -> Excess:
        observed = np.square(self.rest).mean(axis=0) / np.maximum(1 - self.share, 0.1)
        return pooled_excess(observed, expected, len(self.rest), tiles)


class Scatter(NamedTuple):
    """For each pixel, excess variances with their degrees of freedom: its own, and that of its whole visit."""

    own: Array
    own_freedom: Array
    common: Array
    common_freedom: Array
    deviation: Array

    @property
    def uncertainty(self) -> Array:
        """The sum of each variance's square over its degrees of freedom (Welch and Satterthwaite)."""
        return np.asarray(self.own**2 / self.own_freedom + self.common**2 / self.common_freedom)


def scatter(nulls: Array, noise: Array, jitter: Array, visits: Indices, tiles: Indices) -> Scatter:
    """What nulls (null, pixel) show beyond photon `noise`, and beyond the stages' known `jitter`."""
    count, parted = len(nulls), Parted.of(nulls, noise, visits)
    own, deviation = parted.rest_excess(noise, tiles)
    freedom = np.full(own.shape, np.inf)
    if (pixels := np.flatnonzero(own)).size:
        own[pixels], freedom[pixels] = _allowing_for_coherence(
            parted.rest[:, pixels], noise[pixels], own[pixels], tiles[pixels]
        )
        freedom[deviation > 0] = count

    uncertainty = parted.mean_variance(noise + own) + 1e-300
    common, alone = pooled_excess(np.square(parted.mean).mean(axis=0), uncertainty, count, None)
    common_freedom = np.where(alone > 0, count, count * np.unique(visits).size)[visits]
    common = common[visits]
    # Jitter is the same for all pixels of a visit, so a few nulls may show several times its variance by chance.
    total = own + common
    beyond = np.where(total > jitter * _ratio_at(2.0, common_freedom), 1 - jitter / (total + 1e-300), 0)
    return Scatter(beyond * own, freedom, beyond * common, common_freedom, deviation * (beyond > 0))


def _allowing_for_coherence(nulls: Array, noise: Array, excess: Array, tiles: Indices) -> tuple[Array, Array]:
    """Pointing errors move every pixel at the same moments, each by its own gradient. A tile's nulls are then
    parallel: pooling adds no degrees of freedom, and each pixel's own nulls give the size of its error."""
    count, variance = len(nulls), noise + excess

    def total(values: Array) -> Array:
        return np.asarray(totals(tiles, values)[tiles])

    if count == 1:
        return excess, np.ones_like(excess)
    scaled = nulls / np.sqrt(variance)
    power = np.square(scaled).sum(axis=0)
    products = sum((1 + (j != k)) * total(scaled[j] * scaled[k]) ** 2 for j in range(count) for k in range(j + 1))
    anisotropy = (count * products / total(power) ** 2 - 1) / (count - 1)
    by_chance = total(power**2) / total(power) ** 2
    share = total(power * excess / variance) / total(power)
    coherence = np.nan_to_num((anisotropy - by_chance) / ((1 - by_chance) * share**2), nan=1.0).clip(1e-3, 1)
    signal = excess / variance
    from_own_nulls = signal**2 * np.square(nulls).mean(axis=0) + signal * noise
    return excess + coherence * (from_own_nulls - excess), count / coherence


STEADY = 3.0  # sd; a drift that all pixels show so clearly is taken out of them
MISFIT_FLOOR = 1.15  # the noise that a fit leaves is known only so well

_INVERSE_FREEDOM = np.linspace(1e-6, 1, 101)
_WIDENING = (stdtrit(1 / _INVERSE_FREEDOM, 0.97) / ndtri(0.97)) ** 2
_FEWEST_FREEDOM = 2.5


class Unsteady(NamedTuple):
    """What changing light does to one of B_LOS, Q and U. Variances are for each pixel."""

    drift: Array
    """The part of the trend's null that is taken to be real. Its leak is to be subtracted."""
    white: Array
    """Of changes from state to state, or from cycle to cycle."""
    of_nulls: Array
    """The part of that which the white nulls show."""
    trend: Array
    """What is left of slow changes, and the noise that removing them adds."""
    uncertainty: Array
    """As in `Scatter`, of all of this; and of what the nulls show."""
    nulls_uncertainty: Array
    deviation: Array


@np.errstate(all="ignore")
def unsteady(estimates: Estimates, which: int, visits: Indices, tiles: Indices) -> Unsteady:
    zero = np.zeros(visits.size)
    jitter, leak = estimates.jitter[which], estimates.leak[which]
    white = Scatter(zero, zero + np.inf, zero, zero + np.inf, zero)
    if len(estimates.white):
        white = scatter(
            estimates.white[:, which], estimates.white_noise[which], estimates.white_jitter[which], visits, tiles
        )
    own, common = white.own, white.common

    drift, trend, steady, followed = zero, zero, zero, zero
    if len(estimates.trend):
        noise = estimates.trend_noise[which] + own
        unmoved = noise + estimates.trend_jitter[which]
        parted = Parted.of(estimates.trend[:, which], noise, visits)
        wandering = parted.rest_excess(unmoved, tiles).variance
        wandering *= wandering > STEADY**2 * estimates.trend_jitter[which]
        mean, mean_variance = (
            parted.mean[0, visits],
            parted.mean_variance(noise + wandering)[visits] + estimates.trend_jitter[which],
        )
        steady = mean**2 > STEADY**2 * mean_variance
        followed = wandering / (wandering + unmoved)  # Wiener's filter: each pixel's own drift, as far as it is known
        drift = steady * mean + followed * parted.rest[0]
        trend = leak**2 * (followed * unmoved + steady * (mean_variance + common))
    uncertainty = (own * (1 + leak**2 * followed)) ** 2 / white.own_freedom
    uncertainty += (common * (1 + leak**2 * steady)) ** 2 / white.common_freedom
    of_nulls = own + common
    found = Unsteady(drift, of_nulls, of_nulls, trend, uncertainty, white.uncertainty, white.deviation)
    if not len(estimates.repeats):
        return found

    # Cycles, corrected alike, show disturbances of any speed. Where they show far more than the nulls, they rule.
    drifts = Parted.of(estimates.repeats_trend[:, which], estimates.photon[which], visits)
    repeats = estimates.repeats[:, which] - leak * (steady * drifts.mean[:, visits] + followed * drifts.rest)
    added_noise = leak**2 * followed**2 * estimates.trend_noise[which]
    cycles = scatter(repeats, estimates.photon[which] + added_noise, jitter, visits, tiles)
    between = cycles.own + cycles.common + added_noise
    rules = between + estimates.photon[which] > 1.5 * (found.white + trend + estimates.photon[which])
    return found._replace(
        white=np.where(rules, between - trend, found.white),
        uncertainty=np.where(rules, cycles.uncertainty, uncertainty),
        deviation=np.maximum(white.deviation, cycles.deviation),
    )


class Misfits(NamedTuple):
    """For I, for Q and U, and for V, in units of the line's height squared."""

    density: Array
    """The variance of white noise that would do as much harm."""
    energy: Array


@np.errstate(all="ignore")
def misfits(estimates: Estimates, tiles: Indices) -> Misfits:
    """A rough misfit counts as noise. A smooth one is taken whole, for as much again may lie hidden in the fit."""
    density, energy = np.zeros((2, 3, tiles.size))
    for channel in range(3):
        part = Misfit(*estimates.misfit[:, channel])
        freedom = np.fmax(part.freedom, 1)
        observed = np.where(part.freedom > 0.5, part.energy, 0)
        excess, alone = pooled_excess(observed, MISFIT_FLOOR * part.expected, 0.7 * freedom, tiles)
        if not (pixels := np.flatnonzero(excess)).size:
            continue
        weight, groups = (
            1 / (part.expected + excess)[pixels],
            np.where(alone > 0, tiles.max() + 1 + np.arange(tiles.size), tiles)[pixels],
        )
        smooth, whole = (totals(groups, weight * each[pixels])[groups] for each in (part.smooth_energy, part.energy))
        # A correlation of neighbours that noise alone could give is none.
        chance = 2 / np.sqrt(totals(groups, freedom[pixels])[groups])
        share = excess[pixels] * weight
        smoothness = ((smooth / whole - chance) / (0.4 * share)).clip(0, 1)
        energy[channel] = excess
        density[channel, pixels] = excess[pixels] * (smoothness + (1 - smoothness) / freedom[pixels])
    density[1] /= 2  # it was the sum for Q and for U
    return Misfits(density, energy)


def widened(known: Array, excess: Array, uncertainty: Array) -> Array:
    """The excess variance with which ±1.88 sd hold 94 %, although it was measured from few nulls (Student's t)."""
    total = known + excess
    inverse_freedom = np.minimum(uncertainty / (total**2 + 1e-300), 1 / _FEWEST_FREEDOM)
    return np.asarray(excess + total * np.interp(inverse_freedom, _INVERSE_FREEDOM, _WIDENING - _WIDENING[0]))
