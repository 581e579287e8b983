"""Store what the installed release makes and offers, for later releases to be tested against.

Run it once for each release, from that release's checkout: python tests/released/freeze.py
"""

import json
import shutil
import sys
import tarfile
import tempfile
import threading
from contextlib import chdir, contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np
import zmq

sys.path.append(str(Path(__file__).parents[1] / "support"))
from interface import offered
from rig import Rig, plan, recorder

import corsair_analysis as analysis
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.optics import ELEMENTS
from corsair_daemon import Client, DaemonError, write_example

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
    """A finished run, and one that a kill left unfinished."""
    corona = analysis.synthetic_corona(6, field_gauss=300, peak_rate=2.5e7, contrast=2)
    with Rig(folder, BENCH) as rig:
        np.savez(folder / "sky.npz", stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
        rig.start()
        finished = rig.client.run(plan(DARKS, STATES, CYCLES, name="finished"), wait=True)
        rig.client.run(plan(DARKS, CYCLES, name="unfinished"), keep_open=True)
        rig.until_stored(20)
        rig.client.pause()
        rig.client.extend([CYCLES])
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
    with patch("corsair_analysis.calibration.results.MAX_POINTWISE", 0):  # as a large one is stored
        small_calibration(columns, "tied.zarr", model="model.toml")
    analysis.reduce(run, "plain.zarr", "products.zarr")
    analysis.modulate(corona, PAPER_TRUTH, 0.01, rng=rng).to_zarr("cube.zarr")
    analysis.reduce("cube.zarr", "plain.zarr", "cube-products.zarr")
    return analysis.summarize(plain)


@contextmanager
def tap(front, back, messages, name_of):
    """Pass messages between two addresses, and keep the last of each name."""
    stop = threading.Event()

    def relay():
        with zmq.Context() as context, context.socket(zmq.ROUTER) as near, context.socket(zmq.DEALER) as far:
            near.linger = far.linger = 0
            near.bind(front)
            far.connect(back)
            while not stop.is_set():
                if near.poll(5):
                    peer, *parts = near.recv_multipart()
                    messages[name_of(msgpack.unpackb(parts[0]), "request")] = parts
                    far.send_multipart(parts)
                if far.poll(5):
                    parts = far.recv_multipart()
                    messages[name_of(msgpack.unpackb(parts[0]), "reply")] = parts
                    near.send_multipart([peer, *parts])

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def record_messages(folder):
    def control_name(message, side):
        outcome = "error" if "error" in message else "pending" if message.get("pending") else "accepted"
        return f"control/{side}/{message.get('command', outcome)}"

    def frames_name(message, side):
        return f"frames/{side}/{message.get('kind', 'receipt')}"

    messages, sockets = {}, f"ipc://{folder}"
    addresses = {name: f"{sockets}/{name}" for name in ("control", "telemetry", "images", "recorder")}
    with (
        Rig(folder, {"daemon": addresses}) as rig,
        recorder(folder, f"{sockets}/disk").start(),
        tap(addresses["recorder"], f"{sockets}/disk", messages, frames_name),
        tap(f"{sockets}/operator", addresses["control"], messages, control_name),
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
        client.resume()
        client.finish()
        for refused in (client.confirm, client.abort):
            with suppress(DaemonError):
                refused()
        while not all(f"telemetry/{topic}.v1" in messages for topic in ("status", "event", "preview", "frame")):
            topic, body = subscriber.recv_multipart()
            messages[f"telemetry/{topic.decode()}"] = [topic, body]
    return messages


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(version("corsair-polarimeter"))
    target.mkdir(exist_ok=True)
    (target / "interface.txt").write_text("\n".join(sorted(offered())) + "\n")
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as wires, chdir(scratch):
        run, corona, status = record_runs(Path(scratch, "bench"))
        printed = {"calibrate": analyse(run, corona), "status": status}
        Path("printed.json").write_text(json.dumps(printed))
        Path("messages.msgpack").write_bytes(msgpack.packb(record_messages(Path(wires))))
        write_example("example")
        Path("bench/daemon.log").unlink()
        shutil.rmtree("bench/sockets", ignore_errors=True)
        with tarfile.open(target / "stored.tar.xz", "w:xz") as archive:
            archive.add(".", filter=anonymous)
