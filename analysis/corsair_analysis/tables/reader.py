"""From a table to measurements: which columns are needed, and whether their values make sense."""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..measurements import BenchRecord, Measurements
from ..optics import Array, Indices
from ..storage import StrPath, paths_among
from . import thresholds
from .angles import AngleOptions, angle_options, plate_sweeps, state_angles
from .cells import array_grid, file_grid
from .grid import CellGrid
from .header import (
    NAMES,
    OTHER_READINGS,
    SCALES,
    SPELLINGS,
    Column,
    HeaderReader,
    letters_and_digits,
    listing,
    misspelling_of,
    remedy_for,
    unit_of,
)
from .numbers import REMOVABLE, column_cells, place, read_numbers
from .row_filters import Where, keep_rows, refuse_mixed_bands
from .text import read_bytes

if TYPE_CHECKING:
    import pandas

TableSource: TypeAlias = "StrPath | pandas.DataFrame | Mapping[str, ArrayLike]"

_EXTRAS = ("intensity_90", "monitor", "pol_wp_sweep")
_OPTIONAL = ("pol_lp", "wavelength", "step", *_EXTRAS)


def read_table(
    source: TableSource,
    *,
    columns: Mapping[str, str] | None = None,
    fixed_deg: Mapping[str, float | str] | None = None,
    sweep_deg: Mapping[str, tuple[float, float]] | None = None,
    where: Where | None = None,
    scale: Mapping[str, float] | None = None,
    shift_deg: Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    unit_optional: bool = False,
) -> Measurements:
    """Read calibration measurements from a table.

    Parameters
    ----------
    source
        A CSV, TSV, whitespace-separated or xlsx file, a DataFrame, or a mapping from names to arrays. Its
        columns are ``cu_lp_deg``, ``cu_wp_deg``, ``pol_wp_deg`` and ``intensity``, and optionally
        ``pol_lp_deg``, ``intensity_90``, ``monitor``, ``pol_wp_sweep_deg``, ``wavelength_nm`` and ``step``. Angles may
        be ``_rad`` instead, and those of the calibration unit may be ``out``.
    columns
        Our names mapped to the table's own, such as ``{"cu_wp_deg": "Motor 2"}``, or to numbers from 1:
        ``"#1"``, or ``"#2-#62"`` for successive states in each row.
    fixed_deg
        The angles of elements that never moved and have no column, such as ``{"cu_lp": 45, "cu_wp": "out"}``.
    sweep_deg
        The start and step of elements that moved evenly and have no column, such as ``{"cu_wp": (0, 6)}``.
    where
        The value, or values, that a row must have in a column to be read, such as ``{"FILTER": 675}``.
    scale, shift_deg
        Corrections to an element's angles, which are multiplied and then added to: ``{"cu_wp": -1}`` for a stage
        that turns backwards, ``{"pol_lp": 90}`` for a crossed analyser. A calibration stores them, and `measure`
        takes from it those that are not given here.
    decimal
        ``"."`` or ``","``. Needed only where every number can be read both ways.
    encoding
        Needed only for column names in a code page other than Windows-1252.
    unit_optional
        Take a table that mentions neither `cu_lp` nor `cu_wp` to have no calibration unit in the beam.

    Returns
    -------
    Measurements
        What `calibrate` takes. Its `notes` say what was assumed or left out.

    Raises
    ------
    InputError
        If the table is wrong or ambiguous. The message names the row, the column and the cause.

    Examples
    --------
    A table with its own name for the intensity, from a bench whose calibration polariser stood at 45°:

    >>> from pathlib import Path
    >>> _ = Path("bench.csv").write_text("cu_wp_deg;pol_wp_deg;Power\\n0;0;0,51\\n6;30;0,31\\n")
    >>> table = read_table("bench.csv", columns={"intensity": "Power"}, fixed_deg={"cu_lp": 45})
    >>> table.intensity
    array([0.51, 0.31])
    >>> np.degrees(table.angles[1]).round()  # cu_lp, cu_wp, pol_wp, pol_lp
    array([45.,  6., 30.,  0.])
    """
    header = HeaderReader(columns or {})
    options = angle_options(fixed_deg or {}, sweep_deg or {}, scale or {}, shift_deg or {})
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source)
        grid = file_grid(data, Path(source).name, header, encoding, decimal)
    else:
        data, grid = b"", array_grid(source, "table")
    found = _take_units_row(grid, header.columns(grid.titles, grid.source))
    used = {index for column in found.values() for index in column.indices} | keep_rows(grid, found, where or {})
    if unit_optional and {*found, *options.sweeps}.isdisjoint(REMOVABLE):
        options = replace(options, sweeps={**options.sweeps, **dict.fromkeys(REMOVABLE, (np.nan, 0.0))})
        grid.notes.append("The table mentions no calibration unit, which was taken to be out of the beam.")
    found = _check_columns(grid, found, used, options)
    cells, units = read_numbers(grid, found, decimal)

    # From here on, a row of several states counts as several rows.
    shape = len(grid.rows), found["intensity"].count
    values = {quantity: np.broadcast_to(x, shape).flatten() for quantity, x in cells.items()}
    wavelength = np.full(shape, np.nan)
    if "wavelength" in found:
        wavelength[:] = _wavelengths(grid, found["wavelength"], cells["wavelength"], units["wavelength"])
    refuse_mixed_bands(grid, used, wavelength[:, 0])
    row_step = _whole_steps(grid, found["step"], cells["step"]) if "step" in found else np.arange(shape[0])
    angles = state_angles(grid, found, values, units, options, _sweep_positions(row_step, wavelength))
    if "monitor" in found and (unlit := np.flatnonzero(cells["monitor"] <= 0)).size:
        raise InputError(f"{place(grid, unlit[0], found['monitor'])}: the monitor saw no light. Remove the row.")

    table = Measurements(
        angles=angles,
        intensity=values["intensity"],
        wavelength_nm=wavelength.ravel(),
        step=(row_step[:, None] * shape[1] + np.arange(shape[1])).ravel(),
        row=np.repeat([number for number, _ in grid.rows], shape[1]),
        source=grid.source,
        monitor=values.get("monitor"),
        sweep=plate_sweeps(grid, found, values, units, options),
        paths=tuple(str(path.absolute()) for path in paths_among(source)),
        bench=BenchRecord(options.scales, options.shifts_deg),
    )
    if "step" in found:
        _check_beams(table, found["step"])
    elif "intensity_90" not in found and _in_crossed_pairs(angles):
        grid.notes.append(
            "Rows come in pairs with crossed analysers, and each was taken as an exposure of its own. "
            "If they are the two beams of one, give each pair the same number in a column named step."
        )
    if "intensity_90" in found:
        table = _with_second_beam(table, values["intensity_90"])
    content = data or np.column_stack([table.angles, table.intensity, table.wavelength_nm, table.step]).tobytes()
    return replace(table, sha256=hashlib.sha256(content).hexdigest(), notes=tuple(grid.notes))


def _sweep_positions(row_step: Indices, wavelength: Array) -> Array:
    """Return how many steps a swept element has made before each state, given the wavelengths (row, state).

    A sweep starts again in each row that holds several states, and otherwise at each wavelength. Rows that share a step
    are the beams of one exposure, and share a position.
    """
    rows, states = wavelength.shape
    if states > 1:
        return np.tile(np.arange(states, dtype=float), rows)
    exposures, exposure = np.unique(np.nan_to_num(wavelength[:, 0]) + 1j * row_step, return_inverse=True)
    first_of_wavelength = np.searchsorted(exposures.real, exposures.real)
    return np.asarray(exposure - first_of_wavelength[exposure], dtype=float)


def _with_second_beam(table: Measurements, second: Array) -> Measurements:
    """Follow each reading with that of the `second` beam, whose analyser is 90° further."""
    both = table.subset(np.repeat(np.arange(len(second)), 2))
    beam_angle = np.tile([0, np.pi / 2], len(second))
    both.angles[:, 3] += beam_angle
    both.intensity[1::2] = second
    return replace(both, beam_angle=beam_angle)


def _take_units_row(grid: CellGrid, found: dict[str, Column]) -> dict[str, Column]:
    """Move a row of units, if one follows the header, out of the rows and into the columns."""
    first = replace(grid, rows=grid.rows[:1])
    cells = {quantity: "".join(map(str, column_cells(first, column))) for quantity, column in found.items()}
    named = any(letters_and_digits(cell) in SPELLINGS.get(quantity, ()) for quantity, cell in cells.items())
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


def _check_columns(
    grid: CellGrid, found: dict[str, Column], used: set[int], options: AngleOptions
) -> dict[str, Column]:
    """Refuse a table that lacks rows or a needed column, note the unused columns, and return the used ones."""
    extra = [title for index, title in enumerate(grid.titles) if title and index not in used]
    for quantity, name in NAMES.items():
        if quantity in found and quantity in options.sweeps:
            option = options.option_for(quantity)
            raise InputError(f"{grid.source} has a column for {quantity}. Remove it, or drop {option} {quantity}.")
        if quantity in found or quantity in options.sweeps or quantity in _EXTRAS:
            continue
        if near := misspelling_of(quantity, extra):
            raise InputError(
                f"{grid.source}: is {near!r} meant as {name}? Rename it, or pass --column {name}={near!r}."
                + OTHER_READINGS * (quantity == "intensity")
            )
        if quantity not in _OPTIONAL:
            raise InputError(
                f"{grid.source} has no column {name}. It has {listing(grid.titles)}. {remedy_for(quantity)}"
            )
    states = found["intensity"].count
    for quantity, column in found.items():
        allowed = {"intensity_90": (states,), "step": (1,), "wavelength": (1,)}.get(quantity, (1, states))
        if column.count not in allowed:
            raise InputError(f"--column gives {quantity} {column.count} columns, where it needs {allowed[-1]}.")
    if not grid.rows:
        raise InputError(f"{grid.source} has a header but no rows. Save or export it again.")
    for number, cells in grid.rows[-thresholds.SUMMARY_ROWS :]:
        if letters_and_digits(str(next(filter(None, cells), ""))) in ("total", "sum", "mean", "average"):
            raise InputError(f"{grid.source}, row {number} is a summary, not a reading. Remove it.")
    empty = [name for name in _OPTIONAL if name in found and set(column_cells(grid, found[name])) == {""}]
    if unused := extra + [f"{found[name].title} (empty)" for name in empty]:
        grid.notes.append(f"Columns not used: {listing(unused)}.")
    return {quantity: column for quantity, column in found.items() if quantity not in empty}


def _wavelengths(grid: CellGrid, column: Column, values: Array, unit: str) -> Array:
    """Convert a column of wavelengths to nanometres, and refuse any that is implausible."""
    wavelength = np.round(values * SCALES[unit or "nm"], 9)  # so that 1.1 µm is 1100 nm exactly
    low, high = thresholds.WAVELENGTH_RANGE_NM
    if (outside := np.flatnonzero((wavelength < low) | (wavelength > high))).size:
        raise InputError(
            f"{place(grid, outside[0], column)}: {wavelength.flat[outside[0]]:g} nm is outside "
            f"{low} to {high} nm. Correct it, or name the unit, as in wavelength_um."
        )
    return wavelength


def _in_crossed_pairs(angles: Array) -> bool:
    """Whether the rows come in pairs that differ only by 90° of the analyser, as the two beams of an exposure would."""
    first, second = np.nan_to_num(angles[::2]), np.nan_to_num(angles[1::2])
    return len(first) == len(second) and np.allclose(
        np.abs(second - first), [0, 0, 0, np.pi / 2], atol=thresholds.SAME_ANGLE_RAD
    )


def _whole_steps(grid: CellGrid, column: Column, cells: Array) -> Indices:
    """Return the column ``step`` as integers, and refuse a value that is not a whole number."""
    step = cells[:, 0]
    if (bad := np.flatnonzero((step != np.round(step)) | (np.abs(step) > 2**53))).size:
        raise InputError(
            f"{place(grid, bad[0], column)}: {step[bad[0]]:g} does not count exposures. "
            "Use whole numbers, or rename the column."
        )
    return step.astype(np.int64)


def _check_beams(table: Measurements, column: Column) -> None:
    """Refuse rows that share a wavelength and a step, and so are one exposure, but differ in more than the analyser."""
    exposures = np.nan_to_num(table.wavelength_nm) + 1j * table.step
    _, first, exposure = np.unique(exposures, return_index=True, return_inverse=True)
    first_beam = first[exposure]
    same = np.isclose(
        table.angles[:, :3], table.angles[first_beam, :3], rtol=0, atol=thresholds.SAME_ANGLE_RAD, equal_nan=True
    )
    if (bad := np.flatnonzero(~same.all(axis=1))).size:
        row, other = table.row[bad[0]], table.row[first_beam[bad[0]]]
        raise InputError(
            f"{table.source}, row {row}, column {column.title!r}: row {other} has the "
            "same step, which makes the two beams of one exposure, but their angles differ. Give each exposure its "
            "own step, or keep one series with --where."
        )
