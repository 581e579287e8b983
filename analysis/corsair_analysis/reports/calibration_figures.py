"""Figures of a calibration. Each is a Matplotlib Figure of its own, which pyplot knows nothing of."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.special import ndtri

from ..calibration import open_calibration, predictive_check
from ..calibration.baseline import Baseline
from ..calibration.results import CalibrationSource
from ..calibration.sampling import HDI_PROBABILITY
from ..errors import InputError
from ..optics import demodulation_matrix, modulation_matrix
from .wording import INTERVAL, shown

BLUE, PALE, RED, GREEN, GREY = "#1f66a8", "#bcd6ee", "#d1352b", "#11865b", "#6b7480"
MARKS = {"truth": (RED, "--"), "UCoMP baseline": (GREEN, ":")}


def panels(count: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with `count` panels, `columns` to a row."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(10, height * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shared_legend(figure: Figure) -> None:
    """One legend above the panels, with each label once."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)


def predictive_figure(calibration: CalibrationSource, wavelength_nm: float | None = None) -> Figure:
    """Predicted against observed readings, and the residuals (the paper's Figs. 4 and 14).

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check = predictive_check(calibration, wavelength_nm)
    observed, predicted, z = (check[name].values for name in ("observed", "predicted", "z"))
    below, above = check["low"].values - predicted, check["high"].values - predicted
    reading = "share of the first beam" if check.attrs["beams"] > 1 else "intensity"
    figure, (fit, residuals, order, histogram, quantiles) = panels(5, 3)
    outside = (observed < check["low"].values) | (observed > check["high"].values)
    points: dict[str, Any] = {"s": 12, "c": np.where(outside, RED, BLUE), "zorder": 3}

    fit.axline((observed[0], observed[0]), slope=1, color=GREY, linewidth=0.8)
    fit.scatter(observed, predicted, **points)
    fit.set(xlabel=f"observed {reading}", ylabel="predicted")
    residuals.vlines(predicted, below, above, color=PALE, linewidth=2, label=f"{INTERVAL} predictive interval")
    residuals.scatter(predicted, check["residual"], **points)
    residuals.scatter([], [], s=12, color=RED, label=f"outside it: {outside.sum()} of {len(z)}")
    residuals.set(xlabel=f"predicted {reading}", ylabel="observed − predicted")
    for axes in (fit, residuals):
        axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)  # raw counts would run into each other
    order.scatter(check["row"], z, **points)
    order.set(xlabel="row or frame", ylabel="residual / σ")
    for axes in (residuals, order):
        axes.axhline(0, color=GREY, linewidth=0.8)

    reach = max(3.5, np.abs(z).max())
    normal = np.linspace(-reach, reach, 200)
    histogram.hist(z, min(int(2 * math.sqrt(len(z))) + 1, 60), range=(-reach, reach), density=True, color=PALE)
    histogram.plot(normal, np.exp(-(normal**2) / 2) / math.sqrt(math.tau), color=GREY, label="a perfect model")
    histogram.set(xlabel="residual / σ", ylabel="density")
    histogram.text(0.03, 0.92, f"RMS {check.attrs['rms_over_sigma']:.2f}", transform=histogram.transAxes)
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    quantiles.scatter(ndtri((z.argsort().argsort() + 0.5) / len(z)), z, **points)
    quantiles.set(xlabel="normal quantile", ylabel="residual / σ")
    shared_legend(figure)
    return figure


def demodulation_figure(
    scheme: xr.Dataset, *, truth: Mapping[str, float] | None = None, baseline: Baseline | None = None
) -> Figure:
    """Each row of a demodulation matrix, and the posterior of each entry about its mean (the paper's Fig. 5).

    Parameters
    ----------
    scheme
        What `demodulation_posterior` returned.
    truth, baseline
        True parameters by name, and what `ucomp_baseline` returned for the same states, to be marked.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draws = scheme["demodulation"].stack(sample=("chain", "draw")).values
    mean = draws.mean(axis=-1)
    angles = scheme["pol_wp"].values, scheme["pol_lp"].values
    marks = {}
    if truth and "pol_retardance" in truth:
        marks["truth"] = demodulation_matrix(modulation_matrix(truth, *angles))
    if baseline:
        if baseline.pol_wp.shape != angles[0].shape or not np.allclose(
            (baseline.pol_wp, baseline.pol_lp), angles, atol=0.01
        ):
            raise InputError("The baseline has other states. Give its pol_wp and pol_lp to demodulation_posterior.")
        marks["UCoMP baseline"] = baseline.demodulation
    low, high = np.moveaxis(array_stats.hdi(draws, HDI_PROBABILITY), -1, 0) - mean
    # Two beams share each waveplate angle, so their states are shown by number.
    by_angle = np.ptp(angles[1]) < 0.01
    across = np.degrees(angles[0]) if by_angle else np.arange(len(angles[0]))
    figure, axes = panels(8, 4, 2.5)
    for row, (name, top, bottom) in enumerate(zip(scheme["stokes"].values, axes[:4], axes[4:], strict=True)):
        top.vlines(across, 0, mean[row], color=GREY, linewidth=0.8)
        top.plot(across, mean[row], "o", color=BLUE, markersize=4, label="posterior mean")
        top.set(title=f"Stokes {name}", xticklabels=[])
        bottom.vlines(across, 1e3 * low[row], 1e3 * high[row], color=PALE, linewidth=7, label=f"{INTERVAL} HDI")
        for (kind, matrix), marker in zip(marks.items(), "x+", strict=False):
            bottom.plot(across, 1e3 * (matrix - mean)[row], marker, color=MARKS[kind][0], label=kind)
        bottom.set_xlabel("waveplate angle (°)" if by_angle else "state")
        for panel in (top, bottom):
            panel.axhline(0, color=GREY, linewidth=0.8)
            panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4.5, 9, 10], integer=True))
    axes[0].set_ylabel("entry of D")
    axes[4].set_ylabel("entry − mean, × 1000")
    shared_legend(figure)
    return figure


def trend_figure(calibration: CalibrationSource) -> Figure:
    """Each parameter against wavelength, with its interval. Fits that did not converge are marked.

    Parameters
    ----------
    calibration
        What `calibrate` returned for several wavelengths, or its path.

    Returns
    -------
    matplotlib.figure.Figure
    """
    summary = open_calibration(calibration)["summary"].to_dataset().load()
    wavelength, failed = summary["wavelength_nm"].values, ~summary["converged"].values
    figure, axes = panels(summary.sizes["parameter"], 3, 2.2)
    size = 4 if len(wavelength) < 50 else 1.5
    for name, panel in zip(summary["parameter"].values, axes, strict=True):
        style = shown(name)
        mean, low, high = (
            style.factor * summary[key].sel(parameter=name).values for key in ("mean", "hdi_low", "hdi_high")
        )
        panel.vlines(wavelength, low, high, color=PALE, linewidth=size + 1, label=f"{INTERVAL} HDI")
        panel.plot(wavelength, mean, "o", color=BLUE, markersize=size, label="posterior mean")
        if failed.any():
            panel.plot(wavelength[failed], mean[failed], "x", color=RED, label="did not converge")
        panel.set_title(style.titled(style.label), fontsize=10)
        panel.ticklabel_format(useOffset=False)
    for panel in axes[-3:]:
        panel.set_xlabel("wavelength (nm)")
    shared_legend(figure)
    return figure


def precision_figure(precision: xr.Dataset, *, nominal: Mapping[str, float] | None = None) -> Figure:
    """Each parameter's fractional uncertainty against the number of states (the paper's Fig. 12).

    Parameters
    ----------
    precision
        What `precision_by_states` returned.
    nominal
        Values, by name, from which parameters are counted in place of 0.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, (axes,) = panels(1, 1, 4.0)
    states = precision["states"].values
    for name in precision["parameter"].values:
        one = precision.sel(parameter=name)
        fraction = one["sd"] / abs(one["mean"] - (nominal or {}).get(name, 0.0))
        axes.loglog(states, 100 * fraction.where(one["converged"]), "o-", markersize=4, label=shown(name).label)
    axes.set(xlabel="states", ylabel="SD / |mean| (%)")
    axes.set_xticks(states, map(str, states))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    figure.legend(loc="outside right center", frameon=False)
    return figure
