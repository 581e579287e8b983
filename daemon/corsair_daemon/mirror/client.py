"""The end on the ground. It connects again and again, and each time goes on from what is on its disk."""

import contextlib
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import structlog
import zmq

from .. import durable
from ..errors import DaemonError, RequestError
from ..supervision import stop_on_signals, supervise
from ..transport import addresses, keys
from ..transport.sockets import ClientSocket, Network
from .channel import ConnectionEnded, MirrorChannel
from .dispatch import Dispatcher, MirrorStatus
from .flow_control import FlowControl

log = structlog.get_logger()
StrPath = str | os.PathLike[str]

SLOWEST_KBIT_S = 1.0  # the smallest piece must be well within the heartbeat's timeout
_PATIENCE_S = 5.0  # a shorter silence is not worth a word
_RATE_WINDOW_S = 10.0
_CHORE_S = 0.05


def keep_mirror(
    address: str,
    folder: StrPath,
    *,
    key: StrPath | None = None,
    server_key: StrPath | None = None,
    rate_kbit_s: float | None = None,
    runs: Iterable[str] = (),
    once: bool = False,
    mend: bool = False,
    timeout_s: float | None = None,
    on_status: Callable[[MirrorStatus], None] | None = None,
) -> MirrorStatus:
    """Keep a copy of a daemon's runs and logbook, until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    address
        The bench file's ``mirror`` address, as it is reached from here.
    folder
        Where the copy is. It is made if need be.
    key, server_key
        This machine's ``.key_secret`` file and the daemon's ``.key`` file. A non-local address needs both.
    rate_kbit_s
        The most to take of the link, with all headers. By default, all that it gives.
    runs
        Copy only these: names of plans or runs, which may hold ``*`` and ``?``.
    once
        Return when all that was there at the start has been copied, or has been named as a problem.
    mend
        First verify the copy, and fetch again what is damaged.
    timeout_s
        Raise `DaemonError` after so long without an answer. By default it waits for ever.
    on_status
        Called several times a second.
    """
    patterns = [runs] if isinstance(runs, str) else list(runs)
    if rate_kbit_s and not rate_kbit_s >= SLOWEST_KBIT_S:
        raise RequestError(f"the rate must be at least {SLOWEST_KBIT_S:g} kbit/s, or 0 for no limit")
    dial = _connector(addresses.resolve(address, Path()), key, server_key)
    path = Path(folder).absolute()
    if path.exists() and not path.is_dir():
        raise RequestError(f"{folder} is not a folder; name one for the copy")
    in_use = f"a daemon, recorder or mirror is writing to {folder}; stop it, or choose another folder"
    with stop_on_signals() as stop, durable.lock(path / ".recorder.lock", in_use):
        dispatcher = Dispatcher(path, patterns, once=once)
        client = MirrorClient(
            dial, dispatcher, FlowControl(125 * (rate_kbit_s or math.inf)), mend, timeout_s or math.inf
        )

        def poll() -> None:
            time.sleep(_CHORE_S)
            status = client.status()
            if on_status:
                on_status(status)

        supervise([client], stop, poll, lambda: str(client.status()))
    if client.failure:
        raise client.failure
    return client.status()


def _connector(
    address: str, key: StrPath | None, server_key: StrPath | None
) -> Callable[[], tuple[Network, ClientSocket]]:
    addresses.require_keys(address, bool(key and server_key), "pass --key and --server-key")
    if bool(key) != bool(server_key):
        raise RequestError("give both --key and --server-key, or neither")
    if addresses.seen_from(address) != address:
        raise RequestError(f"{address} is where the daemon listens; give its host's name or number in place of that")
    own = keys.read_pair(Path(key)) if key else None
    servers = keys.read_public(Path(server_key)) if server_key else None

    def dial() -> tuple[Network, ClientSocket]:
        with contextlib.ExitStack() as unless_dialled:
            network = unless_dialled.enter_context(Network(own))
            link = network.connect(zmq.DEALER, address, servers, immediate=1)
            unless_dialled.pop_all()
        return network, link

    return dial


class MirrorClient:
    """Its thread owns the socket. `failure` is what made it give up."""

    alive_at = math.inf  # it waits only for the link and the disk, which a restart would not hurry

    def __init__(
        self,
        dial: Callable[[], tuple[Network, ClientSocket]],
        dispatcher: Dispatcher,
        flow: FlowControl,
        mend: bool,
        timeout_s: float,
    ) -> None:
        self.failure: DaemonError | OSError | None = None
        self._dial, self._dispatcher, self._flow = dial, dispatcher, flow
        self._mend, self._timeout_s = mend, timeout_s
        self._heard_at = time.monotonic()
        self._trouble: str | None = None
        self._received_before = 0  # bytes, over earlier connections
        self._received: deque[tuple[float, int]] = deque([(time.monotonic(), 0)])
        self._rate_kbit_s = 0.0

    def status(self) -> MirrorStatus:
        return replace(self._dispatcher.status, rate_kbit_s=self._rate_kbit_s, link=self._trouble)

    def serve(self, stop: threading.Event) -> None:
        def unless_stopped(*_: int) -> None:
            if stop.is_set():
                raise ConnectionEnded

        try:
            if self._mend:
                with contextlib.suppress(ConnectionEnded):
                    self._dispatcher.look_for_damage(unless_stopped)
                self._heard_at = time.monotonic()
            while not stop.is_set():
                with contextlib.suppress(ConnectionEnded):
                    return self._connection(stop)
                stop.wait(_CHORE_S)
        except (DaemonError, OSError) as error:
            self.failure = error

    def _connection(self, stop: threading.Event) -> None:
        network, link = self._dial()
        with network, ThreadPoolExecutor(1, thread_name_prefix="dispatch") as pool:
            channel = MirrorChannel(link, self._flow)
            work = pool.submit(self._dispatcher.work, channel)

            def should_end() -> bool:
                self._watch(link, channel)
                return stop.is_set()

            try:
                channel.pump(should_end)
            finally:
                self._received_before += channel.received_bytes
            work.result()

    def _watch(self, link: ClientSocket, channel: MirrorChannel) -> None:
        now = time.monotonic()
        if link.key_is_refused:
            raise RequestError(link.diagnosis)
        if link.diagnosis is None and channel.answered_at:
            self._heard_at = now - channel.waited_s
        silence_s = now - self._heard_at
        cause = link.diagnosis or "it is connected, but the link or the disk on board has stalled"
        if silence_s > self._timeout_s:
            raise DaemonError(f"no answer in {self._timeout_s:g} s: {cause}")
        trouble = cause if silence_s > _PATIENCE_S else None
        if trouble and trouble != self._trouble:
            log.warning("mirror_link_down", cause=trouble)
        elif self._trouble and not trouble:
            log.info("mirror_link_up")
        self._trouble = trouble
        self._measure_rate(now, self._received_before + channel.received_bytes)

    def _measure_rate(self, now: float, received: int) -> None:
        if now - self._received[-1][0] >= _RATE_WINDOW_S / 20:
            self._received.append((now, received))
            while now - self._received[1][0] >= _RATE_WINDOW_S:
                self._received.popleft()
            since, before = self._received[0]
            self._rate_kbit_s = (received - before) / 125 / (now - since)
