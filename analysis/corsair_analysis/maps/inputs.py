"""Checking and opening the inputs of a reduction."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from ..cubes.opening import MatrixCube, open_cube
from ..detector.cube import Cube
from ..detector.geometry import Readout
from ..detector.observation import Recording, gather_corrections
from ..errors import InputError
from ..optics import SIGN_CONVENTION, Array
from ..readings import Observation
from ..runs.columns import on_sky, seconds, settings
from ..runs.flight import Paths, holds_runs, some_of
from ..runs.format import RUN_FORMAT
from ..runs.opening import FrameSelection, open_frames, sky_difference
from ..runs.periods import Moment, Period
from ..spectra.lines import choose_line, vacuum_excess_nm
from ..spectra.thresholds import MIN_PIXELS
from ..stokes.calibrations import Calibrations, DatedCalibration, dated_calibrations, with_common_angles
from ..stokes.demodulation import Optics
from ..stokes.interpolation import CalibrationSeries, calibration_attrs, calibration_series
from ..stokes.temperature import logged_temperature
from ..storage import StrPath, paths_among
from ..tables.spectrum import read_spectrum
from ..zeeman import Line
from .binning import Bins
from .corrections import steps_named
from .reference_fit import KnownSky
from .telescope import Telescope, telescope_matrices

Source = Paths | xr.Dataset
Image = StrPath | ArrayLike
_Function = TypeVar("_Function", bound=Callable[..., Any])

RUN_OPTIONS = ("cadence_s", "start", "end", "dark", "flat", "bad_pixels")


@dataclass(frozen=True)
class ReduceOptions:
    """The keywords that say how to reduce, which `reduce` documents."""

    line: str | None = None
    line_nm: float | None = None
    lande: float | None = None
    alignment: float = 1.0
    force: bool = False
    cadence_s: float | None = None
    start: Moment | None = None
    end: Moment | None = None
    dark: StrPath | None = None
    flat: Image | None = None
    bad_pixels: Image | None = None
    background: Paths | None = None
    fringe_nm: float | str | None = None
    telescope: Telescope | None = None
    skip: Sequence[str] = ()


def takes_reduce_options(function: _Function) -> _Function:
    """Show the keywords of `ReduceOptions` in the signature of a function that takes them as ``**options``."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [each.replace(kind=keyword) for each in inspect.signature(ReduceOptions).parameters.values()]
    vars(function)["__signature__"] = signature.replace(parameters=own + shared)
    return function


class Reduction(NamedTuple):
    """A reduction whose inputs have been checked and opened."""

    observation: Observation
    optics: Optics
    """The draws of the calibration, or of the first if there are several."""
    calibrations: CalibrationSeries | None
    line: Line
    known: KnownSky
    digest: str | None
    """A hash of all that a series depends on, but for its frames and calibrations. None if the frames may change."""
    bins: Bins | None = None

    @property
    def layout(self) -> xr.Dataset:
        """The coordinates and attributes of the products."""
        return self.bins.layout(self.observation.layout) if self.bins else self.observation.layout

    def binned(self, bins: Bins | None, *, spectra: bool) -> "Reduction":
        """Return this reduction with its light added up in bins, and with the choice of spectra in its digest."""
        digest = self.digest and tokenize(self.digest, bins and vars(bins), spectra)
        observation = self.observation
        if bins and isinstance(observation, MatrixCube):
            observation = observation.for_sums_of(bins.pattern)
        return self._replace(observation=observation, bins=bins, digest=digest)


def prepare(source: Source, calibration: Calibrations | None, options: ReduceOptions) -> Reduction:
    """Check and open the inputs, and record in the observation's layout how they will be reduced."""
    period, skip = Period.of(options.start, options.end), steps_named(options.skip)
    opened = _opened(source, period, has_calibration=calibration is not None)
    if isinstance(opened, MatrixCube) and options.line is None and options.line_nm is None:
        options = _with_stated_line(options, opened.dataset.attrs.get("line"))
    windows, medium = _windows(opened, options)
    line, chosen = choose_line(windows, options.line, options.line_nm, options.lande, options.alignment, medium)
    middle_nm = float(windows[chosen].mean())

    if isinstance(opened, MatrixCube):
        opened, calibrations = opened.near_line(line.wavelength_nm), [opened.calibration]
        optics = opened.in_place_of_plate(_optics(calibrations, options, middle_nm))
    elif calibration is None:
        raise InputError("The input is modulated by a waveplate, and needs a calibration. Give one with -c.")
    else:
        calibrations = dated_calibrations(calibration, middle_nm, options.force)
        dataset, calibrations = with_common_angles(
            opened.dataset if isinstance(opened, Cube) else opened, calibrations, options.force
        )
        opened = Cube(dataset) if isinstance(opened, Cube) else dataset
        optics = _optics(calibrations, options, middle_nm)
    known, disc_runs, table_notes = _backgrounds(options.background, medium)
    known = replace(known, fringe_nm=_fringe_nm(options.fringe_nm, windows[chosen]), skip=tuple(sorted(skip)))

    observation: Observation
    digest, draws = None, optics.draws["pol_retardance"].size
    if not isinstance(opened, Cube):
        readout, per_electron = Readout.all_of(opened)[chosen], optics.draws["nonlinearity_per_electron"]
        nonlinearity = float(per_electron.mean()) if per_electron.any() else None
        corrections = gather_corrections(
            opened, readout, nonlinearity, options.dark, disc_runs, options.flat, options.bad_pixels
        )
        observation = Recording(opened, readout, corrections, options.cadence_s, period)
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
    series, temperature_notes = _series(calibrations, observation, draws, skip)
    attrs["sign_convention"] = SIGN_CONVENTION
    attrs["notes"] += [*temperature_notes, *table_notes, *layout.attrs["notes"]]
    for name, value in (("source", source), ("calibration", calibration), ("telescope", options.telescope)):
        attrs[name] = some_of([path.absolute().name for path in paths_among(value)])
    layout.attrs |= attrs | {"draws": draws, "line": asdict(line), "software_version": version("corsair-polarimeter")}
    return Reduction(observation, optics, series, line, known, digest)


def _series(
    calibrations: Sequence[DatedCalibration], observation: Observation, draws: int, skip: frozenset[str]
) -> tuple[CalibrationSeries | None, list[str]]:
    """Return the series through the calibrations, with any temperature that is logged beside the runs, and notes."""
    layout = observation.layout
    if not isinstance(observation, Recording) or "plate_temperature" in skip:
        return calibration_series(calibrations, layout, draws, None), []
    folders = dict.fromkeys(run.absolute().parent for run in paths_among(observation.run.encoding.get("source")))
    record, notes = logged_temperature(folders)
    series = calibration_series(calibrations, layout, draws, record)
    if series and series.thermal:
        maps = range(layout.sizes.get("time", 1))
        notes += series.thermal.notes([seconds(observation.times(maps[k : k + 1])) for k in maps])
    elif record:
        notes.append("The calibration has no time, so plate_temperature_c was not used. Calibrate again with --time.")
    return series, notes


def _opened(source: Source, period: Period, *, has_calibration: bool) -> xr.Dataset | Cube:
    """Open runs as one dataset, or else open a cube."""
    if not isinstance(source, xr.Dataset) and len(paths := paths_among(source)) == 1 and not holds_runs(paths[0]):
        return open_cube(paths[0].absolute(), has_calibration)  # workers of a cluster have folders of their own
    if isinstance(source, xr.Dataset) and source.attrs.get("format") != RUN_FORMAT:
        return open_cube(source, has_calibration)
    return open_frames(source, FrameSelection(on_sky, sky_difference, period))


def _with_stated_line(options: ReduceOptions, stated: object) -> ReduceOptions:
    """Take the line from the attribute that our own products have, for whichever options are at their defaults."""
    if not isinstance(stated, dict) or stated.keys() != asdict(Line("", 1.0)).keys():
        return options
    which = {"line": stated["name"]} if stated["name"] else {"line_nm": stated["wavelength_nm"]}
    alignment = stated["alignment"] if options.alignment == 1 else options.alignment
    return replace(options, lande=options.lande or stated["lande"], alignment=alignment, **which)


def _windows(opened: xr.Dataset | Cube, options: ReduceOptions) -> tuple[list[Array], str]:
    """Return the wavelengths of each spectral window, and whether they are in air or in vacuum."""
    if isinstance(opened, Cube):
        if given := [name for name in RUN_OPTIONS if getattr(options, name) is not None]:
            raise InputError(f"The input is a cube, and only a run takes {', '.join(given)}. Leave that out.")
        _check_windows([opened.last_beam_nm], "the cube's wavelength_nm")
        return [opened.last_beam_nm], opened.layout.attrs["medium"]
    windows = [camera.wavelength_nm for camera in Readout.all_of(opened)]
    _check_windows(
        windows,
        "wavelength_start_nm and wavelength_step_nm in the bench's [geometry], which `import` takes from --config",
    )
    return windows, settings(opened, "geometry").get("medium", "air")


def _check_windows(windows: Sequence[Array], where: str) -> None:
    for window in windows:
        if not np.isfinite(window).all() or np.unique(window).size < max(window.size, MIN_PIXELS):
            raise InputError(f"Field maps need at least {MIN_PIXELS} distinct wavelengths. Check {where}.")


def _optics(calibrations: Sequence[DatedCalibration], options: ReduceOptions, wavelength_nm: float) -> Optics:
    """Pair the first calibration's draws with the telescope's, repeating each to the length of the longest input."""
    telescope, draws = options.telescope, calibrations[0].draws
    matrices = None if telescope is None else telescope_matrices(telescope, wavelength_nm, force=options.force)
    count = max(0 if matrices is None else len(matrices), *(each.draws["pol_retardance"].size for each in calibrations))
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


def _backgrounds(sources: Paths | None, medium: str) -> tuple[KnownSky, list[StrPath], list[str]]:
    """Read the tables among the sources, converted to `medium`. Return them, the runs, and the reader's notes."""
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources if sources is not None else ())
    if not all(isinstance(source, str | os.PathLike) for source in listed):
        raise InputError("A background is the path of a table or of a run, or flat. A cube may hold its own.")
    if "flat" in map(str, listed):
        if len(listed) > 1:
            raise InputError("--background flat says that the sky has no lines. Give it alone.")
        return KnownSky(is_flat=True), [], []
    tables, runs, notes = [], [], []
    for source in listed:
        if not Path(source).is_dir():
            wavelength_nm, intensity, its_medium, its_notes = read_spectrum(source)
            notes += its_notes
            towards_vacuum = (medium == "vacuum") - ((its_medium or medium) == "vacuum")
            tables.append((wavelength_nm + towards_vacuum * vacuum_excess_nm(wavelength_nm), intensity))
        else:
            runs.append(source)
    return KnownSky(tables), runs, notes
