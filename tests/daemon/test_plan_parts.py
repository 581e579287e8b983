"""Resuming a plan whose parts have been damaged, moved away or copied."""

import itertools
import os
import random
import shutil
import stat

import flip_drill
import numpy as np
import pytest
import rsync_drill
from rig import load

from corsair_daemon import verify
from corsair_daemon.recording.messages import FrameMessage, OpenMessage
from corsair_daemon.recording.parts import PlanParts
from corsair_daemon.store.layout import COLUMNS, RECORD
from corsair_daemon.store.writer import RunWriter

HEADER = {"name": "a", "shape": [3, 5], "dtype": "uint16", "setup": {"bench": {"gain": 1.5}}, "plan": {}}


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", int)


def resume(folder, oldest=0, frames_per_run=10**6):
    folder.mkdir(exist_ok=True)
    limits = {"oldest": oldest, "frames_per_run": frames_per_run, "format_version": 2}
    return PlanParts(folder, OpenMessage(kind="open", session="s", **limits, **HEADER))


def take(parts, count, seed=0):
    for step in range(parts.received, parts.received + count):
        record = RECORD.pack(*(dict.fromkeys(COLUMNS, 0) | {"step": step, "time_utc": seed}).values())
        pixels = np.random.default_rng([seed, step]).integers(1, 60000, 15, "uint16").tobytes()
        parts.append(
            FrameMessage(kind="frame", session="s", step=step, record=record, may_commit=True, may_split=True), pixels
        )
    parts.commit()
    return parts


def names(folder):
    return sorted(path.name for path in folder.glob("*.zarr"))


@pytest.mark.parametrize("target", flip_drill.TARGETS)
def test_a_flipped_bit_is_never_believed(tmp_path, target):
    original = take(resume(tmp_path / "original"), 43).path
    for seed in range(2):
        folder = shutil.copytree(original.parent, tmp_path / str(seed))
        flip_drill.flip_somewhere(folder / "a.zarr", target, 43, random.Random(seed))
        take(resume(folder), 8).end("completed")
        assert "new part" in flip_drill.judge(original, folder / "a.zarr", 43, 51, resume(folder).damage)


@pytest.mark.parametrize(
    ("right", "flipped"),
    [("[43, 3, 5]", "[41, 3, 5]"), ("[43]", "[41]"), ("[1024,", "[1020,"), ("1.5", "1.7"), ('step": 7', 'step": 5')],
)
def test_a_wrong_number_in_the_root_is_found_even_without_the_checkpoint(tmp_path, right, flipped):
    root = take(resume(tmp_path, oldest=7), 43).path / "zarr.json"
    shutil.rmtree(tmp_path / ".parts")
    root.write_text(root.read_text().replace(right, flipped, 1))
    before, found = rsync_drill.files(root.parent), verify(root.parent)
    assert (found.frames, found.damaged) == (43, {}) and found.faults
    with pytest.raises(OSError, match="is damaged"):
        RunWriter(root.parent)
    parts = resume(tmp_path)
    assert (parts.path.name, parts.stored) == ("a-000002.zarr", 50) and "a.zarr is damaged" in parts.damage
    assert rsync_drill.files(root.parent) == before


def test_a_damaged_checkpoint_is_passed_over(tmp_path):
    take(resume(tmp_path), 5)
    entry = tmp_path / ".parts" / "a.json"
    entry.write_text(entry.read_text().replace('"part": 1', '"part": 3'))
    parts = resume(tmp_path)
    assert (parts.path.name, parts.stored, parts.damage) == ("a.zarr", 5, None)


def test_a_run_that_has_ended_and_been_moved_away_is_not_begun_again(tmp_path):
    parts = take(resume(tmp_path / "data"), 5)
    parts.end("completed")
    shutil.move(parts.path, tmp_path)
    parts = resume(tmp_path / "data")
    assert (parts.ending, parts.stored, parts.damage, names(tmp_path / "data")) == ("completed", 5, None, [])


def test_every_ended_part_may_be_moved_away_even_before_the_next_is_made(tmp_path):
    folder = tmp_path / "data"
    take(resume(folder, frames_per_run=4), 8).end("continued")
    for name in names(folder):
        shutil.move(folder / name, tmp_path)
    parts = resume(folder)
    assert (names(folder), parts.stored, parts.damage) == (["a-000003.zarr"], 8, None)


def test_an_open_part_that_is_missing_is_named_and_its_name_is_not_used_again(tmp_path):
    shutil.rmtree(take(resume(tmp_path), 5).path)
    parts = resume(tmp_path, oldest=5)
    assert (names(tmp_path), parts.stored, parts.damage) == (["a-000002.zarr"], 5, "a.zarr is missing")


def test_the_group_may_move_an_ended_run_but_never_write_to_its_files(tmp_path):
    def open_to_the_group():
        return {path.is_dir() for path in [parts.path, *parts.path.rglob("*")] if path.stat().st_mode & stat.S_IWGRP}

    umask = os.umask(0o007)
    try:
        parts = take(resume(tmp_path / "data"), 3)
        assert open_to_the_group() == set()
        parts.end("completed")
        assert open_to_the_group() == {True} and parts.path.stat().st_mode & stat.S_IWGRP
    finally:
        os.umask(umask)


@pytest.mark.parametrize("last", [1022, 1030], ids=["within a shard", "into the next"])
def test_the_last_rsync_gives_an_equal_copy(tmp_path, unavailable, last):
    if not shutil.which("rsync"):
        unavailable("rsync is not installed")
    parts = take(resume(tmp_path / "data"), 1020)
    take(parts, 1)
    rsync_drill.rsync(parts.path, tmp_path)
    take(parts, last - 1021).end("completed")
    assert rsync_drill.files(rsync_drill.rsync(parts.path, tmp_path)) == rsync_drill.files(parts.path)


def test_a_copy_whose_files_are_of_different_moments_is_right_or_fails_verify(tmp_path):
    parts = take(resume(tmp_path / "data"), 4)
    run, root = parts.path, (parts.path / "zarr.json").read_bytes()
    moments = [rsync_drill.files(run)]
    take(parts, 4, seed=1)
    (run / "zarr.json").write_bytes(root)  # a crash at the last moment before a commit
    moments.append(rsync_drill.files(run))
    take(resume(run.parent), 4, seed=2)
    moments.append(rsync_drill.files(run))

    believed = 0
    exposures = {seed: np.random.default_rng([seed, 7]).integers(1, 60000, 15, "uint16") for seed in (1, 2)}
    for metadata, pixels, columns in itertools.product(moments, repeat=3):
        for name in metadata:
            moment = metadata if name.name == "zarr.json" else pixels if name.parts[0] == "frames" else columns
            (run / name).write_bytes(moment[name])
        if (found := verify(run)).intact and found.frames == 8:
            last, believed = load(run).isel(frame=7), believed + 1
            np.testing.assert_array_equal(last.frames.values.ravel(), exposures[int(last.time_utc.values)])
    assert believed == 2
