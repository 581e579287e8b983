"""The disturbances of the emulated light: drift, jitter, swing, wedge, flicker, waves and the sensor's defects."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import SettingError
from ...settings.light import LightSettings, Sensor, Slits, Waves
from .jones import Quadrature
from .scene import Array

_PLANE_WAVES = 12


@dataclass(frozen=True)
class ExposureConditions:
    """The disturbances during one exposure, which are the same in all spectral windows.

    Attributes
    ----------
    middle_s, seconds
        The time of the middle row's mid-exposure since the start of the bench's first exposure, and the exposure time.
    drift_km_s, shift_pixels
        The spectrograph's accumulated drift to the red, and the shift (row,) of its spectra towards higher columns.
    pointing_x_arcsec, pointing_rows
        The pointing error across the slit, and that along it (row,) in rows.
    sun_brightness, lamp_brightness
        The factors by which flicker multiplies the light of the Sun and of the lamp.
    """

    middle_s: float
    seconds: float
    drift_km_s: float
    shift_pixels: Array
    pointing_x_arcsec: float
    pointing_rows: Array
    sun_brightness: float
    lamp_brightness: float


class Disturbances:
    """Draws the conditions of successive exposures.

    The drift grows linearly with time. Jitter and flicker are Gaussian, and independent from one exposure to the next.
    The gondola displaces spectrum and pointing as sin(2π t / period + phase). With the plate at the angle θ, its wedge
    displaces the spectrum and the pointing across the slit as sin(θ + phase), and the pointing along the slit as
    cos(θ + phase). Both are averaged over the exposure of each row, which begins `row_delays_s` after the first row's.
    Across the slit, all rows take the mean of their displacements.
    """

    def __init__(self, settings: LightSettings, slits: Slits, row_delays_s: Array, rng: np.random.Generator) -> None:
        self._settings, self._row_arcsec, self._rng = settings, slits.row_arcsec, rng
        self._row_delays_s = row_delays_s
        self._began: float | None = None

    def during(self, start: float, seconds: float, plate: Quadrature) -> ExposureConditions:
        """Draw the conditions of an exposure that begins at `start` on the emulator's clock.

        `plate` holds the angles of `pol_wp` during the exposure.
        """
        if self._began is None:
            self._began = start
        settings, rows_per_arcsec = self._settings, 1 / (self._row_arcsec or math.inf)
        times_s = start - self._began + seconds / 2 + self._row_delays_s
        middle_s = float(times_s[0] + times_s[-1]) / 2
        spectral, across, along, sun, lamp = self._rng.standard_normal(5).tolist()
        shift_pixels = np.full(times_s.shape, settings.spectrograph.jitter_pixels * spectral)
        x_arcsec = settings.pointing_jitter_arcsec * across
        rows = np.full(times_s.shape, settings.pointing_jitter_arcsec * along * rows_per_arcsec)
        if gondola := settings.gondola:
            phase = 2 * np.pi * times_s / gondola.period_s + math.radians(gondola.phase_deg)
            swing = np.sin(phase) * np.sinc(seconds / gondola.period_s)
            shift_pixels += gondola.spectrum_pixels * swing
            x_arcsec += gondola.x_arcsec * float(swing.mean())
            rows += gondola.y_arcsec * rows_per_arcsec * swing
        if wedge := settings.wedge:
            direction = plate.weights @ np.exp(1j * (plate.angles["pol_wp"] + math.radians(wedge.phase_deg)))
            shift_pixels += wedge.spectrum_pixels * direction.imag
            x_arcsec += wedge.image_pixels * (self._row_arcsec or 0.0) * float(direction.imag.mean())
            rows += wedge.image_pixels * direction.real
        return ExposureConditions(
            middle_s=middle_s,
            seconds=seconds,
            drift_km_s=settings.spectrograph.drift_m_s_per_s * middle_s / 1000,
            shift_pixels=shift_pixels,
            pointing_x_arcsec=x_arcsec,
            pointing_rows=rows,
            sun_brightness=1 + settings.flicker * sun,
            lamp_brightness=1 + settings.lamp_flicker * lamp,
        )


class WaveField:
    """The line-of-sight velocity of the corona, as a sum of N plane waves:

        v(x, t) = v_rms √(2 / N) Σ cos(k_j · x + 2π t / P_j + φ_j).

    The periods P are evenly spaced over their range. The directions of the wave vectors k and the phases φ are
    uniformly random, and the wavelengths are uniform from one to two times `length_pixels`.
    """

    def __init__(self, waves: Waves, rng: np.random.Generator) -> None:
        self._periods_s = np.linspace(waves.shortest_period_s, waves.longest_period_s, _PLANE_WAVES)
        wavenumber = 2 * np.pi / (waves.length_pixels * rng.uniform(1, 2, _PLANE_WAVES))
        direction, phase = rng.uniform(0, 2 * np.pi, (2, _PLANE_WAVES))
        self._per_column = wavenumber * np.cos(direction)
        self._per_row = wavenumber * np.sin(direction)
        self._amplitudes = waves.speed_km_s * np.sqrt(2 / _PLANE_WAVES) * np.exp(1j * phase)

    def speed_km_s(self, columns: Array, rows: Array, conditions: ExposureConditions) -> Array:
        """Return the velocity (column, row) averaged over an exposure, positive away from the observer.

        Averaging over the exposure time T multiplies each wave by sin(π T / P) / (π T / P).
        """
        now = self._amplitudes * np.exp(2j * np.pi * conditions.middle_s / self._periods_s)
        now *= np.sinc(conditions.seconds / self._periods_s)
        across = np.exp(1j * np.outer(columns, self._per_column))
        along = np.exp(1j * np.outer(self._per_row, rows))
        return np.asarray(((across * now) @ along).real)


class PixelDefects:
    """The sensor's flat field, dead and hot pixels, and cosmic rays.

    Attributes
    ----------
    response
        Each pixel's relative response to light. It is Gaussian about 1, and 0 in dead pixels.
    hot_rate_e_s
        Each pixel's extra dark current, which is 0 except in hot pixels.
    """

    def __init__(self, sensor: Sensor, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._sensor = sensor
        flat_rng, place_rng, self._ray_rng = rng.spawn(3)
        pixels, bad = math.prod(shape), sensor.dead_pixels + sensor.hot_pixels
        if bad > pixels:
            raise SettingError("emulator", f"has {bad} dead and hot pixels in a frame of {pixels}; give fewer")
        self.response = flat_rng.normal(1, sensor.flat_sd, shape).clip(min=0)
        self.hot_rate_e_s = np.zeros(shape)
        dead, hot = np.split(place_rng.choice(pixels, bad, replace=False), [sensor.dead_pixels])
        self.response.flat[dead] = 0
        self.hot_rate_e_s.flat[hot] = sensor.hot_rate_e_s

    def apply(self, rates: Array) -> None:
        """Multiply the `rates` of the light by the response and add the hot pixels' dark current, in place."""
        if self._sensor.flat_sd or self._sensor.dead_pixels or self._sensor.hot_pixels:
            rates *= self.response
            rates += self.hot_rate_e_s

    def add_cosmic_rays(self, electrons: Array, seconds: float) -> None:
        """Add a Poisson number of hits in place, each in one random pixel with an exponentially distributed charge."""
        if self._sensor.cosmic_rays_per_s:
            count = self._ray_rng.poisson(self._sensor.cosmic_rays_per_s * seconds)
            rows, columns = (self._ray_rng.integers(size, size=count) for size in electrons.shape)
            np.add.at(electrons, (rows, columns), self._ray_rng.exponential(self._sensor.cosmic_ray_e, count))
