"""Products for each draw of the calibration, in a small region."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..errors import InputError
from ..readings import split
from ..stokes.demodulation import reading_matrices
from ..stokes.draws import Calibrations
from ..stokes.spectra import Demodulator
from .epochs import Epoch, epochs, frame_notes
from .finishing import finish
from .inputs import Options, Source, prepare
from .products import QUANTITIES, axes, check_memory
from .propagation import Propagation, Results
from .scheduling import computer
from .slabs import slab_shape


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
