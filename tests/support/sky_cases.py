"""Cubes of a 10 G line under the disturbances of a real sky. The optics here share no code with the reduction.

Fe XIII, σ = 0.07 nm, 5 % polarised at 30°; 15 pixels 0.03 nm apart; 8 states; 10⁸ photons at the peak. `size`
scales the disturbance. The atlases are read from a folder of other people's data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

REST_NM, WIDTH_NM, PEAK, B_LOS, AZIMUTH, DOLP = 1074.63, 0.07, 1e8, 10.0, np.radians(30), 0.05
RETARDANCE, STATES_DEG, LIGHT_M_S = 2.05, 22.5 * np.arange(8), 299_792_458.0
WATER_NM = (1073.757, 1074.347, 1074.467, 1074.615, 1075.124)
TIME = np.linspace(-0.5, 0.5, 8)[:, None, None, None]  # through a cycle


@dataclass
class Case:
    """A cube, and the options with which a user who knows the background, telescope and fringes reduces it."""

    cube: xr.Dataset
    given: dict[str, Any] = field(default_factory=dict)
    calibration: dict[str, float] = field(default_factory=lambda: {"pol_retardance": RETARDANCE})
    rest_nm: float = REST_NM
    velocity_km_s: Any = 0.0


@dataclass
class Scene:
    """Makes the cases. Arrays are (stokes, state, y, x, wavelength), and broadcast."""

    rng: np.random.Generator
    data: Path
    folder: Path
    shape: tuple[int, int] = (25, 40)

    def window(self, step_nm: float = 0.03, centre_nm: float = REST_NM) -> np.ndarray:
        return centre_nm + step_nm * np.arange(-7, 8)

    def line(self, window: np.ndarray, shift_nm: Any = 0.0, rest_nm: float = REST_NM) -> np.ndarray:
        width = WIDTH_NM * rest_nm / REST_NM
        z = (window - rest_nm - shift_nm) / width + np.zeros((8, *self.shape, 1))
        zeeman = 4.66864e-12 * rest_nm**2 * 1.5 * B_LOS * z / width
        linear = DOLP * np.exp(2j * AZIMUTH)
        return PEAK * np.exp(-(z**2) / 2) * np.array([1 + 0 * z, linear.real + 0 * z, linear.imag + 0 * z, zeeman])

    def expected(self, stokes: np.ndarray, analyser: int = 1) -> np.ndarray:
        cos, sin = np.cos(np.radians(2 * STATES_DEG)), np.sin(np.radians(2 * STATES_DEG))
        delay = np.exp(1j * RETARDANCE)
        polarized = np.array([cos**2 + sin**2 * delay.real, cos * sin * (1 - delay.real), -sin * delay.imag])
        return (stokes[0] + analyser * np.einsum("ks,ksyxl->syxl", polarized, stokes[1:])) / 2

    def cube(self, expected: np.ndarray, window: np.ndarray) -> xr.Dataset:
        intensity = self.rng.normal(expected, np.sqrt(expected))
        coords = {
            "pol_wp_deg": ("state", np.resize(STATES_DEG, len(expected))),
            "wavelength_nm": ("wavelength", window),
        }
        return xr.Dataset({"intensity": (("state", "y", "x", "wavelength"), intensity)}, coords)

    def observed(self, stokes: np.ndarray, window: np.ndarray) -> xr.Dataset:
        return self.cube(self.expected(stokes), window)

    def each_pixel(self, states: int = 1) -> np.ndarray:
        return self.rng.standard_normal((states, *self.shape, 1))

    def table(self, wavelength_nm: np.ndarray, intensity: np.ndarray) -> str:
        np.savetxt(self.folder / "background.txt", np.column_stack([wavelength_nm, intensity]), fmt="%.6f")
        return str(self.folder / "background.txt")

    def atlas(self, window: np.ndarray) -> tuple[np.ndarray, str]:
        """Kitt Peak's spectrum without its water lines, blurred to 0.08 nm; and the sharp one as a table."""
        nm, flux = np.loadtxt(self.data / "sky/kitt_peak_1074.txt").T
        dry = np.abs(nm[:, None] - WATER_NM).min(axis=1) > 0.035
        even = np.arange(nm[0], nm[-1], 0.001)
        sharp = np.interp(even, nm[dry], flux[dry])
        return np.interp(window, even, gaussian_filter1d(sharp, 0.08 / 2.355 / 0.001)), self.table(even, sharp)


def lit(intensity: Any, *fractions: float) -> np.ndarray:
    return np.reshape([1, *fractions, 0, 0, 0][:4], (4, 1, 1, 1, 1)) * intensity


def clean(scene: Scene, size: float) -> Case:
    return Case(scene.observed(scene.line(scene.window()), scene.window()))


def scattered_light(times: float) -> Callable[[Scene, float], Case]:
    def case(scene: Scene, size: float) -> Case:
        window = scene.window(0.04, 1074.68)
        sky, table = scene.atlas(window)
        return Case(scene.observed(scene.line(window) + lit(size * times * PEAK * sky), window), {"background": table})

    return case


def polarised_sky_alone(scene: Scene, size: float) -> Case:
    window = scene.window(0.03, 1074.68)
    sky, table = scene.atlas(window)
    stokes = 0 * scene.line(window) + lit(5 * PEAK * sky, 0.01 * size)
    return Case(scene.observed(stokes, window), {"background": table})


def telluric_lines(scene: Scene, size: float) -> Case:
    atlas, rest_nm = np.load(scene.data / "sky/park_falls.npz"), 1430.10
    even = np.arange(1428, 1432, 0.001)
    through_air = np.interp(even, atlas["nm_vac_1430"] / 1.000273, atlas["i_1430"] / atlas["i_1430"].max())
    passed = through_air.clip(1e-3) ** (0.1 * size)
    window = scene.window(0.04, rest_nm)
    seen = np.interp(window, even, gaussian_filter1d(passed, 0.08 / 2.355 / 0.001))
    stokes = (scene.line(window, rest_nm=rest_nm) + lit(2 * PEAK)) * seen
    return Case(scene.observed(stokes, window), {"background": scene.table(even, passed)}, rest_nm=rest_nm)


def fringes(scene: Scene, size: float, sky: float = 2.0) -> Case:
    window = scene.window()
    stokes = scene.line(window) + lit(sky * PEAK)
    phase = scene.rng.uniform(0, 2 * np.pi, (*scene.shape, 1))
    stokes[3] += size * 1e-3 * np.sin(2 * np.pi * window / 0.4 + phase) * stokes[0]
    return Case(scene.observed(stokes, window), {"background": "flat", "fringe_nm": 0.4})


def sloping_cross_talk(scene: Scene, size: float, sky: float = 2.0) -> Case:
    window = scene.window()
    stokes = scene.line(window) + lit(sky * PEAK * (1 + 0.2 * size * np.linspace(-0.5, 0.5, 15)))
    stokes[3] += 1e-3 * stokes[0]
    return Case(scene.observed(stokes, window), {"background": "flat"})


def drift(scene: Scene, size: float) -> Case:
    shift_nm = size * 10 / LIGHT_M_S * REST_NM * TIME
    return Case(scene.observed(scene.line(scene.window(), shift_nm), scene.window()))


def random_shifts(scene: Scene, size: float, shared: bool = False) -> Case:
    shifts = scene.rng.standard_normal(TIME.shape) if shared else scene.each_pixel(8)
    return Case(scene.observed(scene.line(scene.window(), size * 1e-3 * 0.03 * shifts), scene.window()))


def waves(scene: Scene, size: float) -> Case:
    """An hour of one 24 s cycle in every 192 s, co-added."""
    period_s, phase = (scene.rng.uniform(*ends, (*scene.shape, 1)) for ends in ((180, 420), (0, 2 * np.pi)))
    starts, amplitude_nm = np.arange(0, 3600, 192), size * 300 / LIGHT_M_S * REST_NM
    shifts = [amplitude_nm * np.sin(2 * np.pi * (start + 21 * TIME) / period_s + phase) for start in starts]
    stokes = np.mean([scene.line(scene.window(), each) for each in shifts], axis=0)
    velocity_km_s = np.mean(shifts, axis=(0, 1))[..., 0] / REST_NM * LIGHT_M_S / 1e3
    return Case(scene.observed(stokes, scene.window()), velocity_km_s=velocity_km_s)


def flicker(scene: Scene, size: float, shared: bool = True) -> Case:
    changes = scene.rng.standard_normal(TIME.shape) if shared else scene.each_pixel(8)
    return Case(scene.observed(scene.line(scene.window()) * (1 + size * 1e-3 * changes), scene.window()))


def dead_pixel(scene: Scene, size: float) -> Case:
    """One spectral pixel; at three times the size, three."""
    case = clean(scene, size)
    case.cube["intensity"][..., [4, 7, 10][: max(1, round(size))] if size >= 1 else [2]] = 0
    return case


def cosmic_ray(scene: Scene, size: float) -> Case:
    case = clean(scene, size)
    state, column = scene.rng.integers(8, size=scene.shape), scene.rng.integers(15, size=scene.shape)
    case.cube["intensity"].values[state, *np.indices(scene.shape), column] += size * 1e-3 * PEAK
    return case


def two_beams(scene: Scene, size: float) -> Case:
    stokes = scene.line(scene.window(), 300 / LIGHT_M_S * REST_NM * TIME)
    beams = np.concatenate([scene.expected(stokes), (1 + 0.005 * size) * scene.expected(stokes, analyser=-1)])
    return Case(scene.cube(beams, scene.window()).assign_coords(pol_lp_deg=("state", np.repeat([0, 90], 8))))


def telescope(scene: Scene, size: float) -> Case:
    matrix = np.eye(4)
    matrix[0, 1] = matrix[1, 0] = 0.01 * size
    stokes = np.tensordot(matrix, scene.line(scene.window()), 1)
    return Case(scene.observed(stokes, scene.window()), {"telescope": matrix})


def pointing(scene: Scene, size: float) -> Case:
    """Each frame is moved, so that each pixel changes by its own gradients of brightness and velocity."""
    moves = size * scene.rng.standard_normal(TIME.shape)
    stokes = scene.line(scene.window(), 3e-5 * moves * scene.each_pixel()) * (1 + 1e-3 * moves * scene.each_pixel())
    return Case(scene.observed(stokes, scene.window()))


def smile(scene: Scene, size: float) -> Case:
    """The atlas at five times the line, with the whole spectrum moved by up to half a pixel along the slit."""
    window = scene.window(0.04, 1074.68)
    moved = window - size * 0.02 * np.linspace(-1, 1, scene.shape[0])[:, None, None] ** 2
    sky, table = scene.atlas(moved)
    return Case(scene.observed(scene.line(moved) + lit(5 * PEAK * sky, 0.01), window), {"background": table})


CASES: dict[str, Callable[[Scene, float], Case]] = {
    "clean": clean,
    **{f"scattered light × {times}": scattered_light(times) for times in (0.3, 3, 5, 10)},
    "polarised sky, no line": polarised_sky_alone,
    "smile": smile,
    "telluric lines": telluric_lines,
    "fringes": fringes,
    "fringes, faint sky": lambda scene, size: fringes(scene, size, sky=0.5),
    "sloping cross-talk": sloping_cross_talk,
    "sloping cross-talk, faint sky": lambda scene, size: sloping_cross_talk(scene, size, sky=0.8),
    "drift": drift,
    "random shifts": random_shifts,
    "random shifts, shared": lambda scene, size: random_shifts(scene, size, shared=True),
    "waves": waves,
    "flicker": flicker,
    "flicker, each pixel": lambda scene, size: flicker(scene, size, shared=False),
    "pointing": pointing,
    "dead pixel": dead_pixel,
    "cosmic ray": cosmic_ray,
    "two beams": two_beams,
    "telescope": telescope,
}
SHARED = ("random shifts, shared", "flicker", "pointing")
"""All pixels of a cube share one draw of these disturbances, so their coverage needs many cubes."""
