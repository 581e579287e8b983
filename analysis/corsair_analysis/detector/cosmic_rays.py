"""Cosmic rays in a stack of frames that should be alike."""

from typing import NamedTuple

import numpy as np

from ..optics import Array, Indices

RAY_THRESHOLD = 5.5  # sd
RAY_SHARPNESS = 3.0  # how many times a ray exceeds what the spectral pixels beside it show
_POISSON_TAIL = 10.0  # electrons²; added to the variance, since a few counts are far from Gaussian


class Rays(NamedTuple):
    """The pixels that were struck, and what each gained."""

    where: tuple[Indices, ...]
    electrons: Array


@np.errstate(invalid="ignore")
def cosmic_rays(highest: Array, total: Array, count: int, dark_variance: Array | float) -> Rays:
    """What rays add to the `highest` of some frames, of which `total` is the sum.

    Flicker, pointing and waves also make one frame stand out, but in neighbouring spectral pixels alike.
    """
    others = total - highest
    others /= count - 1
    excess = highest - others
    variance = np.maximum(others, 0, out=others)
    variance += dark_variance + _POISSON_TAIL
    variance *= RAY_THRESHOLD**2 * count / (count - 1)
    *spectrum, column = np.unravel_index(np.flatnonzero(excess * excess > variance), excess.shape)

    last = excess.shape[-1] - 1
    beside = [(last - np.abs(last - np.abs(column + step))).clip(0) for step in (-2, -1, 1, 2)]
    level = np.sort(np.nan_to_num(np.abs([excess[*spectrum, columns] for columns in beside])), axis=0)[-2]
    found = excess[*spectrum, column]
    sharp = found > RAY_SHARPNESS * level
    return Rays(tuple(index[sharp] for index in (*spectrum, column)), found[sharp])
