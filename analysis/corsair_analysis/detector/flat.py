"""The flat field and bad pixels that a user gives."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Spectrum
from ..runs.columns import NO_FRAMES, flagged
from ..storage import StrPath
from .coadd import Band, Coadded
from .dark import Bursts, Darks, mean_dark
from .geometry import Readout
from .smile import common_spectrum


def _read_image(image: StrPath | ArrayLike, what: str, shape: tuple[int, ...]) -> Array:
    """An image of the detector, from an array or from a .npy or FITS file."""
    try:
        if not isinstance(image, str | Path):
            values = np.asarray(image, dtype=float)
        elif Path(image).suffix.lower() == ".npy":
            values = np.load(image, allow_pickle=False).astype(float)
        else:
            from astropy.io import fits

            with Path(image).open("rb") as file:  # given a name, astropy would also fetch a URL
                values = np.array(fits.getdata(file, memmap=False), dtype=float)
    except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
        raise InputError(f"The {what} cannot be read ({error}). Give a .npy or FITS image.") from error
    if values.shape != shape:
        raise InputError(f"The {what} has shape {values.shape}. Give an image of a whole frame, {shape}.")
    return values


def pixel_response(
    flat: StrPath | ArrayLike | None, bad_pixels: StrPath | ArrayLike | None, shape: tuple[int, ...]
) -> Array:
    """Each pixel's relative response, NaN where it is bad."""
    response = np.ones(shape) if flat is None else _read_image(flat, "flat field", shape)
    good = np.isfinite(response) & (response > 0)
    if bad_pixels is not None:
        good &= _read_image(bad_pixels, "bad-pixel mask", shape) == 0
    if not good.any():
        raise InputError("No pixel is left. The flat must be positive, and the mask zero, at good pixels.")
    return np.where(good, response, np.nan)


class Disc:
    """A run's disc frames, less those that are known to be `lost`."""

    def __init__(self, run: xr.Dataset, lost: Indices = NO_FRAMES) -> None:
        self.run = run
        self.around = Bursts(run, np.setdiff1d(np.flatnonzero(flagged(run, "disc")), lost)).around

    def exposures(self, frames: Indices) -> Array:
        return np.unique(self.run["exposure_s"].values[frames])

    def darks(self, frames: Indices, darks: Darks) -> list[Indices]:
        """Those that belong to each exposure time of some disc frames."""
        return [darks.around(seconds, self.run["time_utc"].values[frames]) for seconds in self.exposures(frames)]

    def read(
        self, frames: Indices, camera: Readout, darks: Darks, nonlinearity: float | None, known: Array
    ) -> tuple[tuple[Spectrum, ...], Array]:
        """Each beam's spectrum in some disc frames, and the response beyond the `known` one."""
        exposures, exposure = self.exposures(frames), self.run["exposure_s"].values[frames]
        if lacking := [f"{time:g} s" for time in exposures if not darks.match(time)]:
            raise InputError(f"The disc frames have no darks of {', '.join(lacking)}. Give some with --dark.")
        means = [mean_dark(darks.frames[chosen], camera, known) for chosen in self.darks(frames, darks)]
        band = Band(slice(None), camera, known, nonlinearity)
        each = [frames[exposure == seconds] for seconds in exposures]
        pixels = self.run["frames"].variable
        sums = [band.coadd(pixels[some], 0 * some, 1, dark) for some, dark in zip(each, means, strict=True)]
        readings = Coadded(band, sums, means, range(len(each)), [some.size for some in each]).select(slice(None))
        by_beam = readings.values.reshape(len(camera.beams), -1, *readings.values.shape[1:])
        spectra, responses = zip(*map(common_spectrum, by_beam[:, : len(each)].sum(axis=1, dtype=float)), strict=True)
        return spectra, np.stack(responses, axis=1)
