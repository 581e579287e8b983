"""Where a turning motor was during an exposure, from timed readings of its position."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .interfaces import Frame, Reading

_PLACES = (np.arange(64) + 0.5) / 64 - 0.5  # in an exposure, from its middle
_EVEN_SD = 1 / math.sqrt(12)  # of a value that lies anywhere in a range of 1
_FRAMES_POOLED = 16
_RIPPLE_ALLOWANCE = 2  # a ripple about as long as the space between readings hides better than a random walk


class Sweep(NamedTuple):
    """The steady turn that best fits an exposure, in radians."""

    middle: float
    swept: float
    middle_sd: float
    unevenness: float
    """How far the motor gained or lost on its set speed, beyond what the readings' timing explains."""


class Tracker:
    """Fits one exposure after another, and learns from them how much the speed wanders between readings."""

    def __init__(self) -> None:
        self._wander: deque[tuple[float, float]] = deque(maxlen=_FRAMES_POOLED)

    def fit(self, readings: Sequence[Reading], speed: float, frame: Frame) -> Sweep:
        """`readings` are in order, from before the exposure to after it. The motor was set to turn at `speed`."""
        angles, earliest, latest = np.array(readings).T
        windows = latest - earliest
        prompt = windows <= 3 * np.median(windows)  # the others were held up on the way, at an unknown place
        angles, windows = angles[prompt], windows[prompt]
        times = earliest[prompt] + windows / 2 - (frame.time_monotonic + frame.exposure_s / 2)
        leads = angles - speed * times  # constant, if the speed is as set

        during = np.interp(_PLACES * frame.exposure_s, times, leads)
        middle = float(during.mean())
        gained = float((during - middle) @ _PLACES / (_PLACES @ _PLACES))

        # Every reading may lie at the same place in its window, so that more of them do not narrow it.
        timing_sd = speed * math.hypot(_EVEN_SD * windows.mean(), frame.time_sd_s)
        middle_sd = math.hypot(timing_sd, self._unseen_sd(times, leads, frame.exposure_s))
        unevenness = max(0.0, float(np.ptp(leads) - speed * windows.max()))
        return Sweep(middle, speed * frame.exposure_s + gained, middle_sd, unevenness)

    def _unseen_sd(self, times: np.ndarray, leads: np.ndarray, exposure_s: float) -> float:
        """The error of joining the readings by straight lines, if the lead is a random walk between them."""
        self._wander.append((float(np.sum(np.diff(leads) ** 2)), float(np.ptp(times))))
        squares, seconds = np.sum(self._wander, axis=0)
        knots = np.concatenate([[-0.5], np.clip(times / exposure_s, -0.5, 0.5), [0.5]])
        bridges = np.sum(np.diff(knots) ** 3) / 12
        return _RIPPLE_ALLOWANCE * math.sqrt(squares / seconds * exposure_s * bridges) if seconds else 0.0
