"""File operations that survive a power cut, and the lock that keeps a second writer out."""

import fcntl
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import BinaryIO, TypeVar

from .errors import DaemonError

Item = TypeVar("Item")
_WAITERS = ThreadPoolExecutor(max_workers=24, thread_name_prefix="disk")


def sync(path: Path) -> None:
    """Flush a file's contents, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make a folder, and any missing parents, durably."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def replace(path: Path, content: bytes, scratch: Path | None = None) -> None:
    """Replace a file atomically. The temporary file lies in `scratch`, or else beside it."""
    temporary = (scratch or path.parent) / f".{path.name}.new"
    with temporary.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(path)
    sync(path.parent)


def together(action: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Act on all items at once, so that their waits for the disk overlap. A failure waits for the rest."""
    futures = [_WAITERS.submit(action, item) for item in items]
    wait(futures)
    for future in futures:
        future.result()


def lock(path: Path, refusal: str) -> BinaryIO:
    """Hold an exclusive lock until the returned file is closed or the process dies."""
    make_folder(path.parent)
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise DaemonError(refusal) from None
    return file
