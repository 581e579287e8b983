"""The photo-electrons that an exposure of the emulated bench collects."""

import math
from pathlib import Path

import numpy as np

from ..light_settings import Light, LightSettings, Slits
from ..settings import OPTICS
from .blemishes import Blemishes
from .channels import lay_out
from .spline import Array
from .sweep import AngleAt, sweep
from .view import View
from .weather import Moment, WaveField, Weather

_MOST_ELECTRONS = 1e18  # NumPy draws from no larger Poisson distribution


class Illumination:
    """`angle_at(name, time)` is an element's true angle in radians. Without a `shape`, the frame fits the sky."""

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
        channels, self.shape = lay_out(settings, slits, folder, shape)
        # Each has a stream of its own, so that switching one on leaves the others as they were.
        weather_rng, wave_rng, sensor_rng = rng.spawn(3)
        self._weather = Weather(settings, weather_rng)
        self._blemishes = Blemishes(settings.sensor, self.shape, sensor_rng)
        waves = WaveField(settings.waves, wave_rng)
        self._views = [View(channel, settings, slits, self.shape[0], waves) for channel in channels]

    def electrons(self, light: Light, start: float, seconds: float) -> Array:
        """What each pixel collects from `start` on the emulator's clock, with shot noise and cosmic rays."""
        expected = self.rates(light, start, seconds) * seconds
        electrons = self._rng.poisson(np.minimum(expected, _MOST_ELECTRONS)).astype(float)
        self._blemishes.add_cosmic_rays(electrons, seconds)
        return electrons

    def rates(self, light: Light, start: float, seconds: float) -> Array:
        """Each pixel's mean photo-electrons per second. Each call is a new exposure, with new jitter and flicker."""
        moment = self._weather.during(start, seconds)
        rates = np.zeros(self.shape)
        if light in ("lamp", "sample"):
            self._add_lamp(rates, start, moment, with_sample=light == "sample")
        elif light == "sky":
            self._add_sky(rates, start, moment)
        elif light == "disc":
            for view in self._views:
                _place(rates, view, moment.sun_brightness * view.disc(moment))
        self._blemishes.apply(rates)
        rates += self._settings.dark_rate_e_s
        return np.maximum(rates, 0, out=rates)

    def _add_lamp(self, rates: Array, start: float, moment: Moment, *, with_sample: bool) -> None:
        angles = sweep(self._angle_at, OPTICS, start, moment.seconds)
        for view in self._views:
            lit = moment.lamp_brightness * view.lamp(angles, self._settings.sample if with_sample else None)
            if self._has_windows:
                _place(rates, view, lit)
            else:
                rates += lit

    def _add_sky(self, rates: Array, start: float, moment: Moment) -> None:
        angles = sweep(self._angle_at, OPTICS[2:], start, moment.seconds)
        scan_deg = math.degrees(math.remainder(self._angle_at("scan", start), math.tau))
        for view in self._views:
            _place(rates, view, moment.sun_brightness * view.sky(angles, scan_deg, moment))


def _place(frame: Array, view: View, light: Array) -> None:
    """Add a window's light to its slits' columns, as far as the frame goes."""
    channel = view.channel
    spectra = np.broadcast_to(channel.truth.gain * light, (len(channel.columns), len(frame), channel.pixels))
    for column, spectrum in zip(channel.columns, spectra, strict=True):
        part = frame[:, column : column + channel.pixels]
        part += spectrum[:, : part.shape[1]]
