"""The changes that an installation can make, each of which can be printed before it is made.

Paths are those that the service will see, even when the installation goes into an image under another root.
"""

import grp
import os
import pwd
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from corsair_daemon import DaemonError, RequestError, durable

ACCOUNT = "corsair"


@dataclass(frozen=True)
class System:
    """The computer to install on: this one, or the image of one in the folder `root`."""

    root: Path

    @property
    def is_this_computer(self) -> bool:
        return self.root == Path("/")

    def at(self, path: Path) -> Path:
        """Return where a path of the target system lies on this computer.

        A link that leads out of an image is refused, because it would reach this computer's own files.
        """
        place = self.root / path.relative_to("/")
        if not place.resolve().is_relative_to(self.root):
            raise RequestError(f"{place} is a link that leads out of the image; install from within the image")
        return place

    def name_at(self, path: Path) -> Path:
        """Return the same as `at`, but allow the file itself to be a link, because it will be replaced and not
        followed.
        """
        return self.at(path.parent) / path.name

    def ids(self) -> tuple[int, int]:
        """Return the service's user and group IDs, or raise `KeyError` if its account does not exist yet."""
        if self.is_this_computer:
            return pwd.getpwnam(ACCOUNT).pw_uid, grp.getgrnam(ACCOUNT).gr_gid
        return self._id_in("/etc/passwd"), self._id_in("/etc/group")

    def _id_in(self, table: str) -> int:
        path = self.at(Path(table))
        rows = [line.split(":") for line in path.read_text().splitlines()] if path.exists() else []
        return int({row[0]: row for row in rows}[ACCOUNT][2])


class Change(Protocol):
    """One step of an installation, which `str` describes and `make` carries out."""

    def __str__(self) -> str: ...

    def make(self, system: System) -> None: ...


@dataclass(frozen=True)
class WriteFile:
    """Write a file atomically. Everyone may read it, or only root and the service's group if it is `secret`."""

    path: Path
    content: bytes
    secret: bool = False

    def __str__(self) -> str:
        return f"write {self.path}"

    def make(self, system: System) -> None:
        target = system.name_at(self.path)
        _make_folder(target.parent)
        draft = target.with_name(f".{target.name}.new")
        draft.unlink(missing_ok=True)
        draft.touch(0o600)
        draft.write_bytes(self.content)
        if self.secret:
            os.chown(draft, -1, system.ids()[1])
        draft.chmod(0o640 if self.secret else 0o644)
        durable.sync(draft)
        draft.replace(target)
        durable.sync(target.parent)


@dataclass(frozen=True)
class BackUpFile:
    """Copy a file that is about to be replaced to NAME.previous."""

    path: Path

    def __str__(self) -> str:
        return f"keep the old {self.path} as {self.path.name}.previous"

    def make(self, system: System) -> None:
        WriteFile(Path(f"{self.path}.previous"), system.at(self.path).read_bytes()).make(system)


@dataclass(frozen=True)
class MakeLink:
    """Make or replace a symbolic link."""

    path: Path
    target: Path

    def __str__(self) -> str:
        return f"link {self.path} to {self.target}"

    def make(self, system: System) -> None:
        link = system.name_at(self.path)
        _make_folder(link.parent)
        link.unlink(missing_ok=True)
        link.symlink_to(self.target)


@dataclass(frozen=True)
class ShareKey:
    """Let the service's group read a key file."""

    path: Path

    def __str__(self) -> str:
        return f"let the group {ACCOUNT} read {self.path}"

    def make(self, system: System) -> None:
        key = system.at(self.path)
        os.chown(key, -1, system.ids()[1])
        key.chmod(key.stat().st_mode & 0o707 | 0o040)


@dataclass(frozen=True)
class ChownFolder:
    """Make a folder if need be, and give it to the service's user and group."""

    path: Path

    def __str__(self) -> str:
        return f"give the folder {self.path} to the user and group {ACCOUNT}"

    def make(self, system: System) -> None:
        folder = system.at(self.path)
        _make_folder(folder)
        os.chown(folder, *system.ids())
        folder.chmod(0o770)


@dataclass(frozen=True)
class RunCommand:
    """Run a command, and stop the installation if it fails."""

    words: tuple[str, ...]

    def __str__(self) -> str:
        return f"run {shlex.join(self.words)}"

    def make(self, system: System) -> None:
        result = subprocess.run(self.words, capture_output=True, text=True, errors="replace")
        if result.returncode:
            problem = result.stderr.strip()
            raise DaemonError(f"{shlex.join(self.words)} failed ({problem}); mend that, and install again")


def _make_folder(folder: Path) -> None:
    """Make a folder and its parents so that the service can enter them, whatever root's umask is."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)
