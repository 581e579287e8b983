"""Reading TOML files in whichever encoding and line ends a text editor has saved them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import RequestError
from ..transport.wire import MAX_MESSAGE_BYTES

_UNDECODED = "\N{REPLACEMENT CHARACTER}"


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32. Bytes of another encoding are tolerated in comments only."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_MESSAGE_BYTES + 1)
    except OSError as error:
        raise RequestError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_MESSAGE_BYTES:
        raise RequestError(f"{path} is larger than {MAX_MESSAGE_BYTES // 2**20} MiB; is it the right file?")
    text = re.sub(r"\r\n?", "\n", data.decode(_encoding(data), errors="replace").rstrip("\x1a"))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # The line is quoted with ASCII escapes, which reveal curly quotes and no-break spaces.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        raise RequestError(f"{path} is not valid TOML: {error}" + f": {line!a:.100}" * bool(line)) from None
    if _UNDECODED in repr(content):
        raise RequestError(f"{path} has a value in an unknown encoding; save the file as UTF-8")
    return content


def _encoding(data: bytes) -> str:
    """Tell the encoding of a TOML file from its first bytes."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # TOML starts with an ASCII character, so a zero byte next to it means UTF-16.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
