"""The photo-electrons that an exposure of the emulated bench collects."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..light_settings import Light, LightSettings, Slits
from ..settings import OPTICS
from . import jones
from .sky import Sky
from .sweep import AngleAt, sweep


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
        self._sky = Sky(folder / settings.sky, slits) if settings.sky else None
        self.shape = shape or (self._sky.shape if self._sky else (16, 16))

    def electrons(self, light: Light, start: float, seconds: float) -> NDArray[np.int64]:
        """What each pixel collects from `start` on the emulator's clock, with its shot noise."""
        settings = self._settings
        rates = np.full(self.shape, settings.dark_rate_e_s)
        if light in ("lamp", "sample"):
            for share, angles in sweep(self._angle_at, OPTICS, start, seconds):
                rates += share * settings.lamp_rate_e_s * jones.lamp_intensity(settings.truth, *angles)
        elif light == "sky" and self._sky:
            stokes = self._sky.seen(math.degrees(math.remainder(self._angle_at("scan", start), math.tau)))
            for share, angles in sweep(self._angle_at, OPTICS[2:], start, seconds):
                image = jones.sky_intensity(settings.truth, stokes, *angles)[: self.shape[0], : self.shape[1]]
                rates[: image.shape[0], : image.shape[1]] += share * image
        return self._rng.poisson(rates.clip(min=0) * seconds)
