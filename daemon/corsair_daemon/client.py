"""Commanding a daemon from Python. It imports nothing heavy, so that `corsair ctl` starts at once."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import zmq

from . import addresses, keys, wire
from .errors import DaemonError, RequestError
from .network import Network
from .status import Run, Status
from .tomlfile import read_toml

StrPath = str | os.PathLike[str]
Progress = Callable[[int, int], None]

_RESEND_S = 1.0
_POLL_S = 0.05


class Client:
    """A connection to a daemon, for one thread. A lost command is sent again, and acts once.

    Commands raise `RequestError` for bad input, and `DaemonError` when the daemon cannot do them or does
    not answer.

    Parameters
    ----------
    address
        The daemon's control address, ``ipc://PATH`` or ``tcp://HOST:PORT``.
    key, server_key
        This client's ``.key_secret`` file and the daemon's ``.key`` file. A non-local address needs both.
    timeout_s
        How long the daemon may be silent. One that is still starting is waited for as long.

    Attributes
    ----------
    on_status
        If set, it is called with every status that arrives, also during `wait`, `home` and `move`.
    """

    def __init__(
        self, address: str, *, key: StrPath | None = None, server_key: StrPath | None = None, timeout_s: float = 10.0
    ) -> None:
        self.address = addresses.resolve(address, Path())
        self.timeout_s = timeout_s
        self.on_status: Callable[[Status], None] | None = None
        addresses.require_keys(self.address, bool(key and server_key), "pass --key and --server-key")
        if bool(key) != bool(server_key):
            raise RequestError("give both --key and --server-key, or neither")
        self._server_key = keys.read_public(Path(server_key)) if server_key else None
        self._network = Network(keys.read_pair(Path(key)) if key else None)
        self._socket = self._network.connect(zmq.DEALER, self.address, self._server_key, immediate=1)
        self._run_name: str | None = None

    @classmethod
    def from_config(cls, config: StrPath, *, timeout_s: float = 10.0) -> Self:
        """Connect to the daemon of a bench file on this computer, with that daemon's own key if need be."""
        folder, settings = Path(config).parent, read_toml(Path(config)).get("daemon", {})
        if not isinstance(settings, dict):
            raise RequestError(f"{config}: daemon should be a table")
        address = addresses.resolve(str(settings.get("control", addresses.CONTROL)), folder)
        key = folder / str(settings["key"]) if "key" in settings and address.startswith("tcp") else None
        return cls(addresses.seen_from(address), key=key, server_key=key, timeout_s=timeout_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. The daemon carries on."""
        self._network.close()

    def status(self) -> Status:
        """The daemon now, with the run in hand or else the last one."""
        return self._request("status")

    def run(
        self,
        plan: StrPath | Mapping[str, Any],
        *,
        wait: bool = False,
        keep_open: bool = False,
        progress: Progress | None = None,
    ) -> Run:
        """Start a plan.

        Parameters
        ----------
        plan
            A plan file, or a mapping with the same keys.
        wait
            Also `wait`, with this `progress`.
        keep_open
            After these steps, wait for `extend` or `finish`.
        """
        table = plan if isinstance(plan, Mapping) else {"name": Path(plan).stem} | read_toml(Path(plan))
        try:
            run = self._run_in(self._request("run", plan=dict(table), keep_open=keep_open))
        except RequestError as error:
            raise RequestError(f"{'plan' if table is plan else plan}: {error}") from None
        self._run_name = run.name
        return self.wait(progress) if wait else run

    def wait(self, progress: Progress | None = None) -> Run:
        """Wait until every step given so far is stored, and unless the run is kept open, until it has ended.

        It follows the run that this client started, or else the one in hand. Raises `DaemonError` if that is
        aborted or fails. `progress` is called with the frames taken and their total.
        """
        name = self._run_name or self._run_in(self.status()).name
        while True:
            run = self._run_in(self._request("status", run=name))
            if progress and run.steps:
                progress(run.taken, run.steps)
            if run.ending not in (None, "completed"):
                reason = f": {run.reason}" if run.reason else ""
                raise DaemonError(f"{run.name} {run.ending} with {run.stored} frames stored{reason}")
            if run.ending or (run.keep_open and run.stored == run.steps):
                return run
            time.sleep(_POLL_S)

    def extend(self, steps: Iterable[Mapping[str, Any]]) -> Run:
        """Add steps, each like a plan's ``[[steps]]`` table, to a run that is kept open."""
        return self._run_in(self._request("extend", steps=[dict(step) for step in steps]))

    def finish(self) -> Run:
        """Let a run that is kept open end after the steps it has, and wait for that."""
        self._run_name = self._run_in(self._request("finish")).name
        return self.wait()

    def pause(self) -> Status:
        """Stop after the exposure under way. Returns once the bench is at rest, or has been resumed."""
        status = self._request("pause")
        while status.state != "paused" and (run := self._run_in(status)).paused:
            time.sleep(_POLL_S)
            status = self._request("status", run=run.name)
        return status

    def resume(self) -> Status:
        """Go on after `pause`."""
        return self._request("resume")

    def abort(self) -> Status:
        """Stop a `home` or `move`, or else end the plan and keep its frames.

        Returns once the run has ended, or at once while the recorder's alarm keeps it from ending.
        """
        status = self._request("abort")
        while status.run and status.run.closing and "recorder" not in status.alarms:
            time.sleep(_POLL_S)
            status = self._request("status", run=status.run.name)
        return status

    def home(self) -> Status:
        """Home all motors, turn their elements to 0°, and wait for them."""
        return self._request("home")

    def move(self, angles_deg: Mapping[str, float] | None = None, *, light: str | None = None) -> Status:
        """Turn elements, such as ``{"pol_wp": 45}``, and wait for them.

        `light` sets the selector to ``"lamp"``, ``"sky"`` or ``"dark"``.
        """
        return self._request("move", angles_deg=dict(angles_deg or {}), light=light)

    def confirm(self) -> Status:
        """Say that what `Status.prompt` asks for has been done."""
        return self._request("confirm")

    def listen(self) -> Iterator[tuple[str, dict[str, Any]] | None]:
        """Yield the topic and body of each status, event and preview, and None after each silent second."""
        status, poller = self.status(), zmq.Poller()
        topics = {status.telemetry: [wire.STATUS_TOPIC, wire.EVENT_TOPIC], status.images: [wire.PREVIEW_TOPIC]}
        with ExitStack() as sockets:
            for address in topics:
                socket = self._network.connect(zmq.SUB, addresses.seen_from(address, self.address), self._server_key)
                poller.register(sockets.enter_context(socket), zmq.POLLIN)
                for topic in topics[address]:
                    socket.subscribe(topic)
            while True:
                for link, _ in poller.sockets:
                    link.tend()
                if not (ready := poller.poll(1000)):
                    yield None
                for socket, _ in ready:
                    topic, body = socket.recv_multipart()
                    yield topic.decode(), wire.unpack(body)

    @staticmethod
    def _run_in(status: Status) -> Run:
        if status.run is None:
            raise DaemonError("the daemon knows of no such run; start one with `corsair ctl run PLAN`")
        return status.run

    def _request(self, command: str, **fields: Any) -> Status:
        request_id = os.urandom(12).hex()
        request = wire.pack(id=request_id, command=command, **fields)
        if len(request) > wire.MAX_MESSAGE_BYTES:
            raise RequestError(f"it is larger than {wire.MAX_MESSAGE_BYTES // 2**20} MiB; divide it")
        while True:
            reply = self._exchange(request_id, request)
            if "error" in reply:
                raise (RequestError if reply["blame"] == "request" else DaemonError)(reply["error"])
            status = Status.from_message(reply["status"])
            if self.on_status:
                self.on_status(status)
            if not reply["pending"]:
                return status
            time.sleep(_POLL_S)

    def _exchange(self, request_id: str, request: bytes) -> wire.Message:
        deadline = time.monotonic() + self.timeout_s
        while (left := deadline - time.monotonic()) > 0:
            patience_ms = round(1000 * min(left, _RESEND_S))
            if self._socket.poll(patience_ms, zmq.POLLOUT):
                try:
                    self._socket.send(request, zmq.NOBLOCK)
                except zmq.Again:  # the connection broke just now
                    continue
                while self._socket.poll(patience_ms):
                    reply = wire.unpack(self._socket.recv())
                    if reply.get("id") == request_id:
                        return reply
        cause = self._socket.diagnosis or f"{self.address} is connected, but busy or not a control address"
        hint = "; is the daemon running?" if cause.startswith("nothing is listening") else ""
        raise DaemonError(f"no answer in {self.timeout_s:g} s: {cause}{hint}")
