"""The angles of each state: from columns, and from the options that stand in for columns or correct them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import SupportsFloat, TypeVar

import numpy as np

from ..errors import InputError
from ..optics import ELEMENTS, Array
from . import thresholds
from .grid import CellGrid
from .header import NAMES, SCALES, Column, letters_and_digits, listing
from .numbers import cannot_be_out, is_out, place

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class AngleOptions:
    """The user's options for the angles, as mappings from an element's name.

    Attributes
    ----------
    sweeps
        The start and the step, in radians, of each element that has no column. A fixed element has a step of 0, and one
        that is out of the beam starts at NaN.
    scales, shifts_deg
        The factor that an element's angles are multiplied by, and the degrees that are then added.
    """

    sweeps: Mapping[str, tuple[float, float]]
    scales: Mapping[str, float]
    shifts_deg: Mapping[str, float]

    def option_for(self, element: str) -> str:
        """Name the option by which the user gave an element's angles, for a message."""
        return "--sweep" if self.sweeps[element][1] else "--fixed"


def angle_options(
    fixed_deg: Mapping[str, float | str],
    sweep_deg: Mapping[str, tuple[float, float]],
    scale: Mapping[str, float],
    shift_deg: Mapping[str, float],
) -> AngleOptions:
    """Check the options that stand in for angles or correct them."""
    sweeps = {}
    for element, angle in _by_element(fixed_deg, "--fixed").items():
        if is_out(angle) and element == "pol_lp":
            raise cannot_be_out(f"--fixed {element}=out")
        start = math.nan if is_out(angle) else _finite(angle, f"--fixed {element}", "its angle in degrees, or out")
        sweeps[element] = math.radians(start), 0.0
    for element, sweep in _by_element(sweep_deg, "--sweep").items():
        if element in sweeps or np.shape(sweep) != (2,):
            raise InputError(f"--sweep {element}: give a start and a step in degrees, and no --fixed {element}.")
        start, step = (math.radians(_finite(x, f"--sweep {element}", "a start and a step in degrees")) for x in sweep)
        sweeps[element] = start, step
    scales = {name: _finite(x, f"--scale {name}", "a factor") for name, x in _by_element(scale, "--scale").items()}
    shifts = {
        name: _finite(x, f"--shift {name}", "an angle in degrees")
        for name, x in _by_element(shift_deg, "--shift").items()
    }
    return AngleOptions(sweeps, scales, shifts)


def _by_element(given: Mapping[str, _Value], option: str) -> dict[str, _Value]:
    """Rename the keys of an option to the elements' own names, and refuse a key that names no element."""
    elements = {letters_and_digits(name): element for element in ELEMENTS for name in (element, NAMES[element])}
    for name, value in given.items():
        if letters_and_digits(name) not in elements:
            raise InputError(f"{option} {name}={value}: give one of {', '.join(ELEMENTS)}.")
    return {elements[letters_and_digits(name)]: value for name, value in given.items()}


def _finite(value: object, place: str, wanted: str) -> float:
    """Return a finite number, or refuse the option at `place` with a message that asks for what is `wanted`."""
    if not isinstance(value, SupportsFloat) or not math.isfinite(value):
        raise InputError(f"{place}={value}: give {wanted}.")
    return float(value)


def state_angles(
    grid: CellGrid,
    found: Mapping[str, Column],
    values: Mapping[str, Array],
    units: Mapping[str, str],
    options: AngleOptions,
    position: Array,
) -> Array:
    """Return the four elements' angles (state, 4) in radians, with NaN where an element is out of the beam.

    An angle is read from its column, or else is start + step × `position`. It is then scaled and shifted.
    """
    in_beam = {element: values[element][np.isfinite(values[element])] for element in ELEMENTS if element in found}
    converted = [name for name, factor in options.scales.items() if abs(factor) > thresholds.CONVERTING_SCALE]
    _check_angle_units(grid, found, {name: x for name, x in in_beam.items() if x.size and name not in converted}, units)
    inside = [number for number in grid.skipped if grid.rows[0][0] < number < grid.rows[-1][0]]
    if inside and found["intensity"].count == 1 and any(step for _, step in options.sweeps.values()):
        raise InputError(
            f"{grid.source}, row {inside[0]} is a comment that holds numbers. If it was a state, --sweep would give "
            "all later ones a wrong angle. Restore it, or delete it if it was none."
        )
    angles = np.empty((len(position), len(ELEMENTS)))
    for index, element in enumerate(ELEMENTS):
        if element in found:
            written = values[element] * SCALES[units[element] or "deg"]
        else:
            start, step = options.sweeps.get(element, (0.0, 0.0))
            written = start + step * position
        shift = math.radians(options.shifts_deg.get(element, 0.0))
        angles[:, index] = written * options.scales.get(element, 1.0) + shift
    return angles


def plate_sweeps(
    grid: CellGrid,
    found: Mapping[str, Column],
    values: Mapping[str, Array],
    units: Mapping[str, str],
    options: AngleOptions,
) -> Array | None:
    """Return the radians through which `pol_wp` turned in each state, scaled as its angles are, or else None."""
    if (column := found.get("pol_wp_sweep")) is None:
        return None
    sweep = values["pol_wp_sweep"] * SCALES[units["pol_wp_sweep"] or "deg"] * options.scales.get("pol_wp", 1.0)
    if (wide := np.flatnonzero(np.abs(sweep) > thresholds.MAX_SWEEP_RAD)).size:
        raise InputError(
            f"{place(grid, wide[0] * column.count // found['intensity'].count, column)}: a plate that turns more than "
            "90° in one exposure averages its modulation away. Check the unit, or shorten the exposures."
        )
    return sweep


def _multiples(values: Array, unit: float) -> bool:
    """Whether all the values are whole multiples of `unit`."""
    return bool(np.allclose(values / unit, np.round(values / unit), rtol=0, atol=thresholds.ROUND_TOLERANCE))


def _check_angle_units(
    grid: CellGrid, found: Mapping[str, Column], angles: Mapping[str, Array], units: Mapping[str, str]
) -> None:
    """Refuse angles that make sense only in the other unit: a fit of them could look plausible."""
    widest = max((np.abs(values).max() for values in angles.values()), default=0.0)
    for element, values in angles.items():
        largest = np.abs(values).max()
        where = f"{grid.source}, column {found[element].title!r} runs from {values.min():g} to {values.max():g}"
        if units[element] == "rad":
            if largest > thresholds.MAX_RADIANS or (
                largest > 2 * np.pi and _multiples(values, thresholds.ROUND_RADIANS)
            ):
                raise InputError(
                    f"{where}, which looks like degrees given as radians. Name it {element}_deg, "
                    "or, if they are radians, reduce them modulo 2π."
                )
            continue
        turns = np.ptp(values) > thresholds.MIN_RADIAN_TRAVEL and not _multiples(values, thresholds.ROUND_DEGREES)
        if turns and (largest < thresholds.ONE_TURN or widest < thresholds.FIVE_TURNS):
            raise InputError(f"{where}, which looks like radians given as degrees. Name it {element}_rad.")
    if bare := [found[element].title for element in angles if not units[element]]:
        grid.notes.append(f"Angles with no unit were read as degrees: {listing(bare)}.")
