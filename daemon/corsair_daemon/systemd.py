"""The services' dealings with systemd: notifications, the watchdog, waits between failed starts, and the log.

Without systemd, the notifications and waits have no effect and the log is ordinary output on stderr.
"""

import contextlib
import functools
import os
import re
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import structlog

from . import thresholds
from .status import Status

log = structlog.get_logger()


def notify(message: str) -> None:
    """Send a message to systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
            channel.sendto(message.encode(), socket.MSG_DONTWAIT, re.sub("^@", "\0", address))


def show(status: str) -> None:
    """Set the line that ``systemctl status`` shows. Line breaks are removed, as each would start a new command."""
    line = "".join(
        character if character.isprintable() else " " for character in status[: thresholds.LONGEST_STATUS_LINE]
    )
    notify(f"STATUS={line}")


def summarize(status: Status) -> str:
    """Describe a daemon's state, run, prompt, holds and alarms in one line."""
    run = status.run.name if status.run and not status.run.ending else None
    holds = [f"hold {name}" for name in status.holds]
    alarms = [f"{name} alarm: {text}" for name, text in status.alarms.items()]
    return " | ".join(filter(None, [status.state, run, status.prompt, *holds, *alarms]))


def ask_for_time() -> None:
    """Ask systemd to extend its timeout for starting or stopping."""
    notify(f"EXTEND_TIMEOUT_USEC={thresholds.SYSTEMD_EXTENSION_S * 1e6:.0f}")


def report_ready() -> None:
    """Tell systemd that the service has started, and reset the count of failed starts."""
    _forget_attempts()
    notify("READY=1")


def watchdog_s() -> float:
    """Return how long systemd lets this process be silent, or 0 if it is not watching this process."""
    own_pid = str(os.getpid())
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID", own_pid) == own_pid
    return int(microseconds) / 1e6 if is_ours and microseconds.isdecimal() else 0.0


@contextlib.contextmanager
def backing_off(config: Path | None) -> Iterator[None]:
    """Delay the exit of a service that keeps failing to start, so that systemd retries it ever less often.

    A start has failed if the body raises before `report_ready`. The first failure is passed on at once, so that neither
    ``systemctl start`` nor the boot waits. Later ones wait for `wait_after` seconds, or until the file `config`
    changes.

    systemd before version 254 offers only a fixed pause between restarts, or giving up for good. Exiting, and not
    retrying within the process, lets each try see new packages and mounts. The tries are counted, at one byte each, in
    a file that the unit names.
    """
    counter, version = _start_counter(), _file_version(config)
    if counter:
        with contextlib.suppress(OSError), counter.open("ab") as file:
            file.write(b".")
    try:
        yield
    except Exception as error:
        if counter and counter.exists():
            show(f"cannot start: {error}")
            if wait_s := wait_after(counter.stat().st_size):
                log.error("cannot_start", error=str(error), next_try_s=wait_s)
                if _wait_is_cut_short(wait_s, config, version):
                    _forget_attempts()
        raise


def wait_after(failures: int) -> float:
    """Return the seconds to wait after this many failed starts in a row."""
    return (
        0.0
        if failures < 2
        else min(thresholds.FIRST_START_WAIT_S * 2.0 ** min(failures - 2, 32), thresholds.LONGEST_START_WAIT_S)
    )


def _wait_is_cut_short(wait_s: float, config: Path | None, version: int | None) -> bool:
    """Wait for `wait_s` seconds. Return True early if the service is told to stop or its file `config` changes."""
    stop, deadline = threading.Event(), time.monotonic() + wait_s
    before = signal.signal(signal.SIGTERM, lambda *_: stop.set())
    try:
        while time.monotonic() < deadline:
            ask_for_time()
            if stop.is_set() or _file_version(config) != version:
                return True
            time.sleep(0.5)
        return False
    finally:
        signal.signal(signal.SIGTERM, before)


def _file_version(config: Path | None) -> int | None:
    """Return a number that changes whenever a file is edited, replaced, created or given other permissions."""
    try:
        return config.stat().st_ctime_ns if config else None
    except OSError:
        return None


def _start_counter() -> Path | None:
    """Return the file whose size counts the attempts to start, if the systemd unit names one."""
    name = os.environ.get("CORSAIR_START_TALLY")
    return Path(name) if name else None


def _forget_attempts() -> None:
    if counter := _start_counter():
        with contextlib.suppress(OSError):
            counter.unlink()


_SYSLOG_PRIORITIES = {"critical": 2, "error": 3, "exception": 3, "warning": 4, "info": 6, "debug": 7}


def configure_logs() -> None:
    """Send the log to stderr: as plain lines on a terminal, and otherwise as one JSON object per line."""
    as_json = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    stderr = _Stderr()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *([structlog.dev.ConsoleRenderer()] if sys.stderr.isatty() else as_json),
        ],
        logger_factory=lambda *_: stderr,
    )


class _Stderr:
    """A logger that ignores write errors, so that a full disk or a closed pipe cannot stop the acquisition.

    If stderr is systemd's journal, each line is prefixed with its syslog priority.
    """

    def __init__(self) -> None:
        # Child processes inherit JOURNAL_STREAM, so it counts only if it describes this process's stderr.
        stream = os.fstat(sys.stderr.fileno())
        is_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        for level, priority in _SYSLOG_PRIORITIES.items():
            setattr(self, level, functools.partial(self._write, f"<{priority}>" if is_journal else ""))

    @staticmethod
    def _write(prefix: str, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(sys.stderr.fileno(), f"{prefix}{line}\n".encode(errors="replace"))
