"""The readings at one wavelength, as beams and exposures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..calibration.exposures import name_rows
from ..errors import InputError
from ..measurements import Measurements
from ..optics import Array, Indices

SAME_ANGLE = np.radians(0.5)
_UNMOVED = 1e-5  # radians; a stage that reads back less than this between readings has kept its angle's error


@dataclass(frozen=True)
class Series:
    """Exposures in order of time. Readings with no move between them are averaged into one.

    Unlike a calibration's exposures, these may be constant or hold no light: the light may be unpolarised, and
    the sample a polariser.

    Attributes
    ----------
    angles
        (beam, exposure, 4). The first beam is the one whose analyser is nearer to 0.
    readings
        (beam, exposure).
    repeats, row
        (exposure): how many readings were averaged, and what messages call the first.
    sweep, rate
        (exposure): as in `Measurements`.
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

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """Which of the four elements turn between exposures."""
        angles = self.angles[0]
        first = angles[np.isfinite(angles).argmax(axis=0), np.arange(4)]
        return np.asarray(differ(angles, first).any(axis=0, where=np.isfinite(angles)))

    def settings(self, element: int) -> Indices:
        """For each exposure, how often an element has moved before it."""
        return np.cumsum(_moves(self.angles[..., element, None])) - 1


def differ(one: Array, other: Array) -> NDArray[np.bool_]:
    """Whether two angles are different states of an optic. NaN is an optic that is out of the beam."""
    return np.asarray((np.abs(np.sin(one - other)) > SAME_ANGLE) | (np.isnan(one) != np.isnan(other)))


def _moves(angles: Array) -> NDArray[np.bool_]:
    """Whether anything moved before each exposure, for angles (beam, exposure, element)."""
    placed = np.where(np.isnan(angles), 1e9, angles)  # to take an element out is to move it
    return np.append(True, (np.abs(np.diff(placed, axis=1)) > _UNMOVED).any(axis=(0, 2)))


def split_series(table: Measurements) -> list[Series]:
    """One series for each wavelength, in rising order."""
    wavelengths, group = np.unique(table.wavelength_nm, return_inverse=True)
    members = np.split(np.lexsort((table.step, group)), np.cumsum(np.bincount(group))[:-1])
    return [_series(table, float(nm), index) for nm, index in zip(wavelengths, members, strict=True)]


def _series(table: Measurements, wavelength_nm: float, index: Indices) -> Series:
    _check_saturation(table.intensity[index], table.row[index])
    index, notes = _beams(table, index)
    angles, readings = table.angles[index], table.intensity[index]
    moved = _moves(angles)
    exposure = np.cumsum(moved) - 1
    repeats = np.bincount(exposure)

    def averaged(column: Array | None, absent: float) -> Array:
        return np.full(len(repeats), absent) if column is None else np.bincount(exposure, column[index[0]]) / repeats

    means = np.array([np.bincount(exposure, beam) / repeats for beam in readings])
    monitor = np.nan if table.monitor is None else float(table.monitor[index[0]].mean())
    spare = readings.size - means.size
    repeatability = ((readings - means[:, exposure]) ** 2).sum() / spare if spare >= 4 else np.nan
    return Series(
        wavelength_nm,
        angles[:, moved],
        means,
        repeats,
        table.row[index[0, moved]],
        sweep=averaged(table.sweep, 0.0),
        rate=averaged(table.rate, 0.0),
        source=averaged(table.monitor, 1.0) / np.nan_to_num(monitor, nan=1.0),
        monitor=monitor,
        repeatability=repeatability,
        notes=notes,
    )


def _check_saturation(readings: Array, rows: NDArray[np.int64]) -> None:
    top = readings.max()
    if top >= 255 and np.log2(top + 1).is_integer() and (readings == top).sum() > 1 and readings.min() < 0.9 * top:
        raise InputError(
            f"The detector looks saturated: {name_rows(rows[readings == top])} all read {top:g}, the largest value. "
            "Remove those rows, or measure again with less light."
        )


def _beams(table: Measurements, index: Indices) -> tuple[Indices, tuple[str, ...]]:
    """The table's entries as (beam, exposure), and a note on those that are left out."""
    _, exposure, counts = np.unique(table.step[index], return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return index[None], ()
    single = counts[exposure] == 1
    if counts.max() > 2:
        wrong = index[exposure == counts.argmax()]
    else:
        pairs = index[~single].reshape(-1, 2)
        apart = differ(table.angles[pairs[:, 0]], table.angles[pairs[:, 1]])
        wrong = pairs[(apart != [False, False, False, True]).any(axis=1)].ravel()[:2]
    if wrong.size:
        raise InputError(
            f"{name_rows(table.row[wrong]).capitalize()} share a step, but are not two beams that differ in "
            "pol_lp_deg alone. Correct them, or remove the step column if each row is an exposure of its own."
        )
    analyser = table.angles[pairs, 3]
    from_zero = np.abs(np.sin(analyser))
    if np.ptp(np.sort(from_zero, axis=1), axis=0).max() < SAME_ANGLE:
        # As in a calibration, a fixed analyser's angle names the beam, and a turning one's row does.
        order = np.lexsort((np.sin(2 * analyser) < 0, np.round(from_zero, 3)))
        pairs = np.take_along_axis(pairs, order, axis=1)
    note = f"Left out for want of a second beam: {name_rows(table.row[index[single]])}."
    return pairs.T, (note,) * bool(single.any())
