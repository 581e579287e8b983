"""From the daemon's frames to 8 × 8 bins of a 1 G corona, on an emulated CORSAIR with every flaw on.

Each seed has a bench of its own: one beam, a turning multi-order plate with its etalon and wedge, a retardance and an
axis that vary along the slit, cross-talk, a rolling read-out, a swinging gondola and coronal waves, under a sky with
lines, on a detector with a flat field and cosmic rays. It is calibrated, and then observes two scan positions for an
hour in all. The reduction is given the run alone. Targets: bins cover B_LOS and the azimuth 90 to 98 % of the time;
and with the gondola still, 1 G is found at 3 sd or better.

Example: python tools/benchmarks/whole_instrument.py --seeds 30
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
from emulated_run import record
from instrument_cases import ELECTRONS, FRAME_S, OFFSET_NM, PIXELS, REST_NM, STEP_NM, Corona

from corsair_analysis import calibrate, reduce
from corsair_analysis.optics import half_turn

SLITS, POSITIONS, Z_94 = 4, 2, 1.8808
RATE = ELECTRONS / FRAME_S


class WeakCorona(Corona):
    @property
    def b_los(self) -> np.ndarray:
        return np.ones(self.shape)


def bench(rng: np.random.Generator, *, swinging: bool) -> dict[str, Any]:
    stages: dict[str, Any] = {
        name: {"driver": "apt", "serial": f"2700000{k}"} for k, name in enumerate(("cu_lp", "cu_wp", "scan"))
    }
    stages["pol_wp"], stages["pol_lp"] = {"driver": "apt", "serial": "55000001"}, {"fixed_deg": 0}
    places = {"lamp": 0, "sky": 90, "dark": 180, "disc": 270}
    stages["selector"] = {"driver": "apt", "serial": "27000009", "positions_deg": places}
    camera = {"driver": "usb3vision", "serial": "CAM1", "pixel_format": "Mono16", "rolling_readout_s": 1.48}
    lines = [
        {"wavelength_nm": REST_NM + nm, "depth": depth, "width_nm": 0.05} for nm, depth in ((-0.4, 0.2), (0.33, 0.15))
    ]
    return {
        "stages": stages,
        "detector": camera | {"electrons_per_count": 4, "read_noise_e": 20},
        "geometry": {
            "wavelength_start_nm": REST_NM + OFFSET_NM[0],
            "wavelength_step_nm": STEP_NM,
            "spectral_pixels": PIXELS,
            "slit_columns": [PIXELS * slit for slit in range(SLITS)],
            "slit_x_arcsec": [2.0 * POSITIONS * slit for slit in range(SLITS)],
            "row_arcsec": 2,
            "scan_arcsec_per_deg": 2,
        },
        "emulator": {
            "seed": int(rng.integers(2**31)),
            "sky": "sky.npz",
            "lamp_rate_e_s": 1.5e5,
            "disc_rate_e_s": 1.5e5,
            "plate": {
                "thickness_mm": 1.6,
                "reflectance": 1e-3,
                "etalon_phase_deg": rng.uniform(0, 360),
                "etalon_gradient_deg": 120,
            },
            "wedge": {"spectrum_pixels": 0.01, "image_pixels": 0.05, "phase_deg": rng.uniform(0, 360)},
            "gradient": {"pol_offset_deg": 1, "pol_retardance_deg": 4},
            "crosstalk": {"i_to_v_per_nm": 2e-3, "q_to_v": 0.08, "u_to_v": -0.08},
            "gondola": {
                "spectrum_pixels": 0.01 * swinging,
                "period_s": rng.normal(20, 0.3),
                "phase_deg": rng.uniform(0, 360),
            },
            "waves": {"speed_km_s": 0.3},
            "scattered": {"rate_e_s": RATE / 2, "lines": lines},
            "spectrograph": {"smile_pixels": 0.3},
            "sensor": {"flat_sd": 0.02, "dead_pixels": 2, "hot_pixels": 2, "cosmic_rays_per_s": 0.5},
        },
    }


def trial(seed: int, *, swinging: bool, rows: int = 48, seconds: float = 3600) -> dict[str, Any]:
    """Return the bins' errors over their stated sd, the stated sd of B_LOS, which bins are kept, and the notes."""
    rng = np.random.default_rng(seed)
    corona = WeakCorona(rng, (rows, SLITS * POSITIONS), dolp=0.1, linear_shift_km_s=1.5)
    darks = [{"kind": "dark", "count": 32, "exposure_s": exposure_s} for exposure_s in (1.0, FRAME_S)]
    turns = {
        "kind": "rotate",
        "exposure_s": FRAME_S,
        "cycles": round(seconds / FRAME_S / 8 / POSITIONS),
        "scan_deg": [0, 1],
    }
    plans = {
        "lamp": {"steps": [darks[0], {"kind": "random", "count": 50, "exposure_s": 1.0}]},
        "sky": {"steps": [*darks, {"kind": "disc", "count": 64, "exposure_s": 1.0}, turns]},
    }
    with tempfile.TemporaryDirectory() as scratch:
        stokes = corona.stokes()
        stokes[0] -= 0.5  # the emulator adds the sky
        np.savez(Path(scratch, "sky.npz"), stokes=RATE * stokes, x_arcsec=2.0 * np.arange(SLITS * POSITIONS))
        lamp, sky = record(bench(rng, swinging=swinging), Path(scratch), **plans)
        calibration = calibrate(lamp, engine="stanli", seed=seed, cu_retardance=np.pi / 2, draws=500)
        bins = reduce(sky, calibration, binning=(8, 8), spectra=False)
    truth = corona.binned(8)
    errors = {
        "b_los": bins["b_los"].values - truth["b_los"],
        "azimuth": half_turn(bins["azimuth"].values - truth["azimuth"]),
    }
    z = {name: (error / bins[f"{name}_sd"].values).ravel() for name, error in errors.items()}
    return z | {"sd": bins["b_los_sd"].values.ravel(), "kept": bins["b_los_ok"].values.ravel(), "bins": bins}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=30, help="with the gondola swinging; a third as many with it still"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=48)
    parser.add_argument("--seconds", type=float, default=3600)
    options = parser.parse_args()

    for swinging, count in ((True, options.seeds), (False, options.seeds // 3)):
        seeds = range(options.first_seed, options.first_seed + count)
        if not (
            trials := [trial(seed, swinging=swinging, rows=options.rows, seconds=options.seconds) for seed in seeds]
        ):
            continue
        figures = [f"kept {100 * np.mean([each['kept'] for each in trials]):.0f} %"]
        for name in ("b_los", "azimuth"):
            z = np.array([each[name] for each in trials])
            covered = 100 * np.mean(np.abs(z) < Z_94, axis=1)
            spread, region_z = covered.std() / np.sqrt(count), np.sqrt(np.mean(z**2))
            figures.append(f"{name} covered {covered.mean():.1f} ± {spread:.1f} %, z {region_z:.2f}")
        sd = np.array([each["sd"] for each in trials])
        figures.append(f"error {np.median(sd):.2f} G, at most {sd.max():.2f} G")
        print(f"{'swinging' if swinging else 'still':8} {count} seeds: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
