"""Choosing the nuisance terms of the spectral fit: polarised fringes, and changes of the sky from pixel to pixel.

Each term adds noise to the estimates, and one that takes up the Sun's own polarisation gives a wrong field. So a term
for Q and U or for V is fitted only if the continuum shows it (see `continuum.py`), and it is chosen with weights that
discount the line. Terms are added one at a time, first for I, then for Q and U, then for V.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from ..least_squares import LinearFit, dot, weigh
from ..optics import Array
from ..zeeman import Line
from .continuum import Continuum, solar_bounds
from .line_fit import Fringe, NuisanceTerm, NuisanceTerms, SkyTerm, SpectralFit
from .residuals import polarized_residuals
from .thresholds import (
    FAINT_SKY,
    FEWEST_DOF,
    FEWEST_SPECTRA,
    FRINGE_HANDICAP,
    LEAST_EXPLAINED,
    LEAST_FIELD_BOUND,
    MOST_TERMS,
    NOTICEABLE_SKY,
    NULL_MARGIN,
    ROUNDING,
    SAME_FIT,
    SHORT_FIELD_BOUND,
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


_ROWS = {"linear": slice(1, 3), "circular": slice(3, 4)}

TermTest = Callable[[NuisanceTerm], _TermTrial]


class _StokesResiduals:
    """The residuals (parameter, wavelength, pixel) of I, of Q and U, or of V, with the tests of a further term."""

    def __init__(self, spectra: SpectralFit, name: str, continuum: Continuum | None = None) -> None:
        """Given the `continuum` of a polarised parameter, discount the line. Otherwise weigh all wavelengths alike."""
        self._spectra, profile, terms = spectra, spectra.profile, spectra.terms
        if name == "intensity":
            self._weight, self._fit, self._residual = np.ones((1, 1)), profile.fit, profile.residual[None]
            self._variance = spectra.variance[0]
            # The wings of a line that is not Gaussian must not be taken for faults of a faint sky.
            is_faint = spectra.continuum_level < FAINT_SKY * profile.height
            allowed = WING_ENERGY * dot(profile.line, profile.line) * is_faint
        else:
            of_q_u, of_v, allowances = polarized_residuals(spectra)
            if name == "linear":
                left, model = (
                    of_q_u,
                    spectra.stack([*profile.shapes, spectra.sky.spectrum], ("tilt", *terms.intensity, *terms.linear)),
                )
            else:
                left, model = of_v[None], spectra.stack([*profile.shapes[:2], spectra.sky.spectrum], terms.circular)
            self._weight = continuum.fit_weight(left) if continuum else spectra.mask
            self._fit = LinearFit.of(self._weight * model)
            self._residual = self._fit.residual(self._weight * left)
            self._variance = self._weight**2 * spectra.variance[_ROWS[name]].sum(axis=0)
            line = np.square(profile.shapes[0])
            allowed = allowances[int(name == "circular")] * dot(self._weight**2, line) / line.sum(axis=0)
        light = self._weight * spectra.light
        self._allowed = allowed + ROUNDING**2 * dot(light, light)

        free = spectra.mask - self._fit.leverage()
        self._dof = max(float(np.median(free.sum(axis=0))), 1)
        self._left_noise = self._variance * free
        self._energy, self._expected = dot(self._residual, self._residual).sum(axis=0), self._left_noise.sum(axis=0)
        self._unit = (self._expected + self._allowed) / self._dof

    def test(self, *, shared: bool) -> tuple[TermTest, bool]:
        """Return the test of a term whose amount is `shared` by all pixels, or is not, and whether any could pass."""
        if not shared:
            ratios = self._energy / (self._expected + self._allowed)
            return self._in_each, ratios.mean() > 1 + WORTH_SEARCHING_SD * np.sqrt(2 / (self._dof * ratios.size))
        weight = self._spectra.light.sum(axis=0) / self._unit
        common, noise = self._residual @ weight, self._left_noise @ weight**2
        excess, allowed = np.square(common).sum() - noise.sum(), np.sqrt(self._allowed) @ weight
        has_room = excess > allowed**2 + WORTH_SEARCHING_SD * np.sqrt(2 / self._dof) * noise.sum()
        return partial(self._in_common, weight, excess), has_room

    def _added(self, term: NuisanceTerm) -> LinearFit:
        return replace(LinearFit.of(self._weight * self._spectra.stack([], (term,)), self._fit), outer=None)

    def _in_each(self, term: NuisanceTerm) -> _TermTrial:
        """Test a term whose amount differs from pixel to pixel, by the sum of what it takes from each spectrum's χ²."""
        added = self._added(term)
        left, count = added.residual(self._residual), len(added.terms)
        remaining, noise = dot(left, left).sum(axis=0), dot(self._variance, added.leverage())
        # Noise beyond the photons' would be taken too, in proportion.
        level = max(float(np.median(remaining / np.maximum(self._expected - noise, self._unit))), 1.0)
        gain = (self._energy - remaining - self._allowed - level * noise) / (level * self._unit)
        # A few wild spectra prove nothing.
        gain = np.minimum(gain, WILD_GAIN[0] + WILD_GAIN[1] * np.abs(np.median(gain)))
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


def _continuum(
    spectra: SpectralFit, name: str, line: Line, least_gauss: float = LEAST_FIELD_BOUND, *, shared: bool
) -> Continuum:
    """Return the continuum of Q and U, or of V."""
    bound = solar_bounds(spectra, line, least_gauss=least_gauss)[int(name == "circular")]
    return Continuum(spectra, _ROWS[name], bound, shared=shared)


def _significant_terms(
    spectra: SpectralFit,
    name: str,
    continuum: Continuum | None,
    extras: Sequence[SkyTerm],
    envelopes: Sequence[bool],
    *,
    shared: bool,
) -> list[NuisanceTerm]:
    """Return the significant terms, best first, among `extras` and the best fringes with each of `envelopes`."""
    test, has_room = _StokesResiduals(spectra, name, continuum).test(shared=shared)
    if not has_room:
        return []
    trials = list(map(test, extras))
    for envelope in envelopes:
        # The gap between the two sides of the continuum leaves aliases. The line may choose among those alone.
        of_line, _ = _StokesResiduals(spectra, name).test(shared=shared)
        best, preferred = (_best_fringe(each, spectra.finder.offset_nm, envelope).term for each in (test, of_line))
        for trial, handicap in (test(best), FRINGE_HANDICAP + SAME_FIT), (test(preferred), FRINGE_HANDICAP):
            trials.append(trial._replace(cost=trial.cost + handicap))
    return [trial.term for trial in sorted(trials, key=lambda trial: trial.cost) if trial.is_significant]


def _polarized_term(
    spectra: SpectralFit, name: str, line: Line, extras: Sequence[SkyTerm], envelopes: Sequence[bool]
) -> NuisanceTerm | None:
    """Return the best further term for Q and U or for V, if the continuum shows a pattern that it explains."""
    present = getattr(spectra.terms, name)
    # Once fringes are fitted, what all spectra still share is too slight to seek.
    for shared in (False, True)[: 1 if any(isinstance(term, Fringe) for term in present) else 2]:
        continuum = _continuum(spectra, name, line, shared=shared)
        before = continuum.excess(present)
        if before.value > TERM_SD * before.sd:
            for term in _significant_terms(spectra, name, continuum, extras, envelopes, shared=shared):
                if continuum.excess((*present, term)).value < (1 - LEAST_EXPLAINED) * before.value:
                    return term
    return None


def short_continuum_is_polarized(spectra: SpectralFit, null: Array, line: Line) -> bool:
    """Whether V may hold fringes that cannot be told from the Sun, because the window ends within the line's wings.

    That is so if fringes fit the residuals, and the few outer wavelengths hold more V than a weak field could give,
    and than the changes of the light that the spectra of a `null` show. It is also so if fringes were found in such a
    window, and leave a misfit.
    """
    if spectra.noise.size < FEWEST_SPECTRA:
        return False
    for shared in (False, True):
        is_long = _continuum(spectra, "circular", line, shared=shared).excess(()).dof >= FEWEST_DOF
        _, has_misfit = _StokesResiduals(spectra, "circular").test(shared=shared)
        if is_long or not has_misfit:
            continue
        if spectra.terms.only(fringes=True).circular:
            return True
        continuum = _continuum(spectra, "circular", line, SHORT_FIELD_BOUND, shared=shared)
        of_v, of_null = (continuum.excess((), with_sky=False, of=each) for each in (None, null))
        is_polarized = of_v.value > TERM_SD * of_v.sd + NULL_MARGIN * max(of_null.value, 0)
        if is_polarized and _significant_terms(spectra, "circular", continuum, (), (True,), shared=shared):
            return True
    return False


def _given_fringe(spectra: SpectralFit, name: str, line: Line, candidates: Sequence[Fringe]) -> NuisanceTerm:
    """Return the candidate that fits best, or the first if the residuals are only noise."""
    for shared in (False, True):
        test, has_room = _StokesResiduals(spectra, name, _continuum(spectra, name, line, shared=shared)).test(
            shared=shared
        )
        if has_room:
            return _best([test(term) for term in candidates]).term
    return candidates[0]


def select_terms(
    fit_with: Callable[[NuisanceTerms], SpectralFit],
    start: NuisanceTerms,
    line: Line,
    *,
    has_lines: bool,
    fringe_nm: float | None,
    skip: Collection[str],
) -> SpectralFit:
    """Return the fit of a sample with the nuisance terms that it needs. Fringes of a given period are always fitted.

    `fit_with` fits the sample with some terms, beginning with those of `start`, and `has_lines` says whether its
    sky has absorption lines.
    """
    spectra = fit_with(start)
    has_sky = np.mean(spectra.continuum_level > NOTICEABLE_SKY * spectra.profile.height) > NOTICEABLE_SKY
    envelopes = () if "fringes" in skip else (True, False)[: 1 + int(has_sky)]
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
            spectra = with_term(name, _given_fringe(spectra, name, line, [Fringe(fringe_nm, e) for e in envelopes]))
        for _ in range(MOST_TERMS if spectra.noise.size >= FEWEST_SPECTRA else 0):
            unused = [
                extra for extra in extras if extra not in getattr(spectra.terms, name) and "sky_terms" not in skip
            ]
            if name == "intensity":  # the Sun may give it any shape, and what all spectra share is matched already
                term = next(iter(_significant_terms(spectra, name, None, unused, (), shared=False)), None)
            else:
                term = _polarized_term(spectra, name, line, unused, its_envelopes)
            if term is None:
                break
            spectra = with_term(name, term)
    return spectra


def continuum_is_disturbed(spectra: SpectralFit, line: Line) -> bool:
    """Whether the continuum of V holds more than noise after the fit, or is too short to tell once it has fringes."""
    for shared in (False, True):
        continuum = Continuum(spectra, _ROWS["circular"], solar_bounds(spectra, line)[1], shared=shared)
        left = continuum.excess(spectra.terms.circular)
        if left.value > TERM_SD * left.sd or (spectra.terms.only(fringes=True).circular and left.dof < FEWEST_DOF):
            return True
    return False
