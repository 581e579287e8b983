"""From a series to draws of what it measures, which is linear in the light: Eq. 4, with weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..optics import Array, Indices
from .beams import beam_ratio, first_estimate
from .determinacy import Determinacy, determinacy
from .instrument import Instrument
from .noise import Fits, student_draws
from .scatter import Scatter, weighted_fits
from .series import Series

_SPARE_PROBES = 16  # draws that are solved in full, beyond one for each parameter
_LINEAR = 0.03  # the share of an error by which a linear map of the draws may miss those
_STEP = 1e-6
_BATCH_VALUES = 2_000_000


class Solution(NamedTuple):
    """`draws` is (unknown, part, draw). The parts vary with both errors, the calibration's, and the noise's."""

    draws: Array
    determinacy: Determinacy
    scatter: Scatter
    fits: Fits


class _Designs(NamedTuple):
    """Each is (..., beam, exposure, unknown): of the mean draw, its slopes with the moving angles, and of probes."""

    typical: Array
    slopes: dict[int, Array]
    probed: Array


def _designs(instrument: Instrument, series: Series, mueller: bool, probes: Indices) -> _Designs:
    """All in one pass through the optics."""
    elements = [int(element) for element in np.flatnonzero(series.moving) if mueller or element >= 2]
    cases = instrument.take(probes, typical=1 + len(elements))
    turns = np.zeros((cases.count, 4))
    turns[np.arange(len(elements)) + 1, elements] = _STEP
    designs = cases.design(series, mueller, turns)
    slopes = {element: (designs[case] - designs[0]) / _STEP for case, element in enumerate(elements, 1)}
    return _Designs(designs[0], slopes, designs[-len(probes) :])


@dataclass(frozen=True)
class _System:
    """The linear equations of every draw.

    What the states do not determine (`known.blind`) is drawn from all that light could be, as `unseen`
    (draw, direction), and so adds to the calibration's error whatever it can leak into the rest.
    """

    instrument: Instrument
    series: Series
    mueller: bool
    known: Determinacy
    unseen: Array

    def equations(self, index: Indices, design: Array | None = None) -> tuple[Array, Array]:
        """The design (draw, reading, direction) and the light (draw, reading) of some draws."""
        some = self.instrument.take(index)
        design = some.design(self.series, self.mueller) if design is None else design
        design = design.reshape(len(index), self.series.readings.size, -1)
        light = some.light(self.series.readings).reshape(len(index), -1)
        if not self.unseen.size:
            return design, light
        return design @ self.known.seen, light - np.matvec(design, self.unseen[index] @ self.known.blind.T)


def _solved(gain: Array, design: Array, light: Array) -> Array:
    return np.asarray(np.linalg.solve(gain @ design, (light @ gain.T)[..., None])[..., 0], dtype=float)


def solve(instrument: Instrument, series: Series, mueller: bool, seed: int) -> Solution:
    """Draws of the Stokes vector, or of the flattened Mueller matrix times the gain."""
    varying = sum(value.ndim for value in instrument.values.values())
    probes = np.linspace(0, instrument.count - 1, varying + _SPARE_PROBES).astype(int)
    designs = _designs(instrument, series, mueller, probes)
    known = determinacy(designs.typical, designs.probed, instrument, series)
    light = instrument.typical.light(series.readings)[0]
    ratio_column = np.empty((*light.shape, 0))
    if series.beams == 2 and not instrument.knows_beams:
        ratio, ratio_column = beam_ratio(designs.typical @ known.seen, light)
        instrument = instrument.given(beam_gain_ratio=ratio * instrument.typical.values["beam_gain_ratio"])
        designs = _designs(instrument, series, mueller, probes)

    columns = np.concatenate([designs.typical @ known.seen, ratio_column], axis=-1)
    start, flicker = first_estimate(columns, light)
    start = start[: known.seen.shape[1]]
    estimate = known.seen @ start
    expected = designs.typical @ estimate
    residual = light - expected
    unseen = estimate[0] * np.random.default_rng([seed, 2]).uniform(-1, 1, (instrument.count, known.blind.shape[1]))
    system = _System(instrument, series, mueller, known, unseen)
    probed_design, probed_light = system.equations(probes, designs.probed)
    effects = (probed_light - probed_design @ start).T.reshape(*light.shape, -1) - residual[..., None]
    slopes = {element: slope @ estimate for element, slope in designs.slopes.items()}
    scatter = Scatter(residual, expected, columns, slopes, effects / np.sqrt(len(probes)))

    fits = weighted_fits(scatter, series, instrument, flicker)
    gain = fits.gain[: len(start)]
    centre = start + gain @ residual.ravel()
    noise = _noise_draws(fits, instrument.count, seed)[: len(start)]
    probed = _solved(gain, probed_design, probed_light) - centre
    shifts = _mapped_shifts(system, probes, probed, noise[:, ::8].var(axis=1))
    if shifts is None:
        batches = np.array_split(
            np.arange(instrument.count), min(instrument.count, 1 + gain.size * instrument.count // _BATCH_VALUES)
        )
        shifts = (np.concatenate([_solved(gain, *system.equations(batch)) for batch in batches]) - centre).T
    if unseen.size:
        centre, noise, shifts = known.seen @ centre, known.seen @ noise, known.seen @ shifts + known.blind @ unseen.T
    draws = np.stack([shifts + noise, shifts, noise], axis=1)
    draws += centre[:, None, None]
    return Solution(draws, known, scatter, fits)


def _noise_draws(fits: Fits, count: int, seed: int) -> Array:
    """Errors (unknown, draw). Neighbouring draws of a chain are alike, so they take different mixtures."""
    student = student_draws(count, len(fits.gain), fits.dof, seed)
    errors = fits.offsets[:, None] + student @ fits.spread.swapaxes(1, 2)
    return errors.T.reshape(len(fits.gain), -1)[:, :count]


def _mapped_shifts(system: _System, probes: Indices, probed: Array, noise_variance: Array) -> Array | None:
    """How far each draw moves the result (direction, draw), or None if it must be solved to tell.

    A good calibration is so narrow that the result is linear in its parameters. The probes give that map, and
    check it.
    """
    parameters = np.vstack([system.instrument.varying(), system.unseen.T])
    parameters -= parameters.mean(axis=1, keepdims=True)
    parameters /= np.abs(parameters[:, probes]).max(axis=1, keepdims=True) + 1e-300
    slopes, _, rank, _ = np.linalg.lstsq(parameters[:, probes].T, probed, rcond=1e-8)
    missed = ((probed - parameters[:, probes].T @ slopes) ** 2).sum(axis=0) / max(len(probes) - rank, 1)
    if len(probes) - rank < _SPARE_PROBES / 2 or (missed > _LINEAR**2 * (probed.var(axis=0) + noise_variance)).any():
        return None
    return np.asarray(slopes.T @ parameters)
