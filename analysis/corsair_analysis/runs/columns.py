"""What an open run says about each of its frames, and about its bench."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..optics import Array, Indices

KINDS = ("sky", "lamp", "sample", "disc", "dark")


def flagged(dataset: xr.Dataset, meaning: str) -> NDArray[np.bool_]:
    """Return a mask of where one of the CF flags in ``dataset.flags`` is set. A flag that it lacks is never set."""
    flags = dataset["flags"]
    masks = dict(zip(flags.attrs["flag_meanings"].split(), flags.attrs["flag_masks"], strict=True))
    return np.asarray(flags.values & int(masks.get(meaning, 0)) != 0)


def readback(run: xr.Dataset, element: str) -> Array:
    """Return the angle that was read back from an element's stage for each frame, in radians."""
    return np.asarray(np.radians(run[f"{element}_readback_deg"].values), dtype=float)


def turning_plate_column(run: xr.Dataset, column: str) -> Array:
    """Return a column of angles that describes a turning plate, in radians. Version 1 lacks these, and gives zeros."""
    return np.asarray(np.radians(run[column].values)) if column in run else np.zeros(run.sizes["frame"])


def settings(run: xr.Dataset, table: str, file: str = "bench") -> dict[str, Any]:
    """Return the keys that are set in one table of the run's bench file, or of its plan."""
    return {key: value for key, value in (run.attrs[file].get(table) or {}).items() if value is not None}


def seconds(times: ArrayLike) -> Array:
    """Convert times to seconds since 1970."""
    return np.asarray((np.asarray(times) - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def on_sky(run: xr.Dataset) -> NDArray[np.bool_]:
    """Return a mask of the frames that belong to modulation cycles on the sky."""
    return np.asarray((run["cycle"].values >= 0) & ~flagged(run, "dark") & ~flagged(run, "cu_in"))


def kinds_of(run: xr.Dataset) -> dict[str, NDArray[np.bool_]]:
    """Return a mask of the frames for each of the `KINDS` of light."""
    dark, disc, unit_in, sample = (flagged(run, meaning) for meaning in ("dark", "disc", "cu_in", "sample"))
    lit = ~dark & ~disc
    return {"sky": lit & ~unit_in, "lamp": lit & unit_in & ~sample, "sample": lit & sample, "disc": disc, "dark": dark}


def exposure_ends(run: xr.Dataset) -> NDArray[np.datetime64]:
    """Return the time at which each frame's exposure ended."""
    return np.asarray(run["time_utc"].values + (run["exposure_s"].values * 1e9).astype("timedelta64[ns]"))


NO_FRAMES: Indices = np.empty(0, dtype=np.intp)
