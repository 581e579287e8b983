"""Sorting readings into wavelengths and exposures, and refusing those that no model could fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array

MAX_WAVELENGTHS = 5000
_STILL = np.radians(0.5)  # an element whose angles span less than this was never moved


@dataclass(frozen=True)
class Exposures:
    """The measurements at one wavelength, in order of time.

    `angles` has the shape (beam, exposure, 4). With one beam, `observed` is its reading; with two, the first
    beam's share of their `total`.
    """

    wavelength_nm: float
    angles: Array
    observed: Array
    total: Array
    row: NDArray[np.int64]
    full_scale: float
    notes: tuple[str, ...] = ()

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
    def time(self) -> Array:
        return np.linspace(-0.5, 0.5, len(self))

    @property
    def moving(self) -> NDArray[np.bool_]:
        """Which of the four elements turn between exposures."""
        return np.asarray(np.abs(np.sin(self.angles[0] - self.angles[0, 0])).max(axis=0) > _STILL)

    @property
    def place(self) -> str:
        return _place(self.wavelength_nm)


def _place(wavelength_nm: float) -> str:
    return "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"


def name_rows(rows: Iterable[int], most: int = 8) -> str:
    """Such as "rows 3, 17 and 5 more"."""
    ordered = sorted(rows)
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    return f"row{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered[:most]))}{more}"


def split_exposures(measurements: Measurements, combine: bool) -> list[Exposures]:
    """One group for each wavelength, in rising order. With `combine`, beams are paired and repeats averaged."""
    wavelengths, group = np.unique(measurements.wavelength_nm, return_inverse=True)
    if len(wavelengths) > MAX_WAVELENGTHS:
        raise InputError(
            f"The input has {len(wavelengths)} wavelengths, over the limit of {MAX_WAVELENGTHS}. Split it."
        )
    order = np.lexsort((measurements.step, group))
    members = np.split(order, np.cumsum(np.bincount(group))[:-1])
    groups = [_group(measurements, float(nm), index, combine) for nm, index in zip(wavelengths, members, strict=True)]
    return [_note_blind_stages(_average_repeats(group) if combine else group) for group in groups]


def _average_repeats(group: Exposures) -> Exposures:
    """Readings with no move between them share their angle errors, and so count as one exposure."""
    moved = np.r_[True, (np.abs(np.diff(group.angles, axis=1)) > 1e-5).any(axis=(0, 2))]
    if moved.all() or moved.sum() == 1:
        return group
    setting = np.cumsum(moved) - 1
    observed, total = (np.bincount(setting, x) / np.bincount(setting) for x in (group.observed, group.total))
    notes = (*group.notes, f"Averaged with the row before, whose state they repeat: {name_rows(group.row[~moved])}.")
    return replace(
        group, angles=group.angles[:, moved], observed=observed, total=total, row=group.row[moved], notes=notes
    )


def _note_blind_stages(group: Exposures) -> Exposures:
    blind = group.moving & (np.abs(np.sin(4 * group.angles[0])).max(axis=0) < _STILL)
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
    _, exposure, counts = np.unique(table.step[index], return_inverse=True, return_counts=True)
    if not combine or counts.max() == 1:
        return Exposures(wavelength_nm, table.angles[None, index], readings, readings, table.row[index], full_scale)

    def refuse(rows: NDArray[np.intp], cause: str) -> InputError:
        return InputError(
            f"The readings in {name_rows(table.row[rows])}{place} share a step, which makes them the beams of one "
            f"exposure, but {cause}. Correct them, or remove the step column if each row is an exposure of its own."
        )

    if counts.max() > 2:
        raise refuse(index[exposure == counts.argmax()], "an exposure can have two beams at most")
    single = counts[exposure] == 1
    notes = (f"Left out for want of a second beam: {name_rows(table.row[index[single]])}.",) if single.any() else ()
    pairs = index[~single].reshape(-1, 2)
    analysers = np.abs(np.sin(table.angles[pairs, 3]))
    if np.ptp(np.sort(analysers, axis=1), axis=0).max() < _STILL:
        # Behind a fixed beam splitter the analyser angle names the beam, whatever the order of the rows.
        key = np.round(analysers, 3) + 1e-4 * (np.sin(2 * table.angles[pairs, 3]) < 0)
        pairs = np.take_along_axis(pairs, np.argsort(key, axis=1), axis=1)
    angles, total = table.angles[pairs.T], table.intensity[pairs].sum(axis=1)
    apart = np.abs(np.sin(angles[0] - angles[1])) > _STILL
    if (wrong := apart[:, :3].any(axis=1) | ~apart[:, 3]).any():
        raise refuse(pairs[wrong][0], "two beams must differ in pol_lp_deg and in no other angle")
    if (wrong := total <= 0).any():
        raise refuse(pairs[wrong][0], "together they hold no light")
    share = table.intensity[pairs[:, 0]] / total
    return Exposures(wavelength_nm, angles, share, total, table.row[pairs[:, 0]], full_scale, notes)


def _check_readings(readings: Array, rows: NDArray[np.int64], place: str) -> None:
    if len(readings) < 4:
        return  # the count of exposures is the better complaint
    levels, counts = np.unique(readings, return_counts=True)
    top = levels[-1]
    if top - levels[0] <= 1e-6 * abs(top):
        raise InputError(
            f"The intensity is constant ({top:g}){place}, so it says nothing about the optics. Check that the lamp "
            "is on, that the detector is not saturated, and that the right column was read."
        )
    is_full_well = top >= 255 and np.log2(top + 1).is_integer()
    if counts[-1] >= (2 if is_full_well else max(4, 2 * counts[:-1].max() + 1)):
        raise InputError(
            f"The detector looks saturated{place}: {name_rows(rows[readings == top])} all read {top:g}, the largest "
            "value. Remove those rows, or measure again with less light."
        )
