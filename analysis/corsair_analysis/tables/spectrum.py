"""A table of wavelength and intensity, such as a solar atlas."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array
from ..storage import StrPath
from .cells import file_grid
from .grid import CellGrid
from .header import SCALES, SPELLINGS, Column, HeaderReader, letters_and_digits
from .numbers import read_numbers
from .text import decode, read_bytes
from .thresholds import MIN_SPECTRUM_ROWS

_TWO_NUMBERS = re.compile(r"""[\s,;|"']*[-+]?\d[\d.,eE+-]*["']?[\s,;|]+["']?[-+−]?[.,]?\d[^a-df-zA-DF-Z]*($|[\s,;|])""")
_MEDIA = {"vacuum": r"(?<![a-z])vac(uum)?(?![a-z])", "air": r"(?<![a-z])air(?![a-z])"}


class TabulatedSpectrum(NamedTuple):
    """A spectrum in rising order of wavelength. Its `medium` is "air" or "vacuum" if the header says so, or
    else None.
    """

    wavelength_nm: Array
    intensity: Array
    medium: str | None


def read_spectrum(path: StrPath) -> TabulatedSpectrum:
    """Read wavelength and intensity from the first two columns of a table, which needs no header.

    The wavelength comes first and is in nm, unless the titles say otherwise. Rows of one wavelength are averaged.
    """
    grid, titles, preamble = _grid(read_bytes(path), Path(path).name)
    if len(grid.rows) < MIN_SPECTRUM_ROWS or len(grid.rows[0][1]) < 2:
        raise InputError(
            f"{path} needs two columns, wavelength in nm and intensity, and {MIN_SPECTRUM_ROWS} rows or more."
        )
    names_wavelength = [bool(re.match(r"wave|lambda|λ", letters_and_digits(title))) for title in titles]
    first = int(names_wavelength == [False, True])
    words = re.findall(r"[^\W\d_]+", titles[first].lower().replace("n/a", ""))
    unit = next((SPELLINGS["wavelength"][word] for word in words if word in SPELLINGS["wavelength"]), "")
    columns = {"wavelength": Column(first, titles[first], unit), "intensity": Column(1 - first, titles[1 - first], "")}
    values, units = read_numbers(grid, columns, None)

    # Where an atlas is joined from pieces, some wavelengths come twice.
    wavelength_nm, row = np.unique(
        values["wavelength"].ravel() * SCALES[units["wavelength"] or "nm"], return_inverse=True
    )
    if wavelength_nm.size < MIN_SPECTRUM_ROWS or wavelength_nm[0] <= 0:
        raise InputError(f"The first column of {path} must hold distinct, positive wavelengths in nm. Check it.")
    intensity = np.bincount(row, values["intensity"].ravel()) / np.bincount(row)
    return TabulatedSpectrum(wavelength_nm, intensity, _medium(titles[first]) or _medium(preamble))


def _grid(data: bytes, name: str) -> tuple[CellGrid, list[str], str]:
    """Return the rows, the first two titles, and all the text above the rows, which in an atlas is mostly prose."""
    two_columns = HeaderReader({"intensity": "#1-#2"})
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid = file_grid(data, name, two_columns, None, None)
        return grid, [*grid.titles, "", ""][:2], ""
    lines = decode(data, name).split("\n")
    start = next((number for number, line in enumerate(lines) if _TWO_NUMBERS.match(line)), 0)
    grid = file_grid("\n".join([""] * start + lines[start:]).encode(), name, two_columns, "utf-8", None)
    header = next((line for line in reversed(lines[:start]) if re.search(r"\w", line)), "").lstrip("#%/ ")
    titles = header.split() if grid.separator == " " else header.split(grid.separator)
    titles = [title for title in titles if title.strip()]
    while len(titles) > 1 and titles[1].startswith(("(", "[")):  # a unit, parted from its title by a space
        titles[:2] = [" ".join(titles[:2])]
    return grid, [*titles, "", ""][:2], "\n".join(lines[:start])


def _medium(text: str) -> str | None:
    """Return "air" or "vacuum" if a text names just one of them, and otherwise None."""
    named = [medium for medium, pattern in _MEDIA.items() if re.search(pattern, text.lower())]
    return named[0] if len(named) == 1 else None
