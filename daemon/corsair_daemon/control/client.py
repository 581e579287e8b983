"""Commanding a daemon from Python. It imports nothing heavy, so that `corsair ctl` starts at once."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import zmq

from ..config.toml import read_toml
from ..errors import DaemonError, RequestError
from ..os_text import plan_name
from ..status import Run, Status
from ..transport import addresses, keys, wire
from ..transport.sockets import Network

StrPath = str | os.PathLike[str]
Progress = Callable[[int, int], None]

_RESEND_S = 1.0
_POLL_S = 0.05


def _given(**fields: Any) -> dict[str, Any]:
    """An older daemon refuses the fields that it does not know, so they are sent only when they are used."""
    return {key: value for key, value in fields.items() if value is not None}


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
        queue: bool = False,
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
        queue
            If another plan is in hand, take a place behind it instead of being refused.
        """
        table = plan if isinstance(plan, Mapping) else {"name": plan_name(Path(plan))} | read_toml(Path(plan))
        try:
            run = self._run_in(
                self._request("run", plan=dict(table), keep_open=keep_open, **_given(queue=queue or None))
            )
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

    def queue(self) -> list[Run]:
        """The plans that await their turn, the next one first."""
        return [Run.from_message(run) for run in self._reply_to("queue")["queue"]]

    def remove(self, run: str) -> Status:
        """Take a plan out of the queue, by its run's name."""
        return self._request("remove", run=run)

    def clear(self) -> Status:
        """Empty the queue. The plan in hand goes on."""
        return self._request("clear")

    def hold(self, name: str, reason: str = "", *, for_s: float | None = None, until: datetime | None = None) -> Status:
        """Expose nothing until this hold and all others have been lifted or have lapsed.

        The exposure under way is dropped, and its cycle is taken again. Calling again renews the hold.

        Parameters
        ----------
        name, reason
            What `lift` knows it by, and a few words for the operator.
        for_s, until
            It lapses after so many seconds, or at this time on the daemon's clock, whichever is first. A time
            without a zone is UTC. With neither, it stands until it is lifted.
        """
        until_utc = until.replace(tzinfo=until.tzinfo or UTC).timestamp() if until else None
        return self._request("hold", name=name, reason=reason, for_s=for_s, until_utc=until_utc)

    def lift(self, name: str) -> Status:
        """End a hold. It is no error if none of that name stands."""
        return self._request("lift", name=name)

    def dismiss(self, alarm: str) -> Status:
        """Clear an alarm that tells of something past, such as a damaged journal."""
        return self._request("dismiss", alarm=alarm)

    def abort(self, run: str | None = None, *, discard: bool = False) -> Status:
        """Stop a `home` or `move`, or else end the plan at once and keep its frames. The next in the queue follows.

        Returns once the run has ended, or at once while the recorder's alarm keeps it from ending.

        Parameters
        ----------
        run
            Refuse unless the run of this name is in hand.
        discard
            During the recorder's alarm, give up the frames that await it, and leave their run unclosed.
        """
        status = self._request("abort", **_given(run=run, discard=discard or None))
        while status.run and status.run.closing and (discard or "recorder" not in status.alarms):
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

    def confirm(self, prompt_id: str | None = None) -> Status:
        """Say that what `Status.prompt` asks for has been done. With its `prompt_id`, it can answer no other."""
        return self._request("confirm", **_given(prompt_id=prompt_id))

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
                    link.maintain()
                if not (ready := poller.poll(1000)):
                    yield None
                for socket, _ in ready:
                    topic, body = socket.recv_multipart()
                    yield topic.decode(), wire.unpack(body)

    @staticmethod
    def _run_in(status: Status) -> Run:
        if status.run is None:
            raise DaemonError("the daemon has no such run, in hand or queued; start one with `corsair ctl run PLAN`")
        return status.run

    def _request(self, command: str, **fields: Any) -> Status:
        return Status.from_message(self._reply_to(command, **fields)["status"])

    def _reply_to(self, command: str, **fields: Any) -> wire.Message:
        request_id = os.urandom(12).hex()
        request = wire.pack(id=request_id, command=command, **fields)
        if len(request) > wire.MAX_MESSAGE_BYTES:
            raise RequestError(f"it is larger than {wire.MAX_MESSAGE_BYTES // 2**20} MiB; divide it")
        while True:
            reply = self._exchange(request_id, request)
            if "error" in reply:
                raise (RequestError if reply["blame"] == "request" else DaemonError)(reply["error"])
            if self.on_status:
                self.on_status(Status.from_message(reply["status"]))
            if not reply["pending"]:
                return reply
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
