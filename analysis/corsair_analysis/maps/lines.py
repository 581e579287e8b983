"""Coronal emission lines and their Zeeman response."""

import math
import re
from dataclasses import dataclass, replace

from ..errors import InputError
from ..optics import Array

ZEEMAN_CONSTANT = 4.66864e-12  # μB / hc, per nm and gauss
LIGHT_KM_S = 299_792.458


@dataclass(frozen=True)
class Line:
    """A line with its rest wavelength, effective Landé factor g and alignment factor K."""

    name: str
    wavelength_nm: float
    lande: float = 1.5
    alignment: float = 1.0

    @property
    def shift_nm_per_gauss(self) -> float:
        """V / (B_LOS dI/dλ): Eq. 6, with the sign that makes B_LOS positive towards the observer."""
        return -ZEEMAN_CONSTANT * self.wavelength_nm**2 * self.lande * self.alignment


LINES = {
    "fe13-1074": Line("Fe XIII", 1074.68),
    "fe13-1079": Line("Fe XIII", 1079.79),
    "si10": Line("Si X", 1430.10),
    "si9": Line("Si IX", 3934.34),
}


def _presets(name: str) -> list[Line]:
    """The presets that a name such as ``si9``, ``Si IX`` or ``FeXIII_1074`` can mean."""

    def plain(text: str) -> str:
        return re.sub(r"[^a-z0-9.]", "", text.lower()).removesuffix("nm")

    def spellings(key: str, line: Line) -> set[str]:
        ions, nm = (key.partition("-")[0], plain(line.name)), line.wavelength_nm
        return {f"{ion}{suffix}" for ion in ions for suffix in ("", int(nm), round(nm), f"{nm:.1f}", f"{nm:.2f}")}

    found = [line for key, line in LINES.items() if plain(name) in spellings(key, line)]
    if not found:
        raise InputError(f"There is no line {name!r}. Choose {', '.join(LINES)}, or give --line-nm and --lande.")
    return found


def choose_line(
    window_nm: Array,
    name: str | None = None,
    line_nm: float | None = None,
    lande: float | None = None,
    alignment: float = 1.0,
) -> Line:
    """The line that was asked for, or else the preset that lies in the spectral window."""
    for option, value in (("--lande", lande), ("--alignment", alignment)):
        if value is not None and (value == 0 or not math.isfinite(value)):
            raise InputError(f"{option} is {value}. Give a finite number other than zero.")
    if line_nm is None:
        candidates = list(LINES.values()) if name is None else _presets(name)
    elif name is None and lande is not None:
        candidates = [Line("", line_nm)]
    else:
        raise InputError("Give either --line, or both --line-nm and --lande.")
    low, high = window_nm.min(), window_nm.max()
    inside = [line for line in candidates if low <= line.wavelength_nm <= high]
    if len(inside) != 1:
        listed = ", ".join(f"{line.name} {line.wavelength_nm:g} nm".strip() for line in inside or candidates)
        raise InputError(
            f"The spectra span {low:.2f} to {high:.2f} nm, which holds {'each' if inside else 'none'} of: "
            f"{listed}. Name the observed line with --line, or with --line-nm and --lande."
        )
    return replace(inside[0], lande=lande or inside[0].lande, alignment=alignment)
