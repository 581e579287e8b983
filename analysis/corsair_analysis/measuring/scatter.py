"""What a first estimate leaves in the readings, and the weighted fits that follow from it."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array
from .beams import beam_axes
from .instrument import Instrument
from .noise import Fits, NoiseProblem, Shapes, weighted
from .series import Series

_FEWEST_SPARE = 2  # exposures beyond the unknowns, for the noise to be judged from them alone


class Scatter(NamedTuple):
    """Residuals, and what could explain them. Arrays begin with (beam, exposure).

    Attributes
    ----------
    light
        What the estimate expects.
    design
        The columns of the unknowns.
    slopes
        How the light changes with the angle of each element that moves.
    calibration
        Columns that each give one error of the calibration, at 1 sd.
    """

    residual: Array
    light: Array
    design: Array
    slopes: dict[int, Array]
    calibration: Array

    @property
    def spare(self) -> int:
        """Exposures beyond the unknowns. Flicker may leave only two beams' shares, which lack one unknown: I."""
        beams, exposures, unknowns = self.design.shape
        return int(exposures - (unknowns - (beams == 2)))

    @property
    def shows_noise(self) -> bool:
        return self.spare >= _FEWEST_SPARE


def weighted_fits(scatter: Scatter, series: Series, instrument: Instrument, flicker: float) -> Fits:
    """Judge the noise, and fit with it. `flicker` is what `first_estimate` gave."""
    borrowed = 0.0 if scatter.shows_noise else _borrowed_variance(scatter, series, instrument)
    nuisance = _visible_errors(scatter, beam_axes(scatter.light, flicker))
    shapes = Shapes.of(series, scatter.light, scatter.slopes)
    rounding = (1e-12 * np.abs(series.readings).max()) ** 2 + 1e-200
    return NoiseProblem(shapes, scatter.design, nuisance, scatter.residual, borrowed, rounding).fits(flicker)


def _borrowed_variance(scatter: Scatter, series: Series, instrument: Instrument) -> float:
    """Of an exposure: as its repeats show, or else as the calibration's readings did, and the angles' jitter."""
    own = instrument.noise_at(scatter.light) ** 2 if np.isnan(series.repeatability) else series.repeatability
    if np.isnan(own):
        raise InputError(
            f"{len(series)} states leave nothing to judge the noise by, and the calibration does not tell it. "
            "Measure more states, or add sigma to the draws."
        )
    jitter = instrument.values["angle_jitter"] ** 2 * sum(np.mean(slope**2) for slope in scatter.slopes.values())
    return float(own * np.mean(1 / series.repeats) + jitter) + 1e-300


def _visible_errors(scatter: Scatter, axes: Array) -> Array:
    """Patterns (beam, exposure, pattern) by which the calibration's error would stand out of the noise.

    With a source much brighter than the calibration's, they are all that the residuals show.
    """
    basis = np.linalg.qr(weighted(axes, scatter.design)).Q
    errors, residual = weighted(axes, scatter.calibration), weighted(axes, scatter.residual[..., None])[:, 0]
    errors, residual = (values - basis @ (basis.T @ values) for values in (errors, residual))
    variances, directions = np.linalg.eigh(errors.T @ errors)
    usable = np.clip(scatter.spare - 3, 0, (variances > 1e-12 * variances[-1]).sum())
    variances = variances[::-1][:usable]
    directions = directions[:, ::-1][:, :usable] / np.sqrt(variances)
    patterns = errors @ directions
    rest = residual - patterns @ (patterns.T @ residual)
    noise = rest @ rest / max(len(rest) - basis.shape[1] - usable, 1)
    return np.asarray(scatter.calibration @ directions[:, variances > noise])
