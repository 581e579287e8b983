"""Readings, scenes, cubes and runs. The optics of the last three are a closed form, not the project's."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import xarray as xr

from corsair_analysis import calibrate, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_daemon.store import layout
from corsair_daemon.store.writer import RunWriter

TRUTH = {"pol_retardance": 2.05, "pol_offset": 0.022}
WINDOW_NM = 3934.34 + 0.16 * np.arange(-7, 8)
SHIFT_NM_PER_GAUSS = -4.66864e-12 * 3934.34**2 * 1.5
EIGHT_STATES = 22.5 * np.arange(8)
EPOCH = np.datetime64("2024-03-01T12:00:00", "ns")


def first_row(pol_wp_deg, values=TRUTH):
    """Of a retarder followed by a polariser at 0."""
    angle, delay = 2 * (np.radians(pol_wp_deg) + values["pol_offset"]), values["pol_retardance"]
    c, s = np.cos(angle), np.sin(angle)
    return np.stack([1 + 0 * c, c**2 + s**2 * np.cos(delay), c * s * (1 - np.cos(delay)), -s * np.sin(delay)], -1) / 2


class Sky:
    """The pieces that tests build on, since test files cannot import from here."""

    truth, window_nm, first_row = TRUTH, WINDOW_NM, staticmethod(first_row)

    @staticmethod
    def line(peak=1e6, b_los=10.0, azimuth=0.3, dolp=0.05, shift=0.0, width=0.16 * 7 / 3, window=WINDOW_NM):
        """Stokes spectra (4, y, x, wavelength) of a Gaussian line. `shift` is in widths."""
        given = np.broadcast_arrays(*map(np.atleast_2d, (peak, b_los, azimuth, dolp, shift)))
        peak, b_los, azimuth, dolp, shift = (value[..., None] for value in given)
        z = (window - 3934.34) / width - shift
        i = peak * np.exp(-(z**2) / 2)
        linear = dolp * np.exp(2j * azimuth) * i
        return np.array([i, linear.real, linear.imag, SHIFT_NM_PER_GAUSS * b_los * -z / width * i])

    @staticmethod
    def cube(stokes, values=TRUTH, pol_wp_deg=EIGHT_STATES, window=WINDOW_NM, rng=None):
        intensity = np.tensordot(first_row(np.array(pol_wp_deg), values), stokes, 1)
        return xr.Dataset(
            {"intensity": (("state", "y", "x", "wavelength"), rng.poisson(intensity) if rng else intensity)},
            {"pol_wp_deg": ("state", np.array(pol_wp_deg)), "wavelength_nm": ("wavelength", window)},
        )

    @staticmethod
    def draws(count=400, retardance_sd=1e-3, offset_sd=3e-4):
        rng = np.random.default_rng(1)
        return {
            "pol_retardance": rng.normal(TRUTH["pol_retardance"], retardance_sd, count),
            "pol_offset": rng.normal(TRUTH["pol_offset"], offset_sd, count),
        }


@dataclass
class Bench:
    """Takes frames of a scene (4, row, x, wavelength) through two slits, and stores them as the daemon does.

    The scene's columns are 60 arcsec apart. Each degree of scan moves the slits on by one column.
    """

    scene: np.ndarray
    rng: np.random.Generator | None = None
    gain: float = 2.0
    read_noise: float = 0.0
    nonlinearity: float = 0.0
    response: np.ndarray | float = 1.0
    bias: np.ndarray | float = 100.0
    pointing: dict = field(default_factory=dict)
    frames: list = field(default_factory=list)
    records: list = field(default_factory=list)
    cycles: int = 0
    seconds: float = 0.0

    def expose(self, rate, exposure_s, **columns):
        electrons = (self.response * rate + 30) * exposure_s + np.zeros((self.scene.shape[1], 32))
        if self.rng:
            electrons = self.rng.normal(self.rng.poisson(electrons), self.read_noise)
        electrons += self.nonlinearity * (electrons - 30 * exposure_s) ** 2
        self.frames.append(np.minimum(self.bias + electrons / self.gain, 65535))
        time = (EPOCH + np.timedelta64(int(self.seconds * 1e9), "ns")).astype(int)
        standard = {"step": len(self.records), "cycle": -1, "time_utc": time, "exposure_s": exposure_s}
        self.records.append(dict.fromkeys(layout.COLUMNS, 0) | standard | columns)
        self.seconds += exposure_s
        return self

    def darks(self, count=2, exposure_s=1.0):
        for _ in range(count):
            self.expose(0.0, exposure_s, flags=layout.FrameFlag.DARK)
        return self

    def cycle(self, scan=0, exposure_s=1.0, states=EIGHT_STATES, readback=0.0, taken=None):
        """`readback` is how many degrees the stage stops beyond the command."""
        rate, half = np.zeros((self.scene.shape[1], 32)), self.scene.shape[2] // 2
        for commanded, error in list(np.broadcast(states, readback))[:taken]:
            seen = np.tensordot(first_row(commanded + error), self.scene, 1)
            rate[:, 1:16], rate[:, 17:32] = seen[:, scan], seen[:, half + scan]
            angles = {"pol_wp_deg": commanded, "pol_wp_readback_deg": commanded + error, "scan_deg": scan}
            self.expose(rate, exposure_s, cycle=self.cycles, cycle_length=len(states), **angles)
        self.cycles += 1
        return self

    def raster(self, **options):
        for scan in range(self.scene.shape[2] // 2):
            self.cycle(scan, **options)
        return self

    def save(self, path, dtype="float64", plan=None, **detector):
        bench = {
            "detector": {
                "electrons_per_count": self.gain,
                "read_noise_e": self.read_noise,
                "saturation_count": 65535,
                **detector,
            },
            "geometry": {
                "wavelength_start_nm": WINDOW_NM[0],
                "wavelength_step_nm": 0.16,
                "spectral_pixels": 15,
                "slit_columns": [1, 17],
                "slit_x_arcsec": [30.0 - 30 * self.scene.shape[2], 30.0],
                "row_arcsec": 60.0,
                "scan_arcsec_per_deg": 60.0,
            },
            "pointing": self.pointing,
        }
        writer = RunWriter.create(path, {"bench": bench, "plan": plan or {}}, self.frames[0].shape, dtype)
        for record, frame in zip(self.records, self.frames, strict=True):
            pixels = frame if dtype == "float64" else np.rint(frame).astype(dtype)
            writer.append(layout.RECORD.pack(*record.values()), pixels.tobytes())
        writer.commit(len(self.frames))
        return path


@pytest.fixture(scope="session")
def sky():
    return Sky


@pytest.fixture(scope="session")
def bench():
    return Bench


@pytest.fixture(scope="session")
def readings():
    """Simulate the paper's bench, with any parameters changed or added."""

    def make(states=50, seed=0, *, jitter=1e-3, noise=1e-4, wavelength_nm=np.nan, **changes):
        rng = np.random.default_rng(seed)
        return simulate(PAPER_TRUTH | changes, states, jitter=jitter, noise=noise, rng=rng, wavelength_nm=wavelength_nm)

    return make


@pytest.fixture(scope="session")
def fit():
    """The summary of one fit, with its warnings and notes joined as `said`."""

    def run(source, **options):
        (found,) = summarize(calibrate(source, **options))["fits"]
        return found | {"said": " ".join(found["warnings"] + found["notes"])}

    return run


@pytest.fixture(scope="session")
def recovers():
    """Assert that a fit converged, and holds each true value within four standard deviations."""

    def check(found, truth):
        assert found["converged"], found["warnings"]
        for name, true in truth.items():
            assert abs(found["parameters"][name]["mean"] - true) < 4 * found["parameters"][name]["sd"], name

    return check


@pytest.fixture(scope="session")
def long_calibration():
    table = simulate(PAPER_TRUTH | {"gain": 5000}, 200, rng=np.random.default_rng(1), wavelength_nm=670)
    return calibrate(table, engine="stanli")
