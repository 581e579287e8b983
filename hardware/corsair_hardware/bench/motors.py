"""The motors of a bench: opening and homing them, moving them together, and checking where they stop."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass

from .. import thresholds
from ..axis import TURN, Axis
from ..drivers import find_driver
from ..errors import DeviceError, DeviceFault, DeviceTimeout, closing_on_failure
from ..interfaces import Host, Stage, Travel
from ..settings.devices import StageSettings

Tick = Callable[[], None]
"""Called regularly during a wait. Whatever it raises ends the wait."""


@dataclass
class _Motion:
    """A motion that is under way, and when to poll it next. `target` is None while homing or stopping."""

    target: float | None
    travel: Travel
    began: float
    poll_at: float
    pause_s: float = thresholds.FIRST_POLL_PAUSE_S


class Motors:
    """The motorised stages of a bench, by name. Targets and positions are motor angles in radians.

    A motor that fails is closed, and is homed again before its next move.
    """

    def __init__(self, stages: Mapping[str, StageSettings], host: Host) -> None:
        self._settings = {name: stage for name, stage in stages.items() if stage.driver not in (None, "manual")}
        self._drivers = {name: find_driver("stages", name, stage.driver) for name, stage in self._settings.items()}
        self._host, self._clock = host, host.clock
        self.axes = {name: Axis.of(name, stage) for name, stage in self._settings.items()}
        self.positions: dict[str, float] = {}
        """The angle last read from each motor that has been homed."""
        self._open: dict[str, Stage] = {}
        self._reached: dict[str, float] = {}  # The target at which each motor is resting.
        self._under_way: dict[str, _Motion] = {}

    def stage(self, name: str) -> Stage:
        """Return a motor's driver, opening the device if need be."""
        if name not in self._open:
            with self.guard(name):
                self._open[name] = self._drivers[name](name, self._settings[name], self._host)
        return self._open[name]

    def guard(self, name: str) -> AbstractContextManager[None]:
        """Return a context in which any failure closes this motor and is raised as a `DeviceError`."""
        return closing_on_failure(name, lambda: self._close(name))

    def home(self, tick: Tick) -> None:
        self.halt()
        self.positions.clear()
        self._move_and_wait(dict.fromkeys(self._settings), tick)

    def targets(self, angles: Mapping[str, float], tick: Tick) -> dict[str, float]:
        """Return the motor angles that give these element angles, first homing any motor that is not homed."""
        driven = {name: angle for name, angle in angles.items() if name in self._settings}
        if unhomed := [name for name in driven if name not in self.positions]:
            self._move_and_wait(dict.fromkeys(unhomed), tick)
        return {
            name: self.axes[name].target(angle, self.positions[name], endless=self._open[name].endless)
            for name, angle in driven.items()
        }

    def are_resting_at(self, targets: Mapping[str, float]) -> bool:
        """Return whether each of these motors has already reached its target."""
        return all(self._reached.get(name) == target for name, target in targets.items())

    def start_moves(self, targets: Mapping[str, float]) -> None:
        """Start moves without waiting for them. A later `reach` of the same targets waits for them and checks them."""
        for name, target in targets.items():
            if self._reached.get(name) != target:
                self._start(name, target)

    def reach(self, targets: Mapping[str, float], tick: Tick) -> None:
        """Move until each read-back is within tolerance of its target, or raise a `DeviceFault` after several tries.

        A motor that is already at its target is only read, which shows whether someone has turned its knob.
        """
        if any(targets.get(name) != motion.target for name, motion in self._under_way.items()):
            self.halt()
        missed = dict(targets)
        for _ in range(thresholds.MOVE_ATTEMPTS):
            self._move_and_wait(missed, tick)
            self._reached |= {name: target for name, target in missed.items() if not self._miss_deg(name, target)}
            missed = {name: target for name, target in missed.items() if name not in self._reached}
            if not missed:
                return
        name, target = missed.popitem()
        with self.guard(name):
            raise DeviceFault(
                name,
                f"stopped {self._miss_deg(name, target):.3f}° from its target {thresholds.MOVE_ATTEMPTS} times; "
                "check that it turns freely, or raise tolerance_deg",
            )

    def note_turning(self, name: str, position: float) -> None:
        """Record the latest angle of a motor that is rotating continuously, and so rests at no target."""
        self._reached.pop(name, None)
        self.positions[name] = position

    def halt(self, turning: Mapping[str, float] | None = None) -> list[str]:
        """Stop all motions, wait for rest, and return the names of the motors that were moving.

        `turning` gives the braking time in seconds of each motor that is rotating continuously.
        """
        stopping_s = dict.fromkeys(self._under_way, 0.0) | dict(turning or {})
        self._under_way.clear()
        try:
            for name, seconds in stopping_s.items():
                with self.guard(name):
                    self._open[name].stop()
                self._expect(name, None, Travel(seconds, seconds + thresholds.STOP_TIMEOUT_S))
            self._await(lambda: None)
        finally:
            self._abandon_motions()
        return list(stopping_s)

    def close(self) -> None:
        self._abandon_motions()
        for name in list(self._open):
            self._close(name)

    def tolerance_deg(self, name: str) -> float:
        return self._settings[name].tolerance_deg or math.degrees(self.stage(name).tolerance)

    def _miss_deg(self, name: str, target: float) -> float:
        """Return a motor's distance from its target in degrees, or 0 if that is within its tolerance."""
        miss = math.degrees(abs(math.remainder(self.positions[name] - target, TURN)))
        return miss if miss > self.tolerance_deg(name) else 0.0

    def _move_and_wait(self, targets: Mapping[str, float | None], tick: Tick) -> None:
        """Send motors to their targets, or home where that is None, and record where each comes to rest."""
        try:
            for name, target in targets.items():
                if name not in self._under_way:
                    self._start(name, target)
            self._await(tick)
        finally:
            self._abandon_motions()

    def _start(self, name: str, target: float | None) -> None:
        motor, reached = self.stage(name), self._reached.pop(name, None)
        with self.guard(name):
            if target is None:
                travel = motor.start_home()
            elif target == reached:
                travel = Travel(0.0, thresholds.READ_AT_REST_TIMEOUT_S)
            else:
                travel = motor.start_move(target)
        self._expect(name, target, travel)

    def _expect(self, name: str, target: float | None, travel: Travel) -> None:
        now = self._clock.now()
        self._under_way[name] = _Motion(target, travel, began=now, poll_at=now + travel.shortest_s)

    def _await(self, tick: Tick) -> None:
        """Poll each motion when it is due, calling `tick` meanwhile, until all have ended."""
        while self._under_way:
            name, motion = min(self._under_way.items(), key=lambda item: item[1].poll_at)
            tick()
            while (left := motion.poll_at - self._clock.now()) > 0:
                self._clock.sleep(min(left, thresholds.TICK_S * self._clock.speed))
                tick()
            self._poll(name, motion)

    def _poll(self, name: str, motion: _Motion) -> None:
        longest_s = motion.travel.longest_s
        late = self._clock.now() > motion.began + longest_s
        with self.guard(name):
            position = self._open[name].poll()
            if position is None and late:
                raise DeviceTimeout(name, f"is still moving after {longest_s:.0f} s; check that it turns freely")
        if position is None:
            motion.poll_at = self._clock.now() + motion.pause_s
            motion.pause_s = min(motion.pause_s * thresholds.POLL_PAUSE_GROWTH, thresholds.LONGEST_POLL_PAUSE_S)
        else:
            self.positions[name] = position
            del self._under_way[name]

    def _abandon_motions(self) -> None:
        """Tell each motor that is still moving to stop, without waiting for it or raising its errors."""
        while self._under_way:
            name, _ = self._under_way.popitem()
            with suppress(DeviceError), self.guard(name):
                self._open[name].stop()

    def _close(self, name: str) -> None:
        """Close a motor, and any others that share its serial bus."""
        serial = self._settings[name].serial
        for other in list(self._open):
            if other == name or (serial and self._settings[other].serial == serial):
                for notes in (self.positions, self._reached, self._under_way):
                    notes.pop(other, None)
                with suppress(Exception):  # A failure to close must not hide the failure that led here.
                    self._open.pop(other).close()
