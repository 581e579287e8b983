"""An element's angle in terms of its motor's: zero offset, direction, and the short way round."""

import math
from dataclasses import dataclass

from .settings.devices import OPTICS, StageSettings

TURN = 2 * math.pi


@dataclass(frozen=True)
class Axis:
    """motor = `zero` + `direction` × element. A turn by `period`, unless that is 0, changes nothing."""

    zero: float
    direction: int
    period: float

    @classmethod
    def of(cls, name: str, settings: StageSettings) -> "Axis":
        symmetry = settings.symmetry_deg
        if symmetry is None:
            symmetry = 180 if name in OPTICS else 0 if name == "scan" else 360
        return cls(math.radians(settings.zero_deg), settings.direction, math.radians(symmetry))

    def motor_angle(self, angle: float) -> float:
        return self.zero + self.direction * angle

    def element_angle(self, motor_angle: float) -> float:
        return self.direction * (motor_angle - self.zero)

    def target(self, angle: float, position: float, *, endless: bool) -> float:
        """The motor angle nearest to `position` that puts the element at `angle`.

        It is worked out afresh from `angle` and a whole number of periods, so rounding never gathers.
        """
        nominal = self.motor_angle(angle)
        if endless:
            periods = round((position - nominal) / self.period) if self.period else 0
            return nominal + periods * self.period
        period = self.period or TURN
        choices = (nominal % period + k * period for k in range(round(TURN / period)))
        return min(choices, key=lambda choice: abs(choice - position))

    def readback(self, angle: float, position: float) -> float:
        """Where the element is, near the commanded `angle`, or half a turn on if its symmetry was used."""
        return angle + (self.element_angle(position) - angle + TURN / 4) % TURN - TURN / 4


def travel_time(distance: float, speed: float, acceleration: float) -> float:
    """Seconds from rest to rest, at a constant acceleration up to a top speed."""
    if distance < speed**2 / acceleration:
        return 2 * math.sqrt(distance / acceleration)
    return distance / speed + speed / acceleration
