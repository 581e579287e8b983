"""Sorting a run's modulation cycles into maps."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Indices
from .opening import flagged

Moment = str | datetime | np.datetime64


def _moment(value: Moment) -> np.datetime64:
    try:
        moment = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"{value!r} is not a time. Write it as 2030-01-31T12:00:00 (UTC).") from error
    if isinstance(moment, datetime) and moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(moment)


def groups(frames: Indices, key: NDArray[Any]) -> list[Indices]:
    """`frames`, parted by the value of their `key`, in its order."""
    order = np.argsort(key, kind="stable")
    return np.split(frames[order], np.flatnonzero(np.diff(key[order])) + 1)


def frames_of_maps(
    run: xr.Dataset, cadence_s: float | None, start: Moment | None, end: Moment | None
) -> tuple[list[Indices], list[str]]:
    """The frames of each map, and notes on their cycles. A cycle belongs to the map in which it begins."""
    if cadence_s is not None and not 0 < cadence_s < np.inf:
        raise InputError(f"The cadence is {cadence_s:g} s. Give a positive number of seconds.")
    number = run["cycle"].values
    sky = np.flatnonzero((number >= 0) & ~flagged(run, "dark") & ~flagged(run, "cu_in"))
    _, first, cycle, length = np.unique(number[sky], return_index=True, return_inverse=True, return_counts=True)
    whole, began = length == run["cycle_length"].values[sky[first]], run["time_utc"].values[sky[first]]
    if not whole.any():
        raise InputError("The run has no whole modulation cycle on the sky. Record a plan with a modulate step.")

    origin = began.min() if start is None else _moment(start)
    chosen = (began >= origin) & (True if end is None else began < _moment(end))
    used = (chosen & whole)[cycle]
    if not used.any():
        times = " to ".join(np.datetime_as_string([began[whole].min(), began[whole].max()], "s"))
        raise InputError(f"No whole cycle begins in the chosen time range. They begin from {times} UTC.")

    notes = []
    if incomplete := (chosen & ~whole).sum():
        notes.append(f"{incomplete} of {chosen.sum()} cycles are incomplete, and were left out.")
    if flagged(run, "interrupted")[sky[used]].any():
        notes.append("Some cycles were interrupted. The pixels that they reach are flagged.")
    elapsed = (began[cycle[used]] - origin) / np.timedelta64(1, "s")
    return groups(sky[used], elapsed // (cadence_s or np.inf)), notes
