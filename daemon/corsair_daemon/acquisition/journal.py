"""The journal, which keeps what the daemon must still know after a power cut: plans, holds and lasting alarms.

How far a plan has come is not kept here. The store alone says that, so the two cannot disagree.
"""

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

from .. import durable, thresholds
from ..config.plan import Plan
from ..config.validation import StrictModel
from ..errors import DaemonError
from ..os_text import escape
from ..status import Run
from .countdown import ClockReading, Countdown
from .holds import StoredHold
from .schedule import Detour, count_steps

_CHECKSUM_BYTES = len(b'{"crc32":"00000000",')


def add_checksum(content: bytes) -> bytes:
    """Insert a first key ``crc32`` into an encoded JSON object, which holds the checksum of the original bytes."""
    return b'{"crc32":"%08x",' % zlib.crc32(content) + content[1:]


def strip_checksum(stored: bytes) -> bytes | None:
    """Undo `add_checksum`. Return None if the bytes do not match their checksum."""
    content = b"{" + stored[_CHECKSUM_BYTES:]
    return content if add_checksum(content) == stored else None


class RedundantFile:
    """A small JSON file that is stored twice, each time with a checksum.

    The spare is written first, so it is never the older of the two. Nothing is written unless `is_there` returns True.
    """

    def __init__(self, path: Path, is_there: Callable[[], bool]) -> None:
        self.main, self.spare = path, path.with_suffix(f".copy{path.suffix}")
        self._is_there = is_there
        self._writing: Future[None] | None = None
        self._overdue: bytes | None = None  # The content of a write that timed out and may yet succeed.

    def write(self, content: bytes) -> None:
        """Write both copies durably, or raise `OSError`.

        The writing is done by another thread. If the disk stalls, this call times out and later calls fail at once.
        """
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
            self._writing.result(thresholds.JOURNAL_WRITE_TIMEOUT_S)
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


FORMAT = 2


class StepTimer(Countdown):
    """The time until a table with ``every_s`` is due again. It last began at `step`."""

    step: int


class PlanJob(StrictModel):
    """A current or queued plan, with the operator's commands for it, such as a pause or an abort."""

    name: str
    plan: Plan
    keep_open: bool = False
    last_pass: bool = False  # Whether an endless plan is to end after the pass that is under way.
    paused: bool = False
    ending: Literal["completed", "aborted", "failed"] | None = None
    reason: str | None = None
    discard: bool = False  # Whether to end the plan without waiting for the recorder.
    header: dict[str, Any] | None = None  # The description of the bench and devices that the recorder was last given.
    detours: tuple[Detour, ...] = ()
    timers: dict[int, StepTimer] = {}  # By the table's index. A table without one is due.  # noqa: RUF012

    @property
    def length(self) -> int | None:
        return count_steps(self.plan, self.detours)

    def is_due(self, table: int) -> bool:
        """Return whether the ``every_s`` of the table with this index has gone by since it last began."""
        timer = self.timers.get(table)
        return timer is None or (timer.at(ClockReading.now()).left_s or 0) <= 0


class _JournalState(StrictModel):
    """Everything that the journal's file holds."""

    format: Literal[1, 2]
    job: PlanJob | None = None
    queue: tuple[PlanJob, ...] = ()
    ended: tuple[Run, ...] = ()
    requests: tuple[tuple[str, str], ...] = ()  # Pairs of a `run` or `extend` command's id and its job's name.
    holds: dict[str, StoredHold] = {}  # noqa: RUF012
    alarms: dict[str, str] = {}  # noqa: RUF012


_EMPTY = _JournalState(format=2)


class Journal:
    """The daemon's lasting state, which is saved at every change.

    Hold `lock` across a read and a change that depends on it. The disk is touched only while `is_there` returns True.
    """

    def __init__(self, path: Path, is_there: Callable[[], bool]) -> None:
        self.lock = threading.RLock()
        self.problem: str | None = None
        """The reason why the last change could not be saved, or None if it was saved."""
        self._is_there, self.is_loaded = is_there, False  # A journal that has not been read must never be overwritten.
        self._files = RedundantFile(path, lambda: self.is_loaded and is_there())
        self._contents = _EMPTY
        self.load()

    def load(self) -> bool:
        """Read the journal if the data folder is there, and return whether it has been read.

        Holds that were set while the folder was missing are kept.
        """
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
        """The alarms that last until the operator dismisses them."""
        return self._contents.alarms

    def job_of(self, request: str) -> str | None:
        """Return the name of the job that the request with this id has already started or extended, if any."""
        return dict(self._contents.requests).get(request)

    def accept(self, job: PlanJob, request: str) -> None:
        """Replace the current job by its extended version, or add a new job behind any others.

        Unlike other changes, this one raises `DaemonError` and has no effect if it cannot be saved.
        """
        with self.lock:
            place = {"queue": (*self.queue, job)} if self.job and self.job.name != job.name else {"job": job}
            requests = (*self._contents.requests, (request, job.name))[-thresholds.JOURNAL_HISTORY :]
            longer = self._contents.model_copy(update=place | {"requests": requests})
            if cause := self._save(longer):
                raise DaemonError(f"cannot note the plan in {self._files.main.parent}: {cause}")
            self._contents = longer

    def amend(self, **changes: Any) -> None:
        """Change fields of the current job, if there is one."""
        with self.lock:
            if self.job:
                self._change(job=self.job.model_copy(update=changes))

    def close(self, run: Run) -> None:
        """Record that the current job has ended as `run`, and make the next in the queue current.

        A pause passes on to that job, since somebody may be working at the bench.
        """
        with self.lock:
            paused = bool(self.job and self.job.paused)
            following = self.queue[0].model_copy(update={"paused": paused}) if self.queue else None
            self._change(job=following, queue=self.queue[1:], ended=(*self.ended, run)[-thresholds.JOURNAL_HISTORY :])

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
        """Try again to save changes that a full, stalled or absent disk kept from being saved."""
        with self.lock:
            if self.problem:
                self._change()

    def _change(self, **changes: Any) -> None:
        """Apply changes and try to save them. A pause, hold or abort must take effect even if it cannot be saved."""
        with self.lock:
            self._contents = self._contents.model_copy(update=changes)
            self._save(self._contents)

    def _save(self, contents: _JournalState) -> str | None:
        """Write the journal and set `problem`. Return the cause of a failure, or None on success."""
        try:
            self._files.write(contents.model_dump_json().encode())
        except OSError as error:
            cause = error.strerror or str(error)
            self.problem = f"cannot save the journal: {cause}; a restart would forget the latest commands"
            return cause
        self.problem = None
        return None


def _recover(files: RedundantFile) -> _JournalState:
    """Return the state in the first intact copy of the journal, with an alarm if a copy is damaged or missing.

    If no copy is intact the state is empty, since the daemon must start whatever it finds.
    """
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
            # The file is copied and not moved, so that a crash at this point cannot hide the damage.
            with contextlib.suppress(OSError):
                path.with_suffix(".unreadable").write_bytes(path.read_bytes())

    contents = intact[0] if intact else _EMPTY
    if damaged and not intact:
        alarm = _describe_loss(files.main.parent)
    elif damaged or (contents != _EMPTY and not files.main.exists()):
        fault = f"{damaged[0]} was damaged" if damaged else f"{files.main.name} was missing"
        alarm = f"{fault}, and has been restored from its other copy; nothing was lost, but check the disk"
    else:
        alarm = None
    # An earlier alarm that has not been dismissed takes precedence, as it may report a loss.
    alarms = ({"journal": alarm} if alarm else {}) | contents.alarms
    return contents.model_copy(update={"format": FORMAT, "alarms": alarms})


def _read(path: Path) -> _JournalState:
    """Read one copy of the journal. Raise `OSError` or `ValidationError` if it is damaged."""
    stored = path.read_bytes()
    if content := strip_checksum(stored):
        return _JournalState.model_validate_json(content)
    # Format 1 had no checksum. A later file with a wrong checksum fails here, as "crc32" is an unknown key.
    contents = _JournalState.model_validate_json(stored)
    if contents.format != 1:
        raise OSError(f"{path} lacks its checksum")
    return contents


def _describe_loss(folder: Path) -> str:
    """Return the alarm for a lost journal. It names the runs that are still open, whose plan will not resume."""
    unfinished = []
    for path in sorted(folder.glob("*.zarr/zarr.json")):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            if json.loads(path.read_bytes())["attributes"]["ending"] is None:
                unfinished.append(escape(path.parent.name))
    plan = f"the plan of {', '.join(unfinished[-thresholds.MOST_NAMED_RUNS :])}" if unfinished else "any plan in hand"
    return (
        f"no copy of the journal is intact, so {plan} will not go on, and any queue, pause and holds are lost; "
        "stored frames are safe: give the plans and holds again, and check the disk"
    )
