"""A daemon process on a small emulated bench, for the drills and the daemon's tests."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import xarray as xr

from corsair_daemon import Client, Status

Value = TypeVar("Value")
CORSAIR = (sys.executable, "-m", "corsair_tools")
PATIENCE_S = 120.0

BENCH: dict[str, dict[str, Any]] = {
    "daemon": {"min_free_mb": 1},
    "stages.cu_lp": {"fixed_deg": 0},
    "stages.cu_wp": {"fixed_deg": 30},
    "stages.pol_wp": {"driver": "apt", "serial": "55000001"},
    "stages.pol_lp": {"fixed_deg": 0},
    "stages.selector": {"driver": "apt", "serial": "27000002"},
    "detector": {"driver": "usb3vision", "serial": "CAM1", "pixel_format": "Mono16", "read_noise_e": 3},
    "detector.region": {"width": 16, "height": 16},
    "emulator": {"speed": 1e9, "unplug_dir": "unplugged"},
}


def until(condition: Callable[[], Value | None], what: str = "a condition") -> Value:
    """Wait for a condition to give something true, and return that."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE_S:g} s for {what}")
        time.sleep(0.01)
    return value


def darks(count: int) -> dict[str, Any]:
    return {"kind": "dark", "count": count, "exposure_s": 0.01}


def cycles(count: int, **options: Any) -> dict[str, Any]:
    return {"kind": "modulate", "cycles": count, "exposure_s": 0.01, **options}


def plan(*steps: dict[str, Any], **options: Any) -> dict[str, Any]:
    return {"steps": list(steps), **options}


def load(path: str | Path | None) -> xr.Dataset:
    """A whole run, read with plain xarray."""
    return xr.open_zarr(path, chunks=None).load()


class Service:
    """A process that can be started again and again, with its log in a file."""

    def __init__(self, command: Sequence[object], log: Path) -> None:
        self.command, self.log = [str(word) for word in command], log
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self, **options: Any) -> Self:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.command, stderr=log, **options)
        return self

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        assert self.process
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def events(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.log.read_text().splitlines()]


class Rig(Service):
    """A daemon and a client for it. `tables` are merged into the bench's; None removes a key or table."""

    def __init__(
        self,
        folder: Path,
        tables: Mapping[str, Mapping[str, Any] | None] | None = None,
        launcher: Sequence[str] = CORSAIR,
    ) -> None:
        self.folder, self.config = folder, folder / "bench.toml"
        super().__init__([*launcher, "daemon", "--config", self.config], folder / "daemon.log")
        (folder / "unplugged").mkdir(parents=True, exist_ok=True)
        self.write_bench(tables or {})
        self.client = Client.from_config(self.config, timeout_s=PATIENCE_S)

    def __exit__(self, *_: object) -> None:
        self.client.close()
        self.kill()

    def write_bench(self, tables: Mapping[str, Mapping[str, Any] | None]) -> None:
        lines = []
        for name in BENCH | dict(tables):
            if (changes := tables.get(name, {})) is not None:
                table = BENCH.get(name, {}) | dict(changes)
                lines += [f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items() if v is not None)]
        self.config.write_text("\n".join(lines) + "\n")

    def until(self, condition: Callable[[Status], object]) -> Status:
        """Wait for a status that meets a condition."""
        try:
            return until(lambda: status if condition(status := self.client.status()) else None)
        except TimeoutError as error:
            raise TimeoutError(f"{error}; the daemon says {self.client.status()}") from None

    def until_stored(self, frames: int) -> Status:
        return self.until(lambda status: status.run and status.run.stored >= frames)


def recorder(folder: Path, address: str, *options: object) -> Service:
    """A recorder on its own, which writes into `folder`/recorded."""
    command = [*CORSAIR, "record", "--address", address, "--data-dir", folder / "recorded", *options]
    return Service(command, folder / "recorder.log")
