"""Sorting a measurement's readings into one series of exposures for each wavelength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..calibration.exposures import (
    by_wavelength,
    differ,
    is_full_scale,
    moving_elements,
    name_rows,
    pair_beams,
    refuse_clipped,
)
from ..errors import InputError
from ..measurements import Measurements
from ..optics import Array, Indices
from . import thresholds


@dataclass(frozen=True)
class Series:
    """The exposures at one wavelength, in order of time. Readings with no move between them are averaged into one.

    Unlike a calibration's exposures, these may be constant or hold no light: the light may be unpolarised, and
    the sample a polariser.

    Attributes
    ----------
    angles
        The angles (beam, exposure, 4) in radians. The first beam is the one whose analyser is nearer to 0.
    readings
        The mean reading (beam, exposure) of each exposure's repeats.
    repeats, row
        For each exposure, how many readings were averaged, and the number by which messages refer to the first.
    sweep, rate
        For each exposure, the angle through which the polarimeter's plate turned, and its rate in rad/s.
    source, monitor
        A monitor's reading of each exposure over its mean, and that mean. Without one, 1 and NaN.
    repeatability
        The variance of one reading among its repeats, or NaN where there are too few to tell.
    """

    wavelength_nm: float
    angles: Array
    readings: Array
    repeats: Indices
    row: NDArray[np.int64]
    sweep: Array
    rate: Array
    source: Array
    monitor: float
    repeatability: float
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.row)

    @property
    def beams(self) -> int:
        return len(self.angles)

    @property
    def has_plate(self) -> bool:
        """Whether the polarimeter's plate is in the beam."""
        return bool(np.isfinite(self.angles[..., 2]).all())

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """A mask (4,) that is true for the elements that turn between exposures."""
        return moving_elements(self.angles[0])

    def settings(self, element: int) -> Indices:
        """Return for each exposure how often an element has moved before it. Equal numbers share one angle error."""
        return np.cumsum(_moves(self.angles[..., element, None])) - 1


def _moves(angles: Array) -> NDArray[np.bool_]:
    """Return whether any element moved just before each exposure, from angles (beam, exposure, element)."""
    placed = np.where(np.isnan(angles), 1e9, angles)  # to take an element out is to move it
    return np.append(True, (np.abs(np.diff(placed, axis=1)) > thresholds.UNMOVED_ANGLE).any(axis=(0, 2)))


def split_series(table: Measurements) -> list[Series]:
    """Split the readings into one series for each wavelength, in rising order."""
    return [_series(table, wavelength_nm, index) for wavelength_nm, index in by_wavelength(table)]


def _series(table: Measurements, wavelength_nm: float, index: Indices) -> Series:
    """Check the readings at `index` for saturation, pair their beams, and average repeats or a long trace."""

    def refusal(wrong: Indices, _cause: str) -> InputError:
        return InputError(
            f"{name_rows(table.row[wrong]).capitalize()} share a step, but are not two beams that differ in "
            "pol_lp_deg alone. Correct them, or remove the step column if each row is an exposure of its own."
        )

    if not _ties_are_natural(table.intensity[index], table.angles[index]):
        refuse_clipped(table.intensity[index], table.row[index])
    index, notes = pair_beams(table, index, refusal)
    angles, readings = table.angles[index], table.intensity[index]
    sweep = np.zeros(index.shape[1]) if table.sweep is None else table.sweep[index[0]]
    moved = _moves(angles) | _moves(sweep[None, :, None])
    if is_trace := moved.sum() > thresholds.MAX_EXPOSURES:
        exposure, angles, sweep = _binned(angles, sweep)
    else:
        exposure, angles, sweep = np.cumsum(moved) - 1, angles[:, moved], sweep[moved]
    _, first, repeats = np.unique(exposure, return_index=True, return_counts=True)
    if is_trace and len(first) < moved.sum():
        notes += (f"{len(exposure)} readings were averaged by angle, into {len(first)} exposures.",)

    def averaged(column: Array | None, absent: float) -> Array:
        return np.full(len(repeats), absent) if column is None else np.bincount(exposure, column[index[0]]) / repeats

    means = np.array([np.bincount(exposure, beam) / repeats for beam in readings])
    monitor = np.nan if table.monitor is None else float(table.monitor[index[0]].mean())
    spare = readings.size - means.size
    repeatability = (
        ((readings - means[:, exposure]) ** 2).sum() / spare if spare >= thresholds.MIN_REPEAT_DOF else np.nan
    )
    return Series(
        wavelength_nm,
        angles,
        means,
        repeats,
        table.row[index[0, first]],
        sweep=sweep,
        rate=averaged(table.rate, 0.0),
        source=averaged(table.monitor, 1.0) / np.nan_to_num(monitor, nan=1.0),
        monitor=monitor,
        repeatability=repeatability,
        notes=notes,
    )


def _binned(angles: Array, sweep: Array) -> tuple[Indices, Array, Array]:
    """Group a long trace's angles (beam, reading, 4) into bins, within as many stretches of time as there is room for.

    Returns each reading's group, with groups numbered in order of time, and each group's mean angles and its sweep.
    That is the even sweep with the variance that the plate's angle has in the group: √(12 var θ + mean(sweep²)).
    """
    bins = np.round(angles / thresholds.ANGLE_BIN)
    states = np.nan_to_num(bins[0] % round(2 * np.pi / thresholds.ANGLE_BIN), nan=-1)
    stretches = max(1, thresholds.MAX_EXPOSURES // len(np.unique(states, axis=0)))
    stretch = np.arange(len(states)) * stretches // len(states)
    _, first, group = np.unique(np.column_stack([stretch, states]), axis=0, return_index=True, return_inverse=True)
    group, first = np.argsort(np.argsort(first))[group], np.sort(first)

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(group, values) / np.bincount(group))

    within = angles[0] - bins[0] * thresholds.ANGLE_BIN
    centre = np.apply_along_axis(mean, 0, within)
    variance = mean(np.nan_to_num(within[:, 2] - centre[group, 2]) ** 2)
    return group, angles[:, first] - within[first] + centre, np.sqrt(12 * variance + mean(sweep**2))


def _ties_are_natural(readings: Array, angles: Array) -> bool:
    """Return whether readings could tie at their maximum without saturation, in ways that a calibration's cannot.

    Nearly unpolarised light spans only a few steps of the converter, and repeats of one state may read the same.
    """
    levels = np.unique(readings)
    top = levels[-1]
    if len(levels) == 1:
        return not is_full_scale(top)
    step = max(np.diff(levels).min(), 1e-12 * abs(top))
    if levels[0] >= thresholds.SHALLOW_MODULATION * top and np.ptp(levels) <= thresholds.FEW_COUNTS * step:
        return True
    brightest = angles[readings == top]
    return not is_full_scale(top) and not differ(brightest, brightest[0]).any()
