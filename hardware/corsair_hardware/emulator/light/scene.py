"""Quintic splines through evenly spaced samples. The daemon does without SciPy."""

import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import SettingError

Array = NDArray[np.float64]

_MARGIN = 8  # samples mirrored beyond each end, over which the spline forgets how it ends
_EXTRAPOLATION = 2  # samples beyond an end, from where the value stays as it is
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


SPECTRAL_PADDING = 6
"""Pixels by which a spectrum is carried on beyond each end, for a shift to bring into view."""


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
        places = places.clip(-_EXTRAPOLATION, self._count - 1 + _EXTRAPOLATION) + _MARGIN
        knot = places.astype(np.intp)
        past = (places - knot).ravel()
        powers = np.ones((_TAPS.size, past.size))
        for degree in range(1, _TAPS.size):
            powers[degree] = powers[degree - 1] * past
        return knot, (powers.T @ _BASIS).reshape(*places.shape, _TAPS.size)


def pad_spectra(spectra: Array, count: int) -> Array:
    """Spectra (..., wavelength), carried on for `count` samples beyond each end."""
    before = _extrapolate(spectra[..., ::-1], count)[..., ::-1]
    return np.concatenate([before, spectra, _extrapolate(spectra, count)], axis=-1)


def _extrapolate(spectra: Array, count: int) -> Array:
    """Steps go on shrinking as the last three did: a slope stays a slope, and a Gaussian's wing dies away."""
    last = spectra[..., np.arange(-4, 0).clip(-spectra.shape[-1])]
    third_last, second_last, step = np.moveaxis(np.diff(last), -1, 0)
    ratio = _bounded_ratio(step, second_last)
    steepening = _bounded_ratio(ratio, _bounded_ratio(second_last, third_last))
    steps = []
    for _ in range(count):
        ratio = ratio * steepening
        step = step * ratio
        steps.append(step)
    return np.asarray(spectra[..., -1:] + np.cumsum(np.stack(steps, axis=-1), axis=-1))


def _bounded_ratio(later: Array, earlier: Array) -> Array:
    """Their ratio, held between 0 and 1 so that nothing grows."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(later / earlier, posinf=1, neginf=0).clip(0, 1)


class Scene:
    """`stokes` (4, y, x, wavelength) in photo-electrons per second, at the places `x_arcsec` (x)."""

    def __init__(self, stokes: Array, x_arcsec: Array) -> None:
        self.rows, self.pixels = stokes.shape[1], stokes.shape[3]
        self._x_arcsec = x_arcsec
        self._by_column = np.ascontiguousarray(stokes.transpose(2, 0, 1, 3))

    def nearest(self, x_arcsec: ArrayLike) -> NDArray[np.intp]:
        """The column that a slit sees, for each of these places."""
        return np.asarray(np.abs(np.subtract.outer(x_arcsec, self._x_arcsec)).argmin(axis=-1))

    def moved(self, columns: NDArray[np.intp], arcsec: float) -> Array:
        """Where a small change of pointing takes those columns."""
        if self._x_arcsec.size == 1:
            return columns.astype(float)
        spacing = np.gradient(self._x_arcsec)[columns]
        return np.asarray(columns + arcsec / np.where(spacing == 0, np.inf, spacing))

    def as_stored(self, columns: NDArray[np.intp], rows: int) -> Array:
        """Stokes (slit, 4, row, wavelength) in the first `rows` rows."""
        return self._by_column[columns, :, :rows]

    def between(self, columns: Array, rows: Array) -> Array:
        """The same at any places, with a `WING` at each end of the spectra."""
        if (columns % 1).any():
            stokes = np.tensordot(self._across.weights(columns), self._padded, 1)
        else:
            stokes = self._padded[columns.astype(int).clip(0, self._x_arcsec.size - 1)]
        if np.array_equal(rows, np.arange(rows.size)):
            return stokes[:, :, : rows.size]
        return self._along.weights(rows) @ stokes

    def spectra_at(self, padded: Array, pixels: Array) -> Array:
        """Spectra that came from `between`, at fractional pixels."""
        return self._spectral.at(padded, pixels + SPECTRAL_PADDING)

    @cached_property
    def _padded(self) -> Array:
        return pad_spectra(self._by_column, SPECTRAL_PADDING)

    @cached_property
    def _across(self) -> Spline:
        return Spline(self._x_arcsec.size)

    @cached_property
    def _along(self) -> Spline:
        return Spline(self.rows)

    @cached_property
    def _spectral(self) -> Spline:
        return Spline(self.pixels + 2 * SPECTRAL_PADDING)


def read_scenes(path: Path, windows: Iterable[str]) -> dict[str, Scene]:
    """Each window's scene: `stokes_NAME` if the file has that, or else `stokes`."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            keys = {name: f"stokes_{name}" if f"stokes_{name}" in arrays else "stokes" for name in windows}
            found = {key: arrays[key].astype(float) for key in keys.values()}
            x_arcsec = arrays["x_arcsec"].astype(float)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise SettingError(
            "emulator", f"cannot read the sky {path} ({error}); give an .npz with stokes and x_arcsec"
        ) from error
    for key, stokes in found.items():
        shape = stokes.shape
        if len(shape) != 4 or shape[0] != 4 or x_arcsec.shape != shape[2:3] or 0 in shape:
            raise SettingError("emulator", f"the sky {path} needs {key} (4, y, x, wavelength) and x_arcsec (x)")
        if not (np.abs(stokes).max() <= 1e14 and np.isfinite(x_arcsec).all()):
            raise SettingError("emulator", f"the sky {path} has NaN or values above 1e14; replace them")
    return {name: Scene(found[key], x_arcsec) for name, key in keys.items()}
