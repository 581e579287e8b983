"""The emulated sensor's flat field, dead and hot pixels, and cosmic rays."""

import math

import numpy as np

from ..errors import SettingError
from ..light_settings import Sensor
from .spline import Array


class Blemishes:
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
