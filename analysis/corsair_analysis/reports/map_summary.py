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


def usable(products: xr.Dataset, name: str) -> np.ndarray:
    """Return the pixels in which no flag concerns the map `name`.

    Products before release 0.3.0 lack `b_los_ok` and `azimuth_ok`, so any flag counts against their pixels.
    """
    b_los, azimuth = (products.get(ok, products["flags"] == 0).values for ok in ("b_los_ok", "azimuth_ok"))
    return np.asarray(b_los if name.startswith("b_los") else azimuth if name.endswith("azimuth") else b_los | azimuth)


def shown_pixels(products: xr.Dataset, name: str) -> np.ndarray:
    """Return the pixels that a figure or a median of the map `name` holds: the usable ones, or all if none is."""
    good = usable(products, name)
    return good if good.any() else ~good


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
    if "binning" in products.attrs:
        scope += ", each a bin of {} × {}".format(*products.attrs["binning"])
    if "exposing_share" in products.coords:
        scope += f" (exposed for {products['exposing_share'].mean().item():.0%} of the time)"
    if count > SAMPLED_MAPS:
        products = products.isel(time=np.linspace(0, count - 1, SAMPLED_MAPS).astype(int))
        scope = f"{SAMPLED_MAPS} of {scope}"

    errors = []
    for name, (label, unit, scale) in SHOWN.items():
        if name not in products:
            continue
        if (given := np.isfinite(products[f"{name}_sd"].values) & shown_pixels(products, name)).any():
            medians = [f"{scale * np.median(part[given]):.3g}" for part in error_parts(products, name)]
            errors.append([f"{label} ({unit})", str(given.sum()), *medians])

    flags = products["flags"].values
    marked = {"none": flags == 0} | {name.lower(): flags & flag.value > 0 for name, flag in Flag.__members__.items()}
    marked |= {f"none that concerns {name} ({name}_ok)": usable(products, name) for name in ("b_los", "azimuth")}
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
    """Return a table of how far the corrections that acted moved B_LOS, and one of the evidence for each correction.

    The short form, `only_acting`, leaves out the second. Products of releases before 0.3.0 give neither.
    """
    corrections = products.attrs.get("corrections", {})
    sizes = [
        [step, *(f"{found[size]:.2f}" for size in ("median_gauss", "median_sd", "largest_sd"))]
        for step, found in corrections.items()
        if found["acted"]
    ]
    evidence = [[step, "yes" if found["acted"] else "no", found["evidence"]] for step, found in corrections.items()]
    caption = "What the corrections did to B_LOS" + " in single pixels, before binning" * ("binning" in products.attrs)
    caption += f" ({len(sizes)} of {len(corrections)} acted)"
    tables = [
        ReportTable(caption, ["", "Median (G)", "Median (sd)", "Largest (sd)"], sizes),
        ReportTable("Why each correction acted, or did not", ["", "Acted", "Evidence"], evidence, folded=True),
    ]
    return [table for table in tables[: 1 if only_acting else 2] if table.rows]
