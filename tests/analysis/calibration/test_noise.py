"""The errors that rows share, against the plain multivariate normal."""

import numpy as np
import pytest
from calibration_benches import grid, ordinary
from scipy import stats

from corsair_analysis import optics
from corsair_analysis.calibration.exposures import split_exposures
from corsair_analysis.calibration.noise import NoiseShapes
from corsair_analysis.calibration.parameters import IDEAL


@pytest.mark.parametrize(("scale", "shared"), [(1, 3e-3), (2, 1e-3)])
def test_the_likelihood_is_that_of_the_whole_covariance(scale, shared):
    rng = np.random.default_rng(0)
    truth = ordinary(rng)
    readings = grid(truth, rng)
    (group,) = split_exposures(readings, combine=True)

    def values(sigma, angle_jitter, shared_jitter):
        noises = {"sigma": sigma, "angle_jitter": angle_jitter, "shared_jitter": shared_jitter}
        return {name: np.asarray(x) for name, x in (IDEAL | truth | noises).items()}

    shapes = NoiseShapes.at(group, values(1e-4, 3e-3, 3e-3), ["angle_jitter", "shared_jitter"])
    covariance = shapes.covariance(values(1e-4 * scale, 3e-3 * scale, shared))

    def light(step):
        return truth["gain"] * optics.intensity(truth, readings.angles + step)

    slopes, row = [(light(1e-6 * step) - light(-1e-6 * step)) / 2e-6 for step in np.eye(4)[:3]], np.arange(128)
    whole = scale**2 * np.diag(1e-4**2 + (3e-3 * slopes[2]) ** 2)
    for slope, setting in zip(slopes[:2], (row // 32, row // 8), strict=True):
        whole += shared**2 * np.outer(slope, slope) * np.equal.outer(setting, setting)
    residual, precision = readings.intensity - truth["dark"] - light(0), np.linalg.inv(whole)
    expected = stats.multivariate_normal.logpdf(residual, cov=whole)
    assert covariance.log_likelihood(residual, np.zeros(())) == pytest.approx(expected, abs=1e-3)
    assert covariance.total_noise == pytest.approx(np.sqrt(whole.diagonal()), rel=1e-5)
    rest, noise = covariance.left_out(residual)
    assert noise == pytest.approx(precision.diagonal() ** -0.5, rel=1e-5)
    assert rest == pytest.approx(precision @ residual / precision.diagonal(), abs=1e-7)
