"""Measuring a variance that photons do not explain, from quantities that should be zero.

One pixel has too few of them, so neighbours are pooled: the whole map, unless a tile differs from it, unless a
pixel differs from its tile. What is not significant counts as nothing, so that clean data keep their errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..groups import totals
from ..optics import Array, Indices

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
