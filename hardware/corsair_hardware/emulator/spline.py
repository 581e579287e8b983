"""Quintic splines through evenly spaced samples. The daemon does without SciPy."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_MARGIN = 8  # samples mirrored beyond each end, over which the spline forgets how it ends
_REACH = 2  # samples beyond an end, from where the value stays as it is
_TAPS = np.arange(-2, 4)
# Row p holds the coefficients of t**p in the six B-splines that are not zero at t past a sample.
_BASIS = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)


class Spline:
    """For any `count` samples, which lie at the places 0, 1, 2 ..."""

    def __init__(self, count: int) -> None:
        self._count = count
        mirrored = np.pad(np.eye(count), ((_MARGIN, _MARGIN), (0, 0)), mode="reflect", reflect_type="odd")
        knots = np.arange(len(mirrored))
        at_knots = np.zeros((knots.size, knots.size))
        for tap, weight in zip(_TAPS, _BASIS[0], strict=True):
            at_knots[knots, (knots + tap).clip(0, knots[-1])] += weight
        self._to_coefficients = np.linalg.solve(at_knots, mirrored)

    def weights(self, places: Array) -> Array:
        """The matrix (place, sample) that takes samples to the values at `places`."""
        knot, basis = self._locate(places)
        return np.asarray(np.einsum("pt,pts->ps", basis, self._to_coefficients[knot[:, None] + _TAPS]))

    def at(self, samples: Array, places: Array) -> Array:
        """The values of `samples` (..., sample), each at its own `places` (..., place)."""
        coefficients = samples.reshape(-1, self._count) @ self._to_coefficients.T
        starts = np.arange(0, coefficients.size, coefficients.shape[1]).reshape(*samples.shape[:-1], 1)
        knot, basis = self._locate(places)
        knot = knot + starts
        return np.asarray(sum(coefficients.take(knot + tap) * basis[..., k] for k, tap in enumerate(_TAPS)))

    def _locate(self, places: Array) -> tuple[NDArray[np.intp], Array]:
        """The knot before each place, and the six B-splines there."""
        places = places.clip(-_REACH, self._count - 1 + _REACH) + _MARGIN
        knot = places.astype(np.intp)
        past = (places - knot).ravel()
        powers = np.ones((_TAPS.size, past.size))
        for degree in range(1, _TAPS.size):
            powers[degree] = powers[degree - 1] * past
        return knot, (powers.T @ _BASIS).reshape(*places.shape, _TAPS.size)


def with_wings(spectra: Array, count: int) -> Array:
    """Spectra (..., wavelength), carried on for `count` samples beyond each end."""
    before = _wing(spectra[..., ::-1], count)[..., ::-1]
    return np.concatenate([before, spectra, _wing(spectra, count)], axis=-1)


def _wing(spectra: Array, count: int) -> Array:
    """Steps go on shrinking as the last three did: a slope stays a slope, and a Gaussian's wing dies away."""
    last = spectra[..., np.arange(-4, 0).clip(-spectra.shape[-1])]
    third_last, second_last, step = np.moveaxis(np.diff(last), -1, 0)
    ratio = _shrinkage(step, second_last)
    steepening = _shrinkage(ratio, _shrinkage(second_last, third_last))
    steps = []
    for _ in range(count):
        ratio = ratio * steepening
        step = step * ratio
        steps.append(step)
    return np.asarray(spectra[..., -1:] + np.cumsum(np.stack(steps, axis=-1), axis=-1))


def _shrinkage(later: Array, earlier: Array) -> Array:
    """Their ratio, held between 0 and 1 so that nothing grows."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(later / earlier, posinf=1, neginf=0).clip(0, 1)
