"""The quality flags of a map: those of the readings, of each pixel's line, and of its agreement with its neighbours."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..readings import Flag
from ..spectra.drift import LightChanges
from ..spectra.estimators import LineEstimator, Q
from ..spectra.residuals import MisfitVariance
from ..spectra.thresholds import DETECTION_SD, FEWEST_GOOD_WAVELENGTHS, MIN_PIXELS, UNRESOLVED, UNRESOLVED_SD
from ..stokes.spectra import Mask
from .products import Arrays
from .reference_fit import ReferenceFit
from .thresholds import (
    AZIMUTH_SD,
    GROSS_CHANGE,
    GROSS_SLOPE_ERROR,
    INCONSISTENT_SD,
    LARGEST_CONTINUUM,
    WEAK_POLARIZATION_SD,
)

Flags = NDArray[np.uint16]


def reading_flags(readings: Array, near: slice | Indices) -> tuple[Flags, Mask]:
    """Flag pixels with a saturated reading, or a bad one `near` the line. Also return which are saturated."""
    saturated = bad = np.zeros(readings.shape[-1], dtype=bool)
    if not np.isfinite(readings.sum()):
        saturated = np.asarray(np.isposinf(readings).any(axis=(0, 1)))
        bad = np.asarray(np.isnan(readings[:, near]).any(axis=(0, 1)))
    return (Flag.SATURATED.value * saturated | Flag.BAD_PIXEL.value * bad).astype(np.uint16), saturated


def line_flags(estimator: LineEstimator, reference: ReferenceFit) -> Flags:
    """Flag pixels that hold no resolved and significant emission line, or whose line lies on an unknown bright sky."""
    fit, profile, sums = estimator.fit, estimator.fit.profile, estimator.sums
    continuum = fit.continuum_level / sums.height
    available = np.broadcast_to(fit.sky.known, fit.known.shape).sum(axis=0)
    enough = fit.known.sum(axis=0) >= np.maximum(MIN_PIXELS, FEWEST_GOOD_WAVELENGTHS * available)
    narrower = -estimator.widening - UNRESOLVED > UNRESOLVED_SD * np.sqrt(estimator.widening_variance)
    unresolved = narrower & (profile.width_nm < 1.001 * fit.finder.pixel_limit_nm)
    in_emission = (sums.height > 0) & (sums.slope < 0) & (sums.i > 0) & ~profile.absorbed
    significant = (estimator.slope_variance < DETECTION_SD**-2) & (np.abs(continuum) < LARGEST_CONTINUUM)
    seen = enough & in_emission & significant & ~unresolved
    bright = seen & (continuum > 1) & (not reference.sky_is_known)
    flags = np.where(seen, reference.flags, Flag.NO_LINE.value) | Flag.BRIGHT_CONTINUUM.value * bright
    return np.asarray(flags, dtype=np.uint16)


def flag_map(products: Arrays, flags: Flags, changes: Sequence[LightChanges], misfit: MisfitVariance) -> Arrays:
    """Add the flags to a map's products, and blank the azimuth where the linear polarisation is not detected."""
    polarization_z = np.where(products["dolp"] > 1e-9, 0.5 / products["azimuth_sd"], 0)
    for name in (name for name in products if name.startswith("azimuth")):
        products[name][~(polarization_z > AZIMUTH_SD)] = np.nan
    disagreeing = np.max([change.outlier_z for change in changes], axis=0) > INCONSISTENT_SD
    marks = {
        Flag.WEAK_POLARIZATION: ~(polarization_z >= WEAK_POLARIZATION_SD),
        Flag.INCONSISTENT: disagreeing | (changes[Q].fast_variance > GROSS_CHANGE**2),
        Flag.MISFIT: (misfit.slope > GROSS_SLOPE_ERROR**2) & misfit.is_clear,
    }
    flags = flags.copy()
    for flag, where in marks.items():
        flags[where] |= flag.value
    b_los_ok = (flags | Flag.WEAK_POLARIZATION.value == Flag.WEAK_POLARIZATION) & np.isfinite(
        products.get("b_los", np.nan)
    )
    return products | {"flags": flags, "b_los_ok": b_los_ok, "azimuth_ok": flags == 0}
