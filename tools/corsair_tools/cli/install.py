"""`corsair install`."""

import os
from pathlib import Path
from typing import Annotated

import typer

import corsair_daemon

from .terminal import say

app = typer.Typer()


@app.command(epilog="Example: corsair install --dry-run")
def install(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the changes, and make none.")] = False,
    root: Annotated[Path, typer.Option(metavar="DIR", help="Install into this image of a computer.")] = Path("/"),
) -> None:
    """Set up the systemd services, with their account, udev rules, bench file and keys.

    Run it again after an upgrade, or after changing data_dir. It never replaces a bench file, plan or key, and it
    starts and stops nothing.
    """
    from ..installing.changes import System
    from ..installing.installer import CONFIG, Installation

    if not root.is_dir():
        raise corsair_daemon.RequestError(f"--root {root} is not a folder")
    if not dry_run and os.geteuid() != 0:
        raise corsair_daemon.RequestError("installing needs root; use sudo, or see the changes with --dry-run")
    system = System(root.resolve())
    installation = Installation(system)
    for change in installation.changes:
        print(change, flush=True)
        if not dry_run:
            change.make(system)
    for line in installation.advice:
        say(line)
    if dry_run:
        say("This was a dry run: nothing was changed.")
    elif installation.is_new:
        say(f"Next: put your devices into {CONFIG}, and run systemctl enable --now corsair-daemon")
    else:
        say("Installed. A service that is running takes up changes at its next systemctl restart.")
