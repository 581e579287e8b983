"""Laying the second beam's image on the first's."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..optics import Array, Indices
from .observation import Readings

REACH = 3  # pixels; the largest misregistration that is sought
_NEGLIGIBLE = 0.01  # pixels; light that changes within a cycle can imitate so much
_TAPS = 6
_SIGNIFICANT = 5.0  # sd


def _taps(positions: Array, size: int) -> tuple[Indices, Array]:
    """Lagrange interpolation: the pixels (tap, position) that give each position, and their weights.

    Near an edge fewer pixels are used, as many on either side, since a lopsided choice would amplify noise.
    """
    below = np.floor(positions).astype(np.intp).clip(0, max(size - 2, 0))
    pixels = below + np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)[:, None]
    used = (pixels >= 0) & (pixels < size)
    if size > 1:
        used &= used[::-1]
    weights = used.astype(float)
    for tap, other in permutations(range(_TAPS), 2):
        weights[tap] *= np.where(used[other], (positions - pixels[other]) / (tap - other), 1)
    return np.where(used, pixels, below), weights


def _resampled(values: Array, variance: Array, positions: Array, axis: int) -> tuple[Array, Array]:
    """Along the rows (-3) or the wavelengths (-1). Beyond the edge there is NaN."""
    size = values.shape[axis]
    if np.array_equal(positions, np.arange(size)):
        return values, variance
    pixels, weights = _taps(positions, size)
    shape = (-1,) + (1,) * (-1 - axis)
    weights[:, ~inside(positions, size)] = np.nan
    moved = sum(w.reshape(shape) * values.take(p, axis) for p, w in zip(pixels, weights, strict=True))
    noise = sum(w.reshape(shape) ** 2 * variance.take(p, axis) for p, w in zip(pixels, weights, strict=True))
    return np.asarray(moved), np.asarray(noise)


def inside(positions: Array, size: int) -> NDArray[np.bool_]:
    return (positions > -0.5) & (positions < size - 0.5)


def _bridged(values: Array) -> Array:
    """With lost spectral pixels filled from their neighbours, so that interpolation does not spread the loss."""
    known = np.isfinite(values)
    filled, columns = np.where(known, values, 0), np.arange(values.shape[-1])
    for spectrum in zip(*np.nonzero(known.any(axis=-1) & ~known.all(axis=-1)), strict=True):
        good = columns[known[spectrum]]
        for gap in columns[~known[spectrum]]:
            near = good[np.argsort(np.abs(good - gap))[:4]]
            filled[*spectrum, gap] = np.polyfit(near - gap, values[spectrum][near], near.size - 1)[-1]
    return filled


@dataclass(frozen=True)
class Registration:
    """Where the second beam has what the first has: so many `rows` further, and in these `columns`."""

    rows: float
    columns: Array

    @property
    def margin(self) -> int:
        """The rows that are needed on either side."""
        return int(abs(self.rows)) + _TAPS // 2 if self.rows else 0

    def apply(self, readings: Readings, second: NDArray[np.bool_]) -> Readings:
        """Resample the readings that belong to the `second` beam."""
        _, rows, _, wavelengths = readings.values.shape
        if not self.rows and np.array_equal(self.columns, np.arange(wavelengths)):
            return readings
        values = readings.values.astype(float)
        variance = np.maximum(values, 0) if readings.variance is None else readings.variance.astype(float)
        raw = np.where(values[second].any(axis=0), values[second], np.nan)
        along_slit = np.arange(rows, dtype=float) + self.rows
        moved, noise = _resampled(_bridged(raw), _bridged(variance[second]), along_slit, -3)
        # A shift in wavelength trades noise between neighbours, and leaves it whole in any sum over the line.
        nearest = np.rint(self.columns).astype(np.intp).clip(0, wavelengths - 1)
        moved, noise = _resampled(moved, noise, self.columns, -1)[0], noise[..., nearest]
        source = values[second][:, np.rint(along_slit).astype(np.intp).clip(0, rows - 1)][..., nearest]
        kept = np.isfinite(source) & source.any(axis=0)
        values[second], variance[second] = np.where(kept, moved, np.where(source == 0, np.nan, source)), noise
        return Readings(values, variance, readings.flags)


@dataclass(frozen=True)
class BeamMatch:
    registration: Registration
    gain_ratio: float
    differ: bool
    """Whether the images differ still, by more than their noise."""


@np.errstate(all="ignore")
def match_beams(images: Array, variances: Array, nominal_columns: Array) -> BeamMatch:
    """From each beam's Stokes I (beam, y, x, wavelength), and the columns in which the bench has the second."""
    (first, second), rows = images, np.arange(images.shape[1])
    lost = ~np.isfinite(second) | (second == 0)
    second, second_variance = _bridged(np.where(lost, np.nan, second)), _bridged(variances[1])

    def compare(shift: Array) -> tuple[float, float, int]:
        """The mean squared difference in units of its noise, the gain ratio, and the number of samples."""
        moved, noise = _resampled(second, second_variance, rows + shift[0], -3)
        moved, noise = _resampled(moved, noise, nominal_columns + shift[1], -1)
        used = np.isfinite(first + moved) & (first != 0) & (moved != 0) & (noise > 0)
        if used.sum() < 0.4 * (~lost).sum() or not used.any():
            return np.inf, 1.0, 1
        ratio = moved[used].sum() / first[used].sum()
        squares = (moved - ratio * first)[used] ** 2 / (noise + ratio**2 * variances[0])[used]
        return float(np.minimum(squares, 25 * max(1.0, squares.mean())).mean()), float(ratio), int(used.sum())

    def cost(shift: Array) -> float:
        return compare(shift)[0]

    steps = sorted(range(-REACH, REACH + 1), key=abs)
    shift = np.zeros(2)
    misfit, _, samples = compare(shift)
    if misfit > 1 + _SIGNIFICANT * np.sqrt(2 / samples):
        start = np.array(min(product(steps, steps), key=lambda whole: cost(np.array(whole, dtype=float))), dtype=float)
        simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.3]])
        shift = minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-3}).x
        for axis in np.eye(2):  # a scene that is uniform along an axis shows no shift there
            misfit, _, samples = compare(shift)
            shown = cost(shift * (1 - axis)) - misfit > _SIGNIFICANT * np.sqrt(2 / samples) * max(misfit, 1)
            if not shown or abs(shift @ axis) < _NEGLIGIBLE:
                shift = shift * (1 - axis)
    misfit, ratio, samples = compare(shift)
    differ = misfit > 1 + _SIGNIFICANT * np.sqrt(2 / samples) or bool(shift.any())
    return BeamMatch(Registration(float(shift[0]), nominal_columns + shift[1]), ratio, differ)
