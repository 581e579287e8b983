"""A camera's features by name, through its own XML and the reference GenApi."""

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
    warnings.simplefilter("ignore", DeprecationWarning)  # from its SWIG bindings
    try:
        from genicam import genapi
    except ImportError as cause:
        raise LoadError(f"genicam, which cameras need, does not load ({cause}); {remedy_for(cause)}") from cause


FORMATS = ("Mono12", "Mono16", "Mono12p", "Mono12Packed", "Mono10", "Mono8")  # the default is the first on offer
TRIGGERS = ("FrameStart", "FrameBurstStart", "ExposureStart")

# Switches of whatever makes counts other than proportional to light, or frames other than plain and prompt.
# Makers name them differently, so they are found by their words.
_PROCESSING = re.compile(
    r"(Sharp|[Nn]oise|Defect|Correct|Gamma|LUT|Contrast|Convolution|HDR|Hue|Saturation|Shading|FlatField|ToneMap"
    r"|ColorTransformation|ColorProcess|Isp|Compression|Sequencer|AcquisitionFrameRate|TriggerDelay)"
    r"\w*(Enabled?|Mode)$|Auto$|^(TestPattern|TestImageSelector|ChunkModeActive)$"
)
# Of a whole image processor. Once it is off the other switches are locked, and with those off it may stay on.
_MASTER = re.compile("ColorProcess|Isp")
_NEUTRAL = {"ExposureMode": "Timed", "Gamma": 1.0, "DigitalShift": 0}
# What else shapes a frame. It is left as found unless the bench sets it, and recorded.
_SHAPING = re.compile(
    r"^(Binning|Decimation|Reverse)|(ShutterMode|BitDepth|VideoMode|ReadoutMode|ConversionGain|ClampingEnable)$"
    r"|^(PixelFormat|Width|Height|Offset[XY]|Gain|BlackLevel|Trigger(Selector|Source|Mode|Delay))$"
)


class _Registers(genapi.AbstractPort):  # type: ignore[misc]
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
    """`get` and `set` also take `Feature[Choice]`: the feature while its selector is at that choice."""

    def __init__(self, name: str, control: ControlChannel) -> None:
        self._name = name
        self._map = genapi.NodeMap()
        self._nodes: dict[str, Any] = {}
        with self._translating_errors("read its GenICam XML"):
            self._map.load_xml_from_string(control.read_xml())
            self._map.connect(_Registers(control), "Device")

    @cached_property
    def names(self) -> list[str]:
        """Those that the XML offers to users. This camera may lack some."""
        with self._translating_errors("list its features"):
            return [node.node.name for node in self._map.nodes if node.node.is_feature()]

    def get(self, feature: str) -> Any:
        """A feature's value, read afresh; None if the camera lacks it."""
        with self._selected(feature) as name, self._translating_errors(f"read {feature}"):
            node = self._node(name)
            has_value = node is not None and hasattr(node, "get_value") and genapi.is_readable(node)
            return node.get_value(False, True) if has_value else None

    def limits(self, feature: str) -> tuple[Any, Any]:
        node = self._required(feature)
        with self._translating_errors(f"read the limits of {feature}"):
            return node.min, node.max

    def nearest(self, feature: str, value: float) -> float:
        """The nearest value that a number takes. Some cameras have integers where the standard has floats."""
        node = self._required(feature)
        with self._translating_errors(f"read the limits of {feature}"):
            lowest, highest = node.min, node.max
            value = min(max(value, lowest), highest)
            if not isinstance(node, genapi.IInteger):
                return float(value)
            steps = min(round((value - lowest) / node.inc), (highest - lowest) // node.inc)
            return int(lowest + steps * node.inc)

    def choices(self, feature: str) -> tuple[str, ...]:
        """The values that an enumeration takes at present. Anything else has none."""
        node = self._node(feature)
        with self._translating_errors(f"list the values of {feature}"):
            is_offered = isinstance(node, genapi.IEnumeration) and genapi.is_available(node)
            return tuple(node.symbolics) if is_offered else ()

    def variants(self, feature: str) -> list[str]:
        """A feature once for each choice of its selector."""
        selector = self._selector(feature)
        choices = self.choices(selector) if selector and self.is_writable(selector) else ()
        return [f"{feature}[{choice}]" for choice in choices] if len(choices) > 1 else [feature]

    def set(self, feature: str, value: Any) -> None:
        """Set a feature, or with True carry out a command."""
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
        """Set a feature, if the camera has it and takes the value."""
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
        """A value in the feature's own type, or None if it does not fit, and what would fit."""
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
        """GenApi divides by the step of each integer that a value passes through, and 0 would kill the process."""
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
        """Yield the bare name. The selector is put back, since it may select other features too."""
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
        node = self._node(feature)
        if node is None:
            similar = difflib.get_close_matches(feature, self.names, 3)
            advice = f"it has {', '.join(similar)}" if similar else "see its manual"
            raise SettingError(self._name, f"has no feature {feature}; {advice}")
        return node

    @contextmanager
    def _translating_errors(self, action: str) -> Iterator[None]:
        """Besides GenApi's own exceptions, its bindings raise Python's."""
        try:
            yield
        except (DeviceError, ProtocolError):
            raise
        except Exception as error:
            reason = str(error).partition(" : ")[0]
            raise DeviceFault(self._name, f"cannot {action} ({reason}); power-cycle the camera") from error


def set_up(name: str, features: CameraFeatures, settings: DetectorSettings) -> dict[str, str]:
    """Apply the bench's settings, and return the values that the camera ends with."""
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
    switches |= _turn_processing_off(features)  # some is offered in one pixel format and not in another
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
    """Returns each switch, with the value at which it is off."""
    switches: dict[str, Any] = {}
    for feature in sorted(filter(_PROCESSING.search, features.names), key=lambda name: bool(_MASTER.search(name))):
        with suppress(DeviceFault):  # the XML serves several models, and this one may refuse the register
            if features.is_switch(feature) or "Off" in features.choices(feature):
                switches |= dict.fromkeys(features.variants(feature), False if features.is_switch(feature) else "Off")
    wanted = _NEUTRAL | switches
    for _ in range(2):  # one may be locked until another has been set
        found = _read(features, list(wanted))
        wanted = {feature: value for feature, value in wanted.items() if found.get(feature) != value}
        for feature, value in wanted.items():
            features.try_set(feature, value)
    return switches


def _set_image(features: CameraFeatures, settings: DetectorSettings) -> None:
    offered = features.choices("PixelFormat")
    usable = [] if "pixel_format" in settings.model_fields_set else [form for form in FORMATS if form in offered]
    features.set("PixelFormat", usable[0] if usable else settings.pixel_format)
    for offset, size, axis in (("OffsetX", "Width", "x"), ("OffsetY", "Height", "y")):
        features.try_set(offset, 0)  # an old offset would limit the size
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
    """The values of those that can be read."""
    values = {}
    for feature in dict.fromkeys(names):
        with suppress(DeviceFault, SettingError):
            values[feature] = features.get(feature)
    return {feature: value for feature, value in values.items() if value is not None}
