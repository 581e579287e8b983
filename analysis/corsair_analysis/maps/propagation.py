"""From readings to each pixel's Stokes spectra, field, polarisation, velocity and width, with their errors.

Each of these is a ratio of sums over wavelength, and each sum is linear in the readings and in the demodulation
matrix. So their errors follow to first order from the readings' variances and from a few factors of that matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..runs.flags import Flag
from ..runs.observation import Piece, Readings, spread_over
from ..stokes.projection import dot, of_pixels
from ..stokes.spectra import Demodulator, Spectra
from .estimates import Estimates
from .lines import LIGHT_KM_S
from .matching import follow_drift
from .products import QUANTITIES, SPECTRA
from .profiles import MIN_PIXELS
from .survey import Method, places, sample_of
from .terms import FLAT_SKY, Sky, SpectralFit
from .weights import Weights, line_weights, misfit

Results = dict[str, NDArray[Any]]

BLOCK_SAMPLES = 2**15  # pixels × wavelengths worked on at once, which keeps the work in the cache
LINE_THRESHOLD = 5.0  # sd
UNRESOLVED = 0.12  # a line that is narrower than the limit by this fraction has a slope that pixels cannot give to 5 %
# Noise draws the fitted centre and width towards itself, which steepens the slope (Stein's lemma), and dividing by
# a noisy slope errs the other way. On balance B_LOS falls short by this many times the slope's relative variance,
# as simulations of a Gaussian line show.
NOISE_BIAS = 2.7
_DRIFT_SPECTRA = 256


class Sums(NamedTuple):
    """The sums over wavelength that the maps are made of. Each may have leading axes."""

    height: Array
    shift: Array
    widening: Array
    i: Array
    q: Array
    u: Array
    v: Array
    slope: Array

    @classmethod
    def of(cls, matrices: Array, collapsed: Weights) -> "Sums":
        """From matrices (..., 4, reading), and each weight's sums with the readings (reading, pixel)."""
        of_i, of_q, of_u, of_v = np.moveaxis(matrices, -2, 0)
        return cls(
            *(of_i @ weighted for weighted in (collapsed.height, collapsed.shift, collapsed.widening)),
            *(row @ collapsed.profile for row in (of_i, of_q, of_u)),
            of_v @ collapsed.zeeman,
            of_i @ collapsed.slope,
        )


class Reduced(NamedTuple):
    spectra: Results
    estimates: Estimates


class Propagation:
    """Reduces the readings of one piece."""

    def __init__(self, method: Method, demodulator: Demodulator, piece: Piece, readings: Readings) -> None:
        self._method, self._demodulate, self._readings = method, demodulator, method.aligned(readings, piece)
        self._matrices, self._nulls = demodulator.matrices, demodulator.nulls
        columns = method.finder.columns
        in_order = np.array_equal(columns, np.arange(columns[0], columns[-1] + 1))
        self._near = slice(columns[0], columns[-1] + 1) if in_order else columns

        rows, slits = places(piece)
        self._scale_error_nm, self._scale_variance = np.zeros((2, rows.size))
        self._sky, self._track = FLAT_SKY, np.zeros(rows.size, dtype=np.intp)
        if background := method.background:
            moved_nm, variance = self._drift(piece) if method.follows_drift else (0.0, 0.0)
            _, first, self._track = np.unique(rows * (slits.max() + 1) + slits, return_index=True, return_inverse=True)
            self._sky = background.sky(rows[first], slits[first], moved_nm)
            error_nm, scale_variance = background.scale_error_nm(rows, slits)
            self._scale_error_nm, self._scale_variance = error_nm + moved_nm, scale_variance + variance

    @np.errstate(all="ignore")
    def _drift(self, piece: Piece) -> tuple[float, float]:
        assert self._method.background
        rows, slits = places(piece)
        chosen = spread_over(rows.size, _DRIFT_SPECTRA)
        spectra = self._demodulate(*self._readings.block(chosen))
        return follow_drift(
            self._method.background, sample_of(spectra, self._method.finder, rows[chosen], slits[chosen])
        )

    @np.errstate(all="ignore")  # pixels without data or signal divide by zero, and are blanked by their flags
    def reduce(self, into: Results | None = None) -> Reduced:
        """Spectra (4, y, x, wavelength), written `into` these arrays if there are any, and the estimates."""
        _, rows, columns, wavelengths = self._readings.values.shape
        shape = (4, rows, columns, wavelengths)
        spectra = into or {name: np.empty(shape, QUANTITIES[name].dtype) for name in SPECTRA}
        flat = {name: array.reshape(4, -1, wavelengths, copy=False) for name, array in spectra.items()}
        step, estimates = max(1, BLOCK_SAMPLES // wavelengths), []
        for start in range(0, rows * columns, step):
            pixels = slice(start, start + step)
            values, variance = self._readings.block(pixels)
            flags = self._flags_of_readings(values)
            block = self._demodulate(values, variance)
            for name, array in _with_errors(block).items():
                flat[name][:, pixels] = array.swapaxes(1, 2)
                if not self._matrices.gives_v:
                    flat[name][3, pixels] = np.nan
            estimates.append(self._estimates(block, values[:, self._near], variance[:, self._near], pixels, flags))
        return Reduced(spectra, Estimates.join(estimates))

    @np.errstate(all="ignore")
    def draws(self, matrices: Array, pixels: Indices, *, spectra: bool) -> Results:
        """What each of `matrices` adds to B_LOS, q, u and the line's intensity, and perhaps its Stokes spectra.

        `pixels` (y, x) are numbered row by row.
        """
        values, variance = self._readings.block(pixels.ravel())
        block = self._demodulate(values, variance)
        fit = self._fit(block, pixels.ravel())
        collapsed = self._collapsed(line_weights(fit, fit.circular_fit()), values[:, self._near])
        drawn, mean = (self._ratios(Sums.of(each, collapsed), fit) for each in (matrices, self._matrices.mean))
        results = {name: (drawn[name] - mean[name]).reshape(-1, *pixels.shape) for name in drawn}
        if spectra:
            stokes = np.tensordot(matrices, values, 1) + 0 * block.stokes
            stokes[:, 3] += 0 if self._matrices.gives_v else np.nan
            results["stokes"] = stokes.swapaxes(-1, -2).reshape(len(matrices), 4, *pixels.shape, -1)
        return results

    def _flags_of_readings(self, values: Array) -> NDArray[np.uint16]:
        flags = np.full(values.shape[-1], self._readings.flags, dtype=np.uint16)
        if not np.isfinite(values.sum()):
            flags[np.isposinf(values).any(axis=(0, 1))] |= (Flag.SATURATED | Flag.NO_LINE).value
            flags[np.isnan(values[:, self._near]).any(axis=(0, 1))] |= Flag.BAD_PIXEL.value
        return flags

    def _fit(self, spectra: Spectra, pixels: slice | Indices) -> SpectralFit:
        sky = Sky(*(of_pixels(array, self._track[pixels]) for array in self._sky))
        stokes, photon, sound = (array[..., self._near, :] for array in (spectra.stokes, spectra.photon, spectra.sound))
        return SpectralFit(self._method.finder, stokes, photon, sound, sky, self._method.terms)

    @staticmethod
    def _collapsed(weights: Weights, values: Array) -> Weights:
        return Weights(*(np.einsum("rlp,lp->rp", values, weight) for weight in weights))

    def _ratios(self, sums: Sums, fit: SpectralFit) -> Results:
        z = fit.profile.z
        gaussian = fit.profile.shapes[0] if fit.transmission.size == 1 else np.exp(-0.5 * z * z)
        moments = gaussian.sum(axis=0), dot(gaussian, z), dot(gaussian * z, z)
        return {
            "b_los": sums.v / (self._method.line.shift_nm_per_gauss * sums.slope),  # Eq. 6
            "q": sums.q / sums.i,
            "u": sums.u / sums.i,
            "line_intensity": sums.height * moments[0] + sums.shift * moments[1] + sums.widening * moments[2],
        }

    def _estimates(
        self, spectra: Spectra, values: Array, variance: Array, pixels: slice, flags: NDArray[np.uint16]
    ) -> Estimates:
        fit = self._fit(spectra, pixels)
        profile, circular = fit.profile, fit.circular_fit()
        weights = line_weights(fit, circular)
        collapsed = self._collapsed(weights, values)
        sums = Sums.of(self._matrices.mean, collapsed)
        ratios = self._ratios(sums, fit)
        b_los, q, u = ratios["b_los"], ratios["q"], ratios["u"]
        shift, widening = sums.shift / sums.height, sums.widening / sums.height

        # What one unit of each sum is worth.
        km_s = LIGHT_KM_S / self._method.line.wavelength_nm
        gauss = 1 / (self._method.line.shift_nm_per_gauss * sums.slope)
        fraction, speed = 1 / sums.i, km_s * profile.width_nm / sums.height

        def errors_from(factors: Array) -> Array:
            change = Sums.of(factors, collapsed)
            each = [
                gauss * (change.v - change.slope * sums.v / sums.slope),
                fraction * (change.q - q * change.i),
                fraction * (change.u - u * change.i),
                speed * (change.shift - shift * change.height),
                speed * (change.widening - widening * change.height),
            ]
            return np.array([*(np.square(error).sum(axis=0) for error in each), (each[1] * each[2]).sum(axis=0)])

        squares = Weights(*(np.square(weight) for weight in weights))
        of_i, of_q, of_u, of_v = self._matrices.mean
        profile_noise, zeeman_noise = (np.einsum("rlp,lp->rp", variance, w) for w in (squares.profile, squares.zeeman))
        q_row, u_row = of_q[:, None] - q * of_i[:, None], of_u[:, None] - u * of_i[:, None]
        slope_variance = dot(squares.slope, fit.variance[0]) / sums.slope**2
        v_with_slope = dot(np.tensordot(of_i * of_v, variance, 1), weights.zeeman * weights.slope) / sums.slope
        photon = np.array(
            [
                gauss**2 * (of_v**2 @ zeeman_noise - 2 * sums.v * v_with_slope) + b_los**2 * slope_variance,
                fraction**2 * dot(q_row**2, profile_noise),
                fraction**2 * dot(u_row**2, profile_noise),
                speed**2 * dot(squares.shift, fit.variance[0]),
                speed**2 * dot(squares.widening, fit.variance[0]),
                fraction**2 * dot(q_row * u_row, profile_noise),
            ]
        )
        calibration = errors_from(self._matrices.calibration)
        calibration[3] += km_s**2 * self._scale_variance[pixels]

        nulls = self._nulls
        scales = np.array([gauss, fraction, fraction]) * nulls.gain[[3, 1, 2], None]

        def shown_by(rows: Array, of_zeeman: Array, of_profile: Array) -> Array:
            linear = rows @ of_profile
            return np.stack([rows @ of_zeeman, linear, linear], axis=-2)

        def null(rows: Array) -> Array:
            return (scales * shown_by(rows, collapsed.zeeman, collapsed.profile)).astype(np.float32)

        def null_noise(rows: Array) -> Array:
            mean_square = np.square(rows).sum(axis=0) / max(len(rows), 1)
            return (scales**2 * shown_by(mean_square, zeeman_noise, profile_noise)).astype(np.float32)

        change = Sums.of(nulls.repeats, collapsed)
        repeats = [
            gauss * change.v - b_los * change.i * fraction,
            fraction * (change.q - q * change.i),
            fraction * (change.u - u * change.i),
        ]
        units = np.array([gauss, fraction, fraction, speed, speed, 1 / sums.slope]) * sums.height
        norms = [
            w.sum(axis=0) for w in (squares.zeeman, squares.profile, squares.shift, squares.widening, squares.slope)
        ]

        flags |= self._flags_of_line(fit, sums, slope_variance, dot(squares.widening, fit.variance[0]))
        velocity = km_s * (profile.centre_nm + shift * profile.width_nm - self._scale_error_nm[pixels])
        width = km_s * profile.width_nm * (1 + widening)
        return Estimates(
            flags=flags,
            gives_v=np.full(flags.size, self._matrices.gives_v),
            line_intensity=ratios["line_intensity"],
            value=np.array([b_los * (1 + NOISE_BIAS * np.minimum(slope_variance, 0.05)), q, u, velocity, width]),
            calibration=calibration.astype(np.float32),
            photon=photon.astype(np.float32),
            jitter=errors_from(self._matrices.jitter).astype(np.float32),
            unconverged=(km_s * profile.width_nm * (shift**2 + widening**2)) ** 2,
            white=null(nulls.white),
            white_noise=null_noise(nulls.white),
            trend=null(nulls.trend),
            trend_noise=null_noise(nulls.trend),
            white_jitter=np.square(null(nulls.white_jitter)).sum(axis=0),
            trend_jitter=np.square(null(nulls.trend_jitter)).sum(axis=0),
            leak=np.broadcast_to(nulls.leak[[3, 1, 2], None].astype(np.float32), scales.shape),
            repeats=np.stack(repeats, axis=1).astype(np.float32),
            repeats_trend=null(nulls.repeats_trend),
            misfit=np.array(misfit(fit, circular), dtype=np.float32),
            sensitivity=(units**2 * np.array(norms)[[0, 1, 1, 2, 3, 4]]).astype(np.float32),
            continuum=fit.continuum_level() / sums.height,
            shift_to_velocity=np.full_like(
                q, km_s * self._method.line.shift_nm_per_gauss * nulls.gain[0] / nulls.gain[3]
            ),
        )

    def _flags_of_line(self, fit: SpectralFit, sums: Sums, slope_variance: Array, widening_variance: Array) -> Any:
        profile, finder = fit.profile, fit.finder
        enough = fit.known.sum(axis=0) >= np.maximum(
            MIN_PIXELS, 0.8 * np.broadcast_to(fit.sky.known, fit.known.shape).sum(axis=0)
        )
        narrower = -sums.widening - UNRESOLVED * sums.height > 4 * np.sqrt(widening_variance)
        resolved = ~(narrower & (profile.width_nm < 1.001 * finder.pixel_limit_nm))
        above_rounding = sums.height > 1e-9 * np.abs(fit.light).max(axis=0)
        significant = (slope_variance < LINE_THRESHOLD**-2) & (sums.slope < 0) & (sums.i > 0) & above_rounding
        seen = enough & resolved & significant & ~profile.absorbed
        bright = seen & (fit.continuum_level() > sums.height) & (not self._method.sky_is_known)
        return (Flag.NO_LINE.value * ~seen | Flag.BRIGHT_CONTINUUM.value * bright).astype(np.uint16)


def _with_errors(spectra: Spectra) -> Results:
    lost = (0 * spectra.stokes[0]).astype(np.float32)
    calibration = spectra.calibration.astype(np.float32) + lost
    random = np.add(spectra.photon, spectra.jitter, dtype=np.float32) + lost
    excess = np.broadcast_to(lost, random.shape) if spectra.excess is None else spectra.excess.astype(np.float32) + lost
    parts = (calibration, random, excess, calibration + random + excess)
    return dict(zip(SPECTRA, (spectra.stokes, *map(np.sqrt, parts)), strict=True))
