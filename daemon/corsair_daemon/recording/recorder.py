"""The receiving end of the frame stream: it stores frames, and acknowledges them once they are durable."""

import shutil
import threading
import time
from dataclasses import dataclass, field

import structlog
import zmq

from .. import thresholds
from ..errors import RequestError
from ..store.data_folder import DataFolder
from ..transport import wire
from ..transport.sockets import Network
from .messages import FrameMessage, Message, OpenMessage, PieceMessage, PollMessage, read_message
from .parts import PlanParts

log = structlog.get_logger()

# Release 0.1.0 sends each frame as one message, to which CURVE adds a few bytes.
_LARGEST_MESSAGE = wire.MAX_FRAME_BYTES + 1024


@dataclass
class _Session:
    """The recorder's state for one sender: the plan's parts, and the pixels of a frame that has arrived in part."""

    parts: PlanParts
    peer: bytes
    pieces: bytearray = field(default_factory=bytearray)  # The pixels of the next frame that have arrived so far.
    replied_at: float = 0.0

    @property
    def position(self) -> tuple[int, int]:
        """The step, and the byte offset in its pixels, that must arrive next."""
        return self.parts.received, len(self.pieces)

    def take(self, message: PieceMessage | FrameMessage, pixels: bytes | memoryview) -> None:
        """Collect a piece of a frame, or complete the frame and append it to the run."""
        if isinstance(message, PieceMessage) or self.pieces:
            self.pieces += pixels
            pixels = memoryview(self.pieces)
        if isinstance(message, FrameMessage):
            self.pieces = bytearray()
            self.parts.append(message, pixels)


class Recorder:
    """Listens on `address` and writes runs into `folder`, which no other recorder may use meanwhile."""

    def __init__(self, network: Network, address: str, folder: DataFolder) -> None:
        self._folder = folder
        folder.hold(
            ".recorder.lock", f"another recorder is writing to {folder.path}; stop it, or choose another folder"
        )
        # What queues up here while the disk stalls is bounded by each sender's buffer.
        self._socket = network.bind(
            zmq.ROUTER, address, maxmsgsize=_LARGEST_MESSAGE, heartbeat_timeout=thresholds.RECORDER_HEARTBEAT_TIMEOUT_MS
        )
        self._sessions: dict[str, _Session] = {}
        self._last_failure = ""
        self.alive_at = time.monotonic()

    def serve(self, stop: threading.Event) -> None:
        """Handle messages, and commit whole cycles at intervals, until `stop` is set."""
        try:
            while not stop.is_set():
                self.alive_at = time.monotonic()
                if self._socket.poll(thresholds.SOCKET_POLL_MS):
                    peer, data, *rest = self._socket.recv_multipart(copy=False)
                    self._receive(peer.bytes, data.bytes, rest[0].buffer if rest else b"")
                for name, session in list(self._sessions.items()):
                    if session.parts.commit_is_due:
                        self._act(session.peer, name, None)
        finally:
            for name in list(self._sessions):
                self._drop(name)

    def _receive(self, peer: bytes, data: bytes, pixels: bytes | memoryview) -> None:
        try:
            message = read_message(data)
        except RequestError as error:
            self._reply(peer, "", str(error))
        else:
            self._act(peer, message.session, message, pixels)

    def _act(self, peer: bytes, name: str, message: Message | None, pixels: bytes | memoryview = b"") -> None:
        """Carry out a message of the session `name`, or a commit if `message` is None, and reply if that is due.

        Any failure ends the session, so that the sender opens the run again from its last commit.
        """
        try:
            if not isinstance(message, PieceMessage | FrameMessage):
                self._folder.require(message.folder if isinstance(message, OpenMessage | PollMessage) else None)
            if session := self._sessions.get(name):
                session.peer = peer
                if not self._go_on(session, message, pixels):
                    self._drop(name)
                elif (
                    isinstance(message, PieceMessage | FrameMessage)
                    and time.monotonic() - session.replied_at < thresholds.RECORDER_REPORT_S
                ):
                    return
            elif isinstance(message, OpenMessage):
                self._open(peer, message)
        except (OSError, ValueError) as error:
            self._drop(name)
            if str(error) != self._last_failure:  # The sender retries twice a second, so log each failure only once.
                self._last_failure = str(error)
                log.error("cannot_store", error=str(error))
            self._reply(peer, name, f"cannot store frames: {error}")
        else:
            self._reply(peer, name)

    @staticmethod
    def _go_on(session: _Session, message: Message | None, pixels: bytes | memoryview) -> bool:
        """Apply a message to an open session. Return False if frames are missing before it, or the run has ended."""
        parts = session.parts
        match message:
            case None:
                parts.commit()
            case PieceMessage() | FrameMessage():
                if parts.ending or (message.step, message.offset) > session.position:
                    return False
                # An earlier position is a duplicate, and is ignored.
                if (message.step, message.offset) == session.position:
                    session.take(message, pixels)
            case PollMessage():
                if not message.commit <= message.sent <= parts.received:
                    return False
                if message.ending and not parts.ending:
                    parts.end(message.ending)
                elif message.commit > parts.stored:
                    parts.commit(message.commit)
        return True

    def _open(self, peer: bytes, header: OpenMessage) -> None:
        """Start a session. Any earlier one for the same plan is dropped, as is the oldest if there are too many."""
        for name, session in list(self._sessions.items()):
            if session.parts.header.name == header.name or len(self._sessions) >= thresholds.MOST_RECORDER_SESSIONS:
                self._drop(name)
        self._folder.claim()
        parts = PlanParts(self._folder.path, header)
        self._sessions[header.session] = _Session(parts, peer)
        log.info("run_opened", path=str(parts.path), stored=parts.stored)

    def _drop(self, name: str) -> None:
        if session := self._sessions.pop(name, None):
            session.parts.close()

    def _reply(self, peer: bytes, name: str, problem: str | None = None) -> None:
        """Tell a sender how much is stored, how much disk is free, and any `problem`."""
        run = None
        if session := self._sessions.get(name):
            session.replied_at, parts = time.monotonic(), session.parts
            run = {"path": str(parts.path), "stored": parts.stored, "ending": parts.ending}
            run |= {"received": parts.received, "received_bytes": len(session.pieces), "damage": parts.damage}
        try:
            free = None if self._folder.problem else shutil.disk_usage(self._folder.path).free
        except OSError as error:
            free, problem = None, f"cannot store frames: {error}"
        reply = wire.pack(session=name, run=run, disk_free_bytes=free, problem=problem, folder=self._folder.identity)
        self._socket.send_multipart([peer, reply])
