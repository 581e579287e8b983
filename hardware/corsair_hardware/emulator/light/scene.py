"""The Stokes spectra of the emulated corona, read from a file, and their interpolation in position and wavelength.

The quintic spline is written here because the daemon, which runs the emulator, does not import SciPy.
"""

import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import SettingError

Array = NDArray[np.float64]

_MARGIN = 8  # So many samples are mirrored beyond each end, over which the effect of the end condition dies away.
_EXTRAPOLATION = 2  # The value is held constant from this many samples beyond an end.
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
"""Spectra are extrapolated by so many pixels at each end, which a Doppler shift can bring into view."""


class Spline:
    """Interpolates `count` samples at the positions 0, 1, 2 ... with a quintic B-spline.

    The interpolant is f(x) = Σ c_k B(x - k), with coefficients c that make it pass through the samples. The samples are
    continued beyond each end by point reflection, which preserves their slope.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        mirrored = np.pad(np.eye(count), ((_MARGIN, _MARGIN), (0, 0)), mode="reflect", reflect_type="odd")
        knots = np.arange(len(mirrored))
        at_knots = np.zeros((knots.size, knots.size))
        for tap, weight in zip(_TAPS, _BASIS[0], strict=True):
            at_knots[knots, (knots + tap).clip(0, knots[-1])] += weight
        self._to_coefficients = np.linalg.solve(at_knots, mirrored)

    def weights(self, places: Array) -> Array:
        """Return the matrix (place, sample) that turns the samples into the interpolated values at `places`."""
        knot, basis = self._locate(places)
        return np.asarray(np.einsum("pt,pts->ps", basis, self._to_coefficients[knot[:, None] + _TAPS]))

    def at(self, samples: Array, places: Array) -> Array:
        """Interpolate each series in `samples` (..., sample) at its own `places` (..., place)."""
        coefficients = samples.reshape(-1, self._count) @ self._to_coefficients.T
        starts = np.arange(0, coefficients.size, coefficients.shape[1]).reshape(*samples.shape[:-1], 1)
        knot, basis = self._locate(places)
        knot = knot + starts
        return np.asarray(sum(coefficients.take(knot + tap) * basis[..., k] for k, tap in enumerate(_TAPS)))

    def _locate(self, places: Array) -> tuple[NDArray[np.intp], Array]:
        """Return the index of the knot before each place, and the values there of the six non-zero B-splines."""
        places = places.clip(-_EXTRAPOLATION, self._count - 1 + _EXTRAPOLATION) + _MARGIN
        knot = places.astype(np.intp)
        past = (places - knot).ravel()
        powers = np.ones((_TAPS.size, past.size))
        for degree in range(1, _TAPS.size):
            powers[degree] = powers[degree - 1] * past
        return knot, (powers.T @ _BASIS).reshape(*places.shape, _TAPS.size)


def pad_spectra(spectra: Array, count: int) -> Array:
    """Return spectra (..., wavelength) that are extrapolated by `count` samples at each end."""
    before = _extrapolate(spectra[..., ::-1], count)[..., ::-1]
    return np.concatenate([before, spectra, _extrapolate(spectra, count)], axis=-1)


def _extrapolate(spectra: Array, count: int) -> Array:
    """Return `count` further samples beyond the end of each spectrum.

    The differences between samples are continued so that the ratio of successive differences keeps shrinking by the
    same factor as in the last three. A straight line thus stays straight, and the wing of a Gaussian dies away.
    """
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
    """Return `later` / `earlier`, limited to between 0 and 1 so that an extrapolation cannot diverge."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(later / earlier, posinf=1, neginf=0).clip(0, 1)


class Scene:
    """The corona in one spectral line.

    `stokes` (4, y, x, wavelength) is in photo-electrons per second, and `x_arcsec` gives the position of each x. A
    column of the scene is what one slit sees, and a row of the scene falls on a row of the frame.
    """

    def __init__(self, stokes: Array, x_arcsec: Array) -> None:
        self.rows, self.pixels = stokes.shape[1], stokes.shape[3]
        self._x_arcsec = x_arcsec
        self._by_column = np.ascontiguousarray(stokes.transpose(2, 0, 1, 3))

    def nearest(self, x_arcsec: ArrayLike) -> NDArray[np.intp]:
        """Return the index of the scene's column that is nearest to each of these slit positions."""
        return np.asarray(np.abs(np.subtract.outer(x_arcsec, self._x_arcsec)).argmin(axis=-1))

    def moved(self, columns: NDArray[np.intp], arcsec: float) -> Array:
        """Return the fractional column indices to which a small pointing offset of `arcsec` takes these columns."""
        if self._x_arcsec.size == 1:
            return columns.astype(float)
        spacing = np.gradient(self._x_arcsec)[columns]
        return np.asarray(columns + arcsec / np.where(spacing == 0, np.inf, spacing))

    def as_stored(self, columns: NDArray[np.intp], rows: int) -> Array:
        """Return the Stokes spectra (slit, 4, row, wavelength) of these columns, in their first `rows` rows."""
        return self._by_column[columns, :, :rows]

    def between(self, columns: Array, rows: Array) -> Array:
        """Interpolate the Stokes spectra (slit, 4, row, wavelength) at fractional columns and rows.

        The spectra have `SPECTRAL_PADDING` extra pixels at each end, as `spectra_at` expects.
        """
        if (columns % 1).any():
            stokes = np.tensordot(self._across.weights(columns), self._padded, 1)
        else:
            stokes = self._padded[columns.astype(int).clip(0, self._x_arcsec.size - 1)]
        if np.array_equal(rows, np.arange(rows.size)):
            return stokes[:, :, : rows.size]
        return self._along.weights(rows) @ stokes

    def spectra_at(self, padded: Array, pixels: Array) -> Array:
        """Interpolate padded spectra from `between` at fractional `pixels`, which count from the unpadded start."""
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
    """Read each window's scene from an .npz file: the array `stokes_NAME` if there is one, and otherwise `stokes`."""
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
