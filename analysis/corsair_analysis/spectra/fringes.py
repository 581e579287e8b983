"""Choosing the terms that a sample of spectra needs. Each costs noise, so none is fitted without evidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from ..least_squares import LinearFit, dot, weigh
from ..optics import Array
from .line_fit import Extra, Fringe, SpectralFit, Terms
from .residuals import ROUNDING, polarized_residuals

SIGNIFICANT = 4.5  # sd
MOST_TERMS = 3  # for each of I, Q and U, and V
_FEWEST_LEFT = 3  # spectral pixels that must stay free to show a misfit
_FEWEST_SPECTRA = 4  # fewer cannot tell a fault of the instrument from the shape of their own line
_LEAST_SHARE = 0.4  # of the misfit, which a term must explain
_FALSE_ALARMS = 1e-6  # for each term and period
_FRINGE_HANDICAP = 6.0  # in χ²; long fringes can imitate a plainer term, which they must clearly beat

Term = Extra | Fringe


class _Trial(NamedTuple):
    term: Term
    is_shown: bool
    cost: float
    """Of two terms, the one with less fits better."""


Test = Callable[[Term], _Trial]


class _Channel:
    """The residuals (parameter, wavelength, pixel) of I, of Q and U, or of V, and what a term would take of them."""

    def __init__(self, spectra: SpectralFit, name: str) -> None:
        self._spectra, profile, variance = spectra, spectra.profile, spectra.variance
        # In I, what all spectra share has been matched already. Once fringes are fitted, what is left is too slight.
        has_fringes = any(isinstance(term, Fringe) for term in getattr(spectra.terms, name))
        self._may_share = name != "intensity" and not has_fringes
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
        self._left_noise = self._variance * free
        self._energy, self._expected = dot(self._residual, self._residual).sum(axis=0), self._left_noise.sum(axis=0)
        self._unit = (self._expected + self._allowed) / self._freedom

    def tests(self) -> Iterator[Test]:
        """The tests that could show a term. The second is far keener, if all spectra need the same amount of it."""
        ratios = self._energy / (self._expected + self._allowed)
        if ratios.mean() > 1 + 2 * np.sqrt(2 / (self._freedom * ratios.size)):
            yield self._in_each
        weight = self._spectra.light.sum(axis=0) / self._unit
        shared, noise = self._residual @ weight, self._left_noise @ weight**2
        allowed = np.sqrt(self._allowed) @ weight
        excess = np.square(shared).sum() - noise.sum()
        if self._may_share and excess > allowed**2 + 2 * np.sqrt(2 / self._freedom) * noise.sum():
            yield partial(self._in_common, weight, excess)

    def _added(self, term: Term) -> LinearFit:
        return replace(LinearFit.of(self._spectra.stack([], (term,)), self._fit), outer=None)

    def _in_each(self, term: Term) -> _Trial:
        added = self._added(term)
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
        cost = self._freedom * np.log(1 + (remaining + noise) / (self._freedom * self._unit)).sum()
        return _Trial(term, significant and explains and self._freedom - count >= _FEWEST_LEFT, float(cost))

    def _in_common(self, weight: Array, excess: float, term: Term) -> _Trial:
        added = self._added(term)
        terms = added.terms / self._unit
        pulls = weigh(terms, self._residual)  # (parameter, term, pixel)
        expected = np.einsum("jlp,klp->jk", terms * self._variance, terms) / len(pulls)
        # The scatter of the pulls holds any noise beyond the photons'.
        departures = pulls - pulls.mean(axis=-1, keepdims=True)
        scatter = np.einsum("njp,nkp->jk", departures, departures) / len(pulls)
        total = pulls.sum(axis=-1)
        chi_square = np.vecdot(total @ np.linalg.pinv(expected), total).sum()
        level = max(np.trace(scatter) / np.trace(expected), 1)
        beyond = chi_square / level - (self._allowed / self._unit).sum()
        amounts = total @ np.linalg.pinv(np.einsum("jlp,klp->jk", terms, added.terms))
        explains = np.square(amounts @ (added.terms @ weight)).sum() >= _LEAST_SHARE * excess
        is_shown = (
            beyond > chdtri(total.size, _FALSE_ALARMS) and explains and self._freedom - len(terms) >= _FEWEST_LEFT
        )
        return _Trial(term, is_shown, -float(chi_square))

    def better_of(self, terms: Sequence[Term]) -> Term:
        """The first, unless the data prefer another."""
        test = next(self.tests(), None)
        return _best([test(term) for term in terms]).term if test else terms[0]


def _best(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.cost)


def _best_fringe(test: Test, offset_nm: Array, of_line_too: bool) -> _Trial:
    """Over all periods from two pixels to twice the window."""
    step = 1 / (4 * float(np.ptp(offset_nm)))
    frequencies = step * np.arange(2, 2 * (offset_nm.size - 1))

    def at(frequency: float) -> _Trial:
        return test(Fringe(float(1 / frequency), of_line_too))

    near = frequencies[np.argmin([at(frequency).cost for frequency in frequencies])]
    bounds, options = (max(near - step, frequencies[0]), near + step), {"xatol": 1e-3 * step}
    return at(minimize_scalar(lambda frequency: at(frequency).cost, bounds=bounds, options=options).x)


def _needed(channel: _Channel, extras: Sequence[Extra], offset_nm: Array, envelopes: Sequence[bool]) -> Term | None:
    """The best of the terms that a channel shows: one of `extras`, or fringes with one of `envelopes`."""
    for test in channel.tests():
        fringes = [_best_fringe(test, offset_nm, envelope) for envelope in envelopes]
        trials = [*map(test, extras), *(each._replace(cost=each.cost + _FRINGE_HANDICAP) for each in fringes)]
        if shown := [trial for trial in trials if trial.is_shown]:
            return _best(shown).term
    return None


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
        its_envelopes = () if name == "intensity" else envelopes
        if its_envelopes and fringe_nm:
            given = _Channel(spectra, name).better_of([Fringe(fringe_nm, envelope) for envelope in envelopes])
            spectra = with_term(name, given)
        for _ in range(MOST_TERMS if (extras or its_envelopes) and spectra.noise.size >= _FEWEST_SPECTRA else 0):
            unused = [extra for extra in extras if extra not in getattr(spectra.terms, name)]
            if not (term := _needed(_Channel(spectra, name), unused, spectra.finder.offset_nm, its_envelopes)):
                break
            spectra = with_term(name, term)
    return spectra.terms
