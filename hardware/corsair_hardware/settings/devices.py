"""The tables of a bench file that describe devices: [stages.NAME], [detector] and [emulator]."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .light import Light, LightSettings
from .table import SettingsTable

OPTICS = ("cu_lp", "cu_wp", "pol_wp", "pol_lp")
"""The polarising elements, in the order that the light meets them."""

Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
"""A serial number or an address, which people also type without quotes."""

_FEATURES_WITH_KEYS = {"ExposureTime": "the plan's exposure_s", "PixelFormat": "pixel_format"}
_DIAL = {"driver", "zero_deg", "direction", "symmetry_deg", "positions_deg"}
_MOTOR = _DIAL | {"serial", "velocity_deg_s", "tolerance_deg"}
_STAGE_KEYS = {None: {"fixed_deg"}, "manual": _DIAL, "apt": _MOTOR | {"stage"}, "elliptec": _MOTOR | {"address"}}
_DETECTOR = {"driver", "serial", "saturation_count"}
_CAMERA = {"region", "pixel_format", "gain_db", "black_level", "electrons_per_count", "read_noise_e", "features"}
_DETECTOR_KEYS = {"usb3vision": _DETECTOR | _CAMERA, "pm100": _DETECTOR | {"wavelength_nm", "range_w"}}


def _check_keys(table: "StageSettings | DetectorSettings", used: set[str] | None) -> None:
    """Hold a table to the keys that its driver uses. Those of other packages' drivers are not known: None."""
    if used is None:
        return
    may_be_empty = isinstance(table, DetectorSettings)  # some meters have none
    if "serial" in used and (table.serial is None or not (table.serial or may_be_empty)):
        raise ValueError("give the serial number, which `corsair doctor` lists")
    if unused := [key for key in table.model_dump(exclude_defaults=True) if key not in used]:
        user = f"the {table.driver} driver" if table.driver else "a fixed element"
        raise ValueError(f"{user} does not use {', '.join(unused)}; delete that")


def _check_feature(feature: str, value: Any) -> None:
    if not re.fullmatch(r"[A-Za-z_]\w*(\[\w+\])?", feature, re.ASCII):
        raise ValueError(f'{feature!r:.60} is no name of a feature; write it as Gamma, or "Gain[Red]" with a selector')
    if feature in _FEATURES_WITH_KEYS:
        raise ValueError(f"features cannot set {feature}; use {_FEATURES_WITH_KEYS[feature]}")
    is_number = isinstance(value, int | float) and -(2**63) <= value < 2**63 and math.isfinite(value)
    if not (is_number or isinstance(value, str)):
        raise ValueError(f"the feature {feature} needs true, false, a number or text")


class StageSettings(SettingsTable):
    """One rotating element: on a motor, turned by hand, or fixed."""

    driver: str | None = None
    serial: Text | None = None
    address: Annotated[Text, Field(pattern="^[0-9A-F]$")] = "0"
    stage: Literal["PRM1-Z8"] | None = None
    fixed_deg: float | None = None
    zero_deg: float = 0.0
    direction: Literal[1, -1] = 1
    symmetry_deg: Literal[0, 180, 360] | None = None
    velocity_deg_s: float | None = Field(default=None, ge=0.01)
    tolerance_deg: float | None = Field(default=None, gt=0, le=10)
    positions_deg: dict[Light, float] = Field(default={"lamp": 0.0, "sky": 120.0, "dark": 240.0})
    options: dict[str, Any] = Field(default={})

    @model_validator(mode="after")
    def _is_driven_or_fixed(self) -> Self:
        if (self.driver is None) == (self.fixed_deg is None):
            raise ValueError('give either driver ("apt", "elliptec", "manual") or fixed_deg')
        _check_keys(self, _STAGE_KEYS.get(self.driver))
        return self


class Region(SettingsTable):
    """The part of the sensor that is read, in pixels."""

    x: int = Field(default=0, ge=0)
    y: int = Field(default=0, ge=0)
    width: int = Field(gt=0, le=16384)
    height: int = Field(gt=0, le=16384)


class DetectorSettings(SettingsTable):
    """The camera or power meter."""

    driver: str
    serial: Text | None = None
    region: Region | None = None
    pixel_format: Literal["Mono8", "Mono10", "Mono12", "Mono16", "Mono12p", "Mono12Packed"] = "Mono12"
    gain_db: float = 0.0
    black_level: float | None = None
    wavelength_nm: float | None = Field(default=None, gt=0)
    range_w: float | None = Field(default=None, gt=0)
    electrons_per_count: float = Field(default=1.0, gt=0)
    read_noise_e: float = Field(default=0.0, ge=0)
    saturation_count: float | None = Field(default=None, gt=0)
    features: dict[str, Any] = Field(default={}, max_length=200)
    options: dict[str, Any] = Field(default={})

    @model_validator(mode="after")
    def _suits_its_driver(self) -> Self:
        _check_keys(self, _DETECTOR_KEYS.get(self.driver))
        for feature, value in self.features.items():
            _check_feature(feature, value)
        return self


FaultKind = Literal[
    # Any device.
    "unplug", "silence", "permission", "claimed",
    # Either detector.
    "finishes_exposure",
    # APT.
    "zero_velocity", "zero_home_velocity", "lost_completion", "far_from_home", "stuck_limit", "off_target",
    "enable_hang", "stall", "overrun", "linear_stage", "no_stage", "sluggish",
    # Elliptec.
    "mechanical_timeout",
    # PM100.
    "stuck_query", "autosuspend", "left_in_delta_mode", "left_filtering",
    # USB3 Vision.
    "halted_stream", "killed_streaming", "slow_boot", "mid_frame", "usb2", "usbfs_limit", "odd_zip",
    "stray_frame", "lost_frame", "late_frame", "slow_rearm", "odd_timestamps", "nonlinear",
    # USB3 Vision, and only from the start, as they change its XML.
    "integer_nodes", "burst_trigger", "exposure_trigger", "no_mono12", "rolling_shutter", "sharpening",
    "unknown_filter",
]  # fmt: skip


class Fault(SettingsTable):
    """A fault of an emulated device, which sets in after that device has seen `after` USB transfers."""

    device: str
    kind: FaultKind
    after: int = Field(default=0, ge=0)
    duration_s: float | None = Field(default=None, gt=0)
    """How long it lasts on the emulator's clock or the real one, if nothing cures it sooner. None is for ever."""


class EmulatorSettings(LightSettings):
    """The emulated bench, which takes the place of the USB bus."""

    speed: float = Field(default=1.0, ge=1, allow_inf_nan=True)
    seed: int = Field(default=0, ge=0)
    bias_count: float = Field(default=100.0, ge=0)
    angle_jitter_deg: float = Field(default=0.0, ge=0)
    usb_latency_s: float = Field(default=0.0005, ge=0, le=0.1)
    speed_ripple: float = Field(default=0.01, ge=0, le=0.5)
    lag_s: float = Field(default=0.0, ge=0, le=1)
    models: dict[str, str] = Field(default={})
    unplug_dir: str | None = None
    faults: list[Fault] = Field(default=[])
