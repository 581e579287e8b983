"""What a reduction is given, checked once and brought to one form."""

from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..outputs import StrPath
from ..runs.camera import Camera
from ..runs.cube import Cube
from ..runs.cycles import Moment
from ..runs.darks import Darks
from ..runs.detector import pixel_response
from ..runs.observation import Observation
from ..runs.opening import RUN_FORMAT, is_run, open_run, settings
from ..runs.recording import Recording
from ..stokes.demodulation import Draws
from ..stokes.draws import Calibration, calibration_draws
from ..stores import check_format, open_store
from .lines import Line, choose_line
from .profiles import MIN_PIXELS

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


class Job(NamedTuple):
    """A reduction that is ready to run."""

    observation: Observation
    draws: Draws
    line: Line


def _recording(run: xr.Dataset, draws: Draws, options: Options) -> Recording:
    shape = run["frames"].shape[1:]
    dark_run = run if (dark := options.get("dark")) is None else open_run(Path(dark).absolute())
    if settings(dark_run, "detector") != settings(run, "detector") or dark_run["frames"].shape[1:] != shape:
        raise InputError(f"{dark} was taken with other [detector] settings. Give darks of the same settings.")
    nonlinearity = draws["nonlinearity_per_electron"]
    return Recording(
        run,
        Darks(dark_run),
        pixel_response(options.get("flat"), options.get("bad_pixels"), shape),
        float(nonlinearity.mean()) if nonlinearity.any() else None,
        options.get("cadence_s"),
        options.get("start"),
        options.get("end"),
    )


def prepare(source: Source, calibration: Calibration, options: Options) -> Job:
    """Check the inputs, and describe in the observation's layout how they will be reduced."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {', '.join(sorted(unknown))}")
    if isinstance(source, xr.Dataset):
        dataset = source
    else:  # workers of a cluster have folders of their own, and need the whole path
        dataset = (open_run if is_run(source) else open_store)(Path(source).absolute())
    if dataset.attrs.get("format") == RUN_FORMAT:
        cube, where = None, "wavelength_start_nm and wavelength_step_nm in the bench's [geometry]"
        window = Camera.of(check_format(dataset, RUN_FORMAT, "The run")).wavelength_nm
    else:
        cube, where = Cube(dataset), "the cube's wavelength_nm"
        window = dataset["wavelength_nm"].values.astype(float)
        if given := [name for name in RUN_OPTIONS if options.get(name) is not None]:
            raise InputError(f"The input is a cube, and only a run takes {', '.join(given)}. Leave that out.")
    if not np.isfinite(window).all() or np.unique(window).size < max(window.size, MIN_PIXELS):
        raise InputError(f"Field maps need at least {MIN_PIXELS} distinct wavelengths. Check {where}.")

    named = options.get("line"), options.get("line_nm"), options.get("lande")
    line = choose_line(window, *named, options.get("alignment", 1.0))
    draws, attrs = calibration_draws(calibration, float(window.mean()), options.get("force", False))
    observation = cube or _recording(dataset, draws, options)
    attrs["notes"] += observation.layout.attrs["notes"]
    for name, value in (("source", source), ("calibration", calibration)):
        attrs[name] = Path(value).absolute().name if isinstance(value, str | Path) else ""
    observation.layout.attrs |= attrs | {"line": asdict(line), "software_version": version("corsair-polarimeter")}
    return Job(observation, draws, line)
