"""Run every benchmark at its smallest size, to show that it still runs. The figures at these sizes mean nothing.

A drill also fails here if its promise is broken. A script in this folder that is in neither table below is a failure,
so that a new benchmark cannot be forgotten. Semicolons part the arguments of several runs of one script.

Example: python tools/benchmarks/run_smallest.py store_speed soak
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
TIMEOUT_S = 600

ARGUMENTS = {
    "along_slit": "--seeds 1",
    "averages": "--only clean --motions turning --beams 1",
    "bit_flips": "--count 2",
    "calibration_coverage": "--benches 1",
    "calibration_sizes": "--rows 401",
    "calibration_speed": "tables --wavelengths 10 --rows 61",
    "clock_drill": "--kills 3 --every-s 1",
    "calibration_startup": "--rounds 1",
    "closed_loop": "--benches 1",
    "crash_drill": "recorder --count 2; replug --count 3",
    "ctl_speed": "--rounds 1",
    "drifting_flight": "scaling --parts 3",
    "flip_drill": "--count 1",
    "hard_sky": "--seeds 1",
    "import_speed": "--frames 16 --side 32",
    "journal_drill": "--flips 1 --truncations 1",
    "lab_errors": "--cases 1",
    "live_readers": "--opens 15",
    "live_pages": "--side 64 --rounds 1 --round-s 1 --minutes 0.05",
    "maps_coverage": "--trials 1",
    "maps_reading": "--rounds 1 --maps 2 --rows 8 --cycles 2",
    "maps_scale": "--rows 8 --slits 1 --cycles 1",
    "no_harm": "--size 8 --only blend",
    "warming_flight": "sensors --seeds 1",
    "whole_instrument": "--seeds 1 --rows 8 --seconds 150",
    "maps_speed": "--size 32 --rounds 1",
    "measure_coverage": "constant --cases 1",
    "measure_daemon": "--benches 1",
    "measure_speed": "--wavelengths 2",
    "mirror_drill": "breaks --kills 2 --pause 0.4 --long-stall 0 --large 0 --small 32 --speed 100 --link 3200 --rate 0",
    "mirror_scale": "--parts 10 --frames 1",
    "month_of_turns": "--days 0.02",
    "quicklook_errors": "--seeds 1 --cases stepped --rows 8 --cycles 2",
    "real_sky": "--only clean --cubes 1",
    "recorder_drill": "--side 32 --frames 1",
    "rotate_gain": "--seeds 2 --cycles 2",
    "rsync_drill": "--count 1",
    "soak": "--frames 4000",
    "stokes_coverage": "--scenes 1 --kernels white",
    "store_speed": "--megabytes 4 --rounds 1",
    "thin_link": "--intervals 2 --interval-s 4 --share 1",
}
NOT_RUN = {
    "systemd_drill": "it builds a Debian disk from the network, and boots it in qemu for many minutes",
    "debian_guest": "it is the virtual machine of systemd_drill",
    "peers": "it is the part of calibration_speed that needs PyMC, nutpie and DKIST's package",
}


def runs(name: str, arguments: str) -> bool:
    """Run one benchmark, print its time, and print its output too if it fails."""
    command = [sys.executable, FOLDER / f"{name}.py", *arguments.split()]
    environment, start = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, time.monotonic()
    try:
        result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=TIMEOUT_S)
        failure = f"FAILED\n{result.stdout}{result.stderr}" if result.returncode else ""
    except subprocess.TimeoutExpired:
        failure = "FAILED: it did not finish"
    print(f"{time.monotonic() - start:4.0f} s  {name} {arguments}  {failure}", flush=True)
    return not failure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ARGUMENTS), help="by default, all")
    names = parser.parse_args().names
    scripts = {path.stem for path in FOLDER.glob("[!_]*.py")} - {Path(__file__).stem}
    if unknown := (scripts - set(NOT_RUN) | set(names)) - set(ARGUMENTS):
        sys.exit(f"Give {', '.join(sorted(unknown))} an entry in ARGUMENTS or NOT_RUN, in {Path(__file__).name}.")
    for name, reason in NOT_RUN.items():
        print(f"not run  {name}: {reason}", flush=True)
    with ThreadPoolExecutor(2) as pool:
        pending = [(name, pool.submit(runs, name, each)) for name in names for each in ARGUMENTS[name].split("; ")]
    failed = [name for name, run in pending if not run.result()]
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
