"""Testing a measurement's residuals for outliers, and for a bench that has changed since its calibration."""

from collections.abc import Iterator

import numpy as np

from ..calibration.exposures import name_rows
from ..calibration.residuals import f_test_p_value, inliers, orthonormal_basis, project_out, robust_sd, significant
from ..calibration.thresholds import FALSE_ALARM
from ..optics import ELEMENTS, Array
from . import thresholds
from .noise import Residuals, WeightedFits, beam_axes, weighted
from .series import Series


def misfit_warnings(
    series: Series, residuals: Residuals, fits: WeightedFits, calibration_noise: float
) -> Iterator[str]:
    """Yield warnings of too few states, outliers, structured residuals, wander, and residuals far above the noise.

    `calibration_noise` is the RMS residual that the calibration implies for this light.
    """
    if not residuals.shows_noise:
        source = "the calibration's" if np.isnan(series.repeatability) else "that of their repeats"
        yield (
            f"{len(series)} states are too few to show their own noise, or a misfit, so the errors rest on {source}. "
            "Measure more states."
        )
        return
    if np.abs(residuals.residual).max() <= 1e-7 * np.abs(residuals.light).max():
        return  # nothing but rounding is left
    yield from _outliers_and_structure(series, residuals, fits)
    is_light_in_one_beam = series.beams == 1 and residuals.design.shape[-1] <= 4
    is_evident = fits.wander > thresholds.EVIDENT_WANDER and residuals.spare >= thresholds.WANDER_SPARE_EXPOSURES
    if is_light_in_one_beam and is_evident:
        yield (
            "The source seems to wander, which one beam can hardly tell from polarisation. The errors allow for that "
            "roughly. Use a monitor or two beams, or take the states in random order."
        )
    # Two beams' shares show the misfit, and their sum only the flicker.
    apart = weighted(beam_axes(residuals.light, 0), residuals.residual[..., None])[-len(series) :]
    if (misfit := robust_sd(apart)) > thresholds.MISFIT_RATIO * calibration_noise > 0:
        yield (
            f"The readings miss the model by {misfit / calibration_noise:.0f} times the calibration's noise. "
            "The errors allow for an unsteady light, but not for other columns, or a stage's other zero or direction."
        )


def _outliers_and_structure(series: Series, residuals: Residuals, fits: WeightedFits) -> Iterator[str]:
    """Whiten the residuals with the inferred noise, test them for outliers, and F-test each of the `_patterns`."""
    whitening = np.linalg.inv(np.linalg.cholesky(np.moveaxis(fits.covariance, -1, 0))).transpose(1, 2, 0)

    def strong(columns: Array) -> Array:
        """Reduce the columns to their principal components, without those that are negligible beside the noise."""
        white = weighted(whitening, columns)
        variances, directions = np.linalg.eigh(white.T @ white)
        return np.asarray(columns @ directions[:, variances > thresholds.NEGLIGIBLE_VARIANCE])

    # The calibration's error and the correlated noise enter as fitted terms. An extra row gives each its unit
    # normal prior.
    calibration = strong(residuals.calibration)
    allowed = weighted(whitening, np.concatenate([calibration, strong(fits.shared)], axis=-1))
    readings, priors = allowed.shape

    def padded(columns: Array) -> Array:
        return np.vstack([weighted(whitening, columns), np.zeros((priors, columns.shape[-1]))])

    fitted = np.hstack([padded(residuals.design), np.vstack([allowed, np.eye(priors)])])
    z = padded(residuals.residual[..., None])[:, 0]
    good, basis = np.ones(len(z), dtype=bool), np.linalg.qr(fitted).Q
    rest = project_out(basis, z)
    studentised = np.abs(rest) / np.sqrt(np.maximum(1 - (basis**2).sum(axis=1), 1e-6))
    if readings < thresholds.SCREENING_READINGS or studentised.max() > thresholds.SCREENING_SD * robust_sd(
        studentised[:readings]
    ):
        good[:readings] = inliers(z, fitted)[:readings]
    if not good.all():
        rows = set(np.tile(series.row, series.beams)[~good[:readings]].tolist())
        yield f"Outliers: {name_rows(rows)}. They widen the errors. Check them, or remove them."
        basis = orthonormal_basis(fitted[good])
        rest = project_out(basis, z[good])

    patterns = dict(_patterns(series, residuals)) | {"a change of the optics since the calibration": calibration}
    if (
        readings >= thresholds.SCREENING_READINGS
        and f_test_p_value(rest, basis, padded(np.concatenate([*patterns.values()], axis=-1))[good])
        > thresholds.SCREENING_P_VALUE
    ):
        return  # even all patterns together explain no more than noise would
    p_values = {cause: f_test_p_value(rest, basis, padded(columns)[good]) for cause, columns in patterns.items()}
    if causes := significant(p_values, FALSE_ALARM):
        yield (
            "The residuals are structured, so the intervals may be too narrow. They look most like "
            f"{', or '.join(causes[:3])}. Calibrate the bench as it is now, and free what that calibration asks for."
        )


def _patterns(series: Series, residuals: Residuals) -> Iterator[tuple[str, Array]]:
    """Yield the name of each likely change of the bench, with its first-order effect (beam, exposure, column)."""
    light = residuals.light[..., None]
    yield "detector non-linearity", light**2
    if series.beams == 2:
        yield "a change of the beams' gains or dark level", np.concatenate([light * [[[0]], [[1]]], light**0], axis=-1)
    for element, slope in residuals.slopes.items():
        name, angle = ELEMENTS[element], series.angles[0, :, element, None]
        yield f"a changed zero of {name}", slope[..., None]
        yield f"a once-per-turn wobble of {name}", light * np.nan_to_num(np.hstack([np.cos(angle), np.sin(angle)]))
    time = np.linspace(-1, 1, len(series))[:, None]
    yield "a slow change with time", light * time ** [1, 2]
