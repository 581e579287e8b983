"""The paper's Figs. 6 to 8."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..maps.products import VAN_VLECK
from .map_figures import Captioned
from .map_summary import SHOWN
from .panels import CYCLIC, colour_bar, diverging, draw_map, draw_spectra, logarithmic, panel_grid

_STOKES_SHOWN = {name: (name, "% of largest I", 1e2) for name in "IQU"} | {"V": ("V", "ppm of largest I", 1e6)}


def _plot_study(study: xr.Dataset, columns: dict[str, tuple[str, str, float]]) -> Figure:
    """Truth, both means and both mean squared errors (rows) of some quantities (columns)."""
    rows = {
        "truth": "truth",
        "mean_photon": "mean, photon",
        "mean_cal": "mean, calibration",
        "mse_photon_map": "MSE, photon",
        "mse_cal_map": "MSE, calibration",
    }
    figure, grid = panel_grid(len(rows), len(columns), 13.0)
    figure.set_figwidth(1 + 2.25 * len(columns))
    for column, (name, (label, unit, factor)) in zip(grid.T, columns.items(), strict=True):
        maps = np.array([study[row].sel(quantity=name) for row in rows])
        values, errors = factor * maps[:3], factor**2 * maps[3:]
        colours = {"I": logarithmic(values[0], "inferno"), "azimuth": CYCLIC}.get(name, diverging(values))
        for group, images, scale, bar in (
            (column[:3], values, colours, f"{label} ({unit})"),
            (column[3:], errors, logarithmic(errors), f"MSE ({unit})²"),
        ):
            drawn = [draw_map(axes, study, image, scale) for axes, image in zip(group, images, strict=True)]
            colour_bar(drawn[0], list(group), bar)
        column[0].set_title(f"{label}, {float(study['exposure_s'].sel(quantity=name)):g} s")
    for axes, label in zip(grid[:, 0], rows.values(), strict=True):
        axes.set_ylabel(f"{label}\ny (arcsec)")
    return figure


def study_figures(study: xr.Dataset) -> Captioned:
    """The paper's Figs. 6 to 8 from the result of `paper_study`, each with its caption."""
    scene, (maps, spectra) = panel_grid(2, 4, 5.8, shared=False)
    for axes in maps[1:]:
        axes.yaxis.set_visible(False)
    for axes, name in zip(maps, "IQUV", strict=True):
        _, unit, factor = _STOKES_SHOWN[name]
        values = factor * study["truth"].sel(quantity=name).values
        scale = logarithmic(values, "inferno") if name == "I" else diverging(values)
        colour_bar(draw_map(axes, study, values, scale), axes, unit)
        axes.set_title(name)
    draw_spectra(spectra, study["wavelength_nm"].values, study["spectrum"].values, None, "electron / s")
    stokes = _plot_study(study, _STOKES_SHOWN)
    field = _plot_study(study, {name: SHOWN[name] for name in ("b_los", "azimuth")})
    return [
        (
            "Fig. 6. The synthetic corona in Si IX, summed over wavelength, in which the lobes of V nearly "
            "cancel; and the spectra of its brightest pixel.",
            scene,
        ),
        ("Fig. 7. Stokes maps recovered with photon noise alone and with calibration error alone.", stokes),
        (f"Fig. 8. The same for the field. {VAN_VLECK}", field),
    ]
