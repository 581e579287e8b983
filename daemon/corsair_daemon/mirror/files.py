"""Access to the files of a data folder that may be copied: those of runs and of the logbook, and no others."""

import contextlib
import errno
import itertools
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import durable
from ..errors import DaemonError

LOGBOOK = "logbook"
BLOCK_BYTES = 16 * 1024  # The protocol compares two files in blocks of this size.
LONGEST_COMPARISON = 16 * 2**20

_SECTOR_BYTES = 4096
_NAME = r"[^./][^/]{0,240}"
_RUN = rf"{_NAME}\.zarr"
_LOGBOOK_FILE = rf"{LOGBOOK}/{_NAME}\.jsonl"
_IN_RUN = r"zarr\.json|\w{1,64}/(zarr\.json|c(\.[0-9]{1,18}){1,3})"


class Unavailable(DaemonError):
    """One run or file cannot be copied at present. This does not affect the others."""


def is_run(name: str) -> bool:
    """Return whether `name` has the form of a run's folder name."""
    return name.isprintable() and bool(re.fullmatch(_RUN, name))


def is_logbook_file(name: str) -> bool:
    """Return whether `name` has the form of a logbook file's path within the data folder."""
    return name.isprintable() and bool(re.fullmatch(_LOGBOOK_FILE, name))


def is_shared(path: str) -> bool:
    """Return whether a path within the data folder is one that the mirror may read or write."""
    return path.isprintable() and bool(re.fullmatch(rf"{_LOGBOOK_FILE}|{_RUN}/({_IN_RUN})", path))


class SharedFiles:
    """Reads the shared files of a data folder by their relative paths. It follows no symbolic link below the folder.

    `progress` is called for each file that is opened, which tells a long scan from a hung one.
    """

    def __init__(self, path: Path, progress: Callable[[], None] = lambda: None) -> None:
        self.path, self._progress = path, progress

    def names(self) -> Iterator[str]:
        """Yield the names of the folders that may be runs, and the paths of the logbook's files."""
        for entry in list(os.scandir(self.path)):
            if not entry.is_dir(follow_symlinks=False):
                continue
            if is_run(entry.name):
                yield entry.name
            elif entry.name == LOGBOOK:
                yield from filter(is_logbook_file, (f"{LOGBOOK}/{name}" for name in _file_sizes(self.path / LOGBOOK)))

    def files_of(self, run: str) -> dict[str, int]:
        """Return the size of each file of a run, by its path."""
        if not is_run(run) or (self.path / run).is_symlink():
            raise Unavailable(f"{run!r:.80} is not shared")
        arrays = [f"{run}/{entry.name}" for entry in os.scandir(self.path / run) if entry.is_dir(follow_symlinks=False)]
        sizes = {f"{part}/{name}": n for part in (*arrays, run) for name, n in _file_sizes(self.path / part).items()}
        return {path: size for path, size in sizes.items() if is_shared(path)}

    def read(self, path: str, start: int = 0, size: int = 2**62) -> bytes:
        """Return up to `size` bytes of a file. An unreadable disk sector comes as zeros, which will fail a checksum."""
        with self._open(path) as descriptor:
            end = min(start + size, os.fstat(descriptor).st_size)
            return _read(descriptor, start, end) if start < end else b""

    def size(self, path: str) -> int:
        with self._open(path) as descriptor:
            return os.fstat(descriptor).st_size

    def block_sums(self, path: str, start: int, size: int) -> list[int]:
        """Return the CRC-32 of each block of `BLOCK_BYTES` in part of a file."""
        data = memoryview(self.read(path, start, size))
        return [zlib.crc32(data[at : at + BLOCK_BYTES]) for at in range(0, len(data), BLOCK_BYTES)]

    def flush(self, name: str) -> None:
        """Sync a run's folder or a logbook file, so that a power cut cannot undo what the client will be told."""
        try:
            durable.sync(self.path / name)
        except OSError as error:
            # A read-only medium cannot be synced, and need not be.
            if error.errno not in (errno.EINVAL, errno.EROFS, errno.ENOTSUP):
                raise

    @contextlib.contextmanager
    def _open(self, path: str) -> Iterator[int]:
        """Open a shared regular file one path component at a time, so that a symbolic link counts as a missing file."""
        if not is_shared(path):
            raise Unavailable(f"{path!r:.80} is not shared")
        self._progress()
        with contextlib.ExitStack() as opened:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            opened.callback(os.close, descriptor)
            for part in path.split("/"):
                try:
                    descriptor = os.open(part, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor)
                except OSError as error:
                    absent = error.errno in (errno.ELOOP, errno.ENOTDIR)
                    raise OSError(errno.ENOENT if absent else error.errno, error.strerror, path) from None
                opened.callback(os.close, descriptor)
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise FileNotFoundError(errno.ENOENT, "Not a file", path)
            yield descriptor


def _file_sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for entry in list(os.scandir(folder)):
        with contextlib.suppress(FileNotFoundError):  # A writer's temporary file may disappear at any moment.
            if entry.is_file(follow_symlinks=False):
                sizes[entry.name] = entry.stat(follow_symlinks=False).st_size
    return sizes


def _read(descriptor: int, start: int, end: int) -> bytes:
    """Read a range of bytes. After an I/O error, read it sector by sector and put zeros for those that fail."""
    try:
        data = os.pread(descriptor, end - start, start)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        data = b""
    if len(data) == end - start or end - start <= _SECTOR_BYTES:
        return data.ljust(end - start, b"\0")
    borders = [start, *range(start - start % _SECTOR_BYTES + _SECTOR_BYTES, end, _SECTOR_BYTES), end]
    return b"".join(_read(descriptor, *sector) for sector in itertools.pairwise(borders))
