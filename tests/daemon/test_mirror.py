"""The mirror, against a folder that the tests write and a real socket."""

import errno
import itertools
import json
import shutil
import signal
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mirror_drill import differences
from mirror_rig import Board, flip
from rig import load

from corsair_daemon import DaemonError, RequestError, durable, thresholds, verify
from corsair_daemon.mirror.catalogue import ListingEntry
from corsair_daemon.mirror.channel import MirrorChannel
from corsair_daemon.mirror.receipts import read_receipt, write_receipt
from corsair_daemon.mirror.replica import Replica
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


def test_quick_looks_come_newest_first_and_before_the_frames(board, monkeypatch):
    first, second = (f"sky-2027010{day}T093000Z-5f3a9c1e" for day in (4, 5))
    parts = [(first, 0), (first, 9), (f"{first}-000002", 10), (second, 0)]
    looks = [f"{part}-quicklook-{step:09}" for part, step in parts]
    for name in looks:
        board.record(name, 0)
    board.record(first, 0)
    asked, open_download = [], MirrorChannel.open

    def noting(channel, rank, ask, *span, **options):
        asked.extend([(rank, ask[1].removesuffix(".zarr"))] if ask[0] == "template" else [])
        return open_download(channel, rank, ask, *span, **options)

    monkeypatch.setattr(MirrorChannel, "open", noting)
    monkeypatch.setattr(thresholds, "RUNS_AT_ONCE", 1)
    assert not board.pull().problems
    assert [name for _, name in asked if name in looks] == looks[::-1]
    assert max(asked)[1] == first  # its requests wait for all others


def test_a_run_that_was_archived_is_fetched_again_only_by_name(board):
    board.record("ended", 8), board.record("open", 8, ending=None)
    board.pull()
    for name in ("ended.zarr", "open.zarr"):
        shutil.rmtree(board.copy / name)
    assert str(board.pull()) == "up to date"
    assert [path.name for path in board.copy.glob("*.zarr")] == ["open.zarr"]
    assert board.receipts[-1] == {"ended.zarr"}
    board.pull(runs=["ended.zarr"])
    assert differences(board.data, board.copy) == []

    shutil.rmtree(board.copy / "ended.zarr"), shutil.rmtree(board.data / "ended.zarr")
    assert not board.pull().problems  # it did not leave the board too early
    board.record("ended", 16)  # another run of that name
    board.pull()
    assert differences(board.data, board.copy) == []


def test_the_board_hears_only_of_runs_that_are_whole(board):
    for name in "abcd":
        board.record(name, 8)
    board.record("open", 8, ending=None)
    board.pull(runs=["b", "c", "open"])
    assert board.receipts[-1] == {"b.zarr", "c.zarr"}
    shutil.rmtree(board.data / "c.zarr")
    board.record("c", 16)
    board.pull()
    assert board.receipts[-1] == {"a.zarr", "b.zarr", "d.zarr"}
    assert "listing has changed" in board.ask("receipt", "00", "5")["error"]


@given(held=st.lists(st.booleans(), max_size=30), repeats=st.sampled_from([1, 1, 100]))
@settings(max_examples=25)
def test_a_receipt_fits_a_request_and_never_names_a_run_that_is_lacking(held, repeats):
    listing = {f"{number}.zarr": ListingEntry(1, "completed") for number in range(len(held) * repeats)}
    names = set(itertools.compress(listing, held * repeats))
    receipt = write_receipt(listing, names)
    assert len("".join(receipt)) < 4000
    assert read_receipt(listing, *receipt) == names if repeats == 1 else read_receipt(listing, *receipt) <= names


def test_a_full_disk_stops_the_fetching_until_there_is_room(board, monkeypatch):
    for number in range(thresholds.RUNS_AT_ONCE + 1):
        board.record(f"run{number}", 8)
    disk, tried, create, statuses = SimpleNamespace(free=0), [], Replica.create, []

    def create_if_there_is_room(files, name, template):
        tried.append(name)
        if not disk.free:
            raise OSError(errno.ENOSPC, "No space left on device")
        return create(files, name, template)

    def watch(status):
        statuses.append(str(status))
        if sum("the disk is full" in text for text in statuses) == 20 and not disk.free:
            disk.tried_while_full, disk.free = len(tried), thresholds.ROOM_TO_RESUME_BYTES
        if str(status) == "up to date":
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Replica, "create", create_if_there_is_room)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    for name in ("FIRST_COPY_RETRY_S", "LONGEST_COPY_RETRY_S", "LISTING_POLL_S"):
        monkeypatch.setattr(thresholds, name, 0.01)
    board.pull(once=False, on_status=watch)
    assert disk.tried_while_full == thresholds.RUNS_AT_ONCE
    assert differences(board.data, board.copy) == []
