"""The table of readings that every input to `calibrate` and `measure` is converted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .optics import ELEMENTS, Array, Indices

_STAGE_KEYS = ("driver", "serial", "address", "fixed_deg", "zero_deg", "direction")
_DETECTOR_KEYS = ("driver", "serial", "pixel_format", "gain_db", "electrons_per_count")


@dataclass(frozen=True)
class BenchRecord:
    """How the angles of some readings were counted, and which devices took them.

    Attributes
    ----------
    scale, shift_deg
        For a table, the corrections that the user gave and that were applied to each element's angles.
    stages
        For a run, the settings of each element's stage in the bench file. None for a table or a cube.
    detector
        For a run, the settings that identify its detector and fix the unit of its readings.
    exposure_s
        The exposure time to which a run's readings are scaled, or None if they do not grow with it.
    """

    scale: Mapping[str, float] = field(default_factory=dict)
    shift_deg: Mapping[str, float] = field(default_factory=dict)
    stages: Mapping[str, Mapping[str, Any]] | None = None
    detector: Mapping[str, Any] = field(default_factory=dict)
    exposure_s: float | None = None

    @classmethod
    def of_run(cls, bench: Mapping[str, Any], exposure_s: float | None = None) -> Self:
        """Make the record of a run from its attribute ``bench``."""

        def chosen(table: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
            return {key: table[key] for key in keys if table.get(key) is not None}

        listed = bench.get("stages") or {}
        stages = {element: chosen(listed[element], _STAGE_KEYS) for element in ELEMENTS if listed.get(element)}
        return cls(stages=stages, detector=chosen(bench.get("detector") or {}, _DETECTOR_KEYS), exposure_s=exposure_s)


@dataclass(frozen=True)
class FieldReadings:
    """A camera's readings of the lamp in the regions of one spectral window.

    The window is cut into bands of rows, groups of slits and parts of the spectrum. Each region is split like a
    chessboard into two halves.

    Attributes
    ----------
    means, pixels
        The mean readings (frame, beam, band, slit, part, half), and the number of pixels in each, without `frame`.
    angles, sweep, rate
        As in `Measurements`, for the first row of each frame. `angles` has the shape (frame, beam, 4).
    legendre
        Each band's means (band, 2) of s and of (3 s² - 1) / 2, where s runs from -1 in the first row to 1 in the last.
    delay_s
        The mean time (band,) by which the rows' exposures follow the first row's.
    offset_nm
        The mean wavelength (part,) less that of the window, or 0 where it is unknown.
    """

    wavelength_nm: float
    means: Array
    pixels: Array
    angles: Array
    sweep: Array
    rate: Array
    legendre: Array
    delay_s: Array
    offset_nm: Array

    def of_frames(self, index: Indices) -> "FieldReadings":
        """Return the readings of the frames with these indices."""
        return replace(self, **{name: getattr(self, name)[index] for name in ("means", "angles", "sweep", "rate")})


@dataclass(frozen=True)
class Measurements:
    """Intensities read at known states of the calibration unit and polarimeter, one entry per reading.

    Attributes
    ----------
    angles
        Radians, shape (reading, 4), in the order `cu_lp`, `cu_wp`, `pol_wp`, `pol_lp`. NaN where an element is
        out of the beam, which the analyser never is. A plate that turns has its angle at mid-exposure.
    intensity
        In `unit`.
    wavelength_nm
        NaN where the input gives none.
    step
        Order in time. Readings that share a wavelength and a step are the beams of one exposure.
    row
        What messages call each reading: its line in a table, or its frame in a run.
    source, sha256
        Name and hash of the input.
    unit
        ``"electron"`` for the mean photo-electrons per pixel of a run; empty where unknown.
    notes
        What the reader decided on the user's behalf, such as frames that it left out.
    warnings
        Problems that the reader found, which are added to the result's warnings.
    monitor
        A reference detector's reading of the source, above 0 and in any unit. `intensity` is not divided by it.
    sweep, rate
        How far `pol_wp` turned during each reading in radians, and how fast in rad/s. Both are signed, and 0
        where it stood still.
    time_utc
        The middle of the readings in ISO 8601, or empty where it is not known.
    fields
        For a camera's frames of the lamp, the readings of each spectral window by region.
    paths
        The files or runs that were read. No result that is made from these readings may replace them.
    bench
        How the angles were counted, and by which devices.
    beam_angle
        The part of `pol_lp` that is a second beam's offset from the first, and so no angle of a stage.
    """

    angles: Array
    intensity: Array
    wavelength_nm: Array
    step: NDArray[np.int64]
    row: NDArray[np.int64]
    source: str = ""
    sha256: str = ""
    unit: str = ""
    notes: tuple[str, ...] = field(default=())
    warnings: tuple[str, ...] = field(default=())
    monitor: Array | None = None
    sweep: Array | None = None
    rate: Array | None = None
    time_utc: str = ""
    paths: tuple[str, ...] = ()
    bench: BenchRecord = field(default_factory=BenchRecord)
    beam_angle: Array | None = None
    fields: tuple[FieldReadings, ...] = ()

    def subset(self, keep: NDArray[np.bool_] | Indices) -> "Measurements":
        """Return the readings that a boolean mask or an array of indices selects."""
        columns: dict[str, Any] = {name: x[keep] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **columns)
