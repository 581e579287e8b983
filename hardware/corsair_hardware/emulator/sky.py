"""A sky scene from a file, as the slits see it."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import SettingError
from ..light_settings import Slits


class Sky:
    """`stokes` (4, y, x, wavelength) in photo-electrons per second, at the places `x_arcsec` (x)."""

    def __init__(self, path: Path, slits: Slits) -> None:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                self._stokes, self._x_arcsec = (arrays[name].astype(float) for name in ("stokes", "x_arcsec"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise SettingError(
                "emulator", f"cannot read the sky {path} ({error}); give an .npz with stokes and x_arcsec"
            ) from error
        shape = self._stokes.shape
        if len(shape) != 4 or shape[0] != 4 or self._x_arcsec.shape != shape[2:3] or 0 in shape:
            raise SettingError("emulator", f"the sky {path} needs stokes (4, y, x, wavelength) and x_arcsec (x)")
        if not (np.abs(self._stokes).max() <= 1e14 and np.isfinite(self._x_arcsec).all()):
            raise SettingError("emulator", f"the sky {path} has NaN or values above 1e14; replace them")
        self._slits = slits
        self.shape = shape[1], max(slits.columns) + shape[3]
        """Rows and columns of the smallest frame that holds every slit."""

    def seen(self, scan_deg: float) -> NDArray[np.float64]:
        """Stokes (4, row, column) on such a frame. Each slit sees the scene's nearest column."""
        frame = np.zeros((4, *self.shape))
        for column, x_arcsec in zip(self._slits.columns, self._slits.x_arcsec, strict=True):
            nearest = np.abs(self._x_arcsec - x_arcsec - scan_deg * self._slits.scan_arcsec_per_deg).argmin()
            frame[:, :, column : column + self._stokes.shape[3]] += self._stokes[:, :, nearest]
        return frame
