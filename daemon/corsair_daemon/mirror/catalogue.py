"""The listing of a data folder's runs and logbook files, and the digests by which two listings are compared.

Comparing digests lets the client learn of a change for a few bytes, however many runs there are.
"""

import contextlib
import hashlib
import math
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from .. import durable
from ..errors import DaemonError
from ..store.layout import FRAMES, METADATA
from ..transport import wire
from .files import SharedFiles, Unavailable, is_logbook_file, is_run
from .stored_run import NotARun, StoredRun

_RECENT = 4


class ListingEntry(NamedTuple):
    """The state of one run, or of one logbook file, for which only `length` is used."""

    length: int  # A run's frames, or a logbook file's bytes.
    ending: str | None = None
    stamp: int | None = 0  # The checksum of the run's template, or None if its metadata is unusable.
    mark: int = 0  # A checksum of the last frame.
    size: int = 0  # The bytes in the run's shards, including any after the last commit.

    def matches(self, other: "ListingEntry | None") -> bool:
        """Return whether both entries are usable and describe the same committed content."""
        return other is not None and self.stamp is not None and self._replace(size=0) == other._replace(size=0)


Listing = dict[str, ListingEntry]


def read_listing(rows: Iterable[Any]) -> Listing:
    """Build a listing from the rows of a message. Names become paths here, so any improper name is dropped."""
    return {name: ListingEntry(*fields) for name, fields in rows if is_run(name) or is_logbook_file(name)}


def load_listing(file: Path) -> Listing:
    """Read a listing that `save_listing` wrote. If the file is missing or damaged, the listing is empty."""
    with contextlib.suppress(
        OSError, ValueError, LookupError, TypeError, AttributeError, msgpack.UnpackException, DaemonError
    ):
        return read_listing(wire.unpack(file.read_bytes())["listing"])
    return {}


def save_listing(file: Path, listing: Listing) -> None:
    durable.replace(file, wire.pack(listing=list(listing.items())), advance_time=False)


def digest(listing: Mapping[str, ListingEntry]) -> bytes:
    """Return a 6-byte hash of a listing, which does not depend on its order."""
    return hashlib.blake2b(msgpack.packb(sorted(listing.items())), digest_size=6).digest()


def buckets(listing: Mapping[str, ListingEntry], count: int | None = None) -> list[Listing]:
    """Divide a listing into `count` buckets by a hash of the names. By default N entries go into about √N buckets."""
    parts: list[Listing] = [{} for _ in range(count or math.isqrt(len(listing)) + 1)]
    for name, entry in listing.items():
        parts[zlib.crc32(name.encode()) % len(parts)][name] = entry
    return parts


class Catalogue:
    """Keeps the listing of a local folder, in the order in which its entries last changed."""

    def __init__(self, files: SharedFiles) -> None:
        self.listing: Listing = {}
        self._files = files
        self._file_versions: dict[str, tuple[int, ...]] = {}

    def recent(self) -> list[tuple[str, ListingEntry]]:
        """Return the few entries that changed last."""
        return list(self.listing.items())[-_RECENT:]

    def scan(self) -> Listing:
        """Bring the listing up to date and return it. Only open runs and files that have changed are read."""
        versions = {name: self._file_version(name) for name in self._files.names()}
        for name in self.listing.keys() - versions.keys():
            del self.listing[name]
        # With coarse file times two commits can look alike, so open runs are always read again.
        unsettled = {name for name, entry in self.listing.items() if is_run(name) and not entry.ending}
        stale = [
            name for name, version in versions.items() if name in unsettled or self._file_versions.get(name) != version
        ]
        for name in sorted(stale, key=versions.__getitem__):
            entry = self._read(name, self.listing.get(name))
            if entry != self.listing.get(name):
                self.listing.pop(name, None)
                self.listing |= {name: entry} if entry else {}
        self._file_versions = versions
        return self.listing

    def _file_version(self, name: str) -> tuple[int, ...]:
        """Return values that change whenever a logbook file, or a run's root metadata, is written."""
        try:
            status = (self._files.path / (name if is_logbook_file(name) else f"{name}/{METADATA}")).stat()
        except OSError:
            return ()
        return status.st_ctime_ns, status.st_ino, status.st_size

    def _read(self, name: str, known: ListingEntry | None) -> ListingEntry | None:
        """Read the entry of a run or logbook file, and sync it if it has changed. Return None if it is neither."""
        files = self._files
        try:
            if is_logbook_file(name):
                entry = ListingEntry(files.size(name))
            else:
                run = StoredRun.read(files, name)
                entry = ListingEntry(run.length, run.ending, run.template.stamp, run.mark())
            if known and entry.matches(known):
                return known
            files.flush(name)
        except NotARun:
            return None
        except (OSError, Unavailable):  # A client that asks for this run is told the cause.
            entry = ListingEntry(0, stamp=None)
        return entry._replace(size=self.shard_bytes(name)) if is_run(name) else entry

    def shard_bytes(self, run: str) -> int:
        with contextlib.suppress(OSError):
            return sum(shard.lstat().st_size for shard in (self._files.path / run / FRAMES).glob("c.*"))
        return 0
