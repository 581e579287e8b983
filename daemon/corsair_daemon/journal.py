"""What the daemon must still know after a power cut: the plan in hand, and how recent ones ended.

How far a plan has come is not kept here. The store alone says that, so the two cannot disagree.
"""

import threading
from pathlib import Path
from typing import Any, Literal

import structlog
from pydantic import ValidationError

from . import durable
from .errors import DaemonError
from .plan import Plan
from .status import Run
from .validation import Table

log = structlog.get_logger()
_REMEMBERED = 16


class Job(Table):
    """A plan in hand, with what the operator wishes for it."""

    name: str
    plan: Plan
    keep_open: bool = False
    paused: bool = False
    ending: Literal["completed", "aborted", "failed"] | None = None
    reason: str | None = None
    header: dict[str, Any] | None = None  # the bench and devices, as last told to the recorder


class _Contents(Table):
    format: Literal[1] = 1
    job: Job | None = None
    ended: tuple[Run, ...] = ()
    requests: tuple[tuple[str, str], ...] = ()  # ids of commands that gave steps, with the job's name


class Journal:
    """Hold `lock` to read and then change it."""

    def __init__(self, path: Path) -> None:
        self.lock = threading.RLock()
        self._path = path
        self._contents = _Contents()
        self._unsaved = False
        try:
            self._contents = _Contents.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            pass
        except ValidationError:  # an unattended daemon that starts afresh is better than one that never starts
            log.error("journal_unreadable", moved_to=str(path.replace(path.with_suffix(".unreadable"))))

    @property
    def job(self) -> Job | None:
        return self._contents.job

    @property
    def ended(self) -> tuple[Run, ...]:
        return self._contents.ended

    def job_of(self, request: str) -> str | None:
        """The name of the job that this request has already given its steps to."""
        return dict(self._contents.requests).get(request)

    def accept(self, job: Job, request: str) -> None:
        """Take on a new or longer job. It is refused unless it can be made durable."""
        with self.lock:
            requests = (*self._contents.requests, (request, job.name))[-_REMEMBERED:]
            try:
                self._save(self._contents.model_copy(update={"job": job, "requests": requests}))
            except OSError as error:
                raise DaemonError(f"cannot note the plan in {self._path.parent}: {error.strerror}") from None

    def amend(self, **changes: Any) -> None:
        with self.lock:
            if self.job:
                self._change(job=self.job.model_copy(update=changes))

    def close(self, run: Run) -> None:
        with self.lock:
            self._change(job=None, ended=(*self.ended, run)[-_REMEMBERED:])

    def catch_up(self) -> None:
        """Save what a full disk kept from being saved."""
        with self.lock:
            if self._unsaved:
                self._change()

    def _change(self, **changes: Any) -> None:
        """A pause or an abort must take effect even when the disk is full."""
        self._contents = self._contents.model_copy(update=changes)
        try:
            self._save(self._contents)
        except OSError:
            self._unsaved = True

    def _save(self, contents: _Contents) -> None:
        durable.replace(self._path, contents.model_dump_json().encode())
        self._contents, self._unsaved = contents, False
