"""File operations that survive a power cut, and the lock that keeps a second writer out."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import BinaryIO, TypeVar

from . import thresholds
from .errors import DaemonError

OWNERS_FOLDER = 0o755  # The mode of a folder that only its owner may change, whatever the umask.
Item = TypeVar("Item")
_DISK_THREADS = ThreadPoolExecutor(max_workers=thresholds.DISK_THREADS, thread_name_prefix="disk")


def owners_file(path: str, flags: int) -> int:
    """Open a file so that, if it is new, only its owner may write it. Pass this function to `open` as its `opener`."""
    return os.open(path, flags, 0o644)


def sync(path: Path) -> None:
    """Flush a file's contents, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make a folder and any missing parents, and sync them so that they survive a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def advance_mtime(path: Path, after: Path | None = None) -> None:
    """Set a finished file's modification time later than its present one, or than that of the file `after`.

    rsync skips a file whose size and time it has seen, so it would otherwise miss a change within the same second.
    """
    with contextlib.suppress(FileNotFoundError, PermissionError):  # Only a file's owner may set its times.
        own = path.stat()
        later = (after.stat() if after else own).st_mtime_ns + thresholds.MTIME_STEP_NS
        os.utime(path, ns=(own.st_atime_ns, max(own.st_mtime_ns, later)))


def replace(path: Path, content: bytes, temporary: Path | None = None, *, advance_time: bool = True) -> None:
    """Replace a file atomically and durably, by way of a `temporary` file that by default lies beside it.

    With `advance_time`, the new file is dated later than the old one (see `advance_mtime`). Turn that off for a file
    that is replaced often, or its date would run ahead of the clock.
    """
    temporary = temporary or path.with_name(f".{path.name}.new")
    with open(temporary, "wb", opener=owners_file) as file:
        file.write(content)
        file.flush()
        if advance_time:
            advance_mtime(temporary, after=path)
        os.fsync(file.fileno())
    temporary.replace(path)
    sync(path.parent)


def in_parallel(action: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Call `action` on all items in parallel, so that their waits for the disk overlap.

    If any call fails, the first error is raised once all have finished.
    """
    futures = [_DISK_THREADS.submit(action, item) for item in items]
    wait(futures)
    for future in futures:
        future.result()


def lock(path: Path, refusal: str) -> BinaryIO:
    """Take an exclusive lock, which lasts until the returned file is closed or the process dies.

    If another process has the lock, raise `DaemonError` with the message `refusal`.
    """
    make_folder(path.parent)
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise DaemonError(refusal) from None
    return file
