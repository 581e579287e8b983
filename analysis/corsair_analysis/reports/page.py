"""The blocks that a report is made of, and the writing of them as one self-contained HTML file."""

import base64
import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..storage import StrPath, check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD_BYTES = 1024  # the template's meta elements lie within these


@dataclass(frozen=True)
class Text:
    """A paragraph, with an optional list of `items` below it. A `tone` turns it into a coloured banner."""

    text: str
    tone: Literal["", "good", "doubt", "bad"] = ""
    items: Sequence[str] = ()


@dataclass(frozen=True)
class ReportTable:
    """A table of text, for a report or a terminal. In a report, a `folded` one shows only its caption until opened."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False

    def styles(self) -> list[str]:
        """Return the CSS class of each column, so that numbers align to the right and only sentences wrap."""
        return [_style([row[index] for row in self.rows]) for index in range(len(self.header))]


def _style(cells: Sequence[str]) -> str:
    if any(len(cell) > 30 for cell in cells):
        return "sentences"
    return "numbers" if any(cell.lstrip("-")[:1].isdigit() for cell in cells) else "words"


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure and its caption."""

    caption: str
    figure: "Figure"

    def data_uri(self) -> str:
        """Return the figure as a PNG image that can be embedded in the page."""
        self.figure.savefig(png := io.BytesIO(), format="png", dpi=120)
        return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


Block = Text | ReportTable | Picture


@dataclass(frozen=True)
class Section:
    """A titled part of a report."""

    title: str
    blocks: Sequence[Block]


def check_page(output: StrPath, *, overwrite: bool, inputs: object = ()) -> None:
    """Refuse an output before any work is spent on it. A page never replaces a store."""
    if Path(output).is_dir():
        raise InputError(f"{output} is a folder. Name a file for the page, such as report.html.")
    check_output(output, overwrite=overwrite, inputs=inputs)


def has_recipe(output: StrPath, recipe: str) -> bool:
    """Return whether `output` is a page that `write_page` wrote with this `recipe`."""
    if not (recipe and Path(output).is_file()):
        return False
    with contextlib.suppress(OSError), Path(output).open("rb") as page:
        return f'<meta name="corsair-recipe" content="{recipe}">'.encode() in page.read(_HEAD_BYTES)
    return False


def write_page(output: StrPath, title: str, sections: Sequence[Section], *, overwrite: bool, recipe: str = "") -> Path:
    """Write the sections as one HTML file, and return its path. All text is escaped, whoever wrote it.

    `recipe` is a hash of how the page was asked for, by which `has_recipe` knows it again.
    """
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    html = template.render(title=title, sections=sections, recipe=recipe, version=version("corsair-polarimeter"))
    with replacing(output, overwrite=overwrite) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")  # a file's name need not be Unicode
    return Path(output)
