"""The products format: its variables and flags, how a map's estimates become them, and how they are stored."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from .. import zeeman
from ..errors import InputError
from ..optics import Array
from ..readings import Flag
from ..spectra.estimators import B_LOS, Q_WITH_U, VELOCITY, WIDTH, Q, U
from ..spectra.excess_variance import LineEstimates
from ..spectra.pooling import NullScatter
from ..statistics import Variances
from ..storage import StrPath, check_format, open_store
from .thresholds import MEMORY_LIMIT_BYTES

Arrays = dict[str, NDArray[Any]]

FORMAT = "corsair-products"
REST_FRAME = (
    "Against the rest wavelength in the attribute line, in the instrument's frame. The rest wavelengths of coronal "
    "lines are uncertain by up to 20 km/s."
)
VAN_VLECK = "The field lies along this direction or at 90° to it (Van Vleck ambiguity), and may point either way."


@dataclass(frozen=True)
class ProductVariable:
    """One variable of the products. Its `units` are empty where they are those of the intensities."""

    long_name: str
    units: str = ""
    dims: tuple[str, ...] = ("y", "x")
    dtype: type = np.float64
    fill: float = np.nan
    extra: Mapping[str, Any] | None = None

    def attrs(self, intensity_units: str) -> dict[str, Any]:
        return {"long_name": self.long_name, "units": self.units or intensity_units, **(self.extra or {})}


MEASURED = {
    "stokes": ProductVariable("Stokes I, Q, U, V of line and sky", dims=("stokes", "y", "x", "wavelength")),
    "b_los": ProductVariable("line-of-sight field, positive towards the observer", "G"),
    "azimuth": ProductVariable("azimuth from the analyser's axis towards +U", "rad", extra={"comment": VAN_VLECK}),
    "dolp": ProductVariable("degree of linear polarisation of the line", "1"),
    "radial_azimuth": ProductVariable(
        "azimuth from the solar radial, anticlockwise", "rad", extra={"comment": VAN_VLECK}
    ),
    "velocity": ProductVariable(
        "Doppler velocity, positive away from the observer", "km / s", extra={"comment": REST_FRAME}
    ),
    "line_width": ProductVariable("standard deviation of the line's Gaussian, as observed", "km / s"),
    "b_los_moment": ProductVariable("emission-weighted line-of-sight field, from the first moment of V", "G"),
    "b_los_null": ProductVariable("the field that a null combination of states gives", "G"),
}
ERRORS = {
    "_sd_cal": "calibration error",
    "_sd_photon": "random error",
    "_sd_excess": "excess random error",
    "_sd": "combined error",
}
QUANTITIES = {
    **MEASURED,
    **{
        name + suffix: replace(quantity, long_name=f"{error} of {name}, 1 sd", dtype=np.float32, extra=None)
        for name, quantity in MEASURED.items()
        for suffix, error in ERRORS.items()
    },
    "b_los_sd_alignment": ProductVariable(
        "possible effect of atomic alignment on b_los; not in b_los_sd", "G", dtype=np.float32
    ),
    "b_los_ok": ProductVariable("b_los has a value, and no flag concerns it", "1", dtype=np.bool_, fill=False),
    "azimuth_ok": ProductVariable("azimuth has a value, and no flag concerns it", "1", dtype=np.bool_, fill=False),
    "line_intensity": ProductVariable("Stokes I of the line alone, summed over wavelength"),
    "flags": ProductVariable(
        "quality flags",
        "1",
        dtype=np.uint16,
        fill=Flag.MISSING.value,
        extra={
            "flag_masks": [flag.value for flag in Flag],
            "flag_meanings": " ".join(name.lower() for name in Flag.__members__),
        },
    ),
}


SPECTRA = tuple(name for name, quantity in QUANTITIES.items() if "wavelength" in quantity.dims)
MAPS = tuple(name for name in QUANTITIES if name not in SPECTRA)


def map_products(
    estimates: LineEstimates,
    value: Array,
    variances: Variances,
    moment: Array,
    of_moment: Variances,
    nulls: NullScatter,
) -> Arrays:
    """Name the corrected estimates of a map, and their errors, as products. `nulls` is the scatter of B_LOS's."""
    products = {"line_intensity": estimates.line_intensity, **_linear_polarization(value[Q], value[U], variances)}
    products |= _with_errors("velocity", value[VELOCITY], variances.of(VELOCITY))
    products |= _with_errors("line_width", value[WIDTH], variances.of(WIDTH))
    if estimates.gives_v.all():
        products |= _with_errors("b_los", value[B_LOS], variances.of(B_LOS))
        products |= _with_errors("b_los_moment", moment, of_moment)
        # For a line from J = 1 to 0, the alignment factor K is 1 ± the degree of linear polarisation.
        products["b_los_sd_alignment"] = np.abs(value[B_LOS]) * products["dolp"]
        if len(white := estimates.nulls.white):
            noise = estimates.nulls.white_noise[B_LOS] + estimates.nulls.white_jitter[B_LOS]
            products |= _with_errors(
                "b_los_null", white[0, B_LOS], Variances(0 * noise, noise, nulls.own + nulls.common)
            )
    return products


def _linear_polarization(q: Array, u: Array, variances: Variances) -> Arrays:
    """Return the azimuth and the degree of linear polarisation, with errors propagated to first order."""
    degree = np.where(variances.photon[Q] == 0, np.nan, np.hypot(q, u))  # only what is not measured has no noise

    def propagated(by_q: Array, by_u: Array) -> Variances:
        return Variances(*(by_q**2 * v[Q] + by_u**2 * v[U] + 2 * by_q * by_u * v[Q_WITH_U] for v in variances))

    azimuth = _with_errors("azimuth", zeeman.azimuth(q, u), propagated(-u / (2 * degree**2), q / (2 * degree**2)))
    return azimuth | _with_errors("dolp", degree, propagated(q / degree, u / degree))


def _with_errors(name: str, value: Array, variances: Variances) -> Arrays:
    """Name a map, the three parts of its error, and their sum in quadrature."""
    parts = zip(ERRORS, (*variances, sum(variances)), strict=True)
    return {name: value} | {name + suffix: np.sqrt(np.maximum(part, 0), dtype=np.float32) for suffix, part in parts}


def axes(layout: xr.Dataset, quantity: ProductVariable) -> dict[str, int]:
    """Return the dimensions and sizes of a variable, for products with the coordinates of `layout`."""
    dims = ("time", *quantity.dims) if "time" in layout.dims else quantity.dims
    return {dim: 4 if dim == "stokes" else layout.sizes[dim] for dim in dims}


def _described(
    layout: xr.Dataset, spectra: bool
) -> Iterator[tuple[str, ProductVariable, dict[str, int], dict[str, Any]]]:
    for name, quantity in QUANTITIES.items():
        if spectra or name in MAPS:
            yield name, quantity, axes(layout, quantity), quantity.attrs(layout.attrs["intensity_units"])


def check_memory(size: float, remedy: str) -> None:
    """Refuse a result of `size` bytes that is too large to be held."""
    if size > MEMORY_LIMIT_BYTES:
        raise InputError(f"The result would take {size / 1e9:.0f} GB of memory. {remedy}")


def blank_products(layout: xr.Dataset, *, spectra: bool) -> xr.Dataset:
    """Allocate products in memory, whose values are yet to be set."""
    described = list(_described(layout, spectra))
    size = sum(math.prod(sizes.values()) * np.dtype(q.dtype).itemsize for _, q, sizes, _ in described)
    check_memory(size, "Give an output path.")
    return layout.assign(
        {
            name: (tuple(sizes), np.empty(tuple(sizes.values()), quantity.dtype), attrs)
            for name, quantity, sizes, attrs in described
        }
    ).assign_attrs(format=FORMAT, format_version=1)


def begin_store(path: Path, layout: xr.Dataset, chunks: Mapping[str, int], *, spectra: bool) -> dict[str, Any]:
    """Create a store with every pixel missing, and return its arrays. It is not yet marked as products."""
    group, chunks = zarr.create_group(path, zarr_format=3), {"stokes": 1, **chunks}
    return {
        name: group.create_array(
            name,
            shape=tuple(sizes.values()),
            chunks=tuple(
                chunks[dim] if dim == "time" else min(size, chunks.get(dim, size)) for dim, size in sizes.items()
            ),
            dtype=quantity.dtype,
            fill_value=quantity.fill,
            dimension_names=tuple(sizes),
            attributes=attrs,
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        )
        for name, quantity, sizes, attrs in _described(layout, spectra)
    }


def finish_store(path: Path, layout: xr.Dataset) -> None:
    """Add the coordinates and attributes, which mark a store as whole."""
    layout.assign_attrs(format=FORMAT, format_version=1).to_zarr(path, mode="a", consolidated=False, zarr_format=3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        zarr.consolidate_metadata(path)


def open_products(products: StrPath | xr.Dataset) -> xr.Dataset:
    """Open what `reduce` wrote. Values are read only when they are used.

    Parameters
    ----------
    products
        The path of a store. Products that are already open are checked and returned.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> from corsair_analysis import modulate, reduce, synthetic_corona
    >>> optics = {"pol_retardance": 2.05}
    >>> _ = reduce(modulate(synthetic_corona(12), optics), optics, "products.zarr")
    >>> open_products("products.zarr").b_los.shape
    (12, 12)
    """
    if isinstance(products, xr.Dataset):
        return check_format(products, FORMAT, "The dataset")
    return check_format(open_store(products), FORMAT, products)


def radial_direction(layout: xr.Dataset) -> Array | None:
    """Return the direction (y, x) away from the Sun's centre, in radians from the analyser's axis, if it is known."""
    pointing = layout.attrs["pointing"]
    if not (
        {"x_arcsec", "y_arcsec", "roll_deg", "analyser_deg"} <= set(pointing)
        and {"x_arcsec", "y_arcsec"} <= set(layout.coords)
    ):
        return None
    roll, analyser = np.radians([pointing["roll_deg"], pointing["analyser_deg"]])
    x, y = np.meshgrid(layout["x_arcsec"].values, layout["y_arcsec"].values)
    west = pointing["x_arcsec"] + x * np.cos(roll) - y * np.sin(roll)
    north = pointing["y_arcsec"] + x * np.sin(roll) + y * np.cos(roll)
    return np.asarray(np.arctan2(north, west) - roll - analyser)
