"""The paper's Section 4.4 on a synthetic corona: the calibration error of field maps beside their photon noise."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..detector.cube import Cube
from ..maps.products import VAN_VLECK
from ..maps.reduce import reduce
from ..maps.synthetic import modulate, synthetic_corona
from ..optics import CORSAIR_SCHEME, Array, Values, demodulation_matrix, half_turn, modulation_matrix
from ..reports.map_figures import Captioned
from ..reports.map_summary import SHOWN
from ..reports.panels import CYCLIC, colour_bar, diverging, draw_map, draw_spectra, logarithmic, panel_grid
from ..stokes.calibrations import Calibration, calibration_draws
from ..stokes.demodulation import Optics, demodulation

# The exposure for which the paper gives each quantity's errors.
EXPOSURE_S = {"I": 30.0, "Q": 600.0, "U": 600.0, "V": 3600.0, "b_los": 3600.0, "azimuth": 600.0}
PAPER_PHOTON_MSE_I = 2.10e-7  # from Table 4
PAPER_SAMPLES = 160  # the number of noisy observations that the paper averages


def _trimmed_mean(values: Array) -> Array:
    """Return Table 4's average ⟨⟩, the mean over the coronal pixels that lie below the 97th percentile."""
    limit = np.nanpercentile(values, 97, axis=(-2, -1), keepdims=True)
    return np.asarray(np.nanmean(np.where(values <= limit, values, np.nan), axis=(-2, -1)))


def paper_study(calibration: Calibration, truth: Values, size: int = 400, *, seed: int = 0) -> xr.Dataset:
    """Compute the paper's Table 4 and the maps of its Figs. 6 to 8, for a calibration whose `truth` is known.

    The mean squared error (MSE) from calibration is the squared bias plus the variance over the posterior's draws,
    without photon noise. The MSE from photons is their variance under a perfect calibration. The paper's coronal model
    and photon rate are not public, so this uses `synthetic_corona`, at the rate that gives Stokes I the paper's photon
    MSE. The Stokes maps are summed over wavelength, and scaled so that the largest I is 1.

    Returns
    -------
    xarray.Dataset
        For each ``quantity`` (I, Q, U, V, b_los and azimuth) it has Table 4's ``mse_cal``, ``mse_photon`` and
        ``share``, and the maps ``truth``, ``mean_photon``, ``mean_cal``, ``mse_photon_map`` and ``mse_cal_map``.
        ``spectrum`` is that of the brightest pixel, in photo-electrons per second.
    """
    corona = synthetic_corona(size)
    visible, states = np.isfinite(corona["b_los"].values), CORSAIR_SCHEME.size
    draws, _ = calibration_draws(calibration, float(corona["wavelength_nm"].mean()))
    ideal = demodulation_matrix(modulation_matrix(truth))
    brightest = corona["stokes"].values[0].sum(axis=-1).max()

    def stack(stokes: Array, *maps: xr.DataArray) -> Array:
        return np.where(visible, np.concatenate([stokes, np.array(maps)]), np.nan)

    # One long exposure gives the errors of every other, for photon variance falls as 1 / exposure.
    long_s = 1e6
    cube = modulate(corona, truth, long_s / states)
    summed = cube["intensity"].values.sum(axis=-1)
    unit = brightest * long_s / states
    perfect, calibrated = reduce(cube, truth)[["b_los_sd", "azimuth_sd"]], reduce(cube, draws)
    exposure = np.array(list(EXPOSURE_S.values()))[:, None, None]
    variance = stack(np.tensordot(ideal**2, summed, 1) / unit**2, perfect["b_los_sd"] ** 2, perfect["azimuth_sd"] ** 2)
    rate = _trimmed_mean(variance[0]) * long_s / EXPOSURE_S["I"] / PAPER_PHOTON_MSE_I
    mse_photon = variance * long_s / (rate * exposure)
    mse_photon[-1] = np.minimum(mse_photon[-1], np.pi**2 / 12)  # the variance of a uniformly random azimuth

    true = stack(corona["stokes"].values.sum(axis=-1) / brightest, corona["b_los"], corona["azimuth"])
    matrices = demodulation(Optics(draws), Cube(cube).scheme)
    mean_cal = stack(np.tensordot(matrices.mean, summed, 1) / unit, calibrated["b_los"], calibrated["azimuth"])
    spread = np.square(np.tensordot(matrices.calibration, summed, 1) / unit).sum(axis=0)
    bias = mean_cal - true
    bias[-1] = half_turn(bias[-1])
    mse_cal = bias**2 + stack(spread, calibrated["b_los_sd_cal"] ** 2, calibrated["azimuth_sd_cal"] ** 2)
    # The mean of the paper's 160 noisy observations has this distribution.
    mean_photon = np.random.default_rng(seed).normal(true, np.sqrt(mse_photon / PAPER_SAMPLES))
    mean_photon[-1] = half_turn(mean_photon[-1])

    y, x = np.unravel_index(np.nanargmax(true[0]), visible.shape)
    table = {"mse_cal": _trimmed_mean(mse_cal), "mse_photon": _trimmed_mean(mse_photon)}
    table["share"] = table["mse_cal"] / (table["mse_cal"] + table["mse_photon"])
    maps = {
        "truth": true,
        "mean_photon": mean_photon,
        "mean_cal": mean_cal,
        "mse_photon_map": mse_photon,
        "mse_cal_map": mse_cal,
    }
    return xr.Dataset(
        {name: ("quantity", values) for name, values in table.items()}
        | {name: (("quantity", "y", "x"), values) for name, values in maps.items()}
        | {"spectrum": (("stokes", "wavelength"), rate * corona["stokes"].values[:, y, x])},
        {name: corona.variables[name] for name in ("x_arcsec", "y_arcsec", "wavelength_nm")}
        | {"quantity": list(EXPOSURE_S), "exposure_s": ("quantity", exposure.ravel())},
    )


_STOKES_SHOWN = {name: (name, "% of largest I", 1e2) for name in "IQU"} | {"V": ("V", "ppm of largest I", 1e6)}


def _plot_study(study: xr.Dataset, columns: dict[str, tuple[str, str, float]]) -> Figure:
    """Draw a column for each quantity, with maps of the truth, both means and both mean squared errors."""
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
    """Draw the paper's Figs. 6 to 8 from the result of `paper_study`, and return each with its caption."""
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
