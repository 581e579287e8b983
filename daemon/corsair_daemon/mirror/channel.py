"""One connection from the ground, shared by several threads. The most urgent of their questions is sent first."""

import contextlib
import itertools
import os
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import msgpack
import zmq

from ..errors import RequestError
from ..transport import wire
from ..transport.sockets import Link
from .files import Unavailable
from .flow_control import SMALLEST_PIECE, Pacer, Ticket
from .stored_run import DamagedMetadata, Slots, StoredRun

_TURN_S = 0.05
_MOST_UNREAD = 16 * 2**20  # bytes of one transfer that may wait for the disk

Rank = tuple[int | str, ...]


class Broken(Exception):
    """The connection has ended. All work starts again from what is on the disk."""


@dataclass(eq=False)
class Transfer:
    """An answer or part of a file, which arrives in pieces. Iterating yields them in order."""

    channel: "Channel"
    number: int
    rank: Rank
    ask: list[str | int]
    asked: int  # the position up to which pieces have been asked for
    end: int  # of an answer, a guess until its first piece has come
    is_sized: bool
    received: int
    taken: int
    pieces: deque[bytes] = field(default_factory=deque)
    refusal: Unavailable | None = None

    def __iter__(self) -> Iterator[bytes]:
        while piece := self.channel.take(self):
            yield piece

    def answer(self) -> Any:
        return msgpack.unpackb(zlib.decompress(b"".join(self)))

    @property
    def wants_more(self) -> bool:
        may_go_on = self.is_sized or self.asked == 0
        return may_go_on and not self.refusal and self.asked < min(self.end, self.taken + _MOST_UNREAD)


class Channel:
    """`pump` must run on the socket's thread. The other methods suit any other."""

    def __init__(self, link: Link, pacer: Pacer) -> None:
        self.pacer = pacer
        self.received_bytes = 0
        self.answered_at: float | None = None
        self._link = link
        self._changed = threading.Condition()
        self._transfers: list[Transfer] = []
        self._under_way: deque[tuple[Transfer, Ticket]] = deque()
        self._numbers = itertools.count()
        self._is_over = False
        self._wake_up, self._waker = os.pipe()
        os.set_blocking(self._waker, False)

    def pump(self, should_end: Callable[[], bool]) -> None:
        """Send and receive until the connection breaks, or `should_end`."""
        poller = zmq.Poller()
        poller.register(self._link, zmq.POLLIN)
        poller.register(self._wake_up, zmq.POLLIN)
        try:
            while not (should_end() or self._link.breaks or self._is_over):
                with self._changed:
                    while self._link.poll(0) and not self._link.breaks:  # a later connection answers out of turn
                        self._receive(self._link.recv())
                    wait_s = self._send()
                if self._wake_up in dict(poller.poll(max(round(1000 * wait_s), 1))):
                    os.read(self._wake_up, 2**16)
        finally:
            self.end()
            self.pacer.broken()
            os.close(self._wake_up)
            os.close(self._waker)

    def end(self) -> None:
        """Make `pump` return, and all who wait raise `Broken`."""
        with self._changed:
            self._is_over = True
            self._changed.notify_all()

    @property
    def waited_s(self) -> float:
        """How long the oldest question has gone unanswered, with no other answer meanwhile."""
        with self._changed:
            if not self._under_way:
                return 0.0
            return time.monotonic() - max(self._under_way[0][1].asked_at, self.answered_at or 0.0)

    def open(self, rank: Rank, ask: list[str | int], start: int, end: int, *, is_sized: bool) -> Transfer:
        with self._changed:
            transfer = Transfer(self, next(self._numbers), rank, ask, start, end, is_sized, start, start)
            self._transfers.append(transfer)
            self._wake()
        return transfer

    def take(self, transfer: Transfer) -> bytes:
        """Wait for a transfer's next piece. After its last comes an empty one."""
        with self._changed:
            while not transfer.pieces:
                if transfer.refusal:
                    raise transfer.refusal
                if transfer.is_sized and transfer.received >= transfer.end:
                    self._transfers = [each for each in self._transfers if each is not transfer]
                    return b""
                if self._is_over:
                    raise Broken
                self._changed.wait()
            piece = transfer.pieces.popleft()
            transfer.taken += len(piece)
            return piece

    def cancel(self, transfers: set[Transfer]) -> None:
        with self._changed:
            self._transfers = [each for each in self._transfers if each not in transfers]

    def pause(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        """Wait, unless the connection ends. `until` is asked again after each `rouse`."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_over or until(), seconds)
            if self._is_over:
                raise Broken

    def rouse(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _wake(self) -> None:
        if not self._is_over:
            with contextlib.suppress(BlockingIOError):  # it has been woken often enough
                os.write(self._waker, b".")

    def _send(self) -> float:
        """Ask for as much as is allowed, and return how long to wait."""
        if self._link.diagnosis or self._link.breaks:
            return _TURN_S / 5
        while wanting := [transfer for transfer in self._transfers if transfer.wants_more]:
            if wait_s := self.pacer.wait_s(time.monotonic()):
                return min(wait_s, _TURN_S)
            transfer = min(wanting, key=lambda each: each.rank)
            size = min(self.pacer.piece, transfer.end - transfer.asked)
            request = wire.pack(id=transfer.number, ask=transfer.ask, at=transfer.asked, size=size)
            try:
                self._link.send(request, zmq.NOBLOCK)
            except zmq.Again:  # the connection broke just now
                return _TURN_S
            transfer.asked += size
            self._under_way.append((transfer, self.pacer.asked(size, time.monotonic())))
        return _TURN_S

    def _receive(self, message: bytes) -> None:
        reply = wire.unpack(message)
        is_piece = "data" in reply or "deflated" in reply
        is_expected = self._under_way and reply.get("id") == self._under_way[0][0].number
        if not (is_expected and (is_piece or "damaged" in reply)):
            raise RequestError("that address serves no mirror; give the one that the bench file names as `mirror`")
        transfer, ticket = self._under_way.popleft()
        self.answered_at = time.monotonic()
        self.received_bytes += len(message)
        self.pacer.answered(ticket, len(message), self.answered_at)
        if not is_piece:
            refusal = DamagedMetadata if reply["damaged"] else Unavailable
            transfer.refusal = transfer.refusal or refusal(reply["error"])
        elif not transfer.refusal:
            piece = reply["data"] if "data" in reply else zlib.decompress(reply["deflated"])
            transfer.pieces.append(piece)
            transfer.received += len(piece)
            transfer.end, transfer.is_sized = reply.get("total", transfer.end), True
        self._changed.notify_all()


class Errand:
    """One task's use of a channel. A lower rank goes first, and what is left unread at the end is given up."""

    def __init__(self, channel: Channel, rank: Rank) -> None:
        self.channel, self._rank = channel, rank
        self._opened: set[Transfer] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.channel.cancel(self._opened)

    def ask(self, *question: str | int, expect: int = SMALLEST_PIECE) -> Transfer:
        """Start a question. An answer of up to `expect` bytes, and up to one piece, takes one round trip."""
        return self._keep(self.channel.open(self._rank, list(question), 0, expect, is_sized=False))

    def read(self, path: str, start: int, end: int) -> Transfer:
        return self._keep(self.channel.open(self._rank, ["read", path], start, end, is_sized=True))

    def _keep(self, transfer: Transfer) -> Transfer:
        finished = {each for each in self._opened if each.is_sized and each.taken >= each.end}
        self.channel.cancel(finished)
        self._opened = self._opened - finished | {transfer}
        return transfer


_SLOT_BYTES = 60  # of one frame, deflated; only a guess


def ask_for_slots(errand: Errand, run: StoredRun, first: int, end: int) -> Callable[[], Slots]:
    """Start the question, and return a function that waits for the answer."""
    transfer = errand.ask("slots", run.name, first, end, expect=512 + _SLOT_BYTES * (end - first))

    def answer() -> Slots:
        columns, shard_size, lacking = transfer.answer()
        slots = Slots(first, dict(zip(run.template.arrays, columns, strict=False)), shard_size, lacking)
        sizes = [(end - first) * array.slot_size for array in run.template.arrays.values()]
        if list(map(len, columns)) != sizes:
            raise Unavailable("it has been replaced by another run of the same name")
        return slots

    return answer
