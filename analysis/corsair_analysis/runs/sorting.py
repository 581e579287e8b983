"""The modulation states of a run's frames, and the scheme that co-adding them makes."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..errors import InputError
from ..groups import totals
from ..optics import Array, Indices, half_turn
from .camera import Camera
from .fields import readback, turned
from .observation import MAX_REPEATS, Motion, Scheme, slow_trend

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

    def __init__(self, run: xr.Dataset, camera: Camera, nonlinear: bool) -> None:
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
