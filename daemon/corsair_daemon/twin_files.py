"""A small JSON object that is kept twice, each time with a checksum of its bytes."""

import errno
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

from . import durable

PATIENCE_S = 5.0
_SEAL_BYTES = len(b'{"crc32":"00000000",')


def seal(content: bytes) -> bytes:
    """The same JSON object, with a first key that holds the checksum of the rest."""
    return b'{"crc32":"%08x",' % zlib.crc32(content) + content[1:]


def unseal(sealed: bytes) -> bytes | None:
    """What was sealed, or None if any bit has changed."""
    content = b"{" + sealed[_SEAL_BYTES:]
    return content if seal(content) == sealed else None


class TwinFiles:
    """The spare is written first, so it is never the older. Nothing is written unless the folder `is_there`."""

    def __init__(self, path: Path, is_there: Callable[[], bool]) -> None:
        self.main, self.spare = path, path.with_suffix(f".copy{path.suffix}")
        self._is_there = is_there
        self._writing: Future[None] | None = None
        self._overdue: bytes | None = None  # what was still being written when the wait ran out

    def write(self, content: bytes) -> None:
        """Make both durable, or raise `OSError`. A stalled disk costs one short wait, and no more."""
        stalled = OSError(errno.EBUSY, "the disk does not answer")
        if self._writing and not self._writing.done():
            raise stalled
        overdue, self._overdue = self._overdue, None
        if self._writing and content == overdue and not self._writing.exception():
            return
        self._writing = Future()
        threading.Thread(target=self._write, args=(seal(content), self._writing), name="journal", daemon=True).start()
        try:
            self._writing.result(PATIENCE_S)
        except TimeoutError:
            self._overdue = content
            raise stalled from None

    def _write(self, sealed: bytes, outcome: Future[None]) -> None:
        try:
            if not self._is_there():
                raise OSError(errno.ENOENT, "the data folder has gone")
            for path in (self.spare, self.main):
                durable.replace(path, sealed)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)
