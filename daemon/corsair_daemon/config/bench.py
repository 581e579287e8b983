"""The bench file: the daemon's settings, the devices, and how a frame maps to the sky and to wavelength.

docs/reference/bench-file.md describes each key.
"""

import re
from itertools import combinations, pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from corsair_hardware import DetectorSettings, EmulatorSettings, SettingError, Slits, StageSettings
from corsair_hardware.settings.light import WindowSettings

from .. import thresholds
from ..transport import addresses
from .toml import read_toml
from .validation import NOT_BOOLEAN, StrictModel, validate

_SINGLE_WINDOW_KEYS = ("wavelength_start_nm", "wavelength_step_nm", "spectral_pixels", "slit_columns")


class Geometry(StrictModel):
    """The ``[geometry]`` table, which maps a frame's rows and columns to the sky and to wavelength.

    A detector with a single spectral window has that window's keys here. Otherwise each of the `windows` has its own.
    """

    wavelength_start_nm: float | None = Field(default=None, gt=0)
    wavelength_step_nm: float = 0.0
    spectral_pixels: int | None = Field(default=None, gt=0)
    slit_columns: list[Annotated[int, Field(ge=0)]] = Field(default=[0], min_length=1)
    slit_x_arcsec: list[float] = Field(default=[0.0], min_length=1)
    row_arcsec: float | None = None
    scan_arcsec_per_deg: float = 0.0
    medium: Literal["air", "vacuum"] = "air"
    windows: dict[str, WindowSettings] = Field(default={}, max_length=100)

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Self:
        if not self.windows:
            self._check_slits()
            return self
        if given := [key for key in _SINGLE_WINDOW_KEYS if key in self.model_fields_set]:
            raise ValueError(f"each of the windows has its own {', '.join(given)}; delete that from [geometry] itself")
        for name, window in self.windows.items():
            if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
                raise ValueError(f"{name!r:.50} cannot name a window; use up to 40 letters, digits, - and _")
            if len(window.slit_columns) != len(self.slit_x_arcsec):
                raise ValueError(
                    f"the window {name} has {len(window.slit_columns)} slit_columns; "
                    f"give one for each of the {len(self.slit_x_arcsec)} in slit_x_arcsec"
                )
        _check_columns(self.windows)
        _check_beams(self.windows)
        return self

    def _check_slits(self) -> None:
        """Refuse the slits of a single window if they overlap or are incompletely described."""
        columns = sorted(self.slit_columns)
        if len(columns) != len(self.slit_x_arcsec):
            raise ValueError("slit_columns and slit_x_arcsec need one value each for every slit")
        if len(columns) > 1 and not self.spectral_pixels:
            raise ValueError("several slits need spectral_pixels, the number of columns of each")
        if any(b - a < (self.spectral_pixels or 1) for a, b in pairwise(columns)):
            raise ValueError("slits overlap; correct slit_columns or spectral_pixels")

    @property
    def slits(self) -> Slits:
        """The same geometry, in the form that the emulator takes."""
        return Slits(
            columns=tuple(self.slit_columns),
            x_arcsec=tuple(self.slit_x_arcsec),
            scan_arcsec_per_deg=self.scan_arcsec_per_deg,
            row_arcsec=self.row_arcsec,
            spectral_pixels=self.spectral_pixels,
            wavelength_start_nm=self.wavelength_start_nm,
            wavelength_step_nm=self.wavelength_step_nm,
            windows=self.windows,
        )

    def as_recorded(self, width: int) -> dict[str, Any]:
        """Return the table as a run stores it, and check that it fits into frames of `width` columns.

        The result has either `windows` or the keys of a single window, and never both.
        """
        if self.windows:
            needed = max(max(window.slit_columns) + window.spectral_pixels for window in self.windows.values())
            table = self.model_dump(mode="json", exclude=set(_SINGLE_WINDOW_KEYS))
        else:
            last_slit = max(self.slit_columns)
            spectral_pixels = self.spectral_pixels or max(width - last_slit, 1)
            needed = last_slit + spectral_pixels
            table = self.model_dump(mode="json", exclude={"windows"}) | {"spectral_pixels": spectral_pixels}
        if needed > width:
            raise SettingError(
                "detector", f"has {width} columns, too few for [geometry]; correct slit_columns or the region"
            )
        return table


def _check_columns(windows: dict[str, WindowSettings]) -> None:
    """Refuse windows or slits that share detector columns."""
    starts = sorted((column, name) for name, window in windows.items() for column in window.slit_columns)
    for (column, name), (next_column, next_name) in pairwise(starts):
        if next_column < column + windows[name].spectral_pixels:
            both = f"two slits of the window {name}" if name == next_name else f"the windows {name} and {next_name}"
            raise ValueError(f"{both} overlap at column {next_column}; correct slit_columns or spectral_pixels")


def _check_beams(windows: dict[str, WindowSettings]) -> None:
    """Refuse windows that overlap in wavelength, unless they are the two beams of one line."""
    paired: set[str] = set()
    pairs = [(a, b) for a, b in combinations(windows, 2) if windows[a].shares_wavelengths(windows[b])]
    for first, second in pairs:
        both = f"the windows {first} and {second}"
        if windows[first].beam_deg == windows[second].beam_deg:
            raise ValueError(f"{both} overlap in wavelength; give the second beam beam_deg = 90, or correct them")
        if windows[first].spectral_pixels != windows[second].spectral_pixels:
            raise ValueError(f"{both} are the two beams of one line; give them the same spectral_pixels")
    for pair in pairs:
        if twice := paired.intersection(pair):
            raise ValueError(f"the window {min(twice)} overlaps two of the other beam in wavelength; divide it")
        paired.update(pair)


def _address(address: str) -> str:
    addresses.resolve(address, Path())
    return address


Address = Annotated[str, AfterValidator(_address)]
PathText = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class DaemonSettings(StrictModel):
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
    quicklook_s: float | None = Field(default=None, ge=1, le=86_400)
    quicklook_rows: int = Field(default=8, ge=1, le=2**16)
    preview_pixels: int = Field(default=32, ge=1, le=512)
    preview_interval_s: float = Field(default=1.0, ge=0.05)

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        """Refuse network addresses that lack keys, and any address that is used twice."""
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


class Stages(StrictModel):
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
        """Give a hand-operated selector a position for every light, since the operator is asked for a light by name."""
        if selector is None or selector.driver != "manual" or "positions_deg" in selector.model_fields_set:
            return selector
        return selector.model_copy(update={"positions_deg": selector.positions_deg | {"disc": 60.0, "sample": 300.0}})

    def by_name(self) -> dict[str, StageSettings]:
        """Return the stages that this bench has, by their names."""
        return {name: stage for name, stage in self if stage}


class Pointing(StrictModel):
    """The ``[pointing]`` table, which says where the instrument looks. Each key of a plan's overrides the bench's."""

    x_arcsec: float | None = None
    y_arcsec: float | None = None
    roll_deg: float | None = None
    analyser_deg: float | None = None


class Bench(StrictModel):
    """A whole bench file."""

    format: Annotated[Literal[1], NOT_BOOLEAN] = 1
    name: str = Field(default="bench", max_length=thresholds.LONGEST_NAME)
    daemon: DaemonSettings = DaemonSettings()
    stages: Stages
    detector: DetectorSettings
    geometry: Geometry = Geometry()
    pointing: Pointing | None = None
    emulator: EmulatorSettings | None = None

    @model_validator(mode="after")
    def _can_make_quicklooks(self) -> Self:
        if self.daemon.quicklook_s and (self.daemon.recorder or self.detector.driver == "pm100"):
            raise ValueError("quick-looks need a camera, and runs that no other recorder stores; delete quicklook_s")
        return self

    @property
    def fixed_deg(self) -> dict[str, float]:
        """The angle of each element that cannot move. A bench without a scan stage is fixed at scan angle 0."""
        stages = self.stages.by_name()
        fixed = {name: stage.fixed_deg for name, stage in stages.items() if stage.fixed_deg is not None}
        return fixed if "scan" in stages else fixed | {"scan": 0.0}


def read_bench(path: Path) -> Bench:
    """Read and check a bench file."""
    return validate(Bench, read_toml(path), path)
