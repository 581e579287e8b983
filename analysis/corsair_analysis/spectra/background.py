"""The spectrum of the scattered light, as it is given and as each row of the detector sees it.

    sky(λ) = Gaussian blur of Π partᵏ((1 + stretch) λ - shift)

The parts are atlases, each with a power k, or one spectrum of the disc. `background_match.py` fits the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Spectrum
from ..zeeman import LIGHT_KM_S
from .estimators import WavelengthScale
from .line_fit import LineFinder, SkySpectrum
from .thresholds import (
    DARKEST_TEMPLATE,
    DARKEST_TRANSMISSION,
    EXTRAPOLATED_PIXELS,
    KNOWN_SCALE_PIXELS,
    LEAST_LINE_DEPTH,
    LEAST_TABLE_OVERLAP,
    MOST_SAMPLES,
    SAMPLES_PER_PIXEL,
    SEARCH_KM_S,
    TEMPLATE_MARGIN_PIXELS,
)


@dataclass(frozen=True)
class Template:
    """The background before it is matched: spectra (part, row, slit, sample) at `offset_nm` from the line's rest.

    The axis of rows or of slits has length 1 where they share a spectrum. `smile_nm` (row, slit) is the shift that a
    spectrum already has. A table is sharper than the instrument, and has a wavelength scale of its own.
    """

    offset_nm: Array
    parts: Array
    smile_nm: Array
    is_table: bool

    @classmethod
    def of_tables(cls, tables: Sequence[tuple[Array, Array]], finder: LineFinder) -> "Template":
        """Resample tables of wavelength and intensity to one fine grid. Tables for other windows are ignored."""
        window, margin = (
            finder.offset_nm,
            TEMPLATE_MARGIN_PIXELS * finder.step_nm + SEARCH_KM_S / LIGHT_KM_S * finder.rest_nm,
        )
        offsets = [(wavelength_nm - finder.rest_nm, intensity) for wavelength_nm, intensity in tables]
        covering = [
            (x, y)
            for x, y in offsets
            if np.mean((window > x[0] - 1e-6) & (window < x[-1] + 1e-6)) >= LEAST_TABLE_OVERLAP
        ]
        if not covering:
            spans = ", ".join(f"{nm[0]:g} to {nm[-1]:g}" for nm, _ in tables)
            raise InputError(
                f"The background spans {spans} nm, and the spectra {window[0] + finder.rest_nm:.2f} to "
                f"{window[-1] + finder.rest_nm:.2f} nm. Give one that covers them, with its wavelengths in nm."
            )
        low = max(window[0] - margin, *(x[0] for x, _ in covering))
        high = min(window[-1] + margin, *(x[-1] for x, _ in covering))
        step = min(finder.step_nm / SAMPLES_PER_PIXEL, *(np.median(np.diff(x)) for x, _ in covering))
        grid = np.linspace(low, high, min(round((high - low) / step) + 1, MOST_SAMPLES))
        parts = np.array([CubicSpline(x, y)(grid) for x, y in covering])
        if (parts.max(axis=1) <= 0).any():
            raise InputError("The background holds no light at the wavelengths of the spectra. Check its columns.")
        parts = np.maximum(parts / parts.max(axis=1, keepdims=True), DARKEST_TEMPLATE)
        return cls(grid, parts[:, None, None], np.zeros((1, 1)), is_table=True)

    @classmethod
    def as_seen(cls, spectrum: Spectrum, wavelength_nm: Array, finder: LineFinder) -> "Template":
        """Make the template from a spectrum that was taken with the instrument's own pixels."""
        order = np.argsort(wavelength_nm)
        offset = wavelength_nm[order] - finder.rest_nm
        near = np.abs(offset - offset.clip(*finder.offset_nm[[0, -1]])) <= TEMPLATE_MARGIN_PIXELS * finder.step_nm
        seen = spectrum.seen[..., order[near]]
        parts = np.maximum(seen / (seen.max(axis=-1, keepdims=True) + 1e-300), DARKEST_TEMPLATE)[None]
        return cls(offset[near], parts, spectrum.smile * np.diff(wavelength_nm).mean(), is_table=False)


@dataclass(frozen=True)
class Background:
    """A template, matched to the data.

    Attributes
    ----------
    powers
        The power to which each part of the template is raised, for a table that was taken at another air mass.
    shift_nm, blur_nm2
        (row, slit): how far the template is moved, and the variance of the Gaussian that blurs it.
    shift_sd_nm
        (row, slit): the error of the shift.
    absorbing
        For each of `lines`: 1 if it is telluric, and so dims the corona too, and 0 if it is the Sun's.
    stretch
        By what fraction the pixels are further apart in wavelength than the bench says.
    scale_nm
        The part of the shift that is the table's own, and no error of the bench.
    """

    template: Template
    finder: LineFinder
    powers: Array
    shift_nm: Array
    blur_nm2: Array
    shift_sd_nm: Array
    absorbing: Array
    lines: tuple[tuple[int, float, float], ...] = ()
    """The part that each absorption line belongs to, and the offsets between which it lies."""
    scale_nm: float = 0.0
    stretch: float = 0.0

    @cached_property
    def _common_blur(self) -> float:
        return max(float(np.median(self.blur_nm2)), 0.0) if self.template.is_table else 0.0

    def _blurred(self, spectra: Array) -> CubicSpline:
        grid = self.template.offset_nm
        samples = np.sqrt(self._common_blur) / (grid[1] - grid[0])
        if samples > 0.1:
            spectra = gaussian_filter1d(spectra, samples, mode="nearest", truncate=5)
        return CubicSpline(grid, spectra, axis=-1)

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        """The splines of the blurred product of all parts, and then of each blurred part."""
        parts = self.template.parts ** self.powers[:, None, None, None]
        whole = self._blurred(parts.prod(axis=0))
        return [whole, *(map(self._blurred, parts) if len(parts) > 1 else [whole])]

    def _evaluate(self, spline: CubicSpline, rows: Indices, slits: Indices, offset: Array) -> Array:
        """Return a spline's value, slope and curvature (3, wavelength, pixel), for each pixel's row and slit."""
        interval = (spline.x.searchsorted(offset) - 1).clip(0, spline.x.size - 2)
        cubic, square, linear, constant = spline.c[:, interval, rows % spline.c.shape[2], slits % spline.c.shape[3]]
        x = (offset - spline.x[interval]).clip(-self.finder.step_nm, 2 * self.finder.step_nm)
        value = ((cubic * x + square) * x + linear) * x + constant
        return np.array([value, (3 * cubic * x + 2 * square) * x + linear, 6 * cubic * x + 2 * square])

    def _places(self, rows: Indices, slits: Indices, moved_nm: Array | float) -> Array:
        return np.asarray((1 + self.stretch) * self.finder.offset_nm[:, None] - self.shift_nm[rows, slits] - moved_nm)

    def _smile(self, rows: Indices, slits: Indices) -> Array:
        return np.asarray(np.broadcast_to(self.template.smile_nm, self.shift_nm.shape)[rows, slits])

    def sky(self, rows: Indices, slits: Indices, moved_nm: Array | float = 0.0) -> SkySpectrum:
        """Return the sky that some pixels see, if their spectra have moved by a further `moved_nm` since the match."""
        offset = self._places(rows, slits, moved_nm)
        spectrum, slope, curvature = self._evaluate(self._splines[0], rows, slits, offset)
        spectrum += (self.blur_nm2[rows, slits] - self._common_blur) / 2 * curvature
        beyond = np.abs(offset - offset.clip(*self.template.offset_nm[[0, -1]]))
        transmission = np.ones((1, 1))
        if self.absorbing.any():
            logarithm = np.tensordot(self.absorbing, self.line_depths(rows, slits, moved_nm), 1)
            transmission = np.maximum(np.exp(logarithm - logarithm.max(axis=0)), DARKEST_TRANSMISSION)
        return SkySpectrum(
            spectrum, slope, curvature, transmission, beyond <= EXTRAPOLATED_PIXELS * self.finder.step_nm
        )

    def line_depths(self, rows: Indices, slits: Indices, moved_nm: Array | float = 0.0) -> Array:
        """Return the log of each absorption line's transmission (line, wavelength, pixel), but for a constant."""
        offset, smile = self._places(rows, slits, moved_nm), self._smile(rows, slits)
        depths = np.empty((len(self.lines), *offset.shape))
        for depth, (part, low, high) in zip(depths, self.lines, strict=True):
            within = offset.clip(low + smile, high + smile)
            passed, _, curvature = self._evaluate(self._splines[1 + part], rows, slits, within)
            passed += (self.blur_nm2[rows, slits] - self._common_blur) / 2 * curvature
            depth[:] = np.log(np.maximum(passed, DARKEST_TRANSMISSION))
        return depths

    def with_lines(self) -> "Background":
        """List the absorption lines that reach into the window. All are at first taken to be the Sun's."""
        grid, lines = self.template.offset_nm, []
        first, last = self.finder.offset_nm[[0, -1]] - np.median(self.shift_nm)
        for part, spline in enumerate(self._splines[1:]):
            spectrum = spline(grid).mean(axis=(0, 1))
            borders = grid[[0, *find_peaks(spectrum, prominence=LEAST_LINE_DEPTH)[0], -1]]
            for low, high in pairwise(borders):
                inside = spectrum[(grid >= max(low, first)) & (grid <= min(high, last))]
                if inside.size and np.ptp(inside) > LEAST_LINE_DEPTH:
                    lines.append((part, float(low), float(high)))
        return replace(self, lines=tuple(lines), absorbing=np.zeros(len(lines)))

    def wavelength_scale(self, rows: Indices, slits: Indices, moved_nm: float, variance: float) -> WavelengthScale:
        """Return the errors of the bench's wavelengths in some pixels, whose spectra have moved by `moved_nm`.

        The matched shift counts only if it is known well. `variance` is that of `moved_nm`.
        """
        sd = self.shift_sd_nm[rows, slits]
        known = np.median(self.shift_sd_nm) < KNOWN_SCALE_PIXELS * self.finder.step_nm
        error_nm = self._smile(rows, slits) + known * (self.shift_nm[rows, slits] - self.scale_nm)
        return WavelengthScale(1 + self.stretch, error_nm + moved_nm, known * sd**2 + variance)
