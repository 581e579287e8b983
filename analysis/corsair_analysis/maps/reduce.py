"""The public function that reduces runs or a cube to field maps. `pipeline.py` lists its steps."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import xarray as xr

from ..errors import InputError
from ..runs.flight import Paths
from ..runs.periods import Moment
from ..stokes.calibrations import Calibrations
from ..storage import StrPath, check_output, replacing
from .binning import Bins
from .checkpoint import Checkpoint, SeriesStores, building_series
from .execution import ProductWriter, Progress, slab_shape
from .inputs import Image, ReduceOptions, Reduction, Source, prepare
from .products import QUANTITIES, begin_store, blank_products, finish_store, open_products
from .telescope import Telescope


def reduce(
    source: Source,
    calibration: Calibrations | None = None,
    output: StrPath | None = None,
    *,
    line: str | None = None,
    line_nm: float | None = None,
    lande: float | None = None,
    alignment: float = 1.0,
    force: bool = False,
    cadence_s: float | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    dark: StrPath | None = None,
    flat: Image | None = None,
    bad_pixels: Image | None = None,
    background: Paths | None = None,
    fringe_nm: float | str | None = None,
    telescope: Telescope | None = None,
    skip: Sequence[str] = (),
    binning: tuple[int, int] | str | None = None,
    spectra: bool = True,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Make Stokes spectra and field maps, with their calibration, photon and excess errors.

    Parameters
    ----------
    source
        A run or a modulated cube, as a path or a dataset; a folder of runs; or a list of runs and folders. Or Stokes
        spectra, as a dataset, a Zarr store or a FITS file.
    calibration
        What `calibrate` returned, or its path; or a mapping from parameter names to draws. Given a list or a
        folder of them, each map uses those before and after it. A mapping then needs the key ``time_utc``. Stokes
        spectra need none, and nor does a cube that has its own ``modulation``. If the runs' logbook holds
        ``plate_temperature_c``, the retardance follows it. A mapping may then give the plate's expected coefficient,
        in radians per kelvin, as ``pol_retardance_per_k``.
    output
        A Zarr store to write, which appears only once it is whole. Without it the products stay in memory. An
        interrupted series goes on from where it was, in the folder ``OUTPUT.unfinished``.
    line
        A preset: ``fe13-1074``, ``fe13-1079``, ``si10`` or ``si9``. The default is the one in the spectra.
    line_nm, lande
        The rest wavelength and effective Landé factor of any other line.
    alignment
        The atomic-alignment factor K of Eq. 6, by default 1.
    force
        Accept a calibration for another wavelength, or one that did not converge.
    cadence_s
        Cut a run into one map for each such interval, along a leading ``time`` axis.
    start, end
        Use only the cycles of a run that begin from `start` and before `end`; UTC unless a zone is given.
    dark
        Another run, to take the darks from.
    flat, bad_pixels
        Images of a whole frame, .npy or FITS: each pixel's relative response, and non-zero where it is bad.
    background
        The scattered light: tables of wavelength and intensity, or a run with disc frames. The default is the
        source's own disc frames, or its variable ``background``.
    fringe_nm
        The period of polarised fringes. By default they are fitted where the data show them.
    telescope
        The Mueller matrix of the optics before the calibration unit, from `measure` or as a 4 × 4 table.
    skip
        Corrections to leave out, such as ``["drift", "fringes"]``. The result's ``attrs["corrections"]`` lists all.
    binning
        Add up the light of so many rows and columns before the fit. The errors of a bin include what its pixels
        share, which an average of a map's pixels leaves out.
    spectra
        With False, keep only the maps, which is faster and far smaller.
    scheduler
        The address of a dask.distributed scheduler whose workers can read `source` and write `output`. The
        default is threads.
    overwrite
        Replace `output` if it exists.
    resume
        Bring the series in `output` up to date: make only the maps that are new, or whose inputs have changed.
    progress
        Called with the work done and the work in all.

    Returns
    -------
    xarray.Dataset
        ``stokes``, ``b_los``, ``b_los_moment``, ``b_los_null``, ``azimuth``, ``radial_azimuth``, ``dolp``,
        ``velocity`` and ``line_width``, each with ``_sd_cal``, ``_sd_photon``, ``_sd_excess`` and ``_sd``;
        ``b_los_sd_alignment``; ``line_intensity``; and ``flags``, ``b_los_ok`` and ``azimuth_ok``.
        ``attrs["notes"]`` says what was found, and what was left out.

    References
    ----------
    Hsu, Samra, Tomczyk and Kramar, "A Probabilistic Calibration Procedure for the CORSAIR Polarimeter", Eqs. 4 to 6.

    Examples
    --------
    >>> from corsair_analysis import modulate, synthetic_corona
    >>> scene, optics = synthetic_corona(20, field_gauss=20), {"pol_retardance": 2.05}
    >>> products = reduce(modulate(scene, optics, exposure_s=1000), optics)
    >>> round(float(abs(products.b_los).max()))
    20
    """
    given = locals()
    options = ReduceOptions(**{field.name: given[field.name] for field in fields(ReduceOptions)})
    if output is not None:
        _check_output(
            Path(output), [source, calibration, dark, flat, bad_pixels, background, telescope], overwrite, resume
        )
    elif resume:
        raise InputError("resume brings a stored series up to date, so it needs an output. Give that series' path.")
    reduction = prepare(source, calibration, options)
    bins = None if binning is None else Bins.of(binning, reduction.layout)
    reduction = reduction.binned(bins, spectra=spectra)
    if output is None:
        return reduce_in_memory(reduction, scheduler, progress, spectra=spectra)

    chunks = slab_shape(layout := reduction.layout)

    def write(store: Path, stores: SeriesStores | None = None) -> None:
        writer = ProductWriter(begin_store(store, layout, chunks, spectra=spectra), reduction, chunks["time"], stores)
        finish_store(store, writer.write(scheduler, progress))

    if reduction.digest is None:
        _check_nothing_to_resume(Path(output), overwrite)
        with replacing(output, overwrite=overwrite) as scratch:
            write(scratch)
    else:
        with building_series(Path(output).absolute(), resume=resume) as stores:
            chunks["time"] = next(filter(None, (earlier.maps_per_slab() for earlier in stores.earlier)), chunks["time"])
            write(stores.new.store, stores)
    return open_products(output)


def reduce_in_memory(
    reduction: Reduction, scheduler: str | None, progress: Progress | None, *, spectra: bool
) -> xr.Dataset:
    """Run a reduction whose products are not stored."""
    products = blank_products(layout := reduction.layout, spectra=spectra)
    arrays = {name: products[name].values for name in QUANTITIES if name in products.variables}
    described = ProductWriter(arrays, reduction, slab_shape(layout)["time"]).write(scheduler, progress)
    return products.assign_coords(described.coords).assign_attrs(described.attrs)


def _check_output(output: Path, inputs: object, overwrite: bool, resume: bool) -> None:
    is_series = Checkpoint(output).has_any()
    if is_series and not (overwrite or resume):
        raise InputError(f"{output} already exists. Pass --resume to bring it up to date, or --overwrite.")
    check_output(output, overwrite=overwrite or is_series, inputs=inputs)


def _check_nothing_to_resume(output: Path, overwrite: bool) -> None:
    if output.exists() and not overwrite:
        raise InputError("Only a series from the daemon's runs can be resumed. Give --cadence-s, or --overwrite.")
