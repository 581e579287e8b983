"""Receipts for the slabs of a series, by which a later reduction can take over those that it would only repeat."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import InputError
from .products import QUANTITIES

_VERSION = 1
_FOLDER = Path("flags", "receipts")  # within an array's folder, where no Zarr reader looks


@dataclass(frozen=True)
class Receipt:
    """What went into a slab, and what came of it.

    Attributes
    ----------
    digest
        Of its frames, darks, calibrations and settings.
    lost
        The damaged frames that it did without, each as its run's file and its step.
    size
        The bytes of its files, which a power cut may have cut short.
    """

    digest: str = ""
    notes: Sequence[str] = ()
    lost: Sequence[tuple[str, int]] = ()
    too_bright: int = 0
    size: int = 0


@dataclass(frozen=True)
class Ledger:
    """The receipts in one store of products. A slab is one chunk along time, and goes by its number."""

    store: Path

    def maps_per_slab(self) -> int | None:
        try:
            described = json.loads((self.store / "flags" / "zarr.json").read_bytes())
            return int(described["chunk_grid"]["configuration"]["chunk_shape"][0]) if self.has_any() else None
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def has_any(self) -> bool:
        return any((self.store / _FOLDER).glob("*.json"))

    def read(self, slab: int, digest: str) -> Receipt | None:
        """The slab's receipt, if it was made from the same and its files are whole."""
        try:
            fields = json.loads(self._file(slab).read_bytes())
            receipt = Receipt(**fields["receipt"]) if fields["format_version"] == _VERSION else None
        except (OSError, ValueError, LookupError, TypeError):
            return None
        return receipt if receipt and (receipt.digest, receipt.size) == (digest, self._size(slab)) else None

    def write(self, slab: int, receipt: Receipt) -> Receipt:
        receipt = replace(receipt, size=self._size(slab))
        self._file(slab).parent.mkdir(exist_ok=True)
        self._file(slab).write_text(json.dumps({"format_version": _VERSION, "receipt": asdict(receipt)}))
        return receipt

    def take_over(self, other: "Ledger", slab: int, receipt: Receipt) -> None:
        """Give this store the other's files too. Zarr never alters a file in place, so the two may share them."""
        for file in other._chunks(slab):
            copy = self.store / file.relative_to(other.store)
            copy.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(file, copy)
            except OSError:
                shutil.copyfile(file, copy)
        self.write(slab, receipt)

    def _file(self, slab: int) -> Path:
        return self.store / _FOLDER / f"{slab}.json"

    def _chunks(self, slab: int) -> Iterator[Path]:
        for name in QUANTITIES:
            for folder, _, files in os.walk(self.store / name / "c" / str(slab)):
                yield from (Path(folder, file) for file in files if file.isdigit())

    def _size(self, slab: int) -> int:
        return sum(file.stat().st_size for file in self._chunks(slab))


@dataclass(frozen=True)
class Workshop:
    """Where a series is built: a new store, and the earlier ones whose slabs it may take over, newest first."""

    new: Ledger
    unfinished: list[Ledger] = field(default_factory=list)
    finished: list[Ledger] = field(default_factory=list)

    @property
    def earlier(self) -> list[Ledger]:
        return self.unfinished + self.finished

    def discard_unfinished(self) -> None:
        for ledger in self.unfinished:
            shutil.rmtree(ledger.store, ignore_errors=True)


@contextmanager
def workshop(output: Path, *, resume: bool) -> Iterator[Workshop]:
    """Build beside `output`, and give the new store that name once it is whole. What is interrupted stays there."""
    folder = output.with_name(f"{output.name}.unfinished")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another reduction is writing {output}. Wait for it, or choose another name.") from None
    with lock:
        numbers = sorted((int(path.name) for path in folder.iterdir() if path.name.isdigit()), reverse=True)
        unfinished = [Ledger(folder / str(number)) for number in numbers]
        shop = Workshop(Ledger(folder / str(max(numbers, default=0) + 1)), unfinished, [Ledger(output)] * resume)
        try:
            yield shop
        except BaseException:
            if not any(ledger.has_any() for ledger in (shop.new, *unfinished)):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        if output.exists():  # as an earlier store, so that a kill between the two moves loses nothing
            shutil.move(output, folder / str(int(shop.new.store.name) + 1))
        shop.new.store.replace(output)
        shutil.rmtree(folder, ignore_errors=True)
