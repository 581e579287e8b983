"""A sample of spectra, and how its residuals respond to a change of the background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..detector.smile import smile_terms
from ..least_squares import combine, dot, weigh
from ..optics import Array, Indices
from ..readings import spread_over
from ..statistics import totals
from ..stokes.spectra import Mask
from ..zeeman import LIGHT_KM_S
from .background import SEARCH_KM_S, Background, Template
from .line_fit import FLAT_SKY, LineFinder, Sky, SpectralFit, Terms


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


_BLURS_PIXELS = (0.0, 0.5, 0.9, 1.5, 2.5)
_STRETCH = 0.03  # of the wavelength scale, which is the unit of its prior
_NEGLIGIBLE_STRETCH = 3e-4
_FITS, _FAR_BETTER = 1.5, 0.25  # a reduced χ², and a ratio of two
_ROOMY = 12  # spectral pixels
_ROUNDS, _CONVERGED = 14, 1e-4
_SEARCHED_SPECTRA, _FOLLOWED_SPECTRA = 16, 256
_SIGNIFICANT = 3.0  # sd


def match_background(template: Template, finder: LineFinder, sample: Sample, shape: tuple[int, int]) -> Background:
    """The background that fits a sample from a detector with this many rows and slits."""
    zero = np.zeros(shape)
    start = Background(template, finder, np.ones(len(template.parts)), zero, zero, zero + np.inf, np.zeros(0))
    start = _searched(start, sample)
    gaussian = _matched(start, sample)
    if finder.columns.size < _ROOMY or _misfit(gaussian, sample) < _FITS:
        return gaussian
    # The lines may not be Gaussian. To free their shape leaves little to go by, so it must fit far better.
    free = replace(sample, any_shape=True)
    shapely = _matched(start, free)
    return shapely if _misfit(shapely, free) < _FAR_BETTER * _misfit(gaussian, free) else gaussian


def _misfit(background: Background, sample: Sample) -> float:
    """The mean χ² for each degree of freedom. A background that misses many of the wavelengths does not fit."""
    drift = np.zeros(len(sample))
    for visit in np.unique(sample.visits) if sample.visits.any() else ():
        drift[sample.visits == visit] = follow_drift(background, sample.take(np.flatnonzero(sample.visits == visit)))[0]
    now = Linearised(background, sample, drift)
    return now.scatter if now.fit.known.sum() > 0.75 * sample.sound.sum() else np.inf


def _matched(start: Background, sample: Sample) -> Background:
    background = _with_tellurics(_Fitter(start, sample).settle().with_lines(), sample, free_stretch=False)
    if not background.template.is_table:
        return background
    trial = _Fitter(background, sample, free_stretch=True)
    stretched = trial.settle()
    if abs(stretched.stretch) < _STRETCH * _SIGNIFICANT * trial.sd("stretch")[0] + _NEGLIGIBLE_STRETCH:
        return background
    stretched = _with_tellurics(stretched, sample, free_stretch=True)
    explains = _misfit(stretched, sample) - 1 < _FAR_BETTER * (_misfit(background, sample) - 1)
    return stretched if explains else background


def _with_tellurics(background: Background, sample: Sample, *, free_stretch: bool) -> Background:
    """No line absorbs the corona's light, unless the data show that it does."""
    if not background.lines:
        return background
    trial = _Fitter(background, sample, free_stretch=free_stretch, free_lines=True)
    found = trial.settle()
    margin = _SIGNIFICANT * trial.sd("absorbing")
    shown, could_be = found.absorbing > np.maximum(margin, 0.25), np.abs(found.absorbing - 1) < margin + 0.05
    absorbing = np.where(shown, np.where(could_be, 1.0, found.absorbing.clip(0, 1)), 0.0)
    if shown.any() and could_be.all():  # lines too far out to be judged go with those that can be
        absorbing = np.ones_like(absorbing)
    if np.array_equal(absorbing, background.absorbing):
        return background
    return _Fitter(replace(found, absorbing=absorbing), sample, free_stretch=free_stretch).settle()


def _searched(start: Background, sample: Sample) -> Background:
    """The best of a grid of shifts and blurs, for some spectra from the middle rows."""
    finder, is_table = start.finder, start.template.is_table
    middle = np.argsort(np.abs(sample.rows - np.median(sample.rows)), kind="stable")[: max(len(sample) // 4, 1)]
    few = sample.take(middle[spread_over(middle.size, _SEARCHED_SPECTRA)])
    reach = max(3.0, is_table * SEARCH_KM_S / LIGHT_KM_S * finder.rest_nm / finder.step_nm)
    pixels = np.arange(-np.ceil(2 * reach), np.ceil(2 * reach) + 1) / 2
    pixels = pixels[spread_over(pixels.size, 81)]
    every = few.take(np.tile(np.arange(len(few)), pixels.size))

    trials: list[tuple[float, float, Background]] = []
    for blur in _BLURS_PIXELS if is_table else _BLURS_PIXELS[:1]:
        blurred = replace(start, blur_nm2=start.blur_nm2 + (blur * finder.step_nm) ** 2)
        fit = every.fit(finder, blurred.sky(every.rows, every.slits, np.repeat(pixels, len(few)) * finder.step_nm))
        known = fit.known.sum(axis=0)
        scatter = dot(fit.profile.residual, fit.profile.residual) / np.maximum(known - 5, 0.1) / fit.noise**2
        unphysical = (known < 0.75 * every.sound.sum(axis=0)) | (fit.continuum_level < -5 * fit.noise)
        misfit = np.log(1 + np.where(unphysical, 1e30, scatter)).reshape(pixels.size, -1).mean(axis=1)
        # Where the lines are too faint to choose, the bench is believed.
        trials += zip(misfit + 0.1 * np.sqrt(np.abs(pixels)), pixels, [blurred] * pixels.size, strict=True)
    _, shift, best = min(trials, key=lambda trial: trial[0])
    return replace(best, shift_nm=best.shift_nm + shift * finder.step_nm)


class _Fitter:
    """Fits a smooth shift and blur along each slit, what all spectra share, and the shifts of single rows and visits.

    The unknowns are in units of about their largest likely size, and a weak prior keeps each where it starts.
    """

    def __init__(
        self, start: Background, sample: Sample, *, free_stretch: bool = False, free_lines: bool = False
    ) -> None:
        self._background, self._sample, self._step = start, sample, start.finder.step_nm
        self._along_slit = smile_terms(len(start.shift_nm))
        smooth = np.linalg.pinv(self._along_slit)
        self._values = {
            "shift": (smooth @ start.shift_nm / self._step).ravel(),
            "blur": (smooth @ start.blur_nm2 / self._step**2).ravel(),
            "powers": start.powers if start.template.is_table else np.empty(0),
            "stretch": np.array([start.stretch / _STRETCH] * free_stretch),
            "absorbing": start.absorbing if free_lines else np.empty(0),
        }
        edges = np.cumsum([0, *map(len, self._values.values())])
        self._places = {name: np.arange(*ends) for name, ends in zip(self._values, pairwise(edges), strict=True)}
        self._start = np.concatenate([*self._values.values()])
        self._covariance: Array = np.eye(self._start.size)
        self._drift, self._rough = np.zeros(sample.visits.max() + 1), np.zeros(start.shift_nm.size)

    def sd(self, name: str) -> Array:
        return np.sqrt(self._covariance.diagonal()[self._places[name]])

    def settle(self) -> Background:
        sample, shape = self._sample, self._background.shift_nm.shape
        tracks = np.ravel_multi_index((sample.rows, sample.slits), shape)
        for _ in range(_ROUNDS):
            now = Linearised(self._background, sample, self._drift[sample.visits])
            converged = self._improve(now)
            self._drift, _ = _shrunk(self._drift, *now.shifts(sample.visits, self._drift.size), self._step)
            self._rough, rough_variance = _shrunk(self._rough, *now.shifts(tracks, self._rough.size), self._step)
            self._background = self._updated(rough_variance.reshape(shape))
            if converged:
                break
        return self._background

    def _effects(self, now: Linearised) -> tuple[Array, Indices]:
        """Of each unknown that bears on a spectrum (effect, wavelength, pixel), and which unknown that is."""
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
            effects.append(now.effect_of_sky(_STRETCH * background.finder.offset_nm[:, None] * sky.slope))
        if self._values["absorbing"].size:
            effects += list(now.effect(background.line_depths(*pixels) * now.fit.profile.line))

        of_slit = [self._places[name].reshape(len(along_slit), -1)[:, sample.slits] for name in ("shift", "blur")]
        shared = [self._places[name][:, None].repeat(len(sample), 1) for name in ("powers", "stretch", "absorbing")]
        return np.array(effects), np.concatenate([*of_slit, *shared])

    def _improve(self, now: Linearised) -> bool:
        """Take one step, and take it out of the residuals too. Says whether it was too small to matter."""
        (effects, unknowns), size = self._effects(now), self._start.size
        pairs = (unknowns[:, None] * size + unknowns).ravel()
        information = totals(pairs, weigh(effects, effects).ravel(), size**2).reshape(size, size)
        values = np.concatenate([*self._values.values()])
        pull = totals(unknowns.ravel(), weigh(effects, now.residual).ravel(), size)
        self._covariance = np.asarray(np.linalg.inv(information / now.inflation + np.eye(size)))
        # A misfit that all spectra share is weak evidence, so against it the priors count for more.
        firmness = np.full(size, now.inflation)
        firmness[self._places["shift"]] = firmness[self._places["blur"]] = 1
        change = np.linalg.solve(information + np.diag(firmness), pull + firmness * (self._start - values))
        change /= max(1.0, np.abs(change).max() / 0.5)
        now.residual -= combine(effects, change[unknowns])
        self._values = {name: (values + change)[places] for name, places in self._places.items()}
        return bool((np.abs(change) < _CONVERGED + 0.1 * np.sqrt(self._covariance.diagonal() / now.inflation)).all())

    def _updated(self, rough_variance: Array) -> Background:
        background, values, terms = self._background, self._values, self._along_slit
        by_slit = self._places["shift"].reshape(terms.shape[1], -1).T
        covariances = self._covariance[by_slit[:, :, None], by_slit[:, None]]
        variance = self._step**2 * np.einsum("ri,sij,rj->rs", terms, covariances, terms)
        shift, blur = (terms @ values[name].reshape(terms.shape[1], -1) for name in ("shift", "blur"))
        return replace(
            background,
            shift_nm=self._step * shift + self._rough.reshape(shift.shape),
            shift_sd_nm=np.sqrt(variance + rough_variance),
            blur_nm2=self._step**2 * blur,
            powers=values["powers"].clip(0.01, 20) if values["powers"].size else background.powers,
            stretch=_STRETCH * float(values["stretch"][0]) if values["stretch"].size else background.stretch,
            absorbing=values["absorbing"].clip(-0.5, 1.5) if values["absorbing"].size else background.absorbing,
        )


def _shrunk(current: Array, pull: Array, weight: Array, step_nm: float) -> tuple[Array, Array]:
    """Each group's shift about their mean, drawn towards zero as far as their scatter is noise; and its variance."""
    seen = weight > (0.5 * step_nm) ** -2
    if seen.sum() < 2:
        return np.zeros_like(current), np.zeros_like(current)
    own = np.where(seen, current + (pull / np.where(seen, weight, 1)).clip(-step_nm / 2, step_nm / 2), 0)
    own -= seen * np.average(own, weights=weight * seen)
    chi_square, freedom = weight @ own**2, seen.sum() - 1
    if chi_square < freedom + _SIGNIFICANT * np.sqrt(2 * freedom):
        return np.zeros_like(current), np.zeros_like(current)
    variance = 1 / (seen * weight + weight[seen].sum() / (chi_square - freedom))
    return own * weight * variance, variance


def follow_drift(background: Background, sample: Sample) -> tuple[float, float]:
    """How far spectra that were taken together have moved since the background was matched, and its variance."""
    step, moved, variance = background.finder.step_nm, 0.0, 0.0
    if not len(sample):
        return moved, variance
    sample = sample.take(spread_over(len(sample), _FOLLOWED_SPECTRA))
    for _ in range(_ROUNDS):
        now = Linearised(background, sample, moved)
        (pull,), (weight,) = now.shifts(np.zeros(len(sample), dtype=np.intp), 1)
        if weight < (0.2 * step) ** -2:
            return 0.0, 0.0
        change, variance = float(np.clip(pull / weight, -step / 2, step / 2)), now.inflation / weight
        moved += change
        if abs(change) < 0.02 * step:
            break
    return moved, variance
