"""Tables that summarise field maps: their median errors, and the counts of their flags."""

import numpy as np
import xarray as xr

from ..maps.products import ERRORS
from ..readings import Flag
from .page import ReportTable

SHOWN = {
    "b_los": ("B_LOS", "G", 1.0),
    "azimuth": ("Azimuth", "°", 180 / np.pi),
    "dolp": ("Linear polarisation", "%", 100.0),
    "velocity": ("Velocity", "km/s", 1.0),
    "line_width": ("Line width", "km/s", 1.0),
    "radial_azimuth": ("Radial azimuth", "°", 180 / np.pi),
    "b_los_moment": ("B_LOS by first moment", "G", 1.0),
    "b_los_null": ("Null field", "G", 1.0),
}
"""The label and unit with which each map is shown, and the factor that converts its values to that unit."""

SAMPLED_MAPS = 8  # the most maps of a series that a summary reads, so that it stays quick


def error_parts(products: xr.Dataset, name: str) -> list[np.ndarray]:
    """Return the calibration, photon, excess and combined errors of a map.

    Products of release 0.1.0 have no excess error, and get zeros for it.
    """
    nothing = 0 * products[f"{name}_sd"]
    return [products.get(name + suffix, nothing).values for suffix in ERRORS]


def summary_tables(products: xr.Dataset) -> list[ReportTable]:
    """Return a table of the median errors, and one of how many pixels carry each flag.

    Of a long series, only `SAMPLED_MAPS` evenly spaced maps are read.
    """
    count, line = products.sizes.get("time", 1), products.attrs["line"]
    scope = f"{count} map{'s' * (count > 1)} of {products.sizes['y']} × {products.sizes['x']} pixels"
    if "exposing_share" in products.coords:
        scope += f" (exposed for {products['exposing_share'].mean().item():.0%} of the time)"
    if count > SAMPLED_MAPS:
        products = products.isel(time=np.linspace(0, count - 1, SAMPLED_MAPS).astype(int))
        scope = f"{SAMPLED_MAPS} of {scope}"

    errors = []
    for name, (label, unit, scale) in SHOWN.items():
        if name in products and (given := np.isfinite(products[f"{name}_sd"].values)).any():
            medians = [f"{scale * np.median(part[given]):.3g}" for part in error_parts(products, name)]
            errors.append([f"{label} ({unit})", str(given.sum()), *medians])

    flags = products["flags"].values
    marked = {"none": flags == 0} | {name.lower(): flags & flag.value > 0 for name, flag in Flag.__members__.items()}
    return [
        ReportTable(
            f"Median errors (1 sd) in {scope}, {line['name'] or 'line at'} {line['wavelength_nm']:g} nm",
            ["", "Pixels", "Calibration", "Photon", "Excess", "Combined"],
            errors,
        ),
        ReportTable(
            "Flags",
            ["", "Pixels", "Share"],
            [[name, str(where.sum()), f"{where.mean():.1%}"] for name, where in marked.items() if where.any()],
        ),
    ]


def corrections_table(products: xr.Dataset, *, only_acting: bool = False) -> list[ReportTable]:
    """Return a table of what each correction did to B_LOS. Products of releases before 0.3.0 give none.

    The short form, `only_acting`, leaves out the evidence, and the corrections that changed nothing.
    """
    sizes = ("median_gauss", "largest_gauss", "median_sd", "largest_sd")
    rows = [
        [
            step,
            *(f"{found[size]:.2g}" if found["acted"] else "" for size in sizes),
            *[found["evidence"]] * (not only_acting),
        ]
        for step, found in products.attrs.get("corrections", {}).items()
        if found["acted"] or not only_acting
    ]
    header = ["", "Median, G", "Largest, G", "Median, sd", "Largest, sd", *["Evidence"] * (not only_acting)]
    return [ReportTable("What the corrections did to B_LOS", header, rows)] * bool(rows)
