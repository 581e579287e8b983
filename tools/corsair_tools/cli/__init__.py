"""The `corsair` command. Each module holds a few commands, and imports what is heavy only when one runs."""

import sys

import typer

from . import calibration, devices, maps, operation, reports, start

app = typer.Typer(
    help="Run, calibrate and reduce a rotating-waveplate polarimeter. Try: corsair demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (start, operation, devices, calibration, maps, reports):
    app.add_typer(module.app)


def main() -> None:
    """Run a command. An error that carries an `exit_status` is meant for the user, and gets no traceback."""
    try:
        app(prog_name="corsair")
    except Exception as error:
        status = getattr(error, "exit_status", 1 if isinstance(error, OSError) else None)
        if status is None:
            raise
        print(f"corsair: {error}", file=sys.stderr)
        sys.exit(status)
