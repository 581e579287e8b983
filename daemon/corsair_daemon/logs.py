"""The log of a process that serves: on stderr, with priorities if that is systemd's journal."""

import contextlib
import functools
import os
import sys

import structlog

_SYSLOG_PRIORITIES = {"critical": 2, "error": 3, "exception": 3, "warning": 4, "info": 6, "debug": 7}


def configure_logs() -> None:
    """One JSON object a line on stderr, or plain lines where a person is looking."""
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
    """A logger that outlives a full disk or a closed pipe, as the acquisition must."""

    def __init__(self) -> None:
        # Children inherit the variable, so it counts only if it describes our own stderr.
        stream = os.fstat(sys.stderr.fileno())
        is_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        for level, priority in _SYSLOG_PRIORITIES.items():
            setattr(self, level, functools.partial(self._write, f"<{priority}>" if is_journal else ""))

    @staticmethod
    def _write(prefix: str, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(sys.stderr.fileno(), f"{prefix}{line}\n".encode(errors="replace"))
