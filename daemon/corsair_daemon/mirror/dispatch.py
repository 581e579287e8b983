"""Choosing what the mirror copies next, and reporting how far behind the copy is.

The logbook comes first, then the quick-looks from the newest back, and then the other runs from the oldest on. A
problem with one never holds up another.
"""

import contextlib
import errno
import fnmatch
import math
import re
import shutil
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import structlog

from .. import thresholds
from ..errors import DaemonError
from ..store.layout import quicklook_step
from ..store.reader import verify
from .catalogue import Catalogue, Listing, ListingEntry, buckets, digest, load_listing, read_listing, save_listing
from .channel import ConnectionEnded, MirrorChannel, Rank, RequestGroup
from .files import SharedFiles, Unavailable, is_logbook_file, is_run
from .flow_control import LARGEST_PIECE
from .receipts import write_receipt
from .repair import extend_logbook_file, repair_logbook_file
from .transfer import RunCopy


class RemoteListing:
    """The client's copy of the server's listing.

    It is cached in a file to spare the link after a restart, and is always checked against the server's digest.
    """

    def __init__(self, file: Path) -> None:
        self.listing, self._file = load_listing(file), file

    def refresh(self, requests: RequestGroup) -> None:
        """Fetch the entries that changed last. If the digests still differ, fetch the buckets that differ."""
        expected, recent = requests.ask("news").answer()
        self.listing = self.listing | read_listing(recent)
        if digest(self.listing) == expected:
            return
        digests = requests.ask("buckets", expect=LARGEST_PIECE).answer()
        parts = buckets(self.listing, len(digests))
        questions = {
            number: requests.ask("bucket", number, len(parts), expect=512 + thresholds.LISTING_ENTRY_BYTES * len(parts))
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
            save_listing(self._file, self.listing)


@dataclass(frozen=True)
class MirrorStatus:
    """How far a copy is behind what was last heard of the original, and what is wrong.

    Attributes
    ----------
    runs_behind, frames_behind, bytes_behind : int or None
        What has yet to be copied of the chosen runs, or None if that is not known: before the server has answered, and
        while it is silent after the copy had caught up. The bytes include those of the logbook.
    rate_kbit_s : float
        The rate at which data has arrived in the last 10 s.
    link : str or None
        The reason why nothing arrives, or None if the link works.
    problems : dict
        What is wrong, by the name of the run or file.
    verifying : str or None
        The run that is being checked before it is mended.

    Examples
    --------
    >>> print(MirrorStatus(runs_behind=2, frames_behind=1500, bytes_behind=12_000_000, rate_kbit_s=320))
    1,500 frames of 2 runs behind (12.0 MB); 5 min at 320 kbit/s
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
            parts = ["not known how far behind" if self.link else "asking what there is"]
        elif self.runs_behind:
            behind = f"{_count(self.frames_behind, 'frame')} of {_count(self.runs_behind, 'run')} behind"
            parts = [f"{behind} ({self.bytes_behind / 1e6:,.1f} MB)"]
            if self.rate_kbit_s >= 0.5 and not self.link:
                left = _duration(self.bytes_behind / (125 * self.rate_kbit_s))
                parts.append(f"{left} at {self.rate_kbit_s:,.0f} kbit/s")
        else:
            parts = ["up to date when last heard" if self.link else "up to date"]
        parts += [self.link] if self.link else []
        parts += ["stopped, as the disk is full"] if _THIS_DISK in self.problems else []
        parts += [_count(len(self.problems), "problem")] if self.problems else []
        return "; ".join(parts)


def describe_damage(frames: Collection[int]) -> str:
    """Return the report on a run whose original has these damaged frames."""
    named = ", ".join(map(str, sorted(frames)[: thresholds.MOST_NAMED_FRAMES]))
    more = (
        f" and {len(frames) - thresholds.MOST_NAMED_FRAMES:,} more"
        if len(frames) > thresholds.MOST_NAMED_FRAMES
        else ""
    )
    return f"damaged on board, and copied so: frame{'s' * (len(frames) > 1)} {named}{more}"


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{seconds:.0f} s"


log = structlog.get_logger()

_NEWS_RANK = (0,)
_LOGBOOK, _QUICKLOOK, _FRAMES = 1, 2, 3  # The priorities of what is copied.
_WHOLE_FOLDER, _THIS_DISK = "the folder on board", "the disk of the copy"


@dataclass(frozen=True)
class _Failure:
    """Why a run or file could not be copied, and when to try again."""

    text: str
    wait_s: float
    retry_at: float


class Dispatcher:
    """Compares the listings of both ends, and starts a task for each run or logbook file that is behind.

    With `once`, it copies only what the server's first listing holds, and tries nothing twice.
    """

    def __init__(self, folder: Path, patterns: Sequence[str], *, once: bool) -> None:
        self.status = MirrorStatus()
        self._files, self._patterns, self._once = SharedFiles(folder), patterns, once
        self._here, self._on_board = Catalogue(self._files), RemoteListing(folder / ".mirror-listing")
        self._has_heard = False
        self._arrived_file = folder / ".mirror-arrived"
        self._arrived = load_listing(self._arrived_file)  # The runs that have come whole, even if moved away since.
        self._receipt: tuple[str, str] | None = None  # The last one that was sent over this connection.
        self._to_repair: dict[str, deque[int]] = {}
        self._settled: dict[
            str, tuple[ListingEntry, ListingEntry | None]
        ] = {}  # The original's and the copy's entries at the time when each copy last succeeded.
        self._failures: dict[str, _Failure] = {}
        self._faults: dict[str, str] = {}
        self._departed: dict[str, str] = {}
        self._damaged: defaultdict[str, set[int]] = defaultdict(set)

    def look_for_damage(self, progress: Callable[[int, int], None]) -> None:
        """Verify the local copy, and mark whatever is damaged to be fetched again."""
        for name in filter(self._is_chosen, self._here.scan()):
            self.status = MirrorStatus(verifying=name)
            with contextlib.suppress(DaemonError):  # A folder that is no run is reported when it is due to be copied.
                found = None if is_logbook_file(name) else verify(self._files.path / name, progress)
                if found is None or not found.intact:
                    self._to_repair[name] = deque(found.damaged if found else ())
        self.status = MirrorStatus()

    def work(self, channel: MirrorChannel) -> None:
        """Copy until the connection breaks or, with `once`, until there is no more to do."""
        running: dict[str, tuple[ListingEntry, Future[None]]] = {}
        poll_at, self._receipt = 0.0, None
        with ThreadPoolExecutor(sum(_at_once().values()), thread_name_prefix="copy") as pool:
            try:
                while True:
                    if time.monotonic() >= poll_at and not (self._once and self._has_heard):
                        self._poll(channel)
                        bytes_s = channel.flow.expected_bytes_s if running else channel.flow.bytes_s
                        poll_at = time.monotonic() + max(
                            thresholds.LISTING_POLL_S, thresholds.BYTES_BETWEEN_POLLS / bytes_s
                        )
                    waiting = self._review(running)
                    for name in _next(waiting, running):
                        entry = self._on_board.listing[name]
                        requests = RequestGroup(channel, _rank(name))
                        running[name] = entry, pool.submit(self._copy, requests, name, entry)
                        running[name][1].add_done_callback(lambda _: channel.notify())
                    self._send_receipt(channel)
                    if self._once and not (running or waiting):
                        return
                    channel.pause(
                        thresholds.LISTING_POLL_S, until=lambda: any(task.done() for _, task in running.values())
                    )
            finally:
                channel.end()
                self._on_board.save()

    def _poll(self, channel: MirrorChannel) -> None:
        """Refresh the server's listing."""
        before = self._on_board.listing
        try:
            with RequestGroup(channel, _NEWS_RANK) as requests:
                self._on_board.refresh(requests)
        except Unavailable as error:
            self._fail(_WHOLE_FOLDER, f"it cannot be listed: {error}")
        else:
            self._has_heard = True
            self._failures.pop(_WHOLE_FOLDER, None)
        finally:
            self._note_departures(before, self._on_board.listing)

    def _send_receipt(self, channel: MirrorChannel) -> None:
        """Tell the server which of its runs have arrived whole, if that has changed. Release 0.2.0 refuses this."""
        on_board, here = self._on_board.listing, self._here.listing
        held = {
            name
            for name, entry in on_board.items()
            if entry.matches(here.get(name, self._arrived.get(name))) and name not in self._to_repair
        }
        if self._has_heard and (receipt := write_receipt(on_board, held)) != self._receipt:
            with contextlib.suppress(Unavailable), RequestGroup(channel, _NEWS_RANK) as requests:
                requests.ask("receipt", *receipt).answer()
            self._receipt = receipt

    def _note_arrivals(self, on_board: Listing, here: Listing) -> None:
        """Remember the runs that have ended and are equal at both ends."""
        whole = {name: entry for name, entry in on_board.items() if entry.ending and entry.matches(here.get(name))}
        if not whole.items() <= self._arrived.items():
            with contextlib.suppress(OSError):  # It is tried again at the next review.
                save_listing(self._arrived_file, self._arrived | whole)
                self._arrived = self._arrived | whole

    def _is_archived(self, name: str, original: ListingEntry) -> bool:
        """Return whether a run arrived whole and has been moved away, and the user has not asked for it by name."""
        is_named = any(Path(pattern).name == name for pattern in self._patterns)
        return original.matches(self._arrived.get(name)) and not (is_named or (self._files.path / name).exists())

    def _note_departures(self, before: Listing, now: Listing) -> None:
        """Report runs that left the server before they were fully copied, which would otherwise seem up to date."""
        self._departed = {name: text for name, text in self._departed.items() if name not in now}
        if departed := [name for name in before.keys() - now.keys() if is_run(name) and self._is_chosen(name)]:
            here = self._arrived | self._here.scan()
            for name in departed:
                if (held := here.get(name, ListingEntry(0)).length) < before[name].length:
                    self._departed[name] = f"it left the board when {held:,} of {before[name].length:,} frames had come"

    def _copy(self, requests: RequestGroup, name: str, entry: ListingEntry) -> None:
        """Bring one run or logbook file up to date. This runs in a worker thread."""

        def on_fault(text: str) -> None:
            self._faults[name] = text

        def on_damage(frame: int) -> None:
            self._damaged[name].add(frame)

        with requests:
            if entry.matches(self._arrived.get(name)) and name not in self._to_repair and self._here.listing.get(name):
                # A copy that was whole and is so no longer may be in the middle of being moved away.
                requests.channel.pause(thresholds.MISSING_FILE_GRACE_S)
            if self._is_archived(name, entry):
                return
            if is_run(name):
                RunCopy(requests, self._files, name, entry, on_damage, on_fault).update(self._to_repair.get(name))
            elif entry.stamp is None:
                raise Unavailable("it cannot be read on board")
            else:
                if name in self._to_repair:
                    repair_logbook_file(requests, self._files.path, name, entry.length)
                extend_logbook_file(requests, self._files.path, name, entry.length)

    def _review(self, running: dict[str, tuple[ListingEntry, Future[None]]]) -> list[str]:
        """Collect the results of finished tasks, update the status, and return the names that are due to be copied."""
        finished = {name: running.pop(name) for name in [name for name, (_, task) in running.items() if task.done()]}
        here, on_board = self._here.scan(), self._on_board.listing if self._has_heard else {}
        for name, (entry, task) in finished.items():
            try:
                task.result()
            except (Unavailable, OSError) as error:
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                    self._fail(_THIS_DISK, "it is full, so nothing is fetched; move runs that have ended elsewhere")
                else:
                    self._fail(name, str(error))
            except ConnectionEnded:
                raise
            except Exception as error:  # A failure with one run must not keep the others from being copied.
                log.exception("cannot_copy", name=name)
                self._fail(name, f"it could not be copied: {error!r:.200}")
            else:
                self._settled[name] = entry, here.get(name)
                self._failures.pop(name, None)
                self._to_repair.pop(name, None)
        for name in self._failures.keys() - on_board.keys() - {_WHOLE_FOLDER, _THIS_DISK}:
            del self._failures[name]
        self._note_arrivals(on_board, here)
        behind = [name for name in on_board if self._is_behind(name, on_board[name], here.get(name))]
        self._update_status(behind, on_board, here)
        if self._disk_is_full():
            return []
        now = time.monotonic()
        due = [name for name in behind if name not in self._failures or self._failures[name].retry_at <= now]
        return [name for name in due if name not in running]

    def _disk_is_full(self) -> bool:
        """Return whether a write has failed for lack of room, and none has been made since."""
        if (failure := self._failures.get(_THIS_DISK)) is None:
            return False
        # A quota does not show in the free space, and is only found to have been raised by trying again.
        free = shutil.disk_usage(self._files.path).free
        if time.monotonic() < failure.retry_at or free < thresholds.ROOM_TO_RESUME_BYTES:
            return True
        del self._failures[_THIS_DISK]
        return False

    def _is_behind(self, name: str, original: ListingEntry, copy: ListingEntry | None) -> bool:
        if name in self._to_repair:
            return True
        if original.matches(copy) or self._settled.get(name) == (original, copy):
            return False
        return self._is_chosen(name) and not self._is_archived(name, original)

    def _is_chosen(self, name: str) -> bool:
        """Return whether the user has asked for this run. The logbook is always chosen."""
        return is_logbook_file(name) or not self._patterns or any(_matches(name, pattern) for pattern in self._patterns)

    def _fail(self, name: str, text: str) -> None:
        """Record a failure, and schedule the next try with a wait that doubles each time."""
        before = self._failures.get(name)
        wait_s = min(2 * before.wait_s, thresholds.LONGEST_COPY_RETRY_S) if before else thresholds.FIRST_COPY_RETRY_S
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
        """Return the damaged runs whose original has gone, and the user's patterns that match no run."""
        gone = filter(is_run, self._to_repair.keys() - on_board.keys())
        unmatched = [each for each in self._patterns if not any(_matches(name, each) for name in on_board)]
        problems = dict.fromkeys(gone, "it is damaged here, and no longer on board")
        return problems | dict.fromkeys(unmatched, "no run on board has this name")


def _matches(name: str, pattern: str) -> bool:
    """Return whether a pattern selects a run. A plan's name selects all its runs, and ``NAME.zarr`` only one part."""
    stem = Path(pattern).name.removesuffix(".zarr") if pattern.endswith((".zarr", ".zarr/")) else None
    forms = [f"{stem}.zarr"] if stem else [f"{pattern}.zarr", f"{pattern}-*"]
    return is_run(name) and any(fnmatch.fnmatchcase(name, form) for form in forms)


def _at_once() -> dict[int, int]:
    """Return how many tasks of each priority may run together.

    A quick-look is finished before the next is begun. Otherwise, over a link too thin for them all, each would be
    overtaken by a newer one and none would arrive.
    """
    return {_LOGBOOK: thresholds.LOGBOOK_FILES_AT_ONCE, _QUICKLOOK: 1, _FRAMES: thresholds.RUNS_AT_ONCE}


def _next(waiting: list[str], running: Collection[str]) -> list[str]:
    """Choose the tasks to start, as far as there is room: the newest logbook files and quick-looks, the oldest runs."""
    ranks, busy = sorted((_rank(name), name) for name in waiting), Counter(_rank(name)[0] for name in running)
    chosen = []
    for priority, most in _at_once().items():
        names = [name for rank, name in ranks if rank[0] == priority]
        chosen += (names if priority == _FRAMES else names[::-1])[: most - busy[priority]]
    return chosen


def _rank(name: str) -> Rank:
    """Return a sort key: the priority, and for a run its plan's start time and its place in the plan."""
    if is_logbook_file(name):
        return (_LOGBOOK,)
    start, step = "".join(re.findall(r"\d{8}T\d{6}Z", name)[-1:]), quicklook_step(name)
    return (_FRAMES, start, name.removesuffix(".zarr")) if step is None else (_QUICKLOOK, start, step)
