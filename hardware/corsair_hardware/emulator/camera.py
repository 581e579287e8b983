"""A linear monochrome camera, with a bias level, behind USB3 Vision."""

import struct
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..clock import Clock
from ..codecs import u3v
from ..codecs.pixels import FORMATS, PixelFormat
from .faults import Faults
from .genicam_xml import FIRST_REGISTER, REGISTER_SIZE, Feature, describe
from .u3v import Refusal, U3vDevice, describe_camera

READOUT_S = 0.005
FORMATS_BY_CODE = {form.code: form for form in FORMATS.values()}


def _features(height: int, width: int) -> dict[str, Feature]:
    """As it powers up: free-running, with automatic exposure and a gamma, all of which a driver must undo."""
    return {
        "SensorWidth": Feature("Integer", width, writable=False),
        "SensorHeight": Feature("Integer", height, writable=False),
        "Width": Feature("Integer", width, (1, width), locked=True),
        "Height": Feature("Integer", height, (1, height), locked=True),
        "OffsetX": Feature("Integer", 0, (0, width - 1), locked=True),
        "OffsetY": Feature("Integer", 0, (0, height - 1), locked=True),
        "PixelFormat": Feature(
            "Enumeration",
            FORMATS["Mono8"].code,
            choices={name: form.code for name, form in FORMATS.items()},
            locked=True,
        ),
        "PayloadSize": Feature("Integer", writable=False),
        "ExposureAuto": Feature("Enumeration", 1, choices={"Off": 0, "Continuous": 1}),
        "ExposureTime": Feature("Float", 10_000, (10, 3.6e9)),
        "Gain": Feature("Float", 0, (0, 48)),
        "BlackLevel": Feature("Float", 0, (0, 1000)),
        "Gamma": Feature("Float", 0.8, (0.25, 4)),
        "AcquisitionMode": Feature("Enumeration", 0, choices={"Continuous": 0, "SingleFrame": 1}, locked=True),
        "TriggerSelector": Feature("Enumeration", 0, choices={"FrameStart": 0}),
        "TriggerMode": Feature("Enumeration", 0, choices={"Off": 0, "On": 1}),
        "TriggerSource": Feature("Enumeration", 1, choices={"Software": 0, "Line0": 1}),
        "TriggerSoftware": Feature("Command"),
        "AcquisitionStart": Feature("Command"),
        "AcquisitionStop": Feature("Command"),
        "TLParamsLocked": Feature("Integer", 0, (0, 1)),
        "DeviceTemperature": Feature("Float", 31.5, (-100, 200), writable=False),
    }


class Camera(U3vDevice):
    """`collect(seconds)` gives the sensor's counts at a gain of 0 dB, for an exposure that begins now."""

    def __init__(
        self,
        serial: str,
        shape: tuple[int, int],
        collect: Callable[[float], NDArray[np.float64]],
        bias_count: float,
        clock: Clock,
        faults: Faults,
    ) -> None:
        self._features = _features(*shape)
        self._names = {FIRST_REGISTER + REGISTER_SIZE * index: name for index, name in enumerate(self._features)}
        self._collect, self._bias_count = collect, bias_count
        super().__init__(describe_camera(serial), describe(self._features), clock, faults)

    def power_up(self) -> None:
        super().power_up()
        self.values = {name: feature.value for name, feature in self._features.items()}
        self._acquiring = False
        self._busy_until = 0.0

    def payload_size(self) -> int:
        return self._format().size(int(self.values["Width"] * self.values["Height"]))

    def read_memory(self, address: int, size: int) -> bytes:
        if address not in self._names or size != REGISTER_SIZE:
            return super().read_memory(address, size)
        name = self._names[address]
        value = self.payload_size() if name == "PayloadSize" else self.values[name]
        return struct.pack("<d", value) if self._features[name].kind == "Float" else struct.pack("<q", int(value))

    def write_memory(self, address: int, data: bytes) -> None:
        if address not in self._names or len(data) != REGISTER_SIZE:
            return super().write_memory(address, data)
        name = self._names[address]
        feature = self._features[name]
        if feature.kind == "Command":
            return self._execute(name)
        if not feature.writable or (feature.locked and self._acquiring):
            raise Refusal(u3v.WRITE_PROTECTED)
        (value,) = struct.unpack("<d" if feature.kind == "Float" else "<q", data)
        values = self.values | {name: round(value) if name == "ExposureTime" else value}
        valid = (
            value in feature.choices.values() if feature.choices else feature.limits[0] <= value <= feature.limits[1]
        )
        fits = values["OffsetX"] + values["Width"] <= values["SensorWidth"]
        if not (valid and fits and values["OffsetY"] + values["Height"] <= values["SensorHeight"]):
            raise Refusal(u3v.BAD_PARAMETER)
        self.values = values
        return None

    def due(self, endpoint: int) -> float:
        if self._acquiring and not self.values["TriggerMode"]:
            self._expose()  # free-running
        return super().due(endpoint)

    def _execute(self, command: str) -> None:
        if command != "TriggerSoftware":
            self._acquiring, self._busy_until = command == "AcquisitionStart", 0.0
        elif self._acquiring and self.values["TriggerMode"] and not self.values["TriggerSource"]:
            self._expose()

    def _expose(self) -> None:
        """Begin a frame, unless one is under way: a camera ignores a trigger that comes too soon."""
        if self.clock.now() < self._busy_until:
            return
        values, form = self.values, self._format()
        x, y, width, height = (int(values[name]) for name in ("OffsetX", "OffsetY", "Width", "Height"))
        seconds = 0.01 if values["ExposureAuto"] else values["ExposureTime"] / 1e6
        counts = self._collect(seconds)[y : y + height, x : x + width] * 10 ** (values["Gain"] / 20)
        top = 2**form.depth - 1
        counts = np.minimum(np.maximum(counts + (self._bias_count + values["BlackLevel"]), 0), top)
        if values["Gamma"] != 1:
            counts = top * (counts / top) ** values["Gamma"]
        leader = u3v.Leader(0, u3v.IMAGE, self.timestamp_ns(), form.code, width, height, x, y, 0)
        payload = encode_pixels(np.rint(counts).astype(np.uint16), form)
        self._busy_until = self.clock.now() + seconds + READOUT_S
        for _ in range(1 + self.faults.spend("stray_frame")):
            self.send_frame(leader, payload, self._busy_until)

    def _format(self) -> PixelFormat:
        return FORMATS_BY_CODE[int(self.values["PixelFormat"])]


def encode_pixels(image: NDArray[np.uint16], form: PixelFormat) -> bytes:
    if form.stored_bits != 12:
        return image.astype(f"<u{form.stored_bits // 8}").tobytes()
    first, second = np.pad(image.ravel(), (0, image.size % 2)).reshape(-1, 2).T
    whole, nibble = (first % 256, first // 256) if form == FORMATS["Mono12p"] else (first // 16, first % 16)
    triples = np.stack([whole, nibble + 16 * (second % 16), second // 16], axis=-1)
    return triples.astype(np.uint8).tobytes()[: form.size(image.size)]
