"""The epochs of a series: a few hours of maps that share a flat field and a reference fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..detector.observation import Recording
from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Observation, Piece, ReadingRows, split, spread_over, widened
from ..runs.columns import seconds
from ..runs.opening import FrameName, damage_note, names_of
from ..runs.shards import DamagedFrames
from ..spectra.excess_variance import join_alike
from ..stokes.spectra import Demodulator
from .binning import binned_pieces
from .corrections import Correction
from .inputs import Reduction
from .pipeline import corrected_pixels, finalize_map, reduce_pixels
from .reference_fit import ReferenceFit, ReferenceFitter
from .scheduling import Compute
from .thresholds import AUDITED_PIXELS, AUDITED_VISITS, CHECKED_FRAMES, EPOCH_S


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
        self.corrections: dict[str, Correction] = {}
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

    def background(self) -> dict[str, xr.Variable]:
        """Return the instrument's own spectrum of the sky, if that was used, as a coordinate for the products.

        With it, their Stokes spectra can be reduced again. It is that of the row and slit with the least smile.
        """
        background = self.reference.background if self.reference else None
        if background is None or background.template.is_table:
            return {}
        first = self.observation.seen[0]
        spectrum = first.seen.reshape(first.smile.size, -1)[np.abs(first.smile).argmin()]
        attrs = {"long_name": "relative spectrum of the scattered light", "units": "1"}
        return {"background": xr.Variable("wavelength", spectrum / spectrum.max(), attrs)}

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
        known = replace(reduction.known, seen=() if reduction.known.is_flat else observation.seen)
        shared = reduction.optics, reduction.calibrations, reduction.line
        fitter = ReferenceFitter(
            observation, pieces, readings, *shared, known, follows_drift=isinstance(observation, Recording)
        )
        self.reference, self.notes = fitter.reference, [*observation.notes, *fitter.notes]
        self.corrections = self._with_changes(fitter.corrections, pieces, readings)

    def _with_changes(
        self, corrections: dict[str, Correction], pieces: Sequence[Piece], readings: Sequence[ReadingRows]
    ) -> dict[str, Correction]:
        """Measure what each correction does to B_LOS, by reducing a part of the sample with and without it."""
        assert self.reference
        reference = replace(self.reference, optics=self.reference.optics.typical, calibrations=None)
        some = [(pieces[k], readings[k]) for k in spread_over(len(pieces), AUDITED_VISITS)]
        acting = [step for step, correction in corrections.items() if correction.acted and reference.does(step)]
        if not acting:
            return corrections
        # One draw is quicker, and serves every step but the one that acts through the series of calibrations.
        fits = {step: self.reference if step == "plate_temperature" else reference for step in acting}
        with_all = {id(fit): delayed(partial(_sample_field, some, fit))() for fit in fits.values()}
        tasks = [
            delayed((with_all[id(fit)], delayed(partial(_sample_field, some, fit.without(step)))()))
            for step, fit in fits.items()
        ]
        changes = zip(acting, self.compute(tasks, lambda _: None), strict=True)
        return corrections | {
            step: corrections[step].with_change(b_los - other, sd) for step, ((b_los, sd), (other, _)) in changes
        }

    def pieces(self, maps: range, rows: range, reference: Delayed) -> Iterator[Piece]:
        """Yield the pieces of these rows of the products. `reference` is the reference fit as a task."""
        margin, bins = self.reference.margin if self.reference else 0, self._reduction.bins
        if bins is None:
            return self.observation.pieces(maps, rows, margin)
        return binned_pieces(self.observation, bins, maps, rows, reference, margin)


def _sample_field(sample: Sequence[tuple[Piece, ReadingRows]], reference: ReferenceFit) -> Array:
    """Reduce the middle rows of some pieces as one map, and return B_LOS and its error, where usable, as (2, y, x)."""
    width, estimates = sample[0][0].columns.size, []
    count = min(reference.row_count, max(1, AUDITED_PIXELS // width))
    rows = range(first := (reference.row_count - count) // 2, first + count)
    read = widened(rows, reference.margin, reference.row_count)
    for number, (piece, readings) in enumerate(sample):
        piece = replace(piece, rows=rows, read=read, columns=number * width + np.arange(width))
        readings = (readings if reference.does("cosmic_rays") else readings.with_cosmic_rays()).select(
            slice(read.start, read.stop)
        )
        demodulator = Demodulator(reference.optics_of(piece), piece.scheme, reference.skip, spectra=False)
        estimates += reduce_pixels(corrected_pixels(piece, readings, reference), demodulator, reference, {}).estimates
    field = np.full((2, reference.row_count, len(sample) * width), np.nan)
    for alike in join_alike(estimates):
        if "b_los" in (products := finalize_map(alike, reference)[0]):
            field[:, alike.y, alike.x] = products["b_los"], np.where(products["b_los_ok"], products["b_los_sd"], np.nan)
    return field
