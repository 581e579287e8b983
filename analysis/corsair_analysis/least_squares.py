"""Linear least squares over wavelength, for many pixels at once.

Spectra have the shape (..., wavelength, pixel). Terms that all pixels share have one pixel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .optics import Array, Indices

_RIDGE = 1e-13  # lets a term that repeats others, or is zero, do no harm


def dot(first: Array, second: Array) -> Array:
    """Sum the product of two spectra over wavelength."""
    return np.asarray(np.einsum("...lp,...lp->...p", first, second))


def weigh(weights: Array, spectra: Array) -> Array:
    """Sum each of some weights (weight, wavelength, pixel) with the spectra, to give (..., weight, pixel)."""
    if weights.shape[-1] == 1:
        return np.asarray(weights[..., 0] @ spectra)
    return np.asarray(np.einsum("klp,...lp->...kp", weights, spectra))


def combine(terms: Array, amounts: Array) -> Array:
    """Add up terms (term, wavelength, pixel), each times its amount (..., term, pixel)."""
    if terms.shape[-1] == 1:
        return np.asarray(terms[..., 0].T @ amounts)
    return np.asarray(np.einsum("klp,...kp->...lp", terms, amounts))


def of_pixels(spectra: NDArray[Any], pixels: Indices) -> NDArray[Any]:
    """Select some pixels of an array, unless all pixels share it."""
    return spectra if spectra.shape[-1] == 1 else spectra.take(pixels, axis=-1)


def _inverted(matrices: Array) -> Array:
    """Invert positive definite matrices (row, column, pixel) in place. LAPACK is slow on many small ones."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        row, column = matrices[k] * pivot, matrices[:, k].copy()
        matrices -= column[:, None] * row
        matrices[k], matrices[:, k], matrices[k, k] = row, -column * pivot, pivot
    return matrices


@dataclass(frozen=True)
class LinearFit:
    """An unweighted least-squares fit of some terms, together with the terms of an `outer` fit.

    By the Frisch-Waugh theorem, that is the fit of the terms' residuals from the outer fit. Those residuals are
    `terms`, and `inverse` is the inverse of their normal matrix.
    """

    terms: Array
    inverse: Array
    outer: Self | None

    @classmethod
    def of(cls, terms: Array, outer: Self | None = None, last_penalty: Array | float = 0.0) -> Self:
        """Prepare the fit of `terms` (term, wavelength, pixel).

        `last_penalty` puts a Gaussian prior about zero on the last term's amount. It is the variance of the noise over
        that of the prior.
        """
        left = terms if outer is None else outer.residual(terms)
        count = len(left)
        products = np.empty((count, count, left.shape[-1]))
        for k in range(count):
            products[k, k:] = products[k:, k] = dot(left[k], left[k:])
        diagonal = np.einsum("kkp->kp", products)
        diagonal += _RIDGE * diagonal + 1e-200
        diagonal[-1] += last_penalty
        return cls(left, _inverted(products), outer)

    @cached_property
    def weights(self) -> Array:
        """The weights (term, wavelength, pixel) whose sums with a spectrum give the amount of each term."""
        return combine(self.terms, self.inverse)

    def amounts(self, spectra: Array) -> Array:
        """Return the fitted amount (..., term, pixel) of each term."""
        return weigh(self.inverse, weigh(self.terms, spectra))

    def residual(self, spectra: Array) -> Array:
        """Return the spectra less their fit by these terms and the outer ones."""
        left = spectra if self.outer is None else self.outer.residual(spectra)
        fitted = combine(self.terms, self.amounts(left))
        return np.subtract(left, fitted, out=fitted)

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix: the share of each wavelength's noise that the fit absorbs."""
        own = np.einsum("klp,klp->lp", self.terms, self.weights)
        return np.asarray(own if self.outer is None else own + self.outer.leverage())

    def of_pixels(self, pixels: Indices) -> Self:
        outer = self.outer and self.outer.of_pixels(pixels)
        return type(self)(of_pixels(self.terms, pixels), of_pixels(self.inverse, pixels), outer)
