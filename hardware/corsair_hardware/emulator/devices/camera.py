"""An emulated monochrome USB3 Vision camera: its features, the GenICam XML that describes them, and its digitiser."""

import math
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...clock import Clock
from ...codecs import u3v
from ...codecs.u3v import FORMATS, PixelFormat
from .u3v import MAKER, MODEL, STREAM_IN, RegisterError, U3vDevice, describe_camera
from .usb_bus import Faults

FIRST_REGISTER = 0x100_0000
REGISTER_SIZE = 8


READOUT_S, REARM_S, LATE_S = 0.005, 0.006, 0.5
START_S = 0.1  # A camera that is slow to start ignores triggers for so long.
NONLINEARITY = 0.03  # A non-linear sensor loses this fraction of its signal at full scale.
SHARPENING = 0.5
FORMATS_BY_CODE = {form.code: form for form in FORMATS.values()}


@dataclass(frozen=True)
class Feature:
    """One GenICam feature, whose `kind` is its node type. If `locked`, it cannot be written during acquisition."""

    kind: str
    value: float = 0
    limits: tuple[float, float] = (0, 2**31)
    choices: Mapping[str, int] | None = None
    writable: bool = True
    locked: bool = False


def describe(features: Mapping[str, Feature]) -> str:
    """Return the GenICam XML for these features, in which each has one register, in the order given."""
    members = "".join(f"<pFeature>{name}</pFeature>" for name in features)
    nodes = (
        _node(name, feature) + _register(name, feature, FIRST_REGISTER + REGISTER_SIZE * index)
        for index, (name, feature) in enumerate(features.items())
    )
    return f"""<?xml version="1.0" encoding="utf-8"?>
<RegisterDescription ModelName="{MODEL}" VendorName="{MAKER}" StandardNameSpace="None"
 SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0"
 MajorVersion="1" MinorVersion="0" SubMinorVersion="0"
 ProductGuid="5C0B5A19-0000-4000-8000-000000000001" VersionGuid="5C0B5A19-0000-4000-8000-000000000002"
 xmlns="http://www.genicam.org/GenApi/Version_1_1">
<Category Name="Root" NameSpace="Standard">{members}</Category>
{"".join(nodes)}<Port Name="Device" NameSpace="Standard"/>
</RegisterDescription>
"""


def _node(name: str, feature: Feature) -> str:
    body = f"<pValue>{name}Register</pValue>"
    if feature.choices:
        entries = (
            f'<EnumEntry Name="{choice}"><Value>{value}</Value></EnumEntry>'
            for choice, value in feature.choices.items()
        )
        body = "".join(entries) + body
    elif feature.kind == "Command":
        body += "<CommandValue>1</CommandValue>"
    else:
        body += "<Min>{}</Min><Max>{}</Max>".format(*feature.limits)
    return f'<{feature.kind} Name="{name}" NameSpace="Standard">{body}</{feature.kind}>\n'


def _register(name: str, feature: Feature, address: int) -> str:
    kind, sign = ("FloatReg", "") if feature.kind == "Float" else ("IntReg", "<Sign>Signed</Sign>")
    return (
        f'<{kind} Name="{name}Register"><Address>{address:#x}</Address><Length>{REGISTER_SIZE}</Length>'
        f"<AccessMode>{'RW' if feature.writable else 'RO'}</AccessMode><pPort>Device</pPort>"
        f"<Cachable>NoCache</Cachable>{sign}<Endianess>LittleEndian</Endianess></{kind}>\n"
    )


def _features(height: int, width: int, faults: Faults, *, is_rolling: bool) -> dict[str, Feature]:
    """Return the features as they are at power-up.

    The camera is then free-running, with automatic exposure and a gamma curve, all of which the driver must undo.
    """
    formats = {name: form.code for name, form in FORMATS.items() if name != "Mono12" or "no_mono12" not in faults}
    trigger = "FrameStart"
    if "burst_trigger" in faults:
        trigger = "FrameBurstStart"
    elif "exposure_trigger" in faults:
        trigger = "ExposureStart"
    features = {
        "SensorWidth": Feature("Integer", width, writable=False),
        "SensorHeight": Feature("Integer", height, writable=False),
        "Width": Feature("Integer", width, (1, width), locked=True),
        "Height": Feature("Integer", height, (1, height), locked=True),
        "OffsetX": Feature("Integer", 0, (0, width - 1), locked=True),
        "OffsetY": Feature("Integer", 0, (0, height - 1), locked=True),
        "PixelFormat": Feature("Enumeration", FORMATS["Mono8"].code, choices=formats, locked=True),
        "SensorShutterMode": Feature("Enumeration", is_rolling, choices={"Global": 0, "Rolling": 1}, writable=False),
        "PayloadSize": Feature("Integer", writable=False),
        "ExposureAuto": Feature("Enumeration", 1, choices={"Off": 0, "Continuous": 1}),
        "ExposureTime": Feature("Float", 10_000, (10, 3.6e9)),
        "Gain": Feature("Float", 0, (0, 48)),
        "BlackLevel": Feature("Float", 0, (0, 1000)),
        "Gamma": Feature("Float", 0.8, (0.25, 4)),
        "AcquisitionMode": Feature("Enumeration", 0, choices={"Continuous": 0, "SingleFrame": 1}, locked=True),
        "TriggerSelector": Feature("Enumeration", 0, choices={trigger: 0}),
        "TriggerMode": Feature("Enumeration", 0, choices={"Off": 0, "On": 1}),
        "TriggerSource": Feature("Enumeration", 1, choices={"Software": 0, "Line0": 1}),
        "TriggerSoftware": Feature("Command"),
        "AcquisitionStart": Feature("Command"),
        "AcquisitionStop": Feature("Command"),
        "TLParamsLocked": Feature("Integer", 0, (0, 1)),
        "DeviceTemperature": Feature("Float", 31.5, (-100, 200), writable=False),
    }
    if "integer_nodes" in faults:
        features["ExposureTime"] = replace(features["ExposureTime"], kind="Integer", limits=(10, 3_600_000_000))
        features["Gain"] = replace(features["Gain"], kind="Integer")
    if "burst_trigger" in faults:
        features["AcquisitionBurstFrameCount"] = Feature("Integer", 3, (1, 255))
    if "sharpening" in faults:
        features["ConvolutionMode"] = Feature("Enumeration", 1, choices={"Off": 0, "Sharpness": 1})
    if "unknown_filter" in faults:
        features["Crispness"] = Feature("Integer", 1, (0, 1))
    return features


class EmulatedCamera(U3vDevice):
    """A linear camera with a bias level.

    It calls `collect(start, seconds)` for the sensor's counts at a gain of 0 dB. It does so only once the exposure is
    over, so that the frame shows whatever the motors did meanwhile. The last row ends `rolling_readout_s` after
    the first, which delays the frame by as much.
    """

    def __init__(
        self,
        serial: str,
        shape: tuple[int, int],
        collect: Callable[[float, float], NDArray[np.float64]],
        bias_count: float,
        clock: Clock,
        faults: Faults,
        rolling_readout_s: float = 0.0,
    ) -> None:
        self._features = _features(*shape, faults, is_rolling=rolling_readout_s > 0 or "rolling_shutter" in faults)
        self._rolling_readout_s = rolling_readout_s
        self._names = {FIRST_REGISTER + REGISTER_SIZE * index: name for index, name in enumerate(self._features)}
        self._collect, self._bias_count = collect, bias_count
        super().__init__(describe_camera(serial), describe(self._features), clock, faults)

    def power_up(self) -> None:
        super().power_up()
        self.values = {name: feature.value for name, feature in self._features.items()}
        self._acquiring = False
        self._busy_until = self._ready_at = 0.0
        # The start and duration of the exposure that has not yet been read out.
        self._exposure: tuple[float, float] | None = None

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
            raise RegisterError(u3v.WRITE_PROTECTED)
        (value,) = struct.unpack("<d" if feature.kind == "Float" else "<q", data)
        values = self.values | {name: round(value) if name == "ExposureTime" else value}
        valid = (
            value in feature.choices.values() if feature.choices else feature.limits[0] <= value <= feature.limits[1]
        )
        fits = values["OffsetX"] + values["Width"] <= values["SensorWidth"]
        if not (valid and fits and values["OffsetY"] + values["Height"] <= values["SensorHeight"]):
            raise RegisterError(u3v.BAD_PARAMETER)
        self.values = values
        return None

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        self.read_out()
        return super().transmit(endpoint, size)

    def due(self, endpoint: int) -> float:
        if self._acquiring and not self.values["TriggerMode"]:
            self._expose()  # Without a trigger, the camera runs freely.
        return min(super().due(endpoint), self._busy_until if self._exposure and endpoint == STREAM_IN else math.inf)

    def read_out(self) -> None:
        """Digitise and queue the pending frame, if its exposure and read-out are over."""
        if self._exposure is None or self.clock.now() < self._busy_until:
            return
        (start, seconds), self._exposure = self._exposure, None
        values, form = self.values, self._format()
        x, y, width, height = (int(values[name]) for name in ("OffsetX", "OffsetY", "Width", "Height"))
        counts = self._collect(start, seconds)[y : y + height, x : x + width]
        payload = encode_pixels(self._digitise(counts, 2**form.depth - 1), form)
        stamped_at = start + seconds * ("finishes_exposure" in self.faults)
        stamp = self.timestamp_ns(stamped_at) // (8 if "odd_timestamps" in self.faults else 1)
        leader = u3v.Leader(0, u3v.IMAGE, stamp, form.code, width, height, x, y, 0)
        copies = int(values.get("AcquisitionBurstFrameCount", 1)) + self.faults.consume("stray_frame")
        for _ in range(0 if self.faults.consume("lost_frame") else copies):
            self.send_frame(leader, payload, self._busy_until)

    def _execute(self, command: str) -> None:
        self.read_out()
        if command != "TriggerSoftware":
            self._acquiring = command == "AcquisitionStart"
            self._ready_at = self.clock.now() + START_S * ("slow_start" in self.faults)
            if "finishes_exposure" not in self.faults:
                self._busy_until, self._exposure = 0.0, None
        elif self._acquiring and self.values["TriggerMode"] and not self.values["TriggerSource"]:
            self._expose()

    def _expose(self) -> None:
        """Begin an exposure, unless the camera is still busy, in which case it ignores the trigger."""
        now = self.clock.now()
        if self._exposure or now < self._ready_at or now < self._busy_until + REARM_S * ("slow_rearm" in self.faults):
            return
        seconds = 0.01 if self.values["ExposureAuto"] else self.values["ExposureTime"] / 1e6
        self._exposure = now, seconds
        self._busy_until = (
            now + seconds + self._rolling_readout_s + READOUT_S + LATE_S * self.faults.consume("late_frame")
        )

    def _digitise(self, counts: NDArray[np.float64], top: int) -> NDArray[np.uint16]:
        """Apply the gain, any non-linearity and sharpening, the bias, clipping at `top`, and gamma; then round."""
        values = self.values
        counts = counts * 10 ** (values["Gain"] / 20)
        if "nonlinear" in self.faults:
            counts = counts * (1 - NONLINEARITY * np.minimum(counts / top, 2))
        if values.get("ConvolutionMode") or values.get("Crispness"):
            beside = np.pad(counts, ((0, 0), (1, 1)), mode="edge")
            counts = counts + SHARPENING * (counts - (beside[:, :-2] + beside[:, 2:]) / 2)
        counts = np.minimum(np.maximum(counts + (self._bias_count + values["BlackLevel"]), 0), top)
        if values["Gamma"] != 1:
            counts = top * (counts / top) ** values["Gamma"]
        return np.rint(counts).astype(np.uint16)

    def _format(self) -> PixelFormat:
        return FORMATS_BY_CODE[int(self.values["PixelFormat"])]


def encode_pixels(image: NDArray[np.uint16], form: PixelFormat) -> bytes:
    """Pack an image into the payload bytes of a pixel format."""
    if form.stored_bits != 12:
        return image.astype(f"<u{form.stored_bits // 8}").tobytes()
    first, second = np.pad(image.ravel(), (0, image.size % 2)).reshape(-1, 2).T
    whole, nibble = (first % 256, first // 256) if form == FORMATS["Mono12p"] else (first // 16, first % 16)
    triples = np.stack([whole, nibble + 16 * (second % 16), second // 16], axis=-1)
    return triples.astype(np.uint8).tobytes()[: form.size(image.size)]
