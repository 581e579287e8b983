"""The sequencer, which is the thread that drives the devices, and its prompts for hand-turned stages."""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from corsair_hardware import DeviceError, Frame, SettingError
from corsair_hardware.interfaces import LEFT_ON

from .. import thresholds
from ..config.bench import Bench
from ..config.plan import Setting
from ..errors import DaemonError, RequestError
from ..recording.sender import Sender
from ..status import FrameSummary, State
from ..telemetry import Telemetry
from .instrument import BenchInstrument
from .journal import Journal, PlanJob
from .monitor import LightAlarms, ModulationCurve, summarize_frame
from .preview import Preview
from .progress import Header, NextFrame, PlanTracker


@dataclass
class Prompt:
    """An instruction to the operator, such as to turn a stage by hand."""

    id: str
    text: str
    put_at: float
    looked_up: bool = False  # Whether a client that connected after the prompt appeared has seen it.


class Prompts:
    """The open prompt, which the sequencer puts and a ``confirm`` command answers.

    A ``confirm`` with an id answers that prompt and no other. One without an id might be a repeated answer to the
    previous prompt. It is therefore refused if the open prompt is too new to have been carried out, and its sender
    cannot have read it.
    """

    def __init__(self) -> None:
        self.current: Prompt | None = None
        self._number = 1000 + secrets.randbelow(8000)  # A random start keeps an id from before a restart from matching.
        self._answered_before = False
        self._last_shown: dict[bytes, Prompt | None] = {}  # The prompt that each connection saw last.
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
        """Note that the connection `peer` has been sent a status with this prompt, or with none."""
        with self._lock:
            prompt = self.current if self.current and self.current.id == prompt_id else None
            # A person reads the prompt with `ctl status`, and then `ctl confirm` makes another connection.
            if prompt and peer not in self._last_shown:
                prompt.looked_up = True
            self._last_shown.pop(peer, None)
            self._last_shown[peer] = prompt
            if len(self._last_shown) > thresholds.MOST_PROMPTED_PEERS:
                del self._last_shown[next(iter(self._last_shown))]

    def confirm(self, prompt_id: str | None, peer: bytes) -> None:
        """Close the open prompt, or raise `DaemonError` if this confirmation may be meant for another."""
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
        return self._answered_before and not was_read and time.monotonic() - prompt.put_at < thresholds.PROMPT_READING_S


class _Interrupted(Exception):
    """A motion or an exposure was ended on purpose, by a command or a stop."""


class Sequencer:
    """Carries out the journal's plan, manual motions and the preview, and reopens the devices after a fault.

    `serve` does one thing at a time, such as taking a frame, and then decides afresh what to do. Other threads never
    touch a device: they change the journal or request a motion, and set the event `wake`.
    """

    def __init__(
        self, bench: Bench, folder: Path, journal: Journal, sender: Sender, telemetry: Telemetry, wake: threading.Event
    ) -> None:
        self.instrument = BenchInstrument(bench, folder, self._tick, self._ask_operator)
        self.state: State = "starting"
        self.prompts = Prompts()
        self.tracker = PlanTracker(bench.daemon, self.instrument, journal, sender, telemetry)
        self.light_alarms = LightAlarms(bench)
        self.preview: Preview | None = None
        self._curve = ModulationCurve(bench)
        self.exposures = 0
        self.alive_at = time.monotonic()
        self._journal, self._sender, self._telemetry = journal, sender, telemetry
        self._wake = wake
        self._stop = threading.Event()
        self._give_up: Callable[[], bool] = lambda: False
        self._motion: tuple[Callable[[], None], Future[DaemonError | None]] | None = None
        self._fault: str | None = None
        self._retry_at, self._retry_s = 0.0, thresholds.FIRST_DEVICE_RETRY_S
        self._gap = True
        self._busy_at = self._exposure_s = 0.0

    def alarms(self) -> dict[str, str]:
        """Return the text of each active alarm about the devices, the recorder and its disk."""
        alarms = {"device": self._fault, "recorder": self._sender.problem, "disk": self.tracker.disk_alarm}
        return {name: text for name, text in alarms.items() if text}

    def start_motion(self, action: Callable[[], None]) -> Future[DaemonError | None]:
        """Have the sequencer's thread run `action`, a home or a move, unless the motors are in use.

        The returned future gives the error if the motion fails, and otherwise None.
        """
        job = self._journal.job
        if job and self.tracker.uses_motors(job):
            raise DaemonError(f"{job.name} is using the motors; pause or abort it first")
        if self._motion:
            raise DaemonError("the motors are still moving; wait, or abort")
        outcome: Future[DaemonError | None] = Future()
        self._motion = action, outcome
        return outcome

    def cancel_motion(self) -> bool:
        """Stop a manual motion, and return whether there was one."""
        motion = self._motion
        return motion is not None and motion[1].cancel()

    def start_preview(self, exposure_s: float | None) -> Future[DaemonError | None]:
        """Start a preview in place of any other, unless a plan is at work. Without an exposure, one is searched for.

        The returned future is done when a frame has been taken at the final exposure, and gives any error.
        """
        job, (shortest_s, longest_s) = self._journal.job, self.instrument.exposure_range_s
        if job and self.tracker.uses_motors(job):
            raise DaemonError(f"{job.name} is using the detector; pause or abort it first")
        if job and job.ending:
            raise DaemonError(f"{job.name} is waiting for the recorder; wait, or see `corsair ctl status`")
        if exposure_s is not None and not shortest_s <= exposure_s <= longest_s:
            raise RequestError(
                f"the detector cannot expose for {exposure_s:g} s; choose {shortest_s:g} to {longest_s:g} s"
            )
        self.end_preview()
        self.preview = Preview(exposure_s)
        return self.preview.outcome

    def end_preview(self, cause: DaemonError | None = None) -> bool:
        """End the preview, and return whether there was one. A command that still awaits it is told the `cause`."""
        with self._journal.lock:
            preview, self.preview = self.preview, None
            if preview:
                preview.answer(cause or DaemonError("the preview was ended by another command"))
                self.light_alarms.check_preview(None)
        return preview is not None

    def serve(self, stop: threading.Event) -> None:
        """Work until `stop` is set. Then stop the motors, and see that the buffered frames are stored or spooled."""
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
                    if not stop.is_set():
                        self.instrument.locate()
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
        """Do the most urgent thing and return None. If there is nothing to do, return the state to wait in."""
        job, sender = self._journal.job, self._sender
        if self._motion:
            return self._run_motion(*self._motion)
        if job:
            self.tracker.tell_recorder(job)
        if job and (job.ending or (sender.ack and sender.ack.ending)):
            return self._finish(job)
        if job and self.preview and self.tracker.uses_motors(job):
            self.end_preview()
        preview = self.preview
        if job and job.paused and not preview:
            return "paused"
        if not (header := self.instrument.header):
            if time.monotonic() < self._retry_at:
                return "degraded"
            self._connect()
            return None
        if preview:
            self._take_preview(preview)
            return None
        if job:
            return self._work(job, header)
        self._note_recovery()
        return "idle"

    def _work(self, job: PlanJob, header: Header) -> State | None:
        """Take the job's next frame or finish the job, or else return the state in which it must wait."""
        due = self.tracker.next_frame(job, header)
        if isinstance(due, NextFrame):
            self._take(job.name, due)
            return None
        # In these states no frame will be taken that could clear the device alarm.
        if due in ("waiting", "on_hold", "finishing"):
            self._note_recovery()
        return self._finish(job) if due == "finishing" else due

    def _take(self, name: str, due: NextFrame) -> None:
        """Take one frame of the run `name`, and pass it to the sender and to the telemetry."""
        self._give_up = self._plan_is_stopped
        self._enter("degraded" if self._fault else "running")
        self._exposure_s = due.setting.exposure_s
        self._mark_alive()
        interrupted = self._gap and due.setting.place_in_cycle > 0
        frame, record = self.instrument.take(due.step, due.setting, due.following, interrupted, self._watch)
        if self.tracker.hold_was_set:  # The hold came at the last moment, or the detector could not be stopped.
            raise _Interrupted
        pixels = frame.pixels.astype(frame.pixels.dtype.newbyteorder("<"), copy=False)
        self.tracker.send_frame(due, record, pixels)
        self._gap = False
        self.exposures += 1
        self.light_alarms.check(pixels, self._show(frame, name, due.step, due.setting), due.setting)
        self._note_recovery()

    def _take_preview(self, preview: Preview) -> None:
        """Take one frame for the telemetry alone. A motion, a plan or the preview's end cuts the exposure short."""

        def is_unwanted() -> bool:
            job = self._journal.job
            is_needed_elsewhere = self._motion or (job and (job.ending or self.tracker.uses_motors(job)))
            return bool(is_needed_elsewhere or self.preview is not preview)

        instrument, began = self.instrument, time.monotonic()
        self._give_up, self._gap = is_unwanted, True
        self._sender.flush()
        self._enter("degraded" if self._fault else "previewing")
        try:
            self._exposure_s = preview.next_exposure_s(instrument.exposure_range_s, instrument.saturation_level)
            self._mark_alive()
            frame = instrument.expose(self._exposure_s, lambda left_s: self._tick())
            summary = self._show(frame, None, preview.frames, None)
            preview.note(frame)
        except (DaemonError, SettingError) as error:
            with self._journal.lock:
                if self.preview is preview:
                    self.end_preview(error if isinstance(error, DaemonError) else RequestError(error))
            return
        self.exposures += 1
        self._note_recovery()
        with self._journal.lock:
            if self.preview is preview and preview.exposure_s is not None:
                self._enter("previewing")
                self.light_alarms.check_preview(summary)
                preview.answer(None)
        self._wake.wait(began + thresholds.PREVIEW_PERIOD_S - time.monotonic())

    def _show(self, frame: Frame, run: str | None, step: int, setting: Setting | None) -> FrameSummary:
        """Pass a frame to the telemetry, with its summary and the modulation curve, and return that summary."""
        instrument = self.instrument
        summary = summarize_frame(frame, instrument.saturation_level, run, step, instrument.light)
        curve = self._curve.add(frame.pixels, summary, instrument.angles_deg, instrument.sweep_deg, setting)
        self._telemetry.show(frame.pixels.astype(frame.pixels.dtype.newbyteorder("<"), copy=False), summary, curve)
        return summary

    def _finish(self, job: PlanJob) -> State | None:
        """Close a job that has ended, or return ``"finishing"`` while the recorder has yet to close its run."""
        with self._journal.lock:  # The lock keeps a status from showing an ended run together with the old state.
            if not self.tracker.close(job):
                return "finishing"
            if not self._journal.job:
                self._enter("degraded" if self._fault else "idle")
        return None

    def _run_motion(self, action: Callable[[], None], outcome: Future[DaemonError | None]) -> State | None:
        """Carry out a manual motion, and report its failure or success through `outcome`."""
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
            if not self._stop.is_set():
                self.instrument.locate()
        except SettingError as error:
            failure = RequestError(error)
        except DeviceError as error:
            failure = DaemonError(error)
            self._note_fault(error)
        with self._journal.lock:  # Commands run under this lock, so none can cancel the motion now.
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
        """Raise the device alarm, and schedule a reconnection. A setting that can never work also fails the plan."""
        self._fault, while_connecting = str(error), not self.instrument.header
        self.instrument.forget()
        with self._journal.lock:  # A preview that has begun goes on when the device is back, but no command waits.
            if self.preview and not self.preview.outcome.done():
                self.end_preview(DaemonError(error))
        self._retry_at = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, thresholds.LONGEST_DEVICE_RETRY_S)
        # A mistake in the bench file would fail every queued plan in turn, so the queue is paused.
        if isinstance(error, SettingError) and self.tracker.fail(error, pause_the_queue=while_connecting):
            self._retry_at = 0.0
        return "degraded"

    def _note_recovery(self) -> None:
        self._fault, self._retry_s = None, thresholds.FIRST_DEVICE_RETRY_S

    def _rest(self, state: State) -> None:
        """Wait briefly in `state`, with the motors stopped and the buffered frames sent for committing.

        A short wait for the recorder leaves the motors and the state as they are, and does not count as an
        interruption.
        """
        self._sender.flush()
        if state != "held" or self.alarms() or time.monotonic() - self._busy_at > thresholds.INTERRUPTION_S:
            self._gap = True
            self.instrument.rest()
            self._enter(state)
        self._wake.wait(thresholds.SEQUENCER_POLL_S)

    def _drain(self) -> None:
        """Give the recorder time to store the buffered frames, and write any that remain to the spool."""
        self._sender.flush()
        deadline = time.monotonic() + thresholds.DRAIN_S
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
        self.alive_at = time.monotonic() + self._exposure_s  # An exposure may block this thread for its whole length.

    def _tick(self) -> None:
        """Tell the watchdog that this thread is active, and interrupt a motion that is no longer wanted."""
        self._mark_alive()
        if self._stop.is_set() or self._give_up():
            raise _Interrupted

    def _watch(self, left_s: float) -> None:
        """Interrupt an exposure on an abort or a hold, and on a stop unless it is nearly over. A pause does not."""
        job = self._journal.job
        if (
            (job and job.ending)
            or self.tracker.hold_was_set
            or (self._stop.is_set() and left_s > thresholds.FINISH_EXPOSURE_S)
        ):
            raise _Interrupted

    def _ask_operator(self, instruction: str) -> None:
        """Show a prompt, and wait until it is confirmed or the motion is interrupted."""
        before, prompt = self.state, self.prompts.put(instruction)
        self._enter("prompting")
        self._telemetry.event("prompt", text=instruction, prompt_id=prompt.id)
        try:
            while self.prompts.current:
                self._wake.wait(thresholds.SEQUENCER_POLL_S)
                self._wake.clear()
                self._tick()
        finally:
            self.prompts.withdraw()
        self._enter(before)
