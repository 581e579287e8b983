"""The commands that run the daemon, the recorder and the mirror, watch a daemon, and make their keys."""

import contextlib
import faulthandler
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import corsair_daemon

from . import control
from .status import printable
from .terminal import Overwrite, say

app = typer.Typer()

_browser_option = partial(typer.Option, rich_help_panel="In a browser")
_link_option = partial(typer.Option, rich_help_panel="The link to the daemon")


@app.command()
def daemon(config: Annotated[Path, typer.Option(help="The bench file.", metavar="FILE")]) -> None:
    """Drive the devices and store their frames. The daemon carries out plans, and publishes telemetry.

    Example: corsair daemon --config bench.toml
    """
    with as_service(config):
        corsair_daemon.serve(config)


@app.command()
def record(
    address: Annotated[str, typer.Option(help="Where to listen: ipc://PATH or tcp://HOST:PORT.", metavar="SOCKET")],
    data_dir: Annotated[Path, typer.Option(help="The folder for the runs.", metavar="DIR")],
    key: Annotated[Path | None, typer.Option(help="This recorder's .key_secret file.", metavar="FILE")] = None,
    allow: Annotated[list[Path] | None, typer.Option(help="A daemon's .key file.", metavar="FILE")] = None,
) -> None:
    """Store the frames that a daemon sends. Its bench file must name this address as its recorder.

    Example: corsair record --address tcp://*:5603 --data-dir data --key ground.key_secret --allow daemon.key
    """
    with as_service():
        corsair_daemon.record(address, data_dir, key=key, allowed_keys=allow or ())


@app.command()
def watch(
    config: control.Config = None,
    address: control.Address = None,
    key: control.Key = None,
    server_key: control.ServerKey = None,
    web: Annotated[bool, _browser_option("--web", help="Serve a page on 127.0.0.1, and print its address.")] = False,
    port: Annotated[
        int | None,
        _browser_option(help="The port; by default 5680, or else any.", metavar="N", min=0, max=65535),
    ] = None,
    pol_retardance_deg: Annotated[
        float, _browser_option(help="The waveplate's retardance, for the quick look at Q, U and V.")
    ] = 127.0,
) -> None:
    """Show a daemon live, in the terminal or in a browser. Ctrl-C ends it.

    Example: corsair watch --config bench.toml --web
    """
    if port is not None and not web:
        raise corsair_daemon.RequestError("--port is for the page; add --web")
    if not 0 < pol_retardance_deg < 360:
        raise corsair_daemon.RequestError("--pol-retardance-deg must be between 0 and 360; leave out whole waves")
    if web:
        from ..live.server import serve

        serve(lambda: control.connect(config, address, key, server_key, timeout_s=5.0), port, pol_retardance_deg)
        return
    from .dashboard import show

    with control.connect(config, address, key, server_key) as client:
        show(client)


@app.command()
def keys(
    names: Annotated[
        list[Path], typer.Argument(metavar="NAME", help="For each, NAME.key and NAME.key_secret are written.")
    ],
    overwrite: Overwrite = False,
) -> None:
    """Make key pairs for encrypted connections. These CURVE keys are needed on any address that is not local.

    Example: corsair keys keys/daemon keys/operator
    """
    for name in names:
        public, secret = corsair_daemon.write_keys(name, overwrite=overwrite)
        print(f"{public}: hand this out\n{secret}: keep this with its owner")


if TYPE_CHECKING:
    from corsair_daemon import MirrorStatus


_ONCE_TIMEOUT_S = 60.0  # how long `mirror --once` waits for an answer by default
_LOG_INTERVAL_S = 60.0  # the time between entries on a mirror's progress in the log


@app.command()
def mirror(
    folder: Annotated[Path, typer.Argument(help="The folder for the copy.")],
    address: Annotated[str, _link_option(help="The bench file's mirror address, seen from here.", metavar="SOCKET")],
    key: Annotated[Path | None, _link_option(help="Your .key_secret file.", metavar="FILE")] = None,
    server_key: Annotated[Path | None, _link_option(help="The daemon's .key file.", metavar="FILE")] = None,
    rate: Annotated[
        float, _link_option(help="The highest data rate to use; 0 for no limit.", metavar="KBIT/S", min=0)
    ] = 0,
    run: Annotated[
        list[str] | None,
        typer.Option(help="Copy only this plan's or run's parts. The name may hold * and ?.", metavar="NAME"),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Stop when all that is there now has been copied.")] = False,
    mend: Annotated[bool, typer.Option("--mend", help="Verify the copy, and fetch again what is damaged.")] = False,
    timeout: Annotated[
        float | None,
        _link_option(
            help=f"Give up after so long without an answer; 0 for never. By default {_ONCE_TIMEOUT_S:g} with --once.",
            metavar="SECONDS",
            min=0,
        ),
    ] = None,
) -> None:
    """Keep a copy of a daemon's runs and logbook. It runs until Ctrl-C, and resumes after any break in the link.

    Example: corsair mirror flight --address tcp://gondola:5604 --key ground.key_secret --server-key daemon.key
    """
    with as_service(), _mirror_progress() as show:
        status = corsair_daemon.keep_mirror(
            address,
            folder,
            key=key,
            server_key=server_key,
            rate_kbit_s=rate,
            runs=run or (),
            once=once,
            mend=mend,
            timeout_s=_ONCE_TIMEOUT_S if once and timeout is None else timeout,
            on_status=show,
        )
    for name, text in status.problems.items():
        say(printable(f"{name}: {text}"))
    print(printable(f"{folder}: {status}"))
    if once and (status.problems or status.runs_behind != 0):
        raise typer.Exit(1)


@app.command()
def share(
    config: Annotated[
        Path | None, typer.Option(help="A bench file, which gives what the other options leave out.", metavar="FILE")
    ] = None,
    address: Annotated[str | None, typer.Option(help="Where to listen.", metavar="SOCKET")] = None,
    data_dir: Annotated[Path | None, typer.Option(help="The folder with the runs.", metavar="DIR")] = None,
    key: Annotated[Path | None, typer.Option(help="This machine's .key_secret file.", metavar="FILE")] = None,
    allow: Annotated[list[Path] | None, typer.Option(help="A mirror's .key file.", metavar="FILE")] = None,
) -> None:
    """Serve a data folder to `corsair mirror`. This is for a folder that no daemon serves. Nothing is written.

    Example: corsair share --address tcp://*:5604 --data-dir data --key daemon.key_secret --allow ground.key
    """
    with as_service(config):
        if config:
            from corsair_daemon.config.bench import read_bench
            from corsair_daemon.mirror.server import share_settings

            bench = share_settings(read_bench(config).daemon, config.parent)
            address, data_dir = address or bench.address, data_dir or bench.data_dir
            key, allow = key or bench.key, allow or bench.allowed_keys
        if not (address and data_dir):
            raise corsair_daemon.RequestError("give --address and --data-dir, or a --config that sets mirror")
        corsair_daemon.share(address, data_dir, key=key, allowed_keys=allow or ())


@contextlib.contextmanager
def _mirror_progress() -> Iterator[Callable[["MirrorStatus"], None]]:
    """Yield a callback that shows a mirror's status: on one updated line at a terminal, or else in the log."""
    import shutil

    import structlog

    is_watched, due_at = sys.stderr.isatty(), 0.0

    def show(status: "MirrorStatus") -> None:
        nonlocal due_at
        if is_watched:
            line = printable(str(status))[: shutil.get_terminal_size().columns - 1]
            print(f"\x1b[K{line}", end="\r", file=sys.stderr, flush=True)
        elif (status.runs_behind is not None or status.link) and time.monotonic() >= due_at:
            due_at = time.monotonic() + _LOG_INTERVAL_S
            fields = asdict(status) | {"problems": len(status.problems), "rate_kbit_s": round(status.rate_kbit_s, 1)}
            structlog.get_logger().info("mirror_progress", **fields)

    try:
        yield show
    finally:
        if is_watched:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def as_service(config: Path | None = None) -> Iterator[None]:
    """Set up the logging of a long-running command.

    Under systemd, each failed start is followed by a longer wait, until the bench file `config` changes.
    """
    from corsair_daemon.systemd import backing_off, configure_logs

    configure_logs()
    faulthandler.enable(all_threads=True)  # the watchdog kills with SIGABRT
    with backing_off(config):
        yield
