"""The names of a frame's fields, as tables, options and FITS headers spell them."""

from functools import cache

from corsair_analysis.errors import InputError
from corsair_analysis.optics import ELEMENTS
from corsair_analysis.tables.header import letters_and_digits

ANGLES = (*ELEMENTS, "scan", "pol_wp_start", "pol_wp_sweep")
NUMERIC = (*ANGLES, "exposure_s")
TITLES = {name: f"{name}_deg" for name in ANGLES} | {name: name for name in ("exposure_s", "time_utc", "light", "file")}
"""Each field, and the name that its column has in a clean table."""

STANDARD_KEYWORDS = {
    "exposure_s": ("EXPTIME", "XPOSURE", "EXPOSURE"),
    "time_utc": ("DATE-BEG", "DATE-OBS", "MJD-BEG", "MJD-OBS"),
}
"""The FITS keywords that give a field without being asked for, in order of preference."""

plain = cache(letters_and_digits)
_FIELDS = {plain(spelling): name for name, title in TITLES.items() for spelling in (name, title)}


def field_named(spelling: str) -> str | None:
    """Return the field that a name means, in any letter case and punctuation, with or without ``_deg``."""
    return _FIELDS.get(plain(spelling))


def checked_field(spelling: str, option: str, allowed: tuple[str, ...]) -> str:
    """Return the field that an option names, and refuse a name that is not among those `allowed`."""
    if (name := field_named(spelling)) is None or name not in allowed:
        raise InputError(f"{option}: {spelling!r} is none of {', '.join(TITLES[each] for each in allowed)}.")
    return name
