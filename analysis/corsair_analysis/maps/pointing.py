"""Where a map's pixels lie on the Sun."""

import numpy as np
import xarray as xr

from ..optics import Array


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
