"""The polarimeter's parameters between calibrations, which differ as its temperature does.

Each parameter is interpolated linearly in time. Its path in between is unknown, and is taken to be a Brownian bridge:
at the fraction f of an interval over which it changed by Δ, it has the further variance f (1 - f) Δ². Where the plate's
temperature was logged, `temperature.py` adds its effect on the retardance, and Δ is only what that leaves unexplained.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ..calibration.parameters import OFFSETS, PARAMETERS
from ..errors import InputError
from ..optics import Array, half_turn
from ..runs.columns import seconds
from ..runs.periods import Times, iso_utc
from .calibrations import DatedCalibration
from .demodulation import Draws, Optics
from .temperature import TemperatureRecord, ThermalFit
from .thresholds import FAR_FROM_CALIBRATION_H, LARGEST_DRIFT_DEG

_CHECKED = ("pol_retardance", "pol_offset")
_OF_THE_DETECTOR = ("nonlinearity_per_electron", "beam_gain_ratio")  # frames are corrected for one value of each


@dataclass(frozen=True)
class CalibrationSeries:
    """Several calibrations, in order of their `seconds` since 1970. `values` are (calibration, parameter, draw).

    With a `thermal` fit, one calibration is enough to make a series.
    """

    seconds: Array
    names: tuple[str, ...]
    values: Array
    thermal: ThermalFit | None = None

    @classmethod
    def through(
        cls,
        seconds: Sequence[float],
        calibrations: Sequence[Draws],
        labels: Sequence[str],
        draws: int,
        record: TemperatureRecord | None = None,
    ) -> Self:
        """Gather calibrations that are in order of time. A term that one of them lacks takes its ideal value there."""
        # A plate's thickness has no ideal value, and acts only through the retardance that is derived from it.
        names = tuple(
            dict.fromkeys(name for each in calibrations for name in each if not name.endswith("thickness_um"))
        )
        ideal = {name: PARAMETERS[name].ideal if name in PARAMETERS else 0.0 for name in names}
        values = np.empty((len(calibrations), len(names), draws))
        for table, each, time in zip(values, calibrations, seconds, strict=True):
            order = _generator(time).permutation(draws)  # fits with one seed would share their noise
            table[:] = [np.resize(each.get(name, ideal[name]), draws)[order] for name in names]
        for row in (row for row, name in enumerate(names) if name in OFFSETS):
            means = values[:, row].mean(axis=1)
            values[:, row] += (means[0] + half_turn(means - means[0]) - means)[:, None]
        retardance = values[:, names.index("pol_retardance")]  # a view, from which whole waves of change are taken
        retardance -= 2 * np.pi * np.round((retardance - retardance[0].mean()).mean(axis=1, keepdims=True) / 2 / np.pi)

        stated = [float(each["pol_retardance_per_k"].mean()) for each in calibrations if "pol_retardance_per_k" in each]
        thermal = ThermalFit.of(record, np.array(seconds), retardance, next(iter(stated), None)) if record else None
        for name in (name for name in _CHECKED if name in names):
            changes = np.abs(np.diff(values[:, names.index(name)].mean(axis=1)))
            if name == "pol_retardance" and thermal and thermal.uses_crystal:  # a free coefficient explains anything
                changes = np.where(thermal.unexplained < np.radians(LARGEST_DRIFT_DEG), 0, changes)
            if changes.max(initial=0) > np.radians(LARGEST_DRIFT_DEG):
                first = int(changes.argmax())
                raise InputError(
                    f"From {labels[first]} to {labels[first + 1]}, {name} changes by "
                    f"{np.degrees(changes[first]):.0f}°, which is no drift. Calibrate both with the same nominal "
                    "retardances, or reduce their times apart."
                )
        return cls(np.array(seconds), names, values, thermal)

    def near(self, seconds: Array) -> Self:
        """Return the part of the series on which exposures at these times depend."""
        first, last = self._intervals(np.array([seconds.min(), seconds.max()]))
        chosen = slice(max(first - 1, 0), last + 3)
        return replace(self, seconds=self.seconds[chosen], values=self.values[chosen])

    def at(self, seconds: Array) -> Draws:
        """Return draws for the mean of exposures at these times, with the error of the interpolation in them."""
        weights = [np.interp(seconds, self.seconds, unit).mean() for unit in np.eye(self.seconds.size)]
        values = np.tensordot(weights, self.values, 1)
        changes, count = np.diff(self.values.mean(axis=2), axis=0), self.values.shape[2]
        scores = ndtri((np.arange(count) + 0.5) / count)
        if self.thermal:
            row, known = self.names.index("pol_retardance"), self.thermal.covers(seconds).mean()
            unexplained = self.thermal.unexplained[self.thermal.seconds.searchsorted(self.seconds[:-1])]
            changes[:, row] = np.copysign(known * unexplained + (1 - known) * np.abs(changes[:, row]), changes[:, row])
            added, sd = self.thermal.departure(seconds)
            values[row] += added + np.copysign(sd, added) * _generator(self.thermal.seconds[0], 2).permutation(scores)
        for time, change, share in zip(self.seconds, changes, self._shares(seconds), strict=False):
            values += share * np.outer(change, _generator(time, 1).permutation(scores))
        return dict(zip(self.names, values, strict=True))

    def _intervals(self, seconds: Array) -> list[int]:
        return list((self.seconds.searchsorted(seconds) - 1).clip(0, max(self.seconds.size - 2, 0)))

    def _shares(self, seconds: Array) -> Array:
        """Return the standard deviation that each interval's change adds at these times, in units of that change."""
        if self.seconds.size == 1:
            return np.empty(0)
        spans, interval = np.diff(self.seconds), np.array(self._intervals(seconds))
        passed = (seconds - self.seconds[interval]) / spans[interval]
        beyond = np.maximum(-passed, passed - 1).clip(0)  # there, a steady drift would outrun the walk
        spread = np.sqrt((passed * (1 - passed)).clip(0) + np.maximum(beyond, beyond**2))
        own = np.bincount(interval, spread, spans.size) / seconds.size

        # Two calibrations may agree by chance, so the changes before and after them are added. That also
        # makes up for judging the walk by so few of its steps.
        variance = own**2
        variance[1:] += own[:-1] ** 2 * np.minimum(spans[:-1] / spans[1:], 1)
        variance[:-1] += own[1:] ** 2 * np.minimum(spans[1:] / spans[:-1], 1)
        return np.asarray(np.sqrt(variance))


def optics_at(optics: Optics, series: CalibrationSeries | None, seconds: Array | None) -> Optics:
    """Return the optics as they were for exposures at these times. With one calibration, nothing changes."""
    if series is None or seconds is None:
        return optics
    kept = {name: optics.draws[name] for name in _OF_THE_DETECTOR if name in optics.draws}
    return replace(optics, draws={**series.near(seconds).at(seconds), **kept})


def _generator(seconds: float, purpose: int = 0) -> np.random.Generator:
    """Return a generator that is seeded by one calibration's time, so that a later one changes no earlier map."""
    return np.random.default_rng([int(abs(seconds) * 1000), purpose])


def _times(layout: xr.Dataset) -> Times | None:
    time = layout.coords.get("time")
    return None if time is None or time.dtype.kind != "M" or time.isnull().any() else np.ravel(time.values)


def calibration_series(
    calibrations: Sequence[DatedCalibration], layout: xr.Dataset, draws: int, record: TemperatureRecord | None
) -> CalibrationSeries | None:
    """Return the series through several calibrations, or None for a single one that no temperature goes with."""
    if len(calibrations) == 1 and (record is None or calibrations[0].time is None):
        return None
    if _times(layout) is None:
        raise InputError("The cube does not say when it was taken. Give it a coordinate time, or give one calibration.")
    labels, each, _, times = zip(*calibrations, strict=True)
    return CalibrationSeries.through(list(seconds(times)), each, labels, draws, record)


def calibration_attrs(calibrations: Sequence[DatedCalibration], layout: xr.Dataset) -> dict[str, Any]:
    """Return the products' attributes that record their calibrations, with notes on maps that lie far from any."""
    first, last, times = calibrations[0], calibrations[-1], _times(layout)
    notes = list(dict.fromkeys(note for each in calibrations for note in each.attrs["notes"]))
    if times is None or first.time is None or last.time is None:
        return first.attrs | {"notes": notes}
    if len(calibrations) == 1:
        if (farthest := np.abs(times - first.time).max()) > np.timedelta64(FAR_FROM_CALIBRATION_H, "h"):
            notes.append(
                f"Maps lie up to {farthest / np.timedelta64(1, 'h'):.0f} hours from the calibration, and their errors "
                "leave out its drift. Give calibrations from before and after them."
            )
        return first.attrs | {"notes": notes}

    if outside := int(np.count_nonzero((times < first.time) | (times > last.time))):
        notes.append(
            f"{outside} of {times.size} maps do not lie between two calibrations. They use the nearest, with an error "
            "that assumes no faster drift than that towards the next."
        )
    listed = [
        {"name": each.label, "time_utc": iso_utc(each.time), "calibration_id": each.attrs.get("calibration_id", {})}
        for each in calibrations
        if each.time is not None
    ]
    return first.attrs | {"notes": notes, "calibrations": listed}
