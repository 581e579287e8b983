"""The manual's reference of commands, as Markdown, made from the same text as `corsair --help`."""

import re
from collections.abc import Iterator
from typing import Any

import typer

from corsair_tools.cli import app
from corsair_tools.cli.help_pages import HelpPage, help_page

# Options and addresses are set as code even where the help has them bare, or Sphinx would turn "--" into a dash.
_CODE = re.compile(r"`([^`]+)`|(?<![\w-])(--?[a-z][a-z-]*|\w+://\S*\w)")


def command_reference() -> str:
    """Return a whole page, with its title, that has a section for each task and a subsection for each command."""
    root = typer.main.get_command(app)
    page = help_page(root, "corsair")
    blocks = ["# Commands", *_description(page)]
    for task, entries in page.commands.items():
        blocks.append(f"## {task}")
        for word, _ in entries:
            blocks += _section(root, "corsair", word, level=3)
    return "\n\n".join(blocks) + "\n"


def _section(parent: Any, parent_name: str, word: str, level: int) -> Iterator[str]:
    """Yield the Markdown blocks for the subcommand `word` of `parent`, and then those for its own subcommands."""
    command, name = parent.commands[word], f"{parent_name} {word}"
    page = help_page(command, name)
    yield f"{'#' * level} {name}"
    yield from _description(page)
    for entries in page.commands.values():
        for subcommand, _ in entries:
            yield from _section(command, name, subcommand, level + 1)


def _description(page: HelpPage) -> Iterator[str]:
    yield from map(_markdown, page.description)
    yield f"```text\n{page.usage}\n```"
    for task, entries in page.commands.items():
        yield f"**{task}:** " + ", ".join(f"`{word}`" for word, _ in entries)
    for heading, entries in page.parameters.items():
        yield f"**{_markdown(heading)}**"
        yield "\n".join(f"- `{term}`: {_markdown(text)}" for term, text in entries)
    for example in page.examples:
        yield f"Example:\n\n```console\n$ {example}\n```"


def _markdown(text: str) -> str:
    """Escape what Markdown would take for markup in a sentence of help, and keep its code as code."""
    pieces = _CODE.split(text)  # prose, quoted code, bare code, prose, and so on
    return "".join(
        f"`{piece}`" if index % 3 else re.sub(r"([\\*_\[\]<>$&~{}])", r"\\\1", piece)
        for index, piece in enumerate(pieces)
        if piece
    )


if __name__ == "__main__":
    print(command_reference(), end="")
