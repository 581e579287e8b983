"""The mirror client's connection, which several threads share. The most urgent of their requests is sent first."""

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

from .. import thresholds
from ..errors import RequestError
from ..transport import wire
from ..transport.sockets import ClientSocket
from .files import Unavailable
from .flow_control import FlowControl, PendingPiece
from .stored_run import DamagedMetadata, Slots, StoredRun

Rank = tuple[int | str, ...]


class ConnectionEnded(Exception):
    """The connection has ended. All work starts again on the next one, from what is on the disk."""


@dataclass(eq=False)
class Download:
    """An answer, or part of a file, that arrives in pieces. Iterating over it waits for the pieces in order."""

    channel: "MirrorChannel"
    number: int
    rank: Rank
    ask: list[str | int]
    asked: int  # The position up to which pieces have been asked for.
    end: int  # For an answer this is a guess, until the first piece gives the true size.
    is_sized: bool
    received: int
    taken: int
    pieces: deque[bytes] = field(default_factory=deque)
    refusal: Unavailable | None = None

    def __iter__(self) -> Iterator[bytes]:
        while piece := self.channel.take(self):
            yield piece

    def answer(self) -> Any:
        """Wait for the whole answer to a question, and decode it."""
        return msgpack.unpackb(zlib.decompress(b"".join(self)))

    @property
    def wants_more(self) -> bool:
        """Whether another piece may be asked for. An answer's first piece must arrive first, as it gives the size."""
        may_go_on = self.is_sized or self.asked == 0
        return (
            may_go_on and not self.refusal and self.asked < min(self.end, self.taken + thresholds.MOST_UNWRITTEN_BYTES)
        )


class MirrorChannel:
    """Multiplexes downloads over one socket. `pump` must run on the socket's thread, and the rest on any other."""

    def __init__(self, link: ClientSocket, flow: FlowControl) -> None:
        self.flow = flow
        self.received_bytes = 0
        self.answered_at: float | None = None
        self._link = link
        self._changed = threading.Condition()
        self._downloads: list[Download] = []
        self._under_way: deque[tuple[Download, PendingPiece]] = deque()
        self._numbers = itertools.count()
        self._is_over = False
        self._wake_up, self._waker = os.pipe()
        os.set_blocking(self._waker, False)

    def pump(self, should_end: Callable[[], bool]) -> None:
        """Exchange messages until the connection breaks, `end` is called, or `should_end` returns True."""
        poller = zmq.Poller()
        poller.register(self._link, zmq.POLLIN)
        poller.register(self._wake_up, zmq.POLLIN)
        try:
            while not (should_end() or self._link.breaks or self._is_over):
                with self._changed:
                    # After a break, replies no longer match the order of the requests.
                    while self._link.poll(0) and not self._link.breaks:
                        self._receive(self._link.recv())
                    wait_s = self._send()
                if self._wake_up in dict(poller.poll(max(round(1000 * wait_s), 1))):
                    os.read(self._wake_up, 2**16)
        finally:
            self.end()
            self.flow.broken()
            os.close(self._wake_up)
            os.close(self._waker)

    def end(self) -> None:
        """Make `pump` return, and make every thread that waits on this channel raise `ConnectionEnded`."""
        with self._changed:
            self._is_over = True
            self._changed.notify_all()

    @property
    def waited_s(self) -> float:
        """The seconds for which a request has been outstanding without any reply arriving."""
        with self._changed:
            if not self._under_way:
                return 0.0
            return time.monotonic() - max(self._under_way[0][1].asked_at, self.answered_at or 0.0)

    def open(self, rank: Rank, ask: list[str | int], start: int, end: int, *, is_sized: bool) -> Download:
        """Start downloading the bytes from `start` to `end` of a request. Unless `is_sized`, `end` is only a guess."""
        with self._changed:
            download = Download(self, next(self._numbers), rank, ask, start, end, is_sized, start, start)
            self._downloads.append(download)
            self._wake()
        return download

    def take(self, download: Download) -> bytes:
        """Wait for a download's next piece and return it. After the last piece, return no bytes."""
        with self._changed:
            while not download.pieces:
                if download.refusal:
                    raise download.refusal
                if download.is_sized and download.received >= download.end:
                    self._downloads = [each for each in self._downloads if each is not download]
                    return b""
                if self._is_over:
                    raise ConnectionEnded
                self._changed.wait()
            piece = download.pieces.popleft()
            download.taken += len(piece)
            return piece

    def cancel(self, downloads: set[Download]) -> None:
        with self._changed:
            self._downloads = [each for each in self._downloads if each not in downloads]

    def pause(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        """Wait for `seconds`, or until `until` returns True after a `notify`. Raise if the connection ends."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_over or until(), seconds)
            if self._is_over:
                raise ConnectionEnded

    def notify(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _wake(self) -> None:
        if not self._is_over:
            with contextlib.suppress(BlockingIOError):  # The pipe is full, so the thread will wake anyway.
                os.write(self._waker, b".")

    def _send(self) -> float:
        """Ask for as many pieces as the flow control allows, and return the seconds to wait before trying again."""
        if self._link.diagnosis or self._link.breaks:
            return thresholds.CHANNEL_POLL_S / 5
        while wanting := [download for download in self._downloads if download.wants_more]:
            if wait_s := self.flow.wait_s(time.monotonic()):
                return min(wait_s, thresholds.CHANNEL_POLL_S)
            download = min(wanting, key=lambda each: each.rank)
            size = min(self.flow.piece, download.end - download.asked)
            request = wire.pack(id=download.number, ask=download.ask, at=download.asked, size=size)
            try:
                self._link.send(request, zmq.NOBLOCK)
            except zmq.Again:  # The connection has just broken.
                return thresholds.CHANNEL_POLL_S
            download.asked += size
            self._under_way.append((download, self.flow.asked(size, time.monotonic())))
        return thresholds.CHANNEL_POLL_S

    def _receive(self, message: bytes) -> None:
        """Give a reply to the oldest outstanding request, since the server answers in order."""
        reply = wire.unpack(message)
        is_piece = "data" in reply or "deflated" in reply
        is_expected = self._under_way and reply.get("id") == self._under_way[0][0].number
        if not (is_expected and (is_piece or "damaged" in reply)):
            raise RequestError("that address serves no mirror; give the one that the bench file names as `mirror`")
        download, pending = self._under_way.popleft()
        self.answered_at = time.monotonic()
        self.received_bytes += len(message)
        self.flow.answered(pending, len(message), self.answered_at)
        if not is_piece:
            refusal = DamagedMetadata if reply["damaged"] else Unavailable
            download.refusal = download.refusal or refusal(reply["error"])
        elif not download.refusal:
            piece = reply["data"] if "data" in reply else zlib.decompress(reply["deflated"])
            download.pieces.append(piece)
            download.received += len(piece)
            download.end, download.is_sized = reply.get("total", download.end), True
        self._changed.notify_all()


class RequestGroup:
    """The requests of one task, such as copying one run. Those of a lower `rank` are sent first.

    Leaving the context cancels any downloads that are unfinished.
    """

    def __init__(self, channel: MirrorChannel, rank: Rank) -> None:
        self.channel, self._rank = channel, rank
        self._opened: set[Download] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.channel.cancel(self._opened)

    def ask(self, *question: str | int, expect: int = thresholds.SMALLEST_PIECE_BYTES) -> Download:
        """Send a question. An answer that fits into both `expect` bytes and one piece takes a single round trip."""
        return self._keep(self.channel.open(self._rank, list(question), 0, expect, is_sized=False))

    def read(self, path: str, start: int, end: int) -> Download:
        """Start downloading the bytes from `start` to `end` of a file."""
        return self._keep(self.channel.open(self._rank, ["read", path], start, end, is_sized=True))

    def _keep(self, download: Download) -> Download:
        """Add a download to the group, and forget those that have been read to their end."""
        finished = {each for each in self._opened if each.is_sized and each.taken >= each.end}
        self.channel.cancel(finished)
        self._opened = self._opened - finished | {download}
        return download


def ask_for_slots(requests: RequestGroup, run: StoredRun, first: int, end: int) -> Callable[[], Slots]:
    """Ask for the slots of the frames from `first` up to `end`, and return a function that waits for them."""
    download = requests.ask("slots", run.name, first, end, expect=512 + thresholds.SLOT_BYTES * (end - first))

    def answer() -> Slots:
        columns, shard_size, lacking = download.answer()
        slots = Slots(first, dict(zip(run.template.arrays, columns, strict=False)), shard_size, lacking)
        sizes = [(end - first) * array.slot_size for array in run.template.arrays.values()]
        if list(map(len, columns)) != sizes:
            raise Unavailable("it has been replaced by another run of the same name")
        return slots

    return answer
