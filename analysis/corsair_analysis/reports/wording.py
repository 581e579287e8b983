"""Calibrations and measurements as tables and phrases, with angles in degrees and the digits that errors justify.

The commands print these too, so this module does not import Matplotlib.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.parameters import PARAMETERS
from ..calibration.thresholds import HDI_PROBABILITY
from ..measuring.results import QUANTITIES
from .page import ReportTable

Fit = Mapping[str, Any]
"""The summary of a calibration at one wavelength, as `summarize` lists it under ``fits``."""

INTERVAL = f"{100 * HDI_PROBABILITY:.0f} %"
_MACHINE_PRECISION = 1e-12  # an SD below this comes from floating-point rounding, and is not shown


@dataclass(frozen=True)
class ParameterStyle:
    """The label, symbol and unit with which a parameter is shown. Its value times `factor` is in `unit`."""

    label: str
    symbol: str
    unit: str = ""
    factor: float = 1.0

    def titled(self, title: str) -> str:
        """Return `title` followed by the unit in brackets, if there is a unit."""
        return f"{title} ({self.unit})" if self.unit else title


def parameter_style(name: str) -> ParameterStyle:
    """Return the style of a model parameter. The only names outside `PARAMETERS` are the plates' thicknesses."""
    if name not in PARAMETERS:
        plate = "CU" if name.startswith("cu") else "Pol"
        return ParameterStyle(f"{plate} plate thickness", rf"$t_\mathrm{{{plate}}}$", "µm")
    parameter = PARAMETERS[name]
    if parameter.is_angle:
        return ParameterStyle(parameter.label, parameter.symbol, "°", 180 / math.pi)
    if parameter.unit == "seconds":
        return ParameterStyle(parameter.label, parameter.symbol, "ms", 1e3)
    return ParameterStyle(parameter.label, parameter.symbol)


def rounded(value: float, sd: float) -> str:
    """Format a value down to the second significant digit of its error `sd`."""
    if not 0 < sd < math.inf:
        return f"{value:.6g}"
    digits = 1 - math.floor(math.log10(sd))
    return f"{round(value, digits) + 0.0:.{max(digits, 0)}f}"


def plus_minus(value: float, sd: float) -> str:
    """Format "value ± sd", or the value alone if its error is only that of rounding."""
    if sd < _MACHINE_PRECISION:
        return f"{round(value, 12) + 0.0:g}"
    return f"{rounded(value, sd)} ± {rounded(sd, sd)}"


def parameter_table(fit: Fit, truth: Mapping[str, float] | None = None) -> ReportTable:
    """Tabulate the posterior statistics of each parameter, and its true value if `truth` is given."""
    rows = []
    for name, statistics in fit["parameters"].items():
        style = parameter_style(name)
        mean, sd, low, high = (style.factor * statistics[key] for key in ("mean", "sd", "hdi_low", "hdi_high"))
        row = [style.titled(name), rounded(mean, sd), rounded(sd, sd), f"{rounded(low, sd)} to {rounded(high, sd)}"]
        for key, form in (("r_hat", ".3f"), ("ess_bulk", ".0f")):
            row.append("-" if statistics[key] is None else format(statistics[key], form))
        if truth and name in truth:
            true = style.factor * truth[name]
            row += [rounded(true, sd), "yes" if low <= true <= high else "no"]
        elif truth:
            row += ["", ""]
        rows.append(row)
    header = ["Parameter", "Mean", "SD", f"{INTERVAL} HDI", "R-hat", "ESS"] + ["True", "In HDI"] * bool(truth)
    return ReportTable(f"Posterior{at_wavelength(fit['wavelength_nm'])}", header, rows)


def at_wavelength(wavelength_nm: float | None) -> str:
    return "" if wavelength_nm is None else f" at {wavelength_nm:g} nm"


def at_fits(some: Sequence[Fit], fits: Sequence[Fit]) -> str:
    """Return a phrase such as " at 670, 700 nm" that says which of all the `fits` a statement concerns."""
    if len(fits) == 1:
        return ""
    if len(some) == len(fits):
        return f" at all {len(fits)} wavelengths"
    if len(some) > 8:
        return f" at {len(some)} of {len(fits)} wavelengths"
    return " at " + ", ".join(f"{fit['wavelength_nm']:g}" for fit in some) + " nm"


def remarks(fits: Sequence[Fit], kind: str) -> list[str]:
    """Return each distinct remark of the fits once, with the wavelengths that it concerns.

    `kind` is "warnings" or "notes". The remarks of fits that did not converge come first.
    """
    concerned: dict[str, list[Fit]] = {}
    for fit in sorted(fits, key=lambda fit: fit["converged"]):
        for remark in fit[kind]:
            concerned.setdefault(remark, []).append(fit)
    return [
        remark if len(some) == len(fits) else f"At{at_fits(some, fits).removeprefix(' at')}: {remark}"
        for remark, some in concerned.items()
    ]


def wavelength_table(fits: Sequence[Fit], names: Sequence[str] = ()) -> ReportTable:
    """Tabulate the mean and SD at each wavelength of the named parameters, or else of all that are free."""
    names = names or list(dict.fromkeys(name for fit in fits for name in fit["parameters"]))

    def cell(fit: Fit, name: str) -> str:
        statistics, factor = fit["parameters"].get(name), parameter_style(name).factor
        return plus_minus(factor * statistics["mean"], factor * statistics["sd"]) if statistics else "fixed"

    rows = [
        [f"{fit['wavelength_nm']:g}", "yes" if fit["converged"] else "NO", *(cell(fit, name) for name in names)]
        for fit in fits
    ]
    header = ["nm", "Converged", *(parameter_style(name).titled(name) for name in names)]
    return ReportTable("Mean and SD at every wavelength", header, rows)


def matrix_table(caption: str, draws: xr.DataArray, rows: list[str], header: list[str]) -> ReportTable:
    """Tabulate the mean and SD of each entry of a matrix, from its draws (chain, draw, row, column)."""
    means, sds = draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values
    cells = [[name, *map(plus_minus, mean, sd)] for name, mean, sd in zip(rows, means, sds, strict=True)]
    return ReportTable(caption, header, cells)


def error_matrix_table(caption: str, scheme: xr.Dataset) -> ReportTable:
    """Tabulate the cross-talk between the Stokes parameters, from the result of `demodulation_posterior`."""
    names = scheme["stokes"].values
    header = ["", *(f"{name} in" for name in names)]
    caption += " Entries are means ± SD, and one with no SD is exact to rounding."
    return matrix_table(caption, scheme["error_matrix"], [f"{name} out" for name in names], header)


def efficiency_table(scheme: xr.Dataset) -> ReportTable:
    """Tabulate the modulation efficiencies, from the result of `demodulation_posterior`."""
    caption = "Modulation efficiencies. The best balanced scheme has 1 for I, and 0.577 for Q, U and V."
    return matrix_table(
        caption, scheme["efficiency"].expand_dims("row", -2), ["Efficiency"], ["", *scheme["stokes"].values]
    )


Result = Mapping[str, Any]
"""A measurement at one wavelength, as `as_json` lists it under ``results``."""

_HEADLINES = {
    "stokes": ("stokes", "dop", "azimuth", "ellipticity"),
    "mueller": ("transmission", "retardance", "retardance_azimuth", "diattenuation", "depolarization"),
}


def _kind(result: Result) -> str:
    return "mueller" if "mueller" in result else "stokes"


def _numbers(result: Result, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """Return the statistics of the named quantities in the units in which they are shown, by their row titles.

    A Stokes vector gives a row for each component. The Mueller matrix gives none, as it has a table of its own.
    """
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
    if 0 < sd < 1e-7 and abs(mean) < 1e-3:  # tiny values, such as a power in watts, need an exponent
        return f"{mean:.{max(1, 1 + math.floor(math.log10(abs(mean) / sd + 1)))}e} ± {sd:.1e}"
    return plus_minus(mean, sd)


def detail_tables(result: Result) -> list[ReportTable]:
    """Tabulate all that was measured at one wavelength, with the errors from calibration and from noise."""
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
        return [ReportTable(f"The light{at}", header, rows)]
    matrix = zip("IQUV", result["mueller"]["mean"], result["mueller"]["sd"], strict=True)
    entries = [[f"{name} out", *map(_cell, means, sds)] for name, means, sds in matrix]
    return [
        ReportTable(
            f"Mueller matrix{at}, divided by its first entry", ["", *(f"{name} in" for name in "IQUV")], entries
        ),
        ReportTable(f"The sample{at}", header, rows),
    ]


def spectrum_table(results: Sequence[Result]) -> ReportTable:
    """Tabulate the main quantities of a measurement, with a row for each wavelength."""
    numbers = [_numbers(result, _HEADLINES[_kind(result)]) for result in results]
    rows = [
        [f"{result['wavelength_nm']:g}", *(_cell(one["mean"], one["sd"]) for one in found.values())]
        for result, found in zip(results, numbers, strict=True)
    ]
    return ReportTable("Mean and SD at every wavelength", ["nm", *numbers[0]], rows)


def measurement_remarks(results: Sequence[Result], kind: str) -> list[str]:
    """Return each distinct warning or note of a measurement once, with those of unphysical results first."""
    return remarks([{**result, "converged": result["physical"]} for result in results], kind)
