"""The journal under damage and on a bad disk, and the holds that it keeps."""

import json
import threading
import time
from types import SimpleNamespace

import journal_drill
import pytest
from journal_drill import MAIN, SPARE
from rig import cycles, plan, until

from corsair_daemon import DaemonError, RequestError, durable, thresholds
from corsair_daemon.acquisition import countdown
from corsair_daemon.acquisition.holds import Holds
from corsair_daemon.acquisition.journal import Journal, PlanJob
from corsair_daemon.config.plan import Plan

JOB = PlanJob(name="night", plan=Plan.model_validate(plan(cycles(5, exposure_s=1))))


@pytest.fixture
def reopen(tmp_path, monkeypatch):
    """Read the journal as a starting daemon does, without waiting for the disk."""
    monkeypatch.setattr(durable, "replace", lambda path, content: path.write_bytes(content))
    return lambda: Journal(tmp_path / MAIN, tmp_path.exists)


def test_no_flipped_bit_or_truncation_is_believed_or_passed_over(reopen, tmp_path):
    reopen().accept(JOB, "a")
    (tmp_path / "night.zarr").mkdir()
    (tmp_path / "night.zarr/zarr.json").write_text('{"attributes": {"ending": null}}')
    content = (tmp_path / MAIN).read_bytes()
    nine_seconds = {MAIN: content.replace(b'"exposure_s":1.0', b'"exposure_s":9.0')}
    for damage in (nine_seconds, *journal_drill.damages(content, flips=200, truncations=30, seed=0)):
        for name in (MAIN, SPARE):
            (tmp_path / name).write_bytes(damage.get(name, content))
        for journal in (reopen(), reopen()):  # the alarm outlasts a restart
            if len(damage) == 1:
                assert journal.job == JOB and f"{next(iter(damage))} was damaged" in journal.alarms["journal"]
            else:
                assert journal.job is None and "the plan of night.zarr will not go on" in journal.alarms["journal"]
    journal.dismiss("journal")
    assert not reopen().alarms


def test_a_deleted_journal_is_restored_and_one_of_format_1_gets_a_checksum(reopen, tmp_path):
    assert not reopen().alarms
    (tmp_path / MAIN).write_text(json.dumps({"format": 1, "job": {"name": "night", "plan": JOB.plan.as_table()}}))
    assert (reopen().job, reopen().alarms) == (JOB, {})
    assert json.loads((tmp_path / MAIN).read_text()).keys() >= {"crc32", "job"}
    (tmp_path / MAIN).unlink()
    assert reopen().job == JOB and "was missing" in reopen().alarms["journal"]


def test_a_stalled_disk_refuses_plans_but_lets_an_abort_through(reopen, monkeypatch):
    journal, answer = reopen(), threading.Event()
    journal.accept(JOB, "a")
    with monkeypatch.context() as patch:
        patch.setattr(thresholds, "JOURNAL_WRITE_TIMEOUT_S", 0.01)
        patch.setattr(durable, "replace", lambda path, content: answer.wait() and path.write_bytes(content))
        journal.amend(ending="aborted")
        with pytest.raises(DaemonError, match="does not answer"):
            journal.accept(JOB.model_copy(update={"name": "other"}), "b")
        assert journal.job.ending == "aborted" and "does not answer" in journal.problem
        answer.set()
        until(lambda: journal.catch_up() or not journal.problem)
    assert (reopen().job.ending, reopen().queue) == ("aborted", ())


def test_a_journal_that_was_out_of_reach_at_the_start_is_never_written_over(reopen, tmp_path):
    reopen().accept(JOB, "a")
    mounted = []
    blind = Journal(tmp_path / MAIN, lambda: bool(mounted))
    mounted.append(True)
    blind.raise_alarm("any", "thing")
    assert blind.problem and reopen().job == JOB


@pytest.fixture
def computer(reopen, monkeypatch):
    """Clocks to set, and holds as a daemon finds them on starting."""
    state = SimpleNamespace(utc=2e9, uptime_s=100.0, boot="first")
    state.start = lambda: Holds(reopen(), SimpleNamespace(event=lambda *_, **__: None))
    clocks = {"time": lambda: state.utc, "clock_gettime": lambda _: state.uptime_s}
    monkeypatch.setattr(countdown, "time", SimpleNamespace(CLOCK_BOOTTIME=time.CLOCK_BOOTTIME, **clocks))
    monkeypatch.setattr(countdown, "_boot_id", lambda: state.boot)
    return state


def left(kept):
    kept.maintain()
    return {name: hold.lapses_in_s for name, hold in kept.describe().items()}


@pytest.mark.parametrize("step_s", [-1e6, 0, 1e6])
def test_a_holds_length_is_kept_through_a_restart_a_step_of_the_clock_and_a_boot(computer, step_s):
    kept = computer.start()
    kept.set("pointing", "lost", 600, None)
    kept.set("sunset", "", None, None)
    computer.uptime_s, computer.utc = 110, computer.utc + 10 + step_s
    assert left(computer.start()) == {"pointing": 590, "sunset": None}
    computer.boot, computer.uptime_s, computer.utc = "second", 20, computer.utc + 90
    assert left(computer.start())["pointing"] == 500
    computer.boot, computer.utc = "third, with a flat battery", 0
    kept = computer.start()
    assert left(kept)["pointing"] == 500
    computer.uptime_s, computer.utc = 519, 2e9 + 1e7
    assert left(kept)["pointing"] == 1
    computer.uptime_s = 520
    assert left(kept) == {"sunset": None}


def test_an_end_in_nanoseconds_that_an_old_journal_holds_is_reported_as_none(computer):
    computer.start().set("sunset", "", None, 1.9e18)
    assert left(computer.start()) == {"sunset": None}


def test_a_hold_until_a_time_follows_the_clock(computer):
    kept = computer.start()
    with pytest.raises(RequestError, match="passed 5 s ago"):
        kept.set("sunset", "", None, computer.utc - 5)
    kept.set("sunset", "", 1000, computer.utc + 600)
    computer.utc += 599
    assert left(kept) == {"sunset": 1}
    computer.utc += 1
    assert left(kept) == {}
