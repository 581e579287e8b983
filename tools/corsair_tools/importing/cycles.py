"""Finding the modulation states, scan positions and cycles of the sky's frames from their read-back angles."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from corsair_analysis.optics import Array, Indices

from . import thresholds


@dataclass(frozen=True)
class Modulation:
    """What the polarimeter did on the sky. The arrays have one value for each frame of the run.

    Attributes
    ----------
    nominal_deg
        The angle that each element was presumably set to. Frames that are not of the sky keep their read-backs.
    cycle, cycle_length
        A frame's modulation cycle and the number of frames in it, or -1 and 0 for a frame that is in none.
    states, positions
        The numbers of distinct modulation states and scan positions.
    """

    nominal_deg: dict[str, Array]
    cycle: Indices
    cycle_length: Indices
    states: int = 0
    positions: int = 0


def find_modulation(angles_deg: Mapping[str, Array], on_sky: NDArray[np.bool_]) -> Modulation:
    """Sort the frames `on_sky` into states and scan positions, and cut those of each position into cycles."""
    nominal = {name: angles.copy() for name, angles in angles_deg.items()}
    cycle, length = np.full(on_sky.size, -1), np.zeros(on_sky.size, np.intp)
    sky = np.flatnonzero(on_sky & np.isfinite(angles_deg["pol_wp"]))
    if not sky.size:
        return Modulation(nominal, cycle, length)
    for name in ("pol_wp", "pol_lp"):
        nominal[name][sky] = _nominal_optic_angles(angles_deg[name][sky])
    nominal["scan"][sky] = _nominal_scan_angles(angles_deg["scan"][sky])

    state = np.unique([nominal["pol_wp"][sky] % 180, nominal["pol_lp"][sky] % 180], axis=1, return_inverse=True)[1]
    visits = [np.flatnonzero(nominal["scan"][sky] == position) for position in np.unique(nominal["scan"][sky])]
    found = _cycles(visits, state, angles_deg["pol_wp"][sky])
    modulated = (frames for frames in found if np.unique(state[frames]).size >= thresholds.MIN_STATES)
    for number, frames in enumerate(sorted(modulated, key=lambda frames: frames[0])):
        cycle[sky[frames]], length[sky[frames]] = number, frames.size
    return Modulation(nominal, cycle, length, int(state.max()) + 1, len(visits))


def _group_medians(values: Array, widest: float) -> Array:
    """Replace each value by the median of its group, for the coarsest division into two or more distinct groups.

    Groups are distinct if none is wider than `widest`, and the gaps between them are `SEPARATION` times their widths.
    If there is no such division, the values are returned as they are.
    """
    order = np.argsort(values)
    rising = values[order]
    gaps = np.diff(rising)
    sizes = np.unique(gaps)
    for least in sizes[1:][sizes[1:] >= thresholds.SEPARATION * sizes[:-1]][::-1]:
        groups = np.split(rising, np.flatnonzero(gaps >= least) + 1)
        if max(group[-1] - group[0] for group in groups) <= min(widest, least / thresholds.SEPARATION):
            return np.concatenate([np.full(group.size, np.median(group)) for group in groups])[np.argsort(order)]
    return values


def _nominal_optic_angles(readback_deg: Array) -> Array:
    """Return the nominal angle of each read-back of an optic. Angles that are 180° apart are one state."""
    # The half circle is cut open at its widest gap, so that no state is parted.
    rising = np.sort(readback_deg % 180)
    start = rising[np.diff(rising, prepend=rising[-1] - 180).argmax()]
    folded = readback_deg % 180
    folded[folded < start] += 180
    if np.ptp(folded) <= thresholds.STATE_WIDTH_DEG:
        nominal = np.full(folded.size, np.median(folded))
    elif np.unique(nominal := _group_medians(folded, thresholds.STATE_WIDTH_DEG)).size > thresholds.MAX_STATES:
        nominal = np.round(folded / 180 * thresholds.MAX_STATES) * 180 / thresholds.MAX_STATES
    nominal = np.round(nominal / thresholds.NOMINAL_STEP_DEG) * thresholds.NOMINAL_STEP_DEG
    return np.asarray(nominal + 180 * np.round((readback_deg - folded) / 180))


def _nominal_scan_angles(readback_deg: Array) -> Array:
    """Return the scan position of each read-back."""
    changes = np.count_nonzero(np.diff(readback_deg)) / readback_deg.size
    if np.ptp(readback_deg) <= thresholds.STILL_SCAN_DEG and changes > thresholds.STILL_SCAN_CHANGES:
        return np.full(readback_deg.size, np.median(readback_deg))
    return _group_medians(readback_deg, thresholds.SCAN_WIDTH_DEG)


def _cycles(visits: Sequence[Indices], state: Indices, plate_deg: Array) -> Iterator[Indices]:
    """Yield the frames of each cycle, given the frames at each scan position and each frame's state and angle.

    A cycle is a pattern of states that repeats. Without one, it is a half turn of a plate that advances steadily, or
    else a stretch in which all states come equally often.
    """
    # With a character for each state, Python's string methods can search for patterns.
    texts = ["".join(chr(1 + number) for number in state[frames]) for frames in visits]
    pattern = _repeating_pattern(texts)
    for frames, text in zip(visits, texts, strict=True):
        length = _steady_cycle_length(plate_deg[frames])
        # A plate that is out of step with the camera may return to the same angles only after many turns.
        if pattern and not 0 < 2 * length <= len(pattern):
            yield from (frames[match.start() : match.end()] for match in re.finditer(re.escape(pattern), text))
        elif length:
            yield from (frames[start : start + length] for start in range(0, frames.size - length + 1, length))
        else:
            yield from (frames[stretch] for stretch in _balanced_stretches(text))


def _repeating_pattern(texts: Sequence[str]) -> str | None:
    """Return the pattern that describes the sequences of states most briefly, if it repeats and covers most frames.

    The length of a description is that of the pattern, plus the number of frames that its repetitions leave over. So a
    lost frame costs only its own cycle, and a cycle that goes there and back is found whole. A pattern must hold
    every state but the rare ones, which come less than half as often as the median state.
    """
    longest, joined, total = max(texts, key=len), "\0".join(texts), sum(map(len, texts))
    visits = Counter("".join(texts))
    usual = {state for state, count in visits.items() if 2 * count >= np.median(list(visits.values()))}
    best, shortest = None, math.inf
    for start in range(min(len(longest), thresholds.PATTERN_STARTS)):
        end = start
        for _ in range(thresholds.PATTERN_ENDS):
            end = (longest + longest[start]).find(longest[start], end + 1)
            if end < 0 or end - start >= shortest:
                break
            pattern = longest[start:end]
            covered = joined.count(pattern) * len(pattern)
            serves = covered > max(len(pattern), total / 2) and usual <= set(pattern)
            if serves and (description := len(pattern) + total - covered) < shortest:
                best, shortest = pattern, description
    return best


def _steady_cycle_length(plate_deg: Array) -> int:
    """Return the number of frames in a cycle of a plate that advances by equal steps, or 0 if it does not."""
    steps = (np.diff(plate_deg) + 90) % 180 - 90
    if not steps.size or not (step := float(np.median(steps))):
        return 0
    if np.mean(np.abs(steps / step - 1) < thresholds.STEADY_STEP_TOLERANCE) < thresholds.STEADY_SHARE:
        return 0
    half_turns = math.ceil((thresholds.MIN_STEADY_CYCLE - 0.5) * abs(step) / 180)
    return min(round(half_turns * 180 / abs(step)), plate_deg.size)


def _balanced_stretches(text: str) -> Iterator[slice]:
    """Cut a sequence of states wherever all have come equally often. The rest counts too, if it has every state."""
    if text == text[::-1]:  # once there and back
        yield slice(None)
        return
    states, start, visits = len(set(text)), 0, Counter[str]()
    for end, state in enumerate(text, 1):
        visits[state] += 1
        if len(visits) == states and (len(set(visits.values())) == 1 or end == len(text)):
            yield slice(start, end)
            start, visits = end, Counter()
