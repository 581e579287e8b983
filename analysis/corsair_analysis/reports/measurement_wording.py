"""A measurement as people read it: tables, with angles in degrees."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..measuring.results import QUANTITIES
from .page import Table
from .wording import INTERVAL, at_wavelength, plus_minus, remarks, rounded

Result = Mapping[str, Any]
"""One of the results that `as_json` gives."""

_HEADLINES = {
    "stokes": ("stokes", "dop", "azimuth", "ellipticity"),
    "mueller": ("transmission", "retardance", "retardance_azimuth", "diattenuation", "depolarization"),
}


def _kind(result: Result) -> str:
    return "mueller" if "mueller" in result else "stokes"


def _numbers(result: Result, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """The statistics of each single number among some quantities, by its title."""
    numbers = {}
    for name in names:
        quantity = QUANTITIES[_kind(result)][name]
        arrays = {statistic: np.array(values, dtype=float) for statistic, values in result[name].items()}
        entries: dict[str, tuple[tuple[int, ...], float]] = {}
        if name == "stokes":
            entries = {letter: ((index,), 1) for index, letter in enumerate("IQUV")}
        elif name == "normalized_stokes":
            entries = {f"{letter}/I": ((index,), 1) for index, letter in enumerate("QUV", 1)}
        elif not quantity.dims:
            entries = {f"{name} (°)": ((), 180 / math.pi)} if quantity.is_angle else {name: ((), 1)}
        if name == "retardance":
            entries["retardance (waves)"] = ((), 1 / (2 * math.pi))
        for title, (index, factor) in entries.items():
            numbers[title] = {statistic: factor * float(values[index]) for statistic, values in arrays.items()}
    return numbers


def _cell(mean: float | None, sd: float | None) -> str:
    if mean is None or sd is None or math.isnan(mean):
        return "NaN"
    if 0 < sd < 1e-7 and abs(mean) < 1e-3:  # such as a power in watts
        return f"{mean:.{max(1, 1 + math.floor(math.log10(abs(mean) / sd + 1)))}e} ± {sd:.1e}"
    return plus_minus(mean, sd)


def detail_tables(result: Result) -> list[Table]:
    """All that was measured at one wavelength."""
    rows = []
    for title, found in _numbers(result, list(QUANTITIES[_kind(result)])).items():
        sd = found["sd"]
        if math.isnan(sd):
            rows.append([title, "NaN", "", "", ""])
            continue
        interval = f"{rounded(found['low'], sd)} to {rounded(found['high'], sd)}"
        parts = [rounded(found[part], sd) for part in ("sd_cal", "sd_noise")]
        rows.append([title, _cell(found["mean"], sd), interval, *parts])
    at = at_wavelength(result["wavelength_nm"])
    header = ["Quantity", "Mean ± SD", f"{INTERVAL} interval", "SD from calibration", "SD from noise"]
    if _kind(result) == "stokes":
        return [Table(f"The light{at}", header, rows)]
    matrix = zip("IQUV", result["mueller"]["mean"], result["mueller"]["sd"], strict=True)
    entries = [[f"{name} out", *map(_cell, means, sds)] for name, means, sds in matrix]
    return [
        Table(f"Mueller matrix{at}, divided by its first entry", ["", *(f"{name} in" for name in "IQUV")], entries),
        Table(f"The sample{at}", header, rows),
    ]


def spectrum_table(results: Sequence[Result]) -> Table:
    """A row for each wavelength, with the main quantities."""
    numbers = [_numbers(result, _HEADLINES[_kind(result)]) for result in results]
    rows = [
        [f"{result['wavelength_nm']:g}", *(_cell(one["mean"], one["sd"]) for one in found.values())]
        for result, found in zip(results, numbers, strict=True)
    ]
    return Table("Mean and SD at every wavelength", ["nm", *numbers[0]], rows)


def measurement_remarks(results: Sequence[Result], kind: str) -> list[str]:
    """Each of the ``warnings`` or ``notes`` once, with its wavelengths. Those of unphysical results come first."""
    return remarks([{**result, "converged": result["physical"]} for result in results], kind)
