"""What a reduction is given, checked once and brought to one form."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from ..detector.cube import Cube
from ..detector.geometry import Readout
from ..detector.observation import Recording, gather_corrections
from ..errors import InputError
from ..optics import Array
from ..readings import Observation
from ..runs.columns import on_sky, settings
from ..runs.flight import Paths, holds_runs, some_of
from ..runs.format import RUN_FORMAT
from ..runs.opening import FrameSelection, open_frames, sky_difference
from ..runs.periods import Moment, Period
from ..spectra.line_fit import MIN_PIXELS
from ..spectra.lines import choose_line, vacuum_excess_nm
from ..stokes.calibrations import Calibrations, dated_calibrations
from ..stokes.demodulation import Draws, Optics
from ..stokes.interpolation import Drift, calibration_attrs, drift_through
from ..storage import StrPath, open_store, paths_among
from ..tables.spectrum import read_spectrum
from ..zeeman import Line
from .reference_fit import Given
from .telescope import telescope_matrices

Source = Paths | xr.Dataset

RUN_OPTIONS = ("cadence_s", "start", "end", "dark", "flat", "bad_pixels")


class Options(TypedDict, total=False):
    """The keywords that `reduce` and `reduce_draws` share."""

    line: str | None
    line_nm: float | None
    lande: float | None
    alignment: float
    force: bool
    cadence_s: float | None
    start: Moment | None
    end: Moment | None
    dark: StrPath | None
    flat: StrPath | ArrayLike | None
    bad_pixels: StrPath | ArrayLike | None
    background: StrPath | Sequence[StrPath] | None
    fringe_nm: float | str | None
    telescope: StrPath | xr.Dataset | ArrayLike | None


class Job(NamedTuple):
    """A reduction that is ready to run.

    With a `drift`, `optics` are those of its first calibration. `digest` stands for all that a series depends on,
    but for its frames and its drift. It is None unless the frames can never change.
    """

    observation: Observation
    optics: Optics
    drift: Drift | None
    line: Line
    given: Given
    digest: str | None


def prepare(source: Source, calibration: Calibrations, options: Options) -> Job:
    """Check the inputs, and describe in the observation's layout how they will be reduced."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {', '.join(sorted(unknown))}")
    period = Period.of(options.get("start"), options.get("end"))
    opened = _opened(source, period)
    windows, medium = _windows(opened, options)
    named = options.get("line"), options.get("line_nm"), options.get("lande")
    line, chosen = choose_line(windows, *named, options.get("alignment", 1.0), medium)
    window, force = windows[chosen], options.get("force", False)

    calibrations = dated_calibrations(calibration, float(window.mean()), force)
    most_draws = max(each.draws["pol_retardance"].size for each in calibrations)
    optics = _optics(calibrations[0].draws, most_draws, options.get("telescope"), float(window.mean()), force)
    known, disc_runs = _backgrounds(options.get("background"), medium)
    known = replace(known, fringe_nm=_fringe_nm(options.get("fringe_nm"), window))

    observation: Observation
    digest, draws = None, optics.draws["pol_retardance"].size
    if not isinstance(opened, Cube):
        camera, per_electron = Readout.all_of(opened)[chosen], optics.draws["nonlinearity_per_electron"]
        images = options.get("flat"), options.get("bad_pixels")
        nonlinearity = float(per_electron.mean()) if per_electron.any() else None
        corrections = gather_corrections(opened, camera, nonlinearity, options.get("dark"), disc_runs, *images)
        observation = Recording(opened, camera, corrections, options.get("cadence_s"), period)
        if "time" in observation.layout.dims and paths_among(source) and corrections.are_sealed(opened):
            constants = opened.attrs["bench"], corrections.response, corrections.flat_is_given, asdict(line)
            axes = {name: axis.values for name, axis in observation.layout.coords.items() if "time" not in axis.dims}
            optical = dict(optics.draws), optics.telescope
            digest = tokenize(version("corsair-polarimeter"), constants, axes, optical, vars(known))
    elif disc_runs:
        raise InputError("The input is a cube, and only a run takes another run's disc frames. Give a table.")
    else:
        observation = opened

    layout = observation.layout
    attrs = calibration_attrs(calibrations, layout)
    attrs["notes"] += layout.attrs["notes"]
    for name, value in (("source", source), ("calibration", calibration), ("telescope", options.get("telescope"))):
        attrs[name] = some_of([path.absolute().name for path in paths_among(value)])
    layout.attrs |= attrs | {"draws": draws, "line": asdict(line), "software_version": version("corsair-polarimeter")}
    return Job(observation, optics, drift_through(calibrations, layout, draws), line, known, digest)


def _opened(source: Source, period: Period) -> xr.Dataset | Cube:
    """Runs as one dataset, or else a cube."""
    if not isinstance(source, xr.Dataset) and len(paths := paths_among(source)) == 1 and not holds_runs(paths[0]):
        return Cube(open_store(paths[0].absolute()))  # workers of a cluster have folders of their own
    if isinstance(source, xr.Dataset) and source.attrs.get("format") != RUN_FORMAT:
        return Cube(source)
    return open_frames(source, FrameSelection(on_sky, sky_difference, period))


def _windows(opened: xr.Dataset | Cube, options: Options) -> tuple[list[Array], str]:
    """The wavelengths of each spectral window, and their medium."""
    if isinstance(opened, Cube):
        if given := [name for name in RUN_OPTIONS if options.get(name) is not None]:
            raise InputError(f"The input is a cube, and only a run takes {', '.join(given)}. Leave that out.")
        _check_windows([opened.last_beam_nm], "the cube's wavelength_nm")
        return [opened.last_beam_nm], opened.layout.attrs["medium"]
    windows = [camera.wavelength_nm for camera in Readout.all_of(opened)]
    _check_windows(windows, "wavelength_start_nm and wavelength_step_nm in the bench's [geometry]")
    return windows, settings(opened, "geometry").get("medium", "air")


def _check_windows(windows: Sequence[Array], where: str) -> None:
    for window in windows:
        if not np.isfinite(window).all() or np.unique(window).size < max(window.size, MIN_PIXELS):
            raise InputError(f"Field maps need at least {MIN_PIXELS} distinct wavelengths. Check {where}.")


def _optics(draws: Draws, fewest: int, telescope: Any, wavelength_nm: float, force: bool) -> Optics:
    """With at least so many draws."""
    matrices = None if telescope is None else telescope_matrices(telescope, wavelength_nm, force=force)
    count = max(fewest, 0 if matrices is None else len(matrices))
    resized = {name: np.resize(values, count) for name, values in draws.items()}
    return Optics(resized, None if matrices is None else np.resize(matrices, (count, 4, 4)))


def _fringe_nm(given: object, window: Array) -> float | None:
    if given is None or str(given).strip().lower() == "auto":
        return None
    try:
        period = float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        period = np.nan
    if not 0 < period < np.inf:
        raise InputError(f"--fringe-nm is {given!r:.40}. Give the fringes' period in nm, or auto.")
    if window.size < MIN_PIXELS + 4:
        raise InputError(f"Fringes cannot be fitted to {window.size} wavelengths. Leave out --fringe-nm.")
    shortest, longest = 2 * np.ptp(window) / (window.size - 1), 4 * np.ptp(window)
    if not 0.999 * shortest <= period <= longest:
        raise InputError(
            f"These spectra can show periods of {shortest:.3g} to {longest:.3g} nm, not {period:g}. Check --fringe-nm."
        )
    return period


def _backgrounds(sources: StrPath | Sequence[StrPath] | None, medium: str) -> tuple[Given, list[StrPath]]:
    """The tables among the sources, with their wavelengths in `medium`, and the runs."""
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources if sources is not None else ())
    if not all(isinstance(source, str | os.PathLike) for source in listed):
        raise InputError("A background is the path of a table or of a run, or flat. A cube may hold its own.")
    if "flat" in map(str, listed):
        if len(listed) > 1:
            raise InputError("--background flat says that the sky has no lines. Give it alone.")
        return Given(is_flat=True), []
    tables, runs = [], []
    for source in listed:
        if not Path(source).is_dir():
            wavelength_nm, intensity, its_medium = read_spectrum(source)
            towards_vacuum = (medium == "vacuum") - ((its_medium or medium) == "vacuum")
            tables.append((wavelength_nm + towards_vacuum * vacuum_excess_nm(wavelength_nm), intensity))
        else:
            runs.append(source)
    return Given(tables), runs
