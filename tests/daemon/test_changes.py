"""A plan that goes on after its bench has been changed, or a cycle has been cut."""

import os
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st
from rig import cycles, darks, load, plan
from typer.testing import CliRunner

from corsair_daemon.acquisition.schedule import Schedule
from corsair_daemon.config.plan import Plan
from corsair_tools.cli import app

BY_HAND = {"stages.pol_wp": {"driver": "manual", "serial": None}}
PLAN = """steps = [
    {kind = "dark", count = 2, exposure_s = 1},
    {kind = "modulate", pol_wp_deg = [10, 20, 30], exposure_s = 1},
]"""


def test_a_rename_splits_nothing_and_a_new_detector_gets_darks_and_a_whole_cycle(make_rig, tmp_path):
    """It also has names that are not UTF-8, a boot plan that goes missing, and a journal that is damaged."""
    boot = {"daemon": {"boot_plan": "boot.toml"}}
    rig = make_rig(BY_HAND | boot, folder=tmp_path / os.fsdecode(b"Z\xfcrich"))
    client, data = rig.client, rig.folder / "data"

    def set_dial(angle):
        asked = rig.until(lambda status: status.prompt)
        assert asked.prompt == f"Set pol_wp to {angle}.00°"
        client.confirm(asked.prompt_id)
        return rig.until(lambda status: status.run.taken > asked.run.taken)

    (rig.folder / "boot.toml").write_text(PLAN)
    rig.start()
    set_dial(10)
    next_plan = rig.folder / os.fsdecode(b"caf\xe9.toml")
    next_plan.write_text('steps = [{kind = "dark", count = 1, exposure_s = 1}]')
    assert client.run(next_plan, queue=True).plan == "caf\N{REPLACEMENT CHARACTER}"
    assert rig.stop() == 0

    (rig.folder / "boot.toml").unlink()
    (data / ".journal.json").write_text("")
    rig.config.write_text('name = "renamed"\n' + rig.config.read_text())
    rig.start()
    assert set_dial(20).alarms.keys() == {"boot_plan", "journal"}
    assert rig.stop() == 0

    rig.write_bench(BY_HAND | boot | {"detector": {"gain_db": 6}})
    rig.start()
    for angle in (10, 20):
        set_dial(angle)
    client.confirm(rig.until(lambda status: status.prompt).prompt_id)
    assert Path(client.wait().path).is_dir()
    old, new = sorted(map(load, data.glob("boot-*.zarr")), key=lambda run: run.part)
    assert (list(old.step.values), list(old.cycle.values)) == ([0, 1, 2, 3], [-1, -1, 0, 0])
    assert (list(new.step.values), list(new.cycle.values)) == ([4, 5, 6, 7, 8], [-1, -1, 1, 1, 1])
    assert list(new.flags.values & 9) == [1, 1, 0, 0, 0] and list(new.pol_wp_deg.values[2:]) == [10, 20, 30]
    assert new.ending == "completed" and "darks" not in client.status().alarms

    printed = CliRunner().invoke(app, ["ctl", "--config", str(rig.config), "run", str(next_plan), "--wait"])
    assert Path(os.fsdecode(printed.stdout_bytes.strip())).parent == data


def schedule_of(*steps, detours=(), **options):
    return Schedule(Plan.model_validate(plan(*steps, **options)), {"pol_lp": 0.0}, detours)


@given(st.sets(st.integers(1, 40)), st.sets(st.integers(1, 40)), st.integers(0, 10))
def test_however_it_is_cut_each_cycle_is_whole_once_and_a_crash_changes_no_step(holds, new_detectors, lag):
    steps = darks(2), cycles(1, pol_wp_deg=[0, 1, 2], scan_deg=[5, 6, 7])
    schedule, taken, stored = schedule_of(*steps, repeat=2), [], 0
    while (step := len(taken)) < schedule.length:
        if step in holds | new_detectors:
            stored = step if step in new_detectors else max(step - lag, stored)
            detours = schedule.begin_afresh(step, stored, with_darks=step in new_detectors)
            schedule = schedule_of(*steps, repeat=2, detours=detours)
            assert [schedule.setting(again) for again in range(stored, step)] == taken[stored:]
        taken.append(schedule.setting(step))
        assert step not in new_detectors or taken[-1].light == "dark"

    by_cycle = {}
    for setting in taken:
        if setting.cycle >= 0:
            by_cycle.setdefault(setting.cycle, []).append((setting.angles_deg["scan"], setting.angles_deg["pol_wp"]))
    whole = [frames for frames in by_cycle.values() if len(frames) >= 3]
    assert whole == [[(scan, state) for state in range(3)] for scan in (5, 6, 7)] * 2


def test_frames_that_a_change_of_detector_leaves_without_darks_are_known():
    assert schedule_of(darks(2), cycles(1)).exposures_without_darks(5) == []
    assert schedule_of(cycles(1), darks(2)).exposures_without_darks(5) == [0.01]
    assert schedule_of(darks(2), cycles(1, exposure_s=2), repeat=2).exposures_without_darks(10) == [2]
