"""Sorting a run's frames: whole modulation cycles into maps, and the frames of a map into modulation states."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Scheme
from ..runs.columns import exposure_ends, flagged, on_sky, readback, turning_plate_column
from ..runs.periods import Period, Times, iso_utc
from ..runs.quicklook import binned_rows, coadded, is_quicklook, plate_motion
from ..runs.thresholds import CLOCK_STEP_S
from . import thresholds
from .geometry import Readout
from .scheme import ModulationSequence, build_scheme, repeat_shares, state_angles_deg, whole_turns


def groups(frames: Indices, key: NDArray[Any]) -> list[Indices]:
    """Split `frames` into groups that have equal values of `key`, in rising order of that value."""
    order = np.argsort(key, kind="stable")
    return np.split(frames[order], np.flatnonzero(np.diff(key[order])) + 1)


def frames_of_maps(run: xr.Dataset, cadence_s: float | None, period: Period) -> tuple[list[Indices], list[str]]:
    """Return the sky frames of each map, and notes on cycles that are incomplete, interrupted or out of order.

    Only whole cycles that begin in the `period` are used. There is one map for each interval of `cadence_s` in which a
    cycle begins, or a single map without a cadence. In a series, a new map also begins where the clock goes back.
    The cycles of a quick-look stay together, and count as beginning with its interval.
    """
    if cadence_s is not None and not 0 < cadence_s < np.inf:
        raise InputError(f"The cadence is {cadence_s:g} s. Give a positive number of seconds.")
    sky = np.flatnonzero(on_sky(run))
    numbers = run["cycle"].values[sky]
    _, first, cycle, length = np.unique(numbers, return_index=True, return_inverse=True, return_counts=True)
    whole, began = length == run["cycle_length"].values[sky[first]], _extents(run)[0][sky[first]]
    if not whole.any():
        reasons = " ".join(run.attrs["notes"]) or "Record a plan with a modulate step."
        raise InputError(f"The run has no whole modulation cycle on the sky. {reasons}")

    chosen = period.holds(began)
    used = (chosen & whole)[cycle]
    if not used.any():
        times = f"{iso_utc(began[whole].min())} to {iso_utc(began[whole].max())}"
        raise InputError(f"No whole cycle begins in the chosen time range. They begin from {times} UTC.")

    notes = []
    if incomplete := (chosen & ~whole).sum():
        notes.append(f"{incomplete} of {chosen.sum()} cycles are incomplete, and were left out.")
    if flagged(run, "interrupted")[sky[used]].any():
        notes.append("Some cycles were interrupted. The pixels that they reach are flagged.")
    times = began[cycle[used]]
    if (set_back := np.flatnonzero(np.diff(times) < -np.timedelta64(CLOCK_STEP_S, "s"))).size:
        notes.append(
            f"The clock goes back, from {iso_utc(times[set_back[0]])} to {iso_utc(times[set_back[0] + 1])} UTC. Maps "
            "keep the order of their frames, but some of their times are wrong, and darks and calibrations go by those."
        )
    if cadence_s is None:
        return [sky[used]], notes
    origin = began.min() if period.start is None else period.start
    interval = (times - origin) / np.timedelta64(1, "s") // cadence_s
    begins_a_map = np.diff(interval) != 0
    begins_a_map[set_back] = True
    return np.split(sky[used], np.flatnonzero(begins_a_map) + 1), notes


def _extents(run: xr.Dataset) -> tuple[Times, Times]:
    """Return when each frame's exposure began and ended, or for a quick-look its interval."""
    if is_quicklook(run):
        return run["interval_start"].values, run["interval_end"].values
    return run["time_utc"].values, exposure_ends(run)


def time_axes(run: xr.Dataset, planned: list[Indices], kept: list[Indices]) -> dict[str, Any]:
    """Return the time coordinates of some maps, from each map's `planned` frames and the undamaged ones it has `kept`.

    ``exposure_s`` is the exposure at one scan position, and ``exposing_share`` the fraction of the map's time that was
    spent exposing. A map that has kept no frames takes the times of those that were planned.
    """
    (time, ends), exposure, scan = _extents(run), run["exposure_s"].values * coadded(run), run["scan_deg"].values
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


_POLARIMETER = ("pol_wp", "pol_lp")


@dataclass(frozen=True)
class FrameGrouping:
    """Says which sum each of some frames is added to.

    A group is one modulation state at one exposure time, and perhaps in one half of the plate's turn. Each group
    has a sum for each repeat of the scheme.

    Attributes
    ----------
    frames
        The frames' indices in the run.
    cycle, group
        Each frame's modulation cycle and group, numbered from 0.
    turn, half
        Each frame's turn of the plate and its half, as `scheme.whole_turns` gives them.
    state_of_group, exposure_of_group
        Each group's modulation state, and the index of its exposure time in `exposures`.
    exposures
        The distinct exposure times, in seconds.
    """

    frames: Indices
    cycle: Indices
    group: Indices
    turn: Indices
    half: Indices
    state_of_group: Indices
    exposure_of_group: Indices
    exposures: Array

    @cached_property
    def shares(self) -> Array:
        """The share (frame, repeat) of each frame in each repeat of the scheme."""
        return repeat_shares(self.turn)


class ModulationStates:
    """The polarimeter's angles in every frame of a run, by which frames are grouped and their scheme is built."""

    def __init__(self, run: xr.Dataset, readout: Readout, nonlinear: bool) -> None:
        self._beams = np.radians([window.beam_deg for window in readout.beams])
        self._nonlinear = nonlinear
        self._cycle, self._exposure = run["cycle"].values, run["exposure_s"].values
        self._seconds = (run["time_utc"].values - run["time_utc"].values[0]) / np.timedelta64(1, "s")
        self._commanded = np.radians(state_angles_deg(np.array([run[f"{name}_deg"].values for name in _POLARIMETER])))
        self._offset = np.array([readback(run, name) for name in _POLARIMETER]) - self._commanded
        self._sweep, self._rate = plate_motion(run)
        self._angle_sd = turning_plate_column(run, "pol_wp_readback_sd_deg")
        self._coadded, self._rows = coadded(run), binned_rows(run.attrs)

    def group(self, frames: Indices) -> FrameGrouping:
        """Group the frames of one scan position by their commanded angles and their exposure time."""
        settings, state = np.unique(self._commanded[:, frames], axis=1, return_inverse=True)
        if settings.shape[1] > thresholds.MAX_STATES:
            raise InputError(
                f"One map would hold {settings.shape[1]} modulation states, and the limit is {thresholds.MAX_STATES}. "
                "Cut the run into several maps with --cadence-s."
            )
        exposures, exposure = np.unique(self._exposure[frames], return_inverse=True)
        _, cycle = np.unique(self._cycle[frames], return_inverse=True)
        pol_wp = self._commanded[0, frames] + self._offset[0, frames]
        turn, half = whole_turns(state, cycle, pol_wp, self._coadded[frames])
        keys, group = np.unique([state, exposure, half], axis=1, return_inverse=True)
        return FrameGrouping(frames, cycle, group, turn, half, keys[0], keys[1], exposures)

    def scheme(self, grouping: FrameGrouping) -> Scheme:
        """Return the scheme that turns the readings of `CoaddedRows` into intensities, in electrons per second."""
        frames = grouping.frames
        pol_wp, pol_lp = self._commanded[:, frames]
        sweep, count = self._sweep[frames], self._coadded[frames]
        sequence = ModulationSequence(
            state=grouping.state_of_group[grouping.group],
            cycle=grouping.cycle,
            turn=grouping.turn,
            half=grouping.half,
            duration=self._exposure[frames] * count * self._rows,
            start=self._seconds[frames],
            nominal=np.array(np.broadcast_arrays(pol_wp, np.add.outer(self._beams, pol_lp))),
            offset=self._offset[:, frames],
            # A stage that steps errs afresh in each frame. A turning plate errs once for all, which `angle_sd` holds.
            jitter_variance=np.array([sweep == 0, np.ones_like(sweep)])[:, None] / count,
            sweep=sweep,
            rate=self._rate[frames],
            count=count,
            angle_sd=self._angle_sd[frames],
        )
        return build_scheme(sequence, partial(self._summation, grouping))

    def _summation(self, grouping: FrameGrouping, share: Array, factor: Array, states: Indices) -> tuple[Array, Array]:
        """Return the two matrices of a `Summation`, for readings in the order of `CoaddedRows.select`.

        A state's total signal is the sum of its groups, less each dark's reading once for every frame that used it.
        """
        chosen, of_group = factor > 0, np.zeros(grouping.state_of_group.size)
        of_group[grouping.group[chosen]] = factor[chosen]
        of_groups = (states[:, None] == grouping.state_of_group) * of_group
        frame_counts = np.bincount(grouping.group, share * self._coadded[grouping.frames] * self._rows)
        dark_uses = (of_groups * frame_counts) @ np.eye(grouping.exposures.size)[grouping.exposure_of_group]
        of_changes = of_groups if self._nonlinear else np.empty((states.size, 0))
        sums = np.hstack([of_groups, -dark_uses, 0 * of_changes])
        nonlinear_sums = np.hstack([0 * of_groups, 0 * dark_uses, of_changes])
        return block_diag(*[sums] * self._beams.size), block_diag(*[nonlinear_sums] * self._beams.size)
