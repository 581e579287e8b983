"""Fitting Stokes I with a Gaussian line on the scattered light of the sky.

The Gaussian gives the line's velocity and width. For the polarisation it only chooses the weights with which Q, U and
V are summed, so a line of another shape costs precision and no accuracy. Spectra have the shape (wavelength, pixel).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..least_squares import LinearFit, combine, dot, of_pixels
from ..optics import Array, Indices
from ..stokes.spectra import Mask
from ..zeeman import LIGHT_KM_S
from .thresholds import (
    CENTRE_STEP,
    CONVERGED_SD,
    CONVERGED_STEP,
    CROSS_TALK_PRIOR,
    DOPPLER_RANGE_KM_S,
    FAINTEST_TO_REFINE,
    FEWEST_PIXELS_EACH_SIDE,
    LONGEST_STEP,
    MOST_STEPS,
    NARROWEST_KM_S,
    NARROWEST_PIXELS,
    WIDTH_FREEDOM,
    WIDTH_STEP,
)


@dataclass(frozen=True)
class Profile:
    """The fitted line of each pixel: a₀ G + a₁ z G + a₂ z² G, where G = exp(-z² / 2) and z = (λ - centre) / width.

    The last two terms are the derivatives of G by its centre and width. They are the fit's last Gauss-Newton step,
    which keeps the result linear in the spectrum.
    """

    z: Array
    shapes: Array
    """G, z G and z² G, as (3, wavelength, pixel), times the air's transmission."""
    fit: LinearFit
    """The linear fit of those shapes together with the continuum."""
    amounts: Array
    """a₀, a₁ and a₂, as (3, pixel)."""
    residual: Array
    centre_nm: Array
    """The Gaussian's distance from the rest wavelength."""
    width_nm: Array
    absorbed: Mask
    """True where a line in absorption would fit better than one in emission."""

    @property
    def height(self) -> Array:
        """The line's peak above the continuum."""
        return np.asarray(self.amounts[0])

    @property
    def line(self) -> Array:
        """The fitted line without its continuum."""
        return combine(self.shapes, self.amounts)

    def with_any_shape(self, pixels: Indices) -> LinearFit:
        """Extend the fit of some pixels by skew and wings, z³ G and z⁴ G, which hold most of a non-Gaussian line."""
        z, widened = self.z[:, pixels], self.shapes[2][:, pixels]
        return LinearFit.of(np.array([z * widened, z * z * widened]), self.fit.of_pixels(pixels))


class LineFinder:
    """Fits Gaussians to the spectra of one spectral window.

    Attributes
    ----------
    columns, offset_nm
        The usable spectral pixels near the line, in rising order of wavelength, and their distances from rest.
    tilt
        (wavelength, 1): a straight line that changes by 2 across those pixels.
    differentiate
        The matrix that gives the derivative of a cubic spline through a spectrum. Central differences would make
        B_LOS 4 % too high at the paper's sampling.
    """

    def __init__(self, wavelength_nm: Array, rest_nm: float, usable: Mask) -> None:
        order, nm_per_km_s = np.argsort(wavelength_nm), rest_nm / LIGHT_KM_S
        offset, reach = wavelength_nm[order] - rest_nm, DOPPLER_RANGE_KM_S * nm_per_km_s
        self.step_nm = float(np.diff(offset).mean())
        near = usable[order] & (np.abs(offset) <= max(2 * reach, FEWEST_PIXELS_EACH_SIDE * self.step_nm))
        self.pixel_count = wavelength_nm.size
        self.rest_nm, self.columns, self.offset_nm = rest_nm, order[near], offset[near]
        span = float(np.ptp(self.offset_nm))
        self.tilt = ((self.offset_nm - self.offset_nm.mean()) * 2 / span)[:, None]
        self.differentiate = CubicSpline(self.offset_nm, np.eye(near.sum()))(self.offset_nm, 1)

        self.pixel_limit_nm = NARROWEST_PIXELS * self.step_nm
        widest = max(self.pixel_limit_nm, min(span / 4, reach / 2))
        narrowest = np.clip(NARROWEST_KM_S * nm_per_km_s, self.pixel_limit_nm, widest)
        self._width_range = max(self.pixel_limit_nm, WIDTH_FREEDOM[0] * narrowest), WIDTH_FREEDOM[1] * widest
        self._centre_range = np.clip([-reach, reach], self.offset_nm[0], self.offset_nm[-1])
        self._starts = self._starting_grid(narrowest, widest)
        gaussians = np.exp(-(self._distances(*self._starts) ** 2) / 2)
        above_slope = LinearFit.of(np.array([np.ones_like(self.tilt), self.tilt])).residual(gaussians)
        self._matched_filters = (gaussians / np.linalg.norm(above_slope, axis=0)).astype(np.float32)

    @cached_property
    def near(self) -> slice | Indices:
        """The same index as `columns`, but as a slice where that is possible, since a slice copies nothing."""
        first, last = self.columns[[0, -1]]
        return slice(first, last + 1) if np.array_equal(self.columns, np.arange(first, last + 1)) else self.columns

    def _starting_grid(self, narrowest: float, widest: float) -> Array:
        """Return the centres and widths (2, Gaussian) from which a fit may start."""
        widths = np.geomspace(narrowest, widest, 1 + round(np.log(widest / narrowest) / np.log(WIDTH_STEP)))
        centres = []
        for width in widths:
            low, high = np.clip(self._centre_range, self.offset_nm[0] + width, self.offset_nm[-1] - width)
            centres.append(np.linspace(low, high, 1 + 2 * round((high - low) / (2 * CENTRE_STEP * width))))
        return np.array([np.concatenate(centres), np.repeat(widths, [len(row) for row in centres])])

    def find(self, intensity: Array, noise: Array, continuum: LinearFit, transmission: Array) -> Profile:
        """Fit each spectrum by least squares, with Gauss-Newton steps from the best of a grid of Gaussians.

        `noise` (pixel) is a typical standard deviation of each spectrum. Wavelengths that are not to be used must be
        zero in `intensity`, in the terms of `continuum`, and in `transmission`.
        """
        above = continuum.residual(intensity)
        match = above.astype(np.float32).T @ self._matched_filters
        peak, pixels = match.argmax(axis=1), np.arange(len(match))
        absorbed = -match[pixels, match.argmin(axis=1)] > match[pixels, peak]
        centre, width = self._starts[:, peak]

        def step(chosen: Indices | slice, spectra: Array, outer: LinearFit, passed: Array) -> Mask:
            """Improve the centre and width of the chosen pixels, and return which of them need another step."""
            shapes = self.shapes(self._distances(centre[chosen], width[chosen]), passed)
            height, *changes = LinearFit.of(shapes, outer).amounts(spectra)
            shift, widening = np.nan_to_num(np.array(changes) / height).clip(-LONGEST_STEP, LONGEST_STEP)
            centre[chosen] = (centre[chosen] + shift * width[chosen]).clip(*self._centre_range)
            width[chosen] = (width[chosen] * (1 + widening)).clip(*self._width_range)
            size, signal_to_noise = shift**2 + widening**2, height / noise[chosen]
            unconverged = (size**2 * signal_to_noise > CONVERGED_SD) | (size > CONVERGED_STEP**2)
            return np.asarray(unconverged & (signal_to_noise > FAINTEST_TO_REFINE))

        moving = pixels[step(slice(None), above, continuum, transmission)]
        for _ in range(MOST_STEPS):
            if moving.size:
                passed = of_pixels(transmission, moving)
                moving = moving[step(moving, above[:, moving], continuum.of_pixels(moving), passed)]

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
        """Return G, z G and z² G as (3, wavelength, pixel), where G = exp(-z² / 2) times the transmission."""
        shapes = np.empty((3, *z.shape))
        gaussian, shifted, widened = shapes
        np.square(z, out=widened)
        np.exp(np.multiply(widened, -0.5, out=gaussian), out=gaussian)
        if transmission is not None and transmission.size > 1:
            gaussian *= transmission
        np.multiply(z, gaussian, out=shifted)
        widened *= gaussian
        return shapes


class SkySpectrum(NamedTuple):
    """The shape of the scattered light in some pixels, and its first two derivatives by wavelength."""

    spectrum: Array
    slope: Array
    curvature: Array
    transmission: Array
    """The transmission of the Earth's air, which dims the coronal line too."""
    known: Mask
    """False at wavelengths that the background's template does not reach."""

    def of_pixels(self, pixels: Indices) -> "SkySpectrum":
        return SkySpectrum(*(of_pixels(array, pixels) for array in self))


FLAT_SKY = SkySpectrum(
    np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1), dtype=bool)
)


class Fringe(NamedTuple):
    """Polarised interference fringes of one period. Their amplitude and phase are fitted in each pixel."""

    period_nm: float
    of_line_too: bool = True
    """True if they modulate all the light, and False if they modulate only the sky's."""


SkyTerm = Literal["offset", "tilt", "shift", "blur"]
"""A constant, the sky times a straight line, and the sky's first and second derivatives."""
NuisanceTerm = SkyTerm | Fringe


@dataclass(frozen=True)
class NuisanceTerms:
    """The terms that are fitted beside the line and the sky: in I, in Q and U, and in V."""

    intensity: tuple[NuisanceTerm, ...] = ()
    linear: tuple[NuisanceTerm, ...] = ()
    circular: tuple[NuisanceTerm, ...] = ()

    def only(self, *, fringes: bool) -> "NuisanceTerms":
        """Keep only the fringes, or only the other terms."""
        return NuisanceTerms(
            *(tuple(t for t in terms if isinstance(t, Fringe) == fringes) for terms in vars(self).values())
        )

    def has_blurred_fringes(self, span_nm: float) -> bool:
        """Whether two periods are too close for a window of this span to resolve, as when one period varies."""
        for terms in (self.linear, self.circular):
            frequencies = sorted(1 / term.period_nm for term in terms if isinstance(term, Fringe))
            if (np.diff(frequencies) < 1 / span_nm).any():
                return True
        return False


class SpectralFit:
    """The linear models of Stokes spectra (4, wavelength, pixel), which are given in the columns of `finder`.

        I    = line + sky × (c₀ + c₁ λ)
        Q, U = the line's three shapes + the terms of I's continuum
        V    = z G (the Zeeman signal) + G (cross-talk from the line) + sky × (c₀ + c₁ λ)

    Each also has its nuisance `terms`. Only the wavelengths that are `sound` are used, all with equal weight.
    """

    def __init__(
        self, finder: LineFinder, stokes: Array, variance: Array, sound: Mask, sky: SkySpectrum, terms: NuisanceTerms
    ) -> None:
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
        """The fitted Stokes I of line and sky together."""
        return np.asarray(self.stokes[0] - self.profile.residual)

    @cached_property
    def continuum(self) -> Array:
        """The fitted Stokes I of the sky alone."""
        return np.asarray(self.light - self.profile.line)

    @cached_property
    def continuum_level(self) -> Array:
        """The mean of each pixel's fitted continuum."""
        return np.asarray(dot(self.mask, self.continuum) / self.mask.sum(axis=0))

    @cached_property
    def linear_continuum(self) -> LinearFit:
        """The model of Q and U without the line."""
        if not self.terms.linear:
            return self._continuum_fit
        return LinearFit.of(self.stack([], self.terms.linear), self._continuum_fit)

    @cached_property
    def linear_fit(self) -> LinearFit:
        """The whole model of Q and U."""
        return LinearFit.of(self.profile.shapes, self.linear_continuum) if self.terms.linear else self.profile.fit

    @cached_property
    def circular_fit(self) -> LinearFit:
        """The whole model of V. Its first term is the Zeeman signal."""
        gaussian, shifted, _ = self.profile.shapes
        sky = LinearFit.of(self.stack([self.sky.spectrum], self.terms.circular))
        # To fit a tilt costs a fifth more noise, so it is free only as far as a tilt of I could have put one there.
        expected_tilt = CROSS_TALK_PRIOR * self._continuum_fit.amounts(self.continuum)[1]
        penalty = self.noise**2 / (expected_tilt**2 + 1e-12 * self.noise**2)
        return LinearFit.of(self.stack([shifted, gaussian], ("tilt",)), sky, penalty)

    def stack(self, shapes: list[Array], terms: tuple[NuisanceTerm, ...]) -> Array:
        """Stack some shapes and those of some terms as (term, wavelength, pixel), zero at unused wavelengths."""
        every = [*shapes, *(shape for term in terms for shape in self._shapes_of(term))]
        _, *every = np.broadcast_arrays(self.mask, *every)
        return np.asarray(np.array(every) * self.mask if self._masked else np.array(every))

    def _shapes_of(self, term: NuisanceTerm) -> list[Array]:
        if isinstance(term, Fringe):
            phase = 2 * np.pi * self.finder.offset_nm[:, None] / term.period_nm
            envelope = self.light if term.of_line_too else self.sky.spectrum
            return [envelope * np.cos(phase), envelope * np.sin(phase)]
        sky, tilt = self.sky, self.finder.tilt
        if term == "tilt":
            return [tilt * sky.spectrum]
        return [{"offset": np.ones_like(tilt), "shift": sky.slope, "blur": sky.curvature}[term]]

    def above_air(self, spectra: Array) -> Array:
        """Divide spectra by the air's transmission, to give them as they left the corona."""
        return spectra if self.sky.transmission.size == 1 else spectra / self.sky.transmission

    def through_air(self, spectra: Array) -> Array:
        """Multiply spectra by the air's transmission, which is zero at unused wavelengths."""
        return spectra if self.transmission.size == 1 else spectra * self.transmission
