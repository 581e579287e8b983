"""A small JSON object that is kept twice, each time with a checksum of its bytes."""

import contextlib
import errno
import json
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from .. import durable
from ..config.plan import Plan
from ..config.validation import StrictModel
from ..errors import DaemonError
from ..os_text import escape
from ..status import Run
from .holds import StoredHold
from .schedule import Detour, count_steps

PATIENCE_S = 5.0
_CHECKSUM_BYTES = len(b'{"crc32":"00000000",')


def add_checksum(content: bytes) -> bytes:
    """The same JSON object, with a first key that holds the checksum of the rest."""
    return b'{"crc32":"%08x",' % zlib.crc32(content) + content[1:]


def strip_checksum(stored: bytes) -> bytes | None:
    """What was sealed, or None if any bit has changed."""
    content = b"{" + stored[_CHECKSUM_BYTES:]
    return content if add_checksum(content) == stored else None


class RedundantFile:
    """The spare is written first, so it is never the older. Nothing is written unless the folder `is_there`."""

    def __init__(self, path: Path, is_there: Callable[[], bool]) -> None:
        self.main, self.spare = path, path.with_suffix(f".copy{path.suffix}")
        self._is_there = is_there
        self._writing: Future[None] | None = None
        self._overdue: bytes | None = None  # what was still being written when the wait ran out

    def write(self, content: bytes) -> None:
        """Make both durable, or raise `OSError`. A stalled disk costs one short wait, and no more."""
        stalled = OSError(errno.EBUSY, "the disk does not answer")
        if self._writing and not self._writing.done():
            raise stalled
        overdue, self._overdue = self._overdue, None
        if self._writing and content == overdue and not self._writing.exception():
            return
        self._writing = Future()
        threading.Thread(
            target=self._write, args=(add_checksum(content), self._writing), name="journal", daemon=True
        ).start()
        try:
            self._writing.result(PATIENCE_S)
        except TimeoutError:
            self._overdue = content
            raise stalled from None

    def _write(self, stored: bytes, outcome: Future[None]) -> None:
        try:
            if not self._is_there():
                raise OSError(errno.ENOENT, "the data folder has gone")
            for path in (self.spare, self.main):
                durable.replace(path, stored)
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)


# FROM-DOCSTRING How far a plan has come is not kept here. The store alone says that, so the two cannot disagree.

FORMAT = 2
_REMEMBERED = 16
_MOST_NAMED = 3


class PlanJob(StrictModel):
    """A plan in hand or in the queue, with what the operator wishes for it."""

    name: str
    plan: Plan
    keep_open: bool = False
    paused: bool = False
    ending: Literal["completed", "aborted", "failed"] | None = None
    reason: str | None = None
    discard: bool = False  # end it without the recorder
    header: dict[str, Any] | None = None  # the bench and devices, as last told to the recorder
    detours: tuple[Detour, ...] = ()

    @property
    def length(self) -> int | None:
        return count_steps(self.plan, self.detours)


class _JournalState(StrictModel):
    format: Literal[1, 2]
    job: PlanJob | None = None
    queue: tuple[PlanJob, ...] = ()
    ended: tuple[Run, ...] = ()
    requests: tuple[tuple[str, str], ...] = ()  # ids of commands that gave steps, with the job's name
    holds: dict[str, StoredHold] = {}  # noqa: RUF012
    alarms: dict[str, str] = {}  # noqa: RUF012


_EMPTY = _JournalState(format=2)


class Journal:
    """Hold `lock` to read and then change it. It touches the disk only while the data folder `is_there`."""

    def __init__(self, path: Path, is_there: Callable[[], bool]) -> None:
        self.lock = threading.RLock()
        self.problem: str | None = None
        """Why the last change is not on the disk, if it is not."""
        self._is_there, self.is_loaded = is_there, False  # a journal that has not been read must never be written over
        self._files = RedundantFile(path, lambda: self.is_loaded and is_there())
        self._contents = _EMPTY
        self.load()

    def load(self) -> bool:
        """Read it if the data folder is there, and keep any holds that were set while it was not."""
        with self.lock:
            if self._is_there():
                found, self.is_loaded = _recover(self._files), True
                self._change(**dict(found) | {"holds": found.holds | self.holds})
            return self.is_loaded

    @property
    def job(self) -> PlanJob | None:
        return self._contents.job

    @property
    def queue(self) -> tuple[PlanJob, ...]:
        return self._contents.queue

    @property
    def ended(self) -> tuple[Run, ...]:
        return self._contents.ended

    @property
    def holds(self) -> dict[str, StoredHold]:
        return self._contents.holds

    @property
    def alarms(self) -> dict[str, str]:
        """Those that stand until the operator dismisses them."""
        return self._contents.alarms

    def job_of(self, request: str) -> str | None:
        """The name of the job that this request has already given its steps to."""
        return dict(self._contents.requests).get(request)

    def accept(self, job: PlanJob, request: str) -> None:
        """Take on a longer job, or a new one behind any others. It is refused unless it can be made durable."""
        with self.lock:
            place = {"queue": (*self.queue, job)} if self.job and self.job.name != job.name else {"job": job}
            requests = (*self._contents.requests, (request, job.name))[-_REMEMBERED:]
            longer = self._contents.model_copy(update=place | {"requests": requests})
            if cause := self._save(longer):
                raise DaemonError(f"cannot note the plan in {self._files.main.parent}: {cause}")
            self._contents = longer

    def amend(self, **changes: Any) -> None:
        with self.lock:
            if self.job:
                self._change(job=self.job.model_copy(update=changes))

    def close(self, run: Run) -> None:
        """Go on to the next job, if there is one. A pause passes on to it, as somebody may be at the bench."""
        with self.lock:
            paused = bool(self.job and self.job.paused)
            following = self.queue[0].model_copy(update={"paused": paused}) if self.queue else None
            self._change(job=following, queue=self.queue[1:], ended=(*self.ended, run)[-_REMEMBERED:])

    def note_queue(self, queue: tuple[PlanJob, ...]) -> None:
        self._change(queue=queue)

    def note_holds(self, holds: dict[str, StoredHold]) -> None:
        self._change(holds=holds)

    def raise_alarm(self, name: str, text: str) -> None:
        with self.lock:
            self._change(alarms=self.alarms | {name: escape(text)})

    def dismiss(self, name: str) -> None:
        with self.lock:
            if name in self.alarms:
                self._change(alarms={other: text for other, text in self.alarms.items() if other != name})

    def catch_up(self) -> None:
        """Save what a full, stalled or absent disk kept from being saved."""
        with self.lock:
            if self.problem:
                self._change()

    def _change(self, **changes: Any) -> None:
        """A pause, a hold or an abort must take effect even when it cannot be saved."""
        with self.lock:
            self._contents = self._contents.model_copy(update=changes)
            self._save(self._contents)

    def _save(self, contents: _JournalState) -> str | None:
        """Returns the cause of a failure."""
        try:
            self._files.write(contents.model_dump_json().encode())
        except OSError as error:
            cause = error.strerror or str(error)
            self.problem = f"cannot save the journal: {cause}; a restart would forget the latest commands"
            return cause
        self.problem = None
        return None


def _recover(files: RedundantFile) -> _JournalState:
    """The first copy that is intact, with an alarm for any that is not. A daemon must start whatever it finds."""
    intact, damaged = [], []
    for path in (files.main, files.spare):
        try:
            intact.append(_read(path))
        except FileNotFoundError:
            continue
        except PermissionError as error:
            raise DaemonError(f"cannot read {path}: {error.strerror}; run the daemon as its owner") from None
        except (OSError, ValidationError):
            damaged.append(path.name)
            with contextlib.suppress(OSError):  # copied, not moved: a crash just now must not hide the damage
                path.with_suffix(".unreadable").write_bytes(path.read_bytes())

    contents = intact[0] if intact else _EMPTY
    if damaged and not intact:
        alarm = _describe_loss(files.main.parent)
    elif damaged or (contents != _EMPTY and not files.main.exists()):
        fault = f"{damaged[0]} was damaged" if damaged else f"{files.main.name} was missing"
        alarm = f"{fault}, and has been restored from its other copy; nothing was lost, but check the disk"
    else:
        alarm = None
    # A loss that has not been dismissed is not to be talked over by a lesser damage.
    alarms = ({"journal": alarm} if alarm else {}) | contents.alarms
    return contents.model_copy(update={"format": FORMAT, "alarms": alarms})


def _read(path: Path) -> _JournalState:
    stored = path.read_bytes()
    if content := strip_checksum(stored):
        return _JournalState.model_validate_json(content)
    contents = _JournalState.model_validate_json(stored)  # format 1 had no checksum; a broken seal is an unknown key
    if contents.format != 1:
        raise OSError(f"{path} lacks its checksum")
    return contents


def _describe_loss(folder: Path) -> str:
    """The runs that are still open tell which plan was in hand."""
    unfinished = []
    for path in sorted(folder.glob("*.zarr/zarr.json")):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            if json.loads(path.read_bytes())["attributes"]["ending"] is None:
                unfinished.append(escape(path.parent.name))
    plan = f"the plan of {', '.join(unfinished[-_MOST_NAMED:])}" if unfinished else "any plan in hand"
    return (
        f"no copy of the journal is intact, so {plan} will not go on, and any queue, pause and holds are lost; "
        "stored frames are safe: give the plans and holds again, and check the disk"
    )
