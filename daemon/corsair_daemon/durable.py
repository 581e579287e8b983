"""File operations that survive a power cut, and the lock that keeps a second writer out."""

import fcntl
import os
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from .errors import DaemonError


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


def replace(contents: Mapping[Path, bytes], scratch: Path | None = None) -> None:
    """Replace files, each atomically. Temporary files lie in `scratch`, or else beside their targets."""
    targets = {(scratch or path.parent) / f".{path.name}.new": path for path in contents}
    # Each stage is done for all files before the next, so that they share the filesystem's journal commits.
    for temporary, path in targets.items():
        temporary.write_bytes(contents[path])
    for temporary in targets:
        sync(temporary)
    for temporary, path in targets.items():
        temporary.replace(path)
    for path in contents:
        sync(path.parent)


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
