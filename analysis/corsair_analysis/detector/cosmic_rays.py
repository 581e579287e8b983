"""Finding cosmic rays in a stack of frames that should be alike."""

from typing import NamedTuple

import numpy as np

from ..optics import Array, Indices
from . import thresholds


class CosmicRays(NamedTuple):
    """The pixels that were struck, as one index array for each axis, and the electrons that each of them gained."""

    where: tuple[Indices, ...]
    electrons: Array


@np.errstate(invalid="ignore")
def find_cosmic_rays(
    highest: Array, total: Array, count: int, dark_variance: Array | float, weight: float = 1.0
) -> CosmicRays:
    """Find the pixels whose highest value in a stack of n = `count` frames was raised by a cosmic ray.

    `highest` and `total` (..., wavelength) are each pixel's maximum and sum over the stack, in dark-subtracted
    electrons. With m = (total − highest) / (n − 1) the mean of the other frames, the excess e = highest − m is a ray if

        e² > COSMIC_RAY_SD² (m + dark_variance + POISSON_TAIL_E2) n / (n − 1)

    and if it is sharp. Flicker, pointing and waves also make one frame stand out, but alike in neighbouring spectral
    pixels. So e must exceed COSMIC_RAY_SHARPNESS times the second largest |e| of the two pixels on either side.

    For the frames of a quick-look, the limit on e² is divided by the least `weight` among them.
    """
    others = total - highest
    others /= count - 1
    excess = highest - others
    limit = np.maximum(others, 0, out=others)
    limit += dark_variance + thresholds.POISSON_TAIL_E2
    limit *= thresholds.COSMIC_RAY_SD**2 * count / (count - 1) / weight
    *spectrum, column = np.unravel_index(np.flatnonzero(excess * excess > limit), excess.shape)

    last = excess.shape[-1] - 1
    beside = [(last - np.abs(last - np.abs(column + step))).clip(0) for step in (-2, -1, 1, 2)]  # mirrored at the ends
    level = np.sort(np.nan_to_num(np.abs([excess[*spectrum, columns] for columns in beside])), axis=0)[-2]
    found = excess[*spectrum, column]
    sharp = found > thresholds.COSMIC_RAY_SHARPNESS * level
    return CosmicRays(tuple(index[sharp] for index in (*spectrum, column)), found[sharp])
