"""The plate's retardance as a function of its logged temperature.

The model is δ(t) = k T(t - τ) + W(t). T is the sensor's reading, τ the time by which the plate lags behind it, and W a
random walk. k and τ are fitted to the calibrations. `interpolation.py` interpolates the calibrations as it would
without a temperature, and adds k times the temperature's departure from the same interpolation.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, stats
from scipy.special import logsumexp, softmax

from ..errors import InputError
from ..optics import Array
from ..readings import spread_over
from ..runs import columns
from ..runs.logbook import housekeeping
from . import thresholds

_LAGS_S = thresholds.TYPICAL_LAG_S * np.sinh(
    np.linspace(-1, 1, 121) * np.arcsinh(thresholds.LONGEST_LAG_S / thresholds.TYPICAL_LAG_S)
)
_LOG_LAG_PRIOR = stats.t.logpdf(_LAGS_S, 3, scale=thresholds.TYPICAL_LAG_S) + np.log(np.gradient(_LAGS_S))
_NO_LAG = _LAGS_S.size // 2
_WALK_RATES = np.geomspace(*thresholds.WALK_RANGE, 40)[:, None]
_MOST_EXPOSURES = 2000  # of a map, at whose times the temperature is looked up; this bounds the memory


@dataclass(frozen=True)
class TemperatureRecord:
    """A sensor's median reading in each minute, with its error `sd` in kelvin. Only its changes are ever used."""

    seconds: Array
    kelvin: Array
    sd: Array

    @classmethod
    def of(cls, seconds: ArrayLike, readings: ArrayLike) -> Self:
        """Condense one or more readings, in any order, and judge their errors from the record itself.

        The noise is the local RMS of each minute's distance from the line through its neighbours. A reading that
        stands still for long and then jumps by J was stuck, and has the error J / √3 until then.
        """
        minutes, label = np.unique(np.asarray(seconds) // thresholds.TEMPERATURE_BIN_S, return_inverse=True)
        time, kelvin = (
            np.array(ndimage.median(np.asarray(x, float), label, np.arange(minutes.size))) for x in (seconds, readings)
        )
        sd = np.zeros(time.size)
        if time.size > 2:
            w = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
            square = (kelvin[1:-1] - (1 - w) * kelvin[:-2] - w * kelvin[2:]) ** 2 / (1 + w**2 + (1 - w) ** 2)
            window = np.ones(thresholds.NOISE_BINS) / thresholds.NOISE_BINS
            sd = np.sqrt(ndimage.convolve1d(np.pad(square, 1, "edge"), window))
        for first, last in _standstills(time, kelvin, thresholds.LONGEST_GAP_S):
            jump = np.ptp(kelvin[last : last + 2])
            sd[first : last + 1] = np.hypot(sd[first : last + 1], jump / np.sqrt(3))
        if (sound := sd <= thresholds.LARGEST_TEMPERATURE_SD).any():
            kelvin = np.interp(time, time[sound], kelvin[sound])
        return cls(time, kelvin, sd)

    def lagged(self, seconds: Array) -> Array:
        """Return the temperature (lag, time) for each lag that is tried. A gap is bridged by a straight line."""
        return np.asarray(np.interp(seconds - _LAGS_S[:, None], self.seconds, self.kelvin))

    def covers(self, seconds: Array) -> NDArray[np.bool_]:
        """Return a mask of the times at which the temperature is known."""
        bounded = np.concatenate([[-np.inf], self.seconds, [np.inf]])
        following = bounded.searchsorted(seconds)
        since, until = seconds - bounded[following - 1], bounded[following] - seconds
        is_near = np.minimum(since, until) <= thresholds.TEMPERATURE_BIN_S
        is_sound = np.interp(seconds, self.seconds, self.sd) <= thresholds.LARGEST_TEMPERATURE_SD
        return np.asarray((is_near | (since + until <= thresholds.LONGEST_GAP_S)) & is_sound)

    def variance(self, seconds: Array) -> Array:
        """Return the variance of the temperature at these times, or 0 where it is not known."""
        return np.where(self.covers(seconds), np.interp(seconds, self.seconds, self.sd), 0) ** 2

    def longest_standstill_s(self, seconds: Array) -> float:
        """Return the longest time for which the reading did not change, of those that reach into these times."""
        spans = (self.seconds[list(ends)] for ends in _standstills(self.seconds, self.kelvin, thresholds.LONGEST_GAP_S))
        return max((end - start for start, end in spans if ((start < seconds) & (seconds < end)).any()), default=0.0)


def logged_temperature(folders: Iterable[Path]) -> tuple[TemperatureRecord | None, list[str]]:
    """Return the plate's temperature from the logbooks in some data folders, if there is one, and notes on it."""
    readings = [np.empty((2, 0))]
    for folder in folders:
        try:
            times, values = housekeeping(folder, "plate_temperature_c")
        except (InputError, OSError) as error:
            return None, [f"The logbook was not searched for plate_temperature_c. {error}"]
        time = columns.seconds(times)
        readings.append(np.array([time, values])[:, np.isfinite(values) & ~_passed_twice(time)])
    if not (joined := np.hstack(readings)).size:
        return None, []
    record = TemperatureRecord.of(*joined)
    if (span := np.ptp(record.kelvin)) > thresholds.WIDEST_RECORD_K:
        return None, [f"plate_temperature_c spans {span:.3g} K, so it was not used. Log it in °C throughout."]
    return record, []


def _passed_twice(seconds: Array) -> NDArray[np.bool_]:
    """Return a mask of the times that have two temperatures, because the clock was set back over them."""
    step = np.diff(seconds, prepend=-np.inf)
    begins = (step < -thresholds.TEMPERATURE_BIN_S) | (step > thresholds.LONGEST_GAP_S)
    starts, ends = np.sort(seconds[begins]), np.sort(seconds[np.roll(begins, -1)])
    return np.asarray(starts.searchsorted(seconds, "right") - ends.searchsorted(seconds) > 1)


def _standstills(seconds: Array, kelvin: Array, longer_than_s: float) -> list[tuple[int, int]]:
    """Return the first and last index of each long stretch of equal readings."""
    first = np.flatnonzero(np.diff(kelvin, prepend=np.nan) != 0)
    last = np.append(first[1:], kelvin.size) - 1
    is_long = seconds[last] - seconds[first] > longer_than_s
    return list(zip(first[is_long], last[is_long], strict=True))


class Posterior(NamedTuple):
    """For each lag τ: its `probability`, and the `mean` and `variance` of k given that lag, in radians per kelvin."""

    probability: Array
    mean: Array
    variance: Array
    log_evidence: float

    def times(self, kelvin: Array | float) -> tuple[Array, Array]:
        """Return the mean and the variance of k ΔT, for changes of temperature (..., lag)."""
        mean = (kelvin * self.mean) @ self.probability
        scatter = (kelvin * self.mean - mean[..., None]) ** 2 + kelvin**2 * self.variance
        return mean, scatter @ self.probability


def _posterior(
    changes: Array, warming: Array, spans_s: Array, noise: Array, largest_rate: float, priors: Array
) -> Posterior:
    """Fit Δδ = k ΔT(τ) + ΔW + Δε to the `changes` between calibrations, and the `warming` (lag, interval).

    ΔW has the variance q Δt, and the calibrations' errors ε have the covariance `noise` (interval, interval). The
    `priors` on k are normal and equally likely, each a mean and an sd. Each prior, q and τ gives a generalised
    least-squares problem, and they are weighted by their marginal likelihoods. √q is log-uniform about
    √`largest_rate`, and τ is Student-t.
    """
    scale = spans_s**-0.5
    eigenvalues, vectors = np.linalg.eigh(noise * np.outer(scale, scale))  # in this basis, both errors are diagonal
    weight = 1 / (largest_rate * _WALK_RATES**2 + eigenvalues.clip(0))
    prior_mean, prior_sd = priors.T[..., None, None]
    x, y = ((each * scale @ vectors).mT for each in (warming, changes - prior_mean * warming))
    precision, score = prior_sd**-2 + weight @ x**2, weight @ (x * y)  # (prior, q, lag)
    chi_square = weight @ y**2 - score**2 / precision
    log_weight = (np.log(weight).sum(axis=1, keepdims=True) - np.log(precision * prior_sd**2) - chi_square) / 2
    log_weight += _LOG_LAG_PRIOR - np.log(len(priors))

    given_lag, k = softmax(log_weight, axis=(0, 1)), prior_mean + score / precision
    mean = (given_lag * k).sum(axis=(0, 1))
    variance = (given_lag * ((k - mean) ** 2 + 1 / precision)).sum(axis=(0, 1))
    return Posterior(softmax(log_weight).sum(axis=(0, 1)), mean, variance, float(logsumexp(log_weight)))


@dataclass(frozen=True)
class ThermalFit:
    """How the retardance follows a temperature record, as fitted to the calibrations that were taken at `seconds`.

    Attributes
    ----------
    unexplained
        The size of the random walk's change over each interval between calibrations, in radians.
    crystal
        The coefficient that the plate's crystal should have, in radians per kelvin, or None if that is not known.
    uses_crystal
        Whether that served as the prior. It does unless the calibrations contradict it.
    """

    record: TemperatureRecord
    seconds: Array
    posterior: Posterior
    unexplained: Array
    crystal: float | None
    uses_crystal: bool

    @classmethod
    def of(cls, record: TemperatureRecord, seconds: Array, retardance: Array, crystal: float | None) -> Self:
        """Fit the draws (calibration, draw) of the retardance against the temperature."""
        known, kelvin = record.covers(seconds), record.lagged(seconds)
        means, own_variance, of_sensor = retardance.mean(axis=1), retardance.var(axis=1), record.variance(seconds)
        differences = np.diff(np.eye(seconds.size)[known], axis=0)  # between the calibrations that have a temperature
        warming = kelvin @ differences.T
        # The sensor's noise would pull k towards 0, so only the real share of the warming is fitted against.
        total, of_noise = (warming[_NO_LAG] ** 2).sum(), (differences**2 @ of_sensor).sum()
        warming *= 1 - of_noise / total if total > thresholds.LEAST_WARMING_SD**2 * of_noise else 0
        largest_rate = max([np.finfo(float).eps ** 2, *np.diff(means) ** 2 / np.diff(seconds)])

        def fitted(priors: Array) -> Posterior:
            noise = differences * (own_variance + (priors**2).sum(axis=1).mean() * of_sensor) @ differences.T
            return _posterior(differences @ means, warming, differences @ seconds, noise, largest_rate, priors)

        posterior, uses_crystal = fitted(np.radians([[0, sd] for sd in thresholds.ANY_PLATE_DEG_PER_K])), False
        if crystal:
            informed = fitted(np.array([[crystal, thresholds.CRYSTAL_RELATIVE_SD * abs(crystal)]]))
            if uses_crystal := posterior.log_evidence - informed.log_evidence < np.log(thresholds.CONTRADICTING_ODDS):
                posterior = informed

        # The walk's change is the expected square of what the fit leaves, less what noise alone would leave.
        explained, variance = posterior.times(np.diff(kelvin).T * (known[1:] & known[:-1])[:, None])
        noise = own_variance + posterior.times(1.0)[0] ** 2 * of_sensor
        square = (np.diff(means) - explained) ** 2 + variance - noise[1:] - noise[:-1]
        return cls(record, seconds, posterior, np.sqrt(square.clip(0)), crystal, bool(uses_crystal))

    def covers(self, seconds: Array) -> NDArray[np.bool_]:
        """Return a mask of the times whose temperature is known, as is that of the calibrations on either side."""
        lacking = np.interp(seconds, self.seconds, ~self.record.covers(self.seconds))
        return np.asarray(self.record.covers(seconds) & (lacking == 0))

    def departure(self, seconds: Array) -> tuple[float, float]:
        """Return the mean and sd of what temperature adds to the interpolated retardance of some exposures.

        That is k (T(t - τ) - T̄(t)), where T̄ is interpolated between the calibrations as the retardance is. In a gap
        nothing is added, and what a straight line across the gap would add counts as an error.
        """
        seconds = seconds[spread_over(seconds.size, _MOST_EXPOSURES)]
        record, known = self.record, self.covers(seconds)
        between = [np.interp(seconds, self.seconds, each) for each in record.lagged(self.seconds)]
        kelvin = record.lagged(seconds) - between
        (added, bridged), variances = self.posterior.times(np.array([known, ~known]) @ kelvin.T / seconds.size)
        k, variance_of_k = self.posterior.times(1.0)
        of_sensor = record.variance(seconds) + np.interp(seconds, self.seconds, record.variance(self.seconds))
        # Exposures whose retardances have the variance σ² modulate less than their mean would, by σ² / 2.
        blur = k**2 * record.lagged(seconds)[_NO_LAG].var() / 2
        variance = variances.sum() + bridged**2 + (k**2 + variance_of_k) * (known * of_sensor).mean() + blur**2
        return float(added), float(np.sqrt(variance))

    def evidence(self) -> str:
        """Say in a sentence or two what was fitted, and on what it rests."""
        k, variance = self.posterior.times(1.0)
        lag_s = self.posterior.probability @ _LAGS_S
        lag_sd_s = np.sqrt(self.posterior.probability @ (_LAGS_S - lag_s) ** 2)
        kelvin = self.record.lagged(self.seconds)[_NO_LAG, self.record.covers(self.seconds)]
        prior = f", and the crystal's {np.degrees(self.crystal):+.3f}°" if self.crystal and self.uses_crystal else ""
        return (
            f"The retardance changes by {np.degrees(k):+.3f}° ± {np.degrees(np.sqrt(variance)):.3f}° for each kelvin "
            f"of plate_temperature_c, and lags it by {round(lag_s)} ± {lag_sd_s:.0f} s. That rests on {kelvin.size} "
            f"of {self.seconds.size} calibrations, which span {np.ptp(kelvin) if kelvin.size else 0:.1f} K{prior}."
        )

    def notes(self, maps: list[Array]) -> list[str]:
        """Return what the user should know, given the times of the exposures of each map."""
        notes = []
        if lacking := sum(not self.covers(seconds).all() for seconds in maps):
            notes.append(
                f"For {lacking} of {len(maps)} maps, plate_temperature_c is missing or erratic during the map or a "
                "calibration next to it. There the retardance follows the calibrations alone."
            )
        if (still_s := self.record.longest_standstill_s(np.concatenate(maps))) > thresholds.NOTED_STANDSTILL_S:
            notes.append(
                f"plate_temperature_c did not change at all for {still_s / 3600:.1f} hours. If the sensor was stuck, "
                "the errors of those maps may be too small."
            )
        if self.crystal and not self.uses_crystal:
            notes.append(
                f"The calibrations contradict the crystal's {np.degrees(self.crystal):+.3f}° for each kelvin, so that "
                "was not used. Check the sensor, its unit, and the plate in the model file."
            )
        if np.degrees(np.sqrt(self.posterior.times(1.0)[1])) > thresholds.NOTED_DEG_PER_K:
            notes.append(
                "The calibrations hardly show how the retardance follows plate_temperature_c, so the errors grow "
                "where that changes. Calibrate at several temperatures, or give the plate's crystal in the model "
                "file, or give --skip plate_temperature if the plate does not depend on it."
            )
        return notes
