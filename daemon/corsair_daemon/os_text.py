"""Paths and other text from the operating system, whose bytes need not be UTF-8."""

import os
import re
from pathlib import Path

LONGEST_NAME = 200
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


def escape(text: str) -> str:
    r"""Text that can be sent and stored. Python holds the stray byte E9 as U+DCE9, and here it becomes ``\udce9``."""
    return text.encode(errors="backslashreplace").decode()


def unescape(text: str) -> str:
    """The path that `escape` was given."""
    return _ESCAPED_BYTE.sub(lambda match: chr(int(match[1], 16)), text)


def plan_name(path: Path) -> str:
    """The name of a plan whose file gives none."""
    return os.fsencode(path.stem).decode(errors="replace")[:LONGEST_NAME]
