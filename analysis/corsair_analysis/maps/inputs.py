"""What a reduction is given, checked once and brought to one form."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration.posterior import draws_at, fit_index, summarize
from ..calibration.store import open_calibration
from ..errors import InputError
from ..outputs import StrPath
from ..runs import RUN_FORMAT, Camera, check_format, is_run, open_run, open_store, settings
from .cube import Cube, Observation
from .cycles import Moment
from .darks import Darks
from .demodulation import Draws
from .detector import pixel_response
from .lines import Line, choose_line
from .profiles import MIN_PIXELS
from .recording import Recording

Source = StrPath | xr.Dataset
Calibration = StrPath | xr.DataTree | Mapping[str, ArrayLike]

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


def calibration_draws(
    calibration: Calibration, wavelength_nm: float, force: bool = False
) -> tuple[Draws, dict[str, Any]]:
    """Every parameter's draws, and the attributes that tell products of the calibration."""
    attrs: dict[str, Any] = {
        "notes": ["Forced: the calibration's wavelength and convergence were not checked."] * force
    }
    given: Mapping[str, Any]
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
        if "pol_retardance" not in calibration:
            raise InputError("The draws lack pol_retardance. Give it, in radians.")
        given = {"angle_jitter": 0.0, "nonlinearity_per_electron": 0.0, **calibration}
    else:
        tree = open_calibration(calibration)
        given = draws_at(tree, wavelength_nm, force=force)
        fit = summarize(tree)["fits"][fit_index(tree, wavelength_nm, nearest=True)]
        attrs["notes"] += [f"Calibration: {warning}" for warning in fit["warnings"]]
        attrs["calibration_id"] = {key: tree.attrs[key] for key in ("input", "input_sha256", "model", "seed")}
    values = np.broadcast_arrays(*(np.ravel(value).astype(float) for value in given.values()))
    return dict(zip(given, values, strict=True)), attrs | {"draws": len(values[0])}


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
