"""From readings to Stokes spectra, B_LOS and azimuth, each with its calibration and random error."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..optics import Array
from ..runs.flags import Flag
from ..runs.observation import Readings, Scheme
from ..stokes.demodulation import Draws, demodulation
from ..stokes.spectra import Demodulator
from .lines import Line
from .products import QUANTITIES
from .profiles import Weights, line_weights

Results = dict[str, NDArray[Any]]

BLOCK_SAMPLES = 2**14  # pixels × wavelengths worked on at once, which keeps the work in the cache
LINE_THRESHOLD = 5.0  # in sd, as are the others
AZIMUTH_THRESHOLD = 3.0  # below this many sd of linear polarisation there is no azimuth
POLARIZATION_THRESHOLD = 5.0  # and below this many, its error is understated
RESIDUAL_THRESHOLD = 6.0

# Every map is a function of these sums over wavelength, each of one weight and one Stokes parameter.
SUMS = {
    "flux": ("flux", 0),
    "i": ("profile", 0),
    "q": ("profile", 1),
    "u": ("profile", 2),
    "v": ("zeeman", 3),
    "slope": ("slope", 0),
}


def _maps(sums: Mapping[str, Array], line: Line) -> Results:
    return {
        "b_los": sums["v"] / (line.shift_nm_per_gauss * sums["slope"]),  # Eq. 6
        "azimuth": np.arctan2(sums["u"] + 0.0, sums["q"]) / 2,  # Eq. 5; adding 0 keeps -0 from giving -90°
        "dolp": np.hypot(sums["q"], sums["u"]) / sums["i"],
        "line_intensity": sums["flux"],
    }


def _gradients(sums: Mapping[str, Array], line: Line) -> dict[str, dict[str, Array]]:
    """The derivatives of `_maps` by the sums."""
    i, q, u, v, slope = (sums[name] for name in ("i", "q", "u", "v", "slope"))
    linear, gauss = np.hypot(q, u), 1 / (line.shift_nm_per_gauss * slope)
    return {
        "b_los": {"v": gauss, "slope": -gauss * v / slope},
        "azimuth": {"q": -u / (2 * linear**2), "u": q / (2 * linear**2)},
        "dolp": {"i": -linear / i**2, "q": q / (linear * i), "u": u / (linear * i)},
    }


def _weighted(array: Array, weight: Array) -> Array:
    return np.asarray(np.einsum("rpl,pl->rp", array, weight))


def _with_errors(name: str, calibration: Array, random: Array) -> Results:
    variances = {"_sd_cal": calibration, "_sd_photon": random, "_sd": calibration + random}
    return {name + suffix: np.sqrt(variance, dtype=np.float32) for suffix, variance in variances.items()}


class Propagation:
    """Reduces readings that were taken in one scheme."""

    def __init__(self, scheme: Scheme, wavelength_nm: Array, line: Line, draws: Draws) -> None:
        self.demodulation = demodulation(draws, scheme)
        self.wavelength_nm, self.line = wavelength_nm.astype(float), line
        self._demodulate = Demodulator(self.demodulation)

    def products(self, readings: Readings) -> Results:
        """Every variable of the products, for these pixels."""
        _, rows, columns, wavelengths = readings.values.shape
        sizes = {"stokes": 4, "y": rows, "x": columns, "wavelength": wavelengths}
        results: Results = {name: np.empty([sizes[d] for d in q.dims], q.dtype) for name, q in QUANTITIES.items()}
        step = max(1, BLOCK_SAMPLES // wavelengths)
        for start in range(0, rows * columns, step):
            pixels = slice(start, start + step)
            for name, block in self._block(*readings.block(pixels)).items():
                if block.ndim == 1:
                    results[name].reshape(-1)[pixels] = block
                else:
                    results[name].reshape(4, -1, wavelengths)[:, pixels] = block
        results["flags"] |= readings.flags
        return results

    @np.errstate(all="ignore")
    def draws(self, readings: Readings, matrices: Array, *, spectra: bool) -> Results:
        """The maps (draw, y, x), and perhaps the Stokes spectra, that each of `matrices` gives."""
        products, (values, variance) = self.products(readings), readings.block(slice(None))
        _, weights = self._spectra(values, variance)
        sums = {name: matrices[:, k] @ _weighted(values, getattr(weights, w)) for name, (w, k) in SUMS.items()}
        results = _maps(sums, self.line) | ({"stokes": np.tensordot(matrices, values, 1)} if spectra else {})
        return {
            name: np.where(np.isnan(products[name]), np.nan, drawn.reshape(-1, *products[name].shape))
            for name, drawn in results.items()
        }

    @np.errstate(all="ignore")  # pixels without data or signal divide by zero, and are blanked by their flags
    def _block(self, values: Array, variance: Array) -> Results:
        total = values.sum(axis=0)
        flags = np.zeros(len(total), dtype=int)
        if not np.isfinite(total).all():
            flags |= Flag.SATURATED * np.isposinf(values).any(axis=(0, 2))
            flags |= Flag.BAD_PIXEL * np.isnan(total).any(axis=1)
        spectra, weights = self._spectra(values, variance)
        results = spectra | self._line(values, variance, weights, flags)
        empty = ~total.any(axis=1)  # nothing but zeros is how other software marks a masked pixel
        for spectrum in spectra.values():
            spectrum[:, empty] = np.nan
        return results

    def _spectra(self, values: Array, variance: Array) -> tuple[Results, Weights]:
        """Stokes spectra with their errors, and the line's weights. Sets lost readings to zero in place."""
        spectra = self._demodulate(values, variance)
        weights = line_weights(spectra.stokes[0], spectra.photon[0], self.wavelength_nm, self.line.wavelength_nm)
        errors = _with_errors("stokes", spectra.calibration, spectra.jitter + spectra.photon)
        return {"stokes": spectra.stokes, **errors}, weights

    def _line(self, values: Array, variance: Array, weights: Weights, flags: NDArray[Any]) -> Results:
        """The maps, their errors and their flags."""
        matrices = self.demodulation
        collapsed = {name: _weighted(values, weight) for name, weight in weights._asdict().items()}

        @cache
        def collapsed_covariance(first: str, second: str) -> Array:
            return _weighted(variance, getattr(weights, first) * getattr(weights, second))

        @cache
        def photon_covariance(first: str, second: str) -> Array:
            (w1, k1), (w2, k2) = sorted([SUMS[first], SUMS[second]])
            return np.asarray((matrices.mean[k1] * matrices.mean[k2]) @ collapsed_covariance(w1, w2))

        def factor_variance(factors: Array, gradient: Mapping[str, Array]) -> Array:
            terms = (g * (factors[:, SUMS[name][1]] @ collapsed[SUMS[name][0]]) for name, g in gradient.items())
            return np.asarray(np.square(sum(terms)).sum(axis=0))

        sums = {name: matrices.mean[k] @ collapsed[w] for name, (w, k) in SUMS.items()}
        results = _maps(sums, self.line)
        for name, gradient in _gradients(sums, self.line).items():
            photon = sum(gradient[a] * gradient[b] * photon_covariance(a, b) for a in gradient for b in gradient)
            random = np.maximum(photon, 0) + factor_variance(matrices.jitter, gradient)
            results |= _with_errors(name, factor_variance(matrices.calibration, gradient), random)

        rounding = 1e-9 * np.vecdot(np.abs(values[0]), np.abs(weights.slope))
        seen = -sums["slope"] > LINE_THRESHOLD * np.sqrt(photon_covariance("slope", "slope")) + rounding
        seen &= (sums["i"] > 0) & (flags & Flag.SATURATED == 0)
        polarization = np.where(seen & (results["dolp"] > 1e-9), 0.5 / results["azimuth_sd"], 0)  # in sd
        flags |= Flag.NO_LINE * (~seen & (flags & Flag.SATURATED == 0))
        flags |= Flag.WEAK_POLARIZATION * (seen & (polarization < POLARIZATION_THRESHOLD))
        for name in ("profile", "zeeman"):
            flags |= Flag.INCONSISTENT * (seen & self._misfit(collapsed[name], collapsed_covariance(name, name)))
        for name, result in results.items():
            result[~(polarization > AZIMUTH_THRESHOLD if name.startswith("azimuth") else seen)] = np.nan
        return {**results, "flags": flags}

    def _misfit(self, collapsed: Array, variance: Array) -> NDArray[np.bool_]:
        """Where the states disagree by more than noise, as after a cosmic ray or a change of brightness."""
        residual, intensities = self.demodulation.residual, self.demodulation.mixing @ collapsed
        # Errors of angle and calibration leave a small part of the modulation unexplained.
        allowance = 0.05 * np.ptp(intensities, axis=0) + 1e-9 * np.abs(intensities[0])
        limit = RESIDUAL_THRESHOLD * np.sqrt(residual**2 @ variance) + allowance
        return np.asarray((np.abs(residual @ collapsed) > limit).any(axis=0))
