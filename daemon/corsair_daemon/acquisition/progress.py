"""Tracking how far the current plan has come, and deciding what it needs next. No device is driven here.

A *header* is the description of the frames, bench and devices that a run stores in its attributes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from .. import thresholds
from ..config.bench import DaemonSettings
from ..config.plan import Setting
from ..errors import RequestError
from ..os_text import escape
from ..recording.sender import Sender
from ..recording.spool import FramePacket
from ..status import Run, State
from ..telemetry import Pixels, Telemetry
from .countdown import ClockReading
from .holds import Holds
from .instrument import BenchInstrument
from .journal import Journal, PlanJob, StepTimer
from .schedule import Schedule

Header = dict[str, Any]


def needs_new_part(before: Header, now: Header) -> bool:
    """Return whether the instrument has changed, so that further frames need a new run. A new name is no change."""
    return _nameless(before) != _nameless(now)


def needs_new_darks(before: Header, now: Header) -> bool:
    """Return whether the detector or its settings have changed. Keys that only one header has are ignored."""
    old, new = _detector(before), _detector(now)
    return any(old[key] != new[key] for key in old.keys() & new.keys())


def _nameless(header: Header) -> Header:
    """Return a header without the bench's name."""
    setup = header["setup"]
    return header | {"setup": setup | {"bench": setup["bench"] | {"name": None}}}


def _detector(header: Header) -> dict[tuple[str, str], Any]:
    """Return all that a header says about the detector, as one flat dictionary."""
    setup = header["setup"]
    tables = {
        "frames": {"shape": header["shape"], "dtype": header["dtype"]},
        "settings": setup["bench"]["detector"],
        "identity": setup["devices"]["detector"],
    }
    return {(name, key): value for name, table in tables.items() for key, value in table.items()}


class NextFrame(NamedTuple):
    """The frame to take now, with the setting that follows it and whether a new run may start with it."""

    step: int
    setting: Setting
    following: Setting | None
    may_split: bool


class PlanTracker:
    """Keeps the current plan's position, decides whether a frame may be taken, and passes frames to the sender.

    It belongs to the sequencer's thread. Others may call `save_timers`, and `progress` and `uses_motors` while they
    hold the journal's lock.
    """

    def __init__(
        self,
        settings: DaemonSettings,
        instrument: BenchInstrument,
        journal: Journal,
        sender: Sender,
        telemetry: Telemetry,
    ) -> None:
        self.holds = Holds(journal, telemetry)
        self._settings, self._instrument = settings, instrument
        self._journal, self._sender, self._telemetry = journal, sender, telemetry
        self._opened: tuple[object, ...] = ()
        self._schedule: Schedule | None = None
        self._step = self._holds_seen = 0

    @property
    def disk_alarm(self) -> str | None:
        free, reserve_mb = self._sender.disk_free_bytes, self._settings.min_free_mb
        if free is not None and free < reserve_mb * 1e6:
            return f"less than {reserve_mb:g} MB is free; acquisition goes on when there is room"
        return None

    @property
    def hold_was_set(self) -> bool:
        """Whether a hold is set now, or has been set since the last frame was chosen."""
        return self.holds.any_set or self.holds.times_set != self._holds_seen

    def progress(self, job: PlanJob) -> Run:
        """Describe the current job for the status."""
        ack = self._sender.ack
        path, stored = (ack.path, ack.stored) if ack else (None, 0)
        return Run(
            name=job.name,
            plan=job.plan.name,
            path=path,
            steps=job.length,
            taken=max(self._step, stored),
            stored=stored,
            keep_open=job.keep_open,
            paused=job.paused and not job.ending,
            closing=job.ending is not None,
        )

    def uses_motors(self, job: PlanJob) -> bool:
        """Return whether the job may move the motors, so that a manual motion must be refused."""
        return not (job.paused or job.ending or (job.keep_open and self._step == job.length))

    def tell_recorder(self, job: PlanJob) -> None:
        """Open the job's run on the recorder, or open it again if the job's header or plan has changed."""
        if job.header and self._opened != (job.header, job.plan):
            self._opened = job.header, job.plan
            limit = self._settings.frames_per_run
            self._sender.open(name=job.name, plan=job.plan.as_table(), frames_per_run=limit, **job.header)

    def next_frame(self, job: PlanJob, header: Header) -> NextFrame | State | None:
        """Decide what the job needs next from the devices that `header` describes.

        Return the frame to take, or the state to wait in, or None if the job has changed and the caller should ask
        again.
        """
        sender = self._sender
        if not (schedule := self._schedule_of(job)):
            return None
        if not job.header:
            self._journal.amend(header=header)
            return None
        if not (ack := sender.ack):
            return "held"
        step = self._step = max(self._step, sender.next_step)
        if schedule.is_timed:
            if self._forget_unstored(job, step):
                return None
            if (detours := schedule.to_due_table(step, ack.stored, job.is_due)) is None:
                return "finishing" if job.last_pass else "waiting"
            if detours is not schedule.detours:
                self._journal.amend(detours=detours)
                return None
        if step == schedule.length:
            return "waiting" if job.keep_open else "finishing"
        if job.last_pass and step and schedule.may_split(step):
            return "finishing"
        if needs_new_part(job.header, header):
            # Buffered frames must first reach the run that describes the devices that took them.
            if sender.backlog_frames:
                return "held"
            self._begin_part(job.name, job.header, header, schedule)
            return None

        setting = schedule.setting(step)
        if self.hold_was_set:
            self._holds_seen = self.holds.times_set
            if setting.place_in_cycle:
                self._journal.amend(detours=schedule.begin_afresh(step, ack.stored))
            return "on_hold" if self.holds.any_set else None
        if not self._has_room(setting):
            return "held"
        if schedule.is_timed and (table := schedule.timed_table_begun_by(step)) is not None:
            timer = StepTimer(noted=ClockReading.now(), left_s=job.plan.steps[table].every_s, step=step)
            self._journal.amend(timers=job.timers | {table: timer})
        return NextFrame(step, setting, schedule.following(step), schedule.may_split(step))

    def save_timers(self) -> None:
        """Save the time until each table with ``every_s`` is due, if the last saving is stale. Call it often."""
        job, now = self._journal.job, ClockReading.now()
        if job and any(timer.is_stale(now) for timer in job.timers.values()):
            with self._journal.lock:
                if job is self._journal.job:
                    self._journal.amend(timers={table: timer.at(now) for table, timer in job.timers.items()})

    def send_frame(self, due: NextFrame, record: bytes, pixels: Pixels) -> None:
        """Pass a frame that has been taken to the sender, and advance to the next step."""
        self._sender.put(FramePacket(due.step, record, pixels.tobytes(), due.setting.left_in_cycle == 1, due.may_split))
        self._step = due.step + 1

    def fail(self, error: Exception, *, pause_the_queue: bool = False) -> bool:
        """Mark the current plan as failed, and return whether there was one that had not already ended."""
        with self._journal.lock:
            job = self._journal.job
            if not job or job.ending:
                return False
            self._journal.amend(ending="failed", reason=escape(str(error)), paused=job.paused or pause_the_queue)
            return True

    def close(self, job: PlanJob) -> bool:
        """End a job and go on to the next. The caller must hold the journal's lock.

        Return False, to be called again, while the recorder has yet to close the job's run.
        """
        sender, journal, event = self._sender, self._journal, self._telemetry.event
        ending = sender.ack.ending if sender.ack else None
        if job.header and not ending and not job.discard:
            sender.end(job.ending or "completed")
            return False
        run = replace(self.progress(job), paused=False, closing=False, ending=ending or job.ending, reason=job.reason)
        # The status is about to show the next plan, which would hide this failure.
        if run.ending == "failed" and journal.queue:
            journal.raise_alarm("plan", f"{run.name} failed: {run.reason}")
        if sender.backlog_frames:
            event("frames_discarded", "warning", run=run.name, count=sender.backlog_frames)
        journal.close(run)
        sender.forget()
        self._opened, self._schedule, self._step = (), None, 0
        event("run_ended", run=run.name, ending=run.ending, stored=run.stored, reason=run.reason)
        if following := journal.job:
            event("run_started", run=following.name, steps=following.length)
        return True

    def _schedule_of(self, job: PlanJob) -> Schedule | None:
        """Return the job's schedule, or fail the job and return None if the bench cannot carry it out.

        The plan was checked when it was accepted, but the bench file may have changed since.
        """
        if not self._schedule or self._schedule.plan is not job.plan or self._schedule.detours is not job.detours:
            try:
                self._instrument.check(job.plan)
            except RequestError as error:
                self.fail(error)
                return None
            self._schedule = Schedule(job.plan, self._instrument.fixed_deg, job.detours)
        return self._schedule

    def _forget_unstored(self, job: PlanJob, step: int) -> bool:
        """Forget the detours and timers after `step`, whose frames a crash has lost. Return whether there were any.

        A table whose first frame was lost has not begun, and is due.
        """
        detours = tuple(detour for detour in job.detours if detour.step <= step)
        timers = {table: timer for table, timer in job.timers.items() if timer.step <= step}
        if found := (len(detours), len(timers)) != (len(job.detours), len(job.timers)):
            self._journal.amend(detours=detours, timers=timers)
        return found

    def _begin_part(self, name: str, before: Header, now: Header, schedule: Schedule) -> None:
        """Start a new run after a change of the instrument, since a run's attributes must hold for all its frames.

        An unfinished cycle is taken again there, and so are the darks if the detector has changed. A new detector also
        makes every table with ``every_s`` due, since those may hold its darks and its calibration.
        """
        step, new_detector = self._step, needs_new_darks(before, now)
        if new_detector and (lacking := schedule.exposures_without_darks(step)):
            self._journal.raise_alarm(
                "darks",
                f"the detector or its settings changed at step {step} of {name}, which had not yet taken darks of "
                f"{', '.join(f'{seconds:g}' for seconds in lacking)} s; see that there are darks for either setting",
            )
        detours = schedule.begin_afresh(step, stored=step, with_darks=new_detector)
        self._journal.amend(header=now, detours=detours, **({"timers": {}} if new_detector else {}))
        self._telemetry.event("setup_changed", run=name, step=step, detector=new_detector)

    def _has_room(self, setting: Setting) -> bool:
        """Return whether the buffer and the disk have room for the next frame.

        Room is required for the rest of the cycle, so that any wait comes between cycles. A cycle that is larger than
        the whole buffer goes frame by frame.
        """
        size = self._instrument.frame_bytes + thresholds.FRAME_OVERHEAD_BYTES
        if size * setting.left_in_cycle <= self._sender.budget_bytes:
            size *= setting.left_in_cycle
        return self._sender.has_room(size) and not (setting.place_in_cycle == 0 and self.disk_alarm)
