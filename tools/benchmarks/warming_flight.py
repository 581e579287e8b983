"""A flight whose plate's temperature is logged, and whether the retardance and the maps follow it.

The flight lasts 12 hours, with a calibration every three. The plate follows a daily swing of ±4 K, and between the
third and the fourth calibration it also warms by 10 K and cools again. `maps` calibrates and reduces such flights,
whose optics are those of drifting_flight.py, in bins of 8 × 8. `sensors` leaves out the frames, and tries the estimate
of the retardance alone on many flights that break its assumptions.

Example: python tools/benchmarks/warming_flight.py maps --seeds 10
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from drifting_flight import (
    BIAS,
    FITTING,
    NAME,
    OFFSET,
    PIXELS,
    REST_NM,
    RETARDANCE,
    START,
    STEP_NM,
    Z_94,
    analysed,
    plate,
    scene,
    truth,
)
from scipy.signal import lfilter

from corsair_analysis import calibrate, reduce
from corsair_analysis.detector.lamp import calibration_sequences
from corsair_analysis.maps.inputs import ReduceOptions, prepare
from corsair_analysis.stokes.interpolation import CalibrationSeries
from corsair_analysis.stokes.temperature import TemperatureRecord
from corsair_daemon.store.layout import COLUMNS, RECORD, FrameFlag
from corsair_daemon.store.logbook import encode_line
from corsair_daemon.store.writer import RunWriter

EPOCH_S, HOUR, MAP_S, BIN, BINS = START.astype(int) / 1e9, 3600.0, 1200.0, 8, 4
SECONDS = np.arange(-HOUR, 13 * HOUR, 10.0)  # at which the sensor is read
MGF2_DEG_PER_K = -5.37e-5 * 17.3 * 360
WARM = 6 * HOUR, 9 * HOUR


def during(first_h: float, last_h: float) -> np.ndarray:
    return (first_h * HOUR < SECONDS) & (last_h * HOUR > SECONDS)


def stuck(first_h: float, last_h: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda read: np.where(during(first_h, last_h), read[during(first_h, last_h)][0], read)


@dataclass(frozen=True)
class Case:
    """A plate, its sensor, and what is known of them. A negative `lag_s` is a sensor that lags behind the plate."""

    deg_per_k: float = MGF2_DEG_PER_K
    curvature_per_k: float = 0.0
    walk_deg: float = 0.01  # in an hour
    swing_k: float = 4.0
    lag_s: float = 30.0
    noise_k: float = 0.05
    fault: Callable[[np.ndarray], np.ndarray] = np.asarray
    calibrations_h: tuple[float, ...] = (0, 3, 6, 9, 12)
    knows_crystal: bool = False

    def history(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the true retardance and the sensor's readings at `SECONDS`. A reading of NaN is not logged."""
        kelvin = self.swing_k * np.sin(2 * np.pi * (SECONDS / (24 * HOUR) + rng.uniform()))
        kelvin += 10 * np.sin(np.pi * np.interp(SECONDS, WARM, (0, 1))) ** 2
        kept = abs(self.lag_s) / (abs(self.lag_s) + 10)  # Newton's law of cooling, in steps of 10 s
        lagging = kelvin[0] + lfilter([1 - kept], [1, -kept], kelvin - kelvin[0])
        of_plate, of_sensor = (lagging, kelvin) if self.lag_s > 0 else (kelvin, lagging)
        walk = rng.normal(0, self.walk_deg * np.sqrt(10 / HOUR), SECONDS.size).cumsum()
        change = self.deg_per_k * of_plate * (1 + self.curvature_per_k * of_plate) + walk
        return RETARDANCE + np.radians(change), self.fault(rng.normal(of_sensor - 20, self.noise_k).round(2))


CASES = {
    "standard": Case(),
    "crystal known": Case(knows_crystal=True),
    "no lag, no walk": Case(lag_s=0, walk_deg=0),
    "a walk of 0.2° in an hour": Case(walk_deg=0.2),
    "k changes by 0.3 % per K": Case(curvature_per_k=0.0015),
    "plate lags 5 min": Case(lag_s=300),
    "lag 5 min, calibrated at 7 and 8 h": Case(lag_s=300, calibrations_h=(0, 3, 6, 7, 8, 9, 12)),
    "sensor lags 5 min": Case(lag_s=-300),
    "sensor lags 20 min": Case(lag_s=-1200),
    "noise of 1 K": Case(noise_k=1),
    "steps of 0.5 K": Case(fault=lambda read: np.round(2 * read) / 2),
    "logged every 5 min": Case(fault=lambda read: np.where(SECONDS % 300 == 0, read, np.nan)),
    "2 % read 85 °C": Case(fault=lambda read: np.where(np.arange(read.size) % 50 == 0, 85, read)),
    "kelvin": Case(fault=lambda read: read + 273.15),
    "Fahrenheit, crystal known": Case(fault=lambda read: 1.8 * read + 32, knows_crystal=True),
    "a gap, 7 to 8 h": Case(fault=lambda read: np.where(during(7, 8), np.nan, read)),
    "stuck, 6.5 to 8 h": Case(fault=stuck(6.5, 8)),
    "stuck from 7.5 h on": Case(fault=stuck(7.5, 14)),
    "stuck throughout": Case(fault=stuck(-2, 14)),
    "one temperature": Case(swing_k=0),
    "one temperature, noise of 1 K": Case(swing_k=0, noise_k=1),
    "one temperature, crystal known": Case(swing_k=0, knows_crystal=True),
    "two calibrations": Case(calibrations_h=(0, 12)),
    "one calibration": Case(calibrations_h=(3,)),
    "one calibration, crystal known": Case(calibrations_h=(3,), knows_crystal=True),
    "athermal plate": Case(deg_per_k=0),
    "athermal plate, walk of 0.2°": Case(deg_per_k=0, walk_deg=0.2),
    "athermal plate, said to be MgF2": Case(deg_per_k=0, knows_crystal=True),
}


def retardance_errors(case: Case, seed: int, *, logged: bool = True) -> np.ndarray:
    """Return the error and the stated sd (2, map) in degrees, for 36 maps and calibrations that are good to 0.02°."""
    rng, sd = np.random.default_rng(seed), np.radians(0.02)
    true, read = case.history(rng)
    times = HOUR * np.array(case.calibrations_h)
    crystal = {"pol_retardance_per_k": np.radians([MGF2_DEG_PER_K])} if case.knows_crystal else {}
    fitted = [
        {"pol_retardance": rng.normal(rng.normal(x, sd), sd, 200), **crystal} for x in np.interp(times, SECONDS, true)
    ]
    record = TemperatureRecord.of(SECONDS[~np.isnan(read)], read[~np.isnan(read)]) if logged else None
    series = CalibrationSeries.through(list(times), fitted, "abcdefg", 200, record)
    maps = np.arange(0, 12 * HOUR, 20.0).reshape(36, -1)
    draws = np.array([series.at(each)["pol_retardance"] for each in maps])
    return np.degrees([draws.mean(axis=1) - np.interp(maps, SECONDS, true).mean(axis=1), draws.std(axis=1)])


def sensors(seeds: range) -> None:
    print("Retardance of 36 maps: RMS error, RMS stated error, per cent in the 94 % interval (and without the record).")
    for name, case in CASES.items():
        figures = []
        for logged in (True, False):
            error, sd = np.hstack([retardance_errors(case, seed, logged=logged) for seed in seeds])
            rms = [np.sqrt(np.mean(each**2)) for each in (error, sd)]
            figures.append(f"{rms[0]:.3f}° {rms[1]:.3f}° {100 * np.mean(np.abs(error) < Z_94 * sd):5.1f}")
        print(f"{name:34} {figures[0]}  ({figures[1]})", flush=True)


def write_logbook(folder: Path, seconds: np.ndarray, readings: np.ndarray) -> None:
    """Write readings as `corsair ctl log` does, at times that are counted from the flight's start."""
    entries = (
        {"time_utc": EPOCH_S + time, "kind": "log", "values": {"plate_temperature_c": reading}}
        for time, reading in zip(seconds.tolist(), readings.tolist(), strict=True)
        if not np.isnan(reading)
    )
    (folder / "logbook").mkdir(exist_ok=True)
    (folder / "logbook" / "000001.jsonl").write_bytes(b"".join(map(encode_line, entries)))


def fly(folder: Path, case: Case, seed: int, maps_h: np.ndarray, positions: int = BIN) -> np.ndarray:
    """Write one run and its logbook, and return the true retardance at `SECONDS`.

    Each map steps through its scan positions, two minutes apart, so the temperature changes during it.
    """
    rng = np.random.default_rng(seed)
    true, read = case.history(rng)
    stokes = np.repeat(scene(3 * BINS)[:, ::3], BIN, axis=1)  # the corona is uniform within a bin
    geometry = {"wavelength_start_nm": REST_NM - PIXELS // 2 * STEP_NM, "wavelength_step_nm": STEP_NM}
    bench = {"detector": {"electrons_per_count": 50.0, "read_noise_e": 60.0}, "geometry": geometry}
    folder.mkdir()
    writer = RunWriter.create(
        folder / f"{NAME}.zarr", {"name": NAME, "bench": bench, "plan": {}}, stokes.shape[1:], "uint16"
    )

    def expose(time: float, rate: np.ndarray | float, angles: dict[str, float], **columns: float) -> None:
        electrons = rng.normal(rng.poisson(rate + np.zeros(stokes.shape[1:])), 60.0)
        usual = {
            "step": writer.appended,
            "cycle": -1,
            "time_utc": START.astype(int) + round(time * 1e9),
            "exposure_s": 1,
        }
        stages = {f"{name}{kind}_deg": np.degrees(x) for name, x in angles.items() for kind in ("", "_readback")}
        record = RECORD.pack(*(dict.fromkeys(COLUMNS, 0) | usual | stages | columns).values())
        writer.append(record, np.rint(BIAS + electrons / 50).astype("<u2").tobytes())

    for number, hour in enumerate(sorted({*maps_h, *case.calibrations_h})):
        for time in hour * HOUR + np.arange(-80, -64, 2):
            expose(time, 0.0, {}, flags=FrameFlag.DARK)
        for time in hour * HOUR + 1.2 * np.arange(-50, 0) if hour in case.calibrations_h else ():
            cu_lp, cu_wp, pol_wp = rng.uniform(0, np.pi, 3)
            field = plate(cu_wp, np.pi / 2) @ [np.cos(cu_lp), np.sin(cu_lp)]
            field = plate(pol_wp + OFFSET, np.interp(time, SECONDS, true)) @ field
            angles = {"cu_lp": cu_lp, "cu_wp": cu_wp, "pol_wp": pol_wp}
            expose(time, 2e6 * abs(field[0]) ** 2, angles, flags=FrameFlag.CU_IN)
        for position, state in np.ndindex(positions * (hour in maps_h), 8):
            time, pol_wp = hour * HOUR + 120 * position + 1.2 * state, np.pi / 8 * state
            rate = np.tensordot(analysed(pol_wp, np.interp(time, SECONDS, true)), stokes, 1)
            cycle = {"cycle": number * positions + position, "cycle_length": 8, "scan_deg": position}
            expose(time, rate, {"pol_wp": pol_wp}, **cycle)
    writer.commit(writer.appended, ending="completed")
    write_logbook(folder, SECONDS, read)
    return true


def scores(folder: Path, calibrations: object, **options: object) -> np.ndarray:
    """Reduce a flight in bins, and return the errors of B_LOS and of the polarisation (2, map, bin) in stated sd."""
    bins = reduce(folder, calibrations, cadence_s=MAP_S, binning=(BIN, BIN), spectra=False, **options)
    true = {name: truth(3 * BINS)[name][::3] for name in ("b_los", "dolp")}
    return np.array([(bins[name].values - true[name]) / bins[f"{name}_sd"].values for name in true])[..., 0]


def maps(case: Case, seeds: range, *, compare: bool) -> None:
    hours, found, errors = np.arange(36) / 3, [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            true = fly(folder := Path(scratch, "data"), case, seed, hours)
            fitted = [
                calibrate(folder, start=first, end=last + np.timedelta64(1, "s"), **FITTING)
                for first, last, _ in calibration_sequences(folder)
            ]
            found.append([scores(folder, fitted, skip=skip) for skip in ([], ["plate_temperature"])[: 1 + compare]])
            series = prepare(folder, fitted, ReduceOptions(cadence_s=MAP_S)).calibrations
            visits = np.add.outer(hours * HOUR, 120 * np.arange(BIN) + 4.2).ravel()
            used = [series.at(np.array([EPOCH_S + time]))["pol_retardance"].mean() for time in visits]
            errors.append(np.degrees(used - np.interp(visits, SECONDS, true)))
    warm = (WARM[0] <= hours * HOUR) & (hours * HOUR < WARM[1])
    print("Per cent of 8 × 8 bins in their 94 % interval (target: 90 to 98), and the RMS of error over stated error.")
    for way, z in zip(("With the record", "Without it"), np.swapaxes(found, 0, 1), strict=False):
        for label, chosen in (("all maps", z), ("the warm hours", z[:, :, warm])):
            each = zip(("B_LOS", "polarisation"), chosen.swapaxes(0, 1), strict=True)
            figures = (f"{name} {100 * np.mean(abs(x) < Z_94):.1f} ({np.sqrt(np.mean(x**2)):.2f})" for name, x in each)
            print(f"{way}, {label}:", ", ".join(figures))
    rms, largest = np.sqrt(np.mean(np.square(errors))), np.abs(errors).max()
    print(f"Error of the retardance at each scan position: RMS {rms:.3f}°, largest {largest:.3f}° (target: under 0.2°)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("maps", "sensors"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--case", choices=[name for name, case in CASES.items() if not case.knows_crystal], default="standard"
    )
    parser.add_argument("--compare", action="store_true", help="also reduce the maps without the record")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.what == "maps":
        maps(CASES[options.case], seeds, compare=options.compare)
    else:
        sensors(seeds)


if __name__ == "__main__":
    main()
