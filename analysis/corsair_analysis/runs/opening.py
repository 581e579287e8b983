"""Reading the runs that the daemon records, with plain xarray."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..optics import Array
from ..outputs import StrPath
from ..stores import check_format, open_store

RUN_FORMAT, NEWEST_VERSION = "corsair-run", 2


def is_run(path: StrPath) -> bool:
    """Whether `path` is a store that the daemon recorded."""
    try:
        return bool(json.loads(Path(path, "zarr.json").read_bytes())["attributes"]["format"] == RUN_FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def open_run(path: StrPath) -> xr.Dataset:
    """Open a recorded run, finished or still growing. Frames are read only when they are used.

    Parameters
    ----------
    path
        The run's ``.zarr`` folder.

    Returns
    -------
    xarray.Dataset
        ``frames(frame, row, column)`` in raw counts, with times, angles and flags for each frame.
    """
    run = check_format(open_store(path), RUN_FORMAT, path, NEWEST_VERSION)
    # Zarr reads an absent file as zeros. The recorder, known by its shards, leaves none out.
    for name, variable in run.variables.items() if run["frames"].encoding.get("shards") else ():
        per_file = (variable.encoding["shards"] or variable.encoding["chunks"])[0]
        files = sum(file.is_file() for file in Path(path, str(name)).rglob("*")) - 1  # less its metadata
        if files * per_file < run.sizes["frame"]:
            raise InputError(f"{path} lacks some files of {name}. Copy it again, or run corsair verify.")
    return run


def flagged(dataset: xr.Dataset, meaning: str) -> NDArray[np.bool_]:
    """Where one of the CF flags in ``dataset.flags`` is set. One that its version lacks is set nowhere."""
    flags = dataset["flags"]
    masks = dict(zip(flags.attrs["flag_meanings"].split(), flags.attrs["flag_masks"], strict=True))
    return np.asarray(flags.values & int(masks.get(meaning, 0)) != 0)


def readback(run: xr.Dataset, element: str) -> Array:
    """The angle in radians at which an element stood in each frame."""
    return np.asarray(np.radians(run[f"{element}_readback_deg"].values), dtype=float)


def turned(run: xr.Dataset, column: str) -> Array:
    """A column about the turning plate, in radians. In version 1, which lacks them, it never turned."""
    return np.asarray(np.radians(run[column].values)) if column in run else np.zeros(run.sizes["frame"])


def same_exposure(first: ArrayLike, second: float) -> NDArray[np.bool_]:
    """Whether exposure times are near enough to share a dark."""
    return np.isclose(first, second, rtol=1e-3, atol=0)


def settings(run: xr.Dataset, table: str, file: str = "bench") -> dict[str, Any]:
    """The keys that are set in one table of the run's bench or plan."""
    return {key: value for key, value in (run.attrs[file].get(table) or {}).items() if value is not None}
