"""The preset coronal lines, and the choice of the one that a spectral window holds."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..optics import Array
from ..zeeman import Line

LINES = {
    "fe13-1074": Line("Fe XIII", 1074.68),
    "fe13-1079": Line("Fe XIII", 1079.79),
    "si10": Line("Si X", 1430.10),
    "si9": Line("Si IX", 3934.34),
}
"""Their wavelengths are in air."""

_OTHERS_NM = (530.3, 637.4, 706.2, 789.2, 854.2, 991.3, 1083.0, 1252.3, 1564.9, 1935.0, 2218.3, 2584.6, 3028.5)
"""Other lines that solar polarimeters observe. They serve only to recognise wavelengths in another unit."""


def vacuum_excess_nm(wavelength_nm: Any) -> Any:
    """Return how much longer a wavelength is in vacuum than in standard air (Edlén 1966)."""
    wavenumber_squared = (1e3 / wavelength_nm) ** 2
    refractivity = 8342.13 + 2406030 / (130 - wavenumber_squared) + 15997 / (38.9 - wavenumber_squared)
    return 1e-8 * refractivity * wavelength_nm


def _presets(name: str) -> list[Line]:
    """Return the presets that a name such as ``si9``, ``Si IX`` or ``FeXIII_1074`` can mean."""

    def plain(text: str) -> str:
        return re.sub(r"[^a-z0-9.]", "", text.lower()).removesuffix("nm")

    def spellings(key: str, line: Line) -> set[str]:
        ions, nm = (key.partition("-")[0], plain(line.name)), line.wavelength_nm
        return {f"{ion}{suffix}" for ion in ions for suffix in ("", int(nm), round(nm), f"{nm:.1f}", f"{nm:.2f}")}

    found = [line for key, line in LINES.items() if plain(name) in spellings(key, line)]
    if not found:
        raise InputError(f"There is no line {name!r}. Choose {', '.join(LINES)}, or give --line-nm and --lande.")
    return found


def _check_unit(windows_nm: Sequence[Array]) -> None:
    """Refuse wavelengths that are plainly in ångström, micrometres or metres, which would give a wrong field."""
    for unit, factor in (("ångström", 0.1), ("micrometres", 1e3), ("metres", 1e9)):
        for window in windows_nm:
            low, high = factor * window.min(), factor * window.max()
            if any(low - 1 <= nm <= high + 1 for nm in (*(line.wavelength_nm for line in LINES.values()), *_OTHERS_NM)):
                raise InputError(
                    f"The wavelengths run from {window.min():g} to {window.max():g}, so they seem to be in {unit}. "
                    f"Give them in nm: multiply them by {factor:g}."
                )


def choose_line(
    windows_nm: Sequence[Array],
    name: str | None = None,
    line_nm: float | None = None,
    lande: float | None = None,
    alignment: float = 1.0,
    medium: str = "air",
) -> tuple[Line, int]:
    """Return the line that was asked for, or else the preset that lies in a window, and the number of its window.

    The wavelengths, `line_nm` and the result are all in one `medium`.
    """
    for option, value in (("--lande", lande), ("--alignment", alignment)):
        if value is not None and (value == 0 or not math.isfinite(value)):
            raise InputError(f"{option} is {value}. Give a finite number other than zero.")
    if line_nm is None:
        candidates = list(LINES.values()) if name is None else _presets(name)
        if medium == "vacuum":
            candidates = [
                replace(c, wavelength_nm=c.wavelength_nm + vacuum_excess_nm(c.wavelength_nm)) for c in candidates
            ]
    elif name is None and lande is not None:
        candidates = [Line("", line_nm)]
    else:
        raise InputError("Give either --line, or both --line-nm and --lande.")
    _check_unit(windows_nm)
    spans = [(window.min(), window.max()) for window in windows_nm]
    inside = [
        (line, k) for line in candidates for k, (low, high) in enumerate(spans) if low <= line.wavelength_nm <= high
    ]
    if len(inside) != 1:
        named = [line for line, _ in inside] or candidates
        listed = ", ".join(f"{line.name} {line.wavelength_nm:g} nm".strip() for line in named)
        spanned = " and ".join(f"{low:.2f} to {high:.2f}" for low, high in spans)
        raise InputError(
            f"The spectra span {spanned} nm, which holds {'each' if inside else 'none'} of: "
            f"{listed}. Name the observed line with --line, or with --line-nm and --lande."
        )
    line, window = inside[0]
    return replace(line, lande=lande or line.lande, alignment=alignment), window
