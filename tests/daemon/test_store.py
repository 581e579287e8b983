import json
import shutil

import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from rig import load

from corsair_daemon import RequestError, verify
from corsair_daemon.store.layout import COLUMNS, RECORD
from corsair_daemon.store.writer import RunWriter

SHAPE = (3, 5)


def append(writer, pixels):
    for frame in pixels:
        step = writer.appended
        values = dict.fromkeys(COLUMNS, 0) | {"step": step, "pol_wp_deg": step / 4, "time_utc": 10**18 + step}
        writer.append(RECORD.pack(*values.values()), frame.tobytes())


def noise(count, seed=0, dtype="uint16"):
    return np.random.default_rng(seed).integers(1, 60000, (count, *SHAPE)).astype(dtype)


def create(folder, dtype="uint16"):
    return RunWriter.create(folder / "run.zarr", {"first_step": 0, "plan": {"name": "test"}}, SHAPE, dtype)


def read_with_tensorstore(path):
    store = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}
    return tensorstore.open(store).result().read().result()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    writer = create(tmp_path_factory.mktemp("finished"))
    append(writer, noise(40))
    writer.commit(40, ending="completed")
    return writer.path


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run.zarr")


def flip(path, position, bit=0):
    data = bytearray(path.read_bytes())
    data[position] ^= 1 << bit
    path.write_bytes(data)


@pytest.mark.parametrize(("dtype", "count"), [("uint16", 4100), ("float64", 30)])
def test_three_libraries_read_what_was_written(tmp_path, dtype, count):
    writer, pixels = create(tmp_path, dtype), noise(count, dtype=dtype)
    append(writer, pixels)
    for length in (7, count - 10, count):  # 4100 frames cross both shards and the columns' chunks
        writer.commit(length)
    np.testing.assert_array_equal(read_with_tensorstore(writer.path / "frames"), pixels)
    np.testing.assert_array_equal(read_with_tensorstore(writer.path / "pol_wp_deg"), np.arange(count) / 4)
    np.testing.assert_array_equal(zarr.open_group(writer.path, mode="r")["frames"][-20:], pixels[-20:])
    dataset = xr.open_zarr(writer.path)
    np.testing.assert_array_equal(dataset.frames[-20:], pixels[-20:])
    assert dataset.time_utc.values[5] == np.datetime64("2001-09-09T01:46:40.000000005")
    assert verify(writer.path).intact


def test_only_committed_frames_are_visible(tmp_path):
    writer = create(tmp_path)
    append(writer, noise(10))
    assert load(writer.path).sizes["frame"] == 0
    writer.commit(8)
    assert load(writer.path).sizes["frame"] == 8
    assert len(read_with_tensorstore(writer.path / "frames")) == 8


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 400), st.booleans()), min_size=1, max_size=3))
def test_reopening_discards_what_was_not_committed(tmp_path_factory, sessions):
    writer, kept = create(tmp_path_factory.mktemp("reopened")), noise(0)
    for seed, (committed, extra, all_but_the_root) in enumerate(sessions):
        pixels = noise(committed + extra, seed)
        kept = np.concatenate([kept, pixels[:committed]])
        append(writer, pixels)
        writer.commit(len(kept))
        if all_but_the_root:  # a crash at the last moment before a commit
            root = (writer.path / "zarr.json").read_bytes()
            writer.commit(writer.appended)
            (writer.path / "zarr.json").write_bytes(root)
        writer.close()
        writer = RunWriter(writer.path)
        np.testing.assert_array_equal(read_with_tensorstore(writer.path / "frames"), kept)
    writer.commit(len(kept), ending="aborted")
    assert verify(writer.path).intact


def test_repair_cuts_off_no_good_frame_when_the_last_index_entry_is_damaged(run):
    flip(run / "frames" / "c.0.0.0", 39 * 16 + 1, bit=6)  # its offset now lies near the start of the file
    RunWriter(run).close()
    assert list(verify(run).damaged) == [39]


def test_verify_finds_a_last_entry_that_reaches_beyond_its_shard(run):
    flip(run / "frames" / "c.0.0.0", 39 * 16 + 9)
    assert list(verify(run).damaged) == [39]


def test_verify_names_the_frame_with_a_flipped_bit(run, corsair):
    assert "40 frames, all intact; completed" in corsair("verify", run).stdout
    shard = run / "frames" / "c.0.0.0"
    flip(shard, int.from_bytes(shard.read_bytes()[17 * 16 :][:8], "little") + 20)
    flip(run / "cu_wp_deg" / "c.0", 8 * 31 + 2)
    lines = corsair("verify", run, status=1).stdout.splitlines()
    assert [line.split(":")[0] for line in lines] == ["frame 17", "frame 31"]


@settings(max_examples=150)
@given(st.data())
def test_verify_finds_any_flipped_bit(finished, data):
    files = sorted(path for path in finished.rglob("*") if path.is_file())
    path = data.draw(st.sampled_from([finished / "zarr.json", finished / "frames/c.0.0.0"]) | st.sampled_from(files))
    size = path.stat().st_size
    position = data.draw(st.integers(0, 79) | st.integers(0, size - 1) | st.integers(size - 80, size - 1))
    bit, original = data.draw(st.integers(0, 7)), path.read_bytes()
    flip(path, position, bit)
    try:
        assert not verify(finished).intact
    finally:
        path.write_bytes(original)


def test_verify_names_the_frames_of_a_missing_or_shortened_file(run):
    shard = run / "frames" / "c.0.0.0"
    shard.write_bytes(shard.read_bytes()[:-1])
    assert list(verify(run).damaged) == [39]
    (run / "flags" / "c.0").unlink()
    assert list(verify(run).damaged) == list(range(40))


def test_verify_refuses_what_is_not_a_run_of_a_known_version(tmp_path):
    with pytest.raises(RequestError, match="not a run"):
        verify(tmp_path)
    (tmp_path / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}))
    with pytest.raises(RequestError, match="not a run"):
        verify(tmp_path)
    writer = create(tmp_path)
    writer.commit(0, format_version=3)
    with pytest.raises(RequestError, match="newer software"):
        verify(writer.path)
