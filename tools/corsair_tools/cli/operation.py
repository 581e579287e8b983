"""Commands that run and watch the daemon."""

import typer

app = typer.Typer()
