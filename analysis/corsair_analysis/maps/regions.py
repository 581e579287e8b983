"""The products of a region: from its summed light, or pixel by pixel for each draw of the calibration."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Indices
from ..readings import Piece, ReadingRows, split
from ..spectra.excess_variance import join_alike
from ..stokes.calibrations import Calibrations
from ..stokes.demodulation import reading_matrices
from ..stokes.spectra import Demodulator
from .binning import Bins
from .epochs import Epoch, epochs, frame_notes
from .execution import slab_shape
from .inputs import ReduceOptions, Source, prepare, takes_reduce_options
from .pipeline import corrected_pixels, finalize_map, fit_block, reduce_pixels
from .products import QUANTITIES, Arrays, axes, check_memory
from .reduce import reduce_in_memory
from .reference_fit import ReferenceFit
from .scheduling import computer

_DRAWN = ("b_los", "azimuth", "dolp", "line_intensity")


def _pixels(index: int | slice, size: int, axis: str) -> range:
    try:
        chosen = range(size)[index]
    except IndexError:
        chosen = range(0)
    pixels = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
    if not pixels or pixels.step != 1:
        raise InputError(f"{axis}={index} is not a pixel or a plain slice of the map's {size}. Choose again.")
    return pixels


@np.errstate(all="ignore")
def _changes_by_draw(
    piece: Piece, readings: ReadingRows, reference: ReferenceFit, pixels: Indices, *, spectra: bool
) -> Arrays:
    """Return what each draw adds to B_LOS, q, u and the line's intensity in `pixels` (y, x) of a piece.

    With `spectra`, also return the Stokes spectra that each draw gives.
    """
    optics = reference.optics_of(piece)
    demodulator, matrices = Demodulator(optics, piece.scheme, reference.skip), reading_matrices(optics, piece.scheme)
    block = corrected_pixels(piece, readings, reference).select(pixels.ravel())
    mean_spectra, estimator = fit_block(block, demodulator, reference)
    drawn, mean = estimator.polarization_with(matrices), estimator.polarization_with(demodulator.matrices.mean)
    if len(errors := estimator.crosstalk_errors(reference.crosstalk)) and len(matrices) > 1:
        normal = np.random.default_rng(0).standard_normal((len(matrices), len(errors)))
        drawn["b_los"] += (normal - normal.mean(axis=0)) @ errors
    changes = {name: (drawn[name] - mean[name]).reshape(-1, *pixels.shape) for name in drawn}
    if spectra:
        stokes = np.where(np.isnan(mean_spectra.stokes), np.nan, np.tensordot(matrices, block.readings, 1))
        stokes[:, ~demodulator.matrices.measured] = np.nan
        changes["stokes"] = stokes.swapaxes(-1, -2).reshape(len(matrices), 4, *pixels.shape, -1)
    return changes


def _drawn_pieces(
    epoch: Epoch, number: int, rows: range, columns: range, spectra: bool
) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """Yield the parts of a region in one map, each as its place in the region and its products for every draw."""
    if (reference := epoch.reference) is None:
        return
    # What a pixel's neighbours show corrects it, so the whole map is reduced.
    sizes, estimates, wanted = epoch.observation.layout.sizes, [], []
    for piece in epoch.observation.pieces(range(number, number + 1), range(sizes["y"]), reference.margin):
        (readings,) = epoch.compute([piece.readings], lambda _: None)
        demodulator = Demodulator(reference.optics_of(piece), piece.scheme, reference.skip, spectra=False)
        estimates += reduce_pixels(corrected_pixels(piece, readings, reference), demodulator, reference, {}).estimates
        inside = np.ix_(np.isin(piece.rows, rows), np.isin(piece.columns, columns))
        pixels = np.ravel_multi_index(inside, (len(piece.rows), piece.columns.size))
        if pixels.size:
            changes = _changes_by_draw(piece, readings, reference, pixels, spectra=spectra)
            wanted.append((np.array(piece.rows)[inside[0].ravel()], piece.columns[inside[1].ravel()], changes))

    maps = {name: np.full((sizes["y"], sizes["x"]), np.nan) for name in _DRAWN}
    for alike in join_alike(estimates):
        products, _ = finalize_map(alike, reference)
        for name in maps.keys() & products.keys():
            maps[name][alike.y, alike.x] = products[name]
    for y, x, changes in wanted:
        mean = {name: values[np.ix_(y, x)] for name, values in maps.items()}
        linear = mean["dolp"] * np.exp(2j * np.nan_to_num(mean["azimuth"]))
        linear = linear + ~np.isnan(mean["azimuth"]) * (changes.pop("q") + 1j * changes.pop("u"))
        drawn = {name: mean.get(name, 0) + change for name, change in changes.items()}
        drawn |= {"azimuth": np.angle(linear) / 2 + 0 * mean["azimuth"], "dolp": np.abs(linear)}
        yield {"y": y - rows.start, "x": x - columns.start}, drawn


@takes_reduce_options
def reduce_region(
    source: Source, calibration: Calibrations | None, mask: ArrayLike, *, spectra: bool = True, **options: Any
) -> xr.Dataset:
    """Return the products of one region, from the sum of its pixels' light.

    Its errors include what the pixels share: the calibration, the cross-talk, and changes of the light such as a swing
    of the gondola. A mean of a map's pixels, with their errors added in quadrature, leaves those out.

    Parameters
    ----------
    source, calibration, spectra, **options
        As for `reduce`.
    mask
        A boolean array with the shape (y, x) of the map, which is True in the region.

    Returns
    -------
    xarray.Dataset
        The variables of `reduce`, without the dimensions y and x. Bright pixels count for more than faint ones.

    Examples
    --------
    >>> from corsair_analysis import modulate, synthetic_corona
    >>> scene, optics = synthetic_corona(20), {"pol_retardance": 2.05}
    >>> region = reduce_region(modulate(scene, optics, exposure_s=1000), optics, scene.b_los > 10)
    >>> 10 < float(region.b_los) < 20
    True
    """
    reduction = prepare(source, calibration, ReduceOptions(**options))
    bins, place = Bins.around(mask, reduction.layout)
    products = reduce_in_memory(reduction.binned(bins, spectra=spectra), None, None, spectra=spectra)
    del products.attrs["binning"]
    return products.isel(place).drop_vars(["y", "x"]).assign_attrs(pixels=int(bins.pattern.sum()))


@takes_reduce_options
def reduce_draws(
    source: Source,
    calibration: Calibrations | None = None,
    *,
    y: int | slice,
    x: int | slice,
    spectra: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Return the maps of a pixel or a region, once for each draw of the calibration.

    Calibration error is common to all pixels, so it does not average down. Compute any statistic of the
    region for each draw: its spread over draws is its calibration error. The draws hold no photon noise
    beyond that of the data. For the mean of a region with its whole error, use `reduce_region`.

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

    Examples
    --------
    >>> from corsair_analysis import modulate, synthetic_corona
    >>> cube = modulate(synthetic_corona(12), {"pol_retardance": 2.05})
    >>> reduce_draws(cube, {"pol_retardance": [2.04, 2.05, 2.06]}, y=2, x=slice(1, 3)).b_los.shape
    (3, 2)
    """
    reduction = prepare(source, calibration, ReduceOptions(**options))
    layout = reduction.observation.layout
    rows, columns = _pixels(y, layout.sizes["y"], "y"), _pixels(x, layout.sizes["x"], "x")
    region = layout.isel(y=list(rows), x=list(columns))
    names = [*_DRAWN] + ["stokes"] * spectra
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
            epoch = Epoch(reduction, maps, compute)
            for number in maps:
                epoch.run_without_damage(range(number, number + 1), partial(draw, epoch, number))
            notes += [*epoch.notes, *frame_notes(epoch.observation)]

    region.attrs = layout.attrs | {"notes": list(dict.fromkeys(notes))}
    for name, result in results.items():
        result.attrs = QUANTITIES[name].attrs(layout.attrs["intensity_units"])
    return region.assign(results).squeeze([dim for dim, index in (("y", y), ("x", x)) if not isinstance(index, slice)])
