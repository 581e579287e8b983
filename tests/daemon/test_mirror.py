"""The mirror, against a folder that the tests write and a real socket."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from mirror_drill import differences
from mirror_rig import Board, flip
from rig import load

from corsair_daemon import DaemonError, RequestError, durable, verify
from corsair_daemon.store.logbook import encode_line
from corsair_daemon.store.writer import RunWriter


@pytest.fixture
def board(tmp_path):
    with Board(tmp_path) as board:
        yield board


def offset_of(run, frame):
    return int.from_bytes((run / "frames/c.0.0.0").read_bytes()[16 * frame :][:8], "little")


def test_a_growing_run_and_the_logbook_end_equal(board):
    writer = board.record("a", 24, ending=None)
    logbook_file = board.data / "logbook/20270104T093000Z-1.jsonl"
    logbook_file.parent.mkdir()
    logbook_file.write_bytes(encode_line({"kind": "header"}))
    board.append(writer, 5)  # not committed
    assert str(board.pull()) == "up to date"
    assert load(board.copy / "a.zarr").equals(load(writer.path))

    board.append(writer, 4200)  # into further shards, and further files of the columns
    writer.commit(writer.appended, plan={"name": "extended"})
    with logbook_file.open("ab") as file:
        file.write(encode_line({"kind": "event"}) * 500 + b'{"cut short by a full d')
    board.pull()
    writer.commit(writer.appended, ending="aborted")
    board.record("empty", 0)
    assert not board.pull().problems
    assert differences(board.data, board.copy) == []


def test_released_runs_are_copied(board, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released/0.1.0/stored.tar.xz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    for run in (tmp_path / "released/bench/data").glob("*.zarr"):
        run.rename(board.data / run.name)
    assert not board.pull().problems
    (finished,), (unfinished,) = board.copy.glob("finished-*"), board.copy.glob("unfinished-*")
    assert differences(board.data / finished.name, finished) == []
    assert (verify(unfinished).frames, verify(unfinished).intact) == (20, True)


def test_only_chosen_runs_are_copied(board):
    for name in ("sky-20270104T093000Z-1", "sky-20270104T093000Z-1-000002", "skyline-20270104T090000Z-2", "lamp-3"):
        board.record(name, 0)
    status = board.pull(runs=["sky", "data/lamp-3.zarr", "moon*"])
    copied = sorted(path.stem for path in board.copy.glob("*.zarr"))
    assert copied == ["lamp-3", "sky-20270104T093000Z-1", "sky-20270104T093000Z-1-000002"]
    assert status.problems == {"moon*": "no run on board has this name"}


def test_frames_that_a_crash_took_back_never_reach_the_copy(board):
    writer = board.record("a", 8, ending=None)
    root = (writer.path / "zarr.json").read_bytes()
    board.append(writer, 8)
    writer.commit(16)
    (writer.path / "zarr.json").write_bytes(root)  # the crash came just before the root's rename
    board.pull()
    repaired = RunWriter(writer.path)
    board.append(repaired, 16)
    repaired.commit(24, ending="completed")
    assert not board.pull().problems
    assert differences(board.data, board.copy) == []


def test_a_commit_is_on_the_disk_before_the_ground_hears_of_it(board, monkeypatch):
    run, synced, sync = board.record("a", 8).path, [], durable.sync
    monkeypatch.setattr(durable, "sync", lambda path: (synced.append(path), sync(path)))
    board.ask("news")
    assert synced == [run]


@pytest.mark.parametrize("frames", [8, 16])
def test_another_run_of_the_same_name_is_refused(board, frames):
    board.record("a", 8, ending=None)
    board.pull()
    before = shutil.copytree(board.copy / "a.zarr", board.folder / "before")
    shutil.rmtree(board.data / "a.zarr")
    board.record("a", frames, ending=None), board.record("b", 8)
    assert "another run of this name is here" in board.pull().problems["a.zarr"]
    assert differences(before, board.copy / "a.zarr") == []
    assert verify(board.copy / "b.zarr").frames == 8


def test_a_folder_that_is_no_run_is_left_alone(board):
    board.record("a", 8)
    (board.copy / "a.zarr").mkdir(parents=True)
    (board.copy / "a.zarr/zarr.json").write_text("mine")
    assert "is not a copy of it" in board.pull().problems["a.zarr"]
    assert [path.read_text() for path in (board.copy / "a.zarr").iterdir()] == ["mine"]


def test_an_original_that_goes_or_shrinks_takes_nothing_from_the_copy(board):
    writer = board.record("a", 8, ending=None)
    older = shutil.copytree(writer.path, board.folder / "older")
    board.append(writer, 8)
    writer.commit(16)
    board.pull()
    whole = writer.path.rename(board.folder / "whole")
    assert str(board.pull()) == "up to date"
    older.rename(writer.path)
    assert "8 frames on board and 16 here" in board.pull().problems["a.zarr"]
    assert differences(whole, board.copy / "a.zarr") == []


def test_a_run_that_goes_before_it_is_copied_is_named(board):
    run = board.record("a", 8).path
    board.pull(runs=["another"])
    shutil.rmtree(run)
    assert board.pull().problems == {"a.zarr": "it left the board when 0 of 8 frames had come"}


def test_a_run_that_is_being_deleted_is_not_taken_for_a_damaged_one(board):
    writer = board.record("a", 8, ending=None)
    board.pull()
    board.append(writer, 8)
    writer.commit(16)
    shutil.rmtree(writer.path / "cu_lp_deg")
    assert "a.zarr" in board.pull().problems
    found = verify(board.copy / "a.zarr")
    assert (found.frames, found.intact) == (8, True)


def test_damage_on_board_is_copied_as_it_is_and_named(board):
    run = board.record("a", 40).path
    flip(run / "frames/c.0.0.0", offset_of(run, 3) + 20)
    flip(run / "pol_wp_deg/c.0", 8 * 11)
    flip(run / "frames/c.0.0.0", 16 * 20 + 6)  # an index entry that points far outside
    flip(run / "frames/c.0.0.0", 16 * 39 + 9)
    flip(run / "pairing_crc32/c.0", 4 * 30)
    assert board.pull().problems == {"a.zarr": "damaged on board, and copied so: frames 3, 11, 20, 30, 39"}
    assert differences(board.data, board.copy) == []


def test_a_shard_that_is_missing_on_board_does_not_block_the_next(board):
    run = board.record("a", 1040).path
    (run / "frames/c.0.0.0").unlink()
    assert "and 1,014 more" in board.pull().problems["a.zarr"]
    assert list(verify(board.copy / "a.zarr").damaged) == list(range(1024))
    np.testing.assert_array_equal(load(board.copy / "a.zarr").frames[1024:], load(run).frames[1024:])


def test_a_run_with_damaged_metadata_is_set_apart(board):
    run = board.record("a", 8).path
    flip(board.record("b", 8).path / "step/zarr.json", 0)
    root = json.loads((run / "zarr.json").read_text())
    root["attributes"]["first_step"] = 1
    (run / "zarr.json").write_text(json.dumps(root))
    assert sorted(board.pull().problems) == ["a.zarr", "b.zarr"]
    assert verify(board.copy / "b.zarr").intact
    assert differences(run, board.copy / "damaged/a.zarr") == []
    assert [path.name for path in board.copy.glob("*.zarr")] == ["b.zarr"]


def test_mending_restores_the_copy_and_takes_no_damage_from_the_board(board):
    run = board.record("a", 1040).path
    logbook_file = board.data / "logbook/1.jsonl"
    logbook_file.parent.mkdir()
    logbook_file.write_bytes(b"".join(encode_line({"line": number}) for number in range(9)))
    board.pull()
    pristine, copy = shutil.copytree(board.data, board.folder / "pristine"), board.copy / "a.zarr"
    flip(run / "frames/c.0.0.0", offset_of(run, 5) + 20), flip(copy / "step/c.0", 8 * 5)
    flip(run / "step/c.0", 8 * 6), flip(copy / "frames/c.0.0.0", offset_of(run, 6) + 20)
    flip(logbook_file, 5), flip(board.copy / "logbook/1.jsonl", 100)
    flip(copy / "frames/c.0.0.0", 16 * 700 + 1)
    flip(copy / "flags/c.0", 2 * 2000), flip(copy / "pairing_crc32/c.0", 4 * 9)
    (copy / "frames/c.1.0.0").unlink()
    (copy / "zarr.json").write_text("")
    assert not board.pull(mend=True).problems
    assert differences(pristine, board.copy) == []


def test_what_a_power_cut_left_of_an_unfinished_frame_is_not_believed(board):
    writer = board.record("a", 8, ending=None)
    board.pull()
    with (board.copy / "a.zarr/frames/c.0.0.0").open("ab") as shard:
        shard.write(bytes(5000))
    board.append(writer, 8)
    writer.commit(16, ending="completed")
    assert not board.pull().problems
    assert differences(board.data, board.copy) == []


def test_nothing_but_runs_and_the_logbook_is_given_out(board):
    run, secret = board.record("a", 8).path, board.folder / "daemon.key_secret"
    for name in (".journal.json", "daemon.key_secret", "a.zarr/notes.txt", "calibration.zarr/zarr.json"):
        (board.data / name).parent.mkdir(exist_ok=True)
        (board.data / name).write_text("{}")
    shutil.copytree(run, board.folder / "outside.zarr")
    (board.data / "link.zarr").symlink_to(board.folder / "outside.zarr")
    (board.data / "logbook").mkdir()
    (board.data / "logbook/link.jsonl").symlink_to(secret)
    (run / "frames/c.9").symlink_to(secret)
    assert "data" in board.ask("read", "a.zarr/zarr.json")
    paths = [".journal.json", "daemon.key_secret", "a.zarr/notes.txt", "link.zarr/zarr.json", "logbook/link.jsonl"]
    for path in [*paths, "a.zarr/frames/c.9", "../outside.zarr/zarr.json", "a.zarr/../zarr.json", str(secret)]:
        assert "error" in board.ask("read", path), path
        assert "error" in board.ask("sums", path, 0, 1), path
    assert "error" in board.ask("files", "link.zarr")
    assert "error" in board.ask("slots", "a.zarr")
    board.pull()
    assert [path.name for path in board.copy.glob("[!.]*")] == ["a.zarr"]


def test_bad_arguments_are_refused(board):
    with pytest.raises(RequestError, match="needs CURVE keys"):
        board.pull("tcp://gondola.invalid:5604", key=None, server_key=None)
    with pytest.raises(RequestError, match="at least 1 kbit/s"):
        board.pull(rate_kbit_s=float("nan"))
    with durable.lock(board.copy / ".recorder.lock", ""), pytest.raises(DaemonError, match="is writing to"):
        board.pull()
