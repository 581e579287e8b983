"""Matching a background's shift, blur and depth to some spectra, and telling the air's lines from the Sun's.

Each spectrum keeps a line and a continuum of its own. What is sought here is common to many of them, and is found
by Gauss-Newton steps on what their own fits leave (variable projection).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..groups import totals
from ..optics import Array, Indices
from ..runs.disc import smile_terms
from ..runs.observation import spread_over
from ..stokes.projection import dot
from ..stokes.spectra import Mask
from .background import SEARCH_KM_S, Background, Template
from .lines import LIGHT_KM_S
from .profiles import LineFinder
from .terms import FLAT_SKY, Sky, SpectralFit, Terms

_BLURS_PIXELS = (0.0, 0.5, 0.9, 1.5, 2.5)
_ROUNDS, _CONVERGED_PIXELS = 14, 1e-4
_SEARCHED_SPECTRA, _FOLLOWED_SPECTRA = 16, 256
_SIGNIFICANT = 3.0  # sd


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

    def __len__(self) -> int:
        return self.rows.size

    def take(self, pixels: Indices) -> "Sample":
        return Sample(*(array.take(pixels, axis=-1) for array in vars(self).values()))

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        arrays: dict[str, Any] = {name: [getattr(each, name) for each in samples] for name in vars(samples[0])}
        return cls(**{name: np.concatenate(parts, axis=-1) for name, parts in arrays.items()})

    def fit(self, finder: LineFinder, sky: Sky = FLAT_SKY, terms: Terms | None = None) -> SpectralFit:
        return SpectralFit(finder, self.stokes, self.variance, self.sound, sky, terms or Terms())


class _Linearised:
    """The residuals of a sample, and how a change of the background would move them, in units of the noise."""

    def __init__(self, background: Background, sample: Sample, moved_nm: Array | float) -> None:
        self.fit = fit = sample.fit(background.finder, background.sky(sample.rows, sample.slits, moved_nm))
        freedom = np.maximum(fit.known.sum(axis=0) - 5, 1)
        scatter = dot(fit.profile.residual, fit.profile.residual) / freedom / fit.noise**2
        self.scatter = max(float(np.median(scatter)), 1.0)
        # A spectrum that fits far worse than the others has less say.
        self._weight = 1 / (fit.noise * np.sqrt(np.maximum(scatter / 3, self.scatter)))
        self.residual = fit.profile.residual * self._weight
        self._brightness = fit.mask * fit.continuum / np.maximum(fit.sky.spectrum, 1e-3)
        # A misfit that all spectra share does not average down: its χ² stands in for the noise's.
        shared = np.square(self.residual.sum(axis=1)).sum() / len(sample)
        self.inflation = 1 + max(float(shared) - 3 * float(freedom.max()), 0)

    def effect(self, change: Array) -> Array:
        """Of changes (..., wavelength, pixel) of the model."""
        return np.asarray(self.fit.profile.fit.residual(change * self.fit.mask) * self._weight)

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


def match_background(template: Template, finder: LineFinder, sample: Sample, shape: tuple[int, int]) -> Background:
    """The background that fits a sample from a detector with this many rows and slits."""
    zero = np.zeros(shape)
    start = Background(template, finder, np.ones(len(template.parts)), zero, zero, zero + np.inf, np.zeros(0))
    if not len(sample):
        return start
    background = _settled(_searched(start, sample), sample, free_lines=False).with_lines()
    if background.lines:
        trial = _settled(background, sample, free_lines=True)
        if (absorbing := _telluric(trial, sample)).any():
            background = _settled(replace(trial, absorbing=absorbing), sample, free_lines=False)
    return background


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


def _power_effects(background: Background, sample: Sample, now: _Linearised, moved_nm: Array) -> list[Array]:
    """Of the tables' powers."""
    sky, effects = now.fit.sky, []
    for change in np.eye(background.powers.size) * 1e-4 if background.template.is_table else ():
        deeper = replace(background, powers=background.powers + change).sky(sample.rows, sample.slits, moved_nm)
        effects.append(now.effect_of_sky((deeper.spectrum - sky.spectrum) / 1e-4))
    return effects


def _absorption_effects(background: Background, sample: Sample, now: _Linearised, moved_nm: Array | float) -> Array:
    return now.effect(background.line_depths(sample.rows, sample.slits, moved_nm) * now.fit.profile.line)


def _settled(background: Background, sample: Sample, *, free_lines: bool) -> Background:
    """Fit a smooth shift and blur along each slit, and then what single rows and visits add to the shift."""
    step, shape = background.finder.step_nm, background.shift_nm.shape
    tracks = np.ravel_multi_index((sample.rows, sample.slits), shape)
    smooth = smile_terms(*shape) * np.sqrt(shape[0])
    terms, powers = smooth.shape[1], background.powers.size * background.template.is_table
    drift = np.zeros(sample.visits.max() + 1)
    rough = np.zeros(smooth.shape[0])
    shift, blur = (np.linalg.lstsq(smooth, each.ravel())[0] for each in (background.shift_nm, background.blur_nm2))
    values = np.concatenate([shift / step, blur / step**2, background.powers[:powers], background.absorbing])
    values = values if free_lines else values[: 2 * terms + powers]
    # Weak priors keep what the data cannot tell where it is.
    centre = np.concatenate([values[: 2 * terms], np.ones(powers), np.zeros(values.size - 2 * terms - powers)])
    prior = np.eye(values.size)

    for _ in range(_ROUNDS):
        moved = drift[sample.visits]
        now = _Linearised(background, sample, moved)
        along = smooth[tracks].T[:, None]
        effects = [
            *(now.effect_of_sky(-step * now.fit.sky.slope) * along),
            *(now.effect_of_sky(step**2 / 2 * now.fit.sky.curvature) * along),
            *_power_effects(background, sample, now, moved),
            *(_absorption_effects(background, sample, now, moved) if free_lines else ()),
        ]
        design = np.reshape(effects, (values.size, -1))
        covariance = np.linalg.inv(design @ design.T + prior)
        change = covariance @ (design @ now.residual.ravel() + prior @ (centre - values))
        change /= max(1.0, np.abs(change).max() / 0.5)
        now.residual -= (change @ design).reshape(now.residual.shape)
        values += change

        drift, _ = _shrunk(drift, *now.shifts(sample.visits, drift.size), step)
        rough, rough_variance = _shrunk(rough, *now.shifts(tracks, rough.size), step)
        shift, blur, power, absorbing = np.split(values, [terms, 2 * terms, 2 * terms + powers])
        variance = np.einsum("ti,ij,tj->t", smooth, covariance[:terms, :terms], smooth) * step**2 * now.inflation
        background = replace(
            background,
            shift_nm=(step * smooth @ shift + rough).reshape(shape),
            shift_sd_nm=np.sqrt(variance + rough_variance).reshape(shape),
            blur_nm2=(step**2 * smooth @ blur).reshape(shape),
            powers=power.clip(0.01, 20) if powers else background.powers,
            absorbing=absorbing.clip(-0.5, 1.5) if free_lines else background.absorbing,
        )
        if (np.abs(change) < _CONVERGED_PIXELS + 0.1 * np.sqrt(covariance.diagonal())).all():
            break
    return background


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


def _telluric(trial: Background, sample: Sample) -> Array:
    """How far each line absorbs the corona's light: not at all, unless the data show that it does."""
    drift = np.zeros(len(sample))
    for visit in np.unique(sample.visits) if sample.visits.any() else ():
        drift[sample.visits == visit] = follow_drift(trial, sample.take(np.flatnonzero(sample.visits == visit)))[0]
    now = _Linearised(trial, sample, drift)
    design = _absorption_effects(trial, sample, now, drift).reshape(len(trial.lines), -1)
    sd = np.sqrt(np.linalg.inv(design @ design.T / now.inflation + np.eye(len(design))).diagonal())
    found = trial.absorbing
    shown, could_be = found > np.maximum(_SIGNIFICANT * sd, 0.25), np.abs(found - 1) < _SIGNIFICANT * sd + 0.05
    if shown.any() and could_be.all():  # lines too far out to be judged go with those that can be
        return np.ones_like(found)
    return np.asarray(shown * np.where(could_be, 1, found.clip(0, 1)))


def follow_drift(background: Background, sample: Sample) -> tuple[float, float]:
    """How far spectra that were taken together have moved since the background was matched, and its variance."""
    step, moved, variance = background.finder.step_nm, 0.0, 0.0
    if not len(sample):
        return moved, variance
    sample = sample.take(spread_over(len(sample), _FOLLOWED_SPECTRA))
    for _ in range(_ROUNDS):
        now = _Linearised(background, sample, moved)
        (pull,), (weight,) = now.shifts(np.zeros(len(sample), dtype=np.intp), 1)
        if weight < (0.2 * step) ** -2:
            return 0.0, 0.0
        change, variance = float(np.clip(pull / weight, -step / 2, step / 2)), now.inflation / weight
        moved += change
        if abs(change) < 0.02 * step:
            break
    return moved, variance
