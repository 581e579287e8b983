"""The excess error of a map: what changing light (`drift.py`) and a misfit of the spectra (`residuals.py`) add."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from ..optics import Array, Indices
from ..statistics import Variances
from ..stokes.spectra import Mask
from .drift import LightChanges, NullSignals
from .estimators import B_LOS, Q_WITH_U, VELOCITY, WIDTH, FirstMoment, Q, U
from .pooling import PixelArrays
from .residuals import FitResiduals, MisfitVariance
from .thresholds import COVERAGE, FEWEST_EXCESS_DOF

# The square of Student's t over the normal quantile, tabulated against 1 / dof.
_INVERSE_DOF = np.linspace(1e-6, 1, 101)
_STUDENT_FACTOR = (stdtrit(1 / _INVERSE_DOF, (1 + COVERAGE) / 2) / ndtri((1 + COVERAGE) / 2)) ** 2


@dataclass(frozen=True)
class LineEstimates(PixelArrays):
    """What each pixel gives on its own, before it is compared with its neighbours.

    `value` is (5, pixel), and the three variances are (6, pixel), with the rows that `estimators.py` names.
    """

    y: Indices
    x: Indices
    visit: Indices
    """A number that is the same for pixels that were exposed together, such as those of one scan position."""
    flags: NDArray[np.uint16]
    gives_v: Mask
    covers_whole_turn: Mask
    line_intensity: Array
    value: Array
    slope_variance: Array
    """The relative variance of the denominator of B_LOS."""
    moment: FirstMoment
    calibration: Array
    photon: Array
    jitter: Array
    nulls: NullSignals
    residuals: FitResiduals

    @property
    def kind(self) -> tuple[int, ...]:
        """A key that is the same for estimates whose schemes are alike enough for them to be joined."""
        return len(self.nulls.white), len(self.nulls.trend), len(self.nulls.between_cycles), int(self.gives_v[0])


def excess_variance(
    estimates: LineEstimates, b_los: Array, changes: Sequence[LightChanges], misfit: MisfitVariance
) -> Array:
    """Return the excess variances (6, pixel), given the `changes` of B_LOS, q and u.

    For those three it is max(fast changes, misfit) + drift, since the nulls and the residuals may show the same noise.
    B_LOS also gets B_LOS² times the relative variance that a misfit of the sky gives the line's slope. Each sum is then
    widened by Student's t, as far as it rests on few nulls.
    """
    known = estimates.calibration + estimates.photon + estimates.jitter
    excess = np.zeros(known.shape)
    for which, change in zip((B_LOS, Q, U), changes, strict=True):
        measured = np.maximum(change.fast_variance, misfit.estimates[which]) + change.drift_variance
        if which == B_LOS:
            measured += misfit.slope * b_los**2
        excess[which] = widen_for_few_dof(known[which], measured, change.uncertainty)
    sense = np.sign(estimates.nulls.leak[Q] * estimates.nulls.leak[U])
    excess[Q_WITH_U] = sense * np.sqrt(changes[Q].drift_variance * changes[U].drift_variance)

    for which in (VELOCITY, WIDTH):
        excess[which] = misfit.estimates[which] + estimates.residuals.unconverged
    # The shifts that imitate a field also blur the velocity.
    shifts, scale = changes[B_LOS].within_cycles, estimates.nulls.km_s_per_gauss.astype(float) ** 2
    excess[VELOCITY] += widen_for_few_dof(
        known[VELOCITY] + excess[VELOCITY], scale * (shifts.own + shifts.common), scale**2 * shifts.uncertainty
    )
    return excess


def moment_variances(
    estimates: LineEstimates, moment: Array, change: LightChanges, misfit: MisfitVariance, *, with_misfit: bool
) -> Variances:
    """Return the variances of B_LOS from the first moment.

    Errors of the calibration, and changes of the light, act on it as on the least-squares estimate. But it holds for
    a V of any shape, so a misfit of V counts only if the continuum shows it too (`with_misfit`).
    """
    calibration, photon = estimates.calibration[B_LOS], estimates.moment.photon + estimates.jitter[B_LOS]
    of_shape = with_misfit * misfit.estimates[B_LOS] * estimates.moment.photon / estimates.photon[B_LOS]
    measured = np.maximum(change.fast_variance, of_shape) + change.drift_variance + misfit.slope * moment**2
    return Variances(calibration, photon, widen_for_few_dof(calibration + photon, measured, change.uncertainty))


def widen_for_few_dof(known: Array, excess: Array, uncertainty: Array) -> Array:
    """Raise an excess variance that rests on few nulls, so that ±1.88 sd still hold the truth 94 % of the time.

    The total variance is multiplied by (t / 1.88)², where t is Student's quantile for total² / `uncertainty` dof.
    """
    if not uncertainty.any():
        return excess
    total = known + excess
    inverse_dof = np.minimum(uncertainty / (total**2 + 1e-300), 1 / FEWEST_EXCESS_DOF)
    return np.asarray(excess + total * np.interp(inverse_dof, _INVERSE_DOF, _STUDENT_FACTOR - _STUDENT_FACTOR[0]))


def join_alike(parts: Sequence[LineEstimates]) -> list[LineEstimates]:
    """Join the estimates of a map's pieces. Pieces with unlike schemes stay apart, since their nulls differ."""
    kinds = dict.fromkeys(part.kind for part in parts)
    return [LineEstimates.join([part for part in parts if part.kind == kind]) for kind in kinds]
