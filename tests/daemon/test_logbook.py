"""The logbook, read with nothing but json and zlib."""

import errno
import json
import os
import shutil
import threading
import time
import zlib

import pytest
from rig import darks, plan, until

from corsair_daemon import thresholds
from corsair_daemon.store.logbook import Logbook, Throttle


@pytest.fixture(autouse=True)
def _poll_now(monkeypatch):
    monkeypatch.setattr(thresholds, "LOGBOOK_WRITE_S", 0.005)


def read(data):
    entries = []
    for path in sorted(data.glob("logbook/*.jsonl")):
        lines = [json.loads(line) for line in path.read_text().splitlines()]
        assert (lines[0]["kind"], lines[0]["format"], lines[0]["format_version"]) == ("header", "corsair-logbook", 1)
        for entry in lines:
            assert list(entry)[-1] == "crc32"
            checksum = entry.pop("crc32")
            assert checksum == zlib.crc32(json.dumps(entry, sort_keys=True).encode())
        entries += lines[1:]
    return entries


def event(name, number=0, **fields):
    return {"event": name, "level": "info", "time_utc": float(number), **fields}


def test_a_daemon_keeps_its_events_alarms_and_housekeeping(make_rig):
    rig = make_rig()
    plug, data = rig.folder / "unplugged" / "detector", rig.folder / "data"
    plug.touch()
    rig.start().until(lambda status: status.alarms)
    name = rig.client.run(plan(darks(2))).name
    until(lambda: any(b"housekeeping" in path.read_bytes() for path in data.glob("logbook/*")))
    plug.unlink()
    rig.client.wait()
    assert rig.stop() == 0
    entries = read(data)
    events = [entry["event"] for entry in entries if entry["kind"] == "event"]
    assert (events[0], events[-1]) == ("daemon_started", "daemon_stopped")
    # Two threads may reach the log and the logbook in opposite orders, so each subject's events are compared apart.
    written, logged = (
        [(each["event"], each.get("state")) for each in source if each.get("event") in events]
        for source in (entries, rig.events())
    )
    for subject in {name.partition("_")[0] for name in events}:
        assert [x for x in written if x[0].startswith(subject)] == [x for x in logged if x[0].startswith(subject)]
    assert {"alarm", "alarm_cleared", "state", "run_started", "run_ended"} <= set(events)
    assert {entry["run"] for entry in entries if entry.get("event") == "run_ended"} == {name}
    kept = next(entry for entry in entries if entry["kind"] == "housekeeping")
    assert kept["temperature_c"] is None and kept["backlog_frames"] == 0


def test_a_day_of_flapping_is_thinned_out_and_ends_on_the_truth():
    throttle, written = Throttle(), []
    for second in range(86_400):
        written += throttle.admit(event("alarm_cleared" if second % 2 else "alarm", second, alarm="device"))
        written += throttle.advance(1.0)
    assert throttle.admit(event("alarm", alarm="disk"))
    written += throttle.advance(10.0)
    assert len(written) <= 60 + 8641
    assert (written[-1]["event"], written[-1]["time_utc"]) == ("alarm_cleared", 86_399)
    assert sum(1 + entry.get("skipped", 0) for entry in written) == 86_400


def test_a_full_disk_tears_no_line_and_what_is_lost_is_counted(tmp_path, monkeypatch):
    room, write = [300], os.write

    def write_while_there_is_room(descriptor, data):
        if threading.current_thread().name != "logbook":
            return write(descriptor, data)
        if not room[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written = write(descriptor, data[: room[0]])
        room[0] -= written
        return written

    monkeypatch.setattr(os, "write", write_while_there_is_room)
    monkeypatch.setattr(thresholds, "LOGBOOK_WAITING_LINES", 10)
    with Logbook(tmp_path, tmp_path.exists) as book:
        for number in range(30):
            book.note_event(event("state", number))
            if number == 5:
                assert "No space left" in until(lambda: book.problem)
        room[0] = 10**6
        until(lambda: not book.problem)
    entries = read(tmp_path)
    (gap,) = (entry for entry in entries if entry["event"] == "logbook_gap")
    assert [entry["time_utc"] for entry in entries[-10:]] == list(range(20, 30))
    assert gap["lines"] + len(entries) - 1 == 30


def test_a_stalled_disk_keeps_nobody_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "LOGBOOK_STALL_S", 0.05)
    monkeypatch.setattr(thresholds, "LOGBOOK_LAST_WRITE_S", 0.01)
    stalled, answer = threading.Event(), threading.Event()
    with Logbook(tmp_path, lambda: stalled.set() or not answer.wait()) as book:
        book.note_event(event("state"))
        stalled.wait()
        book.note_event(event("state"))
        assert "does not answer" in until(lambda: book.problem)
    answer.set()


def test_a_data_folder_that_has_gone_is_not_made_again(tmp_path):
    data = tmp_path / "data"
    data.mkdir()
    with Logbook(data, lambda: True) as book:
        shutil.rmtree(data)
        book.note_event(event("state"))
        until(lambda: book.problem)
    assert not data.exists()
    with Logbook(tmp_path, lambda: False) as book:  # a bare mount point
        book.note_event(event("state"))
        assert "has gone" in until(lambda: book.problem)
    assert not list(tmp_path.iterdir())


def test_files_sort_in_the_order_of_writing_whatever_the_clock_says(tmp_path, monkeypatch):
    for number, now in enumerate((2e9, 2e9, 1e9)):
        monkeypatch.setattr(time, "time", lambda now=now: now)
        with Logbook(tmp_path, tmp_path.exists) as book:
            book.note_event(event("state", number, text="caf\udce9", value=float("nan")))
    assert [(entry["time_utc"], entry["value"]) for entry in read(tmp_path)] == [(0, None), (1, None), (2, None)]


def test_a_large_file_is_followed_by_another(tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "LOGBOOK_FILE_BYTES", 1)
    with Logbook(tmp_path, tmp_path.exists) as book:
        book.note_event(event("state", 0))
        until(lambda: any(b"state" in path.read_bytes() for path in tmp_path.glob("logbook/*")))
        until(lambda: book.note_event(event("command", 1)) or len(list(tmp_path.glob("logbook/*"))) > 1)
    assert read(tmp_path)[0]["event"] == "state"
