"""The end on board. It answers questions about a data folder, piece by piece, and writes nothing."""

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

from ..config.validation import StrictModel, validate
from ..errors import DaemonError, RequestError
from ..supervision import stop_on_signals, supervise
from ..systemd import configure_logs
from ..transport import addresses, wire
from ..transport.sockets import Network
from .catalogue import Catalogue, buckets, digest
from .files import LONGEST_COMPARISON, SharedFiles, Unavailable, is_logbook_file
from .flow_control import LARGEST_PIECE, MOST_PIECES
from .stored_run import DamagedMetadata, StoredRun

log = structlog.get_logger()

_MOST_UNFINISHED = 256
_MOST_BUCKETS = 10_000

Count = Annotated[int, Field(ge=0, lt=2**62)]


class _PieceRequest(StrictModel):
    id: Count
    ask: Annotated[list[str | Count], Field(min_length=1, max_length=4)]
    at: Count
    size: Annotated[int, Field(gt=0, le=LARGEST_PIECE)]


class MirrorServer:
    """Listens on `address`, and gives out the runs and the logbook in `folder`."""

    alive_at = math.inf  # it waits only for the disk, which a restart would not hurry

    def __init__(self, network: Network, address: str, folder: Path) -> None:
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=4096, sndhwm=4 * MOST_PIECES)
        self._files = SharedFiles(folder.absolute())
        self._catalogue = Catalogue(self._files)
        self._unfinished: dict[tuple[bytes, int], bytes] = {}  # answers that have been sent in part

    def serve(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if self._socket.poll(50):
                peer, *_, request = self._socket.recv_multipart()
                self._socket.send_multipart([peer, self._reply(peer, request)])

    def _reply(self, peer: bytes, data: bytes) -> bytes:
        fields: wire.Message = {}
        try:
            fields = wire.unpack(data)
            if "command" in fields:  # in the form that a daemon's client reads
                refusal = "this address serves `corsair mirror`; give the daemon's control address"
                return wire.pack(id=fields.get("id"), error=refusal, blame="request")
            request = validate(_PieceRequest, fields)
            return wire.pack(id=request.id, **self._piece(peer, request))
        except (DaemonError, OSError) as error:
            return wire.pack(id=fields.get("id"), error=str(error), damaged=isinstance(error, DamagedMetadata))
        except Exception as error:  # whatever one strange run does, the others must still be served
            log.exception("cannot_answer", ask=fields.get("ask"))
            return wire.pack(id=fields.get("id"), error=f"it could not be read: {error!r:.200}", damaged=False)

    def _piece(self, peer: bytes, request: _PieceRequest) -> wire.Message:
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
            if len(self._unfinished) > _MOST_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
        return {"data": answer[request.at : end], "total": len(answer)}

    def _answer(self, ask: list[str | int]) -> Any:
        files, catalogue = self._files, self._catalogue
        match ask:
            case ["news"]:
                return digest(catalogue.scan()), catalogue.recent()
            case ["buckets"]:
                return [digest(bucket) for bucket in buckets(catalogue.listing)]
            case ["bucket", int(number), int(count)] if number < count <= _MOST_BUCKETS:
                return sorted(buckets(catalogue.listing, count)[number].items())
            case ["template", str(name)]:
                run = StoredRun.read(files, name)
                return run.template.text, run.faults()
            case ["witness", str(name), int(frame)]:
                return StoredRun.read(files, name).fingerprint(frame)
            case ["slots", str(name), int(first), int(end)]:
                run = StoredRun.read(files, name)
                slots = run.slots(first, end)
                if slots.lacking and (faults := run.faults()):  # so looks a run that is being moved, file by file
                    raise DamagedMetadata(faults[0])
                return list(slots.by_array.values()), slots.shard_size, slots.lacking
            case ["files", str(name)]:
                return files.files_of(name)
            case ["sums", str(path), int(start), int(size)] if size <= LONGEST_COMPARISON:
                return files.block_sums(path, start, size)
        raise RequestError(f"{ask!r:.100} is not a question that this release answers; see docs/mirror.md")


if TYPE_CHECKING:
    from ..config.bench import DaemonSettings

log = structlog.get_logger()
StrPath = str | os.PathLike[str]

_NICENESS = 10
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 60.0
_HEALTHY_S = 10.0  # a child that has lived so long has started well


def share(address: str, data_dir: StrPath, *, key: StrPath | None = None, allowed_keys: Iterable[StrPath] = ()) -> None:
    """Let `keep_mirror` read a data folder's runs and logbook, until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    address
        Where to listen.
    data_dir
        The folder, which a daemon may be writing to.
    key, allowed_keys
        This machine's ``.key_secret`` file and the ground's ``.key`` files. A non-local address needs both.
    """
    address, allowed = addresses.resolve(address, Path()), list(allowed_keys)
    addresses.require_keys(address, bool(key and allowed), "pass --key and --allow")
    if allowed and not key:
        raise RequestError("--allow needs --key, this machine's own .key_secret file")
    if not Path(data_dir).is_dir():
        raise RequestError(f"{data_dir} is not a folder; give the daemon's data_dir")
    with stop_on_signals() as stop, Network.with_key_files(key, allowed) as network:
        sharer = MirrorServer(network, address, Path(data_dir))
        log.info("sharing", address=address, data_dir=os.fspath(data_dir))
        supervise([sharer], stop, lambda: time.sleep(0.05), lambda: f"sharing {data_dir} at {address}")


class ShareSettings(NamedTuple):
    address: str | None
    data_dir: Path
    key: Path | None
    allowed_keys: list[Path]


def share_settings(settings: "DaemonSettings", folder: Path) -> ShareSettings:
    """What a bench file, which lies in `folder`, says about sharing."""
    return ShareSettings(
        addresses.resolve(settings.mirror, folder) if settings.mirror else None,
        folder / settings.data_dir,
        folder / settings.key if settings.key else None,
        [folder / name for name in settings.allowed_keys],
    )


class MirrorProcess:
    """Keeps a child that shares a folder. `problem` says why that is not running, and suits any thread."""

    alive_at = math.inf  # the daemon is well, whatever becomes of the child

    def __init__(self, settings: "DaemonSettings", folder: Path, event: Callable[..., None]) -> None:
        self.problem: str | None = None
        self._settings_line = json.dumps(share_settings(settings, folder), default=os.fspath).encode() + b"\n"
        self._event = event

    def serve(self, stop: threading.Event) -> None:
        # Even starting a process can hang on a bad disk, and the daemon's stop must not wait for that.
        keeper = threading.Thread(target=self._keep, args=(stop,), name="mirror", daemon=True)
        keeper.start()
        stop.wait()
        keeper.join(2.0)

    def _keep(self, stop: threading.Event) -> None:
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
            if wait_s and time.monotonic() - started_at < _HEALTHY_S:
                self.problem = f"the data folder is not being shared: {cause}"
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
            else:
                wait_s = _FIRST_WAIT_S

    def _run_once(self, stop: threading.Event) -> str:
        """Run one child to its end, and say what ended it."""
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the daemon
        ) as child:
            assert child.stdin and child.stdout
            try:
                child.stdin.write(self._settings_line)
                child.stdin.flush()
                healthy_at = time.monotonic() + _HEALTHY_S
                while child.poll() is None and not stop.wait(0.05):
                    if time.monotonic() > healthy_at:
                        self.problem = None
            finally:
                child.kill()
            return child.stdout.read().decode(errors="replace").strip() or f"it ended with status {child.wait()}"


def _run_child() -> None:
    """Orders come on stdin, whose end is the daemon's. Only a last word goes to stdout."""
    address, folder, key, allowed = json.loads(sys.stdin.buffer.readline())
    configure_logs()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd tells us both, and the daemon takes longer
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    with contextlib.suppress(OSError):  # when memory runs out, this goes first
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
