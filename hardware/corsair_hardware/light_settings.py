"""The keys of [emulator] that describe the light, and where it falls on a frame. docs/emulator.md explains each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .table import Table
from .window import Window

Light = Literal["lamp", "sky", "dark", "disc", "sample"]

Rate = Annotated[float, Field(ge=0, le=1e14)]
Share = Annotated[float, Field(ge=0, le=1)]
SignedShare = Annotated[float, Field(ge=-1, le=1)]
Pixels = Annotated[float, Field(ge=-100, le=100)]
MuellerRow = Annotated[list[Annotated[float, Field(ge=-2, le=2)]], Field(min_length=4, max_length=4)]


class Truth(Table):
    """The emulated optics. The defaults are those that reproduce the simulation of Hsu et al."""

    lamp_q: float = Field(default=0.0314, ge=-0.7, le=0.7)
    lamp_u: float = Field(default=0.0112, ge=-0.7, le=0.7)
    cu_retardance_deg: float = 98.70895848598852
    pol_retardance_deg: float = 117.45634800181877
    cu_offset_deg: float = -1.948056503444799
    pol_offset_deg: float = 1.260507149287811
    cu_polarizer_offset_deg: float = 0.0


class Sample(Table):
    """A linear retarder and diattenuator with one axis, the fast and more transparent one. The default is air."""

    retardance_deg: float = 0.0
    axis_deg: float = 0.0
    diattenuation: Share = 0.0
    transmission: Share = 1.0
    depolarization: Share = 0.0

    @model_validator(mode="after")
    def _makes_no_light(self) -> Self:
        most = 1 / (1 + self.diattenuation)
        if self.transmission > most * (1 + 1e-9):
            raise ValueError(f"it would amplify light along its axis; give a transmission below {most:.4g}")
        return self


class WindowTruth(Table):
    """How one window differs from the rest. Where a value is None, a second beam takes that of its first."""

    cu_retardance_deg: float | None = None
    pol_retardance_deg: float | None = None
    scattered_rate_e_s: Rate | None = None
    gain: float = Field(default=1.0, ge=0, le=100)
    row_shift: Pixels = 0.0
    column_shift: Pixels = 0.0


class Gradient(Table):
    """Each plate's retardance in the frame's last row, less that in its first."""

    cu_retardance_deg: float = 0.0
    pol_retardance_deg: float = 0.0


class AbsorptionLine(Table):
    """A Gaussian dip as the instrument sees it, whose standard deviation is `width_nm`."""

    wavelength_nm: float = Field(gt=0)
    depth: Share
    width_nm: float = Field(ge=1e-6)


class Scattered(Table):
    """Light of the Sun's disc that reaches the slits together with the corona's."""

    rate_e_s: Rate = 0.0
    slope: SignedShare = 0.0
    lines: list[AbsorptionLine] = Field(default=[], max_length=1000)
    polarization: Share = 0.0
    azimuth_deg: float = 0.0


class Spectrograph(Table):
    """Why a pixel does not see the wavelength that [geometry] gives it."""

    smile_pixels: Pixels = 0.0
    offset_nm: float = Field(default=0.0, ge=-100, le=100)
    stretch: float = Field(default=0.0, ge=-0.5, le=0.5)
    drift_m_s_per_s: float = Field(default=0.0, ge=-1e3, le=1e3)
    jitter_pixels: float = Field(default=0.0, ge=0, le=100)


class Waves(Table):
    """Doppler shifts of the corona, of which `speed_km_s` is the root mean square."""

    speed_km_s: float = Field(default=0.0, ge=0, le=1e3)
    shortest_period_s: float = Field(default=180.0, ge=1e-3)
    longest_period_s: float = Field(default=420.0, ge=1e-3)
    length_pixels: float = Field(default=8.0, ge=1)

    @model_validator(mode="after")
    def _has_periods_in_order(self) -> Self:
        if self.shortest_period_s > self.longest_period_s:
            raise ValueError("shortest_period_s is above longest_period_s; correct one of them")
        return self


class Fringes(Table):
    """Shares of the sky's I that appear in Q, U and V, times cos(2π wavelength / period + phase)."""

    q: SignedShare = 0.0
    u: SignedShare = 0.0
    v: SignedShare = 0.0
    period_nm: float = Field(ge=1e-6)
    phase_deg: float = 0.0


class Sensor(Table):
    """The detector's blemishes."""

    flat_sd: float = Field(default=0.0, ge=0, le=0.3)
    dead_pixels: int = Field(default=0, ge=0)
    hot_pixels: int = Field(default=0, ge=0)
    hot_rate_e_s: Rate = 2e4
    cosmic_rays_per_s: float = Field(default=0.0, ge=0, le=1e3)
    cosmic_ray_e: Rate = 2e4


class LightSettings(Table):
    """The emulated sources, optics and sensor."""

    sky: str | None = None
    light: Light = "lamp"
    lamp_rate_e_s: Rate = 4e4
    dark_rate_e_s: Rate = 0.0
    disc_rate_e_s: Rate = 4e4
    flicker: Share = 0.0
    lamp_flicker: Share = 0.0
    pointing_jitter_arcsec: float = Field(default=0.0, ge=0, le=1e4)
    telluric_lines: list[AbsorptionLine] = Field(default=[], max_length=1000)
    telescope: list[MuellerRow] | None = Field(default=None, min_length=4, max_length=4)
    truth: Truth = Truth()
    sample: Sample = Sample()
    windows: dict[str, WindowTruth] = Field(default={})
    gradient: Gradient = Gradient()
    scattered: Scattered = Scattered()
    spectrograph: Spectrograph = Spectrograph()
    waves: Waves = Waves()
    fringes: Fringes | None = None
    sensor: Sensor = Sensor()


@dataclass(frozen=True)
class Slits:
    """Each slit's first column in a frame, and its place on the emulated sky at scan angle 0.

    The other fields are the keys of a bench's [geometry]. With `windows`, each has its own columns and wavelengths.
    """

    columns: tuple[int, ...] = (0,)
    x_arcsec: tuple[float, ...] = (0.0,)
    scan_arcsec_per_deg: float = 0.0
    row_arcsec: float | None = None
    spectral_pixels: int | None = None
    wavelength_start_nm: float | None = None
    wavelength_step_nm: float = 0.0
    windows: Mapping[str, Window] = field(default_factory=dict, hash=False)
