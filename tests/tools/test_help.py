"""The pages of `--help`, and the manual's reference of commands that is made from them."""

import itertools
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from markdown_it import MarkdownIt
from typer.testing import CliRunner

from corsair_tools.cli import app
from corsair_tools.cli.help_pages import UNGROUPED


def walk(command, words=()):
    yield " ".join(["corsair", *words]), command
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from walk(subcommand, (*words, word))


COMMANDS = dict(walk(typer.main.get_command(app)))


def printed(name, last="--help"):
    return CliRunner().invoke(app, [*name.split()[1:], last], prog_name="corsair").output


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "corsair_tools", "--help"]
    imported = re.findall(r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True).stderr, re.M)
    assert "typer" in imported
    assert not {"numpy", "scipy", "xarray", "zarr", "matplotlib", "pydantic", "stanli"} & set(imported)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_page_explains_everything_without_python_types_and_has_an_example(name):
    page = printed(name)
    assert not re.search(r"<\S+>|[{}]|[a-z,]\.\.\.|\.\.\.\]?\.\.\.|(May be repeated\.\s+){2}", page)
    assert re.search(rf"^Example: corsair .*{name.split()[-1] if ' ' in name else 'demo'}", page, re.M)
    assert UNGROUPED not in page, "give the new command a task in help_pages.TASKS"
    for word in getattr(COMMANDS[name], "commands", ()):
        assert len(re.findall(rf"^  {word}  +[A-Z]", page, re.M)) == 1
    for parameter in COMMANDS[name].params:
        assert parameter.help, parameter.name
        for spelling in filter(lambda spelling: spelling.startswith("-"), parameter.opts):
            assert re.search(rf"^  (\S+, )?{spelling}[ ,]", page, re.M)


def test_options_are_grouped_and_show_their_units_choices_and_defaults():
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", printed("corsair calibrate"), re.M))
    assert "--pol-retardance-deg DEGREES" in sections["Mueller model"]
    assert re.search(r"--engine auto\|cmdstan\|stanli .*Default:\s+auto\.", sections["Sampling"], re.S)
    assert "-o, --output PATH" in sections["Options"]


@pytest.mark.parametrize(
    "name, usage",
    [("calibrate", "INPUT..."), ("measure", "INPUT"), ("import", "[FILE...]"), ("ctl abort", "[RUN]")],
)
def test_a_mistake_gets_the_same_usage_line_as_the_help(name, usage):
    for last in ("--help", "--no-such-option"):
        assert printed(f"corsair {name}", last).startswith(f"Usage: corsair {name} [OPTIONS] {usage}\n")


def test_the_reference_has_every_command_and_markdown_alters_none_of_its_help():
    reference = runpy.run_path(str(Path(__file__).parents[2] / "tools/docs/command_reference.py"))
    tokens = MarkdownIt().parse(reference["command_reference"]())
    sections = {}
    for before, token in itertools.pairwise(tokens):
        text = "".join(child.content for child in token.children or ())
        if before.type == "heading_open":
            heading = text
        sections[heading] = sections.get(heading, "") + text
    for name, command in COMMANDS.items():
        for parameter in command.params:
            assert parameter.help.replace("`", "") in sections["Commands" if name == "corsair" else name]
    in_help = re.findall(r"^  ([a-z-]+)  ", printed("corsair").partition("Options:")[0], re.M)
    assert [name.split()[1] for name in sections if re.fullmatch(r"corsair \S+", name)] == in_help
