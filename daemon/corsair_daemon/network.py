"""ZeroMQ sockets with limits, heartbeats and CURVE, at ipc paths of any length."""

import os
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Self, TypeVar

import zmq

from . import durable
from .addresses import IPC
from .errors import DaemonError, RequestError
from .keys import KeyPair, read_pair, read_public
from .link import Link
from .wire import MAX_MESSAGE_BYTES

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
    zmq.RECONNECT_IVL: 50,
    zmq.RECONNECT_IVL_MAX: 1000,
    zmq.HEARTBEAT_IVL: 5_000,  # without heartbeats, a peer that lost power is never dialled again
    zmq.HEARTBEAT_TIMEOUT: 30_000,
}


class Network:
    """Makes sockets and closes them. With a `key`, every TCP socket uses CURVE.

    Bound sockets then admit the holders of the `allowed` public keys, and of `key` itself.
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
        """Close something together with the sockets."""
        return self._cleanup.enter_context(resource)

    def bind(self, kind: int, address: str, **options: int) -> Socket:
        if address.startswith(IPC):
            path = Path(address.removeprefix(IPC))
            # ZeroMQ deletes whatever has the path, be it another daemon's socket or somebody's file.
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

    def connect(self, kind: int, address: str, server_key: bytes | None = None, **options: int) -> Link:
        """Start connecting, without waiting for the peer or for a name server."""
        monitor = self._socket(zmq.Socket, zmq.PAIR, {})
        socket = self._socket(Link, kind, options)
        if self._key and server_key and address.startswith("tcp"):
            socket.curve_publickey, socket.curve_secretkey = self._key.public, self._key.secret
            socket.curve_serverkey = server_key
        try:
            socket.dial(address, self._shorten(address), monitor)
        except zmq.ZMQError as error:
            raise RequestError(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}") from None
        return socket

    def callback(self, domain: str, key: bytes) -> bool:
        """Answer the authenticator: may the holder of this public key connect?"""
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
        """The kernel limits a socket's path to about 100 bytes, so reach a deep folder by a descriptor.

        So too a folder whose name may not be UTF-8, which pyzmq cannot pass on.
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
