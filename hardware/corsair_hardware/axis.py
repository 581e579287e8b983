"""The conversion between the angle of an optical element and that of its motor, and the duration of a move."""

import math
from dataclasses import dataclass

from .settings.devices import OPTICS, StageSettings

TURN = 2 * math.pi


@dataclass(frozen=True)
class Axis:
    """How an element is mounted on its motor: motor angle = `zero` + `direction` × element angle, in radians.

    Motor angles that differ by a multiple of `period` are optically equivalent. A period of 0 means that none are.
    """

    zero: float
    direction: int
    period: float

    @classmethod
    def of(cls, name: str, settings: StageSettings) -> "Axis":
        """Build the axis of a stage's table. By default the period is 180° for optics, 0 for `scan`, else 360°."""
        symmetry = settings.symmetry_deg
        if symmetry is None:
            symmetry = 180 if name in OPTICS else 0 if name == "scan" else 360
        return cls(math.radians(settings.zero_deg), settings.direction, math.radians(symmetry))

    def motor_angle(self, angle: float) -> float:
        return self.zero + self.direction * angle

    def element_angle(self, motor_angle: float) -> float:
        return self.direction * (motor_angle - self.zero)

    def target(self, angle: float, position: float, *, endless: bool) -> float:
        """Return the motor angle nearest to `position` that puts the element at `angle`.

        It is computed from `angle` and a whole number of periods, so rounding errors do not accumulate over moves.
        Unless the motor is `endless`, the result lies within the first turn.
        """
        nominal = self.motor_angle(angle)
        if endless:
            periods = round((position - nominal) / self.period) if self.period else 0
            return nominal + periods * self.period
        period = self.period or TURN
        choices = (nominal % period + k * period for k in range(round(TURN / period)))
        return min(choices, key=lambda choice: abs(choice - position))

    def readback(self, angle: float, position: float) -> float:
        """Return the element's angle at the motor angle `position`, wrapped to between -90° and +270° from `angle`.

        The result is thus the commanded angle plus its error, with 180° more if the optic has been turned over.
        """
        return angle + (self.element_angle(position) - angle + TURN / 4) % TURN - TURN / 4


def travel_time(distance: float, speed: float, acceleration: float) -> float:
    """Return the seconds that a move from rest to rest takes with a trapezoidal velocity profile.

    For a distance d, top speed v and acceleration a, this is d / v + v / a, or 2 √(d / a) if v is never reached.
    """
    if distance < speed**2 / acceleration:
        return 2 * math.sqrt(distance / acceleration)
    return distance / speed + speed / acceleration
