"""The end on board as a process: on its own, or as the daemon's child, where no fault of it can reach acquisition."""

import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import structlog

from .. import addresses
from ..errors import DaemonError, RequestError
from ..logs import configure_logs
from ..network import Network
from ..supervision import stop_on_signals, supervise
from .answers import Sharer

if TYPE_CHECKING:
    from ..bench import DaemonSettings

log = structlog.get_logger()
StrPath = str | os.PathLike[str]

_NICENESS = 10
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.1, 60.0
_HEALTHY_S = 10.0  # a child that has lived so long has started well


def share(address: str, data_dir: StrPath, *, key: StrPath | None = None, allowed_keys: Iterable[StrPath] = ()) -> None:
    """Let `keep_mirror` read a data folder's runs and logbook, until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    address
        Where to listen.
    data_dir
        The folder, which a daemon may be writing to.
    key, allowed_keys
        This machine's ``.key_secret`` file and the ground's ``.key`` files. A non-local address needs both.
    """
    address, allowed = addresses.resolve(address, Path()), list(allowed_keys)
    addresses.require_keys(address, bool(key and allowed), "pass --key and --allow")
    if allowed and not key:
        raise RequestError("--allow needs --key, this machine's own .key_secret file")
    if not Path(data_dir).is_dir():
        raise RequestError(f"{data_dir} is not a folder; give the daemon's data_dir")
    with stop_on_signals() as stop, Network.with_key_files(key, allowed) as network:
        sharer = Sharer(network, address, Path(data_dir))
        log.info("sharing", address=address, data_dir=os.fspath(data_dir))
        supervise([sharer], stop, lambda: time.sleep(0.05), lambda: f"sharing {data_dir} at {address}")


class Orders(NamedTuple):
    address: str | None
    data_dir: Path
    key: Path | None
    allowed_keys: list[Path]


def bench_orders(settings: "DaemonSettings", folder: Path) -> Orders:
    """What a bench file, which lies in `folder`, says about sharing."""
    return Orders(
        addresses.resolve(settings.mirror, folder) if settings.mirror else None,
        folder / settings.data_dir,
        folder / settings.key if settings.key else None,
        [folder / name for name in settings.allowed_keys],
    )


class Sidecar:
    """Keeps a child that shares a folder. `problem` says why that is not running, and suits any thread."""

    alive_at = math.inf  # the daemon is well, whatever becomes of the child

    def __init__(self, settings: "DaemonSettings", folder: Path, event: Callable[..., None]) -> None:
        self.problem: str | None = None
        self._orders = json.dumps(bench_orders(settings, folder), default=os.fspath).encode() + b"\n"
        self._event = event

    def serve(self, stop: threading.Event) -> None:
        # Even starting a process can hang on a bad disk, and the daemon's stop must not wait for that.
        keeper = threading.Thread(target=self._keep, args=(stop,), name="mirror", daemon=True)
        keeper.start()
        stop.wait()
        keeper.join(2.0)

    def _keep(self, stop: threading.Event) -> None:
        wait_s = 0.0
        while not stop.wait(wait_s):
            started_at = time.monotonic()
            try:
                cause = self._live(stop)
            except OSError as error:
                cause = str(error)
            if stop.is_set():
                return
            self._event("mirror_restarted", "warning", cause=cause)
            if wait_s and time.monotonic() - started_at < _HEALTHY_S:
                self.problem = f"the data folder is not being shared: {cause}"
                wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
            else:
                wait_s = _FIRST_WAIT_S

    def _live(self, stop: threading.Event) -> str:
        """Run one child to its end, and say what ended it."""
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the daemon
        ) as child:
            assert child.stdin and child.stdout
            try:
                child.stdin.write(self._orders)
                child.stdin.flush()
                healthy_at = time.monotonic() + _HEALTHY_S
                while child.poll() is None and not stop.wait(0.05):
                    if time.monotonic() > healthy_at:
                        self.problem = None
            finally:
                child.kill()
            return child.stdout.read().decode(errors="replace").strip() or f"it ended with status {child.wait()}"


def _be_the_child() -> None:
    """Orders come on stdin, whose end is the daemon's. Only a last word goes to stdout."""
    address, folder, key, allowed = json.loads(sys.stdin.buffer.readline())
    configure_logs()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd tells us both, and the daemon takes longer
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    with contextlib.suppress(OSError):  # when memory runs out, this goes first
        Path("/proc/self/oom_score_adj").write_text("1000")

    def end_with_the_daemon() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_the_daemon, daemon=True).start()
    try:
        with Network.with_key_files(key, allowed) as network:
            Sharer(network, address, Path(folder)).serve(threading.Event())
    except (DaemonError, OSError) as error:
        print(error)
        sys.exit(1)


if __name__ == "__main__":
    _be_the_child()
