"""From a table to measurements: which columns are needed, and whether their values make sense."""

import hashlib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array
from ..outputs import StrPath
from .cells import Grid, array_grid, file_grid
from .header import NAMES, SCALES, SPELLINGS, Column, HeaderReader, listing, misspelling_of, squash, unit_of
from .numbers import column_cells, place, read_numbers
from .text import read_bytes

if TYPE_CHECKING:
    import pandas

TableSource: TypeAlias = "StrPath | pandas.DataFrame | Mapping[str, ArrayLike]"

WAVELENGTH_RANGE_NM = (100, 30_000)
_OPTIONAL = ("pol_lp", "wavelength", "step")


def read_table(
    source: TableSource,
    *,
    columns: Mapping[str, str] | None = None,
    fixed_deg: Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Measurements:
    """Read calibration measurements from a table.

    Parameters
    ----------
    source
        A CSV, TSV, whitespace-separated or xlsx file, a DataFrame, or a mapping from names to arrays. Its
        columns are ``cu_lp_deg``, ``cu_wp_deg``, ``pol_wp_deg`` and ``intensity``, and optionally
        ``pol_lp_deg``, ``wavelength_nm`` and ``step``. Angles may be ``_rad`` instead.
    columns
        Our names mapped to the table's own, such as ``{"cu_wp_deg": "Motor 2"}``.
    fixed_deg
        The angles of elements that never moved and have no column, such as ``{"cu_lp": 45}``.
    decimal
        ``"."`` or ``","``. Needed only where every number can be read both ways.
    encoding
        Needed only for column names in a code page other than Windows-1252.

    Returns
    -------
    Measurements
        What `calibrate` takes. Its `notes` say what was assumed or left out.

    Raises
    ------
    InputError
        Naming the row, the column and the cause.
    """
    header = HeaderReader(columns or {})
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source)
        grid = file_grid(data, Path(source).name, header, encoding)
    else:
        data, grid = b"", array_grid(source, "table")
    fixed = _fixed_angles(fixed_deg or {})
    found = _take_units_row(grid, header.columns(grid.titles, grid.source))
    found = _check_columns(grid, found, fixed)
    values, units = read_numbers(grid, found, decimal)
    count = len(grid.rows)

    moving = {element: values[element] for element in ELEMENTS if element in found}
    _check_angle_units(grid, found, moving, units)
    angles = np.empty((count, len(ELEMENTS)))
    for index, element in enumerate(ELEMENTS):
        in_column = element in moving
        angles[:, index] = moving[element] * SCALES[units[element] or "deg"] if in_column else fixed.get(element, 0)
    wavelength = np.full(count, np.nan)
    if "wavelength" in found:
        wavelength = _wavelengths(grid, found["wavelength"], values["wavelength"], units["wavelength"])
    step = np.arange(count, dtype=float)
    if "step" in found:
        step = values["step"]
        _check_steps(grid, found["step"], step, wavelength, angles)
    elif _in_crossed_pairs(angles):
        grid.notes.append(
            "Rows come in pairs with crossed analysers, and each was taken as an exposure of its own. "
            "If they are the two beams of one, give each pair the same number in a column named step."
        )
    return Measurements(
        angles=angles,
        intensity=values["intensity"],
        wavelength_nm=wavelength,
        step=step.astype(np.int64),
        row=np.array([number for number, _ in grid.rows], dtype=np.int64),
        source=grid.source,
        sha256=hashlib.sha256(
            data or np.column_stack([angles, values["intensity"], wavelength, step]).tobytes()
        ).hexdigest(),
        notes=tuple(grid.notes),
    )


def _fixed_angles(fixed_deg: Mapping[str, float]) -> dict[str, float]:
    elements = {squash(name): element for element in ELEMENTS for name in (element, NAMES[element])}
    for name, angle in fixed_deg.items():
        if squash(name) not in elements or not math.isfinite(angle):
            raise InputError(f"--fixed {name}={angle}: give one of {', '.join(ELEMENTS)}, and its angle in degrees.")
    return {elements[squash(name)]: math.radians(angle) for name, angle in fixed_deg.items()}


def _take_units_row(grid: Grid, found: dict[str, Column]) -> dict[str, Column]:
    """Move a row of units, if one follows the header, out of the rows and into the columns."""
    first = replace(grid, rows=grid.rows[:1])
    cells = {quantity: "".join(map(str, column_cells(first, column))) for quantity, column in found.items()}
    named = any(squash(cell) in SPELLINGS.get(quantity, ()) for quantity, cell in cells.items())
    if not named or any(re.search(r"\d", cell) for cell in cells.values()):
        return found
    merged = {}
    for quantity, column in found.items():
        unit = unit_of(quantity, cells[quantity], place(grid, 0, column))
        if unit and column.unit not in ("", unit):
            raise InputError(f"{place(grid, 0, column)}: {unit} contradicts the header. Correct one of them.")
        merged[quantity] = replace(column, unit=unit or column.unit)
    del grid.rows[0]
    return merged


def _check_columns(grid: Grid, found: dict[str, Column], fixed: Mapping[str, float]) -> dict[str, Column]:
    """Refuse a table that lacks a column or rows, note what is not used, and return what is."""
    used = {column.index for column in found.values()}
    extra = [title for index, title in enumerate(grid.titles) if title and index not in used]
    for quantity, name in NAMES.items():
        if quantity in found and quantity in fixed:
            raise InputError(f"{grid.source} has a column for {quantity}. Remove it, or drop --fixed {quantity}.")
        if quantity in found or quantity in fixed:
            continue
        if near := misspelling_of(quantity, extra):
            raise InputError(
                f"{grid.source}: is {near!r} meant as {name}? Rename it, or pass --column {name}={near!r}."
            )
        if quantity not in _OPTIONAL:
            still = f", or, if it never moved, give its angle with --fixed {quantity}=DEGREES"
            raise InputError(
                f"{grid.source} has no column {name}. It has {listing(grid.titles)}. "
                f"Name yours with --column {name}=NAME{still if quantity in ELEMENTS else ''}."
            )
    if not grid.rows:
        raise InputError(f"{grid.source} has a header but no rows. Save or export it again.")
    for number, cells in grid.rows[-3:]:
        if squash(str(next(filter(None, cells), ""))) in ("total", "sum", "mean", "average"):
            raise InputError(f"{grid.source}, row {number} is a summary, not a reading. Remove it.")
    empty = [name for name in _OPTIONAL if name in found and set(column_cells(grid, found[name])) == {""}]
    if unused := extra + [f"{found[name].title} (empty)" for name in empty]:
        grid.notes.append(f"Columns not used: {listing(unused)}.")
    return {quantity: column for quantity, column in found.items() if quantity not in empty}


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


def _wavelengths(grid: Grid, column: Column, values: Array, unit: str) -> Array:
    wavelength = np.round(values * SCALES[unit or "nm"], 9)  # so that 1.1 µm is 1100 nm exactly
    low, high = WAVELENGTH_RANGE_NM
    if (outside := np.flatnonzero((wavelength < low) | (wavelength > high))).size:
        raise InputError(
            f"{place(grid, outside[0], column)}: {wavelength[outside[0]]:g} nm is outside "
            f"{low} to {high} nm. Correct it, or name the unit, as in wavelength_um."
        )
    return wavelength


def _in_crossed_pairs(angles: Array) -> bool:
    first, second = angles[::2], angles[1::2]
    return len(first) == len(second) and np.allclose(np.abs(second - first), [0, 0, 0, np.pi / 2], atol=1e-3)


def _check_steps(grid: Grid, column: Column, step: Array, wavelength: Array, angles: Array) -> None:
    if (bad := np.flatnonzero((step != np.round(step)) | (np.abs(step) > 2**53))).size:
        raise InputError(
            f"{place(grid, bad[0], column)}: {step[bad[0]]:g} does not count exposures. "
            "Use whole numbers, or rename the column."
        )
    exposures = np.nan_to_num(wavelength) + 1j * step
    _, first, exposure = np.unique(exposures, return_index=True, return_inverse=True)
    # The beams of one exposure differ only in the analyser's angle.
    moved = np.abs(angles[:, :3] - angles[first[exposure], :3]).max(axis=1) > 1e-3
    if (bad := np.flatnonzero(moved)).size:
        twin, _ = grid.rows[first[exposure[bad[0]]]]
        raise InputError(
            f"{place(grid, bad[0], column)}: row {twin} has the same step, which makes the two beams of one "
            "exposure, but their angles differ. Give each exposure its own step."
        )
