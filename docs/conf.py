"""Sphinx's settings for `make docs`. What is generated from the code comes from tools/docs/extension.py."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tools/docs"))

project = "corsair-polarimeter"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "extension"]
exclude_patterns = ["_build"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # parameters that share a description are then listed together

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
