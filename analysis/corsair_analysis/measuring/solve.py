"""Solving a series for its Stokes vector or Mueller matrix, by weighted least squares (Eq. 4, with weights).

The signal is linear in the unknowns: y = A x + noise. The estimator G = (Aᵀ C⁻¹ A)⁻¹ Aᵀ C⁻¹, called `gain` here, is
built once, from the posterior mean's design A and the noise covariance C. Each draw d of the calibration then gives x_d
= (G A_d)⁻¹ G y_d, to which a draw of the noise is added. The few draws that are always solved in full are called
*probes*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.thresholds import SAME_ANGLE
from ..errors import InputError
from ..optics import ELEMENTS, Array, Indices, half_turn
from ..stokes.demodulation import determined
from . import thresholds
from .instrument import CalibratedInstrument
from .noise import Residuals, WeightedFits, _fit, beam_axes, first_estimate, student_draws, weighted, weighted_fits
from .series import Series

_STEP = 1e-6


class Determinacy(NamedTuple):
    """Which unknowns the states determine.

    `observable` and `null_space` are orthonormal columns (unknown, direction) that together span all unknowns. If the
    null space is empty, `observable` is the identity. `known` marks the unknowns that can be reported.
    """

    observable: Array
    null_space: Array
    known: NDArray[np.bool_]
    warnings: list[str]


class LinearSolution(NamedTuple):
    """The draws (unknown, part, draw) of the solution, and the intermediate results that the diagnostics need."""

    draws: Array
    determinacy: Determinacy
    residuals: Residuals
    fits: WeightedFits


class _Designs(NamedTuple):
    """Design matrices (..., beam, exposure, unknown).

    They are that of the posterior mean, its derivative by the angle of each moving element, and those of the probes.
    """

    typical: Array
    slopes: dict[int, Array]
    probed: Array


def _designs(instrument: CalibratedInstrument, series: Series, mueller: bool, probes: Indices) -> _Designs:
    """Compute all three kinds of design matrix in one pass through the optics."""
    elements = [int(element) for element in np.flatnonzero(series.moving) if mueller or element >= 2]
    cases = instrument.take(probes, typical=1 + len(elements))
    turns = np.zeros((cases.count, 4))
    turns[np.arange(len(elements)) + 1, elements] = _STEP
    designs = cases.design(series, mueller, turns)
    slopes = {element: (designs[case] - designs[0]) / _STEP for case, element in enumerate(elements, 1)}
    return _Designs(designs[0], slopes, designs[-len(probes) :])


@dataclass(frozen=True)
class _System:
    """The linear equations of every draw of the calibration, in the observable directions.

    The components in the null space cannot be measured. `null_draws` (draw, direction) gives them values that are
    uniform within ±I, so that whatever they leak into the other directions becomes part of the calibration's error.
    """

    instrument: CalibratedInstrument
    series: Series
    mueller: bool
    known: Determinacy
    null_draws: Array

    def equations(self, index: Indices, design: Array | None = None) -> tuple[Array, Array]:
        """Return the design (draw, reading, direction) and the signal (draw, reading) of the draws at `index`."""
        some = self.instrument.take(index)
        design = some.design(self.series, self.mueller) if design is None else design
        design = design.reshape(len(index), self.series.readings.size, -1)
        light = some.light(self.series.readings).reshape(len(index), -1)
        if not self.null_draws.size:
            return design, light
        return design @ self.known.observable, light - np.matvec(
            design, self.null_draws[index] @ self.known.null_space.T
        )


def _solved(gain: Array, design: Array, light: Array) -> Array:
    """Return (G A)⁻¹ G y, of shape (draw, direction), for each draw's design A and signal y."""
    return np.asarray(np.linalg.solve(gain @ design, (light @ gain.T)[..., None])[..., 0], dtype=float)


def solve(instrument: CalibratedInstrument, series: Series, mueller: bool, seed: int) -> LinearSolution:
    """Return draws of the Stokes vector, or of the flattened Mueller matrix times the gain, in the readings' unit."""
    # 1. Build the design matrices, and find which unknowns they determine.
    varying = sum(value.ndim for value in instrument.values.values())
    probes = np.linspace(0, instrument.count - 1, varying + thresholds.SPARE_PROBES).astype(int)
    designs = _designs(instrument, series, mueller, probes)
    known = determinacy(designs.typical, designs.probed, instrument, series)
    light = instrument.typical.light(series.readings)[0]
    ratio_column = np.empty((*light.shape, 0))
    if series.beams == 2 and not instrument.knows_beams:
        ratio, ratio_column = beam_ratio(designs.typical @ known.observable, light)
        instrument = instrument.given(beam_gain_ratio=ratio * instrument.typical.values["beam_gain_ratio"])
        designs = _designs(instrument, series, mueller, probes)

    # 2. Make a first estimate, and find what the calibration's error would add to its residuals.
    columns = np.concatenate([designs.typical @ known.observable, ratio_column], axis=-1)
    start, flicker = first_estimate(columns, light)
    start = start[: known.observable.shape[1]]
    estimate = known.observable @ start
    expected = designs.typical @ estimate
    residual = light - expected
    null_draws = estimate[0] * np.random.default_rng([seed, 2]).uniform(
        -1, 1, (instrument.count, known.null_space.shape[1])
    )
    system = _System(instrument, series, mueller, known, null_draws)
    probed_design, probed_light = system.equations(probes, designs.probed)
    effects = (probed_light - probed_design @ start).T.reshape(*light.shape, -1) - residual[..., None]
    slopes = {element: slope @ estimate for element, slope in designs.slopes.items()}
    residuals = Residuals(residual, expected, columns, slopes, effects / np.sqrt(len(probes)))

    # 3. Infer the noise from the residuals, refit with its weights, and draw from it.
    fits = weighted_fits(residuals, series, instrument, flicker)
    gain = fits.gain[: len(start)]
    centre = start + gain @ residual.ravel()
    noise = _noise_draws(fits, instrument.count, seed)[: len(start)]

    # 4. Propagate each draw of the calibration, by a linear map if that is accurate enough.
    probed = _solved(gain, probed_design, probed_light) - centre
    shifts = _mapped_shifts(system, probes, probed, noise[:, ::8].var(axis=1))
    if shifts is None:
        batches = np.array_split(
            np.arange(instrument.count),
            min(instrument.count, 1 + gain.size * instrument.count // thresholds.BATCH_VALUES),
        )
        shifts = (np.concatenate([_solved(gain, *system.equations(batch)) for batch in batches]) - centre).T
    if null_draws.size:
        centre, noise, shifts = (
            known.observable @ centre,
            known.observable @ noise,
            known.observable @ shifts + known.null_space @ null_draws.T,
        )
    draws = np.stack([shifts + noise, shifts, noise], axis=1)
    draws += centre[:, None, None]
    return LinearSolution(draws, known, residuals, fits)


def _noise_draws(fits: WeightedFits, count: int, seed: int) -> Array:
    """Draw the errors (unknown, draw) that the noise causes, from each mixture's multivariate Student-t distribution.

    The mixtures are interleaved, because neighbouring draws of a Markov chain are correlated.
    """
    student = student_draws(count, len(fits.gain), fits.dof, seed)
    errors = fits.offsets[:, None] + student @ fits.spread.swapaxes(1, 2)
    return errors.T.reshape(len(fits.gain), -1)[:, :count]


def _mapped_shifts(system: _System, probes: Indices, probed: Array, noise_variance: Array) -> Array | None:
    """Return how far each draw of the calibration moves the solution (direction, draw), by a linear map.

    A good calibration is so narrow that the solution is linear in its parameters. The map is fitted to the probes. If
    it misses them by more than `LINEAR_MAP_TOLERANCE` of the total error, None is returned, and the caller must solve
    every draw.
    """
    parameters = np.vstack([system.instrument.varying(), system.null_draws.T])
    parameters -= parameters.mean(axis=1, keepdims=True)
    parameters /= np.abs(parameters[:, probes]).max(axis=1, keepdims=True) + 1e-300
    slopes, _, rank, _ = np.linalg.lstsq(parameters[:, probes].T, probed, rcond=1e-8)
    missed = ((probed - parameters[:, probes].T @ slopes) ** 2).sum(axis=0) / max(len(probes) - rank, 1)
    if (
        len(probes) - rank < thresholds.SPARE_PROBES / 2
        or (missed > thresholds.LINEAR_MAP_TOLERANCE**2 * (probed.var(axis=0) + noise_variance)).any()
    ):
        return None
    return np.asarray(slopes.T @ parameters)


def determinacy(design: Array, probed: Array, instrument: CalibratedInstrument, series: Series) -> Determinacy:
    """Find which unknowns the states determine, from the mean design (beam, exposure, unknown) and those of the probes.

    An eigenvector of Aᵀ A with eigenvalue λ is observable if its efficiency, √(λ / n) / mean(A₀) for n readings,
    exceeds `MIN_DIRECTION_EFFICIENCY`, and λ is well above its scatter between the probes. Raises `InputError` if the
    intensity is not determined, or if nothing else is.
    """
    count = design.shape[-1]
    rows = design.reshape(-1, count)
    size = np.sqrt(len(rows)) * rows[:, 0].mean()
    strengths, directions = np.linalg.eigh(rows.T @ rows)
    # A direction is also lost if the calibration cannot tell its sign, as for V behind a plate of 180 ± 2°.
    drawn = (directions * (rows.T @ probed.reshape(len(probed), -1, count) @ directions)).sum(axis=-2)
    observable = strengths > np.maximum(
        (thresholds.MIN_DIRECTION_EFFICIENCY * size) ** 2, thresholds.EFFICIENCY_SD * drawn.std(axis=0)
    )
    known = np.linalg.norm(directions[:, ~observable], axis=1) < thresholds.MAX_NULL_LEAKAGE
    if count == 4:
        known &= determined(rows)
    basis = np.eye(count) if observable.all() else directions[:, observable]
    if known.all():
        return Determinacy(basis, directions[:, ~observable], known, [])
    causes = " ".join(_causes(instrument.typical, series, ~known))
    if not known[0] or known.sum() == 1:
        raise InputError(
            f"These states do not determine the {'Stokes vector' if count == 4 else 'Mueller matrix'}. {causes}"
        )
    warning = f"{_named(~known)} cannot be had, and {'is' if (~known).sum() == 1 else 'are'} NaN. {causes}"
    return Determinacy(basis, directions[:, ~observable], known, [warning])


def _named(lost: NDArray[np.bool_]) -> str:
    """List the undetermined Stokes parameters or Mueller entries for a message."""
    if len(lost) == 4:
        return "Stokes " + ", ".join(name for name, gone in zip("IQUV", lost, strict=True) if gone)
    return ", ".join(f"m{row}{column}" for row, column in np.argwhere(lost.reshape(4, 4)))


def _distinct(angles: Array) -> int:
    """Count the distinct angles, or rows of angles, modulo π."""
    return len(np.unique(np.round(half_turn(angles) / SAME_ANGLE), axis=0))


def _causes(typical: CalibratedInstrument, series: Series, lost: NDArray[np.bool_]) -> list[str]:
    """Say why some unknowns are undetermined.

    A plate that is out, or is a half or whole wave, explains the row or column of V. Any other loss is put down to the
    choice of angles.
    """
    causes, is_light = [], len(lost) == 4
    unexplained = lost.reshape(4, -1).copy()
    plates = [("pol", "polarimeter", "sees", unexplained[3]), ("cu", "calibration unit", "makes", unexplained[:, -1])]
    for unit, name, verb, entries in plates[: 1 if is_light else 2]:
        retardance = float(typical.values.get(f"{unit}_retardance", np.nan))
        if np.isnan(series.angles[..., ELEMENTS.index(f"{unit}_wp")]).all():
            state = "out"
        elif abs(np.sin(retardance)) < thresholds.HALF_WAVE_SINE:
            state = f"a {'half' if np.cos(retardance) < 0 else 'whole'}-wave plate ({np.degrees(retardance):.1f}°)"
        else:
            continue
        causes.append(f"The {name}'s plate is {state}, so it {verb} no V.")
        entries[:] = False
    if not unexplained.any():
        return causes
    elements = range(2 if is_light else 0, 4)
    angles = np.nan_to_num(series.angles[0], nan=1.0)
    counts = ", ".join(f"{_distinct(angles[:, k])} of {ELEMENTS[k]}" for k in elements)
    states = _distinct(angles[:, elements])
    example = "eight 22.5° apart" if is_light else "30 with cu_wp stepping by 6° and pol_wp by 30°"
    return [
        *causes,
        f"There are too few distinct angles, or they move in step: {counts}, in {states} distinct "
        f"state{'s' * (states > 1)}, for {len(lost)} unknowns. Use more, such as {example}.",
    ]


def beam_ratio(design: Array, light: Array) -> tuple[float, Array]:
    """Fit the second beam's gain together with the unknowns, for a calibration that had only one beam.

    Returns the factor on that beam's rows of `design`, found by Gauss–Newton steps in its logarithm. It comes with the
    signal's normalised derivative (beam, exposure, 1) by it, through which the final fit includes its error. Raises
    `InputError` if the gain cannot be told from polarisation.
    """
    ratio, estimate = 1.0, _fit(design, light)
    for _ in range(thresholds.BEAM_RATIO_ITERATIONS):
        scaled = design * [[[1.0]], [[ratio]]]
        column = (scaled @ estimate * [[0], [1]])[..., None]
        size = np.abs(column).max() + 1e-300
        solution, flicker = first_estimate(np.concatenate([scaled, column / size], axis=-1), light)
        estimate, change = solution[:-1], solution[-1] / size
        ratio *= np.exp(np.clip(change, -thresholds.BEAM_RATIO_MAX_STEP, thresholds.BEAM_RATIO_MAX_STEP))
        if abs(change) < 1e-9:
            break
    # The part of the gain's effect that is orthogonal to that of any polarisation must be well above the noise.
    axes = beam_axes(scaled @ estimate, flicker)
    white, effect = weighted(axes, scaled), weighted(axes, column)[:, 0]
    own = np.linalg.norm(effect - white @ _fit(white, effect))
    residual = weighted(axes, (light - scaled @ estimate)[..., None])
    noise = np.linalg.norm(residual) / np.sqrt(max(light.size - len(solution), 1))
    if (
        own <= max(1e-6 * np.linalg.norm(column), thresholds.BEAM_RATIO_SNR * noise)
        or abs(change) > thresholds.BEAM_RATIO_TOLERANCE
    ):
        raise InputError(
            "No calibration gives the second beam's gain, and these readings cannot tell it from polarisation. "
            "Calibrate with both beams, or turn the polarimeter's plate to more angles."
        )
    return ratio, column / size
