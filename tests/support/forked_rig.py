"""A rig for drills that start a daemon a thousand times: each is forked from a process that has done its imports."""

import multiprocessing
import os
import sys
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Self

from rig import Rig

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "corsair_daemon.service",
        "corsair_hardware.drivers.apt",
        "corsair_hardware.drivers.camera",
        "corsair_hardware.emulator.bench",
        "corsair_tools.cli",
        "genicam.genapi",
        "xarray",  # each fork runs the drill's own imports again
        "zarr",
    ]
)


def _daemon(config: Path, log: Path, prepare: Callable[[Path], None] | None) -> None:
    from corsair_tools.cli import main

    if prepare:
        prepare(config.parent)
    multiprocessing.set_start_method("fork", force=True)  # or Blosc's lock gets a name, which a kill leaves behind
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.argv = ["corsair", "daemon", "--config", str(config)]
    main()


class ForkedRig(Rig):
    """Its daemon can be started and killed, but not stopped. Its process first calls `prepare` with the folder."""

    prepare: Callable[[Path], None] | None = None
    _fork: BaseProcess | None = None

    def start(self, **_: Any) -> Self:
        self._fork = _FORKS.Process(target=_daemon, args=(self.config, self.log, self.prepare))
        self._fork.start()
        return self

    def kill(self) -> None:
        if fork := self._fork:
            self._fork = None
            fork.kill()
            fork.join()
            fork.close()
