"""Reducing a run or a cube to products, a slab at a time, through Dask."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from ..errors import InputError
from ..outputs import StrPath, check_output, replacing
from ..runs.recording import Recording
from ..stokes.draws import Calibration
from ..stokes.spectra import Demodulator
from .filling import Filler, Progress, slab_shape
from .inputs import Job, Options, Source, prepare
from .products import QUANTITIES, begin_store, blank_products, finish_store, open_products
from .scheduling import Compute, computer
from .survey import Method, survey


def settle_method(job: Job, compute: Compute) -> Method:
    """Survey a sample of the observation, and add to its notes what that has shown."""
    observation, layout = job.observation, job.observation.layout
    pieces = observation.sample()
    readings = compute([piece.readings for piece in pieces], lambda _: None)
    wavelengths = layout["wavelength_nm"].values.astype(float), observation.last_beam_nm
    is_run = isinstance(observation, Recording)
    method = survey(pieces, readings, job.optics, job.line, wavelengths, job.given, follows_drift=is_run)
    layout.attrs["notes"] += method.notes
    first = Demodulator(method.optics.typical, pieces[0].scheme)
    if not first.matrices.gives_v:
        layout.attrs["notes"].append("The plate is too near half a wave to give Stokes V, so there is no B_LOS.")
    if not len(first.nulls.white):
        layout.attrs["notes"].append("So few states cannot show whether the light changed. Use eight.")
    return method


def _fill(arrays: Mapping[str, Any], job: Job, scheduler: str | None, progress: Progress | None) -> None:
    with computer(scheduler) as compute:
        filler = Filler(arrays, job, settle_method(job, compute), compute, in_process=scheduler is None)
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
        _fill(begin_store(scratch, layout, slab_shape(layout)), job, scheduler, progress)
        finish_store(scratch, layout.attrs)
    return open_products(output)
