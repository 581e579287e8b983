"""A Sphinx extension that adds to the manual's plain Markdown what only the built site can have.

It makes the table of contents from the links of index.md, appends the references that are generated from the code,
gives each link to a source file a page that shows that source, and sets equations as MathML, which needs no script.
"""

import importlib
import inspect
import os
import re
from pathlib import Path

from command_reference import command_reference
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import Config, NumpyDocstring

from corsair_hardware import EmulatorSettings
from corsair_hardware.settings.table import SettingsTable

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
SOURCE_LINK = re.compile(r"\[([^\]]+)\]\(([^)#:]+\.(?:py|stan))\)")


def _table_of_contents(index):
    """Return a hidden toctree for each section of the index, with the pages that it links to."""
    for title, body in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", index, re.M | re.S):
        pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", body))
        yield f"```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```"


def _api(page):
    """Return the page with each package's public names linked to their docstrings, which follow its table."""
    introduction, *sections = re.split(r"^(?=## )", page, flags=re.M)
    yield introduction
    for section in sections:
        heading, table = section.split("\n", 1)
        package = importlib.import_module(heading.strip("# `"))
        yield heading + re.sub(r"`(\w+)`", rf"{{py:obj}}`~{package.__name__}.\1`", f"\n{table}")
        for name in sorted(package.__all__, key=str.lower):
            is_class = isinstance(getattr(package, name), type)
            directive = "autoclass" if is_class else "autofunction"
            members = "   :members:\n   :exclude-members: model_config\n" * is_class
            yield f"```{{eval-rst}}\n.. {directive}:: {package.__name__}.{name}\n{members}```"


def _emulator_keys(table=EmulatorSettings, name="emulator"):
    """Return a section for a table of settings, with its docstring and its defaults, and one for each table in it."""
    keys, inner = [], []
    for key, field in table.model_fields.items():
        kinds = [field.annotation, *getattr(field.annotation, "__args__", ())]
        if tables := [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, SettingsTable)]:
            inner += _emulator_keys(tables[0], f"{name}.{key}")
        else:
            default = "required" if field.is_required() else field.default
            keys.append(f"`{key}` ({default:.5g})" if isinstance(default, float) else f"`{key}` ({default})")
    bases = table.__mro__[: table.__mro__.index(SettingsTable)]
    text = "\n\n".join(str(NumpyDocstring(inspect.getdoc(base), Config(napoleon_use_ivar=True))) for base in bases)
    text = re.sub(r"^:ivar ([\w, ]+):", r":``\1``:", text, flags=re.M)  # only a class's own page understands ivar
    return [f"## `[{name}]`", f"```{{eval-rst}}\n{text}\n```", f"Keys and defaults: {', '.join(keys)}.", *inner]


def _source_page(page, link):
    """Return the name and the text of the page that shows a linked file, or the definition that the link names."""
    path = (page.parent / link[2]).resolve()
    name = link[1].strip("`") if re.fullmatch(r"`\w+`", link[1]) else None
    place = path.relative_to(ROOT)
    options = f":language: {'python' if path.suffix == '.py' else 'stan'}\n" + f":pyobject: {name}\n" * bool(name)
    text = f"---\norphan: true\n---\n# `{name or path.name}`\n\nIn `{place}`.\n\n"
    return "-".join([*place.parts, name or "all"]), f"{text}```{{literalinclude}} ../../{place}\n{options}```\n"


def _write_source_pages(app):
    (DOCS / "_source").mkdir(exist_ok=True)
    for stale in (DOCS / "_source").iterdir():
        stale.unlink()
    for page in list(DOCS.rglob("*.md")):
        for link in SOURCE_LINK.finditer(page.read_text()):
            name, text = _source_page(page, link)
            (DOCS / "_source" / f"{name}.md").write_text(text)


def _complete_page(app, name, source):
    page, parts = DOCS / f"{name}.md", [source[0]]
    if name == "index":
        parts += _table_of_contents(source[0])
    elif name == "api":
        parts = list(_api(source[0]))
    elif name == "reference/commands":
        parts = [command_reference()]
    elif name == "reference/emulator":
        parts += _emulator_keys()

    def to_source_page(link):
        return f"[{link[1]}]({os.path.relpath(DOCS / '_source', page.parent)}/{_source_page(page, link)[0]}.md)"

    source[0] = SOURCE_LINK.sub(to_source_page, "\n\n".join(parts))


def _set_equation(translator, node):
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math-wrapper"><p>{convert(node.astext(), display="block")}</p></div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.connect("builder-inited", _write_source_pages)
    app.connect("source-read", _complete_page)
    app.add_html_math_renderer("mathml", (_set_equation, None), (_set_equation, None))
