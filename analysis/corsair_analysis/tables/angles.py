"""The angles of each state: from columns, and from the options that stand in for columns or correct them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import SupportsFloat, TypeVar

import numpy as np

from ..errors import InputError
from ..optics import ELEMENTS, Array
from .grid import Grid
from .header import NAMES, SCALES, Column, listing, squash
from .numbers import REMOVABLE, cannot_be_out, is_out

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class AngleOptions:
    """By element, in radians. `sweeps` are a start and a step; an element that is fixed has a step of 0."""

    sweeps: Mapping[str, tuple[float, float]]
    scales: Mapping[str, float]
    shifts: Mapping[str, float]

    def option_for(self, element: str) -> str:
        return "--sweep" if self.sweeps[element][1] else "--fixed"


def angle_options(
    fixed_deg: Mapping[str, float | str],
    sweep_deg: Mapping[str, tuple[float, float]],
    scale: Mapping[str, float],
    shift_deg: Mapping[str, float],
) -> AngleOptions:
    """Check what the user gave."""
    sweeps = {}
    for element, angle in _by_element(fixed_deg, "--fixed").items():
        if is_out(angle) and element not in REMOVABLE:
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
        name: math.radians(_finite(x, f"--shift {name}", "an angle in degrees"))
        for name, x in _by_element(shift_deg, "--shift").items()
    }
    return AngleOptions(sweeps, scales, shifts)


def _by_element(given: Mapping[str, _Value], option: str) -> dict[str, _Value]:
    elements = {squash(name): element for element in ELEMENTS for name in (element, NAMES[element])}
    for name, value in given.items():
        if squash(name) not in elements:
            raise InputError(f"{option} {name}={value}: give one of {', '.join(ELEMENTS)}.")
    return {elements[squash(name)]: value for name, value in given.items()}


def _finite(value: object, place: str, wanted: str) -> float:
    if not isinstance(value, SupportsFloat) or not math.isfinite(value):
        raise InputError(f"{place}={value}: give {wanted}.")
    return float(value)


def state_angles(
    grid: Grid,
    found: Mapping[str, Column],
    values: Mapping[str, Array],
    units: Mapping[str, str],
    options: AngleOptions,
    position: Array,
) -> Array:
    """Radians (state, 4), NaN where an element is out. `position` is each state's place in a sweep."""
    in_beam = {element: values[element][np.isfinite(values[element])] for element in ELEMENTS if element in found}
    _check_angle_units(grid, found, {element: x for element, x in in_beam.items() if x.size}, units)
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
        angles[:, index] = written * options.scales.get(element, 1.0) + options.shifts.get(element, 0.0)
    return angles


def _multiples(values: Array, unit: float) -> bool:
    return bool(np.allclose(values / unit, np.round(values / unit), rtol=0, atol=1e-6))


def _check_angle_units(
    grid: Grid, found: Mapping[str, Column], angles: Mapping[str, Array], units: Mapping[str, str]
) -> None:
    """Refuse angles that make sense only in the other unit: a fit of them could look plausible."""
    widest = max((np.abs(values).max() for values in angles.values()), default=0.0)
    for element, values in angles.items():
        largest = np.abs(values).max()
        where = f"{grid.source}, column {found[element].title!r} runs from {values.min():g} to {values.max():g}"
        if units[element] == "rad":
            if largest > 20 * np.pi or (largest > 2 * np.pi and _multiples(values, 0.5)):
                raise InputError(
                    f"{where}, which looks like degrees given as radians. Name it {element}_deg, "
                    "or, if they are radians, reduce them modulo 2π."
                )
            continue
        # An eighth of a turn in radians is more than a stage that stands still would jitter in degrees.
        turns = np.ptp(values) > np.pi / 4 - 0.01 and not _multiples(values, 0.25)
        if turns and (largest < 2 * np.pi + 0.01 or widest < 10 * np.pi + 0.01):
            raise InputError(f"{where}, which looks like radians given as degrees. Name it {element}_rad.")
    if bare := [found[element].title for element in angles if not units[element]]:
        grid.notes.append(f"Angles with no unit were read as degrees: {listing(bare)}.")
