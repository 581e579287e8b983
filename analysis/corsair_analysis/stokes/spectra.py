"""From readings to Stokes vectors at every pixel and wavelength, with their errors."""

from typing import NamedTuple

import numpy as np

from ..optics import Array
from .demodulation import Demodulation, fewest_factors


class Spectra(NamedTuple):
    """Stokes vectors and the parts of their variance, each (4, pixel, wavelength). Lost readings give NaN."""

    stokes: Array
    calibration: Array
    jitter: Array
    photon: Array


class Demodulator:
    """Applies a `Demodulation` to many readings."""

    def __init__(self, matrices: Demodulation) -> None:
        self._mean = matrices.mean
        # One Stokes parameter at a time needs fewer factors than all four together.
        groups = [
            fewest_factors(factors[:, parameter])
            for factors in (matrices.calibration, matrices.jitter)
            for parameter in range(4)
        ]
        self._factors = np.concatenate(groups)
        self._grouping = np.repeat(np.eye(len(groups)), [len(group) for group in groups], axis=1)

    def __call__(self, values: Array, variance: Array) -> Spectra:
        """For readings (reading, pixel, wavelength). Those that are lost are set to zero in place."""
        stokes = np.tensordot(self._mean, values, 1)
        pixel, column = np.nonzero(~np.isfinite(stokes[0]))
        values[:, pixel, column] = variance[:, pixel, column] = 0
        photon = np.tensordot(self._mean**2, variance, 1)
        errors = np.tensordot(self._factors, values, 1)
        spread = np.tensordot(self._grouping, np.square(errors, out=errors), 1)
        stokes[:, pixel, column] = spread[:, pixel, column] = np.nan
        return Spectra(stokes, calibration=spread[:4], jitter=spread[4:], photon=photon)
