"""ZeroMQ sockets with size limits, heartbeats and CURVE, which reconnect and can say why they have no connection."""

import contextlib
import os
import queue
import socket
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Self, TypeVar

import zmq

from .. import durable, thresholds
from ..errors import DaemonError, RequestError
from . import addresses
from .addresses import IPC
from .keys import KeyPair, read_pair, read_public
from .wire import MAX_MESSAGE_BYTES

_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_STALLED = -1  # In place of one of those events, for a handshake that the peer left unanswered.
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSALS


class ClientSocket(zmq.Socket[bytes]):
    """The connecting end of a connection, as `Network.connect` makes it.

    It looks up host names and reconnects by itself, because libzmq would look a name up on the one thread that serves
    all sockets, and gives up on a peer that has refused it. For that, the thread that owns it must keep calling `poll`,
    or `maintain` if it uses a `zmq.Poller`.
    """

    _connector: "_Connector"
    _monitor: zmq.Socket[bytes] | None = None

    def dial(self, address: str, endpoint: str, monitor: zmq.Socket[bytes]) -> None:
        """Start connecting. `endpoint` is `address` in the form that libzmq is given, and `monitor` an unused PAIR
        socket.
        """
        events = f"inproc://monitor-{os.urandom(8).hex()}"
        self.monitor(events, _EVENTS)
        monitor.connect(events)
        self._monitor = monitor
        self.connect_timeout = round(1000 * thresholds.CONNECT_TIMEOUT_S)
        self._connector = _Connector(self, monitor, address, endpoint)

    def close(self, linger: int | None = None) -> None:
        if self._monitor and not self.closed:
            # Otherwise libzmq would block for ever when it reports an event to the closed monitor.
            self.monitor(None, 0)
            self._monitor.close()
        super().close(linger)

    def maintain(self) -> None:
        """Process the connection's events, and connect again if that is due. This never blocks."""
        self._connector.maintain()

    def note_earlier_answer(self) -> None:
        """Say that this peer has admitted these keys on another socket, so that no diagnosis calls them wrong."""
        self._connector.has_answered = True

    @property
    def breaks(self) -> int:
        """The number of times that an established connection has been lost, together with any messages in flight."""
        return self._connector.breaks

    @property
    def diagnosis(self) -> str | None:
        """The reason why there was no connection at the last `maintain`, or None. Any thread may read it."""
        return self._connector.diagnosis()

    @property
    def key_is_refused(self) -> bool:
        """Whether the peer has said that it does not allow this key."""
        return self._connector.key_is_refused

    def poll(self, timeout: int | None = None, flags: int = zmq.POLLIN) -> int:
        """Wait as `zmq.Socket.poll` does, and maintain the connection meanwhile."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout / 1000)
        while True:
            self.maintain()
            left_ms = max(1000 * (deadline - time.monotonic()), 0)
            if (
                ready := super().poll(round(min(left_ms, thresholds.SOCKET_POLL_MS)), flags)
            ) or left_ms <= thresholds.SOCKET_POLL_MS:
                return ready


class _Connector:
    """Follows the state of one `ClientSocket` through ZeroMQ's monitor events, and decides when to connect again.

    A peer is "reached" once the transport has connected, and this socket is "admitted" once the handshake succeeds.
    """

    def __init__(self, link: ClientSocket, monitor: zmq.Socket[bytes], address: str, endpoint: str) -> None:
        self.breaks = 0
        self.has_answered = False
        self._link, self._monitor, self._address = link, monitor, address
        self._has_keys = link.mechanism == zmq.CURVE
        self._named = addresses.name_and_port(address)
        self._endpoint: str | None = None
        self._dialled_at = self._retry_at = self._refused_at = self._reached_at = 0.0
        self._reached = self._admitted = address.startswith("inproc://")
        self._refusal = 0  # The event that ended the last handshake, if that failed.
        self._abandoned = False
        self._answers: queue.SimpleQueue[list[str] | str] = queue.SimpleQueue()
        self._looking = False
        self._name_trouble = "the name server does not answer"
        if not self._named:
            self._dial(endpoint)
        self.maintain()

    def maintain(self) -> None:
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
        refusal = self._refusal if time.monotonic() - self._refused_at < thresholds.CONNECT_TIMEOUT_S else 0
        if refusal == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return f"{address} does not allow this key; add its .key file to the allowed keys there"
        if refusal == _STALLED or (self._reached and not refusal):
            return f"{address} takes the connection but says nothing; it is suspended, or the link has stalled"
        if refusal and self.has_answered:
            return f"{address} has answered before, but breaks off the handshake: the link fails, or a key has changed"
        if refusal and self._has_keys:
            return f"{address} breaks off the handshake: the server key is wrong, or it uses none; check that key"
        if refusal:
            return f"{address} breaks off the handshake: it needs keys, or is another program; give both keys"
        if not address.startswith(addresses.IPC):
            return f"nothing is listening at {address}, or it cannot be reached"
        if _is_forbidden(Path(address.removeprefix(addresses.IPC))):
            return f"no permission to use {address}; join the group that owns it, and log in again"
        return f"nothing is listening at {address}"

    def _note(self, event: int) -> None:
        """Update the state of the connection for one monitor event."""
        if event in (zmq.EVENT_CONNECTED, zmq.EVENT_DISCONNECTED):
            self.breaks += self._admitted
            self._admitted, self._reached = False, event == zmq.EVENT_CONNECTED
            self._abandoned = not self._reached
            if self._reached:
                self._reached_at = time.monotonic()
            # Give libzmq time to reconnect by itself, as it usually does.
            self._retry_at = time.monotonic() + thresholds.REDIAL_S
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._admitted, self._refusal, self.has_answered = True, 0, True
        else:
            self._refused_at = time.monotonic()
            is_late = self._refused_at - self._reached_at > thresholds.SLOWEST_REFUSAL_S
            self._refusal = _STALLED if is_late and event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL else event

    def _consider(self, found: list[str] | str) -> None:
        """Connect to the next of the endpoints `found`, unless the present attempt may still succeed.

        If the look-up failed, `found` is its error message, and the last known endpoint is used.
        """
        self._retry_at = time.monotonic() + thresholds.REDIAL_S
        if isinstance(found, str):
            self._name_trouble, found = found, [self._endpoint] if self._endpoint else []
        if self._reached or not found:
            return
        if self._endpoint not in found:
            self._dial(found[0])
        elif self._abandoned or (len(found) > 1 and time.monotonic() - self._dialled_at > thresholds.CONNECT_TIMEOUT_S):
            self._dial(found[(found.index(self._endpoint) + 1) % len(found)])

    def _dial(self, endpoint: str) -> None:
        if self._endpoint:
            with contextlib.suppress(zmq.ZMQError):  # libzmq may have dropped it already
                self._link.disconnect(self._endpoint)
        self._link.ipv6 = endpoint.startswith("tcp://[")
        self._link.connect(endpoint)
        self._endpoint, self._abandoned, self._dialled_at = endpoint, False, time.monotonic()


def _look_up(name: str, port: int, answer: Callable[[list[str] | str], None]) -> None:
    """Look up a host, and call `answer` with its endpoints (those of IPv4 first) or with an error message."""
    try:
        numbers = {str(entry[4][0]) for entry in socket.getaddrinfo(name, port, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError) as error:
        answer(str(getattr(error, "strerror", None) or error))
    else:
        answer(sorted(f"tcp://[{number}]:{port}" if ":" in number else f"tcp://{number}:{port}" for number in numbers))


def _is_forbidden(path: Path) -> bool:
    """Return whether file permissions keep this process from using an ipc socket."""
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, PermissionError)
    return not os.access(path, os.W_OK, effective_ids=True)


Socket = zmq.Socket[bytes]
Resource = TypeVar("Resource")
AnySocket = TypeVar("AnySocket", bound=Socket)

_LONGEST_IPC_PATH = 100
_OPTIONS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES,
    # libzmq aborts if a connection with heartbeats breaks while its receiving queue is full (its issue 4364).
    # So no such queue has a limit, and each protocol bounds what it sends unanswered.
    zmq.RCVHWM: 0,
    zmq.RECONNECT_IVL: thresholds.FIRST_RECONNECT_MS,
    zmq.RECONNECT_IVL_MAX: thresholds.LONGEST_RECONNECT_MS,
    # Without heartbeats, a connection to a peer that has lost power would never be made again.
    zmq.HEARTBEAT_IVL: thresholds.HEARTBEAT_INTERVAL_MS,
    zmq.HEARTBEAT_TIMEOUT: thresholds.HEARTBEAT_TIMEOUT_MS,
}


class Network:
    """A ZeroMQ context that makes sockets, and closes them all when it is closed.

    With a `key`, every TCP socket uses CURVE. A listening socket then admits only the holders of the `allowed` public
    keys and of `key` itself.
    """

    def __init__(self, key: KeyPair | None = None, allowed: Collection[bytes] = ()) -> None:
        self._key = key
        self._allowed = {*allowed, key.public} if key else set()
        self._authenticating = False
        self._context: zmq.Context[Socket] = zmq.Context()
        self._cleanup = ExitStack()
        self._cleanup.callback(self._context.term)

    @classmethod
    def with_key_files(cls, key: str | os.PathLike[str] | None, allowed: Iterable[str | os.PathLike[str]]) -> Self:
        return cls(read_pair(Path(key)) if key else None, [read_public(Path(each)) for each in allowed])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    def own(self, resource: AbstractContextManager[Resource]) -> Resource:
        """Enter a context manager now, and leave it when the network is closed."""
        return self._cleanup.enter_context(resource)

    def bind(self, kind: int, address: str, **options: int) -> Socket:
        """Listen on an address with a socket of the ZeroMQ type `kind`. `options` are pyzmq's socket attributes."""
        if address.startswith(IPC):
            path = Path(address.removeprefix(IPC))
            # ZeroMQ would delete whatever is at the path, even another daemon's socket or an ordinary file.
            if path.exists() and not path.is_socket():
                raise RequestError(f"{path} exists and is not a socket; choose another address")
            in_use = f"{address} is in use by another process; stop it, or choose another address"
            self.own(durable.lock(path.with_name(f".{path.name}.lock"), in_use))
        socket = self._socket(zmq.Socket, kind, options)
        socket.ipv6 = address.startswith("tcp://[")
        if self._key and address.startswith("tcp"):
            self._authenticate()
            socket.curve_secretkey, socket.curve_server = self._key.secret, True
        try:
            socket.bind(self._shorten(address))
        except zmq.ZMQError as error:
            raise DaemonError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}") from None
        return socket

    def connect(self, kind: int, address: str, server_key: bytes | None = None, **options: int) -> ClientSocket:
        """Start connecting, without waiting for the peer or for a name server."""
        monitor = self._socket(zmq.Socket, zmq.PAIR, {})
        socket = self._socket(ClientSocket, kind, options)
        if self._key and server_key and address.startswith("tcp"):
            socket.curve_publickey, socket.curve_secretkey = self._key.public, self._key.secret
            socket.curve_serverkey = server_key
        try:
            socket.dial(address, self._shorten(address), monitor)
        except zmq.ZMQError as error:
            raise RequestError(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}") from None
        return socket

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell pyzmq's authenticator whether the holder of this public key may connect."""
        return key in self._allowed

    def _socket(self, socket_class: type[AnySocket], kind: int, options: dict[str, int]) -> AnySocket:
        socket = socket_class(self._context, kind)
        self.own(socket)
        for option, value in _OPTIONS.items():
            socket.set(option, value)
        for name, value in options.items():
            setattr(socket, name, value)
        return socket

    def _shorten(self, address: str) -> str:
        """Rewrite an ipc address whose path is too long or not ASCII, so that it leads through ``/proc/self/fd``.

        The kernel limits a socket's path to about 100 bytes, and pyzmq cannot pass on a name that is not UTF-8.
        """
        if not address.startswith(IPC) or (address.isascii() and len(address) <= _LONGEST_IPC_PATH):
            return address
        path = Path(address.removeprefix(IPC))
        folder = next(parent for parent in path.parents if parent.is_dir())
        descriptor = os.open(folder, os.O_RDONLY)
        self._cleanup.callback(os.close, descriptor)
        return f"{IPC}/proc/self/fd/{descriptor}/{path.relative_to(folder)}"

    def _authenticate(self) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        if not self._authenticating:
            authenticator = ThreadAuthenticator(self._context)
            authenticator.start()
            self._cleanup.callback(authenticator.stop)
            authenticator.configure_curve_callback(credentials_provider=self)
            self._authenticating = True
