"""How a run's counts become photo-electrons."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Array, Indices
from ..runs.columns import flagged, settings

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


def precision(frames: xr.Variable) -> type[np.floating[Any]]:
    """Sums of whole counts are far noisier than single precision, which halves the memory and the time."""
    return np.float32 if frames.dtype.kind in "iu" else np.float64


@dataclass(frozen=True)
class Window:
    """The columns (slit, wavelength) of a frame that hold one beam's spectra of one line."""

    columns: Indices
    wavelength_nm: Array
    beam_deg: float = 0.0

    def overlaps(self, other: "Window") -> bool:
        ours, theirs = self.wavelength_nm, other.wavelength_nm
        return bool(ours.min() <= theirs.max() and theirs.min() <= ours.max())


def _windows(run: xr.Dataset) -> list[Window]:
    geometry, width = settings(run, "geometry"), run.sizes["column"]
    meter_nm = settings(run, "detector").get("wavelength_nm", np.nan)
    windows = []
    for table in (geometry.get("windows") or {"": geometry}).values():
        pixels = np.arange(table.get("spectral_pixels", width))
        columns = np.add.outer(table.get("slit_columns") or [0], pixels)
        if columns.max() >= width:
            raise InputError(f"The run's [geometry] puts a slit beyond its {width} columns. Mend the bench.")
        wavelength_nm = table.get("wavelength_start_nm", meter_nm) + table.get("wavelength_step_nm", 0.0) * pixels
        windows.append(Window(columns, wavelength_nm, table.get("beam_deg", 0.0)))
    return windows


def _beams_of_lines(windows: list[Window]) -> list[tuple[Window, ...]]:
    """The windows, with each second beam behind its first, and running the same way."""
    lines: list[tuple[Window, ...]] = [(window,) for window in windows if not window.beam_deg]
    for second in (window for window in windows if window.beam_deg):
        place = next((k for k, beams in enumerate(lines) if len(beams) == 1 and beams[0].overlaps(second)), None)
        if place is None:
            lines.append((second,))
            continue
        (first,) = lines[place]
        if np.diff(first.wavelength_nm).sum() * np.diff(second.wavelength_nm).sum() < 0:
            second = Window(second.columns[:, ::-1], second.wavelength_nm[::-1], second.beam_deg)
        lines[place] = first, second
    return sorted(lines, key=lambda beams: beams[0].wavelength_nm.mean())


@dataclass(frozen=True)
class Readout:
    """How a run's counts become photo-electrons, for the one or two beams of one spectral window."""

    electrons_per_count: float
    read_noise_e: float
    saturation_count: float
    beams: tuple[Window, ...]

    @classmethod
    def all_of(cls, run: xr.Dataset) -> list["Readout"]:
        """One for each spectral window, in rising order of wavelength."""
        detector, dtype = settings(run, "detector"), run["frames"].dtype
        limit = min(_saturation_count(run) or np.inf, np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)
        gain, read_noise = detector.get("electrons_per_count", 1.0), detector.get("read_noise_e", 0.0)
        return [cls(gain, read_noise, limit, beams) for beams in _beams_of_lines(_windows(run))]

    @property
    def columns(self) -> Indices:
        """(beam, slit, wavelength)."""
        return np.array([window.columns for window in self.beams])

    @property
    def wavelength_nm(self) -> Array:
        return self.beams[0].wavelength_nm

    def spectra(self, frames: NDArray[Any]) -> NDArray[Any]:
        """From (..., column) to (..., beam, slit, wavelength). Columns that follow each other are not copied."""
        columns = self.columns
        if (np.diff(columns.ravel()) == 1).all():
            return frames[..., columns.min() : columns.max() + 1].reshape(*frames.shape[:-1], *columns.shape)
        return frames.take(columns, axis=-1)

    def read(self, frames: xr.Variable, indices: Indices) -> Iterator[Array]:
        """Photo-electrons (frame, row, beam, slit, wavelength), a batch at a time; +inf where saturated."""
        size = max(1, BATCH_PIXELS // (frames.shape[1] * frames.shape[2]))
        for start in range(0, len(indices), size):
            counts = self.spectra(frames[indices[start : start + size]].values)
            electrons = counts * float(self.electrons_per_count)
            electrons[counts >= self.saturation_count] = np.inf
            yield electrons
