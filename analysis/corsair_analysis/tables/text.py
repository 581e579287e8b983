"""Reading files that people type or save, whichever program saved them."""

import codecs
from pathlib import Path

from ..errors import InputError
from ..storage import StrPath
from . import thresholds

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)


def read_bytes(path: StrPath) -> bytes:
    """Read a file, and refuse one that cannot be read or is over the size limit."""
    try:
        with Path(path).open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            size = Path(path).stat().st_size
            data = file.read(thresholds.MAX_FILE_BYTES + 1) if size <= thresholds.MAX_FILE_BYTES else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if max(size, len(data)) > thresholds.MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {thresholds.MAX_FILE_BYTES // 10**6} MB. Split it.")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode a file's bytes to text with Unix line ends and no byte-order mark.

    A byte-order mark outranks `encoding`. Unmarked bytes that are neither UTF-16 nor UTF-8 are taken as Windows-1252:
    code pages agree on ASCII, so a wrong guess can spoil a label but cannot change a number.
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
    """Decode bytes without a byte-order mark: as UTF-16 if many are zeros, else as UTF-8, else as Windows-1252."""
    sample = data[: thresholds.ENCODING_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > thresholds.UTF16_ZERO_FRACTION * len(sample):
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_text(path: StrPath, encoding: str | None = None) -> str:
    """Read a file as text, in the way that `decode` describes."""
    return decode(read_bytes(path), str(path), encoding)
