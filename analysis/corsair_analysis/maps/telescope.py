"""The Mueller matrix of the optics before the calibration unit, as draws from its errors."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..measuring.results import MeasurementSource, is_measurement_table, open_measurement
from ..optics import Array
from ..stokes.thresholds import MIN_EFFICIENCY
from ..storage import StrPath
from ..tables.cells import file_grid
from ..tables.grid import filled_width, looks_numeric
from ..tables.header import Column, NoHeader
from ..tables.numbers import read_numbers
from ..tables.text import read_bytes
from .thresholds import LARGEST_MUELLER_ENTRY, SAME_WAVELENGTH, SINGULAR_SD, TELESCOPE_DRAWS

Telescope = MeasurementSource | ArrayLike


def telescope_matrices(source: Telescope, wavelength_nm: float, *, force: bool = False) -> Array:
    """Return draws (draw, 4, 4) of the matrix, divided by their first entry. A matrix without errors gives one draw.

    `source` is what `measure` returned or wrote for a sample, a file with a 4 × 4 table, or a 4 × 4 array. `force`
    accepts a measurement's nearest wavelength.
    """
    name = str(source) if isinstance(source, str | os.PathLike) else "The telescope's matrix"
    if isinstance(source, str | os.PathLike) and not Path(source).is_dir() and not is_measurement_table(source):
        matrices = _normalised(_typed_matrix(source), name)
    elif isinstance(source, str | os.PathLike | xr.Dataset):
        matrices = _measured(open_measurement(source), wavelength_nm, force, name)
    else:
        matrices = _normalised(source, name)
    left, strengths, right = np.linalg.svd(matrices.mean(axis=0))
    spread = (left[:, -1] @ matrices @ right[-1]).std()
    if strengths[-1] < max(MIN_EFFICIENCY, SINGULAR_SD * spread):
        raise InputError(
            f"{name} is too near singular to undo: it passes {strengths[-1]:.2g} ± {spread:.1g} of one Stokes vector, "
            "as a polariser or a depolariser would. Check that it is the telescope's matrix."
        )
    return matrices


def _typed_matrix(path: StrPath) -> Array:
    """Read a table of four rows of four numbers, which may have a header and a column of labels."""
    grid = file_grid(read_bytes(path), Path(path).name, NoHeader(), None, None)
    labels = int(not any(looks_numeric(cells[0]) for _, cells in grid.rows))
    width = max((filled_width(cells) for _, cells in grid.rows), default=labels) - labels
    if (len(grid.rows), width) != (4, 4):
        unread = f" Row {grid.skipped[-1]} was not read as numbers." if grid.skipped else ""
        raise InputError(
            f"{path} has {len(grid.rows)} rows of {width} numbers, but a Mueller matrix has 4 of 4.{unread} Correct "
            "it, or give what `corsair measure --mueller` wrote."
        )
    row_labels = [cells[0] for _, cells in grid.rows]
    for names in (row_labels, *(cells for _, cells in grid.preamble)):
        letters = "".join(re.findall(r"(?<![A-Z])[IQUV](?=(?:IN|OUT)?(?![A-Z]))", " ".join(map(str, names)).upper()))
        if sorted(letters) == sorted("IQUV") and letters != "IQUV":
            raise InputError(f"{path} is in the order {', '.join(letters)}. Put it in the order I, Q, U, V.")
    if all(re.search(r"(?<![a-z])in(put)?(?![a-z])", str(label).lower()) for label in row_labels):
        raise InputError(f"{path} has a row for each input. Transpose it, so that each row is an output.")
    return read_numbers(grid, {"matrix": Column(labels, "matrix", "", count=4)}, None)[0]["matrix"]


def _normalised(given: object, name: str) -> Array:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be 4 × 4 finite numbers, with no NaN. Correct it.")
    if matrix[0, 0] <= 0 or np.abs(matrix).max() > LARGEST_MUELLER_ENTRY * matrix[0, 0]:
        raise InputError(f"{name} is no Mueller matrix: its first entry must be positive, and the largest. Correct it.")
    return np.asarray(matrix[None] / matrix[0, 0])


def _measured(measurement: xr.Dataset, wavelength_nm: float, force: bool, name: str) -> Array:
    if measurement.attrs["kind"] != "mueller":
        raise InputError(f"{name} holds Stokes vectors, not a Mueller matrix. Measure with --mueller.")
    known = measurement["wavelength_nm"].values
    distance = np.nan_to_num(np.abs(known / wavelength_nm - 1))  # a measurement that states none fits any
    if distance.min() > SAME_WAVELENGTH and not force:
        raise InputError(
            f"{name} is for another wavelength (the nearest is {known[distance.argmin()]:g} nm), not "
            f"{wavelength_nm:g} nm. Measure there, or pass --force to use the nearest."
        )
    nearest = measurement.isel(wavelength_nm=distance.argmin())
    mean, covariance = nearest["mueller"].values, nearest["mueller_covariance"].values.reshape(16, 16)
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        reason = str(nearest["warnings"].values).partition("\n")[0]
        raise InputError(f"{name} has entries that are NaN, and all 16 are needed. {reason}")
    variances, directions = np.linalg.eigh(covariance[1:, 1:])
    root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
    # These have exactly the mean and covariance that they are drawn from.
    normals = np.random.default_rng(0).standard_normal((TELESCOPE_DRAWS, 15))
    normals -= normals.mean(axis=0)
    normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / TELESCOPE_DRAWS)).T
    return np.asarray(mean + np.pad(normals @ root, ((0, 0), (1, 0))).reshape(-1, 4, 4))
