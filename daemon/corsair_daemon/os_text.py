"""Conversion of paths, whose bytes need not be UTF-8, into text that can be sent and stored."""

import os
import re
from pathlib import Path

from . import thresholds

StrPath = str | os.PathLike[str]
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


def escape(text: str) -> str:
    """Return text that is valid UTF-8, with each undecodable byte of a path written as a backslash escape."""
    return text.encode(errors="backslashreplace").decode()


def unescape(text: str) -> str:
    """Undo `escape`, and so recover the original path."""
    return _ESCAPED_BYTE.sub(lambda match: chr(int(match[1], 16)), text)


def plan_name(path: Path) -> str:
    """Return the default name of a plan, which is its file's name without the suffix."""
    return os.fsencode(path.stem).decode(errors="replace")[: thresholds.LONGEST_NAME]
