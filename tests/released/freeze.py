"""Store what the installed release makes and offers, for later releases to be tested against.

Run it once for each release, from that release's checkout: python tests/released/freeze.py
It works in a private mount at /srv, so that the paths in the fixtures say nothing of the computer that made them.
"""

import json
import shutil
import subprocess
import sys
import tarfile
import threading
from contextlib import chdir, contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np
import zmq

sys.path.extend(str(Path(__file__).absolute().parents[2] / name) for name in ("tests/support", "tools/benchmarks"))
from drifting_flight import PART_S, Flight
from interface import offered
from lab_bench import Bench, dual_rotation, modulation, sample
from rig import CORSAIR, Rig, Service, plan, recorder, until
from scratch_disk import enter_private_mounts

import corsair_analysis as analysis
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.optics import ELEMENTS
from corsair_daemon import Client, DaemonError, keep_mirror, write_example

BENCH = {
    "stages.cu_lp": {"driver": "apt", "serial": "27000003", "fixed_deg": None},
    "stages.cu_wp": {"driver": "apt", "serial": "27000004", "fixed_deg": None},
    "detector": {"electrons_per_count": 4},
    "detector.region": {"width": 30, "height": 6},
    "geometry": {
        "wavelength_start_nm": 3933.22,
        "wavelength_step_nm": 0.16,
        "spectral_pixels": 15,
        "slit_columns": [0, 15],
        "slit_x_arcsec": [-1600, 1600],
        "row_arcsec": 640,
    },
    "pointing": {"x_arcsec": 0, "y_arcsec": 0, "roll_deg": 0, "analyser_deg": 0},
    "emulator": {"sky": "sky.npz", "lamp_rate_e_s": 2e7, "angle_jitter_deg": 0.0573},
}
DARKS = {"kind": "dark", "count": 4, "exposure_s": 0.01}
STATES = {"kind": "random", "count": 26, "exposure_s": 0.01}
CYCLES = {"kind": "modulate", "cycles": 2, "exposure_s": 0.01}
TURNS = {"kind": "rotate", "cycles": 2, "exposure_s": 2.25}
MODEL = """format = 1
base = "lab"

[plates.cu]
nominal_deg = 90

[plates.pol]
material = "mgf2"
thickness_um = 140
tolerance_um = 10

[parameters]
dark = { fixed = 0 }
gain = { low = 0.5, high = 2, shared = true }
cu_offset = { mean_deg = -2, sd_deg = 1 }
"""


def record_runs(folder):
    """Two finished runs, and one that a kill left unfinished, with a hold and a queued plan in its journal."""
    corona = analysis.synthetic_corona(6, field_gauss=300, peak_rate=2.5e7, contrast=2)
    with Rig(folder, BENCH) as rig:
        np.savez(folder / "sky.npz", stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
        rig.start()
        finished = rig.client.run(plan(DARKS, STATES, CYCLES, name="finished"), wait=True)
        rig.client.run(plan(TURNS, name="turning"), wait=True)
        rig.client.run(plan(DARKS, CYCLES, name="unfinished"), keep_open=True)
        rig.until_stored(20)
        rig.client.pause()
        rig.client.extend([CYCLES])
        rig.client.run(plan(DARKS, name="queued"), queue=True)
        rig.client.hold("pointing", "off the Sun")
        until(lambda: any("off the Sun" in page.read_text() for page in folder.glob("data/logbook/*")))
        status = {"v": 1, **asdict(rig.client.status())}
    return finished.path, corona, status


def small_calibration(source, output, **options):
    """So few draws pass the R-hat test only with some seeds."""
    for seed in range(100):
        calibration = analysis.calibrate(
            source, output, draws=200, seed=seed, engine="stanli", overwrite=True, **options
        )
        if all(fit["converged"] for fit in analysis.summarize(calibration)["fits"]):
            return calibration
    raise RuntimeError(f"{output} never converged")


def analyse(run, corona):
    rng = np.random.default_rng(0)
    plain = small_calibration(run, "plain.zarr")
    columns = {"wavelength_nm": [], "intensity": [], **{f"{name}_deg": [] for name in ELEMENTS}}
    for wavelength in (3000, 3934):
        truth = PAPER_TRUTH | {"pol_retardance": analysis.plate_retardance("mgf2", 140, wavelength)}
        table = simulate(truth, 22, rng=rng, wavelength_nm=wavelength)
        for name, values in zip(
            columns, [table.wavelength_nm, table.intensity, *np.degrees(table.angles.T)], strict=True
        ):
            columns[name].extend(values)
    Path("model.toml").write_text(MODEL)
    with patch("corsair_analysis.calibration.thresholds.MAX_POINTWISE", 0):  # as a large one is stored
        small_calibration(columns, "tied.zarr", model="model.toml")
    analysis.reduce(run, "plain.zarr", "products.zarr")
    analysis.modulate(corona, PAPER_TRUTH, 0.01, rng=rng).to_zarr("cube.zarr")
    analysis.reduce("cube.zarr", "plain.zarr", "cube-products.zarr")
    return analysis.summarize(plain)


def measure_light_and_sample():
    """Store two tables and their measurements, and return what the command printed for each."""
    rng, printed = np.random.default_rng(0), {}
    truth = PAPER_TRUTH | {"pol_retardance": float(analysis.plate_retardance("mgf2", 140, 3934))}
    bench = Bench(truth, source=1.0, noise=1e-4)
    tables = {
        "light": bench.read(modulation(), rng, light=np.array([1, 0.3, -0.2, 0.4])),
        "sample": bench.read(dual_rotation(), rng, sample=sample(1.0, (0.3, 0.0), 0.1, transmission=0.8)),
    }
    header = ",".join(["wavelength_nm", *(f"{name}_deg" for name in ELEMENTS), "intensity"])
    for name, table in tables.items():
        rows = np.column_stack([np.full(len(table.intensity), 3934), np.degrees(table.angles), table.intensity])
        np.savetxt(f"{name}.csv", rows, "%.8g", ",", header=header, comments="")
        command = [*CORSAIR, "measure", f"{name}.csv", "-c", "tied.zarr", "-o", f"{name}.zarr", "--json"]
        printed[name] = json.loads(subprocess.check_output(command + ["--mueller"] * (name == "sample")))
    analysis.measure("sample.csv", "tied.zarr", "sample-result.csv", mueller=True)
    return printed


def reduce_series():
    """Store a series of two maps with its receipts, of a flight that has since gained a third part."""
    flight = Flight(Path("flight"), lambda part: 0.0, rows=3)
    draws = {name: values for name, values in flight.exact_calibration(0).items() if name != "time_utc"}
    np.savez("flight-draws.npz", **draws)
    flight.add_part(cycles=1)
    flight.add_part(cycles=1)
    analysis.reduce(flight.folder, draws, "series.zarr", cadence_s=PART_S)
    flight.add_part(cycles=1, ending="completed")


@contextmanager
def tap(front, back, keep):
    """Pass messages between two addresses, and call `keep(side, parts)` with each."""
    stop = threading.Event()

    def relay():
        with zmq.Context() as context, context.socket(zmq.ROUTER) as near, context.socket(zmq.DEALER) as far:
            near.linger = far.linger = 0
            near.bind(front)
            far.connect(back)
            while not stop.is_set():
                if near.poll(5):
                    peer, *parts = near.recv_multipart()
                    keep("request", parts)
                    far.send_multipart(parts)
                if far.poll(5):
                    parts = far.recv_multipart()
                    keep("reply", parts)
                    near.send_multipart([peer, *parts])

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def record_mirror(sockets):
    """Copy the data folder to `copy`, and return the mirror's requests and the replies to them, each in order."""
    traffic = {"request": [], "reply": []}
    board, ground = f"ipc://{sockets}/board", f"ipc://{sockets}/ground"
    with (
        Service([*CORSAIR, "share", "--address", board, "--data-dir", "bench/data"], sockets / "share.log").start(),
        tap(ground, board, lambda side, parts: traffic[side].append(parts[0])),
    ):
        assert not keep_mirror(ground, "copy", once=True).problems
    return traffic


def record_messages(folder):
    """Return the last control, frame and telemetry message of each kind, by name."""
    commands = {}

    def keep_control(side, parts):
        message = msgpack.unpackb(parts[0])
        command = commands.setdefault(message["id"], message.get("command"))
        outcome = "error" if "error" in message else "pending" if message.get("pending") else "accepted"
        messages[f"control/{side}/{command}"] = parts
        if side == "reply":
            messages[f"control/reply/{outcome}"] = parts

    def keep_frames(side, parts):
        message = msgpack.unpackb(parts[0])
        if message.get("sent") != 0 and message.get("run", True):  # polls between plans, and their replies, say little
            messages[f"frames/{side}/{message.get('kind', 'receipt')}"] = parts

    messages, sockets = {}, f"ipc://{folder}"
    addresses = {name: f"{sockets}/{name}" for name in ("control", "telemetry", "images", "recorder")}
    with (
        Rig(folder, {"daemon": addresses}) as rig,
        recorder(folder, f"{sockets}/disk").start(),
        tap(addresses["recorder"], f"{sockets}/disk", keep_frames),
        tap(f"{sockets}/operator", addresses["control"], keep_control),
        Client(f"{sockets}/operator", timeout_s=60) as client,
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
    ):
        subscriber.subscribe(b"")
        subscriber.connect(addresses["telemetry"])
        subscriber.connect(addresses["images"])
        rig.start().until(lambda status: status.state == "idle")
        client.home()
        client.move({"pol_wp": 10}, light="sky")
        client.run(plan(DARKS), keep_open=True)
        client.pause()
        client.extend([CYCLES])
        client.hold("pointing", "off the Sun", for_s=600)
        client.lift("pointing")
        client.queue()
        client.clear()
        client.resume()
        client.finish()
        for refused in (
            lambda: client.remove("absent"),
            lambda: client.dismiss("journal"),
            client.confirm,
            client.abort,
        ):
            with suppress(DaemonError):
                refused()
        while not all(f"telemetry/{topic}.v1" in messages for topic in ("status", "event", "preview", "frame")):
            topic, body = subscriber.recv_multipart()
            messages[f"telemetry/{topic.decode()}"] = [topic, body]
    return messages


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    enter_private_mounts()
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/srv"], check=True)
    scratch, sockets = Path("/srv/corsair"), Path("/srv/sockets")
    target = Path(__file__).absolute().with_name(version("corsair-polarimeter"))
    for folder in (scratch, sockets, target):
        folder.mkdir(exist_ok=True)
    (target / "interface.txt").write_text("\n".join(sorted(offered())) + "\n")
    with chdir(scratch):
        run, corona, status = record_runs(scratch / "bench")
        printed = {"calibrate": analyse(run, corona), "status": status, "measure": measure_light_and_sample()}
        reduce_series()
        Path("printed.json").write_text(json.dumps(printed))
        Path("messages.msgpack").write_bytes(msgpack.packb(record_messages(sockets)))
        Path("mirror.msgpack").write_bytes(msgpack.packb(record_mirror(sockets)))
        write_example("example")
        Path("bench/daemon.log").unlink()
        shutil.rmtree("bench/sockets", ignore_errors=True)
        with tarfile.open(target / "stored.tar.xz", "w:xz") as archive:
            archive.add(".", filter=anonymous)
