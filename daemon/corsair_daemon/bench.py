"""The bench file: the daemon's settings, the devices, and where a frame lies on the sky."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from corsair_hardware import DetectorSettings, EmulatorSettings, SettingError, Slits, StageSettings

from . import addresses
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
        if (self.allowed_keys or self.recorder_key) and not self.key:
            raise ValueError("allowed_keys and recorder_key need key, the daemon's own .key_secret file")
        if len({self.control, self.telemetry, self.images, self.recorder}) < 4:
            raise ValueError("control, telemetry, images and recorder each need an address of their own")
        return self


class Stages(Table):
    """The [stages] tables, in the order that the light meets them."""

    scan: StageSettings | None = None
    selector: StageSettings | None = None
    cu_lp: StageSettings
    cu_wp: StageSettings
    pol_wp: StageSettings
    pol_lp: StageSettings

    def by_name(self) -> dict[str, StageSettings]:
        return {name: stage for name, stage in self if stage}


class Geometry(Table):
    """How a frame's rows and columns map to the sky and to wavelength."""

    wavelength_start_nm: float | None = Field(default=None, gt=0)
    wavelength_step_nm: float = 0.0
    spectral_pixels: int | None = Field(default=None, gt=0)
    slit_columns: list[Annotated[int, Field(ge=0)]] = Field(default=[0], min_length=1)
    slit_x_arcsec: list[float] = Field(default=[0.0], min_length=1)
    row_arcsec: float | None = None
    scan_arcsec_per_deg: float = 0.0

    @model_validator(mode="after")
    def _slits_are_distinct(self) -> Self:
        columns = sorted(self.slit_columns)
        if len(columns) != len(self.slit_x_arcsec):
            raise ValueError("slit_columns and slit_x_arcsec need one value each for every slit")
        if len(columns) > 1 and not self.spectral_pixels:
            raise ValueError("several slits need spectral_pixels, the number of columns of each")
        if any(b - a < (self.spectral_pixels or 1) for a, b in pairwise(columns)):
            raise ValueError("slits overlap; correct slit_columns or spectral_pixels")
        return self

    @property
    def slits(self) -> Slits:
        return Slits(tuple(self.slit_columns), tuple(self.slit_x_arcsec), self.scan_arcsec_per_deg)

    def as_recorded(self, width: int) -> dict[str, Any]:
        """The table as a run of frames with `width` columns stores it."""
        last_slit = max(self.slit_columns)
        spectral_pixels = self.spectral_pixels or max(width - last_slit, 1)
        if last_slit + spectral_pixels > width:
            raise SettingError(
                "detector", f"has {width} columns, too few for [geometry]; correct slit_columns or the region"
            )
        return self.model_dump(mode="json") | {"spectral_pixels": spectral_pixels}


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
