"""Figures of field maps. Each is a Matplotlib Figure that is not registered with pyplot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..maps.products import VAN_VLECK, open_products
from ..optics import half_turn
from ..readings import Flag
from ..storage import StrPath
from .map_summary import SHOWN, error_parts, shown_pixels, usable
from .panels import (
    CYCLIC,
    WIDTH_INCHES,
    Scale,
    colour_bar,
    diverging,
    draw_map,
    draw_spectra,
    linear,
    logarithmic,
    panel_grid,
)

Captioned = list[tuple[str, Figure]]

_MEANINGS = {"b_los": ", positive towards us", "azimuth": " from the analyser", "velocity": ", positive away"}
_GREY = "In each map, a grey pixel has no value, or has a flag that concerns that map."
_NOISY_PIXEL = 3  # a pixel whose error is over this many times the median does not set a colour scale
# The first colour is for unflagged pixels, and the others follow the bits of `Flag`.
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
    "#6A3D9A",
)


def _one_map(products: StrPath | xr.Dataset) -> xr.Dataset:
    """Open the products, and refuse a time series."""
    products = open_products(products)
    if "time" in products.dims:
        raise InputError("These products hold a series of maps. Choose one, as in products.isel(time=0).")
    return products


def _values(products: xr.Dataset, name: str, suffix: str = "") -> np.ndarray:
    """Return a map, or one of its errors, with NaN in the pixels that are not shown."""
    return np.where(shown_pixels(products, name), products[name + suffix].values, np.nan)


def _scale(name: str, values: np.ndarray, sd: np.ndarray) -> Scale:
    """Return the colour scale for a product, whose limits leave out the noisiest pixels."""
    better = values[sd <= _NOISY_PIXEL * np.median(sd[np.isfinite(sd)])] if np.isfinite(sd).any() else values
    if name.endswith("azimuth"):
        return CYCLIC
    if name == "line_width":
        return linear(better, from_zero=False)
    return linear(better) if name == "dolp" else diverging(better)


def _row_of_maps(products: xr.Dataset, panels: Sequence[tuple[str, np.ndarray, Scale, str]]) -> Figure:
    """Plot a row of maps, each given as its title, its values, its colour scale and the label of its colour bar.

    The margins are fixed, since a layout engine would double the time that drawing takes.
    """
    figure, pitch = Figure(figsize=(WIDTH_INCHES, 4.6)), 0.915 / len(panels)
    row = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for index, (axes, (title, values, scale, label)) in enumerate(zip(row, panels, strict=True)):
        bar = colour_bar(draw_map(axes, products, values, scale), axes, label)
        if title == SHOWN["line_width"][0]:  # Its labels are long, since its scale does not begin at zero.
            bar.locator = MaxNLocator(3)
        axes.set_title(title, y=1)
        axes.set(position=(0.085 + index * pitch, 0.275, pitch - 0.025, 0.6), anchor="C")
        bar.ax.set(position=(0.1 + index * pitch, 0.135, pitch - 0.055, 0.03), box_aspect=None)
    return figure


def plot_map(products: StrPath | xr.Dataset, name: str = "b_los") -> Figure:
    """Plot a map, its combined error, and the calibration's share of its variance.

    Pixels with a flag that concerns this map are grey. If all have one, they are drawn, and the title says so.

    Parameters
    ----------
    products : xarray.Dataset or path
        The result of `reduce`. Of a series, select one time.
    name : str
        One of ``b_los``, ``azimuth``, ``dolp``, ``velocity``, ``line_width``, ``radial_azimuth`` and ``b_los_null``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import corsair_analysis as analysis
    >>> optics = {"pol_retardance": 2.2}
    >>> products = analysis.reduce(analysis.modulate(analysis.synthetic_corona(16), optics, 100), optics)
    >>> analysis.plot_map(products, "azimuth").axes[0].get_title()
    'Azimuth'
    """
    products = _one_map(products)
    if name not in SHOWN or name not in products:
        raise InputError(f"There is no map {name!r}. Choose {', '.join(key for key in SHOWN if key in products)}.")
    label, unit, factor = SHOWN[name]
    value, sd, sd_cal = (factor * _values(products, name, suffix) for suffix in ("", "_sd", "_sd_cal"))
    share = 100 * (sd_cal / np.where(sd > 0, sd, np.nan)) ** 2
    scale, meaning = _scale(name, value, sd), _MEANINGS.get(name, "")
    flagged = "" if usable(products, name).any() else " (all flagged)"
    panels = (
        (label + flagged, value, scale, f"{label}{meaning} ({unit})"),
        ("Combined error", sd, logarithmic(sd), f"1 sd ({unit})"),
        ("Calibration's share", share, logarithmic(share, "magma"), "share of the variance (%)"),
    )
    figure = _row_of_maps(products, panels)
    if name.endswith("azimuth"):
        figure.suptitle(VAN_VLECK, fontsize="medium", style="italic")
    return figure


def plot_overview(products: StrPath | xr.Dataset) -> Figure:
    """Plot maps of the line's intensity, its degree of linear polarisation, and the flags.

    Parameters
    ----------
    products : xarray.Dataset or path
        The result of `reduce`. Of a series, select one time.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import corsair_analysis as analysis
    >>> optics = {"pol_retardance": 2.2}
    >>> products = analysis.reduce(analysis.modulate(analysis.synthetic_corona(16), optics, 100), optics)
    >>> [axes.get_title() for axes in analysis.plot_overview(products).axes[:3]]
    ['Line intensity', 'Linear polarisation', 'Flags']
    """
    products = _one_map(products)
    brightness, dolp = _values(products, "line_intensity"), 100 * _values(products, "dolp")
    units = products["line_intensity"].attrs["units"]
    # A pixel with several flags shows the one with the lowest bit, but weak polarisation hides no other flag.
    flags = products["flags"].values.astype(int)
    flags = np.where(flags == Flag.WEAK_POLARIZATION, flags, flags & ~Flag.WEAK_POLARIZATION.value)
    present, shown = np.unique(np.frexp(flags & -flags)[1], return_inverse=True)
    colours = ListedColormap([_FLAG_COLOURS[number] for number in present])
    by_flag = {"cmap": colours, "norm": Normalize(-0.5, present.size - 0.5)}
    panels = (
        ("Line intensity", brightness, logarithmic(brightness, "inferno"), units),
        ("Linear polarisation", dolp, linear(dolp), "degree of linear polarisation (%)"),
        ("Flags", shown.reshape(flags.shape).astype(float), by_flag, ""),
    )
    figure = _row_of_maps(products, panels)
    figure.axes[2].set_facecolor("0.9")
    labels = [name.lower().replace("_", "\n") for name in np.array(["none", *Flag.__members__])[present]]
    crowded = present.size > 4
    figure.axes[-1].set_xticks(range(present.size), labels, fontsize=6.5 if crowded else "small", rotation=55 * crowded)
    return figure


def plot_spectra(products: StrPath | xr.Dataset, y: int, x: int) -> Figure:
    """Plot the Stokes spectra of one pixel, with their combined errors.

    Parameters
    ----------
    products : xarray.Dataset or path
        The result of `reduce`. Of a series, select one time.
    y, x : int
        The indices of the pixel.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import corsair_analysis as analysis
    >>> optics = {"pol_retardance": 2.2}
    >>> products = analysis.reduce(analysis.modulate(analysis.synthetic_corona(16), optics, 100), optics)
    >>> [axes.get_title() for axes in analysis.plot_spectra(products, y=8, x=1).axes]
    ['I', 'Q', 'U', 'V']
    """
    pixel = _one_map(products).isel(y=y, x=x)
    if "stokes" not in pixel.variables:
        raise InputError("These products hold no spectra. Reduce again without --no-spectra.")
    figure, [row] = panel_grid(1, 4, 2.7, shared=False)
    stokes = pixel["stokes"]
    draw_spectra(row, pixel["wavelength_nm"].values, stokes.values, pixel["stokes_sd"].values, stokes.attrs["units"])
    return figure


def _plot_null(products: xr.Dataset) -> Figure:
    """Plot the null field on the colour scale of B_LOS, its distribution, and the parts of the error of B_LOS."""
    figure, [(null_map, z_scores, parts)] = panel_grid(1, 3, 3.6, shared=False)
    null, good = _values(products, "b_los_null"), usable(products, "b_los")
    scale = _scale("b_los", _values(products, "b_los"), _values(products, "b_los", "_sd"))
    colour_bar(draw_map(null_map, products, null, scale), null_map, "null field (G)")
    _draw_z_scores(z_scores, {"null field": (null / products["b_los_null_sd_photon"].values)[good]}, "null / photon sd")
    combined = _values(products, "b_los", "_sd")
    ranked = np.flatnonzero(np.isfinite(combined))[np.argsort(combined[np.isfinite(combined)])]
    groups = np.array_split(ranked, min(ranked.size, 20))
    for label, sd in zip(("calibration", "photon", "excess", "combined"), error_parts(products, "b_los"), strict=True):
        typical = [np.median(sd.ravel()[group]) for group in groups]
        parts.plot(np.linspace(0, 100, len(groups)), typical, "k:" if label == "combined" else ".-", label=label)
    parts.set(xlabel="pixels, from best to worst (%)", ylabel="error of B_LOS (G)", ylim=(0, None))
    parts.legend(fontsize="small", frameon=False)
    return figure


def _plot_motions(products: xr.Dataset) -> Figure:
    """Plot those of the Doppler velocity, the line width and the radial azimuth that have values."""
    names = [name for name in ("velocity", "line_width", "radial_azimuth") if products[name].count()]
    panels = []
    for name in names:
        label, unit, factor = SHOWN[name]
        values = factor * _values(products, name)
        scale = _scale(name, values, _values(products, name, "_sd"))
        panels.append((label, values, scale, f"{label}{_MEANINGS.get(name, '')} ({unit})"))
    return _row_of_maps(products, panels)


def _draw_z_scores(axes: Axes, z_scores: dict[str, np.ndarray], label: str) -> None:
    """Draw histograms of errors in units of their SD, beside the standard normal density that they should follow."""
    bins = np.linspace(-4.5, 4.5, 37 if max(z.size for z in z_scores.values()) > 1000 else 19)
    for name, z in z_scores.items():
        axes.stairs(np.histogram(z[np.isfinite(z)], bins)[0] / (max(z.size, 1) * np.diff(bins)), bins, label=name)
    axes.plot(bins, np.exp(-(bins**2) / 2) / np.sqrt(2 * np.pi), "k:", label="expected")
    axes.set(xlabel=label, ylabel="density")
    axes.legend(fontsize="small", loc="upper left", frameon=False, handlelength=1)


def _plot_beside_truth(products: xr.Dataset, truth: xr.Dataset) -> Figure:
    """Plot the recovered and the true B_LOS of a simulation on one colour scale, and their difference."""
    true, found = truth["b_los"].values, _values(products, "b_los")
    label, error = f"B_LOS{_MEANINGS['b_los']} (G)", found - true
    panels = (
        ("Recovered", found, diverging(true), label),
        ("True", true, diverging(true), label),
        ("Recovered − true", error, diverging(error), "difference (G)"),
    )
    return _row_of_maps(products, panels)


def _plot_recovery(products: xr.Dataset, truth: xr.Dataset) -> Figure:
    """Plot the recovered against the true B_LOS of a simulation, and the errors over their SDs."""
    figure, [(scatter, z_scores)] = panel_grid(1, 2, 3.6, shared=False)
    true, found = truth["b_los"].values, products["b_los"].values
    good = {name: usable(products, name) & np.isfinite(true) for name in ("b_los", "azimuth")}
    scatter.plot(true[good["b_los"]], found[good["b_los"]], ".", markersize=4, alpha=0.5, rasterized=True)
    scatter.axline((0, 0), slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel="true B_LOS (G)", ylabel="recovered B_LOS (G)")
    errors = {"b_los": found - true, "azimuth": half_turn(products["azimuth"].values - truth["azimuth"].values)}
    in_sd = {SHOWN[name][0]: (error / products[f"{name}_sd"].values)[good[name]] for name, error in errors.items()}
    _draw_z_scores(z_scores, in_sd, "error / combined sd")
    return figure


def report_figures(products: xr.Dataset, truth: xr.Dataset | None = None) -> Captioned:
    """Return the figures of the maps for a report, each with its caption.

    Of a series, the map shown is the one with the fewest missing pixels among the first eight.
    """
    which = ""
    if "time" in products.dims:
        index = int((products["flags"][:8].values & Flag.MISSING).sum(axis=(1, 2)).argmin())
        time = np.datetime_as_string(products["time"].values[index], "s")
        which, products = (f" Map {index + 1} of {products.sizes['time']}, at {time} UTC.", products.isel(time=index))
    figures = [
        (f"The line above the sky continuum. {_GREY}", plot_overview(products)),
        (
            "The line-of-sight field. The combined error holds calibration, photon and excess errors.",
            plot_map(products),
        ),
        (f"The azimuth of the linear polarisation. {VAN_VLECK}", plot_map(products, "azimuth")),
    ]
    if "b_los_null" in products and products["b_los_null"].count():
        caption = (
            "The null field should show noise alone. Where it is wider than photons explain, the light changed "
            "within a cycle, and the excess error allows for that."
        )
        figures.insert(2, (caption, _plot_null(products)))
    if "velocity" in products and products["velocity"].count():
        figures.append(("The line's shift and width. Its rest wavelength sets the zero.", _plot_motions(products)))
    brightness = _values(products, "line_intensity")
    if truth is not None:
        figures.insert(0, ("The line-of-sight field beside the truth.", _plot_beside_truth(products, truth)))
        figures.append(("Recovered against true values, in usable pixels.", _plot_recovery(products, truth)))
    elif np.isfinite(brightness).any() and "stokes" in products.variables:
        y, x = map(int, np.unravel_index(np.nanargmax(brightness), brightness.shape))
        figures.append(
            (f"Stokes spectra of the brightest pixel (y = {y}, x = {x}), ±1 sd.", plot_spectra(products, y, x))
        )
    return [(caption + which, figure) for caption, figure in figures]
