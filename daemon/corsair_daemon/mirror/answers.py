"""The end on board. It answers questions about a data folder, piece by piece, and writes nothing."""

import math
import threading
import zlib
from pathlib import Path
from typing import Annotated, Any

import msgpack
import structlog
import zmq
from pydantic import Field

from .. import wire
from ..errors import DaemonError, RequestError
from ..network import Network
from ..validation import Table, validate
from .catalogue import Catalogue, buckets, digest
from .holdings import LONGEST_COMPARISON, Holdings, Unavailable, is_page
from .pacer import LARGEST_PIECE, MOST_PIECES
from .stored_run import DamagedMetadata, StoredRun

log = structlog.get_logger()

_MOST_UNFINISHED = 256
_MOST_BUCKETS = 10_000

Count = Annotated[int, Field(ge=0, lt=2**62)]


class _Request(Table):
    id: Count
    ask: Annotated[list[str | Count], Field(min_length=1, max_length=4)]
    at: Count
    size: Annotated[int, Field(gt=0, le=LARGEST_PIECE)]


class Sharer:
    """Listens on `address`, and gives out the runs and the logbook in `folder`."""

    alive_at = math.inf  # it waits only for the disk, which a restart would not hurry

    def __init__(self, network: Network, address: str, folder: Path) -> None:
        self._socket = network.bind(zmq.ROUTER, address, maxmsgsize=4096, sndhwm=4 * MOST_PIECES)
        self._holdings = Holdings(folder.absolute())
        self._catalogue = Catalogue(self._holdings)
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
            request = validate(_Request, fields)
            return wire.pack(id=request.id, **self._piece(peer, request))
        except (DaemonError, OSError) as error:
            return wire.pack(id=fields.get("id"), error=str(error), damaged=isinstance(error, DamagedMetadata))
        except Exception as error:  # whatever one strange run does, the others must still be served
            log.exception("cannot_answer", ask=fields.get("ask"))
            return wire.pack(id=fields.get("id"), error=f"it could not be read: {error!r:.200}", damaged=False)

    def _piece(self, peer: bytes, request: _Request) -> wire.Message:
        match request.ask:
            case ["read", str(path)]:
                data = self._holdings.read(path, request.at, request.size)
                if len(data) < request.size:
                    raise Unavailable(f"{path} has become shorter")
                return {"deflated": zlib.compress(data)} if is_page(path) else {"data": data}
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
        holdings, catalogue = self._holdings, self._catalogue
        match ask:
            case ["news"]:
                return digest(catalogue.scan()), catalogue.recent()
            case ["buckets"]:
                return [digest(bucket) for bucket in buckets(catalogue.listing)]
            case ["bucket", int(number), int(count)] if number < count <= _MOST_BUCKETS:
                return sorted(buckets(catalogue.listing, count)[number].items())
            case ["template", str(name)]:
                run = StoredRun.read(holdings, name)
                return run.template.text, run.faults()
            case ["witness", str(name), int(frame)]:
                return StoredRun.read(holdings, name).witness(frame)
            case ["slots", str(name), int(first), int(end)]:
                run = StoredRun.read(holdings, name)
                slots = run.slots(first, end)
                if slots.lacking and (faults := run.faults()):  # so looks a run that is being moved, file by file
                    raise DamagedMetadata(faults[0])
                return list(slots.by_array.values()), slots.shard_size, slots.lacking
            case ["files", str(name)]:
                return holdings.files_of(name)
            case ["sums", str(path), int(start), int(size)] if size <= LONGEST_COMPARISON:
                return holdings.block_sums(path, start, size)
        raise RequestError(f"{ask!r:.100} is not a question that this release answers; see docs/mirror.md")
