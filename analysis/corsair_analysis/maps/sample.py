"""A sample of spectra, and how its residuals respond to a change of the background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..groups import totals
from ..optics import Array, Indices
from ..stokes.projection import dot
from ..stokes.spectra import Mask
from .background import Background
from .profiles import LineFinder
from .terms import FLAT_SKY, Sky, SpectralFit, Terms


@dataclass(frozen=True)
class Sample:
    """Spectra (..., wavelength, pixel) in the columns near the line, and where and when each was taken."""

    stokes: Array
    variance: Array
    sound: Mask
    rows: Indices
    slits: Indices
    visits: Indices
    """Numbers the scan positions and times, between which the spectra may have drifted."""
    any_shape: bool = False
    """Whether each line is given skew and wings of its own, so that they cannot bend the background."""

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return self.rows.size

    def take(self, pixels: Indices) -> "Sample":
        return replace(self, **{name: array.take(pixels, axis=-1) for name, array in self._arrays().items()})

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in samples], axis=-1) for name in samples[0]._arrays()
        }
        return cls(**joined)

    def fit(self, finder: LineFinder, sky: Sky = FLAT_SKY, terms: Terms | None = None) -> SpectralFit:
        return SpectralFit(finder, self.stokes, self.variance, self.sound, sky, terms or Terms())


class Linearised:
    """The residuals of a sample, and how a change of the background would move them, in units of the noise."""

    def __init__(self, background: Background, sample: Sample, moved_nm: Array | float) -> None:
        self.fit = fit = sample.fit(background.finder, background.sky(sample.rows, sample.slits, moved_nm))
        self._nuisance = fit.profile.with_any_shape(np.arange(len(sample))) if sample.any_shape else fit.profile.fit
        residual = self._nuisance.residual(fit.profile.residual)
        freedom = np.maximum(fit.known.sum(axis=0) - 5 - 2 * sample.any_shape, 1)
        scatter = dot(residual, residual) / freedom / fit.noise**2
        typical = max(float(np.median(scatter)), 1.0)
        # A spectrum that fits far worse than the others has less say.
        self._weight = 1 / (fit.noise * np.sqrt(np.maximum(scatter / 3, typical)))
        self.residual = residual * self._weight
        self.scatter = float(np.mean(np.minimum(scatter, 10 * typical)))
        self._brightness = fit.mask * fit.continuum / np.maximum(fit.sky.spectrum, 1e-3)
        # A misfit that all spectra share does not average down: its χ² stands in for the noise's.
        shared = np.square(self.residual.sum(axis=1)).sum() / len(sample)
        self.inflation = 1 + max(float(shared) - 3 * float(freedom.max()), 0)

    def effect(self, change: Array) -> Array:
        """Of changes (..., wavelength, pixel) of the model."""
        return np.asarray(self._nuisance.residual(change * self.fit.mask) * self._weight)

    def effect_of_sky(self, change: Array) -> Array:
        """Of changes of the background, which also change what the air lets through."""
        absorbed = self.fit.profile.line / np.maximum(self.fit.sky.spectrum, 1e-3)
        depth = np.log(self.fit.sky.transmission + 0 * absorbed)
        airs = np.abs(np.gradient(depth, axis=0)) > 1e-6
        return self.effect((self._brightness + airs * absorbed) * change)

    def shifts(self, groups: Indices, count: int) -> tuple[Array, Array]:
        """The pull towards a further shift in each group of spectra, and its weight."""
        effect = self.effect_of_sky(-self.fit.sky.slope)
        return totals(groups, dot(effect, self.residual), count), totals(groups, dot(effect, effect), count)
