"""The part of a report that shows a measured Stokes vector or Mueller matrix, with its figures."""

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..measuring.results import QUANTITIES, as_json
from ..optics import Array
from .calibration_figures import BLUE, GREY, PALE, panels
from .page import Block, Picture, ReportTable, Section, Text
from .wording import INTERVAL, at_fits, at_wavelength, detail_tables, measurement_remarks, spectrum_table

_MOST_REMARKS = 12  # the most that the verdict lists; the table of wavelengths has them all
_FEW_WAVELENGTHS = 20  # up to this many, each gets its own error bar and their table is not folded
_SAME_WAVELENGTH = 1e-3  # the relative difference allowed for a wavelength that was typed with few digits


def shown_index(measurement: xr.Dataset, wavelength_nm: float | None) -> int:
    """Return the index of the wavelength to show in detail, which is the one asked for or else the middle one."""
    known = measurement["wavelength_nm"].values
    if wavelength_nm is None or np.isnan(known).all():
        return len(known) // 2
    index = int(np.nanargmin(np.abs(known - wavelength_nm)))
    if not np.isclose(known[index], wavelength_nm, rtol=_SAME_WAVELENGTH):
        raise InputError(f"Nothing was measured at {wavelength_nm:g} nm. The nearest is {known[index]:g} nm.")
    return index


def measurement_verdict(measurement: xr.Dataset) -> list[Block]:
    """Return a banner that says whether the measurement is physical, with its warnings and notes."""
    results = as_json(measurement)["results"]
    unphysical = [result for result in results if not result["physical"]]
    doubtful = [result for result in results if result["warnings"]]
    if unphysical:
        banner = Text(f"The measurement is not physical within its errors{at_fits(unphysical, results)}.", "bad")
    elif doubtful:
        banner = Text(f"The measurement has warnings{at_fits(doubtful, results)}.", "doubt")
    else:
        banner = Text(f"No check found a fault in the measurement{at_fits(results, results)}.", "good")
    warnings, notes = (measurement_remarks(results, kind) for kind in ("warnings", "notes"))
    if len(results) > 1 and (more := len(warnings) - _MOST_REMARKS) > 0:
        warnings = [*warnings[:_MOST_REMARKS], f"And {more} more, listed under Spectrum."]
    noted = [Text("Notes on the measurement:", items=notes[:_MOST_REMARKS])] if notes else []
    return [replace(banner, items=warnings), *noted]


def measurement_sections(measurement: xr.Dataset, index: int) -> list[Section]:
    """Return the details at the wavelength `index`, preceded by the spectra if there are several wavelengths."""
    results, is_light = as_json(measurement)["results"], measurement.attrs["kind"] == "stokes"
    detail: list[Block] = [*detail_tables(results[index])]
    if ellipse := ellipse_figure(measurement.isel(wavelength_nm=index)):
        at = at_wavelength(results[index]["wavelength_nm"])
        detail.append(Picture(f"The polarisation ellipse{at}, and in pale blue its {INTERVAL} intervals.", ellipse))
    if len(results) == 1:
        return [Section("Measurement", detail)]
    detail.insert(0, Text("Choose another wavelength with --wavelength-nm."))
    first = "The Stokes parameters" if is_light else "The transmission, and the Mueller matrix divided by it"
    second = "The degrees of polarisation, and its angles" if is_light else "The Lu–Chipman decomposition"
    rows = [[f"{one['wavelength_nm']:g}", " ".join(one["warnings"] + one["notes"])] for one in results]
    spectrum: list[Block] = [
        Picture(f"{first}. Pale blue marks the {INTERVAL} intervals.", components_figure(measurement)),
        Picture(f"{second}.", derived_figure(measurement)),
        replace(spectrum_table(results), folded=len(results) > _FEW_WAVELENGTHS),
        ReportTable("Warnings and notes at every wavelength", ["nm", "Remarks"], rows, folded=True),
    ]
    return [Section("Spectrum", spectrum), Section("Measurement", detail)]


def measurement_provenance(measurement: xr.Dataset) -> Text:
    """Return a list of the input, calibration, seed and software version that the measurement was made from."""
    attrs = measurement.attrs
    calibration = attrs.get("calibration_id", {})
    without = "none, so the optics are nominal" if "nominal_optics" in attrs else "draws that were given"
    facts = [
        f"Input: {attrs.get('input', 'unknown')}",
        f"SHA-256: {attrs.get('input_sha256') or 'none'}",
        f"Calibration: {calibration.get('input', without)}",
        f"SHA-256 of the calibration's input: {calibration.get('input_sha256') or 'none'}",
        f"Seed {attrs.get('seed')}, corsair-polarimeter {attrs.get('version')}",
    ]
    return Text("The measurement was made from:", items=facts)


def _spectrum(axes: Axes, measurement: xr.Dataset, name: str, title: str, entry: tuple[int, ...] = ()) -> None:
    """Draw one quantity, or one `entry` of a vector or matrix, against wavelength with its interval."""
    wavelength = measurement["wavelength_nm"].values
    mean, low, high = (np.moveaxis(measurement[name + ending].values, 0, -1)[entry] for ending in ("", "_low", "_high"))
    is_angle = QUANTITIES[measurement.attrs["kind"]][name].is_angle
    axes.set_title(title + " (°)" * is_angle, fontsize=10)
    axes.tick_params(labelsize=8)
    if np.isnan(mean).all():
        axes.text(0.5, 0.5, "not determined", color=GREY, ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    if name.endswith("azimuth"):  # unwrap it, so that the curve does not jump at ±90°
        turns, known = np.zeros_like(mean), np.isfinite(mean)
        turns[known] = np.unwrap(mean[known], period=np.pi) - mean[known]
        if np.ptp((mean + turns)[known]) < 1.5 * np.pi:
            mean, low, high = mean + turns, low + turns, high + turns
    if is_angle:
        mean, low, high = np.degrees([mean, low, high])
    if len(wavelength) <= _FEW_WAVELENGTHS:
        axes.vlines(wavelength, low, high, color=PALE, linewidth=5)
        axes.plot(wavelength, mean, "o", color=BLUE, markersize=3)
    else:
        axes.fill_between(wavelength, low, high, color=PALE, linewidth=0)
        axes.plot(wavelength, mean, color=BLUE, linewidth=1)
    axes.ticklabel_format(useOffset=False)


def components_figure(measurement: xr.Dataset) -> Figure:
    """Plot the Stokes parameters, or the 16 entries of the Mueller matrix, against wavelength."""
    if measurement.attrs["kind"] == "stokes":
        figure, axes = panels(4, 2, height=2.4)
        _spectrum(axes[0], measurement, "stokes", "I", (0,))
        for index, letter in enumerate("QUV", 1):
            _spectrum(axes[index], measurement, "normalized_stokes", f"{letter}/I", (index,))
    else:
        figure, axes = panels(16, 4, height=1.9)
        _spectrum(axes[0], measurement, "transmission", "Transmission")
        for panel, (row, column) in list(zip(axes, np.ndindex(4, 4), strict=True))[1:]:
            _spectrum(panel, measurement, "mueller", f"$m_{{{row}{column}}}$", (row, column))
    figure.supxlabel("Wavelength (nm)", fontsize=10)
    return figure


def derived_figure(measurement: xr.Dataset) -> Figure:
    """Plot the derived quantities, such as the degree of polarisation or the retardance, against wavelength."""
    quantities = QUANTITIES[measurement.attrs["kind"]]
    names = [name for name, quantity in quantities.items() if not quantity.dims and name != "transmission"]
    figure, axes = panels(len(names), 3, height=2.2)
    for panel, name in zip(axes, names, strict=True):
        _spectrum(panel, measurement, name, quantities[name].label)
    figure.supxlabel("Wavelength (nm)", fontsize=10)
    return figure


def ellipse_points(azimuth: float, ellipticity: float) -> Array:
    """Return the electric field (2, point) of a polarisation state of unit intensity, over one period."""
    phase = np.linspace(0, 2 * np.pi, 241)
    field = np.exp(1j * azimuth) * (np.cos(ellipticity) * np.cos(phase) + 1j * np.sin(ellipticity) * np.sin(phase))
    return np.array([field.real, field.imag])


def ellipse_figure(result: xr.Dataset) -> Figure | None:
    """Draw the polarisation ellipse of a light at one wavelength, or the ellipses of a sample's eigenstates.

    The result is None if no ellipse is determined.
    """
    states = {"": "The polarised part of the light"}
    if result.attrs["kind"] == "mueller":
        states = {"retardance_": "The retarder's fast state", "diattenuation_": "The state that passes best"}
    states = {prefix: title for prefix, title in states.items() if result[f"{prefix}ellipticity"].notnull()}
    if not states:
        return None
    figure = Figure(figsize=(4.2 * len(states), 4.2), layout="constrained")
    for index, (prefix, title) in enumerate(states.items(), 1):
        axes = figure.add_subplot(1, len(states), index)
        azimuths, ellipticities = (
            [float(result[prefix + name + ending]) for ending in ("", "_low", "_high")]
            for name in ("azimuth", "ellipticity")
        )
        for azimuth in np.linspace(azimuths[1], azimuths[2], 13):
            for ellipticity in np.linspace(ellipticities[1], ellipticities[2], 4):
                axes.plot(*ellipse_points(azimuth, ellipticity), color=PALE, linewidth=2)
        axes.plot(*ellipse_points(azimuths[0], ellipticities[0]), color=BLUE)
        hand = "V > 0" if ellipticities[1] > 0 else "V < 0" if ellipticities[2] < 0 else "V of either sign"
        angles = f"azimuth {np.degrees(azimuths[0]):.1f}°, ellipticity {np.degrees(ellipticities[0]):.1f}°, {hand}"
        axes.set_title(f"{title}\n{angles}", fontsize=10)
        axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal", xticks=[0], yticks=[0])
        axes.set(xlabel="Along the analyser (+Q)", ylabel="Across it (−Q)")
        axes.grid()
    return figure
