"""The flat field and bad pixels that a user gives."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array
from ..outputs import StrPath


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
