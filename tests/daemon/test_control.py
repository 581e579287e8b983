"""Commands to a running daemon, from Python and from the shell."""

import json
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from rig import CORSAIR, cycles, darks, load, plan, until

from corsair_daemon import Client, DaemonError, RequestError, verify, write_example

ENDLESS = plan(cycles(10**6))


def ask(rig, **fields):
    """A request made with nothing but pyzmq and msgpack."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(rig.client.address)
        socket.send(msgpack.packb({"v": 1, **fields}))
        return msgpack.unpackb(socket.recv())


def test_a_run_holds_its_frames_and_says_how_they_were_made(rig):
    listed = {"kind": "states", "exposure_s": 0.02, "states": [{"pol_wp_deg": np.float32(10)}, {"cu_wp_deg": 30}]}
    progress = []
    table = plan(darks(2), listed, cycles(1), name="first light", pointing={"roll_deg": 7})
    ended = rig.client.run(table, wait=True, progress=lambda *report: progress.append(report))
    run = load(ended.path)
    assert (ended.ending, ended.stored, progress[-1]) == ("completed", 12, (12, 12))
    assert run.frames.shape == (12, 16, 16) and run.frames.dtype == np.uint16
    assert list(run.flags.values) == [1, 1, 2, 2] + [0] * 8
    assert list(run.pol_wp_deg.values) == [0, 0, 10, 0, *np.arange(8) * 22.5]
    assert list(run.cycle_length.values) == [0] * 4 + [8] * 8
    assert set(run.cu_wp_readback_deg.values) == {30} and set(run.scan_deg.values) == {0}
    np.testing.assert_allclose((run.pol_wp_readback_deg - run.pol_wp_deg + 90) % 180, 90, atol=0.01)
    np.testing.assert_allclose(run.exposure_s[1:3], [0.01, 0.02], rtol=1e-3)
    assert (np.diff(run.time_monotonic) >= run.exposure_s[:-1]).all()
    assert run.frames[:2].mean() == pytest.approx(100, abs=1)  # the emulator's bias
    assert run.frames[2].mean() > 110
    assert run.ending == "completed" and run.software_version
    assert run.plan["name"] == "first light" and run.plan["pointing"] == {"roll_deg": 7}
    assert run.devices["pol_wp"]["serial"] == "55000001"
    assert run.bench["geometry"]["spectral_pixels"] == 16
    assert "emulator" not in json.dumps(run.attrs)


def test_pause_stores_the_buffered_frames_and_marks_the_gap(rig):
    client = rig.client
    client.run(plan(cycles(10**5, pol_wp_deg=[0.0, 1.0] * 500)))
    rig.until(lambda status: status.run.taken > 0)
    with pytest.raises(DaemonError, match="pause or abort it first"):
        client.move({"pol_wp": 10})
    taken = client.pause().run.taken
    assert rig.until_stored(taken).run.taken == taken
    assert client.move({"pol_wp": 77}).angles_deg["pol_wp"] % 180 == pytest.approx(77, abs=0.01)
    client.resume()
    rig.until(lambda status: status.run.taken > taken)
    ended = client.abort().run
    run = load(ended.path)
    assert run.ending == "aborted" and run.sizes["frame"] == ended.taken
    assert list(np.flatnonzero(run.flags & 8)) == [taken] * bool(taken % 1000)
    assert (run.pol_wp_readback_deg[taken] + 1) % 180 < 2.1
    with pytest.raises(DaemonError, match="aborted with"):
        client.wait()


def test_a_run_that_is_kept_open_grows_batch_by_batch(rig):
    client = rig.client
    first = client.run(plan(darks(3)), keep_open=True, wait=True)
    assert (first.ending, load(first.path).sizes["frame"]) == (None, 3)
    with pytest.raises(RequestError, match="cu_wp cannot turn"):
        client.extend([{"kind": "states", "exposure_s": 1, "states": [{"cu_wp_deg": 5}]}])
    client.extend([cycles(1)])
    assert client.wait().stored == 11
    client.extend([darks(2)])
    run = load(client.finish().path)
    assert list(run.step.values) == list(range(13))
    assert [step["kind"] for step in run.plan["steps"]] == ["dark", "modulate", "dark"]
    assert run.ending == "completed"


def test_a_retried_command_acts_once(rig):
    names = {
        ask(rig, id="a", command="run", plan=plan(darks(1)), keep_open=True)["status"]["run"]["name"] for _ in "12"
    }
    for _ in range(3):
        assert ask(rig, id="b", command="extend", steps=[darks(2)])["status"]["run"]["steps"] == 3
    ask(rig, id="c", command="abort")
    rig.until(lambda status: status.run.ending)
    second = rig.client.run(ENDLESS)
    ask(rig, id="c", command="abort")
    assert ask(rig, id="a", command="run", plan=plan(darks(1)))["status"]["run"]["name"] in names
    now = rig.client.status().run
    assert (len(names), now.name, now.closing, now.ending) == (1, second.name, False, None)


def test_commands_out_of_turn_are_refused(rig):
    for command in (rig.client.pause, rig.client.resume, rig.client.abort, rig.client.finish):
        with pytest.raises(DaemonError, match="no plan is running"):
            command()
    with pytest.raises(RequestError, match="did you mean 'pol_wp'"):
        rig.client.move({"polwp": 1})
    with pytest.raises(RequestError, match="cu_wp is fixed at 30°"):
        rig.client.move({"cu_wp": 1})
    rig.client.run(ENDLESS)
    with pytest.raises(DaemonError, match="still in hand"):
        rig.client.run(ENDLESS)
    with pytest.raises(DaemonError, match="takes no more steps"):
        rig.client.extend([darks(1)])


def test_a_setting_that_the_detector_refuses_fails_the_run_and_keeps_its_frames(rig):
    with pytest.raises(DaemonError, match="failed with 2 frames stored: detector: cannot expose"):
        rig.client.run(plan(darks(2), darks(1) | {"exposure_s": 1e-12}), wait=True)
    assert load(rig.client.status().run.path).ending == "failed"
    assert rig.client.run(plan(darks(1)), wait=True).stored == 1


@pytest.mark.parametrize("name", ["../outside", "{}/outside", "<script>", "."])
def test_a_plans_name_stays_text(rig, name):
    name = name.format(rig.folder)
    path = Path(rig.client.run(plan(darks(1), name=name), wait=True).path)
    assert path.parent == rig.folder / "data"
    assert load(path).plan["name"] == name


def test_ctl_from_the_shell(rig, corsair, tmp_path):
    ctl = ("ctl", "--config", rig.config)
    (tmp_path / "night.toml").write_text('[[steps]]\nkind = "dark"\ncount = 3\nexposure_s = 0.01\n')
    path = corsair(*ctl, "run", tmp_path / "night.toml", "--wait").stdout.strip()
    assert load(path).plan["name"] == "night"
    assert "pol_wp 0.00°" in corsair(*ctl, "home").stdout
    assert "pol_wp 45.00°" in corsair(*ctl, "move", "pol_wp=45", "light=dark").stdout
    status = json.loads(corsair("ctl", "--address", rig.client.address, "status", "--json").stdout)
    assert (status["run"]["path"], status["run"]["stored"], status["fixed_deg"]["cu_wp"]) == (path, 3, 30)
    assert "no plan is running" in corsair(*ctl, "pause", status=1).stderr
    (tmp_path / "night.toml").write_text('[[steps]]\nkind = "dark"\ncuont = 3\nexposure_s = 0.01\n')
    refusal = corsair(*ctl, "run", tmp_path / "night.toml", status=2).stderr
    assert "night.toml: steps[1].cuont: unknown key, did you mean 'count'?" in refusal


def test_ctl_imports_nothing_heavy(rig):
    command = [sys.executable, "-X", "importtime", *CORSAIR[1:], "ctl", "--config", rig.config, "status"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in report.splitlines()}
    assert "zmq" in imported
    assert not imported & {"numpy", "zarr", "corsair_daemon.config.bench", "corsair_hardware", "structlog", "asyncio"}


def test_a_silent_daemon_is_reported(tmp_path):
    with (
        Client(f"ipc://{tmp_path}/nobody", timeout_s=0.1) as client,
        pytest.raises(DaemonError, match="is the daemon running"),
    ):
        client.status()


def test_hand_turned_stages_wait_for_the_operator(make_rig):
    by_hand = {"driver": "manual", "serial": None}
    rig = make_rig({"stages.pol_wp": by_hand, "stages.selector": None}).start()
    rig.client.run(plan(cycles(1, pol_wp_deg=[10, 20, 30])))
    for number, angle in enumerate((10, 20)):
        status = rig.until(lambda status: status.prompt and status.state == "prompting")
        assert (status.prompt, status.run.taken) == (f"Set pol_wp to {angle}.00°", number)
        rig.client.confirm()
    rig.until(lambda status: status.prompt)
    assert list(load(rig.client.abort().run.path).pol_wp_readback_deg.values) == pytest.approx([10, 20])

    request = {"id": "turn", "command": "move", "angles_deg": {"pol_wp": 5}}
    until(lambda: ask(rig, **request)["status"]["prompt"])
    assert ask(rig, **request)["pending"]
    rig.client.abort()
    assert "aborted" in ask(rig, **request)["error"]
    rig.until(lambda status: status.state == "idle" and not status.prompt)


def test_a_power_meter_gives_one_number_a_frame(make_rig):
    meter = {"driver": "pm100", "serial": "P1", "pixel_format": None, "read_noise_e": None}
    rig = make_rig({"detector": meter, "detector.region": None}).start()
    ended = rig.client.run(plan({"kind": "random", "count": 4, "exposure_s": 0.01}), wait=True)
    frames = load(ended.path).frames
    assert frames.shape == (4, 1, 1) and frames.dtype == np.float64 and (frames > 0).all()


def test_the_example_runs_in_a_folder_too_deep_for_a_socket_path(make_rig, tmp_path):
    rig = make_rig(folder=tmp_path / ("deep" * 30))
    _, *plans = write_example(rig.folder, overwrite=True)
    stokes = np.zeros((4, 64, 64, 15))
    stokes[0] = 100 * np.arange(64)[:, None]  # brighter with each column of the sky
    np.savez(rig.folder / "sky.npz", stokes=stokes, x_arcsec=np.arange(-1890, 1920, 60))
    rig.start()
    calibration, observation = (rig.client.run(path, wait=True) for path in plans)
    assert (calibration.stored, observation.stored) == (58, 160) and verify(calibration.path).intact
    by_scan_and_slit = load(observation.path).frames[32:].values.reshape(8, 16 * 64, 8, 15).mean(axis=(1, 3))
    np.testing.assert_allclose(by_scan_and_slit.T.ravel(), 100 + 100 * np.arange(64) / 2 / 10, atol=1)
