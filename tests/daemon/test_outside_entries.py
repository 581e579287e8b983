"""Housekeeping values and notes, from the control socket to the logbook, telemetry and the report."""

import html
import math
import time
from types import SimpleNamespace

import numpy as np
import pytest
from rig import darks, load, plan
from typer.testing import CliRunner

from corsair_analysis import write_report
from corsair_analysis.runs.logbook import housekeeping, read_logbook
from corsair_daemon import DaemonError, RequestError
from corsair_daemon.config.validation import validate
from corsair_daemon.control import messages
from corsair_daemon.control.outside_entries import OutsideEntries
from corsair_daemon.store.logbook import Logbook
from corsair_tools.cli import app

REMARK = '-5 °C <script>alert("$x^2$")</script> [bold]\x1b[2J\n{"kind": "header"}'


def ctl(rig, *words):
    return CliRunner().invoke(app, ["ctl", "--config", str(rig.config), *words], catch_exceptions=False)


def test_values_and_notes_reach_the_logbook_telemetry_and_the_report(make_rig, tmp_path):
    rig = make_rig().start()
    hour = plan(darks(1) | {"exposure_s": 3600})  # The emulated frames' clock runs hours ahead of the computer's.
    first = rig.client.run(hour, wait=True)
    assert ctl(rig, "log", "plate_temperature_c=21.5", "temperature_c = -3").output == ""
    second = rig.client.run(hour, wait=True)
    rig.client.log({"plate_temperature_c": np.float32(22)})
    assert ctl(rig, "note", *REMARK.split(" ")).output == ""
    for words in (["x"], ["x=warm"], ["x=21,5"], ["x=1", "x=2"], ["x=nan"], ["=1"]):
        with pytest.raises(RequestError):
            ctl(rig, "log", "plate_temperature_c=99", *words)

    heard = []
    for message in filter(None, rig.client.listen(past=True)):
        heard.append(message[1])
        if message[0] == "status.v1":
            break
    assert heard[-1]["housekeeping"]["plate_temperature_c"]["value"] == 22
    assert [each["text"] for each in heard if each.get("event") == "note"] == [REMARK]
    assert not {"log", "note"} & {each.get("command") for each in heard}
    assert "log temperature_c" in ctl(rig, "status").output
    assert rig.stop() == 0

    data = rig.folder / "data"
    times, values = housekeeping(data, "plate_temperature_c")
    began = [load(run.path)["time_utc"].values[0] for run in (first, second)]
    assert values.tolist() == [21.5, 22] and times.dtype == began[0].dtype
    assert (times - began) / np.timedelta64(1, "s") == pytest.approx([3600, 3600], abs=60)
    assert housekeeping(data, "absent")[0].size == 0
    assert -3 not in read_logbook(data).housekeeping("temperature_c")[1]  # which is the detector's

    page = write_report(tmp_path / "report.html", flight=data).read_text()
    assert "<script>alert" not in page and REMARK in html.unescape(page) and "plate_temperature_c" in page


def log_request(values):
    return validate(messages.LogRequest, {"id": "1", "command": "log", "values": values})


def note_request(text):
    return validate(messages.NoteRequest, {"id": "1", "command": "note", "text": text})


def names(count, stem="n"):
    return {f"{stem}{number}": 0 for number in range(count)}


@pytest.mark.parametrize(
    ("request_of", "accepted", "refused"),
    [
        (log_request, {"a" * 64: 1}, {"a" * 65: 1}),
        (log_request, {"Gondola.p-1_hPa": 1}, {"a b": 1}),
        (log_request, {"a": 1}, {"a\n": 1}),
        (log_request, {"a": -1e30}, {"a": -1.01e30}),
        (log_request, {"a": 0}, {"a": math.inf}),
        (log_request, {"a": 1}, {"a": True}),
        (log_request, names(32), names(33)),
        (log_request, names(1), {}),
        (note_request, "é" * 1000, "é" * 1001),
        (note_request, "a", ""),
    ],
)
def test_limits_of_size(request_of, accepted, refused):
    request_of(accepted)
    with pytest.raises(RequestError):
        request_of(refused)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("corsair_daemon.control.outside_entries.time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def entries_for(logbook):
    telemetry = SimpleNamespace(event=lambda event, **fields: logbook.note_event({"event": event, **fields}))
    return OutsideEntries(logbook, telemetry, time.time)


def test_all_is_kept_up_to_the_limits_of_rate_and_refused_beyond(tmp_path, clock):
    with Logbook(tmp_path, tmp_path.exists) as logbook:
        entries = entries_for(logbook)
        for send, burst, interval_s in (
            (lambda: entries.log(log_request({"fast": 1})), 600, 1),
            (lambda: entries.note(note_request("again")), 60, 10),
        ):
            for _ in range(burst):
                send()
            for _ in range(3):
                clock.now += interval_s * 0.875
                with pytest.raises(DaemonError, match="too often"):
                    send()
                clock.now += interval_s * 0.125
                send()
            entries.log(log_request({"slow": 2}))  # One program's flood costs another nothing.
    kept = read_logbook(tmp_path)
    assert [len(kept.logged()["fast"]), len(kept.logged()["slow"]), len(kept.notes())] == [603, 2, 63]


def test_an_unused_name_gives_way_after_ten_minutes(tmp_path, clock):
    entries = entries_for(Logbook(tmp_path, tmp_path.exists))
    entries.log(log_request(names(32)))
    clock.now = 599
    entries.log(log_request({"n0": 1}))
    with pytest.raises(DaemonError, match="32 names"):
        entries.log(log_request({"n0": 2, "new": 1}))
    clock.now = 600
    entries.log(log_request({"new": 3}))
    assert {name: (each.value, each.age_s) for name, each in entries.newest().items()} == {"n0": (1, 1), "new": (3, 0)}
