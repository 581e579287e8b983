"""The calibrated instrument at one wavelength, and the design matrix that each of its draws gives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.parameters import PARAMETERS
from ..detector.linearity import linearise
from ..optics import Array, Indices, calibration_stokes
from ..stokes.demodulation import analysis_rows
from . import thresholds
from .series import Series

_ABSENT = {"dark": 0.0, "gain": 1.0, "beam_gain_ratio": 1.0, "angle_jitter": 0.0}
_NO_PLATE = {
    f"pol_{name}": np.zeros(1) for name in ("retardance", "diattenuation", "depolarization", "wobble_cos", "wobble_sin")
}


@dataclass(frozen=True)
class CalibratedInstrument:
    """A calibration's parameters at one wavelength.

    Attributes
    ----------
    values
        Each parameter, as one number if it is fixed or describes noise, and otherwise as `count` draws. The extra entry
        `curvature` is c in reading = dark + s + c s².
    knows_beams
        Whether the calibration determined the second beam's gain.
    noise, brightness
        The RMS residual of the calibration's readings, and their mean. They are NaN where they are not known.
    """

    values: Mapping[str, Any]
    count: int
    knows_beams: bool
    noise: float = np.nan
    brightness: float = np.nan

    @classmethod
    def of(cls, draws: Mapping[str, Array], curvature: Array, knows_beams: bool) -> "CalibratedInstrument":
        """Build the instrument from a calibration's draws, repeating them to reach at least `MIN_DRAWS`."""
        copies = -(-thresholds.MIN_DRAWS // len(curvature))
        values: dict[str, Any] = {name: np.float64(value) for name, value in _ABSENT.items()}
        for name, value in {**draws, "curvature": curvature}.items():
            if (value == value[0]).all():
                values[name] = value[0]
            elif name in PARAMETERS and PARAMETERS[name].is_noise:
                values[name] = value.mean()
            else:
                values[name] = np.tile(value, copies)
        return cls(values, copies * len(curvature), knows_beams)

    @cached_property
    def typical(self) -> "CalibratedInstrument":
        """The instrument with a single draw, which is the posterior mean."""
        values = {name: value.mean() if value.ndim else value for name, value in self.values.items()}
        return replace(self, values=values, count=1)

    def take(self, index: Indices, typical: int = 0) -> "CalibratedInstrument":
        """Return the instrument with `typical` copies of the posterior mean, followed by the draws at `index`."""
        values = {
            name: np.concatenate([[self.typical.values[name]] * typical, value[index]]) if value.ndim else value
            for name, value in self.values.items()
        }
        return replace(self, values=values, count=typical + len(index))

    def given(self, **values: ArrayLike) -> "CalibratedInstrument":
        """Return the instrument with some parameters replaced by the given numbers or draws."""
        return replace(self, values={**self.values, **{name: np.asarray(value) for name, value in values.items()}})

    def varying(self) -> Array:
        """Return the draws (parameter, draw) of all parameters that are not fixed."""
        return np.reshape([value for value in self.values.values() if value.ndim], (-1, self.count))

    def noise_at(self, light: Array) -> float:
        """Return the largest sd that the calibration's noise implies for a reading of this light.

        It is the calibration's own, scaled in proportion to the intensity if this light is brighter.
        """
        return float(self.noise * np.fmax(1, np.abs(light).mean() / self.brightness))

    def design(self, series: Series, mueller: bool, turns: Array | None = None) -> Array:
        """Return the design matrix A (draw, beam, exposure, unknown), such that the intensities are A x.

        For a Stokes vector x, each row is the polarimeter's analysis vector a, times the monitor and the beam's gain.
        For a flattened Mueller matrix it is a ⊗ s, where s is the Stokes vector that leaves the calibration unit.
        `turns` (draw, element) are radians to add to the angles, for finite differences.
        """
        angles = series.angles if turns is None else series.angles + turns[:, None, None]
        cu_lp, cu_wp, pol_wp, _ = np.moveaxis(angles[..., :1, :, :], -1, 0)  # the beams differ in the analyser alone
        values = {name: value[..., None] for name, value in self.values.items()}
        optics = values
        if not series.has_plate:
            optics, pol_wp = values | _NO_PLATE, np.zeros_like(pol_wp)
        rows = analysis_rows(optics, pol_wp, angles[..., 3], series.sweep, series.rate)
        beam = np.arange(series.beams)[:, None]
        rows = rows * (series.source * values["beam_gain_ratio"][..., None] ** beam)[..., None]
        if mueller:
            states = calibration_stokes({name: value[..., None] for name, value in values.items()}, cu_lp, cu_wp)
            rows = np.einsum("...i,...j->...ij", rows, states)
            rows = rows.reshape(*rows.shape[:-2], 16)
        return np.broadcast_to(rows, np.broadcast_shapes(rows.shape, (self.count, 1, 1, 1)))

    def light(self, readings: Array) -> Array:
        """Undo the detector's dark level and non-linearity, and return the signal (draw, beam, exposure).

        With y = reading - dark, the solution of y = s + c s² is s = 2 y / (1 + √(1 + 4 c y)).
        """
        above_dark = readings - self.values["dark"][..., None, None]
        signal, _ = linearise(above_dark, self.values["curvature"][..., None, None], clip=True)
        return np.broadcast_to(signal, (self.count, *readings.shape))
