"""The examples in the source's docstrings, each run in an empty temporary folder.

Modules are found by their text, so collecting these tests imports none of them.
"""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts[1:]).removesuffix(".__init__")
    for path in ROOT.glob("*/corsair_*/**/*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_print_what_they_show(module, tmp_path_factory, monkeypatch):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    differences = []
    docstrings = [found for found in doctest.DocTestFinder().find(importlib.import_module(module)) if found.examples]
    assert docstrings, "doctest finds none of the module's examples"
    for docstring in docstrings:
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
        runner.run(docstring, out=differences.append)
    assert not runner.failures, "".join(differences)
