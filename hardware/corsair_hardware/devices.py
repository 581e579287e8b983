"""All the devices of a bench, as one object that moves, exposes and reconnects."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from .axis import TURN, Axis
from .clock import Clock
from .drivers import find_driver
from .errors import DeviceError, DeviceFault, DeviceTimeout, ProtocolError, SettingError
from .interfaces import Detector, Frame, Host, Stage, Travel
from .settings import DetectorSettings, EmulatorSettings, Light, Slits, StageSettings

MOVE_ATTEMPTS = 3
POLL_S = 0.02
TICK_S = 0.2

Tick = Callable[[], None]
Operator = Callable[[str], None]


class Devices:
    """The stages and the detector of one bench, for use by one thread. Made by `open_devices`.

    A device that fails is closed, and the next call opens it again: to recover, repeat the call.
    A motor is homed before its first move after each opening.
    """

    def __init__(
        self,
        stages: Mapping[str, StageSettings],
        detector: DetectorSettings,
        host: Host,
        ask_operator: Operator | None = None,
        turned_by_hand: Callable[[str, float], None] = lambda name, dial: None,
    ) -> None:
        self.clock = host.clock
        self._host = host
        self._settings = stages
        self._detector_settings = detector
        self._ask_operator = ask_operator
        self._turned_by_hand = turned_by_hand
        self._axes = {name: Axis.of(name, settings) for name, settings in stages.items()}
        self._stage_drivers = {
            name: find_driver("stages", name, settings.driver)
            for name, settings in stages.items()
            if settings.driver not in (None, "manual")
        }
        self._detector_driver = find_driver("detectors", "detector", detector.driver)
        self._motors: dict[str, Stage] = {}
        self._detector: Detector | None = None
        self._positions: dict[str, float] = {}  # of homed motors, on their own scales
        self._reached: dict[str, float] = {}  # the target at which each motor rests
        self._dials: dict[str, float] = {}  # of hand-turned stages, as last confirmed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def connect(self) -> dict[str, dict[str, str]]:
        """Open whatever is not open, without moving anything, and return each device's identity."""
        identities = {name: self._motor(name).identity for name in self._stage_drivers}
        return identities | {"detector": self.detector.identity}

    @property
    def detector(self) -> Detector:
        """The open detector, for its `shape`, `dtype` and `exposure_range_s`."""
        if self._detector is None:
            with self._closing_on_failure("detector"):
                self._detector = self._detector_driver("detector", self._detector_settings, self._host)
        return self._detector

    def home(self, tick: Tick = lambda: None) -> None:
        """Home all motors at once."""
        self._positions.clear()
        self._travel(dict.fromkeys(self._stage_drivers), tick)

    def move(
        self, angles: Mapping[str, float], light: Light | None = None, tick: Tick = lambda: None
    ) -> dict[str, float]:
        """Move elements at once, wait until all are at rest, and return the angles read back from them.

        Parameters
        ----------
        angles
            Radians, by element. A fixed element may be given its own angle.
        light
            What the selector, if there is one, lets through.
        tick
            Called at least every 0.2 s of waiting. Whatever it raises stops the motors and is passed on.
        """
        if light is not None and "selector" in self._settings:
            positions = self._settings["selector"].positions_deg
            if light not in positions:
                raise SettingError("selector", f"has no place for {light}; add it to positions_deg")
            angles = {**angles, "selector": math.radians(positions[light])}
        for name, angle in angles.items():
            self._check_request(name, angle)
        dials = self._turn_by_hand(angles, light)
        driven = {name: angle for name, angle in angles.items() if name in self._stage_drivers}
        self._travel({name: None for name in driven if name not in self._positions}, tick)
        self._move_motors(driven, tick)
        places = dials | self._positions
        return {
            name: self._axes[name].readback(angle, places[name]) if name in places else angle
            for name, angle in angles.items()
        }

    def expose(self, exposure_s: float) -> Frame:
        """Take one frame, which begins after this call does."""
        shortest, longest = self.detector.exposure_range_s
        if not shortest <= exposure_s <= longest:
            raise SettingError("detector", f"cannot expose for {exposure_s:g} s; choose {shortest:g} to {longest:g} s")
        with self._closing_on_failure("detector"):
            frame = self.detector.expose(exposure_s)
        limit = self._detector_settings.saturation_count
        return replace(frame, saturated=True) if limit and frame.pixels.max() >= limit else frame

    def close(self) -> None:
        """Release every device."""
        for name in (*self._motors, "detector"):
            self._close(name)

    def _check_request(self, name: str, angle: float) -> None:
        if name not in self._settings:
            raise SettingError(name, f"is not on this bench, which has {', '.join(self._settings)}")
        if not abs(angle) <= 1e9:
            raise SettingError(name, f"cannot turn to {math.degrees(angle):g}°; give an ordinary angle")
        fixed = self._settings[name].fixed_deg
        if fixed is not None and abs(math.degrees(angle) - fixed) > 1e-6:
            raise SettingError(name, f"is fixed at {fixed:g}°; give it a driver to move it")

    def _turn_by_hand(self, angles: Mapping[str, float], light: Light | None) -> dict[str, float]:
        """Ask the operator, in one sentence, for every dial that has to change."""
        dials = {
            name: round(math.degrees(self._axes[name].motor_angle(angle)), 2) % 360
            for name, angle in angles.items()
            if self._settings[name].driver == "manual"
        }
        changes = {name: dial for name, dial in dials.items() if self._dials.get(name) != dial}
        if changes:
            if self._ask_operator is None:
                raise SettingError(", ".join(changes), "is turned by hand, and there is no operator to ask")
            for name in changes:
                self._dials.pop(name, None)  # unknown from here on, should the operator give up half way
            wishes = (
                f"the light to {light}" if name == "selector" and light else f"{name} to {dial:.2f}°"
                for name, dial in changes.items()
            )
            self._ask_operator(f"Set {', '.join(wishes)}")
            self._dials |= changes
            for name, dial in changes.items():
                self._turned_by_hand(name, math.radians(dial))
        return {name: math.radians(dial) for name, dial in dials.items()}

    def _move_motors(self, angles: Mapping[str, float], tick: Tick) -> None:
        """Move until each read-back agrees with its target. A motor that is there already is only read."""
        targets = {
            name: self._axes[name].target(angle, self._positions[name], endless=self._motors[name].endless)
            for name, angle in angles.items()
        }
        for _ in range(MOVE_ATTEMPTS):
            self._travel(targets, tick)
            self._reached |= {name: target for name, target in targets.items() if not self._miss(name, target)}
            targets = {name: target for name, target in targets.items() if name not in self._reached}
            if not targets:
                return
        name, target = targets.popitem()
        with self._closing_on_failure(name):
            raise DeviceFault(
                name,
                f"stopped {self._miss(name, target):.3f}° from its target {MOVE_ATTEMPTS} times; "
                "check that it turns freely, or raise tolerance_deg",
            )

    def _miss(self, name: str, target: float) -> float:
        """Degrees between a motor and its target, or 0 within its tolerance."""
        miss = math.degrees(abs(math.remainder(self._positions[name] - target, TURN)))
        tolerance = self._settings[name].tolerance_deg or math.degrees(self._motors[name].tolerance)
        return miss if miss > tolerance else 0.0

    def _travel(self, targets: Mapping[str, float | None], tick: Tick) -> None:
        """Send motors to their targets (None is home), and note where each comes to rest."""
        under_way: dict[str, tuple[float, Travel]] = {}
        try:
            for name, target in targets.items():
                with self._closing_on_failure(name):
                    travel = self._start(name, target)
                under_way[name] = self.clock.now(), travel
            due = max((start + travel.shortest_s for start, travel in under_way.values()), default=0.0)
            pause_s = POLL_S
            while under_way:
                self._wait_until(due, tick)
                for name, (start, travel) in list(under_way.items()):
                    if self._has_arrived(name, start, travel):
                        del under_way[name]
                due, pause_s = self.clock.now() + pause_s, pause_s * 1.1  # homing may take a minute
        finally:
            for name in under_way:
                with suppress(DeviceError), self._closing_on_failure(name):
                    if name in self._motors:
                        self._motors[name].stop()

    def _start(self, name: str, target: float | None) -> Travel:
        motor, reached = self._motor(name), self._reached.pop(name, None)
        if target is None:
            return motor.start_home()
        return Travel(0.0, 1.0) if target == reached else motor.start_move(target)

    def _has_arrived(self, name: str, start: float, travel: Travel) -> bool:
        late = self.clock.now() > start + travel.longest_s
        with self._closing_on_failure(name):
            position = self._motors[name].poll()
            if position is not None:
                self._positions[name] = position
            elif late:
                raise DeviceTimeout(name, f"is still moving after {travel.longest_s:.0f} s; check that it turns freely")
        return position is not None

    def _wait_until(self, due: float, tick: Tick) -> None:
        tick()
        while (left := due - self.clock.now()) > 0:
            self.clock.sleep(min(left, TICK_S * self.clock.speed))
            tick()

    def _motor(self, name: str) -> Stage:
        if name not in self._motors:
            with self._closing_on_failure(name):
                self._motors[name] = self._stage_drivers[name](name, self._settings[name], self._host)
        return self._motors[name]

    @contextmanager
    def _closing_on_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except DeviceError:
            self._close(name)
            raise
        except ProtocolError as error:
            self._close(name)
            raise DeviceFault(name, f"{error}; check its cable") from error

    def _close(self, name: str) -> None:
        """Close a device, with any others on its bus."""
        if name == "detector":
            detector, self._detector = self._detector, None
            if detector is not None:
                detector.close()
            return
        serial = self._settings[name].serial
        for other in list(self._motors):
            if other == name or (serial and self._settings[other].serial == serial):
                self._positions.pop(other, None)
                self._motors.pop(other).close()


def open_devices(
    stages: Mapping[str, StageSettings],
    detector: DetectorSettings,
    emulator: EmulatorSettings | None = None,
    *,
    slits: Slits | None = None,
    folder: Path = Path(),
    ask_operator: Operator | None = None,
) -> Devices:
    """Turn the device tables of a bench file into devices, each of which opens at its first use.

    Parameters
    ----------
    stages
        By element: `cu_lp`, `cu_wp`, `pol_wp`, `pol_lp`, `scan`, `selector`.
    detector
        The camera or power meter.
    emulator
        If given, the emulated bench and its clock take the place of the USB bus and of real time.
    slits
        Where the emulated sky falls on a frame.
    folder
        What the emulator's paths are relative to.
    ask_operator
        Called with an instruction for the hand-turned stages. It returns once that has been carried out,
        and raises to give up.

    Raises
    ------
    SettingError
        If a driver is unknown, two elements name one motor, or the emulator's sky cannot be used.
    """
    owners: dict[tuple[str, str], str] = {}
    for name, stage in stages.items():
        motor = (stage.serial or "", stage.address if stage.driver == "elliptec" else "")
        if stage.driver in ("apt", "elliptec") and owners.setdefault(motor, name) != name:
            raise SettingError(name, f"names the same motor as {owners[motor]}; correct its serial or address")
    if emulator is None:
        return Devices(stages, detector, Host(Clock()), ask_operator)
    from .emulator.bench import EmulatedBench

    bench = EmulatedBench(stages, detector, emulator, slits or Slits(), folder)
    return Devices(stages, detector, Host(bench.clock, bench.backend), ask_operator, bench.turn_by_hand)
