"""Choosing the terms that a sample of spectra needs. Each costs noise, so none is fitted without evidence."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..optics import Array
from ..stokes.projection import Fit, dot
from .terms import Extra, Fringe, SpectralFit, Terms
from .weights import polarized_residuals

SIGNIFICANT = 4.5  # sd
MOST_TERMS = 3  # for each of I, Q and U, and V
_FEWEST_LEFT = 3  # spectral pixels that must stay free to show a misfit

Term = Extra | Fringe


class _Channel:
    """The residuals (parameter, wavelength, pixel) of I, of Q and U, or of V, and what a term would take of them."""

    def __init__(self, spectra: SpectralFit, name: str) -> None:
        self._spectra = spectra
        if name == "intensity":
            self._fit, self._residual, self._variance = (
                spectra.profile.fit,
                spectra.profile.residual[None],
                spectra.variance[0],
            )
            # The wings of a line that is not Gaussian must not be taken for faults of a faint sky.
            allowed = 1e-3 * dot(spectra.profile.line, spectra.profile.line)
            self._allowed = allowed * (spectra.continuum_level() < 0.3 * spectra.profile.height)
        else:
            linear, circular = spectra.linear_fit(), spectra.circular_fit()
            of_q_u, of_v, allowed = polarized_residuals(spectra, linear, circular)
            self._fit, self._residual, self._variance, self._allowed = {
                "linear": (linear, of_q_u, spectra.variance[1] + spectra.variance[2], allowed[0]),
                "circular": (circular, of_v[None], spectra.variance[3], allowed[1]),
            }[name]
        free = spectra.mask - self._fit.leverage()
        self.freedom = float(np.median(free.sum(axis=0)))
        self._energy, self._expected = dot(self._residual, self._residual).sum(axis=0), dot(self._variance, free)
        self._unit = self._expected / max(self.freedom, 1) + 1e-14 * dot(spectra.light, spectra.light)
        ratios = self._energy / (self._expected + self._allowed + 1e-3 * self._unit)
        self.misfits = np.mean(ratios) > 1 + 1.5 * np.sqrt(2 / (max(self.freedom, 1) * ratios.size))

    def trial(self, term: Term) -> "_Trial":
        added = Fit.of(self._spectra.stack([], (term,)), self._fit)
        left = replace(added, outer=None).residual(self._residual)
        remaining, count = dot(left, left).sum(axis=0), len(added.terms)
        noise = dot(self._variance, replace(added, outer=None).leverage())
        # Noise beyond the photons' would be taken too, in proportion.
        level = max(float(np.median(remaining / np.maximum(self._expected - noise, self._unit))), 1.0)
        gain = (self._energy - remaining - self._allowed - level * noise) / (level * self._unit)
        spread = np.sqrt(2 * count / len(self._residual) * gain.size)
        significance = np.minimum(gain, 30 + 10 * np.abs(np.median(gain))).sum() / spread
        return _Trial(
            term, float(significance) if self.freedom - count >= _FEWEST_LEFT else 0, self._cost(remaining, count)
        )

    def _cost(self, remaining: Array, count: int) -> float:
        return float(np.log(remaining / max(self.freedom - count, 1) / self._unit + 1).mean())


class _Trial(NamedTuple):
    term: Term
    significance: float
    cost: float
    """The mean logarithm of the scatter that is left."""


def _best(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.cost)


def _best_fringe(channel: _Channel, offset_nm: Array, envelopes: Sequence[bool]) -> _Trial:
    """Over all periods from two pixels to twice the window."""
    span = float(np.ptp(offset_nm))
    step = 1 / (4 * span)
    frequencies = np.arange(2 * step, (offset_nm.size - 1) / (2 * span), step)

    def best_for(envelope: bool) -> _Trial:
        def at(frequency: float) -> _Trial:
            return channel.trial(Fringe(float(1 / frequency), envelope))

        near = frequencies[np.argmin([at(frequency).cost for frequency in frequencies])]
        bounds, options = (max(near - step, frequencies[0]), near + step), {"xatol": 1e-3 * step}
        return at(minimize_scalar(lambda frequency: at(frequency).cost, bounds=bounds, options=options).x)

    return _best([best_for(envelope) for envelope in envelopes])


def select_terms(fit_with: Callable[[Terms], SpectralFit], has_lines: bool, fringe_nm: float | None) -> Terms:
    """The terms that the fit of a sample asks for. A given period of fringes is fitted in any case."""
    terms = Terms()
    spectra = fit_with(terms)
    has_sky = np.mean(spectra.continuum_level() > 0.1 * spectra.profile.height) > 0.1
    envelopes = (True, False) if has_sky else (True,)
    of_sky: tuple[Extra, ...] = ("shift", "blur", "offset") if has_lines else ()
    candidates: dict[str, tuple[Extra, ...]] = {
        "intensity": of_sky,
        "linear": of_sky[:1],
        "circular": ("tilt", *of_sky[:1]),
    }

    def add(name: str, term: Term) -> None:
        nonlocal terms, spectra
        terms = replace(terms, **{name: (*getattr(terms, name), term)})
        spectra = fit_with(terms)

    for name, extras in candidates.items():
        polarized = name != "intensity"
        if polarized and fringe_nm:
            channel = _Channel(spectra, name)
            add(name, _best([channel.trial(Fringe(fringe_nm, envelope)) for envelope in envelopes]).term)
        for _ in range(MOST_TERMS):
            if not (extras or polarized) or not (channel := _Channel(spectra, name)).misfits:
                break
            trials = [channel.trial(term) for term in extras if term not in getattr(terms, name)]
            trials = [trial for trial in trials if trial.significance > SIGNIFICANT]
            if polarized and (fringe := _best_fringe(channel, spectra.finder.offset_nm, envelopes)):
                # Long fringes can imitate a plainer term, which must be clearly beaten.
                trials += [fringe._replace(cost=fringe.cost + 0.002)] * (fringe.significance > SIGNIFICANT)
            if not trials:
                break
            add(name, _best(trials).term)
    return terms
