"""Results as people read them: in degrees, with the digits that their errors justify."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..calibration.parameters import PARAMETERS
from ..calibration.sampling import HDI_PROBABILITY
from .page import Table

Fit = Mapping[str, Any]
"""One of the fits that `summarize` gives."""

INTERVAL = f"{100 * HDI_PROBABILITY:.0f} %"
_MACHINE_PRECISION = 1e-12


@dataclass(frozen=True)
class Shown:
    """How a parameter is shown: its value times `factor` is in `unit`."""

    label: str
    symbol: str
    unit: str = ""
    factor: float = 1.0

    def titled(self, title: str) -> str:
        return f"{title} ({self.unit})" if self.unit else title


def shown(name: str) -> Shown:
    if name not in PARAMETERS:
        plate = "CU" if name.startswith("cu") else "Pol"
        return Shown(f"{plate} plate thickness", rf"$t_\mathrm{{{plate}}}$", "µm")
    parameter = PARAMETERS[name]
    if parameter.is_angle:
        return Shown(parameter.label, parameter.symbol, "°", 180 / math.pi)
    if parameter.unit == "seconds":
        return Shown(parameter.label, parameter.symbol, "ms", 1e3)
    return Shown(parameter.label, parameter.symbol)


def rounded(value: float, sd: float) -> str:
    """A value, down to the second significant digit of its error."""
    if not 0 < sd < math.inf:
        return f"{value:.6g}"
    digits = 1 - math.floor(math.log10(sd))
    return f"{round(value, digits) + 0.0:.{max(digits, 0)}f}"


def plus_minus(value: float, sd: float) -> str:
    if sd < _MACHINE_PRECISION:
        return f"{round(value, 12) + 0.0:g}"
    return f"{rounded(value, sd)} ± {rounded(sd, sd)}"


def parameter_table(fit: Fit, truth: Mapping[str, float] | None = None) -> Table:
    """The statistics of each parameter, with angles in degrees."""
    rows = []
    for name, statistics in fit["parameters"].items():
        style = shown(name)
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
    return Table(f"Posterior{at_wavelength(fit['wavelength_nm'])}", header, rows)


def at_wavelength(wavelength_nm: float | None) -> str:
    return "" if wavelength_nm is None else f" at {wavelength_nm:g} nm"


def at_fits(some: Sequence[Fit], fits: Sequence[Fit]) -> str:
    """The wavelengths of some of the fits, to follow a statement about them."""
    if len(fits) == 1:
        return ""
    if len(some) == len(fits):
        return f" at all {len(fits)} wavelengths"
    if len(some) > 8:
        return f" at {len(some)} of {len(fits)} wavelengths"
    return " at " + ", ".join(f"{fit['wavelength_nm']:g}" for fit in some) + " nm"


def remarks(fits: Sequence[Fit], kind: str) -> list[str]:
    """Each of the ``warnings`` or ``notes`` once, with its wavelengths. Those of failed fits come first."""
    concerned: dict[str, list[Fit]] = {}
    for fit in sorted(fits, key=lambda fit: fit["converged"]):
        for remark in fit[kind]:
            concerned.setdefault(remark, []).append(fit)
    return [
        remark if len(some) == len(fits) else f"At{at_fits(some, fits).removeprefix(' at')}: {remark}"
        for remark, some in concerned.items()
    ]


def wavelength_table(fits: Sequence[Fit], names: Sequence[str] = ()) -> Table:
    """A row for each fit, with the named parameters or all that are free."""
    names = names or list(dict.fromkeys(name for fit in fits for name in fit["parameters"]))

    def cell(fit: Fit, name: str) -> str:
        statistics, factor = fit["parameters"].get(name), shown(name).factor
        return plus_minus(factor * statistics["mean"], factor * statistics["sd"]) if statistics else "fixed"

    rows = [
        [f"{fit['wavelength_nm']:g}", "yes" if fit["converged"] else "NO", *(cell(fit, name) for name in names)]
        for fit in fits
    ]
    header = ["nm", "Converged", *(shown(name).titled(name) for name in names)]
    return Table("Mean and SD at every wavelength", header, rows)


def matrix_table(caption: str, draws: xr.DataArray, rows: list[str], header: list[str]) -> Table:
    """The mean and standard deviation of each entry of a matrix (chain, draw, row, column)."""
    means, sds = draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values
    cells = [[name, *map(plus_minus, mean, sd)] for name, mean, sd in zip(rows, means, sds, strict=True)]
    return Table(caption, header, cells)


def error_matrix_table(caption: str, scheme: xr.Dataset) -> Table:
    names = scheme["stokes"].values
    header = ["", *(f"{name} in" for name in names)]
    caption += " Entries are means ± SD, and one with no SD is exact to rounding."
    return matrix_table(caption, scheme["error_matrix"], [f"{name} out" for name in names], header)


def efficiency_table(scheme: xr.Dataset) -> Table:
    caption = "Modulation efficiencies. The best balanced scheme has 1 for I, and 0.577 for Q, U and V."
    return matrix_table(
        caption, scheme["efficiency"].expand_dims("row", -2), ["Efficiency"], ["", *scheme["stokes"].values]
    )
