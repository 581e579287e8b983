"""The nulls of a scheme: combinations of readings that are zero for steady light, whatever its polarisation.

They span the left null space of the modulation matrix. What they show beyond noise tells how much a changing source has
disturbed the Stokes vector, where the same change cannot be seen.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..errors import InputError
from ..optics import Array
from ..readings import Scheme
from .demodulation import Optics, beam_scales, design_matrix, fewest_factors, invert_design
from .thresholds import FEWEST_NULLS_FOR_A_TREND, LEAST_VISIBLE_TREND


@dataclass(frozen=True)
class Nulls:
    """Rows that act on readings. Times `gain`, a null is as noisy as that Stokes parameter.

    Attributes
    ----------
    white
        (null, reading): blind to a slow change too. The first is the slowest.
    trend
        (0 or 1, reading): shows a slow change, which adds `leak` times `gain` times as much to the Stokes vector.
    white_jitter, trend_jitter
        (factor, reading): the sum of their squares is the variance that the stages' jitter gives a null.
    repeats, repeats_trend
        (contrast, 4, part × reading) and (contrast, part × reading): differences between parts of the cycles, in
        the Stokes vector and in its trend, that are as noisy as the mean.
    coupling
        (0 or 2, reading, reading), for two beams: the change from exposure to exposure that their sum shows, as it
        reaches their difference in light that is wholly polarised in Q, and in U.
    repeats_coupling
        The same for each part.
    """

    white: Array
    trend: Array
    gain: Array
    leak: Array
    white_jitter: Array
    trend_jitter: Array
    repeats: Array
    repeats_trend: Array
    coupling: Array
    repeats_coupling: tuple[Array, ...]

    @property
    def within_cycles(self) -> Array:
        return np.concatenate([self.white, self.trend])


def nulls(optics: Optics, scheme: Scheme, jitter: Array) -> Nulls:
    """Return the nulls of a scheme. Four states have none, and eight have four.

    `jitter` is the `jitter_in_states` of the scheme's `Demodulation`.
    """
    stokes, white, trend, leak = _in_states(optics.typical, scheme)
    gain = np.linalg.norm(stokes, axis=1)
    gain[gain == 0] = gain[0]  # V, where it is not measured
    mixing = _mixing(optics.typical, scheme)
    white_jitter, trend_jitter = (
        fewest_factors(np.concatenate(rows @ jitter)) / np.sqrt(max(len(rows), 1)) for rows in (white, trend)
    )
    repeats, repeats_trend = _contrasts(optics.typical, scheme)
    return Nulls(
        white=white @ mixing,
        trend=trend @ mixing,
        gain=gain,
        leak=leak / gain,
        white_jitter=white_jitter,
        trend_jitter=trend_jitter,
        repeats=repeats,
        repeats_trend=repeats_trend,
        coupling=_coupling(optics.typical, scheme),
        repeats_coupling=tuple(_coupling(optics.typical, part) for _, part in scheme.repeats if len(repeats)),
    )


def _mixing(typical: Optics, scheme: Scheme) -> Array:
    """Return the matrix (state, reading) that gives each state's intensity at the gain of the first beam."""
    return np.asarray(beam_scales(typical, scheme).T * scheme.mixing)


def _in_states(typical: Optics, scheme: Scheme) -> tuple[Array, Array, Array, Array]:
    """Return the demodulation matrix, the white nulls and the trend null, all acting on states, and the leak.

    The leak is what a slow change adds to the Stokes vector for each unit that it adds to the trend null.
    """
    (columns,), count = design_matrix(typical, scheme)
    stokes = invert_design(columns, count)
    if scheme.beams == 2:  # what the two beams of an exposure share does no harm, and must not count
        columns = np.hstack([columns, np.tile(np.eye(len(columns) // 2), (2, 1))])
    space = null_space(columns.T, rcond=1e-9)

    sign = 1 - 2 * scheme.beam
    time = np.zeros(len(columns)) if scheme.trend is None else scheme.trend - scheme.trend.mean()
    slowest = space.T @ np.column_stack([sign * time, sign * time**2])
    rotation, sizes = np.linalg.qr(slowest, mode="complete")
    rows = (space @ rotation).T
    if len(rows) < FEWEST_NULLS_FOR_A_TREND or abs(sizes[0, 0]) <= LEAST_VISIBLE_TREND * np.linalg.norm(time):
        return stokes, rows, rows[:0], np.zeros(4)
    shown = np.sign(sizes[0, 0]) * rows[:1]
    return stokes, rows[1:], shown, stokes @ (sign * time) / abs(sizes[0, 0])


def _coupling(typical: Optics, scheme: Scheme) -> Array:
    """Return the `coupling` of `Nulls`, which is empty for one beam."""
    readings = scheme.mixing.shape[1]
    if scheme.beams == 1:
        return np.zeros((0, readings, readings))
    (columns,), _ = design_matrix(typical, scheme)
    mixing, states = _mixing(typical, scheme), len(columns)
    unexplained = np.eye(states) - columns @ np.linalg.pinv(columns)
    of_both_beams = np.tile(np.eye(states // 2), (2, 2)) / 2
    modulation = (columns[:, 1:3] / columns[:, :1]).T
    # A dark is no exposure, so only the readings that add to the states are changed.
    return np.asarray(np.linalg.pinv(mixing.clip(0)) @ (modulation[..., None] * (of_both_beams @ unexplained @ mixing)))


def _contrasts(typical: Optics, scheme: Scheme) -> tuple[Array, Array]:
    """Return the `repeats` and `repeats_trend` of `Nulls`: orthonormal contrasts between the sets of cycles."""
    parts, readings = len(scheme.repeats), scheme.mixing.shape[1]
    each, none = np.zeros((parts, 5, readings)), (np.zeros((0, 4, 0)), np.zeros((0, 0)))
    try:
        for rows, (_, repeat) in zip(each, scheme.repeats, strict=True):
            stokes, _, trend, _ = _in_states(typical, repeat)
            rows[: 4 + len(trend)] = np.concatenate([stokes, trend]) @ _mixing(typical, repeat)
    except InputError:  # a part that lacks states gives no Stokes vector of its own
        return none
    if not parts:
        return none
    roots = np.sqrt([share for share, _ in scheme.repeats])
    contrasts = np.einsum("cp,psr->cspr", null_space(roots[None]).T * roots, each).reshape(parts - 1, 5, -1)
    return contrasts[:, :4], contrasts[:, 4]
