"""The image panels, spectrum panels and colour scales from which the figures of maps are made."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, StrMethodFormatter

from ..maps.wcs import grids, on_grid
from ..optics import Array

Scale = dict[str, Any]

WIDTH_INCHES = 10.0
BLANK = "0.6"  # the grey of pixels without a value, which no colour scale uses
CYCLIC: Scale = {"cmap": "twilight", "norm": Normalize(-90, 90)}


def _limits(values: Array, low: float, high: float) -> tuple[float, float]:
    """Return two percentiles of the finite values, with an upper one that is never zero."""
    finite = values[np.isfinite(values)]
    bottom, top = np.percentile(finite, [low, high]) if finite.size else (1.0, 1.0)
    return float(bottom), float(top) or 1.0


def diverging(values: Array) -> Scale:
    """Return a colour scale centred on zero. It ends at the 99th percentile, so that outliers do not stretch it."""
    _, top = _limits(np.abs(values), 0, 99)
    return {"cmap": "RdBu_r", "norm": Normalize(-top, top)}


def linear(values: Array, cmap: str = "viridis", *, from_zero: bool = True) -> Scale:
    """Return a linear colour scale from zero, or from the 1st percentile, to the 99th percentile."""
    bottom, top = _limits(values, 1, 99)
    return {"cmap": cmap, "norm": Normalize(0 if from_zero else min(bottom, 0.99 * top), top)}


def logarithmic(values: Array, cmap: str = "viridis") -> Scale:
    """Return a logarithmic colour scale over the positive values, which spans at least a decade."""
    bottom, top = _limits(values[values > 0], 1, 99.5)
    return {"cmap": cmap, "norm": LogNorm(min(bottom, top / 10), top)}


def panel_grid(rows: int, columns: int, height: float, *, shared: bool = True) -> tuple[Figure, Any]:
    """Return a figure of the report's width and `height` inches, and its axes as an array (row, column)."""
    figure = Figure(figsize=(WIDTH_INCHES, height), layout=ConstrainedLayoutEngine(h_pad=0.08))
    return figure, figure.subplots(rows, columns, sharex=shared, sharey=shared, squeeze=False)


def draw_map(axes: Axes, where: xr.Dataset, values: Array, scale: Scale) -> ScalarMappable:
    """Draw the image `values` (y, x) at the coordinates of the dataset `where`, in arcseconds if it has them."""
    even = grids(where)
    image = on_grid(xr.Variable(("y", "x"), values), even, np.nan)
    edges = []
    for dim, size in zip("xy", image.shape[::-1], strict=True):
        start, step = (even[dim].start, even[dim].step) if dim in even else (0.0, 1.0)
        edges += [start - step / 2, start + step * (size - 0.5)]
        axes.set(**{f"{dim}label": f"{dim} ({'arcsec' if dim in even else 'pixel'})"})
    left, right, bottom, top = edges
    aspect: Any = "equal" if 0.5 < abs((right - left) / (top - bottom)) < 2 else "auto"
    drawn = axes.imshow(
        image, origin="lower", extent=(left, right, bottom, top), aspect=aspect, interpolation="nearest", **scale
    )
    axes.set(xlim=sorted(edges[:2]), ylim=sorted(edges[2:]), facecolor=BLANK)
    axes.locator_params(nbins=4)
    if len(axes.get_shared_x_axes().get_siblings(axes)) > 1:
        axes.label_outer()
    return drawn


def colour_bar(drawn: ScalarMappable, axes: Any, label: str) -> Colorbar:
    """Put a labelled colour bar under one or several axes."""
    figure = np.ravel(axes)[0].figure
    bar: Colorbar = figure.colorbar(drawn, ax=axes, label=label, location="bottom", shrink=0.85, pad=0.03)
    if isinstance(drawn.norm, LogNorm):
        low, high = drawn.get_clim()
        bar.locator = LogLocator(subs=(1,) if high > 40 * low else (1, 2, 5), numticks=4)
        plain = 1e-3 < low < high < 1e5
        bar.formatter = StrMethodFormatter("{x:g}") if plain else LogFormatterSciNotation(minor_thresholds=(9, 9))
        bar.minorticks_off()
    elif drawn.norm is CYCLIC["norm"]:
        bar.set_ticks([-90, -45, 0, 45, 90])
    return bar


def draw_spectra(row: Any, wavelength_nm: Array, stokes: Array, sd: Array | None, units: str) -> None:
    """Draw the spectra of I, Q, U and V on a row of four axes, with error bars if `sd` is given."""
    centre = round(float(wavelength_nm.mean()), 2)
    for index, axes in enumerate(row):
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.errorbar(wavelength_nm - centre, stokes[index], None if sd is None else sd[index], marker=".")
        axes.set(title="IQUV"[index], xlabel=f"λ − {centre:g} (nm)")
    row[0].set_ylabel(units)
