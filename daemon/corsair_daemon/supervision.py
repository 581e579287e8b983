"""The life of a service: its threads, its signals, and what it tells systemd."""

import contextlib
import math
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Protocol

import structlog

from . import systemd
from .errors import DaemonError

log = structlog.get_logger()

_REPORT_INTERVAL_S = 1.0


class Component(Protocol):
    alive_at: float
    """When it last showed life, on the monotonic clock. Before a long wait it may lie in the future."""

    def serve(self, stop: threading.Event) -> None: ...


class _Worker(threading.Thread):
    def __init__(self, component: Component) -> None:
        super().__init__(name=type(component).__name__.lower())
        self.component = component
        self.stop = threading.Event()
        self.failure: Exception | None = None

    def run(self) -> None:
        try:
            self.component.serve(self.stop)
        except Exception as error:
            self.failure = error
            log.exception("crashed", part=self.name)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set. A second Ctrl-C kills, which loses nothing acknowledged."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def supervise(
    components: list[Component],
    stop: threading.Event,
    poll: Callable[[], object],
    summary: Callable[[], str] | None = None,
) -> None:
    """Run each part in a thread until `stop` or a crash, and then stop them in their order.

    `chores` is called all the while on this thread, and must wait briefly. `summary` gives the line for
    `systemctl status`. The watchdog is fed, and a stop is given more time, only while every part shows life.
    """
    workers = [_Worker(component) for component in components]
    reporter = _Reporter(workers, summary)
    for worker in workers:
        worker.start()
    try:
        systemd.report_ready()
        while not stop.is_set() and all(worker.is_alive() for worker in workers):
            poll()
            reporter.report(stopping=False)
        systemd.notify("STOPPING=1")
        for worker in workers:
            worker.stop.set()
            while worker.is_alive():
                poll()
                reporter.report(stopping=True)
    finally:
        for worker in workers:
            worker.stop.set()
            worker.join()
    for worker in workers:
        if worker.failure:
            raise DaemonError(f"the {worker.name} crashed: {worker.failure!r}; a restart resumes the plan")
    log.info("stopped")


class _Reporter:
    """Keeps systemd informed, however often it is asked to."""

    def __init__(self, workers: list[_Worker], summary: Callable[[], str] | None) -> None:
        self._workers, self._summary = workers, summary
        self._watchdog_s = systemd.watchdog_s()
        self._interval_s = min(_REPORT_INTERVAL_S, self._watchdog_s / 4 or math.inf)
        self._reported_at = -math.inf
        self._shown = ""
        self._hang_is_logged = False

    def report(self, *, stopping: bool) -> None:
        now = time.monotonic()
        if now - self._reported_at < self._interval_s:
            return
        self._reported_at = now
        silence_s = max((now - worker.component.alive_at for worker in self._workers if worker.is_alive()), default=0.0)
        if self._watchdog_s and silence_s < self._watchdog_s / 2:
            systemd.notify("WATCHDOG=1")
            self._hang_is_logged = False
        elif self._watchdog_s and not self._hang_is_logged:
            self._log_hang()
        if stopping and silence_s < max(self._watchdog_s / 2, systemd.PATIENCE_S):
            systemd.ask_for_time()  # an exposure may outlast TimeoutStopSec
        if self._summary and (line := self._summary()) != self._shown:
            self._shown = line
            systemd.show(line)

    def _log_hang(self) -> None:
        """The stacks that Python prints on the watchdog's signal may break off at a thread that is still running."""
        frames, stacks = sys._current_frames(), {}
        living = [worker for worker in self._workers if worker.ident in frames]
        for worker in living:
            calls = traceback.StackSummary.extract(traceback.walk_stack(frames[worker.ident or 0]), lookup_lines=False)
            stacks[worker.name] = [f"{call.filename}:{call.lineno} in {call.name}" for call in calls]
        silent = min(living, key=lambda worker: worker.component.alive_at, default=None)
        log.error("hung", part=silent and silent.name, stacks=stacks)
        self._hang_is_logged = True
