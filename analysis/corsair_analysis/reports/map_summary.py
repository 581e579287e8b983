"""A few figures that sum up products, for people to read."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..runs.flags import Flag

SHOWN = {
    "b_los": ("B_LOS", "G", 1.0),
    "azimuth": ("Azimuth", "°", 180 / np.pi),
    "dolp": ("Linear polarisation", "%", 100.0),
}
"""The label, unit and scale in which people read each map."""

SAMPLED_MAPS = 8


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def summary_tables(products: xr.Dataset) -> list[Table]:
    """The median errors, and how many pixels carry each flag. A long series is sampled."""
    count, line = products.sizes.get("time", 1), products.attrs["line"]
    scope = f"{count} map{'s' * (count > 1)} of {products.sizes['y']} × {products.sizes['x']} pixels"
    if count > SAMPLED_MAPS:
        products = products.isel(time=np.linspace(0, count - 1, SAMPLED_MAPS).astype(int))
        scope = f"{SAMPLED_MAPS} of {scope}"

    errors = []
    for name, (label, unit, scale) in SHOWN.items():
        sds = np.array([products[f"{name}_sd{part}"].values.ravel() for part in ("_cal", "_photon", "")])
        sds = sds[:, np.isfinite(sds[-1])]
        medians = [f"{scale * sd:.3g}" for sd in np.median(sds, axis=1)] if sds.size else ["-"] * 3
        errors.append([f"{label} ({unit})", str(sds.shape[1]), *medians])

    flags = products["flags"].values
    marked = {"none": flags == 0} | {name.lower(): flags & flag.value > 0 for name, flag in Flag.__members__.items()}
    return [
        Table(
            f"Median errors (1 sd) in {scope}, {line['name'] or 'line at'} {line['wavelength_nm']:g} nm",
            ["", "Pixels", "Calibration", "Photon", "Combined"],
            errors,
        ),
        Table(
            "Flags",
            ["", "Pixels", "Share"],
            [[name, str(where.sum()), f"{where.mean():.1%}"] for name, where in marked.items() if where.any()],
        ),
    ]
