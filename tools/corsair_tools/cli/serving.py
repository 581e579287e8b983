"""What the commands that run for weeks share: their log, and how they fail."""

import contextlib
import faulthandler
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def as_service(config: Path | None = None) -> Iterator[None]:
    """Run a service's body. Under systemd, failed starts come ever less often, until `config` changes."""
    from corsair_daemon.systemd import backing_off, configure_logs

    configure_logs()
    faulthandler.enable(all_threads=True)  # the watchdog kills with SIGABRT
    with backing_off(config):
        yield
