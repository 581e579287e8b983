"""What earlier releases stored and offered, held against today's code. freeze.py made the fixtures."""

import json
import tarfile
from pathlib import Path

import interface
import msgpack
import numpy as np
import pytest
import typer
import xarray as xr
import zmq
from astropy.io import fits
from rig import Rig, load, recorder

import corsair_analysis as analysis
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_daemon import Status, verify
from corsair_tools.cli import app


@pytest.fixture(scope="module", params=["0.1.0"])
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture
def stored(release, tmp_path):
    with tarfile.open(release / "stored.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture
def messages(stored):
    return msgpack.unpackb((stored / "messages.msgpack").read_bytes())


def run_in(stored, name):
    (path,) = stored.glob(f"bench/data/{name}-*.zarr")
    return path


def daemon_of(config):
    """A rig for a bench file that stays as it was stored."""
    text = config.read_text()
    rig = Rig(config.parent)
    config.write_text(text)
    return rig


def assert_keeps_keys(today, released):
    assert interface.key_paths(released) - interface.key_paths(today) == set()


def exchange(socket, parts):
    socket.send_multipart(parts)
    assert socket.poll(60_000)
    return msgpack.unpackb(socket.recv())


def test_no_name_argument_flag_or_file_key_has_gone(release):
    released = set((release / "interface.txt").read_text().splitlines())
    assert interface.broken(released, interface.offered()) == []


def test_a_removed_flag_and_a_new_required_one_are_noticed():
    command = typer.main.get_command(app).commands["calibrate"]
    before = set(interface.command_lines("calibrate", command))
    options = {parameter.name: parameter for parameter in command.params}
    command.params.remove(options["seed"])
    options["draws"].required = True
    after = set(interface.command_lines("calibrate", command))
    assert interface.broken(before, after) == ["calibrate --draws (required)", "calibrate --seed"]


def test_runs_verify_and_open(stored):
    for name, frames, ending in (("finished", 46, "completed"), ("unfinished", 20, None)):
        found = verify(run_in(stored, name))
        assert (found.intact, found.frames, found.ending) == (True, frames, ending)
        assert analysis.open_run(run_in(stored, name))["frames"].values.min() > 0


def test_an_unfinished_plan_resumes_from_its_journal(stored, corsair):
    before = load(run_in(stored, "unfinished"))
    with daemon_of(stored / "bench/bench.toml").start() as rig:
        assert rig.until_stored(20).run.paused
        status = json.loads(corsair("ctl", "--config", rig.config, "status", "--json").stdout)
        assert_keeps_keys(status, json.loads((stored / "printed.json").read_text())["status"])
        rig.client.resume()
        assert rig.client.finish().ending == "completed"
    parts = sorted(stored.glob("bench/data/unfinished-*.zarr"), key=lambda path: len(path.name))
    assert all(verify(part).intact for part in parts)
    assert np.concatenate([load(part)["step"] for part in parts]).tolist() == list(range(36))
    np.testing.assert_array_equal(load(parts[0])["frames"][:20], before["frames"])


def test_a_run_calibrates_to_what_it_gave(stored, corsair):
    released = json.loads((stored / "printed.json").read_text())["calibrate"]
    assert analysis.summarize(stored / "plain.zarr")["fits"][0]["parameters"] == released["fits"][0]["parameters"]
    today = json.loads(corsair("calibrate", run_in(stored, "finished"), "--json").stdout)
    assert_keeps_keys(today, released)
    for name in PAPER_TRUTH:
        then, now = (summary["fits"][0]["parameters"][name] for summary in (released, today))
        assert now["mean"] == pytest.approx(then["mean"], abs=then["sd"])


@pytest.mark.parametrize("calibration", ["plain.zarr", "tied.zarr"])
def test_calibrations_and_products_are_reported(stored, calibration):
    assert all(fit["converged"] for fit in analysis.summarize(stored / calibration)["fits"])
    products = stored / "products.zarr" if calibration == "plain.zarr" else None
    page = analysis.write_report(stored / "report.html", stored / calibration, products).read_text()
    assert "pol_retardance" in page
    assert ("pixels (100.0%) carry no flag" in page) == bool(products)


def test_a_tied_calibration_and_its_model_file_give_the_plate_between_their_wavelengths(stored):
    def true(wavelength_nm):
        return analysis.plate_retardance("mgf2", 140, wavelength_nm)

    bench = PAPER_TRUTH | {"pol_retardance": true(3000)}
    readings = simulate(bench, rng=np.random.default_rng(0), wavelength_nm=3000)
    for calibration in (stored / "tied.zarr", analysis.calibrate(readings, model=stored / "model.toml")):
        drawn = analysis.draws_at(calibration, 3500)["pol_retardance"]
        assert drawn.mean() == pytest.approx(true(3500), abs=4 * drawn.std())


@pytest.mark.parametrize("products", ["products.zarr", "cube-products.zarr"])
def test_a_run_and_a_cube_reduce_to_what_they_gave(stored, products):
    source = run_in(stored, "finished") if products == "products.zarr" else stored / "cube.zarr"
    today, released = analysis.reduce(source, stored / "plain.zarr"), analysis.open_products(stored / products)
    assert set(released.variables) <= set(today.variables)
    assert set(released.attrs) <= set(today.attrs)
    np.testing.assert_allclose(today["stokes"].values, released["stokes"].values, rtol=1e-9)
    for name in ("b_los", "azimuth", "dolp"):
        good = released["flags"].values == 0
        difference = (today[name] - released[name]) / released[f"{name}_sd"]
        assert np.abs(difference.values[good]).max() < 0.5


def test_products_export(stored):
    analysis.export_fits(stored / "products.zarr", stored / "maps.fits")
    with xr.open_zarr(stored / "products.zarr") as products:
        for name in ("b_los", "b_los_sd", "azimuth", "flags"):
            np.testing.assert_array_equal(fits.getdata(stored / "maps.fits", name.upper()), products[name].values)


def test_the_example_bench_runs_its_plans(stored):
    corona = analysis.synthetic_corona(64)
    np.savez(stored / "example/sky.npz", stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
    with daemon_of(stored / "example/bench.toml").start() as rig:
        for name, frames in (("calibrate", 58), ("observe", 80)):
            assert rig.client.run(stored / f"example/plans/{name}.toml", wait=True).stored == frames


def test_the_daemon_answers_each_request_and_publishes_each_topic(messages, tmp_path):
    def released(name):
        return msgpack.unpackb(messages[name][-1])

    assert Status.from_message(released("telemetry/status.v1")).bench == "bench"
    with (
        Rig(tmp_path / "today").start() as rig,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as control,
        context.socket(zmq.SUB) as subscriber,
    ):
        status = rig.until(lambda status: status.state == "idle")
        control.connect(rig.client.address)
        subscriber.subscribe(b"")
        subscriber.connect(status.telemetry)
        subscriber.connect(status.images)
        for command in ("home", "move", "run", "pause", "extend", "status", "resume", "finish"):
            while (reply := exchange(control, messages[f"control/request/{command}"])).get("pending"):
                pass
            assert "error" not in reply, (command, reply)
        assert_keeps_keys(reply, released("control/reply/accepted"))
        rig.until(lambda status: status.run.ending)
        for command in ("confirm", "abort"):
            reply = exchange(control, messages[f"control/request/{command}"])
            assert reply["blame"] == "state"
            assert_keeps_keys(reply, released("control/reply/error"))

        awaited = {"status.v1", "event.v1", "preview.v1", "frame.v1"}
        while awaited:
            assert subscriber.poll(60_000)
            topic, body = subscriber.recv_multipart()
            if topic.decode() in awaited:
                missing = set(released(f"telemetry/{topic.decode()}")) - set(msgpack.unpackb(body))
                awaited -= set() if missing else {topic.decode()}


def test_the_recorder_stores_a_released_daemons_frame(messages, tmp_path):
    opening, frame, poll = (
        msgpack.unpackb(messages[f"frames/request/{kind}"][0]) for kind in ("open", "frame", "poll")
    )
    session, after = {"session": frame["session"]}, frame["step"] + 1
    address = f"ipc://{tmp_path}/recorder"
    with recorder(tmp_path, address).start(), zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(address)
        assert exchange(socket, [msgpack.packb(opening | session | {"oldest": frame["step"]})])["problem"] is None
        socket.send_multipart(messages["frames/request/frame"])
        closing = poll | session | {"sent": after, "commit": after, "ending": "completed"}
        while not (receipt := exchange(socket, [msgpack.packb(closing)]))["run"]["ending"]:
            pass
    assert_keeps_keys(receipt, msgpack.unpackb(messages["frames/reply/receipt"][0]))
    assert verify(receipt["run"]["path"]).intact
    assert load(receipt["run"]["path"])["frames"].values.tobytes() == messages["frames/request/frame"][1]
