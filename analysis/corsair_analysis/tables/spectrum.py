"""A table of wavelength and intensity, such as a solar atlas."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array
from ..outputs import StrPath
from .cells import file_grid
from .grid import Grid, looks_numeric
from .header import SCALES, SPELLINGS, Column, HeaderReader, squash
from .numbers import read_numbers
from .text import decode, read_bytes

_FEWEST_ROWS = 5
_MEDIA = {"vacuum": r"(?<![a-z])vac(uum)?(?![a-z])", "air": r"(?<![a-z])air(?![a-z])"}


class TabulatedSpectrum(NamedTuple):
    wavelength_nm: Array
    """Rising."""
    intensity: Array
    medium: str | None
    """Air or vacuum, if the header says."""


def read_spectrum(path: StrPath) -> TabulatedSpectrum:
    """The first two columns, in either order if their titles tell. A header is not needed."""
    data = read_bytes(path)
    grid = file_grid(data, Path(path).name, HeaderReader({"intensity": "#1-#2"}), None, None)
    titles = [*grid.titles, "", ""][:2]
    if len(grid.rows) < _FEWEST_ROWS or len(grid.rows[0][1]) < 2:
        raise InputError(f"{path} needs two columns, wavelength in nm and intensity, and {_FEWEST_ROWS} rows or more.")
    names_wavelength = [bool(re.match(r"wave|lambda|λ", squash(title))) for title in titles]
    first = int(names_wavelength == [False, True])
    words = re.findall(r"[^\W\d_]+", titles[first].lower())
    unit = next((SPELLINGS["wavelength"][word] for word in words if word in SPELLINGS["wavelength"]), "")
    columns = {"wavelength": Column(first, titles[first], unit), "intensity": Column(1 - first, titles[1 - first], "")}
    values, units = read_numbers(grid, columns, None)

    # Where an atlas is joined from pieces, some wavelengths come twice.
    wavelength_nm, row = np.unique(
        values["wavelength"].ravel() * SCALES[units["wavelength"] or "nm"], return_inverse=True
    )
    if wavelength_nm.size < _FEWEST_ROWS or wavelength_nm[0] <= 0:
        raise InputError(f"The first column of {path} must hold distinct, positive wavelengths in nm. Check it.")
    intensity = np.bincount(row, values["intensity"].ravel()) / np.bincount(row)
    return TabulatedSpectrum(wavelength_nm, intensity, _medium(titles[first]) or _medium(_preamble(data, grid)))


def _preamble(data: bytes, grid: Grid) -> str:
    if not grid.separator:  # a workbook
        return ""
    lines = decode(data, grid.source).split("\n")[: grid.rows[0][0] - 1]
    return "\n".join(line for line in lines if not looks_numeric(line))


def _medium(text: str) -> str | None:
    named = [medium for medium, pattern in _MEDIA.items() if re.search(pattern, text.lower())]
    return named[0] if len(named) == 1 else None
