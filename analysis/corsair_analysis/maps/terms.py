"""What is fitted beside the line: the sky, and what a survey of the data has shown to be needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..optics import Array, Indices
from ..stokes.projection import Fit, dot, of_pixels
from ..stokes.spectra import Mask
from .profiles import LineFinder, Profile

CROSS_TALK = 5e-3  # the share of I that V is expected to hold


class Sky(NamedTuple):
    """The scattered light, and its derivatives by wavelength, as (wavelength, pixel)."""

    spectrum: Array
    slope: Array
    curvature: Array
    transmission: Array
    """Of the air, which dims the line too."""
    known: Mask

    def of_pixels(self, pixels: Indices) -> "Sky":
        return Sky(*(of_pixels(array, pixels) for array in self))


FLAT_SKY = Sky(np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1), dtype=bool))

Extra = Literal["offset", "tilt", "shift", "blur"]


class Fringe(NamedTuple):
    period_nm: float
    of_line_too: bool = True
    """Whether it ripples all the light, or only the sky's."""


@dataclass(frozen=True)
class Terms:
    """Further terms for I, for Q and U, and for V."""

    intensity: tuple[Extra | Fringe, ...] = ()
    linear: tuple[Extra | Fringe, ...] = ()
    circular: tuple[Extra | Fringe, ...] = ()

    def has_blurred_fringes(self, span_nm: float) -> bool:
        """Whether two periods were needed that a window cannot resolve. The period then varies, and much may hide."""
        for terms in (self.linear, self.circular):
            frequencies = sorted(1 / term.period_nm for term in terms if isinstance(term, Fringe))
            if (np.diff(frequencies) < 1 / span_nm).any():
                return True
        return False


class SpectralFit:
    """Stokes spectra (4, wavelength, pixel) in the columns of `finder`, parted into line and sky."""

    def __init__(self, finder: LineFinder, stokes: Array, variance: Array, sound: Mask, sky: Sky, terms: Terms) -> None:
        self.finder, self.sky, self.terms, self.variance = finder, sky, terms, variance
        self.known = sound & sky.known
        self._masked = not self.known.all()  # without a mask, pixels can share the terms of their continuum
        self.mask = self.known.astype(float) if self._masked else np.ones_like(finder.tilt)
        self.stokes = np.where(self.known, stokes, 0) if self._masked else stokes
        self.noise = np.sqrt(variance[0].mean(axis=0))

        self._continuum_fit = Fit.of(self.stack([sky.spectrum], ("tilt", *terms.intensity)))
        self.transmission = sky.transmission * self.mask if self._masked else sky.transmission
        self.profile: Profile = finder.find(self.stokes[0], self.noise, self._continuum_fit, self.transmission)

    @cached_property
    def light(self) -> Array:
        """Stokes I as it was fitted."""
        return np.asarray(self.stokes[0] - self.profile.residual)

    @cached_property
    def continuum(self) -> Array:
        return np.asarray(self.light - self.profile.line)

    def stack(self, shapes: list[Array], terms: tuple[Extra | Fringe, ...]) -> Array:
        """Some shapes, and those of some terms, as (term, wavelength, pixel)."""
        every = [*shapes, *(shape for term in terms for shape in self._shapes_of(term))]
        _, *every = np.broadcast_arrays(self.mask, *every)
        return np.asarray(np.array(every) * self.mask if self._masked else np.array(every))

    def _shapes_of(self, term: Extra | Fringe) -> list[Array]:
        if isinstance(term, Fringe):
            phase = 2 * np.pi * self.finder.offset_nm[:, None] / term.period_nm
            envelope = self.light if term.of_line_too else self.sky.spectrum
            return [envelope * np.cos(phase), envelope * np.sin(phase)]
        sky, tilt = self.sky, self.finder.tilt
        if term == "tilt":
            return [tilt * sky.spectrum]
        return [{"offset": np.ones_like(tilt), "shift": sky.slope, "blur": sky.curvature}[term]]

    @cached_property
    def linear_continuum(self) -> Fit:
        """What Q and U may hold that is not the line's."""
        if not self.terms.linear:
            return self._continuum_fit
        return Fit.of(self.stack([], self.terms.linear), self._continuum_fit)

    @cached_property
    def linear_fit(self) -> Fit:
        """All that Q and U are expected to hold."""
        return Fit.of(self.profile.shapes, self.linear_continuum) if self.terms.linear else self.profile.fit

    @cached_property
    def circular_fit(self) -> Fit:
        """All that V is expected to hold: first the line's slope, then cross-talk from line and sky."""
        gaussian, shifted, _ = self.profile.shapes
        sky = Fit.of(self.stack([self.sky.spectrum], self.terms.circular))
        # To fit a tilt costs a fifth more noise, so it is free only as far as a tilt of I could have put one there.
        expected_tilt = CROSS_TALK * self._continuum_fit.amounts(self.continuum)[1]
        penalty = self.noise**2 / (expected_tilt**2 + 1e-12 * self.noise**2)
        return Fit.of(self.stack([shifted, gaussian], ("tilt",)), sky, penalty)

    @cached_property
    def continuum_level(self) -> Array:
        return np.asarray(dot(self.mask, self.continuum) / self.mask.sum(axis=0))
