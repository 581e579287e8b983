"""Our calibration beside PyMC, nutpie and DKIST's point fit. Needs the `peers` extra, CmdStan, and a quiet machine.

python tools/benchmarks/calibration_speed.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers

from corsair_analysis import calibrate
from corsair_analysis.calibration.sampling import describe
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_stan.engines import open_engine

NAMES = [*PAPER_TRUTH, "sigma"]
ROUNDS = 5

# A process of its own, so that its peak memory is not ours.
CALIBRATE_TABLE = """
import re, sys
from corsair_analysis import calibrate
summary = calibrate(sys.argv[1], sys.argv[1] + ".zarr", engine="stanli")["summary"]
print(int(summary.converged.sum()), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(readings, engine):
    open_engine(engine)
    return lambda seed: calibrate(readings, model="paper", engine=engine, seed=seed)["posterior"]


def one_fit():
    """Rounds take turns, so that all samplers see the same machine. Returns PyMC's seconds for a fit."""
    readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(1))
    prepared = {
        "PyMC": timed(peers.compile_pymc, readings),
        "nutpie": timed(peers.compile_nutpie, readings),
        "ours, stanli": timed(ours, readings, "stanli"),
        "ours, CmdStan": timed(ours, readings, "cmdstan"),
    }
    runs = {name: [] for name in prepared}
    for seed in range(ROUNDS + 1):
        for name, (sample, _) in prepared.items():
            posterior, seconds = timed(sample, seed)
            draws = np.stack([posterior[key].values.reshape(4, -1) for key in NAMES], -1)
            if seed:  # the first round pays for imports
                runs[name].append((seconds, draws))
    seconds = {name: np.median([run[0] for run in found]) for name, found in runs.items()}
    speed = {name: np.median([describe(x)["ess_bulk"].min() / t for t, x in found]) for name, found in runs.items()}
    pooled = {name: describe(np.concatenate([run[1] for run in found])) for name, found in runs.items()}
    print("The paper's problem. Targets: 50 times PyMC on stanli, 20 on CmdStan; widths within 5 %.")
    print(f"{'':14}{'set-up, s':>10}{'fit, s':>9}{'ESS/s':>9}{'× PyMC':>8}{'mean, MC errors':>17}{'width':>8}")
    for name, found in pooled.items():
        reference = pooled["PyMC"]
        error = reference["sd"] * np.sqrt(1 / found["ess_bulk"] + 1 / reference["ess_bulk"])
        apart = np.abs((found["mean"] - reference["mean"]) / error).max()
        width = np.abs(
            (found["hdi_high"] - found["hdi_low"]) / (reference["hdi_high"] - reference["hdi_low"]) - 1
        ).max()
        figures = f"{prepared[name][1]:10.1f}{seconds[name]:9.3f}{speed[name]:9.0f}{speed[name] / speed['PyMC']:8.1f}"
        print(f"{name:14}{figures}{apart:17.1f}{width:8.1%}")
    print(
        "dkist-processing-pac, a point fit of another problem: {:.2f} s, response right to {:.0e}".format(
            *peers.dkist_point_fit()
        )
    )
    return seconds["PyMC"]


def table_seconds(wavelengths):
    rng, rows = np.random.default_rng(2), []
    for nm in np.linspace(1000, 1400, wavelengths):
        part = simulate(PAPER_TRUTH | {"pol_retardance": 2500 / nm, "gain": 5e4, "dark": 100}, 61, rng=rng)
        rows.append(np.column_stack([np.degrees(part.angles[:, :3]), part.intensity, np.full(61, nm)]))
    with tempfile.TemporaryDirectory() as folder:
        table, header = Path(folder, "table.csv"), "cu_lp_deg,cu_wp_deg,pol_wp_deg,intensity,wavelength_nm"
        np.savetxt(table, np.vstack(rows), "%.8g", ",", header=header, comments="")
        printed, seconds = timed(subprocess.check_output, [sys.executable, "-c", CALIBRATE_TABLE, table], text=True)
    converged, kilobytes = map(int, printed.split())
    print(f"{wavelengths} wavelengths × 61 states: {seconds:.1f} s, {kilobytes / 1e3:.0f} MB, {converged} converged")
    return seconds


def main():
    pymc = one_fit()
    small, large = table_seconds(40), table_seconds(400)
    print(
        f"  that is {large / pymc:.1f} PyMC fits (target 15), and {large / small:.1f} times a tenth of it (target 12)"
    )
    tables = [simulate(PAPER_TRUTH, rows, rng=np.random.default_rng(3)) for rows in (61, 610, 6100)]
    times = [min(timed(calibrate, table, engine="stanli", seed=seed)[1] for seed in range(2)) for table in tables]
    print(
        "One wavelength with 61, 610 and 6100 rows: {:.2f}, {:.2f} and {:.2f} s (target: steps of 12 at most)".format(
            *times
        )
    )


if __name__ == "__main__":
    main()
