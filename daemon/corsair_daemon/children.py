"""The daemon's child processes, which do work that acquisition must never wait for.

A child gets its settings as one line of JSON on stdin, and the end of stdin means that the daemon has gone. It writes a
report to stdout about once a second, also as a line of JSON. A child that ends or stops reporting is started again.
"""

import contextlib
import json
import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import thresholds
from .errors import DaemonError
from .systemd import configure_logs

Report = dict[str, Any]


class ChildProcess:
    """Runs a `module` that calls `run_as_child`, and restarts it whenever it ends or hangs.

    The `name` is that of its alarm, and `loss` says what is not being done while it fails. Any thread may read
    `problem`, and `report`, which is the child's last.
    """

    alive_at = math.inf  # The daemon counts as healthy, whatever becomes of the child.

    def __init__(self, name: str, module: str, settings: object, loss: str, event: Callable[..., None]) -> None:
        self.name = name
        self.report: Report = {}
        self._module, self._loss, self._event = module, loss, event
        self._settings_line = json.dumps(settings, default=os.fspath).encode() + b"\n"
        self._failure: str | None = None

    @property
    def problem(self) -> str | None:
        """Why the work is not being done: the child hung, keeps failing, or has itself reported a problem."""
        return f"{self._loss}: {self._failure}" if self._failure else self.report.get("problem")

    def serve(self, stop: threading.Event) -> None:
        # Even starting a process can hang on a bad disk, and the daemon's stop must not wait for that.
        keeper = threading.Thread(target=self._keep, args=(stop,), name=self.name, daemon=True)
        keeper.start()
        stop.wait()
        keeper.join(thresholds.CHILD_STOP_S)

    def _keep(self, stop: threading.Event) -> None:
        """Start the child again and again until `stop` is set, waiting ever longer while it keeps failing."""
        wait_s = 0.0
        while not stop.wait(wait_s):
            started_at = time.monotonic()
            try:
                cause = self._run_once(stop)
            except OSError as error:
                cause = str(error)
            if stop.is_set():
                return
            self._event(f"{self.name}_restarted", "warning", cause=cause)
            if wait_s and time.monotonic() - started_at < thresholds.CHILD_HEALTHY_S:
                self._failure = cause
                wait_s = min(2 * wait_s, thresholds.LONGEST_CHILD_RESTART_S)
            else:
                wait_s = thresholds.FIRST_CHILD_RESTART_S

    def _run_once(self, stop: threading.Event) -> str:
        """Run one child until it ends or hangs, or until `stop` is set, and return the cause of its end."""
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C must reach only the daemon.
        ) as child:
            assert child.stdin and child.stdout
            try:
                child.stdin.write(self._settings_line)
                child.stdin.flush()
                cause = self._follow(child.stdout.fileno(), stop)
                if not (cause or stop.is_set()):
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        child.wait(thresholds.CHILD_STOP_S)
            finally:
                child.kill()
            return cause or f"it ended with status {child.wait()}"

    def _follow(self, pipe: int, stop: threading.Event) -> str | None:
        """Read the child's reports until they end. Return its fatal error, or that it hung, if either is so."""
        healthy_at = time.monotonic() + thresholds.CHILD_HEALTHY_S
        unread, silent_s = b"", 0.0
        while not stop.is_set():
            if not select.select([pipe], [], [], thresholds.IDLE_POLL_S)[0]:
                # The waits are added up, so that a time for which the whole daemon was suspended does not count.
                silent_s += thresholds.IDLE_POLL_S
                if silent_s > thresholds.CHILD_SILENCE_S:
                    self._failure = f"its process hung for {thresholds.CHILD_SILENCE_S:g} s, and is being restarted"
                    return self._failure
                continue
            if not (data := os.read(pipe, 2**16)):
                break
            *lines, unread = (unread + data).split(b"\n")
            for line in lines:
                with contextlib.suppress(ValueError):  # A library may have printed something.
                    if "fatal" in (report := json.loads(line)):
                        return str(report["fatal"])
                    self.report, silent_s = report, 0.0
            if time.monotonic() > healthy_at:
                self._failure = None
        return None


class Heartbeat:
    """Called by a child whenever its work makes progress. It then sends the daemon what `describe` returns, if due."""

    def __init__(self) -> None:
        self.describe: Callable[[], Report] = dict
        self._due_at = -math.inf

    def __call__(self) -> None:
        if time.monotonic() >= self._due_at:
            print(json.dumps(self.describe()), flush=True)
            self._due_at = time.monotonic() + thresholds.CHILD_REPORT_S


def run_as_child(work: Callable[[Any, Heartbeat], None]) -> None:
    """Call `work` with the daemon's settings and a heartbeat, at a low priority, until the daemon has gone."""
    settings = json.loads(sys.stdin.buffer.readline())
    configure_logs()
    # systemd signals all the processes, but a child should last until the daemon has stopped.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        os.nice(thresholds.CHILD_NICENESS)
    with contextlib.suppress(OSError):  # When memory runs out, the kernel is to kill this process first.
        Path("/proc/self/oom_score_adj").write_text("1000")

    def end_with_the_daemon() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_the_daemon, daemon=True).start()
    try:
        work(settings, Heartbeat())
    except (DaemonError, OSError) as error:
        print(json.dumps({"fatal": str(error)}))
        sys.exit(1)
