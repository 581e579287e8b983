"""How long does a spectrum of Mueller matrices take, beside its calibration?

python tools/benchmarks/measure_speed.py [--wavelengths N]

Both go from a table to a store. The measurement uses every draw of the calibration.
"""

import argparse
import tempfile
import time
from pathlib import Path

import _support  # noqa: F401
import numpy as np
from lab_bench import Bench, dual_rotation, joined, sample

from corsair_analysis import calibrate, measure
from corsair_analysis.optics import ELEMENTS


def write_table(path, table):
    titles = [*(f"{element}_deg" for element in ELEMENTS), "intensity", "wavelength_nm"]
    rows = np.column_stack([np.degrees(table.angles), table.intensity, table.wavelength_nm])
    np.savetxt(path, rows, fmt="%.8g", delimiter=",", header=",".join(titles), comments="")
    return path


def timed(work):
    """Seconds of the processors, and of the clock."""
    start = np.array([time.process_time(), time.perf_counter()])
    work()
    return np.array([time.process_time(), time.perf_counter()]) - start


def main(count, folder):
    rng, bench = np.random.default_rng(0), Bench(dark=50, jitter=3e-4, electrons_per_unit=100)
    spectrum = np.linspace(450, 850, count)
    air = joined([bench.read(dual_rotation(), rng, wavelength_nm=nm) for nm in spectrum])
    plates = {nm: sample(1000 / nm, (0.4, 0), 0.05, (0.4, 0), 0.02, 0.9) for nm in spectrum}
    plate = joined([bench.read(dual_rotation(), rng, sample=plates[nm], wavelength_nm=nm) for nm in spectrum])
    air, plate = write_table(folder / "air.csv", air), write_table(folder / "plate.csv", plate)
    calibration, result = folder / "calibration.zarr", folder / "plate.zarr"

    calibrating = timed(lambda: calibrate(air, calibration, engine="stanli"))
    measuring = timed(lambda: measure(plate, calibration, result, mueller=True))
    print(f"{count} wavelengths of 61 readings")
    for name, slow, quick in zip(("Processor", "Clock"), calibrating, measuring, strict=True):
        print(f"{name} time: calibrate {slow:.1f} s, measure {quick:.2f} s, ratio {quick / slow:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wavelengths", type=int, default=400)
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().wavelengths, Path(scratch))
