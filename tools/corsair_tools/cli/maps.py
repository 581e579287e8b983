"""Commands that make and export field maps."""

import typer

app = typer.Typer()
