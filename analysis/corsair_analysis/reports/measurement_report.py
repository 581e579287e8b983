"""The part of a report that shows a measurement."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..errors import InputError
from ..measuring.results import as_json
from .measurement_figures import components_figure, derived_figure, ellipse_figure
from .measurement_wording import detail_tables, measurement_remarks, spectrum_table
from .page import Block, Picture, Section, Table, Text
from .wording import INTERVAL, at_fits, at_wavelength

_MOST_REMARKS = 12


def shown_index(measurement: xr.Dataset, wavelength_nm: float | None) -> int:
    """Which wavelength to show in detail: the one asked for, or else the middle one."""
    known = measurement["wavelength_nm"].values
    if wavelength_nm is None or np.isnan(known).all():
        return len(known) // 2
    index = int(np.nanargmin(np.abs(known - wavelength_nm)))
    if not np.isclose(known[index], wavelength_nm, rtol=1e-3):
        raise InputError(f"Nothing was measured at {wavelength_nm:g} nm. The nearest is {known[index]:g} nm.")
    return index


def measurement_verdict(measurement: xr.Dataset) -> list[Block]:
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
        replace(spectrum_table(results), folded=len(results) > 20),
        Table("Warnings and notes at every wavelength", ["nm", "Remarks"], rows, folded=True),
    ]
    return [Section("Spectrum", spectrum), Section("Measurement", detail)]


def measurement_provenance(measurement: xr.Dataset) -> Text:
    attrs = measurement.attrs
    calibration = attrs.get("calibration_id", {})
    facts = [
        f"Input: {attrs.get('input', 'unknown')}",
        f"SHA-256: {attrs.get('input_sha256') or 'none'}",
        f"Calibration: {calibration.get('input', 'draws that were given')}",
        f"SHA-256 of the calibration's input: {calibration.get('input_sha256') or 'none'}",
        f"Seed {attrs.get('seed')}, corsair-polarimeter {attrs.get('version')}",
    ]
    return Text("The measurement was made from:", items=facts)
