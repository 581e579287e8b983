"""Stopping, crashing and going on."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from rig import cycles, darks, load, plan, recorder, until

from corsair_daemon import verify

LONG_CYCLES = cycles(10**5, pol_wp_deg=[0.0, 1.0] * 500)


def runs(folder):
    return sorted(map(load, folder.glob("*.zarr")), key=lambda run: run.part)


def test_sigterm_stores_every_buffered_frame_and_a_restart_goes_on(make_rig):
    rig = make_rig().start()
    name = rig.client.run(plan(LONG_CYCLES)).name
    before = rig.until(lambda status: status.run.taken > 0).run
    assert rig.stop() == 0
    stopped = load(before.path)
    length = stopped.sizes["frame"]
    assert length >= before.taken and stopped.ending is None
    rig.start().until(lambda status: status.run.taken > length)
    ended = rig.client.abort().run
    run = load(ended.path)
    assert ended.name == name and list(run.step.values) == list(range(ended.taken))
    assert list(np.flatnonzero(run.flags & 8)) == [length] * bool(length % 1000)
    assert all({"event", "level", "timestamp"} <= set(line) for line in rig.events())


def test_a_pause_outlasts_a_kill_and_a_changed_bench_starts_a_new_run(make_rig):
    rig = make_rig().start()
    rig.client.run(plan(cycles(10**6)))
    rig.until_stored(8)
    taken = rig.client.pause().run.taken
    rig.until_stored(taken)
    rig.kill()
    rig.write_bench({"detector.region": {"width": 32}})
    assert rig.start().until(lambda status: status.state == "paused" and status.run.path).run.taken == taken
    rig.client.resume()
    rig.until_stored(taken + 1)
    rig.client.abort()
    old, new = runs(rig.folder / "data")
    assert (old.ending, old.sizes["frame"], old.sizes["column"]) == ("continued", taken, 16)
    assert (new.ending, new.step[0], new.bench["detector"]["region"]["width"]) == ("aborted", taken, 32)


def test_an_endless_plan_starts_at_boot_and_rolls_over_between_passes(make_rig):
    rig = make_rig({"daemon": {"boot_plan": "flight.toml", "frames_per_run": 25}})
    steps = 'steps = [{kind = "dark", count = 2, exposure_s = 1}, {kind = "modulate", exposure_s = 1}]'
    (rig.folder / "flight.toml").write_text(f'repeat = "forever"\n{steps}')
    first = rig.start().until_stored(60).run
    rig.kill()
    resumed = rig.start().until(lambda status: status.run.path).run
    rig.until_stored(resumed.stored + 30)
    ended = rig.client.abort().run
    *earlier, last = parts = runs(rig.folder / "data")
    assert (ended.name, ended.plan, last.ending) == (first.name, "flight", "aborted")
    assert {(run.sizes["frame"], run.ending, int(run.flags[0])) for run in earlier} == {(30, "continued", 1)}
    assert list(xr.concat([run.step for run in parts], "frame").values) == list(range(ended.taken))
    assert all(verify(path).intact for path in (rig.folder / "data").glob("*.zarr"))


def test_an_absent_recorder_holds_the_sequencer_within_its_budget(make_rig, tmp_path):
    address = f"ipc://{tmp_path}/recorder"
    rig = make_rig({"daemon": {"recorder": address, "buffer_mb": 0.05}}).start()
    with recorder(tmp_path, address).start() as remote:
        rig.client.run(plan(cycles(10**6)))
        rig.until_stored(8)
        remote.process.send_signal(signal.SIGSTOP)
        held = rig.until(lambda status: status.state == "held")
        assert 0 < held.backlog_bytes <= 50_000 and held.run.taken % 8 == 0
        remote.kill()
        remote.start()
        rig.until_stored(held.run.taken + 8)
        ended = rig.client.abort().run
        assert remote.stop() == 0
    assert Path(ended.path).parent == tmp_path / "recorded"
    assert list(load(ended.path).step.values) == list(range(ended.taken))


def test_a_cycle_larger_than_the_buffer_is_stored_in_parts(make_rig):
    rig = make_rig({"daemon": {"buffer_mb": 0.005}}).start()
    assert list(load(rig.client.run(plan(cycles(2)), wait=True).path).step.values) == list(range(16))


def test_a_daemon_that_starts_without_a_device_says_so_and_waits_for_it(make_rig):
    rig = make_rig()
    plug = rig.folder / "unplugged" / "detector"
    plug.touch()
    assert "detector" in rig.start().until(lambda status: status.state == "degraded").alarms["device"]
    rig.client.run(plan(darks(1)))
    assert rig.client.abort().run.ending == "aborted"
    rig.client.run(plan(darks(3)))
    plug.unlink()
    assert rig.client.wait().stored == 3
    until(lambda: any(line["event"] == "alarm_cleared" for line in rig.events()))
    assert not rig.client.status().alarms


def test_steps_of_the_system_clock_corrupt_nothing(make_rig):
    # Each reading of this daemon's system clock lies a day before the last, and its calendar is stuck.
    stepping = (
        "import itertools, time; days = itertools.count(); real, gmtime = time.time_ns, time.gmtime;"
        "time.time_ns = lambda: real() - next(days) * 86400 * 10**9;"
        "time.time = lambda: time.time_ns() / 1e9; time.gmtime = lambda *_: gmtime(0);"
        "from corsair_tools.cli import main; main()"
    )
    rig = make_rig(launcher=(sys.executable, "-c", stepping)).start()
    paths = {rig.client.run(plan(cycles(2)), wait=True).path for _ in range(2)}
    assert len(paths) == 2
    for run in map(load, paths):
        assert (np.diff(run.time_utc) < np.timedelta64(0)).all() and (np.diff(run.time_monotonic) > 0).all()
        assert list(run.step.values) == list(range(16))


@pytest.mark.parametrize(
    ("settings", "refusal"),
    [("control = 'ipc://other'", "another daemon is using"), ("data_dir = 'other'", "in use by another process")],
)
def test_a_second_daemon_is_refused_and_disturbs_nothing(rig, corsair, settings, refusal):
    second = rig.folder / "second.toml"
    second.write_text(rig.config.read_text().replace("[daemon]", f"[daemon]\n{settings}"))
    assert refusal in corsair("daemon", "--config", second, status=1).stderr
    assert "idle" in corsair("ctl", "--config", rig.config, "status").stdout
