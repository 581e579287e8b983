"""What a reduction is given, checked once and brought to one form."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration.posterior import draws_at, fit_index, summarize
from ..calibration.store import open_calibration
from ..errors import InputError
from ..optics import Array
from ..outputs import StrPath
from ..runs import RUN_FORMAT, Camera, check_format, open_run, open_store
from .cube import Cube, Observation
from .darks import Darks
from .demodulation import Draws
from .detector import pixel_response
from .lines import Line, choose_line
from .profiles import MIN_PIXELS
from .recording import Moment, Recording

Source = StrPath | xr.Dataset
Calibration = StrPath | xr.DataTree | Mapping[str, ArrayLike]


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


def _window(source: xr.Dataset, is_run: bool) -> Array:
    window = Camera.of(source).wavelength_nm if is_run else np.asarray(source["wavelength_nm"], dtype=float)
    if not np.isfinite(window).all() or np.unique(window).size < max(window.size, MIN_PIXELS):
        where = (
            "wavelength_start_nm and wavelength_step_nm in the bench's [geometry]"
            if is_run
            else "wavelength_nm"
        )
        raise InputError(
            f"Field maps need spectra of at least {MIN_PIXELS} distinct wavelengths. Check {where}."
        )
    return window


def calibration_draws(
    calibration: Calibration, wavelength_nm: float, force: bool = False
) -> tuple[Draws, list[str]]:
    """Every parameter's draws, and what the calibration warns of."""
    given: Mapping[str, Any]
    notes = ["Forced: the calibration's wavelength and convergence were not checked."] * force
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
        given = {"angle_jitter": 0.0, "nonlinearity_per_electron": 0.0, **calibration}
    else:
        tree = open_calibration(calibration)
        given = draws_at(tree, wavelength_nm, force=force)
        fit = summarize(tree)["fits"][fit_index(tree, wavelength_nm, nearest=True)]
        notes += [f"Calibration: {warning}" for warning in fit["warnings"]]
    values = np.broadcast_arrays(*(np.ravel(value).astype(float) for value in given.values()))
    return dict(zip(given, values, strict=True)), notes


def _recording(run: xr.Dataset, draws: Draws, options: Options) -> Recording:
    dark_run = run if (dark := options.get("dark")) is None else open_run(Path(dark).absolute())
    if (
        dark_run["frames"].shape[1:] != run["frames"].shape[1:]
        or dark_run.attrs["bench"]["detector"] != run.attrs["bench"]["detector"]
    ):
        raise InputError(f"{dark} was taken with other [detector] settings. Give darks of the same settings.")
    nonlinearity = draws["nonlinearity_per_electron"]
    return Recording(
        run,
        Darks(dark_run),
        pixel_response(options.get("flat"), options.get("bad_pixels"), run["frames"].shape[1:]),
        float(nonlinearity.mean()) if nonlinearity.any() else None,
        options.get("cadence_s"),
        options.get("start"),
        options.get("end"),
    )


def prepare(source: Source, calibration: Calibration, options: Options) -> tuple[Observation, Draws, Line]:
    """Check the inputs, and describe in the observation's layout how they will be reduced."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword arguments: {', '.join(sorted(unknown))}")
    # Workers of a cluster have folders of their own, and need the whole path.
    dataset = source if isinstance(source, xr.Dataset) else open_store(Path(source).absolute())
    cube = None if dataset.attrs.get("format") == RUN_FORMAT else Cube(dataset)
    if cube is None:
        check_format(dataset, RUN_FORMAT, "The run")
    elif given := [
        k for k in ("cadence_s", "start", "end", "dark", "flat", "bad_pixels") if options.get(k) is not None
    ]:
        raise InputError(f"The input is a cube, and only a run takes {', '.join(given)}. Leave that out.")

    window, force = _window(dataset, cube is None), options.get("force", False)
    line = choose_line(
        window,
        options.get("line"),
        options.get("line_nm"),
        options.get("lande"),
        options.get("alignment", 1.0),
    )
    draws, notes = calibration_draws(calibration, float(window.mean()), force)
    observation = cube or _recording(dataset, draws, options)
    attrs = observation.layout.attrs
    attrs["notes"] += notes
    for name, value in (("source", source), ("calibration", calibration)):
        attrs[name] = Path(value).absolute().name if isinstance(value, str | Path) else ""
    attrs |= {
        "line": asdict(line),
        "draws": len(draws["pol_retardance"]),
        "software_version": version("corsair-polarimeter"),
    }
    return observation, draws, line
