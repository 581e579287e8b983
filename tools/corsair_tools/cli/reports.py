"""Commands that write reports and budgets."""

import typer

app = typer.Typer()
