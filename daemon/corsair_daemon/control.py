"""Answering commands. Each has an id, and acts once however often it arrives."""

import math
import re
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Annotated, Any

from pydantic import Field

from . import wire
from .bench import Bench
from .errors import DaemonError, RequestError
from .instrument import SOFTWARE_VERSION
from .journal import Job, Journal
from .logbook import Logbook
from .plan import Degrees, Light, Plan
from .sender import Sender
from .sequencer import Sequencer
from .status import Run, Status
from .telemetry import Telemetry
from .validation import Table, suggestion, validate

_REMEMBERED = 1024
Outcome = Future[DaemonError | None] | DaemonError | None


class _Request(Table):
    id: Annotated[str, Field(min_length=1, max_length=64)]
    command: str


class _Status(_Request):
    run: str | None = None


class _Run(_Request):
    plan: dict[str, Any]
    keep_open: bool = False


class _Extend(_Request):
    steps: list[Any] = Field(min_length=1)


class _Move(_Request):
    angles_deg: dict[str, Degrees] = Field({}, max_length=16)
    light: Light | None = None


class Control:
    """Turns requests into wishes in the journal, and describes the daemon."""

    def __init__(
        self,
        bench: Bench,
        journal: Journal,
        sequencer: Sequencer,
        sender: Sender,
        telemetry: Telemetry,
        logbook: Logbook,
        wake: threading.Event,
    ) -> None:
        self.rate_hz = 0.0
        self._bench, self._journal, self._sequencer = bench, journal, sequencer
        self._sender, self._telemetry, self._logbook, self._wake = sender, telemetry, logbook, wake
        self._outcomes: dict[str, Outcome] = {}
        self._commands: dict[str, tuple[type[_Request], Callable[[Any], Outcome]]] = {
            "status": (_Status, lambda _: None),
            "run": (_Run, self._run),
            "extend": (_Extend, self._extend),
            "finish": (_Request, lambda _: self._amend(keep_open=False)),
            "pause": (_Request, lambda _: self._amend(paused=True)),
            "resume": (_Request, lambda _: self._amend(paused=False)),
            "abort": (_Request, self._abort),
            "home": (_Request, lambda _: sequencer.start_errand(sequencer.instrument.home)),
            "move": (_Move, self._move),
            "confirm": (_Request, self._confirm),
        }

    def answer(self, data: bytes) -> bytes:
        """The reply to any bytes at all."""
        request_id = None
        try:
            fields = wire.unpack(data)
            request_id = fields["id"][:64] if isinstance(fields.get("id"), str) else None
            command = fields["command"][:40] if isinstance(fields.get("command"), str) else ""
            if command not in self._commands:
                raise RequestError(f"unknown command {command!r}, {suggestion(command, list(self._commands))}")
            model, action = self._commands[command]
            request = validate(model, fields)
            if isinstance(request, _Status):
                return wire.pack(id=request_id, pending=False, status=self.status(request.run))
            pending = _is_pending(self._once(request, action))
            return wire.pack(id=request_id, pending=pending, status=self.status(self._journal.job_of(request.id)))
        except DaemonError as error:
            blame = "request" if isinstance(error, RequestError) else "state"
            return wire.pack(id=request_id, error=str(error), blame=blame)
        except Exception as error:  # no request may end a flight
            self._telemetry.event("request_failed", "warning", error=repr(error)[:200])
            return wire.pack(id=request_id, error="the request could not be handled; see the log", blame="state")

    def alarms(self) -> dict[str, str]:
        problem = self._logbook.problem
        return self._sequencer.alarms() | ({"logbook": problem} if problem else {})

    def status(self, run_name: str | None = None) -> wire.Message:
        sequencer, sender, instrument = self._sequencer, self._sender, self._sequencer.instrument
        readback = instrument.readback_deg
        status = Status(
            bench=self._bench.name,
            software_version=SOFTWARE_VERSION,
            time_utc=time.time(),
            run=self._find_run(run_name),
            state=sequencer.state,
            alarms=self.alarms(),
            prompt=sequencer.prompt,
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
        )
        return asdict(status)

    def start(self, plan: Plan, request_id: str, keep_open: bool = False) -> None:
        """Take on a plan, under a name that is unique whatever the clock says and is never a path."""
        self._sequencer.instrument.check(plan)
        if keep_open and plan.repeat != 1:
            raise RequestError("a plan that repeats cannot be kept open; leave out repeat")
        if job := self._journal.job:
            raise DaemonError(f"{job.name} is still in hand; wait for it, or abort it")
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", plan.name).strip("-")[:60] or "run"
        name = f"{stem}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(4)}"
        self._journal.accept(Job(name=name, plan=plan, keep_open=keep_open), request_id)
        self._telemetry.event("run_started", run=name, steps=plan.length)

    def _once(self, request: _Request, action: Callable[[_Request], Outcome]) -> Outcome:
        if request.id not in self._outcomes and not self._journal.job_of(request.id):
            try:
                with self._journal.lock:
                    self._outcomes[request.id] = action(request)
                self._telemetry.event("command", command=request.command)
            except RequestError:
                raise  # it would be refused again, and a flood of them must not push real commands out
            except DaemonError as refusal:
                self._outcomes[request.id] = DaemonError(str(refusal))
            if len(self._outcomes) > _REMEMBERED:
                del self._outcomes[next(iter(self._outcomes))]
            self._wake.set()
        return self._outcomes.get(request.id)

    def _find_run(self, name: str | None) -> Run | None:
        with self._journal.lock:
            job = self._journal.job
            runs = [*self._journal.ended, *([self._sequencer.progress(job)] if job else [])]
        return next((run for run in reversed(runs) if name in (None, run.name)), None)

    def _job(self) -> Job:
        job = self._journal.job
        if job is None or job.ending:
            raise DaemonError("no plan is running; start one with `corsair ctl run PLAN`")
        return job

    def _amend(self, **changes: Any) -> None:
        self._job()
        self._journal.amend(**changes)

    def _run(self, request: _Run) -> None:
        self.start(validate(Plan, request.plan), request.id, request.keep_open)

    def _extend(self, request: _Extend) -> None:
        job = self._job()
        if not job.keep_open:
            raise DaemonError(f"{job.name} takes no more steps; start a run with keep_open")
        table = job.plan.as_table()
        plan = validate(Plan, table | {"steps": [*table["steps"], *request.steps]})
        self._sequencer.instrument.check(plan)
        self._journal.accept(job.model_copy(update={"plan": plan}), request.id)

    def _abort(self, _: _Request) -> None:
        job = self._journal.job
        if not self._sequencer.cancel_errand() and not (job and job.ending):
            self._amend(ending="aborted")

    def _move(self, request: _Move) -> Outcome:
        instrument, selector = self._sequencer.instrument, self._bench.stages.selector
        for name in request.angles_deg:
            if name in instrument.fixed_deg:
                raise RequestError(f"{name} is fixed at {instrument.fixed_deg[name]:g}°; give [stages.{name}] a driver")
            if name not in instrument.movable:
                raise RequestError(f"{name!r:.40} is not on a stage, {suggestion(name, instrument.movable)}")
        if request.light and not (selector and selector.driver):
            raise RequestError("this bench cannot change the light; add [stages.selector]")
        return self._sequencer.start_errand(lambda: instrument.move(request.angles_deg, request.light))

    def _confirm(self, _: _Request) -> None:
        if not self._sequencer.prompt:
            raise DaemonError("there is nothing to confirm")
        self._sequencer.prompt = None


def _is_pending(outcome: Outcome) -> bool:
    """Whether a command is still under way. Raises its failure, if it has failed."""
    if isinstance(outcome, Future):
        if outcome.cancelled():
            raise DaemonError("the motion was aborted")
        if not outcome.done():
            return True
        outcome = outcome.result()
    if outcome:
        raise outcome.with_traceback(None)
    return False
