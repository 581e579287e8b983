"""The `corsair` command. Each module holds a few commands, and imports what is heavy only when one runs."""

import io
import logging
import sys
from typing import Annotated

import typer

from . import calibration, control, design, doctor, importing, maps, measuring, reports, runs, services, start
from .help_pages import Command, Group
from .terminal import say

app = typer.Typer(
    cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for module in (start, services, control, doctor, runs, importing, calibration, design, measuring, maps, reports):
    for command in module.app.registered_commands:
        command.cls = Command
    if module is control:
        app.add_typer(module.app, name="ctl", cls=Group)
    else:
        app.add_typer(module.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("corsair-polarimeter"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    """Run and calibrate a rotating-waveplate polarimeter, and map coronal magnetic fields from its data.

    Each command has its own help: `corsair COMMAND --help`.

    Example: corsair demo
    """


class _Say(logging.Handler):
    """A logging handler that prints each message on stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())  # a progress bar replaces sys.stderr, so it must be looked up each time


def main() -> None:
    """Run a command. An error that carries an `exit_status` is meant for the user, and gets no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal cannot show ° and ±
    engines = logging.getLogger("corsair_stan")
    engines.setLevel(logging.INFO)
    engines.addHandler(_Say())
    try:
        app(prog_name="corsair")
    except Exception as error:
        status = getattr(error, "exit_status", 1 if isinstance(error, OSError) else None)
        if status is None:
            raise
        say(f"corsair: {error}")
        sys.exit(status)
