"""What the ground knows of the folder on board."""

import contextlib
from pathlib import Path

import msgpack

from .. import durable, wire
from .catalogue import Listing, buckets, digest, read_listing
from .channel import Errand
from .pacer import LARGEST_PIECE

_ENTRY_BYTES = 40  # deflated; only a guess


class RemoteListing:
    """It is kept in a file only to spare the link after a restart. The board's digest has the last word."""

    def __init__(self, file: Path) -> None:
        self.listing: Listing = {}
        self._file = file
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError, msgpack.UnpackException):
            self.listing = read_listing(wire.unpack(file.read_bytes())["listing"])

    def refresh(self, errand: Errand) -> None:
        """Ask for the news, and only if that does not explain the board's digest, for more."""
        expected, recent = errand.ask("news").answer()
        self.listing = self.listing | read_listing(recent)
        if digest(self.listing) == expected:
            return
        digests = errand.ask("buckets", expect=LARGEST_PIECE).answer()
        parts = buckets(self.listing, len(digests))
        questions = {
            number: errand.ask("bucket", number, len(parts), expect=512 + _ENTRY_BYTES * len(parts))
            for number, part in enumerate(parts)
            if digest(part) != digests[number]
        }
        try:
            for number, question in questions.items():
                parts[number] = read_listing(question.answer())
        finally:
            self.listing = {name: entry for part in parts for name, entry in part.items()}
            self.save()

    def save(self) -> None:
        with contextlib.suppress(OSError):
            durable.replace(self._file, wire.pack(listing=list(self.listing.items())), settled=False)
