"""Figures of field maps. Each is a Matplotlib figure that needs no pyplot."""

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from ..errors import InputError
from ..maps.products import VAN_VLECK, open_products
from ..optics import half_turn
from ..outputs import StrPath
from ..runs.flags import Flag
from .map_summary import SHOWN
from .panels import CYCLIC, colour_bar, diverging, draw_map, draw_spectra, linear, logarithmic, panel_grid

Captioned = list[tuple[str, Figure]]

_FLAG_COLOURS = (
    "white",
    "black",
    "0.6",
    "#56B4E9",
    "#D55E00",
    "#CC79A7",
    "#E69F00",
    "#F0E442",
    "#009E73",
    "#0072B2",
    "#8B4513",
)


def _one_map(products: StrPath | xr.Dataset) -> xr.Dataset:
    products = open_products(products)
    if "time" in products.dims:
        raise InputError("These products hold a series of maps. Choose one, as in products.isel(time=0).")
    return products


def plot_map(products: StrPath | xr.Dataset, name: str = "b_los") -> Figure:
    """A map, its combined error, and calibration's share of that error.

    Parameters
    ----------
    products
        One map of what `reduce` returned, or its path.
    name
        ``b_los``, ``azimuth`` or ``dolp``.
    """
    if name not in SHOWN:
        raise InputError(f"There is no map {name!r}. Choose {', '.join(SHOWN)}.")
    products, (label, unit, factor) = _one_map(products), SHOWN[name]
    value, sd, sd_cal = (factor * products[name + suffix].values for suffix in ("", "_sd", "_sd_cal"))
    share = 100 * (sd_cal / np.where(sd > 0, sd, np.nan)) ** 2
    better = value[sd <= 3 * np.median(sd[np.isfinite(sd)])] if np.isfinite(sd).any() else value
    scale = {"b_los": diverging(better), "azimuth": CYCLIC, "dolp": linear(better)}[name]
    meaning = {"b_los": ", positive towards us", "azimuth": " from the analyser", "dolp": ""}[name]
    panels = (
        (label, value, scale, f"{label}{meaning} ({unit})"),
        ("Combined error", sd, logarithmic(sd), f"1 sd ({unit})"),
        ("Calibration's share", share, logarithmic(share, "magma"), "share of the variance (%)"),
    )
    figure, [row] = panel_grid(1, 3, 4.4)
    for axes, (title, values, colours, bar) in zip(row, panels, strict=True):
        colour_bar(draw_map(axes, products, values, colours), axes, bar)
        axes.set_title(title)
    if name == "azimuth":
        figure.suptitle(VAN_VLECK, fontsize="medium", style="italic")
    return figure


def plot_overview(products: StrPath | xr.Dataset) -> Figure:
    """The line's brightness, its degree of linear polarisation, and the flags.

    Parameters
    ----------
    products
        One map of what `reduce` returned, or its path.
    """
    products = _one_map(products)
    figure, [row] = panel_grid(1, 3, 4.4)
    brightness, dolp = products["line_intensity"].values, 100 * products["dolp"].values
    units = products["line_intensity"].attrs["units"]
    colour_bar(draw_map(row[0], products, brightness, logarithmic(brightness, "inferno")), row[0], units)
    colour_bar(draw_map(row[1], products, dolp, linear(dolp)), row[1], "degree of linear polarisation (%)")
    # A pixel with several flags shows the lowest.
    flags = products["flags"].values.astype(int)
    present, shown = np.unique(np.frexp(flags & -flags)[1], return_inverse=True)
    colours = ListedColormap([_FLAG_COLOURS[number] for number in present])
    drawn = draw_map(
        row[2],
        products,
        shown.reshape(flags.shape).astype(float),
        {"cmap": colours, "norm": Normalize(-0.5, present.size - 0.5)},
    )
    row[2].set_facecolor("0.9")
    names = np.array(["none", *Flag.__members__])[present]
    labels = [name.lower().replace("_", "\n") for name in names]
    colour_bar(drawn, row[2], "").set_ticks(
        range(present.size), labels=labels, fontsize="small", rotation=90 * (present.size > 4)
    )
    for axes, title in zip(row, ("Line intensity", "Linear polarisation", "Flags"), strict=True):
        axes.set_title(title)
    return figure


def plot_spectra(products: StrPath | xr.Dataset, y: int, x: int) -> Figure:
    """The Stokes spectra of one pixel, with their combined errors.

    Parameters
    ----------
    products
        One map of what `reduce` returned, or its path.
    y, x
        The pixel.
    """
    pixel = _one_map(products).isel(y=y, x=x)
    figure, [row] = panel_grid(1, 4, 2.7, shared=False)
    stokes = pixel["stokes"]
    draw_spectra(row, pixel["wavelength_nm"].values, stokes.values, pixel["stokes_sd"].values, stokes.attrs["units"])
    return figure


def _plot_recovery(products: xr.Dataset, truth: xr.Dataset) -> Figure:
    figure, [(true_map, scatter, pulls)] = panel_grid(1, 3, 3.6, shared=False)
    true, found, good = truth["b_los"].values, products["b_los"].values, products["flags"].values == 0
    colour_bar(draw_map(true_map, products, true, diverging(true)), true_map, "true B_LOS (G)")
    scatter.plot(true[good], found[good], ".", markersize=2, alpha=0.4, rasterized=True)
    scatter.axline((0, 0), slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel="true B_LOS (G)", ylabel="recovered B_LOS (G)")
    errors = {"b_los": found - true, "azimuth": half_turn(products["azimuth"].values - truth["azimuth"].values)}
    bins = np.linspace(-4.5, 4.5, 37)
    for name, error in errors.items():
        z = (error / products[f"{name}_sd"].values)[good]
        pulls.stairs(np.histogram(z, bins)[0] / (max(z.size, 1) * np.diff(bins)), bins, label=SHOWN[name][0])
    pulls.plot(bins, np.exp(-(bins**2) / 2) / np.sqrt(2 * np.pi), "k:", label="expected")
    pulls.set(xlabel="error / combined sd", ylabel="density")
    pulls.legend(fontsize="small", loc="upper left", frameon=False, handlelength=1)
    return figure


def report_figures(products: xr.Dataset, truth: xr.Dataset | None = None) -> Captioned:
    """The figures of a report, each with its caption. Of a series, the most complete early map is shown."""
    which = ""
    if "time" in products.dims:
        index = int((products["flags"][:8].values & Flag.MISSING).sum(axis=(1, 2)).argmin())
        time = np.datetime_as_string(products["time"].values[index], "s")
        which, products = (f" Map {index + 1} of {products.sizes['time']}, at {time} UTC.", products.isel(time=index))
    figures = [
        ("The line above the sky continuum. Grey pixels have no value.", plot_overview(products)),
        ("The line-of-sight field. The combined error holds calibration and photon noise.", plot_map(products)),
        (f"The azimuth of the linear polarisation. {VAN_VLECK}", plot_map(products, "azimuth")),
    ]
    brightness = products["line_intensity"].values
    if truth is not None:
        figures.append(("Recovered against true values, in unflagged pixels.", _plot_recovery(products, truth)))
    elif np.isfinite(brightness).any():
        y, x = map(int, np.unravel_index(np.nanargmax(brightness), brightness.shape))
        figures.append(
            (f"Stokes spectra of the brightest pixel (y = {y}, x = {x}), ±1 sd.", plot_spectra(products, y, x))
        )
    return [(caption + which, figure) for caption, figure in figures]
