"""From frames to maps on the emulator's hard sky: how often the 94 % intervals hold the truth.

Each seed has a bench of its own, which is calibrated and then observes through the daemon's plans, drivers and
writer. Every disturbance of the emulator is on, but for the telescope's. The reduction is given the run alone.

Example: python tools/benchmarks/hard_sky.py --seeds 30
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
from emulated_run import record
from scipy.interpolate import CubicSpline

from corsair_analysis import InputError, calibrate, reduce
from corsair_analysis.optics import half_turn

ROWS, POSITIONS, PIXELS, Z_94 = 32, 4, 31, 1.8808
LINES = {"fe13-1074": (1074.68, 0.03, 117.0), "si10": (1430.10, 0.04, 88.0)}  # nm, nm a pixel, retardance in degrees
BENCHES = {
    "one beam": [("fe13-1074", 0)],
    "two beams": [("fe13-1074", 0), ("fe13-1074", 90)],
    "two lines": [("fe13-1074", 0), ("si10", 0)],
}
Y, X = np.mgrid[:ROWS, : 2 * POSITIONS]
TRUTH = {"b_los": 150 * np.sin(Y / 5 + X / 3), "azimuth": half_turn(Y / 12 - X / 7)}

DARKS = {"kind": "dark", "count": 16, "exposure_s": 1.0}
CALIBRATION = {"steps": [DARKS, {"kind": "random", "count": 50, "exposure_s": 1.0}]}
CYCLES = {"kind": "modulate", "exposure_s": 1.0, "cycles": 2, "there_and_back": True, "scan_deg": [0, 1, 2, 3]}
OBSERVATION = {"steps": [DARKS, {"kind": "disc", "count": 24, "exposure_s": 1.0}, CYCLES]}


def scene(line: str) -> np.ndarray:
    rest_nm, step_nm, _ = LINES[line]
    width = 2.4 * step_nm
    z = (step_nm * (np.arange(PIXELS) - PIXELS // 2) - 0.2 * width * np.cos(Y / 9 + X / 4)[..., None]) / width
    linear = 0.08 * np.exp(2j * TRUTH["azimuth"])[..., None]
    zeeman = 4.66864e-12 * rest_nm**2 * 1.5 * TRUTH["b_los"][..., None] * z / width
    peak = 6e5 * (1 + 0.5 * np.cos(Y / 6) * np.cos(X / 2.5))[..., None]
    return peak * np.exp(-(z**2) / 2) * np.array(np.broadcast_arrays(1, linear.real, linear.imag, zeeman))


def dips(pixels_and_depths: list[tuple[float, float]]) -> list[dict[str, float]]:
    return [
        {"wavelength_nm": rest_nm + pixel * step_nm, "depth": depth, "width_nm": 1.6 * step_nm}
        for rest_nm, step_nm, _ in LINES.values()
        for pixel, depth in pixels_and_depths
    ]


def bench(name: str, seed: int) -> dict[str, Any]:
    windows, optics = {}, {}
    for number, (line, beam_deg) in enumerate(BENCHES[name]):
        rest_nm, step_nm, retardance_deg = LINES[line]
        key = f"{line}-{beam_deg}"
        windows[key] = {
            "slit_columns": [PIXELS * 2 * number, PIXELS * (2 * number + 1)],
            "spectral_pixels": PIXELS,
            "wavelength_start_nm": rest_nm - PIXELS // 2 * step_nm,
            "wavelength_step_nm": step_nm,
            "beam_deg": beam_deg,
        }
        second_beam = {"gain": 0.93, "row_shift": 0.4, "column_shift": -0.3}
        optics[key] = second_beam if beam_deg else {"pol_retardance_deg": retardance_deg}
    stages = {name: {"driver": "apt", "serial": f"2700000{k}"} for k, name in enumerate(("cu_lp", "cu_wp", "scan"))}
    stages["pol_wp"], stages["pol_lp"] = {"driver": "apt", "serial": "55000001"}, {"fixed_deg": 0}
    places = {"lamp": 0, "sky": 90, "dark": 180, "disc": 270}
    stages["selector"] = {"driver": "apt", "serial": "27000009", "positions_deg": places}
    camera = {"driver": "usb3vision", "serial": "CAM1", "pixel_format": "Mono16"}
    return {
        "stages": stages,
        "detector": camera | {"electrons_per_count": 25, "read_noise_e": 30},
        "geometry": {"windows": windows, "slit_x_arcsec": [0, 40], "row_arcsec": 10, "scan_arcsec_per_deg": 10},
        "emulator": {
            "seed": seed,
            "sky": "sky.npz",
            "lamp_rate_e_s": 3e6,
            "disc_rate_e_s": 2.5e6,
            "angle_jitter_deg": 0.0573,
            "flicker": 1e-3,
            "pointing_jitter_arcsec": 0.3,
            "windows": optics,
            "telluric_lines": dips([(3.5, 0.12)]),
            "scattered": {
                "rate_e_s": 1.2e6,
                "slope": 0.1,
                "polarization": 0.005,
                "lines": dips([(-9, 0.25), (11, 0.35)]),
            },
            "spectrograph": {"smile_pixels": 0.6, "drift_m_s_per_s": 1.0, "jitter_pixels": 2e-3},
            "waves": {"speed_km_s": 0.3},
            "fringes": {"q": 5e-4, "u": -5e-4, "v": 1e-3, "period_nm": 0.31},
            "sensor": {"flat_sd": 0.02, "dead_pixels": 2, "hot_pixels": 2, "cosmic_rays_per_s": 1, "cosmic_ray_e": 1e5},
        },
    }


def binned_field(line: str) -> np.ndarray:
    """The paper's least squares on the true spectra, summed over 8 × 8 pixels."""
    intensity, _, _, circular = scene(line).reshape(4, ROWS // 8, 8, -1, 8, PIXELS).sum(axis=(2, 4))
    slope = CubicSpline(LINES[line][1] * np.arange(PIXELS), intensity, axis=-1)(LINES[line][1] * np.arange(PIXELS), 1)
    return -np.vecdot(circular, slope) / np.vecdot(slope, slope) / (4.66864e-12 * LINES[line][0] ** 2 * 1.5)


def trial(name: str, seed: int, regions: bool = False) -> dict[str, dict[str, np.ndarray]]:
    """For each line: which pixels are unflagged, and their errors in units of their stated sd."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scenes = {f"stokes_{line}-0": scene(line) for line in LINES}
        np.savez(folder / "sky.npz", x_arcsec=10.0 * X[0], **scenes)
        lamp, sky = record(bench(name, seed), folder, lamp=CALIBRATION, sky=OBSERVATION)
        calibration, results = calibrate(lamp, engine="stanli", seed=seed, cu_retardance=np.pi / 2), {}
        for line in dict(BENCHES[name]):
            products = reduce(sky, calibration, line=line)
            good = products["flags"].values == 0
            errors = {key: products[key].values - true for key, true in TRUTH.items()}
            errors["azimuth"] = half_turn(errors["azimuth"])
            results[line] = {key: (error / products[f"{key}_sd"].values)[good] for key, error in errors.items()}
            results[line] |= {"unflagged": good.ravel(), "b_los_sd": products["b_los_sd"].values[good]}
            bins = reduce(sky, calibration, line=line, binning=(8, 8), spectra=False) if regions else None
            if bins is not None:
                error = bins["b_los"].values - binned_field(line)
                results[line]["region_z"] = (error / bins["b_los_sd"].values)[bins["b_los_ok"].values]
        return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()

    print("Targets: 90 % unflagged, and 90 to 98 % covered. ± is the standard error over seeds.")
    for name in BENCHES:
        trials, refused = defaultdict(list), 0
        for seed in range(options.seeds):
            try:
                for line, result in trial(name, seed, regions=True).items():
                    trials[line].append(result)
            except InputError as error:
                refused += 1
                print(f"{name}, seed {seed}: {error}")
        for line, results in trials.items():
            figures = [f"unflagged {100 * np.mean([each['unflagged'] for each in results]):.1f} %"]
            for key in TRUTH:
                covered = [100 * np.mean(np.abs(each[key]) < Z_94) for each in results]
                figures.append(f"{key} {np.mean(covered):.1f} ± {np.std(covered) / np.sqrt(len(covered)):.1f} %")
            sd = np.median(np.concatenate([each["b_los_sd"] for each in results]))
            figures.append(
                f"region z {np.sqrt(np.mean(np.concatenate([each['region_z'] for each in results]) ** 2)):.2f}"
            )
            print(f"{name:10} {line:10} {', '.join(figures)}; error {sd:.0f} G; {refused} refused")


if __name__ == "__main__":
    main()
