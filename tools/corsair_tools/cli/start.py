"""The commands that set things up: `demo`, `init` and `install`."""

import os
from pathlib import Path
from typing import Annotated

import typer

import corsair_daemon
import corsair_tools

from .calibration import exit_unless_converged, print_fits
from .terminal import Overwrite, print_table, say

app = typer.Typer()


@app.command(epilog="Example: corsair demo --out demo")
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to leave the bench, runs and results.")] = Path(
        "demo"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Run everything once, on an emulated instrument.

    A daemon takes calibration data and observes a synthetic corona. The calibration, the field maps and a report
    follow, and are compared with the true values.
    """
    from corsair_analysis import summarize
    from corsair_analysis.reports.map_summary import corrections_table

    from ..example import DEMO_SIZES, field_table

    result = corsair_tools.run_demo(out, overwrite=overwrite, on_stage=lambda stage: say(f"{stage} ..."))
    summary = summarize(result.calibration)
    print_fits(summary, result.truth)
    print("By chance alone, one true value in 17 lies outside its 94 % interval.\n")
    for table in [*corrections_table(result.products, only_acting=True), field_table(result)]:
        print_table(table.caption, table.header, table.rows)
    print("B_LOS, recovered against true: slope {:.4f} ± {:.4f}".format(*result.b_los_slope))
    print(*DEMO_SIZES, sep="\n")
    print(f"Report: {result.report}")
    exit_unless_converged(summary)


@app.command(epilog="Example: corsair init bench")
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write them in.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a commented bench file and four plans. The bench is emulated until you put in your own devices."""
    from corsair_daemon.example import FURTHER_PLANS

    written = corsair_tools.init_bench(folder, overwrite=overwrite)
    print(*written, *(folder / plan for plan in FURTHER_PLANS), sep="\n")
    say(f"Next: corsair daemon --config {written[0]}")


@app.command(epilog="Example: corsair install --dry-run")
def install(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the changes, and make none.")] = False,
    root: Annotated[
        Path, typer.Option(metavar="DIR", help="Install into the system image that is mounted here.")
    ] = Path("/"),
) -> None:
    """Set up the systemd services.

    That includes their account, udev rules, bench file and keys. Run it again after an upgrade, or after changing
    data_dir. It never replaces a bench file, plan or key, and it starts and stops nothing.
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
