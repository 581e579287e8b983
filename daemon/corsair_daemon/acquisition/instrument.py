"""Taking one frame: moving the stages to a setting, exposing, and packing the frame's record."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from corsair_hardware import Detector, DeviceError, Frame, SettingError, open_devices
from corsair_hardware.bench.detector import Watch
from corsair_hardware.bench.devices import Shot
from corsair_hardware.bench.turning import TurningLimits

from .. import thresholds
from ..config.bench import Bench
from ..config.plan import Light, Plan, Setting, check_fit
from ..errors import RequestError
from ..store.layout import ELEMENTS, FORMAT_VERSION, RECORD, FrameFlag
from ..transport.wire import MAX_FRAME_BYTES

SOFTWARE_VERSION = version("corsair-polarimeter")
_LIGHT_FLAGS = {
    "dark": FrameFlag.DARK,
    "lamp": FrameFlag.CU_IN,
    "sky": FrameFlag(0),
    "disc": FrameFlag.DISC,
    "sample": FrameFlag.CU_IN | FrameFlag.SAMPLE,
}


class BenchInstrument:
    """A bench's devices, with the angle that each element was last commanded to and read back at.

    `tick` is called repeatedly while motors move, and may raise to stop them. `ask_operator` is called with an
    instruction for a hand-turned stage, and returns when that has been carried out.
    """

    def __init__(
        self, bench: Bench, folder: Path, tick: Callable[[], None], ask_operator: Callable[[str], None]
    ) -> None:
        self._bench, self._tick = bench, tick
        stages = bench.stages.by_name()
        self.devices = open_devices(
            stages, bench.detector, bench.emulator, slits=bench.geometry.slits, folder=folder, ask_operator=ask_operator
        )
        self.fixed_deg = bench.fixed_deg
        self.movable = [name for name in ELEMENTS if name not in self.fixed_deg]
        self._motors = [name for name in self.movable if stages[name].driver != "manual"]
        self._commanded_deg = dict(self.fixed_deg)
        self.readback_deg = dict(self.fixed_deg)
        self._stopped_deg: dict[str, float] = {}  # Where an interrupted motion left the elements.
        self.light: Light | None = None  # The light that was last selected.
        self.sweep_deg = 0.0  # The angle through which the plate turned during the last frame.
        self.saturation_level: float | None = None
        self.exposure_range_s = 0.0, math.inf
        self.temperature_c = math.nan
        self.frame_bytes = 0
        # The description of the instrument that a run stores. It is None until the devices are connected.
        self.header: dict[str, Any] | None = None
        self.exposing_share: float | None = None
        self._exposures: deque[tuple[float, float]] = deque(
            maxlen=thresholds.EXPOSING_SHARE_FRAMES + 1
        )  # The end time and the length of each recent exposure.
        self._turning_limits: TurningLimits | None = None
        self._homed = self._was_turning = False

    @property
    def angles_deg(self) -> dict[str, float]:
        """The angle of each element that is known, whether or not it reached the one that it was commanded to."""
        return self._stopped_deg | self.readback_deg

    def utc(self) -> float:
        """Return the seconds since 1970 on the clock that stamps the frames. Any thread may call it."""
        return time.time() + self.devices.clock.ahead_s

    def connect(self) -> None:
        """Open every device and set `header`. The first call also homes the motors; a reopened one homes itself."""
        identities = self.devices.connect()
        self._turning_limits = self.devices.turning_limits()
        detector = self.devices.detector
        self.saturation_level, self.exposure_range_s = self.devices.saturation_level, detector.exposure_range_s
        self.frame_bytes = math.prod(detector.shape) * detector.dtype.itemsize
        if self.frame_bytes > MAX_FRAME_BYTES:
            raise SettingError("detector", f"has frames over {MAX_FRAME_BYTES // 2**20} MiB; set a smaller region")
        setup = {
            "bench": self._describe_bench(detector),
            "devices": identities,
            "software_version": SOFTWARE_VERSION,
        }
        if not self._homed:
            self.home()
        frames = {"shape": list(detector.shape), "dtype": detector.dtype.name, "format_version": FORMAT_VERSION}
        self.header = frames | {"setup": setup}

    def forget(self) -> None:
        """Mark the devices as disconnected and their angles as unknown, after a fault. Call `connect` next."""
        self.header = None
        self.readback_deg, self._stopped_deg = dict(self.fixed_deg), {}

    def home(self) -> None:
        """Home all motors, and turn their elements to 0°."""
        self._homed, self.light = False, None
        self.readback_deg, self._stopped_deg = dict(self.fixed_deg), {}
        self.devices.home(self._tick)
        self.move(dict.fromkeys(self._motors, 0.0))  # A motor's home position need not be its element's zero.
        self._homed = True

    def move(self, angles_deg: Mapping[str, float], light: Light | None = None) -> None:
        """Turn elements to these angles, select a `light` if one is given, and wait for the motors."""
        self.rest()
        with self._moving():
            self._note(angles_deg, self.devices.move(_radians(angles_deg), light, self._tick))
        self.light = light or self.light

    def check(self, plan: Plan) -> None:
        """Raise `RequestError` if this bench cannot carry out a plan. Any thread may call it.

        The speed of a turning plate can be checked only once the devices have been connected.
        """
        check_fit(plan, self._bench)
        limits = self._turning_limits
        for number, step in enumerate(plan.steps, 1):
            setting = step.setting(0)
            if limits and setting.turning_states:
                try:
                    limits.check(setting.exposure_s, setting.turning_states, gapless=setting.cycle_length > 0)
                except SettingError as error:
                    raise RequestError(f"steps[{number}]: {error}") from None

    def take(
        self,
        step: int,
        setting: Setting,
        following: Setting | None,
        interrupted: bool,
        watch: Watch = lambda left_s: None,
    ) -> tuple[Frame, bytes]:
        """Take one frame, and return it with its record, packed as `layout.RECORD`.

        The motors may be left moving towards the `following` setting. `interrupted` sets the flag of that name. `watch`
        is called during the exposure with the seconds left, and may raise to end it.
        """
        angles_deg = self._unplaced_motors() | self._in_beam(setting)
        if states := setting.turning_states:
            with self._moving():
                shot = self.devices.take_turning(
                    _radians(angles_deg), setting.light, setting.exposure_s, states, tick=self._tick, watch=watch
                )
        else:
            shot = self._take_at_rest(angles_deg, setting, following, watch)
        self._note(angles_deg, shot.readback)
        self._was_turning = bool(setting.turning_states)
        frame = shot.frame
        self.temperature_c, self.light, self.sweep_deg = frame.temperature_c, setting.light, math.degrees(shot.sweep)
        self._count_exposure(step, frame)
        flags = (
            _LIGHT_FLAGS[setting.light] | FrameFlag.SATURATED * frame.saturated | FrameFlag.INTERRUPTED * interrupted
        )
        return frame, RECORD.pack(
            step,
            setting.cycle,
            setting.cycle_length,
            frame.time_utc_ns,
            frame.time_monotonic,
            frame.exposure_s,
            *(self._commanded_deg.get(name, math.nan) for name in ELEMENTS),
            *(self.readback_deg.get(name, math.nan) for name in ELEMENTS),
            frame.temperature_c,
            flags,
            math.degrees(shot.sweep),
            math.degrees(shot.readback_sd),
        )

    def expose(self, exposure_s: float, watch: Watch) -> Frame:
        """Take a frame with everything left where it is. `watch` is as for `take`."""
        self.rest()
        frame = self.devices.take({}, None, exposure_s, tick=self._tick, watch=watch).frame
        self.temperature_c, self.sweep_deg = frame.temperature_c, 0.0
        return frame

    def locate(self) -> None:
        """Read where an interrupted motion has left the elements, so that `angles_deg` can show them."""
        self.rest()
        if self.header and any(name not in self.readback_deg for name in self._motors):
            try:
                self._stopped_deg = _stopped_degrees(self.devices.locate())
            except DeviceError:  # Reconnecting will show whether the fault persists.
                self.forget()

    def rest(self) -> None:
        """Stop any motion that the last frame left under way, and note where the motors stopped."""
        try:
            stopped = self.devices.rest()
        except DeviceError:  # Reconnecting will show whether the fault persists.
            self.forget()
        else:
            self.readback_deg = self.readback_deg | _stopped_degrees(stopped)

    def _take_at_rest(
        self, angles_deg: dict[str, float], setting: Setting, following: Setting | None, watch: Watch
    ) -> Shot:
        """Take a frame with the plate at rest. If `watch` ends the exposure, the stages' angles remain known."""
        angles, was_cut = _radians(angles_deg), False
        then = _radians(following.angles_deg) if following and not following.turning_states else None

        def watch_for_a_cut(left_s: float) -> None:
            nonlocal was_cut
            was_cut = True
            watch(left_s)
            was_cut = False

        known_deg = self.readback_deg
        try:
            with self._moving():
                return self.devices.take(
                    angles, setting.light, setting.exposure_s, then=then, tick=self._tick, watch=watch_for_a_cut
                )
        finally:
            # The motors had arrived before the exposure was cut short, so this move only reads their angles.
            if was_cut:
                self.readback_deg = known_deg
                self._note(angles_deg, self.devices.move(angles))

    def _in_beam(self, setting: Setting) -> dict[str, float]:
        """Return the angles to command for the elements in the beam.

        A turning plate follows its motor's direction, so one that is mounted in reverse meets a cycle's states
        backwards.
        """
        if setting.turning_states and setting.cycle_length:
            direction = self._bench.stages.pol_wp.direction
            return setting.angles_deg | {"pol_wp": direction * setting.angles_deg["pol_wp"] % 180}
        return setting.angles_deg

    def _unplaced_motors(self) -> dict[str, float]:
        """Return targets for the motors whose angle is unknown, which includes a plate that was left turning.

        These are moved even when they are outside the beam, so that each frame records a true angle for them.
        """
        unknown = [name for name in self._motors if name not in self.readback_deg]
        if self._was_turning:
            unknown.append("pol_wp")
        return {name: self._commanded_deg.get(name, 0.0) for name in unknown}

    @contextmanager
    def _moving(self) -> Iterator[None]:
        """Mark the movable elements' angles as unknown if the body fails."""
        try:
            yield
        except BaseException:
            # The motors have stopped at unknown angles, and the selector perhaps between two lights.
            self.readback_deg, self.light = dict(self.fixed_deg), None
            raise

    def _note(self, angles_deg: Mapping[str, float], readback: Mapping[str, float]) -> None:
        """Remember the commanded angles, given in degrees, and their read-backs, given in radians."""
        self._commanded_deg |= angles_deg
        self.readback_deg = self.readback_deg | {name: math.degrees(readback[name]) for name in angles_deg}

    def _count_exposure(self, step: int, frame: Frame) -> None:
        """Update `exposing_share`, the summed exposure time of the recent frames divided by the time that they took."""
        if step == 0:
            self._exposures.clear()
        self._exposures.append((frame.time_monotonic + frame.exposure_s, frame.exposure_s))
        (began, _), *later = self._exposures
        elapsed_s = self._exposures[-1][0] - began
        self.exposing_share = min(sum(seconds for _, seconds in later) / elapsed_s, 1.0) if elapsed_s > 0 else None

    def _describe_bench(self, detector: Detector) -> dict[str, Any]:
        """Return the bench file as a run stores it, without the daemon's settings and the emulator's true values."""
        table = self._bench.model_dump(mode="json", exclude={"daemon", "emulator"})
        table["geometry"] = self._bench.geometry.as_recorded(detector.shape[1])
        if "PixelFormat" in detector.identity:  # The default format depends on the camera, so record the one in use.
            table["detector"]["pixel_format"] = detector.identity["PixelFormat"]
        table["pointing"] = self._bench.pointing and self._bench.pointing.model_dump(exclude_none=True)
        return table


def _stopped_degrees(angles: Mapping[str, float]) -> dict[str, float]:
    return {name: math.remainder(math.degrees(angle), 360) for name, angle in angles.items()}


def _radians(angles_deg: Mapping[str, float]) -> dict[str, float]:
    return {name: math.radians(angle) for name, angle in angles_deg.items()}
