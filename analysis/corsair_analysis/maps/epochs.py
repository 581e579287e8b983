"""A few hours of a series, which share a flat field, a background and a method."""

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
from ..stokes.interpolation import drifted
from ..stokes.spectra import Demodulator
from .inputs import Job
from .reference_fit import Method, survey
from .scheduling import Compute

EPOCH_S = 3 * 3600.0
_CHECKED_AT_ONCE = 256  # frames


def epochs(layout: xr.Dataset, slabs: Sequence[range]) -> list[list[int]]:
    """The numbers of the slabs in each epoch."""
    if len(slabs) == 1:
        return [[0]]
    began = seconds(layout["time_start"].values[[maps.start for maps in slabs]])
    return [list(each) for _, each in groupby(range(len(slabs)), lambda slab: (began[slab] - began[0]) // EPOCH_S)]


def frame_notes(observation: Observation) -> list[str]:
    """On the frames that proved damaged, and on the darks that are lacking."""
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
    """Surveys a sample of some maps. `method` is None if every cycle of them is damaged."""

    def __init__(self, job: Job, maps: range, compute: Compute) -> None:
        self.observation, self.compute = job.observation, compute
        self.method: Method | None = None
        self.notes: list[str] = []
        self._job, self._maps = job, maps
        self.despite_damage(maps, self._survey)

    def despite_damage(self, maps: range, work: Callable[[], None]) -> None:
        """Do some work on these maps. Once it meets a damaged frame, check all of theirs, and do it without those."""
        while True:
            try:
                return work()
            except DamagedFrames:
                recording = self.observation
                assert isinstance(recording, Recording)
                used = np.setdiff1d(self._frames(recording, maps), recording.lost)
                intact = recording.run["intact"].variable
                tasks = [
                    delayed(partial(np.array, intact[used[k]]))() for k in split(range(used.size), _CHECKED_AT_ONCE)
                ]
                lost = used[~np.concatenate(self.compute(tasks, lambda _: None))]
                if not lost.size:
                    raise InputError("A frame failed its checksum and then passed it. Check the disk.") from None
                self.observation = recording.without(lost)

    def lost(self, maps: range) -> list[FrameName]:
        """The damaged frames that some maps do without."""
        if not isinstance(recording := self.observation, Recording) or not recording.lost.size:
            return []
        in_a_cycle = recording.run["cycle"].values[recording.lost] >= 0
        return names_of(
            recording.run, recording.lost[~in_a_cycle | np.isin(recording.lost, self._frames(recording, maps))]
        )

    def _frames(self, recording: Recording, maps: range) -> Indices:
        return np.concatenate([frames for run, frames in recording.sources(maps, self._maps) if run is recording.run])

    def _survey(self) -> None:
        job = self._job
        self.observation = observation = self.observation.during(self._maps)
        if not (pieces := observation.sample(self._maps)):
            return
        readings = self.compute([piece.readings for piece in pieces], lambda _: None)
        wavelengths = observation.layout["wavelength_nm"].values.astype(float), observation.last_beam_nm
        given = replace(job.given, seen=() if job.given.is_flat else observation.seen)
        optics = drifted(job.optics, job.drift, pieces[len(pieces) // 2].seconds)
        is_run = isinstance(observation, Recording)
        method = survey(pieces, readings, optics, job.line, wavelengths, given, follows_drift=is_run)
        self.method, self.notes = replace(method, drift=job.drift), list(method.notes)

        first = Demodulator(method.optics.typical, pieces[0].scheme)
        if not first.matrices.gives_v:
            self.notes.append("The plate is too near half a wave to give Stokes V, so there is no B_LOS.")
        if not len(first.nulls.white):
            self.notes.append("So few states cannot show whether the light changed. Use eight.")
