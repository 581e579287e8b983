"""The sending end of the frame stream: it keeps each frame until the recorder has made it durable."""

import contextlib
import math
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from .. import thresholds
from ..errors import RequestError
from ..store.data_folder import ExpectedFolder
from ..transport import wire
from ..transport.sockets import Network
from .spool import FramePacket, Spool

Position = tuple[int, int]  # A step, and a byte offset in that frame's pixels.


class SendWindow:
    """Limits the bytes in flight, so that a slow link queues seconds of pixels and not minutes.

    Like TCP's congestion window, the limit grows while it is in use and pieces arrive promptly, and shrinks when they
    arrive late.
    """

    def __init__(self, least_bytes: float) -> None:
        self._least = self._size = least_bytes
        # The position, size and time of sending of each piece in flight.
        self._pieces: deque[tuple[Position, int, float]] = deque()
        self._under_way = 0

    @property
    def is_open(self) -> bool:
        return self._under_way < self._size

    def note_sent(self, start: Position, size: int) -> None:
        self._pieces.append((start, size, time.monotonic()))
        self._under_way += size

    def note_received(self, position: Position) -> None:
        """Note that the recorder has everything before `position`, and adjust the limit by how long that took."""
        in_use = self._under_way >= self._size / 2
        while self._pieces and self._pieces[0][0] < position:
            _, size, left_at = self._pieces.popleft()
            self._under_way -= size
            took_s = time.monotonic() - left_at
            if took_s > thresholds.SEND_WINDOW_SHRINK_S:
                self._size = max(self._size - size / 2, self._least)
            elif took_s < thresholds.SEND_WINDOW_GROW_S and in_use:
                self._size += size


Parts = list[bytes | memoryview]


@dataclass(frozen=True)
class Acknowledgement:
    """The recorder's latest report on the current plan. Every step before `stored` is durable."""

    path: str
    stored: int
    ending: str | None


class Sender:
    """Sends one plan's frames to the recorder, and sends them again until they are acknowledged.

    `serve` owns the socket, and any thread may call the other methods. A session starts by asking what is stored, and
    then sends all other buffered frames. After a break in the link, the sender asks how far the recorder has come and
    goes on from there. If the recorder no longer knows the session, a new one begins.
    """

    def __init__(
        self,
        network: Network,
        address: str,
        budget_bytes: int,
        on_reply: Callable[[], None],
        server_key: bytes | None = None,
        expected_folder: ExpectedFolder | None = None,
        spool: Spool | None = None,
    ) -> None:
        self.budget_bytes = budget_bytes
        self.ack: Acknowledgement | None = None
        self.disk_free_bytes: int | None = None
        self.damage: str | None = None  # Any damage that the recorder has found in the runs of the latest plan.
        self.backlog_bytes = 0
        self.alive_at = time.monotonic()
        self._on_reply, self._expected_folder, self._spool = on_reply, expected_folder, spool
        # The buffer's budget replaces ZeroMQ's high-water mark. With `immediate`, nothing queues for an absent peer.
        self._link = network.connect(zmq.DEALER, address, server_key, sndhwm=0, immediate=1)
        self._piece_bytes = thresholds.FRAME_PIECE_BYTES if address.startswith("tcp") else wire.MAX_FRAME_BYTES
        self._window = SendWindow(2 * self._piece_bytes)
        self._wake_up, self._waker = map(network.own, socket.socketpair())
        self._waker.setblocking(False)
        self._lock = threading.Lock()
        self._header: wire.Message | None = None
        self._unacknowledged: deque[FramePacket] = deque()
        self._unsent: deque[FramePacket] = deque()
        # The next byte to send of the first unsent frame. It is None until the recorder has reported its position.
        self._offset: int | None = None
        self._session = ""
        self._in_session = False
        # The step up to which a commit has been asked for, and the step up to which cycles are complete.
        self._commit = self._whole = 0
        self._bytes_since_commit = 0
        self._ending: str | None = None
        self._poll_at = self._open_at = 0.0
        self._furthest = 0, 0
        self._heard_at = self._advanced_at = time.monotonic()
        self._problem: str | None = None

    @property
    def backlog_frames(self) -> int:
        return len(self._unacknowledged)

    @property
    def next_step(self) -> int:
        """The first step that is neither stored nor buffered."""
        with self._lock:
            return self._next_step()

    @property
    def problem(self) -> str | None:
        """The reason why frames are not being stored, or None if they are."""
        if time.monotonic() - self._heard_at > thresholds.RECORDER_SILENCE_S:
            cause = self._link.diagnosis
            return f"the recorder does not answer: {cause}" if cause else "the recorder does not answer"
        if not self._problem and self.alive_at - self._advanced_at > thresholds.RECORDER_STALL_S:
            return (
                f"the recorder answers, but has taken nothing new for {thresholds.RECORDER_STALL_S:g} s; "
                "see its log, and check the link"
            )
        return self._problem

    def open(self, **header: Any) -> None:
        """Start or resume a plan, or give the current one a new header. The recorder's reply later sets `ack`.

        Frames that were spooled for this plan at the last stop are put back into the buffer first.
        """
        if self._spool and not self._header:
            for packet in self._spool.load(header):
                self.put(packet)
            self.flush()
        with self._lock:
            self._header = header
            self._new_session()
            self._poll_now()

    def put(self, packet: FramePacket) -> None:
        """Add a frame to the buffer. It is never refused, so the caller must ask `has_room` before exposing."""
        with self._lock:
            self._unacknowledged.append(packet)
            if self._offset is not None:
                self._unsent.append(packet)
            if packet.may_commit:
                self._whole = packet.step + 1
            self.backlog_bytes += packet.size
            self._bytes_since_commit += packet.size
        if packet.may_commit and self._bytes_since_commit > self.budget_bytes / thresholds.COMMITS_PER_BUFFER:
            self.flush()

    def has_room(self, size: int) -> bool:
        """Return whether `size` more bytes fit into the buffer. An empty buffer takes a frame of any size."""
        return not self._unacknowledged or self.backlog_bytes + size <= self.budget_bytes

    def flush(self) -> None:
        """Ask the recorder to commit every buffered frame now, even if that ends within a cycle."""
        with self._lock:
            if self._unacknowledged and self._unacknowledged[-1].step >= self._commit:
                self._commit, self._bytes_since_commit = self._unacknowledged[-1].step + 1, 0
                self._poll_now()

    def end(self, ending: str) -> None:
        """Ask the recorder to commit every buffered frame and close the run. Its reply later sets `ack.ending`."""
        with self._lock:
            if not self._ending:
                self._ending = ending
                self._poll_now()

    def spool_backlog(self) -> bool:
        """Write the buffered frames to the spool for the next start, and return whether that succeeded."""
        with self._lock:
            header, packets = self._header, list(self._unacknowledged)
        return bool(self._spool and header and self._spool.save(header, packets))

    def forget(self) -> None:
        """Forget the current plan, and discard any of its frames that are still buffered or spooled."""
        if self._spool:
            self._spool.release(math.inf)
        with self._lock:
            self._header = self._ending = self.ack = None
            self._unacknowledged.clear()
            self._commit = self._whole = self.backlog_bytes = 0
            self._furthest = 0, 0
            self._new_session()

    def serve(self, stop: threading.Event) -> None:
        """Exchange messages with the recorder until `stop` is set."""
        poller = zmq.Poller()
        poller.register(self._link, zmq.POLLIN)
        poller.register(self._wake_up.fileno(), zmq.POLLIN)
        while not stop.is_set():
            ready, breaks = dict(poller.poll(thresholds.SENDER_BATCH_MS)), self._link.breaks
            if self._wake_up.fileno() in ready:
                self._wake_up.recv(4096)
            if self._link in ready:
                # A message that is not a recorder's reply is ignored.
                with contextlib.suppress(RequestError, LookupError, TypeError), self._lock:
                    self._handle_reply(wire.unpack(self._link.recv()))
                self._on_reply()
            self._link.maintain()
            if self._link.breaks != breaks:
                self._note_break()
            try:
                while parts := self._next_message():
                    self._link.send_multipart(parts, zmq.NOBLOCK, copy=False)
            except zmq.Again:  # There is no connection.
                self._note_break()

    def _next_step(self) -> int:
        stored = self.ack.stored if self.ack else 0
        return self._unacknowledged[-1].step + 1 if self._unacknowledged else stored

    def _next_message(self) -> Parts | None:
        """Return the message to send now, if any: pixels while the window allows, or else an open or a poll."""
        with self._lock:
            now = time.monotonic()
            if not self._is_owed_progress():
                self._advanced_at = now
            self.alive_at = now
            if self._unsent and self._offset is not None and self._window.is_open:
                return self._next_piece(self._unsent[0], self._offset)
            if now < self._poll_at:
                return None
            self._poll_at = now + thresholds.SENDER_POLL_S
            common = {
                "session": self._session,
                "folder": self._expected_folder.identity if self._expected_folder else None,
            }
            if self._header and not self._in_session:
                if now < self._open_at:  # A header may be large, so copies of it must not pile up on a slow link.
                    return None
                self._open_at = now + thresholds.RECORDER_STALL_S
                oldest = self._next_step() - len(self._unacknowledged)
                return [wire.pack(kind="open", oldest=oldest, **common, **self._header)]
            if self._offset is None or self._unsent:  # This poll only asks for the recorder's position.
                return [wire.pack(kind="poll", sent=0, commit=0, ending=None, **common)]
            return [wire.pack(kind="poll", sent=self._next_step(), commit=self._commit, ending=self._ending, **common)]

    def _next_piece(self, packet: FramePacket, offset: int) -> Parts:
        """Return the message with a frame's pixels from `offset` on. The last piece carries the frame's record."""
        place = {"session": self._session, "step": packet.step, "offset": offset}
        pixels = memoryview(packet.pixels)[offset : offset + self._piece_bytes]
        self._offset = offset + len(pixels)
        self._window.note_sent((packet.step, offset), len(pixels))
        if not self._window.is_open:
            self._poll_at = 0.0
        if self._offset < len(packet.pixels):
            return [wire.pack(kind="piece", **place), pixels]
        self._offset = 0
        self._unsent.popleft()
        if not self._unsent and (self._ending or self._commit > packet.step):
            self._poll_at = 0.0
        marks = {"may_commit": packet.may_commit, "may_split": packet.may_split}
        return [wire.pack(kind="frame", record=packet.record, **place, **marks), pixels]

    def _is_owed_progress(self) -> bool:
        """Return whether the recorder has work outstanding, so that a lack of progress counts as a stall.

        The frames of an unfinished cycle do not count: they stay uncommitted however long its exposures take.
        """
        if not self._header or not self.ack:
            return bool(self._header)
        if self._ending and not self.ack.ending:
            return True
        undelivered = self._furthest[0] < self._next_step()
        return undelivered or self.ack.stored < max(self._commit, self._whole)

    def _handle_reply(self, reply: wire.Message) -> None:
        """Release the frames that a reply acknowledges, and after a break go on from the position that it gives."""
        self.disk_free_bytes, self._heard_at = reply["disk_free_bytes"], time.monotonic()
        if reply["session"] not in (self._session, ""):
            return
        run, self._problem, self._open_at = reply["run"], reply["problem"], 0.0
        expected_folder = self._expected_folder
        if (
            self._problem
            and expected_folder
            and expected_folder.identity not in (None, reply.get("folder", expected_folder.identity))
        ):
            self._problem += f", or abort any plan and, {expected_folder.remedy}"
        if run is None:
            if self._in_session:
                self._new_session()
            return
        if expected_folder:
            expected_folder.remember(reply["folder"])
        ack, position = (
            Acknowledgement(run["path"], run["stored"], run["ending"]),
            (run["received"], run["received_bytes"]),
        )
        if ack != self.ack or position > self._furthest:
            self._advanced_at, self._furthest = time.monotonic(), max(position, self._furthest)
        self.ack, self.damage, self._in_session = ack, run["damage"], True
        while self._unacknowledged and self._unacknowledged[0].step < ack.stored:
            self.backlog_bytes -= self._unacknowledged.popleft().size
        if self._spool:
            self._spool.release(ack.stored)
        if self._offset is None:
            self._unsent = deque(packet for packet in self._unacknowledged if packet.step >= position[0])
            self._offset, self._poll_at, self._window = position[1], 0.0, SendWindow(2 * self._piece_bytes)
        self._window.note_received(position)

    def _note_break(self) -> None:
        """Treat all that was in flight as lost, and stop sending pixels until the recorder reports its position."""
        with self._lock:
            self._offset, self._open_at = None, 0.0
            self._poll_at = time.monotonic() + thresholds.SENDER_POLL_S / 5

    def _new_session(self) -> None:
        self._session, self._in_session = secrets.token_hex(8), False
        self._offset, self._open_at = None, 0.0
        self._unsent.clear()

    def _poll_now(self) -> None:
        """Wake the socket's thread, and make it poll the recorder at once."""
        self._poll_at = 0.0
        with contextlib.suppress(BlockingIOError):  # The thread has been woken already.
            self._waker.send(b"\0")
