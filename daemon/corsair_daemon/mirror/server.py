"""The mirror's server, which answers requests about a data folder and changes no run.

It runs on its own (`share`) or as a child process of the daemon (`mirror_process`), so that no fault in it can affect
the acquisition.

The ground's DEALER socket asks, and this ROUTER answers each request in order. Messages are msgpack maps with "v": 1.
When a connection breaks nothing is sent again, because the ground starts over from what is on its disk.

A request has an `id`, a question `ask`, and the offset `at` and `size` of the piece that is wanted, up to 256 KiB. A
piece of a file has `id` and `data`, or for the logbook `deflated` (zlib). Any other answer is deflated msgpack, and its
pieces have `id`, `data` and `total`. A refusal has `id`, `error`, and `damaged`, which is true if the run's metadata is
at fault. These are the questions and their answers:

["news"]
    The listing's digest, and the four entries that changed last.
["buckets"]
    A digest for each bucket. There are about √N of them for N entries.
["bucket", number, count]
    The entries whose name has a CRC-32 of `number` modulo `count`.
["receipt", digest, lengths]
    This one tells the board what the ground has. It gives the hexadecimal digest of the entries that have ended, and
    the lengths of the stretches of them, in the order of their names, that are held and lacking in turn.
["template", run]
    As JSON text, the run's attributes and its arrays' metadata, with no frames and no ending; and any faults in the
    arrays' own metadata.
["witness", run, frame]
    The checksums of a frame's record and pixels as one number, or nil if the frame is damaged.
["slots", run, first, end]
    Each array's index entries or values for those frames, the shard's size, and any missing files.
["files", run]
    Each file's size, by its path.
["sums", path, start, size]
    The CRC-32 of each 16 KiB of a file, for up to 16 MiB.
["read", path]
    The file.

An entry is [name, [length, ending, stamp, mark, size]]. Those are a run's frames or a logbook file's bytes, the run's
ending, the CRC-32 of its template or nil, a checksum of its last frame, and its shards' bytes. A digest is 6 bytes of
BLAKE2b over the msgpack of the sorted entries.

The ground asks for buckets only if the news does not explain the digest, and for a template only when the stamp
changes. So neither a growing run nor a long flight spends the link on metadata.
"""

import math
import os
import re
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
from ..children import ChildProcess, Heartbeat, run_as_child
from ..config.validation import StrictModel, validate
from ..errors import DaemonError, RequestError
from ..os_text import StrPath
from ..supervision import stop_on_signals, supervise
from ..transport import addresses, wire
from ..transport.sockets import Network
from .catalogue import Catalogue, buckets, digest
from .files import LONGEST_COMPARISON, SharedFiles, Unavailable, is_logbook_file
from .flow_control import LARGEST_PIECE
from .receipts import GroundRecord, read_receipt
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
    """Listens on `address`, and serves the runs and the logbook in `folder`.

    `progress` is called again and again unless it hangs, and `on_receipt` with the runs that a client holds whole.
    """

    # The watchdog ignores this thread: it waits only for the disk, which a restart would not hurry.
    alive_at = math.inf

    def __init__(
        self,
        network: Network,
        address: str,
        folder: Path,
        progress: Callable[[], None] = lambda: None,
        on_receipt: Callable[[set[str]], None] = lambda held: None,
    ) -> None:
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=4096, sndhwm=4 * thresholds.MOST_PIECES_IN_FLIGHT)
        self._progress, self._on_receipt = progress, on_receipt
        self._files = SharedFiles(folder.absolute(), progress)
        self._catalogue = Catalogue(self._files)
        # The answers that have been sent only in part, by connection and request id.
        self._unfinished: dict[tuple[bytes, int], bytes] = {}

    def serve(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._progress()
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
            case ["receipt", str(checksum), str(lengths)] if re.fullmatch(r"[0-9]{1,9}( [0-9]{1,9})*", lengths):
                return self._on_receipt(read_receipt(catalogue.listing, checksum, lengths))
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
        raise RequestError(f"{ask!r:.100} is not a question that this release answers; see docs/protocol.md")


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


def mirror_process(settings: "DaemonSettings", folder: Path, event: Callable[..., None]) -> ChildProcess:
    """Return the daemon's child process that shares its data folder."""
    return ChildProcess(
        "mirror", __name__, share_settings(settings, folder), "the data folder is not being shared", event
    )


def _share_as_child(settings: list[Any], heartbeat: Heartbeat) -> None:
    address, folder, key, allowed = settings
    record = GroundRecord(Path(folder))
    heartbeat.describe = record.report
    with Network.with_key_files(key, allowed) as network:
        MirrorServer(network, address, Path(folder), heartbeat, record.note).serve(threading.Event())


if __name__ == "__main__":
    run_as_child(_share_as_child)
