"""What the ground knows of the folder on board."""

import contextlib
import fnmatch
import math
import re
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgpack
import structlog

from .. import durable
from ..errors import DaemonError
from ..store.reader import verify
from ..transport import wire
from .catalogue import Catalogue, Listing, ListingEntry, buckets, digest, read_listing
from .channel import ConnectionEnded, MirrorChannel, Rank, RequestGroup
from .files import SharedFiles, Unavailable, is_logbook_file, is_run
from .flow_control import LARGEST_PIECE
from .repair import extend_logbook_file, repair_logbook_file
from .transfer import RunCopy

_ENTRY_BYTES = 40  # deflated; only a guess


class RemoteListing:
    """It is kept in a file only to spare the link after a restart. The board's digest has the last word."""

    def __init__(self, file: Path) -> None:
        self.listing: Listing = {}
        self._file = file
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError, msgpack.UnpackException):
            self.listing = read_listing(wire.unpack(file.read_bytes())["listing"])

    def refresh(self, requests: RequestGroup) -> None:
        """Ask for the news, and only if that does not explain the board's digest, for more."""
        expected, recent = requests.ask("news").answer()
        self.listing = self.listing | read_listing(recent)
        if digest(self.listing) == expected:
            return
        digests = requests.ask("buckets", expect=LARGEST_PIECE).answer()
        parts = buckets(self.listing, len(digests))
        questions = {
            number: requests.ask("bucket", number, len(parts), expect=512 + _ENTRY_BYTES * len(parts))
            for number, part in enumerate(parts)
            if digest(part) != digests[number]
        }
        try:
            for number, question in questions.items():
                parts[number] = read_listing(question.answer())
        finally:
            self.listing = {name: entry for part in parts for name, entry in part.items()}
            self.save()

    def save(self) -> None:
        with contextlib.suppress(OSError):
            durable.replace(self._file, wire.pack(listing=list(self.listing.items())), settled=False)


_MOST_NAMED = 10


@dataclass(frozen=True)
class MirrorStatus:
    """How a copy stands, against what was last heard from the original.

    Attributes
    ----------
    runs_behind, frames_behind, bytes_behind
        What has yet to be copied, of the chosen runs, or None before the original has been heard from. The bytes
        include the logbook's.
    rate_kbit_s
        What has come over the link in the last seconds.
    link
        Why nothing comes, or None.
    problems
        What is wrong, by the name of the run or file.
    verifying
        The run that is being checked, before mending.
    """

    runs_behind: int | None = None
    frames_behind: int | None = None
    bytes_behind: int | None = None
    rate_kbit_s: float = 0.0
    link: str | None = None
    problems: dict[str, str] = field(default_factory=dict)
    verifying: str | None = None

    def __str__(self) -> str:
        if self.verifying:
            return f"verifying {self.verifying}"
        if self.runs_behind is None or self.frames_behind is None or self.bytes_behind is None:
            parts = [] if self.link else ["asking what there is"]
        elif self.runs_behind:
            behind = f"{_count(self.frames_behind, 'frame')} of {_count(self.runs_behind, 'run')} behind"
            parts = [f"{behind} ({self.bytes_behind / 1e6:,.1f} MB)"]
            if self.rate_kbit_s >= 0.5 and not self.link:
                left = _duration(self.bytes_behind / (125 * self.rate_kbit_s))
                parts.append(f"{left} at {self.rate_kbit_s:,.0f} kbit/s")
        else:
            parts = ["up to date when last heard" if self.link else "up to date"]
        parts += [self.link] if self.link else []
        parts += [_count(len(self.problems), "problem")] if self.problems else []
        return "; ".join(parts)


def describe_damage(frames: Collection[int]) -> str:
    named = ", ".join(map(str, sorted(frames)[:_MOST_NAMED]))
    more = f" and {len(frames) - _MOST_NAMED:,} more" if len(frames) > _MOST_NAMED else ""
    return f"damaged on board, and copied so: frame{'s' * (len(frames) > 1)} {named}{more}"


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{seconds:.0f} s"


log = structlog.get_logger()

_RUNS_AT_ONCE, _PAGES_AT_ONCE = 6, 2  # later runs use the link only while earlier ones wait for an answer
_POLL_S = 1.0
_BYTES_BETWEEN_POLLS = 30_000  # so that on a slow link the news takes about 1 % of it
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 600.0
_NEWS_RANK = (0,)
_FOLDER = "the folder on board"


@dataclass(frozen=True)
class _Failure:
    text: str
    wait_s: float
    retry_at: float


class Dispatcher:
    """With `once`, it copies what the board first says that it holds, and tries nothing twice."""

    def __init__(self, folder: Path, patterns: Sequence[str], *, once: bool) -> None:
        self.status = MirrorStatus()
        self._files, self._patterns, self._once = SharedFiles(folder), patterns, once
        self._here, self._on_board = Catalogue(self._files), RemoteListing(folder / ".mirror-listing")
        self._has_heard = False
        self._to_repair: dict[str, deque[int]] = {}
        self._settled: dict[
            str, tuple[ListingEntry, ListingEntry | None]
        ] = {}  # both ends, when there was no more to do
        self._failures: dict[str, _Failure] = {}
        self._faults: dict[str, str] = {}
        self._departed: dict[str, str] = {}
        self._damaged: defaultdict[str, set[int]] = defaultdict(set)

    def look_for_damage(self, progress: Callable[[int, int], None]) -> None:
        """Verify the copy, so that what is damaged here will be fetched again."""
        for name in filter(self._is_chosen, self._here.scan()):
            self.status = MirrorStatus(verifying=name)
            with contextlib.suppress(DaemonError):  # its own turn will say what it is
                found = None if is_logbook_file(name) else verify(self._files.path / name, progress)
                if found is None or not found.intact:
                    self._to_repair[name] = deque(found.damaged if found else ())
        self.status = MirrorStatus()

    def work(self, channel: MirrorChannel) -> None:
        """Copy until the connection breaks, or with `once`, until there is no more to do."""
        running: dict[str, tuple[ListingEntry, Future[None]]] = {}
        poll_at = 0.0
        with ThreadPoolExecutor(_RUNS_AT_ONCE + _PAGES_AT_ONCE, thread_name_prefix="copy") as pool:
            try:
                while True:
                    if time.monotonic() >= poll_at and not (self._once and self._has_heard):
                        self._poll(channel)
                        bytes_s = channel.flow.expected_bytes_s if running else channel.flow.bytes_s
                        poll_at = time.monotonic() + max(_POLL_S, _BYTES_BETWEEN_POLLS / bytes_s)
                    waiting = self._review(running)
                    if self._once and not (running or waiting):
                        return
                    for name in _next(waiting, running):
                        entry = self._on_board.listing[name]
                        requests = RequestGroup(channel, _rank(name))
                        running[name] = entry, pool.submit(self._copy, requests, name, entry)
                        running[name][1].add_done_callback(lambda _: channel.notify())
                    channel.pause(_POLL_S, until=lambda: any(task.done() for _, task in running.values()))
            finally:
                channel.end()
                self._on_board.save()

    def _poll(self, channel: MirrorChannel) -> None:
        before = self._on_board.listing
        try:
            with RequestGroup(channel, _NEWS_RANK) as requests:
                self._on_board.refresh(requests)
        except Unavailable as error:
            self._fail(_FOLDER, f"it cannot be listed: {error}")
        else:
            self._has_heard = True
            self._failures.pop(_FOLDER, None)
        finally:
            self._note_departures(before, self._on_board.listing)

    def _note_departures(self, before: Listing, now: Listing) -> None:
        """Without a word, the copy of a run that was taken away too soon would pass for up to date."""
        self._departed = {name: text for name, text in self._departed.items() if name not in now}
        if departed := [name for name in before.keys() - now.keys() if is_run(name) and self._is_chosen(name)]:
            here = self._here.scan()
            for name in departed:
                if (held := here.get(name, ListingEntry(0)).length) < before[name].length:
                    self._departed[name] = f"it left the board when {held:,} of {before[name].length:,} frames had come"

    def _copy(self, requests: RequestGroup, name: str, entry: ListingEntry) -> None:
        def on_fault(text: str) -> None:
            self._faults[name] = text

        def on_damage(frame: int) -> None:
            self._damaged[name].add(frame)

        with requests:
            if is_run(name):
                RunCopy(requests, self._files, name, entry, on_damage, on_fault).update(self._to_repair.get(name))
            elif entry.stamp is None:
                raise Unavailable("it cannot be read on board")
            else:
                if name in self._to_repair:
                    repair_logbook_file(requests, self._files.path, name, entry.length)
                extend_logbook_file(requests, self._files.path, name, entry.length)

    def _review(self, running: dict[str, tuple[ListingEntry, Future[None]]]) -> list[str]:
        """Take note of what has been done, and return what is due."""
        finished = {name: running.pop(name) for name in [name for name, (_, task) in running.items() if task.done()]}
        here, on_board = self._here.scan(), self._on_board.listing if self._has_heard else {}
        for name, (entry, task) in finished.items():
            try:
                task.result()
            except (Unavailable, OSError) as error:
                self._fail(name, str(error))
            except ConnectionEnded:
                raise
            except Exception as error:  # whatever one strange run does, the others must still be copied
                log.exception("cannot_copy", name=name)
                self._fail(name, f"it could not be copied: {error!r:.200}")
            else:
                self._settled[name] = entry, here.get(name)
                self._failures.pop(name, None)
                self._to_repair.pop(name, None)
        for name in self._failures.keys() - on_board.keys() - {_FOLDER}:
            del self._failures[name]
        behind = [name for name in on_board if self._is_behind(name, on_board[name], here.get(name))]
        self._update_status(behind, on_board, here)
        now = time.monotonic()
        due = [name for name in behind if name not in self._failures or self._failures[name].retry_at <= now]
        return [name for name in due if name not in running]

    def _is_behind(self, name: str, original: ListingEntry, copy: ListingEntry | None) -> bool:
        if name in self._to_repair:
            return True
        return not original.matches(copy) and self._settled.get(name) != (original, copy) and self._is_chosen(name)

    def _is_chosen(self, name: str) -> bool:
        """A plan's name stands for all its runs, and a run's for all its parts."""
        return is_logbook_file(name) or not self._patterns or any(_matches(name, pattern) for pattern in self._patterns)

    def _fail(self, name: str, text: str) -> None:
        before = self._failures.get(name)
        wait_s = min(2 * before.wait_s, _LONGEST_RETRY_S) if before else _FIRST_RETRY_S
        self._failures[name] = _Failure(text, wait_s, math.inf if self._once else time.monotonic() + wait_s)

    def _update_status(self, behind: list[str], on_board: Listing, here: Listing) -> None:
        frames = size = 0
        for name in behind:
            original, copy = on_board[name], here.get(name, ListingEntry(0))
            if is_logbook_file(name):
                size += max(original.length - copy.length, 0)
            else:
                frames += max(original.length - copy.length, 0)
                size += max(original.size - (self._here.shard_bytes(name) if name in here else 0), 0)
        problems = {name: describe_damage(set(damaged)) for name, damaged in list(self._damaged.items())}
        problems |= self._faults.copy() | self._departed
        problems |= {name: failure.text for name, failure in self._failures.items()}
        if self._has_heard:
            problems |= self._unfixable_problems(on_board)
        for name, text in problems.items():
            if text != self.status.problems.get(name):
                log.warning("mirror_problem", name=name, text=text)
        known = MirrorStatus(sum(map(is_run, behind)), frames, size) if self._has_heard else MirrorStatus()
        self.status = replace(known, problems=problems)

    def _unfixable_problems(self, on_board: Listing) -> dict[str, str]:
        gone = filter(is_run, self._to_repair.keys() - on_board.keys())
        unmatched = [each for each in self._patterns if not any(_matches(name, each) for name in on_board)]
        problems = dict.fromkeys(gone, "it is damaged here, and no longer on board")
        return problems | dict.fromkeys(unmatched, "no run on board has this name")


def _matches(name: str, pattern: str) -> bool:
    stem = Path(pattern).name.removesuffix(".zarr") if pattern.endswith((".zarr", ".zarr/")) else None
    forms = [f"{stem}.zarr"] if stem else [f"{pattern}.zarr", f"{pattern}-*"]
    return is_run(name) and any(fnmatch.fnmatchcase(name, form) for form in forms)


def _next(waiting: list[str], running: Collection[str]) -> list[str]:
    """The newest files of the logbook, and the oldest runs, as far as there is room."""
    logbook_files = sorted(filter(is_logbook_file, waiting), reverse=True)[
        : _PAGES_AT_ONCE - sum(map(is_logbook_file, running))
    ]
    runs = sorted(filter(is_run, waiting), key=_rank)[: _RUNS_AT_ONCE - sum(map(is_run, running))]
    return logbook_files + runs


def _rank(name: str) -> Rank:
    """A run's name holds the time at which its plan started, and ends with its part."""
    start = re.search(r"\d{8}T\d{6}Z", name)
    return (1,) if is_logbook_file(name) else (2, start[0] if start else "", name.removesuffix(".zarr"))
