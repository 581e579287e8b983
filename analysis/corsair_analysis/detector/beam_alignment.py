"""Laying the second beam's image on the first's."""

from dataclasses import dataclass
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..optics import Array, Indices
from ..readings import Readings

REACH = 3  # pixels; the largest misregistration that is sought
_NEGLIGIBLE = 0.01  # pixels; light that changes within a cycle can imitate so much
_REFINED, _FEWEST_SPECTRA = 0.3, 16  # rows by which so many spectra may move a first estimate
_TAPS = 6
_WILD = 25  # times the usual squared difference, as at a cosmic ray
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


def _resampled(values: Array, positions: Array, axis: int, power: int = 1) -> Array:
    """Along the rows (-3) or the wavelengths (-1); with a `power` of 2, a variance. Beyond the edge there is NaN."""
    size = values.shape[axis]
    if np.array_equal(positions, np.arange(size)):
        return values
    pixels, weights = _taps(positions, size)
    shape = (-1,) + (1,) * (-1 - axis)
    weights[:, ~inside(positions, size)] = np.nan
    return np.asarray(
        sum(w.reshape(shape) ** power * values.take(p, axis) for p, w in zip(pixels, weights, strict=True))
    )


def _nearest(positions: Array) -> Indices:
    return np.asarray(np.rint(positions).astype(np.intp).clip(0, positions.size - 1))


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
        values[second] = self._moved(values[second])
        along_slit = np.arange(rows, dtype=float) + self.rows
        # A shift in wavelength trades noise between neighbours, and leaves it whole in any sum over the line.
        variance[second] = _resampled(_bridged(variance[second]), along_slit, -3, power=2)[..., _nearest(self.columns)]
        parts = None if readings.parts is None else readings.parts.copy()
        for part in () if parts is None else parts:
            part[second] = self._moved(part[second])
        return Readings(values, variance, readings.flags, parts)

    def _moved(self, values: Array) -> Array:
        """What was lost or saturated stays so, in the nearest pixel."""
        along_slit = np.arange(values.shape[1], dtype=float) + self.rows
        raw = np.where(values.any(axis=0), values, np.nan)
        moved = _resampled(_resampled(_bridged(raw), along_slit, -3), self.columns, -1)
        source = values[:, _nearest(along_slit)][..., _nearest(self.columns)]
        kept = np.isfinite(source) & source.any(axis=0)
        return np.where(kept, moved, np.where(source == 0, np.nan, source))


@dataclass(frozen=True)
class BeamMatch:
    registration: Registration
    gain_ratio: float
    differ: bool
    """Whether the images, as they were, differ by more than their noise."""


class _Agreement(NamedTuple):
    misfit: float
    """The mean squared difference, in units of its noise."""
    gain_ratio: float
    samples: int

    @property
    def chance(self) -> float:
        """A change of the misfit that noise would not give."""
        return _SIGNIFICANT * float(np.sqrt(2 / self.samples)) * max(self.misfit, 1)


class _Images:
    """Each beam's Stokes I and its variance (beam, y, x, wavelength)."""

    def __init__(self, images: Array, variances: Array, nominal_columns: Array) -> None:
        self._first, self._first_variance, self._columns = images[0], variances[0], nominal_columns
        self._lit = np.isfinite(images[1]) & (images[1] != 0)
        self._second = _bridged(np.where(self._lit, images[1], np.nan))
        self._second_variance = _bridged(variances[1])

    def _moved(self, rows: float, columns: float) -> tuple[Array, Array, NDArray[np.bool_]]:
        """The second image and its variance, and where both beams have light."""
        along_slit = np.arange(len(self._first), dtype=float) + rows
        moved, noise = (
            _resampled(_resampled(image, along_slit, -3, power), self._columns + columns, -1, power)
            for image, power in ((self._second, 1), (self._second_variance, 2))
        )
        was_lit = self._lit[_nearest(along_slit)][..., _nearest(self._columns + columns)]
        return moved, noise, np.isfinite(self._first + moved) & (self._first != 0) & was_lit & (noise > 0)

    def _rows_from_totals(self, rows: float, columns: float) -> float:
        """Errors of the flat field and smile pull on the rows, but cancel in the total of each spectrum."""
        used = self._moved(rows - _REFINED, columns)[2] & self._moved(rows + _REFINED, columns)[2]
        shared = used.mean(axis=(0, 1)) > 0.5 * used.mean()
        whole = used[..., shared].all(axis=-1)
        if whole.sum() < _FEWEST_SPECTRA:
            return rows
        first = self._first[whole][:, shared].sum(axis=-1)
        for _ in range(2):
            before, now, after = (
                self._moved(rows + step, columns)[0][whole][:, shared].sum(axis=-1) for step in (-0.01, 0, 0.01)
            )
            design = np.column_stack([(before - after) / 0.02, first, np.full(first.size, first.mean())])
            inverse = np.linalg.pinv(design)
            change, sd = inverse[0] @ now, np.std(now - design @ inverse @ now) * np.linalg.norm(inverse[0])
            if not (abs(change) < _REFINED / 2 and sd < _NEGLIGIBLE):
                break
            rows += change
        return rows

    def compare(self, rows: float, columns: float) -> _Agreement:
        first, (moved, noise, used) = self._first, self._moved(rows, columns)
        if used.sum() <= 0.4 * self._lit.sum():
            return _Agreement(np.inf, 1.0, 1)
        ratio = moved[used].sum() / first[used].sum()
        squares = ((moved - ratio * first) ** 2 / (noise + ratio**2 * self._first_variance))[used]
        wild = _WILD * max(
            1.0, float(np.median(squares)), min(float(squares.mean()), float(np.percentile(squares, 98)))
        )
        return _Agreement(float(np.minimum(squares, wild).mean()), float(ratio), int(used.sum()))

    def best_shift(self) -> tuple[float, float]:
        steps = sorted(map(float, range(-REACH, REACH + 1)), key=abs)
        start = np.array(min(product(steps, steps), key=lambda whole: self.compare(*whole).misfit))
        options = {"initial_simplex": start + np.array([[0, 0], [0.3, 0], [0, 0.3]]), "xatol": 1e-3}
        rows, columns = minimize(
            lambda shift: self.compare(*shift).misfit, start, method="Nelder-Mead", options=options
        ).x
        rows = self._rows_from_totals(rows, columns)
        # A scene that is uniform along an axis shows no shift there.
        best = self.compare(rows, columns)
        if abs(rows) < _NEGLIGIBLE or self.compare(0, columns).misfit < best.misfit + best.chance:
            rows, best = 0, self.compare(0, columns)
        if abs(columns) < _NEGLIGIBLE or self.compare(rows, 0).misfit < best.misfit + best.chance:
            columns = 0
        return float(rows), float(columns)


@np.errstate(all="ignore")
def match_beams(images: Array, variances: Array, nominal_columns: Array) -> BeamMatch:
    """From each beam's Stokes I (beam, y, x, wavelength), and the columns in which the bench has the second."""
    both = _Images(images, variances, nominal_columns)
    as_they_are = both.compare(0, 0)
    differ = not as_they_are.misfit < 1 + _SIGNIFICANT * np.sqrt(2 / as_they_are.samples)
    rows, columns = both.best_shift() if differ and np.nan_to_num(images).any() else (0.0, 0.0)
    return BeamMatch(Registration(rows, nominal_columns + columns), both.compare(rows, columns).gain_ratio, differ)
