"""Do quick-looks give the maps of the full data, and errors of the right size, on an instrument with every flaw on?

The bench is that of whole_instrument.py, with its plate turning or stepped and its gondola still or swinging. Its runs
are condensed into one quick-look each, with bins of 8 rows. The quick-looks alone are calibrated and reduced, and so
are the raw frames, binned alike. For B_LOS and the azimuth it prints how often each covers the truth (94 % is right),
the ratio of their stated errors, and the rms of their difference over the quick-look's error.

Example: python tools/benchmarks/quicklook_errors.py --seeds 6
"""

import argparse
import tempfile
from pathlib import Path

import _support  # noqa: F401
import numpy as np
import structlog.testing
from emulated_run import record
from instrument_cases import FRAME_S
from whole_instrument import POSITIONS, RATE, SLITS, Z_94, WeakCorona, bench

from corsair_analysis import calibrate, reduce
from corsair_analysis.optics import half_turn
from corsair_daemon.quicklook.maker import QuicklookMaker

ROWS = 8
CASES = {"turning": ("rotate", False), "stepped": ("modulate", False), "swinging": ("rotate", True)}


def trial(seed: int, kind: str, swinging: bool, rows: int, cycles: int) -> np.ndarray:
    """Return the error and the stated sd of each bin, as (quick-look or raw, B_LOS or azimuth, error or sd, bin)."""
    rng = np.random.default_rng(seed)
    corona = WeakCorona(rng, (rows, SLITS * POSITIONS), dolp=0.1, linear_shift_km_s=1.5)
    darks = [{"kind": "dark", "count": 16, "exposure_s": exposure_s} for exposure_s in (1.0, FRAME_S)]
    sky = {"kind": kind, "exposure_s": FRAME_S, "cycles": cycles, "scan_deg": [0, 1]}
    steps = [
        *darks,
        {"kind": "random", "count": 50, "exposure_s": 1.0},
        {"kind": "disc", "count": 32, "exposure_s": 1.0},
        sky,
    ]
    truth, results = corona.binned(ROWS), []
    with tempfile.TemporaryDirectory() as scratch, structlog.testing.capture_logs():
        folder, stokes = Path(scratch), corona.stokes()
        stokes[0] -= 0.5  # the emulator adds the sky
        np.savez(folder / "sky.npz", stokes=RATE * stokes, x_arcsec=2.0 * np.arange(SLITS * POSITIONS))
        raw = record(bench(rng, swinging=swinging), folder, flight={"steps": steps})
        assert QuicklookMaker(folder, 86_400, ROWS).catch_up()
        for runs, binning in ((list(folder.glob("*-quicklook-*")), (1, ROWS)), (raw, (ROWS, ROWS))):
            calibration = calibrate(runs, engine="stanli", seed=seed, cu_retardance=np.pi / 2)
            bins = reduce(runs, calibration, binning=binning, spectra=False)
            errors = bins["b_los"].values - truth["b_los"], half_turn(bins["azimuth"].values - truth["azimuth"])
            results.append([(errors[0], bins["b_los_sd"].values), (errors[1], bins["azimuth_sd"].values)])
    return np.reshape(results, (2, 2, 2, -1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, default=48)
    parser.add_argument("--cycles", type=int, default=16, help="at each of two scan positions")
    options = parser.parse_args()
    for case in options.cases:
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        both = np.concatenate([trial(seed, *CASES[case], options.rows, options.cycles) for seed in seeds], axis=-1)
        for name, ((error, sd), (raw_error, raw_sd)) in zip(("b_los", "azimuth"), both.swapaxes(0, 1), strict=True):
            covered = [100 * np.mean(np.abs(z) < Z_94) for z in (error / sd, raw_error / raw_sd)]
            print(
                f"{case:8} {name:7} {sd.size} bins: covered {covered[0]:.0f} % (raw {covered[1]:.0f} %); errors "
                f"{np.median(sd / raw_sd):.2f} times the raw ones; difference "
                f"{np.sqrt(np.mean(((error - raw_error) / sd) ** 2)):.2f} sd",
                flush=True,
            )


if __name__ == "__main__":
    main()
