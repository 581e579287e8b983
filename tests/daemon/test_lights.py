"""Windows in the bench file, and the disc, the sample and cycles there and back from plan to run."""

import re
import tomllib

import numpy as np
import pytest
from emulated_run import record
from rig import cycles, darks, load, plan

from corsair_daemon import RequestError, verify, write_example
from corsair_daemon.acquisition.instrument import BenchInstrument
from corsair_daemon.acquisition.schedule import Schedule
from corsair_daemon.config.bench import Bench, Geometry
from corsair_daemon.config.plan import Plan, check_fit
from corsair_daemon.config.toml import read_toml
from corsair_daemon.config.validation import validate
from corsair_hardware import SettingError

FIRST = {"slit_columns": [0, 20], "spectral_pixels": 5, "wavelength_start_nm": 1074.0, "wavelength_step_nm": 0.25}
SECOND = FIRST | {"slit_columns": [5, 25], "wavelength_start_nm": 1075.0, "wavelength_step_nm": -0.25, "beam_deg": 90}
DISC = {"kind": "disc", "count": 2, "exposure_s": 0.1}
SAMPLE = {"kind": "random", "count": 2, "exposure_s": 0.1, "sample": True}


@pytest.fixture
def example(tmp_path):
    """The example's bench as a table, without its corona."""
    table = read_toml(write_example(tmp_path)[0])
    del table["emulator"]["sky"]
    return table


def geometry(second=(), more=(), **keys):
    return {"slit_x_arcsec": [0, 9], "windows": {"fe": FIRST, "fe-90": SECOND | dict(second), **dict(more)}, **keys}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (geometry(slit_columns=[0]), "has its own slit_columns; delete that"),
        (geometry(medium="glass"), "medium: should be 'air' or 'vacuum'"),
        (geometry({"slit_columns": [4, 25]}), "the windows fe and fe-90 overlap at column 4"),
        (geometry({"slit_columns": [5, 9]}), "two slits of the window fe-90 overlap at column 9"),
        (geometry({"slit_columns": [5]}), "fe-90 has 1 slit_columns; give one for each of the 2"),
        (geometry({"beam_deg": 0}), "overlap in wavelength; give the second beam beam_deg = 90"),
        (geometry({"beam_deg": 45}), "windows.fe-90.beam_deg: should be 0 or 90"),
        (geometry({"beam": 90}), "windows.fe-90.beam: unknown key, did you mean 'beam_deg'?"),
        (geometry({"spectral_pixels": 4}), "two beams of one line; give them the same spectral_pixels"),
        (geometry({"wavelength_step_nm": 0}), "wavelength_step_nm is 0"),
        (geometry({"wavelength_step_nm": -300}), "its wavelengths fall below 0"),
        (geometry({"wavelength_step_nm": float("nan")}), "should be a finite number"),
        (geometry(more={"../x": FIRST}), "'../x' cannot name a window"),
        (
            geometry(
                {"wavelength_start_nm": 1075.5},
                {"next": FIRST | {"slit_columns": [10, 30], "wavelength_start_nm": 1075.25}},
            ),
            "the window fe-90 overlaps two of the other beam",
        ),
    ],
)
def test_ambiguous_windows_are_refused(table, message):
    with pytest.raises(RequestError, match=re.escape(message)):
        validate(Geometry, table)


def test_windows_must_fit_the_frame():
    with pytest.raises(SettingError, match="has 29 columns, too few"):
        validate(Geometry, geometry()).as_recorded(29)


def test_a_run_carries_its_windows_and_flags_each_light(example, tmp_path):
    example["geometry"] = geometry(medium="vacuum")
    steps = darks(1), DISC, SAMPLE, SAMPLE | {"sample": False}, cycles(2, pol_wp_deg=[0, 30, 60], there_and_back=True)
    (path,) = record(example, tmp_path, lights=plan(*steps))
    run = load(path)
    assert verify(path).intact
    assert run["flags"].values.tolist() == [1, 16, 16, 34, 34, 2, 2] + [0] * 12
    assert run["flags"].flag_meanings.split()[4:6] == ["disc", "sample"]
    assert run.pol_wp_deg[7:].values.tolist() == [0, 30, 60, 60, 30, 0] * 2
    assert run.cycle[7:].values.tolist() == [0] * 6 + [1] * 6 and (run.cycle_length[7:] == 6).all()
    recorded = run.bench["geometry"]
    assert recorded["windows"] == {"fe": FIRST | {"beam_deg": 0}, "fe-90": SECOND} and recorded["medium"] == "vacuum"
    assert validate(Geometry, recorded) == validate(Geometry, example["geometry"])
    disc = run.frames[1].values.mean(axis=0) - 100
    assert np.flatnonzero(disc > 10).tolist() == [*range(10), *range(20, 30)]
    assert disc[:10] == pytest.approx(4e5 / 2 * 0.1 / 10, rel=0.01)


def test_a_power_meter_sees_the_sample(example, tmp_path):
    """A half-wave plate at 45° between parallel polarisers passes only what it depolarises."""
    example |= {"detector": {"driver": "pm100", "serial": "P1"}, "geometry": {}}
    example["emulator"] = {
        "lamp_rate_e_s": 1e8,
        "truth": {"lamp_q": 0, "cu_offset_deg": 0, "pol_offset_deg": 0},
        "sample": {"retardance_deg": 180, "axis_deg": 45, "transmission": 0.8, "depolarization": 0.5},
    }
    air = {"kind": "states", "exposure_s": 1, "states": [{}]}
    (path,) = record(example, tmp_path, meter=plan(air, air | {"sample": True}))
    assert load(path).frames.values.ravel() == pytest.approx([0.05, 0.05 * 0.8 * 0.5 / 2], rel=2e-3)


def test_a_sample_cannot_amplify(example):
    example["emulator"]["sample"] = {"diattenuation": 0.25}
    with pytest.raises(RequestError, match=r"emulator\.sample: .*give a transmission below 0\.8"):
        validate(Bench, example)


def test_a_manual_selector_asks_for_each_light_by_name(example, tmp_path):
    example["stages"]["selector"] = {"driver": "manual"}
    bench, steps, asked = validate(Bench, example), validate(Plan, plan(DISC, SAMPLE)), []
    check_fit(steps, bench)
    instrument = BenchInstrument(bench, tmp_path, lambda: None, asked.append)
    with instrument.devices:
        for step in range(4):
            instrument.take(step, Schedule(steps, bench.fixed_deg).setting(step), None, interrupted=False)
    assert asked == ["Set the light to disc", "Set the light to sample"]


@pytest.mark.parametrize(
    ("places", "message"),
    [({"lamp": 0}, "no place for sample"), ({"lamp": 0, "sample": 360}, "one place for both")],
)
def test_a_motor_needs_a_place_of_its_own_for_the_sample(example, places, message):
    example["stages"]["selector"]["positions_deg"] = places
    with pytest.raises(RequestError, match=message):
        check_fit(validate(Plan, plan(SAMPLE, SAMPLE | {"sample": False})), validate(Bench, example))


def test_the_examples_sample_plan_and_commented_settings_are_valid(tmp_path):
    text = write_example(tmp_path)[0].read_text()
    switched_on = re.sub(r"^# (?=\[emulator|\w+ = |    |\]$)", "", text, flags=re.M)
    bench = validate(Bench, tomllib.loads(switched_on))
    assert len(bench.emulator.scattered.lines) >= 3
    check_fit(validate(Plan, read_toml(tmp_path / "plans/sample.toml")), bench)
