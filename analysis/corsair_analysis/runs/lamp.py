"""A run's frames of the lamp, as calibration readings."""

import hashlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array, Indices
from ..outputs import StrPath
from .camera import Camera, saturated_somewhere
from .opening import flagged, open_run, readback, same_exposure, settings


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
