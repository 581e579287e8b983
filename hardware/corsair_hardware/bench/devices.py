"""`Devices`, the one object through which a program moves the stages of a bench and takes its frames."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .. import thresholds
from ..axis import Axis
from ..clock import Clock
from ..errors import SettingError
from ..interfaces import Detector, Frame, Host
from ..settings.devices import DetectorSettings, EmulatorSettings, StageSettings
from ..settings.light import Light, Slits
from .detector import DetectorControl, Watch
from .motors import Motors, Tick
from .turning import PLATE, Cadence, TurningLimits, TurningPlate

Operator = Callable[[str], None]
"""Shows an instruction to the operator, and returns once it has been carried out."""
DialListener = Callable[[str, float], None]
"""Is told the name of a manual stage, and the dial reading in radians to which it has been turned."""


@dataclass(frozen=True)
class Shot:
    """A frame, with the angles at which it was taken, in radians.

    Attributes
    ----------
    frame
        The image and its timing.
    readback
        The angle read back from each element. For a turning waveplate it is the angle at mid-exposure.
    sweep
        The signed angle through which the waveplate turned during the exposure.
    readback_sd
        The standard deviation of a turning waveplate's angle.
    """

    frame: Frame
    readback: dict[str, float]
    sweep: float = 0.0
    readback_sd: float = 0.0


class Devices:
    """The stages and the detector of one bench, for use by one thread. `open_devices` makes one, and has an example.

    A device that fails is closed, and the next call opens it again, so repeating a call is the way to recover. A motor
    is homed before its first move after each opening. Leaving a `with` block releases all devices.

    Parameters
    ----------
    stages, detector, ask_operator
        These are as for `open_devices`.
    host
        The clock and the USB backend that the drivers use.
    turned_by_hand
        Called with a manual stage's name and dial reading in radians, once the operator has set it.
    """

    def __init__(
        self,
        stages: Mapping[str, StageSettings],
        detector: DetectorSettings,
        host: Host,
        ask_operator: Operator | None = None,
        turned_by_hand: DialListener = lambda name, dial: None,
    ) -> None:
        self.clock = host.clock
        self._settings = stages
        self._ask_operator = ask_operator
        self._turned_by_hand = turned_by_hand
        self._axes = {name: Axis.of(name, settings) for name, settings in stages.items()}
        self._motors = Motors(stages, host)
        self._detector = DetectorControl(detector, host)
        self._plate = TurningPlate(self._motors, self._detector, host.clock)
        self._dials: dict[str, float] = {}  # The last confirmed reading of each manual stage, in degrees.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def connect(self) -> dict[str, dict[str, str]]:
        """Open every device that is not yet open, without moving anything, and return their identities by name."""
        return {name: self.identity(name) for name in (*self._motors.axes, "detector")}

    def identity(self, name: str) -> dict[str, str]:
        """Open one motor or the detector, and return its model, serial number and settings."""
        return self.detector.identity if name == "detector" else self._motors.stage(name).identity

    @property
    def detector(self) -> Detector:
        """The detector's driver, opened if need be. It gives the `shape`, `dtype` and `exposure_range_s` of frames."""
        return self._detector.driver

    @property
    def saturation_level(self) -> float | None:
        """The reading from which a pixel of the detector counts as saturated, or None if that is not known."""
        return self._detector.saturation_level

    def home(self, tick: Tick = lambda: None) -> None:
        """Home all motors at the same time, and wait for them. `tick` is as for `move`."""
        self._plate.halt()
        self._motors.home(tick)

    def move(
        self, angles: Mapping[str, float], light: Light | None = None, tick: Tick = lambda: None
    ) -> dict[str, float]:
        """Move several elements at the same time, and wait until all are at rest.

        Parameters
        ----------
        angles
            The angle of each element to move, in radians. A fixed element may be given its own angle.
        light
            The light that the selector should pass. It is ignored if the bench has no selector.
        tick
            Called at least every 0.2 s of waiting. Whatever it raises stops the motors and is passed on.

        Returns
        -------
        dict
            The angle read back from each of those elements, in radians.
        """
        angles = self._checked_angles(angles, light)
        if self._plate.is_turning:
            self._plate.halt()
        dials = self._turn_by_hand(angles, light)
        self._motors.reach(self._motors.targets(angles, tick), tick)
        return self._readback(angles, dials)

    def expose(self, exposure_s: float) -> Frame:
        """Take one frame of `exposure_s` seconds, which begins after this call does. A lost frame is taken again."""
        self._plate.halt()
        self._detector.await_free(lambda: None)
        return self._detector.with_retakes(lambda: self._detector.expose(exposure_s))

    def take(
        self,
        angles: Mapping[str, float],
        light: Light | None,
        exposure_s: float,
        *,
        then: Mapping[str, float] | None = None,
        tick: Tick = lambda: None,
        watch: Watch = lambda left_s: None,
    ) -> Shot:
        """Move the elements, and take a frame once they are at rest.

        Parameters
        ----------
        angles, light, tick
            These are as for `move`.
        exposure_s
            The exposure time.
        then
            The angles of the next frame. With a global shutter, the motors start for them during the read-out.
        watch
            Called a few times a second during the exposure, with the seconds that are left. Whatever it raises aborts
            the exposure and is passed on.

        Returns
        -------
        Shot
            The frame, and the angles read back before it.
        """

        def attempt() -> Shot:
            readback = self.move(angles, light, tick)
            self._detector.await_free(tick)
            self._detector.arm(exposure_s)
            with self._detector.exposing(watch) as ends_at:
                if then and self._detector.global_shutter:
                    next_angles = {
                        name: angle for name, angle in self._checked_angles(then, None).items() if name in angles
                    }
                    self._detector.wait(ends_at + thresholds.SHUTTER_MARGIN_S)
                    self._motors.start_moves(self._motors.targets(next_angles, tick))
                return Shot(self._detector.collect(), readback)

        self._detector.check(exposure_s)
        return self._detector.with_retakes(attempt)

    def take_turning(
        self,
        angles: Mapping[str, float],
        light: Light | None,
        exposure_s: float,
        states: int,
        *,
        tick: Tick = lambda: None,
        watch: Watch = lambda left_s: None,
    ) -> Shot:
        """Take a frame as the continuously rotating waveplate `pol_wp` passes its angle.

        The plate keeps turning afterwards, so that the frame of the next modulation state can follow without a pause.
        Any other call that moves or exposes stops it, and so does `rest`.

        Parameters
        ----------
        angles, light, exposure_s, tick, watch
            These are as for `take`. The angle of `pol_wp` is the one wanted at mid-exposure.
        states
            The number of modulation states in half a turn. With the exposure, this sets the plate's speed.

        Returns
        -------
        Shot
            The frame and its angles, with the plate's sweep and the uncertainty of its angle.
        """
        cadence = Cadence(exposure_s, states)
        self._detector.check(exposure_s)
        angles = self._checked_angles({PLATE: 0.0, **angles}, light)
        dials = self._turn_by_hand(angles, light)
        frame, sweep = self._detector.with_retakes(lambda: self._plate.take(angles, cadence, tick, watch))
        readback = self._readback(angles, dials | {PLATE: sweep.middle})
        return Shot(frame, readback, self._axes[PLATE].direction * sweep.swept, sweep.middle_sd)

    def turning_limits(self) -> TurningLimits:
        """Return the range of speeds at which `pol_wp` can rotate steadily, or the reason why it cannot."""
        return self._plate.limits()

    def rest(self) -> dict[str, float]:
        """Stop what `take` or `take_turning` left moving, and return the angle of each element that was stopped."""
        return {name: self._axes[name].element_angle(self._motors.positions[name]) for name in self._plate.halt()}

    def locate(self) -> dict[str, float]:
        """Stop all motors, and return the angle in radians of each element that is homed or has been set by hand."""
        self._plate.halt()
        self._motors.halt(dict.fromkeys(self._motors.positions, thresholds.FIRST_POLL_PAUSE_S))
        places = self._motors.positions | {name: math.radians(dial) for name, dial in self._dials.items()}
        return {name: self._axes[name].element_angle(place) for name, place in places.items()}

    def close(self) -> None:
        """Release every device."""
        self._motors.close()
        self._detector.close()

    def _checked_angles(self, angles: Mapping[str, float], light: Light | None) -> Mapping[str, float]:
        """Return `angles` with the selector's angle for `light` added, or raise a `SettingError` if one is invalid."""
        if light is not None and "selector" in self._settings:
            positions = self._settings["selector"].positions_deg
            if light not in positions:
                raise SettingError("selector", f"has no place for {light}; add it to positions_deg")
            angles = {**angles, "selector": math.radians(positions[light])}
        for name, angle in angles.items():
            self._check_request(name, angle)
        return angles

    def _readback(self, angles: Mapping[str, float], known: Mapping[str, float]) -> dict[str, float]:
        """Return the measured angle of each element in `angles`. Motor angles in `known` override the last read."""
        places = {**self._motors.positions, **known}
        return {
            name: self._axes[name].readback(angle, places[name]) if name in places else angle
            for name, angle in angles.items()
        }

    def _check_request(self, name: str, angle: float) -> None:
        if name not in self._settings:
            raise SettingError(name, f"is not on this bench, which has {', '.join(self._settings)}")
        if not abs(angle) <= thresholds.LARGEST_ANGLE:
            raise SettingError(name, f"cannot turn to {math.degrees(angle):g}°; give an ordinary angle")
        fixed = self._settings[name].fixed_deg
        if fixed is not None and abs(math.degrees(angle) - fixed) > thresholds.FIXED_ANGLE_TOLERANCE_DEG:
            raise SettingError(name, f"is fixed at {fixed:g}°; give it a driver to move it")

    def _turn_by_hand(self, angles: Mapping[str, float], light: Light | None) -> dict[str, float]:
        """Ask the operator, in one sentence, to set each dial that must change, and return the dials in radians."""
        dials = {
            name: round(math.degrees(self._axes[name].motor_angle(angle)), 2) % 360
            for name, angle in angles.items()
            if self._settings[name].driver == "manual"
        }
        changes = {name: dial for name, dial in dials.items() if self._dials.get(name) != dial}
        if changes:
            if self._ask_operator is None:
                raise SettingError(", ".join(changes), "is turned by hand, and there is no operator to ask")
            self._plate.halt()
            for name in changes:
                self._dials.pop(name, None)  # The dial is unknown if the operator gives up half way.
            requests = (
                f"the light to {light}" if name == "selector" and light else f"{name} to {dial:.2f}°"
                for name, dial in changes.items()
            )
            self._ask_operator(f"Set {', '.join(requests)}")
            self._dials |= changes
            for name, dial in changes.items():
                self._turned_by_hand(name, math.radians(dial))
        return {name: math.radians(dial) for name, dial in dials.items()}


def open_devices(
    stages: Mapping[str, StageSettings],
    detector: DetectorSettings,
    emulator: EmulatorSettings | None = None,
    *,
    slits: Slits | None = None,
    folder: Path = Path(),
    ask_operator: Operator | None = None,
) -> Devices:
    """Turn the device tables of a bench file into devices, each of which is opened at its first use.

    Parameters
    ----------
    stages
        The settings of each element that the bench has: `cu_lp`, `cu_wp`, `pol_wp`, `pol_lp`, `scan` or `selector`.
    detector
        The settings of the camera or power meter.
    emulator
        If given, the emulated bench and its clock take the place of the USB bus and of real time.
    slits
        Where the emulated sky falls on a frame.
    folder
        The folder to which the emulator's paths are relative.
    ask_operator
        Called with an instruction for the hand-turned stages. It should return once that has been carried out, or raise
        to give up.

    Returns
    -------
    Devices
        The bench, which is best used in a `with` block.

    Raises
    ------
    SettingError
        If a driver is unknown, two elements name one motor, or the emulator's sky cannot be used.

    Examples
    --------
    Turn an emulated waveplate to 22.5°, and take a frame:

    >>> stages = {"pol_wp": StageSettings(driver="apt", serial="55000001")}
    >>> camera = DetectorSettings(driver="usb3vision", serial="1", region={"width": 8, "height": 4})
    >>> with open_devices(stages, camera, EmulatorSettings(speed=math.inf)) as devices:
    ...     shot = devices.take({"pol_wp": math.radians(22.5)}, "lamp", exposure_s=0.01)
    >>> shot.frame.pixels.shape, round(math.degrees(shot.readback["pol_wp"]) % 180, 2)
    ((4, 8), 22.5)
    """
    host, turned_by_hand = make_host(stages, detector, emulator, slits or Slits(), folder)
    return Devices(stages, detector, host, ask_operator, turned_by_hand)


def make_host(
    stages: Mapping[str, StageSettings],
    detector: DetectorSettings,
    emulator: EmulatorSettings | None,
    slits: Slits,
    folder: Path,
) -> tuple[Host, DialListener]:
    """Return the real or emulated `Host` of a bench, and the callback that tells the emulator of a dial's new angle."""
    owners: dict[tuple[str, str], str] = {}
    for name, stage in stages.items():
        motor = (stage.serial or "", stage.address if stage.driver == "elliptec" else "")
        if stage.driver in ("apt", "elliptec") and owners.setdefault(motor, name) != name:
            raise SettingError(name, f"names the same motor as {owners[motor]}; correct its serial or address")
    if emulator is None:
        return Host(Clock()), lambda name, dial: None
    from ..emulator.bench import EmulatedBench

    bench = EmulatedBench(stages, detector, emulator, slits, folder)
    return Host(bench.clock, bench.backend), bench.turn_by_hand
