"""A camera's features by their standard names, through its own XML and the reference GenApi."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import DeviceFault, SettingError
from ..settings import DetectorSettings
from .u3v_control import Control

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # from its SWIG bindings
    from genicam import genapi

# Whatever would make counts other than proportional to light, or frames other than plain images.
PLAIN = {
    "ExposureMode": "Timed",
    "ExposureAuto": "Off",
    "GainAuto": "Off",
    "BlackLevelAuto": "Off",
    "GammaEnable": False,
    "Gamma": 1.0,
    "LUTEnable": False,
    "SharpeningEnable": False,
    "TestPattern": "Off",
    "TestImageSelector": "Off",
    "ChunkModeActive": False,
    "ImageCompressionMode": "Off",
    "AcquisitionFrameRateEnable": False,
}


class _Registers(genapi.AbstractPort):  # type: ignore[misc]
    def __init__(self, control: Control) -> None:
        super().__init__()
        self._control = control

    def read(self, address: int, size: int) -> bytes:
        return self._control.read(address, size)

    def write(self, address: int, data: bytes) -> None:
        self._control.write(address, bytes(data))

    def get_access_mode(self) -> Any:
        return genapi.EAccessMode.RW


class Features:
    def __init__(self, name: str, control: Control) -> None:
        self._name = name
        self._map = genapi.NodeMap()
        self._nodes: dict[str, Any] = {}
        with self._typed("read its GenICam XML"):
            self._map.load_xml_from_string(control.read_xml())
            self._map.connect(_Registers(control), "Device")

    def configure(self, settings: DetectorSettings) -> None:
        """Make the camera linear and triggered by software, with the bench's format, region and gain."""
        for feature, value in PLAIN.items():
            self.offer(feature, value)
        self.set("PixelFormat", settings.pixel_format)
        for offset, size, axis in (("OffsetX", "Width", "x"), ("OffsetY", "Height", "y")):
            self.offer(offset, 0)  # an old offset would limit the size
            if settings.region is None:
                self.set(size, self.limits(size)[1])
            else:
                self.set(size, getattr(settings.region, size.lower()))
                if start := getattr(settings.region, axis):
                    self.set(offset, start)
        if settings.gain_db or self.is_writable("Gain"):
            self.set("Gain", settings.gain_db)
        if settings.black_level is not None:
            self.set("BlackLevel", settings.black_level)
        self.set("AcquisitionMode", "Continuous")
        for trigger in self._choices("TriggerSelector"):  # any other that is left on would hold frames back
            self.set("TriggerSelector", trigger)
            self.offer("TriggerMode", "Off")
        self.set("TriggerSelector", "FrameStart")
        self.set("TriggerSource", "Software")
        self.set("TriggerMode", "On")

    def get(self, feature: str) -> Any:
        """A feature's value, read afresh; None if the camera lacks it."""
        node = self._node(feature)
        with self._typed(f"read {feature}"):
            return node.get_value(False, True) if node is not None and genapi.is_readable(node) else None

    def limits(self, feature: str) -> tuple[Any, Any]:
        node = self._required(feature)
        with self._typed(f"read the limits of {feature}"):
            return node.min, node.max

    def set(self, feature: str, value: Any) -> None:
        node = self._required(feature)
        with self._typed(f"set {feature}"):
            if isinstance(value, str):
                allowed, valid = ", ".join(self._choices(feature)), value in self._choices(feature)
            elif isinstance(node, genapi.IInteger):
                allowed = f"{node.min} to {node.max} in steps of {node.inc}"
                valid = node.min <= value <= node.max and (value - node.min) % node.inc == 0
            elif isinstance(node, genapi.IFloat):
                allowed = f"{node.min:g} to {node.max:g}"
                nearest = min(max(value, node.min), node.max)  # limits that come from a formula are inexact
                valid, value = math.isclose(value, nearest, rel_tol=1e-6, abs_tol=1e-3), nearest
            else:
                allowed, valid = "", True
            if not valid:
                raise SettingError(self._name, f"cannot set {feature} as asked; it takes {allowed}")
            node.value = value

    def offer(self, feature: str, value: Any) -> None:
        """Set a feature, if the camera has it and takes the value."""
        try:
            if self.is_writable(feature):
                self.set(feature, value)
        except SettingError:
            pass

    def is_writable(self, feature: str) -> bool:
        node = self._node(feature)
        with self._typed(f"look up {feature}"):
            return node is not None and bool(genapi.is_writable(node))

    def execute(self, command: str) -> None:
        node = self._required(command)
        with self._typed(f"execute {command}"):
            node.execute(False)

    def _choices(self, feature: str) -> tuple[str, ...]:
        node = self._required(feature)
        with self._typed(f"list the values of {feature}"):
            return tuple(node.symbolics)

    def _node(self, feature: str) -> Any:
        if feature not in self._nodes:
            try:
                self._nodes[feature] = self._map.get_node(feature)
            except genapi.LogicalErrorException:
                self._nodes[feature] = None
        return self._nodes[feature]

    def _required(self, feature: str) -> Any:
        node = self._node(feature)
        if node is None:
            raise SettingError(self._name, f"has no standard feature {feature}; it needs a driver of its own")
        return node

    @contextmanager
    def _typed(self, action: str) -> Iterator[None]:
        try:
            yield
        except genapi.GenericException as error:
            reason = str(error).partition(" : ")[0]
            raise DeviceFault(self._name, f"cannot {action} ({reason}); power-cycle the camera") from error
