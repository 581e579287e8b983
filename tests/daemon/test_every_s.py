"""Steps with `every_s`: the real tracker and journal, on a clock that the test sets and a recorder that it plays."""

import time
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rig import cycles, darks, load, plan

from corsair_daemon import RequestError
from corsair_daemon.acquisition import countdown, journal
from corsair_daemon.acquisition.progress import NextFrame, PlanTracker
from corsair_daemon.config.bench import DaemonSettings
from corsair_daemon.config.plan import Plan
from corsair_daemon.config.validation import validate

QUIET = SimpleNamespace(event=lambda *_, **__: None)


def header(gain_db=0):
    setup = {"bench": {"detector": {"gain_db": gain_db}}, "devices": {"detector": {}}}
    return {"shape": [1, 1], "dtype": "uint16", "setup": setup}


class Flight:
    """A plan whose frames take a second each. `frames` holds each one's start, table and whether a run may begin."""

    def __init__(self, table):
        self.table, self.header = table, header()
        self.uptime_s, self.offset_s, self.boot = 0, 2e9, "first"
        self.frames, self.saved, self.writes, self.unstored = [], None, 0, 0

    @contextmanager
    def running(self):
        clocks = {"time": lambda: self.uptime_s + self.offset_s, "clock_gettime": lambda _: self.uptime_s}
        with (
            patch.object(countdown, "time", SimpleNamespace(CLOCK_BOOTTIME=time.CLOCK_BOOTTIME, **clocks)),
            patch.object(countdown, "_boot_id", lambda: self.boot),
            patch.object(journal.RedundantFile, "write", lambda _, content: self._save(content)),
            patch.object(journal, "_recover", lambda _: journal._JournalState.model_validate_json(self.saved)),
        ):
            self.saved = '{"format": 2}'
            self.restart()
            self.journal.accept(journal.PlanJob(name="flight", plan=Plan.model_validate(self.table)), "1")
            yield self

    def _save(self, content):
        self.saved, self.writes = content, self.writes + 1

    def restart(self, lost=0):
        del self.frames[len(self.frames) - lost :]
        self.journal = journal.Journal(Path("unused.json"), lambda: True)
        self.sender = SimpleNamespace(backlog_frames=0, budget_bytes=0, disk_free_bytes=None, has_room=bool)
        instrument = SimpleNamespace(check=bool, fixed_deg={}, frame_bytes=1)
        self.tracker = PlanTracker(DaemonSettings(), instrument, self.journal, self.sender, QUIET)

    def take(self, frames):
        """Take frames, and return None, or the state in which the plan stopped short of that."""
        for _ in range(frames):
            self.sender.next_step = len(self.frames)
            self.sender.ack = SimpleNamespace(stored=max(len(self.frames) - self.unstored, 0))
            self.tracker.save_timers()
            while (due := self.tracker.next_frame(self.journal.job, self.header)) in (None, "waiting"):
                self.uptime_s += due == "waiting"
            if not isinstance(due, NextFrame):
                return due
            self.frames.append((self.uptime_s, due.setting.table, due.may_split))
            self.uptime_s += 1
        return None

    @property
    def tables(self):
        return "".join(str(table) for _, table, _ in self.frames)


def by_the_manual(tables, repeat):
    """Yield what `Flight.frames` should hold, by walking through the passes as the manual describes them."""
    now, began = 0, {}

    def is_due(number):
        return number not in began or now - began[number] >= (tables[number - 1][1] or 0)

    for this_pass in count(1) if repeat == "forever" else range(1, repeat + 1):
        may_split = repeat == "forever"
        for number, (length, _) in enumerate(tables, 1):
            while not any(map(is_due, range(1, len(tables) + 1))) and (number == 1 or this_pass != repeat):
                now += 1
            if is_due(number):
                began[number] = now
                for _ in range(length):
                    yield now, number, may_split
                    now, may_split = now + 1, False


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    tables=st.lists(st.tuples(st.integers(1, 3), st.none() | st.integers(1, 15)), min_size=1, max_size=4),
    repeat=st.sampled_from([1, 2, 5, "forever"]),
    restarts=st.lists(st.tuples(st.integers(0, 12), st.sampled_from([-1e7, 0, 1e7])), max_size=4),
)
def test_frames_are_those_of_the_manual_through_restarts_and_steps_of_the_clock(tables, repeat, restarts):
    steps = [darks(length) | {"every_s": every_s} for length, every_s in tables]
    with Flight(plan(*steps, repeat=repeat)).running() as flight:
        for frames, step_s in restarts:
            flight.take(frames)
            flight.offset_s += step_s
            flight.restart()
        ending = flight.take(61 - len(flight.frames))
    assert flight.frames == list(islice(by_the_manual(tables, repeat), 61))
    assert (ending, flight.journal.job.length) == (
        (None, None) if repeat == "forever" else ("finishing", len(flight.frames))
    )


CALIBRATING = plan(darks(2) | {"every_s": 10}, cycles(1, pol_wp_deg=[0, 45]), repeat="forever")


@pytest.mark.parametrize(("lost", "then"), [(1, "122222"), (2, "112222"), (4, "112222")])
def test_a_step_whose_first_frame_a_crash_has_lost_has_not_begun(lost, then):
    with Flight(CALIBRATING).running() as flight:
        flight.unstored = 4
        flight.take(12)
        assert flight.tables == "112222222211"
        flight.restart(lost)
        flight.take(6)
    assert flight.tables[-6:] == then


@pytest.mark.parametrize(("clock_s", "due_at"), [(50, 950), (-1e9, 1000), (1e9, 604)])
def test_across_a_boot_only_the_system_clock_tells_how_long_the_computer_was_off(clock_s, due_at):
    """With a clock that has gone back, the time since the timer was saved, at 60 s or less, is not counted either."""
    with Flight(CALIBRATING | {"steps": [darks(2) | {"every_s": 1000}, darks(2)]}).running() as flight:
        flight.take(604)
        assert flight.writes < 15  # not one for each pass
        flight.boot, flight.offset_s = "second", flight.offset_s + clock_s
        flight.restart()
        flight.take(500)
    assert 0 <= flight.tables.index("1", 2) - due_at <= (60 if clock_s < 0 else 0)


def test_a_hold_cuts_a_timed_cycle_and_a_new_detector_makes_all_due():
    with Flight(plan(darks(1), cycles(1, pol_wp_deg=[0, 45], every_s=6), repeat="forever")).running() as flight:
        flight.take(8)
        flight.tracker.holds.times_set += 1
        flight.take(3)
        assert flight.tables == "12211112221"
        flight.header = header(gain_db=6)
        flight.take(4)
    assert flight.tables[11:] == "2211"


@pytest.mark.parametrize(("accepted", "refused"), [(1e-3, 0), (366 * 86_400, 366 * 86_400 + 1), (1, True)])
def test_the_range_of_every_s(accepted, refused):
    validate(Plan, plan(darks(1) | {"every_s": accepted}))
    with pytest.raises(RequestError, match=r"steps\[1\].every_s"):
        validate(Plan, plan(darks(1) | {"every_s": refused}))


def test_a_plan_with_nothing_due_waits_and_can_be_finished(rig):
    rig.client.run(plan(darks(3) | {"every_s": 3600}, repeat="forever"))
    rig.until(lambda status: status.state == "waiting" and status.run.stored == 3)
    run = load(rig.client.finish().path)
    assert (run.sizes["frame"], run.ending, run.plan["steps"][0]["every_s"]) == (3, "completed", 3600)
