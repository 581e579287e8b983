"""Running a service: starting and stopping its threads, handling signals, and feeding systemd's watchdog."""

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

from . import systemd, thresholds
from .errors import DaemonError

log = structlog.get_logger()


class Component(Protocol):
    """A part of a service that runs in a thread of its own, in `serve`, until `stop` is set."""

    alive_at: float
    """When the thread was last active, on the monotonic clock. Before a long wait it may be set to a future time."""

    def serve(self, stop: threading.Event) -> None: ...


class _Worker(threading.Thread):
    """The thread of one component. It keeps the exception that ended the component, if any."""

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
    """Yield an event that is set by SIGTERM or Ctrl-C. A second Ctrl-C kills, which loses no acknowledged frame."""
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
    """Run each component in a thread until `stop` is set or one of them ends, and then stop them in their order.

    Meanwhile `poll` is called repeatedly on this thread, and each call must block briefly. `summary` returns the line
    for ``systemctl status``. The watchdog is fed, and a stop is given more time, only while every component is active.
    If a component crashed, `DaemonError` is raised at the end.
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
    """Sends systemd the watchdog's signal and the status line, at a limited rate however often `report` is called."""

    def __init__(self, workers: list[_Worker], summary: Callable[[], str] | None) -> None:
        self._workers, self._summary = workers, summary
        self._watchdog_s = systemd.watchdog_s()
        self._interval_s = min(thresholds.SYSTEMD_REPORT_S, self._watchdog_s / 4 or math.inf)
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
        if stopping and silence_s < max(self._watchdog_s / 2, thresholds.SYSTEMD_EXTENSION_S):
            systemd.ask_for_time()  # An exposure may outlast TimeoutStopSec.
        if self._summary and (line := self._summary()) != self._shown:
            self._shown = line
            systemd.show(line)

    def _log_hang(self) -> None:
        """Log the stack of every component, and name the one that has been silent longest.

        Python also prints stacks on the watchdog's signal, but those may break off at a thread that is still running.
        """
        frames, stacks = sys._current_frames(), {}
        living = [worker for worker in self._workers if worker.ident in frames]
        for worker in living:
            calls = traceback.StackSummary.extract(traceback.walk_stack(frames[worker.ident or 0]), lookup_lines=False)
            stacks[worker.name] = [f"{call.filename}:{call.lineno} in {call.name}" for call in calls]
        silent = min(living, key=lambda worker: worker.component.alive_at, default=None)
        log.error("hung", part=silent and silent.name, stacks=stacks)
        self._hang_is_logged = True
