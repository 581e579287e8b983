"""Even axes for maps whose pixels may leave gaps, as the columns of several slits do."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..optics import Array, Indices


@dataclass(frozen=True)
class Grid:
    """An even axis, and the place on it of each pixel. Where pixels are absent it has gaps."""

    start: float
    step: float
    places: Indices

    @classmethod
    def of(cls, values: Array | None) -> "Grid | None":
        """None if the values do not fall, each at a place of its own, on an even axis."""
        if values is None or not np.isfinite(values).all():
            return None
        if values.size == 1:
            return cls(float(values[0]), 1.0, np.zeros(1, dtype=np.intp))
        gaps = np.diff(values)
        if not ((gaps > 0).all() or (gaps < 0).all()):
            return None
        places = np.cumsum([0, *np.rint(np.abs(gaps) / np.abs(gaps).min())]).astype(np.intp)
        start, step = values[0], (values[-1] - values[0]) / places[-1]
        even = np.abs(start + step * places - values).max() < 0.05 * abs(step)
        return cls(float(start), float(step), places) if even and places[-1] < 100 * values.size else None


COORDINATES = {"x": "x_arcsec", "y": "y_arcsec", "wavelength": "wavelength_nm"}


def grids(products: xr.Dataset) -> dict[str, Grid]:
    """The even axes of the products, by dimension."""
    found = {
        dim: Grid.of(products[name].values if name in products.coords else None) for dim, name in COORDINATES.items()
    }
    return {dim: grid for dim, grid in found.items() if grid}


def on_grid(variable: xr.Variable, even: dict[str, Grid], fill: float) -> np.ndarray:
    """The values (stokes, wavelength, y, x), with `fill` where an even axis has gaps."""
    variable = variable.load().transpose("stokes", "wavelength", "y", "x", missing_dims="ignore")
    places = [even[str(dim)].places if dim in even else np.arange(size) for dim, size in variable.sizes.items()]
    data = np.full([index[-1] + 1 for index in places], fill, dtype=variable.dtype)
    data[np.ix_(*places)] = variable.values
    return data
