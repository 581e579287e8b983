"""What a turning plate gains over a stepped one, and whether its errors hold the truth.

Each seed builds an emulated bench with a K10CR1, USB latency and speed ripple, calibrates it afresh, and observes
a synthetic corona with `modulate` at 1 s and with `rotate` at 2.25 s. Time counts from the first sky frame to the
last, with the scan move between them. Only pixels that are unflagged under both schemes count.

Example: python tools/benchmarks/rotate_gain.py --seeds 30
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import _support  # noqa: F401
import numpy as np
import xarray as xr
from emulated_run import record

import corsair_analysis as analysis

Z_94 = 1.8808
SIZE, SLITS, PIXELS = 16, 8, 15
EXPOSURES_S = {"modulate": 1.0, "rotate": 2.25}
QUANTITIES = ("b_los", "azimuth")


def bench_table(corona: xr.Dataset, seed: int, lag_s: float, jitter_deg: float) -> dict[str, Any]:
    x_arcsec, wavelength_nm = corona["x_arcsec"].values, corona["wavelength_nm"].values
    stages: dict[str, Any] = {
        name: {"driver": "apt", "serial": f"2700000{number}"}
        for number, name in enumerate(("cu_lp", "cu_wp", "scan", "selector"))
    }
    stages |= {"pol_wp": {"driver": "apt", "serial": "55000001"}, "pol_lp": {"fixed_deg": 0}}
    detector = {"driver": "usb3vision", "serial": "1", "pixel_format": "Mono16"}
    return {
        "stages": stages,
        "detector": detector | {"electrons_per_count": 10, "read_noise_e": 20},
        "geometry": {
            "wavelength_start_nm": float(wavelength_nm[0]),
            "wavelength_step_nm": float(wavelength_nm[1] - wavelength_nm[0]),
            "spectral_pixels": PIXELS,
            "slit_columns": list(range(0, SLITS * PIXELS, PIXELS)),
            "slit_x_arcsec": x_arcsec[:: SIZE // SLITS].tolist(),
            "scan_arcsec_per_deg": float(x_arcsec[1] - x_arcsec[0]),
        },
        "emulator": {
            "seed": seed,
            "sky": "sky.npz",
            "lamp_rate_e_s": 2e6,
            "lag_s": lag_s,
            "angle_jitter_deg": jitter_deg,
        },
    }


def plans(seed: int, cycles: int, turning: bool) -> dict[str, Any]:
    def after_darks(exposure_s: float, *steps: dict[str, Any]) -> dict[str, Any]:
        return {"steps": [step | {"exposure_s": exposure_s} for step in ({"kind": "dark", "count": 16}, *steps)]}

    lamp = [{"kind": "random", "count": 50, "seed": seed}]
    if turning:
        lamp.append({"kind": "random", "count": 30, "seed": seed + 10**6, "turning": True})
    scan = {"cycles": cycles, "scan_deg": list(range(SIZE // SLITS))}
    on_sky = {kind: after_darks(exposure_s, {"kind": kind, **scan}) for kind, exposure_s in EXPOSURES_S.items()}
    return {"lamp": after_darks(0.1, *lamp), **on_sky}


def timing(path: Path) -> tuple[float, float]:
    """The hours on the sky, and the share of them spent exposing. The last frame is given the usual gap too."""
    run = analysis.open_run(path)
    sky = run.isel(frame=run["cycle"].values >= 0)
    starts = sky["time_monotonic"].values
    seconds = np.ptp(starts) + np.median(np.diff(starts))
    return float(seconds / 3600), float(sky["exposure_s"].sum() / seconds)


def trial(corona: xr.Dataset, folder: Path, seed: int, options: argparse.Namespace) -> dict[tuple[str, str], float]:
    np.savez(folder / "sky.npz", stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
    bench = bench_table(corona, seed, options.lag_s, options.jitter_deg)
    lamp, *observations = record(bench, folder, **plans(seed, options.cycles, turning=options.lag_s > 0))
    calibration = analysis.calibrate(lamp, engine="stanli", seed=seed)
    products = [analysis.reduce(path, calibration) for path in observations]
    good = np.all([maps["flags"].values == 0 for maps in products], axis=0)

    figures = {}
    for kind, path, maps in zip(EXPOSURES_S, observations, products, strict=True):
        hours, figures[kind, "exposing"] = timing(path)
        figures[kind, "pixels"] = good.sum()
        for name in QUANTITIES:
            true, sd = corona[name].values[good], maps[f"{name}_sd"].values[good]
            error = maps[name].values[good] - true
            if name == "azimuth":
                error = (error + np.pi / 2) % np.pi - np.pi / 2
            figures[kind, f"{name} covered"] = np.mean(np.abs(error) < Z_94 * sd)
            figures[kind, f"{name} bias, in sd"] = np.mean(error / sd)
            if name == "b_los":
                figures[kind, "b_los slope less 1"] = np.sum(error * true / sd**2) / np.sum((true / sd) ** 2)
                # Both schemes' errors are weighted by the same map, so that their ratio is fair.
                scale = products[0]["b_los_sd"].values[good]
                figures[kind, "stated variance × hours"] = np.mean((sd / scale) ** 2) * hours
                figures[kind, "actual variance × hours"] = np.mean((error / scale) ** 2) * hours
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--cycles", type=int, default=4, help="at each of the two scan positions")
    parser.add_argument("--lag-s", type=float, default=0.0, help="a lag, which turning lamp frames then measure")
    parser.add_argument("--jitter-deg", type=float, default=0.0)
    options = parser.parse_args()

    corona = analysis.synthetic_corona(SIZE, field_gauss=100, peak_rate=2.5e5, contrast=5, sky=0.02)
    trials = []
    for seed in range(options.seeds):
        with tempfile.TemporaryDirectory() as folder:
            trials.append(trial(corona, Path(folder), seed, options))

    def mean(kind: str, figure: str) -> tuple[float, float]:
        values = [figures[kind, figure] for figures in trials]
        return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))

    print(f"{options.seeds} seeds; means ± their standard errors")
    print(f"{'':26}", *(f"{kind:>20}" for kind in EXPOSURES_S))
    for figure in dict.fromkeys(figure for _, figure in trials[0]):
        print(f"{figure:26}", *("{:11.4f} ± {:.4f}".format(*mean(kind, figure)) for kind in EXPOSURES_S))
    for which in ("stated", "actual"):
        (stepped, stepped_error), (turning, turning_error) = (mean(k, f"{which} variance × hours") for k in EXPOSURES_S)
        gain = stepped / turning
        error = gain * np.hypot(stepped_error / stepped, turning_error / turning)
        print(f"Inverse variance of B_LOS per hour, {which}: {gain:.2f} ± {error:.2f} times that of modulate")
    print("Targets: exposing 0.9 or more; a gain of 3 or more; no bias; 0.90 to 0.98 covered.")


if __name__ == "__main__":
    main()
