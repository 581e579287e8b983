"""A data folder that goes away and comes back, and buffered frames that outlast a restart."""

import shutil
import sys

import pytest
from rig import cycles, load, plan, recorder, until

from corsair_daemon import DaemonError, verify
from corsair_daemon.store.data_folder import DataFolder, ExpectedFolder

IMPATIENT = "from corsair_daemon import thresholds; thresholds.DRAIN_S = 0; from corsair_tools.cli import main; main()"


def test_an_unmounted_folder_is_an_alarm_while_running_and_between_starts(make_rig, tmp_path):
    data, disk = tmp_path / "data", tmp_path / "disk"

    def unmount():
        data.rename(disk)
        data.mkdir()

    def mount():
        data.rmdir()  # which fails if anything was written beneath
        disk.rename(data)

    rig = make_rig({"daemon": {"boot_plan": "flight.toml", "buffer_mb": 0.05}})
    (tmp_path / "flight.toml").write_text('steps = [{kind = "modulate", exposure_s = 0.01, cycles = 100000}]')
    name = rig.start().until_stored(8).run.name
    unmount()
    held = rig.until(lambda status: status.state == "held" and {"folder", "recorder"} <= set(status.alarms))
    assert "unmounted" in held.alarms["folder"] and held.backlog_frames
    mount()
    before = rig.until(lambda status: status.run.stored > held.run.taken and "folder" not in status.alarms).run

    rig.kill()
    unmount()
    status = rig.start().until(lambda status: status.state == "idle")
    assert "unmounted" in status.alarms["folder"] and status.run is None
    with pytest.raises(DaemonError, match="data folder"):
        rig.client.run(plan(cycles(1)))
    mount()
    rig.until(lambda status: status.run and status.run.stored > before.taken)
    ended = rig.client.abort().run
    assert [path.stem for path in data.glob("*.zarr")] == [name]
    assert verify(ended.path).intact and verify(ended.path).frames == ended.taken


def test_a_deleted_folder_is_made_again_only_when_its_remembered_identity_is_deleted(tmp_path):
    def start(place="data"):
        return DataFolder(tmp_path / place, ExpectedFolder(tmp_path, place))

    shutil.rmtree(start().path)
    folder = start()
    assert not folder.is_there() and not folder.path.exists()
    (expected_folder,) = tmp_path.iterdir()
    assert f"delete {expected_folder} " in folder.problem
    assert start("another disk").is_there()
    expected_folder.unlink()
    assert start().is_there()


def test_a_folder_that_has_come_back_is_locked_again(tmp_path):
    folder, other = (DataFolder(tmp_path / "data", ExpectedFolder(tmp_path, "data")) for _ in range(2))
    folder.hold(".lock", "in use")
    shutil.copytree(folder.path.rename(tmp_path / "old"), folder.path)
    assert folder.is_there()
    with pytest.raises(DaemonError, match="in use"):
        other.hold(".lock", "in use")
    folder.close()


def test_buffered_frames_outlast_a_stop_while_the_recorder_is_away(make_rig, tmp_path):
    address, spool = f"ipc://{tmp_path}/recorder", tmp_path / "data" / ".frames-in-hand"
    rig = make_rig({"daemon": {"recorder": address, "buffer_mb": 0.05}}, launcher=(sys.executable, "-c", IMPATIENT))
    with recorder(tmp_path, address).start() as remote:
        rig.start().client.run(plan(cycles(10**6)))
        rig.until_stored(8)
        remote.kill()
        taken = rig.until(lambda status: status.state == "held").run.taken
        assert rig.stop() == 0
        kept = spool.read_bytes()
        remote.start()
        rig.start().until_stored(taken + 8)
        run = load(rig.client.abort().run.path)
    last = run.isel(frame=taken - 1)
    assert last.frames.values.tobytes() in kept and last.time_utc.values.tobytes() in kept
    assert list(run.step.values) == list(range(run.sizes["frame"]))
    until(lambda: not spool.exists())
