"""Building the modulation scheme of some exposures, whether they are frames of a run or states of a cube."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..optics import Array, Indices, half_turn
from ..readings import Motion, Scheme
from ..statistics import totals
from . import thresholds

Summation = Callable[[Array, Array, Indices], tuple[Array, Array | float]]
"""Given each exposure's share in some readings, a factor for each exposure, and the states that those visit, it returns
the matrix (beam and state, reading) that turns the readings into each state's total signal, with those factors; and the
derivative of that matrix with respect to the non-linearity. Exposures of one state and `half` have one factor."""


@dataclass(frozen=True)
class ModulationSequence:
    """What the polarimeter did in each of some exposures. Every array's last axis counts the exposures.

    Attributes
    ----------
    state, cycle
        The numbers, from 0, of each exposure's modulation state and modulation cycle.
    turn, half
        What `whole_turns` returns for those.
    duration, start
        The exposure time, by which the exposures of a state are weighted, and when it began. Both are in seconds.
        For a frame of a quick-look, the first is summed over all the raw values in it.
    nominal
        The angles (element, beam, exposure) that `pol_wp` and `pol_lp` were set to, in radians. Those of one state
        are equal, modulo π.
    offset
        How far each element (element, exposure) was read back from its nominal angle, in radians.
    jitter_variance
        The variance (element, beam, exposure) of an angle that was moved, in units of `angle_jitter` squared.
    sweep, angle_sd
        The angle through which a turning plate went during the exposure, and the error of its mean angle, in radians.
    rate
        How fast it turned, in radians per second.
    count
        The number of raw frames that the exposure is the mean of.
    """

    state: Indices
    cycle: Indices
    turn: Indices
    half: Indices
    duration: Array
    start: Array
    nominal: Array
    offset: Array
    jitter_variance: Array
    sweep: Array
    angle_sd: Array
    rate: Array
    count: Array


def whole_turns(state: Indices, cycle: Indices, pol_wp: Array, count: Array | int = 1) -> tuple[Indices, Indices]:
    """Number each exposure's turn of the plate, which is the unit that repeats, and say in which half of it it lies.

    The modulation repeats after half a turn, but the wobble of a wedged plate only after a whole one. So where the
    plate shows each state in both halves about equally often, a cycle of one half and a cycle of the other make a turn,
    and any left over join the last. Otherwise a turn is a cycle. The half, 0 or 1, is all 0 unless the two halves need
    different weights. Each exposure stands for `count` raw frames.
    """
    _, first, state = np.unique(state, return_index=True, return_inverse=True)
    half = (np.cos(pol_wp - pol_wp[first][state]) < 0).astype(np.intp)
    (key, _), pair = np.unique([2 * state + half, cycle], axis=1, return_inverse=True)
    cycles = np.bincount(key, minlength=2 * first.size).reshape(-1, 2)
    if (cycles.min(axis=1) < thresholds.LEAST_HALF_TURN_RATIO * cycles.max(axis=1)).any():
        return cycle, 0 * half
    rank = np.arange(key.size) - key.searchsorted(key)
    is_unbalanced = bool(totals(state, (2 * half - 1) * count).any())
    return np.minimum(rank[pair], cycles.min() - 1), half * is_unbalanced


def repeat_shares(turn: Indices) -> Array:
    """Return the share (exposure, repeat) of each exposure, given its turn, in each of a few consecutive repeats.

    Consecutive repeats differ by the disturbances nearest to the modulation's own frequency, which are those that reach
    the result. In a long series each fades into the next. An abrupt change would let in all the slow disturbances too.
    """
    turns = int(turn.max()) + 1
    count = min(turns, thresholds.MAX_REPEATS)
    beyond = (turn[:, None] + 0.5) * count / turns - np.arange(1, count)
    fade = thresholds.REPEAT_FADE if turns >= thresholds.FEWEST_TURNS_TO_FADE else 1e-9
    passed = np.clip(0.5 + (beyond + 1e-6) / fade, 0, 1)
    return -np.diff(passed, axis=1, prepend=1, append=0) + 0.0


def state_angles_deg(angles_deg: Array) -> Array:
    """Round commanded angles and reduce them modulo 180°, so that those of one modulation state are equal."""
    return angles_deg.round(thresholds.STATE_DECIMALS) % 180


def build_scheme(sequence: ModulationSequence, summation: Summation) -> Scheme:
    """Return the scheme that averages the exposures of each state, with the scheme of each repeat alone."""
    shares = repeat_shares(sequence.turn)
    scheme = _averaged(sequence, np.ones(len(shares)), summation)
    if shares.shape[1] == 1:
        return scheme
    repeats = tuple(_averaged(sequence, share, summation) for share in shares.T)
    return replace(scheme, repeats=repeats, contrasts=_contrasts(shares, sequence.duration, sequence.turn))


def _contrasts(shares: Array, duration: Array, turn: Indices) -> Array:
    """Return independent differences (contrast, repeat) of the repeats' means, each as noisy as the mean of all.

    Only the last responds to a steady change with time.
    """
    weights = duration[:, None] * shares / (duration @ shares)
    covariance = duration.sum() * (weights.T / duration) @ weights
    polynomials = np.linalg.qr(np.vander(turn @ weights / turn.max(), increasing=True))[0].T[:0:-1]
    return np.asarray(np.linalg.solve(np.linalg.cholesky(polynomials @ covariance @ polynomials.T), polynomials))


def _averaged(sequence: ModulationSequence, share: Array, summation: Summation) -> Scheme:
    """Return the scheme of the readings in which each exposure has this `share`.

    Each exposure has a weight w, its share of its state's exposure time. But the two halves of a turn get equal
    weights in all, so that the wobble of a wedged plate cancels. With δ the offset of an angle, a state has::

        angle = nominal + Σ w δ        sweep² = Σ w sweep² + 12 var(δ)        jitter_share² = Σ w² jitter_variance

    The second holds because, to second order, exposures at slightly different angles act as one exposure that is
    swept evenly over a range with the same variance.
    """
    chosen, sequence = share > 0, replace(sequence, duration=share * sequence.duration)
    used = ModulationSequence(**{name: values[..., chosen] for name, values in vars(sequence).items()})
    states, first, state = np.unique(used.state, return_index=True, return_inverse=True)
    total = totals(state, used.duration)
    of_half = 2 * state + used.half
    halves = totals(state, 1 / np.bincount(of_half)[of_half]).round()
    factor = np.zeros(chosen.size)
    factor[chosen] = total[state] / (halves[state] * totals(of_half, used.duration)[of_half])
    weight, beams = factor[chosen] * used.duration / total[state], used.nominal.shape[1]

    def mean(values: Array) -> Array:
        """Average values (exposure,) or (beam, exposure) over each state, and list the beams one after the other."""
        return np.concatenate([totals(state, weight * each) for each in np.broadcast_to(values, (beams, state.size))])

    # The optics look the same half a turn on, but for a wobble, and a stage may have stopped there.
    nominal, offset = used.nominal[..., first], half_turn(used.offset)
    half_turned = np.cos(used.nominal[0] + used.offset[0] - nominal[0][:, state]) < 0
    mean_offset = np.array([mean(each) for each in offset])
    scatter = mean((offset[0] - mean_offset[0, state]) ** 2)
    moves = np.ptp(used.nominal[:, 0], axis=1, keepdims=True) > 0

    _, cycle = np.unique(used.cycle, return_inverse=True)
    time_in_cycle = used.start - (totals(cycle, used.start) / np.bincount(cycle))[cycle]

    sums, nonlinear_sums = summation(share, factor, states)
    duration = np.tile(total, beams)[:, None]
    return Scheme(
        angles=nominal.reshape(2, -1) + mean_offset,
        jitter_share=moves * np.sqrt([mean(weight * variance) for variance in used.jitter_variance]),
        mixing=sums / duration,
        nonlinear_mixing=nonlinear_sums / duration if np.ndim(nonlinear_sums) else 0.0,
        beams=beams,
        motion=Motion(
            np.sqrt(mean(used.sweep**2) + 12 * scatter),
            mean(used.rate),
            mean(half_turned),
        ),
        angle_sd=mean(used.angle_sd),
        trend=np.tile(slow_trend(time_in_cycle, state), beams),
        cycles=round(np.sum(totals(cycle, used.count) / np.bincount(cycle))),
    )


def slow_trend(time_in_cycle: Array, state: Indices) -> Array:
    """Return the pattern (state,) that a slow change of the light leaves in the states' means.

    It is each state's mean of t, the time from the middle of the cycle scaled to ±1. Where the states are visited
    there and back, those means cancel, and the pattern is the mean of t² instead.
    """
    visits, time = np.bincount(state), time_in_cycle / (np.abs(time_in_cycle).max() or 1)
    linear = np.bincount(state, time) / visits
    return linear if np.ptp(linear) > thresholds.MIN_LINEAR_TREND else np.bincount(state, time**2) / visits
