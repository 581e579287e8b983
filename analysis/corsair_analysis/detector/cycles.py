"""Sorting a run's modulation cycles into maps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..errors import InputError
from ..optics import Array, Indices, half_turn
from ..readings import MAX_REPEATS, Motion, Scheme, slow_trend
from ..runs.columns import exposure_ends, flagged, on_sky, readback, turned
from ..runs.periods import Period, iso_utc
from ..statistics import totals
from .geometry import Readout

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
        times = f"{iso_utc(began[whole].min())} to {iso_utc(began[whole].max())}"
        raise InputError(f"No whole cycle begins in the chosen time range. They begin from {times} UTC.")

    notes = []
    if incomplete := (chosen & ~whole).sum():
        notes.append(f"{incomplete} of {chosen.sum()} cycles are incomplete, and were left out.")
    if flagged(run, "interrupted")[sky[used]].any():
        notes.append("Some cycles were interrupted. The pixels that they reach are flagged.")
    times = began[cycle[used]]
    if (set_back := np.flatnonzero(np.diff(times) < -_CLOCK_STEP)).size:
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


MAX_STATES = 256
_POLARIMETER = ("pol_wp", "pol_lp")


@dataclass(frozen=True)
class Sorting:
    """Where each of some frames is added: to a slot, in one of a few interleaved parts.

    A slot is one state at one exposure time, and `exposures` lists those times.
    """

    frames: Indices
    part: Indices
    slot: Indices
    state_of_slot: Indices
    exposure_of_slot: Indices
    exposures: Array

    @property
    def counts(self) -> Array:
        """Frames by (part, slot)."""
        counts = np.zeros((self.part.max() + 1, self.state_of_slot.size))
        np.add.at(counts, (self.part, self.slot), 1)
        return counts


class States:
    """The polarimeter in every frame of a run."""

    def __init__(self, run: xr.Dataset, camera: Readout, nonlinear: bool) -> None:
        self._beams = np.radians([window.beam_deg for window in camera.beams])
        self._nonlinear = nonlinear
        self._cycle, self._exposure = run["cycle"].values, run["exposure_s"].values
        self._seconds = (run["time_utc"].values - run["time_utc"].values[0]) / np.timedelta64(1, "s")
        self._commanded = np.radians(np.array([run[f"{name}_deg"].values for name in _POLARIMETER]).round(6) % 180)
        # The optics look the same half a turn on, but for a wobble, and a stage may have stopped there.
        error = np.array([readback(run, name) for name in _POLARIMETER]) - self._commanded
        self._angles = self._commanded + half_turn(error)
        self._half_turned = np.cos(error[0]) < 0
        self._sweep, self._angle_sd = turned(run, "pol_wp_sweep_deg"), turned(run, "pol_wp_readback_sd_deg")

    def sort(self, frames: Indices) -> Sorting:
        """Sort the frames of one scan position."""
        settings, state = np.unique(self._commanded[:, frames], axis=1, return_inverse=True)
        if settings.shape[1] > MAX_STATES:
            raise InputError(
                f"One map would hold {settings.shape[1]} modulation states, and the limit is {MAX_STATES}. "
                "Cut the run into several maps with --cadence-s."
            )
        exposures, exposure = np.unique(self._exposure[frames], return_inverse=True)
        slots, slot = np.unique([state, exposure], axis=1, return_inverse=True)
        _, cycle = np.unique(self._cycle[frames], return_inverse=True)
        return Sorting(frames, cycle % MAX_REPEATS, slot, slots[0], slots[1], exposures)

    def scheme(self, sorting: Sorting) -> Scheme:
        """The scheme of the readings that `Coadded` makes."""
        exposure, parts = self._exposure[sorting.frames], range(sorting.part.max() + 1)
        repeats = tuple(
            (exposure[sorting.part == part].sum() / exposure.sum(), self._scheme(sorting, [part]))
            for part in parts
            if len(parts) > 1
        )
        return replace(self._scheme(sorting, list(parts)), repeats=repeats)

    def _scheme(self, sorting: Sorting, parts: list[int]) -> Scheme:
        chosen = np.isin(sorting.part, parts)
        frames = sorting.frames[chosen]
        present, state = np.unique(sorting.state_of_slot[sorting.slot[chosen]], return_inverse=True)
        total = totals(state, self._exposure[frames])
        weight = self._exposure[frames] / total[state]

        def mean(values: Array) -> Array:
            return totals(state, weight * values)

        def in_each_beam(values: Array) -> Array:
            return np.tile(values, self._beams.size)

        pol_wp, pol_lp = (mean(angle) for angle in self._angles[:, frames])
        sweep = self._sweep[frames]
        # To second order, frames at angles a little apart are one frame with a wider sweep.
        scatter = mean((self._angles[0, frames] - pol_wp[state]) ** 2)
        motion = np.sqrt(mean(sweep**2) + 12 * scatter), mean(sweep / self._exposure[frames])
        stepped = np.array([sweep == 0, np.ones_like(sweep)])
        moving = np.ptp(self._commanded[:, frames], axis=1, keepdims=True) > 0
        jitter_share = moving * np.sqrt([mean(weight * where) for where in stepped])

        _, cycle = np.unique(self._cycle[frames], return_inverse=True)
        seconds = self._seconds[frames]
        time_in_cycle = seconds - (totals(cycle, seconds) / np.bincount(cycle))[cycle]

        mixing, nonlinear_mixing = self._mixing(sorting, parts, present)
        beams = self._beams.size
        return Scheme(
            angles=np.array([in_each_beam(pol_wp), np.add.outer(self._beams, pol_lp).ravel()]),
            jitter_share=in_each_beam(jitter_share),
            mixing=block_diag(*[mixing / total[:, None]] * beams),
            nonlinear_mixing=block_diag(*[nonlinear_mixing / total[:, None]] * beams),
            beams=beams,
            motion=Motion(*map(in_each_beam, (*motion, mean(self._half_turned[frames])))),
            angle_sd=in_each_beam(mean(self._angle_sd[frames])),
            trend=in_each_beam(slow_trend(time_in_cycle, state)),
        )

    def _mixing(self, sorting: Sorting, parts: list[int], states: Indices) -> tuple[Array, Array]:
        """For one beam: the states' total signals from its readings, and their change with the non-linearity."""
        counts = sorting.counts
        of_slots = (states[:, None] == sorting.state_of_slot).astype(float)
        dark_uses = (of_slots * counts[parts].sum(axis=0)) @ np.eye(sorting.exposures.size)[sorting.exposure_of_slot]
        bends = of_slots if self._nonlinear else np.empty((states.size, 0))
        return np.hstack([of_slots, -dark_uses, 0 * bends]), np.hstack([0 * of_slots, 0 * dark_uses, bends])
