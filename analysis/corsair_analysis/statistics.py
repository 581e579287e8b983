"""Small statistical tools that several steps of the analysis share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .optics import Array, Indices


class Variances(NamedTuple):
    """The three independent parts of the variance of a result. Its stated error is the root of their sum."""

    calibration: Array
    """The variance over the calibration's posterior. It is shared by all pixels, and does not average down."""
    photon: Array
    """Known random error: photon, read and dark noise, and the jitter of the stages."""
    excess: Array
    """Further random error that the data show: light that changes in time, and a misfit of the spectrum."""

    def of(self, index: int) -> "Variances":
        """Select one quantity, where the first axis of each part lists several."""
        return Variances(*(part[index] for part in self))


def totals(groups: Indices, values: ArrayLike, count: int = 0) -> Array:
    """Return the sum of the values in each numbered group, for at least `count` groups."""
    return np.asarray(np.bincount(groups, values, count), dtype=float)


def chi_square_z(reduced: Array, dof: Array | float) -> Array:
    """Return by how many standard deviations a reduced χ² exceeds 1, in Wilson and Hilferty's approximation."""
    variance = 2 / (9 * dof)
    return np.asarray((np.cbrt(reduced) - 1 + variance) / np.sqrt(variance))


def reduced_chi_square_at(z: float, dof: Array | float) -> Array:
    """Return the reduced χ² that lies `z` standard deviations above 1. This is the inverse of `chi_square_z`."""
    variance = 2 / (9 * dof)
    root = 1 - variance + z * np.sqrt(variance)
    return np.asarray(root * root * root)
