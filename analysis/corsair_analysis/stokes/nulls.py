"""The nulls of a scheme: combinations of readings that are zero for steady light, whatever its polarisation.

They span the left null space of the modulation matrix. What they show beyond noise tells how much a changing source has
disturbed the Stokes vector, where the same change cannot be seen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..errors import InputError
from ..optics import Array
from ..readings import Scheme
from .demodulation import Optics, design_matrix, fewest_factors, invert_design, state_mixing
from .thresholds import FEWEST_NULLS_FOR_A_TREND, LEAST_VISIBLE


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
    cycles
        The number of modulation cycles in the readings.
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
    cycles: int

    @property
    def within_cycles(self) -> Array:
        return np.concatenate([self.white, self.trend])


def nulls(optics: Optics, scheme: Scheme, jitter: Array) -> Nulls:
    """Return the nulls of a scheme. Four states have none, and eight have four.

    `jitter` is the `jitter_in_states` of the scheme's `Demodulation`.
    """
    stokes, white, trend, leak, _ = state_nulls(optics.typical, scheme)
    gain = np.linalg.norm(stokes, axis=1)
    gain[gain == 0] = gain[0]  # V, where it is not measured
    mixing = state_mixing(optics.typical, scheme)
    white_jitter, trend_jitter = (
        fewest_factors(np.concatenate(rows @ jitter)) / np.sqrt(max(len(rows), 1)) for rows in (white, trend)
    )
    repeats, repeats_trend = _contrasts(optics.typical, scheme)
    return Nulls(
        white=white @ mixing,
        trend=trend @ mixing,
        gain=gain,
        cycles=scheme.cycles,
        leak=leak / gain,
        white_jitter=white_jitter,
        trend_jitter=trend_jitter,
        repeats=repeats,
        repeats_trend=repeats_trend,
        coupling=_coupling(optics.typical, scheme),
        repeats_coupling=tuple(_coupling(optics.typical, part) for part in scheme.repeats if len(repeats)),
    )


class StateNulls(NamedTuple):
    """The rows of `Nulls` as they act on the intensities of states, and the demodulation matrix that does so."""

    stokes: Array
    white: Array
    trend: Array
    leak: Array
    ripple: Array


def state_nulls(typical: Optics, scheme: Scheme) -> StateNulls:
    """Divide the null space of a scheme among a slow change, the plate's diattenuation, and all else.

    A diattenuation adds a term in cos 2θ, which a steady drift has too. So the trend null is the pattern of a drift
    less its part along that term, and the ripple null is that term less its part along a drift.
    """
    (columns,), count = design_matrix(typical, scheme)
    stokes = invert_design(columns, count)
    if scheme.beams == 2:  # what the two beams of an exposure share does no harm, and must not count
        columns = np.hstack([columns, np.tile(np.eye(len(columns) // 2), (2, 1))])
    space, sign = null_space(columns.T, rcond=1e-9), 1 - 2 * scheme.beam
    time = np.zeros(len(columns)) if scheme.trend is None else scheme.trend - scheme.trend.mean()
    drift, diattenuation = sign * time, np.cos(2 * (scheme.angles[0] - scheme.angles[1]))

    def visible(pattern: Array, *blind_to: Array) -> Array:
        """Return the unit null (0 or 1, state) that best shows a pattern, if enough of the pattern is left in one."""
        others = space.T @ np.reshape(blind_to, (-1, len(space))).T
        left = space.T @ pattern
        left -= others @ np.linalg.lstsq(others, left, rcond=1e-9)[0]
        size = np.linalg.norm(left)
        return np.asarray(space @ left / (size or 1))[None][: int(size > LEAST_VISIBLE * np.linalg.norm(pattern))]

    trend = visible(drift, diattenuation)[: int(space.shape[1] >= FEWEST_NULLS_FOR_A_TREND)]
    taken = [drift] * len(trend)
    ripple = visible(diattenuation, *taken)
    taken += [diattenuation] * (len(ripple) * typical.plate_ripples)
    slowest = space.T @ np.column_stack([*taken, *[drift][len(trend) :], sign * time**2])
    white = (space @ np.linalg.qr(slowest, mode="complete")[0]).T[len(taken) :]
    return StateNulls(stokes, white, trend, stokes @ drift / (trend[0] @ drift) if len(trend) else np.zeros(4), ripple)


def _coupling(typical: Optics, scheme: Scheme) -> Array:
    """Return the `coupling` of `Nulls`, which is empty for one beam."""
    readings = scheme.mixing.shape[1]
    if scheme.beams == 1:
        return np.zeros((0, readings, readings))
    (columns,), _ = design_matrix(typical, scheme)
    mixing, states = state_mixing(typical, scheme), len(columns)
    unexplained = np.eye(states) - columns @ np.linalg.pinv(columns)
    of_both_beams = np.tile(np.eye(states // 2), (2, 2)) / 2
    modulation = (columns[:, 1:3] / columns[:, :1]).T
    # A dark is no exposure, so only the readings that add to the states are changed.
    return np.asarray(np.linalg.pinv(mixing.clip(0)) @ (modulation[..., None] * (of_both_beams @ unexplained @ mixing)))


def _contrasts(typical: Optics, scheme: Scheme) -> tuple[Array, Array]:
    """Return the `repeats` and `repeats_trend` of `Nulls`: the contrasts between the repeats of the scheme."""
    parts, readings = len(scheme.repeats), scheme.mixing.shape[1]
    each, none = np.zeros((parts, 5, readings)), (np.zeros((0, 4, 0)), np.zeros((0, 0)))
    try:
        for rows, repeat in zip(each, scheme.repeats, strict=True):
            stokes, _, trend, _, _ = state_nulls(typical, repeat)
            rows[: 4 + len(trend)] = np.concatenate([stokes, trend]) @ state_mixing(typical, repeat)
    except InputError:  # a part that lacks states gives no Stokes vector of its own
        return none
    if not parts or scheme.contrasts is None:
        return none
    contrasts = np.einsum("cp,psr->cspr", scheme.contrasts, each).reshape(parts - 1, 5, -1)
    return contrasts[:, :4], contrasts[:, 4]
