"""A table of wavelength and intensity, such as a solar atlas. Its columns are chosen by their titles."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array
from ..storage import StrPath
from .cells import file_grid
from .delimited import header_lines
from .grid import CellGrid, filled_width
from .header import SCALES, SPELLINGS, Column, NoHeader, listing
from .numbers import read_numbers
from .text import read_bytes
from .thresholds import MIN_SPECTRUM_ROWS

# Each of these patterns matches one whole word of a title.
_WAVELENGTH = r"wave(?!n)\w*|lambda|λ|wl|wvl|nm|[uμµ]m|microns?|å|angstroms?"
_INTENSITY = r"i|int|intensit\w+|\w*flux|counts?|signal|transmi\w+|(ir)?radiance|spectrum|background|sky"
_NEITHER = (
    r"e|\w*err(ors?)?|sig(ma)?|sd|std\w*|unc\w*|noise|i?var(iance)?|weights?|snr|flags?|mask|quality|"
    r"pix(el)?s?|index|unnamed|row|channel|wavenumbers?|freq\w*|absorbance|depth|tau|dbm?|log"
)
_MEDIA = {"vacuum": r"vac(uum)?", "air": r"air"}


class TabulatedSpectrum(NamedTuple):
    """A spectrum in rising order of wavelength.

    Its `medium` is "air" or "vacuum" if the file says so, or else None. `notes` say what was assumed or left out.
    """

    wavelength_nm: Array
    intensity: Array
    medium: str | None
    notes: list[str]


def read_spectrum(path: StrPath) -> TabulatedSpectrum:
    """Read wavelength and intensity from the columns that a table's titles name, or else from its first two.

    The wavelength is in nm, unless its title or its cells give another unit. Rows of one wavelength are averaged.
    """
    grid = file_grid(read_bytes(path), Path(path).name, NoHeader(), None, None)
    if len(grid.rows) < MIN_SPECTRUM_ROWS or filled_width(grid.rows[0][1]) < 2:
        raise InputError(
            f"{path} needs two columns, wavelength in nm and intensity, and {MIN_SPECTRUM_ROWS} rows or more."
        )
    titles = _titles(grid)
    first, second = _chosen_columns(grid, titles)
    unit = next(
        (SPELLINGS["wavelength"][word] for word in _words(titles[first]) if word in SPELLINGS["wavelength"]), ""
    )
    columns = {"wavelength": Column(first, titles[first], unit), "intensity": Column(second, titles[second], "")}
    values, units = read_numbers(grid, columns, None)

    # Where an atlas is joined from pieces, some wavelengths come twice.
    wavelength_nm, row = np.unique(
        values["wavelength"].ravel() * SCALES[units["wavelength"] or "nm"], return_inverse=True
    )
    is_counter = np.array_equal(wavelength_nm, np.arange(1, row.size + 1))
    if wavelength_nm.size < MIN_SPECTRUM_ROWS or wavelength_nm[0] <= 0 or is_counter:
        raise InputError(
            f"Column #{first + 1} of {path} must hold distinct, positive wavelengths in nm. If another does, give the "
            "titles wavelength_nm and intensity."
        )
    intensity = np.bincount(row, values["intensity"].ravel()) / np.bincount(row)
    notes = [f"{grid.source}: {note}" for note in grid.notes]
    return TabulatedSpectrum(wavelength_nm, intensity, _medium([titles[first]]) or _medium(_statements(grid)), notes)


def _words(text: str) -> list[str]:
    """Split a text into its words in lower case, at capitals within a word too. "Air mass" counts as one word."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).lower().replace("n/a", "")
    return re.findall(r"[^\W\d_]+", re.sub(r"air[\W_]*mass", "airmass", parted))


def _names(pattern: str, text: str) -> bool:
    """Whether any word of a text matches a pattern."""
    return any(re.fullmatch(pattern, word) for word in _words(text))


def _titles(grid: CellGrid) -> list[str]:
    """Return the title of each column, joined to its unit if a row of units follows, or "" where there is none."""
    lines = header_lines(grid)
    if not lines:
        number, cells = grid.preamble[-1] if grid.preamble and grid.separator != " " else (0, [])
        if filled_width(cells) > 1 and _names(_WAVELENGTH, " ".join(map(str, cells))):
            raise InputError(f"{grid.source}, row {number} has not as many titles as there are columns. Correct it.")
        return [""] * filled_width(grid.rows[0][1])
    if len(lines) > 1 and any(" ".join(_words(title)) in SPELLINGS["wavelength"] for title in lines[-1]):
        return [f"{title} {unit}" for title, unit in zip(*lines[-2:], strict=True)]
    return next((line for line in reversed(lines) if _names(_WAVELENGTH, " ".join(line))), lines[-1])


def _chosen_columns(grid: CellGrid, titles: list[str]) -> tuple[int, int]:
    """Return the indices of the wavelength and the intensity, and add a note if other columns could have been meant.

    A column whose title names an error, an index or the like is never taken.
    """
    usable = [k for k, title in enumerate(titles) if not _names(_NEITHER, re.split(r"[(\[/]", title)[0])]
    intensities = [k for k in usable if _names(_INTENSITY, titles[k])]
    # A flux "per nm" is no wavelength, but a title such as "wavelength of the spectrum" is.
    wavelengths = [
        k for k in usable if _names(_WAVELENGTH, " ".join(_words(titles[k])[: 1 if k in intensities else None]))
    ]
    firsts = wavelengths or [k for k in usable if k not in intensities]
    others = [k for k in usable if k not in wavelengths + firsts[:1]]
    named = [k for k in others if k in intensities]
    seconds = (
        [k for k in named if _words(titles[k]) == ["intensity"]] or named or [k for k in others if titles[k]] or others
    )
    if not firsts or not seconds:
        lacking = "intensity" if firsts else "wavelength"
        raise InputError(
            f"{grid.source} has no column of {lacking}. It has {listing(titles)}. Give the right ones the titles "
            "wavelength_nm and intensity."
        )
    if len(seconds) > 1 or (len(firsts) > 2 and not wavelengths):
        grid.notes.append(
            f"Of {len(titles)} columns, #{firsts[0] + 1} was read as the wavelength and #{seconds[0] + 1} as the "
            "intensity. To choose others, give them the titles wavelength_nm and intensity."
        )
    return firsts[0], seconds[0]


def _statements(grid: CellGrid) -> list[str]:
    """Return the clauses above the numbers that may state the medium: those on wavelengths, and single words."""
    lines = [(grid.separator or ",").join(map(str, cells)) for _, cells in grid.preamble]
    clauses = [clause for line in lines for clause in re.split(r"[,;()]|\.\s", line)]
    return [x for x in clauses if _names(f"{_WAVELENGTH}|medium", x) or len(set(_words(x)) - {"in"}) == 1]


def _medium(texts: list[str]) -> str | None:
    """Return "air" or "vacuum" if some texts name just one of them, and otherwise None."""
    named = [medium for medium, pattern in _MEDIA.items() if _names(pattern, " ".join(texts))]
    return named[0] if len(named) == 1 else None
