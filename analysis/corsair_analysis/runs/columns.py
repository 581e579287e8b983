"""What an open run says of each frame, and of its bench."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..optics import Array, Indices

KINDS = ("sky", "lamp", "sample", "disc", "dark")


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


def seconds(times: ArrayLike) -> Array:
    """Since 1970."""
    return np.asarray((np.asarray(times) - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def on_sky(run: xr.Dataset) -> NDArray[np.bool_]:
    """The frames of modulation cycles on the sky."""
    return np.asarray((run["cycle"].values >= 0) & ~flagged(run, "dark") & ~flagged(run, "cu_in"))


def kinds_of(run: xr.Dataset) -> dict[str, NDArray[np.bool_]]:
    """Which frames are of each of the `KINDS`."""
    dark, disc, unit_in, sample = (flagged(run, meaning) for meaning in ("dark", "disc", "cu_in", "sample"))
    lit = ~dark & ~disc
    return {"sky": lit & ~unit_in, "lamp": lit & unit_in & ~sample, "sample": lit & sample, "disc": disc, "dark": dark}


def exposure_ends(run: xr.Dataset) -> NDArray[np.datetime64]:
    return np.asarray(run["time_utc"].values + (run["exposure_s"].values * 1e9).astype("timedelta64[ns]"))


NO_FRAMES: Indices = np.empty(0, dtype=np.intp)
