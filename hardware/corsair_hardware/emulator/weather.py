"""What changes from one exposure to the next: drift, jitter, flicker and the corona's waves."""

from dataclasses import dataclass

import numpy as np

from ..light_settings import LightSettings, Waves
from .spline import Array

_WAVE_TRAINS = 12


@dataclass(frozen=True)
class Moment:
    """One exposure's disturbances, which all windows share. `middle_s` counts from the first exposure's start."""

    middle_s: float
    seconds: float
    drift_km_s: float
    jitter_pixels: float
    pointing_x_arcsec: float
    pointing_y_arcsec: float
    sun_brightness: float
    lamp_brightness: float


class Weather:
    def __init__(self, settings: LightSettings, rng: np.random.Generator) -> None:
        self._settings, self._rng = settings, rng
        self._began: float | None = None

    def during(self, start: float, seconds: float) -> Moment:
        if self._began is None:
            self._began = start
        settings = self._settings
        middle_s = start - self._began + seconds / 2
        spectral, across, along, sun, lamp = self._rng.standard_normal(5).tolist()
        return Moment(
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
        self._periods_s = np.linspace(waves.shortest_period_s, waves.longest_period_s, _WAVE_TRAINS)
        wavenumber = 2 * np.pi / (waves.length_pixels * rng.uniform(1, 2, _WAVE_TRAINS))
        direction, phase = rng.uniform(0, 2 * np.pi, (2, _WAVE_TRAINS))
        self._per_column = wavenumber * np.cos(direction)
        self._per_row = wavenumber * np.sin(direction)
        self._amplitudes = waves.speed_km_s * np.sqrt(2 / _WAVE_TRAINS) * np.exp(1j * phase)

    def speed_km_s(self, columns: Array, rows: Array, moment: Moment) -> Array:
        """The mean over the exposure (column, row), positive away from the observer."""
        now = self._amplitudes * np.exp(2j * np.pi * moment.middle_s / self._periods_s)
        now *= np.sinc(moment.seconds / self._periods_s)
        across = np.exp(1j * np.outer(columns, self._per_column))
        along = np.exp(1j * np.outer(self._per_row, rows))
        return np.asarray(((across * now) @ along).real)
