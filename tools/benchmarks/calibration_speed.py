"""Our calibration beside PyMC, nutpie and DKIST's point fit. Needs the `peers` extra, CmdStan, and a quiet machine.

python tools/benchmarks/calibration_speed.py [peers|pymc|tables ...] [--rounds N] [--released TREE]

With --released, the default and the paper's model also run beside an earlier release's source tree.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers

from corsair_analysis import calibrate
from corsair_analysis.calibration.convergence import describe
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_stan.engines import open_engine

NAMES = [*PAPER_TRUTH, "sigma"]

# A process of its own, so that its peak memory is not ours.
CALIBRATE_TABLE = """
import re, sys
from corsair_analysis import calibrate
summary = calibrate(sys.argv[1], sys.argv[1] + ".zarr", engine="stanli")["summary"]
print(int(summary.converged.sum()), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


# Fits whatever model and seed it is sent, and answers with the processor time that it took.
FIT_ON_REQUEST = """
import sys, time, numpy as np
from corsair_analysis import calibrate
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
for model, seed in map(str.split, sys.stdin):
    readings, start = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(int(seed))), time.process_time()
    calibrate(readings, model=model, engine="stanli")
    print(time.process_time() - start, flush=True)
"""


def beside_release(tree, benches=30):
    """Both versions take turns on the same benches."""
    earlier = os.environ | {"PYTHONPATH": os.pathsep.join(str(tree / name) for name in ("analysis", "stan"))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", FIT_ON_REQUEST]
    with subprocess.Popen(command, **pipes) as today, subprocess.Popen(command, env=earlier, **pipes) as released:

        def seconds(process, model, seed):
            print(model, seed, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        for model in ("lab", "paper"):
            times = [[seconds(process, model, seed) for process in (today, released)] for seed in range(benches + 1)]
            now, then = np.mean(times[1:], axis=0)  # the first pays for imports
            print(f"The {model} model: {now:.3f} s of processor time, {then:.3f} s as released: × {now / then:.2f}")


def processor_seconds():
    return sum(os.times()[:4])  # PyMC's chains are child processes


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(readings, engine):
    open_engine(engine)
    return lambda seed: calibrate(readings, model="paper", engine=engine, seed=seed)["posterior"]


def one_fit(rounds, everyone):
    """Rounds take turns, so that all samplers see the same machine. Returns PyMC's seconds for a fit."""
    readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(1))
    prepared = {
        "PyMC": timed(peers.compile_pymc, readings),
        "ours, stanli": timed(ours, readings, "stanli"),
    }
    if everyone:
        prepared["nutpie"] = timed(peers.compile_nutpie, readings)
        prepared["ours, CmdStan"] = timed(ours, readings, "cmdstan")
    runs = {name: [] for name in prepared}
    for seed in range(rounds + 1):
        for name, (sample, _) in prepared.items():
            before = processor_seconds()
            posterior, seconds = timed(sample, seed)
            work = processor_seconds() - before
            draws = np.stack([posterior[key].values.reshape(4, -1) for key in NAMES], -1)
            if seed:  # the first round pays for imports
                runs[name].append((seconds, draws, work))
    seconds = {name: np.median([run[0] for run in found]) for name, found in runs.items()}
    speed = {name: np.median([describe(x)["ess_bulk"].min() / t for t, x, _ in found]) for name, found in runs.items()}
    thrift = {name: np.median([describe(x)["ess_bulk"].min() / t for _, x, t in found]) for name, found in runs.items()}
    pooled = {name: describe(np.concatenate([run[1] for run in found])) for name, found in runs.items()}
    print("The paper's problem. Targets: 70 times PyMC on stanli, 20 on CmdStan; widths within 5 %.")
    print("The last column is the ratio to PyMC by processor time, which a busy machine disturbs less.")
    print(f"{'':14}{'set-up, s':>10}{'fit, s':>9}{'ESS/s':>9}{'× PyMC':>8}{'mean, MC errors':>17}{'width':>8}")
    for name, found in pooled.items():
        reference = pooled["PyMC"]
        error = reference["sd"] * np.sqrt(1 / found["ess_bulk"] + 1 / reference["ess_bulk"])
        apart = np.abs((found["mean"] - reference["mean"]) / error).max()
        width = np.abs(
            (found["hdi_high"] - found["hdi_low"]) / (reference["hdi_high"] - reference["hdi_low"]) - 1
        ).max()
        figures = f"{prepared[name][1]:10.1f}{seconds[name]:9.3f}{speed[name]:9.0f}{speed[name] / speed['PyMC']:8.1f}"
        print(f"{name:14}{figures}{apart:17.1f}{width:8.1%}{thrift[name] / thrift['PyMC']:9.1f}", flush=True)
    if everyone:
        point_fit = "dkist-processing-pac, a point fit of another problem: {:.2f} s, response right to {:.0e}"
        print(point_fit.format(*peers.dkist_point_fit()))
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


def many_rows(pymc, wavelengths, row_counts):
    small, large = table_seconds(wavelengths // 10), table_seconds(wavelengths)
    print(f"  that is {large / small:.1f} times a tenth of it (target 12)")
    if pymc:
        print(f"  and {large / pymc:.1f} PyMC fits (target 15)")
    tables = [simulate(PAPER_TRUTH, rows, rng=np.random.default_rng(3)) for rows in row_counts]
    times = [min(timed(calibrate, table, engine="stanli", seed=seed)[1] for seed in range(2)) for table in tables]
    each = ", ".join(f"{rows} rows {seconds:.2f} s" for rows, seconds in zip(row_counts, times, strict=True))
    print(f"One wavelength: {each} (target: ten times the rows take at most 12 times as long)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="pymc is peers with PyMC alone. The default is peers and tables")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--released", type=Path, help="Target: a default fit takes at most 1.5 times as long")
    parser.add_argument("--wavelengths", type=int, default=400, help="in the larger of two tables; at least 10")
    parser.add_argument("--rows", type=int, nargs="+", default=[61, 610, 6100], help="of tables of one wavelength")
    arguments = parser.parse_args()
    parts = set(arguments.parts or ([] if arguments.released else ["peers", "tables"]))
    if parts - {"peers", "pymc", "tables"}:
        parser.error("choose from peers, pymc and tables")
    if arguments.released:
        beside_release(arguments.released)
    pymc = one_fit(arguments.rounds, "peers" in parts) if parts & {"peers", "pymc"} else None
    if "tables" in parts:
        many_rows(pymc, arguments.wavelengths, arguments.rows)


if __name__ == "__main__":
    main()
