"""Filling the products: a survey for each few hours, then their slabs, without the frames that prove damaged."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from ..detector.observation import Recording
from ..errors import InputError
from ..optics import Array, half_turn
from ..readings import Flag, Observation, Piece, ReadingRows, split
from ..runs.columns import seconds
from ..runs.opening import frames_named
from ..stokes.spectra import Demodulator
from .checkpoint import Ledger, Receipt, Workshop
from .epochs import Epoch, epochs, frame_notes
from .finalization import finish
from .inputs import Job
from .pipeline import Propagation, Reduced, Results
from .products import ERRORS, MAPS, QUANTITIES, SPECTRA, radial_direction
from .reference_fit import Method
from .scheduling import Compute

SLAB_SAMPLES, SLAB_MAPS = 2**22, 32  # the most pixels × wavelengths in one band of a slab, and its most maps
FEWEST_SLABS = 32  # so that an interrupted series loses little


def slab_shape(layout: xr.Dataset) -> dict[str, int]:
    rows = max(1, SLAB_SAMPLES // (layout.sizes["x"] * layout.sizes["wavelength"]))
    maps = min(rows // layout.sizes["y"], layout.sizes.get("time", 1) // FEWEST_SLABS)
    return {"time": int(np.clip(maps, 1, SLAB_MAPS)), "y": rows}


class Block(NamedTuple):
    """Values (time, ...) of one product, for some rows of some maps."""

    name: str
    maps: range
    rows: range
    values: NDArray[Any]

    def store(self, arrays: Mapping[str, Any]) -> None:
        whole = arrays[self.name]
        whole[_region(self.name, whole.ndim, self.maps, self.rows)] = self.values.reshape(
            self.values.shape[-whole.ndim :]
        )


class Stored(NamedTuple):
    """What a slab's last task gives: its pixels that were flagged for their continuum, and what it could not store."""

    too_bright: int
    unstored: list[Block]


def _region(name: str, ndim: int, maps: range, rows: range) -> tuple[slice, ...]:
    spans = {"time": slice(maps.start, maps.stop), "y": slice(rows.start, rows.stop)}
    return tuple(spans.get(dim, slice(None)) for dim in ("time", *QUANTITIES[name].dims)[-ndim:])


@dataclass(frozen=True)
class Target:
    """The products' Zarr or NumPy arrays, as tasks reach them. Those on a cluster cannot reach NumPy's."""

    arrays: Mapping[str, Any] | None
    sizes: Mapping[Any, int]
    band_rows: int
    radial: Array | None

    @classmethod
    def of(cls, arrays: Mapping[str, Any], layout: xr.Dataset, in_process: bool) -> "Target":
        within_reach = in_process or not isinstance(arrays["flags"], np.ndarray)
        return cls(
            arrays if within_reach else None, dict(layout.sizes), slab_shape(layout)["y"], radial_direction(layout)
        )

    @property
    def in_place(self) -> bool:
        return self.arrays is not None and isinstance(self.arrays["flags"], np.ndarray)

    def block(self, name: str, maps: range, rows: range) -> Block:
        """To work in. Where it can be, it is a view of the product itself."""
        sizes = {**self.sizes, "time": len(maps), "stokes": 4, "y": len(rows)}
        shape = [sizes[dim] for dim in ("time", *QUANTITIES[name].dims)]
        if self.arrays is None or not self.in_place:
            return Block(name, maps, rows, np.empty(shape, QUANTITIES[name].dtype))
        whole = self.arrays[name]
        return Block(name, maps, rows, whole[_region(name, whole.ndim, maps, rows)].reshape(shape, copy=False))

    def store(self, blocks: list[Block]) -> list[Block]:
        """Returns those that are out of reach."""
        if self.arrays is None:
            return blocks
        for block in () if self.in_place else blocks:
            block.store(self.arrays)
        return []


Band = tuple[list[tuple[Piece, Reduced]], list[Block]]


def slab_task(
    target: Delayed, layout: Target, observation: Observation, method: Delayed, margin: int, maps: range
) -> Delayed:
    """A task that stores these maps and gives `Stored`. `target` and `method` are shared among slabs."""
    bands = []
    for rows in split(range(layout.sizes["y"]), layout.band_rows):
        demodulators: dict[int, Delayed] = {}
        pieces, reduced = [], []
        for piece in observation.pieces(maps, rows, margin):
            pieces.append(bare := replace(piece, readings=delayed(None)))
            demodulator = demodulators.setdefault(id(piece.scheme), delayed(partial(_demodulator, bare))(method))
            reduced.append(delayed(partial(_reduced, bare))(target, method, demodulator, piece.readings))
        bands.append(delayed(partial(_stored_spectra, maps, rows, pieces))(target, reduced))
    stored: Delayed = delayed(partial(_stored_maps, maps))(target, bands)
    return stored


def _demodulator(piece: Piece, method: Method) -> Demodulator:
    return Demodulator(method.optics_of(piece), piece.scheme)


def _has_every_column(piece: Piece, target: Target) -> bool:
    return np.array_equal(piece.columns, np.arange(target.sizes["x"]))


def _reduced(piece: Piece, target: Target, method: Method, demodulator: Demodulator, read: ReadingRows) -> Reduced:
    into: Results | None = None
    if target.in_place and _has_every_column(piece, target):
        into = {name: target.block(name, range(piece.map, piece.map + 1), piece.rows).values[0] for name in SPECTRA}
    reduced = Propagation(method, demodulator, piece, read).reduce(into)
    return reduced._replace(spectra={}) if into else reduced


def _stored_spectra(
    maps: range, rows: range, pieces: Sequence[Piece], target: Target, results: Sequence[Reduced]
) -> Band:
    """Store the spectra of a band's pieces, and pass on the rest of their results."""
    covered = sum(len(piece.rows) * piece.columns.size for piece in pieces) == len(maps) * len(rows) * target.sizes["x"]
    if covered and len(pieces) == 1 and _has_every_column(pieces[0], target) and not target.in_place:
        blocks = [Block(name, maps, rows, values[None]) for name, values in results[0].spectra.items()]
    else:
        blocks = [target.block(name, maps, rows) for name in SPECTRA]
        for name, _, _, values in blocks:
            missing = np.ones((len(maps), len(rows), target.sizes["x"]), dtype=bool)
            for piece, result in zip(pieces, results, strict=True):
                number, y = piece.map - maps.start, slice(piece.rows.start - rows.start, piece.rows.stop - rows.start)
                missing[number, y][:, piece.columns] = False
                if result.spectra:
                    values[number, :, y][:, :, piece.columns] = result.spectra[name]
            np.moveaxis(values, 1, -2)[missing] = np.nan
    rest = [(piece, result._replace(spectra={})) for piece, result in zip(pieces, results, strict=True)]
    return rest, target.store(blocks)


def _stored_maps(maps: range, target: Target, bands: Sequence[Band]) -> Stored:
    done = [pair for pairs, _ in bands for pair in pairs]
    blocks = [target.block(name, maps, range(target.sizes["y"])) for name in MAPS]
    planes = {block.name: block.values for block in blocks}
    for name, plane in planes.items():
        plane.fill(QUANTITIES[name].fill)
    for piece, result in done:
        rows = planes["flags"][piece.map - maps.start, piece.rows.start : piece.rows.stop]
        rows[:, piece.columns] = result.flags.reshape(len(rows), -1)
    for number in maps:
        estimates = [part for piece, result in done if piece.map == number for part in result.estimates]
        for y, x, products in finish(estimates):
            places = y * target.sizes["x"] + x
            for name, values in products.items():
                planes[name][number - maps.start].reshape(-1, copy=False)[places] = values
    if target.radial is not None:
        planes["radial_azimuth"][:] = half_turn(planes["azimuth"] - target.radial)
        for suffix in ERRORS:
            planes[f"radial_azimuth{suffix}"][:] = planes[f"azimuth{suffix}"]
    too_bright = int(np.count_nonzero(planes["flags"] & Flag.BRIGHT_CONTINUUM.value))
    return Stored(too_bright, [block for _, unstored in bands for block in unstored] + target.store(blocks))


Progress = Callable[[int, int], None]

SLABS_AT_ONCE = 64  # in one graph of tasks
_DRAWS_DIGESTED = 16  # tell one calibration from another


class Filler:
    """Fills NumPy or Zarr arrays. With a `shop`, it writes receipts and takes over the slabs of earlier stores."""

    def __init__(self, arrays: Mapping[str, Any], job: Job, maps_per_slab: int, shop: Workshop | None = None) -> None:
        self._arrays, self._job, self._shop = arrays, job, shop
        self._layout = job.observation.layout
        self._slabs = split(range(self._layout.sizes.get("time", 1)), maps_per_slab)
        self._epochs = epochs(self._layout, self._slabs)
        self._receipts: dict[int, Receipt] = {}
        self._digests = dict(self._each_digest()) if shop else {}

    def fill(self, compute: Compute, in_process: bool, progress: Progress | None) -> xr.Dataset:
        """Returns the products' coordinates and attributes, as the frames that were used make them."""

        def report(working: int, fraction: float) -> None:
            if progress:
                progress(math.floor(100 * (len(self._receipts) + working * fraction)), 100 * len(self._slabs))

        taken_over = self._take_over()
        target = Target.of(self._arrays, self._layout, in_process)
        for slabs in self._epochs:
            if waiting := [slab for slab in slabs if slab not in self._receipts]:
                epoch = Epoch(self._job, self._maps(slabs), compute)
                for some in (waiting[k : k + SLABS_AT_ONCE] for k in range(0, len(waiting), SLABS_AT_ONCE)):
                    epoch.despite_damage(self._maps(some), partial(self._fill_slabs, some, target, epoch, report))
        report(0, 0.0)
        return self._described(taken_over)

    def _maps(self, slabs: Sequence[int]) -> range:
        return range(self._slabs[slabs[0]].start, self._slabs[slabs[-1]].stop)

    def _each_digest(self) -> Iterator[tuple[int, str]]:
        recording, drift = self._job.observation, self._job.drift
        assert isinstance(recording, Recording)
        for slabs in self._epochs:
            for slab in slabs:
                maps = self._slabs[slab]
                sources = recording.sources(maps, self._maps(slabs))
                frames = [(run["time_utc"].values[some], run["step"].values[some]) for run, some in sources]
                near = drift and drift.near(seconds(recording.times(maps)))
                calibrations = near and (near.seconds, near.values[..., :_DRAWS_DIGESTED])
                yield slab, tokenize(self._job.digest, len(maps), frames, calibrations)

    def _take_over(self) -> int:
        """Returns the number of maps that were."""
        if self._shop is None or not isinstance(recording := self._job.observation, Recording):
            return 0
        for slab, digest in self._digests.items():
            for ledger in self._shop.earlier:
                receipt = ledger.read(slab, digest)
                restored = receipt and recording.run["intact"][frames_named(recording.run, receipt.lost)].values.any()
                if receipt and not restored:
                    self._shop.new.take_over(ledger, slab, receipt)
                    self._receipts[slab] = receipt
                    break
        self._shop.discard_unfinished()
        return sum(len(self._slabs[slab]) for slab in self._receipts)

    def _fill_slabs(
        self, slabs: Sequence[int], target: Target, epoch: Epoch, report: Callable[[int, float], None]
    ) -> None:
        ledger = self._shop.new if self._shop else None
        if ledger:  # those that were done before damage came to light
            self._receipts |= {slab: done for slab in slabs if (done := ledger.read(slab, self._digests[slab]))}
        slabs = [slab for slab in slabs if slab not in self._receipts]
        shared_target, method = (delayed(value, traverse=False) for value in (target, epoch.method))
        margin, tasks = epoch.method.margin if epoch.method else 0, []
        for slab in slabs:
            stored = slab_task(shared_target, target, epoch.observation, method, margin, self._slabs[slab])
            receipt = Receipt(self._digests.get(slab, ""), epoch.notes, epoch.lost(self._slabs[slab]))
            tasks.append(delayed(partial(_receipted, ledger, slab, receipt))(stored))
        for slab, (receipt, stored) in zip(slabs, epoch.compute(tasks, partial(report, len(slabs))), strict=True):
            for block in stored.unstored:
                block.store(self._arrays)
            self._receipts[slab] = receipt

    def _described(self, taken_over: int) -> xr.Dataset:
        layout, observation, receipts = (
            self._layout,
            self._job.observation,
            [r for _, r in sorted(self._receipts.items())],
        )
        lost = [name for receipt in receipts for name in receipt.lost]
        if lost and isinstance(observation, Recording):
            observation = observation.without(frames_named(observation.run, lost))
            layout = xr.Dataset(coords=observation.coords(), attrs=layout.attrs)
            if not layout["exposure_s"].any():
                raise InputError(f"No whole cycle is left. {frame_notes(observation)[0]} Restore the run from a copy.")
        surveyed = _once_each([note for receipt in receipts for note in receipt.notes])
        notes = [*layout.attrs["notes"], *frame_notes(observation), *surveyed]
        if too_bright := sum(receipt.too_bright for receipt in receipts):
            notes.append(
                f"In {too_bright} pixels the continuum is brighter than the line, and lines in it could spoil the "
                "field, so they are flagged. Give its spectrum with --background, or --background flat if it has no "
                "lines."
            )
        if taken_over:
            notes.append(f"{taken_over} of {layout.sizes['time']} maps were taken over from an earlier reduction.")
        return layout.assign_attrs(notes=notes)


def _receipted(ledger: Ledger | None, slab: int, receipt: Receipt, stored: Stored) -> tuple[Receipt, Stored]:
    receipt = replace(receipt, too_bright=stored.too_bright)
    return ledger.write(slab, receipt) if ledger else receipt, stored


def _once_each(notes: Sequence[str]) -> list[str]:
    """Surveys of different hours say the same with other numbers. The first stands for the rest."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"[-+]?[\d.]+", "", note), []).append(note)
    return [
        note if len(alike) <= 3 else f"{note} {len(alike) - 1} further surveys found the like."
        for alike in kinds.values()
        for note in (alike if len(alike) <= 3 else alike[:1])
    ]
