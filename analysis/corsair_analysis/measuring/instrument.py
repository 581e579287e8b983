"""The calibrated instrument at one wavelength: what each draw makes of the light, or of the sample."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.parameters import PARAMETERS
from ..optics import Array, Indices, calibration_stokes
from ..stokes.demodulation import analysis_rows
from . import thresholds
from .series import Series

_ABSENT = {"dark": 0.0, "gain": 1.0, "beam_gain_ratio": 1.0, "angle_jitter": 0.0}


@dataclass(frozen=True)
class CalibratedInstrument:
    """A calibration's parameters, as numbers where they are fixed and as `count` draws where they are not.

    Attributes
    ----------
    values
        With `curvature`: the non-linearity for each unit of a reading.
    knows_beams
        Whether the calibration tells the second beam's gain.
    noise, brightness
        The RMS residual of the calibration's readings, and their mean. NaN where they are not known.
    """

    values: Mapping[str, Any]
    count: int
    knows_beams: bool
    noise: float = np.nan
    brightness: float = np.nan

    @classmethod
    def of(cls, draws: Mapping[str, Array], curvature: Array, knows_beams: bool) -> "CalibratedInstrument":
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
        """The mean of the draws, as one draw."""
        values = {name: value.mean() if value.ndim else value for name, value in self.values.items()}
        return replace(self, values=values, count=1)

    def take(self, index: Indices, typical: int = 0) -> "CalibratedInstrument":
        """Some of the draws, after so many copies of their mean."""
        values = {
            name: np.concatenate([[self.typical.values[name]] * typical, value[index]]) if value.ndim else value
            for name, value in self.values.items()
        }
        return replace(self, values=values, count=typical + len(index))

    def given(self, **values: ArrayLike) -> "CalibratedInstrument":
        return replace(self, values={**self.values, **{name: np.asarray(value) for name, value in values.items()}})

    def varying(self) -> Array:
        """The draws (parameter, draw) of all that varies."""
        return np.reshape([value for value in self.values.values() if value.ndim], (-1, self.count))

    def noise_at(self, light: Array) -> float:
        """The most noise that the calibration leads one to expect of this light."""
        return float(self.noise * np.fmax(1, np.abs(light).mean() / self.brightness))

    def design(self, series: Series, mueller: bool, turns: Array | None = None) -> Array:
        """Rows (draw, beam, exposure, unknown) that turn a Stokes vector, or a flattened matrix, into light.

        `turns` (draw, element) are added to the angles.
        """
        angles = series.angles if turns is None else series.angles + turns[:, None, None]
        cu_lp, cu_wp, pol_wp, _ = np.moveaxis(angles[..., :1, :, :], -1, 0)  # the beams differ in the analyser alone
        values = {name: value[..., None] for name, value in self.values.items()}
        rows = analysis_rows(values, pol_wp, angles[..., 3], series.sweep, series.rate)
        beam = np.arange(series.beams)[:, None]
        rows = rows * (series.source * values["beam_gain_ratio"][..., None] ** beam)[..., None]
        if mueller:
            states = calibration_stokes({name: value[..., None] for name, value in values.items()}, cu_lp, cu_wp)
            rows = np.einsum("...i,...j->...ij", rows, states)
            rows = rows.reshape(*rows.shape[:-2], 16)
        return np.broadcast_to(rows, np.broadcast_shapes(rows.shape, (self.count, 1, 1, 1)))

    def light(self, readings: Array) -> Array:
        """Readings (draw, beam, exposure) with the detector's dark level and non-linearity undone."""
        signal = readings - self.values["dark"][..., None, None]
        root = np.sqrt(np.maximum(1 + 4 * self.values["curvature"][..., None, None] * signal, 0))
        return np.broadcast_to(2 * signal / (1 + root), (self.count, *readings.shape))
