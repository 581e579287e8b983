"""The tasks that make one slab of the products: a few maps. Spectra are stored as they come, and maps once whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from ..optics import Array, half_turn
from ..readings import Flag, Observation, Piece, ReadingRows, split
from ..stokes.spectra import Demodulator
from .finishing import finish
from .pointing import radial_direction
from .products import ERRORS, MAPS, QUANTITIES, SPECTRA
from .propagation import Propagation, Reduced, Results
from .survey import Method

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
