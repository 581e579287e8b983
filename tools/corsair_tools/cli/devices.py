"""The command that checks a computer and its devices."""

import typer

app = typer.Typer()
