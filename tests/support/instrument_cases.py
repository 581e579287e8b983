"""Runs of a weak coronal field, as an instrument like CORSAIR would record them, with one of its flaws at a time.

The line is Fe XIII at 1 to 3 G, 5 % polarised, on scattered light of half its peak, in 41 pixels of 0.03 nm. Each
frame of 2.25 s has 10⁵ electrons at the peak, for an hour. The optics are Jones matrices, which share no code
with the reduction. A real hour has 1600 frames. Here they are added up in advance to 64, by the rule that the
reduction would apply: four consecutive parts of the hour, each of which fades into the next.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from corsair_daemon.store import layout
from corsair_daemon.store.writer import RunWriter

REST_NM, WIDTH_NM, STEP_NM, PIXELS, LIGHT_KM_S = 1074.68, 0.085, 0.03, 41, 299_792.458
RETARDANCE, FRAME_S, FRAMES, ELECTRONS, SUMS = 2.05, 2.25, 1600, 1e5, 64
OFFSET_NM = STEP_NM * (np.arange(PIXELS) - PIXELS // 2)
NM_PER_GAUSS = 4.66864e-12 * REST_NM**2 * 1.5
MOTIONS = ("turning", "stepped", "there and back")
"""The plate turns steadily, is stepped on through whole turns, or is stepped there and back over half a turn."""


@dataclass(frozen=True)
class Flaws:
    """The sizes are those of docs/reference/emulator.md."""

    reflectance: float = 0.0
    crosstalk_per_nm: float = 0.0
    crosstalk_q_u: float = 0.0
    spectrum_wobble_pixels: float = 0.0
    image_wobble_pixels: float = 0.0
    swing_pixels: float = 0.0
    waves_km_s: float = 0.0
    rolling_readout_s: float = 0.0
    axis_deg: float = 0.0

    def times(self, size: float) -> "Flaws":
        return Flaws(*(size * value for value in vars(self).values()))


CASES = {
    "clean": Flaws(),
    "etalon": Flaws(reflectance=1e-3),
    "I into V": Flaws(crosstalk_per_nm=2e-3),
    "Q and U into V": Flaws(crosstalk_q_u=0.08),
    "spectrum wobbles": Flaws(spectrum_wobble_pixels=0.01),
    "image wobbles": Flaws(image_wobble_pixels=0.05),
    "gondola swings": Flaws(swing_pixels=0.01),
    "waves": Flaws(waves_km_s=0.3),
    "rolling read-out": Flaws(rolling_readout_s=1.48),
    "along the slit": Flaws(axis_deg=1.0),
}
IN_TIME = ("gondola swings", "waves")
"""These are changes in time. The others are locked to the plate or the optics."""


@dataclass
class Corona:
    """A smooth random corona (y, x), and the spectra (4, y, x, wavelength) that it gives."""

    rng: np.random.Generator
    shape: tuple[int, int] = (48, 32)
    dolp: float = 0.05
    linear_shift_km_s: float = 0.0
    phases: Any = field(init=False)

    def __post_init__(self) -> None:
        self.phases = self.rng.uniform(0, 2 * np.pi, 8)

    def pattern(self, number: int, rows_moved: Any = 0.0) -> np.ndarray:
        y, x = np.indices(self.shape)
        return np.sin((y + rows_moved) / (9 + number) + self.phases[number]) * np.cos(x / 11 + self.phases[-1 - number])

    @property
    def b_los(self) -> np.ndarray:
        return 2 + self.pattern(0)

    @property
    def azimuth(self) -> np.ndarray:
        return self.phases[0] + 0.7 * self.pattern(1)

    def peak(self, rows_moved: Any = 0.0) -> np.ndarray:
        return 1 + 0.3 * self.pattern(2, rows_moved)

    def stokes(self, moved_nm: Any = 0.0, rows_moved: float = 0.0) -> np.ndarray:
        def profile(km_s: Any) -> tuple[np.ndarray, np.ndarray]:
            z = (OFFSET_NM - np.asarray(moved_nm + km_s / LIGHT_KM_S * REST_NM)[..., None]) / WIDTH_NM
            return z, self.peak(rows_moved)[..., None] * np.exp(-(z**2) / 2)

        km_s = 2 * self.pattern(3, rows_moved)
        (z, line), (_, polarised) = profile(km_s), profile(km_s + self.linear_shift_km_s)
        linear = self.dolp * np.exp(2j * self.azimuth)[..., None] * polarised
        return np.array(
            [line + 0.5, linear.real, linear.imag, NM_PER_GAUSS * self.b_los[..., None] * z / WIDTH_NM * line]
        )

    def binned(self, size: int) -> dict[str, np.ndarray]:
        """Return the emission-weighted B_LOS and azimuth of square bins."""

        def total(values: np.ndarray) -> np.ndarray:
            return (self.peak() * values).reshape(self.shape[0] // size, size, -1, size).sum(axis=(1, 3))

        return {"b_los": total(self.b_los) / total(1.0), "azimuth": np.angle(total(np.exp(2j * self.azimuth))) / 2}


def analysis_vectors(angle: np.ndarray, flaws: Flaws, rows: int, beam: int) -> np.ndarray:
    """Return what a plate at `angle` (row) and an analyser pass of I, Q, U and V, as (4, row, wavelength)."""
    along = np.linspace(-0.5, 0.5, rows)[:, None]
    angle = angle[:, None] + np.radians(flaws.axis_deg) * along
    delay = RETARDANCE + np.radians(4 * flaws.axis_deg) * along + 0 * OFFSET_NM
    round_trip = 4 * np.pi * 1.378 * 1.6e6 / (REST_NM + OFFSET_NM) + 2 * along
    fast, slow = (
        (1 - flaws.reflectance)
        * np.exp(0.5j * sign * delay)
        / (1 - flaws.reflectance * np.exp(1j * (round_trip + sign * delay)))
        for sign in (-1, 1)
    )
    cos, sin = np.cos(angle), np.sin(angle)
    mixed = cos * sin * (fast - slow)
    x, y = (mixed, fast * sin**2 + slow * cos**2) if beam else (fast * cos**2 + slow * sin**2, mixed)
    both = x * np.conj(y)
    return np.array([abs(x) ** 2 + abs(y) ** 2, abs(x) ** 2 - abs(y) ** 2, 2 * both.real, -2 * both.imag]) / 2


def mean_of_waves(number: int, period_s: Any, phase: Any) -> np.ndarray:
    """Return the mean of a sine wave over the frames that are added up to this one."""
    frames = np.arange(number % 16, FRAMES, 16)
    times, weights = (
        FRAME_S * frames,
        np.clip(1.5 - 2 * abs(np.clip(4 * frames / FRAMES, 0.5, 3.5) - 0.5 - number // 16), 0, 1),
    )
    return (
        np.sin(2 * np.pi * times / np.asarray(period_s)[..., None] + np.asarray(phase)[..., None])
        @ weights
        / weights.sum()
    )


def record(path: Path, corona: Corona, flaws: Flaws, motion: str, beams: int) -> tuple[Path, dict[str, Any]]:
    """Write a run in which each column of the map has a slit of its own. Return it with its true calibration."""
    rng, (rows, slits), turning = corona.rng, corona.shape, motion == "turning"
    width, exposure_s = slits * PIXELS, FRAME_S * FRAMES / SUMS
    steps = np.arange(SUMS) % 16
    angles_deg = 22.5 * (np.minimum(steps, 15 - steps) if motion == "there and back" else steps)
    rate = np.radians(22.5) / FRAME_S * turning
    wave_period_s, wave_phase, wedge = (
        rng.uniform(180, 420),
        rng.uniform(0, 7) + 3 * corona.pattern(1),
        rng.uniform(0, 7),
    )
    swing_period_s, swing_phase = rng.normal(20, 0.3), rng.uniform(0, 7)

    slit_columns = [[beam * width + PIXELS * slit for slit in range(slits)] for beam in range(beams)]
    window = {"wavelength_start_nm": REST_NM + OFFSET_NM[0], "wavelength_step_nm": STEP_NM, "spectral_pixels": PIXELS}
    bench = {
        # Time is stretched, as each stored frame stands for several.
        "detector": {"rolling_readout_s": flaws.rolling_readout_s * exposure_s / FRAME_S},
        "geometry": {
            "windows": {
                f"beam{k}": window | {"slit_columns": slit_columns[k], "beam_deg": 90 * k} for k in range(beams)
            }
        },
    }
    writer = RunWriter.create(path, {"bench": bench, "plan": {}}, (rows, beams * width), "float32")

    def append(number: int, pixels: np.ndarray, **columns: Any) -> None:
        standard = {
            "step": number,
            "cycle": -1,
            "time_utc": int((1.7e9 + number * exposure_s) * 1e9),
            "exposure_s": exposure_s,
        }
        values = dict.fromkeys(layout.COLUMNS, 0) | standard | columns
        writer.append(layout.RECORD.pack(*values.values()), pixels.astype(np.float32).tobytes())

    append(0, np.zeros((rows, beams * width)), flags=layout.FrameFlag.DARK)
    length = 16 if motion == "there and back" else 8
    for number, angle_deg in enumerate(angles_deg):
        angle = np.radians(angle_deg)
        moved_nm = STEP_NM * flaws.spectrum_wobble_pixels * np.cos(angle + wedge)
        moved_nm += STEP_NM * flaws.swing_pixels * mean_of_waves(number, swing_period_s, swing_phase)
        moved_nm += flaws.waves_km_s / LIGHT_KM_S * REST_NM * mean_of_waves(number, wave_period_s, wave_phase)
        stokes = corona.stokes(moved_nm, flaws.image_wobble_pixels * np.cos(angle + wedge))
        stokes[3] += flaws.crosstalk_per_nm * (OFFSET_NM + 0.5) * stokes[0] + flaws.crosstalk_q_u * (
            stokes[1] - stokes[2]
        )
        of_rows = angle + rate * flaws.rolling_readout_s * np.linspace(0, 1, rows)
        during = rate * FRAME_S / 2 * np.polynomial.legendre.leggauss(4)[0], np.polynomial.legendre.leggauss(4)[1] / 2
        vectors = [
            sum(
                weight * analysis_vectors(of_rows + node, flaws, rows, beam)
                for node, weight in zip(*during, strict=True)
            )
            for beam in range(beams)
        ]
        expected = ELECTRONS * FRAMES / SUMS * np.einsum("bkyl,kyxl->ybxl", vectors, stokes).reshape(rows, -1)
        plate = {"pol_wp_deg": angle_deg, "pol_wp_readback_deg": angle_deg, "pol_wp_sweep_deg": 22.5 * turning}
        noisy = expected + np.sqrt(expected) * rng.standard_normal(expected.shape, np.float32)
        append(1 + number, noisy, cycle=number // length, cycle_length=length, **plate)
    writer.commit(1 + SUMS)

    along_slit = {
        "pol_offset_slit1": np.radians(flaws.axis_deg) / 2,
        "pol_retardance_slit1": np.radians(2 * flaws.axis_deg),
    }
    return path, {"pol_retardance": RETARDANCE, "pol_offset": 0.0, **(along_slit if flaws.axis_deg else {})}
