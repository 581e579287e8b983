"""Commands that calibrate a polarimeter."""

import typer

app = typer.Typer()
