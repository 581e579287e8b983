"""What each pixel gives on its own, before it is compared with its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..optics import Indices

B_LOS, Q, U, VELOCITY, WIDTH, Q_WITH_U = range(6)
"""Places along the first axis. Q and U are fractions of I, and the last is their covariance."""

Values = NDArray[Any]


@dataclass(frozen=True)
class Estimates:
    """Arrays whose last axis runs over pixels. Errors are variances."""

    y: Values
    x: Values
    visit: Values
    """The same for pixels that were exposed together."""
    flags: Values
    gives_v: Values
    line_intensity: Values
    value: Values
    calibration: Values
    photon: Values
    jitter: Values
    unconverged: Values
    """What velocity and width may be off by, where no Gaussian of an allowed size fits."""

    # Nulls (null, 3, pixel) of B_LOS, Q and U, in their units, and the variance (3, pixel) that photons give them.
    white: Values
    white_noise: Values
    trend: Values
    trend_noise: Values
    white_jitter: Values
    trend_jitter: Values
    leak: Values
    """(4, pixel): of the trend into those three, and into Stokes I."""
    repeats: Values
    repeats_trend: Values

    misfit: Values
    """The fields of `Misfit`, stacked."""
    foreign_share: Values
    sensitivity: Values
    """(6, pixel): the variance of each value, and last of the line's relative slope, for white misfit of 1."""
    continuum: Values
    """Over the line's height."""
    km_s_per_gauss: Values
    """What a shift of the spectra between states adds to the velocity, for each gauss that it imitates."""

    @property
    def kind(self) -> tuple[int, ...]:
        """Estimates of one kind can be joined."""
        return len(self.white), len(self.trend), len(self.repeats), int(self.gives_v[0])

    def take(self, pixels: Indices) -> Self:
        return type(self)(*(array.take(pixels, axis=-1) for array in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(np.concatenate(arrays, axis=-1) for arrays in zip(*(vars(p).values() for p in parts), strict=True))
        )
