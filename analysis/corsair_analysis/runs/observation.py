"""Observations as the reduction sees them, whether they come from a run or a cube."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from ..optics import Array, Indices

PIECE_VALUES = 2**21  # states × pixels × wavelengths in one task


@dataclass(frozen=True)
class Scheme:
    """The modulation states in which some pixels were observed, and how readings give their intensities.

    Attributes
    ----------
    angles
        Radians (2, state), of `pol_wp` and `pol_lp`.
    jitter_share
        The error of each angle, in units of the calibration's `angle_jitter`. Co-adding averages it down.
    mixing
        (state, reading): intensities = mixing @ readings. A dark is one reading that many states share.
    nonlinear_mixing
        What `mixing` gains for each unit by which the non-linearity exceeds its posterior mean.
    """

    angles: Array
    jitter_share: Array
    mixing: Array
    nonlinear_mixing: Array | float = 0.0


@dataclass(frozen=True)
class Readings:
    """Independent readings (reading, y, x, wavelength), NaN where bad and +inf where saturated.

    A `variance` of None is Poisson's. The `flags` hold for every pixel.
    """

    values: Array
    variance: Array | None
    flags: int = 0

    def block(self, pixels: slice) -> tuple[Array, Array]:
        """Values and variances (reading, pixel, wavelength) of some pixels, counted row by row."""
        shape = (len(self.values), -1, self.values.shape[-1])
        values = np.array(self.values.reshape(shape)[:, pixels], dtype=float, order="C")
        if self.variance is None:
            return values, np.maximum(values, 0)
        variance = np.array(self.variance.reshape(shape)[:, pixels], dtype=float, order="C")
        values[~((variance >= 0) & (variance < np.inf)) & (values < np.inf)] = np.nan
        return values, variance


@dataclass(frozen=True)
class Piece:
    """Some rows and columns of one map, which share a scheme. `readings` computes their `Readings`."""

    map: int
    rows: range
    columns: Indices
    scheme: Scheme
    readings: Delayed


class Observation(Protocol):
    """Modulated intensities, from a cube or a run.

    `layout` holds the coordinates and attributes of the products.
    """

    layout: xr.Dataset

    def pieces(self, maps: range, rows: range) -> Iterator[Piece]:
        """The pieces that cover these rows of these maps."""


def split(whole: range, size: int) -> list[range]:
    """Consecutive parts of `whole`, none longer than `size`."""
    return [whole[start : start + size] for start in range(0, len(whole), size)]
