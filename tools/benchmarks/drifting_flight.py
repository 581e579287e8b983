"""A flight whose plate drifts, and whether its maps hold the truth. Its Jones optics share no code with the analysis.

The flight is an endless plan in parts, with a calibration at its start, middle and end.
`coverage` tries several drifts.
`killed` calibrates and reduces by the commands, with a kill half way. `scaling` times a flight of ten times the parts.

Example: python tools/benchmarks/drifting_flight.py coverage --seeds 10
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from corsair_analysis import calibrate, open_products, reduce
from corsair_analysis.detector.lamp import calibration_sequences
from corsair_daemon.store.layout import COLUMNS, RECORD, FrameFlag
from corsair_daemon.store.writer import RunWriter

NAME, START = "flight-20300131T000000Z-5f3a9c1e", np.datetime64("2030-01-31", "ns")
PART_S, PIXELS, BIAS, Z_94 = 1800.0, 15, 100.0, 1.8808
REST_NM, STEP_NM = 3934.34, 0.16
RETARDANCE, OFFSET, LARGEST_DRIFT = np.radians([127.0, 1.2, 2.0])
FITTING = {"engine": "stanli", "draws": 500, "cu_retardance": np.pi / 2, "pol_retardance": RETARDANCE}

# Each gives the retardance's departure, in units of the largest drift, at a fraction of the flight.
DRIFTS: dict[str, Callable[[float, np.random.Generator], float]] = {
    "none": lambda *_: 0.0,
    "steady": lambda done, _: done,
    "a day's warmth": lambda done, _: np.sin(np.pi * done),
    "a step": lambda done, rng: float(done > rng.uniform(0.1, 0.9)),
    "a random walk": lambda done, rng: np.interp(done, np.linspace(0, 1, 400), rng.normal(0, 0.05, 400).cumsum()),
}


def plate(angle: float, retardance: float) -> np.ndarray:
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return turn.T @ np.diag([np.exp(-0.5j * retardance), np.exp(0.5j * retardance)]) @ turn


def analysed(pol_wp: float, retardance: float) -> np.ndarray:
    """What each Stokes parameter adds to the reading."""
    x, y = plate(pol_wp + OFFSET, retardance)[0]
    return np.array([1, abs(x) ** 2 - abs(y) ** 2, 2 * (x * y.conjugate()).real, -2 * (x * y.conjugate()).imag]) / 2


def truth(rows: int) -> dict[str, np.ndarray]:
    y = np.arange(rows)[:, None]
    return {"b_los": 60 * np.sin(y / 3 + 0.5), "azimuth": 1.4 * np.cos(y / 5), "dolp": 0.2 + 0 * y}


def scene(rows: int) -> np.ndarray:
    """Stokes (4, row, wavelength), in electrons a second."""
    width, maps = 7 / 3 * STEP_NM, truth(rows)
    z = STEP_NM * (np.arange(PIXELS) - PIXELS // 2) / width
    linear = maps["dolp"] * np.exp(2j * maps["azimuth"])
    zeeman = 4.66864e-12 * REST_NM**2 * 1.5 * maps["b_los"] * z / width
    return 3e6 * np.exp(-(z**2) / 2) * np.array(np.broadcast_arrays(1, linear.real, linear.imag, zeeman))


class Flight:
    """Writes the parts of one plan into `folder`. The plate's `drift` is a function of the part's number."""

    def __init__(self, folder: Path, drift: Callable[[int], float], rows: int = 24, seed: int = 0) -> None:
        self.folder, self._drift, self._scene, self._rng = folder, drift, scene(rows), np.random.default_rng(seed)
        self.parts = self._step = self._cycle = 0
        self.seconds_lost = 0.0  # by its clock
        folder.mkdir(exist_ok=True)

    def retardance(self, part: int) -> float:
        return float(RETARDANCE + LARGEST_DRIFT * self._drift(part))

    def add_part(self, cycles: int = 2, calibrate: bool = False, darks: int = 2, ending: str = "continued") -> Path:
        self._seconds, retardance = PART_S * self.parts - self.seconds_lost, self.retardance(self.parts)
        self.parts += 1
        path = self.folder / f"{NAME}{f'-{self.parts:06}' if self.parts > 1 else ''}.zarr"
        geometry = {"wavelength_start_nm": REST_NM - PIXELS // 2 * STEP_NM, "wavelength_step_nm": STEP_NM}
        bench = {"detector": {"electrons_per_count": 50.0, "read_noise_e": 60.0}, "geometry": geometry}
        attributes = {"name": NAME, "part": self.parts, "first_step": self._step, "bench": bench, "plan": {}}
        self._writer = RunWriter.create(path, attributes, self._scene.shape[1:], "uint16")
        for _ in range(darks):
            self._expose(0.0, flags=FrameFlag.DARK)
        for cu_lp, cu_wp, pol_wp in self._rng.uniform(0, np.pi, (50 * calibrate, 3)):
            field = plate(pol_wp + OFFSET, retardance) @ plate(cu_wp, np.pi / 2) @ [np.cos(cu_lp), np.sin(cu_lp)]
            self._expose(2e6 * abs(field[0]) ** 2, flags=FrameFlag.CU_IN, cu_lp=cu_lp, cu_wp=cu_wp, pol_wp=pol_wp)
        for _ in range(cycles):
            for pol_wp in np.pi / 8 * np.arange(8):
                self._expose(np.tensordot(analysed(pol_wp, retardance), self._scene, 1), self._cycle, pol_wp=pol_wp)
            self._cycle += 1
        self._writer.commit(self._writer.appended, ending=ending)
        return path

    def _expose(self, rate: np.ndarray | float, cycle: int = -1, flags: int = 0, **angles: float) -> None:
        electrons = self._rng.normal(self._rng.poisson(rate + np.zeros(self._scene.shape[1:])), 60.0)
        columns = dict.fromkeys(COLUMNS, 0) | {"step": self._step, "cycle": cycle, "cycle_length": 8 * (cycle >= 0)}
        columns |= {
            "time_utc": START.astype(int) + round(self._seconds * 1e3) * 10**6,
            "exposure_s": 1.0,
            "flags": flags,
        }
        columns |= {
            f"{name}{kind}_deg": np.degrees(angle) for name, angle in angles.items() for kind in ("", "_readback")
        }
        self._writer.append(RECORD.pack(*columns.values()), np.rint(BIAS + electrons / 50).astype("<u2").tobytes())
        self._step, self._seconds = self._step + 1, self._seconds + 1.2

    def exact_calibration(self, part: int) -> dict[str, object]:
        """Draws about the truth at the start of a part, counted from 0."""
        noise = np.random.default_rng(part).normal(0, 1e-5, (2, 200))
        when = START + np.timedelta64(int(part * PART_S), "s")
        return {"pol_retardance": self.retardance(part) + noise[0], "pol_offset": OFFSET + noise[1], "time_utc": when}


def fly(folder: Path, drift: str, parts: int = 50, seed: int = 0, rows: int = 24, cycles: int = 2) -> Flight:
    flight = Flight(
        folder, lambda part: DRIFTS[drift](part / (parts - 1), np.random.default_rng([seed, 1])), rows, seed
    )
    for part in range(parts):
        last = part == parts - 1
        flight.add_part(cycles, part in (0, parts // 2) or last, ending="completed" if last else "continued")
    return flight


def covered(products: object, rows: int) -> dict[str, float]:
    """The share of unflagged pixels, and of those that hold each truth in their 94 % interval."""
    maps = open_products(products)  # type: ignore[arg-type]
    good = maps["flags"].values == 0
    scores = {name: (maps[name].values - true) / maps[f"{name}_sd"].values for name, true in truth(rows).items()}
    return {"unflagged": good.mean()} | {name: np.mean(np.abs(z[good]) < Z_94) for name, z in scores.items()}


def corsair(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "corsair_tools", *map(str, arguments)]


def calibrate_each(folder: Path) -> None:
    options = "--each", "--engine", "stanli", "--cu-retardance-deg", 90, "--pol-retardance-deg", 127
    subprocess.run(
        corsair("calibrate", folder / "data", "-o", folder / "cal", *options), check=True, capture_output=True
    )


def reduction(folder: Path, calibration: Path, output: str) -> list[str]:
    return corsair("reduce", folder / "data", "-c", calibration, "-o", folder / output, "--cadence-s", PART_S)


def coverage(seeds: int) -> None:
    print("Per cent, with three calibrations (and with the first alone).")
    for drift in DRIFTS:
        found = []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as scratch:
                fly((folder := Path(scratch)) / "data", drift, seed=seed)
                fitted = [
                    calibrate(folder / "data", start=first, end=last + np.timedelta64(1, "s"), **FITTING)
                    for first, last, _ in calibration_sequences(folder / "data")
                ]
                each = (reduce(folder / "data", given, cadence_s=PART_S) for given in (fitted, fitted[0]))
                found.append([list(covered(products, 24).values()) for products in each])
        figures = zip(("unflagged", *truth(1)), *100 * np.mean(found, axis=0), strict=True)
        print(f"{drift:15}", ", ".join(f"{name} {ours:.1f} ({alone:.1f})" for name, ours, alone in figures), flush=True)


def killed() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        fly((folder := Path(scratch)) / "data", "steady", rows=512, cycles=8)
        calibrate_each(folder)
        subprocess.run(reduction(folder, folder / "cal", "whole.zarr"), check=True, capture_output=True)

        def begun() -> int:
            """Slabs whose spectra are stored, which come before their maps and their receipt."""
            return len(list(folder.glob("maps.zarr.unfinished/*/stokes/c/*")))

        with subprocess.Popen(reduction(folder, folder / "cal", "maps.zarr")) as process:
            while begun() < 25 and process.poll() is None:
                time.sleep(0.005)
            process.kill()
        at_the_kill = begun()
        said = subprocess.run(
            reduction(folder, folder / "cal", "maps.zarr"), check=True, capture_output=True, text=True
        )
        kept = int(re.findall(r"(\d+) of 50 maps were taken over", said.stderr)[0])
        whole, resumed = (open_products(folder / name).drop_attrs() for name in ("whole.zarr", "maps.zarr"))
        print(f"Killed with {at_the_kill} of 50 maps begun; {kept} were taken over (target: fewer than 5 are redone).")
        print("The result equals that of one run:", whole.equals(resumed))
        print(", ".join(f"{name} {share:.1%}" for name, share in covered(folder / "maps.zarr", 512).items()))


def scaling(parts: int) -> None:
    seconds = []
    for count in (parts, parts, 10 * parts):  # the first warms up
        with tempfile.TemporaryDirectory() as scratch:
            flight = fly((folder := Path(scratch)) / "data", "steady", count)
            calibrations = [flight.exact_calibration(part) for part in (0, count // 2, count - 1)]
            seconds.append([])
            for name, cadence_s in (("one.zarr", None), ("series.zarr", PART_S)):
                start = time.perf_counter()
                reduce(flight.folder, calibrations, folder / name, cadence_s=cadence_s)
                seconds[-1].append(time.perf_counter() - start)
    for label, few, many in zip(("one map", "a series"), *seconds[1:], strict=True):
        print(f"{label:9} {parts} parts {few:.2f} s, {10 * parts} parts {many:.2f} s: {many / few:.1f} (target: 12)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("coverage", "killed", "scaling"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--parts", type=int, default=50)
    options = parser.parse_args()
    {"coverage": lambda: coverage(options.seeds), "killed": killed, "scaling": lambda: scaling(options.parts)}[
        options.what
    ]()


if __name__ == "__main__":
    main()
