"""What changes from one exposure to the next: drift, jitter, flicker and the corona's waves."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import SettingError
from ...settings.light import LightSettings, Sensor, Waves
from .scene import Array

_PLANE_WAVES = 12


@dataclass(frozen=True)
class ExposureConditions:
    """One exposure's disturbances, which all windows share. `middle_s` counts from the first exposure's start."""

    middle_s: float
    seconds: float
    drift_km_s: float
    jitter_pixels: float
    pointing_x_arcsec: float
    pointing_y_arcsec: float
    sun_brightness: float
    lamp_brightness: float


class Disturbances:
    def __init__(self, settings: LightSettings, rng: np.random.Generator) -> None:
        self._settings, self._rng = settings, rng
        self._began: float | None = None

    def during(self, start: float, seconds: float) -> ExposureConditions:
        if self._began is None:
            self._began = start
        settings = self._settings
        middle_s = start - self._began + seconds / 2
        spectral, across, along, sun, lamp = self._rng.standard_normal(5).tolist()
        return ExposureConditions(
            middle_s=middle_s,
            seconds=seconds,
            drift_km_s=settings.spectrograph.drift_m_s_per_s * middle_s / 1000,
            jitter_pixels=settings.spectrograph.jitter_pixels * spectral,
            pointing_x_arcsec=settings.pointing_jitter_arcsec * across,
            pointing_y_arcsec=settings.pointing_jitter_arcsec * along,
            sun_brightness=1 + settings.flicker * sun,
            lamp_brightness=1 + settings.lamp_flicker * lamp,
        )


class WaveField:
    """Plane waves that cross the scene in all directions, with periods spread over the range."""

    def __init__(self, waves: Waves, rng: np.random.Generator) -> None:
        self._periods_s = np.linspace(waves.shortest_period_s, waves.longest_period_s, _PLANE_WAVES)
        wavenumber = 2 * np.pi / (waves.length_pixels * rng.uniform(1, 2, _PLANE_WAVES))
        direction, phase = rng.uniform(0, 2 * np.pi, (2, _PLANE_WAVES))
        self._per_column = wavenumber * np.cos(direction)
        self._per_row = wavenumber * np.sin(direction)
        self._amplitudes = waves.speed_km_s * np.sqrt(2 / _PLANE_WAVES) * np.exp(1j * phase)

    def speed_km_s(self, columns: Array, rows: Array, conditions: ExposureConditions) -> Array:
        """The mean over the exposure (column, row), positive away from the observer."""
        now = self._amplitudes * np.exp(2j * np.pi * conditions.middle_s / self._periods_s)
        now *= np.sinc(conditions.seconds / self._periods_s)
        across = np.exp(1j * np.outer(columns, self._per_column))
        along = np.exp(1j * np.outer(self._per_row, rows))
        return np.asarray(((across * now) @ along).real)


class PixelDefects:
    """`response` to light and `hot_rate_e_s` are images, which the seed fixes."""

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
        """Turn the light's rates into the pixels', in place."""
        if self._sensor.flat_sd or self._sensor.dead_pixels or self._sensor.hot_pixels:
            rates *= self.response
            rates += self.hot_rate_e_s

    def add_cosmic_rays(self, electrons: Array, seconds: float) -> None:
        """Each hits one pixel, with a charge from an exponential distribution."""
        if self._sensor.cosmic_rays_per_s:
            count = self._ray_rng.poisson(self._sensor.cosmic_rays_per_s * seconds)
            rows, columns = (self._ray_rng.integers(size, size=count) for size in electrons.shape)
            np.add.at(electrons, (rows, columns), self._ray_rng.exponential(self._sensor.cosmic_ray_e, count))
