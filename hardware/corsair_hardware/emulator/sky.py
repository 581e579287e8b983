"""The corona's scenes, from a file."""

import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import SettingError
from .spline import Array, Spline, with_wings

WING = 6
"""Pixels by which a spectrum is carried on beyond each end, for a shift to bring into view."""


class Scene:
    """`stokes` (4, y, x, wavelength) in photo-electrons per second, at the places `x_arcsec` (x)."""

    def __init__(self, stokes: Array, x_arcsec: Array) -> None:
        self.rows, self.pixels = stokes.shape[1], stokes.shape[3]
        self._x_arcsec = x_arcsec
        self._by_column = np.ascontiguousarray(stokes.transpose(2, 0, 1, 3))

    def nearest(self, x_arcsec: ArrayLike) -> NDArray[np.intp]:
        """The column that a slit sees, for each of these places."""
        return np.asarray(np.abs(np.subtract.outer(x_arcsec, self._x_arcsec)).argmin(axis=-1))

    def moved(self, columns: NDArray[np.intp], arcsec: float) -> Array:
        """Where a small change of pointing takes those columns."""
        if self._x_arcsec.size == 1:
            return columns.astype(float)
        spacing = np.gradient(self._x_arcsec)[columns]
        return np.asarray(columns + arcsec / np.where(spacing == 0, np.inf, spacing))

    def as_stored(self, columns: NDArray[np.intp], rows: int) -> Array:
        """Stokes (slit, 4, row, wavelength) in the first `rows` rows."""
        return self._by_column[columns, :, :rows]

    def between(self, columns: Array, rows: Array) -> Array:
        """The same at any places, with a `WING` at each end of the spectra."""
        if (columns % 1).any():
            stokes = np.tensordot(self._across.weights(columns), self._winged, 1)
        else:
            stokes = self._winged[columns.astype(int).clip(0, self._x_arcsec.size - 1)]
        if np.array_equal(rows, np.arange(rows.size)):
            return stokes[:, :, : rows.size]
        return self._along.weights(rows) @ stokes

    def spectra_at(self, winged: Array, pixels: Array) -> Array:
        """Spectra that came from `between`, at fractional pixels."""
        return self._spectral.at(winged, pixels + WING)

    @cached_property
    def _winged(self) -> Array:
        return with_wings(self._by_column, WING)

    @cached_property
    def _across(self) -> Spline:
        return Spline(self._x_arcsec.size)

    @cached_property
    def _along(self) -> Spline:
        return Spline(self.rows)

    @cached_property
    def _spectral(self) -> Spline:
        return Spline(self.pixels + 2 * WING)


def read_scenes(path: Path, windows: Iterable[str]) -> dict[str, Scene]:
    """Each window's scene: `stokes_NAME` if the file has that, or else `stokes`."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            keys = {name: f"stokes_{name}" if f"stokes_{name}" in arrays else "stokes" for name in windows}
            found = {key: arrays[key].astype(float) for key in keys.values()}
            x_arcsec = arrays["x_arcsec"].astype(float)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise SettingError(
            "emulator", f"cannot read the sky {path} ({error}); give an .npz with stokes and x_arcsec"
        ) from error
    for key, stokes in found.items():
        shape = stokes.shape
        if len(shape) != 4 or shape[0] != 4 or x_arcsec.shape != shape[2:3] or 0 in shape:
            raise SettingError("emulator", f"the sky {path} needs {key} (4, y, x, wavelength) and x_arcsec (x)")
        if not (np.abs(stokes).max() <= 1e14 and np.isfinite(x_arcsec).all()):
            raise SettingError("emulator", f"the sky {path} has NaN or values above 1e14; replace them")
    return {name: Scene(found[key], x_arcsec) for name, key in keys.items()}
