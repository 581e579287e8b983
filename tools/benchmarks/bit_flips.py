"""Flip one bit at a time in a flight's files, and see what the analysis makes of it.

The outcome must be that of the undamaged flight, or of a copy without the very frame that a note names. Files are
chosen evenly, so that metadata, indices and columns are struck as often as pixels.

Example: python tools/benchmarks/bit_flips.py --count 200
"""

import argparse
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from drifting_flight import Flight

from corsair_analysis import open_run, reduce
from corsair_analysis.detector.lamp import run_measurements


def small_flight(folder: Path) -> Flight:
    flight = Flight(folder, lambda _: 0.0, rows=4)
    flight.add_part(cycles=2, calibrate=True, darks=3)
    flight.add_part(cycles=2, darks=3, ending="completed")
    return flight


def outcome(flight: Flight, run: xr.Dataset | None = None) -> tuple[xr.Dataset, list[str]]:
    products = reduce(flight.folder if run is None else run, flight.exact_calibration(0))
    return products[["stokes", "b_los", "b_los_sd", "azimuth", "flags"]].drop_attrs(), products.attrs["notes"]


def places(folder: Path, count: int, rng: np.random.Generator) -> Iterator[tuple[Path, int]]:
    """Files and bits. Most of a column's file or a shard's index is unused, so the used part is favoured."""
    kinds = ["*/zarr.json", "*/*/zarr.json", "*/*/c.0", "*/*/c.0", "*/frames/c.*", "*/frames/c.*"]
    for number in range(count):
        file = rng.choice(sorted(folder.glob(kinds[number % len(kinds)])))
        size = file.stat().st_size
        if file.name == "c.0":
            low, high = 0, size // 4096 * 70
        elif file.name.startswith("c."):
            low, high = (0, 16 * 70) if number % 2 else (16 * 1024, size)
        else:
            low, high = 0, min(size, 700) if number % 12 == 0 else size  # the attributes come first
        yield file, int(rng.integers(8 * low, 8 * high))


def flip(file: Path, bit: int) -> None:
    content = bytearray(file.read_bytes())
    content[bit // 8] ^= 1 << bit % 8
    file.write_bytes(content)


def named(notes: list[str]) -> set[tuple[str, int]]:
    return {(file, int(frame)) for note in notes for frame, file in re.findall(r"frame (\d+) of (\S+\.zarr)", note)}


def drill(folder: Path, count: int, seed: int) -> Counter[str]:
    flight = small_flight(folder)
    sound, (expected, _), lamp = open_run(folder).load(), outcome(flight), run_measurements(folder)
    files = np.array([source["file"] for source in sound.attrs["sources"]])[sound["source"].values]
    first_steps = np.array([source["first_step"] for source in sound.attrs["sources"]])[sound["source"].values]
    names = list(zip(files.tolist(), (sound["step"].values - first_steps).tolist(), strict=True))

    tally: Counter[str] = Counter()
    for file, bit in places(folder, count, np.random.default_rng(seed)):
        flip(file, bit)
        (found, notes), readings = outcome(flight), run_measurements(folder)
        flip(file, bit)
        kept = np.array([name not in named(notes) for name in names])
        maps_hold = found.equals(expected if kept.all() else outcome(flight, sound.isel(frame=kept))[0])

        lost_rows = [frame for _, frame in named(list(readings.notes))]
        rest = lamp.subset(~np.isin(lamp.row, lost_rows)) if len(readings.row) < len(lamp.row) else lamp
        tolerance = 1e-4 if lost_rows else 0  # a lost dark changes them all a little
        readings_hold = np.array_equal(readings.angles, rest.angles) and np.allclose(
            readings.intensity, rest.intensity, rtol=0, atol=tolerance * rest.intensity.max()
        )
        if not (maps_hold and readings_hold and len(named([*notes, *readings.notes])) <= 1):
            tally[f"WRONG: bit {bit} of {file.relative_to(folder)}"] += 1
        elif named([*notes, *readings.notes]):
            tally["one frame left out, and named"] += 1
        else:
            tally["unchanged, with a note" if notes else "unchanged"] += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tally = drill(Path(folder), options.count, options.seed)
    print(*(f"{count:4} {kind}" for kind, count in tally.most_common()), sep="\n")
    sys.exit(any(kind.startswith("WRONG") for kind in tally))


if __name__ == "__main__":
    main()
