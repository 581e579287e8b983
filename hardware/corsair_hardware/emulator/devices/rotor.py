"""The mechanics of an emulated rotation stage: its true angle and its encoder's angle, as functions of time."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...clock import Clock

# The periods of two ripples in the speed. The worm of the 120:1 gear lies beyond the encoder, which therefore sees only
# the slower ripple.
WORM_DEG, WAVE_DEG = 3.0, 37.0

AngleOfTime = Callable[[float], float]


class _Trajectory(NamedTuple):
    """One motion. `counted` is the encoder's angle and `hidden` the error that it misses, at a time since `began`."""

    began: float
    seconds: float
    counted: AngleOfTime
    hidden: AngleOfTime


class Rotor:
    """The rotating part of a stage. Angles are in degrees from the true home position.

    Each move ends with a new Gaussian error of `jitter_deg`, which the encoder does not see, and the optic trails the
    encoder by `lag_s`. The last few motions are remembered, so that an exposure can ask for past angles.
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
        """Return the angle that the encoder shows at the time `at`, which is now by default."""
        motion, seconds = self._motion_at(self._clock.now() if at is None else at)
        return motion.counted(seconds)

    def true_deg(self, at: float | None = None) -> float:
        """Return the true angle of the optic at the time `at`, which is now by default."""
        motion, seconds = self._motion_at((self._clock.now() if at is None else at) - self._lag_s)
        return motion.counted(seconds) + motion.hidden(seconds)

    def turn(self, target_deg: float, seconds: float) -> None:
        """Start a move that covers the fraction 3 s² - 2 s³ of its distance after the fraction s of `seconds`."""
        start = self.encoder_deg()
        if self._jitter_deg and start != target_deg:
            self._error = self._rng.normal(0, self._jitter_deg)

        def angle_deg(elapsed: float) -> float:
            if elapsed >= seconds:
                return target_deg
            share = elapsed / seconds
            return start + (target_deg - start) * share**2 * (3 - 2 * share)

        self._begin(seconds, angle_deg)

    def spin(self, speed: float, acceleration: float, distance_deg: float = math.inf) -> None:
        """Accelerate uniformly from rest to `speed` in °/s, and keep rotating until it is time to brake.

        The rotor comes to rest after `distance_deg`, which must be long enough to reach that speed. A ripple of
        relative amplitude ε in the speed, with the period P, adds ε P / (2π) sin(2π θ / P) to the angle θ. It fades in
        and out with the speed.
        """
        start, error, ramp_s = self.encoder_deg(), self._error, abs(speed) / acceleration
        brake_at_s = distance_deg / abs(speed)

        def ramp(elapsed: float) -> float:
            """Return the distance covered since an acceleration began, in seconds at full speed."""
            return max(elapsed, 0.0) ** 2 / (2 * ramp_s) if elapsed < ramp_s else elapsed - ramp_s / 2

        def even(elapsed: float) -> float:
            return start + speed * (ramp(elapsed) - ramp(elapsed - brake_at_s))

        def ripple(elapsed: float, period_deg: float) -> float:
            amplitude = self._ripple * min(elapsed, ramp_s, brake_at_s + ramp_s - elapsed) / ramp_s
            return amplitude * period_deg / math.tau * math.sin(math.tau * even(elapsed) / period_deg)

        self._begin(brake_at_s + ramp_s, lambda t: even(t) + ripple(t, WAVE_DEG), lambda t: error + ripple(t, WORM_DEG))

    def halt(self, deceleration: float = math.inf) -> None:
        """Brake uniformly to rest at `deceleration` in °/s². By default the rotor stops at once."""
        now, step_s = self._clock.now(), 1e-3
        start = self.encoder_deg(now)
        speed = (self.encoder_deg(now + step_s) - start) / step_s
        seconds = abs(speed) / deceleration
        self._begin(seconds, lambda t: start + speed * t * (1 - t / (2 * seconds)) if seconds else start)

    def _begin(self, seconds: float, counted: AngleOfTime, hidden: AngleOfTime | None = None) -> None:
        error = self._error
        self._motions.append(_Trajectory(self._clock.now(), seconds, counted, hidden or (lambda _: error)))

    def _motion_at(self, time: float) -> tuple[_Trajectory, float]:
        """Return the motion that applies at a time, and the seconds since it began, limited to its duration."""
        for motion in reversed(self._motions):
            if motion.began <= time:
                break
        return motion, min(max(time - motion.began, 0.0), motion.seconds)
