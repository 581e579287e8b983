"""The forward model of the emulated bench, from the light sources to the photo-electrons in each pixel.

In an exposure of T seconds, a pixel collects

    Poisson(T (R g f L + H + D)) + cosmic rays

electrons. R is its flat-field response, H its hot-pixel current, D the dark current, g the gain of its window and f the
flicker of the source. The detected rate L depends on the light that is selected:

    lamp, sample    L = lamp rate × <fraction passed by the optics>
    disc            L = disc rate × s(λ) τ(λ) <m_I>
    sky             L = τ(λ) <m> · F(λ) X(λ) M (S_corona + s(λ) S_scattered)
    dark            L = 0

Here <...> is the mean over a row's exposure, during which the optics may turn. The modulation vector m is the
polarimeter's response to I, Q, U and V, from `jones.py` and `plate.py`. M is the telescope's Mueller matrix, τ the
telluric transmission, s the normalised spectrum of the disc, and λ the true wavelength of the pixel. X adds cross-talk
to a Stokes vector, about the window's middle wavelength λ₀, and F adds polarised fringes:

    X(λ) S = S + (0, 0, 0, 1) ((i_to_v + i_to_v_per_nm (λ - λ₀)) I + q_to_v Q + u_to_v U),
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
from .plate import ray_factors
from .scene import Array, Scene

_MOST_ELECTRONS = 1e18  # NumPy refuses a Poisson mean much above this.
LIGHT_KM_S = 299_792.458
_UNIT_STOKES = np.eye(4)[:, :, None, None, None]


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
        self._along_slit = along_slit
        self._pol_retardance = np.radians(self._in_each_row("pol_retardance_deg"))[:, None]
        others = map(self._in_each_row, ("cu_retardance_deg", "cu_offset_deg", "pol_offset_deg"))
        self._trial_plates = jones.Plates._make([*others, jones.TRIAL_FAST, jones.TRIAL_SLOW])
        self._middle_nm = layout.scene_scale.start_nm + layout.scene_scale.step_nm * (layout.pixels - 1) / 2
        self._static_nm = self._true_wavelengths(along_slit)
        self._scattered_rate = _or_default(layout.truth.scattered_rate_e_s, settings.scattered.rate_e_s)
        self._scene_stays_on_its_pixels = not (
            layout.truth.row_shift
            or layout.truth.column_shift
            or layout.scale != layout.scene_scale
            or any(value for _, value in settings.spectrograph)
            or settings.pointing_jitter_arcsec
            or settings.waves.speed_km_s
            or settings.wedge
            or settings.gondola
        )

    def lamp(self, quadrature: Quadrature, sample: SampleTruth | None, conditions: ExposureConditions) -> Array:
        """Return the rate from the lamp, whose spectrum is flat, through the calibration unit and any `sample`."""
        cu_lp, cu_wp, pol_wp, pol_lp = (quadrature.angles[name] for name in OPTICS)
        trials = jones.lamp_intensity(
            self._settings.truth, cu_lp, cu_wp, pol_wp, pol_lp + self._beam, self._trial_plates, sample
        )
        return self._settings.lamp_rate_e_s * self._behind_plate(quadrature.weights @ trials, conditions)

    def disc(self, quadrature: Quadrature, conditions: ExposureConditions) -> Array:
        """Return the rate from the solar disc, which a diffuser leaves unpolarised."""
        wavelength_nm = self._wavelengths(conditions)
        spectrum = self._solar_spectrum(wavelength_nm) * _transmission(self._settings.telluric_lines, wavelength_nm)
        return np.asarray(self._settings.disc_rate_e_s * self._modulation_vector(quadrature, conditions)[0] * spectrum)

    def sky(self, quadrature: Quadrature, scan_deg: float, conditions: ExposureConditions) -> Array:
        """Return the rate from the corona and the scattered light: τ <m> · F X M (S_corona + s S_scattered)."""
        wavelength_nm = self._wavelengths(conditions)
        response = self._response_to_sky(self._modulation_vector(quadrature, conditions), wavelength_nm)
        light = np.zeros((len(self.layout.columns), *wavelength_nm.shape))
        if scene := self.layout.scene:
            light[:, : scene.rows] = self._corona(scene, response, scan_deg, wavelength_nm, conditions)
        if self._scattered_rate:
            light += np.einsum("k,krw->rw", self._scattered_stokes(), response) * self._solar_spectrum(wavelength_nm)
        if self._settings.telluric_lines:
            light *= _transmission(self._settings.telluric_lines, wavelength_nm)
        return light

    def _response_to_sky(self, modulation: Array, wavelength_nm: Array) -> Array:
        """Return Mᵀ Xᵀ Fᵀ m (4, row, wavelength or 1), the detector's response to the sky's I, Q, U and V."""
        settings = self._settings
        to_i, to_q, to_u, to_v = modulation
        if fringes := settings.fringes:
            ripple = np.cos(2 * np.pi * wavelength_nm / fringes.period_nm + math.radians(fringes.phase_deg))
            to_i = to_i + (fringes.q * to_q + fringes.u * to_u + fringes.v * to_v) * ripple
        if leak := settings.crosstalk:
            to_i = to_i + (leak.i_to_v + leak.i_to_v_per_nm * (wavelength_nm - self._middle_nm)) * to_v
            to_q, to_u = to_q + leak.q_to_v * to_v, to_u + leak.u_to_v * to_v
        response = np.stack(np.broadcast_arrays(to_i, to_q, to_u, to_v))
        return np.einsum("jk,jrw->krw", settings.telescope, response) if settings.telescope else response

    def _corona(
        self, scene: Scene, response: Array, scan_deg: float, wavelength_nm: Array, conditions: ExposureConditions
    ) -> Array:
        """Return the corona's light (slit, row, wavelength), given each pixel's `response` to its Stokes parameters.

        Each slit sees the scene's column nearest to its scanned position, displaced by the pointing error and
        Doppler-shifted by the waves.
        """
        slits, rows = self._slits, (self._rows + conditions.pointing_rows)[: scene.rows]
        nearest = scene.nearest(np.add(slits.x_arcsec, scan_deg * slits.scan_arcsec_per_deg))

        def detected(stokes: Array) -> Array:
            return np.asarray(np.einsum("krw,skrw->srw", response[:, : rows.size], stokes))

        if self._scene_stays_on_its_pixels:
            return detected(scene.as_stored(nearest, rows.size))
        columns = scene.moved(nearest, conditions.pointing_x_arcsec)
        emitted_nm = wavelength_nm[None, : rows.size]
        if self._settings.waves.speed_km_s:
            emitted_nm = _rest_wavelength(emitted_nm, self._waves.speed_km_s(columns, rows, conditions)[..., None])
        scale = self.layout.scene_scale
        stokes, pixels = scene.between(columns, rows), (emitted_nm - scale.start_nm) / scale.step_nm
        if response.shape[-1] == 1:  # The sum can then be formed first, which leaves a quarter as much to interpolate.
            return scene.spectra_at(detected(stokes), pixels)
        return detected(scene.spectra_at(stokes, pixels[:, None]))

    def _modulation_vector(self, quadrature: Quadrature, conditions: ExposureConditions) -> Array:
        """Return <m> (4, row, wavelength or 1): this beam's response to unit I, Q, U and V, over the exposure."""
        pol_wp, pol_lp = quadrature.angles["pol_wp"], quadrature.angles["pol_lp"] + self._beam
        trials = jones.sky_intensity(self._settings.truth, _UNIT_STOKES, pol_wp, pol_lp, self._trial_plates)
        modulation = self._behind_plate(quadrature.weights @ trials, conditions)
        return np.broadcast_to(modulation, (4, self._rows.size, modulation.shape[-1]))

    def _behind_plate(self, trials: Array, conditions: ExposureConditions) -> Array:
        """Return the light behind the polarimeter's true plate, from that (..., trial, row) behind the trial plates."""
        plate, retardance = self._settings.plate, self._pol_retardance
        if plate is None:
            return jones.from_trials(trials, 1.0, np.exp(1j * retardance))
        wavelength_nm, along_slit = self._wavelengths(conditions), self._along_slit[:, None]
        factors = ray_factors(plate, retardance, wavelength_nm, self._middle_nm, along_slit, conditions.middle_s)
        return jones.from_trials(trials, *factors)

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
        continuum = 1 + scattered.slope * (wavelength_nm - self._middle_nm) / abs(scale.step_nm * max(steps, 1))
        return np.asarray(continuum * _transmission(scattered.lines, wavelength_nm))

    def _wavelengths(self, conditions: ExposureConditions) -> Array:
        """Return the wavelength (row, pixel) that each pixel sees in one exposure, with drift and shifts applied."""
        shift_nm = conditions.shift_pixels[:, None] * self.layout.scale.step_nm
        return _rest_wavelength(self._static_nm - shift_nm, conditions.drift_km_s)

    def _true_wavelengths(self, along_slit: Array) -> Array:
        """Return the wavelength (row, pixel) that each pixel sees in the absence of drift and jitter.

        With y running from -1 to 1 along the slit, the pixel p sees

            λ = start + offset + step (x + stretch (x - p_mid)),    where x = p - column_shift - smile y².
        """
        layout, errors = self.layout, self._settings.spectrograph
        pixels = np.arange(layout.pixels) - layout.truth.column_shift - errors.smile_pixels * along_slit[:, None] ** 2
        pixels += errors.stretch * (pixels - (layout.pixels - 1) / 2)
        return np.asarray(layout.scale.start_nm + layout.scale.step_nm * pixels + errors.offset_nm)

    def _in_each_row(self, key: str) -> Array:
        """Return a plate's retardance or offset p + gradient y / 2 + curvature y², or p alone if it does not vary."""
        settings, y = self._settings, self._along_slit
        value = _or_default(getattr(self.layout.truth, key, None), getattr(settings.truth, key))
        gradient, curvature = getattr(settings.gradient, key), getattr(settings.curvature, key)
        return np.asarray(value + gradient * y / 2 + curvature * y**2 if gradient or curvature else [value])


class Illumination:
    """The photo-electrons that exposures of the emulated bench collect over the whole frame.

    `angle_at(name, time)` gives an element's true angle in radians. If `shape` is None, the frame is made just large
    enough for the sky and its windows. The last row is exposed `rolling_readout_s` later than the first.
    """

    def __init__(
        self,
        settings: LightSettings,
        slits: Slits,
        folder: Path,
        shape: tuple[int, int] | None,
        angle_at: AngleAt,
        rng: np.random.Generator,
        rolling_readout_s: float = 0.0,
    ) -> None:
        self._settings, self._angle_at, self._rng = settings, angle_at, rng
        self._lamp_fills_frame = not (slits.windows or settings.plate)
        layouts, self.shape = lay_out(settings, slits, folder, shape)
        self._row_delays_s = np.linspace(0, rolling_readout_s, self.shape[0])
        # Each disturbance has its own random stream, so that switching one on leaves the others as they were.
        disturbance_rng, wave_rng, sensor_rng = rng.spawn(3)
        self._disturbances = Disturbances(settings, slits, self._row_delays_s, disturbance_rng)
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
        has_lamp = light in ("lamp", "sample")
        elements = OPTICS if has_lamp else OPTICS[2:]
        angles = exposure_quadrature(self._angle_at, elements, start, seconds, self._row_delays_s)
        conditions = self._disturbances.during(start, seconds, angles)
        rates = np.zeros(self.shape)
        for window in self._window_lights if light != "dark" else ():
            if has_lamp:
                sample = self._settings.sample if light == "sample" else None
                lit = conditions.lamp_brightness * window.lamp(angles, sample, conditions)
            elif light == "sky":
                scan_deg = math.degrees(math.remainder(self._angle_at("scan", start), math.tau))
                lit = conditions.sun_brightness * window.sky(angles, scan_deg, conditions)
            else:
                lit = conditions.sun_brightness * window.disc(angles, conditions)
            if has_lamp and self._lamp_fills_frame:
                rates += lit
            else:
                _add_to_frame(rates, window, lit)
        self._defects.apply(rates)
        rates += self._settings.dark_rate_e_s
        return np.maximum(rates, 0, out=rates)


def _add_to_frame(frame: Array, window_light: WindowLight, light: Array) -> None:
    """Add a window's light, times its gain, to the columns of its slits. Light beyond the frame's edge is lost."""
    layout = window_light.layout
    spectra = np.broadcast_to(layout.truth.gain * light, (len(layout.columns), len(frame), layout.pixels))
    for column, spectrum in zip(layout.columns, spectra, strict=True):
        part = frame[:, column : column + layout.pixels]
        part += spectrum[:, : part.shape[1]]
