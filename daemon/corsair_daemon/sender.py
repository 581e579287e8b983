"""The sending end of the frame stream: it keeps each frame until the recorder has made it durable."""

import contextlib
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from . import wire
from .errors import RequestError
from .network import Network

_POLL_INTERVAL_S = 0.5
_SILENCE_S = 10.0
_BATCH_MS = 20  # frames gather this long, which is cheaper than waking the thread for each
FRAME_OVERHEAD_BYTES = 1024  # what a frame costs in memory beyond its pixels


@dataclass(frozen=True)
class Parcel:
    """A frame on its way to the store."""

    step: int
    record: bytes
    pixels: bytes
    may_commit: bool = True  # it does not leave a modulation cycle unfinished
    may_split: bool = False  # a new run may start with it

    @property
    def size(self) -> int:
        return len(self.pixels) + FRAME_OVERHEAD_BYTES


@dataclass(frozen=True)
class Receipt:
    """The recorder's last word on the plan in hand. Every step before `stored` is durable."""

    path: str
    stored: int
    ending: str | None


class Sender:
    """Sends, and resends, one plan's frames. `serve` owns the socket; the other methods suit any thread.

    Each attempt to reach the recorder is a session. A session starts by asking what is stored, and then
    sends everything else in hand. When the recorder no longer knows the session, another begins.
    """

    def __init__(
        self,
        network: Network,
        address: str,
        budget_bytes: int,
        on_reply: Callable[[], None],
        server_key: bytes | None = None,
    ) -> None:
        self.budget_bytes = budget_bytes
        self.receipt: Receipt | None = None
        self.disk_free_bytes: int | None = None
        self.backlog_bytes = 0
        self.alive_at = time.monotonic()
        self._on_reply = on_reply
        # The budget stands in for the high-water mark. With `immediate`, nothing queues for an absent peer.
        self._socket = network.connect(zmq.DEALER, address, server_key, sndhwm=0, immediate=1)
        self._bell, self._ringer = map(network.own, socket.socketpair())
        self._ringer.setblocking(False)
        self._lock = threading.Lock()
        self._header: wire.Message | None = None
        self._unacknowledged: deque[Parcel] = deque()
        self._unsent: deque[Parcel] = deque()
        self._session = ""
        self._in_session = False
        self._commit = 0
        self._bytes_since_commit = 0
        self._ending: str | None = None
        self._poll_at = 0.0
        self._heard_at = time.monotonic()
        self._problem: str | None = None

    @property
    def backlog_frames(self) -> int:
        return len(self._unacknowledged)

    @property
    def problem(self) -> str | None:
        """Why frames are not being stored, if they are not."""
        silent = time.monotonic() - self._heard_at > _SILENCE_S
        return "the recorder does not answer" if silent else self._problem

    def open(self, **header: Any) -> None:
        """Start or resume a plan, or give the one in hand a new header. `receipt` follows."""
        with self._lock:
            self._header = header
            self._new_session()
            self._hurry()

    def put(self, parcel: Parcel) -> None:
        """Take over a frame. The caller keeps to the budget by asking `has_room` before it takes one."""
        with self._lock:
            self._unacknowledged.append(parcel)
            self._unsent.append(parcel)
            self.backlog_bytes += parcel.size
            self._bytes_since_commit += parcel.size
        if parcel.may_commit and self._bytes_since_commit > self.budget_bytes / 3:
            self.flush()

    def has_room(self, size: int) -> bool:
        return not self._unacknowledged or self.backlog_bytes + size <= self.budget_bytes

    def flush(self) -> None:
        """Have every frame in hand committed now, even part of a cycle."""
        with self._lock:
            if self._unacknowledged and self._unacknowledged[-1].step >= self._commit:
                self._commit, self._bytes_since_commit = self._unacknowledged[-1].step + 1, 0
                self._hurry()

    def end(self, ending: str) -> None:
        """Have every frame in hand committed and the run closed. `receipt.ending` follows."""
        with self._lock:
            if not self._ending:
                self._ending = ending
                self._hurry()

    def forget(self) -> None:
        """Let go of a plan whose run has ended."""
        with self._lock:
            self._header = self._ending = self.receipt = None
            self._unacknowledged.clear()
            self._commit = self.backlog_bytes = 0
            self._new_session()

    def serve(self, stop: threading.Event) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        while not stop.is_set():
            self._socket.tend()
            ready = dict(poller.poll(_BATCH_MS))
            if self._bell.fileno() in ready:
                self._bell.recv(4096)
            if self._socket in ready:
                with contextlib.suppress(RequestError), self._lock:
                    self._hear(wire.unpack(self._socket.recv()))
                self._on_reply()
            try:
                while parts := self._next_message():
                    self._socket.send_multipart(parts, zmq.NOBLOCK, copy=False)
            except zmq.Again:  # no connection; if a frame was dropped, the next poll shows the gap
                self._poll_at = time.monotonic() + _POLL_INTERVAL_S / 5

    def _next_message(self) -> list[bytes] | None:
        with self._lock:
            self.alive_at = time.monotonic()
            if self._in_session and self._unsent:
                parcel = self._unsent.popleft()
                header = wire.pack(
                    kind="frame",
                    session=self._session,
                    step=parcel.step,
                    record=parcel.record,
                    may_commit=parcel.may_commit,
                    may_split=parcel.may_split,
                )
                return [header, parcel.pixels]
            if time.monotonic() < self._poll_at:
                return None
            self._poll_at = time.monotonic() + _POLL_INTERVAL_S
            stored = self.receipt.stored if self.receipt else 0
            if self._header and not self._in_session:
                return [wire.pack(kind="open", session=self._session, oldest=stored, **self._header)]
            sent = self._unacknowledged[-1].step + 1 if self._unacknowledged else stored
            fields = {"sent": sent, "commit": self._commit, "ending": self._ending}
            return [wire.pack(kind="poll", session=self._session, **fields)]

    def _hear(self, reply: wire.Message) -> None:
        self._heard_at = time.monotonic()
        self.disk_free_bytes = reply["disk_free_bytes"]
        if reply["session"] not in (self._session, ""):
            return
        run, self._problem = reply["run"], reply["problem"]
        if run is None:
            if self._in_session:
                self._new_session()
            return
        self.receipt = Receipt(run["path"], run["stored"], run["ending"])
        while self._unacknowledged and self._unacknowledged[0].step < self.receipt.stored:
            self.backlog_bytes -= self._unacknowledged.popleft().size
        if not self._in_session:
            self._in_session, self._unsent, self._poll_at = True, self._unacknowledged.copy(), 0.0

    def _new_session(self) -> None:
        self._session, self._in_session = secrets.token_hex(8), False
        self._unsent.clear()

    def _hurry(self) -> None:
        self._poll_at = 0.0
        with contextlib.suppress(BlockingIOError):  # it is ringing already
            self._ringer.send(b"\0")
