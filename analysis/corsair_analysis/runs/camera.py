"""How a run's counts become photo-electrons."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Array, Indices
from .opening import flagged, settings

BATCH_PIXELS = 2**22  # frames are read this many pixels at a time
SATURATION = 0.99  # of full scale, where the camera's driver flags a frame: many sensors clip a little below it


def _saturation_count(run: xr.Dataset) -> float | None:
    """The count at which a pixel saturates, if the bench file tells."""
    detector = settings(run, "detector")
    limits = [detector["saturation_count"]] if "saturation_count" in detector else []
    if detector.get("driver") == "usb3vision" and (bits := re.search(r"\d+", detector["pixel_format"])):
        limits.append(SATURATION * (2 ** int(bits[0]) - 1))
    return min(limits, default=None)


def saturated_somewhere(run: xr.Dataset) -> NDArray[np.bool_]:
    """The frames that the detector called saturated, unless their counts show which pixels are."""
    counts_show = _saturation_count(run) is not None and run["frames"].dtype.kind in "iu"
    return flagged(run, "saturated") & (not counts_show)


@dataclass(frozen=True)
class Camera:
    """How a run's counts become photo-electrons, and which columns (slit, wavelength) hold spectra."""

    electrons_per_count: float
    read_noise_e: float
    saturation_count: float
    columns: Indices
    wavelength_nm: Array

    @classmethod
    def of(cls, run: xr.Dataset) -> "Camera":
        detector, geometry = settings(run, "detector"), settings(run, "geometry")
        dtype, width = run["frames"].dtype, run.sizes["column"]
        pixels = np.arange(geometry.get("spectral_pixels", width))
        columns = np.add.outer(geometry.get("slit_columns") or [0], pixels)
        if columns.max() >= width:
            raise InputError(f"The run's [geometry] puts a slit beyond its {width} columns. Mend the bench.")
        limit = min(_saturation_count(run) or np.inf, np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)
        start_nm = geometry.get("wavelength_start_nm", detector.get("wavelength_nm", np.nan))  # or a power meter's
        return cls(
            detector.get("electrons_per_count", 1.0),
            detector.get("read_noise_e", 0.0),
            limit,
            columns,
            start_nm + geometry.get("wavelength_step_nm", 0.0) * pixels,
        )

    def read(self, frames: xr.Variable, indices: Indices) -> Iterator[Array]:
        """Photo-electrons (frame, row, slit, wavelength), a batch at a time; +inf where saturated."""
        size = max(1, BATCH_PIXELS // (frames.shape[1] * frames.shape[2]))
        for start in range(0, len(indices), size):
            batch = indices[start : start + size]
            consecutive = (np.diff(batch) == 1).all()
            try:
                counts = frames[slice(batch[0], batch[-1] + 1) if consecutive else batch].values
            except (ValueError, RuntimeError) as error:
                raise InputError(
                    f"Frames {batch[0]} to {batch[-1]} cannot be read ({error}). Run corsair verify."
                ) from error
            counts = counts.take(self.columns, axis=-1)
            electrons = counts * float(self.electrons_per_count)
            electrons[counts >= self.saturation_count] = np.inf
            yield electrons
