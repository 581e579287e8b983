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
    """The sum over wavelength of a product."""
    return np.asarray(np.einsum("...lp,...lp->...p", first, second))


def weigh(weights: Array, spectra: Array) -> Array:
    """Each of some weights (weight, wavelength, pixel), summed with the spectra: (..., weight, pixel)."""
    if weights.shape[-1] == 1:
        return np.asarray(weights[..., 0] @ spectra)
    return np.asarray(np.einsum("klp,...lp->...kp", weights, spectra))


def combine(terms: Array, amounts: Array) -> Array:
    """The spectra that amounts (..., term, pixel) of some terms add up to."""
    if terms.shape[-1] == 1:
        return np.asarray(terms[..., 0].T @ amounts)
    return np.asarray(np.einsum("klp,...kp->...lp", terms, amounts))


def of_pixels(spectra: NDArray[Any], pixels: Indices) -> NDArray[Any]:
    return spectra if spectra.shape[-1] == 1 else spectra.take(pixels, axis=-1)


def _inverted(matrices: Array) -> Array:
    """Positive definite matrices (row, column, pixel), inverted in place. LAPACK is slow on many small ones."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        row, column = matrices[k] * pivot, matrices[:, k].copy()
        matrices -= column[:, None] * row
        matrices[k], matrices[:, k], matrices[k, k] = row, -column * pivot, pivot
    return matrices


@dataclass(frozen=True)
class LinearFit:
    """Some terms, fitted together with those of an `outer` fit.

    `terms` are what the outer fit leaves of them, and `inverse` is the inverse of their products.
    """

    terms: Array
    inverse: Array
    outer: Self | None

    @classmethod
    def of(cls, terms: Array, outer: Self | None = None, last_penalty: Array | float = 0.0) -> Self:
        """A `last_penalty`, the noise's variance over a prior's, holds the last term's amount near zero."""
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
        """What gives each term's amount from a spectrum."""
        return combine(self.terms, self.inverse)

    def amounts(self, spectra: Array) -> Array:
        """(..., term, pixel)."""
        return weigh(self.inverse, weigh(self.terms, spectra))

    def residual(self, spectra: Array) -> Array:
        left = spectra if self.outer is None else self.outer.residual(spectra)
        fitted = combine(self.terms, self.amounts(left))
        return np.subtract(left, fitted, out=fitted)

    def leverage(self) -> Array:
        """The share of each spectral pixel's noise that goes into the fit."""
        own = np.einsum("klp,klp->lp", self.terms, self.weights)
        return np.asarray(own if self.outer is None else own + self.outer.leverage())

    def of_pixels(self, pixels: Indices) -> Self:
        outer = self.outer and self.outer.of_pixels(pixels)
        return type(self)(of_pixels(self.terms, pixels), of_pixels(self.inverse, pixels), outer)
