"""Calibration readings, in the one form that every input is brought to."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .optics import Array


@dataclass(frozen=True)
class Measurements:
    """Intensities read at known states of the calibration unit and polarimeter, one entry per reading.

    Attributes
    ----------
    angles
        Radians, shape (reading, 4), in the order `cu_lp`, `cu_wp`, `pol_wp`, `pol_lp`.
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
        What the reader found amiss, which joins the verdict.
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
