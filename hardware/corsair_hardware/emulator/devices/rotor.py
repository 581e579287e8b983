"""The turning part of an emulated stage."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...clock import Clock

# The speed ripples with the angle. The worm of a 120:1 gear lies beyond the counter, which sees only the slow wave.
WORM_DEG, WAVE_DEG = 3.0, 37.0

AngleOfTime = Callable[[float], float]


class _Trajectory(NamedTuple):
    """`counted` and `hidden` take the seconds since it began, up to its `seconds`."""

    began: float
    seconds: float
    counted: AngleOfTime
    hidden: AngleOfTime


class Rotor:
    """Angles are degrees from the true home. Each move ends with a new error, which no encoder sees.

    It remembers its last motions, so that an exposure can ask where it was. The optic follows `lag_s` behind.
    """

    def __init__(
        self, clock: Clock, rng: np.random.Generator, jitter_deg: float = 0.0, ripple: float = 0.0, lag_s: float = 0.0
    ) -> None:
        self._clock, self._rng = clock, rng
        self._jitter_deg, self._ripple, self._lag_s = jitter_deg, ripple, lag_s
        self._error = 0.0
        self._motions: deque[_Trajectory] = deque(maxlen=8)
        start = float(rng.uniform(0, 360))
        self._begin(0.0, lambda _: start)

    def is_moving(self) -> bool:
        began, seconds, *_ = self._motions[-1]
        return self._clock.now() < began + seconds

    def encoder_deg(self, at: float | None = None) -> float:
        motion, seconds = self._motion_at(self._clock.now() if at is None else at)
        return motion.counted(seconds)

    def true_deg(self, at: float | None = None) -> float:
        motion, seconds = self._motion_at((self._clock.now() if at is None else at) - self._lag_s)
        return motion.counted(seconds) + motion.hidden(seconds)

    def turn(self, target_deg: float, seconds: float) -> None:
        start = self.encoder_deg()
        if self._jitter_deg and start != target_deg:
            self._error = self._rng.normal(0, self._jitter_deg)

        def angle_deg(elapsed: float) -> float:
            if elapsed >= seconds:
                return target_deg
            share = elapsed / seconds
            return start + (target_deg - start) * share**2 * (3 - 2 * share)

        self._begin(seconds, angle_deg)

    def spin(self, speed: float, acceleration: float) -> None:
        """Speed up from rest, and keep turning."""
        start, error, ramp_s = self.encoder_deg(), self._error, abs(speed) / acceleration

        def even(elapsed: float) -> float:
            return start + speed * (elapsed**2 / (2 * ramp_s) if elapsed < ramp_s else elapsed - ramp_s / 2)

        def ripple(elapsed: float, period_deg: float) -> float:
            return self._ripple * period_deg / math.tau * math.sin(math.tau * even(elapsed) / period_deg)

        at_first = ripple(0.0, WAVE_DEG)
        self._begin(math.inf, lambda t: even(t) + ripple(t, WAVE_DEG) - at_first, lambda t: error + ripple(t, WORM_DEG))

    def halt(self, deceleration: float = math.inf) -> None:
        now, step_s = self._clock.now(), 1e-3
        start = self.encoder_deg(now)
        speed = (self.encoder_deg(now + step_s) - start) / step_s
        seconds = abs(speed) / deceleration
        self._begin(seconds, lambda t: start + speed * t * (1 - t / (2 * seconds)) if seconds else start)

    def _begin(self, seconds: float, counted: AngleOfTime, hidden: AngleOfTime | None = None) -> None:
        error = self._error
        self._motions.append(_Trajectory(self._clock.now(), seconds, counted, hidden or (lambda _: error)))

    def _motion_at(self, time: float) -> tuple[_Trajectory, float]:
        for motion in reversed(self._motions):
            if motion.began <= time:
                break
        return motion, min(max(time - motion.began, 0.0), motion.seconds)
