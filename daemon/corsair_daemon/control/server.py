"""Answering control requests. Each request has an id, and takes effect once however often it arrives."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Any, NamedTuple

from .. import thresholds
from ..acquisition.instrument import SOFTWARE_VERSION
from ..acquisition.journal import Journal, PlanJob
from ..acquisition.sequencer import Sequencer
from ..children import ChildProcess
from ..config.bench import Bench
from ..config.validation import suggestion, validate
from ..errors import DaemonError, RequestError
from ..recording.sender import Sender
from ..status import OnGround, Run, Status
from ..store.data_folder import DataFolder
from ..store.logbook import Logbook
from ..telemetry import Telemetry
from ..transport import wire
from . import messages
from .commands import Commands, PendingMotion
from .outside_entries import OutsideEntries

Action = Callable[[Any], PendingMotion | None]


class _Outcome(NamedTuple):
    """The remembered result of a command: a motion under way, a refusal, or None for success."""

    result: PendingMotion | DaemonError | None
    run: str | None  # The run that the command concerned, which may since have ended.


class ControlServer:
    """Decodes requests, passes them on to `commands`, and replies with the daemon's status."""

    def __init__(
        self,
        bench: Bench,
        journal: Journal,
        sequencer: Sequencer,
        sender: Sender,
        telemetry: Telemetry,
        logbook: Logbook,
        data: DataFolder,
        wake: threading.Event,
    ) -> None:
        self.rate_hz = 0.0
        self.children: list[ChildProcess] = []
        self.commands = commands = Commands(bench, journal, sequencer, telemetry)
        self._bench, self._journal, self._sequencer = bench, journal, sequencer
        self._sender, self._telemetry, self._logbook, self._wake = sender, telemetry, logbook, wake
        self._data = data
        self._entries = entries = OutsideEntries(logbook, telemetry, sequencer.instrument.utc)
        self._outcomes: dict[str, _Outcome] = {}
        self._entry_outcomes: dict[str, _Outcome] = {}  # Kept apart, so that a stream of entries displaces no command.
        self._peer = b""  # The connection whose request is being answered.
        self._known: dict[str, tuple[type[messages.ControlRequest], Action | None]] = {
            "status": (messages.StatusRequest, None),
            "queue": (messages.ControlRequest, None),
            "recent": (messages.ControlRequest, None),
            "run": (messages.RunRequest, commands.run),
            "extend": (messages.ExtendRequest, commands.extend),
            "finish": (messages.ControlRequest, commands.finish),
            "pause": (messages.ControlRequest, commands.pause),
            "resume": (messages.ControlRequest, commands.resume),
            "abort": (messages.AbortRequest, commands.abort),
            "remove": (messages.RemoveRequest, commands.remove),
            "clear": (messages.ControlRequest, commands.clear),
            "hold": (messages.HoldRequest, commands.hold),
            "lift": (messages.LiftRequest, commands.lift),
            "dismiss": (messages.DismissRequest, commands.dismiss),
            "log": (messages.LogRequest, entries.log),
            "note": (messages.NoteRequest, entries.note),
            "home": (messages.ControlRequest, commands.home),
            "move": (messages.MoveRequest, commands.move),
            "preview": (messages.PreviewRequest, commands.preview),
            "confirm": (
                messages.ConfirmRequest,
                lambda request: sequencer.prompts.confirm(request.prompt_id, self._peer),
            ),
        }

    def answer(self, data: bytes, peer: bytes = b"") -> bytes:
        """Return the reply to a request from the connection `peer`. Malformed input is refused, and never raises."""
        request_id, self._peer = None, peer
        try:
            fields = wire.unpack(data)
            request_id = fields["id"][:64] if isinstance(fields.get("id"), str) else None
            command = fields["command"][:40] if isinstance(fields.get("command"), str) else ""
            if command not in self._known:
                raise RequestError(f"unknown command {command!r}, {suggestion(command, list(self._known))}")
            model, action = self._known[command]
            return wire.pack(id=request_id, **self._carry_out(validate(model, fields), action))
        except DaemonError as error:
            blame = "request" if isinstance(error, RequestError) else "state"
            return wire.pack(id=request_id, error=str(error), blame=blame)
        except Exception as error:  # No request, however odd, may crash the daemon.
            self._telemetry.event("request_failed", "warning", error=repr(error)[:200])
            return wire.pack(id=request_id, error="the request could not be handled; see the log", blame="state")

    def alarms(self) -> dict[str, str]:
        """Return the text of every active alarm, by its name."""
        passing = {"folder": self._data.problem, "unsaved": self._journal.problem, "logbook": self._logbook.problem}
        passing |= {child.name: child.problem for child in self.children}
        alarms = self._sequencer.alarms() | self._sequencer.light_alarms.alarms()
        return alarms | {name: text for name, text in passing.items() if text} | self._journal.alarms

    def status(self, run_name: str | None = None) -> wire.Message:
        """Return the status message, with the run named `run_name` or by default the current or last one."""
        sequencer, sender, instrument = self._sequencer, self._sender, self._sequencer.instrument
        readback, prompt, preview = instrument.angles_deg, sequencer.prompts.current, sequencer.preview
        status = Status(
            bench=self._bench.name,
            software_version=SOFTWARE_VERSION,
            time_utc=time.time(),
            run=self._find_run(run_name),
            state=sequencer.state,
            alarms=self.alarms(),
            prompt=prompt.text if prompt else None,
            angles_deg={name: readback.get(name) for name in instrument.movable},
            fixed_deg=instrument.fixed_deg,
            temperature_c=instrument.temperature_c if math.isfinite(instrument.temperature_c) else None,
            rate_hz=self.rate_hz,
            backlog_frames=sender.backlog_frames,
            backlog_bytes=sender.backlog_bytes,
            disk_free_bytes=sender.disk_free_bytes,
            telemetry=self._telemetry.address,
            images=self._telemetry.images_address,
            exposing_share=instrument.exposing_share,
            prompt_id=prompt.id if prompt else None,
            holds=sequencer.tracker.holds.describe(),
            queued=len(self._journal.queue),
            frame=self._telemetry.last_frame,
            preview_exposure_s=preview.exposure_s if preview else None,
            housekeeping=self._entries.newest(),
            on_ground=next(
                (OnGround(**told) for each in self.children if (told := each.report.get("on_ground"))), None
            ),
        )
        return asdict(status)

    def _carry_out(self, request: messages.ControlRequest, action: Action | None) -> wire.Message:
        """Carry out a request and build its reply. `action` is None for a request that only asks for information."""
        asked_about = request.run if isinstance(request, messages.StatusRequest) else None
        outcome = self._once(request, action) if action else _Outcome(None, asked_about)
        reply: wire.Message = {"pending": _is_pending(outcome.result), "status": self.status(outcome.run)}
        if request.command == "queue":
            reply["queue"] = [asdict(_queued(job)) for job in self._journal.queue]
        if request.command == "recent":
            reply |= self._telemetry.recent()
        if request.command != "confirm":  # A client that sends `confirm` twice has not read the reply to the first.
            self._sequencer.prompts.note_shown(reply["status"]["prompt_id"], self._peer)
        return reply

    def _once(self, request: messages.ControlRequest, action: Action) -> _Outcome:
        """Run a command unless its id has been seen before, and return its first outcome in either case."""
        journal, is_entry = self._journal, isinstance(request, messages.LogRequest | messages.NoteRequest)
        outcomes = self._entry_outcomes if is_entry else self._outcomes
        if request.id not in outcomes and not journal.job_of(request.id):
            try:
                with journal.lock:
                    result = action(request)
                    run = journal.job_of(request.id) or (journal.job.name if journal.job else None)
                outcomes[request.id] = _Outcome(result, run)
                if not is_entry:
                    self._telemetry.event("command", command=request.command)
            except RequestError:
                # Bad input is not remembered: it would be refused again, and a flood of it must not displace real
                # commands.
                raise
            except DaemonError as refusal:
                outcomes[request.id] = _Outcome(DaemonError(str(refusal)), None)
            if len(outcomes) > thresholds.REMEMBERED_COMMANDS:
                del outcomes[next(iter(outcomes))]
            self._wake.set()
        return outcomes.get(request.id) or _Outcome(None, journal.job_of(request.id))

    def _find_run(self, name: str | None) -> Run | None:
        """Return the ended, current or queued run of this name. Without a name, return the current or last one."""
        with self._journal.lock:
            job = self._journal.job
            runs = [*self._journal.ended, *([self._sequencer.tracker.progress(job)] if job else [])]
            runs += [_queued(job) for job in self._journal.queue if job.name == name]
        return next((run for run in reversed(runs) if name in (None, run.name)), None)


def _queued(job: PlanJob) -> Run:
    """Describe a job that is waiting in the queue."""
    return Run(job.name, job.plan.name, None, job.length, taken=0, stored=0, keep_open=job.keep_open, queued=True)


def _is_pending(result: PendingMotion | DaemonError | None) -> bool:
    """Return whether a command is still under way. If it has failed, raise its error."""
    if isinstance(result, Future):
        if result.cancelled():
            raise DaemonError("the motion was aborted")
        if not result.done():
            return True
        result = result.result()
    if result:
        raise result.with_traceback(None)
    return False
