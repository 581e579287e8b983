"""What each control command does. Most only change the journal, and the sequencer then acts on the change."""

import re
import secrets
import time
from concurrent.futures import Future

from .. import thresholds
from ..acquisition.journal import Journal, PlanJob
from ..acquisition.sequencer import Sequencer
from ..config.bench import Bench
from ..config.plan import Plan
from ..config.validation import suggestion, validate
from ..errors import DaemonError, RequestError
from ..telemetry import Telemetry
from . import messages

PendingMotion = Future[DaemonError | None]


class Commands:
    """One method for each command. Call them with the journal's lock held.

    A refusal raises `RequestError` or `DaemonError`, with a message that says what the operator can do instead.
    """

    def __init__(self, bench: Bench, journal: Journal, sequencer: Sequencer, telemetry: Telemetry) -> None:
        self._bench, self._journal, self._sequencer, self._telemetry = bench, journal, sequencer, telemetry

    def run(self, request: messages.RunRequest) -> None:
        if request.keep_open and request.queue:
            raise RequestError("a plan that is kept open cannot be queued; start it when the daemon is idle")
        plan = validate(Plan, request.plan)
        # This is no rule of `Plan` itself, which must still read every journal that an earlier release wrote.
        for key, value in plan.pointing or ():
            if value and abs(value) > thresholds.LARGEST_POINTING:
                raise RequestError(f"pointing.{key}: {value:g} is more than a whole turn; check its unit")
        self.start(plan, request.id, keep_open=request.keep_open, queue=request.queue)

    def start(self, plan: Plan, request_id: str, *, keep_open: bool = False, queue: bool = False) -> None:
        """Start or queue a plan. Its run gets a safe file name, which is unique whatever the clock says."""
        journal = self._journal
        self._sequencer.instrument.check(plan)
        if keep_open and plan.repeat != 1:
            raise RequestError("a plan that repeats cannot be kept open; leave out repeat")
        if len(journal.queue) >= thresholds.MOST_QUEUED_PLANS:
            raise DaemonError(f"{thresholds.MOST_QUEUED_PLANS} plans are queued already; wait, or remove some")
        if job := journal.job:
            # The current plan only awaits the recorder, so the new one may follow it.
            if job.ending and not journal.queue:
                journal.amend(paused=False)
            elif not queue:
                ahead = f"{journal.queue[0].name} is next" if job.ending else f"{job.name} is still in hand"
                remedy = "clear the queue" if job.ending else "abort it"
                raise DaemonError(f"{ahead}; wait for it, {remedy}, or queue this plan with --queue")
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", plan.name).strip("-")[:60] or "run"
        name = f"{stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(4)}"
        journal.accept(PlanJob(name=name, plan=plan, keep_open=keep_open), request_id)
        self._telemetry.event("run_queued" if job else "run_started", run=name, steps=plan.length)

    def extend(self, request: messages.ExtendRequest) -> None:
        """Add steps to a plan that is kept open."""
        job = self._open_job()
        if not job.keep_open:
            raise DaemonError(f"{job.name} takes no more steps; start a run with keep_open")
        table = job.plan.as_table()
        plan = validate(Plan, table | {"steps": [*table["steps"], *request.steps]})
        self._sequencer.instrument.check(plan)
        self._journal.accept(job.model_copy(update={"plan": plan}), request.id)

    def finish(self, _: messages.ControlRequest) -> None:
        """Let a plan that is kept open end after its present steps, and an endless one after its present pass."""
        self._journal.amend(keep_open=False, last_pass=self._open_job().length is None)

    def pause(self, _: messages.ControlRequest) -> None:
        self._job()
        self._journal.amend(paused=True)

    def resume(self, _: messages.ControlRequest) -> None:
        self._job()
        self._journal.amend(paused=False)

    def abort(self, request: messages.AbortRequest) -> None:
        """Stop a manual motion, or else end the preview, or else end the current plan."""
        job = self._journal.job
        if request.run and not (job and job.name == request.run):
            raise DaemonError(f"{request.run} is not in hand, so nothing was aborted; see `corsair ctl status`")
        if request.discard and "recorder" not in self._sequencer.alarms():
            raise DaemonError("there is no recorder alarm, so no frame need be discarded; abort without --discard")
        if self._sequencer.cancel_motion() and not (request.run or request.discard):
            return
        if not (request.run or request.discard) and self._sequencer.end_preview():
            return
        job = self._job()
        self._journal.amend(ending=job.ending or "aborted", discard=job.discard or request.discard)

    def remove(self, request: messages.RemoveRequest) -> None:
        if request.run not in (job.name for job in self._journal.queue):
            raise DaemonError(f"{request.run} is not in the queue; `corsair ctl queue` lists it")
        self._drop({request.run})

    def clear(self, _: messages.ControlRequest) -> None:
        self._drop({job.name for job in self._journal.queue})

    def hold(self, request: messages.HoldRequest) -> None:
        self._sequencer.tracker.holds.set(request.name, request.reason, request.for_s, request.until_utc)

    def lift(self, request: messages.LiftRequest) -> None:
        self._sequencer.tracker.holds.lift(request.name)

    def dismiss(self, request: messages.DismissRequest) -> None:
        light_alarms = self._sequencer.light_alarms
        if request.alarm not in (alarms := self._journal.alarms | light_alarms.alarms()):
            lasting = ", ".join(alarms) or "none"
            raise DaemonError(f"most alarms clear only with their cause; those that can be dismissed now: {lasting}")
        self._journal.dismiss(request.alarm)
        light_alarms.dismiss(request.alarm)

    def preview(self, request: messages.PreviewRequest) -> PendingMotion:
        return self._sequencer.start_preview(request.exposure_s)

    def home(self, _: messages.ControlRequest) -> PendingMotion:
        return self._sequencer.start_motion(self._sequencer.instrument.home)

    def move(self, request: messages.MoveRequest) -> PendingMotion:
        instrument, selector = self._sequencer.instrument, self._bench.stages.selector
        for name in request.angles_deg:
            if name in instrument.fixed_deg:
                raise RequestError(f"{name} is fixed at {instrument.fixed_deg[name]:g}°; give [stages.{name}] a driver")
            if name not in instrument.movable:
                raise RequestError(f"{name!r:.40} is not on a stage, {suggestion(name, instrument.movable)}")
        if request.light and not (selector and selector.driver):
            raise RequestError("this bench cannot change the light; add [stages.selector]")
        return self._sequencer.start_motion(lambda: instrument.move(request.angles_deg, request.light))

    def _drop(self, names: set[str]) -> None:
        """Take the named jobs out of the queue."""
        self._journal.note_queue(tuple(job for job in self._journal.queue if job.name not in names))
        for name in sorted(names):
            self._telemetry.event("run_removed", run=name)

    def _job(self) -> PlanJob:
        """Return the current job, or refuse the command if there is none."""
        if self._journal.job is None:
            raise DaemonError("no plan is running; start one with `corsair ctl run PLAN`")
        return self._journal.job

    def _open_job(self) -> PlanJob:
        """Return the current job, or refuse the command if there is none or it is ending."""
        job = self._job()
        if job.ending:
            raise DaemonError(f"{job.name} has {'been ' * (job.ending == 'aborted')}{job.ending}; start another plan")
        return job
