"""The products format: its variables and flags, and how a store of them is made and opened."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from ..errors import InputError
from ..optics import Array
from ..readings import Flag
from ..storage import StrPath, check_format, open_store

FORMAT = "corsair-products"
MEMORY_LIMIT_BYTES = 4e9
REST_FRAME = (
    "Against the rest wavelength in the attribute line, in the instrument's frame. The rest wavelengths of coronal "
    "lines are uncertain by up to 20 km/s."
)
VAN_VLECK = "The field lies along this direction or at 90° to it (Van Vleck ambiguity), and may point either way."


@dataclass(frozen=True)
class Quantity:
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
    "stokes": Quantity("Stokes I, Q, U, V of line and sky", dims=("stokes", "y", "x", "wavelength")),
    "b_los": Quantity("line-of-sight field, positive towards the observer", "G"),
    "azimuth": Quantity("azimuth from the analyser's axis towards +U", "rad", extra={"comment": VAN_VLECK}),
    "dolp": Quantity("degree of linear polarisation of the line", "1"),
    "radial_azimuth": Quantity("azimuth from the solar radial, anticlockwise", "rad", extra={"comment": VAN_VLECK}),
    "velocity": Quantity("Doppler velocity, positive away from the observer", "km / s", extra={"comment": REST_FRAME}),
    "line_width": Quantity("standard deviation of the line's Gaussian, as observed", "km / s"),
    "b_los_null": Quantity("the field that a null combination of states gives", "G"),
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
    "line_intensity": Quantity("Stokes I of the line alone, summed over wavelength"),
    "flags": Quantity(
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


def axes(layout: xr.Dataset, quantity: Quantity) -> dict[str, int]:
    """The dimensions and sizes of a variable, for products with the coordinates of `layout`."""
    dims = ("time", *quantity.dims) if "time" in layout.dims else quantity.dims
    return {dim: 4 if dim == "stokes" else layout.sizes[dim] for dim in dims}


def _described(layout: xr.Dataset) -> Iterator[tuple[str, Quantity, dict[str, int], dict[str, Any]]]:
    for name, quantity in QUANTITIES.items():
        yield name, quantity, axes(layout, quantity), quantity.attrs(layout.attrs["intensity_units"])


def check_memory(size: float, remedy: str) -> None:
    """Refuse a result of `size` bytes that is too large to be held."""
    if size > MEMORY_LIMIT_BYTES:
        raise InputError(f"The result would take {size / 1e9:.0f} GB of memory. {remedy}")


def blank_products(layout: xr.Dataset) -> xr.Dataset:
    """Products in memory, whose values are yet to be set."""
    described = list(_described(layout))
    size = sum(math.prod(sizes.values()) * np.dtype(q.dtype).itemsize for _, q, sizes, _ in described)
    check_memory(size, "Give an output path.")
    return layout.assign(
        {
            name: (tuple(sizes), np.empty(tuple(sizes.values()), quantity.dtype), attrs)
            for name, quantity, sizes, attrs in described
        }
    ).assign_attrs(format=FORMAT, format_version=1)


def begin_store(path: Path, layout: xr.Dataset, chunks: Mapping[str, int]) -> dict[str, Any]:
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
        for name, quantity, sizes, attrs in _described(layout)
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
    """
    if isinstance(products, xr.Dataset):
        return check_format(products, FORMAT, "The dataset")
    return check_format(open_store(products), FORMAT, products)


def radial_direction(layout: xr.Dataset) -> Array | None:
    """The direction (y, x) away from the Sun's centre, in radians from the analyser's axis; None if unknown."""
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
