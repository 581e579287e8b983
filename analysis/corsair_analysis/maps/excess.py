"""The error that the data show beyond photon noise: from light that changes, and from what the fit misses."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..groups import totals
from ..optics import Array, Indices
from .estimates import Estimates
from .pooling import Parted, Scatter, pooled_excess, scatter
from .weights import Misfit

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
