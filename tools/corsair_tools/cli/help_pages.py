"""The pages that `--help` prints, with commands and options grouped by task.

Typer groups only when it draws with Rich, which is slow to import, and it names values by their Python types. So the
pages are put together here. The manual's reference of commands is made from the same `HelpPage` objects.
"""

import inspect
import re
import typing
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal

from typer.core import TyperCommand, TyperGroup

# The subcommands of each command, by task and in the order of use. Options name their group in `rich_help_panel`.
TASKS = {
    "corsair": {
        "Get started": ["demo", "init", "doctor"],
        "Calibrate and measure": ["calibrate", "measure", "compare", "design", "autocal", "budget"],
        "Make maps and reports": ["reduce", "export", "report", "reproduce"],
        "Import and check data": ["import", "runs", "verify"],
        "Run the instrument": ["daemon", "ctl", "watch"],
        "Send data to another computer": ["mirror", "share", "record", "keys"],
        "Set up a computer": ["install", "install-cmdstan"],
    },
    "corsair ctl": {
        "Check on the daemon": ["status", "dismiss"],
        "Run a plan": ["run", "pause", "resume", "finish", "abort", "confirm"],
        "Manage the queue": ["queue", "remove", "clear"],
        "Suspend exposures": ["hold", "lift"],
        "Align the bench": ["move", "home", "preview"],
        "Write in the logbook": ["note", "log"],
    },
}
UNGROUPED = "Other commands"

_UNITS = {"deg": "DEGREES", "nm": "NM", "um": "MICRONS", "s": "SECONDS", "waves": "WAVES"}
_TYPES = {Path: "PATH", int: "N", float: "NUMBER"}

Sections = dict[str, list[tuple[str, str]]]  # under each heading, the terms and their explanations


@dataclass(frozen=True)
class HelpPage:
    """The text of one command's help, before it is laid out."""

    usage: str
    description: list[str]  # paragraphs
    parameters: Sections
    commands: Sections
    examples: list[str]


def help_page(command: Any, name: str) -> HelpPage:
    """Collect the help of a Typer command, whose full `name` is such as "corsair ctl run"."""
    description, examples = _description_and_examples(command)
    parameters: Sections = {"Arguments": [], "Options": []}
    annotations = typing.get_type_hints(command.callback)
    for parameter in command.params:
        if _is_argument(parameter):
            parameters["Arguments"].append((_argument_name(parameter), parameter.help or ""))
        elif not parameter.hidden:
            entry = _option_entry(parameter, annotations[parameter.name])
            parameters.setdefault(parameter.rich_help_panel or "Options", []).append(entry)
    usage = " ".join([name, *_usage_pieces(command)])
    return HelpPage(usage, description, _without_empty(parameters), _commands_by_task(command, name), examples)


def _description_and_examples(command: Any) -> tuple[list[str], list[str]]:
    """Split a command's docstring and epilog into paragraphs of prose, and the commands that follow "Example:"."""
    texts = [inspect.cleandoc(text) for text in (command.help, command.epilog) if text]
    paragraphs = [" ".join(paragraph.split()) for text in texts for paragraph in text.split("\n\n")]
    examples = [paragraph.removeprefix("Example: ") for paragraph in paragraphs if paragraph.startswith("Example: ")]
    return [paragraph for paragraph in paragraphs if not paragraph.startswith("Example: ")], examples


def _commands_by_task(command: Any, name: str) -> Sections:
    """Group a command's subcommands as in `TASKS`, each with the first sentence of its description."""
    summaries = {
        word: re.split(r"(?<=\.) ", _description_and_examples(subcommand)[0][0])[0]
        for word, subcommand in getattr(command, "commands", {}).items()
    }
    sections = {
        task: [(word, summaries.pop(word)) for word in words if word in summaries]
        for task, words in TASKS.get(name, {}).items()
    }
    return _without_empty(sections | {UNGROUPED: list(summaries.items())})


def _without_empty(sections: Sections) -> Sections:
    return {heading: entries for heading, entries in sections.items() if entries}


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _usage_pieces(command: Any) -> list[str]:
    arguments = [_argument_name(parameter) for parameter in command.params if _is_argument(parameter)]
    return ["[OPTIONS]", *arguments, *(["COMMAND"] if isinstance(command, TyperGroup) else [])]


def _argument_name(argument: Any) -> str:
    """Write an argument as manual pages do: with dots if it takes many values, and in brackets if it is optional."""
    name = (argument.metavar or argument.name.upper()) + ("..." if argument.nargs == -1 else "")
    return name if argument.required else f"[{name}]"


def _option_entry(option: Any, annotation: Any) -> tuple[str, str]:
    """Return an option's spellings with the name of its value, and its explanation with any default."""
    spellings = ", ".join(sorted(option.opts, key=lambda spelling: spelling.startswith("--")))
    if option.is_flag:
        return spellings, option.help
    sentences = [option.help]
    if option.multiple:
        sentences.append("May be repeated.")
    if option.required:
        sentences.append("Required.")
    elif option.default not in (None, ""):
        default = f"{option.default:g}" if isinstance(option.default, float) else option.default
        sentences.append(f"Default: {default}.")
    return f"{spellings} {option.metavar or _value_name(option.name, annotation)}", " ".join(filter(None, sentences))


def _value_name(name: str, annotation: Any) -> str:
    """Name an option's value by its choices, by the unit that ends its name, or else by its kind."""
    while typing.get_origin(annotation) in (typing.Union, UnionType, list):
        annotation = next(member for member in typing.get_args(annotation) if member is not NoneType)
    if typing.get_origin(annotation) is Literal:
        return "|".join(typing.get_args(annotation))
    return _UNITS.get(name.rpartition("_")[2]) or _TYPES.get(annotation, "TEXT")


def _write_help(command: Any, context: Any, formatter: Any) -> None:
    """Lay out a command's help for a terminal."""
    words = []
    while context.parent:
        words.append(context.info_name)
        context = context.parent
    page = help_page(command, " ".join(["corsair", *reversed(words)]))
    formatter.write(f"Usage: {page.usage}\n")
    for paragraph in page.description:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(paragraph)
    for heading, entries in (page.commands | page.parameters).items():
        with formatter.section(heading):
            formatter.write_dl(entries)
    for example in page.examples:
        formatter.write(f"\nExample: {example}\n")  # on one line, so that it can be copied


class Command(TyperCommand):
    """A command that prints its `HelpPage`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return _usage_pieces(self)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)


class Group(TyperGroup):
    """A command with subcommands that prints its `HelpPage`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return _usage_pieces(self)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)
