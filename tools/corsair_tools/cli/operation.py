"""Commands that run the daemon and the recorder, watch them, and check what they wrote."""

from pathlib import Path
from typing import Annotated

import typer

import corsair_daemon

from . import control
from .serving import as_service
from .terminal import Overwrite, progress_bar, say

app = typer.Typer()
app.add_typer(control.app, name="ctl")


@app.command()
def daemon(config: Annotated[Path, typer.Option(help="The bench file.", metavar="FILE")]) -> None:
    """Run the bench: carry out plans, store their frames, and publish telemetry.

    Example: corsair daemon --config bench.toml
    """
    with as_service(config):
        corsair_daemon.serve(config)


@app.command()
def record(
    address: Annotated[str, typer.Option(help="Where to listen: ipc://PATH or tcp://HOST:PORT.", metavar="SOCKET")],
    data_dir: Annotated[Path, typer.Option(help="The folder for the runs.", metavar="DIR")],
    key: Annotated[Path | None, typer.Option(help="This recorder's .key_secret file.", metavar="FILE")] = None,
    allow: Annotated[
        list[Path] | None, typer.Option(help="A daemon's .key file. May be repeated.", metavar="FILE")
    ] = None,
) -> None:
    """Store the frames of a daemon whose bench file names this address as its recorder.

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
) -> None:
    """Show a daemon live, until Ctrl-C.

    Example: corsair watch --config bench.toml
    """
    from .dashboard import show

    with control.connect(config, address, key, server_key) as client:
        show(client)


@app.command()
def keys(
    names: Annotated[list[Path], typer.Argument(help="For each, NAME.key and NAME.key_secret are written.")],
    overwrite: Overwrite = False,
) -> None:
    """Make CURVE key pairs, which control and recording need on any address that is not local.

    Example: corsair keys keys/daemon keys/operator
    """
    for name in names:
        public, secret = corsair_daemon.write_keys(name, overwrite=overwrite)
        print(f"{public}: hand this out\n{secret}: keep this with its owner")


@app.command()
def verify(run: Annotated[Path, typer.Argument(help="A run's .zarr folder.")]) -> None:
    """Check a run against its checksums, and name each damaged frame. Damage gives exit status 1.

    Example: corsair verify data/observe-20270104T093000Z-5f3a9c1e.zarr
    """
    with progress_bar("Verifying") as progress:
        found = corsair_daemon.verify(run, progress)
    for fault in found.faults:
        print(fault)
    for frame, damage in found.damaged.items():
        print(f"frame {frame}: {damage}")
    if not found.intact:
        say(f"{run} is damaged, in {len(found.damaged)} of {found.frames} frames; restore it from a copy.")
        raise typer.Exit(1)
    print(f"{run}: {found.frames} frames, all intact; {found.ending or 'still open'}")
