"""Telling the data folder from whatever is at its path after it has been unmounted, deleted or replaced.

The folder holds an empty marker file whose name contains a random identity. Another empty file, outside the folder,
remembers that identity from one start to the next.
"""

import os
import secrets
import threading
import zlib
from contextlib import ExitStack
from pathlib import Path

import structlog

from .. import durable
from ..errors import DaemonError

log = structlog.get_logger()
_MARKER = ".folder-"


def has_marker(path: Path) -> bool:
    """Return whether a folder has been used as a data folder."""
    return _identity_after(path, _MARKER) is not None


def _identity_after(folder: Path, prefix: str) -> str | None:
    """Return the rest of the name of the file in `folder` that starts with `prefix`, or None if there is none."""
    return min((path.name.removeprefix(prefix) for path in folder.glob(f"{prefix}*")), default=None)


class ExpectedFolder:
    """Remembers the identity of the data folder that was last seen at a `place`, which is a path or a recorder's
    address.

    The identity is kept in systemd's state folder, or else beside the bench file.
    """

    def __init__(self, bench_folder: Path, place: str) -> None:
        state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        self._folder = Path(state) if state else bench_folder
        key = bench_folder / place if state else place
        self._prefix = f".data-{zlib.crc32(os.fsencode(key)):08x}-"
        self.identity = _identity_after(self._folder, self._prefix)

    @property
    def remedy(self) -> str:
        """The advice for an operator who wants to go on without the old folder."""
        return f"to start afresh without it, delete {self._path} and restart the daemon"

    @property
    def _path(self) -> Path:
        return self._folder / f"{self._prefix}{self.identity}"

    def remember(self, identity: str) -> None:
        """Store an identity, unless one is known already."""
        if self.identity is None:
            self.identity = identity
            try:
                self._path.touch()
                durable.sync(self._folder)
            except OSError as error:
                log.warning("data_folder_not_remembered", path=str(self._path), error=error.strerror)


class DataFolder:
    """A data folder and the locks on it. Any thread may use it. Write to the folder only while it `is_there`."""

    def __init__(self, path: Path, expected_folder: ExpectedFolder | None = None) -> None:
        self.path = path.absolute()
        self.identity = expected_folder.identity if expected_folder else None
        self.problem: str | None = None  # What the last call of `is_there` found wrong.
        self._remedy = (
            expected_folder.remedy
            if expected_folder and expected_folder.identity
            else "to start afresh without it, restart"
        )
        self._guard = threading.RLock()
        self._refusals: dict[str, str] = {}
        self._locks = ExitStack()
        self._locked_at: tuple[int, int] | None = None
        if self.identity is None:
            durable.make_folder(self.path)
        if expected_folder and self.identity is None:
            expected_folder.remember(self.claim())
            self._remedy = expected_folder.remedy

    def close(self) -> None:
        with self._guard:
            self._locks.close()
            self._locked_at = None

    def hold(self, lock: str, refusal: str) -> None:
        """Hold the lock file `lock` whenever the folder is there.

        If another process has it now, raise `DaemonError` with the message `refusal`.
        """
        with self._guard:
            if self.is_there():
                self._locks.enter_context(durable.lock(self.path / lock, refusal))
            self._refusals[lock] = refusal

    def claim(self) -> str:
        """Return the folder's identity, after giving it one if it has none."""
        with self._guard:
            self.identity = self.identity or _identity_after(self.path, _MARKER)
            if self.identity is None:
                identity = secrets.token_hex(8)
                self._marker(identity).touch(0o644)
                durable.sync(self.path)
                self.identity = identity
            return self.identity

    def is_there(self) -> bool:
        """Check whether the expected folder is at its path, and set `problem`. If it has come back, lock it again."""
        with self._guard:
            try:
                self.identity = self.identity or _identity_after(self.path, _MARKER)
                if self.identity:
                    self._marker(self.identity).stat()
                self._lock_afresh_if_moved()
                self.problem = None
            except (OSError, DaemonError) as error:
                self.close()  # Open lock files would keep the disk from being unmounted.
                gone = isinstance(error, FileNotFoundError | NotADirectoryError)
                self.problem = f"{self._gone}, or {self._remedy}" if gone else str(error)
            return self.problem is None

    def require(self, identity: str | None = None) -> None:
        """Raise `OSError` unless the folder is there, and has the `identity` that a sender expects."""
        with self._guard:
            if not self.is_there():
                raise OSError(self.problem)
            if identity and not self._marker(identity).exists():
                raise OSError(self._gone)

    @property
    def _gone(self) -> str:
        return f"the data folder {self.path} has been unmounted, deleted or replaced; bring it back"

    def _marker(self, identity: str) -> Path:
        return self.path / f"{_MARKER}{identity}"

    def _lock_afresh_if_moved(self) -> None:
        """Take all locks again if the folder's device or inode has changed, as it may by being mounted again."""
        found = self.path.stat()
        if self._locked_at != (found.st_dev, found.st_ino):
            self.close()
            for lock, refusal in self._refusals.items():
                self._locks.enter_context(durable.lock(self.path / lock, refusal))
            self._locked_at = found.st_dev, found.st_ino
