"""What earlier releases stored and offered, held against today's code. freeze.py made the fixtures."""

import json
import re
import shutil
import tarfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import TypedDict, Unpack

import interface
import msgpack
import numpy as np
import pytest
import typer
import xarray as xr
import zmq
from astropy.io import fits
from mirror_drill import differences
from rig import CORSAIR, Rig, Service, load, recorder

import corsair_analysis as analysis
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.reports.page import Picture
from corsair_daemon import Status, keep_mirror, verify
from corsair_tools.cli import app

RELEASES = ["0.1.0", "0.2.0"]


def since(first):
    """Run a test on the releases from `first` on, for something that earlier ones did not store."""
    return pytest.mark.parametrize("release", RELEASES[RELEASES.index(first) :], indirect=True)


@pytest.fixture(params=RELEASES)
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for name in RELEASES:
        with tarfile.open(Path(__file__).with_name(name) / "stored.tar.xz") as archive:
            archive.extractall(folder / name, filter="data")
    return folder


@pytest.fixture
def stored(release, unpacked, tmp_path):
    """A copy of all that the release stored, which a test may change."""
    return shutil.copytree(unpacked / release.name, tmp_path, symlinks=True, dirs_exist_ok=True)


@pytest.fixture(autouse=True)
def unrendered_figures(monkeypatch):
    """Reports still build their figures from the stored data. Rendering them is slow, and tested elsewhere."""
    monkeypatch.setattr(Picture, "data_uri", lambda picture: "")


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


def test_hidden_options_may_become_keywords_but_none_may_vanish():
    class Options(TypedDict, total=False):
        line: str
        force: bool

    def lines(function):
        return set(interface.object_lines("reduce", function))

    def released(source, **options: Unpack[Options]): ...

    before = lines(released)
    assert interface.broken(before, lines(lambda source, *, line=None, force=False: None)) == []
    assert interface.broken(before, lines(lambda source, *, line=None: None)) == ["reduce force"]
    assert interface.broken(before, lines(lambda source, *, line, force=False: None)) == ["reduce line (required)"]
    assert interface.broken(before, lines(lambda source, **options: None)) == ["reduce force", "reduce line"]


@since("0.2.0")
def test_fixtures_name_no_folder_of_the_computer_that_made_them(stored):
    for path in filter(Path.is_file, stored.rglob("*")):
        assert not re.search(rb"/(tmp|home|root|work|Users)/", path.read_bytes()), path


@since("0.2.0")
def test_a_turning_plates_run_keeps_its_sweeps(stored):
    found, run = verify(run_in(stored, "turning")), analysis.open_run(run_in(stored, "turning"))
    assert (found.intact, found.frames, run.attrs["format_version"]) == (True, 16, 2)
    np.testing.assert_allclose(run["pol_wp_sweep_deg"], 22.5, rtol=0.1)  # eight states in half a turn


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
        released = json.loads((stored / "printed.json").read_text())["status"]
        assert_keeps_keys(status, released)
        assert (list(status["holds"]), status["queued"]) == (list(released.get("holds", ())), released.get("queued", 0))
        rig.client.clear()
        for name in status["holds"]:
            rig.client.lift(name)
        rig.client.resume()
        assert rig.client.finish().ending == "completed"
    parts = sorted(stored.glob("bench/data/unfinished-*.zarr"), key=lambda path: len(path.name))
    assert all(verify(part).intact for part in parts)
    assert np.concatenate([load(part)["step"] for part in parts]).tolist() == list(range(36))
    np.testing.assert_array_equal(load(parts[0])["frames"][:20], before["frames"])


def test_a_run_calibrates_to_what_it_gave(stored, in_process):
    released = json.loads((stored / "printed.json").read_text())["calibrate"]
    assert analysis.summarize(stored / "plain.zarr")["fits"][0]["parameters"] == released["fits"][0]["parameters"]
    today = json.loads(in_process("calibrate", run_in(stored, "finished"), "--json").stdout)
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


@since("0.2.0")
@pytest.mark.parametrize(("name", "quantity"), [("light", "stokes"), ("sample", "mueller")])
def test_a_measurement_opens_and_its_table_gives_it_again(stored, in_process, name, quantity):
    printed = json.loads((stored / "printed.json").read_text())["measure"][name]
    released = analysis.open_measurement(stored / f"{name}.zarr")
    np.testing.assert_allclose(released[quantity][0], printed["results"][0][quantity]["mean"], rtol=1e-9)
    options = ["--json", "--mueller"] if quantity == "mueller" else ["--json"]
    today = json.loads(in_process("measure", stored / f"{name}.csv", "-c", stored / "tied.zarr", *options).stdout)
    assert_keeps_keys(today, printed)
    change = np.abs(today["results"][0][quantity]["mean"] - released[quantity][0].values)
    assert np.all(change <= 0.5 * released[f"{quantity}_sd"][0].values + 1e-12)
    page = analysis.write_report(stored / "report.html", measurement=stored / f"{name}.zarr").read_text()
    assert f"Measurement of {name}.csv" in page


@since("0.2.0")
def test_a_measurement_saved_as_a_table_opens(stored):
    table, store = (analysis.open_measurement(stored / name) for name in ("sample-result.csv", "sample.zarr"))
    for name in ("mueller", "mueller_sd", "retardance", "transmission"):
        np.testing.assert_allclose(table[name], store[name], rtol=1e-5, atol=1e-9)


@since("0.2.0")
def test_the_logbook_is_read_whole(stored):
    page = analysis.write_report(stored / "report.html", flight=stored / "bench/data").read_text()
    assert "hold: pointing" in page
    assert "off the Sun" in page
    assert "damaged" not in page


@since("0.2.0")
@pytest.mark.parametrize("interrupted", [False, True])
def test_a_series_opens_whole_and_is_brought_up_to_date(stored, interrupted):
    series, given = stored / "series.zarr", (stored / "flight", dict(np.load(stored / "flight-draws.npz")))
    released = analysis.open_products(series).load()
    assert dict(released["b_los"].sizes) == {"time": 2, "y": 3, "x": 1}
    with xr.open_zarr(series) as plain:
        assert all(np.array_equal(released[name], plain[name], equal_nan=True) for name in plain.data_vars)
    if interrupted:  # just before the finished store took its name
        (stored / "series.zarr.unfinished").mkdir()
        series.rename(stored / "series.zarr.unfinished/1")
    else:
        with pytest.raises(analysis.InputError, match="--resume"):  # its receipts mark it as a series
            analysis.reduce(*given, series, cadence_s=1800)
    today = analysis.reduce(*given, series, cadence_s=1800, resume=not interrupted)
    assert today.drop_attrs().equals(analysis.reduce(*given, cadence_s=1800).drop_attrs())
    assert today.sizes["time"] == 3
    assert np.all(np.abs(today["b_los"].values[:2] - released["b_los"].values) < released["b_los_sd"].values)
    assert not (stored / "series.zarr.unfinished").exists()


def mirror_answers(requests, replies):
    """The answer to each of a mirror's questions, joined from its pieces and decompressed."""
    questions, pieces = {}, defaultdict(bytes)
    for request, reply in zip(map(msgpack.unpackb, requests), replies, strict=True):
        questions[request["id"]] = request["ask"]
        pieces[request["id"]] += zlib.decompress(reply["deflated"]) if "deflated" in reply else reply["data"]
    for number, question in questions.items():
        answer = pieces[number] if question[0] == "read" else msgpack.unpackb(zlib.decompress(pieces[number]))
        yield question, ((answer[0], dict(answer[1])) if question == ["news"] else answer)  # listed in any order


@since("0.2.0")
def test_a_released_mirror_gets_the_same_answers_and_its_copy_is_kept_up(stored):
    traffic = msgpack.unpackb((stored / "mirror.msgpack").read_bytes())
    requests, released = traffic["request"], [msgpack.unpackb(reply) for reply in traffic["reply"]]
    address, data = f"ipc://{stored}/board", stored / "bench/data"
    with (
        Service([*CORSAIR, "share", "--address", address, "--data-dir", data], stored / "share.log").start(),
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.connect(address)
        today = [exchange(socket, [request]) for request in requests]
        assert_keeps_keys(today, released)
        answers = list(mirror_answers(requests, today))
        assert answers == list(mirror_answers(requests, released))
        assert {question[0] for question, _ in answers} >= {"news", "template", "slots", "read"}
        shutil.rmtree(stored / "copy" / run_in(stored, "turning").name)
        assert not keep_mirror(address, stored / "copy", once=True, timeout_s=120).problems
    for name in ("finished", "turning"):
        assert differences(run_in(stored, name), stored / "copy" / run_in(stored, name).name) == []


def test_products_export(stored):
    analysis.export_fits(stored / "products.zarr", stored / "maps.fits")
    with xr.open_zarr(stored / "products.zarr") as products:
        for name in ("b_los", "b_los_sd", "azimuth", "flags"):
            np.testing.assert_array_equal(fits.getdata(stored / "maps.fits", name.upper()), products[name].values)


def test_the_example_bench_runs_its_plans(release, stored):
    corona = analysis.synthetic_corona(64)
    np.savez(stored / "example/sky.npz", stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
    with daemon_of(stored / "example/bench.toml").start() as rig:
        for name, frames in (("calibrate", 58), ("observe", 80 if release.name == "0.1.0" else 160)):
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

        def recorded(*commands):
            return [command for command in commands if f"control/request/{command}" in messages]

        for command in recorded(
            "home", "move", "run", "pause", "extend", "hold", "lift", "queue", "clear", "status", "resume", "finish"
        ):
            while (reply := exchange(control, messages[f"control/request/{command}"])).get("pending"):
                pass
            assert "error" not in reply, (command, reply)
        assert_keeps_keys(reply, released("control/reply/accepted"))
        rig.until(lambda status: status.run.ending)
        for command in ("confirm", "abort"):
            reply = exchange(control, messages[f"control/request/{command}"])
            assert reply["blame"] == "state"
            assert_keeps_keys(reply, released("control/reply/error"))
        for command in recorded("remove", "dismiss"):
            reply = exchange(control, messages[f"control/request/{command}"])
            assert reply.get("blame") == released(f"control/reply/{command}").get("blame")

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
        opened = exchange(socket, [msgpack.packb(opening | session | {"oldest": frame["step"]})])
        assert opened["problem"] is None
        if "folder" in poll:  # from 0.2.0 on, a daemon repeats the identity of the recorder's data folder
            poll["folder"] = opened["folder"]
        socket.send_multipart(messages["frames/request/frame"])
        closing = poll | session | {"sent": after, "commit": after, "ending": "completed"}
        while not (receipt := exchange(socket, [msgpack.packb(closing)]))["run"]["ending"]:
            pass
    assert_keeps_keys(receipt, msgpack.unpackb(messages["frames/reply/receipt"][0]))
    assert verify(receipt["run"]["path"]).intact
    assert load(receipt["run"]["path"])["frames"].values.tobytes() == messages["frames/request/frame"][1]
