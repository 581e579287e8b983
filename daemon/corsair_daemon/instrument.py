"""The devices as a plan sees them: a setting goes in, and a frame with its record comes out."""

import math
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from corsair_hardware import Frame, SettingError, open_devices

from .bench import Bench
from .plan import Light, Setting
from .store.layout import ELEMENTS, RECORD, Flag
from .wire import MAX_FRAME_BYTES

SOFTWARE_VERSION = version("corsair-polarimeter")
_LIGHT_FLAGS = {
    "dark": Flag.DARK,
    "lamp": Flag.CU_IN,
    "sky": Flag(0),
    "disc": Flag.DISC,
    "sample": Flag.CU_IN | Flag.SAMPLE,
}


class Instrument:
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
        self._homed = False

    def connect(self) -> None:
        """Open every device, and the first time home the motors. Later, a reopened motor homes by itself."""
        identities = self.devices.connect()
        detector = self.devices.detector
        self.frame_bytes = math.prod(detector.shape) * detector.dtype.itemsize
        if self.frame_bytes > MAX_FRAME_BYTES:
            raise SettingError("detector", f"has frames over {MAX_FRAME_BYTES // 2**20} MiB; set a smaller region")
        setup = {
            "bench": self._describe_bench(detector.shape[1]),
            "devices": identities,
            "software_version": SOFTWARE_VERSION,
        }
        if not self._homed:
            self.home()
        self.header = {"shape": list(detector.shape), "dtype": detector.dtype.name, "setup": setup}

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
        try:
            radians = {name: math.radians(angle) for name, angle in angles_deg.items()}
            readback = self.devices.move(radians, light, self._tick)
        except BaseException:
            self.readback_deg = dict(self.fixed_deg)  # the motors stopped somewhere on the way
            raise
        self._commanded_deg |= angles_deg
        self.readback_deg = self.readback_deg | {name: math.degrees(readback[name]) for name in angles_deg}

    def prepare(self, setting: Setting) -> None:
        """Move to a setting. Motors outside the beam move only if their place is unknown."""
        lost = {name: self._commanded_deg.get(name, 0.0) for name in self._motors if name not in self.readback_deg}
        self.move(lost | setting.angles_deg, setting.light)

    def expose(self, step: int, setting: Setting, interrupted: bool) -> tuple[Frame, bytes]:
        """Take a frame, and pack its `layout.RECORD`."""
        frame = self.devices.expose(setting.exposure_s)
        self.temperature_c = frame.temperature_c
        flags = _LIGHT_FLAGS[setting.light] | Flag.SATURATED * frame.saturated | Flag.INTERRUPTED * interrupted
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
        )

    def _describe_bench(self, width: int) -> dict[str, Any]:
        table = self._bench.model_dump(mode="json", exclude={"daemon", "emulator"})
        table["geometry"] = self._bench.geometry.as_recorded(width)
        table["pointing"] = self._bench.pointing and self._bench.pointing.model_dump(exclude_none=True)
        return table
