"""Statistical tests on the residuals of a linear fit, which `calibrate` and `measure` share.

Residuals and columns must be whitened first, so that their noise is independent and of equal variance.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, stdtr

from ..optics import Array
from . import thresholds

Key = TypeVar("Key")


def orthonormal_basis(columns: Array, tolerance: float = 1e-7) -> Array:
    """Return an orthonormal basis of the normalised columns, without singular values below `tolerance`."""
    vectors, sizes, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(vectors[:, sizes > tolerance])


def inliers(z: Array, fitted: Array) -> NDArray[np.bool_]:
    """Return a mask of the residuals `z` that are no outliers, by Rosner's generalised ESD test.

    `fitted` (reading, term) is the design matrix. The reading with the largest externally studentised residual t is
    removed, and the fit repeated, several times. The outliers are all those removed up to the last one for which 2 n
    P(T > t) < `FALSE_ALARM`, so that one outlier cannot mask another.
    """
    good, accepted = np.ones(len(z), dtype=bool), np.ones(len(z), dtype=bool)
    for _ in range(min(len(z) // thresholds.READINGS_PER_OUTLIER + 1, thresholds.MAX_OUTLIERS)):
        basis = orthonormal_basis(fitted[good])
        dof = good.sum() - basis.shape[1] - 1
        if dof < 2:
            break
        rest = project_out(basis, z[good])
        removable = rest**2 / np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
        worst = removable.argmax()
        t = np.sqrt(removable[worst] * dof / max(rest @ rest - removable[worst], 1e-300))
        good[np.flatnonzero(good)[worst]] = False
        if 2 * len(z) * stdtr(dof, -t) < thresholds.FALSE_ALARM:
            accepted = good.copy()
    return accepted


def f_test_p_value(rest: Array, basis: Array, columns: Array) -> float:
    """Return the p-value of the F test for adding `columns` (reading, term) to a linear fit.

    `basis` is an orthonormal basis of the terms that are already fitted, and `rest` is their residual. Columns that the
    basis nearly contains are ignored, and the result is 1 if nothing is left to test.
    """
    sizes = np.linalg.norm(columns, axis=0)
    columns = project_out(basis, columns)
    new = orthonormal_basis(
        columns[:, np.linalg.norm(columns, axis=0) > thresholds.NEW_PATTERN * sizes], tolerance=thresholds.NEW_PATTERN
    )
    dof, explained = len(rest) - basis.shape[1] - new.shape[1], ((new.T @ rest) ** 2).sum()
    if not new.size or dof < 1:
        return 1.0
    return f_ratio_p_value(explained, new.shape[1], rest @ rest - explained, dof)


def f_ratio_p_value(explained: float, terms: int, remaining: float, dof: int) -> float:
    """Return the p-value of F = (explained / terms) / (remaining / dof), for two independent sums of squares."""
    return float(fdtrc(terms, dof, explained / terms / max(remaining / dof, 1e-300)))


def significant(p_values: Mapping[Key, float], level: float) -> list[Key]:
    """Return the keys whose p-value is below `level`, the most significant first."""
    return sorted((key for key in p_values if p_values[key] < level), key=p_values.__getitem__)


def project_out(basis: Array, values: Array) -> Array:
    """Return y - B Bᵀ y, the residual of `values` after a least-squares fit with the orthonormal columns B."""
    return np.asarray(values - basis @ (basis.T @ values))


def robust_sd(residuals: Array) -> float:
    """Estimate the sd of normal residuals as 1.48 × their median absolute value, which outliers hardly affect."""
    return float(1.48 * np.median(np.abs(residuals)))
