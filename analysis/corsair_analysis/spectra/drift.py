"""Light that changes while it is modulated: the correction of slow drifts, and the variance of what remains.

A line that moves by a thousandth of its width between states looks like a field of 10 G. The nulls of the scheme
(see `stokes.nulls`) are summed with the same weights as V, Q and U, and so show such a change in the units of B_LOS,
q and u. The trend null measures a slow change, which is subtracted. The others measure the error that is left.

A pattern that is locked to the plate can show in the trend null too. But it repeats in each turn, and a change in time
does not. So where there are several turns, a drift is subtracted only as far as they differ.

The terms are these. A *cycle* is one pass through the states, and a *turn* is the one or two cycles after which the
plate is back where it was. The turns are divided into up to four *repeats*, whose readings are called parts. A *white*
null is one that a slow change leaves at zero, and so shows only changes from state to state. The *leak* is the error
that a slow change gives an estimate, over what it gives the trend null.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..least_squares import dot
from ..optics import Array, Indices
from ..statistics import totals
from .estimators import B_LOS, VELOCITY, LineEstimator, LineWeights, Q, U
from .pooling import NullScatter, PixelArrays, VisitMeans, null_scatter, pooled_excess
from .thresholds import CONFIRMED_DRIFT_SD, CYCLES_OVERRULE, CYCLES_SD, DRIFT_SD, TURNS_ALLOW


@dataclass(frozen=True)
class NullSignals(PixelArrays):
    """The nulls of each pixel as apparent B_LOS, q and u.

    Signals have the shape (null, 3, pixel), and their variances from photons and from jitter (3, pixel).
    """

    white: Array
    white_noise: Array
    white_jitter: Array
    trend: Array
    trend_noise: Array
    trend_jitter: Array
    between_cycles: Array
    """Differences between the results of consecutive sets of turns, scaled to be as noisy as their mean."""
    trend_between_cycles: Array
    """The same differences of the trend null."""
    level_between_cycles: Array
    """The same differences of Stokes I, scaled to be as noisy as a null. They show the line's shift and brightening."""
    cycles: Array
    """The number of modulation cycles."""
    leak: Array
    """(4, pixel): what a slow change adds to B_LOS, q, u and Stokes I, for each unit of the trend null."""
    km_s_per_gauss: Array
    """What a shift of the spectra between states adds to the velocity, for each gauss that it imitates."""


def null_signals(estimator: LineEstimator, parts: Array | None) -> NullSignals:
    """Evaluate the nulls of a block. `parts` (part, reading, pixel, wavelength) are its sets of cycles, if any."""
    nulls, summed, line, count = estimator.nulls, estimator.summed_readings, estimator.line, estimator.q.size
    scales = nulls.gain[3] * estimator.gauss_per_v, *np.multiply.outer(nulls.gain[1:3], estimator.fraction_per_q)

    def apparent(circular: Array, linear: Array, power: int = 1) -> Array:
        each = [scale**power * value for scale, value in zip(scales, (circular, linear, linear), strict=True)]
        return np.stack(each, axis=-2, dtype=np.float32)

    def of_rows(rows: Array, jitter: Array) -> tuple[Array, Array, Array]:
        mean_square = np.square(rows).sum(axis=0) / max(len(rows), 1)
        circular, linear = jitter @ summed.zeeman, jitter @ summed.profile
        return (
            apparent(rows @ summed.zeeman, rows @ summed.profile),
            apparent(mean_square @ estimator.zeeman_noise, mean_square @ estimator.profile_noise, power=2),
            apparent(dot(circular, circular), dot(linear, linear), power=2),
        )

    between = trend_between = level = np.zeros((0, 3, count))
    if parts is not None and len(nulls.repeats):
        profile, zeeman = (
            np.concatenate(
                [estimator.without_flicker(*pair) for pair in zip(sums, nulls.repeats_coupling, strict=True)]
            )
            for sums in _summed_parts(parts, estimator.weights)
        )
        # A line that only brightens from cycle to cycle changes no ratio.
        brightening, q, u = estimator.fraction_per_q * (nulls.repeats[:, :3] @ profile).swapaxes(0, 1)
        b_los = estimator.gauss_per_v * (nulls.repeats[:, 3] @ zeeman)
        changes = [b_los - estimator.b_los * brightening, q - estimator.q * brightening, u - estimator.u * brightening]
        between = np.stack(changes, axis=1, dtype=np.float32)
        trend_between = apparent(nulls.repeats_trend @ zeeman, nulls.repeats_trend @ profile)
        level = apparent(nulls.repeats[:, 0] @ zeeman, nulls.repeats[:, 0] @ profile) / np.float32(nulls.gain[0])

    # By the weak-field law, a shift of the whole line by δ between states imitates a field of -δ / k.
    km_s_per_gauss = -line.km_s_per_nm * line.shift_nm_per_gauss * nulls.gain[0] / nulls.gain[3]
    return NullSignals(
        *of_rows(nulls.white, nulls.white_jitter),
        *of_rows(nulls.trend, nulls.trend_jitter),
        between,
        trend_between,
        level,
        cycles=np.broadcast_to(np.float32(nulls.cycles), count),
        leak=np.broadcast_to(nulls.leak[[3, 1, 2, 0], None].astype(np.float32), (4, count)),
        km_s_per_gauss=np.broadcast_to(np.float32(km_s_per_gauss), count),
    )


def _summed_parts(parts: Array, weights: LineWeights) -> Array:
    """Sum each set of cycles with the profile's weights and with Zeeman's, to give (2, part, reading, pixel)."""
    spectra = parts.reshape(-1, *parts.shape[2:]).swapaxes(0, 1)
    both = np.stack([weights.profile.T, weights.zeeman.T], axis=-1, dtype=parts.dtype)
    sums = spectra @ both
    if (gapped := np.flatnonzero(~np.isfinite(sums).all(axis=(1, 2)))).size:  # what is lost has no weight
        sums[gapped] = np.nan_to_num(spectra[gapped], posinf=0) @ both[gapped]
    return sums.T.astype(float, order="C").reshape(2, *parts.shape[:3])


class LightChanges(NamedTuple):
    """What changing light does to one of B_LOS, q and u, in each pixel."""

    drift: Array
    """The part of the trend null that is taken to be a real drift. The estimate is corrected by `leak` times this."""
    drift_variance: Array
    """The variance that is left of slow changes, with the noise that their correction adds."""
    fast_variance: Array
    """The excess variance from changes between states or between cycles."""
    uncertainty: Array
    """Σ variance² / dof over the parts of those two variances."""
    within_cycles: NullScatter
    """The excess variance of the white nulls alone."""
    outlier_z: Array
    """By how many sd the pixel's nulls exceed those of its neighbours, where they clearly do; otherwise 0."""


@np.errstate(all="ignore")
def light_changes(
    nulls: NullSignals, photon: Array, jitter: Array, visits: Indices, tiles: Indices, correct: bool, which: int
) -> LightChanges:
    """Estimate the drift, and the variance from changing light, for the row `which` of a map's estimates.

    The drift is a t̄ + f (t - t̄), where t is a pixel's trend null and t̄ the mean of its visit. Each of a and f is a
    Wiener filter s / (s + n), where s is the variance of the drift and n that of the null's noise. A filter f
    leaves the variance (1 - f)² s + f² n. Unless the drift is to be `correct`ed, it is 0 and leaves all of s.
    In a, n is raised as far as it rests on few nulls.

    The variance from fast changes is the excess of the white nulls. But where the repeats scatter by clearly more than
    that and the drift explain, their scatter is used. `photon` and `jitter` are the estimates' known variances.
    """
    visits = np.cumsum(np.bincount(visits) > 0)[visits] - 1  # numbered without gaps
    leak, photon, jitter = nulls.leak[which], photon[which], jitter[which]
    white = null_scatter(nulls.white[:, which], nulls.white_noise[which], nulls.white_jitter[which], visits, tiles)

    drift = drift_variance = steady = wiener = np.zeros(visits.size)
    if len(nulls.trend):
        trend = VisitMeans.of(nulls.trend[:, which], nulls.trend_noise[which] + white.own, visits)
        (own, own_noise), (common, common_noise) = _drift_variances(nulls, which, trend, white, tiles)
        # A noise that rests on a few nulls may be far too low, and a chance flicker would then pass for a drift.
        inverse_dof = totals(visits, trend.share * white.common**2 / white.common_dof / common_noise**2)
        doubt = (stdtrit(1 / np.clip(inverse_dof, 1e-6, 1), ndtr(DRIFT_SD)) / DRIFT_SD)[visits] ** 2
        wiener, steady = correct * own / (own + own_noise), correct * common / (common + doubt * common_noise)
        drift = steady * trend.mean[0, visits] + wiener * trend.rest[0]
        # The power is 1.5, and not 2, for the chance that a doubtful drift is none: Student's tail for three nulls.
        drift_variance = leak**2 * ((1 - wiener) * own + (1 - steady) ** 1.5 * common + steady**2 * common_noise)
    uncertainty = (white.own * (1 + leak**2 * wiener)) ** 2 / white.own_dof
    uncertainty += (white.common * (1 + leak**2 * steady)) ** 2 / white.common_dof
    changes = LightChanges(drift, drift_variance, white.own + white.common, uncertainty, white, white.outlier_z)
    if not len(nulls.between_cycles):
        return changes

    # Sets of cycles, each corrected in the same way, show disturbances of any speed, even at the modulation's own.
    # The linear polarisation is measured so well that the Sun's own evolution shows, and that is no error of its mean.
    used = slice(-1 if which != B_LOS and len(nulls.between_cycles) > 2 else None)
    trends = VisitMeans.of(nulls.trend_between_cycles[used, which], photon, visits)
    corrected = nulls.between_cycles[used, which] - leak * (steady * trends.mean[:, visits] + wiener * trends.rest)
    added_noise = leak**2 * wiener**2 * nulls.trend_noise[which]
    cycles = null_scatter(corrected, photon + added_noise, jitter, visits, tiles, CYCLES_SD)
    between = cycles.own + cycles.common + added_noise
    overrule = between + photon > CYCLES_OVERRULE * (changes.fast_variance + drift_variance + photon)
    return changes._replace(
        fast_variance=np.where(overrule, between - drift_variance, changes.fast_variance),
        uncertainty=np.where(overrule, cycles.uncertainty, uncertainty),
        outlier_z=np.maximum(white.outlier_z, cycles.outlier_z),
    )


def _drift_variances(
    nulls: NullSignals, which: int, trend: VisitMeans, white: NullScatter, tiles: Indices
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return the variances s and n of each pixel's own drift, as from waves, and those of the drift of its visit.

    s is the pooled excess variance of the trend null. With several turns it is limited by the variance between them,
    and since that is the more sensitive evidence, the null itself then need not be so significant.
    """
    visits, jitter, photon = trend.visits, nulls.trend_jitter[which], nulls.trend_noise[which]
    has_turns = len(nulls.between_cycles) > 0
    least_z, own_noise = CONFIRMED_DRIFT_SD if has_turns else DRIFT_SD, photon + white.own + jitter
    own = trend.rest_excess(own_noise, tiles, least_z).variance
    own *= own > DRIFT_SD**2 * jitter
    allowed = cache(partial(_drift_between_turns, nulls, which, visits, tiles))
    if has_turns and own.any():
        own = np.minimum(own, allowed()[0])
    of_visit = trend.mean_variance(photon + white.own + own) + totals(visits, trend.share * (jitter + white.common))
    common = pooled_excess(trend.mean[0] ** 2, of_visit, 1, None, least_z).variance[visits]
    if has_turns and common.any():
        common = np.minimum(common, allowed()[1])
    return (own, own_noise), (common, of_visit[visits])


def _drift_between_turns(nulls: NullSignals, which: int, visits: Indices, tiles: Indices) -> Array:
    """Return the largest variances (2, pixel) of a pixel's own drift, and of its visit's, that the turns allow.

    A drift that comes and goes makes the trend null differ between the repeats. A steady one moves their level, and
    further than within one cycle by about the number of cycles.
    """
    jitter, photon, allowed = nulls.trend_jitter[which], nulls.trend_noise[which], np.zeros((2, visits.size))
    for changes, scale in (nulls.trend_between_cycles, 1.0), (nulls.level_between_cycles, nulls.cycles**-2.0):
        split = VisitMeans.of(changes[:, which], photon, visits)
        own = split.rest_excess(photon + jitter, tiles).variance
        expected = split.mean_variance(photon + own) + totals(visits, split.share * jitter)
        common = pooled_excess(np.square(split.mean).mean(axis=0), expected, len(changes), None).variance
        allowed += TURNS_ALLOW * scale * np.array([own, common[visits]])
    return allowed


def subtract_drift(
    value: Array, moment: Array, nulls: NullSignals, changes: Sequence[LightChanges]
) -> tuple[Array, Array]:
    """Return the estimates (5, pixel), and B_LOS from the first moment, less what drifts have added to them."""
    corrected = value.copy()
    for which in (B_LOS, Q, U):
        corrected[which] -= nulls.leak[which] * changes[which].drift
    corrected[VELOCITY] -= nulls.km_s_per_gauss * nulls.leak[-1] * changes[B_LOS].drift
    return corrected, moment - nulls.leak[B_LOS] * changes[B_LOS].drift
