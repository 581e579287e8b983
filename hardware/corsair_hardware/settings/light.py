"""The keys of [emulator] that describe the light, and the geometry that places it on a frame.

`emulator/light/illumination.py` gives the equations in which they stand. The manual prints these docstrings.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from .table import SettingsTable

Light = Literal["lamp", "sky", "dark", "disc", "sample"]

Rate = Annotated[float, Field(ge=0, le=1e14)]
Fraction = Annotated[float, Field(ge=0, le=1)]
SignedFraction = Annotated[float, Field(ge=-1, le=1)]
Pixels = Annotated[float, Field(ge=-100, le=100)]
MuellerRow = Annotated[list[Annotated[float, Field(ge=-2, le=2)]], Field(min_length=4, max_length=4)]


class Truth(SettingsTable):
    """The true parameters of the emulated optics, which a calibration should recover.

    `cu` is the calibration unit and `pol` the polarimeter. The defaults reproduce the simulation of Hsu et al.
    """

    lamp_q: float = Field(default=0.0314, ge=-0.7, le=0.7)
    lamp_u: float = Field(default=0.0112, ge=-0.7, le=0.7)
    cu_retardance_deg: float = 98.70895848598852
    pol_retardance_deg: float = 117.45634800181877
    cu_offset_deg: float = -1.948056503444799
    pol_offset_deg: float = 1.260507149287811
    cu_polarizer_offset_deg: float = 0.0


class SampleTruth(SettingsTable):
    """The emulated sample: a linear retarder and diattenuator whose fast axis is also the more transparent one.

    `transmission` is that of unpolarised light, and `depolarization` the share of the light that then leaves
    unpolarised. The sample is the same at all wavelengths, and the defaults describe an empty beam.
    """

    retardance_deg: float = 0.0
    axis_deg: float = 0.0
    diattenuation: Fraction = 0.0
    transmission: Fraction = 1.0
    depolarization: Fraction = 0.0

    @model_validator(mode="after")
    def _is_passive(self) -> Self:
        """Refuse a sample whose transmission along its axis, T (1 + D), is above 1."""
        most = 1 / (1 + self.diattenuation)
        if self.transmission > most * (1 + 1e-9):
            raise ValueError(f"it would amplify light along its axis; give a transmission below {most:.4g}")
        return self


class WindowTruth(SettingsTable):
    """The true properties of one spectral window, where they differ from those of the whole instrument.

    A value of None falls back on the first beam's window of the same line, and then on the instrument's value.
    `gain` multiplies all its light, and its image lies by the two shifts towards higher rows and columns, in pixels.
    """

    cu_retardance_deg: float | None = None
    pol_retardance_deg: float | None = None
    scattered_rate_e_s: Rate | None = None
    gain: float = Field(default=1.0, ge=0, le=100)
    row_shift: Pixels = 0.0
    column_shift: Pixels = 0.0


class AlongSlit(SettingsTable):
    """A change of each waveplate's retardance and axis along the slit.

    As a gradient, it is the value in the last row minus that in the first. As a curvature, it is the height of a
    parabola at both ends. The middle row keeps the true value.
    """

    cu_retardance_deg: float = 0.0
    pol_retardance_deg: float = 0.0
    cu_offset_deg: float = 0.0
    pol_offset_deg: float = 0.0


class ThickPlate(SettingsTable):
    """The polarimeter's waveplate as a multi-order crystal. `emulator/light/plate.py` gives the equations.

    Its retardance is the true one at each window's middle, and changes by 2π Δn t (1/λ - 1/λ₀). With a `reflectance`
    of each face it is an etalon, whose diattenuation 2 r sin(4π n t / λ + phase) sin δ ripples with wavelength. The
    phase is that of the middle row, and its gradient the last row's less the first's.

    `warming` has pairs [seconds, kelvin], which are joined by straight lines and constant outside them. The two keys
    that end in `_per_k` are the relative changes of the whole retardance and of n t. The material's defaults are those
    of MgF2 near 1075 nm.
    """

    thickness_mm: float = Field(gt=0, le=100)
    index: float = Field(default=1.38, ge=1, le=5)
    birefringence: SignedFraction = 0.01162
    reflectance: float = Field(default=0.0, ge=0, le=0.5)
    etalon_phase_deg: float = 0.0
    etalon_gradient_deg: float = 0.0
    retardance_per_k: SignedFraction = -5.37e-5
    optical_path_per_k: SignedFraction = 0.0
    warming: list[Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(default=[], max_length=10_000)

    @model_validator(mode="after")
    def _has_times_in_order(self) -> Self:
        if any(earlier[0] >= later[0] for earlier, later in pairwise(self.warming)):
            raise ValueError("the times of warming do not rise; give pairs [seconds, kelvin] in order of time")
        return self


class Wedge(SettingsTable):
    """A wedge in the polarimeter's plate, which moves the spectrum and the image by these amplitudes once a turn.

    With the plate at θ, spectra move by sin(θ + phase). The pointing moves by the cosine along the slit and, given
    `row_arcsec`, by the sine across it.
    """

    spectrum_pixels: Pixels = 0.0
    image_pixels: Pixels = 0.0
    phase_deg: float = 0.0


class Crosstalk(SettingsTable):
    """Cross-talk into Stokes V ahead of the calibration unit, where a calibration cannot see it.

    V gains these shares of the sky's I, Q and U. The slope is about each window's middle.
    """

    i_to_v: SignedFraction = 0.0
    i_to_v_per_nm: SignedFraction = 0.0
    q_to_v: SignedFraction = 0.0
    u_to_v: SignedFraction = 0.0


class Gondola(SettingsTable):
    """The pendulum motion of a balloon's gondola, which moves the spectrum and the pointing by these amplitudes.

    It goes as sin(2π t / period + phase). x is across the slit, and y along it.
    """

    period_s: float = Field(default=20.0, ge=1e-3)
    phase_deg: float = 0.0
    spectrum_pixels: Pixels = 0.0
    x_arcsec: float = Field(default=0.0, ge=-1e4, le=1e4)
    y_arcsec: float = Field(default=0.0, ge=-1e4, le=1e4)


class AbsorptionLine(SettingsTable):
    """A Gaussian absorption line after instrumental broadening. `width_nm` is its standard deviation."""

    wavelength_nm: float = Field(gt=0)
    depth: Fraction
    width_nm: float = Field(ge=1e-6)


class Scattered(SettingsTable):
    """Light of the solar disc that is scattered into the slits, and so adds to the light of the corona.

    Its continuum is the same in every row and slit, and rises by the fraction `slope` from a window's blue end to its
    red end. Its `lines` multiply. Its linear polarisation has the azimuth 0 along +Q.
    """

    rate_e_s: Rate = 0.0
    slope: SignedFraction = 0.0
    lines: list[AbsorptionLine] = Field(default=[], max_length=1000)
    polarization: Fraction = 0.0
    azimuth_deg: float = 0.0


class Spectrograph(SettingsTable):
    """The errors of the wavelength scale, by which a pixel's true wavelength differs from that in [geometry].

    The smile is a parabola, by which the first and last rows' spectra lie so far towards higher columns. A pixel's
    wavelength gains `offset_nm`, plus `stretch` times its distance from the window's middle. The drift moves all
    spectra steadily to the red, and the jitter is the standard deviation of a shift that is drawn for each frame.
    """

    smile_pixels: Pixels = 0.0
    offset_nm: float = Field(default=0.0, ge=-100, le=100)
    stretch: float = Field(default=0.0, ge=-0.5, le=0.5)
    drift_m_s_per_s: float = Field(default=0.0, ge=-1e3, le=1e3)
    jitter_pixels: float = Field(default=0.0, ge=0, le=100)


class Waves(SettingsTable):
    """Waves in the corona, which Doppler-shift its lines. `speed_km_s` is the rms line-of-sight velocity.

    There are 12 plane waves, with periods spread evenly and lengths of once to twice `length_pixels` of the scene.
    """

    speed_km_s: float = Field(default=0.0, ge=0, le=1e3)
    shortest_period_s: float = Field(default=180.0, ge=1e-3)
    longest_period_s: float = Field(default=420.0, ge=1e-3)
    length_pixels: float = Field(default=8.0, ge=1)

    @model_validator(mode="after")
    def _has_periods_in_order(self) -> Self:
        if self.shortest_period_s > self.longest_period_s:
            raise ValueError("shortest_period_s is above longest_period_s; correct one of them")
        return self


class Fringes(SettingsTable):
    """Polarised spectral fringes: Q gains `q` I cos(2π λ / period + phase), and U and V likewise."""

    q: SignedFraction = 0.0
    u: SignedFraction = 0.0
    v: SignedFraction = 0.0
    period_nm: float = Field(ge=1e-6)
    phase_deg: float = 0.0


class Sensor(SettingsTable):
    """The defects of the sensor: its flat field, its dead and hot pixels, and cosmic-ray hits.

    The hits are counted over the whole frame. Each is in one pixel, with an exponential charge of mean `cosmic_ray_e`.
    """

    flat_sd: float = Field(default=0.0, ge=0, le=0.3)
    dead_pixels: int = Field(default=0, ge=0)
    hot_pixels: int = Field(default=0, ge=0)
    hot_rate_e_s: Rate = 2e4
    cosmic_rays_per_s: float = Field(default=0.0, ge=0, le=1e3)
    cosmic_ray_e: Rate = 2e4


class LightSettings(SettingsTable):
    """The keys of [emulator] that describe the light sources, the optics and the sensor.

    An exposure sees the spectrum and the image at their mean shift, which is made by a quintic spline. Under a rolling
    read-out each row has its own angles and shifts, but flicker, waves and temperature are common to all rows.

    Attributes
    ----------
    sky
        An `.npz` file with `stokes` (4, y, x, wavelength) and `x_arcsec` (x). Its rows fall on the frame's rows and
        its wavelengths on a slit's pixels, and each slit sees the nearest column. A window takes `stokes_NAME` if
        there is one, and a second beam sees its first beam's scene.
    light
        What a bench without a selector sees.
    lamp_rate_e_s, disc_rate_e_s, dark_rate_e_s
        The lamp before the calibration unit, the disc's continuum, and the dark current. The disc has the scattered
        light's spectrum and the telluric lines, and is unpolarised.
    flicker, lamp_flicker
        The relative standard deviation from frame to frame, of the sky and disc, and of the lamp.
    pointing_jitter_arcsec
        The standard deviation on each axis, drawn for each frame. It needs `row_arcsec`.
    telluric_lines
        Lines that absorb the corona as well as the scattered light.
    telescope
        The Mueller matrix of the optics before the calibration unit, as four rows of four numbers.
    """

    sky: str | None = None
    light: Light = "lamp"
    lamp_rate_e_s: Rate = 4e4
    dark_rate_e_s: Rate = 0.0
    disc_rate_e_s: Rate = 4e4
    flicker: Fraction = 0.0
    lamp_flicker: Fraction = 0.0
    pointing_jitter_arcsec: float = Field(default=0.0, ge=0, le=1e4)
    telluric_lines: list[AbsorptionLine] = Field(default=[], max_length=1000)
    telescope: list[MuellerRow] | None = Field(default=None, min_length=4, max_length=4)
    truth: Truth = Truth()
    sample: SampleTruth = SampleTruth()
    windows: dict[str, WindowTruth] = Field(default={})
    gradient: AlongSlit = AlongSlit()
    curvature: AlongSlit = AlongSlit()
    plate: ThickPlate | None = None
    wedge: Wedge | None = None
    crosstalk: Crosstalk | None = None
    gondola: Gondola | None = None
    scattered: Scattered = Scattered()
    spectrograph: Spectrograph = Spectrograph()
    waves: Waves = Waves()
    fringes: Fringes | None = None
    sensor: Sensor = Sensor()


class WindowSettings(SettingsTable):
    """A table under [geometry.windows]: one range of wavelengths, and the column at which it starts for each slit.

    In a dual-beam polarimeter, the window with `beam_deg = 90` is analysed at 90° to the one with `beam_deg = 0`.
    """

    model_config = ConfigDict(strict=True)

    slit_columns: list[Annotated[int, Field(ge=0)]] = Field(min_length=1)
    spectral_pixels: int = Field(gt=0, le=2**16)
    wavelength_start_nm: float = Field(gt=0)
    wavelength_step_nm: float
    beam_deg: Literal[0, 90] = 0

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if self.wavelength_step_nm == 0 and self.spectral_pixels > 1:
            raise ValueError("wavelength_step_nm is 0; give the change of wavelength from one column to the next")
        if self.span_nm[0] <= 0:
            raise ValueError("its wavelengths fall below 0; correct wavelength_step_nm")
        return self

    @property
    def span_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength of the window's pixels."""
        last = self.wavelength_start_nm + self.wavelength_step_nm * (self.spectral_pixels - 1)
        return min(self.wavelength_start_nm, last), max(self.wavelength_start_nm, last)

    def shares_wavelengths(self, other: "WindowSettings") -> bool:
        """Return whether the wavelength ranges of the two windows overlap."""
        return self.span_nm[0] <= other.span_nm[1] and other.span_nm[0] <= self.span_nm[1]


@dataclass(frozen=True)
class Slits:
    """Where the spectrograph's slits lie on the emulated sky, and where their spectra fall on a frame.

    Attributes
    ----------
    columns
        The first column of each slit's spectrum.
    x_arcsec
        The position of each slit on the sky, at a scan angle of 0.
    scan_arcsec_per_deg, row_arcsec
        How far the slits move for each degree of the scan stage, and the length of one row along the slit.
    spectral_pixels, wavelength_start_nm, wavelength_step_nm
        The number of columns of a spectrum, and its linear wavelength scale.
    windows
        Spectral windows by name. If there are any, each has its own columns and wavelengths in place of those above.

    Examples
    --------
    >>> slits = Slits(columns=(0, 60), x_arcsec=(0.0, 30.0), scan_arcsec_per_deg=4.0)
    >>> dict(zip(slits.columns, slits.x_arcsec))
    {0: 0.0, 60: 30.0}
    """

    columns: tuple[int, ...] = (0,)
    x_arcsec: tuple[float, ...] = (0.0,)
    scan_arcsec_per_deg: float = 0.0
    row_arcsec: float | None = None
    spectral_pixels: int | None = None
    wavelength_start_nm: float | None = None
    wavelength_step_nm: float = 0.0
    windows: Mapping[str, WindowSettings] = field(default_factory=dict, hash=False)
