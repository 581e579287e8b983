"""Reducing a run or a cube to products, a slab at a time, through Dask."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..errors import InputError
from ..outputs import StrPath, check_output, replacing
from ..runs.observation import split
from ..stokes.draws import Calibration
from .inputs import Job, Options, Source, prepare
from .products import QUANTITIES, begin_store, blank_products, finish_store, open_products
from .propagation import Propagation
from .scheduling import computer

Progress = Callable[[int, int], None]

SLAB_SAMPLES, SLAB_MAPS = 2**21, 32  # the most pixels × wavelengths, and maps, that are in memory at once


def _slab_shape(layout: xr.Dataset) -> dict[str, int]:
    rows = max(1, SLAB_SAMPLES // (layout.sizes["x"] * layout.sizes["wavelength"]))
    return {"time": int(np.clip(rows // layout.sizes["y"], 1, SLAB_MAPS)), "y": rows}


def _region(dims: Sequence[str], **chosen: Any) -> tuple[Any, ...]:
    return tuple(chosen.get(dim, slice(None)) for dim in dims)


def _fill(arrays: Mapping[str, Any], job: Job, scheduler: str | None, progress: Progress | None) -> None:
    """Compute the products into NumPy or Zarr arrays."""
    layout = job.observation.layout
    shape, leading = _slab_shape(layout), ("time",) if "time" in layout.dims else ()
    window, every_column = layout["wavelength_nm"].values, layout["x"].values
    slabs = [
        (maps, rows)
        for maps in split(range(layout.sizes.get("time", 1)), shape["time"])
        for rows in split(range(layout.sizes["y"]), shape["y"])
    ]

    def report(slab: int, fraction: float) -> None:
        if progress:
            progress(math.floor(100 * (slab + fraction)), 100 * len(slabs))

    with computer(scheduler) as compute:
        for number, (maps, rows) in enumerate(slabs):
            pieces, shared = list(job.observation.pieces(maps, rows)), delayed(job.draws, traverse=False)
            propagations = {
                id(p.scheme): delayed(partial(Propagation, p.scheme, window, job.line))(shared) for p in pieces
            }
            tasks = [delayed(Propagation.products)(propagations[id(p.scheme)], p.readings) for p in pieces]
            results = compute(tasks, partial(report, number))
            for name, quantity in QUANTITIES.items():
                dims = leading + quantity.dims
                region = _region(dims, time=slice(maps.start, maps.stop), y=slice(rows.start, rows.stop))
                slab = arrays[name][region]
                for piece, result in zip(pieces, results, strict=True):
                    one_map = slab[piece.map - maps.start] if leading else slab
                    y = slice(piece.rows.start - rows.start, piece.rows.stop - rows.start)
                    x = slice(None) if np.array_equal(piece.columns, every_column) else piece.columns
                    one_map[_region(quantity.dims, y=y, x=x)] = result.pop(name)
                arrays[name][region] = slab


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

    Returns
    -------
    xarray.Dataset
        ``stokes``, ``b_los``, ``azimuth`` and ``dolp``, each with ``_sd_cal``, ``_sd_photon`` and ``_sd``;
        ``line_intensity``; and ``flags``. ``attrs["notes"]`` says what was left out.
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
        return products
    with replacing(output, overwrite=overwrite) as scratch:
        _fill(begin_store(scratch, layout, _slab_shape(layout)), job, scheduler, progress)
        finish_store(scratch)
    return open_products(output)
