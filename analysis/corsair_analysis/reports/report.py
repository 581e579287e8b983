"""The assembly of the HTML report on a calibration, a measurement, field maps or a flight."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ..calibration import draws_at, open_calibration, summarize
from ..calibration.baseline import Baseline, Optimizer, ucomp_baseline
from ..calibration.checks import readings_at
from ..calibration.results import CalibrationSource, fit_index
from ..errors import InputError
from ..maps.products import open_products
from ..measuring.results import MeasurementSource, open_measurement
from ..optics import SIGN_CONVENTION
from ..runs.flight import Paths, find_runs
from ..runs.logbook import logbook_files
from ..stokes.demodulation import STOKES, demodulation_posterior
from ..storage import StrPath, paths_among
from .calibration_figures import corner_figure, demodulation_figure, predictive_figure, trend_figure
from .map_figures import report_figures
from .map_summary import corrections_table, summary_tables
from .measurement_report import measurement_provenance, measurement_sections, measurement_verdict, shown_index
from .page import Block, Picture, ReportTable, Section, Text, check_page, has_recipe, write_page
from .timeline import flight_report
from .wording import (
    Fit,
    at_fits,
    at_wavelength,
    efficiency_table,
    error_matrix_table,
    matrix_table,
    parameter_style,
    parameter_table,
    remarks,
    wavelength_table,
)

_MOST_REMARKS = 12  # the most that the verdict lists; the table of wavelengths has them all


def write_report(
    output: StrPath,
    calibration: CalibrationSource | None = None,
    products: StrPath | xr.Dataset | None = None,
    *,
    measurement: MeasurementSource | None = None,
    flight: Paths | None = None,
    wavelength_nm: float | None = None,
    truth: Mapping[str, float] | None = None,
    true_maps: xr.Dataset | None = None,
    baseline: Baseline | Optimizer | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a calibration, a measurement, field maps, a flight, or several, as one HTML file that works offline.

    Parameters
    ----------
    output : path
        The HTML file to write.
    calibration, products, measurement : optional
        The results of `calibrate`, `reduce` and `measure`, or their paths.
    flight : path or list of paths, optional
        A folder of runs, or some runs. Their timeline is shown with the logbook that lies beside them.
    wavelength_nm : float, optional
        Which wavelength to show in detail, if there are several. The default is the measurement's middle one, or else
        the one nearest the products' spectra, or else the calibration's middle one. The verdict and the trends cover
        them all.
    truth : mapping, optional
        The true parameters of a simulation by name, with angles in radians.
    true_maps : xarray.Dataset, optional
        The true ``b_los`` and ``azimuth`` of a simulation.
    baseline : optional
        The result of `ucomp_baseline`, to be drawn beside the posterior. Give "powell" or "cma" instead to fit it to
        the calibration's own readings with that optimiser.
    title : str, optional
        The page's heading. The default names the input.
    overwrite : bool
        Replace `output` if it exists. A flight's report is brought up to date without this, if it was made from the
        same paths with the same options.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import corsair_analysis as analysis
    >>> optics = {"pol_retardance": 2.2}
    >>> products = analysis.reduce(analysis.modulate(analysis.synthetic_corona(16), optics, 100), optics)
    >>> analysis.write_report("report.html", products=products).name
    'report.html'
    """
    if all(given is None for given in (calibration, products, measurement, flight)):
        raise InputError("There is nothing to report. Give a calibration, a measurement, products or runs.")
    runs = [] if flight is None else find_runs(flight)
    logbooks = [logbook_files(folder) for folder in {run.parent for run in runs}]
    recipe = _recipe([flight, calibration, products, measurement], wavelength_nm, truth, true_maps, baseline, title)
    overwrite = overwrite or has_recipe(output, recipe)
    check_page(output, overwrite=overwrite, inputs=(calibration, products, measurement, runs, logbooks))
    tree = None if calibration is None else open_calibration(calibration)
    maps = None if products is None else open_products(products)
    verdict: list[Block] = []
    sections: list[Section] = []
    sources: list[Block] = []
    nearest_nm = None if maps is None else float(maps["wavelength_nm"].mean())
    if measurement is not None:
        measured = open_measurement(measurement)
        index = shown_index(measured, wavelength_nm)
        if np.isfinite(shown_nm := float(measured["wavelength_nm"][index])):
            nearest_nm, wavelength_nm = shown_nm, None
        verdict += [*_other_calibration("The measurement was", measured, tree), *measurement_verdict(measured)]
        sections += measurement_sections(measured, index)
        sources.append(measurement_provenance(measured))
        title = title or f"Measurement of {measured.attrs.get('input', 'a sample')}"
    if tree is not None:
        fits = summarize(tree)["fits"]
        index = len(fits) // 2
        if wavelength_nm is not None:
            index = fit_index(tree, wavelength_nm)
        elif nearest_nm is not None:
            index = fit_index(tree, nearest_nm, nearest=True)
        fit = fits[index]
        if isinstance(baseline, str):
            nominal = float(draws_at(tree, fit["wavelength_nm"], force=True)["cu_retardance"].mean())
            readings = readings_at(tree, fit["wavelength_nm"])
            baseline = ucomp_baseline(readings, cu_retardance=nominal, optimizer=baseline)
        verdict += _calibration_verdict(fits, fit)
        sections += _calibration_sections(tree, fits, fit, truth, baseline)
        sources.append(_provenance(tree))
    if maps is not None:
        errors, flags = summary_tables(maps)
        verdict = [*_other_calibration("The maps were", maps, tree), *verdict, _maps_verdict(maps, flags)]
        pictures = [Picture(*captioned) for captioned in report_figures(maps, true_maps)]
        sections.append(Section("Field maps", [*pictures, errors, flags, *corrections_table(maps)]))
    if verdict:
        verdict.append(Text(SIGN_CONVENTION))
    if flight is not None:
        summary, timeline = flight_report(flight)
        verdict.append(summary)
        sections.append(timeline)
    uncalibrated = "A flight" if maps is None else "Field maps"
    title = title or (uncalibrated if tree is None else f"Calibration of {tree.attrs['input']}")
    if sources:
        sections.append(Section("Provenance", sources))
    return write_page(output, title, [Section("Verdict", verdict), *sections], overwrite=overwrite, recipe=recipe)


def _recipe(inputs: Sequence[object], *options: object) -> str:
    """Return a hash of a report's paths and options, or "" unless its inputs are paths and the first is a flight."""
    if inputs[0] is None or any(given is not None and not paths_among(given) for given in inputs):
        return ""
    paths = [sorted(str(path.resolve()) for path in paths_among(given)) for given in inputs]
    return hashlib.sha256(ascii((paths, options)).encode()).hexdigest()


def _other_calibration(subject: str, result: xr.Dataset, tree: xr.DataTree | None) -> list[Block]:
    """Return a warning if `result` was made with a calibration other than the one in this report."""
    used = [each.get("calibration_id", {}) for each in result.attrs.get("calibrations") or [result.attrs]]
    if tree is None or any(all(tree.attrs[key] == value for key, value in one.items()) for one in used):
        return []
    return [Text(f"{subject} made with another calibration, of {used[0]['input']}.", "bad")]


def _calibration_verdict(fits: Sequence[Fit], chosen: Fit) -> list[Block]:
    """Return a banner that says whether the fits converged, with their warnings and notes."""
    failed = [fit for fit in fits if not fit["converged"]]
    doubtful = [fit for fit in fits if fit["warnings"]]
    if failed:
        banner = Text(f"The fit did not converge{at_fits(failed, fits)}. Do not use its numbers.", "bad")
    elif doubtful:
        banner = Text(f"The calibration converged, with warnings{at_fits(doubtful, fits)}.", "doubt")
    else:
        banner = Text(f"The calibration converged{at_fits(fits, fits)}, and no check found a fault.", "good")
    blocks: list[Block] = [replace(banner, items=_first(remarks(fits, "warnings")))]
    if notes := _first(remarks(fits, "notes")):
        blocks.append(Text("Notes on the calibration:", items=notes))
    if len(fits) > 1:
        at = at_wavelength(chosen["wavelength_nm"])
        blocks.append(Text(f"The details below are for the fit{at}. Choose another with --wavelength-nm."))
    return blocks


def _first(lines: list[str]) -> list[str]:
    """Shorten a long list of remarks, and say where the others are."""
    more = len(lines) - _MOST_REMARKS
    return lines if more <= 0 else [*lines[:_MOST_REMARKS], f"And {more} more, listed under Trends with wavelength."]


def _calibration_sections(
    tree: xr.DataTree, fits: Sequence[Fit], fit: Fit, truth: Mapping[str, float] | None, baseline: Baseline | None
) -> list[Section]:
    """Return the parameters, predictive checks and demodulation of `fit`, and the trends of all `fits`."""
    wavelength, at = fit["wavelength_nm"], at_wavelength(fit["wavelength_nm"])
    table = parameter_table(fit, truth)
    described = ReportTable(
        f"{table.caption}. CU is the calibration unit and Pol the polarimeter. Gain, dark level and noise "
        "are in the unit of the readings, but the noise of two beams is a share of their sum. Divergent "
        f"transitions: {fit['divergences']}.",
        ["Meaning", *table.header],
        [[parameter_style(name).label, *row] for name, row in zip(fit["parameters"], table.rows, strict=True)],
    )
    corner = Picture(
        f"The posterior{at} of each parameter and of each pair. A tilted ellipse shows two parameters that "
        "the states tell apart less well.",
        corner_figure(tree, wavelength, truth=truth, baseline=baseline),
    )
    checks = Picture(
        f"What the posterior predicts{at}, beside what was measured. Residuals should show no pattern, have "
        "an RMS near 1, and fall outside their interval about 6 times in 100.",
        predictive_figure(tree, wavelength),
    )
    sections = [
        Section("Parameters", [described, corner]),
        Section("Predictive checks", [checks]),
        Section("Demodulation", _demodulation(tree, wavelength, truth, baseline)),
    ]
    if len(fits) > 1:
        trends = Picture("Each parameter at each wavelength.", trend_figure(tree))
        rows = [[f"{one['wavelength_nm']:g}", " ".join(one["warnings"] + one["notes"])] for one in fits]
        tables = (
            wavelength_table(fits),
            ReportTable("Warnings and notes at every wavelength", ["nm", "Remarks"], rows),
        )
        sections.append(Section("Trends with wavelength", [trends, *(replace(t, folded=True) for t in tables)]))
    return sections


def _demodulation(
    tree: xr.DataTree, wavelength_nm: float | None, truth: Mapping[str, float] | None, baseline: Baseline | None
) -> list[Block]:
    """Return the figure and tables of the demodulation matrix, or the reason why there is no such matrix."""
    states = (baseline.pol_wp, baseline.pol_lp) if baseline else ()
    truth = truth if truth and "pol_retardance" in truth else None
    try:
        scheme = demodulation_posterior(tree, *states, wavelength_nm=wavelength_nm, truth=truth, force=True)
    except InputError as error:
        return [Text(str(error), "doubt")]
    angles = [f"{wp:.1f}°, {lp:.1f}°" for wp, lp in np.degrees([scheme["pol_wp"], scheme["pol_lp"]]).T]
    used = "the states that were measured" if baseline else "eight waveplate angles, 22.5° apart"
    return [
        Picture(
            f"The demodulation matrix D{at_wavelength(wavelength_nm)} for {used} (top), and the uncertainty "
            "of each entry (bottom).",
            demodulation_figure(scheme, truth=truth, baseline=baseline),
        ),
        efficiency_table(scheme),
        error_matrix_table(
            f"Cross-talk: D·M*, where M* is the {'true' if truth else 'posterior mean'} modulation matrix.", scheme
        ),
        replace(
            matrix_table(
                "The entries of D",
                scheme["demodulation"].transpose(..., "state", "stokes"),
                angles,
                ["Waveplate, analyser", *STOKES],
            ),
            folded=True,
        ),
    ]


def _provenance(tree: xr.DataTree) -> Text:
    """Return a list of the input, model, sampler and versions that the calibration was made from."""
    attrs, sizes = tree.attrs, tree["posterior"].sizes
    versions = ", ".join(f"{name} {number}" for name, number in json.loads(attrs["versions"]).items())
    facts = [
        f"Input: {attrs['input']}, {tree['constant_data'].sizes['row']} readings",
        f"SHA-256: {attrs['input_sha256'] or 'none'}",
        f"Model: {attrs['model']}",
        f"Sampler: {attrs['engine']}, {sizes['chain']} chains of {sizes['draw']} draws, seed {attrs['seed']}",
        f"Versions: {versions}",
    ]
    return Text("The calibration was made from:", items=facts)


def _maps_verdict(maps: xr.Dataset, flags: ReportTable) -> Text:
    """Return a banner that says how many pixels are unflagged, with the reduction's notes."""
    count, share = next(((row[1], row[2]) for row in flags.rows if row[0] == "none"), ("", ""))
    notes = maps.attrs["notes"]
    if not count:
        return Text("Every pixel of the field maps is flagged. See the flags under Field maps.", "bad", notes)
    text = f"In the field maps, {count} pixels ({share}) carry no flag."
    return Text(f"{text} Mind these notes.", "doubt", notes) if notes else Text(text, "good")
