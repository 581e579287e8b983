"""What a reduction is given, checked once and brought to one form."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array
from ..outputs import StrPath
from ..runs.camera import Camera
from ..runs.cube import Cube
from ..runs.cycles import Moment
from ..runs.darks import Darks
from ..runs.disc import Spectrum, common_spectrum, disc_frames, read_disc
from ..runs.flats import pixel_response
from ..runs.observation import Observation
from ..runs.opening import NEWEST_VERSION, RUN_FORMAT, is_run, open_run, settings
from ..runs.recording import Recording
from ..stokes.demodulation import Draws, Optics
from ..stokes.draws import Calibration, calibration_draws
from ..stokes.telescope import telescope_matrices
from ..stores import check_format, open_store
from ..tables.spectrum import read_spectrum
from .lines import Line, choose_line, vacuum_excess_nm
from .profiles import MIN_PIXELS
from .survey import Given

Source = StrPath | xr.Dataset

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
    """A reduction that is ready to run."""

    observation: Observation
    optics: Optics
    line: Line
    given: Given


def prepare(source: Source, calibration: Calibration, options: Options) -> Job:
    """Check the inputs, and describe in the observation's layout how they will be reduced."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {', '.join(sorted(unknown))}")
    if isinstance(source, xr.Dataset):
        dataset = source
    else:  # workers of a cluster have folders of their own, and need the whole path
        dataset = (open_run if is_run(source) else open_store)(Path(source).absolute())
    cube = None if dataset.attrs.get("format") == RUN_FORMAT else Cube(dataset)
    if cube is None:
        cameras = Camera.all_of(check_format(dataset, RUN_FORMAT, "The run", NEWEST_VERSION))
        windows, medium = (
            [camera.wavelength_nm for camera in cameras],
            settings(dataset, "geometry").get("medium", "air"),
        )
        _check_windows(windows, "wavelength_start_nm and wavelength_step_nm in the bench's [geometry]")
    else:
        if given := [name for name in RUN_OPTIONS if options.get(name) is not None]:
            raise InputError(f"The input is a cube, and only a run takes {', '.join(given)}. Leave that out.")
        windows, medium = [cube.last_beam_nm], cube.layout.attrs["medium"]
        _check_windows(windows, "the cube's wavelength_nm")

    named = options.get("line"), options.get("line_nm"), options.get("lande")
    line, chosen = choose_line(windows, *named, options.get("alignment", 1.0), medium)
    window, force = windows[chosen], options.get("force", False)
    draws, attrs = calibration_draws(calibration, float(window.mean()), force)
    known, disc_runs = _backgrounds(options.get("background"), medium)
    observation: Observation
    if cube is None:
        observation, seen = _recording(dataset, chosen, draws, disc_runs, options)
    elif disc_runs:
        raise InputError("The input is a cube, and only a run takes another run's disc frames. Give a table.")
    else:
        observation, seen = cube, _cube_background(dataset)
    known = replace(known, seen=() if known.is_flat else seen, fringe_nm=_fringe_nm(options.get("fringe_nm"), window))

    attrs["notes"] += observation.layout.attrs["notes"]
    for name, value in (("source", source), ("calibration", calibration), ("telescope", options.get("telescope"))):
        attrs[name] = Path(value).absolute().name if isinstance(value, str | Path) else ""
    optics = _optics(draws, options.get("telescope"), float(window.mean()), force)
    attrs |= {"draws": optics.draws["pol_retardance"].size, "line": asdict(line)}
    observation.layout.attrs |= attrs | {"software_version": version("corsair-polarimeter")}
    return Job(observation, optics, line, known)


def _check_windows(windows: Sequence[Array], where: str) -> None:
    for window in windows:
        if not np.isfinite(window).all() or np.unique(window).size < max(window.size, MIN_PIXELS):
            raise InputError(f"Field maps need at least {MIN_PIXELS} distinct wavelengths. Check {where}.")


def _optics(draws: Draws, telescope: Any, wavelength_nm: float, force: bool) -> Optics:
    if telescope is None:
        return Optics(draws)
    matrices = telescope_matrices(telescope, wavelength_nm, force=force)
    count = max(len(matrices), draws["pol_retardance"].size)
    return Optics(
        {name: np.resize(values, count) for name, values in draws.items()}, np.resize(matrices, (count, 4, 4))
    )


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


def _backgrounds(sources: StrPath | Sequence[StrPath] | None, medium: str) -> tuple[Given, list[xr.Dataset]]:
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
        elif disc_frames(run := open_run(Path(source).absolute())).size:
            runs.append(run)
        else:
            raise InputError(f'{source} has no disc frames. Record some with a step of kind = "disc".')
    return Given(tables), runs


def _cube_background(cube: xr.Dataset) -> tuple[Spectrum, ...]:
    if (given := cube.variables.get("background")) is None:
        return ()
    if set(given.dims) not in ({"wavelength"}, {"y", "wavelength"}) or given.dtype.kind not in "iuf":
        raise InputError("The cube's background must be numbers, by wavelength or by y and wavelength.")
    seen = given.transpose(..., "wavelength").values.astype(float).reshape(-1, 1, cube.sizes["wavelength"])
    if not np.isfinite(seen).all() or seen.max() <= 0:
        raise InputError("The cube's background must be finite, and hold some light. Mend it, or drop it.")
    return (Spectrum(seen, common_spectrum(seen)[0].smile),)


def _same_detector(other: xr.Dataset, run: xr.Dataset, name: object, what: str) -> None:
    ours, theirs = settings(run, "detector"), settings(other, "detector")
    # A later release may store more keys, with their defaults.
    differing = [key for key in ours.keys() | theirs.keys() if (ours.get(key) or None) != (theirs.get(key) or None)]
    if differing or other["frames"].shape[1:] != run["frames"].shape[1:]:
        raise InputError(f"{name} was taken with other [detector] settings. Give {what} of the same settings.")


def _recording(
    run: xr.Dataset, window: int, draws: Draws, disc_runs: Sequence[xr.Dataset], options: Options
) -> tuple[Recording, tuple[Spectrum, ...]]:
    """The observation, and the spectrum of its disc frames. Of several runs of those, the nearest in time serves."""
    camera = Camera.all_of(run)[window]
    dark_run = run if (dark := options.get("dark")) is None else open_run(Path(dark).absolute())
    _same_detector(dark_run, run, dark, "darks")
    per_electron = draws["nonlinearity_per_electron"]
    nonlinearity = float(per_electron.mean()) if per_electron.any() else None
    flat, shape = options.get("flat"), run["frames"].shape[1:]
    response = pixel_response(flat, options.get("bad_pixels"), shape)[:, camera.columns]
    seen: tuple[Spectrum, ...] = ()

    darks = Darks(dark_run)
    if candidates := disc_runs or ([run] if disc_frames(run).size else []):
        disc = min(candidates, key=lambda each: abs(each["time_utc"].values[0] - run["time_utc"].values[0]))
        _same_detector(disc, run, "The background", "disc frames")
        if not any(np.array_equal(camera.columns, other.columns) for other in Camera.all_of(disc)):
            raise InputError("The background was taken with another [geometry]. Give disc frames of the same.")
        its_darks = Darks(disc)
        if not all(map(its_darks.match, np.unique(disc["exposure_s"].values[disc_frames(disc)]))):
            its_darks = darks
        seen, measured = read_disc(disc, camera, its_darks, nonlinearity, response)
        # A flat that is given outranks the disc's, which still tells of bad pixels.
        response = response * (measured if flat is None else np.where(np.isnan(measured), np.nan, 1))
    times = options.get("cadence_s"), options.get("start"), options.get("end")
    return Recording(run, camera, darks, response, nonlinearity, *times), seen
