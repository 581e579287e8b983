"""Sums over numbered groups."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def totals(groups: NDArray[np.intp], values: ArrayLike, count: int = 0) -> NDArray[np.float64]:
    """The sum of the values in each group, for at least `count` groups."""
    return np.asarray(np.bincount(groups, values, count), dtype=float)
