"""Reducing runs or a cube to products, a slab at a time, through Dask."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from ..errors import InputError
from ..stokes.draws import Calibrations
from ..storage import StrPath, check_output, paths_among, replacing
from .filling import Filler, Progress
from .inputs import Options, Source, prepare
from .ledger import Ledger, Workshop, workshop
from .products import QUANTITIES, begin_store, blank_products, finish_store, open_products
from .scheduling import computer
from .slabs import slab_shape


def reduce(
    source: Source,
    calibration: Calibrations,
    output: StrPath | None = None,
    *,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Stokes spectra and field maps, with the calibration error of every draw and the random error.

    Parameters
    ----------
    source
        A run or a modulated cube, as a path or a dataset; a folder of runs; or a list of runs and folders.
    calibration
        What `calibrate` returned, or its path; or a mapping from parameter names to draws. Given a list or a
        folder of them, each map uses those before and after it. A mapping then needs the key ``time_utc``.
    output
        A Zarr store to write, which appears only once it is whole. Without it the products stay in memory. An
        interrupted series goes on from where it was, in the folder ``OUTPUT.unfinished``.
    scheduler
        The address of a dask.distributed scheduler whose workers can read `source` and write `output`. The
        default is threads.
    overwrite
        Replace `output` if it exists.
    resume
        Bring the series in `output` up to date: make only the maps that are new, or whose inputs have changed.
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
        _check_output(Path(output), [*paths_among(source), *paths_among(calibration)], overwrite, resume)
    job = prepare(source, calibration, options)
    layout = job.observation.layout
    chunks = slab_shape(layout)

    def fill(arrays: Mapping[str, Any], shop: Workshop | None = None) -> xr.Dataset:
        with computer(scheduler) as compute:
            return Filler(arrays, job, chunks["time"], shop).fill(compute, scheduler is None, progress)

    if output is None:
        products = blank_products(layout)
        described = fill({name: products[name].values for name in QUANTITIES})
        return products.assign_coords(described.coords).assign_attrs(described.attrs)
    if job.digest is None:
        _check_nothing_to_resume(Path(output), overwrite)
        with replacing(output, overwrite=overwrite) as scratch:
            finish_store(scratch, fill(begin_store(scratch, layout, chunks)))
    else:
        with workshop(Path(output).absolute(), resume=resume) as shop:
            chunks["time"] = next(filter(None, (ledger.maps_per_slab() for ledger in shop.earlier)), chunks["time"])
            finish_store(shop.new.store, fill(begin_store(shop.new.store, layout, chunks), shop))
    return open_products(output)


def _check_output(output: Path, inputs: list[Path], overwrite: bool, resume: bool) -> None:
    is_series = Ledger(output).has_any()
    if is_series and not (overwrite or resume):
        raise InputError(f"{output} already exists. Pass --resume to bring it up to date, or --overwrite.")
    check_output(output, overwrite=overwrite or is_series)
    stores = [path.resolve() for path in inputs if (path / "zarr.json").exists()]
    if any(output.resolve().is_relative_to(store) for store in stores):
        raise InputError(f"{output} would replace or alter an input. Choose another name.")


def _check_nothing_to_resume(output: Path, overwrite: bool) -> None:
    if output.exists() and not overwrite:
        raise InputError("Only a series from the daemon's runs can be resumed. Give --cadence-s, or --overwrite.")
