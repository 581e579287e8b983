"""The receiving end of the frame stream: it stores frames, and acknowledges them once they are durable."""

import shutil
import struct
import threading
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import structlog
import zmq
from pydantic import Field, JsonValue

from . import durable, wire
from .errors import RequestError
from .network import Network
from .store.writer import RunWriter
from .validation import Table, validate

log = structlog.get_logger()

_COMMIT_INTERVAL_S = 0.5
_CONTINUED = "continued"  # the ending of a run whose plan goes on in the next
_MOST_SESSIONS = 8

Step = Annotated[int, Field(ge=0, lt=2**62)]


class _Open(Table):
    kind: Literal["open"]
    session: str
    name: Annotated[str, Field(pattern=r"^\w[\w-]{0,119}$")]  # never a path
    shape: Annotated[list[Annotated[int, Field(gt=0, le=2**16)]], Field(min_length=2, max_length=2)]
    dtype: Literal["uint16", "float64"]
    setup: dict[Literal["bench", "devices", "software_version"], JsonValue]
    plan: dict[str, JsonValue]
    frames_per_run: Annotated[int, Field(gt=0)]
    oldest: Step  # the first step that the sender can still supply
    format_version: Literal[1, 2] = 1  # of the run, and so of each frame's record


class _Frame(Table):
    kind: Literal["frame"]
    session: str
    step: Step
    record: bytes
    may_commit: bool
    may_split: bool


class _Poll(Table):
    kind: Literal["poll"]
    session: str
    sent: Step
    commit: Step
    ending: Literal["completed", "aborted", "failed"] | None


_MESSAGES: dict[str, type[_Open | _Frame | _Poll]] = {"open": _Open, "frame": _Frame, "poll": _Poll}


class _Recording:
    """One plan's runs. Positions are steps of the plan, which go on from one run to the next."""

    def __init__(self, folder: Path, header: _Open, peer: bytes) -> None:
        self.header, self.peer = header, peer
        self._folder = folder
        self._committed_at = time.monotonic()
        parts = [*folder.glob(f"{header.name}.zarr"), *sorted(folder.glob(f"{header.name}-{'[0-9]' * 6}.zarr"))]
        self.writer = self._reopen(parts[-1]) if parts else self._create(1, header.oldest)
        self._may_commit = self.stored
        if self.ending in (None, _CONTINUED):
            attributes = self.writer.attributes
            changed = any(attributes.get(key) != value for key, value in self._setup().items())
            if self.ending or changed or self.stored < header.oldest:
                self._roll_over(max(self.stored, header.oldest))
            elif attributes["plan"] != header.plan:
                self.commit(self.stored, plan=header.plan)

    @property
    def ending(self) -> str | None:
        ending: str | None = self.writer.attributes["ending"]
        return ending

    @property
    def stored(self) -> int:
        return int(self.writer.attributes["first_step"]) + self.writer.committed

    @property
    def received(self) -> int:
        return int(self.writer.attributes["first_step"]) + self.writer.appended

    @property
    def commit_is_due(self) -> bool:
        return self._may_commit > self.stored and time.monotonic() - self._committed_at >= _COMMIT_INTERVAL_S

    def append(self, frame: _Frame, pixels: bytes | memoryview) -> None:
        if frame.may_split and self.writer.appended >= self.header.frames_per_run:
            self._roll_over(frame.step)
        self.writer.append(frame.record, pixels)
        if frame.may_commit:
            self._may_commit = self.received

    def commit(self, step: int | None = None, **attributes: Any) -> None:
        """Commit the frames before `step`, by default up to the last end of a cycle."""
        self._committed_at = time.monotonic()
        end = self._may_commit if step is None else step
        self.writer.commit(end - self.writer.attributes["first_step"], **attributes)

    def _setup(self) -> dict[str, Any]:
        """The attributes that hold for all of a run's frames."""
        return {"format_version": self.header.format_version, **dict(self.header.setup.items())}

    def _roll_over(self, first_step: int) -> None:
        self.commit(self.received, ending=_CONTINUED)
        self.writer = self._create(self.writer.attributes["part"] + 1, first_step)

    def _create(self, part: int, first_step: int) -> RunWriter:
        header = self.header
        path = self._folder / f"{header.name}{f'-{part:06}' if part > 1 else ''}.zarr"
        attributes = {"name": header.name, "part": part, "first_step": first_step, "plan": header.plan}
        attributes |= self._setup()
        return RunWriter.create(path, attributes, (header.shape[0], header.shape[1]), header.dtype)

    @staticmethod
    def _reopen(path: Path) -> RunWriter:
        try:
            return RunWriter(path)
        except (ValueError, LookupError, TypeError, struct.error) as error:
            raise OSError(f"{path} is damaged; move that run out of the data folder") from error


class Recorder:
    """Listens on `address` and writes runs into `folder`, which no other recorder may use meanwhile."""

    def __init__(self, network: Network, address: str, folder: Path) -> None:
        self._folder = folder.absolute()
        refusal = f"another recorder is writing to {self._folder}; stop it, or choose another folder"
        network.own(durable.lock(self._folder / ".recorder.lock", refusal))
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=wire.MAX_FRAME_BYTES)
        self._sessions: dict[str, _Recording] = {}
        self._last_failure = ""
        self.alive_at = time.monotonic()

    def serve(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self.alive_at = time.monotonic()
                if self._socket.poll(50):
                    peer, data, *rest = self._socket.recv_multipart(copy=False)
                    self._receive(peer.bytes, data.bytes, rest[0].buffer if rest else b"")
                for session, recording in list(self._sessions.items()):
                    if recording.commit_is_due:
                        self._act(recording.peer, session, None)
        finally:
            for session in list(self._sessions):
                self._drop(session)

    def _receive(self, peer: bytes, data: bytes, pixels: bytes | memoryview) -> None:
        try:
            fields = wire.unpack(data)
            models = (model for kind, model in _MESSAGES.items() if kind == fields.get("kind"))
            message = validate(next(models, _Poll), fields)
        except RequestError as error:
            self._reply(peer, "", str(error))
        else:
            self._act(peer, message.session, message, pixels)

    def _act(self, peer: bytes, session: str, message: Table | None, pixels: bytes | memoryview = b"") -> None:
        """Carry out a message, or a commit that is due. On any failure the sender must open the run again."""
        recording = self._sessions.get(session)
        try:
            match message:
                case _Open() if not recording:
                    self._open(peer, message)
                case None if recording:
                    recording.commit()
                case _Frame() if recording and not recording.ending and message.step <= recording.received:
                    if message.step == recording.received:  # an earlier step is a duplicate
                        recording.peer = peer
                        recording.append(message, pixels)
                    return
                case _Poll() if recording and message.commit <= message.sent <= recording.received:
                    if message.ending and not recording.ending:
                        recording.commit(recording.received, ending=message.ending)
                    elif message.commit > recording.stored:
                        recording.commit(message.commit)
                case _Frame() | _Poll():  # after a gap, or meant for the recorder that ran before this one
                    self._drop(session)
        except (OSError, ValueError) as error:
            self._drop(session)
            if str(error) != self._last_failure:  # the sender tries again twice a second
                self._last_failure = str(error)
                log.error("cannot_store", error=str(error))
            self._reply(peer, session, f"cannot store frames: {error}")
        else:
            self._reply(peer, session)

    def _open(self, peer: bytes, header: _Open) -> None:
        for session, recording in list(self._sessions.items()):
            if recording.header.name == header.name or len(self._sessions) >= _MOST_SESSIONS:
                self._drop(session)
        recording = self._sessions[header.session] = _Recording(self._folder, header, peer)
        log.info("run_opened", path=str(recording.writer.path), stored=recording.stored)

    def _drop(self, session: str) -> None:
        if recording := self._sessions.pop(session, None):
            recording.writer.close()

    def _reply(self, peer: bytes, session: str, problem: str | None = None) -> None:
        run = None
        if recording := self._sessions.get(session):
            run = {"path": str(recording.writer.path), "stored": recording.stored, "ending": recording.ending}
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError as error:
            free, problem = 0, f"cannot store frames: {error}"
        reply = wire.pack(session=session, run=run, disk_free_bytes=free, problem=problem)
        self._socket.send_multipart([peer, reply])
