"""The flat field and the bad pixels: as the user gives them, and as frames of the Sun's disc show them."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Spectrum
from ..runs.columns import NO_FRAMES, flagged
from ..runs.quicklook import binned_rows, detector_rows, frame_weights
from ..storage import StrPath
from . import thresholds
from .coadd import DetectorRows, frames_to_readings
from .dark import DarkLibrary, FrameSequences, mean_dark
from .geometry import Readout, saturated_somewhere
from .smile import common_spectrum


def _read_image(image: StrPath | ArrayLike, what: str, shape: tuple[int, ...]) -> Array:
    """Read an image of the whole detector from an array, or from a .npy or FITS file. Messages call it `what`."""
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


def pixel_response(flat: StrPath | ArrayLike | None, bad_pixels: StrPath | ArrayLike | None, run: xr.Dataset) -> Array:
    """Return each pixel's relative response: the `flat`, or else 1.

    It is NaN where the flat is not a positive number, and where `bad_pixels` is not zero. Both are images of a whole
    raw frame. For a quick-look their rows are binned alike, and one bad pixel spoils its bin.
    """
    shape, rows, size = (detector_rows(run), run.sizes["column"]), run.sizes["row"], binned_rows(run.attrs)
    response = np.ones(shape) if flat is None else _read_image(flat, "flat field", shape)
    good = np.isfinite(response) & (response > 0)
    if bad_pixels is not None:
        good &= _read_image(bad_pixels, "bad-pixel mask", shape) == 0
    if not good.any():
        raise InputError("No pixel is left. The flat must be positive, and the mask zero, at good pixels.")
    return np.asarray(np.where(good, response, np.nan)[: rows * size].reshape(rows, size, -1).mean(axis=1))


class UnusableDisc(InputError):
    """The disc frames are saturated or hold no light."""


class DiscFrames:
    """A run's frames of the Sun's disc, without those that are known to be `lost` to damage.

    ``around(times)`` chooses those that serve some times, by the same rule as for darks.
    """

    def __init__(self, run: xr.Dataset, lost: Indices = NO_FRAMES) -> None:
        self.run = run
        self.around = FrameSequences(run, np.setdiff1d(np.flatnonzero(flagged(run, "disc")), lost)).around

    def exposures(self, frames: Indices) -> Array:
        """Return the distinct exposure times of some disc frames, in seconds."""
        return np.unique(self.run["exposure_s"].values[frames])

    def darks(self, frames: Indices, darks: DarkLibrary) -> list[Indices]:
        """Return the dark frames that serve some disc frames, as one list for each of their exposure times."""
        return [darks.around(seconds, self.run["time_utc"].values[frames]) for seconds in self.exposures(frames)]

    def read(
        self, frames: Indices, readout: Readout, darks: DarkLibrary, nonlinearity: float | None, known: Array
    ) -> tuple[tuple[Spectrum, ...], Array]:
        """Co-add some disc frames, and separate each beam's image into a spectrum and a flat field.

        The frames are first divided by the `known` response (row, beam, slit, wavelength). The flat field that is
        returned has the same shape, and is the factor by which the known one must still be multiplied.
        """
        if (unflagged := frames[~saturated_somewhere(self.run)[frames]]).size:
            frames = unflagged
        exposures, exposure = self.exposures(frames), self.run["exposure_s"].values[frames]
        if lacking := [f"{time:g} s" for time in exposures if not darks.match(time)]:
            raise InputError(f"The disc frames have no darks of {', '.join(lacking)}. Give some with --dark.")
        means = [
            mean_dark(darks.frames[chosen], darks.weights[chosen], readout, known)
            for chosen in self.darks(frames, darks)
        ]
        groups = [self.run["frames"].variable[frames[exposure == seconds]] for seconds in exposures]
        weights = [frame_weights(self.run)[frames[exposure == seconds]] for seconds in exposures]
        readings = frames_to_readings(DetectorRows(slice(None), readout, known, nonlinearity), groups, weights, means)
        by_beam = readings.values.reshape(len(readout.beams), -1, *readings.values.shape[1:])
        usable = np.isposinf(by_beam[:, : len(groups)]).mean(axis=(0, 2, 3, 4)) <= thresholds.MOST_SATURATED_DISC
        if not usable.any():
            raise UnusableDisc("The disc frames are saturated. Shorten their exposure.")
        images = by_beam[:, np.flatnonzero(usable)].sum(axis=1, dtype=float)
        noise = np.sqrt(sum(map(np.sum, weights)) * max(float(np.median(mean.variance)) for mean in means))
        brightest = np.percentile(np.nan_to_num(images, posinf=0), thresholds.BRIGHT_PERCENTILE, axis=(1, 2, 3))
        if (brightest <= thresholds.DISC_SD * noise).any():
            raise UnusableDisc("The disc frames hold no light. Check the pointing.")
        spectra, responses = zip(*map(common_spectrum, images), strict=True)
        return spectra, np.stack(responses, axis=1)
