"""Products for each draw of the calibration, in a small region."""

from typing import Unpack

import numpy as np
import xarray as xr

from ..errors import InputError
from ..runs.observation import Readings
from ..stokes.demodulation import demodulation_draws
from ..stokes.draws import Calibration
from .inputs import Options, Source, prepare
from .products import QUANTITIES, axes, check_memory
from .propagation import Propagation


def _pixels(index: int | slice, size: int, axis: str) -> range:
    try:
        chosen = range(size)[index]
    except IndexError:
        chosen = range(0)
    pixels = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
    if not pixels or pixels.step != 1:
        raise InputError(f"{axis}={index} is not a pixel or a plain slice of the map's {size}. Choose again.")
    return pixels


def reduce_draws(
    source: Source,
    calibration: Calibration,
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
    observation, draws, line = prepare(source, calibration, options)
    layout = observation.layout
    rows, columns = _pixels(y, layout.sizes["y"], "y"), _pixels(x, layout.sizes["x"], "x")
    region = layout.isel(y=list(rows), x=list(columns))
    names = ["b_los", "azimuth", "dolp", "line_intensity"] + ["stokes"] * spectra
    shapes = {name: {"draw": layout.attrs["draws"], **axes(region, QUANTITIES[name])} for name in names}
    check_memory(sum(8.0 * np.prod([*shape.values()]) for shape in shapes.values()), "Choose a smaller region.")
    results = {name: xr.Variable([*shape], np.full([*shape.values()], np.nan)) for name, shape in shapes.items()}

    for piece in observation.pieces(range(layout.sizes.get("time", 1)), rows):
        if not (inside := np.isin(piece.columns, columns)).any():
            continue
        whole = piece.readings.compute(scheduler="threads")
        readings = Readings(
            whole.values[:, :, inside], None if whole.variance is None else whole.variance[:, :, inside]
        )
        propagation = Propagation(piece.scheme, layout["wavelength_nm"].values, line, draws)
        drawn = propagation.draws(readings, demodulation_draws(draws, piece.scheme), spectra=spectra)
        place = {"y": np.array(piece.rows) - rows.start, "x": piece.columns[inside] - columns.start}
        for name, values in drawn.items():
            results[name][place | ({"time": piece.map} if "time" in layout.dims else {})] = values

    for name, result in results.items():
        result.attrs = QUANTITIES[name].attrs(layout.attrs["intensity_units"])
    return region.assign(results).squeeze([dim for dim, index in (("y", y), ("x", x)) if not isinstance(index, slice)])
