"""The mirror's client. It reconnects whenever the link breaks, and goes on from what is on its disk."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import structlog
import zmq

from .. import durable, thresholds
from ..errors import DaemonError, RequestError
from ..os_text import StrPath
from ..supervision import stop_on_signals, supervise
from ..transport import addresses, keys
from ..transport.sockets import ClientSocket, Network
from .channel import ConnectionEnded, MirrorChannel
from .dispatch import Dispatcher, MirrorStatus
from .flow_control import FlowControl

log = structlog.get_logger()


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
    address : str
        The bench file's ``mirror`` address, as it is reached from this computer.
    folder : path
        Where to keep the copy. It is made if it does not exist.
    key, server_key : path, optional
        This computer's ``.key_secret`` file and the daemon's ``.key`` file. A non-local address needs both.
    rate_kbit_s : float, optional
        The highest rate to use, including all headers. By default there is no limit.
    runs : iterable of str, optional
        The names of the plans or runs to copy, which may contain ``*`` and ``?``. By default all are copied.
        A run that arrived whole and has been moved away is fetched again only if it is named as ``NAME.zarr``.
    once : bool, optional
        Whether to return when all that was there at the start has been copied or reported as a problem.
    mend : bool, optional
        Whether to verify the copy first, and fetch again what is damaged.
    timeout_s : float, optional
        Raise `DaemonError` after this long without an answer. By default it waits for ever.
    on_status : callable, optional
        It is called with a `MirrorStatus` several times a second.

    Returns
    -------
    MirrorStatus
        The state of the copy at the end.

    Examples
    --------
    Share an empty folder from another process, and copy it once:

    >>> import subprocess, sys, structlog.testing
    >>> Path("data").mkdir()
    >>> program = "import corsair_daemon; corsair_daemon.share('ipc://mirror', 'data')"
    >>> server = subprocess.Popen([sys.executable, "-c", program])
    >>> with structlog.testing.capture_logs():  # This keeps the log out of the example's output.
    ...     status = keep_mirror("ipc://mirror", "copy", once=True, timeout_s=120)
    >>> print(status)
    up to date
    >>> server.terminate()
    >>> server.wait()
    0
    """
    patterns = [runs] if isinstance(runs, str) else list(runs)
    if rate_kbit_s and not rate_kbit_s >= thresholds.SLOWEST_KBIT_S:
        raise RequestError(f"the rate must be at least {thresholds.SLOWEST_KBIT_S:g} kbit/s, or 0 for no limit")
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
            time.sleep(thresholds.MIRROR_STATUS_S)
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
    """Check an address and its keys, and return a function that opens a new connection to it."""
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
    """The thread that owns the client's socket, and opens one connection after another.

    If it gives up, `failure` holds the error.
    """

    # The watchdog ignores this thread: it waits only for the link and the disk, which a restart would not hurry.
    alive_at = math.inf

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
        self._received_before = 0  # The bytes received over earlier connections.
        self._received: deque[tuple[float, int]] = deque([(time.monotonic(), 0)])
        self._rate_kbit_s = 0.0

    def status(self) -> MirrorStatus:
        known = self._dispatcher.status
        if self._trouble and not known.runs_behind:  # The board may have recorded any amount since it was last heard.
            known = replace(known, runs_behind=None, frames_behind=None, bytes_behind=None)
        return replace(known, rate_kbit_s=self._rate_kbit_s, link=self._trouble)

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
                stop.wait(thresholds.MIRROR_STATUS_S)
        except (DaemonError, OSError) as error:
            self.failure = error

    def _connection(self, stop: threading.Event) -> None:
        """Copy over one connection until the work is done. Raise `ConnectionEnded` if it breaks or `stop` is set."""
        network, link = self._dial()
        if self._received_before:
            link.note_earlier_answer()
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
        """Update the state of the link. Raise an error if the key is refused, or the server is silent for too long."""
        now = time.monotonic()
        if link.key_is_refused:
            raise RequestError(link.diagnosis)
        if link.diagnosis is None and channel.answered_at:
            self._heard_at = now - channel.waited_s
        silence_s = now - self._heard_at
        cause = link.diagnosis or "it is connected, but the link or the disk on board has stalled"
        if silence_s > self._timeout_s:
            raise DaemonError(f"no answer in {self._timeout_s:g} s: {cause}")
        trouble = cause if silence_s > thresholds.LINK_SILENCE_S else None
        if trouble and trouble != self._trouble:
            log.warning("mirror_link_down", cause=trouble)
        elif self._trouble and not trouble:
            log.info("mirror_link_up")
        self._trouble = trouble
        self._measure_rate(now, self._received_before + channel.received_bytes)

    def _measure_rate(self, now: float, received: int) -> None:
        if now - self._received[-1][0] >= thresholds.LINK_RATE_WINDOW_S / 20:
            self._received.append((now, received))
            while now - self._received[1][0] >= thresholds.LINK_RATE_WINDOW_S:
                self._received.popleft()
            since, before = self._received[0]
            self._rate_kbit_s = (received - before) / 125 / (now - since)
