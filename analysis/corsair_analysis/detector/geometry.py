"""Where the spectra lie in a frame, and how its counts become photo-electrons."""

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
from ..runs.quicklook import is_quicklook
from . import thresholds


def _saturation_count(run: xr.Dataset) -> float | None:
    """Return the count at which a pixel saturates, or None if the bench file gives neither that nor a pixel format."""
    detector = settings(run, "detector")
    limits = [detector["saturation_count"]] if "saturation_count" in detector else []
    if detector.get("driver") == "usb3vision" and (bits := re.search(r"\d+", detector["pixel_format"])):
        limits.append(thresholds.SATURATED_FRACTION * (2 ** int(bits[0]) - 1))
    return min(limits, default=None)


def saturated_somewhere(run: xr.Dataset) -> NDArray[np.bool_]:
    """Return a mask of the frames that the detector flagged as saturated without showing in which pixels.

    Where the counts are integers with a known limit, saturation is judged pixel by pixel, and the mask is all False.
    So it is in a quick-look of such counts, whose saturated pixels are infinite.
    """
    counts_show = _saturation_count(run) is not None and (run["frames"].dtype.kind in "iu" or is_quicklook(run))
    return flagged(run, "saturated") & (not counts_show)


def precision(frames: xr.Variable) -> type[np.floating[Any]]:
    """Return the type in which to sum these frames.

    Integer counts are summed in single precision: its rounding is far below their noise, and it halves memory and time.
    """
    return np.float32 if frames.dtype.kind in "iu" else np.float64


@dataclass(frozen=True)
class SpectralWindow:
    """The part of a frame that holds one beam's spectra of one spectral line.

    Attributes
    ----------
    columns
        The frame's column for each (slit, wavelength).
    wavelength_nm
        The wavelength of each spectral pixel.
    beam_deg
        The angle by which this beam's analyser is turned from `pol_lp`: 0 for a first beam, and 90 for a second.
    """

    columns: Indices
    wavelength_nm: Array
    beam_deg: float = 0.0

    def overlaps(self, other: "SpectralWindow") -> bool:
        """Whether the two windows have any range of wavelengths in common."""
        ours, theirs = self.wavelength_nm, other.wavelength_nm
        return bool(ours.min() <= theirs.max() and theirs.min() <= ours.max())


def _windows(run: xr.Dataset) -> list[SpectralWindow]:
    """Return the windows of the bench's ``[geometry]``. Without any, the whole width of the frame is one window."""
    geometry, width = settings(run, "geometry"), run.sizes["column"]
    meter_nm = settings(run, "detector").get("wavelength_nm", np.nan)
    windows = []
    for table in (geometry.get("windows") or {"": geometry}).values():
        pixels = np.arange(table.get("spectral_pixels", width))
        columns = np.add.outer(table.get("slit_columns") or [0], pixels)
        if columns.max() >= width:
            raise InputError(f"The run's [geometry] puts a slit beyond its {width} columns. Mend the bench.")
        wavelength_nm = table.get("wavelength_start_nm", meter_nm) + table.get("wavelength_step_nm", 0.0) * pixels
        windows.append(SpectralWindow(columns, wavelength_nm, table.get("beam_deg", 0.0)))
    return windows


def _beams_of_lines(windows: list[SpectralWindow]) -> list[tuple[SpectralWindow, ...]]:
    """Pair each second beam with the first beam whose wavelengths it overlaps, and sort the pairs by wavelength.

    A second beam whose dispersion runs the other way is reversed. A window without a partner stands alone.
    """
    lines: list[tuple[SpectralWindow, ...]] = [(window,) for window in windows if not window.beam_deg]
    for second in (window for window in windows if window.beam_deg):
        place = next((k for k, beams in enumerate(lines) if len(beams) == 1 and beams[0].overlaps(second)), None)
        if place is None:
            lines.append((second,))
            continue
        (first,) = lines[place]
        if np.diff(first.wavelength_nm).sum() * np.diff(second.wavelength_nm).sum() < 0:
            second = SpectralWindow(second.columns[:, ::-1], second.wavelength_nm[::-1], second.beam_deg)
        lines[place] = first, second
    return sorted(lines, key=lambda beams: beams[0].wavelength_nm.mean())


@dataclass(frozen=True)
class Readout:
    """How to get the spectra of one spectral line, in its one or two beams, out of a run's frames, in electrons."""

    electrons_per_count: float
    read_noise_e: float
    saturation_count: float
    beams: tuple[SpectralWindow, ...]

    @classmethod
    def all_of(cls, run: xr.Dataset) -> list["Readout"]:
        """Return a readout for each spectral line that the run's bench observes, in rising order of wavelength."""
        detector, dtype = settings(run, "detector"), run["frames"].dtype
        limit = min(_saturation_count(run) or np.inf, np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)
        gain, read_noise = detector.get("electrons_per_count", 1.0), detector.get("read_noise_e", 0.0)
        return [cls(gain, read_noise, limit, beams) for beams in _beams_of_lines(_windows(run))]

    @property
    def columns(self) -> Indices:
        """The frame's column for each (beam, slit, wavelength)."""
        return np.array([window.columns for window in self.beams])

    @property
    def wavelength_nm(self) -> Array:
        """The wavelengths of the first beam, on which the second is later aligned."""
        return self.beams[0].wavelength_nm

    def spectra(self, frames: NDArray[Any]) -> NDArray[Any]:
        """Rearrange frames (..., column) as spectra (..., beam, slit, wavelength), without a copy if possible."""
        columns = self.columns
        if (np.diff(columns.ravel()) == 1).all():
            return frames[..., columns.min() : columns.max() + 1].reshape(*frames.shape[:-1], *columns.shape)
        return frames.take(columns, axis=-1)

    def read(self, frames: xr.Variable, indices: Indices) -> Iterator[Array]:
        """Yield some frames in batches, as electrons (frame, row, beam, slit, wavelength), with +inf where
        saturated.
        """
        size = max(1, thresholds.BATCH_PIXELS // (frames.shape[1] * frames.shape[2]))
        for start in range(0, len(indices), size):
            counts = self.spectra(frames[indices[start : start + size]].values)
            electrons = counts * float(self.electrons_per_count)
            electrons[counts >= self.saturation_count] = np.inf
            yield electrons
