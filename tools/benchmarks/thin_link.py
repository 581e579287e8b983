"""Fly a daemon whose mirror has a link with 2 % of the data's rate, which drops, and make each interval's map.

The plan calibrates, and then takes darks, disc frames and two scan positions without end. The link's rate follows
that of the data so far. Each quick-look that arrives is kept with all that the ground then had. After the flight, so
that they take no time from it, those states of the ground are calibrated and reduced, and the reduction's time is added
to the delay. The full frames on board are reduced too, binned alike. Targets: each map is there within two intervals of
its interval's end, and agrees with the full data within its errors.

Example: python tools/benchmarks/thin_link.py --intervals 20
"""

import argparse
import json
import random
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import _support  # noqa: F401
import numpy as np
from bad_link import BadLink, free_address
from instrument_cases import OFFSET_NM, PIXELS, REST_NM, STEP_NM, Corona
from rig import CORSAIR, PATIENCE_S, Rig, Service, plan, until

from corsair_analysis import calibrate, reduce
from corsair_analysis.optics import half_turn
from corsair_daemon import write_keys

HEIGHT, ROWS, EXPOSURE_S, SPEED = 256, 32, 2.25, 100.0
"""The emulator's clock runs `SPEED` times faster than the link's, less what the computer cannot keep up with."""


class Arrival(NamedTuple):
    """A quick-look that has come whole: its delay after its last frame, and a snapshot of the ground's folder."""

    name: str
    delay_s: float
    ground: Path


class Result(NamedTuple):
    """Each map's delay in intervals; and by quantity, each bin's difference from the full data and ratio of errors."""

    delays: np.ndarray
    differences: dict[str, np.ndarray]
    error_ratios: dict[str, np.ndarray]
    summary: str


def bench(folder: Path, seed: int, height: int) -> dict[str, dict[str, Any]]:
    corona = Corona(np.random.default_rng(seed), (height, 2), dolp=0.1)
    np.savez(folder / "sky.npz", stokes=4e4 * corona.stokes(), x_arcsec=[0.0, 2.0])
    stages = {
        f"stages.{name}": {"driver": "apt", "serial": f"2700001{k}", "fixed_deg": None}
        for k, name in enumerate(("cu_lp", "cu_wp", "scan"))
    }
    return stages | {
        "stages.selector": {
            "positions_deg.lamp": 0,
            "positions_deg.sky": 90,
            "positions_deg.dark": 180,
            "positions_deg.disc": 270,
        },
        "detector": {"electrons_per_count": 4, "read_noise_e": 20},
        "detector.region": {"width": PIXELS, "height": height},
        "geometry": {
            "wavelength_start_nm": REST_NM + OFFSET_NM[0],
            "wavelength_step_nm": STEP_NM,
            "row_arcsec": 2,
            "scan_arcsec_per_deg": 2,
        },
        "emulator": {"seed": seed, "speed": SPEED, "sky": "sky.npz", "lamp_rate_e_s": 6e4, "disc_rate_e_s": 6e4},
        "emulator.sensor": {"flat_sd": 0.02, "hot_pixels": 2, "cosmic_rays_per_s": 0.5},
    }


def attributes(run: Path) -> dict[str, Any]:
    return json.loads((run / "zarr.json").read_text())["attributes"]


def stored_bytes(folder: Path) -> int:
    """Return the size of the raw frames in a folder, as they are stored."""
    return sum(shard.stat().st_size for shard in folder.glob("[!.]*/frames/c.*") if "-quicklook-" not in str(shard))


def fly(folder: Path, options: argparse.Namespace) -> tuple[list[Arrival], float, str]:
    """Fly until so many intervals of the sky have arrived. Return them, an interval's real length, and a summary."""
    data, ground, address, chance = folder / "data", folder / "ground", free_address(), random.Random(options.seed)
    write_keys(folder / "daemon"), write_keys(folder / "station")
    daemon = {"mirror": address, "key": "daemon.key_secret", "allowed_keys": ["station.key"]}
    daemon |= {"quicklook_s": options.interval_s * SPEED, "quicklook_rows": ROWS}
    every = {"exposure_s": EXPOSURE_S}
    sky = {"kind": options.kind, "cycles": 4, "scan_deg": [0, 1], **every}
    with (
        Rig(folder, bench(folder, options.seed, options.height) | {"daemon": daemon}) as rig,
        BadLink(round_trip_s=0.05) as link,
    ):
        client = rig.start().client
        client.run(
            plan({"kind": "dark", "count": 8, **every}, {"kind": "random", "count": 50, **every}, name="lamp"),
            wait=True,
        )
        endless = plan(
            {"kind": "dark", "count": 4, **every},
            {"kind": "disc", "count": 4, **every},
            sky,
            name="sky",
            repeat="forever",
        )
        stored: list[tuple[float, int]] = []  # When the daemon had last been seen with fewer than so many frames.
        client.run(endless)
        began, at_first = time.monotonic(), stored_bytes(data)

        def note_progress() -> None:
            asked_at = time.monotonic()
            stored.append((asked_at, client.status().run.taken))
            time.sleep(0.1)

        def follow_the_data() -> None:
            link.kbit_s = options.share * (stored_bytes(data) - at_first) / 125 / (time.monotonic() - began)

        until(lambda: note_progress() or list(data.glob("sky-*-quicklook-*")))
        first_s = time.monotonic() - began
        follow_the_data()
        command = [*CORSAIR, "mirror", ground, "--address", link.route(address), "--key", folder / "station.key_secret"]
        with Service([*command, "--server-key", folder / "daemon.key"], folder / "mirror.log").start():
            # The flight begins once the ground has the calibration, and has caught up with the intervals until now.
            until(
                lambda: note_progress() or any(attributes(run)["ending"] for run in ground.glob("lamp-*-quicklook-*"))
            )
            earlier, arrivals = {run.name for run in data.glob("*-quicklook-*")}, []
            rates = []
            start, before, drop_at, drops = time.monotonic(), stored_bytes(data), 0.0, link.drops
            while len(arrivals) < options.intervals:
                if time.monotonic() > start + PATIENCE_S + 4 * options.intervals * first_s:
                    raise TimeoutError(f"only {len(arrivals)} quick-looks arrived")
                note_progress()
                rates.append(link.kbit_s)
                if time.monotonic() > drop_at:
                    link.drop()
                    follow_the_data()
                    drop_at = time.monotonic() + chance.uniform(0.5, 2.5) * first_s
                for run in sorted(ground.glob("sky-*-quicklook-*")):
                    if run.name not in earlier and (found := attributes(run))["ending"]:
                        earlier.add(run.name)
                        ended_at = max(at for at, taken in stored if taken < found["quicklook"]["end_step"])
                        arrivals.append(
                            Arrival(
                                run.name, time.monotonic() - ended_at, snapshot(ground, folder / f"at-{len(arrivals)}")
                            )
                        )
            seconds = time.monotonic() - start
            data_kbit_s = (stored_bytes(data) - before) / 125 / seconds
            status, link_kbit_s = client.status(), np.mean(rates)
        steps = [attributes(data / each.name) for each in arrivals]
        frames = np.median([each["quicklook"]["end_step"] - each["first_step"] for each in steps])
        interval_s = frames * seconds / (stored[-1][1] - min(taken for at, taken in stored if at >= start))
        rig.stop()
    skipped = sum(
        min(each.name for each in arrivals) < run.name < max(each.name for each in arrivals) and run.name not in earlier
        for run in data.glob("sky-*-quicklook-*")
    )
    summary = (
        f"{len(arrivals)} intervals of {interval_s:.1f} s and {frames:.0f} frames arrived, and {skipped} between them "
        f"did not.\nThe link had {link_kbit_s:.0f} kbit/s, {100 * link_kbit_s / data_kbit_s:.2f} % of the data's rate, "
        f"and dropped {link.drops - drops} times.\nThe ground has {stored_bytes(ground) / stored_bytes(data):.1%} "
        f"of the raw frames, and the board knows of {status.on_ground.whole} of its {status.on_ground.on_board} runs "
        f"there. Alarms: {status.alarms or 'none'}."
    )
    return arrivals, interval_s, summary


def snapshot(ground: Path, copy: Path) -> Path:
    """Keep the ground's runs as they are now. Their root says how many frames they hold, and only it is copied."""
    for run in ground.glob("[!.]*.zarr"):
        (copy / run.name).mkdir(parents=True)
        shutil.copy(run / "zarr.json", copy / run.name)
        for array in (path for path in run.iterdir() if path.is_dir()):
            (copy / run.name / array.name).symlink_to(array)
    return copy


def trial(options: argparse.Namespace) -> Result:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        arrivals, interval_s, summary = fly(folder, options)
        fit = {"engine": "stanli", "cu_retardance": np.pi / 2, "draws": 500}
        on_ground, on_board = calibrate(arrivals[0].ground, **fit), calibrate(folder / "data", **fit)
        delays, pairs = [], []
        for arrival in arrivals:
            start, end = np.array(attributes(arrival.ground / arrival.name)["quicklook"]["time_utc"], "datetime64[ns]")
            began = time.process_time()
            quick = reduce(arrival.ground, on_ground, start=start, end=end, spectra=False)
            delays.append((arrival.delay_s + time.process_time() - began) / interval_s)
            full = reduce(folder / "data", on_board, start=start, end=end, spectra=False, binning=(ROWS, 1))
            assert quick["exposure_s"] == full["exposure_s"], "the two kinds hold different frames"
            pairs.append((quick, full))
    differences, ratios = {}, {}
    for name, wrap in (("b_los", np.asarray), ("azimuth", half_turn), ("dolp", np.asarray)):
        differences[name] = np.array([wrap(a[name].values - b[name].values) / a[f"{name}_sd"].values for a, b in pairs])
        ratios[name] = np.array([a[f"{name}_sd"].values / b[f"{name}_sd"].values for a, b in pairs])
    return Result(np.array(delays), differences, ratios, summary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=20)
    parser.add_argument("--interval-s", type=float, default=12.0, help="in real time, if the computer keeps up")
    parser.add_argument("--share", type=float, default=0.02, help="of the data's rate that the link has")
    parser.add_argument("--kind", choices=("rotate", "modulate"), default="rotate")
    parser.add_argument("--height", type=int, default=HEIGHT)
    parser.add_argument("--seed", type=int, default=0)
    result = trial(parser.parse_args())
    print(result.summary)
    print(f"A map's delay in intervals: median {np.median(result.delays):.2f}, at most {result.delays.max():.2f}.")
    rms = {name: np.sqrt(np.mean(z**2)) for name, z in result.differences.items()}
    for name, z in result.differences.items():
        print(
            f"{name:8} differs from the full data by {rms[name]:.2f} sd rms, at most {np.abs(z).max():.2f}, in "
            f"{z.size} bins. Its error is {np.median(result.error_ratios[name]):.2f} times theirs."
        )
    if not (result.delays.max() <= 2 and all(each <= 1 for each in rms.values())):
        print("A target was missed.")


if __name__ == "__main__":
    main()
