"""How the times of calibrations stand to those of the maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..runs.columns import seconds
from ..runs.periods import Times, iso_utc
from ..stokes.draws import Dated
from ..stokes.drift import Drift

_FAR = np.timedelta64(12, "h")  # from a lone calibration


def _times(layout: xr.Dataset) -> Times | None:
    time = layout.coords.get("time")
    return None if time is None or time.dtype.kind != "M" or time.isnull().any() else np.ravel(time.values)


def drift_through(calibrations: Sequence[Dated], layout: xr.Dataset, draws: int) -> Drift | None:
    """None for a single calibration."""
    if len(calibrations) == 1:
        return None
    if _times(layout) is None:
        raise InputError("The cube does not say when it was taken. Give it a coordinate time, or give one calibration.")
    labels, each, _, times = zip(*calibrations, strict=True)
    return Drift.through(list(seconds(times)), each, labels, draws)


def calibration_attrs(calibrations: Sequence[Dated], layout: xr.Dataset) -> dict[str, Any]:
    """What the products say of their calibrations."""
    first, last, times = calibrations[0], calibrations[-1], _times(layout)
    notes = list(dict.fromkeys(note for each in calibrations for note in each.attrs["notes"]))
    if times is None or first.time is None or last.time is None:
        return first.attrs | {"notes": notes}
    if len(calibrations) == 1:
        if (farthest := np.abs(times - first.time).max()) > _FAR:
            notes.append(
                f"Maps lie up to {farthest / np.timedelta64(1, 'h'):.0f} hours from the calibration, and their errors "
                "leave out its drift. Give calibrations from before and after them."
            )
        return first.attrs | {"notes": notes}

    if outside := int(np.count_nonzero((times < first.time) | (times > last.time))):
        notes.append(
            f"{outside} of {times.size} maps do not lie between two calibrations. They use the nearest, with an error "
            "that assumes no faster drift than that towards the next."
        )
    listed = [
        {"name": each.label, "time_utc": iso_utc(each.time), "calibration_id": each.attrs.get("calibration_id", {})}
        for each in calibrations
        if each.time is not None
    ]
    return first.attrs | {"notes": notes, "calibrations": listed}
