"""File operations that survive a power cut, and the lock that keeps a second writer out."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import BinaryIO, TypeVar

from .errors import DaemonError

OWNERS_FOLDER = 0o755  # the mode of a folder that only its owner may change, whatever the umask
Item = TypeVar("Item")
_DISK_THREADS = ThreadPoolExecutor(max_workers=24, thread_name_prefix="disk")
_SETTLING_NS = 2 * 10**9  # rsync compares times in whole seconds, and FAT keeps only even ones


def owners_file(path: str, flags: int) -> int:
    """An `opener` whose new files only their owner may write, whatever the umask."""
    return os.open(path, flags, 0o644)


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


def advance_mtime(path: Path, after: Path | None = None) -> None:
    """Date a finished file later than any version of it, or of the file `after`, that rsync may have copied.

    rsync passes over a file whose size and time it has seen, and so misses a change within the same second.
    """
    with contextlib.suppress(FileNotFoundError, PermissionError):  # only a file's owner may date it
        own = path.stat()
        later = (after.stat() if after else own).st_mtime_ns + _SETTLING_NS
        os.utime(path, ns=(own.st_atime_ns, max(own.st_mtime_ns, later)))


def replace(path: Path, content: bytes, temporary: Path | None = None, *, settled: bool = True) -> None:
    """Replace a file atomically, by way of a `temporary` one that by default lies beside it.

    A file that is replaced all the time must be `settled` only at the last, or its date would run away.
    """
    temporary = temporary or path.with_name(f".{path.name}.new")
    with open(temporary, "wb", opener=owners_file) as file:
        file.write(content)
        file.flush()
        if settled:
            advance_mtime(temporary, after=path)
        os.fsync(file.fileno())
    temporary.replace(path)
    sync(path.parent)


def in_parallel(action: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Act on all items at once, so that their waits for the disk overlap. A failure waits for the rest."""
    futures = [_DISK_THREADS.submit(action, item) for item in items]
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
