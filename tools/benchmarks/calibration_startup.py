"""The whole command `corsair calibrate` on a table of 50 states, beside the import of the libraries that it needs.

SciPy loads its parts on demand, so that `import scipy` alone costs almost nothing. The target is set against an import
with its optimisers, special functions and linear algebra. The ratio to the bare import is given too.

Example: python tools/benchmarks/calibration_startup.py --beside ../released/.venv/bin/corsair
"""

import argparse
import compileall
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import corsair_analysis
import corsair_stan
import corsair_tools
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate

TARGET = 2.3
IMPORTS = "import numpy, scipy.linalg, scipy.optimize, scipy.special, xarray, zarr"
BARE_IMPORTS = "import numpy, scipy, xarray, zarr"
CALIBRATE = ["calibrate", "table.csv", "-o", "calibration.zarr", "--overwrite", "--engine", "stanli"]


def clocks() -> np.ndarray:
    """Return the elapsed time and the processor time of all child processes so far, in seconds."""
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])


def write_table(path: Path) -> None:
    readings = simulate(PAPER_TRUTH | {"gain": 5e4, "dark": 100}, 50, rng=np.random.default_rng(1))
    rows = np.column_stack([np.degrees(readings.angles[:, :3]), readings.intensity])
    np.savetxt(path, rows, "%.8g", ",", header="cu_lp_deg,cu_wp_deg,pol_wp_deg,intensity", comments="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--beside", type=Path, help="the `corsair` of another installation, to time as well")
    arguments = parser.parse_args()
    for package in (corsair_analysis, corsair_stan, corsair_tools):
        compileall.compile_dir(package.__path__[0], quiet=1)  # as pip does when it installs them

    commands = {code: [sys.executable, "-c", code] for code in (IMPORTS, BARE_IMPORTS)}
    commands["corsair calibrate"] = [sys.executable, "-m", "corsair_tools", *CALIBRATE]
    if arguments.beside:
        commands[f"{arguments.beside} calibrate"] = [arguments.beside.absolute(), *CALIBRATE]
    seconds = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        write_table(Path(folder, "table.csv"))
        for _ in range(arguments.rounds):  # the commands take turns, so that all see the same machine
            for name, command in commands.items():
                before = clocks()
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
                seconds[name].append(clocks() - before)

    medians = {name: np.median(values, axis=0) for name, values in seconds.items()}
    print(f"Medians of {arguments.rounds} rounds, as elapsed time / processor time.")
    for name, median in medians.items():
        print("{}: {:.2f} / {:.2f} s".format(name, *median))
        if name.endswith("calibrate"):
            ratio = median / medians[IMPORTS]
            verdict = "met" if ratio.max() <= TARGET else "MISSED"
            print("  {:.2f} / {:.2f} times the imports; target {}: {}".format(*ratio, TARGET, verdict))
            print("  {:.2f} / {:.2f} times the bare imports".format(*median / medians[BARE_IMPORTS]))


if __name__ == "__main__":
    main()
