"""Figures of a calibration. Each is a Matplotlib Figure that is not registered with pyplot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri

from ..calibration import open_calibration, predictive_check
from ..calibration.baseline import Baseline
from ..calibration.results import CalibrationSource, fit_index
from ..calibration.thresholds import HDI_PROBABILITY
from ..errors import InputError
from ..optics import Array, demodulation_matrix, modulation_matrix
from .wording import INTERVAL, parameter_style

BLUE, PALE, RED, GREEN, GREY = "#1f66a8", "#bcd6ee", "#d1352b", "#11865b", "#6b7480"
MARKS = {"truth": (RED, "--"), "UCoMP baseline": (GREEN, ":")}


def panels(count: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """Return a page-wide figure and its `count` axes, in rows of `columns` that are `height` inches high."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(10, height * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shared_legend(figure: Figure) -> None:
    """Put one legend above all the panels, with each label once."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)


def predictive_figure(calibration: CalibrationSource, wavelength_nm: float | None = None) -> Figure:
    """Plot the posterior predictive check: predicted against observed readings, and the residuals.

    This corresponds to the paper's Figs. 4 and 14.

    Parameters
    ----------
    calibration : xarray.DataTree or path
        The result of `calibrate`.
    wavelength_nm : float, optional
        The wavelength to show. It is needed if the calibration has several.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as analysis
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    >>> calibration = analysis.calibrate(readings, model="paper")
    >>> analysis.predictive_figure(calibration).savefig("residuals.png")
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
    """Plot each row of a demodulation matrix, and the posterior of each entry about its mean (the paper's Fig. 5).

    Parameters
    ----------
    scheme : xarray.Dataset
        The result of `demodulation_posterior`.
    truth : mapping, optional
        The true parameters by name, whose matrix is then marked.
    baseline : optional
        The result of `ucomp_baseline` for the same states, whose matrix is then marked.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as analysis
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    >>> calibration = analysis.calibrate(readings, model="paper")
    >>> figure = analysis.demodulation_figure(analysis.demodulation_posterior(calibration), truth=PAPER_TRUTH)
    >>> figure.axes[3].get_title()
    'Stokes V'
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
    """Plot each parameter against wavelength, with its interval. Fits that did not converge are marked.

    Parameters
    ----------
    calibration : xarray.DataTree or path
        The result of `calibrate` for several wavelengths.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as analysis
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    >>> calibration = analysis.calibrate(readings, model="paper")
    >>> analysis.trend_figure(calibration).axes[-1].get_xlabel()
    'wavelength (nm)'
    """
    summary = open_calibration(calibration)["summary"].to_dataset().load()
    wavelength, failed = summary["wavelength_nm"].values, ~summary["converged"].values
    figure, axes = panels(summary.sizes["parameter"], 3, 2.2)
    size = 4 if len(wavelength) < 50 else 1.5
    for name, panel in zip(summary["parameter"].values, axes, strict=True):
        style = parameter_style(name)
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
    """Plot each parameter's fractional uncertainty against the number of states (the paper's Fig. 12).

    Parameters
    ----------
    precision : xarray.Dataset
        The result of `precision_by_states`.
    nominal : mapping, optional
        Nominal values by name. The uncertainty of such a parameter is divided by its distance from that value.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as analysis
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    >>> calibration = analysis.calibrate(readings, model="paper")
    >>> analysis.precision_figure(analysis.precision_by_states(calibration, [25, 50])).axes[0].get_xlabel()
    'states'
    """
    figure, (axes,) = panels(1, 1, 4.0)
    states = precision["states"].values
    for name in precision["parameter"].values:
        one = precision.sel(parameter=name)
        fraction = one["sd"] / abs(one["mean"] - (nominal or {}).get(name, 0.0))
        axes.loglog(
            states, 100 * fraction.where(one["converged"]), "o-", markersize=4, label=parameter_style(name).label
        )
    axes.set(xlabel="states", ylabel="SD / |mean| (%)")
    axes.set_xticks(states, map(str, states))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    figure.legend(loc="outside right center", frameon=False)
    return figure


_BINS = 40  # along each axis of a corner plot's histograms


def corner_figure(
    calibration: CalibrationSource,
    wavelength_nm: float | None = None,
    *,
    names: Sequence[str] | None = None,
    truth: Mapping[str, float] | None = None,
    baseline: Baseline | None = None,
) -> Figure:
    """Draw a corner plot of the posterior of each parameter and of each pair (the paper's Fig. 3).

    Parameters
    ----------
    calibration : xarray.DataTree or path
        The result of `calibrate`.
    wavelength_nm : float, optional
        The wavelength to show. It is needed if the calibration has several.
    names : sequence of str, optional
        The parameters to show. The default is all that are free.
    truth : mapping, optional
        True values by name, with angles in radians, which are then marked.
    baseline : optional
        The result of `ucomp_baseline`, whose values are then marked.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as analysis
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    >>> calibration = analysis.calibrate(readings, model="paper")
    >>> len(analysis.corner_figure(calibration, names=["cu_retardance", "pol_retardance"]).axes)
    3
    """
    tree = open_calibration(calibration)
    posterior = tree["posterior"].to_dataset().isel(wavelength_nm=fit_index(tree, wavelength_nm))
    every = {str(name): posterior[name].values.ravel() for name in tree["summary"].coords["parameter"].values}
    free = {name: values for name, values in every.items() if np.ptp(values)}
    names = list(free if names is None else names)
    if not names or set(names) - set(free):
        raise InputError(f"A corner plot needs some of the free parameters: {', '.join(free)}.")
    given = {"truth": truth or {}, "UCoMP baseline": baseline.values if baseline else {}}
    draws = [parameter_style(name).factor * free[name] for name in names]
    marks = [
        {kind: parameter_style(name).factor * values[name] for kind, values in given.items() if name in values}
        for name in names
    ]
    limits = [_limits(values, list(marked.values())) for values, marked in zip(draws, marks, strict=True)]

    # The margins are fixed, since a layout engine takes seconds over this many panels.
    count = len(names)
    size = min(10.0, 2.5 + 1.25 * count)
    figure = Figure(figsize=(size, size))
    grid = figure.add_gridspec(count, count, left=1 / size, bottom=1 / size, right=0.98, top=1 - 0.35 / size)
    grid.update(wspace=0.08, hspace=0.08)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        axes = figure.add_subplot(grid[row, column], xlim=limits[column])
        if row == column:
            _marginal(axes, draws[row])
            axes.set_title(parameter_style(names[row]).label, loc="left", fontsize=9, pad=3)
        else:
            _joint(axes, draws[column], draws[row])
            axes.set_ylim(limits[row])
            for kind, value in marks[row].items():
                axes.axhline(value, color=MARKS[kind][0], linestyle=MARKS[kind][1], linewidth=0.9)
        for kind, value in marks[column].items():
            axes.axvline(value, color=MARKS[kind][0], linestyle=MARKS[kind][1], linewidth=0.9)
        _corner_ticks(axes, names[column] if row == count - 1 else None, names[row] if row > column == 0 else None)
    handles = [Patch(color=PALE, label=f"{INTERVAL} region"), Patch(color=BLUE, label="50 % region")]
    lines = [
        Line2D([], [], color=colour, linestyle=style, label=kind)
        for kind, (colour, style) in MARKS.items()
        if given[kind]
    ]
    figure.legend(handles=[*handles, *lines], loc="upper right", frameon=False, borderaxespad=1.5)
    figure.align_labels()
    return figure


def _limits(draws: Array, marks: list[float]) -> tuple[float, float]:
    """Return the limits of an axis that shows all the draws and the marked values."""
    low, high = min([draws.min(), *marks]), max([draws.max(), *marks])
    return low - 0.03 * (high - low), high + 0.03 * (high - low)


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _marginal(axes: Axes, draws: Array) -> None:
    """Draw the smoothed histogram of one parameter, and shade its highest-density interval."""
    counts, edges = np.histogram(draws, _BINS)
    density = gaussian_filter(counts.astype(float), 1.5)
    low, high = array_stats.hdi(draws, HDI_PROBABILITY)
    inside = np.linspace(low, high, _BINS)
    axes.fill_between(inside, np.interp(inside, _centres(edges), density), color=PALE, linewidth=0)
    axes.plot(_centres(edges), density, color=BLUE, linewidth=1.2)
    axes.set_ylim(0, 1.1 * density.max())
    axes.spines[["top", "right", "left"]].set_visible(False)


def _joint(axes: Axes, x: Array, y: Array) -> None:
    """Shade the regions that hold 94 % and 50 % of the joint posterior of two parameters."""
    counts, y_edges, x_edges = np.histogram2d(y, x, _BINS)
    density = gaussian_filter(counts, 1.2)
    ranked = np.sort(density, axis=None)[::-1]
    outer, inner = ranked[np.searchsorted(ranked.cumsum(), ranked.sum() * np.array([HDI_PROBABILITY, 0.5]))]
    levels = [0.999 * outer, inner, ranked[0] + 1]
    axes.contourf(_centres(x_edges), _centres(y_edges), density, levels, colors=[PALE, BLUE])


def _corner_ticks(axes: Axes, across: str | None, up: str | None) -> None:
    """Label a panel's axes with the parameters `across` and `up`, and hide an axis whose name is None."""
    for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
        if name is None:
            axis.set_visible(False)
            continue
        low, high = axis.get_view_interval()
        ticks = MaxNLocator(3).tick_values(low, high)
        ticks = [tick for tick in ticks if abs(tick - (low + high) / 2) < 0.46 * (high - low)]
        axis.set_ticks(ticks, [f"{tick if abs(tick) > 1e-9 * (high - low) else 0:.8g}" for tick in ticks])
        axis.set_tick_params(labelsize=8, labelrotation=90 if axis is axes.xaxis else 0)
        axis.set_label_text(parameter_style(name).titled(parameter_style(name).symbol))
