"""The corner plot of a posterior."""

from collections.abc import Mapping, Sequence

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from ..calibration import open_calibration
from ..calibration.baseline import Baseline
from ..calibration.results import CalibrationSource, fit_index
from ..calibration.sampling import HDI_PROBABILITY
from ..errors import InputError
from ..optics import Array
from .calibration_figures import BLUE, MARKS, PALE
from .wording import INTERVAL, shown

_BINS = 40


def corner_figure(
    calibration: CalibrationSource,
    wavelength_nm: float | None = None,
    *,
    names: Sequence[str] | None = None,
    truth: Mapping[str, float] | None = None,
    baseline: Baseline | None = None,
) -> Figure:
    """The posterior of each parameter and of each pair (the paper's Fig. 3).

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several.
    names
        The parameters to show. The default is all that are free.
    truth, baseline
        True values by name (angles in radians), and what `ucomp_baseline` returned, to be marked.

    Returns
    -------
    matplotlib.figure.Figure
    """
    tree = open_calibration(calibration)
    posterior = tree["posterior"].to_dataset().isel(wavelength_nm=fit_index(tree, wavelength_nm))
    every = {str(name): posterior[name].values.ravel() for name in tree["summary"].coords["parameter"].values}
    free = {name: values for name, values in every.items() if np.ptp(values)}
    names = list(free if names is None else names)
    if not names or set(names) - set(free):
        raise InputError(f"A corner plot needs some of the free parameters: {', '.join(free)}.")
    given = {"truth": truth or {}, "UCoMP baseline": baseline.values if baseline else {}}
    draws = [shown(name).factor * free[name] for name in names]
    marks = [
        {kind: shown(name).factor * values[name] for kind, values in given.items() if name in values} for name in names
    ]
    limits = [_limits(values, list(marked.values())) for values, marked in zip(draws, marks, strict=True)]

    # Fixed margins, since a layout engine takes seconds over this many panels.
    count = len(names)
    size = min(10.0, 2.5 + 1.25 * count)
    figure = Figure(figsize=(size, size))
    grid = figure.add_gridspec(count, count, left=1 / size, bottom=1 / size, right=0.98, top=1 - 0.35 / size)
    grid.update(wspace=0.08, hspace=0.08)
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        axes = figure.add_subplot(grid[row, column], xlim=limits[column])
        if row == column:
            _marginal(axes, draws[row])
            axes.set_title(shown(names[row]).label, loc="left", fontsize=9, pad=3)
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
    low, high = min([draws.min(), *marks]), max([draws.max(), *marks])
    return low - 0.03 * (high - low), high + 0.03 * (high - low)


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _marginal(axes: Axes, draws: Array) -> None:
    counts, edges = np.histogram(draws, _BINS)
    density = gaussian_filter(counts.astype(float), 1.5)
    low, high = array_stats.hdi(draws, HDI_PROBABILITY)
    inside = np.linspace(low, high, _BINS)
    axes.fill_between(inside, np.interp(inside, _centres(edges), density), color=PALE, linewidth=0)
    axes.plot(_centres(edges), density, color=BLUE, linewidth=1.2)
    axes.set_ylim(0, 1.1 * density.max())
    axes.spines[["top", "right", "left"]].set_visible(False)


def _joint(axes: Axes, x: Array, y: Array) -> None:
    counts, y_edges, x_edges = np.histogram2d(y, x, _BINS)
    density = gaussian_filter(counts, 1.2)
    ranked = np.sort(density, axis=None)[::-1]
    outer, inner = ranked[np.searchsorted(ranked.cumsum(), ranked.sum() * np.array([HDI_PROBABILITY, 0.5]))]
    levels = [0.999 * outer, inner, ranked[0] + 1]
    axes.contourf(_centres(x_edges), _centres(y_edges), density, levels, colors=[PALE, BLUE])


def _corner_ticks(axes: Axes, across: str | None, up: str | None) -> None:
    for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
        if name is None:
            axis.set_visible(False)
            continue
        low, high = axis.get_view_interval()
        ticks = MaxNLocator(3).tick_values(low, high)
        ticks = [tick for tick in ticks if abs(tick - (low + high) / 2) < 0.46 * (high - low)]
        axis.set_ticks(ticks, [f"{tick if abs(tick) > 1e-9 * (high - low) else 0:.8g}" for tick in ticks])
        axis.set_tick_params(labelsize=8, labelrotation=90 if axis is axes.xaxis else 0)
        axis.set_label_text(shown(name).titled(shown(name).symbol))
