"""The connecting end of a connection: it looks up its host's name, dials again, and knows why it has no answer."""

import contextlib
import os
import queue
import socket
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import zmq

from . import addresses

_REDIAL_S = 2.0
_DIAL_TIMEOUT_S = 10.0  # then a host's next address is tried
_TEND_MS = 50
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS


class Link(zmq.Socket[bytes]):
    """A socket that `Network.connect` makes. Its thread must keep calling `poll`, or with a `zmq.Poller`, `tend`.

    libzmq would look a name up on the one thread that serves all sockets, and gives up on a peer that has refused it.
    """

    _dialler: "_Dialler"
    _monitor: zmq.Socket[bytes] | None = None

    def dial(self, address: str, endpoint: str, monitor: zmq.Socket[bytes]) -> None:
        """Start connecting. `endpoint` is the `address` as libzmq is to see it, and `monitor` an unused PAIR."""
        events = f"inproc://monitor-{os.urandom(8).hex()}"
        self.monitor(events, _EVENTS)
        monitor.connect(events)
        self._monitor = monitor
        self.connect_timeout = round(1000 * _DIAL_TIMEOUT_S)
        self._dialler = _Dialler(self, monitor, address, endpoint)

    def close(self, linger: int | None = None) -> None:
        if self._monitor and not self.closed:
            self.monitor(None, 0)  # libzmq would wait for ever to tell a closed monitor of an event
            self._monitor.close()
        super().close(linger)

    def tend(self) -> None:
        """Take note of what has become of the connection, and dial again if need be. It never waits."""
        self._dialler.tend()

    @property
    def breaks(self) -> int:
        """How often an established connection has been lost, and with it any messages under way."""
        return self._dialler.breaks

    @property
    def diagnosis(self) -> str | None:
        """Why there was no connection when it was last tended, or None if there was one. It suits any thread."""
        return self._dialler.diagnosis()

    @property
    def key_is_refused(self) -> bool:
        """Whether the peer has said that it does not allow this key."""
        return self._dialler.key_is_refused

    def poll(self, timeout: int | None = None, flags: int = zmq.POLLIN) -> int:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout / 1000)
        while True:
            self.tend()
            left_ms = max(1000 * (deadline - time.monotonic()), 0)
            if (ready := super().poll(round(min(left_ms, _TEND_MS)), flags)) or left_ms <= _TEND_MS:
                return ready


class _Dialler:
    def __init__(self, link: Link, monitor: zmq.Socket[bytes], address: str, endpoint: str) -> None:
        self.breaks = 0
        self._link, self._monitor, self._address = link, monitor, address
        self._has_keys = link.mechanism == zmq.CURVE
        self._named = addresses.name_and_port(address)
        self._endpoint: str | None = None
        self._dialled_at = self._retry_at = self._refused_at = 0.0
        self._reached = self._admitted = address.startswith("inproc://")
        self._refusal = 0  # the event that ended the last handshake, if that failed
        self._abandoned = False
        self._answers: queue.SimpleQueue[list[str] | str] = queue.SimpleQueue()
        self._looking = False
        self._name_trouble = "the name server does not answer"
        if not self._named:
            self._dial(endpoint)
        self.tend()

    def tend(self) -> None:
        while self._monitor.poll(0):
            self._note(int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder))
        if not self._answers.empty():
            self._looking = False
            self._consider(self._answers.get())
        if self._reached or self._looking or time.monotonic() < self._retry_at:
            return
        if self._named:
            self._looking = True
            # Nothing can interrupt a look-up, so nothing may wait for this thread, not even the process's exit.
            threading.Thread(target=_look_up, args=(*self._named, self._answers.put), daemon=True).start()
        elif self._endpoint:
            self._consider([self._endpoint])

    @property
    def key_is_refused(self) -> bool:
        return self._refusal == zmq.EVENT_HANDSHAKE_FAILED_AUTH

    def diagnosis(self) -> str | None:
        address = self._address
        if self._admitted:
            return None
        if self._named and not self._endpoint:
            return f"cannot find the host {self._named[0]}: {self._name_trouble}; check the name, or give its number"
        refusal = self._refusal if time.monotonic() - self._refused_at < _DIAL_TIMEOUT_S else 0
        if refusal == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return f"{address} does not allow this key; add its .key file to the allowed keys there"
        if refusal and self.breaks:
            return f"{address} has answered before, but breaks off the handshake: the link fails, or a key has changed"
        if refusal and self._has_keys:
            return f"{address} breaks off the handshake: the server key is wrong, or it uses none; check that key"
        if refusal:
            return f"{address} breaks off the handshake: it needs keys, or is another program; give both keys"
        if self._reached:
            return f"{address} takes the connection but says nothing; it is suspended, or the link has stalled"
        if not address.startswith(addresses.IPC):
            return f"nothing is listening at {address}, or it cannot be reached"
        if _is_forbidden(Path(address.removeprefix(addresses.IPC))):
            return f"no permission to use {address}; join the group that owns it, and log in again"
        return f"nothing is listening at {address}"

    def _note(self, event: int) -> None:
        if event in (zmq.EVENT_CONNECTED, zmq.EVENT_DISCONNECTED):
            self.breaks += self._admitted
            self._admitted, self._reached = False, event == zmq.EVENT_CONNECTED
            self._abandoned = not self._reached
            self._retry_at = time.monotonic() + _REDIAL_S  # libzmq mostly connects again by itself
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._admitted, self._refusal = True, 0
        else:
            self._refusal, self._refused_at = event, time.monotonic()

    def _consider(self, found: list[str] | str) -> None:
        """Dial the best of the endpoints that were found, unless the present attempt may still succeed."""
        self._retry_at = time.monotonic() + _REDIAL_S
        if isinstance(found, str):
            self._name_trouble, found = found, [self._endpoint] if self._endpoint else []
        if self._reached or not found:
            return
        if self._endpoint not in found:
            self._dial(found[0])
        elif self._abandoned or (len(found) > 1 and time.monotonic() - self._dialled_at > _DIAL_TIMEOUT_S):
            self._dial(found[(found.index(self._endpoint) + 1) % len(found)])

    def _dial(self, endpoint: str) -> None:
        if self._endpoint:
            with contextlib.suppress(zmq.ZMQError):  # libzmq may have dropped it already
                self._link.disconnect(self._endpoint)
        self._link.ipv6 = endpoint.startswith("tcp://[")
        self._link.connect(endpoint)
        self._endpoint, self._abandoned, self._dialled_at = endpoint, False, time.monotonic()


def _look_up(name: str, port: int, answer: Callable[[list[str] | str], None]) -> None:
    """Answer with a host's endpoints, those of IPv4 first, or else with what went wrong."""
    try:
        numbers = {str(entry[4][0]) for entry in socket.getaddrinfo(name, port, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError) as error:
        answer(str(getattr(error, "strerror", None) or error))
    else:
        answer(sorted(f"tcp://[{number}]:{port}" if ":" in number else f"tcp://{number}:{port}" for number in numbers))


def _is_forbidden(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, PermissionError)
    return not os.access(path, os.W_OK, effective_ids=True)
