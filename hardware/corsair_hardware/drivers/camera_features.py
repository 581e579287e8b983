"""Reads and sets a camera's GenICam features, and uses them to make it linear and triggered by software.

Features are reached through the camera's own XML, which the reference GenApi library interprets.
"""

import difflib
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from .. import thresholds
from ..errors import DeviceError, DeviceFault, LoadError, ProtocolError, SettingError, remedy_for
from ..interfaces import LEFT_ON
from ..settings.devices import DetectorSettings
from .u3v import ControlChannel

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # Its SWIG bindings warn on import.
    try:
        from genicam import genapi
    except ImportError as cause:
        raise LoadError(f"genicam, which cameras need, does not load ({cause}); {remedy_for(cause)}") from cause


# The default pixel format is the first of these that the camera offers.
FORMATS = ("Mono12", "Mono16", "Mono12p", "Mono12Packed", "Mono10", "Mono8")
TRIGGERS = ("FrameStart", "FrameBurstStart", "ExposureStart")

# These switches make the counts non-linear in the light, or make frames delayed or encoded.
# Makers name them differently, so they are found by words in their names.
_PROCESSING = re.compile(
    r"(Sharp|[Nn]oise|Defect|Correct|Gamma|LUT|Contrast|Convolution|HDR|Hue|Saturation|Shading|FlatField|ToneMap"
    r"|ColorTransformation|ColorProcess|Isp|Compression|Sequencer|AcquisitionFrameRate|TriggerDelay)"
    r"\w*(Enabled?|Mode)$|Auto$|^(TestPattern|TestImageSelector|ChunkModeActive)$"
)
# The master switch of an image processor. Turning it off locks the other switches, so it comes last. Once those are
# off, it does no harm if it stays on.
_MASTER = re.compile("ColorProcess|Isp")
_NEUTRAL = {"ExposureMode": "Timed", "Gamma": 1.0, "DigitalShift": 0}
# The other features that affect a frame. Their final values are recorded with each run.
_SHAPING = re.compile(
    r"^(Binning|Decimation|Reverse)|(ShutterMode|BitDepth|VideoMode|ReadoutMode|ConversionGain|ClampingEnable)$"
    r"|^(PixelFormat|Width|Height|Offset[XY]|Gain|BlackLevel|Trigger(Selector|Source|Mode|Delay))$"
)


class _Registers(genapi.AbstractPort):  # type: ignore[misc]
    """Gives GenApi access to the camera's memory through the control channel."""

    def __init__(self, control: ControlChannel) -> None:
        super().__init__()
        self._control = control

    def read(self, address: int, size: int) -> bytes:
        return self._control.read(address, size)

    def write(self, address: int, data: bytes) -> None:
        self._control.write(address, bytes(data))

    def get_access_mode(self) -> Any:
        return genapi.EAccessMode.RW


class CameraFeatures:
    """The GenICam features of one camera, by name.

    `get` and `set` also take `Feature[Choice]`, which means that feature while its selector is set to that choice.
    """

    def __init__(self, name: str, control: ControlChannel) -> None:
        self._name = name
        self._map = genapi.NodeMap()
        self._nodes: dict[str, Any] = {}
        with self._translating_errors("read its GenICam XML"):
            self._map.load_xml_from_string(control.read_xml())
            self._map.connect(_Registers(control), "Device")

    @cached_property
    def names(self) -> list[str]:
        """The names of all features in the XML. One XML may serve several models, so this camera may lack some."""
        with self._translating_errors("list its features"):
            return [node.node.name for node in self._map.nodes if node.node.is_feature()]

    def get(self, feature: str) -> Any:
        """Read a feature's value from the camera, bypassing GenApi's cache. Return None if the camera lacks it."""
        with self._selected(feature) as name, self._translating_errors(f"read {feature}"):
            node = self._node(name)
            has_value = node is not None and hasattr(node, "get_value") and genapi.is_readable(node)
            return node.get_value(False, True) if has_value else None

    def limits(self, feature: str) -> tuple[Any, Any]:
        node = self._required(feature)
        with self._translating_errors(f"read the limits of {feature}"):
            return node.min, node.max

    def nearest(self, feature: str, value: float) -> float:
        """Return the allowed value of a numeric feature that is nearest to `value`.

        Some cameras have integers, with a step, where the standard has floats.
        """
        node = self._required(feature)
        with self._translating_errors(f"read the limits of {feature}"):
            lowest, highest = node.min, node.max
            value = min(max(value, lowest), highest)
            if not isinstance(node, genapi.IInteger):
                return float(value)
            steps = min(round((value - lowest) / node.inc), (highest - lowest) // node.inc)
            return int(lowest + steps * node.inc)

    def choices(self, feature: str) -> tuple[str, ...]:
        """Return the values that an enumeration currently allows, or nothing if the feature is not an enumeration."""
        node = self._node(feature)
        with self._translating_errors(f"list the values of {feature}"):
            is_offered = isinstance(node, genapi.IEnumeration) and genapi.is_available(node)
            return tuple(node.symbolics) if is_offered else ()

    def variants(self, feature: str) -> list[str]:
        """Return `Feature[Choice]` for each choice of a feature's selector, or its bare name if there is no choice."""
        selector = self._selector(feature)
        choices = self.choices(selector) if selector and self.is_writable(selector) else ()
        return [f"{feature}[{choice}]" for choice in choices] if len(choices) > 1 else [feature]

    def set(self, feature: str, value: Any) -> None:
        """Set a feature, or execute a command if `value` is True. Raise a `SettingError` if that is not possible."""
        with self._selected(feature) as name, self._translating_errors(f"set {feature}"):
            node = self._required(name)
            if not genapi.is_writable(node):
                raise SettingError(self._name, f"cannot set {feature}, which this camera lacks or has locked")
            converted, allowed = self._convert(name, value)
            if converted is None:
                raise SettingError(self._name, f"cannot set {feature} to {value!r:.40}; it takes {allowed}")
            if self.is_command(name):
                node.execute(False)
            else:
                node.value = converted

    def try_set(self, feature: str, value: Any) -> None:
        """Set a feature if the camera has it and accepts the value, and otherwise do nothing."""
        if self._node(feature.partition("[")[0]) is not None:
            with suppress(SettingError, DeviceFault):
                self.set(feature, value)

    def is_writable(self, feature: str) -> bool:
        node = self._node(feature)
        with self._translating_errors(f"look up {feature}"):
            return node is not None and bool(genapi.is_writable(node))

    def is_switch(self, feature: str) -> bool:
        return isinstance(self._node(feature), genapi.IBoolean)

    def is_command(self, feature: str) -> bool:
        return isinstance(self._node(feature), genapi.ICommand)

    def execute(self, command: str) -> None:
        node = self._required(command)
        with self._translating_errors(f"execute {command}"):
            node.execute(False)

    def _convert(self, feature: str, value: Any) -> tuple[Any, str]:
        """Return `value` in the feature's own type, or None if it is not allowed, and a description of what is."""
        node = self._node(feature)
        if isinstance(node, genapi.IEnumeration):
            choices = self.choices(feature)
            return value if value in choices else None, ", ".join(choices)
        if isinstance(node, genapi.IBoolean):
            return value if isinstance(value, bool) else None, "true or false"
        if isinstance(node, genapi.ICommand):
            return value if value is True else None, "true, as it is a command"
        if isinstance(node, genapi.IString):
            return value if isinstance(value, str) else None, "text"
        if not isinstance(node, genapi.IInteger | genapi.IFloat):
            return None, "no value"
        is_integer = isinstance(node, genapi.IInteger)
        allowed = f"{node.min} to {node.max} in steps of {node.inc}" if is_integer else f"{node.min:g} to {node.max:g}"
        if isinstance(value, bool | str):
            return None, allowed
        self._check_steps(feature)
        nearest = self.nearest(feature, value)
        # The limits of a float may come from a formula, and be inexact.
        is_close = math.isclose(
            value, nearest, rel_tol=thresholds.FEATURE_RELATIVE_TOLERANCE, abs_tol=thresholds.FEATURE_ABSOLUTE_TOLERANCE
        )
        fits = nearest == value or (is_close and not is_integer)
        return nearest if fits else None, allowed

    def _check_steps(self, feature: str) -> None:
        """Raise a `DeviceFault` if a feature, or an integer behind it, has a step of 0.

        GenApi divides by that step in native code, which would kill the process.
        """
        node = self._node(feature)
        while node is not None:
            if isinstance(node, genapi.IInteger) and node.inc == 0:
                raise DeviceFault(self._name, f"gives {feature} a step of 0; power-cycle the camera")
            has_source = "pValue" in node.node.property_names
            node = self._node(node.node.get_property("pValue")[0]) if has_source else None

    def _selector(self, feature: str) -> str | None:
        node = self._required(feature)
        with self._translating_errors(f"look up {feature}"):
            selectors = [one.node.name for one in node.node.selecting_features if isinstance(one, genapi.IEnumeration)]
        return selectors[0] if selectors else None

    @contextmanager
    def _selected(self, feature: str) -> Iterator[str]:
        """Set the selector for `Feature[Choice]`, and yield the feature's bare name.

        The selector is restored afterwards, because it may select other features too.
        """
        name, _, choice = feature.removesuffix("]").partition("[")
        if not choice:
            yield name
            return
        selector = self._selector(name)
        if selector is None:
            raise SettingError(self._name, f"{name} has no selector; leave out [{choice}]")
        before = self.get(selector)
        self.set(selector, choice)
        try:
            yield name
        finally:
            self.try_set(selector, before)

    def _node(self, feature: str) -> Any:
        if feature not in self._nodes:
            with self._translating_errors(f"look up {feature}"):
                self._nodes[feature] = self._map.get_node(feature) if self._map.has_node(feature) else None
        return self._nodes[feature]

    def _required(self, feature: str) -> Any:
        """Return a feature's GenApi node, or raise a `SettingError` that suggests similar names."""
        node = self._node(feature)
        if node is None:
            similar = difflib.get_close_matches(feature, self.names, 3)
            advice = f"it has {', '.join(similar)}" if similar else "see its manual"
            raise SettingError(self._name, f"has no feature {feature}; {advice}")
        return node

    @contextmanager
    def _translating_errors(self, action: str) -> Iterator[None]:
        """Turn any exception of GenApi or its Python bindings into a `DeviceFault` that names the failed `action`."""
        try:
            yield
        except (DeviceError, ProtocolError):
            raise
        except Exception as error:
            reason = str(error).partition(" : ")[0]
            raise DeviceFault(self._name, f"cannot {action} ({reason}); power-cycle the camera") from error


def set_up(name: str, features: CameraFeatures, settings: DetectorSettings) -> dict[str, str]:
    """Turn image processing off, apply the bench's settings, and return the final values of the relevant features.

    Processing that could not be turned off is listed in the result, under the key `LEFT_ON`.
    """
    # A trigger that was left on would hold frames back, and hides some switches.
    for trigger in features.choices("TriggerSelector"):
        features.try_set(f"TriggerMode[{trigger}]", "Off")
    # The bench's own features come first, as binning changes the region's limits, and last, so that they hold.
    for feature, value in settings.features.items():
        if features.is_command(feature):
            features.set(feature, value)
        else:
            features.try_set(feature, value)
    switches = _turn_processing_off(features)
    _set_image(features, settings)
    switches |= _turn_processing_off(features)  # Some processing appears only in certain pixel formats.
    _set_trigger(name, features, settings.features.get("TriggerSelector"))
    for feature, value in settings.features.items():
        if not features.is_command(feature):
            features.set(feature, value)

    shaping = filter(_SHAPING.search, features.names)
    final = _read(features, [*shaping, *_NEUTRAL, *switches, *settings.features])
    wanted_on = {feature.partition("[")[0] for feature in settings.features}
    left_on = [
        switch
        for switch, off in switches.items()
        if final.get(switch, off) != off and switch.partition("[")[0] not in wanted_on and not _MASTER.search(switch)
    ]
    recorded = {feature: str(value) for feature, value in final.items()}
    return recorded | ({LEFT_ON: ", ".join(left_on)} if left_on else {})


def _turn_processing_off(features: CameraFeatures) -> dict[str, Any]:
    """Try to turn off every image-processing switch, and return each switch's name with its value for "off"."""
    switches: dict[str, Any] = {}
    for feature in sorted(filter(_PROCESSING.search, features.names), key=lambda name: bool(_MASTER.search(name))):
        with suppress(DeviceFault):  # The XML serves several models, and this one may refuse the register.
            if features.is_switch(feature) or "Off" in features.choices(feature):
                switches |= dict.fromkeys(features.variants(feature), False if features.is_switch(feature) else "Off")
    wanted = _NEUTRAL | switches
    for _ in range(2):  # One switch may be locked until another has been set.
        found = _read(features, list(wanted))
        wanted = {feature: value for feature, value in wanted.items() if found.get(feature) != value}
        for feature, value in wanted.items():
            features.try_set(feature, value)
    return switches


def _set_image(features: CameraFeatures, settings: DetectorSettings) -> None:
    """Set the pixel format, the region of interest, the gain and the black level."""
    offered = features.choices("PixelFormat")
    usable = [] if "pixel_format" in settings.model_fields_set else [form for form in FORMATS if form in offered]
    features.set("PixelFormat", usable[0] if usable else settings.pixel_format)
    for offset, size, axis in (("OffsetX", "Width", "x"), ("OffsetY", "Height", "y")):
        features.try_set(offset, 0)  # An old offset would limit the size.
        if settings.region is None:
            features.set(size, features.nearest(size, features.limits(size)[1]))
        else:
            features.set(size, getattr(settings.region, size.lower()))
            if start := getattr(settings.region, axis):
                features.set(offset, start)
    if settings.gain_db:
        features.set("Gain", settings.gain_db)
    elif features.is_writable("Gain"):
        features.set("Gain", features.nearest("Gain", 0))
    if settings.black_level is not None:
        features.set("BlackLevel", settings.black_level)


def _set_trigger(name: str, features: CameraFeatures, chosen: Any) -> None:
    """Make each software trigger start one frame, through the `chosen` trigger or else the first standard one."""
    features.set("AcquisitionMode", "Continuous")
    offered = features.choices("TriggerSelector")
    chosen = chosen or next((trigger for trigger in TRIGGERS if trigger in offered), None)
    if chosen is None:
        raise SettingError(
            name,
            f"has none of the triggers {', '.join(TRIGGERS)}; name the one that starts a frame "
            f"({', '.join(offered) or 'it offers none'}) as TriggerSelector in features",
        )
    features.set("TriggerSelector", chosen)
    features.try_set("AcquisitionBurstFrameCount", 1)
    features.set("TriggerSource", "Software")
    features.set("TriggerMode", "On")
    if _read(features, ["TriggerDelay"]).get("TriggerDelay"):
        features.try_set("TriggerDelay", 0)


def _read(features: CameraFeatures, names: list[str]) -> dict[str, Any]:
    """Return the values of the named features, leaving out those that cannot be read."""
    values = {}
    for feature in dict.fromkeys(names):
        with suppress(DeviceFault, SettingError):
            values[feature] = features.get(feature)
    return {feature: value for feature, value in values.items() if value is not None}
