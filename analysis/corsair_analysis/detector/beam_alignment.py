"""Dual-beam alignment: finding the shift between the two beams' images, and resampling the second onto the first."""

from dataclasses import dataclass
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..optics import Array, Indices
from ..readings import Readings
from . import thresholds


def _lagrange_weights(positions: Array, size: int) -> tuple[Indices, Array]:
    """Return the pixels and the weights (point, position) that interpolate an axis of `size` pixels at `positions`.

    The weight of pixel j at position x is the Lagrange polynomial, the product of (x − k) / (j − k) over the other
    pixels k. Near an edge fewer pixels are used, as many on either side, since a lopsided choice would amplify noise.
    """
    below = np.floor(positions).astype(np.intp).clip(0, max(size - 2, 0))
    pixels = (
        below + np.arange(1 - thresholds.INTERPOLATION_POINTS // 2, 1 + thresholds.INTERPOLATION_POINTS // 2)[:, None]
    )
    used = (pixels >= 0) & (pixels < size)
    if size > 1:
        used &= used[::-1]
    weights = used.astype(float)
    for point, other in permutations(range(thresholds.INTERPOLATION_POINTS), 2):
        weights[point] *= np.where(used[other], (positions - pixels[other]) / (point - other), 1)
    return np.where(used, pixels, below), weights


def _resampled(values: Array, positions: Array, axis: int, power: int = 1) -> Array:
    """Interpolate values at `positions` along the rows (`axis` -3) or the wavelengths (-1), with NaN beyond the edges.

    A `power` of 2 squares the weights, and so propagates the variances of independent pixels.
    """
    size = values.shape[axis]
    if np.array_equal(positions, np.arange(size)):
        return values
    pixels, weights = _lagrange_weights(positions, size)
    shape = (-1,) + (1,) * (-1 - axis)
    weights[:, ~inside(positions, size)] = np.nan
    return np.asarray(
        sum(w.reshape(shape) ** power * values.take(p, axis) for p, w in zip(pixels, weights, strict=True))
    )


def _nearest(positions: Array) -> Indices:
    """Return the pixel nearest to each position, on an axis with as many pixels as there are positions."""
    return np.asarray(np.rint(positions).astype(np.intp).clip(0, positions.size - 1))


def inside(positions: Array, size: int) -> NDArray[np.bool_]:
    """Whether each position falls on one of `size` pixels, whose centres are at 0, 1, 2 and so on."""
    return (positions > -0.5) & (positions < size - 0.5)


def _gaps_filled(values: Array) -> Array:
    """Fill each spectrum's non-finite pixels from a polynomial through their neighbours.

    Interpolation would otherwise spread one bad pixel over several. A spectrum without a finite pixel becomes zeros.
    """
    known = np.isfinite(values)
    filled, columns = np.where(known, values, 0), np.arange(values.shape[-1])
    for spectrum in zip(*np.nonzero(known.any(axis=-1) & ~known.all(axis=-1)), strict=True):
        good = columns[known[spectrum]]
        for gap in columns[~known[spectrum]]:
            near = good[np.argsort(np.abs(good - gap))[: thresholds.GAP_FILLING_POINTS]]
            filled[*spectrum, gap] = np.polyfit(near - gap, values[spectrum][near], near.size - 1)[-1]
    return filled


@dataclass(frozen=True)
class Registration:
    """Where the second beam's image lies, relative to the first's.

    What the first beam has in row y and spectral pixel k, the second has at row y + `rows` and position ``columns[k]``.
    """

    rows: float
    columns: Array

    @property
    def margin(self) -> int:
        """How many further rows must be read on either side of a piece, for the interpolation along the slit."""
        return int(abs(self.rows)) + thresholds.INTERPOLATION_POINTS // 2 if self.rows else 0

    def apply(self, readings: Readings, second: NDArray[np.bool_]) -> Readings:
        """Resample the readings that the mask `second` marks, and their variances, onto the first beam's pixels."""
        _, rows, _, wavelengths = readings.values.shape
        if not self.rows and np.array_equal(self.columns, np.arange(wavelengths)):
            return readings
        values = readings.values.astype(float)
        variance = np.maximum(values, 0) if readings.variance is None else readings.variance.astype(float)
        values[second] = self._moved(values[second])
        along_slit = np.arange(rows, dtype=float) + self.rows
        # Interpolation in wavelength only moves noise between neighbouring pixels, and a sum over the line keeps all
        # of it. So along that axis each pixel takes the variance of the nearest, unreduced.
        variance[second] = _resampled(_gaps_filled(variance[second]), along_slit, -3, power=2)[
            ..., _nearest(self.columns)
        ]
        parts = None if readings.parts is None else readings.parts.copy()
        for part in () if parts is None else parts:
            part[second] = self._moved(part[second])
        return Readings(values, variance, readings.flags, parts)

    def _moved(self, values: Array) -> Array:
        """Resample readings (reading, y, x, wavelength). A bad or saturated pixel stays so, at the nearest
        new pixel.
        """
        along_slit = np.arange(values.shape[1], dtype=float) + self.rows
        raw = np.where(values.any(axis=0), values, np.nan)
        moved = _resampled(_resampled(_gaps_filled(raw), along_slit, -3), self.columns, -1)
        source = values[:, _nearest(along_slit)][..., _nearest(self.columns)]
        kept = np.isfinite(source) & source.any(axis=0)
        return np.where(kept, moved, np.where(source == 0, np.nan, source))


@dataclass(frozen=True)
class BeamMatch:
    """What comparing the two beams' images of Stokes I has shown.

    Attributes
    ----------
    registration
        The shift that lays the second image on the first.
    gain_ratio
        The second beam's total light over the first's, after that shift.
    differ
        Whether the images, before any shift, differed by more than their noise.
    """

    registration: Registration
    gain_ratio: float
    differ: bool


class _Agreement(NamedTuple):
    """How well two images agree: their reduced χ², the ratio of their totals, and the number of pixels compared."""

    reduced_chi2: float
    gain_ratio: float
    samples: int

    @property
    def significant_change(self) -> float:
        """The least significant change of the reduced χ², whose relative standard deviation is √(2 / samples)."""
        return thresholds.BEAM_MISMATCH_SD * float(np.sqrt(2 / self.samples)) * max(self.reduced_chi2, 1)


class _BeamImages:
    """Both beams' images of Stokes I and their variances (beam, y, x, wavelength), to be compared at trial shifts.

    A shift is given as (rows, columns), in pixels, and its columns count from the `nominal_columns`.
    """

    def __init__(self, images: Array, variances: Array, nominal_columns: Array) -> None:
        self._first, self._first_variance, self._columns = images[0], variances[0], nominal_columns
        self._lit = np.isfinite(images[1]) & (images[1] != 0)
        self._second = _gaps_filled(np.where(self._lit, images[1], np.nan))
        self._second_variance = _gaps_filled(variances[1])

    def _moved(self, rows: float, columns: float) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Return the second image and its variance after a shift, and a mask of where both beams have light."""
        along_slit = np.arange(len(self._first), dtype=float) + rows
        moved, noise = (
            _resampled(_resampled(image, along_slit, -3, power), self._columns + columns, -1, power)
            for image, power in ((self._second, 1), (self._second_variance, 2))
        )
        was_lit = self._lit[_nearest(along_slit)][..., _nearest(self._columns + columns)]
        return moved, noise, np.isfinite(self._first + moved) & (self._first != 0) & was_lit & (noise > 0)

    def _rows_from_totals(self, rows: float, columns: float) -> float:
        """Refine the shift along the slit from each spectrum's total over wavelength.

        Errors of the flat field and the smile bias a comparison of single pixels, but cancel in those totals. With T₁
        and T₂ the beams' totals, each step solves T₂ = −δ dT₂/dy + a T₁ + b by least squares for the further shift δ. A
        step that is large or uncertain is not taken.
        """
        reach, step = thresholds.ROW_REFINEMENT, thresholds.SHIFT_DERIVATIVE_STEP
        used = self._moved(rows - reach, columns)[2] & self._moved(rows + reach, columns)[2]
        shared = used.mean(axis=(0, 1)) > thresholds.REFINEMENT_COVERAGE * used.mean()
        whole = used[..., shared].all(axis=-1)
        if whole.sum() < thresholds.MIN_REFINEMENT_SPECTRA:
            return rows
        first = self._first[whole][:, shared].sum(axis=-1)
        for _ in range(thresholds.ROW_REFINEMENT_STEPS):
            before, now, after = (
                self._moved(rows + trial, columns)[0][whole][:, shared].sum(axis=-1) for trial in (-step, 0, step)
            )
            design = np.column_stack([(before - after) / (2 * step), first, np.full(first.size, first.mean())])
            inverse = np.linalg.pinv(design)
            change, sd = inverse[0] @ now, np.std(now - design @ inverse @ now) * np.linalg.norm(inverse[0])
            if not (abs(change) < reach / thresholds.ROW_REFINEMENT_STEPS and sd < thresholds.MIN_BEAM_SHIFT):
                break
            rows += change
        return rows

    def compare(self, rows: float, columns: float) -> _Agreement:
        """Compare the images after a shift.

        With r = Σ I₂ / Σ I₁, the reduced χ² is the mean of (I₂ − r I₁)² / (var₂ + r² var₁), with outliers capped. It is
        infinite if the images overlap too little.
        """
        first, (moved, noise, used) = self._first, self._moved(rows, columns)
        if used.sum() <= thresholds.MIN_BEAM_OVERLAP * self._lit.sum():
            return _Agreement(np.inf, 1.0, 1)
        ratio = moved[used].sum() / first[used].sum()
        squares = ((moved - ratio * first) ** 2 / (noise + ratio**2 * self._first_variance))[used]
        robust_mean = min(float(squares.mean()), float(np.percentile(squares, thresholds.BEAM_OUTLIER_PERCENTILE)))
        cap = thresholds.BEAM_OUTLIER_RATIO * max(1.0, float(np.median(squares)), robust_mean)
        return _Agreement(float(np.minimum(squares, cap).mean()), float(ratio), int(used.sum()))

    def best_shift(self) -> tuple[float, float]:
        """Return the shift of least χ², found on a grid of whole pixels and then by the simplex method.

        Either component is set to 0 if it is negligible, or if it does not lower χ² significantly.
        """
        steps = sorted(map(float, range(-thresholds.MAX_BEAM_SHIFT, thresholds.MAX_BEAM_SHIFT + 1)), key=abs)
        start = np.array(min(product(steps, steps), key=lambda whole: self.compare(*whole).reduced_chi2))
        simplex = start + thresholds.SHIFT_FIRST_STEP * np.array([[0, 0], [1, 0], [0, 1]])
        options = {"initial_simplex": simplex, "xatol": thresholds.SHIFT_TOLERANCE}
        rows, columns = minimize(
            lambda shift: self.compare(*shift).reduced_chi2, start, method="Nelder-Mead", options=options
        ).x
        rows = self._rows_from_totals(rows, columns)
        # A scene that is uniform along an axis shows no shift there.
        best = self.compare(rows, columns)
        if (
            abs(rows) < thresholds.MIN_BEAM_SHIFT
            or self.compare(0, columns).reduced_chi2 < best.reduced_chi2 + best.significant_change
        ):
            rows, best = 0, self.compare(0, columns)
        if (
            abs(columns) < thresholds.MIN_BEAM_SHIFT
            or self.compare(rows, 0).reduced_chi2 < best.reduced_chi2 + best.significant_change
        ):
            columns = 0
        return float(rows), float(columns)


@np.errstate(all="ignore")
def match_beams(images: Array, variances: Array, nominal_columns: Array) -> BeamMatch:
    """Find the shift and the gain ratio between the two beams.

    `images` and `variances` (beam, y, x, wavelength) are each beam's Stokes I. `nominal_columns` are the positions in
    the second beam at which the bench file puts the first beam's wavelengths. A shift from those is sought only if the
    images differ significantly as they are.
    """
    both = _BeamImages(images, variances, nominal_columns)
    as_they_are = both.compare(0, 0)
    differ = not as_they_are.reduced_chi2 < 1 + thresholds.BEAM_MISMATCH_SD * np.sqrt(2 / as_they_are.samples)
    rows, columns = both.best_shift() if differ and np.nan_to_num(images).any() else (0.0, 0.0)
    return BeamMatch(Registration(rows, nominal_columns + columns), both.compare(rows, columns).gain_ratio, differ)
