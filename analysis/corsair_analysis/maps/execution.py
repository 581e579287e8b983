"""Running the pipeline as Dask tasks, and storing its results. No physics happens here.

The work is cut into slabs of a few maps, a slab into bands of rows, and a band into pieces that were exposed together.
Spectra are stored band by band, and maps once all their pieces are done.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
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
from ..readings import Flag, Piece, ReadingRows, split
from ..runs.columns import seconds
from ..runs.opening import frames_named
from ..spectra.excess_variance import join_alike
from ..stokes.spectra import Demodulator
from .blocks import PieceResults, PixelBlocks
from .checkpoint import Checkpoint, SeriesStores, SlabRecord
from .corrections import MapFindings, combined
from .epochs import Epoch, epochs, frame_notes
from .inputs import Reduction
from .pipeline import corrected_pixels, finalize_map, reduce_pixels
from .products import ERRORS, MAPS, QUANTITIES, SPECTRA, radial_direction
from .reference_fit import ReferenceFit
from .scheduling import computer
from .thresholds import FEWEST_SLABS, SLAB_MAPS, SLAB_SAMPLES, SLABS_AT_ONCE


def slab_shape(layout: xr.Dataset) -> dict[str, int]:
    """Return the number of maps in a slab and of rows in a band, which are also the store's chunks."""
    rows = max(1, SLAB_SAMPLES // (layout.sizes["x"] * layout.sizes["wavelength"]))
    maps = min(rows // layout.sizes["y"], layout.sizes.get("time", 1) // FEWEST_SLABS)
    return {"time": int(np.clip(maps, 1, SLAB_MAPS)), "y": rows}


class ProductBlock(NamedTuple):
    """The values (time, ...) of one product, for some rows of some maps."""

    name: str
    maps: range
    rows: range
    values: NDArray[Any]

    def store(self, arrays: Mapping[str, Any]) -> None:
        whole = arrays[self.name]
        whole[_region(self.name, whole.ndim, self.maps, self.rows)] = self.values.reshape(
            self.values.shape[-whole.ndim :]
        )


class SlabResult(NamedTuple):
    """The result of a slab's tasks: what they found, and the blocks that are not yet stored."""

    too_bright: int
    cosmic_rays: int
    findings: list[MapFindings]
    unstored: list[ProductBlock]


def _region(name: str, ndim: int, maps: range, rows: range) -> tuple[slice, ...]:
    spans = {"time": slice(maps.start, maps.stop), "y": slice(rows.start, rows.stop)}
    return tuple(spans.get(dim, slice(None)) for dim in ("time", *QUANTITIES[name].dims)[-ndim:])


@dataclass(frozen=True)
class ProductArrays:
    """The Zarr or NumPy arrays of the products, for tasks to write. `arrays` is None if they are in another process."""

    arrays: Mapping[str, Any] | None
    sizes: Mapping[Any, int]
    band_rows: int
    radial: Array | None
    spectra: tuple[str, ...]
    """The names of the spectra, if they are kept."""

    @classmethod
    def of(cls, arrays: Mapping[str, Any], layout: xr.Dataset, in_process: bool) -> "ProductArrays":
        within_reach = in_process or not isinstance(arrays["flags"], np.ndarray)
        return cls(
            arrays if within_reach else None,
            dict(layout.sizes),
            slab_shape(layout)["y"],
            radial_direction(layout),
            SPECTRA * ("stokes" in arrays),
        )

    @property
    def in_place(self) -> bool:
        return self.arrays is not None and isinstance(self.arrays["flags"], np.ndarray)

    def block(self, name: str, maps: range, rows: range) -> ProductBlock:
        """Return a block to be filled. For products in memory it is a view of them, which saves a copy."""
        sizes = {**self.sizes, "time": len(maps), "stokes": 4, "y": len(rows)}
        shape = [sizes[dim] for dim in ("time", *QUANTITIES[name].dims)]
        if self.arrays is None or not self.in_place:
            return ProductBlock(name, maps, rows, np.empty(shape, QUANTITIES[name].dtype))
        whole = self.arrays[name]
        return ProductBlock(name, maps, rows, whole[_region(name, whole.ndim, maps, rows)].reshape(shape, copy=False))

    def store(self, blocks: list[ProductBlock]) -> list[ProductBlock]:
        """Store blocks in the products, and return those that cannot be stored from this process."""
        if self.arrays is None:
            return blocks
        for block in () if self.in_place else blocks:
            block.store(self.arrays)
        return []


BandResults = tuple[list[tuple[Piece, PieceResults]], list[ProductBlock]]


def slab_task(target: Delayed, layout: ProductArrays, epoch: Epoch, reference: Delayed, maps: range) -> Delayed:
    """Return the task that makes and stores these maps. `target` and `reference` are shared among slabs."""
    bands = []
    for rows in split(range(layout.sizes["y"]), layout.band_rows):
        demodulators: dict[int, Delayed] = {}
        pieces, reduced = [], []
        for piece in epoch.pieces(maps, rows, reference):
            pieces.append(bare := replace(piece, readings=delayed(None)))
            demodulator = demodulators.setdefault(
                id(piece.scheme), delayed(partial(_demodulator, bare, bool(layout.spectra)))(reference)
            )
            reduced.append(delayed(partial(_reduced, bare))(target, reference, demodulator, piece.readings))
        bands.append(delayed(partial(_stored_spectra, maps, rows, pieces))(target, reduced))
    stored: Delayed = delayed(partial(_stored_maps, maps))(target, reference, bands)
    return stored


def _demodulator(piece: Piece, spectra: bool, reference: ReferenceFit) -> Demodulator:
    return Demodulator(reference.optics_of(piece), piece.scheme, reference.skip, spectra=spectra)


def _has_every_column(piece: Piece, target: ProductArrays) -> bool:
    return np.array_equal(piece.columns, np.arange(target.sizes["x"]))


def _reduced(
    piece: Piece,
    target: ProductArrays,
    reference: ReferenceFit,
    demodulator: Demodulator,
    read: ReadingRows | PixelBlocks,
) -> PieceResults:
    """Reduce a piece, whose readings are given either as they were read, or added up in bins."""
    blocks = read if isinstance(read, PixelBlocks) else corrected_pixels(piece, read, reference)
    if in_place := target.in_place and _has_every_column(piece, target):
        into = {
            name: target.block(name, range(piece.map, piece.map + 1), piece.rows).values[0] for name in target.spectra
        }
    else:
        into = {name: np.empty((4, *blocks.shape), QUANTITIES[name].dtype) for name in target.spectra}
    results = reduce_pixels(blocks, demodulator, reference, into)
    results.cosmic_rays += read.cosmic_rays
    results.spectra = {} if in_place else results.spectra
    return results


def _stored_spectra(
    maps: range, rows: range, pieces: Sequence[Piece], target: ProductArrays, results: Sequence[PieceResults]
) -> BandResults:
    """Store the spectra of a band's pieces, with NaN where there is no piece, and pass on their other results."""
    covered = sum(len(piece.rows) * piece.columns.size for piece in pieces) == len(maps) * len(rows) * target.sizes["x"]
    if covered and len(pieces) == 1 and _has_every_column(pieces[0], target) and not target.in_place:
        blocks = [ProductBlock(name, maps, rows, values[None]) for name, values in results[0].spectra.items()]
    else:
        blocks = [target.block(name, maps, rows) for name in target.spectra]
        for name, _, _, values in blocks:
            missing = np.ones((len(maps), len(rows), target.sizes["x"]), dtype=bool)
            for piece, result in zip(pieces, results, strict=True):
                number, y = piece.map - maps.start, slice(piece.rows.start - rows.start, piece.rows.stop - rows.start)
                missing[number, y][:, piece.columns] = False
                if result.spectra:
                    values[number, :, y][:, :, piece.columns] = result.spectra[name]
            np.moveaxis(values, 1, -2)[missing] = np.nan
    for result in results:
        result.spectra = {}  # they are stored, and need no more memory
    return list(zip(pieces, results, strict=True)), target.store(blocks)


def _stored_maps(
    maps: range, target: ProductArrays, reference: ReferenceFit, bands: Sequence[BandResults]
) -> SlabResult:
    """Finalise each map of a slab from the results of its bands, and store them."""
    done = [pair for pairs, _ in bands for pair in pairs]
    blocks = [target.block(name, maps, range(target.sizes["y"])) for name in MAPS]
    planes = {block.name: block.values for block in blocks}
    for name, plane in planes.items():
        plane.fill(QUANTITIES[name].fill)
    for piece, result in done:
        rows = planes["flags"][piece.map - maps.start, piece.rows.start : piece.rows.stop]
        rows[:, piece.columns] = result.flags.reshape(len(rows), -1)
    findings = []
    for number in maps:
        estimates = [part for piece, result in done if piece.map == number for part in result.estimates]
        for alike in join_alike(estimates):
            places = alike.y * target.sizes["x"] + alike.x
            products, found = finalize_map(alike, reference)
            findings.append(found)
            for name, values in products.items():
                planes[name][number - maps.start].reshape(-1, copy=False)[places] = values
    if target.radial is not None:
        planes["radial_azimuth"][:] = half_turn(planes["azimuth"] - target.radial)
        for suffix in ERRORS:
            planes[f"radial_azimuth{suffix}"][:] = planes[f"azimuth{suffix}"]
    too_bright = int(np.count_nonzero(planes["flags"] & Flag.BRIGHT_CONTINUUM.value))
    rays = sum(result.cosmic_rays for _, result in done)
    return SlabResult(
        too_bright, rays, findings, [block for _, unstored in bands for block in unstored] + target.store(blocks)
    )


Progress = Callable[[int, int], None]

_DRAWS_DIGESTED = 16  # tell one calibration from another


class ProductWriter:
    """Fills the arrays of the products, epoch by epoch. Given the `stores` of a series, it keeps checkpoints."""

    def __init__(
        self, arrays: Mapping[str, Any], reduction: Reduction, maps_per_slab: int, stores: SeriesStores | None = None
    ) -> None:
        self._arrays, self._reduction, self._stores = arrays, reduction, stores
        self._layout = reduction.layout
        self._slabs = split(range(self._layout.sizes.get("time", 1)), maps_per_slab)
        self._epochs = epochs(self._layout, self._slabs)
        self._records: dict[int, SlabRecord] = {}
        self._digests = dict(self._each_digest()) if stores else {}

    def write(self, scheduler: str | None, progress: Progress | None) -> xr.Dataset:
        """Make every map, and return the products' coordinates and attributes for the frames that were used."""

        def report(working: int, fraction: float) -> None:
            if progress:
                progress(math.floor(100 * (len(self._records) + working * fraction)), 100 * len(self._slabs))

        with computer(scheduler) as compute:
            copied = self._copy_unchanged()
            target = ProductArrays.of(self._arrays, self._layout, in_process=scheduler is None)
            for slabs in self._epochs:
                if waiting := [slab for slab in slabs if slab not in self._records]:
                    epoch = Epoch(self._reduction, self._maps(slabs), compute)
                    for some in (waiting[k : k + SLABS_AT_ONCE] for k in range(0, len(waiting), SLABS_AT_ONCE)):
                        write = partial(self._write_slabs, some, target, epoch, report)
                        epoch.run_without_damage(self._maps(some), write)
                    if "stokes" in self._arrays and "time" not in self._layout.dims:
                        self._layout = self._layout.assign_coords(epoch.background())
        report(0, 0.0)
        return self._described(copied)

    def _maps(self, slabs: Sequence[int]) -> range:
        return range(self._slabs[slabs[0]].start, self._slabs[slabs[-1]].stop)

    def _each_digest(self) -> Iterator[tuple[int, str]]:
        """Yield each slab's number, and a hash of all that it is made from."""
        recording, series = self._reduction.observation, self._reduction.calibrations
        assert isinstance(recording, Recording)
        for slabs in self._epochs:
            for slab in slabs:
                maps = self._slabs[slab]
                sources = recording.sources(maps, self._maps(slabs))
                frames = [(run["time_utc"].values[some], run["step"].values[some]) for run, some in sources]
                times = seconds(recording.times(maps))
                near = series and series.near(times)
                calibrations = near and (near.seconds, near.values[..., :_DRAWS_DIGESTED])
                thermal = near and near.thermal and near.at(times)["pol_retardance"]
                yield slab, tokenize(self._reduction.digest, len(maps), frames, calibrations, thermal)

    def _copy_unchanged(self) -> int:
        """Copy unchanged maps from earlier stores, and return how many were copied."""
        if self._stores is None or not isinstance(recording := self._reduction.observation, Recording):
            return 0
        for slab, digest in self._digests.items():
            for checkpoint in self._stores.earlier:
                record = checkpoint.read(slab, digest)
                restored = record and recording.run["intact"][frames_named(recording.run, record.lost)].values.any()
                if record and not restored:
                    self._stores.new.copy_slab(checkpoint, slab, record)
                    self._records[slab] = record
                    break
        self._stores.discard_unfinished()
        return sum(len(self._slabs[slab]) for slab in self._records)

    def _write_slabs(
        self, slabs: Sequence[int], target: ProductArrays, epoch: Epoch, report: Callable[[int, float], None]
    ) -> None:
        checkpoint = self._stores.new if self._stores else None
        if checkpoint:  # those that were done before damage came to light
            self._records |= {slab: done for slab in slabs if (done := checkpoint.read(slab, self._digests[slab]))}
        slabs = [slab for slab in slabs if slab not in self._records]
        shared_target, reference = (delayed(value, traverse=False) for value in (target, epoch.reference))
        tasks, corrections = [], [{step: asdict(each) for step, each in epoch.corrections.items()}]
        for slab in slabs:
            stored = slab_task(shared_target, target, epoch, reference, self._slabs[slab])
            record = SlabRecord(
                self._digests.get(slab, ""), epoch.notes, epoch.lost(self._slabs[slab]), corrections=corrections
            )
            tasks.append(delayed(partial(_recorded, checkpoint, slab, record))(stored))
        for slab, (record, stored) in zip(slabs, epoch.compute(tasks, partial(report, len(slabs))), strict=True):
            for block in stored.unstored:
                block.store(self._arrays)
            self._records[slab] = record

    def _described(self, copied: int) -> xr.Dataset:
        """Return the products' coordinates, and their attributes with the notes of all slabs."""
        layout, observation, records = (
            self._layout,
            self._reduction.observation,
            [r for _, r in sorted(self._records.items())],
        )
        lost = [name for record in records for name in record.lost]
        if lost and isinstance(observation, Recording):
            observation = observation.without(frames_named(observation.run, lost))
            layout = layout.assign_coords(
                {k: c for k, c in observation.coords().items() if not {"y", "x"} & set(c.dims)}
            )
            if not layout["exposure_s"].any():
                raise InputError(f"No whole cycle is left. {frame_notes(observation)[0]} Restore the run from a copy.")
        of_references = _once_each([note for record in records for note in record.notes])
        notes = [*layout.attrs["notes"], *frame_notes(observation), *of_references]
        if too_bright := sum(record.too_bright for record in records):
            notes.append(
                f"In {too_bright} pixels the continuum is brighter than the line, and lines in it could spoil the "
                "field, so they are flagged. Give its spectrum with --background, or --background flat if it has no "
                "lines."
            )
        if copied:
            notes.append(f"{copied} of {layout.sizes['time']} maps were taken over from an earlier reduction.")
        corrections = combined(
            [each for record in records for each in record.corrections], frozenset(self._reduction.known.skip)
        )
        if "cosmic_rays" not in self._reduction.known.skip:
            rays = sum(record.cosmic_rays for record in records)
            found = f"{rays} samples stood out from the other frames or states." if rays else "None was found."
            corrections["cosmic_rays"] |= {"acted": rays > 0, "evidence": found}
        return layout.assign_attrs(notes=notes, corrections=corrections)


def _recorded(
    checkpoint: Checkpoint | None, slab: int, record: SlabRecord, stored: SlabResult
) -> tuple[SlabRecord, SlabResult]:
    record = replace(
        record,
        notes=[*record.notes, *dict.fromkeys(note for found in stored.findings for note in found.notes)],
        too_bright=stored.too_bright,
        cosmic_rays=stored.cosmic_rays,
        corrections=[
            *record.corrections,
            *({step: asdict(each) for step, each in found.corrections.items()} for found in stored.findings),
        ],
    )
    return checkpoint.write(slab, record) if checkpoint else record, stored


def _once_each(notes: Sequence[str]) -> list[str]:
    """Shorten a list of notes. Where more than three differ only in their numbers, the first stands for the rest."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"[-+]?[\d.]+", "", note), []).append(note)
    return [
        note if len(alike) <= 3 else f"{note} {len(alike) - 1} more times or maps showed the like."
        for alike in kinds.values()
        for note in (alike if len(alike) <= 3 else alike[:1])
    ]
