"""What a data folder holds, and how the ground learns of changes for a few bytes, however much that is."""

import contextlib
import hashlib
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgpack

from ..store.layout import FRAMES, METADATA
from .files import SharedFiles, Unavailable, is_logbook_file, is_run
from .stored_run import NotARun, StoredRun

_RECENT = 4


class ListingEntry(NamedTuple):
    """A run, or a file of the logbook, which has only a length."""

    length: int  # in frames, or for the logbook in bytes
    ending: str | None = None
    stamp: int | None = 0  # of the template; None if the run's metadata cannot be used
    mark: int = 0  # of the last frame
    size: int = 0  # of the shards, with whatever follows the last commit

    def matches(self, other: "ListingEntry | None") -> bool:
        return other is not None and self.stamp is not None and self._replace(size=0) == other._replace(size=0)


Listing = dict[str, ListingEntry]


def read_listing(rows: Iterable[Any]) -> Listing:
    """The other end's names become paths here, so only proper ones are taken."""
    return {name: ListingEntry(*fields) for name, fields in rows if is_run(name) or is_logbook_file(name)}


def digest(listing: Mapping[str, ListingEntry]) -> bytes:
    return hashlib.blake2b(msgpack.packb(sorted(listing.items())), digest_size=6).digest()


def buckets(listing: Mapping[str, ListingEntry], count: int | None = None) -> list[Listing]:
    """Divide a listing by its names. By default there are as many buckets as there are names in each."""
    parts: list[Listing] = [{} for _ in range(count or math.isqrt(len(listing)) + 1)]
    for name, entry in listing.items():
        parts[zlib.crc32(name.encode()) % len(parts)][name] = entry
    return parts


class Catalogue:
    """Keeps a folder's listing, in the order in which its entries last changed."""

    def __init__(self, files: SharedFiles) -> None:
        self.listing: Listing = {}
        self._files = files
        self._file_versions: dict[str, tuple[int, ...]] = {}

    def recent(self) -> list[tuple[str, ListingEntry]]:
        return list(self.listing.items())[-_RECENT:]

    def scan(self) -> Listing:
        versions = {name: self._file_version(name) for name in self._files.names()}
        for name in self.listing.keys() - versions.keys():
            del self.listing[name]
        # Where the disk's clock is coarse, two commits can leave the same edition, so open runs are always read.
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
        try:
            status = (self._files.path / (name if is_logbook_file(name) else f"{name}/{METADATA}")).stat()
        except OSError:
            return ()
        return status.st_ctime_ns, status.st_ino, status.st_size

    def _read(self, name: str, known: ListingEntry | None) -> ListingEntry | None:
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
        except (OSError, Unavailable):  # whoever asks for it is told why
            entry = ListingEntry(0, stamp=None)
        return entry._replace(size=self.shard_bytes(name)) if is_run(name) else entry

    def shard_bytes(self, run: str) -> int:
        with contextlib.suppress(OSError):
            return sum(shard.lstat().st_size for shard in (self._files.path / run / FRAMES).glob("c.*"))
        return 0
