"""Looking in a fit's residuals for outliers, and for what the model lacks."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, stdtr

from ..optics import Array

FALSE_ALARM = 1e-4  # for each test


def orthonormal_basis(columns: Array, tolerance: float = 1e-7) -> Array:
    """An orthonormal basis of the columns."""
    vectors, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(vectors[:, sizes > tolerance])


def inliers(z: Array, fitted: Array) -> NDArray[np.bool_]:
    """Rosner's test on studentised residuals, which one outlier cannot hide from behind another."""
    good, accepted = np.ones(len(z), dtype=bool), np.ones(len(z), dtype=bool)
    for _ in range(min(len(z) // 8 + 1, 20)):
        basis = orthonormal_basis(fitted[good])
        dof = good.sum() - basis.shape[1] - 1
        if dof < 2:
            break
        rest = z[good] - basis @ (basis.T @ z[good])
        removable = rest**2 / np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        worst = removable.argmax()
        t = np.sqrt(removable[worst] * dof / max(rest @ rest - removable[worst], 1e-300))
        good[np.flatnonzero(good)[worst]] = False
        if 2 * len(z) * stdtr(dof, -t) < FALSE_ALARM:
            accepted = good.copy()
    return accepted


def f_test_p_value(rest: Array, basis: Array, columns: Array) -> float:
    """The F test's probability that these columns would explain as much of mere noise."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns - basis @ (basis.T @ columns)
    new = orthonormal_basis(columns[:, np.linalg.norm(columns, axis=0) > 1e-2 * sizes], tolerance=1e-2)
    dof, explained = len(rest) - basis.shape[1] - new.shape[1], ((new.T @ rest) ** 2).sum()
    if not new.size or dof < 1:
        return 1.0
    return float(fdtrc(new.shape[1], dof, explained / new.shape[1] / max((rest @ rest - explained) / dof, 1e-300)))
