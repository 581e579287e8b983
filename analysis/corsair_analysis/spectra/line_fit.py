"""Finding the line in each spectrum of Stokes I, above a continuum.

Each spectrum gets the Gaussian that fits it best. That gives its velocity and width, and chooses the weights
with which Q, U and V are summed. Spectra have the shape (wavelength, pixel).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..least_squares import LinearFit, combine, dot, of_pixels
from ..optics import Array, Indices
from ..stokes.spectra import Mask
from ..zeeman import LIGHT_KM_S

MIN_PIXELS = 5
DOPPLER_RANGE_KM_S = 300.0  # how far from rest the line is sought; twice that holds its continuum
NARROWEST_KM_S = 8.0  # σ; coronal lines are wider
NARROWEST_PIXELS = 0.7  # σ
WIDTH_STEP, CENTRE_STEP = 1.25, 0.25  # between the Gaussians that are tried first: a ratio, and a fraction of the width
_MOST_STEPS, _LONGEST_STEP = 6, 0.4


@dataclass(frozen=True)
class Profile:
    """The line in some spectra. It is Σ amounts × shapes: a Gaussian, and its changes with centre and width."""

    z: Array
    """The distance from the Gaussian's centre, in widths."""
    shapes: Array
    fit: LinearFit
    """Of the shapes, with the continuum as its outer fit."""
    amounts: Array
    residual: Array
    centre_nm: Array
    """From rest."""
    width_nm: Array
    absorbed: NDArray[np.bool_]
    """Whether a line in absorption fits better still."""

    @property
    def height(self) -> Array:
        return np.asarray(self.amounts[0])

    @property
    def line(self) -> Array:
        return combine(self.shapes, self.amounts)

    def with_any_shape(self, pixels: Indices) -> LinearFit:
        """The fit of some pixels, with skew and wings too, which hold most of a line that is not Gaussian."""
        z, widened = self.z[:, pixels], self.shapes[2][:, pixels]
        return LinearFit.of(np.array([z * widened, z * z * widened]), self.fit.of_pixels(pixels))


class LineFinder:
    """Fits the `columns` of a spectral window that lie near a line, in rising order of wavelength."""

    def __init__(self, wavelength_nm: Array, rest_nm: float, usable: NDArray[np.bool_]) -> None:
        order, km_s = np.argsort(wavelength_nm), rest_nm / LIGHT_KM_S
        offset, self._reach = wavelength_nm[order] - rest_nm, DOPPLER_RANGE_KM_S * km_s
        self.step_nm = float(np.diff(offset).mean())
        near = usable[order] & (np.abs(offset) <= max(2 * self._reach, 8 * self.step_nm))
        self.pixel_count = wavelength_nm.size
        self.rest_nm, self.columns, self.offset_nm = rest_nm, order[near], offset[near]
        span = float(np.ptp(self.offset_nm))
        self.tilt = ((self.offset_nm - self.offset_nm.mean()) * 2 / span)[:, None]
        self.differentiate = CubicSpline(self.offset_nm, np.eye(near.sum()))(self.offset_nm, 1)

        self.pixel_limit_nm = NARROWEST_PIXELS * self.step_nm
        widest = max(self.pixel_limit_nm, min(span / 4, self._reach / 2))
        narrowest = np.clip(NARROWEST_KM_S * km_s, self.pixel_limit_nm, widest)
        self._widths = max(self.pixel_limit_nm, narrowest / 2), 1.3 * widest
        self._centres = np.clip([-self._reach, self._reach], self.offset_nm[0], self.offset_nm[-1])
        self._tried = self._grid(narrowest, widest)
        z = (self.offset_nm[:, None] - self._tried[0]) / self._tried[1]
        gaussians = np.exp(-(z**2) / 2)
        above_slope = LinearFit.of(np.array([np.ones_like(self.tilt), self.tilt])).residual(gaussians)
        self._bank = (gaussians / np.linalg.norm(above_slope, axis=0)).astype(np.float32)

    def _grid(self, narrowest: float, widest: float) -> Array:
        """The centres and widths (2, Gaussian) from which a fit may start."""
        widths = np.geomspace(narrowest, widest, 1 + round(np.log(widest / narrowest) / np.log(WIDTH_STEP)))
        centres = []
        for width in widths:
            low, high = np.clip(self._centres, self.offset_nm[0] + width, self.offset_nm[-1] - width)
            centres.append(np.linspace(low, high, 1 + 2 * round((high - low) / (2 * CENTRE_STEP * width))))
        return np.array([np.concatenate(centres), np.repeat(widths, [len(row) for row in centres])])

    def find(self, intensity: Array, noise: Array, continuum: LinearFit, transmission: Array) -> Profile:
        """Fit spectra whose `noise` is about so many electrons. Lost pixels are zero, in `transmission` too."""
        above = continuum.residual(intensity)
        match = above.astype(np.float32).T @ self._bank
        peak, pixels = match.argmax(axis=1), np.arange(len(match))
        absorbed = -match[pixels, match.argmin(axis=1)] > match[pixels, peak]
        centre, width = self._tried[:, peak]

        def improve(chosen: Indices | slice, left: Array, outer: LinearFit, passed: Array) -> NDArray[np.bool_]:
            """Take a Gauss-Newton step, and say where the fit's own last step would not be enough after it."""
            shapes = self.shapes(self._distances(centre[chosen], width[chosen]), passed)
            height, *changes = LinearFit.of(shapes, outer).amounts(left)
            shift, widening = np.nan_to_num(np.array(changes) / height).clip(-_LONGEST_STEP, _LONGEST_STEP)
            centre[chosen] = (centre[chosen] + shift * width[chosen]).clip(*self._centres)
            width[chosen] = (width[chosen] * (1 + widening)).clip(*self._widths)
            size, signal_to_noise = shift**2 + widening**2, height / noise[chosen]
            return np.asarray(((size**2 * signal_to_noise > 0.1) | (size > 0.04)) & (signal_to_noise > 2))

        moving = pixels[improve(slice(None), above, continuum, transmission)]
        for _ in range(_MOST_STEPS):
            if moving.size:
                passed = of_pixels(transmission, moving)
                moving = moving[improve(moving, above[:, moving], continuum.of_pixels(moving), passed)]

        z = self._distances(centre, width)
        shapes = self.shapes(z, transmission)
        fit = LinearFit.of(shapes, continuum)
        amounts = fit.amounts(above)
        return Profile(z, shapes, fit, amounts, above - combine(fit.terms, amounts), centre, width, absorbed)

    def _distances(self, centre: Array, width: Array) -> Array:
        z = np.subtract.outer(self.offset_nm, centre)
        z *= 1 / width
        return z

    @staticmethod
    def shapes(z: Array, transmission: Array | None = None) -> Array:
        """A Gaussian, and its changes with centre and width: (3, wavelength, pixel)."""
        shapes = np.empty((3, *z.shape))
        gaussian, shifted, widened = shapes
        np.square(z, out=widened)
        np.exp(np.multiply(widened, -0.5, out=gaussian), out=gaussian)
        if transmission is not None and transmission.size > 1:
            gaussian *= transmission
        np.multiply(z, gaussian, out=shifted)
        widened *= gaussian
        return shapes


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

        self._continuum_fit = LinearFit.of(self.stack([sky.spectrum], ("tilt", *terms.intensity)))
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
    def linear_continuum(self) -> LinearFit:
        """What Q and U may hold that is not the line's."""
        if not self.terms.linear:
            return self._continuum_fit
        return LinearFit.of(self.stack([], self.terms.linear), self._continuum_fit)

    @cached_property
    def linear_fit(self) -> LinearFit:
        """All that Q and U are expected to hold."""
        return LinearFit.of(self.profile.shapes, self.linear_continuum) if self.terms.linear else self.profile.fit

    @cached_property
    def circular_fit(self) -> LinearFit:
        """All that V is expected to hold: first the line's slope, then cross-talk from line and sky."""
        gaussian, shifted, _ = self.profile.shapes
        sky = LinearFit.of(self.stack([self.sky.spectrum], self.terms.circular))
        # To fit a tilt costs a fifth more noise, so it is free only as far as a tilt of I could have put one there.
        expected_tilt = CROSS_TALK * self._continuum_fit.amounts(self.continuum)[1]
        penalty = self.noise**2 / (expected_tilt**2 + 1e-12 * self.noise**2)
        return LinearFit.of(self.stack([shifted, gaussian], ("tilt",)), sky, penalty)

    @cached_property
    def continuum_level(self) -> Array:
        return np.asarray(dot(self.mask, self.continuum) / self.mask.sum(axis=0))
