"""The epochs of a series: a few hours of maps that share a flat field and a reference fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..detector.observation import Recording
from ..errors import InputError
from ..optics import Indices
from ..readings import Observation, split
from ..runs.columns import seconds
from ..runs.opening import FrameName, damage_note, names_of
from ..runs.shards import DamagedFrames
from .inputs import Reduction
from .reference_fit import ReferenceFit, fit_reference
from .scheduling import Compute
from .thresholds import CHECKED_FRAMES, EPOCH_S


def epochs(layout: xr.Dataset, slabs: Sequence[range]) -> list[list[int]]:
    """Group the slabs of a series into epochs, and return the numbers of the slabs in each."""
    if len(slabs) == 1:
        return [[0]]
    began = seconds(layout["time_start"].values[[maps.start for maps in slabs]])
    return [list(each) for _, each in groupby(range(len(slabs)), lambda slab: (began[slab] - began[0]) // EPOCH_S)]


def frame_notes(observation: Observation) -> list[str]:
    """Return notes on the frames that proved damaged, and on exposure times that have no darks."""
    notes: list[str] = []
    if isinstance(observation, Recording):
        if observation.lost.size:
            notes.append(
                f"{damage_note(observation.run, observation.lost)} A frame of the sky takes its cycle with it."
            )
        if lacking := ", ".join(f"{time:g} s" for time in observation.lacking_darks()):
            notes.append(f"There are no darks of {lacking}, so pixels are flagged. Give some with --dark.")
    return notes


class Epoch:
    """Makes the reference fit of some maps, and keeps track of their damaged frames.

    `reference` is None if every cycle of those maps is damaged.
    """

    def __init__(self, reduction: Reduction, maps: range, compute: Compute) -> None:
        self.observation, self.compute = reduction.observation, compute
        self.reference: ReferenceFit | None = None
        self.notes: list[str] = []
        self._reduction, self._maps = reduction, maps
        self.run_without_damage(maps, self._fit_reference)

    def run_without_damage(self, maps: range, work: Callable[[], None]) -> None:
        """Do some work on these maps. If a frame proves damaged, check all their frames, and redo it without those."""
        while True:
            try:
                return work()
            except DamagedFrames:
                recording = self.observation
                assert isinstance(recording, Recording)
                used = np.setdiff1d(self._frames(recording, maps), recording.lost)
                intact = recording.run["intact"].variable
                tasks = [delayed(partial(np.array, intact[used[k]]))() for k in split(range(used.size), CHECKED_FRAMES)]
                lost = used[~np.concatenate(self.compute(tasks, lambda _: None))]
                if not lost.size:
                    raise InputError("A frame failed its checksum and then passed it. Check the disk.") from None
                self.observation = recording.without(lost)

    def lost(self, maps: range) -> list[FrameName]:
        """Return the names of the damaged frames that some maps leave out."""
        if not isinstance(recording := self.observation, Recording) or not recording.lost.size:
            return []
        in_a_cycle = recording.run["cycle"].values[recording.lost] >= 0
        return names_of(
            recording.run, recording.lost[~in_a_cycle | np.isin(recording.lost, self._frames(recording, maps))]
        )

    def _frames(self, recording: Recording, maps: range) -> Indices:
        return np.concatenate([frames for run, frames in recording.sources(maps, self._maps) if run is recording.run])

    def _fit_reference(self) -> None:
        reduction = self._reduction
        self.observation = observation = self.observation.during(self._maps)
        if not (pieces := observation.sample(self._maps)):
            return
        readings = self.compute([piece.readings for piece in pieces], lambda _: None)
        wavelengths = observation.layout["wavelength_nm"].values.astype(float), observation.last_beam_nm
        known = replace(reduction.known, seen=() if reduction.known.is_flat else observation.seen)
        shared = reduction.optics, reduction.calibrations, reduction.line
        self.reference = fit_reference(
            pieces, readings, *shared, wavelengths, known, follows_drift=isinstance(observation, Recording)
        )
        self.notes = list(self.reference.notes)
