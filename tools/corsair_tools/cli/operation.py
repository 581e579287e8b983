"""Commands that run the daemon and the recorder, and watch them."""

from pathlib import Path
from typing import Annotated

import typer

import corsair_daemon

from . import control
from .serving import as_service
from .terminal import Overwrite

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
