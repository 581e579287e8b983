"""Coronal spectra that are not one Gaussian, seen by a flawless instrument. No correction is needed for any of them.

A scene is a list of plasmas on each line of sight. Each obeys the weak-field law with its own profile and field.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from instrument_cases import LIGHT_KM_S, NM_PER_GAUSS, REST_NM, RETARDANCE, Flaws, analysis_vectors

PLATE = {"pol_retardance": RETARDANCE}


def gaussian(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2)


@dataclass
class Plasma:
    """Its peak, field in gauss, velocity and σ in km/s, and linear polarisation. Each may be a map (y, x)."""

    peak: Any
    b_los: Any
    velocity: Any = 0.0
    sigma: Any = 22.0
    dolp: Any = 0.05
    azimuth: Any = 0.5
    shape: Callable[[np.ndarray], np.ndarray] = gaussian

    def stokes(self, offset_nm: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        peak, b_los, velocity, sigma, dolp, azimuth = (
            np.broadcast_to(value, shape)[..., None] for value in list(vars(self).values())[:6]
        )

        def profile(nm: np.ndarray) -> np.ndarray:
            return peak * self.shape((nm / REST_NM * LIGHT_KM_S - velocity) / sigma)

        line, slope = profile(offset_nm), (profile(offset_nm + 1e-5) - profile(offset_nm - 1e-5)) / 2e-5
        linear = dolp * np.exp(2j * azimuth) * line
        return np.array([line, linear.real, linear.imag, -NM_PER_GAUSS * b_los * slope])


def mean_field(plasmas: list[Plasma]) -> Any:
    """Return the emission-weighted field of some Gaussian plasmas."""
    return sum(p.peak * p.sigma * p.b_los for p in plasmas) / sum(p.peak * p.sigma for p in plasmas)


def observed(
    plasmas: list[Plasma],
    rng: np.random.Generator,
    shape: tuple[int, int],
    *,
    photons: float = 1e8,
    sky: float = 0.0,
    reach_nm: float = 0.6,
    beams: int = 1,
    turns: int = 0,
) -> xr.Dataset:
    """Return a cube of 41 wavelengths, of half a turn or of some whole `turns`. Its sky has solar lines."""
    offset_nm, states = np.linspace(-reach_nm, reach_nm, 41), 16 * turns or 8
    spectrum = 1 - 0.15 * gaussian((offset_nm + 0.4) / 0.05) - 0.1 * gaussian((offset_nm - 0.17) / 0.06)
    stokes = sum(plasma.stokes(offset_nm, shape) for plasma in plasmas)
    stokes[:2] += sky * np.multiply.outer([1, 0.005], spectrum)[:, None, None]
    angles_deg = 22.5 * np.arange(states)
    vectors = np.hstack(
        [analysis_vectors(np.radians(angles_deg), Flaws(), states, beam)[..., 0] for beam in range(beams)]
    )
    expected = photons * 8 / states * np.tensordot(vectors.T, stokes, 1)
    cube = xr.Dataset(
        {"intensity": (("state", "y", "x", "wavelength"), rng.poisson(expected.clip(0)).astype(float))},
        {
            "pol_wp_deg": ("state", np.tile(angles_deg, beams)),
            "pol_lp_deg": ("state", np.repeat([0, 90][:beams], states)),
            "wavelength_nm": ("wavelength", REST_NM + offset_nm),
        },
    )
    return cube.assign(background=("wavelength", spectrum)) if sky else cube


def two_plasmas(rng: np.random.Generator, shape: tuple[int, int]) -> dict[str, tuple[list[Plasma], float]]:
    """Return three lines of sight through two plasmas, each with the photons at its peak."""
    loops = Plasma(1.0, rng.uniform(10, 30, shape), rng.normal(0, 3, shape), rng.normal(17, 1.5, shape))
    diffuse = Plasma(1.0, rng.uniform(0, 4, shape), rng.normal(0, 3, shape), rng.normal(23, 1.5, shape))
    return {
        "a flow without field": ([Plasma(1.0, 10, 0, 20), Plasma(0.3, 0, 30, 20)], 1e8),
        "narrow and broad": ([Plasma(22 / 40, 20, 0, 18), Plasma(18 / 40, 0, 0, 22)], 1e8),
        "loops before diffuse corona": ([loops, diffuse], 1e7),
    }


def odd_scenes(rng: np.random.Generator, shape: tuple[int, int]) -> dict[str, list[Plasma]]:
    """Return ten scenes that might pass for faults of the instrument."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    turning, wave = 3 * x + y, np.sin(7 * x + rng.uniform(0, 7)) * np.cos(5 * y)
    quiet = Plasma(1.0, 3.0, 2 * wave, azimuth=turning)
    return {
        "fast jet": [quiet, Plasma(0.15, 40, 70 + 15 * wave, 18)],
        "blend": [quiet, Plasma(0.06, 8, -95, 15, dolp=0.0)],
        "blue wing": [quiet, Plasma(0.12, 15, -40, 35, azimuth=turning + 0.6)],
        "steep gradients": [Plasma(100 ** (y - 1), 20 * y, 60 * (x - 0.5), 16 + 14 * y, azimuth=turning)],
        "thick prominence": [Plasma(1.0, 60, 3 * wave, 9, 0.02, turning, lambda z: 1 - np.exp(-3 * gaussian(z)))],
        "opposite polarities": [Plasma(0.5, 30, 14, 18, azimuth=turning), Plasma(0.5, -30, -14, 18)],
        "suprathermal wings": [Plasma(1.0, 8, 2 * wave, 18, azimuth=turning, shape=lambda z: (1 + z**2 / 5) ** -3)],
        "active region": [quiet, Plasma(1.5 * gaussian(np.hypot(x - 0.5, y - 0.5) / 0.15), 300, 10, 16, 0.01)],
        "crossed polarisations": [
            Plasma(0.6, 5, -9, dolp=0.25, azimuth=turning),
            Plasma(0.4, 1, 12, dolp=0.25, azimuth=-turning),
        ],
        "eruption": [Plasma(1.0, 10, 95 + 15 * wave, 30, azimuth=turning)],
    }
