"""Choosing the terms that a sample of spectra needs. Each costs noise, so none is fitted without evidence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..optics import Array
from ..stokes.projection import Fit, dot
from .terms import Extra, Fringe, SpectralFit, Terms
from .weights import ROUNDING, polarized_residuals

SIGNIFICANT = 4.5  # sd
MOST_TERMS = 3  # for each of I, Q and U, and V
_FEWEST_LEFT = 3  # spectral pixels that must stay free to show a misfit
_LEAST_SHARE = 0.4  # of the misfit, which a term must explain
_FRINGE_HANDICAP = 1e-3  # long fringes can imitate a plainer term, which they must clearly beat

Term = Extra | Fringe


class _Trial(NamedTuple):
    term: Term
    is_shown: bool
    cost: float
    """The mean logarithm of what would be left, if the term took no noise away."""


class _Channel:
    """The residuals (parameter, wavelength, pixel) of I, of Q and U, or of V, and what a term would take of them."""

    def __init__(self, spectra: SpectralFit, name: str) -> None:
        self._spectra, profile, variance = spectra, spectra.profile, spectra.variance
        if name == "intensity":
            # The wings of a line that is not Gaussian must not be taken for faults of a faint sky.
            wings = 1e-3 * dot(profile.line, profile.line) * (spectra.continuum_level < 0.3 * profile.height)
            parts = profile.fit, profile.residual[None], variance[0], wings
        else:
            of_q_u, of_v, allowed = polarized_residuals(spectra)
            linear = spectra.linear_fit, of_q_u, variance[1] + variance[2], allowed[0]
            parts = linear if name == "linear" else (spectra.circular_fit, of_v[None], variance[3], allowed[1])
        self._fit, self._residual, self._variance, allowed_energy = parts
        self._allowed = allowed_energy + (ROUNDING**2) * dot(spectra.light, spectra.light)

        free = spectra.mask - self._fit.leverage()
        self._freedom = max(float(np.median(free.sum(axis=0))), 1)
        self._energy, self._expected = dot(self._residual, self._residual).sum(axis=0), dot(self._variance, free)
        self._unit = (self._expected + self._allowed) / self._freedom
        ratios = self._energy / (self._expected + self._allowed)
        self.misfits = ratios.mean() > 1 + 2 * np.sqrt(2 / (self._freedom * ratios.size))

    def trial(self, term: Term) -> _Trial:
        added = replace(Fit.of(self._spectra.stack([], (term,)), self._fit), outer=None)
        left, count = added.residual(self._residual), len(added.terms)
        remaining, noise = dot(left, left).sum(axis=0), dot(self._variance, added.leverage())
        # Noise beyond the photons' would be taken too, in proportion.
        level = max(float(np.median(remaining / np.maximum(self._expected - noise, self._unit))), 1.0)
        gain = (self._energy - remaining - self._allowed - level * noise) / (level * self._unit)
        gain = np.minimum(gain, 30 + 10 * np.abs(np.median(gain)))  # a few wild spectra prove nothing
        significant = gain.sum() > SIGNIFICANT * np.sqrt(2 * count / len(self._residual) * gain.size)
        explains = np.median(self._energy - remaining - noise) >= _LEAST_SHARE * np.median(
            self._energy - self._expected
        )
        is_shown = significant and explains and self._freedom - count >= _FEWEST_LEFT
        return _Trial(term, is_shown, float(np.log(1 + (remaining + noise) / (self._freedom * self._unit)).mean()))


def _best(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.cost)


def _best_fringe(channel: _Channel, offset_nm: Array, of_line_too: bool) -> _Trial:
    """Over all periods from two pixels to twice the window."""
    step = 1 / (4 * float(np.ptp(offset_nm)))
    frequencies = step * np.arange(2, 2 * (offset_nm.size - 1))

    def at(frequency: float) -> _Trial:
        return channel.trial(Fringe(float(1 / frequency), of_line_too))

    near = frequencies[np.argmin([at(frequency).cost for frequency in frequencies])]
    bounds, options = (max(near - step, frequencies[0]), near + step), {"xatol": 1e-3 * step}
    return at(minimize_scalar(lambda frequency: at(frequency).cost, bounds=bounds, options=options).x)


def select_terms(fit_with: Callable[[Terms], SpectralFit], has_lines: bool, fringe_nm: float | None) -> Terms:
    """The terms that the fit of a sample asks for. A given period of fringes is fitted in any case."""
    spectra = fit_with(Terms())
    has_sky = np.mean(spectra.continuum_level > 0.1 * spectra.profile.height) > 0.1
    envelopes = (True, False) if has_sky else (True,)
    of_sky: tuple[Extra, ...] = ("shift", "blur", "offset") if has_lines else ()
    candidates: dict[str, tuple[Extra, ...]] = {
        "intensity": of_sky,
        "linear": of_sky[:1],
        "circular": ("tilt", *of_sky[:1]),
    }

    def with_term(name: str, term: Term) -> SpectralFit:
        return fit_with(replace(spectra.terms, **{name: (*getattr(spectra.terms, name), term)}))

    for name, extras in candidates.items():
        polarized = name != "intensity"
        if polarized and fringe_nm:
            channel = _Channel(spectra, name)
            spectra = with_term(name, _best([channel.trial(Fringe(fringe_nm, each)) for each in envelopes]).term)
        for _ in range(MOST_TERMS if extras or polarized else 0):
            if not (channel := _Channel(spectra, name)).misfits:
                break
            trials = [channel.trial(term) for term in extras if term not in getattr(spectra.terms, name)]
            if polarized:
                fringe = _best([_best_fringe(channel, spectra.finder.offset_nm, each) for each in envelopes])
                trials.append(fringe._replace(cost=fringe.cost + _FRINGE_HANDICAP))
            if not (shown := [trial for trial in trials if trial.is_shown]):
                break
            spectra = with_term(name, _best(shown).term)
    return spectra.terms
