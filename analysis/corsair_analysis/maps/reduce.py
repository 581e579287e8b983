"""Reducing runs or a cube to products, a slab at a time, through Dask."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..errors import InputError
from ..readings import split
from ..stokes.calibrations import Calibrations
from ..stokes.demodulation import reading_matrices
from ..stokes.spectra import Demodulator
from ..storage import StrPath, check_output, paths_among, replacing
from .checkpoint import Ledger, Workshop, workshop
from .epochs import Epoch, epochs, frame_notes
from .execution import Filler, Progress, slab_shape
from .finalization import finish
from .inputs import Options, Source, prepare
from .pipeline import Propagation, Results
from .products import QUANTITIES, axes, begin_store, blank_products, check_memory, finish_store, open_products
from .scheduling import computer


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


def _pixels(index: int | slice, size: int, axis: str) -> range:
    try:
        chosen = range(size)[index]
    except IndexError:
        chosen = range(0)
    pixels = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
    if not pixels or pixels.step != 1:
        raise InputError(f"{axis}={index} is not a pixel or a plain slice of the map's {size}. Choose again.")
    return pixels


def _drawn_pieces(
    epoch: Epoch, number: int, rows: range, columns: range, spectra: bool
) -> Iterator[tuple[dict[str, Any], Results]]:
    """The parts of a region in one map, each with its place in the region and its products for every draw."""
    if (method := epoch.method) is None:
        return
    # What a pixel's neighbours show corrects it, so the whole map is reduced.
    sizes, estimates, wanted = epoch.observation.layout.sizes, [], []
    for piece in epoch.observation.pieces(range(number, number + 1), range(sizes["y"]), method.margin):
        (readings,) = epoch.compute([piece.readings], lambda _: None)
        optics = method.optics_of(piece)
        propagation = Propagation(method, Demodulator(optics, piece.scheme), piece, readings)
        estimates += propagation.reduce().estimates
        inside = np.ix_(np.isin(piece.rows, rows), np.isin(piece.columns, columns))
        pixels = np.ravel_multi_index(inside, (len(piece.rows), piece.columns.size))
        if pixels.size:
            changes = propagation.draws(reading_matrices(optics, piece.scheme), pixels, spectra=spectra)
            wanted.append((np.array(piece.rows)[inside[0].ravel()], piece.columns[inside[1].ravel()], changes))

    maps = {name: np.full((sizes["y"], sizes["x"]), np.nan) for name in ("b_los", "azimuth", "dolp", "line_intensity")}
    for y, x, products in finish(estimates):
        for name in maps.keys() & products.keys():
            maps[name][y, x] = products[name]
    for y, x, changes in wanted:
        mean = {name: values[np.ix_(y, x)] for name, values in maps.items()}
        linear = mean["dolp"] * np.exp(2j * np.nan_to_num(mean["azimuth"]))
        linear = linear + ~np.isnan(mean["azimuth"]) * (changes.pop("q") + 1j * changes.pop("u"))
        drawn = {name: mean.get(name, 0) + change for name, change in changes.items()}
        drawn |= {"azimuth": np.angle(linear) / 2 + 0 * mean["azimuth"], "dolp": np.abs(linear)}
        yield {"y": y - rows.start, "x": x - columns.start}, drawn


def reduce_draws(
    source: Source,
    calibration: Calibrations,
    *,
    y: int | slice,
    x: int | slice,
    spectra: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The maps of a pixel or a region, once for each draw of the calibration.

    Calibration error is common to all pixels, so it does not average down. Compute any statistic of the
    region for each draw: its spread over draws is its calibration error. The draws hold no photon noise
    beyond that of the data.

    Parameters
    ----------
    source, calibration, **options
        As for `reduce`.
    y, x
        The pixel or region, indexed as in the products.
    spectra
        Also return ``stokes``.

    Returns
    -------
    xarray.Dataset
        ``b_los``, ``azimuth``, ``dolp`` and ``line_intensity``, with a leading ``draw`` axis.
    """
    job = prepare(source, calibration, options)
    layout = job.observation.layout
    rows, columns = _pixels(y, layout.sizes["y"], "y"), _pixels(x, layout.sizes["x"], "x")
    region = layout.isel(y=list(rows), x=list(columns))
    names = ["b_los", "azimuth", "dolp", "line_intensity"] + ["stokes"] * spectra
    shapes = {name: {"draw": layout.attrs["draws"], **axes(region, QUANTITIES[name])} for name in names}
    check_memory(sum(8.0 * np.prod([*shape.values()]) for shape in shapes.values()), "Choose a smaller region.")
    results = {name: xr.Variable([*shape], np.full([*shape.values()], np.nan)) for name, shape in shapes.items()}

    def draw(epoch: Epoch, number: int) -> None:
        for place, drawn in _drawn_pieces(epoch, number, rows, columns, spectra):
            for name, values in drawn.items():
                results[name][place | ({"time": number} if "time" in layout.dims else {})] = values

    slabs, notes = split(range(layout.sizes.get("time", 1)), slab_shape(layout)["time"]), list(layout.attrs["notes"])
    with computer(None) as compute:
        for numbers in epochs(layout, slabs):
            maps = range(slabs[numbers[0]].start, slabs[numbers[-1]].stop)
            epoch = Epoch(job, maps, compute)
            for number in maps:
                epoch.despite_damage(range(number, number + 1), partial(draw, epoch, number))
            notes += [*epoch.notes, *frame_notes(epoch.observation)]

    region.attrs = layout.attrs | {"notes": list(dict.fromkeys(notes))}
    for name, result in results.items():
        result.attrs = QUANTITIES[name].attrs(layout.attrs["intensity_units"])
    return region.assign(results).squeeze([dim for dim, index in (("y", y), ("x", x)) if not isinstance(index, slice)])
