"""Reading files that people type or save, whichever program saved them."""

import codecs
from pathlib import Path

from ..errors import InputError
from ..storage import StrPath

MAX_FILE_BYTES = 100_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)


def read_bytes(path: StrPath) -> bytes:
    """The content of a file of at most `MAX_FILE_BYTES`."""
    try:
        with Path(path).open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            size = Path(path).stat().st_size
            data = file.read(MAX_FILE_BYTES + 1) if size <= MAX_FILE_BYTES else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB. Split it.")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text with Unix line ends and no byte-order mark.

    A byte-order mark outranks `encoding`. Unmarked bytes that are neither UTF-16 nor UTF-8 are taken as
    Windows-1252: code pages agree on ASCII, so a wrong guess can spoil a label but cannot change a number.
    """
    encoding = next((codec for marks, codec in _MARKS if data.startswith(marks)), encoding)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding} text. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged. Save it again as UTF-8 text.")
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode_unmarked(data: bytes) -> str:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """The text of a file, as `decode` gives it."""
    return decode(read_bytes(path), str(path), encoding)
