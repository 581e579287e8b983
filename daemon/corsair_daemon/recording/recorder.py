"""The receiving end of the frame stream: it stores frames, and acknowledges them once they are durable."""

import shutil
import threading
import time
from dataclasses import dataclass, field

import structlog
import zmq

from ..errors import RequestError
from ..store.data_folder import DataFolder
from ..transport import wire
from ..transport.sockets import Network
from .messages import FrameMessage, Message, OpenMessage, PieceMessage, PollMessage, read_message
from .parts import PlanParts

log = structlog.get_logger()

_MOST_SESSIONS = 8
_REPORT_INTERVAL_S = 2.0  # on a slow link the sender's polls wait behind its frames
_LARGEST_MESSAGE = wire.MAX_FRAME_BYTES + 1024  # release 0.1.0 sends frames whole, and CURVE adds to them
_WHOLE_FRAME_MS = 3_600_000  # nor does a heartbeat pass while such a frame is under way


@dataclass
class _Session:
    parts: PlanParts
    peer: bytes
    pieces: bytearray = field(default_factory=bytearray)  # of the next frame
    replied_at: float = 0.0

    @property
    def position(self) -> tuple[int, int]:
        """The step, and the offset in its pixels, that must come next."""
        return self.parts.received, len(self.pieces)

    def take(self, message: PieceMessage | FrameMessage, pixels: bytes | memoryview) -> None:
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
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=_LARGEST_MESSAGE, heartbeat_timeout=_WHOLE_FRAME_MS)
        self._sessions: dict[str, _Session] = {}
        self._last_failure = ""
        self.alive_at = time.monotonic()

    def serve(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self.alive_at = time.monotonic()
                if self._socket.poll(50):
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
        """Carry out a message, or a commit that is due. On any failure the sender must open the run again."""
        try:
            if not isinstance(message, PieceMessage | FrameMessage):
                self._folder.require(message.folder if isinstance(message, OpenMessage | PollMessage) else None)
            if session := self._sessions.get(name):
                session.peer = peer
                if not self._go_on(session, message, pixels):
                    self._drop(name)
                elif (
                    isinstance(message, PieceMessage | FrameMessage)
                    and time.monotonic() - session.replied_at < _REPORT_INTERVAL_S
                ):
                    return
            elif isinstance(message, OpenMessage):
                self._open(peer, message)
        except (OSError, ValueError) as error:
            self._drop(name)
            if str(error) != self._last_failure:  # the sender tries again twice a second
                self._last_failure = str(error)
                log.error("cannot_store", error=str(error))
            self._reply(peer, name, f"cannot store frames: {error}")
        else:
            self._reply(peer, name)

    @staticmethod
    def _go_on(session: _Session, message: Message | None, pixels: bytes | memoryview) -> bool:
        """False if there is a gap before the message."""
        parts = session.parts
        match message:
            case None:
                parts.commit()
            case PieceMessage() | FrameMessage():
                if parts.ending or (message.step, message.offset) > session.position:
                    return False
                if (message.step, message.offset) == session.position:  # anything earlier is a duplicate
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
        for name, session in list(self._sessions.items()):
            if session.parts.header.name == header.name or len(self._sessions) >= _MOST_SESSIONS:
                self._drop(name)
        self._folder.claim()
        parts = PlanParts(self._folder.path, header)
        self._sessions[header.session] = _Session(parts, peer)
        log.info("run_opened", path=str(parts.path), stored=parts.stored)

    def _drop(self, name: str) -> None:
        if session := self._sessions.pop(name, None):
            session.parts.close()

    def _reply(self, peer: bytes, name: str, problem: str | None = None) -> None:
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
