"""What the frames of a quick-look stand for. Each function here also serves a run of raw frames.

A quick-look is a run that the daemon makes from one interval of another. Each of its values is the mean of one column
over several rows and several like frames, in the counts of one pixel. So it is corrected as a raw frame is, but has
less noise, by the square root of its *weight*: the number of raw values in the mean.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..optics import Array
from .columns import settings, turning_plate_column
from .thresholds import NOTED_BIN_TURN_DEG

NEWEST_QUICKLOOK = 1


def is_quicklook(run: xr.Dataset) -> bool:
    return "quicklook" in run.attrs


def with_quicklook_columns(columns: xr.Dataset) -> xr.Dataset:
    """Add to a quick-look's columns the number of raw frames in each frame, and the start and end of its interval."""
    if not is_quicklook(columns) or "coadded" in columns:
        return columns
    described = columns.attrs["quicklook"]
    if described["version"] > NEWEST_QUICKLOOK:
        raise InputError("A quick-look was written by newer software. Upgrade corsair-polarimeter.")
    place = columns["step"].values - columns.attrs["first_step"]
    start, end = (np.full(place.size, time, "datetime64[ns]") for time in described["time_utc"])
    # The step of a damaged record may be any number, but such a frame is never used.
    counts = np.take(described["frames"] or [1], place, mode="clip")
    return columns.assign(coadded=("frame", counts), interval_start=("frame", start), interval_end=("frame", end))


def coadded(run: xr.Dataset) -> Array:
    """Return the number of raw frames that each frame is the mean of."""
    return np.asarray(run["coadded"].values, dtype=float) if "coadded" in run else np.ones(run.sizes["frame"])


def binned_rows(attrs: Mapping[str, Any]) -> int:
    """Return the number of the detector's rows in each row of a run with these attributes."""
    return int(attrs.get("quicklook", {}).get("rows", 1))


def detector_rows(run: xr.Dataset) -> int:
    """Return the number of rows in a raw frame. A quick-look drops the last of them if they do not fill a bin."""
    return int(run.attrs.get("quicklook", {}).get("detector_rows", run.sizes["row"]))


def frame_weights(run: xr.Dataset) -> Array:
    """Return the number of raw values that each value of each frame is the mean of."""
    return coadded(run) * binned_rows(run.attrs)


def row_offsets(run: xr.Dataset) -> Array:
    """Return how many of the detector's rows the middle of each row lies from the middle of the detector."""
    return np.asarray((np.arange(run.sizes["row"]) + 0.5) * binned_rows(run.attrs) - detector_rows(run) / 2)


def slit_span(run: xr.Dataset) -> tuple[float, float]:
    """Return the places of the first and the last row, on a scale on which the detector's run from -1 to 1."""
    first, last = 2 * row_offsets(run)[[0, -1]] / max(detector_rows(run) - 1, 1)
    return (first, last) if is_quicklook(run) else (-1.0, 1.0)


def binning_notes(run: xr.Dataset) -> list[str]:
    """Return a note on the error that comes of binning rows which saw a turning plate at different angles.

    If the plate turns by X across a bin whose brightness changes by a fraction c, then the light's mean angle is
    c X / 12 from the middle one. The azimuth is off by about twice that.
    """
    rate = np.abs(plate_motion(run)[1]).max(initial=0)
    across_deg = np.degrees(rate * _row_delay_s(run) * binned_rows(run.attrs))
    if binned_rows(run.attrs) == 1 or across_deg < NOTED_BIN_TURN_DEG:
        return []
    return [
        f"The plate turns by {across_deg:.2g}° while the rows of one bin are read out. Where the brightness changes by "
        f"half across a bin, the azimuth is off by {across_deg / 12:.1g}°, which its error leaves out."
    ]


def _row_delay_s(run: xr.Dataset) -> float:
    """Return how much later each of the detector's rows is exposed than the one before it."""
    return float(settings(run, "detector").get("rolling_readout_s", 0.0) / max(detector_rows(run) - 1, 1))


def plate_motion(run: xr.Dataset) -> tuple[Array, Array]:
    """Return the angle through which the plate turned for one row of each frame, and its rate, in radians and seconds.

    Under a rolling read-out, the r rows of a bin are exposed one after the other, each a time t later. To second order,
    that widens a sweep S at the rate ω to √(S² + (r² - 1) ω² t²).
    """
    sweep = turning_plate_column(run, "pol_wp_sweep_deg")
    rate = sweep / run["exposure_s"].values
    spread = np.sqrt(binned_rows(run.attrs) ** 2 - 1) * rate * _row_delay_s(run)
    return np.copysign(np.hypot(sweep, spread), sweep), rate
