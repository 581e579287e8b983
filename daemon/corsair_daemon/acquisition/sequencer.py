"""What the operator is asked to turn by hand, and which `confirm` is an answer to that."""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from corsair_hardware import DeviceError, SettingError
from corsair_hardware.interfaces import LEFT_ON

from ..config.bench import Bench
from ..errors import DaemonError, RequestError
from ..recording.sender import Sender
from ..status import State
from ..telemetry import Telemetry
from .instrument import BenchInstrument
from .journal import Journal, PlanJob
from .progress import Header, NextFrame, PlanTracker

TOO_NEW_S = 3.0  # nobody reads a prompt and sets a dial in less
_MOST_PEERS = 256


@dataclass
class Prompt:
    id: str
    text: str
    put_at: float
    looked_up: bool = False  # by somebody who connected after it was put


class Prompts:
    """The sequencer puts one prompt at a time, and control answers it.

    A `confirm` with an id answers that prompt and no other. One without is taken for a doubled answer to the last
    prompt if this one is too new to have been carried out, and its sender cannot have read it.
    """

    def __init__(self) -> None:
        self.current: Prompt | None = None
        self._number = 1000 + secrets.randbelow(8000)  # so that an id from before a restart fits nothing
        self._answered_before = False
        self._last_shown: dict[bytes, Prompt | None] = {}  # by connection
        self._lock = threading.Lock()

    def put(self, text: str) -> Prompt:
        with self._lock:
            self._number += 1
            self.current = Prompt(str(self._number), text, time.monotonic())
            return self.current

    def withdraw(self) -> None:
        with self._lock:
            self.current = None

    def note_shown(self, prompt_id: str | None, peer: bytes) -> None:
        """A status with this prompt, or with none, has gone to a connection."""
        with self._lock:
            prompt = self.current if self.current and self.current.id == prompt_id else None
            if prompt and peer not in self._last_shown:  # as by `ctl status`, before `ctl confirm` connects anew
                prompt.looked_up = True
            self._last_shown.pop(peer, None)
            self._last_shown[peer] = prompt
            if len(self._last_shown) > _MOST_PEERS:
                del self._last_shown[next(iter(self._last_shown))]

    def confirm(self, prompt_id: str | None, peer: bytes) -> None:
        with self._lock:
            prompt = self.current
            if prompt is None:
                raise DaemonError("there is nothing to confirm")
            remedy = f"{prompt.text}, and then run `corsair ctl confirm {prompt.id}`"
            if prompt_id not in (None, prompt.id):
                raise DaemonError(f"prompt {prompt_id} is not the one that is open. {remedy}")
            if prompt_id is None and self._may_be_doubled(prompt, peer):
                raise DaemonError(f"the last prompt has been confirmed already, and there is a new one. {remedy}")
            self.current, self._answered_before = None, True

    def _may_be_doubled(self, prompt: Prompt, peer: bytes) -> bool:
        was_read = prompt.looked_up or self._last_shown.get(peer) is prompt
        return self._answered_before and not was_read and time.monotonic() - prompt.put_at < TOO_NEW_S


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
        self.instrument = BenchInstrument(bench, folder, self._tick, self._ask_operator)
        self.state: State = "starting"
        self.prompts = Prompts()
        self.tracker = PlanTracker(bench.daemon, self.instrument, journal, sender, telemetry)
        self.exposures = 0
        self.alive_at = time.monotonic()
        self._journal, self._sender, self._telemetry = journal, sender, telemetry
        self._wake = wake
        self._stop = threading.Event()
        self._give_up: Callable[[], bool] = lambda: False
        self._motion: tuple[Callable[[], None], Future[DaemonError | None]] | None = None
        self._fault: str | None = None
        self._retry_at, self._retry_s = 0.0, _FIRST_RETRY_S
        self._gap = True
        self._busy_at = self._exposure_s = 0.0

    def alarms(self) -> dict[str, str]:
        alarms = {"device": self._fault, "recorder": self._sender.problem, "disk": self.tracker.disk_alarm}
        return {name: text for name, text in alarms.items() if text}

    def start_motion(self, action: Callable[[], None]) -> Future[DaemonError | None]:
        """Home or move on request, unless a plan is using the motors. The result is the failure, if any."""
        job = self._journal.job
        if job and self.tracker.uses_motors(job):
            raise DaemonError(f"{job.name} is using the motors; pause or abort it first")
        if self._motion:
            raise DaemonError("the motors are still moving; wait, or abort")
        outcome: Future[DaemonError | None] = Future()
        self._motion = action, outcome
        return outcome

    def cancel_motion(self) -> bool:
        motion = self._motion
        return motion is not None and motion[1].cancel()

    def serve(self, stop: threading.Event) -> None:
        self._stop = stop
        with self.instrument.devices:
            while not stop.is_set():
                self._wake.clear()
                self._give_up, self._exposure_s = lambda: False, 0.0
                self._mark_alive()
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
        if self._motion:
            return self._run_motion(*self._motion)
        if job:
            self.tracker.tell_recorder(job)
        if job and (job.ending or (sender.ack and sender.ack.ending)):
            return self._finish(job)
        if job and job.paused:
            return "paused"
        if not (header := self.instrument.header):
            if time.monotonic() < self._retry_at:
                return "degraded"
            self._connect()
            return None
        if job:
            return self._work(job, header)
        self._note_recovery()
        return "idle"

    def _work(self, job: PlanJob, header: Header) -> State | None:
        due = self.tracker.next_frame(job, header)
        if isinstance(due, NextFrame):
            self._take(job.name, due)
            return None
        if due in ("waiting", "on_hold", "finishing"):  # no frame is coming that could show the devices well again
            self._note_recovery()
        return self._finish(job) if due == "finishing" else due

    def _take(self, name: str, due: NextFrame) -> None:
        self._give_up = self._plan_is_stopped
        self._enter("degraded" if self._fault else "running")
        self._exposure_s = due.setting.exposure_s
        self._mark_alive()
        interrupted = self._gap and due.setting.place_in_cycle > 0
        frame, record = self.instrument.take(due.step, due.setting, due.following, interrupted, self._watch)
        if self.tracker.hold_was_set:  # at the last moment, or with a detector that cannot be stopped
            raise _Interrupted
        pixels = frame.pixels.astype(frame.pixels.dtype.newbyteorder("<"), copy=False)
        self.tracker.send_frame(due, record, pixels)
        self._gap = False
        self.exposures += 1
        self._telemetry.show(name, due.step, pixels)
        self._note_recovery()

    def _finish(self, job: PlanJob) -> State | None:
        with self._journal.lock:  # so that no status shows a run that has ended beside its old state
            if not self.tracker.close(job):
                return "finishing"
            if not self._journal.job:
                self._enter("degraded" if self._fault else "idle")
        return None

    def _run_motion(self, action: Callable[[], None], outcome: Future[DaemonError | None]) -> State | None:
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
            self._motion = None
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
        if isinstance(error, SettingError) and self.tracker.fail(error, pause_the_queue=while_connecting):
            self._retry_at = 0.0
        return "degraded"

    def _note_recovery(self) -> None:
        self._fault, self._retry_s = None, _FIRST_RETRY_S

    def _rest(self, state: State) -> None:
        self._sender.flush()
        if state != "held" or self.alarms() or time.monotonic() - self._busy_at > _GAP_S:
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
                "frames_kept" if self._sender.spool_backlog() else "frames_to_retake", "warning", count=count
            )

    def _enter(self, state: State) -> None:
        if state != self.state:
            self.state = state
            self._telemetry.event("state", state=state)

    def _plan_is_stopped(self) -> bool:
        job = self._journal.job
        return job is None or job.paused or job.ending is not None or self.tracker.hold_was_set

    def _mark_alive(self) -> None:
        self.alive_at = time.monotonic() + self._exposure_s  # which may follow without another sign

    def _tick(self) -> None:
        self._mark_alive()
        if self._stop.is_set() or self._give_up():
            raise _Interrupted

    def _watch(self, left_s: float) -> None:
        """An exposure outlasts a pause, and a stop if it is nearly over."""
        job = self._journal.job
        if (job and job.ending) or self.tracker.hold_was_set or (self._stop.is_set() and left_s > _WORTH_FINISHING_S):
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
