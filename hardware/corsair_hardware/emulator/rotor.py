"""The turning part of an emulated stage."""

import numpy as np

from ..clock import Clock


class Rotor:
    """Angles are degrees from the true home. Each move ends with a new error, which no encoder sees."""

    def __init__(self, clock: Clock, rng: np.random.Generator, jitter_deg: float = 0.0) -> None:
        self._clock, self._rng, self._jitter_deg = clock, rng, jitter_deg
        self._start = self._end = float(rng.uniform(0, 360))
        self._left_at = self.arrives_at = clock.now()
        self._error = 0.0

    def is_moving(self) -> bool:
        return self._clock.now() < self.arrives_at

    def encoder_deg(self) -> float:
        left = self.arrives_at - self._clock.now()
        if left <= 0:
            return self._end
        share = 1 - left / (self.arrives_at - self._left_at)
        return self._start + (self._end - self._start) * share**2 * (3 - 2 * share)

    def true_deg(self) -> float:
        return self.encoder_deg() + self._error

    def turn(self, target_deg: float, seconds: float) -> None:
        self._start, self._end = self.encoder_deg(), target_deg
        self._left_at = self._clock.now()
        self.arrives_at = self._left_at + seconds
        if self._jitter_deg and self._start != self._end:
            self._error = self._rng.normal(0, self._jitter_deg)

    def halt(self) -> None:
        self._end = self.encoder_deg()
        self.arrives_at = self._clock.now()
