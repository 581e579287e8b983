"""The steps of a measurement, from readings and a calibration to Stokes vectors or Mueller matrices."""

import math
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.calibrate import Progress, Source, table_source
from ..detector.lamp import has_darks, lights, run_measurements
from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, SIGN_CONVENTION, Array
from ..stokes.calibrations import Calibration
from ..storage import StrPath, check_output, paths_among
from ..tables import read_table
from .calibrated import CalibrationReader, Uncalibrated
from .diagnostics import misfit_warnings
from .nominal import NominalOptics
from .quantities import of_light, of_sample, statistics
from .results import as_dataset, save_measurement
from .series import Series, split_series
from .solve import solve


def measure(
    source: Source,
    calibration: Calibration | None = None,
    output: StrPath | None = None,
    *,
    mueller: bool = False,
    pol_retardance: float | None = None,
    pol_retardance_sd: float | None = None,
    pol_offset_sd: float | None = None,
    dark: float | None = None,
    force: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Measure the Stokes vector of a light, or the Mueller matrix of a sample, at every wavelength.

    Parameters
    ----------
    source
        A run, a folder of runs, or a list of either; a table file, a DataFrame or mapping of columns, or what
        `read_table` returns.
    calibration
        What `calibrate` returned, its path, or a mapping from parameters' names to their draws. Without one, a
        light is measured with nominal optics.
    output
        Where to write the result, if anywhere: a Zarr store, or a table if the name ends in ``.csv``.
    mueller
        Whether the readings are of a sample between the calibration unit and the polarimeter.
    pol_retardance
        In place of a calibration, the plate's nominal retardance in radians. An analyser with no plate needs neither.
    pol_retardance_sd, pol_offset_sd
        The tolerances of that retardance and of the plate's zero, as standard deviations in radians. The defaults are
        those of 3° and 1°.
    dark
        The reading with no light, if it is not the calibration's. With nominal optics the default is 0.
    force
        Accept a calibration that did not converge, take its nearest wavelength, and use as they are any angles that
        cannot be converted to its own.
    seed
        Of the draws of the noise.
    overwrite
        Replace `output` if it exists.
    progress
        Called with the number of wavelengths done, and their total.

    Returns
    -------
    xarray.Dataset
        Over ``wavelength_nm``. For light: ``stokes``, ``normalized_stokes``, ``dop``, ``dolp``, ``docp``,
        ``azimuth`` and ``ellipticity``. For a sample: ``mueller``, ``transmission``, ``retardance``,
        ``diattenuation``, ``depolarization`` and the axes, such as ``retardance_azimuth``. Each has ``_sd``, its
        parts ``_sd_cal`` and ``_sd_noise``, and the 94 % interval ``_low`` to ``_high``. Angles are radians.
        What cannot be had is NaN, and ``warnings`` says why.

    Examples
    --------
    Behind a quarter-wave plate at θ, light with no linear polarisation reads (I - V sin 2θ) / 2.

    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> angle = np.arange(0, 180, 11.25)
    >>> intensity = 500 + 100 * np.sin(np.radians(2 * angle)) + np.random.default_rng(0).normal(0, 0.1, 16)
    >>> readings = {"pol_wp_deg": angle, "intensity": intensity}
    >>> quarter_wave = {"pol_retardance": np.pi / 2, "pol_offset": 0.0}
    >>> stokes = corsair.measure(readings, quarter_wave)["stokes"].values[0]
    >>> [round(value) for value in stokes]
    [1000, 0, 0, -200]

    With a nominal plate in place of a calibration, its tolerance joins the error:

    >>> nominal = corsair.measure(readings, pol_retardance=np.pi / 2, pol_retardance_sd=np.radians(10))
    >>> round(nominal["docp"].item(), 2), nominal["docp_sd_cal"].item() > nominal["docp_sd_noise"].item()
    (0.2, True)
    """
    if not 0 <= seed < 2**32 or not (dark is None or math.isfinite(dark)):
        raise InputError("The seed must lie between 0 and 4294967295, and the dark level must be a finite number.")
    if output is not None:
        refusal = "is an input of this measurement, and is never replaced"
        check_output(output, overwrite=overwrite, inputs=(source, calibration), refusal=refusal)

    # Read the calibration and the readings, and sort the readings into one series for each wavelength.
    calibrated: CalibrationReader | NominalOptics
    if calibration is None and mueller:
        raise InputError("A Mueller matrix needs a calibration on air. Make one with `corsair calibrate`, and give -c.")
    if calibration is None:
        calibrated = NominalOptics(pol_retardance, pol_retardance_sd, pol_offset_sd, dark or 0.0, seed)
    elif (pol_retardance, pol_retardance_sd, pol_offset_sd) != (None, None, None):
        raise InputError("A calibration gives the plate's retardance and zero. Give it or nominal values, not both.")
    else:
        calibrated = CalibrationReader(calibration, mueller=mueller, force=force, seed=seed)
    table, has_own_darks = _read(source, mueller)
    table = calibrated.converted(table)
    if dark is None and has_own_darks and not mueller:
        dark = 0.0  # the calibration's remaining dark level is its lamp's stray light, which is absent here
    spectrum = split_series(table)

    # Measure each wavelength on its own. `_measure_series` lists the steps.
    kind, results, gaps = "mueller" if mueller else "stokes", [], []
    for series in spectrum:
        try:
            result = _measure_series(series, calibrated, mueller, dark, seed)
        except InputError as error:
            if len(spectrum) == 1:
                raise
            if not isinstance(error, Uncalibrated):
                raise InputError(f"At {series.wavelength_nm:g} nm: {error}") from None
            gaps.append(f"At {series.wavelength_nm:g} nm: {error}")
            result = _unmeasured(series, kind, f"Nothing was measured, and all values are NaN. {error}")
        result["warnings"] = "\n".join([*table.warnings, *result["warnings"]])
        result["notes"] = "\n".join([*table.notes, *series.notes, *result["notes"]])
        results.append(result)
        if progress:
            progress(len(results), len(spectrum))
    if len(gaps) == len(spectrum):
        raise InputError(gaps[0])
    attrs = {"input": table.source, "input_sha256": table.sha256, "seed": seed, **calibrated.attrs}
    attrs |= {"version": version("corsair-polarimeter"), "sign_convention": SIGN_CONVENTION}
    measurement = as_dataset(kind, results, attrs)
    if output is not None:
        save_measurement(measurement, output, overwrite=overwrite)
    return measurement


def _read(source: Source, mueller: bool) -> tuple[Measurements, bool]:
    """Return the readings, and whether they come from runs whose own dark frames were subtracted."""
    if isinstance(source, Measurements):
        return source, False
    paths = paths_among(source)
    if not paths or not all(path.is_dir() for path in paths):
        return read_table(table_source(source), unit_optional=not mueller), False
    held = lights(paths)
    preferred = ("sample", "lamp") if mueller else ("sky", "sample", "lamp")
    light = next((light for light in preferred if light in held), None)
    if light is None:
        needed = "through a sample or the calibration unit. Drop --mueller, or run" if mueller else "of light. Run"
        raise InputError(f"{', '.join(map(str, paths))} has no frames {needed} a plan such as plans/sample.toml.")
    return run_measurements(paths, light=light), has_darks(paths)


def _check_kind(series: Series, mueller: bool) -> None:
    """Refuse a Mueller matrix if the calibration unit never changes, and a Stokes vector if it does."""
    unit = series.angles[0, :, :2]
    changes = series.moving[:2] | (np.isnan(unit).any(axis=0) & np.isfinite(unit).any(axis=0))
    turning = [ELEMENTS[element] for element in np.flatnonzero(changes)]
    if turning and not mueller:
        raise InputError(
            f"The calibration unit turns ({', '.join(turning)}), so these readings are of a sample, not of one light. "
            "Pass --mueller for its Mueller matrix, or keep the rows of one state with --where."
        )
    if mueller and not turning:
        raise InputError(
            "The calibration unit never turns: too few distinct angles for a Mueller matrix. Turn cu_wp too, or drop "
            "--mueller for the Stokes vector of this light."
        )


def _measure_series(
    series: Series, calibrated: CalibrationReader | NominalOptics, mueller: bool, dark: float | None, seed: int
) -> dict[str, Any]:
    """Measure one wavelength, and return the values of its variables by name."""
    _check_kind(series, mueller)
    # 1. Take the instrument at this wavelength from the calibration, and check it on its own air.
    instrument, model_error, setup_warnings, notes = calibrated.setup(series)
    if dark is not None:
        instrument = instrument.given(dark=dark)
    # 2. Solve for the Stokes vector or Mueller matrix, with draws of the noise and of the calibration.
    draws, determinacy, residuals, fits = solve(instrument, series, mueller, seed)
    # 3. Derive the degrees of polarisation, or the Lu–Chipman factors, for each draw.
    known = determinacy.known
    if mueller:
        derived = of_sample(_widened(draws, model_error, seed), instrument.values["gain"], known)
    else:
        derived = of_light(draws, known, is_nominal=isinstance(calibrated, NominalOptics))
    # 4. Test the residuals, and summarise the draws.
    misfits = misfit_warnings(series, residuals, fits, instrument.noise_at(residuals.light))
    return {
        "wavelength_nm": series.wavelength_nm,
        "warnings": [*determinacy.warnings, *misfits, *derived.warnings, *setup_warnings],
        "notes": notes,
        "physical": derived.physical,
        **statistics("mueller" if mueller else "stokes", derived.draws, known),
    }


def _unmeasured(series: Series, kind: str, warning: str) -> dict[str, Any]:
    """Return the variables of a wavelength at which nothing could be measured."""
    nothing = statistics(kind, {}, np.zeros(16 if kind == "mueller" else 4, dtype=bool))
    return {"wavelength_nm": series.wavelength_nm, "warnings": [warning], "notes": [], "physical": True, **nothing}


def _widened(draws: Array, model_error: float, seed: int) -> Array:
    """Add a normal error with the sd `model_error` × m00 to the other 15 entries of matrices (16, part, draw).

    The draws are changed in place. The error counts as part of the calibration's.
    """
    if model_error:
        errors = np.random.default_rng([seed, 4]).standard_normal((15, 1, draws.shape[-1]))
        draws[1:, :2] += model_error * draws[0, :2] * (errors - errors.mean(axis=-1, keepdims=True))
    return draws
