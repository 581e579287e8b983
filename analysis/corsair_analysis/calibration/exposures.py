"""Sorting readings into wavelengths, beams and exposures, and refusing those that no model could fit.

`measure` shares the pairing of beams and the test for saturation. It averages repeats by its own rule, in
`measuring.series`, because it fits each beam's reading where a dual-beam calibration fits their ratio.
"""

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
    """The exposures at one wavelength, in order of time. Arrays have the shape (exposure,) unless stated.

    Attributes
    ----------
    angles
        The angles (beam, exposure, 4) in radians, with NaN for an element that is out of the beam.
    observed, total
        With one beam, both are its reading. With two, `total` is I₁ + I₂ and `observed` is the share I₁ / total.
    row
        The number by which messages refer to each exposure.
    flux
        The monitor's reading divided by its mean, or 1 without a monitor.
    sweep, rate
        The angle through which the polarimeter's plate turned during each exposure, and its rate in rad/s.
    time
        The position in the sequence, from -1/2 to 1/2.
    full_scale
        The largest absolute reading, called S in the manual.
    notes
        What the user is told about rows that were averaged or left out.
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
        """Make exposures with placeholder readings, for states (beam, exposure, 4) that are yet to be measured."""
        count = angles.shape[1]
        level, ones, zeros = np.full(count, full_scale), np.ones(count), np.zeros(count)
        time = np.linspace(-0.5, 0.5, count)
        return cls(wavelength_nm, angles, level, level, np.arange(count), ones, zeros, zeros, time, full_scale)

    def take(self, index: Indices) -> "Exposures":
        """Return the exposures with these indices."""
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
        """The typical size of `observed`: the largest reading for one beam, and 1 for a share."""
        return self.full_scale if self.beams == 1 else 1.0

    @property
    def inside(self) -> NDArray[np.bool_]:
        """A mask (exposure, 4) that is true where an element is in the beam."""
        return np.asarray(np.isfinite(self.angles[0]))

    @cached_property
    def moving(self) -> NDArray[np.bool_]:
        """A mask (4,) that is true for the elements that turn between exposures."""
        return moving_elements(self.angles[0])

    def settings(self, element: int) -> Indices:
        """Number an element's successive settings from 0, and return each exposure's, or -1 where it is out.

        A setting lasts from one move of the element to the next, so its exposures share one angle error.
        """
        moves = _moves(self)[:, element] & self.inside[:, element]
        return np.where(self.inside[:, element], np.cumsum(moves) - 1, -1)

    def turned(self, element: int, *, scale: float = 1.0, shift: float = 0.0) -> "Exposures":
        """Return the same readings with one element's angle θ replaced by scale × θ + shift."""
        angles = self.angles.copy()
        angles[..., element] = scale * angles[..., element] + shift
        speed = scale if ELEMENTS[element] == "pol_wp" else 1.0
        return replace(self, angles=angles, sweep=speed * self.sweep, rate=speed * self.rate)

    @property
    def place(self) -> str:
        """The words " at 670 nm" for a message, or nothing if the wavelength is unknown."""
        return _place(self.wavelength_nm)


def _place(wavelength_nm: float) -> str:
    return "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"


def name_rows(rows: Iterable[int], most: int = 8) -> str:
    """List row numbers for a message, as in "rows 3, 17 and 5 more"."""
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
    """Split the readings into one group of exposures for each wavelength, in rising order.

    With `combine`, beams are paired and consecutive repeats of a state are averaged. Without it, every row is an
    exposure of its own, as in the paper.
    """
    if np.isnan(measurements.angles[:, 2]).any():
        raise InputError(
            "In a calibration only cu_lp and cu_wp can be out. On a bench with one plate, call it pol_wp, and give "
            "--fixed cu_wp=out. An analyser with no plate needs no calibration: use `corsair measure`."
        )
    members = by_wavelength(measurements)
    if len(members) > thresholds.MAX_WAVELENGTHS:
        raise InputError(
            f"The input has {len(members)} wavelengths, over the limit of {thresholds.MAX_WAVELENGTHS}. Split it."
        )
    groups = [_group(measurements, wavelength_nm, index, combine) for wavelength_nm, index in members]
    return [_note_blind_stages(_average_repeats(group) if combine else group) for group in groups]


def _moves(group: Exposures) -> NDArray[np.bool_]:
    """Return a mask (exposure, 4) of the elements that were turned, inserted or removed just before each exposure."""
    in_each_beam = np.isclose(
        group.angles[:, 1:], group.angles[:, :-1], rtol=0, atol=thresholds.ENCODER_NOISE, equal_nan=True
    )
    same = np.asarray(in_each_beam.all(axis=0))
    same[:, 2] &= (group.sweep[1:] == 0) & (group.sweep[:-1] == 0)
    return np.vstack([np.ones((1, 4), dtype=bool), ~same])


def _average_repeats(group: Exposures) -> Exposures:
    """Average consecutive exposures with no move between them, since they share their angle errors."""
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
    """Add a note on stages that only took multiples of 45°, for which a reversed direction cannot be detected."""
    blind = group.moving & (np.abs(np.sin(4 * np.nan_to_num(group.angles[0]))).max(axis=0) < thresholds.SAME_ANGLE)
    if names := [ELEMENTS[k] for k in np.flatnonzero(blind[:3])]:
        note = (
            f"Only multiples of 45° were used for {' and '.join(names)}, so a stage that turns the wrong way would go "
            "unseen, and could flip the sign of U or V. Add a few other angles."
        )
        return replace(group, notes=(*group.notes, note))
    return group


def _group(table: Measurements, wavelength_nm: float, index: NDArray[np.intp], combine: bool) -> Exposures:
    """Build the exposures of one wavelength from the readings at `index`, which is in order of time."""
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
    """Refuse readings that are constant or clipped."""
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
