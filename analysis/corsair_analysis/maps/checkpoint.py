"""Checkpoints of a series, by which a later reduction can copy the maps that it would only make again.

A series is stored in slabs, each one chunk along time. Beside each is a record, its receipt, of what it was made from.
"""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import InputError
from .products import QUANTITIES

_VERSION = 1
_FOLDER = Path("flags", "receipts")  # within an array's folder, where no Zarr reader looks


@dataclass(frozen=True)
class SlabRecord:
    """What a slab was made from, and what its reduction found.

    Attributes
    ----------
    digest
        A hash of its frames, darks, calibrations and settings.
    lost
        The damaged frames that it left out, each as its run's file and its step.
    too_bright
        The number of its pixels that were flagged for a bright continuum.
    size
        The bytes in its files, which a power cut may have cut short.
    cosmic_rays, corrections
        The number of rays that it left out, and what the other corrections did in its reference fit and in each map.
    """

    digest: str = ""
    notes: Sequence[str] = ()
    lost: Sequence[tuple[str, int]] = ()
    too_bright: int = 0
    size: int = 0
    cosmic_rays: int = 0
    corrections: Sequence[dict[str, Any]] = ()


@dataclass(frozen=True)
class Checkpoint:
    """The records in one store of products. Slabs go by their number along time."""

    store: Path

    def maps_per_slab(self) -> int | None:
        """Return how many maps each slab of the store holds, or None if it is no series with records."""
        try:
            described = json.loads((self.store / "flags" / "zarr.json").read_bytes())
            return int(described["chunk_grid"]["configuration"]["chunk_shape"][0]) if self.has_any() else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def has_any(self) -> bool:
        return any((self.store / _FOLDER).glob("*.json"))

    def read(self, slab: int, digest: str) -> SlabRecord | None:
        """Return a slab's record if it has this digest and its files are whole, and otherwise None."""
        try:
            fields = json.loads(self._file(slab).read_bytes())
            record = SlabRecord(**fields["receipt"]) if fields["format_version"] == _VERSION else None
        except (OSError, ValueError, LookupError, TypeError):
            return None
        return record if record and (record.digest, record.size) == (digest, self._size(slab)) else None

    def write(self, slab: int, record: SlabRecord) -> SlabRecord:
        """Store the record of a finished slab, with the present size of its files, and return it."""
        record = replace(record, size=self._size(slab))
        self._file(slab).parent.mkdir(exist_ok=True)
        self._file(slab).write_text(json.dumps({"format_version": _VERSION, "receipt": asdict(record)}))
        return record

    def copy_slab(self, other: "Checkpoint", slab: int, record: SlabRecord) -> None:
        """Link or copy a slab's files from another store. They can be shared: Zarr never alters a file in place."""
        for file in other._chunks(slab):
            copy = self.store / file.relative_to(other.store)
            copy.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(file, copy)
            except OSError:
                shutil.copyfile(file, copy)
        self.write(slab, record)

    def _file(self, slab: int) -> Path:
        return self.store / _FOLDER / f"{slab}.json"

    def _chunks(self, slab: int) -> Iterator[Path]:
        for name in QUANTITIES:
            for folder, _, files in os.walk(self.store / name / "c" / str(slab)):
                yield from (Path(folder, file) for file in files if file.isdigit())

    def _size(self, slab: int) -> int:
        return sum(file.stat().st_size for file in self._chunks(slab))


@dataclass(frozen=True)
class SeriesStores:
    """The store in which a series is being built, and the earlier ones that it may copy slabs from, newest first."""

    new: Checkpoint
    unfinished: list[Checkpoint] = field(default_factory=list)
    finished: list[Checkpoint] = field(default_factory=list)

    @property
    def earlier(self) -> list[Checkpoint]:
        return self.unfinished + self.finished

    def discard_unfinished(self) -> None:
        for checkpoint in self.unfinished:
            shutil.rmtree(checkpoint.store, ignore_errors=True)


@contextmanager
def building_series(output: Path, *, resume: bool) -> Iterator[SeriesStores]:
    """Build a series in ``OUTPUT.unfinished``, and rename it once it is whole. An interrupted one stays there."""
    folder = output.with_name(f"{output.name}.unfinished")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another reduction is writing {output}. Wait for it, or choose another name.") from None
    with lock:
        numbers = sorted((int(path.name) for path in folder.iterdir() if path.name.isdigit()), reverse=True)
        unfinished = [Checkpoint(folder / str(number)) for number in numbers]
        stores = SeriesStores(
            Checkpoint(folder / str(max(numbers, default=0) + 1)), unfinished, [Checkpoint(output)] * resume
        )
        try:
            yield stores
        except BaseException:
            if not any(checkpoint.has_any() for checkpoint in (stores.new, *unfinished)):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        if output.exists():  # as an earlier store, so that a kill between the two moves loses nothing
            shutil.move(output, folder / str(int(stores.new.store.name) + 1))
        stores.new.store.replace(output)
        shutil.rmtree(folder, ignore_errors=True)
