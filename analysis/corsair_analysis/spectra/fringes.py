"""Choosing the nuisance terms of the spectral fit: polarised fringes, and changes of the sky from pixel to pixel.

Each term adds noise to the estimates, so it is fitted only if a sample of spectra needs it. Terms are added one at a
time, first for I, then for Q and U, then for V.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from ..least_squares import LinearFit, dot, weigh
from ..optics import Array
from .line_fit import Fringe, NuisanceTerm, NuisanceTerms, SkyTerm, SpectralFit
from .residuals import polarized_residuals
from .thresholds import (
    FAINT_SKY,
    FEWEST_DOF,
    FEWEST_SPECTRA,
    FRINGE_HANDICAP,
    LEAST_EXPLAINED,
    MOST_TERMS,
    NOTICEABLE_SKY,
    ROUNDING,
    TERM_FALSE_ALARMS,
    TERM_SD,
    WILD_GAIN,
    WING_ENERGY,
    WORTH_SEARCHING_SD,
)


class _TermTrial(NamedTuple):
    term: NuisanceTerm
    is_significant: bool
    cost: float
    """A negative log likelihood, but for a constant: of two terms, the one with the lower cost fits better."""


TermTest = Callable[[NuisanceTerm], _TermTrial]


class _StokesResiduals:
    """The residuals (parameter, wavelength, pixel) of I, of Q and U, or of V, with the tests of a further term."""

    def __init__(self, spectra: SpectralFit, name: str) -> None:
        self._spectra, profile, variance = spectra, spectra.profile, spectra.variance
        # In I, what all spectra share has been matched already. Once fringes are fitted, what is left is too slight.
        has_fringes = any(isinstance(term, Fringe) for term in getattr(spectra.terms, name))
        self._may_share = name != "intensity" and not has_fringes
        if name == "intensity":
            # The wings of a line that is not Gaussian must not be taken for faults of a faint sky.
            wings = (
                WING_ENERGY * dot(profile.line, profile.line) * (spectra.continuum_level < FAINT_SKY * profile.height)
            )
            parts = profile.fit, profile.residual[None], variance[0], wings
        else:
            of_q_u, of_v, allowed = polarized_residuals(spectra)
            linear = spectra.linear_fit, of_q_u, variance[1] + variance[2], allowed[0]
            parts = linear if name == "linear" else (spectra.circular_fit, of_v[None], variance[3], allowed[1])
        self._fit, self._residual, self._variance, allowed_energy = parts
        self._allowed = allowed_energy + (ROUNDING**2) * dot(spectra.light, spectra.light)

        free = spectra.mask - self._fit.leverage()
        self._dof = max(float(np.median(free.sum(axis=0))), 1)
        self._left_noise = self._variance * free
        self._energy, self._expected = dot(self._residual, self._residual).sum(axis=0), self._left_noise.sum(axis=0)
        self._unit = (self._expected + self._allowed) / self._dof

    def tests(self) -> Iterator[TermTest]:
        """Yield the tests for which the residuals leave room. The second is far more sensitive, where it applies."""
        ratios = self._energy / (self._expected + self._allowed)
        if ratios.mean() > 1 + WORTH_SEARCHING_SD * np.sqrt(2 / (self._dof * ratios.size)):
            yield self._in_each
        weight = self._spectra.light.sum(axis=0) / self._unit
        shared, noise = self._residual @ weight, self._left_noise @ weight**2
        allowed = np.sqrt(self._allowed) @ weight
        excess = np.square(shared).sum() - noise.sum()
        if self._may_share and excess > allowed**2 + WORTH_SEARCHING_SD * np.sqrt(2 / self._dof) * noise.sum():
            yield partial(self._in_common, weight, excess)

    def _added(self, term: NuisanceTerm) -> LinearFit:
        return replace(LinearFit.of(self._spectra.stack([], (term,)), self._fit), outer=None)

    def _in_each(self, term: NuisanceTerm) -> _TermTrial:
        """Test a term whose amount differs from pixel to pixel, by the sum of what it takes from each spectrum's χ²."""
        added = self._added(term)
        left, count = added.residual(self._residual), len(added.terms)
        remaining, noise = dot(left, left).sum(axis=0), dot(self._variance, added.leverage())
        # Noise beyond the photons' would be taken too, in proportion.
        level = max(float(np.median(remaining / np.maximum(self._expected - noise, self._unit))), 1.0)
        gain = (self._energy - remaining - self._allowed - level * noise) / (level * self._unit)
        gain = np.minimum(
            gain, WILD_GAIN[0] + WILD_GAIN[1] * np.abs(np.median(gain))
        )  # a few wild spectra prove nothing
        significant = gain.sum() > TERM_SD * np.sqrt(2 * count / len(self._residual) * gain.size)
        explains = np.median(self._energy - remaining - noise) >= LEAST_EXPLAINED * np.median(
            self._energy - self._expected
        )
        cost = self._dof * np.log(1 + (remaining + noise) / (self._dof * self._unit)).sum()
        return _TermTrial(term, significant and explains and self._dof - count >= FEWEST_DOF, float(cost))

    def _in_common(self, weight: Array, excess: float, term: NuisanceTerm) -> _TermTrial:
        """Test a term whose amount is the same in all pixels, by a score test."""
        added = self._added(term)
        terms = added.terms / self._unit
        scores = weigh(terms, self._residual)  # (parameter, term, pixel)
        expected = np.einsum("jlp,klp->jk", terms * self._variance, terms) / len(scores)
        # The scatter of the scores holds any noise beyond the photons'.
        departures = scores - scores.mean(axis=-1, keepdims=True)
        scatter = np.einsum("njp,nkp->jk", departures, departures) / len(scores)
        total = scores.sum(axis=-1)
        chi_square = np.vecdot(total @ np.linalg.pinv(expected), total).sum()
        level = max(np.trace(scatter) / np.trace(expected), 1)
        beyond = chi_square / level - (self._allowed / self._unit).sum()
        amounts = total @ np.linalg.pinv(np.einsum("jlp,klp->jk", terms, added.terms))
        explains = np.square(amounts @ (added.terms @ weight)).sum() >= LEAST_EXPLAINED * excess
        is_significant = (
            beyond > chdtri(total.size, TERM_FALSE_ALARMS) and explains and self._dof - len(terms) >= FEWEST_DOF
        )
        return _TermTrial(term, is_significant, -float(chi_square))

    def better_of(self, terms: Sequence[NuisanceTerm]) -> NuisanceTerm:
        """Return the term that fits best, or the first if the residuals are only noise."""
        test = next(self.tests(), None)
        return _best([test(term) for term in terms]).term if test else terms[0]


def _best(trials: Sequence[_TermTrial]) -> _TermTrial:
    return min(trials, key=lambda trial: trial.cost)


def _best_fringe(test: TermTest, offset_nm: Array, of_line_too: bool) -> _TermTrial:
    """Return the trial of the best period, among all from two pixels to twice the window."""
    step = 1 / (4 * float(np.ptp(offset_nm)))
    frequencies = step * np.arange(2, 2 * (offset_nm.size - 1))

    def at(frequency: float) -> _TermTrial:
        return test(Fringe(float(1 / frequency), of_line_too))

    near = frequencies[np.argmin([at(frequency).cost for frequency in frequencies])]
    bounds, options = (max(near - step, frequencies[0]), near + step), {"xatol": 1e-3 * step}
    return at(minimize_scalar(lambda frequency: at(frequency).cost, bounds=bounds, options=options).x)


def _needed(
    residuals: _StokesResiduals, extras: Sequence[SkyTerm], offset_nm: Array, envelopes: Sequence[bool]
) -> NuisanceTerm | None:
    """Return the best significant term, among `extras` and fringes with each of `envelopes`, or None."""
    for test in residuals.tests():
        fringes = [_best_fringe(test, offset_nm, envelope) for envelope in envelopes]
        trials = [*map(test, extras), *(each._replace(cost=each.cost + FRINGE_HANDICAP) for each in fringes)]
        if shown := [trial for trial in trials if trial.is_significant]:
            return _best(shown).term
    return None


def select_terms(
    fit_with: Callable[[NuisanceTerms], SpectralFit], has_lines: bool, fringe_nm: float | None
) -> NuisanceTerms:
    """Return the nuisance terms that a sample needs. Fringes of a given period are fitted in any case.

    `fit_with` fits the sample with some terms, and `has_lines` says whether its sky has absorption lines.
    """
    spectra = fit_with(NuisanceTerms())
    has_sky = np.mean(spectra.continuum_level > NOTICEABLE_SKY * spectra.profile.height) > NOTICEABLE_SKY
    envelopes = (True, False) if has_sky else (True,)
    of_sky: tuple[SkyTerm, ...] = ("shift", "blur", "offset") if has_lines else ()
    candidates: dict[str, tuple[SkyTerm, ...]] = {
        "intensity": of_sky,
        "linear": of_sky[:1],
        "circular": ("tilt", *of_sky[:1]),
    }

    def with_term(name: str, term: NuisanceTerm) -> SpectralFit:
        return fit_with(replace(spectra.terms, **{name: (*getattr(spectra.terms, name), term)}))

    for name, extras in candidates.items():
        its_envelopes = () if name == "intensity" else envelopes
        if its_envelopes and fringe_nm:
            given = _StokesResiduals(spectra, name).better_of([Fringe(fringe_nm, envelope) for envelope in envelopes])
            spectra = with_term(name, given)
        for _ in range(MOST_TERMS if (extras or its_envelopes) and spectra.noise.size >= FEWEST_SPECTRA else 0):
            unused = [extra for extra in extras if extra not in getattr(spectra.terms, name)]
            if not (term := _needed(_StokesResiduals(spectra, name), unused, spectra.finder.offset_nm, its_envelopes)):
                break
            spectra = with_term(name, term)
    return spectra.terms
