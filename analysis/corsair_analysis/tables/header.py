"""Understanding a table's header: which column holds which quantity, and in which unit."""

import difflib
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..optics import ELEMENTS
from . import thresholds

NAMES = {element: f"{element}_deg" for element in ELEMENTS} | {
    "intensity": "intensity",
    "intensity_90": "intensity_90",
    "monitor": "monitor",
    "wavelength": "wavelength_nm",
    "step": "step",
    "pol_wp_sweep": "pol_wp_sweep_deg",
}
"""Each quantity, and the name that its column has in a clean table."""

READINGS = ("intensity", "intensity_90", "monitor")
"""The quantities that a detector gives."""

SCALES = {"deg": math.pi / 180, "rad": 1.0, "nm": 1.0, "um": 1000.0, "angstrom": 0.1}
"""Factors from each unit to radians or nanometres."""

_ANGLE = dict.fromkeys(("deg", "degs", "degree", "degrees"), "deg") | dict.fromkeys(
    ("rad", "rads", "radian", "radians"), "rad"
)
_LENGTH = (
    dict.fromkeys(("nm", "nanometres", "nanometers"), "nm")
    | dict.fromkeys(("um", "μm", "micron", "microns"), "um")
    | dict.fromkeys(("a", "å", "angstrom", "angstroms"), "angstrom")
)
SPELLINGS = dict.fromkeys((*ELEMENTS, "pol_wp_sweep"), _ANGLE) | {"wavelength": _LENGTH}
"""For each quantity that has a unit, the ways to write one."""

# The fit has a free gain, so any linear unit of intensity will do. These are known without brackets.
_INTENSITY_UNITS = ("counts", "adu", "dn", "au", "e", "electrons", "v", "mv", "w", "mw", "uw", "μw", "nw")
OTHER_READINGS = (
    " A second beam is --column intensity_90=NAME, a power monitor --column monitor=NAME, and a row of many states "
    "--column intensity=#2-#62."
)


@dataclass(frozen=True)
class Column:
    """A column that is read, or `count` neighbouring ones that hold successive states.

    `unit` is a key of `SCALES`, or empty where the header names none.
    """

    index: int
    title: str
    unit: str
    count: int = 1

    @property
    def indices(self) -> range:
        """The indices of these columns in the table, from 0."""
        return range(self.index, self.index + self.count)


def numbered(name: str) -> range | None:
    """Return the indices, from 0, that a name such as ``#1`` or ``#2-#62`` stands for, or None for any other name."""
    match = re.fullmatch(r"\s*#(\d{1,9})(?:\s*[-–]\s*#?(\d{1,9}))?\s*", name)
    if match is None:
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    if not 1 <= first <= last:
        raise InputError(f"{name} names no column. They count from #1, and a range rises, as in #2-#62.")
    return range(first - 1, last)


def letters_and_digits(text: str) -> str:
    """Reduce a title to its letters and digits, in lower case and with a degree sign spelt "deg", for comparison."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", re.sub("[°º˚]", "deg", text)).casefold())


def unit_of(quantity: str, spelling: str, place: str) -> str:
    """Return the key of `SCALES` that a unit's `spelling` means, or "" if there is no unit or the quantity needs none.

    An unknown unit is refused, as are decibels, in a message that begins with `place`.
    """
    word = letters_and_digits(spelling)
    if quantity in READINGS and word in ("db", "dbm"):
        raise InputError(f"{place}: decibels are not proportional to intensity. Convert them to a linear unit.")
    if not word or quantity not in SPELLINGS:
        return ""
    if word not in SPELLINGS[quantity]:
        known = " or ".join(dict.fromkeys(SPELLINGS[quantity].values()))
        raise InputError(f"{place}: the unit {spelling!r} is not known. Use {known}, or check --encoding.")
    return SPELLINGS[quantity][word]


def _split_brackets(title: str) -> tuple[str, str]:
    """Split a title such as "Angle (deg)" into its name and what stands in the brackets, which may be nothing."""
    match = re.fullmatch(r"([^(\[]*)[(\[]([^)\]]*)[)\]]\s*", unicodedata.normalize("NFKC", title.replace("º", "°")))
    return (match[1], match[2]) if match else (title, "")


def _recognise(title: str) -> tuple[str, str] | None:
    """Return the quantity that a title names and its unit as it is spelt, or None if the title is none of our names."""
    stem, bracketed = _split_brackets(title)
    word = letters_and_digits(stem)
    for quantity in NAMES:
        if word.startswith(letters_and_digits(quantity)):
            suffix = word.removeprefix(letters_and_digits(quantity)).removeprefix("angle").removeprefix("in")
            units = _INTENSITY_UNITS if quantity in READINGS else SPELLINGS.get(quantity, ())
            if not suffix or suffix in units:
                return quantity, suffix or bracketed
    return None


def is_titled(title: str, name: str) -> bool:
    """Whether a user's name for a column means this title, with or without its unit."""
    return title.strip() == name or letters_and_digits(name) in {
        letters_and_digits(title),
        letters_and_digits(_split_brackets(title)[0]),
    } - {""}


class HeaderReader:
    """Finds the quantities in a header, by our column names or by the user's own.

    `aliases` maps our name for a quantity to the user's title, or to column numbers such as ``#2-#62``.
    """

    def __init__(self, aliases: Mapping[str, str]) -> None:
        self._aliases: dict[str, tuple[str, str]] = {}
        self._numbered: dict[str, tuple[range, str]] = {}
        for ours, theirs in aliases.items():
            known = _recognise(ours)
            if known is None:
                raise InputError(f"--column: {ours!r} is none of {', '.join(NAMES.values())}. Put ours first.")
            quantity, spelling = known
            if indices := numbered(theirs):
                self._numbered[quantity] = indices, spelling
            else:
                self._aliases[quantity] = theirs, spelling

    @property
    def numbered(self) -> list[range]:
        """The columns that were given by number."""
        return [indices for indices, _ in self._numbered.values()]

    def _meaning(self, title: str) -> tuple[str, str] | None:
        """Return the quantity and the unit that a title stands for, or None. An alias displaces our own name."""
        for quantity, (theirs, unit) in self._aliases.items():
            if is_titled(title, theirs):
                return quantity, unit or _split_brackets(title)[1]
        known = _recognise(title)
        return None if known is None or known[0] in self._aliases else known

    def score(self, cells: Sequence[object]) -> int:
        """Count the quantities that a row's cells name. The header is the row that names the most."""
        return len({known[0] for cell in cells if isinstance(cell, str) and (known := self._meaning(cell))})

    def columns(self, titles: Sequence[str], source: str) -> dict[str, Column]:
        """Return the column of each quantity that the header names, or that was given by number."""
        found = self._numbered_columns(titles, source)
        taken = {index for column in found.values() for index in column.indices}
        for index, title in enumerate(titles):
            if index in taken or (known := self._meaning(title)) is None or known[0] in self._numbered:
                continue
            quantity, spelling = known
            if quantity in found:
                first = found[quantity]
                raise InputError(
                    f"{source}: columns {first.index + 1} ({first.title!r}) and {index + 1} ({title!r}) both "
                    f"give {quantity}. Rename one, or choose by number, as in --column {NAMES[quantity]}=#{index + 1}."
                    + OTHER_READINGS
                    * (quantity == "intensity")
                )
            found[quantity] = Column(index, title, unit_of(quantity, spelling, f"{source}, column {title!r}"))
        for quantity, (theirs, _) in self._aliases.items():
            if quantity not in found:
                raise InputError(f"{source} has no column {theirs!r}. It has {listing(titles)}. Check --column.")
        return found

    def _numbered_columns(self, titles: Sequence[str], source: str) -> dict[str, Column]:
        """Return the columns that were given by number, and refuse any that is absent or given for two quantities."""
        found: dict[str, Column] = {}
        for quantity, (indices, spelling) in self._numbered.items():
            if indices.stop > len(titles):
                raise InputError(f"{source} has {len(titles)} columns, and so no #{indices.stop}. Check --column.")
            for other, column in found.items():
                if shared := set(indices) & set(column.indices):
                    raise InputError(f"Column #{min(shared) + 1} cannot be {other} and {quantity}. Check --column.")
            title = titles[indices.start]
            unit = unit_of(quantity, spelling or _split_brackets(title)[1], f"{source}, column {title!r}")
            found[quantity] = Column(indices.start, title, unit, len(indices))
        return found


class NoHeader(HeaderReader):
    """Recognises no title, so that a table is found by its numbers and its header is left to the caller."""

    def __init__(self) -> None:
        super().__init__({"intensity": "#1-#2"})

    def score(self, cells: Sequence[object]) -> int:
        return 0


def remedy_for(quantity: str) -> str:
    """Tell the user which options would supply a quantity that a table seems to lack."""
    name = f"Name yours with --column {NAMES[quantity]}=NAME, or by its number, as #3."
    if quantity == "intensity":
        return name + OTHER_READINGS
    absent = f", and if it is not in the beam, --fixed {quantity}=out" * quantity.startswith("cu_")
    return (
        f"{name} If it moved in even steps, give --sweep {quantity}=START:STEP. If it never moved, give "
        f"--fixed {quantity}=DEGREES{absent}."
    )


def misspelling_of(quantity: str, titles: Sequence[str]) -> str | None:
    """Return the title, if any, that is so near to a quantity's name that it must have been meant as that."""
    words = {letters_and_digits(title): title for title in titles}
    near = difflib.get_close_matches(
        letters_and_digits(NAMES[quantity]), words, n=1, cutoff=thresholds.MISSPELLING_SIMILARITY
    )
    return words[near[0]] if near else None


def listing(titles: Sequence[str]) -> str:
    """List column titles for a message, with long titles and long lists cut short."""
    shown = [repr(title[: thresholds.MAX_SHOWN_CHARACTERS]) for title in titles if title]
    return ", ".join(shown[: thresholds.MAX_LISTED_TITLES]) + (
        ", ..." if len(shown) > thresholds.MAX_LISTED_TITLES else ""
    )
