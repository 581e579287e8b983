"""Measuring the cross-talk from I, Q and U into V, as CoMP's pipeline does:

    V(λ) = the Sun's V + (a + b Δλ) I + c_Q Q + c_U U

The fit of each pixel ignores cross-talk in the line's own shape. But b Δλ I has the shape of dI/dλ, and so has a part
of Q and U where they are shifted from I. Both look like a field. The Sun's V is zero in the continuum, which gives a
and b. It also sums to zero over wavelength, so that sum gives c_Q and c_U where the azimuth varies over the map.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..least_squares import LinearFit, dot
from ..optics import Array, Indices
from ..statistics import totals
from ..zeeman import Line
from .continuum import solar_bounds
from .line_fit import Fringe, SpectralFit
from .thresholds import (
    CROSSTALK_FALSE_ALARMS,
    CROSSTALK_PRIORS,
    DETERMINED_SHARE,
    FEWEST_FOR_CROSSTALK,
    NET_CIRCULAR,
    UNDETERMINED_GAUSS,
)

_NAMES = ("I", "I per nm", "Q", "U")
_SLOPE, _CONSTANTS = [1], [0, 2, 3]


@dataclass(frozen=True)
class CrossTalk:
    """The coefficients (a, b, c_Q, c_U), which are 0 where they are not significant, and their errors."""

    offset_nm: Array
    """Δλ (wavelength, 1) in the columns of the fit."""
    coefficients: Array
    errors: Array
    """(factor, 4): independent errors of the coefficients, at 1 sd. All pixels share them."""
    evidence: str

    @property
    def matrix(self) -> Array:
        """The Mueller matrix of the three constant coefficients."""
        matrix = np.eye(4)
        matrix[3, :3] = self.coefficients[_CONSTANTS]
        return matrix

    def shapes(self, stokes: Array) -> Array:
        """Return I, Δλ I, Q and U, as (4, wavelength, pixel)."""
        return np.array([stokes[0], self.offset_nm * stokes[0], stokes[1], stokes[2]])

    def removed_from(self, stokes: Array) -> Array:
        """Return Stokes spectra (4, wavelength, pixel) without this cross-talk."""
        return np.array([*stokes[:3], stokes[3] - np.tensordot(self.coefficients, self.shapes(stokes), 1)])


NO_CROSSTALK = CrossTalk(np.zeros((1, 1)), np.zeros(4), np.zeros((0, 4)), "There are too few spectra to measure it.")


def measure_crosstalk(fit: SpectralFit, null: Array, visits: Indices, offset_nm: Array, line: Line) -> CrossTalk:
    """Fit the cross-talk to a sample of spectra, by least squares on their continuum and on their sums over wavelength.

    Each visit has an a of its own, since a flicker of the light leaks I into V too. The errors come from the scatter
    between spectra (the sandwich estimate), and from wide priors where the data do not determine a coefficient.
    """
    if fit.noise.size < FEWEST_FOR_CROSSTALK:
        return NO_CROSSTALK
    _, visits = np.unique(visits, return_inverse=True)
    first = _measured(fit, null, visits, replace(NO_CROSSTALK, offset_nm=offset_nm), line)
    # Cross-talk inflates the bound on the Sun's own V, and with it the errors, so the fit is repeated without it.
    return _measured(fit, null, visits, first, line) if first.coefficients.any() else first


def _measured(fit: SpectralFit, null: Array, visits: Indices, earlier: CrossTalk, line: Line) -> CrossTalk:
    """Fit the cross-talk, keep what is significant, and say what was found. `earlier` is a first estimate of it."""
    design, observed = _regression(fit, null, visits, earlier, line)

    mean, covariance, tested = _solve(design, observed, visits, CROSSTALK_PRIORS)
    slope_gauss = np.sqrt(tested[1, 1]) * np.median(fit.profile.width_nm) ** 2 / abs(line.shift_nm_per_gauss)
    found = _SLOPE * _is_significant(mean, tested, _SLOPE)
    if not found:
        design[1] = 0
        mean, covariance, tested = _solve(design, observed, visits, CROSSTALK_PRIORS)
    found += _CONSTANTS * _is_significant(mean, tested, _CONSTANTS)

    used, sd = np.isin(range(4), found), np.sqrt(covariance.diagonal())
    known = sd < DETERMINED_SHARE * np.array(CROSSTALK_PRIORS)
    listed = ", ".join(f"{100 * mean[k]:+.3g} ± {100 * sd[k]:.1g} % of {_NAMES[k]}" for k in sorted(found) if known[k])
    evidence = f"V holds {listed or 'some light of I, Q or U'}." if found else "None is significant."
    if slope_gauss > UNDETERMINED_GAUSS and not used[1]:
        evidence += " There is too little continuum to determine a slope of the cross-talk from I."
    if not known[2:].all():
        evidence += " The linear polarisation varies too little to determine the cross-talk from Q and from U."
    variances, directions = np.linalg.eigh(covariance * np.outer(used, used))
    errors = (directions * np.sqrt(variances.clip(0))).T[4 - len(found) :]
    return CrossTalk(earlier.offset_nm, mean * used, errors, evidence)


def _regression(fit: SpectralFit, null: Array, visits: Indices, earlier: CrossTalk, line: Line) -> tuple[Array, Array]:
    """Return the weighted design (4, row, pixel) and V (row, pixel): a row for each wavelength, and one for their sum.

    The weights allow for the Sun's own V, which does not average down over the N spectra of the sample. Nor does
    the effect of changing light, which moves Q, U and V together and so could pass for cross-talk. The `null` shows it.
    """
    count, profile, variance = fit.noise.size, fit.profile, fit.variance[3]
    bound, fringes = (
        solar_bounds(fit, line, earlier.removed_from(fit.stokes))[1],
        tuple(t for t in fit.terms.circular if isinstance(t, Fringe)),
    )

    # The sky's polarisation is taken from all spectra together. Noisy regressors would pull the result towards zero.
    weight = fit.known * np.sqrt(variance) / (variance + count * bound**2 + 1e-300)
    light = weight * fit.stokes[0]
    q, u = np.sum(weight * fit.stokes[1:3] * light, axis=(1, 2)) / (np.vdot(light, light) + 1e-300)
    rows = np.array([*earlier.shapes(np.array([light, q * light, u * light])), weight * fit.stokes[3]])
    continuum = LinearFit.of(weight * fit.stack([profile.shapes[1]], fringes)).residual(rows)

    # The Sun's V is a derivative, so it reaches the sum only where the window changes, as at its ends.
    window = fit.known.astype(float)
    if fringes:
        window = LinearFit.of(fit.stack([], fringes)).residual(window)
    steps = np.abs(np.diff(np.pad(window, ((1, 1), (0, 0))), axis=0))
    reach = NET_CIRCULAR + np.maximum(steps[1:], steps[:-1]) * profile.width_nm / fit.finder.step_nm
    changes, light = dot(window, null), dot(window, fit.stokes[0])
    changes -= light * (totals(visits, changes * light) / (totals(visits, light**2) + 1e-300))[visits]
    systematic = dot(reach, bound) ** 2 + np.mean(changes**2)
    sum_variance = dot(window**2, variance) + count * systematic
    sums = dot(window, np.array([*earlier.shapes(fit.stokes), fit.stokes[3]])) / np.sqrt(sum_variance + 1e-300)
    both = np.nan_to_num(np.concatenate([continuum, sums[:, None]], axis=1))
    return both[:4], both[4]


def _solve(design: Array, observed: Array, visits: Indices, priors: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Return the four coefficients, their covariance, and the larger covariance by which their significance is judged.

    The second also holds what the Sun's own V could have imitated.
    """
    count = visits.max() + 1
    # For each pixel, this matrix picks its four coefficients from the unknowns: an a for each visit, and then b and c.
    picks = np.zeros((visits.size, 4, count + 3))
    picks[np.arange(visits.size), 0, visits], picks[:, 1:, count:] = 1, np.eye(3)
    products, gradients = np.einsum("jlp,klp->pjk", design, design), np.einsum("jlp,lp->pj", design, observed)
    prior = np.diag(np.array([priors[0]] * count + [*priors[1:]]) ** -2.0)
    inverse = np.linalg.inv((picks.swapaxes(1, 2) @ products @ picks).sum(axis=0) + prior)
    unknowns = inverse @ np.vecmat(gradients, picks).sum(axis=0)
    scores = np.vecmat(gradients - np.matvec(products, picks @ unknowns), picks)
    sandwich = inverse @ (scores.T @ scores + prior) @ inverse

    average = picks.mean(axis=0)
    covariance = average @ sandwich @ average.T
    covariance[0, 0] += np.var(unknowns[:count]) / max(count - 1, 1)
    return average @ unknowns, covariance, covariance + average @ inverse @ average.T


def _is_significant(mean: Array, covariance: Array, which: list[int]) -> bool:
    chi_square = mean[which] @ np.linalg.solve(covariance[np.ix_(which, which)], mean[which])
    return bool(chi_square > chdtri(len(which), CROSSTALK_FALSE_ALARMS))
