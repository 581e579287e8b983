"""A flight, from its folder to its report, by the commands."""

import json
import shutil
import zlib

import drifting_flight
import numpy as np
import pytest
from drifting_flight import PART_S, START, Flight, covered
from typer.testing import CliRunner

from corsair_analysis import InputError, calibrate, summarize
from corsair_analysis.runs.logbook import read_logbook
from corsair_tools.cli import app


def corsair(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def line(seconds, kind="event", **fields):
    entry = {"time_utc": START.astype(int) / 1e9 + seconds, "kind": kind, **fields}
    return json.dumps(entry | {"crc32": zlib.crc32(json.dumps(entry, sort_keys=True).encode())})


def write_logbook(flight, lines):
    (flight.folder / "logbook").mkdir()
    (flight.folder / "logbook/0.jsonl").write_text("\n".join(lines))


@pytest.fixture
def flight(tmp_path):
    flight = Flight(tmp_path / "data", lambda part: part / 3)
    flight.paths = [flight.add_part(calibrate=part in (0, 3)) for part in range(4)]
    return flight


def test_each_calibration_is_fitted_once_and_the_flight_reduces_with_them_all(flight, tmp_path):
    each = "calibrate", flight.folder, "--each", "-o", tmp_path / "cal", "--engine", "stanli", "--draws", 500, "--json"
    fitted = json.loads(corsair(*each).stdout)["calibrations"]
    assert list(fitted) == ["calibration-20300131T000002Z.zarr", "calibration-20300131T013002Z.zarr"]
    found = [summary["fits"][0]["parameters"]["pol_retardance"]["mean"] for summary in fitted.values()]
    assert np.degrees(found) == pytest.approx([127, 129], abs=0.01)
    assert [line.split()[0] for line in corsair(*each).stderr.splitlines()] == ["Kept", "Kept"]

    corsair("reduce", flight.folder, "-c", tmp_path / "cal", "-o", tmp_path / "maps.zarr", "--cadence-s", PART_S)
    assert min(covered(tmp_path / "maps.zarr", 24).values()) > 0.88

    (together,) = summarize(calibrate(flight.folder, engine="stanli", draws=100))["fits"]
    assert "--each" in " ".join(together["warnings"])
    with pytest.raises(InputError, match="no frames in that time"):
        calibrate(flight.folder, start="2031-01-01")


QUICKLY = "--engine", "stanli", "--draws", 300


def retardances_deg(result):
    fitted = json.loads(result.stdout)["calibrations"].values()
    return np.degrees([summary["fits"][0]["parameters"]["pol_retardance"]["mean"] for summary in fitted])


@pytest.mark.parametrize(("new_plan", "set_back_s"), [(False, 1800), (True, 1790)])
def test_calibrations_stay_apart_when_the_clock_passes_their_times_twice(tmp_path, monkeypatch, new_plan, set_back_s):
    flight = Flight(tmp_path / "data", lambda part: 1.5 * part)
    flight.add_part(cycles=1 - new_plan, calibrate=True)
    flight.seconds_lost = set_back_s
    if new_plan:
        monkeypatch.setattr(drifting_flight, "NAME", "another")
    flight.add_part(calibrate=True)
    each = "calibrate", flight.folder, "--each", "-o", tmp_path / "cal", *QUICKLY, "--json"
    if not new_plan:  # Release 0.2.0 left a mixture of the two under the name of the first.
        calibrate(flight.folder, tmp_path / "cal/calibration-20300131T000002Z.zarr", engine="stanli", draws=100)
    assert retardances_deg(corsair(*each)) == pytest.approx([127, 130], abs=0.02)
    again = corsair(*each).stderr
    assert again.count("Kept") == 2 and "the clock was set back" in again


def test_the_logbook_orders_plans_and_holds_after_the_clock_was_set_back(tmp_path, monkeypatch):
    flight = Flight(tmp_path / "data", lambda _: 0)
    for name, flight.seconds_lost in {"b": 0, "a": 3600, "unlogged": 0}.items():
        monkeypatch.setattr(drifting_flight, "NAME", name)
        flight.add_part(cycles=0, ending="completed")

    def listed():
        return [run["name"] for run in json.loads(corsair("runs", flight.folder, "--json").stdout)["runs"]]

    assert listed() == ["a", "b", "unlogged"]
    started = [line(0, event="run_started", run="b"), line(-1800, event="run_resumed", run="a")]
    write_logbook(flight, [line(9, event="hold", hold="sun"), *started, line(-1700, event="hold_ended", hold="sun")])
    assert listed() == ["b", "a", "unlogged"]
    assert [hold.end - hold.start for hold in read_logbook(flight.folder).intervals()] == [-1709]


def test_the_five_commands_can_be_given_again_as_the_flight_grows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flight = Flight(tmp_path / "data", lambda _: 0, rows=4)
    for calibrates, frames in ((True, 68), (False, 86)):
        flight.add_part(calibrate=calibrates)
        corsair("runs", "data")
        corsair("verify", "data")
        corsair("calibrate", "data", "--each", "-o", "calibrations", *QUICKLY)
        corsair("reduce", "data", "-c", "calibrations", "-o", "maps.zarr", "--cadence-s", 600, "--resume")
        corsair("report", "data", "maps.zarr", "-o", "report.html")
        assert f"holds {frames} frames" in (tmp_path / "report.html").read_text()
    for other in (["data"], ["data", "maps.zarr", "--title", "Another"]):
        with pytest.raises(InputError, match="already exists"):
            corsair("report", *other, "-o", "report.html")


def test_runs_are_listed_and_verified_in_order_with_their_gaps(flight):
    shutil.rmtree(flight.paths[2])
    listed = json.loads(corsair("runs", flight.folder, "--json").stdout)
    assert [(run["part"], run["sky"], run["lamp"]) for run in listed["runs"]] == [(1, 16, 50), (2, 16, 0), (4, 16, 50)]
    gaps = [(gap["kind"], gap.get("frames"), gap.get("seconds")) for gap in listed["gaps"]]
    assert gaps == [("missing", 18, None), ("missing", None, None), ("pause", None, 1718.6), ("pause", None, 3578.6)]
    assert f"18 frames are missing before {flight.paths[3].name}" in corsair("runs", flight.folder).stdout

    assert corsair("verify", flight.folder).stdout.startswith(f"{flight.paths[0]}: 68 frames, all intact")
    (flight.paths[1] / "exposure_s/c.0").write_bytes(b"")
    assert "2 of 3 runs are intact" in corsair("verify", flight.folder, status=1).stdout
    with pytest.raises(InputError, match="holds none"):
        corsair("runs", flight.folder.parent)


def test_the_report_shows_the_logbook_and_passes_over_its_damage(flight, tmp_path):
    lines = [
        line(0, event="daemon_started"),
        line(100, event="hold", hold="pointing", reason="<b>lost</b>"),
        line(200, event="alarm", alarm="device", text="unplugged"),
        line(250, event="alarm_cleared", alarm="device").replace("device", "devica"),
        line(260, "housekeeping", temperature_c=-20.0, disk_free_bytes=None),
        line(860, event="daemon_started"),
        line(1000, event="hold_ended", hold="pointing"),
    ]
    write_logbook(flight, lines)
    corsair("report", flight.folder, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for words in ("1 lines of the logbook", "A crash or a power cut", "10 min", "15 min", "60 s", "&lt;b&gt;lost"):
        assert words in page
