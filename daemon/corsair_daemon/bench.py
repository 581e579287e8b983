"""The bench file: the daemon's settings, the devices, and where a frame lies on the sky."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from corsair_hardware import DetectorSettings, EmulatorSettings, StageSettings

from . import addresses
from .geometry import Geometry
from .tomlfile import read_toml
from .validation import Table, validate


def _address(address: str) -> str:
    addresses.resolve(address, Path())
    return address


Address = Annotated[str, AfterValidator(_address)]
PathText = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class DaemonSettings(Table):
    """The [daemon] table. Paths are relative to the bench file."""

    data_dir: PathText = "data"
    boot_plan: PathText | None = None
    control: Address = addresses.CONTROL
    telemetry: Address = addresses.TELEMETRY
    images: Address = addresses.IMAGES
    recorder: Address | None = None
    mirror: Address | None = None
    key: PathText | None = None
    allowed_keys: list[PathText] = Field(default=[], max_length=1000)
    recorder_key: PathText | None = None
    buffer_mb: float = Field(default=256.0, gt=0, le=1e6)
    min_free_mb: float = Field(default=500.0, ge=0, le=1e12)
    frames_per_run: int = Field(default=100_000, gt=0, le=10**9)
    preview_pixels: int = Field(default=32, ge=1, le=512)
    preview_interval_s: float = Field(default=1.0, ge=0.05)

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        addresses.require_keys(self.control, bool(self.key and self.allowed_keys), "set key and allowed_keys")
        if self.recorder:
            addresses.require_keys(self.recorder, bool(self.key and self.recorder_key), "set key and recorder_key")
        if self.mirror:
            addresses.require_keys(self.mirror, bool(self.key and self.allowed_keys), "set key and allowed_keys")
        if (self.allowed_keys or self.recorder_key) and not self.key:
            raise ValueError("allowed_keys and recorder_key need key, the daemon's own .key_secret file")
        used = [each for each in (self.control, self.telemetry, self.images, self.recorder, self.mirror) if each]
        if len(set(used)) < len(used):
            raise ValueError("control, telemetry, images, recorder and mirror each need an address of their own")
        return self


class Stages(Table):
    """The [stages] tables, in the order that the light meets them."""

    scan: StageSettings | None = None
    selector: StageSettings | None = None
    cu_lp: StageSettings
    cu_wp: StageSettings
    pol_wp: StageSettings
    pol_lp: StageSettings

    @field_validator("selector")
    @classmethod
    def _an_operator_can_give_any_light(cls, selector: StageSettings | None) -> StageSettings | None:
        """An operator is asked for a light by its name, so the places need not be listed."""
        if selector is None or selector.driver != "manual" or "positions_deg" in selector.model_fields_set:
            return selector
        return selector.model_copy(update={"positions_deg": selector.positions_deg | {"disc": 60.0, "sample": 300.0}})

    def by_name(self) -> dict[str, StageSettings]:
        return {name: stage for name, stage in self if stage}


class Pointing(Table):
    """Where the instrument looks. A plan's values override the bench's, one by one."""

    x_arcsec: float | None = None
    y_arcsec: float | None = None
    roll_deg: float | None = None
    analyser_deg: float | None = None


class Bench(Table):
    format: Literal[1] = 1
    name: str = Field(default="bench", max_length=200)
    daemon: DaemonSettings = DaemonSettings()
    stages: Stages
    detector: DetectorSettings
    geometry: Geometry = Geometry()
    pointing: Pointing | None = None
    emulator: EmulatorSettings | None = None

    @property
    def fixed_deg(self) -> dict[str, float]:
        """The elements that cannot move. A bench without a scan stage is at scan angle 0."""
        stages = self.stages.by_name()
        fixed = {name: stage.fixed_deg for name, stage in stages.items() if stage.fixed_deg is not None}
        return fixed if "scan" in stages else fixed | {"scan": 0.0}


def read_bench(path: Path) -> Bench:
    return validate(Bench, read_toml(path), path)
