"""The modulated cube, in which other instruments give their observations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..errors import InputError
from ..stores import check_format
from .observation import PIECE_VALUES, Piece, Readings, Scheme, split

FORMAT = "corsair-cube"
DIMS = ("state", "y", "x", "wavelength")


def _load(intensity: xr.Variable, variance: xr.Variable | None) -> Readings:
    def values(variable: xr.Variable) -> np.ndarray:
        ordered = variable.load().transpose(*DIMS).values
        return ordered if ordered[0].flags.c_contiguous else np.ascontiguousarray(ordered)

    return Readings(values(intensity), None if variance is None else values(variance))


class Cube:
    """A modulated cube: ``intensity(state, y, x, wavelength)`` in photo-electrons."""

    def __init__(self, cube: xr.Dataset) -> None:
        if cube.attrs.get("format") == FORMAT:
            check_format(cube, FORMAT, "The cube")
        needs = {"intensity": DIMS, "pol_wp_deg": ("state",), "wavelength_nm": ("wavelength",)}
        for name, dims in needs.items():
            if name not in cube.variables or set(cube[name].dims) != set(dims) or not cube[name].size:
                raise InputError(
                    f"The input is neither a run nor a modulated cube: it lacks {name}({', '.join(dims)})."
                )
            if cube[name].dtype.kind not in "iuf":
                raise InputError(f"The cube's {name} must hold numbers, not {cube[name].dtype}.")
        if "variance" in cube and set(cube["variance"].dims) != set(DIMS):
            raise InputError(f"The cube's variance must have the dimensions {', '.join(DIMS)}.")
        self._cube, states = cube, cube.sizes["state"]

        try:
            pol_wp, pol_lp, visits = (
                np.broadcast_to(np.asarray(cube.variables.get(name, default), dtype=float), states)
                for name, default in (("pol_wp_deg", None), ("pol_lp_deg", 0.0), ("visits", np.inf))
            )
        except ValueError as error:
            raise InputError("The cube's angles and visits must be one number for each state.") from error
        angles = np.radians([pol_wp, pol_lp])
        if not (np.isfinite(angles).all() and (visits > 0).all()):
            raise InputError("The cube's angles must be finite, and its visits positive.")
        moving = np.ptp(angles, axis=1, keepdims=True) > 0
        self.scheme = Scheme(angles, moving / np.sqrt(visits), np.eye(states))

        coords = {dim: np.arange(cube.sizes[dim]) for dim in ("y", "x")} | {
            name: (cube[name].dims, cube[name].values)
            for name, dims in (
                ("wavelength_nm", ("wavelength",)),
                ("x_arcsec", ("x",)),
                ("y_arcsec", ("y",)),
                ("time", ()),
            )
            if name in cube.variables and cube[name].dims == dims
        }
        attrs = {"intensity_units": "electron", "notes": [], "pointing": cube.attrs.get("pointing", {})}
        self.layout = xr.Dataset(coords=coords, attrs=attrs)

        # Tasks of whole stored chunks, where those are not huge, decompress each chunk once.
        row_values = cube["intensity"].size // cube.sizes["y"]
        stored = cube["intensity"].encoding.get("preferred_chunks", {}).get("y", 1)
        stored = min(stored, max(1, 8 * PIECE_VALUES // row_values))
        self._rows = stored * max(1, PIECE_VALUES // (row_values * stored))

    def pieces(self, maps: range, rows: range) -> Iterator[Piece]:
        for band in split(rows, self._rows):
            part = self._cube.isel(y=slice(band.start, band.stop)).variables
            readings = delayed(partial(_load, part["intensity"], part.get("variance")))()
            yield Piece(0, band, np.arange(self._cube.sizes["x"]), self.scheme, readings)
