"""Making a camera linear and triggered by software, whatever its maker calls things."""

import re
from contextlib import suppress
from typing import Any

from ..errors import DeviceFault, SettingError
from ..interfaces import LEFT_ON
from ..settings import DetectorSettings
from .features import Features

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


def set_up(name: str, features: Features, settings: DetectorSettings) -> dict[str, str]:
    """Apply the bench's settings, and return the values that the camera ends with."""
    # A trigger that was left on would hold frames back, and hides some switches.
    for trigger in features.choices("TriggerSelector"):
        features.offer(f"TriggerMode[{trigger}]", "Off")
    # The bench's own features come first, as binning changes the region's limits, and last, so that they hold.
    for feature, value in settings.features.items():
        if features.is_command(feature):
            features.set(feature, value)
        else:
            features.offer(feature, value)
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


def _turn_processing_off(features: Features) -> dict[str, Any]:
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
            features.offer(feature, value)
    return switches


def _set_image(features: Features, settings: DetectorSettings) -> None:
    offered = features.choices("PixelFormat")
    usable = [] if "pixel_format" in settings.model_fields_set else [form for form in FORMATS if form in offered]
    features.set("PixelFormat", usable[0] if usable else settings.pixel_format)
    for offset, size, axis in (("OffsetX", "Width", "x"), ("OffsetY", "Height", "y")):
        features.offer(offset, 0)  # an old offset would limit the size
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


def _set_trigger(name: str, features: Features, chosen: Any) -> None:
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
    features.offer("AcquisitionBurstFrameCount", 1)
    features.set("TriggerSource", "Software")
    features.set("TriggerMode", "On")
    if _read(features, ["TriggerDelay"]).get("TriggerDelay"):
        features.offer("TriggerDelay", 0)


def _read(features: Features, names: list[str]) -> dict[str, Any]:
    """The values of those that can be read."""
    values = {}
    for feature in dict.fromkeys(names):
        with suppress(DeviceFault, SettingError):
            values[feature] = features.get(feature)
    return {feature: value for feature, value in values.items() if value is not None}
