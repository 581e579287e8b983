"""Converting the angles of later readings to those of a calibration, which holds only for angles counted as its own.

Tables and cubes inherit the calibration's ``--scale`` and ``--shift``. Runs are converted through the motor's angle,
which is zero_deg + direction × the element's angle. What cannot be converted exactly is refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..measurements import BenchRecord, Measurements
from ..optics import ELEMENTS

POLARIMETER = ("pol_wp", "pol_lp")
"""The elements whose angles matter when light is measured."""

_UNCHECKED = "It could not be checked that angles are counted as in the calibration"


@dataclass
class AngleConversion:
    """For each element that needs it, the factor and the shift in degrees that give the calibration's angle.

    `notes` tell the user what was converted or has changed, and `obstacles` why no conversion would be exact.
    """

    changes: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)


def angle_conversion(
    calibrated: BenchRecord | None, present: BenchRecord, elements: Sequence[str], *, force: bool
) -> AngleConversion:
    """Compare how the angles of some `elements` are counted now with how a calibration counted them.

    Raises `InputError` if they differ in a way that cannot be converted. With `force` they are then left as they are.
    """
    if calibrated is None:
        return AngleConversion(notes=[f"{_UNCHECKED}, which is of an earlier release and does not record that."])
    if calibrated.stages is None and present.stages is None:
        conversion = _between_tables(calibrated, present, elements)
    elif calibrated.stages and present.stages:
        conversion = _between_runs(calibrated.stages, present.stages, elements)
    else:
        conversion = _without_common_record(calibrated, present, elements)
    if conversion.obstacles:
        cause = " ".join(conversion.obstacles)
        if not force:
            raise InputError(f"{cause} Calibrate again, or pass --force if the angles are right as they were recorded.")
        conversion = AngleConversion(notes=[f"Forced: the angles were used as they were recorded. {cause}"])
    if change := _changed(calibrated.detector, present.detector, list(present.detector)):
        conversion.notes.append(
            f"The detector is not as it was calibrated ({change}), so its gain, dark and linearity may differ."
        )
    return conversion


def _options(scale: Mapping[str, float], shift_deg: Mapping[str, float], elements: Sequence[str]) -> str:
    """Write the corrections of some elements as the options that give them."""
    given = {"--scale": scale, "--shift": shift_deg}
    return " ".join(f"{option} {name}={x[name]:g}" for option, x in given.items() for name in elements if name in x)


def correction_notes(bench: BenchRecord) -> list[str]:
    """Return the note that a calibration carries if its table's angles were corrected."""
    options = _options(bench.scale, bench.shift_deg, ELEMENTS)
    note = (
        f"The angles were corrected with {options}, which `measure` and cubes inherit. If a warning advises another "
        "factor or shift, it comes on top of that."
    )
    return [note] if options else []


def _changed(before: Mapping[str, Any], now: Mapping[str, Any], keys: Sequence[str]) -> str:
    """List the settings that both records have and that differ, as in "zero_deg is 10, and was 0"."""
    shared = (key for key in keys if key in before and key in now)
    return "; ".join(f"{key} is {now[key]}, and was {before[key]}" for key in shared if before[key] != now[key])


def _between_tables(calibrated: BenchRecord, present: BenchRecord, elements: Sequence[str]) -> AngleConversion:
    """Apply each of the calibration's corrections, unless the present table was given its own."""
    conversion = AngleConversion()
    scale = {name: x for name, x in calibrated.scale.items() if name not in present.scale}
    shift = {name: x for name, x in calibrated.shift_deg.items() if name not in present.shift_deg}
    for element in elements:
        if element in scale or element in shift:
            # A shift that was given has been added already, and must not be multiplied.
            factor, given = scale.get(element, 1.0), present.shift_deg.get(element, 0.0)
            conversion.changes[element] = factor, shift.get(element, given) - factor * given
    if inherited := _options(scale, shift, elements):
        conversion.notes.append(f"The angles were corrected as the calibration's were: {inherited}.")
    own_scale = {name: x for name, x in present.scale.items() if x != calibrated.scale.get(name, 1)}
    own_shift = {name: x for name, x in present.shift_deg.items() if x != calibrated.shift_deg.get(name, 0)}
    if own := _options(own_scale, own_shift, elements):
        conversion.notes.append(
            f"The calibration was not made with {own}. That is right only if this table counts its angles differently."
        )
    return conversion


def _between_runs(
    calibrated: Mapping[str, Mapping[str, Any]], present: Mapping[str, Mapping[str, Any]], elements: Sequence[str]
) -> AngleConversion:
    """Convert θ to d₀ (z + d θ - z₀), for a stage whose zero and direction were z₀ and d₀, and are now z and d."""
    conversion = AngleConversion()
    defaults = {"zero_deg": 0.0, "direction": 1}
    pairs = {
        name: (defaults | {**calibrated[name]}, defaults | {**present[name]}) for name in calibrated if name in present
    }
    for element in (name for name in elements if name in pairs):
        before, now = pairs[element]
        counting = _changed(before, now, list(defaults))
        device = _changed({"driver": None} | before, {"driver": None} | now, ("driver", "serial", "address"))
        if moved := _changed(before, now, ["fixed_deg"]):
            conversion.obstacles.append(f"{element} may have been turned since the calibration, or not: its {moved}.")
        elif device and counting:
            conversion.obstacles.append(f"{element} is on another stage, with other angles: {device}; {counting}.")
        elif device:
            conversion.notes.append(
                f"{element} is on another stage than in the calibration ({device}). If the optic was remounted or "
                "exchanged, the calibration does not hold."
            )
        elif counting:
            sense = before["direction"]
            conversion.changes[element] = sense * now["direction"], sense * (now["zero_deg"] - before["zero_deg"])
            conversion.notes.append(
                f"The angles of {element} were converted to the calibration's, since its {counting}. That is exact "
                "unless the optic was moved in its mount, and then it must be calibrated again."
            )
    is_reversed = [before["direction"] != now["direction"] for before, now in pairs.values() if "driver" in before]
    if is_reversed and all(is_reversed):
        conversion.obstacles.append(
            "Every stage's direction was reversed since the calibration, which leaves the signs of U and V in doubt."
        )
    return conversion


def _without_common_record(calibrated: BenchRecord, present: BenchRecord, elements: Sequence[str]) -> AngleConversion:
    """Compare a run with a table or a cube, or with a run that names no stages. Neither tells how the other counts."""
    scale = {name: x for name, x in calibrated.scale.items() if x != 1}
    shift = {name: x for name, x in calibrated.shift_deg.items() if x}
    if options := _options(scale, shift, elements):
        obstacle = f"The calibration was made from a table with {options}, and a run may or may not need the same."
        return AngleConversion(obstacles=[obstacle])
    return AngleConversion(notes=[f"{_UNCHECKED}, since only the daemon's runs record that. Count them alike."])


def with_calibrated_angles(
    table: Measurements, calibrated: BenchRecord | None, elements: Sequence[str], *, force: bool
) -> Measurements:
    """Return readings with their angles counted as a calibration's were, and with notes on what that took."""
    conversion = angle_conversion(calibrated, table.bench, elements, force=force)
    factor, shift_deg = np.transpose([conversion.changes.get(element, (1.0, 0.0)) for element in ELEMENTS])
    angles = table.angles * factor + np.radians(shift_deg)
    if table.beam_angle is not None:
        angles[:, 3] += (1 - factor[3]) * table.beam_angle
    sweep, rate = (None if x is None else factor[2] * x for x in (table.sweep, table.rate))
    return replace(table, angles=angles, sweep=sweep, rate=rate, notes=(*table.notes, *conversion.notes))
