"""Reading the runs that the daemon records, with plain xarray."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .measurements import Measurements
from .optics import ELEMENTS, Array
from .outputs import StrPath

RUN_FORMAT = "corsair-run"
BATCH_PIXELS = 2**22  # frames are read this many pixels at a time
SATURATION = 0.99  # of full scale, where the camera's driver flags a frame: many sensors clip a little below it

Indices = NDArray[np.intp]


def is_run(path: StrPath) -> bool:
    """Whether `path` is a store that the daemon recorded."""
    try:
        return bool(json.loads(Path(path, "zarr.json").read_bytes())["attributes"]["format"] == RUN_FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def open_store(path: StrPath) -> xr.Dataset:
    """Open a Zarr store lazily, without Dask: a long run has too many chunks for one task each."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    for consolidated in (True, False):
        try:
            return xr.open_dataset(path, engine="zarr", consolidated=consolidated, decode_timedelta=False, cache=False)
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = error
    raise InputError(f"{path} is not a Zarr store that xarray can read ({cause}). Check the path.")


def check_format(store: xr.Dataset, name: str, where: object) -> xr.Dataset:
    """Refuse a store of another format than `name`, or of a later version."""
    if store.attrs.get("format") != name:
        raise InputError(f"{where} is not a {name} store. Check the path.")
    if (version := store.attrs.get("format_version")) != 1:
        raise InputError(f"{where} has format version {version}, not 1. Upgrade corsair-polarimeter.")
    return store


def open_run(path: StrPath) -> xr.Dataset:
    """Open a recorded run, finished or still growing. Frames are read only when they are used.

    Parameters
    ----------
    path
        The run's ``.zarr`` folder.

    Returns
    -------
    xarray.Dataset
        ``frames(frame, row, column)`` in raw counts, with times, angles and flags for each frame.
    """
    run = check_format(open_store(path), RUN_FORMAT, path)
    # Zarr reads an absent file as zeros. The recorder, known by its shards, leaves none out.
    for name, variable in run.variables.items() if run["frames"].encoding.get("shards") else ():
        per_file = (variable.encoding["shards"] or variable.encoding["chunks"])[0]
        files = sum(file.is_file() for file in Path(path, str(name)).rglob("*")) - 1  # less its metadata
        if files * per_file < run.sizes["frame"]:
            raise InputError(f"{path} lacks some files of {name}. Copy it again, or run corsair verify.")
    return run


def flagged(dataset: xr.Dataset, meaning: str) -> NDArray[np.bool_]:
    """Where one of the CF flags in ``dataset.flags`` is set."""
    flags = dataset["flags"]
    masks = dict(zip(flags.attrs["flag_meanings"].split(), flags.attrs["flag_masks"], strict=True))
    return np.asarray(flags.values & int(masks[meaning]) != 0)


def readback(run: xr.Dataset, element: str) -> Array:
    """The angle in radians at which an element stood in each frame."""
    return np.asarray(np.radians(run[f"{element}_readback_deg"].values), dtype=float)


def same_exposure(first: ArrayLike, second: float) -> NDArray[np.bool_]:
    """Whether exposure times are near enough to share a dark."""
    return np.isclose(first, second, rtol=1e-3, atol=0)


def settings(run: xr.Dataset, table: str, file: str = "bench") -> dict[str, Any]:
    """The keys that are set in one table of the run's bench or plan."""
    return {key: value for key, value in (run.attrs[file].get(table) or {}).items() if value is not None}


def _saturation_count(run: xr.Dataset) -> float | None:
    """The count at which a pixel saturates, if the bench file tells."""
    detector = settings(run, "detector")
    limits = [detector["saturation_count"]] if "saturation_count" in detector else []
    if detector.get("driver") == "usb3vision" and (bits := re.search(r"\d+", detector["pixel_format"])):
        limits.append(SATURATION * (2 ** int(bits[0]) - 1))
    return min(limits, default=None)


def saturated_somewhere(run: xr.Dataset) -> NDArray[np.bool_]:
    """The frames that the detector called saturated, unless their counts show which pixels are."""
    counts_show = _saturation_count(run) is not None and run["frames"].dtype.kind in "iu"
    return flagged(run, "saturated") & (not counts_show)


@dataclass(frozen=True)
class Camera:
    """How a run's counts become photo-electrons, and which columns (slit, wavelength) hold spectra."""

    electrons_per_count: float
    read_noise_e: float
    saturation_count: float
    columns: Indices
    wavelength_nm: Array

    @classmethod
    def of(cls, run: xr.Dataset) -> "Camera":
        detector, geometry = settings(run, "detector"), settings(run, "geometry")
        dtype, width = run["frames"].dtype, run.sizes["column"]
        pixels = np.arange(geometry.get("spectral_pixels", width))
        columns = np.add.outer(geometry.get("slit_columns") or [0], pixels)
        if columns.max() >= width:
            raise InputError(f"The run's [geometry] puts a slit beyond its {width} columns. Mend the bench.")
        limit = min(_saturation_count(run) or np.inf, np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)
        start_nm = geometry.get("wavelength_start_nm", detector.get("wavelength_nm", np.nan))  # or a power meter's
        return cls(
            detector.get("electrons_per_count", 1.0),
            detector.get("read_noise_e", 0.0),
            limit,
            columns,
            start_nm + geometry.get("wavelength_step_nm", 0.0) * pixels,
        )

    def read(self, frames: xr.Variable, indices: Indices) -> Iterator[Array]:
        """Photo-electrons (frame, row, slit, wavelength), a batch at a time; +inf where saturated."""
        size = max(1, BATCH_PIXELS // (frames.shape[1] * frames.shape[2]))
        for start in range(0, len(indices), size):
            batch = indices[start : start + size]
            consecutive = (np.diff(batch) == 1).all()
            try:
                counts = frames[slice(batch[0], batch[-1] + 1) if consecutive else batch].values
            except (ValueError, RuntimeError) as error:
                raise InputError(
                    f"Frames {batch[0]} to {batch[-1]} cannot be read ({error}). Run corsair verify."
                ) from error
            counts = counts.take(self.columns, axis=-1)
            electrons = counts * float(self.electrons_per_count)
            electrons[counts >= self.saturation_count] = np.inf
            yield electrons


def run_measurements(path: StrPath) -> Measurements:
    """The calibration readings of a run: for each frame with the calibration unit in the beam, the mean
    dark-subtracted photo-electrons per pixel over the slits, at the angles that were read back."""
    run = open_run(path)
    camera, dark, exposure = Camera.of(run), flagged(run, "dark"), run["exposure_s"].values
    # A power meter's reading is a mean power, which does not grow with the exposure.
    counts_electrons = settings(run, "detector").get("driver") != "pm100"
    exposure = exposure if counts_electrons else np.ones_like(exposure)
    lit = np.flatnonzero(flagged(run, "cu_in") & ~dark)
    if not lit.size:
        raise InputError(f"{path} has no frames with the calibration unit in the beam. Run a calibration plan.")
    notes = []

    def means(indices: Indices, pixels: NDArray[np.bool_]) -> Array:
        batches = camera.read(run["frames"].variable, indices)
        return np.concatenate([batch[:, pixels].mean(axis=1) for batch in batches])

    # A pixel that is saturated in every frame is stuck, and must not cost all the frames.
    sample = np.concatenate([lit[:: max(1, len(lit) // 16)], np.flatnonzero(dark)[:1]])
    batches = camera.read(run["frames"].variable, sample)
    working = np.any([np.isfinite(batch).any(axis=0) for batch in batches], axis=0)
    intensity = means(lit, working) if working.any() else np.full(lit.size, np.inf)
    usable = np.isfinite(intensity) & ~saturated_somewhere(run)[lit]
    if not usable.any():
        raise InputError(f"Every calibration frame of {path} is saturated. Shorten the exposure.")
    if not working.all():
        notes.append(f"{(~working).sum()} pixels are stuck at saturation, and were left out.")
    if not usable.all():
        notes.append(f"{(~usable).sum()} of {lit.size} frames are saturated, and were left out.")
    lit, intensity = lit[usable], intensity[usable]

    times = np.unique(exposure[lit])
    for time in times:
        darks = np.flatnonzero(dark & same_exposure(exposure, time))
        levels = means(darks, working) if darks.size else np.empty(0)
        if np.isfinite(levels).any():
            intensity[exposure[lit] == time] -= levels[np.isfinite(levels)].mean()
        elif times.size > 1:
            raise InputError(
                f"{path} mixes exposure times and has no dark of {time:g} s, so its frames cannot be put on "
                "one scale. Record darks at each exposure time."
            )
        else:
            notes.append("The run has no dark of its frames' exposure time, so none was subtracted.")
    if times.size > 1:
        intensity *= times[-1] / exposure[lit]
        notes.append(f"Frames of {times.size} exposure times were scaled to {times[-1]:g} s.")

    angles = np.stack([readback(run, element)[lit] for element in ELEMENTS], axis=-1)
    return Measurements(
        angles=angles,
        intensity=intensity,
        wavelength_nm=np.full(lit.size, camera.wavelength_nm.mean()),
        step=run["step"].values[lit].astype(np.int64),
        row=lit.astype(np.int64),
        source=Path(path).absolute().name,
        sha256=hashlib.sha256(angles.tobytes() + intensity.tobytes()).hexdigest(),
        unit="electron" if counts_electrons and times.size == 1 else "",  # scaling hides non-linearity
        notes=tuple(notes),
    )
