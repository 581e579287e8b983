"""Measuring the noise of Stokes spectra that come without a variance, from what the continuum and the line leave.

Each spectrum is fitted with a sloping continuum, the sky's mean spectrum and the line's shapes. The noise has

    var(parameter, pixel, λ) = k(parameter) × s(pixel) × (1 + b × light(pixel, λ))

with one correlation ρ(lag) along each axis. b is the photons' share, so that a bright line is noisier than its
continuum. The level s is pooled over neighbouring pixels. Q, U and V give all but I's own k where they are present,
since their residuals hold hardly any misfit. Spectra have the shape (parameter, wavelength, pixel).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, median_filter
from scipy.optimize import brentq

from ..errors import InputError
from ..least_squares import LinearFit, dot
from ..optics import Array, Indices
from ..readings import split
from ..spectra.line_fit import LineFinder
from ..stokes.spectra import Mask
from . import thresholds

Reader = Callable[[slice, slice], Array]
"""Given rows and columns, it returns their spectra (parameter, y, x, wavelength)."""


@dataclass(frozen=True)
class MeasuredNoise:
    """The noise of a cube.

    Attributes
    ----------
    level
        k × s (parameter, y, x), times the factor by which the correlation along the spectrum raises the variance of the
        line's weighted sums. The reduction takes wavelengths as independent, and so gets the right errors from this.
    light
        The continuum's level and the line's height, both times b, and the line's centre and width, as (4, y, x).
    offset_nm, relative
        Each wavelength's distance from rest, and its relative variance, which is below 1 where several were averaged.
    correlations
        ρ at the lags 0, 1, ... along ``"wavelength"``, ``"y"`` and ``"x"``.
    independent
        The number of independent values that a typical spectrum has beyond those that its fit takes.
    """

    level: Array
    light: Array
    offset_nm: Array
    relative: Array
    correlations: dict[str, Array]
    independent: float

    def within(self, rows: slice, columns: slice | Indices) -> "MeasuredNoise":
        """Return the noise of some pixels."""
        return replace(self, level=self.level[:, rows, columns], light=self.light[:, rows, columns])

    def variance(self) -> Array:
        """Return the variance (parameter, y, x, wavelength)."""
        return np.asarray(self.level[..., None] * (1 + _light(self.light[..., None], self.offset_nm)) * self.relative)

    def of_sums(self, pattern: Mask) -> "MeasuredNoise":
        """Return the noise that gives the right variance when the pixels of a `pattern` (row, column) are added up.

        Each pixel's is raised by Σ ρ_y(Δy) ρ_x(Δx) / n, where the sum is over all pairs of the n pixels.
        """
        shared = _correlate(_correlate(pattern.astype(float), self.correlations["y"], 0), self.correlations["x"], 1)
        return replace(self, level=self.level * shared[pattern].mean())


def _light(parameters: Array, offset_nm: Array) -> Array:
    """Return a continuum plus a Gaussian line, and never less than zero."""
    continuum, height, centre, width = parameters
    return np.asarray(np.fmax(continuum + height * np.exp(-(((offset_nm - centre) / width) ** 2) / 2), 0))


def _correlate(values: Array, correlation: Array, axis: int = -2) -> Array:
    """Multiply values along one axis by the Toeplitz matrix R that has these correlations at the lags 0, 1, ..."""
    return np.asarray(convolve1d(values, np.concatenate([correlation[:0:-1], correlation]), axis, mode="constant"))


class _Residuals(NamedTuple):
    """The residuals of a fit to spectra that were divided by the shape of their noise."""

    values: Array
    fit: LinearFit
    mask: Array

    def expected(self, correlation: Array) -> Array:
        """Return the variance (wavelength, pixel) that noise of unit variance leaves, diag(P R P) for P = 1 − H."""
        terms, weights = self.fit.terms, self.fit.weights
        spread = _correlate(weights, correlation)
        of_amounts = np.einsum("klp,mlp->kmp", weights, spread)
        twice = np.einsum("klp,kmp->mlp", terms, of_amounts) - 2 * spread
        return np.asarray(self.mask + np.einsum("klp,klp->lp", terms, twice))


class _Spectra:
    """Some spectra (parameter, y, x, wavelength), with the line that each one's Stokes I shows."""

    def __init__(self, stokes: Array, finder: LineFinder, relative: Array) -> None:
        near = np.moveaxis(stokes[..., finder.columns], -1, 1).reshape(len(stokes), finder.columns.size, -1)
        known = np.isfinite(near).all(axis=0) & near.any(axis=0)
        self.stokes, self.mask = np.where(known, near, 0).astype(float), known.astype(float)
        self._continuum = np.array([self.mask, self.mask * finder.tilt])
        roughness = np.median(np.abs(np.diff(self.stokes[0], 2, axis=0)), axis=0)
        self.profile = line = finder.find(self.stokes[0], roughness / 2, LinearFit.of(self._continuum), self.mask)
        level = dot(self.mask, self.stokes[0] - line.line) / self.mask.sum(axis=0)
        self.parameters = np.nan_to_num([level, line.height, line.centre_nm, line.width_nm])
        self.light, self._relative = _light(self.parameters, finder.offset_nm[:, None]), relative[finder.columns, None]

    def shape(self, b: float) -> Array:
        """Return the relative standard deviation (wavelength, pixel)."""
        return np.asarray(np.sqrt((1 + b * self.light) * self._relative))

    def residuals(self, b: float, sky: Array | None) -> _Residuals:
        """Fit the continuum, the line and any spectrum of the `sky`, with the weights that the photons' share gives."""
        z, shapes = self.profile.z, self.profile.shapes
        terms = [*self._continuum, *shapes, *([] if sky is None else [self.mask * sky])]
        if len(self.stokes) == 1 and len(z) >= thresholds.WAVELENGTHS_FOR_ANY_SHAPE:
            terms += [z * shapes[2], z * z * shapes[2]]
        mask, sd = self.mask * (self.mask.sum(axis=0) >= len(terms) + thresholds.FEWEST_DOF_EACH), self.shape(b)
        fit = LinearFit.of(np.array(terms) * (mask / sd))
        return _Residuals(fit.residual(self.stokes * (mask / sd)), fit, mask)


@np.errstate(all="ignore")  # masked spectra divide by zero, and count for nothing
def measure_noise(
    read: Reader, shape: tuple[int, int], parameters: str, wavelength_nm: Array, relative: Array, rest_nm: float
) -> MeasuredNoise:
    """Measure the noise of a cube of this `shape` (y, x) that holds these Stokes `parameters`, such as "IQUV"."""
    finder = LineFinder(wavelength_nm, rest_nm, np.ones(wavelength_nm.size, dtype=bool))
    used = slice(int(len(parameters) > 1), None)

    # 1. From a sample of tiles, find what all pixels share. b and ρ each depend a little on the other.
    tiles = _sample(read, shape, finder.columns)
    sample = _Spectra(np.concatenate(tiles, axis=1), finder, relative)
    sky = _sky(sample)
    if sample.residuals(0, sky).expected(np.ones(1)).sum() * len(parameters[used]) < thresholds.FEWEST_DOF:
        raise InputError(
            "These spectra have too few wavelengths beside the line to show their noise. Give them a variance."
        )
    along_spectrum = np.ones(1)
    for _ in range(2):
        b = _photon_share(sample, sky, along_spectrum, len(tiles), used)
        sampled = sample.residuals(b, sky)
        along_spectrum = _spectral_correlation(_normalised(sampled, along_spectrum, len(tiles), used)[1], sampled)
    ratios, normalised = _normalised(sampled, along_spectrum, len(tiles), used)
    in_tiles = normalised.reshape(-1, len(tiles), *tiles[0].shape[1:3])
    correlations = {"wavelength": along_spectrum, "y": _correlation(in_tiles, 2), "x": _correlation(in_tiles, 3)}

    # 2. In every pixel, measure the energy of the residuals, and what the correlation does to the line's sums.
    maps = np.zeros((9, *shape))
    for rows in split(range(shape[0]), max(1, thresholds.BAND_VALUES // (shape[1] * wavelength_nm.size))):
        spectra = _Spectra(read(band := slice(rows.start, rows.stop), slice(None)), finder, relative)
        residuals = spectra.residuals(b, sky)
        energy = np.mean(dot(residuals.values, residuals.values)[used] / ratios[used, None], axis=0)
        line = spectra.profile  # whose weights give the velocity from I, the profile of Q and U, and the lobes of V
        weights = np.array([line.fit.weights[1], line.fit.terms[0], line.shapes[1]]) * spectra.shape(b)
        factors = dot(weights, _correlate(weights, along_spectrum)) / dot(weights, weights)
        each = [energy, residuals.expected(along_spectrum).sum(axis=0), *factors, *spectra.parameters]
        maps[:, band] = np.nan_to_num(each).reshape(9, len(rows), -1)
    energy, dof, of_i, of_q_u, of_v, *light = maps

    # 3. Pool the level over neighbours.
    redundancy = np.prod([2 * each @ each - 1 for each in correlations.values()])
    level = _pooled(energy, dof, len(parameters[used]) / redundancy)
    factor = {"I": of_i, "Q": of_q_u, "U": of_q_u, "V": of_v}
    levels = [k * level * np.fmax(factor[name], 1) for name, k in zip(parameters, ratios, strict=True)]
    scaled = np.array(light) * np.array([b, b, 1, 1])[:, None, None]
    free = sampled.mask.sum(axis=0).max() - len(sampled.fit.terms)
    independent = float(free / (2 * along_spectrum @ along_spectrum - 1))
    return MeasuredNoise(np.array(levels), scaled, wavelength_nm - rest_nm, relative, correlations, independent)


def _sample(read: Reader, shape: tuple[int, int], columns: Indices) -> list[Array]:
    """Read tiles of one shape from all over the cube, until enough of their spectra hold light."""
    side = thresholds.TILE
    height, width = (min(size, side * side // min(other, side)) for size, other in (shape, shape[::-1]))
    corners = list(product(range(0, shape[0], height), range(0, shape[1], width)))
    tiles, wanted = [], max(thresholds.FEWEST_SAMPLED, thresholds.SAMPLE_VALUES // columns.size)
    for number in np.random.default_rng(0).permutation(len(corners)):
        y, x = np.minimum(corners[number], (shape[0] - height, shape[1] - width))
        tile = read(slice(y, y + height), slice(x, x + width))
        if lit := int(np.nan_to_num(tile[0][..., columns]).any(axis=-1).sum()):
            tiles.append(tile)
            if (wanted := wanted - lit) <= 0:
                break
    if not tiles:
        raise InputError("The spectra hold nothing but zeros and NaN near the line. Check the file.")
    return tiles


def _sky(sample: _Spectra) -> Array | None:
    """Return the mean residual (wavelength, 1) of Stokes I, or None if there are too few spectra or wavelengths."""
    has_room = np.count_nonzero(sample.residuals(0, sample.mask[:, :1]).mask.any(axis=0)) >= thresholds.FEWEST_FOR_SKY
    return sample.residuals(0, None).values[0].mean(axis=1, keepdims=True) if has_room else None


def _photon_share(sample: _Spectra, sky: Array | None, correlation: Array, tiles: int, used: slice) -> float:
    """Return the b at which the residuals are, against their expected size, no larger in the line than beside it."""

    def score(log_b: float) -> float:
        residuals = sample.residuals(b := np.exp(log_b), sky)
        share, expected = b * sample.light / (1 + b * sample.light), residuals.expected(correlation)
        contrast = share - dot(share, expected) / expected.sum(axis=0)
        return float(np.nansum(contrast * _normalised(residuals, correlation, tiles, used)[1] ** 2))

    if not (peak := np.percentile(sample.light.max(axis=0), 95)) > 0:
        return 0.0
    low, high = np.log(np.array(thresholds.PHOTON_RATIOS) / peak)
    if score(low) <= 0:
        return 0.0
    return float(np.exp(high if score(high) >= 0 else brentq(score, low, high, xtol=0.05)))


def _normalised(residuals: _Residuals, correlation: Array, tiles: int, used: slice) -> tuple[Array, Array]:
    """Return k for each parameter, and the `used` residuals in units of their tile's noise, without outlying spectra.

    I is measured with the highest efficiency of all, so what its residuals have beyond the others' is a misfit.
    """
    dof = residuals.expected(correlation).sum(axis=0)
    each = np.where(dof > 0, dot(residuals.values, residuals.values) / dof, np.nan).reshape(
        -1, tiles, dof.size // tiles
    )
    kept = each <= thresholds.OUTLIER_RATIO * _median(each)[..., None]
    levels = np.where(kept, each, 0).sum(axis=2) / kept.sum(axis=2)
    ratios = np.fmax(_median(levels / levels[used].mean(axis=0)), 1e-30)
    ratios[0] = min(ratios[0], ratios[used].max())
    scale = np.nan_to_num(kept / np.sqrt(levels[..., None]), posinf=0).reshape(len(each), 1, -1)
    return ratios, (residuals.values * scale)[used]


def _median(values: Array) -> Array:
    """Return the median along the last axis, without NaN. It is 1 where all are NaN."""
    return np.asarray(np.nanmedian(np.where(np.isnan(values).all(axis=-1, keepdims=True), 1.0, values), axis=-1))


def _spectral_correlation(normalised: Array, residuals: _Residuals) -> Array:
    """Return ρ at the lags 0, 1, ... by the method of moments.

    The fit takes the slowest part of the noise with it, so the residuals r are less correlated than the noise. With Tₖ
    the matrix that pairs wavelengths k apart, E[rᵀ Tⱼ r] = σ² Σₖ ρₖ tr(Tⱼ P Tₖ P), which is solved for ρ. Lags are
    added until the last is no longer significant.
    """
    terms, weights, mask = residuals.fit.terms, residuals.fit.weights, residuals.mask
    lags = np.eye(min(thresholds.MAX_SPECTRAL_LAG, (int(mask.sum(axis=0).max()) - len(terms)) // 2) + 1)
    counts = normalised.any(axis=1).sum(axis=0)
    observed = np.array([dot(normalised, _correlate(normalised, lag)).sum(axis=0) for lag in lags])
    paired_terms, paired_weights = (np.array([mask * _correlate(x, lag) for lag in lags]) for x in (terms, weights))
    within = np.einsum("klp,jmlp->jkmp", weights, paired_terms)
    traces = np.einsum("jkmp,imkp->jip", within, within) - 2 * np.einsum("jklp,iklp->jip", paired_terms, paired_weights)
    np.einsum("jjp->jp", traces)[:] += [dot(mask, _correlate(mask, lag)) for lag in lags]
    traces *= counts

    found = np.ones(1)
    for size in range(2, len(lags) + 1):
        inverse = np.linalg.pinv(traces[:size, :size].sum(axis=-1))
        moments = inverse @ observed[:size].sum(axis=-1)
        # For white Gaussian noise the moments' covariance is 2 σ⁴ times the inverse, and correlation adds Σ ρ².
        error = moments[0] * np.sqrt(2 * inverse[-1, -1] * (2 * found @ found - 1))
        if not abs(moments[-1]) > thresholds.CORRELATION_SD * error:
            break
        found = moments / moments[0]
    return found


def _correlation(residuals: Array, axis: int) -> Array:
    """Return the residuals' correlation at the lags 0, 1, ... along a spatial axis, as far as it is significant."""
    along, found = np.moveaxis(residuals, axis, 0), [1.0]
    for lag in range(1, min(len(along), thresholds.MAX_SPATIAL_LAG + 1)):
        both = (along[lag:] != 0) & (along[:-lag] != 0)
        first, second = along[lag:][both], along[:-lag][both]
        correlation = first @ second / np.sqrt((first @ first) * (second @ second))
        if not abs(correlation) * np.sqrt(first.size) > 2 * thresholds.CORRELATION_SD:
            break
        found.append(correlation)
    return np.array(found)


def _pooled(energy: Array, dof: Array, worth: float) -> Array:
    """Return Σ energy / Σ dof over a square around each pixel (y, x), without the outliers.

    Each degree of freedom is `worth` so many independent ones: more for several parameters, and fewer if correlated.
    """
    measured = dof > 0
    pixels = thresholds.POOLED_DOF / (worth * np.median(dof[measured]))
    side = max(np.sqrt(pixels), pixels / min(dof.shape), 3)
    typical = median_filter(np.where(measured, energy / dof, np.inf), 3)
    kept, square = measured & (energy <= thresholds.OUTLIER_RATIO * typical * dof), np.ones(int(side // 2) + 1)
    total, count = (_correlate(_correlate(np.where(kept, x, 0), square, 0), square, 1) for x in (energy, dof))
    return np.asarray(np.where(measured, total / count, np.nan))
