"""A run's frames as one reading each: of the lamp, of the lamp through a sample, or of the sky."""

import hashlib
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array, Indices
from ..outputs import StrPath
from .camera import Camera, saturated_somewhere
from .opening import flagged, open_run, readback, same_exposure, settings, turned
from .zones import Zones

Light = Literal["lamp", "sample", "sky"]

_LACKING = {
    "lamp": "with the calibration unit in the beam. Run a calibration plan.",
    "sample": "of a sample. Run a plan whose steps have sample = true.",
    "sky": "with the calibration unit out of the beam. Run a plan with a modulate step.",
}


def _lit(run: xr.Dataset) -> dict[Light, Indices]:
    bright = ~flagged(run, "dark") & ~flagged(run, "disc")
    unit_in, sample = flagged(run, "cu_in"), flagged(run, "sample")
    return {
        "lamp": np.flatnonzero(bright & unit_in & ~sample),
        "sample": np.flatnonzero(bright & sample),
        "sky": np.flatnonzero(bright & ~unit_in),
    }


def lights(path: StrPath) -> list[Light]:
    """The lights of which a run holds frames."""
    return [light for light, frames in _lit(open_run(path)).items() if frames.size]


def run_measurements(path: StrPath, light: Light = "lamp") -> Measurements:
    """For each frame of this light, window and beam: the mean dark-subtracted photo-electrons per pixel over the
    slits, at the angles that were read back."""
    run = open_run(path)
    lit = _lit(run)[light]
    if not lit.size:
        raise InputError(f"{path} has no frames {_LACKING[light]}")
    # A power meter's reading is a mean power, which does not grow with the exposure.
    counts_electrons = settings(run, "detector").get("driver") != "pm100"
    exposure = run["exposure_s"].values if counts_electrons else np.ones(run.sizes["frame"])

    notes: list[str] = []
    warnings: list[str] = []
    frames, beam_deg, intensity, wavelength_nm = [], [], [], []
    for camera in Camera.all_of(run):
        zones = Zones(_working_pixels(run, camera, lit, notes))
        usable, means = _zone_means(run, camera, zones, lit, exposure, path, notes)
        if light == "lamp":
            warnings += zones.differences(means, float(camera.wavelength_nm.mean()))
        frames.append(np.repeat(usable, len(camera.beams)))
        beam_deg.append(np.tile([window.beam_deg for window in camera.beams], usable.size))
        intensity.append(zones.whole(means).ravel())
        wavelength_nm.append(np.full(frames[-1].size, camera.wavelength_nm.mean()))

    frame, readings = np.concatenate(frames), np.concatenate(intensity)
    angles = np.stack([readback(run, element)[frame] for element in ELEMENTS], axis=-1)
    angles[:, 3] += np.radians(np.concatenate(beam_deg))
    if light == "sky":
        angles[:, :2] = np.nan  # out of the beam
    sweep = turned(run, "pol_wp_sweep_deg")[frame]
    return Measurements(
        angles=angles,
        intensity=readings,
        wavelength_nm=np.concatenate(wavelength_nm),
        step=run["step"].values[frame].astype(np.int64),
        row=frame.astype(np.int64),
        source=Path(path).absolute().name,
        sha256=hashlib.sha256(angles.tobytes() + readings.tobytes()).hexdigest(),
        unit="electron" if counts_electrons and not np.ptp(exposure[frame]) else "",  # scaling hides non-linearity
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
        sweep=sweep if sweep.any() else None,
        rate=sweep / run["exposure_s"].values[frame] if sweep.any() else None,
    )


def _working_pixels(run: xr.Dataset, camera: Camera, lit: Indices, notes: list[str]) -> NDArray[np.bool_]:
    """A pixel that is saturated in every frame is stuck, and must not cost all the frames."""
    sample = np.concatenate([lit[:: max(1, len(lit) // 16)], np.flatnonzero(flagged(run, "dark"))[:1]])
    batches = camera.read(run["frames"].variable, sample)
    working = np.any([np.isfinite(batch).any(axis=0) for batch in batches], axis=0)
    if not working.any(axis=(0, 2, 3)).all():
        return np.ones(working.shape, dtype=bool)  # so it is the frames that are saturated
    if not working.all():
        notes.append(f"{(~working).sum()} pixels are stuck at saturation, and were left out.")
    return np.asarray(working)


def _zone_means(
    run: xr.Dataset, camera: Camera, zones: Zones, lit: Indices, exposure: Array, path: StrPath, notes: list[str]
) -> tuple[Indices, Array]:
    """The frames that are not saturated, and their dark-subtracted means (frame, beam, zone) on one scale."""

    def means_of(frames: Indices) -> tuple[Array, NDArray[np.bool_]]:
        means = np.concatenate([zones.means(batch) for batch in camera.read(run["frames"].variable, frames)])
        return means, np.isfinite(means).all(axis=(1, 2))

    means, usable = means_of(lit)
    usable &= ~saturated_somewhere(run)[lit]
    if not usable.any():
        raise InputError(f"Every calibration frame of {path} is saturated. Shorten the exposure.")
    if not usable.all():
        notes.append(f"{(~usable).sum()} of {lit.size} frames are saturated, and were left out.")
    lit, means = lit[usable], means[usable]

    times = np.unique(exposure[lit])
    for time in times:
        darks = np.flatnonzero(flagged(run, "dark") & same_exposure(exposure, time))
        levels, sound = means_of(darks) if darks.size else (means[:0], usable[:0])
        if sound.any():
            means[exposure[lit] == time] -= levels[sound].mean(axis=0)
        elif times.size > 1:
            raise InputError(
                f"{path} mixes exposure times and has no dark of {time:g} s, so its frames cannot be put on "
                "one scale. Record darks at each exposure time."
            )
        else:
            notes.append("The run has no dark of its frames' exposure time, so none was subtracted.")
    if times.size > 1:
        means *= (times[-1] / exposure[lit])[:, None, None]
        notes.append(f"Frames of {times.size} exposure times were scaled to {times[-1]:g} s.")
    return lit, means
