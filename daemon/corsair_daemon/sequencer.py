"""The thread that owns the devices and carries out the journal's plan, whatever goes wrong."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from corsair_hardware import DeviceError, SettingError
from corsair_hardware.interfaces import LEFT_ON

from .bench import Bench
from .errors import DaemonError, RequestError
from .headers import Header, needs_new_darks, needs_new_part
from .holds import Holds
from .instrument import Instrument
from .journal import Job, Journal
from .os_text import escape
from .parcels import FRAME_OVERHEAD_BYTES, Parcel
from .plan import Setting
from .prompts import Prompts
from .schedule import Schedule
from .sender import Sender
from .status import Run, State
from .telemetry import Telemetry

_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 10.0
_GAP_S = 1.0  # a wait for the recorder that is shorter than this is no interruption
_DRAIN_S = 15.0
_WORTH_FINISHING_S = 5.0  # a stop waits for an exposure that has no more than this left


class _Interrupted(Exception):
    """A motion or an exposure was given up on purpose."""


class Sequencer:
    """Does one thing at a time in `serve`, and decides afresh after each. Other threads only set wishes."""

    def __init__(
        self, bench: Bench, folder: Path, journal: Journal, sender: Sender, telemetry: Telemetry, wake: threading.Event
    ) -> None:
        self.instrument = Instrument(bench, folder, self._tick, self._ask_operator)
        self.state: State = "starting"
        self.prompts = Prompts()
        self.holds = Holds(journal, telemetry)
        self.exposures = 0
        self.alive_at = time.monotonic()
        self._bench, self._journal, self._sender, self._telemetry = bench, journal, sender, telemetry
        self._wake = wake
        self._stop = threading.Event()
        self._give_up: Callable[[], bool] = lambda: False
        self._errand: tuple[Callable[[], None], Future[DaemonError | None]] | None = None
        self._fault: str | None = None
        self._retry_at, self._retry_s = 0.0, _FIRST_RETRY_S
        self._opened: tuple[object, ...] = ()
        self._schedule: Schedule | None = None
        self._step = self._holds_seen = 0
        self._gap = True
        self._busy_at = self._exposure_s = 0.0

    def alarms(self) -> dict[str, str]:
        alarms = {"device": self._fault, "recorder": self._sender.problem, "disk": self._disk_alarm()}
        return {name: text for name, text in alarms.items() if text}

    def progress(self, job: Job) -> Run:
        """Call it with the journal's lock held."""
        receipt = self._sender.receipt
        path, stored = (receipt.path, receipt.stored) if receipt else (None, 0)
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

    def start_errand(self, action: Callable[[], None]) -> Future[DaemonError | None]:
        """Home or move on request, unless a plan is using the motors. The result is the failure, if any."""
        job = self._journal.job
        if job and not (job.paused or job.ending or (job.keep_open and self._step == job.length)):
            raise DaemonError(f"{job.name} is using the motors; pause or abort it first")
        if self._errand:
            raise DaemonError("the motors are still moving; wait, or abort")
        outcome: Future[DaemonError | None] = Future()
        self._errand = action, outcome
        return outcome

    def cancel_errand(self) -> bool:
        errand = self._errand
        return errand is not None and errand[1].cancel()

    def serve(self, stop: threading.Event) -> None:
        self._stop = stop
        with self.instrument.devices:
            while not stop.is_set():
                self._wake.clear()
                self._give_up, self._exposure_s = lambda: False, 0.0
                self._show_life()
                try:
                    rest = self._advance()
                except _Interrupted:
                    rest, self._gap = None, True
                except DeviceError as error:
                    rest = self._note_fault(error)
                if rest:
                    self._rest(rest)
                else:
                    self._busy_at = time.monotonic()
            self.state = "stopping"
            self.instrument.rest()
            self._drain()

    def _advance(self) -> State | None:
        """Do the next thing, or name the state in which there is nothing to do."""
        job, sender = self._journal.job, self._sender
        if self._errand:
            return self._run_errand(*self._errand)
        if job and job.header and self._opened != (job.header, job.plan):
            self._opened = job.header, job.plan
            limit = self._bench.daemon.frames_per_run
            sender.open(name=job.name, plan=job.plan.as_table(), frames_per_run=limit, **job.header)
        if job and (job.ending or (sender.receipt and sender.receipt.ending)):
            return self._finish(job)
        if job and job.paused:
            return "paused"
        if not self.instrument.header:
            if time.monotonic() < self._retry_at:
                return "degraded"
            self._connect()
            return None
        if job:
            return self._work(job)
        self._note_recovery()
        return "idle"

    def _work(self, job: Job) -> State | None:
        sender, instrument = self._sender, self.instrument
        schedule = self._schedule
        if not schedule or schedule.plan is not job.plan or schedule.detours is not job.detours:
            try:  # the bench file may have changed since the plan was accepted
                instrument.check(job.plan)
            except RequestError as error:
                self._fail(error)
                return None
            schedule = self._schedule = Schedule(job.plan, instrument.fixed_deg, job.detours)
        if not job.header:
            self._journal.amend(header=instrument.header)
            return None
        if not sender.receipt:
            return "held"
        step = self._step = max(self._step, sender.next_step)
        if step == schedule.length:
            self._note_recovery()
            return "waiting" if job.keep_open else self._finish(job)

        if instrument.header and needs_new_part(job.header, instrument.header):
            if sender.backlog_frames:  # they belong in the run that describes the devices that took them
                return "held"
            self._begin_part(job.name, job.header, instrument.header, schedule)
            return None

        setting = schedule.setting(step)
        if self._hold_has_come():
            self._holds_seen = self.holds.times_set
            if setting.place_in_cycle:
                self._journal.amend(detours=schedule.begin_afresh(step, sender.receipt.stored))
                return None
            self._note_recovery()
            return "on_hold" if self.holds.stand else None
        # Wait for room before a cycle rather than within it, unless the cycle is larger than the buffer.
        size = instrument.frame_bytes + FRAME_OVERHEAD_BYTES
        if size * setting.left_in_cycle <= sender.budget_bytes:
            size *= setting.left_in_cycle
        if not sender.has_room(size) or (setting.place_in_cycle == 0 and self._disk_alarm()):
            return "held"
        self._take(job.name, step, setting, schedule)
        return None

    def _begin_part(self, name: str, before: Header, now: Header, schedule: Schedule) -> None:
        """A run's attributes hold for all its frames, so the next run needs whole cycles and darks of its own."""
        step, new_detector = self._step, needs_new_darks(before, now)
        if new_detector and (lacking := schedule.exposures_without_darks(step)):
            self._journal.raise_alarm(
                "darks",
                f"the detector or its settings changed at step {step} of {name}, which had not yet taken darks of "
                f"{', '.join(f'{seconds:g}' for seconds in lacking)} s; see that there are darks for either setting",
            )
        detours = schedule.begin_afresh(step, stored=step, with_darks=new_detector)
        self._journal.amend(header=now, detours=detours)
        self._telemetry.event("setup_changed", run=name, step=step, detector=new_detector)

    def _take(self, name: str, step: int, setting: Setting, schedule: Schedule) -> None:
        self._give_up = self._plan_is_stopped
        self._enter("degraded" if self._fault else "running")
        self._exposure_s = setting.exposure_s
        self._show_life()
        interrupted = self._gap and setting.place_in_cycle > 0
        frame, record = self.instrument.take(step, setting, schedule.following(step), interrupted, self._watch)
        if self._hold_has_come():  # at the last moment, or with a detector that cannot be stopped
            raise _Interrupted
        pixels = frame.pixels.astype(frame.pixels.dtype.newbyteorder("<"), copy=False)
        self._sender.put(Parcel(step, record, pixels.tobytes(), setting.left_in_cycle == 1, schedule.may_split(step)))
        self._step, self._gap = step + 1, False
        self.exposures += 1
        self._telemetry.show(name, step, pixels)
        self._note_recovery()

    def _finish(self, job: Job) -> State | None:
        sender = self._sender
        ending = sender.receipt.ending if sender.receipt else None
        if job.header and not ending and not job.discard:
            sender.end(job.ending or "completed")
            return "finishing"
        with self._journal.lock:
            run = replace(
                self.progress(job), paused=False, closing=False, ending=ending or job.ending, reason=job.reason
            )
            if run.ending == "failed" and self._journal.queue:  # the status is about to show another
                self._journal.raise_alarm("plan", f"{run.name} failed: {run.reason}")
            if sender.backlog_frames:
                self._telemetry.event("frames_discarded", "warning", run=run.name, count=sender.backlog_frames)
            self._journal.close(run)
            sender.forget()
            self._opened, self._schedule, self._step = (), None, 0
            if not (following := self._journal.job):
                self._enter("degraded" if self._fault else "idle")
        self._telemetry.event("run_ended", run=run.name, ending=run.ending, stored=run.stored, reason=run.reason)
        if following:
            self._telemetry.event("run_started", run=following.name, steps=following.length)
        return None

    def _run_errand(self, action: Callable[[], None], outcome: Future[DaemonError | None]) -> State | None:
        self._give_up, self._gap = outcome.cancelled, True
        self._sender.flush()
        failure: DaemonError | None = None
        try:
            if not self.instrument.header:
                self._connect()
            self._enter("moving")
            action()
        except _Interrupted:
            failure = DaemonError("the motion was stopped")
        except SettingError as error:
            failure = RequestError(error)
        except DeviceError as error:
            failure = DaemonError(error)
            self._note_fault(error)
        with self._journal.lock:  # commands run under it, so none can cancel the errand now
            self._errand = None
            if outcome.set_running_or_notify_cancel():
                outcome.set_result(failure)
        return None

    def _connect(self) -> None:
        self._enter("degraded" if self._fault else "homing")
        self.instrument.connect()
        if left_on := self.instrument.devices.detector.identity.get(LEFT_ON):
            self._telemetry.event(LEFT_ON, "warning", features=left_on)

    def _note_fault(self, error: DeviceError) -> State:
        self._fault, while_connecting = str(error), not self.instrument.header
        self.instrument.forget()
        self._retry_at = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
        # A fault of the bench file would fail every plan in the queue, one after the other.
        if isinstance(error, SettingError) and self._fail(error, pause_the_queue=while_connecting):
            self._retry_at = 0.0
        return "degraded"

    def _fail(self, error: Exception, *, pause_the_queue: bool = False) -> bool:
        """Returns whether there was a plan to fail."""
        with self._journal.lock:
            job = self._journal.job
            if not job or job.ending:
                return False
            self._journal.amend(ending="failed", reason=escape(str(error)), paused=job.paused or pause_the_queue)
            return True

    def _note_recovery(self) -> None:
        self._fault, self._retry_s = None, _FIRST_RETRY_S

    def _disk_alarm(self) -> str | None:
        free, reserve_mb = self._sender.disk_free_bytes, self._bench.daemon.min_free_mb
        if free is not None and free < reserve_mb * 1e6:
            return f"less than {reserve_mb:g} MB is free; acquisition goes on when there is room"
        return None

    def _rest(self, state: State) -> None:
        self._sender.flush()
        is_blocked = self._fault or self._sender.problem or self._disk_alarm()
        if state != "held" or is_blocked or time.monotonic() - self._busy_at > _GAP_S:
            self._gap = True
            self.instrument.rest()
            self._enter(state)
        self._wake.wait(0.1)

    def _drain(self) -> None:
        self._sender.flush()
        deadline = time.monotonic() + _DRAIN_S
        while self._sender.backlog_frames and time.monotonic() < deadline:
            self.alive_at = time.monotonic()
            time.sleep(0.02)
        if count := self._sender.backlog_frames:
            self._telemetry.event(
                "frames_kept" if self._sender.shelve() else "frames_to_retake", "warning", count=count
            )

    def _enter(self, state: State) -> None:
        if state != self.state:
            self.state = state
            self._telemetry.event("state", state=state)

    def _plan_is_stopped(self) -> bool:
        job = self._journal.job
        return job is None or job.paused or job.ending is not None or self._hold_has_come()

    def _hold_has_come(self) -> bool:
        return self.holds.stand or self.holds.times_set != self._holds_seen

    def _show_life(self) -> None:
        self.alive_at = time.monotonic() + self._exposure_s  # which may follow without another sign

    def _tick(self) -> None:
        self._show_life()
        if self._stop.is_set() or self._give_up():
            raise _Interrupted

    def _watch(self, left_s: float) -> None:
        """An exposure outlasts a pause, and a stop if it is nearly over."""
        job = self._journal.job
        if (job and job.ending) or self._hold_has_come() or (self._stop.is_set() and left_s > _WORTH_FINISHING_S):
            raise _Interrupted

    def _ask_operator(self, instruction: str) -> None:
        before, prompt = self.state, self.prompts.put(instruction)
        self._enter("prompting")
        self._telemetry.event("prompt", text=instruction, prompt_id=prompt.id)
        try:
            while self.prompts.current:
                self._wake.wait(0.1)
                self._wake.clear()
                self._tick()
        finally:
            self.prompts.withdraw()
        self._enter(before)
