"""A flight, from its folder to its report, by the commands."""

import json
import shutil
import zlib

import numpy as np
import pytest
from drifting_flight import PART_S, START, Flight, covered
from typer.testing import CliRunner

from corsair_analysis import InputError, calibrate, summarize
from corsair_tools.cli import app


def corsair(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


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
    assert corsair(*each).stderr.count("Kept") == 2

    corsair("reduce", flight.folder, "-c", tmp_path / "cal", "-o", tmp_path / "maps.zarr", "--cadence-s", PART_S)
    assert min(covered(tmp_path / "maps.zarr", 24).values()) > 0.88

    (together,) = summarize(calibrate(flight.folder, engine="stanli", draws=100))["fits"]
    assert "--each" in " ".join(together["warnings"])
    with pytest.raises(InputError, match="no frames in that time"):
        calibrate(flight.folder, start="2031-01-01")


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
    def line(seconds, kind="event", **fields):
        entry = {"time_utc": START.astype(int) / 1e9 + seconds, "kind": kind, **fields}
        return json.dumps(entry | {"crc32": zlib.crc32(json.dumps(entry, sort_keys=True).encode())})

    lines = [
        line(0, event="daemon_started"),
        line(100, event="hold", hold="pointing", reason="<b>lost</b>"),
        line(200, event="alarm", alarm="device", text="unplugged"),
        line(250, event="alarm_cleared", alarm="device").replace("device", "devica"),
        line(260, "housekeeping", temperature_c=-20.0, disk_free_bytes=None),
        line(860, event="daemon_started"),
        line(1000, event="hold_ended", hold="pointing"),
    ]
    (flight.folder / "logbook").mkdir()
    (flight.folder / "logbook/0.jsonl").write_text("\n".join(lines))
    corsair("report", flight.folder, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for words in ("1 lines of the logbook", "A crash or a power cut", "10 min", "15 min", "60 s", "&lt;b&gt;lost"):
        assert words in page
