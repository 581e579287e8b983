"""The tables of a bench file that describe devices: [stages.NAME], [detector] and [emulator]."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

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
_CAMERA = {
    "region", "pixel_format", "gain_db", "black_level", "electrons_per_count", "read_noise_e", "features",
    "rolling_readout_s",
}  # fmt: skip
_DETECTOR_KEYS = {"usb3vision": _DETECTOR | _CAMERA, "pm100": _DETECTOR | {"wavelength_nm", "range_w"}}


def _check_keys(table: "StageSettings | DetectorSettings", used: set[str] | None) -> None:
    """Raise a ValueError if a table lacks its serial number, or sets a key that is not in `used`.

    `used` is None for a driver from another package, whose keys are unknown and so are not checked.
    """
    if used is None:
        return
    may_be_empty = isinstance(table, DetectorSettings)  # Some power meters have an empty serial number.
    if "serial" in used and (table.serial is None or not (table.serial or may_be_empty)):
        raise ValueError("give the serial number, which `corsair doctor` lists")
    if unused := [key for key in table.model_dump(exclude_defaults=True) if key not in used]:
        user = f"the {table.driver} driver" if table.driver else "a fixed element"
        raise ValueError(f"{user} does not use {', '.join(unused)}; delete that")


def _check_feature(feature: str, value: Any) -> None:
    """Raise a ValueError unless an entry of `features` has a name and a value that a GenICam camera could take."""
    if not re.fullmatch(r"[A-Za-z_]\w*(\[\w+\])?", feature, re.ASCII):
        raise ValueError(f'{feature!r:.60} is no name of a feature; write it as Gamma, or "Gain[Red]" with a selector')
    if feature in _FEATURES_WITH_KEYS:
        raise ValueError(f"features cannot set {feature}; use {_FEATURES_WITH_KEYS[feature]}")
    is_number = isinstance(value, int | float) and -(2**63) <= value < 2**63 and math.isfinite(value)
    if not (is_number or isinstance(value, str)):
        raise ValueError(f"the feature {feature} needs true, false, a number or text")


class StageSettings(SettingsTable):
    """The table `[stages.NAME]`: one rotating element, which is motorised, turned by hand, or fixed.

    Attributes
    ----------
    driver
        "apt", "elliptec", "manual", or a driver from another package. Give either this or `fixed_deg`.
    serial, address
        The USB serial number, and the address of an Elliptec unit on its bus.
    stage
        "PRM1-Z8" overrules what an APT controller says is on its cable.
    fixed_deg
        The angle of an element that cannot be turned.
    zero_deg, direction
        The motor's angle is `zero_deg` + `direction` × the element's angle.
    symmetry_deg
        The period after which the element's angles are equivalent, or 0 if none are.
    velocity_deg_s, tolerance_deg
        The speed of a move, and how far from its target it may end. The driver supplies the defaults.
    positions_deg
        For the selector, the angle at which it passes each kind of light.
    options
        The keys of a driver from another package.

    Examples
    --------
    >>> StageSettings(driver="apt", serial=55000001, zero_deg=12.5).serial
    '55000001'
    """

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
    """The region of interest of the sensor, which is the part that is read out, in pixels."""

    x: int = Field(default=0, ge=0)
    y: int = Field(default=0, ge=0)
    width: int = Field(gt=0, le=16384)
    height: int = Field(gt=0, le=16384)


class DetectorSettings(SettingsTable):
    """The table `[detector]`: the camera or power meter. A key that the driver would not use is refused.

    Attributes
    ----------
    driver, serial
        "usb3vision", "pm100" or a driver from another package, and the USB serial number.
    region, pixel_format, gain_db, black_level
        The camera's settings. By default it reads the whole sensor, and its black level is left as found.
    wavelength_nm, range_w
        The power meter's correction wavelength and fixed range. By default the range is automatic.
    electrons_per_count, read_noise_e
        The camera's measured gain and read noise, from which the analysis computes its errors.
    saturation_count
        Frames with a pixel at or above this value are flagged as saturated.
    rolling_readout_s
        The time from the start of the first row's exposure to that of the last. Row r of n starts
        `rolling_readout_s` × r / (n - 1) after the first, whose time and angles a frame records.
    features
        GenICam features by name, which overrule the driver's own choices.
    options
        The keys of a driver from another package.

    Examples
    --------
    >>> camera = DetectorSettings(driver="usb3vision", serial="21663585", region={"width": 120, "height": 64})
    >>> camera.region
    Region(x=0, y=0, width=120, height=64)
    """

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
    rolling_readout_s: float | None = Field(default=None, ge=0, le=600)
    features: dict[str, Any] = Field(default={}, max_length=200)
    options: dict[str, Any] = Field(default={})

    @model_validator(mode="after")
    def _suits_its_driver(self) -> Self:
        _check_keys(self, _DETECTOR_KEYS.get(self.driver))
        for feature, value in self.features.items():
            _check_feature(feature, value)
        return self

    @model_serializer(mode="wrap")
    def _omit_unstated_readout(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out a read-out time that is not stated, so that the table equals the one that earlier runs stored."""
        return {key: value for key, value in serialize(self).items() if (key, value) != ("rolling_readout_s", None)}


FaultKind = Literal[
    # Faults of any device.
    "unplug", "silence", "permission", "claimed",
    # Faults of a camera or a power meter.
    "finishes_exposure",
    # Faults of an APT controller.
    "zero_velocity", "zero_home_velocity", "lost_completion", "far_from_home", "stuck_limit", "off_target",
    "enable_hang", "stall", "overrun", "linear_stage", "no_stage", "sluggish", "opposite_sense",
    # Faults of an Elliptec unit.
    "mechanical_timeout",
    # Faults of a power meter.
    "stuck_query", "autosuspend", "left_in_delta_mode", "left_filtering",
    # Faults of a camera.
    "halted_stream", "killed_streaming", "slow_boot", "mid_frame", "usb2", "usbfs_limit", "odd_zip",
    "stray_frame", "lost_frame", "late_frame", "slow_rearm", "odd_timestamps", "nonlinear", "slow_start",
    # These change a camera's XML, and so work only if present from the start.
    "integer_nodes", "burst_trigger", "exposure_trigger", "no_mono12", "rolling_shutter", "sharpening",
    "unknown_filter",
]  # fmt: skip


class Fault(SettingsTable):
    """A fault of an emulated device, which sets in after that device has seen `after` USB transfers.

    Most kinds were reported by users of other software. With each is what our drivers do about it.

    - Any device: `unplug`, `silence`, `permission` and `claimed`. With `overrun`, a serial line loses a byte.
    - An APT stage stays put (`zero_velocity`), never ends homing (`zero_home_velocity`) or hangs when it is enabled
      (`enable_hang`), which are all avoided. It sends no message when a move ends (`lost_completion`), which costs 1 s,
      or homes by a whole turn (`far_from_home`). A `stuck_limit` switch, a latched `stall`, and a move that ends
      `off_target` beyond the tolerance are faults. It may reach only 80 % of its speed (`sluggish`), swap its two
      directions (`opposite_sense`), or name a `linear_stage` or `no_stage`.
    - An ELL14 stops short (`mechanical_timeout`), and is moved again.
    - A power meter is stuck after a timeout (`stuck_query`), and is asked again. It is silent after idling
      (`autosuspend`), which the udev rules prevent. It may have been `left_in_delta_mode` or `left_filtering`.
    - A camera gives no frames after a replug (`halted_stream`), begins in `mid_frame`, or gives incomplete frames
      (`usb2`), a `stray_frame`, a `lost_frame` or a `late_frame`; the frame is then taken again. It is opened as it
      starts (`slow_boot`), or needs a power cycle (`killed_streaming`). Transfers shrink under a `usbfs_limit`, and XML
      in an `odd_zip` is read all the same. It may be 3 % `nonlinear`, have `odd_timestamps`, or ignore a trigger just
      after a frame (`slow_rearm`) or after the start (`slow_start`).
    - With `finishes_exposure`, nothing ends an exposure early.
    - These change a camera's XML, and so must be present from the start: `integer_nodes`, `burst_trigger`,
      `exposure_trigger`, `no_mono12`, `rolling_shutter`, `sharpening` and `unknown_filter`.
    """

    device: str
    kind: FaultKind
    after: int = Field(default=0, ge=0)
    duration_s: float | None = Field(default=None, gt=0)
    """The fault ends after so long on the emulator's clock or the real one, if not cured sooner. None means never."""


class EmulatorSettings(LightSettings):
    """The table `[emulator]`, which replaces the USB bus with emulated devices.

    Attributes
    ----------
    speed
        Waits are this many times shorter than in real time, and infinity skips them. Stored times follow this clock.
        Above 1, computing takes no time on it, and only 5 s or more of idleness count.
    seed
        The seed of the noise, jitter and latency, and of the motors' starting angles.
    bias_count
        The camera's level in the dark.
    angle_jitter_deg
        The standard deviation of an angle error that is drawn at each move of an optic, and that no encoder sees.
    usb_latency_s
        The mean duration of a bulk transfer.
    speed_ripple, lag_s
        The relative ripple in the speed of a turning stage, and the time by which an element trails its encoder.
    rolling_readout_s
        The camera's true rolling read-out. By default it is the one that `[detector]` states.
    models
        The model to emulate, by the name of an APT stage (KDC101, TDC001, K10CR1, K10CR2 or SCC201) or of a power meter
        (PM100D, PM100A, PM101, PM102, PM103, PM400 or PM16).
    unplug_dir
        A device is unplugged while this folder holds a file of its name.
    faults
        The faults to inject.

    Examples
    --------
    >>> EmulatorSettings(seed=1, truth={"pol_retardance_deg": 127}).truth.pol_retardance_deg
    127.0
    """

    speed: float = Field(default=1.0, ge=1, allow_inf_nan=True)
    seed: int = Field(default=0, ge=0)
    bias_count: float = Field(default=100.0, ge=0)
    angle_jitter_deg: float = Field(default=0.0, ge=0)
    usb_latency_s: float = Field(default=0.0005, ge=0, le=0.1)
    speed_ripple: float = Field(default=0.01, ge=0, le=0.5)
    lag_s: float = Field(default=0.0, ge=0, le=1)
    rolling_readout_s: float | None = Field(default=None, ge=0, le=600)
    models: dict[str, str] = Field(default={})
    unplug_dir: str | None = None
    faults: list[Fault] = Field(default=[])
