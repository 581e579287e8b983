"""Choosing the frames of one interval, and which of them are averaged into each frame of its quick-look."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import thresholds
from ..store.layout import ELEMENTS, FrameFlag

Records = np.ndarray[Any, np.dtype[np.void]]
Indices = NDArray[np.intp]

_READBACKS = [f"{name}_readback_deg" for name in ELEMENTS]
_WITHOUT_OPTICS = FrameFlag.DARK | FrameFlag.DISC


def cycles_in(records: Records) -> list[Indices]:
    """Cut consecutive records into modulation cycles. A frame that is in no cycle counts as a cycle of one frame."""
    cycle = records["cycle"]
    starts = np.flatnonzero((np.diff(cycle) != 0) | (cycle[1:] < 0)) + 1
    return np.split(np.arange(len(records)), starts) if len(records) else []


def is_whole(records: Records, cycle: Indices) -> bool:
    return bool(len(cycle) == max(records["cycle_length"][cycle[0]], 1))


def count_in_interval(records: Records, cycles: list[Indices], interval_s: float) -> int:
    """Return how many cycles begin within `interval_s` of the first.

    An interval also ends where the computer was restarted or its clock stepped, since times on both sides of that
    have no meaningful mean.
    """
    first = records[[cycle[0] for cycle in cycles]]
    elapsed_s = first["time_monotonic"] - first["time_monotonic"][0]
    by_utc_s = (first["time_utc"] - first["time_utc"][0]) / 1e9
    waits_s = np.diff(elapsed_s, prepend=0)
    has_stepped = (waits_s < 0) | (np.abs(np.diff(by_utc_s, prepend=0) - waits_s) > thresholds.QUICKLOOK_CLOCK_STEP_S)
    return int(np.argmax(np.append((elapsed_s >= interval_s) | has_stepped, True)))


def alike_cycles(records: Records, cycles: list[Indices]) -> list[Indices]:
    """Sort whole cycles into groups (cycle, place in the cycle), each of which is to be averaged into one cycle.

    Cycles are alike if they have the same light, exposures and commanded angles, and nearly the same read-backs. So the
    two halves of a plate's turn stay apart, and the wobble of a wedged plate can still cancel. Darks and disc frames
    are alike at any angles. Each group is then cut into consecutive repeats, whose scatter measures the noise.

    Nothing is averaged across a frame of the calibration unit. Those are all kept, each in its place in the flight.
    """
    settings = ["exposure_s", *(f"{name}_deg" for name in ELEMENTS)]
    groups: dict[object, list[list[Indices]]] = {}
    calibration_frames = 0
    for cycle in cycles:
        own = records[cycle]
        flags = own["flags"] & int(~FrameFlag.SATURATED)
        calibration_frames += bool(flags[0] & FrameFlag.CU_IN)
        if flags[0] & _WITHOUT_OPTICS:
            key: object = calibration_frames, flags[0] & _WITHOUT_OPTICS, own["exposure_s"][0]
        else:
            key = calibration_frames, flags.tobytes(), *(own[name].tobytes() for name in settings)
        candidates = groups.setdefault(key, [])
        if alike := next((group for group in candidates if _have_same_angles(own, records[group[0]])), None):
            alike.append(cycle)
        else:
            candidates.append([cycle])
    stacks = [np.array(group) for candidates in groups.values() for group in candidates]
    repeats = [
        part for stack in stacks for part in np.array_split(stack, min(len(stack), thresholds.QUICKLOOK_REPEATS))
    ]
    return sorted(repeats, key=lambda part: records["step"][part[:, 0]].mean())


def _have_same_angles(cycle: Records, other: Records) -> bool:
    if cycle["flags"][0] & _WITHOUT_OPTICS:
        return True
    differences = np.array([cycle[name] - other[name] for name in (*_READBACKS, "pol_wp_sweep_deg")])
    return not (np.abs(_wrapped(differences)) > thresholds.QUICKLOOK_SAME_ANGLE_DEG).any()


def mean_record(records: Records) -> Records:
    """Return, as an array of one, the record of the mean of some frames that `alike_cycles` has put in one place."""
    mean = records[:1].copy()
    mean["flags"] = np.bitwise_or.reduce(records["flags"])
    mean["time_utc"] += round(np.mean(records["time_utc"] - mean["time_utc"]))
    for name in ("time_monotonic", "temperature_c", "pol_wp_sweep_deg", "pol_wp_readback_sd_deg"):
        mean[name] = records[name].mean()
    for name in () if mean["flags"][0] & _WITHOUT_OPTICS else _READBACKS:
        mean[name] += _wrapped(records[name] - mean[name]).mean()
    return mean


def _wrapped(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    return (degrees + 180) % 360 - 180
