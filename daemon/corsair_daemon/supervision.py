"""The life of a service: its threads, its signals, and what it tells systemd."""

import contextlib
import os
import re
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import structlog

from .errors import DaemonError

log = structlog.get_logger()


class Part(Protocol):
    alive_at: float
    """When it last showed life, on the monotonic clock. Before a long wait it may lie in the future."""

    def serve(self, stop: threading.Event) -> None: ...


class _Worker(threading.Thread):
    def __init__(self, part: Part) -> None:
        super().__init__(name=type(part).__name__.lower())
        self.part = part
        self.stop = threading.Event()
        self.failure: Exception | None = None

    def run(self) -> None:
        try:
            self.part.serve(self.stop)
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


def supervise(parts: list[Part], stop: threading.Event, chores: Callable[[], object]) -> None:
    """Run each part in a thread until `stop` or a crash, and then stop them in their order.

    `chores` is called all the while on this thread, and must wait briefly. The watchdog is fed only while
    every part shows life.
    """
    workers = [_Worker(part) for part in parts]
    watchdog_s = int(os.environ.get("WATCHDOG_USEC", "0")) / 1e6
    fed_at = 0.0

    def turn(message: str) -> None:
        nonlocal fed_at
        chores()
        now = time.monotonic()
        lively = all(now - worker.part.alive_at < watchdog_s / 2 for worker in workers if worker.is_alive())
        if watchdog_s and lively and now - fed_at > watchdog_s / 4:
            fed_at = now
            notify(message)

    for worker in workers:
        worker.start()
    try:
        notify("READY=1")
        while not stop.is_set() and all(worker.is_alive() for worker in workers):
            turn("WATCHDOG=1")
        notify("STOPPING=1")
        for worker in workers:
            worker.stop.set()
            while worker.is_alive():  # an exposure may outlast systemd's patience, so ask for more
                turn(f"WATCHDOG=1\nEXTEND_TIMEOUT_USEC={watchdog_s * 1e6:.0f}")
    finally:
        for worker in workers:
            worker.stop.set()
            worker.join()
    for worker in workers:
        if worker.failure:
            raise DaemonError(f"the {worker.name} crashed: {worker.failure!r}; a restart resumes the plan")
    log.info("stopped")


def notify(message: str) -> None:
    """Send a message to systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
            channel.sendto(message.encode(), socket.MSG_DONTWAIT, re.sub("^@", "\0", address))
