"""Commanding a daemon from Python. It imports nothing heavy, so that `corsair ctl` starts at once."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import zmq

from .. import thresholds
from ..config.toml import read_toml
from ..errors import DaemonError, RequestError
from ..os_text import StrPath, plan_name
from ..status import Run, Status
from ..transport import addresses, keys, wire
from ..transport.sockets import Network

Progress = Callable[[int, int], None]


def _given(**fields: Any) -> dict[str, Any]:
    """Return the fields that are not None. An older daemon refuses unknown fields, so unused ones are not sent."""
    return {key: value for key, value in fields.items() if value is not None}


class Client:
    """A connection to a daemon, for use by one thread.

    A command that gets no reply is sent again, and still takes effect only once. Commands raise `RequestError` for bad
    input, and `DaemonError` if the daemon cannot carry them out or does not answer. Unless they say otherwise, they
    return the daemon's `Status` after the command.

    Parameters
    ----------
    address : str
        The daemon's control address, ``ipc://PATH`` or ``tcp://HOST:PORT``.
    key, server_key : path, optional
        This client's ``.key_secret`` file and the daemon's ``.key`` file. A non-local address needs both.
    timeout_s : float, optional
        How long to wait for a reply, also from a daemon that is still starting.

    Attributes
    ----------
    on_status : callable or None
        If set, it is called with every status that arrives, also during `wait`, `home` and `move`.

    Examples
    --------
    Start a daemon on a small emulated bench, and take three frames of the lamp:

    >>> import subprocess, sys
    >>> from corsair_daemon import verify
    >>> _ = Path("bench.toml").write_text('''
    ... daemon.min_free_mb = 1
    ... stages.cu_lp.fixed_deg = 0
    ... stages.cu_wp.fixed_deg = 30
    ... stages.pol_wp = {driver = "apt", serial = "55000001"}
    ... stages.pol_lp.fixed_deg = 0
    ... detector = {driver = "pm100", serial = "P1"}
    ... emulator.speed = 1e9
    ... ''')
    >>> daemon = subprocess.Popen([sys.executable, "-c", "import corsair_daemon; corsair_daemon.serve('bench.toml')"])
    >>> with Client.from_config("bench.toml", timeout_s=60) as client:
    ...     run = client.run({"steps": [{"kind": "random", "count": 3, "exposure_s": 0.01}]}, wait=True)
    ...     status = client.hold("clouds", "no Sun")
    >>> run.ending, run.stored, verify(run.path).intact
    ('completed', 3, True)
    >>> status.holds
    {'clouds': Hold(reason='no Sun', lapses_in_s=None)}
    >>> daemon.terminate()
    >>> daemon.wait()
    0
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
        """Connect to the daemon of a bench file on this computer, using that daemon's own key if one is needed.

        Parameters
        ----------
        config : path
            The bench file.
        timeout_s : float, optional
            How long to wait for a reply.
        """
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
        """Return the daemon's status, with the current run or else the last one."""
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
        plan : path or mapping
            A plan file, or a mapping with the same keys.
        wait : bool, optional
            Whether to wait for the plan, as `wait` does.
        keep_open : bool, optional
            Whether the run should wait for `extend` or `finish` after these steps.
        progress : callable, optional
            With `wait`, it is called with the number of frames taken and their total.
        queue : bool, optional
            Whether to queue the plan if another is running. Otherwise it is then refused.

        Returns
        -------
        Run
            Its progress on being accepted or, with `wait`, at the end.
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
        """Wait until the run has ended or, if it is kept open, until every step given so far is stored.

        This follows the run that this client started, or else the current one.

        Parameters
        ----------
        progress : callable, optional
            It is called repeatedly with the number of frames taken and their total.

        Returns
        -------
        Run

        Raises
        ------
        DaemonError
            If the run is aborted or fails.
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
            time.sleep(thresholds.CLIENT_POLL_S)

    def extend(self, steps: Iterable[Mapping[str, Any]]) -> Run:
        """Add steps to a run that is kept open, and return that run.

        Parameters
        ----------
        steps : iterable of mappings
            Each has the keys of a plan's ``[[steps]]`` table.
        """
        return self._run_in(self._request("extend", steps=[dict(step) for step in steps]))

    def finish(self) -> Run:
        """End a run that is kept open after its present steps, or an endless one after its pass. Return it then."""
        self._run_name = self._run_in(self._request("finish")).name
        return self.wait()

    def pause(self) -> Status:
        """Pause the plan after the exposure under way. Return once the bench is at rest, or has been resumed."""
        status = self._request("pause")
        while status.state not in ("paused", "previewing") and (run := self._run_in(status)).paused:
            time.sleep(thresholds.CLIENT_POLL_S)
            status = self._request("status", run=run.name)
        return status

    def resume(self) -> Status:
        """Go on with a plan after `pause`."""
        return self._request("resume")

    def queue(self) -> list[Run]:
        """Return the plans that are waiting in the queue, with the next one first."""
        return [Run.from_message(run) for run in self._reply_to("queue")["queue"]]

    def remove(self, run: str) -> Status:
        """Take a plan out of the queue, given its `Run.name`."""
        return self._request("remove", run=run)

    def clear(self) -> Status:
        """Empty the queue. The current plan goes on."""
        return self._request("clear")

    def hold(self, name: str, reason: str = "", *, for_s: float | None = None, until: datetime | None = None) -> Status:
        """Stop exposing until this hold and all others have been lifted or have lapsed.

        The exposure under way is dropped, and its cycle is taken again afterwards. Calling again renews the hold.

        Parameters
        ----------
        name : str
            The name to give to `lift`.
        reason : str, optional
            A few words for the operator.
        for_s : float, optional
            The seconds after which the hold lapses.
        until : datetime, optional
            The time on the daemon's clock at which it lapses. A time without a zone is UTC. If both limits are given
            the earlier applies, and with neither the hold lasts until it is lifted.
        """
        until_utc = until.replace(tzinfo=until.tzinfo or UTC).timestamp() if until else None
        return self._request("hold", name=name, reason=reason, for_s=for_s, until_utc=until_utc)

    def lift(self, name: str) -> Status:
        """End the hold of this name. It is no error if there is none."""
        return self._request("lift", name=name)

    def log(self, values: Mapping[str, float]) -> Status:
        """Enter housekeeping values in the logbook, with the present time, and show them in the status.

        Up to 32 names may be in use. Each is accepted 600 times at once, and then once a second.

        Parameters
        ----------
        values : mapping
            Finite numbers by name, such as ``{"plate_temperature_c": 21.5}``. If one is refused, none is logged.
        """
        return self._request("log", values=dict(values))

    def note(self, text: str) -> Status:
        """Enter a remark of up to 1,000 characters in the logbook, and publish it as an event."""
        return self._request("note", text=text)

    def dismiss(self, alarm: str) -> Status:
        """Clear an alarm that reports a past event, such as a damaged journal."""
        return self._request("dismiss", alarm=alarm)

    def abort(self, run: str | None = None, *, discard: bool = False) -> Status:
        """Stop a `home` or `move`, or else a `preview`, or else end the plan at once and keep its frames.

        The next queued plan follows. This returns once the run has ended, or at once while the ``recorder`` alarm
        keeps it from ending.

        Parameters
        ----------
        run : str, optional
            Refuse to abort unless the current run has this name.
        discard : bool, optional
            During a ``recorder`` alarm, give up the frames that are not yet stored and leave their run unclosed.
        """
        status = self._request("abort", **_given(run=run, discard=discard or None))
        while status.run and status.run.closing and (discard or "recorder" not in status.alarms):
            time.sleep(thresholds.CLIENT_POLL_S)
            status = self._request("status", run=status.run.name)
        for _ in range(thresholds.PREVIEW_END_POLLS):  # A preview's exposure takes a moment to be cut short.
            if status.state != "previewing" or status.preview_exposure_s:
                break
            time.sleep(thresholds.CLIENT_POLL_S)
            status = self.status()
        return status

    def home(self) -> Status:
        """Home all motors, turn their elements to 0°, and wait for them."""
        return self._request("home")

    def move(self, angles_deg: Mapping[str, float] | None = None, *, light: str | None = None) -> Status:
        """Turn elements or change the light, and wait for the motors.

        Parameters
        ----------
        angles_deg : mapping, optional
            The angle for each element to turn, such as ``{"pol_wp": 45}``.
        light : str, optional
            The light to select, such as ``"lamp"``, ``"sky"`` or ``"dark"``.
        """
        return self._request("move", angles_deg=dict(angles_deg or {}), light=light)

    def preview(self, exposure_s: float | None = None) -> Status:
        """Send frames to the live view and store none, until `abort` or until a plan starts or resumes.

        `move` and `home` work meanwhile. This returns after the first frame, and `Status.preview_exposure_s` then gives
        the exposure.

        Parameters
        ----------
        exposure_s : float, optional
            The exposure time. By default the daemon first finds the one that puts the brightest pixels near 70 % of
            saturation.
        """
        return self._request("preview", exposure_s=exposure_s)

    def confirm(self, prompt_id: str | None = None) -> Status:
        """Report that what `Status.prompt` asks for has been done.

        Parameters
        ----------
        prompt_id : str, optional
            The `Status.prompt_id` of that prompt. Giving it ensures that no other prompt is confirmed by mistake.
        """
        return self._request("confirm", **_given(prompt_id=prompt_id))

    def listen(self, *, past: bool = False, view: bool = False) -> Iterator[tuple[str, dict[str, Any]] | None]:
        """Subscribe to the daemon's telemetry.

        Parameters
        ----------
        past : bool, optional
            Whether to begin with the last 50 events and the last preview, which a daemon of 0.2.0 does not keep.
        view : bool, optional
            Whether to get the topic ``view.v1`` too, which has whole frames. Keep up with them, or they pile up here.

        Yields
        ------
        tuple or None
            The topic and the fields of each status, event and preview, or None after each second of silence.
        """
        status, poller = self.status(), zmq.Poller()
        topics = {status.telemetry: [wire.STATUS_TOPIC, wire.EVENT_TOPIC], status.images: [wire.PREVIEW_TOPIC]}
        topics[status.images] += [wire.VIEW_TOPIC] * view
        largest = wire.MAX_MESSAGE_BYTES + wire.MAX_FRAME_BYTES * view
        with ExitStack() as sockets:
            for address in topics:
                reachable = addresses.seen_from(address, self.address)
                socket = self._network.connect(zmq.SUB, reachable, self._server_key, maxmsgsize=largest)
                poller.register(sockets.enter_context(socket), zmq.POLLIN)
                for topic in topics[address]:
                    socket.subscribe(topic)
            missed = self._recent() if past else []
            yield from missed
            while True:
                for link, _ in poller.sockets:
                    link.maintain()
                if not (ready := poller.poll(1000)):
                    yield None
                for socket, _ in ready:
                    topic, body = socket.recv_multipart()
                    if (message := (topic.decode(), wire.unpack(body))) not in missed:
                        yield message

    def _recent(self) -> list[tuple[str, wire.Message]]:
        """Return the last events and the last preview, each with the topic under which it was published."""
        with suppress(RequestError):  # An older daemon does not know the command.
            reply = self._reply_to("recent")
            previews = [(wire.PREVIEW_TOPIC.decode(), reply["preview"])] if reply["preview"] else []
            return [(wire.EVENT_TOPIC.decode(), event) for event in reply["events"]] + previews
        return []

    @staticmethod
    def _run_in(status: Status) -> Run:
        if status.run is None:
            raise DaemonError("the daemon has no such run, in hand or queued; start one with `corsair ctl run PLAN`")
        return status.run

    def _request(self, command: str, **fields: Any) -> Status:
        return Status.from_message(self._reply_to(command, **fields)["status"])

    def _reply_to(self, command: str, **fields: Any) -> wire.Message:
        """Send a command, repeat it while it is pending, and return the final reply. A refusal is raised."""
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
            time.sleep(thresholds.CLIENT_POLL_S)

    def _exchange(self, request_id: str, request: bytes) -> wire.Message:
        """Send a request repeatedly until the reply with its id arrives, or raise `DaemonError` at the timeout."""
        deadline = time.monotonic() + self.timeout_s
        while (left := deadline - time.monotonic()) > 0:
            patience_ms = round(1000 * min(left, thresholds.CLIENT_RESEND_S))
            if self._socket.poll(patience_ms, zmq.POLLOUT):
                try:
                    self._socket.send(request, zmq.NOBLOCK)
                except zmq.Again:  # The connection has just broken.
                    continue
                while self._socket.poll(patience_ms):
                    reply = wire.unpack(self._socket.recv())
                    if reply.get("id") == request_id:
                        return reply
        cause = self._socket.diagnosis or f"{self.address} is connected, but busy or not a control address"
        hint = "; is the daemon running?" if cause.startswith("nothing is listening") else ""
        raise DaemonError(f"no answer in {self.timeout_s:g} s: {cause}{hint}")
