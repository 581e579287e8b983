"""Sorting a run's modulation cycles into maps."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Indices
from .fields import exposure_ends, flagged, on_sky
from .periods import Period, written

_CLOCK_STEP = np.timedelta64(1, "s")


def groups(frames: Indices, key: NDArray[Any]) -> list[Indices]:
    """`frames`, parted by the value of their `key`, in its order."""
    order = np.argsort(key, kind="stable")
    return np.split(frames[order], np.flatnonzero(np.diff(key[order])) + 1)


def frames_of_maps(run: xr.Dataset, cadence_s: float | None, period: Period) -> tuple[list[Indices], list[str]]:
    """The frames of each map, and notes on their cycles. A cycle belongs to the map in which it begins."""
    if cadence_s is not None and not 0 < cadence_s < np.inf:
        raise InputError(f"The cadence is {cadence_s:g} s. Give a positive number of seconds.")
    sky = np.flatnonzero(on_sky(run))
    numbers = run["cycle"].values[sky]
    _, first, cycle, length = np.unique(numbers, return_index=True, return_inverse=True, return_counts=True)
    whole, began = length == run["cycle_length"].values[sky[first]], run["time_utc"].values[sky[first]]
    if not whole.any():
        reasons = " ".join(run.attrs["notes"]) or "Record a plan with a modulate step."
        raise InputError(f"The run has no whole modulation cycle on the sky. {reasons}")

    chosen = period.holds(began)
    used = (chosen & whole)[cycle]
    if not used.any():
        times = f"{written(began[whole].min())} to {written(began[whole].max())}"
        raise InputError(f"No whole cycle begins in the chosen time range. They begin from {times} UTC.")

    notes = []
    if incomplete := (chosen & ~whole).sum():
        notes.append(f"{incomplete} of {chosen.sum()} cycles are incomplete, and were left out.")
    if flagged(run, "interrupted")[sky[used]].any():
        notes.append("Some cycles were interrupted. The pixels that they reach are flagged.")
    times = began[cycle[used]]
    if (set_back := np.flatnonzero(np.diff(times) < -_CLOCK_STEP)).size:
        notes.append(
            f"The clock goes back, from {written(times[set_back[0]])} to {written(times[set_back[0] + 1])} UTC. Maps "
            "keep the order of their frames, but some of their times are wrong, and darks and calibrations go by those."
        )
    if cadence_s is None:
        return [sky[used]], notes
    origin = began.min() if period.start is None else period.start
    interval = (times - origin) / np.timedelta64(1, "s") // cadence_s
    begins_a_map = np.diff(interval) != 0
    begins_a_map[set_back] = True
    return np.split(sky[used], np.flatnonzero(begins_a_map) + 1), notes


def time_axes(run: xr.Dataset, planned: list[Indices], kept: list[Indices]) -> dict[str, Any]:
    """The times of some maps, and the exposure of the frames that they have `kept`."""
    time, exposure, scan = (run[name].values for name in ("time_utc", "exposure_s", "scan_deg"))
    ends = exposure_ends(run)
    spans = [frames if frames.size else whole for frames, whole in zip(kept, planned, strict=True)]
    start, end = np.array([time[frames].min() for frames in spans]), np.array([ends[frames].max() for frames in spans])
    exposed = np.array([exposure[frames].sum() for frames in kept])
    positions = np.array([np.unique(scan[frames]).size for frames in spans])
    return {
        "time": start + (end - start) / 2,
        "time_start": ("time", start),
        "time_end": ("time", end),
        "exposure_s": ("time", exposed / positions),
        "exposing_share": ("time", exposed / ((end - start) / np.timedelta64(1, "s"))),
    }
