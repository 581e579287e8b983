"""Matching a background's shift, blur and depth to a sample of spectra, and telling telluric lines from solar ones.

Each spectrum keeps a line and a continuum level of its own. The parameters that spectra share are found by Gauss-Newton
steps on the residuals of those linear fits (variable projection).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ..detector.smile import smile_terms
from ..least_squares import combine, dot, weigh
from ..optics import Array, Indices
from ..readings import spread_over
from ..statistics import totals
from ..stokes.spectra import Demodulator, Mask
from ..zeeman import LIGHT_KM_S
from .background import Background, Template
from .line_fit import FLAT_SKY, LineFinder, NuisanceTerms, SkySpectrum, SpectralFit
from .thresholds import (
    CLIPPED_CHI_SQUARE,
    DETECTION_SD,
    DRIFT_CONVERGED_PIXELS,
    FAR_BETTER,
    FEWEST_GOOD_WAVELENGTHS,
    FEWEST_PIXELS_FOR_ANY_SHAPE,
    FOLLOWED_SPECTRA,
    GOOD_CHI_SQUARE,
    LEAST_MATCHED_SHARE,
    LEAST_SEARCH_PIXELS,
    LEAST_TELLURIC_SHARE,
    LONGEST_MATCH_STEP,
    MATCH_CONVERGED,
    MATCH_SD,
    MATCH_STEPS,
    MIN_PIXELS,
    MOST_TRIAL_SHIFTS,
    NEGLIGIBLE_STRETCH,
    OUTLYING_CHI_SQUARE,
    SEARCH_KM_S,
    SEARCHED_SPECTRA,
    SHARED_MISFIT,
    SHIFT_PENALTY,
    STRETCH_PRIOR,
    TELLURIC_TOLERANCE,
    TRIAL_BLURS_PIXELS,
    WORST_DRIFT_PIXELS,
    WORST_ROW_SHIFT_PIXELS,
)


@dataclass(frozen=True)
class SampleSpectra:
    """Stokes spectra (..., wavelength, pixel) in the columns near the line, with where and when each was taken."""

    stokes: Array
    variance: Array
    sound: Mask
    null: Array
    """The spectrum of one white null, scaled as Stokes V is. It is zero if the scheme has none."""
    rows: Indices
    slits: Indices
    visits: Indices
    """A number for each scan position and time, since the spectra may have drifted between those."""
    any_shape: bool = False
    """Whether each line is given skew and wings of its own, so that they cannot bend the background."""

    @classmethod
    def of(
        cls,
        demodulate: Demodulator,
        readings: tuple[Array, Array],
        finder: LineFinder,
        rows: Indices,
        slits: Indices,
        visit: int = 0,
    ) -> Self:
        """Demodulate readings with their variances, and keep the spectra with light and few bad wavelengths."""
        stokes, variance, sound = demodulate(*readings).in_columns(finder.columns)
        null = np.tensordot(
            demodulate.nulls.gain[3] * demodulate.nulls.white[:1].sum(axis=0), readings[0][:, finder.columns], 1
        )
        usable = (sound.mean(axis=0) >= FEWEST_GOOD_WAVELENGTHS) & (variance[0].sum(axis=0) > 0)
        return cls(stokes, variance, sound, null, rows, slits, np.full(rows.size, visit)).take(np.flatnonzero(usable))

    def thinned(self, most: int) -> Self:
        """Keep at most this many spectra, by a fixed choice that follows no pattern of rows or slits."""
        return self.take(np.sort(np.random.default_rng(0).permutation(len(self))[:most]))

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return self.rows.size

    def take(self, pixels: Indices) -> Self:
        return replace(self, **{name: array.take(pixels, axis=-1) for name, array in self._arrays().items()})

    @classmethod
    def join(cls, samples: Sequence[Self]) -> Self:
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in samples], axis=-1) for name in samples[0]._arrays()
        }
        return cls(**joined)

    def fit(self, finder: LineFinder, sky: SkySpectrum = FLAT_SKY, terms: NuisanceTerms | None = None) -> SpectralFit:
        """Fit the line in every spectrum, on the given sky."""
        return SpectralFit(finder, self.stokes, self.variance, self.sound, sky, terms or NuisanceTerms())


class LinearizedSample:
    """The residuals of Stokes I in a sample, in units of the noise, and their derivatives by the background.

    Attributes
    ----------
    scatter
        The mean reduced χ² of the spectra.
    inflation
        The factor on the variance of any shared parameter, for a misfit that all spectra have in common.
    """

    def __init__(self, background: Background, sample: SampleSpectra, moved_nm: Array | float) -> None:
        self.fit = fit = sample.fit(background.finder, background.sky(sample.rows, sample.slits, moved_nm))
        self._nuisance = fit.profile.with_any_shape(np.arange(len(sample))) if sample.any_shape else fit.profile.fit
        residual = self._nuisance.residual(fit.profile.residual)
        dof = np.maximum(fit.known.sum(axis=0) - MIN_PIXELS - 2 * sample.any_shape, 1)
        scatter = dot(residual, residual) / dof / fit.noise**2
        typical = max(float(np.median(scatter)), 1.0)
        # A spectrum that fits far worse than the others gets less weight.
        self._weight = 1 / (fit.noise * np.sqrt(np.maximum(scatter / OUTLYING_CHI_SQUARE, typical)))
        self.residual = residual * self._weight
        self.scatter = float(np.mean(np.minimum(scatter, CLIPPED_CHI_SQUARE * typical)))
        self._brightness = fit.mask * fit.continuum / np.maximum(fit.sky.spectrum, 1e-3)
        # A misfit that all spectra share does not average down: its χ² stands in for the noise's.
        shared = np.square(self.residual.sum(axis=1)).sum() / len(sample)
        self.inflation = 1 + max(float(shared) - SHARED_MISFIT * float(dof.max()), 0)

    def effect(self, change: Array) -> Array:
        """Return the change of the residuals for changes (..., wavelength, pixel) of the model of Stokes I."""
        return np.asarray(self._nuisance.residual(change * self.fit.mask) * self._weight)

    def effect_of_sky(self, change: Array) -> Array:
        """Return the change of the residuals for changes of the background, whose telluric lines dim the corona too."""
        absorbed = self.fit.profile.line / np.maximum(self.fit.sky.spectrum, 1e-3)
        depth = np.log(self.fit.sky.transmission + 0 * absorbed)
        is_telluric = np.abs(np.gradient(depth, axis=0)) > 1e-6
        return self.effect((self._brightness + is_telluric * absorbed) * change)

    def shifts(self, groups: Indices, count: int) -> tuple[Array, Array]:
        """Return the gradient g and curvature h of χ² / 2 for a shift of each group of spectra. The best shift is g /
        h.
        """
        effect = self.effect_of_sky(-self.fit.sky.slope)
        return totals(groups, dot(effect, self.residual), count), totals(groups, dot(effect, effect), count)


def match_background(
    template: Template, finder: LineFinder, sample: SampleSpectra, shape: tuple[int, int], *, tellurics: bool
) -> Background:
    """Fit the template to a sample, which comes from a detector whose `shape` is its numbers of rows and slits."""
    zero = np.zeros(shape)
    start = Background(template, finder, np.ones(len(template.parts)), zero, zero, zero + np.inf, np.zeros(0))
    start = _grid_search(start, sample)
    gaussian = _refine(start, sample, tellurics)
    if finder.columns.size < FEWEST_PIXELS_FOR_ANY_SHAPE or _reduced_chi_square(gaussian, sample) < GOOD_CHI_SQUARE:
        return gaussian
    # The lines may not be Gaussian. To free their shape leaves little to go by, so it must fit far better.
    free = replace(sample, any_shape=True)
    any_shape = _refine(start, free, tellurics)
    return (
        any_shape
        if _reduced_chi_square(any_shape, free) < FAR_BETTER * _reduced_chi_square(gaussian, free)
        else gaussian
    )


def _reduced_chi_square(background: Background, sample: SampleSpectra) -> float:
    """Return the sample's mean reduced χ², or infinity if the background misses many of its wavelengths."""
    drift = np.zeros(len(sample))
    for visit in np.unique(sample.visits) if sample.visits.any() else ():
        drift[sample.visits == visit] = follow_drift(background, sample.take(np.flatnonzero(sample.visits == visit)))[0]
    now = LinearizedSample(background, sample, drift)
    return now.scatter if now.fit.known.sum() > LEAST_MATCHED_SHARE * sample.sound.sum() else np.inf


def _refine(start: Background, sample: SampleSpectra, tellurics: bool) -> Background:
    """Fit shift, blur, depth and telluric lines. For a table, fit the dispersion too, and keep it if it is needed."""
    background = _BackgroundFit(start, sample).converge()
    background = _with_tellurics(background.with_lines() if tellurics else background, sample, free_stretch=False)
    if not background.template.is_table:
        return background
    trial = _BackgroundFit(background, sample, free_stretch=True)
    stretched = trial.converge()
    if abs(stretched.stretch) < STRETCH_PRIOR * MATCH_SD * trial.sd("stretch")[0] + NEGLIGIBLE_STRETCH:
        return background
    stretched = _with_tellurics(stretched, sample, free_stretch=True)
    explains = _reduced_chi_square(stretched, sample) - 1 < FAR_BETTER * (_reduced_chi_square(background, sample) - 1)
    return stretched if explains else background


def _with_tellurics(background: Background, sample: SampleSpectra, *, free_stretch: bool) -> Background:
    """Fit how much each absorption line dims the corona, and take those that do so significantly to be telluric."""
    if not background.lines:
        return background
    trial = _BackgroundFit(background, sample, free_stretch=free_stretch, free_lines=True)
    found = trial.converge()
    margin = MATCH_SD * trial.sd("absorbing")
    shown = found.absorbing > np.maximum(margin, LEAST_TELLURIC_SHARE)
    could_be = np.abs(found.absorbing - 1) < margin + TELLURIC_TOLERANCE
    absorbing = np.where(shown, np.where(could_be, 1.0, found.absorbing.clip(0, 1)), 0.0)
    if shown.any() and could_be.all():  # lines too far out to be judged go with those that can be
        absorbing = np.ones_like(absorbing)
    if np.array_equal(absorbing, background.absorbing):
        return background
    return _BackgroundFit(replace(found, absorbing=absorbing), sample, free_stretch=free_stretch).converge()


def _grid_search(start: Background, sample: SampleSpectra) -> Background:
    """Return the best of a grid of shifts and blurs, judged by a few spectra from the middle rows."""
    finder, is_table = start.finder, start.template.is_table
    middle = np.argsort(np.abs(sample.rows - np.median(sample.rows)), kind="stable")[: max(len(sample) // 4, 1)]
    few = sample.take(middle[spread_over(middle.size, SEARCHED_SPECTRA)])
    reach = max(LEAST_SEARCH_PIXELS, is_table * SEARCH_KM_S / LIGHT_KM_S * finder.rest_nm / finder.step_nm)
    pixels = np.arange(-np.ceil(2 * reach), np.ceil(2 * reach) + 1) / 2
    pixels = pixels[spread_over(pixels.size, MOST_TRIAL_SHIFTS)]
    every = few.take(np.tile(np.arange(len(few)), pixels.size))

    trials: list[tuple[float, float, Background]] = []
    for blur in TRIAL_BLURS_PIXELS if is_table else TRIAL_BLURS_PIXELS[:1]:
        blurred = replace(start, blur_nm2=start.blur_nm2 + (blur * finder.step_nm) ** 2)
        fit = every.fit(finder, blurred.sky(every.rows, every.slits, np.repeat(pixels, len(few)) * finder.step_nm))
        known = fit.known.sum(axis=0)
        scatter = dot(fit.profile.residual, fit.profile.residual) / np.maximum(known - MIN_PIXELS, 0.1) / fit.noise**2
        unphysical = (known < LEAST_MATCHED_SHARE * every.sound.sum(axis=0)) | (
            fit.continuum_level < -DETECTION_SD * fit.noise
        )
        misfit = np.log(1 + np.where(unphysical, 1e30, scatter)).reshape(pixels.size, -1).mean(axis=1)
        # Where the lines are too faint to choose, the bench's wavelengths are kept.
        trials += zip(misfit + SHIFT_PENALTY * np.sqrt(np.abs(pixels)), pixels, [blurred] * pixels.size, strict=True)
    _, shift, best = min(trials, key=lambda trial: trial[0])
    return replace(best, shift_nm=best.shift_nm + shift * finder.step_nm)


class _BackgroundFit:
    """Fits a shift and a blur that are quadratic along each slit, the shared parameters, and the shifts of single rows
    and visits.

    The unknowns are in units of about their largest likely size, and a prior of unit variance holds each near its
    start.
    """

    def __init__(
        self, start: Background, sample: SampleSpectra, *, free_stretch: bool = False, free_lines: bool = False
    ) -> None:
        self._background, self._sample, self._step = start, sample, start.finder.step_nm
        self._along_slit = smile_terms(len(start.shift_nm))
        smooth = np.linalg.pinv(self._along_slit)
        self._values = {
            "shift": (smooth @ start.shift_nm / self._step).ravel(),
            "blur": (smooth @ start.blur_nm2 / self._step**2).ravel(),
            "powers": start.powers if start.template.is_table else np.empty(0),
            "stretch": np.array([start.stretch / STRETCH_PRIOR] * free_stretch),
            "absorbing": start.absorbing if free_lines else np.empty(0),
        }
        edges = np.cumsum([0, *map(len, self._values.values())])
        self._indices = {name: np.arange(*ends) for name, ends in zip(self._values, pairwise(edges), strict=True)}
        self._start = np.concatenate([*self._values.values()])
        self._covariance: Array = np.eye(self._start.size)
        self._drift, self._rough = np.zeros(sample.visits.max() + 1), np.zeros(start.shift_nm.size)

    def sd(self, name: str) -> Array:
        """Return the posterior standard deviations of one kind of unknown."""
        return np.sqrt(self._covariance.diagonal()[self._indices[name]])

    def converge(self) -> Background:
        """Take Gauss-Newton steps until they are negligible, and return the matched background."""
        sample, shape = self._sample, self._background.shift_nm.shape
        tracks = np.ravel_multi_index((sample.rows, sample.slits), shape)
        for _ in range(MATCH_STEPS):
            now = LinearizedSample(self._background, sample, self._drift[sample.visits])
            converged = self._improve(now)
            self._drift, _ = _shrink_shifts(self._drift, *now.shifts(sample.visits, self._drift.size), self._step)
            self._rough, rough_variance = _shrink_shifts(self._rough, *now.shifts(tracks, self._rough.size), self._step)
            self._background = self._updated(rough_variance.reshape(shape))
            if converged:
                break
        return self._background

    def _effects(self, now: LinearizedSample) -> tuple[Array, Indices]:
        """Return the Jacobian (effect, wavelength, pixel) of the residuals, and the unknown that each effect belongs
        to.
        """
        background, sample, sky = self._background, self._sample, now.fit.sky
        pixels = sample.rows, sample.slits, self._drift[sample.visits]
        along_slit = self._along_slit[sample.rows].T[:, None]
        effects = [
            *(now.effect_of_sky(-self._step * sky.slope) * along_slit),
            *(now.effect_of_sky(self._step**2 / 2 * sky.curvature) * along_slit),
        ]
        for change in 1e-4 * np.eye(self._values["powers"].size):
            deeper = replace(background, powers=background.powers + change).sky(*pixels)
            effects.append(now.effect_of_sky((deeper.spectrum - sky.spectrum) / 1e-4))
        if self._values["stretch"].size:
            effects.append(now.effect_of_sky(STRETCH_PRIOR * background.finder.offset_nm[:, None] * sky.slope))
        if self._values["absorbing"].size:
            effects += list(now.effect(background.line_depths(*pixels) * now.fit.profile.line))

        of_slit = [self._indices[name].reshape(len(along_slit), -1)[:, sample.slits] for name in ("shift", "blur")]
        shared = [self._indices[name][:, None].repeat(len(sample), 1) for name in ("powers", "stretch", "absorbing")]
        return np.array(effects), np.concatenate([*of_slit, *shared])

    def _improve(self, now: LinearizedSample) -> bool:
        """Take one step, update the residuals for it, and return whether it was too small to matter."""
        (effects, unknowns), size = self._effects(now), self._start.size
        pairs = (unknowns[:, None] * size + unknowns).ravel()
        information = totals(pairs, weigh(effects, effects).ravel(), size**2).reshape(size, size)
        values = np.concatenate([*self._values.values()])
        gradient = totals(unknowns.ravel(), weigh(effects, now.residual).ravel(), size)
        self._covariance = np.asarray(np.linalg.inv(information / now.inflation + np.eye(size)))
        # A misfit that all spectra share is weak evidence, so against it the priors count for more.
        prior_weight = np.full(size, now.inflation)
        prior_weight[self._indices["shift"]] = prior_weight[self._indices["blur"]] = 1
        change = np.linalg.solve(information + np.diag(prior_weight), gradient + prior_weight * (self._start - values))
        change /= max(1.0, np.abs(change).max() / LONGEST_MATCH_STEP)
        now.residual -= combine(effects, change[unknowns])
        self._values = {name: (values + change)[places] for name, places in self._indices.items()}
        return bool(
            (np.abs(change) < MATCH_CONVERGED + 0.1 * np.sqrt(self._covariance.diagonal() / now.inflation)).all()
        )

    def _updated(self, rough_variance: Array) -> Background:
        background, values, terms = self._background, self._values, self._along_slit
        by_slit = self._indices["shift"].reshape(terms.shape[1], -1).T
        covariances = self._covariance[by_slit[:, :, None], by_slit[:, None]]
        variance = self._step**2 * np.einsum("ri,sij,rj->rs", terms, covariances, terms)
        shift, blur = (terms @ values[name].reshape(terms.shape[1], -1) for name in ("shift", "blur"))
        return replace(
            background,
            shift_nm=self._step * shift + self._rough.reshape(shift.shape),
            shift_sd_nm=np.sqrt(variance + rough_variance),
            blur_nm2=self._step**2 * blur,
            powers=values["powers"].clip(0.01, 20) if values["powers"].size else background.powers,
            stretch=STRETCH_PRIOR * float(values["stretch"][0]) if values["stretch"].size else background.stretch,
            absorbing=values["absorbing"].clip(-0.5, 1.5) if values["absorbing"].size else background.absorbing,
        )


def _shrink_shifts(current: Array, gradient: Array, weight: Array, step_nm: float) -> tuple[Array, Array]:
    """Return each group's shift about the mean of all, and its variance, by empirical Bayes.

    The shifts are shrunk towards zero as far as their scatter is noise, and are all zero if it is not significant.
    """
    seen = weight > (WORST_ROW_SHIFT_PIXELS * step_nm) ** -2
    if seen.sum() < 2:
        return np.zeros_like(current), np.zeros_like(current)
    own = np.where(seen, current + (gradient / np.where(seen, weight, 1)).clip(-step_nm / 2, step_nm / 2), 0)
    own -= seen * np.average(own, weights=weight * seen)
    chi_square, dof = weight @ own**2, seen.sum() - 1
    if chi_square < dof + MATCH_SD * np.sqrt(2 * dof):
        return np.zeros_like(current), np.zeros_like(current)
    variance = 1 / (seen * weight + weight[seen].sum() / (chi_square - dof))
    return own * weight * variance, variance


def follow_drift(background: Background, sample: SampleSpectra) -> tuple[float, float]:
    """Return how far spectra that were exposed together have moved since the match, in nm, and the variance of that."""
    step, moved, variance = background.finder.step_nm, 0.0, 0.0
    if not len(sample):
        return moved, variance
    sample = sample.take(spread_over(len(sample), FOLLOWED_SPECTRA))
    for _ in range(MATCH_STEPS):
        now = LinearizedSample(background, sample, moved)
        (gradient,), (weight,) = now.shifts(np.zeros(len(sample), dtype=np.intp), 1)
        if weight < (WORST_DRIFT_PIXELS * step) ** -2:
            return 0.0, 0.0
        change, variance = float(np.clip(gradient / weight, -step / 2, step / 2)), now.inflation / weight
        moved += change
        if abs(change) < DRIFT_CONVERGED_PIXELS * step:
            break
    return moved, variance
