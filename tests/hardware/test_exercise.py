"""`corsair doctor --exercise`, on a sound bench and on benches with one thing wrong."""

import json
import math

import pytest
from typer.testing import CliRunner

from corsair_daemon import RequestError
from corsair_hardware import DetectorSettings, EmulatorSettings, StageSettings
from corsair_hardware.doctor.exercise import Exercise
from corsair_tools import init_bench
from corsair_tools.cli import app

CAMERA = {"driver": "usb3vision", "serial": "1", "electrons_per_count": 4, "read_noise_e": 12}
STAGES = {"pol_wp": {"driver": "apt", "serial": "55000001"}, "selector": {"driver": "elliptec", "serial": "A"}}


def findings(detector=CAMERA, stages=STAGES, stated=None, ask_operator=None, **emulator):
    """With `stated`, the bench file says other things of the camera than are true of the emulated one."""
    exercise = Exercise(
        {name: StageSettings(**table) for name, table in stages.items()},
        DetectorSettings(**detector),
        EmulatorSettings(speed=math.inf, **emulator),
        ask_operator=ask_operator,
    )
    exercise._detector = DetectorSettings(**detector | (stated or {}))
    found = list(exercise.run())
    return ["\n".join(f"{one.subject}: {one.text}" for one in found if one.ok == ok) for ok in (True, False)]


def fault(device, kind):
    return {"faults": [{"device": device, "kind": kind}]}


@pytest.mark.parametrize(
    "changes",
    [
        *({"seed": seed} for seed in range(4)),
        {"detector": CAMERA | {"electrons_per_count": 1, "read_noise_e": 0}},
        {"detector": CAMERA | {"pixel_format": "Mono8", "electrons_per_count": 40}, "bias_count": 10},
        {"dark_rate_e_s": 300, "lamp_flicker": 0.002, "sensor": {"flat_sd": 0.05, "hot_pixels": 2}},
        {"stages": {}},
        {"stages": {"selector": {"driver": "manual"}}, "ask_operator": lambda _: None},
        fault("detector", "sharpening"),
    ],
)
def test_a_sound_bench_passes(changes):
    good, bad = findings(**changes)
    assert not bad and "is linear" in good and "electrons a count" in good


def test_a_power_meter_and_a_dial_that_nobody_turns_are_passed_over_in_words():
    good, bad = findings({"driver": "pm100", "serial": "1"})
    assert not bad and "linearity is not checked" in good and "in 0.1 s of dark" in good
    good, bad = findings(stages={"selector": {"driver": "manual"}})
    assert not bad and "the selector cannot give the lamp" in good


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (fault("detector", "nonlinear"), "detector: is non-linear: it departs from a line by -2."),
        ({"bias_count": 3}, "detector: its darks are clipped"),
        (fault("pol_wp", "off_target"), "pol_wp: misses its targets by up to 0.050°"),
        (fault("pol_wp", "stall"), "pol_wp: reports a position error"),
        (fault("pol_wp", "sluggish"), "pol_wp: does not turn steadily"),
        (fault("selector", "unplug"), "selector: serial number A is not plugged in"),
        (fault("detector", "silence"), "detector: does not answer"),
        (
            fault("detector", "unknown_filter") | {"detector": CAMERA | {"read_noise_e": 0}},
            "detector: filters its frames",
        ),
        ({"stated": {"electrons_per_count": 2, "read_noise_e": 6}}, "and not 2; correct electrons_per_count"),
        ({"stated": {"read_noise_e": 3}}, "and not 3 e; correct read_noise_e"),
        ({"lamp_rate_e_s": 0}, "turn the lamp on"),
        ({"lamp_rate_e_s": 1e12}, "dim the lamp"),
    ],
)
def test_the_one_thing_wrong_is_named(changes, words):
    (problem,) = findings(**changes)[1].splitlines()
    assert words in problem


def test_the_command_writes_its_findings_with_the_usb_traffic(tmp_path, monkeypatch):
    def doctor(*options):
        return CliRunner().invoke(app, ["doctor", "--exercise", *options], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    with pytest.raises(RequestError, match="needs a bench file"):
        doctor()
    bench, *_ = init_bench(tmp_path)
    assert doctor().exit_code == 0
    (path,) = tmp_path.glob("doctor-*.json")
    report = json.loads(path.read_text())
    assert report["finished"] and all(finding["ok"] for finding in report["findings"])
    assert report["devices"]["detector"]["ExposureAuto"] == "Off"
    homing = [one for one in report["usb_traffic"] if one.get("data") == "430401005001"]
    assert len({one["device"] for one in homing}) == 5

    bench.write_text(bench.read_text().replace("[emulator]\n", "[emulator]\nbias_count = 0\n"))
    with pytest.raises(RequestError, match="exists"):
        doctor("-o", str(path))
    result = doctor("-o", str(path), "--overwrite")
    assert result.exit_code == 1 and "PROBLEM  detector  its darks are clipped" in result.stdout
