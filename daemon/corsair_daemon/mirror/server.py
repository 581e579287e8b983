"""The mirror's server, which answers requests about a data folder and writes nothing.

It runs on its own (`share`) or as a child process of the daemon (`MirrorProcess`), so that no fault in it can affect
the acquisition. docs/mirror.md has the protocol.
"""

import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import msgpack
import structlog
import zmq
from pydantic import Field

from .. import thresholds
from ..config.validation import StrictModel, validate
from ..errors import DaemonError, RequestError
from ..os_text import StrPath
from ..supervision import stop_on_signals, supervise
from ..systemd import configure_logs
from ..transport import addresses, wire
from ..transport.sockets import Network
from .catalogue import Catalogue, buckets, digest
from .files import LONGEST_COMPARISON, SharedFiles, Unavailable, is_logbook_file
from .flow_control import LARGEST_PIECE
from .stored_run import DamagedMetadata, StoredRun

log = structlog.get_logger()


Count = Annotated[int, Field(ge=0, lt=2**62)]


class _PieceRequest(StrictModel):
    """A request for `size` bytes, from offset `at`, of the answer to the question `ask`."""

    id: Count
    ask: Annotated[list[str | Count], Field(min_length=1, max_length=4)]
    at: Count
    size: Annotated[int, Field(gt=0, le=LARGEST_PIECE)]


class MirrorServer:
    """Listens on `address`, and serves the runs and the logbook in `folder`."""

    # The watchdog ignores this thread: it waits only for the disk, which a restart would not hurry.
    alive_at = math.inf

    def __init__(self, network: Network, address: str, folder: Path) -> None:
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=4096, sndhwm=4 * thresholds.MOST_PIECES_IN_FLIGHT)
        self._files = SharedFiles(folder.absolute())
        self._catalogue = Catalogue(self._files)
        # The answers that have been sent only in part, by connection and request id.
        self._unfinished: dict[tuple[bytes, int], bytes] = {}

    def serve(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if self._socket.poll(thresholds.SOCKET_POLL_MS):
                peer, *_, request = self._socket.recv_multipart()
                self._socket.send_multipart([peer, self._reply(peer, request)])

    def _reply(self, peer: bytes, data: bytes) -> bytes:
        """Return the reply to a request. Any failure becomes a refusal."""
        fields: wire.Message = {}
        try:
            fields = wire.unpack(data)
            if "command" in fields:  # A control client has the wrong address, so refuse in the form that it reads.
                refusal = "this address serves `corsair mirror`; give the daemon's control address"
                return wire.pack(id=fields.get("id"), error=refusal, blame="request")
            request = validate(_PieceRequest, fields)
            return wire.pack(id=request.id, **self._piece(peer, request))
        except (DaemonError, OSError) as error:
            return wire.pack(id=fields.get("id"), error=str(error), damaged=isinstance(error, DamagedMetadata))
        except Exception as error:  # A failure with one run must not keep the others from being served.
            log.exception("cannot_answer", ask=fields.get("ask"))
            return wire.pack(id=fields.get("id"), error=f"it could not be read: {error!r:.200}", damaged=False)

    def _piece(self, peer: bytes, request: _PieceRequest) -> wire.Message:
        """Return the requested piece of a file or an answer. An answer is computed once, and kept until all is sent."""
        match request.ask:
            case ["read", str(path)]:
                data = self._files.read(path, request.at, request.size)
                if len(data) < request.size:
                    raise Unavailable(f"{path} has become shorter")
                return {"deflated": zlib.compress(data)} if is_logbook_file(path) else {"data": data}
        key, end = (peer, request.id), request.at + request.size
        answer = self._unfinished.pop(key, None)
        if request.at == 0:
            answer = zlib.compress(msgpack.packb(self._answer(request.ask)))
        if answer is None:
            raise Unavailable("the rest of the answer has been forgotten")
        if end < len(answer):
            self._unfinished[key] = answer
            if len(self._unfinished) > thresholds.MOST_UNFINISHED_ANSWERS:
                del self._unfinished[next(iter(self._unfinished))]
        return {"data": answer[request.at : end], "total": len(answer)}

    def _answer(self, ask: list[str | int]) -> Any:
        """Compute the whole answer to one of the protocol's questions."""
        files, catalogue = self._files, self._catalogue
        match ask:
            case ["news"]:
                return digest(catalogue.scan()), catalogue.recent()
            case ["buckets"]:
                return [digest(bucket) for bucket in buckets(catalogue.listing)]
            case ["bucket", int(number), int(count)] if number < count <= thresholds.MOST_BUCKETS:
                return sorted(buckets(catalogue.listing, count)[number].items())
            case ["template", str(name)]:
                run = StoredRun.read(files, name)
                return run.template.text, run.faults()
            case ["witness", str(name), int(frame)]:
                return StoredRun.read(files, name).fingerprint(frame)
            case ["slots", str(name), int(first), int(end)]:
                run = StoredRun.read(files, name)
                slots = run.slots(first, end)
                # A run that is being moved away file by file also looks like this.
                if slots.lacking and (faults := run.faults()):
                    raise DamagedMetadata(faults[0])
                return list(slots.by_array.values()), slots.shard_size, slots.lacking
            case ["files", str(name)]:
                return files.files_of(name)
            case ["sums", str(path), int(start), int(size)] if size <= LONGEST_COMPARISON:
                return files.block_sums(path, start, size)
        raise RequestError(f"{ask!r:.100} is not a question that this release answers; see docs/mirror.md")


if TYPE_CHECKING:
    from ..config.bench import DaemonSettings


def share(address: str, data_dir: StrPath, *, key: StrPath | None = None, allowed_keys: Iterable[StrPath] = ()) -> None:
    """Let `keep_mirror` read a data folder's runs and logbook, until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    address : str
        Where to listen: ``ipc://PATH`` or ``tcp://HOST:PORT``.
    data_dir : path
        The folder to share. A daemon may be writing to it.
    key : path, optional
        This computer's ``.key_secret`` file.
    allowed_keys : iterable of paths, optional
        The ``.key`` files of the computers that may connect.

    See Also
    --------
    keep_mirror : Its example runs this function in another process, and copies from it.

    Examples
    --------
    An address that other computers can reach is refused unless both kinds of key are given:

    >>> share("tcp://*:5604", "data")
    Traceback (most recent call last):
    corsair_daemon.errors.RequestError: tcp://*:5604 is not a local address, so it needs CURVE keys...
    """
    address, allowed = addresses.resolve(address, Path()), list(allowed_keys)
    addresses.require_keys(address, bool(key and allowed), "pass --key and --allow")
    if allowed and not key:
        raise RequestError("--allow needs --key, this machine's own .key_secret file")
    if not Path(data_dir).is_dir():
        raise RequestError(f"{data_dir} is not a folder; give the daemon's data_dir")
    with stop_on_signals() as stop, Network.with_key_files(key, allowed) as network:
        server = MirrorServer(network, address, Path(data_dir))
        log.info("sharing", address=address, data_dir=os.fspath(data_dir))
        supervise(
            [server], stop, lambda: time.sleep(thresholds.IDLE_POLL_S), lambda: f"sharing {data_dir} at {address}"
        )


class ShareSettings(NamedTuple):
    """The arguments of `share`, as a bench file gives them."""

    address: str | None
    data_dir: Path
    key: Path | None
    allowed_keys: list[Path]


def share_settings(settings: "DaemonSettings", folder: Path) -> ShareSettings:
    """Return a bench file's settings for sharing, with paths resolved from `folder`, in which that file lies."""
    return ShareSettings(
        addresses.resolve(settings.mirror, folder) if settings.mirror else None,
        folder / settings.data_dir,
        folder / settings.key if settings.key else None,
        [folder / name for name in settings.allowed_keys],
    )


class MirrorProcess:
    """Runs the mirror's server as a child process, and restarts it whenever it ends.

    If it keeps failing, `problem` gives the reason. Any thread may read that.
    """

    alive_at = math.inf  # The daemon counts as healthy, whatever becomes of the child.

    def __init__(self, settings: "DaemonSettings", folder: Path, event: Callable[..., None]) -> None:
        self.problem: str | None = None
        self._settings_line = json.dumps(share_settings(settings, folder), default=os.fspath).encode() + b"\n"
        self._event = event

    def serve(self, stop: threading.Event) -> None:
        # Even starting a process can hang on a bad disk, and the daemon's stop must not wait for that.
        keeper = threading.Thread(target=self._keep, args=(stop,), name="mirror", daemon=True)
        keeper.start()
        stop.wait()
        keeper.join(thresholds.MIRROR_STOP_S)

    def _keep(self, stop: threading.Event) -> None:
        """Start the child again and again until `stop` is set, waiting ever longer while it keeps failing."""
        wait_s = 0.0
        while not stop.wait(wait_s):
            started_at = time.monotonic()
            try:
                cause = self._run_once(stop)
            except OSError as error:
                cause = str(error)
            if stop.is_set():
                return
            self._event("mirror_restarted", "warning", cause=cause)
            if wait_s and time.monotonic() - started_at < thresholds.MIRROR_HEALTHY_S:
                self.problem = f"the data folder is not being shared: {cause}"
                wait_s = min(2 * wait_s, thresholds.LONGEST_MIRROR_RESTART_S)
            else:
                wait_s = thresholds.FIRST_MIRROR_RESTART_S

    def _run_once(self, stop: threading.Event) -> str:
        """Run one child process until it ends or `stop` is set, and return the cause of its end."""
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C must reach only the daemon.
        ) as child:
            assert child.stdin and child.stdout
            try:
                child.stdin.write(self._settings_line)
                child.stdin.flush()
                healthy_at = time.monotonic() + thresholds.MIRROR_HEALTHY_S
                while child.poll() is None and not stop.wait(thresholds.IDLE_POLL_S):
                    if time.monotonic() > healthy_at:
                        self.problem = None
            finally:
                child.kill()
            return child.stdout.read().decode(errors="replace").strip() or f"it ended with status {child.wait()}"


def _run_child() -> None:
    """Serve as the daemon's child process.

    The settings arrive as one line on stdin, and the end of stdin means that the daemon has gone. Only the message of a
    fatal error is written to stdout.
    """
    address, folder, key, allowed = json.loads(sys.stdin.buffer.readline())
    configure_logs()
    # systemd signals both processes, but sharing should last until the daemon has stopped.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        os.nice(thresholds.MIRROR_NICENESS)
    with contextlib.suppress(OSError):  # When memory runs out, the kernel is to kill this process first.
        Path("/proc/self/oom_score_adj").write_text("1000")

    def end_with_the_daemon() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_the_daemon, daemon=True).start()
    try:
        with Network.with_key_files(key, allowed) as network:
            MirrorServer(network, address, Path(folder)).serve(threading.Event())
    except (DaemonError, OSError) as error:
        print(error)
        sys.exit(1)


if __name__ == "__main__":
    _run_child()
