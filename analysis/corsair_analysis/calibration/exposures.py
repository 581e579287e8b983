"""Sorting readings into wavelengths and exposures, and refusing those that no model could fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array, Indices
from . import thresholds


@dataclass(frozen=True)
class Exposures:
    """The measurements at one wavelength, in order of time.

    `angles` has the shape (beam, exposure, 4), with NaN for an element that is out. With one beam, `observed` is
    its reading; with two, the first beam's share of their `total`. `flux` is the monitor's reading over its mean,
    or 1. `sweep` and `rate` are those of `Measurements`, and `time` runs from -1/2 to 1/2.
    """

    wavelength_nm: float
    angles: Array
    observed: Array
    total: Array
    row: NDArray[np.int64]
    flux: Array
    sweep: Array
    rate: Array
    time: Array
    full_scale: float
    notes: tuple[str, ...] = ()

    @classmethod
    def planned(cls, wavelength_nm: float, angles: Array, full_scale: float) -> "Exposures":
        """States that have not been measured yet."""
        count = angles.shape[1]
        level, ones, zeros = np.full(count, full_scale), np.ones(count), np.zeros(count)
        time = np.linspace(-0.5, 0.5, count)
        return cls(wavelength_nm, angles, level, level, np.arange(count), ones, zeros, zeros, time, full_scale)

    def take(self, index: Indices) -> "Exposures":
        names = ("observed", "total", "row", "flux", "sweep", "rate", "time")
        columns: dict[str, Any] = {name: getattr(self, name)[index] for name in names}
        return replace(self, angles=self.angles[:, index], **columns)

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def beams(self) -> int:
        return len(self.angles)

    @property
    def scale(self) -> float:
        """The size of `observed`."""
        return self.full_scale if self.beams == 1 else 1.0

    @property
    def inside(self) -> NDArray[np.bool_]:
        """Which elements (exposure, 4) are in the beam."""
        return np.asarray(np.isfinite(self.angles[0]))

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """Which of the four elements turn between exposures."""
        return moving_elements(self.angles[0])

    def settings(self, element: int) -> Indices:
        """For each exposure, how many times the element has been set before it. -1 where it is out."""
        moves = _moves(self)[:, element] & self.inside[:, element]
        return np.where(self.inside[:, element], np.cumsum(moves) - 1, -1)

    def turned(self, element: int, *, scale: float = 1.0, shift: float = 0.0) -> "Exposures":
        """The same readings, if an element's angles were multiplied and added to."""
        angles = self.angles.copy()
        angles[..., element] = scale * angles[..., element] + shift
        speed = scale if ELEMENTS[element] == "pol_wp" else 1.0
        return replace(self, angles=angles, sweep=speed * self.sweep, rate=speed * self.rate)

    @property
    def place(self) -> str:
        return _place(self.wavelength_nm)


def _place(wavelength_nm: float) -> str:
    return "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"


def name_rows(rows: Iterable[int], most: int = 8) -> str:
    """Such as "rows 3, 17 and 5 more"."""
    ordered = sorted(set(rows))
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return f"row{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered[:most]))}{more}"


def differ(one: Array, other: Array) -> NDArray[np.bool_]:
    """Return where two angles are different states of an optic, modulo π. NaN means that it is out of the beam."""
    return np.asarray((np.abs(np.sin(one - other)) > thresholds.SAME_ANGLE) | (np.isnan(one) != np.isnan(other)))


def moving_elements(angles: Array) -> NDArray[np.bool_]:
    """Return which of the four elements take more than one angle while in the beam, from `angles` (exposure, 4)."""
    first = angles[np.isfinite(angles).argmax(axis=0), np.arange(4)]
    return np.asarray(differ(angles, first).any(axis=0, where=np.isfinite(angles)))


def by_wavelength(table: Measurements) -> list[tuple[float, Indices]]:
    """Return each wavelength in rising order, with the indices of its readings in order of time."""
    wavelengths, group = np.unique(table.wavelength_nm, return_inverse=True)
    members = np.split(np.lexsort((table.step, group)), np.cumsum(np.bincount(group))[:-1])
    return list(zip(wavelengths.tolist(), members, strict=True))


def pair_beams(
    table: Measurements, index: Indices, refusal: Callable[[Indices, str], InputError]
) -> tuple[Indices, tuple[str, ...]]:
    """Arrange the indices of one wavelength's readings as (beam, exposure), and note any that are left out.

    Readings that share a step are the two beams of one exposure, and must differ in the analyser's angle alone.
    `refusal` makes the error for those that do not, from their indices and the cause.
    """
    _, exposure, counts = np.unique(table.step[index], return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return index[None], ()
    if counts.max() > 2:
        raise refusal(index[exposure == counts.argmax()], "an exposure can have two beams at most")
    single = counts[exposure] == 1
    pairs = index[~single].reshape(-1, 2)
    apart = differ(table.angles[pairs[:, 0]], table.angles[pairs[:, 1]])
    if (wrong := (apart != [False, False, False, True]).any(axis=1)).any():
        raise refusal(pairs[wrong][0], "two beams must differ in pol_lp_deg and in no other angle")
    analyser = table.angles[pairs, 3]
    from_zero = np.abs(np.sin(analyser))
    if np.ptp(np.sort(from_zero, axis=1), axis=0).max() < thresholds.SAME_ANGLE:
        # Behind a fixed beam splitter the first beam is the one nearer to 0°, whatever the order of the rows.
        order = np.lexsort((np.sin(2 * analyser) < 0, np.round(from_zero, 3)))
        pairs = np.take_along_axis(pairs, order, axis=1)
    note = f"Left out for want of a second beam: {name_rows(table.row[index[single]])}."
    return pairs.T, (note,) * bool(single.any())


def split_exposures(measurements: Measurements, combine: bool) -> list[Exposures]:
    """One group for each wavelength, in rising order. With `combine`, beams are paired and repeats averaged."""
    members = by_wavelength(measurements)
    if len(members) > thresholds.MAX_WAVELENGTHS:
        raise InputError(
            f"The input has {len(members)} wavelengths, over the limit of {thresholds.MAX_WAVELENGTHS}. Split it."
        )
    groups = [_group(measurements, wavelength_nm, index, combine) for wavelength_nm, index in members]
    return [_note_blind_stages(_average_repeats(group) if combine else group) for group in groups]


def _moves(group: Exposures) -> NDArray[np.bool_]:
    """Which elements (exposure, 4) were moved, put in or taken out just before each exposure."""
    in_each_beam = np.isclose(
        group.angles[:, 1:], group.angles[:, :-1], rtol=0, atol=thresholds.ENCODER_NOISE, equal_nan=True
    )
    same = np.asarray(in_each_beam.all(axis=0))
    same[:, 2] &= (group.sweep[1:] == 0) & (group.sweep[:-1] == 0)
    return np.vstack([np.ones((1, 4), dtype=bool), ~same])


def _average_repeats(group: Exposures) -> Exposures:
    """Readings with no move between them share their angle errors, and so count as one exposure."""
    moved = _moves(group).any(axis=1)
    if moved.all() or moved.sum() == 1:
        return group
    setting = np.cumsum(moved) - 1
    means: dict[str, Any] = {
        name: np.bincount(setting, getattr(group, name)) / np.bincount(setting)
        for name in ("observed", "total", "flux", "time")
    }
    notes = (*group.notes, f"Averaged with the row before, whose state they repeat: {name_rows(group.row[~moved])}.")
    return replace(group.take(np.flatnonzero(moved)), notes=notes, **means)


def _note_blind_stages(group: Exposures) -> Exposures:
    blind = group.moving & (np.abs(np.sin(4 * np.nan_to_num(group.angles[0]))).max(axis=0) < thresholds.SAME_ANGLE)
    if names := [ELEMENTS[k] for k in np.flatnonzero(blind[:3])]:
        note = (
            f"Only multiples of 45° were used for {' and '.join(names)}, so a stage that turns the wrong way would go "
            "unseen, and could flip the sign of U or V. Add a few other angles."
        )
        return replace(group, notes=(*group.notes, note))
    return group


def _group(table: Measurements, wavelength_nm: float, index: NDArray[np.intp], combine: bool) -> Exposures:
    place, readings = _place(wavelength_nm), table.intensity[index]
    _check_readings(readings, table.row[index], place)
    full_scale = float(np.abs(readings).max())

    def exposures(beams: Indices, observed: Array, total: Array, notes: tuple[str, ...] = ()) -> Exposures:
        """From the readings (beam, exposure) that belong together."""
        first = beams[0]
        flux = np.ones(len(first)) if table.monitor is None else table.monitor[first] / table.monitor[index].mean()
        sweep, rate = (np.zeros(len(first)) if x is None else x[first] for x in (table.sweep, table.rate))
        time = np.linspace(-0.5, 0.5, len(first))
        angles, row = table.angles[beams], table.row[first]
        return Exposures(wavelength_nm, angles, observed, total, row, flux, sweep, rate, time, full_scale, notes)

    def refuse(rows: NDArray[np.intp], cause: str) -> InputError:
        return InputError(
            f"The readings in {name_rows(table.row[rows])}{place} share a step, which makes them the beams of one "
            f"exposure, but {cause}. Correct them, or remove the step column if each row is an exposure of its own. "
            "If the table holds several series, keep one with --where."
        )

    pairs, notes = pair_beams(table, index, refuse) if combine else (index[None], ())
    if len(pairs) == 1:
        return exposures(pairs, readings, readings)
    total = table.intensity[pairs].sum(axis=0)
    if (wrong := total <= 0).any():
        raise refuse(pairs.T[wrong][0], "together they hold no light")
    return exposures(pairs, table.intensity[pairs[0]] / total, total, notes)


def _check_readings(readings: Array, rows: NDArray[np.int64], place: str) -> None:
    if len(readings) < 4:
        return  # the later error about too few rows is more helpful
    top = readings.max()
    if top - readings.min() <= thresholds.CONSTANT_INTENSITY * abs(top):
        raise InputError(
            f"The intensity is constant ({top:g}){place}, so it says nothing about the optics. Check that the lamp "
            "is on, that the detector is not saturated, and that the right column was read."
        )
    refuse_clipped(readings, rows, place)


def is_full_scale(reading: float) -> bool:
    """Return whether a reading is 2ⁿ - 1, the largest value of a converter with n bits."""
    return bool(reading >= thresholds.SMALLEST_FULL_SCALE and np.log2(reading + 1).is_integer())


def refuse_clipped(readings: Array, rows: NDArray[np.int64], place: str = "") -> None:
    """Raise `InputError` if so many readings tie at their maximum that the detector must have saturated.

    Two ties suffice at a converter's full scale. At any other value there must be `CLIPPED_TIES`, and more than
    twice as many as at any lower value, since symmetric states give ties at every level.
    """
    levels, counts = np.unique(readings, return_counts=True)
    top = levels[-1]
    if counts[-1] >= (2 if is_full_scale(top) else max(thresholds.CLIPPED_TIES, 2 * counts[:-1].max(initial=0) + 1)):
        raise InputError(
            f"The detector looks saturated{place}: {name_rows(rows[readings == top])} all read {top:g}, the largest "
            "value. Remove those rows, or measure again with less light."
        )
