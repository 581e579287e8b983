"""Measuring a variance that photon noise does not explain, from quantities whose true value is zero.

One pixel has too few such quantities, so neighbours are pooled: the whole map, unless a tile of it differs from the
map, or a pixel from its tile. An excess that is not significant counts as zero, so that clean data keep their errors.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from ..optics import Array, Indices
from ..statistics import chi_square_z, reduced_chi_square_at, totals
from .thresholds import EXCESS_SD, JITTER_SD, OUTLIER_SD, POOLING_STEPS, SMALLEST_OWN_SHARE, TILE_PIXELS


@dataclass(frozen=True)
class PixelArrays:
    """A base for records whose fields are arrays with a last axis of pixels, or are such records themselves."""

    def take(self, pixels: Indices) -> Self:
        """Select some pixels."""
        each: list[Any] = [getattr(self, field.name) for field in fields(self)]
        return type(self)(*(x.take(pixels) if isinstance(x, PixelArrays) else x.take(pixels, axis=-1) for x in each))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """List the pixels of several records one after the other."""
        if len(parts) == 1:
            return parts[0]
        each: list[Any] = [[getattr(part, field.name) for part in parts] for field in fields(cls)]
        return cls(*(x[0].join(x) if isinstance(x[0], PixelArrays) else np.concatenate(x, axis=-1) for x in each))


def tile_labels(y: Indices, x: Indices) -> Indices:
    """Number the tiles that some pixels fall into. Tiles are square, unless the map is too narrow for that."""
    height = min(max(round(TILE_PIXELS**0.5), TILE_PIXELS // (np.ptp(x) + 1)), np.ptp(y) + 1)
    width = min(TILE_PIXELS // height, np.ptp(x) + 1)
    rows, columns = (np.ptp(y) + 1) // height, (np.ptp(x) + 1) // width
    return np.asarray(
        np.minimum((y - y.min()) // height, rows - 1) * columns + np.minimum((x - x.min()) // width, columns - 1)
    )


class PooledExcess(NamedTuple):
    """The excess variance of each pixel."""

    variance: Array
    outlier_z: Array
    """For a pixel that differs from its tile, and so has a variance of its own, by how many sd it does; else 0."""


def pooled_excess(
    observed: Array, expected: Array, dof: Array | float, tiles: Indices | None, least_z: float = EXCESS_SD
) -> PooledExcess:
    """Estimate the variance by which mean squares of `dof` degrees of freedom exceed their expected values.

    An excess of the whole map needs the significance `least_z`.
    """
    excess, each_dof = np.zeros(observed.shape), np.broadcast_to(dof, observed.shape)
    if _group_z(observed, expected, dof, None) > least_z:
        excess += _group_excess(observed, expected, dof, None)
    if tiles is not None:
        z = _group_z(observed, expected + excess, dof, tiles)
        if (pixels := np.flatnonzero(((z > EXCESS_SD) | (excess.any() & (z < -EXCESS_SD)))[tiles])).size:
            excess[pixels] = _group_excess(observed[pixels], expected[pixels], each_dof[pixels], tiles[pixels])
    outlier_z = np.zeros(observed.shape)
    alone = np.flatnonzero(observed > reduced_chi_square_at(OUTLIER_SD, dof) * (expected + excess))
    outlier_z[alone] = chi_square_z(observed[alone] / (expected[alone] + excess[alone]), each_dof[alone])
    excess[alone] = observed[alone] - expected[alone]
    return PooledExcess(excess, outlier_z)


def _group_excess(observed: Array, expected: Array, dof: Array | float, groups: Indices | None) -> Array:
    """Return the excess e of each pixel's group: the mean of observed - expected, with weights dof / (expected + e)².

    Outlying pixels are clipped, so that a few of them have little effect.
    """

    def total(values: Array) -> Array:
        return np.asarray(values.sum(dtype=float) if groups is None else totals(groups, values)[groups])

    excess, limit = np.zeros(()), reduced_chi_square_at(OUTLIER_SD, dof)
    for step in range(POOLING_STEPS):
        variance = expected + excess
        weight = dof / np.square(variance, dtype=float)
        clipped = np.minimum(observed, limit * variance) if step else observed
        excess = np.maximum(total(weight * (clipped - expected)) / total(weight), 0)
    return excess


def _group_z(observed: Array, variance: Array, dof: Array | float, groups: Indices | None) -> Array:
    """Return by how many sd the χ² of each group, or of all pixels, exceeds its degrees of freedom."""
    ratio = np.minimum(observed / variance, 2 * reduced_chi_square_at(OUTLIER_SD, dof))
    weight = np.broadcast_to(dof, ratio.shape)
    if groups is None:
        return chi_square_z((weight * ratio).sum(dtype=float) / weight.sum(dtype=float), weight.sum(dtype=float))
    group_dof = totals(groups, weight) + 1e-9
    return chi_square_z(totals(groups, weight * ratio) / group_dof, group_dof)


@dataclass(frozen=True)
class VisitMeans:
    """Nulls (null, pixel), split into the weighted mean of each visit and each pixel's difference from it.

    A visit is a set of pixels that were exposed together, such as the slit at one scan position.
    """

    mean: Array
    """(null, visit)."""
    rest: Array
    share: Array
    """Each pixel's weight in the mean of its visit."""
    visits: Indices

    @classmethod
    def of(cls, nulls: Array, noise: Array, visits: Indices) -> Self:
        """Split nulls that have the variance `noise` (pixel)."""
        share = 1 / noise
        share /= totals(visits, share)[visits]
        mean = np.array([totals(visits, share * null) for null in nulls])
        return cls(mean, nulls - mean[:, visits].astype(nulls.dtype), share, visits)

    def mean_variance(self, variance: Array) -> Array:
        """Return the variance of each visit's mean, if its pixels are independent and have this variance."""
        return totals(self.visits, self.share**2 * variance)

    def rest_excess(self, expected: Array, tiles: Indices, least_z: float = EXCESS_SD) -> PooledExcess:
        """Estimate the variance, beyond the expected one, of the pixels' differences from their visit's mean."""
        observed = np.square(self.rest).mean(axis=0) / np.maximum(1 - self.share, SMALLEST_OWN_SHARE)
        return pooled_excess(observed, expected, len(self.rest), tiles, least_z)


class NullScatter(NamedTuple):
    """Each pixel's excess variance, in a part of its own and a part that is common to its visit, each with its dof."""

    own: Array
    own_dof: Array
    common: Array
    common_dof: Array
    outlier_z: Array

    @property
    def uncertainty(self) -> Array:
        """Σ variance² / dof, from which Welch and Satterthwaite's formula gives the dof of a sum of variances."""
        return np.asarray(self.own**2 / self.own_dof + self.common**2 / self.common_dof)


def null_scatter(
    nulls: Array, noise: Array, jitter: Array, visits: Indices, tiles: Indices, least_z: float = EXCESS_SD
) -> NullScatter:
    """Estimate the variance of nulls (null, pixel) beyond the photons' `noise` and the stages' known `jitter`.

    An excess of the whole map needs the significance `least_z`.
    """
    count = len(nulls)
    own, own_dof = np.zeros(visits.size), np.full(visits.size, np.inf)
    if not count:
        return NullScatter(own, own_dof, own, own_dof, own)
    split = VisitMeans.of(nulls, noise, visits)
    own, outlier_z = split.rest_excess(noise, tiles, least_z)
    if (pixels := np.flatnonzero(own)).size:
        own[pixels], own_dof[pixels] = _allow_for_coherence(
            split.rest[:, pixels], noise[pixels], own[pixels], tiles[pixels]
        )
        own_dof[outlier_z > 0] = count

    expected = split.mean_variance(noise + own) + 1e-300
    common, alone = pooled_excess(np.square(split.mean).mean(axis=0), expected, count, None, least_z)
    common, common_dof = common[visits], np.where(alone > 0, count, count * np.unique(visits).size)[visits]
    # Jitter is the same for all pixels of a visit, so a few nulls may show several times its variance by chance.
    total = own + common
    beyond = np.where(total > jitter * reduced_chi_square_at(JITTER_SD, common_dof), 1 - jitter / (total + 1e-300), 0)
    return NullScatter(beyond * own, own_dof, beyond * common, common_dof, outlier_z * (beyond > 0))


def _allow_for_coherence(nulls: Array, noise: Array, excess: Array, tiles: Indices) -> tuple[Array, Array]:
    """Return each pixel's excess variance and its dof, allowing for a disturbance that is coherent over a tile.

    Pointing errors move every pixel at the same moments, each by its own gradient. The vectors of nulls in a tile are
    then parallel. Pooling adds no degrees of freedom, and each pixel's own nulls give the size of its error. The
    coherence, from 0 to 1, is measured by the anisotropy of the nulls' covariance matrix, as in John's sphericity test.
    """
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
