"""The devices as a plan sees them: a setting goes in, and a frame with its record comes out."""

import math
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

from ..config.bench import Bench
from ..config.plan import Light, Plan, Setting, check_fit
from ..errors import RequestError
from ..store.layout import ELEMENTS, FORMAT_VERSION, RECORD, FrameFlag
from ..transport.wire import MAX_FRAME_BYTES

SOFTWARE_VERSION = version("corsair-polarimeter")
_SHARE_FRAMES = 64
_LIGHT_FLAGS = {
    "dark": FrameFlag.DARK,
    "lamp": FrameFlag.CU_IN,
    "sky": FrameFlag(0),
    "disc": FrameFlag.DISC,
    "sample": FrameFlag.CU_IN | FrameFlag.SAMPLE,
}


class BenchInstrument:
    """A bench's devices, and where each element was last seen. `tick` is called while motors move."""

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
        self.temperature_c = math.nan
        self.frame_bytes = 0
        self.header: dict[str, Any] | None = None  # what a run says of the instrument; None until connected
        self.exposing_share: float | None = None
        self._exposures: deque[tuple[float, float]] = deque(maxlen=_SHARE_FRAMES + 1)  # each one's end and length
        self._turning_limits: TurningLimits | None = None
        self._homed = self._was_turning = False

    def connect(self) -> None:
        """Open every device, and the first time home the motors. Later, a reopened motor homes by itself."""
        identities = self.devices.connect()
        self._turning_limits = self.devices.turning_limits()
        detector = self.devices.detector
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
        """After a fault: `connect` must come next."""
        self.header = None
        self.readback_deg = dict(self.fixed_deg)

    def home(self) -> None:
        self._homed = False
        self.readback_deg = dict(self.fixed_deg)
        self.devices.home(self._tick)
        self.move(dict.fromkeys(self._motors, 0.0))  # a motor's home need not be its element's zero
        self._homed = True

    def move(self, angles_deg: Mapping[str, float], light: Light | None = None) -> None:
        self.rest()
        with self._moving():
            self._note(angles_deg, self.devices.move(_radians(angles_deg), light, self._tick))

    def check(self, plan: Plan) -> None:
        """Refuse a plan that this bench cannot carry out, as far as is known yet. It suits any thread."""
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
        """Take a frame and pack its `layout.RECORD`. Motors may be left on their way to the `following` setting."""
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
        self.temperature_c = frame.temperature_c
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

    def rest(self) -> None:
        """Stop what the last frame left moving."""
        try:
            stopped = self.devices.rest()
        except DeviceError:  # connecting again tells whether the fault lasts
            self.forget()
        else:
            stopped_deg = {name: math.remainder(math.degrees(angle), 360) for name, angle in stopped.items()}
            self.readback_deg = self.readback_deg | stopped_deg

    def _take_at_rest(
        self, angles_deg: dict[str, float], setting: Setting, following: Setting | None, watch: Watch
    ) -> Shot:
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
            if was_cut:  # the motors had arrived, and need only be read
                self.readback_deg = known_deg
                self._note(angles_deg, self.devices.move(angles))

    def _in_beam(self, setting: Setting) -> dict[str, float]:
        """A plate turns the way of its motor, so one that is mounted in reverse meets a cycle's states backwards."""
        if setting.turning_states and setting.cycle_length:
            direction = self._bench.stages.pol_wp.direction
            return setting.angles_deg | {"pol_wp": direction * setting.angles_deg["pol_wp"] % 180}
        return setting.angles_deg

    def _unplaced_motors(self) -> dict[str, float]:
        """Motors outside the beam move only if their place is unknown, as is that of a plate that was left turning."""
        unknown = [name for name in self._motors if name not in self.readback_deg]
        if self._was_turning:
            unknown.append("pol_wp")
        return {name: self._commanded_deg.get(name, 0.0) for name in unknown}

    @contextmanager
    def _moving(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.readback_deg = dict(self.fixed_deg)  # the motors stopped somewhere on the way
            raise

    def _note(self, angles_deg: Mapping[str, float], readback: Mapping[str, float]) -> None:
        self._commanded_deg |= angles_deg
        self.readback_deg = self.readback_deg | {name: math.degrees(readback[name]) for name in angles_deg}

    def _count_exposure(self, step: int, frame: Frame) -> None:
        if step == 0:
            self._exposures.clear()
        self._exposures.append((frame.time_monotonic + frame.exposure_s, frame.exposure_s))
        (began, _), *later = self._exposures
        elapsed_s = self._exposures[-1][0] - began
        self.exposing_share = min(sum(seconds for _, seconds in later) / elapsed_s, 1.0) if elapsed_s > 0 else None

    def _describe_bench(self, detector: Detector) -> dict[str, Any]:
        table = self._bench.model_dump(mode="json", exclude={"daemon", "emulator"})
        table["geometry"] = self._bench.geometry.as_recorded(detector.shape[1])
        if "PixelFormat" in detector.identity:  # the default is whichever the camera has
            table["detector"]["pixel_format"] = detector.identity["PixelFormat"]
        table["pointing"] = self._bench.pointing and self._bench.pointing.model_dump(exclude_none=True)
        return table


def _radians(angles_deg: Mapping[str, float]) -> dict[str, float]:
    return {name: math.radians(angle) for name, angle in angles_deg.items()}
