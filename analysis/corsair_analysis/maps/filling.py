"""Computing the products a slab at a time. Spectra are stored as they come, and maps once they are whole."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..optics import half_turn
from ..runs.flags import Flag
from ..runs.observation import Piece, Readings, Scheme, split
from ..stokes.spectra import Demodulator
from .finishing import finish
from .inputs import Job
from .pointing import radial_direction
from .products import ERRORS, MAPS, QUANTITIES, SPECTRA
from .propagation import Propagation, Reduced, Results
from .scheduling import Compute
from .survey import Method

Progress = Callable[[int, int], None]

SLAB_SAMPLES, SLAB_MAPS = 2**22, 32  # the most pixels × wavelengths, and maps, that are in memory at once


def slab_shape(layout: xr.Dataset) -> dict[str, int]:
    rows = max(1, SLAB_SAMPLES // (layout.sizes["x"] * layout.sizes["wavelength"]))
    return {"time": int(np.clip(rows // layout.sizes["y"], 1, SLAB_MAPS)), "y": rows}


def _demodulator(scheme: Scheme, method: Method) -> Demodulator:
    return Demodulator(method.optics, scheme)


def _reduced(piece: Piece, into: Results | None, method: Method, demodulator: Demodulator, read: Readings) -> Reduced:
    return Propagation(method, demodulator, piece, read).reduce(into)


class Filler:
    """Fills NumPy or Zarr arrays. With `in_process`, tasks can write into this process's memory."""

    def __init__(self, arrays: Mapping[str, Any], job: Job, method: Method, compute: Compute, in_process: bool) -> None:
        self._arrays, self._observation, self._method = arrays, job.observation, method
        self._compute, self._in_process = compute, in_process
        self._layout = job.observation.layout
        self._radial = radial_direction(self._layout)
        self.too_bright = 0
        """How many pixels were flagged for their continuum."""

    def fill(self, progress: Progress | None) -> None:
        shape, sizes = slab_shape(self._layout), self._layout.sizes
        batches, bands = split(range(sizes.get("time", 1)), shape["time"]), split(range(sizes["y"]), shape["y"])

        def report(slab: int, fraction: float) -> None:
            if progress:
                progress(math.floor(100 * (slab + fraction)), 100 * len(batches) * len(bands))

        for batch, maps in enumerate(batches):
            done: list[tuple[Piece, Reduced]] = []
            for number, rows in enumerate(bands, start=batch * len(bands)):
                pieces = list(self._observation.pieces(maps, rows, self._method.margin))
                done += zip(pieces, self._store_spectra(maps, rows, pieces, partial(report, number)), strict=True)
            self._store_maps(maps, done)

    def _slab(self, name: str, maps: range, rows: range) -> tuple[np.ndarray, tuple[slice, ...]]:
        """An array (time, ...) to work in, and the region of the product that it stands for."""
        whole, dims = self._arrays[name], ("time", *QUANTITIES[name].dims)
        spans = {"time": slice(maps.start, maps.stop), "y": slice(rows.start, rows.stop)}
        region = tuple(spans.get(dim, slice(None)) for dim in dims[-whole.ndim :])
        sizes = {**self._layout.sizes, "time": len(maps), "stokes": 4, "y": len(rows)}
        shape = [sizes[dim] for dim in dims]
        slab = (
            whole[region].reshape(shape, copy=False) if isinstance(whole, np.ndarray) else np.empty(shape, whole.dtype)
        )
        return slab, region

    def _store(self, name: str, slab: np.ndarray, region: tuple[slice, ...]) -> None:
        if not isinstance(whole := self._arrays[name], np.ndarray):
            whole[region] = slab if slab.ndim == whole.ndim else slab[0]

    def _store_spectra(
        self, maps: range, rows: range, pieces: Sequence[Piece], report: Callable[[float], None]
    ) -> list[Reduced]:
        """Reduce the pieces of a slab, and return all but their spectra."""
        slabs = {name: self._slab(name, maps, rows) for name in SPECTRA}
        every_column = self._layout["x"].values
        if sum(len(piece.rows) * piece.columns.size for piece in pieces) < len(maps) * len(rows) * every_column.size:
            for slab, _ in slabs.values():
                slab.fill(np.nan)

        def rows_of(piece: Piece) -> Results:
            y = slice(piece.rows.start - rows.start, piece.rows.stop - rows.start)
            return {name: slab[piece.map - maps.start, :, y] for name, (slab, _) in slabs.items()}

        method, tasks = delayed(self._method, traverse=False), []
        demodulators: dict[int, Delayed] = {}
        in_place = [self._in_process and np.array_equal(piece.columns, every_column) for piece in pieces]
        for piece, direct in zip(pieces, in_place, strict=True):
            demodulator = demodulators.setdefault(
                id(piece.scheme), delayed(partial(_demodulator, piece.scheme))(method)
            )
            without_graph = replace(piece, readings=delayed(None))
            work = partial(_reduced, without_graph, rows_of(piece) if direct else None)
            tasks.append(delayed(work)(method, demodulator, piece.readings))
        results: list[Reduced] = self._compute(tasks, report)

        for piece, direct, result in zip(pieces, in_place, results, strict=True):
            if not direct:
                for name, target in rows_of(piece).items():
                    target[:, :, piece.columns] = result.spectra[name]
        for name, (slab, region) in slabs.items():
            self._store(name, slab, region)
        return [result._replace(spectra={}) for result in results]

    def _store_maps(self, maps: range, done: Sequence[tuple[Piece, Reduced]]) -> None:
        slabs = {name: self._slab(name, maps, range(self._layout.sizes["y"])) for name in MAPS}
        planes = {name: slab for name, (slab, _) in slabs.items()}
        for name, plane in planes.items():
            plane.fill(QUANTITIES[name].fill)
        for piece, result in done:
            rows = planes["flags"][piece.map - maps.start, piece.rows.start : piece.rows.stop]
            rows[:, piece.columns] = result.flags.reshape(len(rows), -1)
        for number in maps:
            estimates = [part for piece, result in done if piece.map == number for part in result.estimates]
            for y, x, products in finish(estimates):
                places = y * self._layout.sizes["x"] + x
                for name, values in products.items():
                    planes[name][number - maps.start].reshape(-1, copy=False)[places] = values
        if self._radial is not None:
            planes["radial_azimuth"][:] = half_turn(planes["azimuth"] - self._radial)
            for suffix in ERRORS:
                planes[f"radial_azimuth{suffix}"][:] = planes[f"azimuth{suffix}"]
        self.too_bright += int(np.count_nonzero(planes["flags"] & Flag.BRIGHT_CONTINUUM.value))
        for name, (slab, region) in slabs.items():
            self._store(name, slab, region)
