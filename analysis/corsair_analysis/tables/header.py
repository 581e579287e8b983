"""Which column holds which quantity, and in which unit."""

import difflib
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..optics import ELEMENTS

NAMES = {element: f"{element}_deg" for element in ELEMENTS} | {
    "intensity": "intensity",
    "wavelength": "wavelength_nm",
    "step": "step",
}
"""Each quantity, and the name that its column has in a clean table."""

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
SPELLINGS = dict.fromkeys(ELEMENTS, _ANGLE) | {"wavelength": _LENGTH}
"""For each quantity that has a unit, the ways to write one."""

# The fit has a free gain, so any linear unit of intensity will do. These are known without brackets.
_INTENSITY_UNITS = ("counts", "adu", "dn", "au", "e", "electrons", "v", "mv", "w", "mw", "uw", "μw", "nw")


@dataclass(frozen=True)
class Column:
    """A column that is read. `unit` is a key of `SCALES`, or empty where the header names none."""

    index: int
    title: str
    unit: str


def squash(text: str) -> str:
    """Letters and digits alone, in one case, with a degree sign spelt out."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", re.sub("[°º˚]", "deg", text)).casefold())


def unit_of(quantity: str, spelling: str, place: str) -> str:
    """The unit that `spelling` names, which may be none."""
    word = squash(spelling)
    if quantity == "intensity" and word in ("db", "dbm"):
        raise InputError(f"{place}: decibels are not proportional to intensity. Convert them to a linear unit.")
    if not word or quantity not in SPELLINGS:
        return ""
    if word not in SPELLINGS[quantity]:
        known = " or ".join(dict.fromkeys(SPELLINGS[quantity].values()))
        raise InputError(f"{place}: the unit {spelling!r} is not known. Use {known}, or check --encoding.")
    return SPELLINGS[quantity][word]


def _split_brackets(title: str) -> tuple[str, str]:
    match = re.fullmatch(r"([^(\[]*)[(\[]([^)\]]*)[)\]]\s*", unicodedata.normalize("NFKC", title.replace("º", "°")))
    return (match[1], match[2]) if match else (title, "")


def _recognise(title: str) -> tuple[str, str] | None:
    """The quantity that one of our names stands for, and its unit as spelt."""
    stem, bracketed = _split_brackets(title)
    word = squash(stem)
    for quantity in NAMES:
        if word.startswith(squash(quantity)):
            suffix = word.removeprefix(squash(quantity)).removeprefix("angle").removeprefix("in")
            units = _INTENSITY_UNITS if quantity == "intensity" else SPELLINGS.get(quantity, ())
            if not suffix or suffix in units:
                return quantity, suffix or bracketed
    return None


class HeaderReader:
    """Recognises our column names, and the user's own through `aliases` (our name to theirs)."""

    def __init__(self, aliases: Mapping[str, str]) -> None:
        self._aliases: dict[str, tuple[str, str]] = {}
        for ours, theirs in aliases.items():
            known = _recognise(ours)
            if known is None:
                raise InputError(f"--column: {ours!r} is none of {', '.join(NAMES.values())}. Put ours first.")
            self._aliases[known[0]] = theirs, known[1]

    def _meaning(self, title: str) -> tuple[str, str] | None:
        stem, bracketed = _split_brackets(title)
        for quantity, (theirs, unit) in self._aliases.items():
            if title.strip() == theirs or squash(theirs) in {squash(title), squash(stem)} - {""}:
                return quantity, unit or bracketed
        known = _recognise(title)
        return None if known is None or known[0] in self._aliases else known

    def score(self, cells: Sequence[object]) -> int:
        """How many quantities a row names. The header is the row that names most."""
        return len({known[0] for cell in cells if isinstance(cell, str) and (known := self._meaning(cell))})

    def columns(self, titles: Sequence[str], source: str) -> dict[str, Column]:
        """The column of each quantity that the header names."""
        found: dict[str, Column] = {}
        for index, title in enumerate(titles):
            if (known := self._meaning(title)) is None:
                continue
            quantity, spelling = known
            if quantity in found:
                first = found[quantity]
                raise InputError(
                    f"{source}: columns {first.index + 1} ({first.title!r}) and {index + 1} ({title!r}) both "
                    f"give {quantity}. Rename one, or choose with --column."
                )
            found[quantity] = Column(index, title, unit_of(quantity, spelling, f"{source}, column {title!r}"))
        for quantity, (theirs, _) in self._aliases.items():
            if quantity not in found:
                raise InputError(f"{source} has no column {theirs!r}. It has {listing(titles)}. Check --column.")
        return found


def misspelling_of(quantity: str, titles: Sequence[str]) -> str | None:
    """The title, if any, that is so near a quantity's name that it must have been meant."""
    words = {squash(title): title for title in titles}
    near = difflib.get_close_matches(squash(NAMES[quantity]), words, n=1, cutoff=0.8)
    return words[near[0]] if near else None


def listing(titles: Sequence[str]) -> str:
    """Column titles for a message, cut short."""
    shown = [repr(title[:40]) for title in titles if title]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")
