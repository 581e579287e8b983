"""The forward model of the emulated bench, from the light sources to the photo-electrons in each pixel.

In an exposure of T seconds, a pixel collects

    Poisson(T (R g f L + H + D)) + cosmic rays

electrons. R is its flat-field response, H its hot-pixel current, D the dark current, g the gain of its window and f the
flicker of the source. The detected rate L depends on the light that is selected:

    lamp, sample    L = lamp rate × <fraction passed by the optics>
    disc            L = disc rate × s(λ) τ(λ) / 2
    sky             L = τ(λ) <m> · F(λ) M (S_corona + s(λ) S_scattered)
    dark            L = 0

Here <...> is the mean over the exposure, during which the optics may turn. The modulation vector m is the polarimeter's
response to I, Q, U and V, from `jones.py`. M is the telescope's Mueller matrix, τ the telluric transmission, s the
normalised spectrum of the disc, and λ the true wavelength of the pixel. F adds polarised fringes to a Stokes vector:

    F(λ) S = S + (0, q, u, v) I cos(2π λ / period + phase).

`Illumination` evaluates the first equation, and `WindowLight` the others. The read noise is added in
`emulator/bench.py`, and the camera then digitises the result.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...settings.devices import OPTICS
from ...settings.light import AbsorptionLine, Light, LightSettings, SampleTruth, Slits
from . import jones
from .disturbances import Disturbances, ExposureConditions, PixelDefects, WaveField
from .jones import AngleAt, Quadrature, exposure_quadrature
from .layout import WindowLayout, lay_out
from .scene import Array, Scene

_MOST_ELECTRONS = 1e18  # NumPy refuses a Poisson mean much above this.
LIGHT_KM_S = 299_792.458
_UNIT_STOKES = np.eye(4)[:, :, None]


def _transmission(lines: Sequence[AbsorptionLine], wavelength_nm: Array) -> Any:
    """Return the transmission Π (1 - depth exp(-(λ - λ₀)² / 2σ²)) of Gaussian absorption lines."""
    dips = (line.depth * np.exp(-0.5 * ((wavelength_nm - line.wavelength_nm) / line.width_nm) ** 2) for line in lines)
    return math.prod(1 - dip for dip in dips)


def _rest_wavelength(wavelength_nm: Array, speed_km_s: Any) -> Array:
    """Return λ exp(-v / c): the wavelength that a Doppler shift of v, positive to the red, brings to λ."""
    return np.asarray(wavelength_nm * np.exp(-speed_km_s / LIGHT_KM_S))


def _or_default(value: float | None, default: float) -> float:
    return default if value is None else value


class WindowLight:
    """The detected rate L in one spectral window, in photo-electrons per second, before its gain and the flicker.

    `lamp`, `disc` and `sky` each return an array that broadcasts to (slit, row, wavelength).
    """

    def __init__(
        self, layout: WindowLayout, settings: LightSettings, slits: Slits, rows: int, waves: WaveField
    ) -> None:
        self.layout = layout
        self._settings, self._slits, self._waves = settings, slits, waves
        self._beam = math.radians(layout.beam_deg)
        # The fractional row of the scene that each row of the frame sees.
        self._rows: Array = np.arange(rows, dtype=float) - layout.truth.row_shift
        along_slit = (2 * self._rows - (rows - 1)) / max(rows - 1, 1)  # This is y, which runs from -1 to 1.
        self._retardances = self._true_retardances(along_slit)
        self._static_nm = self._true_wavelengths(along_slit)
        self._scattered_rate = _or_default(layout.truth.scattered_rate_e_s, settings.scattered.rate_e_s)
        self._scene_stays_on_its_pixels = not (
            layout.truth.row_shift
            or layout.truth.column_shift
            or layout.scale != layout.scene_scale
            or any(value for _, value in settings.spectrograph)
            or settings.pointing_jitter_arcsec
            or settings.waves.speed_km_s
        )

    def lamp(self, quadrature: Quadrature, sample: SampleTruth | None) -> Array:
        """Return the rate from the lamp, whose spectrum is flat, through the calibration unit and any `sample`."""
        truth, plates = self._settings.truth, self._retardances
        passed = sum(
            weight * jones.lamp_intensity(truth, cu_lp, cu_wp, pol_wp, pol_lp + self._beam, plates, sample)
            for weight, (cu_lp, cu_wp, pol_wp, pol_lp) in quadrature
        )
        return np.reshape(self._settings.lamp_rate_e_s * passed, (-1, 1))

    def disc(self, conditions: ExposureConditions) -> Array:
        """Return the rate from the solar disc. A diffuser leaves it unpolarised, so each beam always gets half."""
        wavelength_nm = self._wavelengths(conditions)
        telluric = _transmission(self._settings.telluric_lines, wavelength_nm)
        return np.asarray(self._settings.disc_rate_e_s / 2 * self._solar_spectrum(wavelength_nm) * telluric)

    def sky(self, quadrature: Quadrature, scan_deg: float, conditions: ExposureConditions) -> Array:
        """Return the rate from the corona and the scattered light: τ <m> · F M (S_corona + s S_scattered)."""
        settings, fringes = self._settings, self._settings.fringes
        wavelength_nm = self._wavelengths(conditions)
        modulation = self._modulation_vector(quadrature)
        # The detector measures m · M S = (Mᵀ m) · S, a weighted sum of the Stokes parameters. Fringes need a second
        # sum, the I behind the telescope. Forming the sums first leaves fewer spectra to interpolate.
        weights = (
            np.stack([modulation, np.broadcast_to(_UNIT_STOKES[0], modulation.shape)]) if fringes else modulation[None]
        )
        if settings.telescope:
            weights = np.transpose(settings.telescope) @ weights
        light = np.zeros((len(weights), len(self.layout.columns), *wavelength_nm.shape))
        if scene := self.layout.scene:
            light[:, :, : scene.rows] = self._corona(scene, weights, scan_deg, wavelength_nm, conditions)
        if self._scattered_rate:
            light += (self._scattered_stokes() @ weights)[:, None, :, None] * self._solar_spectrum(wavelength_nm)
        reading = light[0]
        if fringes:
            ripple = np.cos(2 * np.pi * wavelength_nm / fringes.period_nm + math.radians(fringes.phase_deg))
            amplitude = np.array([0, fringes.q, fringes.u, fringes.v]) @ modulation
            reading += light[1] * (amplitude[:, None] * ripple)
        if settings.telluric_lines:
            reading *= _transmission(settings.telluric_lines, wavelength_nm)
        return np.asarray(reading)

    def _corona(
        self, scene: Scene, weights: Array, scan_deg: float, wavelength_nm: Array, conditions: ExposureConditions
    ) -> Array:
        """Return the weighted sums of the corona's Stokes parameters that each pixel sees.

        `weights` has the shape (sum, 4, row), and the result (sum, slit, row, wavelength). Each slit sees the scene's
        column nearest to its scanned position, displaced by the pointing error and Doppler-shifted by the waves.
        """
        slits, rows = self._slits, self._rows[: scene.rows]
        nearest = scene.nearest(np.add(slits.x_arcsec, scan_deg * slits.scan_arcsec_per_deg))

        def combine(stokes: Array) -> Array:
            return np.asarray(np.einsum("ckr,skrw->csrw", weights[..., : rows.size], stokes))

        if self._scene_stays_on_its_pixels:
            return combine(scene.as_stored(nearest, rows.size))
        columns = scene.moved(nearest, conditions.pointing_x_arcsec)
        rows = rows + conditions.pointing_y_arcsec / (slits.row_arcsec or math.inf)
        emitted_nm = wavelength_nm[: rows.size]
        if self._settings.waves.speed_km_s:
            emitted_nm = _rest_wavelength(emitted_nm, self._waves.speed_km_s(columns, rows, conditions)[..., None])
        scale = self.layout.scene_scale
        return scene.spectra_at(combine(scene.between(columns, rows)), (emitted_nm - scale.start_nm) / scale.step_nm)

    def _modulation_vector(self, quadrature: Quadrature) -> Array:
        """Return <m> (4, row): the response of this beam to unit I, Q, U and V, averaged over the exposure."""
        passed = np.zeros((4, self._rows.size))
        for weight, (pol_wp, pol_lp) in quadrature:
            analyser = pol_lp + self._beam
            passed += weight * jones.sky_intensity(
                self._settings.truth, _UNIT_STOKES, pol_wp, analyser, self._retardances
            )
        return passed

    def _scattered_stokes(self) -> Array:
        """Return S_scattered = rate × (1, p cos 2φ, p sin 2φ, 0), for a polarisation of degree p and azimuth φ."""
        degree = self._settings.scattered.polarization
        azimuth = math.radians(self._settings.scattered.azimuth_deg)
        fractions = [1, degree * math.cos(2 * azimuth), degree * math.sin(2 * azimuth), 0]
        return np.multiply(self._scattered_rate, fractions, dtype=np.float64)

    def _solar_spectrum(self, wavelength_nm: Array) -> Array:
        """Return the disc's normalised spectrum s(λ) = (1 + slope (λ - λ_mid) / W) × the transmission of its lines.

        λ_mid and W are the middle and the width of the window of the line's first beam.
        """
        scattered, scale, steps = self._settings.scattered, self.layout.scene_scale, self.layout.pixels - 1
        middle_nm = scale.start_nm + scale.step_nm * steps / 2
        continuum = 1 + scattered.slope * (wavelength_nm - middle_nm) / abs(scale.step_nm * max(steps, 1))
        return np.asarray(continuum * _transmission(scattered.lines, wavelength_nm))

    def _wavelengths(self, conditions: ExposureConditions) -> Array:
        """Return the wavelength (row, pixel) that each pixel sees in one exposure, with drift and jitter applied."""
        jitter_nm = conditions.jitter_pixels * self.layout.scale.step_nm
        return _rest_wavelength(self._static_nm - jitter_nm, conditions.drift_km_s)

    def _true_wavelengths(self, along_slit: Array) -> Array:
        """Return the wavelength (row, pixel) that each pixel sees in the absence of drift and jitter.

        With y running from -1 to 1 along the slit, the pixel p sees

            λ = start + offset + step (x + stretch (x - p_mid)),    where x = p - column_shift - smile y².
        """
        layout, errors = self.layout, self._settings.spectrograph
        pixels = np.arange(layout.pixels) - layout.truth.column_shift - errors.smile_pixels * along_slit[:, None] ** 2
        pixels += errors.stretch * (pixels - (layout.pixels - 1) / 2)
        return np.asarray(layout.scale.start_nm + layout.scale.step_nm * pixels + errors.offset_nm)

    def _true_retardances(self, along_slit: Array) -> jones.Retardances:
        """Return each waveplate's retardance δ + gradient y / 2 in this window, for y from -1 to 1 along the slit."""
        own, common, gradient = self.layout.truth, self._settings.truth, self._settings.gradient
        cu_deg = _or_default(own.cu_retardance_deg, common.cu_retardance_deg)
        pol_deg = _or_default(own.pol_retardance_deg, common.pol_retardance_deg)
        if not (gradient.cu_retardance_deg or gradient.pol_retardance_deg):
            return jones.Retardances(cu_deg, pol_deg)
        return jones.Retardances(
            cu_deg + gradient.cu_retardance_deg * along_slit / 2, pol_deg + gradient.pol_retardance_deg * along_slit / 2
        )


class Illumination:
    """The photo-electrons that exposures of the emulated bench collect over the whole frame.

    `angle_at(name, time)` gives an element's true angle in radians. If `shape` is None, the frame is made just large
    enough for the sky and its windows.
    """

    def __init__(
        self,
        settings: LightSettings,
        slits: Slits,
        folder: Path,
        shape: tuple[int, int] | None,
        angle_at: AngleAt,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._angle_at, self._rng = settings, angle_at, rng
        self._has_windows = bool(slits.windows)
        layouts, self.shape = lay_out(settings, slits, folder, shape)
        # Each disturbance has its own random stream, so that switching one on leaves the others as they were.
        disturbance_rng, wave_rng, sensor_rng = rng.spawn(3)
        self._disturbances = Disturbances(settings, disturbance_rng)
        self._defects = PixelDefects(settings.sensor, self.shape, sensor_rng)
        waves = WaveField(settings.waves, wave_rng)
        self._window_lights = [WindowLight(layout, settings, slits, self.shape[0], waves) for layout in layouts]

    def electrons(self, light: Light, start: float, seconds: float) -> Array:
        """Return the electrons in each pixel after an exposure from `start`, with shot noise and cosmic rays."""
        expected = self.rates(light, start, seconds) * seconds
        electrons = self._rng.poisson(np.minimum(expected, _MOST_ELECTRONS)).astype(float)
        self._defects.add_cosmic_rays(electrons, seconds)
        return electrons

    def rates(self, light: Light, start: float, seconds: float) -> Array:
        """Return each pixel's expected rate R g f L + H + D in electrons per second, or 0 where that is negative.

        Each call stands for a new exposure, and so draws new jitter and flicker.
        """
        conditions = self._disturbances.during(start, seconds)
        rates = np.zeros(self.shape)
        if light in ("lamp", "sample"):
            self._add_lamp(rates, start, conditions, with_sample=light == "sample")
        elif light == "sky":
            self._add_sky(rates, start, conditions)
        elif light == "disc":
            for window_light in self._window_lights:
                _add_to_frame(rates, window_light, conditions.sun_brightness * window_light.disc(conditions))
        self._defects.apply(rates)
        rates += self._settings.dark_rate_e_s
        return np.maximum(rates, 0, out=rates)

    def _add_lamp(self, rates: Array, start: float, conditions: ExposureConditions, *, with_sample: bool) -> None:
        angles = exposure_quadrature(self._angle_at, OPTICS, start, conditions.seconds)
        for window_light in self._window_lights:
            lit = conditions.lamp_brightness * window_light.lamp(angles, self._settings.sample if with_sample else None)
            if self._has_windows:
                _add_to_frame(rates, window_light, lit)
            else:
                rates += lit

    def _add_sky(self, rates: Array, start: float, conditions: ExposureConditions) -> None:
        angles = exposure_quadrature(self._angle_at, OPTICS[2:], start, conditions.seconds)
        scan_deg = math.degrees(math.remainder(self._angle_at("scan", start), math.tau))
        for window_light in self._window_lights:
            lit = conditions.sun_brightness * window_light.sky(angles, scan_deg, conditions)
            _add_to_frame(rates, window_light, lit)


def _add_to_frame(frame: Array, window_light: WindowLight, light: Array) -> None:
    """Add a window's light, times its gain, to the columns of its slits. Light beyond the frame's edge is lost."""
    layout = window_light.layout
    spectra = np.broadcast_to(layout.truth.gain * light, (len(layout.columns), len(frame), layout.pixels))
    for column, spectrum in zip(layout.columns, spectra, strict=True):
        part = frame[:, column : column + layout.pixels]
        part += spectrum[:, : part.shape[1]]
