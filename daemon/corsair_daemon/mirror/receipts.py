"""Which runs have reached the ground whole: how the ground says so, and how the board remembers it.

Both ends know the board's listing. So a *receipt* names no run. It has the digest of the runs that have ended, and the
lengths of the stretches of them, in order of name, that the ground holds and lacks in turn.
"""

import contextlib
import itertools
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

from .. import durable, thresholds
from ..children import Report
from ..status import OnGround
from ..store.data_folder import has_marker
from ..store.layout import quicklook_step
from .catalogue import Listing, digest
from .files import Unavailable, is_run

ON_GROUND = ".on-ground"


def write_receipt(on_board: Listing, held: Collection[str]) -> tuple[str, str]:
    """Return the receipt for the runs that are `held`. Any that do not fit into one request count as lacking."""
    ended = _ended(on_board)
    stretches = itertools.groupby([True, *(name in held for name in ended)])
    lengths = [len(list(stretch)) for _, stretch in stretches][: thresholds.MOST_STRETCHES]
    lengths[0] -= 1  # The extra item made the first stretch one of held runs, even if it is empty.
    return digest(ended).hex(), " ".join(map(str, lengths))


def read_receipt(on_board: Listing, checksum: str, lengths: str) -> set[str]:
    """Return the runs that a receipt says are held. Raise `Unavailable` if it was written for another listing."""
    ended = _ended(on_board)
    if checksum != digest(ended).hex():
        raise Unavailable("the listing has changed")
    names, held = iter(ended), set[str]()
    for number, length in enumerate(lengths.split()):
        stretch = list(itertools.islice(names, int(length)))
        held.update(stretch if number % 2 == 0 else ())
    return held


def _ended(listing: Listing) -> Listing:
    return {name: entry for name, entry in sorted(listing.items()) if entry.ending}


class GroundRecord:
    """The board's record of the runs in the last receipt. It is kept in the data folder, with one name on each line."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: set[str] = set()
        with contextlib.suppress(OSError, ValueError):
            self._held = set((folder / ON_GROUND).read_text("utf-8").splitlines())

    def note(self, held: set[str]) -> None:
        """Replace the record. Nothing is written to a folder that has been unmounted."""
        if held != self._held and has_marker(self._folder):
            self._held = held
            lines = "".join(f"{name}\n" for name in sorted(held))
            durable.replace(self._folder / ON_GROUND, lines.encode(), advance_time=False)

    def report(self) -> Report:
        """Describe the runs that are still on board, for the daemon's status."""
        try:
            on_board = {path.name for path in self._folder.iterdir() if is_run(path.name)}
        except OSError:
            return {}
        whole = sorted(on_board & self._held, key=lambda name: (quicklook_step(name) is not None, Path(name).stem))
        return {"on_ground": asdict(OnGround(len(whole), len(on_board), whole[: thresholds.MOST_NAMED_ON_GROUND]))}
