"""Reducing a run or a cube to products, a slab at a time, through Dask."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..errors import InputError
from ..optics import half_turn
from ..outputs import StrPath, check_output, replacing
from ..runs.flags import Flag
from ..runs.observation import Piece, Readings, split
from ..runs.recording import Recording
from ..stokes.demodulation import design
from ..stokes.draws import Calibration
from ..stokes.nulls import nulls
from ..stokes.spectra import Demodulator
from .estimates import Estimates
from .finishing import finish
from .inputs import Job, Options, Source, prepare
from .pointing import radial_direction
from .products import ERRORS, MAPS, QUANTITIES, SPECTRA, begin_store, blank_products, finish_store, open_products
from .propagation import Propagation, Reduced, Results
from .scheduling import Compute, computer
from .survey import Method, survey

Progress = Callable[[int, int], None]

SLAB_SAMPLES, SLAB_MAPS = 2**21, 32  # the most pixels × wavelengths, and maps, that are in memory at once


def _slab_shape(layout: xr.Dataset) -> dict[str, int]:
    rows = max(1, SLAB_SAMPLES // (layout.sizes["x"] * layout.sizes["wavelength"]))
    return {"time": int(np.clip(rows // layout.sizes["y"], 1, SLAB_MAPS)), "y": rows}


def settle_method(job: Job, compute: Compute) -> Method:
    """Survey a sample of the observation, and add to its notes what that has shown."""
    observation, layout = job.observation, job.observation.layout
    pieces = observation.sample()
    readings = compute([piece.readings for piece in pieces], lambda _: None)
    wavelengths = layout["wavelength_nm"].values.astype(float), observation.last_beam_nm
    is_run = isinstance(observation, Recording)
    method = survey(pieces, readings, job.optics, job.line, wavelengths, job.given, follows_drift=is_run)
    layout.attrs["notes"] += method.notes
    if design(method.optics, pieces[0].scheme)[1] < 4:
        layout.attrs["notes"].append("The plate is too near half a wave to give Stokes V, so there is no B_LOS.")
    if not len(nulls(method.optics, pieces[0].scheme).white):
        layout.attrs["notes"].append("So few states cannot show whether the light changed. Use eight.")
    return method


def _reduce_piece(
    piece: Piece, into: Results | None, method: Method, demodulator: Demodulator, read: Readings
) -> Reduced:
    return Propagation(method, demodulator, piece, read).reduce(into)


def _demodulator(piece: Piece, method: Method) -> Demodulator:
    return Demodulator(method.optics, piece.scheme)


class _Filler:
    """Computes the products into NumPy or Zarr arrays. Those of a series have a leading axis of time."""

    def __init__(self, arrays: Mapping[str, Any], job: Job, method: Method, compute: Compute, in_process: bool) -> None:
        self._arrays, self._observation, self._method = arrays, job.observation, method
        self._compute, self._in_process = compute, in_process
        self._layout = job.observation.layout
        self._radial = radial_direction(self._layout)
        self.too_bright = 0

    def fill(self, progress: Progress | None) -> None:
        shape, sizes = _slab_shape(self._layout), self._layout.sizes
        batches, bands = split(range(sizes.get("time", 1)), shape["time"]), split(range(sizes["y"]), shape["y"])

        def report(slab: int, fraction: float) -> None:
            if progress:
                progress(math.floor(100 * (slab + fraction)), 100 * len(batches) * len(bands))

        for batch, maps in enumerate(batches):
            pieces, estimates = [], []
            for number, rows in enumerate(bands, start=batch * len(bands)):
                some = list(self._observation.pieces(maps, rows, self._method.margin))
                estimates += self._spectra(maps, rows, some, partial(report, number))
                pieces += some
            self._maps(maps, pieces, estimates)

    def _region(self, maps: range, *rest: slice) -> tuple[Any, ...]:
        return (
            (slice(maps.start, maps.stop), *rest)
            if "time" in self._layout.dims
            else (..., *rest, *[slice(None)] * (2 * bool(rest)))
        )

    def _spectra(
        self, maps: range, rows: range, pieces: Sequence[Piece], report: Callable[[float], None]
    ) -> list[Estimates]:
        """Reduce the pieces of a slab, store their spectra, and return their estimates."""
        region = self._region(maps, slice(None), slice(rows.start, rows.stop))
        slabs = {name: self._arrays[name][region] for name in SPECTRA}

        def view(piece: Piece) -> Results:
            y = slice(piece.rows.start - rows.start, piece.rows.stop - rows.start)
            return {
                name: (slab[piece.map - maps.start] if slab.ndim == 5 else slab)[:, y] for name, slab in slabs.items()
            }

        method, tasks = delayed(self._method, traverse=False), []
        demodulators: dict[int, Delayed] = {}
        every_column = self._layout["x"].values
        in_place = [self._in_process and np.array_equal(piece.columns, every_column) for piece in pieces]
        for piece, direct in zip(pieces, in_place, strict=True):
            bare = replace(piece, readings=None)  # type: ignore[arg-type]
            demodulator = demodulators.setdefault(id(piece.scheme), delayed(partial(_demodulator, bare))(method))
            work = partial(_reduce_piece, bare, view(piece) if direct else None)
            tasks.append(delayed(work)(method, demodulator, piece.readings))
        results: list[Reduced] = self._compute(tasks, report)
        for piece, direct, result in zip(pieces, in_place, results, strict=True):
            for name, target in ({} if direct else view(piece)).items():
                target[:, :, piece.columns] = result.spectra[name]
        for name, slab in slabs.items():
            if not isinstance(self._arrays[name], np.ndarray):
                self._arrays[name][region] = slab
        return [result.estimates for result in results]

    def _maps(self, maps: range, pieces: Sequence[Piece], estimates: Sequence[Estimates]) -> None:
        sizes = self._layout.sizes
        shape = len(maps), sizes["y"], sizes["x"]
        planes = {name: np.full(shape, QUANTITIES[name].fill, QUANTITIES[name].dtype) for name in MAPS}
        for number in maps:
            its = [k for k, piece in enumerate(pieces) if piece.map == number]
            for y, x, products in finish([pieces[k] for k in its], [estimates[k] for k in its]):
                places = y * sizes["x"] + x
                for name, values in products.items():
                    planes[name][number - maps.start].reshape(-1)[places] = values
        if self._radial is not None:
            planes["radial_azimuth"] = half_turn(planes["azimuth"] - self._radial)
            planes |= {f"radial_azimuth{suffix}": planes[f"azimuth{suffix}"] for suffix in ERRORS}
        self.too_bright += np.count_nonzero(planes["flags"] & Flag.BRIGHT_CONTINUUM.value)
        for name, values in planes.items():
            self._arrays[name][self._region(maps)] = values if "time" in self._layout.dims else values[0]


def _fill(arrays: Mapping[str, Any], job: Job, scheduler: str | None, progress: Progress | None) -> None:
    with computer(scheduler) as compute:
        filler = _Filler(arrays, job, settle_method(job, compute), compute, in_process=scheduler is None)
        filler.fill(progress)
    if filler.too_bright:
        job.observation.layout.attrs["notes"].append(
            f"In {filler.too_bright} pixels the continuum is brighter than the line, and lines in it could spoil the "
            "field, so they are flagged. Give its spectrum with --background, or --background flat if it has no lines."
        )


def reduce(
    source: Source,
    calibration: Calibration,
    output: StrPath | None = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Stokes spectra and field maps, with the calibration error of every draw and the random error.

    Parameters
    ----------
    source
        A run or a modulated cube, as a path or a dataset.
    calibration
        What `calibrate` returned, or its path; or a mapping from parameter names to draws.
    output
        A Zarr store to write, which appears only once it is whole. Without it the products stay in memory.
    scheduler
        The address of a dask.distributed scheduler whose workers can read `source`. The default is threads.
    overwrite
        Replace `output` if it exists.
    progress
        Called with the work done and the work in all.
    line : str
        A preset: ``fe13-1074``, ``fe13-1079``, ``si10`` or ``si9``. The default is the one in the spectra.
    line_nm, lande : float
        The rest wavelength and effective Landé factor of any other line.
    alignment : float
        The atomic-alignment factor K of Eq. 6, by default 1.
    force : bool
        Accept a calibration for another wavelength, or one that did not converge.
    cadence_s : float
        Cut a run into one map for each such interval, along a leading ``time`` axis.
    start, end : str or datetime
        Use only the cycles of a run that begin from `start` and before `end`; UTC unless a zone is given.
    dark : path
        Another run, to take the darks from.
    flat, bad_pixels : array or path
        Images of a whole frame, .npy or FITS: each pixel's relative response, and non-zero where it is bad.
    background : path, list of paths, or "flat"
        The scattered light: tables of wavelength and intensity, or a run with disc frames. The default is the
        source's own disc frames, or its variable ``background``.
    fringe_nm : float or "auto"
        The period of polarised fringes. By default they are fitted where the data show them.
    telescope : path, dataset or array
        The Mueller matrix of the optics before the calibration unit, from `measure` or as a 4 × 4 table.

    Returns
    -------
    xarray.Dataset
        ``stokes``, ``b_los``, ``b_los_null``, ``azimuth``, ``radial_azimuth``, ``dolp``, ``velocity`` and
        ``line_width``, each with ``_sd_cal``, ``_sd_photon``, ``_sd_excess`` and ``_sd``; ``line_intensity``; and
        ``flags``. ``attrs["notes"]`` says what was found, and what was left out.
    """
    if output is not None:
        check_output(output, overwrite=overwrite)
        inputs = [Path(path).resolve() for path in (source, calibration) if isinstance(path, str | Path)]
        if any(Path(output).resolve().is_relative_to(path) for path in inputs):
            raise InputError(f"{output} would replace or alter an input. Choose another name.")
    job = prepare(source, calibration, options)
    layout = job.observation.layout
    if output is None:
        products = blank_products(layout)
        _fill({name: products[name].values for name in QUANTITIES}, job, scheduler, progress)
        return products.assign_attrs(layout.attrs)
    with replacing(output, overwrite=overwrite) as scratch:
        _fill(begin_store(scratch, layout, _slab_shape(layout)), job, scheduler, progress)
        finish_store(scratch, layout.attrs)
    return open_products(output)
