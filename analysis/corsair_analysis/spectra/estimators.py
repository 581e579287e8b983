"""The estimators of B_LOS, linear polarisation, velocity and width, with their calibration and photon errors.

Each is a ratio of two weighted sums over wavelength:

    B_LOS    = Σ w_zeeman V / (k Σ w_slope I)        where Σ w_slope I = Σ w_zeeman dI/dλ (Eq. 6)
    moment   = the same with w = λ - centre over the whole line, which gives the emission-weighted mean field
    q, u     = Σ w_profile (Q, U) / Σ w_profile I
    velocity = c / λ × (centre + width × Σ w_shift I / Σ w_height I)
    width    = c / λ × width × (1 + Σ w_widening I / Σ w_height I)

The Stokes vector is D r, for the demodulation matrix D and the readings r. So each sum is linear both in D and in r,
and the errors of a ratio follow to first order from the covariance of D and from the variances of r.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import zeeman
from ..least_squares import LinearFit, combine, dot
from ..optics import Array
from ..readings import spread_over
from ..stokes.spectra import Demodulator
from .crosstalk import CrossTalk
from .line_fit import SpectralFit
from .pooling import PixelArrays
from .thresholds import BIAS_SPECTRA, BIAS_TRIALS, BIAS_VARIANCE, DETECTION_SD, NEGLIGIBLE_VARIANCE

B_LOS, Q, U, VELOCITY, WIDTH, Q_WITH_U = range(6)
"""The rows of stacked results. Q and U are fractions of I. Variances have the last row too: the two's covariance."""


class LineWeights(NamedTuple):
    """Weights (wavelength, pixel). Each is orthogonal to the sky and to the nuisance terms of its Stokes parameter."""

    height: Array
    shift: Array
    widening: Array
    """These three give the amounts a₀, a₁ and a₂ of the `Profile` from Stokes I."""
    profile: Array
    """The shape of the line, with which I, Q and U are summed."""
    zeeman: Array
    """The shape of dI/dλ, with which V is summed. It is orthogonal to cross-talk in the shape of the line too."""
    slope: Array
    """The weights that give Σ w_zeeman dI/dλ of the line alone when they are summed with Stokes I."""


def line_weights(fit: SpectralFit) -> LineWeights:
    """Return the least-squares weights of the fitted models of I, of Q and U, and of V."""
    profile = fit.profile
    height, shift, widening = profile.fit.weights
    linear = fit.linear_continuum.residual(profile.shapes[0]) if fit.terms.linear else profile.fit.terms[0]
    circular = fit.circular_fit.weights[0]
    return LineWeights(height, shift, widening, linear, circular, _slope_weights(fit, circular))


def _slope_weights(fit: SpectralFit, weights: Array) -> Array:
    """Return s such that Σ s I = Σ w dI/dλ of the line, for weights w that are scaled to Σ w z G = 1.

    The derivative of the fitted shapes is exact: by z, G gives -z G, z G gives G - z² G, and z² G gives 2 z G - z³ G.
    A cubic spline differentiates what they leave, so the result holds for any line that the pixels resolve.
    """
    profile, (gaussian, _, widened) = fit.profile, fit.profile.shapes
    of_shapes = np.array(
        [-np.ones_like(profile.height), dot(weights, gaussian - widened), 2 - dot(weights, profile.z * widened)]
    )
    of_residual = fit.above_air(fit.finder.differentiate.T @ fit.through_air(weights))
    return profile.fit.residual(fit.mask * of_residual) + combine(profile.fit.weights, of_shapes / profile.width_nm)


class WeightedSums(NamedTuple):
    """The sums (..., pixel) of the module's formulas. `i`, `q` and `u` have the profile's weights, and `v` Zeeman's."""

    height: Array
    shift: Array
    widening: Array
    i: Array
    q: Array
    u: Array
    v: Array
    slope: Array


class WavelengthScale(NamedTuple):
    """The errors of the bench's wavelengths in some pixels, as the lines of the background show them."""

    dispersion: float
    """The true step between spectral pixels over the stated one."""
    error_nm: Array
    """By how much the stated wavelengths are too long."""
    variance: Array
    """The variance of `error_nm`."""


@dataclass(frozen=True)
class FirstMoment(PixelArrays):
    """B_LOS from the first moment of V in each pixel, with the variances that photon noise gives."""

    b_los: Array
    photon: Array
    noise_bias: Array
    """By how many gauss the noise raises it on average."""
    of_difference: Array
    """The variance of its difference from the least-squares estimate."""


class LineEstimator:
    """Evaluates the estimators, and their known errors, for a block of pixels.

    `readings` and their `variance` have the shape (reading, wavelength, pixel), in the columns of the fit.
    """

    def __init__(
        self, fit: SpectralFit, readings: Array, variance: Array, demodulator: Demodulator, line: zeeman.Line
    ) -> None:
        self.fit, self.line, self.matrices, self.nulls = fit, line, demodulator.matrices, demodulator.nulls
        self._variance = variance
        self._v_with_i = np.tensordot(self.matrices.mean[0] * self.matrices.mean[3], variance, 1)  # their covariance
        self.weights = line_weights(fit)
        self.squared_weights = LineWeights(*map(np.square, self.weights))

        # Summing over wavelength before demodulating makes each further demodulation matrix cheap.
        summed = LineWeights(*(np.einsum("rlp,lp->rp", readings, weight) for weight in self.weights))
        if len(coupling := self.nulls.coupling):
            i, *linear = self.matrices.mean[:3] @ summed.profile
            self._polarization = np.nan_to_num(linear / i).clip(-1, 1)[:, None]
            profile, circular = (self.without_flicker(sums, coupling) for sums in (summed.profile, summed.zeeman))
            summed = summed._replace(profile=profile, zeeman=circular)
        self.summed_readings = summed
        self.zeeman_noise, self.profile_noise = (
            np.einsum("rlp,lp->rp", variance, squares)
            for squares in (self.squared_weights.zeeman, self.squared_weights.profile)
        )

        self.sums = sums = self.sums_with(self.matrices.mean)
        self.b_los = zeeman.line_of_sight_field(sums.v, sums.slope, line)
        self.q, self.u = sums.q / sums.i, sums.u / sums.i
        self.shift, self.widening = sums.shift / sums.height, sums.widening / sums.height

        # The derivatives of the estimates by their numerators.
        self.gauss_per_v = zeeman.line_of_sight_field(np.ones(1), sums.slope, line)
        self.fraction_per_q = 1 / sums.i
        self.km_s_per_shift = line.km_s_per_nm * fit.profile.width_nm / sums.height

        # The relative variances that photon noise gives the slope and the width.
        self.slope_variance = dot(self.squared_weights.slope, fit.variance[0]) / sums.slope**2
        self.widening_variance = dot(self.squared_weights.widening, fit.variance[0]) / sums.height**2

    def sums_with(self, matrices: Array) -> WeightedSums:
        """Return the sums that demodulation matrices (..., 4, reading) give."""
        to_i, to_q, to_u, to_v = (matrices[..., parameter, :] for parameter in range(4))
        summed = self.summed_readings
        return WeightedSums(
            height=to_i @ summed.height,
            shift=to_i @ summed.shift,
            widening=to_i @ summed.widening,
            i=to_i @ summed.profile,
            q=to_q @ summed.profile,
            u=to_u @ summed.profile,
            v=to_v @ summed.zeeman,
            slope=to_i @ summed.slope,
        )

    def without_flicker(self, summed: Array, coupling: Array) -> Array:
        """Remove from dual-beam readings the part of a flicker that their difference does not cancel.

        That part is the flicker, which the sum of the beams measures, times the light's own q and u.
        """
        return np.asarray(summed - (self._polarization * (coupling @ summed)).sum(axis=0)) if len(coupling) else summed

    def values(self, scale: WavelengthScale) -> Array:
        """Return B_LOS in gauss, q, u, and the velocity and width in km/s, as (5, pixel), with no corrections."""
        profile, km_s_per_nm = self.fit.profile, self.line.km_s_per_nm
        centre_nm = scale.dispersion * (profile.centre_nm + self.shift * profile.width_nm) - scale.error_nm
        width_nm = scale.dispersion * profile.width_nm * (1 + self.widening)
        return np.array(
            [scale.dispersion * self.b_los, self.q, self.u, km_s_per_nm * centre_nm, km_s_per_nm * width_nm]
        )

    def first_moment(self, scale: WavelengthScale, reach: float) -> FirstMoment:
        """Return B_LOS from the first moment of V, taken over ± `reach` σ and fading out over one more.

        With w = λ - λ₀, Σ w dI/dλ is -Σ I for a line of any shape, so each plasma within that reach counts by its
        emission. λ₀ is the centroid of all the light there, which makes w blind to a leak of I into V.

        A ratio R = N / M is biased by R var M / M² - cov(N, M) / M². Here N also follows the noise of λ₀.
        """
        fit, z = self.fit, self.fit.profile.z
        window = np.clip(reach + 1 - np.abs(z), 0, 1) * fit.mask
        light = window * fit.light
        weights = window * (z - dot(z, light) / light.sum(axis=0))
        if fit.terms.circular:
            weights = LinearFit.of(fit.stack([], fit.terms.circular)).residual(weights)
        weights /= dot(weights, fit.profile.shapes[1])
        of_slope = _slope_weights(fit, weights)
        slope = dot(of_slope, fit.stokes[0])
        gauss_per_v = scale.dispersion * zeeman.line_of_sight_field(np.ones(1), slope, self.line)
        b_los, slope_variance = gauss_per_v * dot(weights, fit.stokes[3]), dot(of_slope**2, fit.variance[0]) / slope**2
        b_los[~(slope_variance < DETECTION_SD**-2)] = np.nan  # it needs more light than least squares does
        weights *= gauss_per_v
        photon = dot(weights**2, fit.variance[3]) + b_los**2 * slope_variance
        bias = b_los * slope_variance - dot(weights * (of_slope / slope + window / light.sum(axis=0)), self._v_with_i)
        weights -= scale.dispersion * self.gauss_per_v * self.weights.zeeman
        return FirstMoment(b_los, photon, bias, dot(weights**2, fit.variance[3]) + b_los**2 * slope_variance)

    def crosstalk_errors(self, crosstalk: CrossTalk) -> Array:
        """Return what each independent error of the measured cross-talk does to B_LOS, as (factor, pixel)."""
        if not len(crosstalk.errors):
            return np.zeros((0, self.q.size))
        return np.asarray(
            self.gauss_per_v * (crosstalk.errors @ dot(self.weights.zeeman, crosstalk.shapes(self.fit.stokes)))
        )

    def line_intensity(self, sums: WeightedSums) -> Array:
        """Return the fitted line, as it would be without the air's absorption, summed over wavelength."""
        profile = self.fit.profile
        shapes = profile.shapes if self.fit.transmission.size == 1 else self.fit.finder.shapes(profile.z)
        return np.asarray(sum(amount * area for amount, area in zip(sums[:3], shapes.sum(axis=1), strict=True)))

    def calibration_variance(self, scale: WavelengthScale, crosstalk: CrossTalk) -> Array:
        """Return the variances (6, pixel) from the calibration's posterior, the cross-talk and the wavelength scale."""
        variance = self._variance_from(self.matrices.calibration)
        variance[B_LOS] += np.square(self.crosstalk_errors(crosstalk)).sum(axis=0)
        variance[VELOCITY] += self.line.km_s_per_nm**2 * scale.variance
        return variance

    def jitter_variance(self) -> Array:
        """Return the variances (6, pixel) from the random errors of the stages' angles.

        They are part of ``_sd_photon`` in the products, although all pixels of a visit share them.
        """
        return self._variance_from(self.matrices.jitter)

    def _variance_from(self, factors: Array) -> Array:
        """Propagate independent errors (factor, 4, reading) of the demodulation matrix.

        Each changes a ratio R = N / M by δR = (δN - R δM) / M, and the variance is the sum of δR² over the factors.
        """
        if not len(factors):
            return np.zeros((6, self.q.size), np.float32)
        change = self.sums_with(factors)
        errors = [
            self.gauss_per_v * change.v - self.b_los * change.slope / self.sums.slope,
            self.fraction_per_q * (change.q - self.q * change.i),
            self.fraction_per_q * (change.u - self.u * change.i),
            self.km_s_per_shift * (change.shift - self.shift * change.height),
            self.km_s_per_shift * (change.widening - self.widening * change.height),
        ]
        return np.array([*(dot(error, error) for error in errors), dot(errors[Q], errors[U])], np.float32)

    def photon_variance(self) -> Array:
        """Return the variances (6, pixel) from the readings' own noise.

        For a ratio R = N / M it is (var N - 2 R cov(N, M) + R² var M) / M². A sum with the weights w and the row d of
        the demodulation matrix has the variance Σ w² d² var(r), over wavelengths and readings.
        """
        to_i, to_q, to_u, to_v = self.matrices.mean
        v_with_slope = dot(self._v_with_i, self.weights.zeeman * self.weights.slope)
        v_variance = to_v**2 @ self.zeeman_noise - 2 * v_with_slope * self.sums.v / self.sums.slope
        pairs = np.array([to_i**2, to_q**2, to_u**2, to_i * to_q, to_i * to_u, to_q * to_u])
        ii, qq, uu, iq, iu, qu = pairs @ self.profile_noise * self.fraction_per_q**2
        q, u = self.q, self.u
        return np.array(
            [
                self.gauss_per_v**2 * v_variance + self.b_los**2 * self.slope_variance,
                qq - 2 * q * iq + q * q * ii,
                uu - 2 * u * iu + u * u * ii,
                self.km_s_per_shift**2 * dot(self.squared_weights.shift, self.fit.variance[0]),
                (self.km_s_per_shift * self.sums.height) ** 2 * self.widening_variance,
                qu - q * iu - u * iq + q * u * ii,
            ],
            np.float32,
        )

    def polarization_with(self, matrices: Array) -> dict[str, Array]:
        """Return B_LOS, q, u and the line's intensity for other demodulation matrices, with no corrections."""
        sums = self.sums_with(matrices)
        return {
            "b_los": zeeman.line_of_sight_field(sums.v, sums.slope, self.line),
            "q": sums.q / sums.i,
            "u": sums.u / sums.i,
            "line_intensity": self.line_intensity(sums),
        }


def noise_bias_coefficient(fit: SpectralFit) -> float:
    """Return the coefficient c of `zeeman.remove_noise_bias` for spectra like those of a sample.

    It runs from 0.7 for a wide window with no sky, to 2.7 for ±3σ on a bright sky. So it is found by a parametric
    bootstrap: seeded noise is added to the fitted spectra, in pairs of opposite sign, and they are fitted again.
    """

    def slope_and_variance(fit: SpectralFit, weights: LineWeights) -> tuple[Array, Array]:
        slope = dot(weights.slope, fit.stokes[0])
        return slope, dot(weights.slope**2, fit.variance[0]) / slope**2

    slope, relative = slope_and_variance(fit, line_weights(fit))
    noisy = np.flatnonzero((slope < 0) & (relative > NEGLIGIBLE_VARIANCE) & (relative < DETECTION_SD**-2))
    if not noisy.size:
        return 1.0
    pixels = np.tile(np.resize(noisy[spread_over(noisy.size, BIAS_SPECTRA)], BIAS_TRIALS // 2), 2)
    gaussian, shifted = fit.profile.height[pixels] * fit.profile.shapes[:2, :, pixels]
    variance = fit.variance[0][:, pixels] * BIAS_VARIANCE / relative[pixels]
    noise = np.random.default_rng(0).standard_normal((len(variance), BIAS_TRIALS // 2))
    intensity = fit.continuum[:, pixels] + gaussian + np.sqrt(variance) * np.hstack([noise, -noise])

    sky = fit.sky.of_pixels(pixels)
    trial = SpectralFit(fit.finder, intensity[None], variance[None], fit.known[:, pixels], sky, fit.terms)
    weights = line_weights(trial)
    slope, relative = slope_and_variance(trial, weights)
    recovered = dot(weights.zeeman, -shifted / fit.profile.width_nm[pixels]) / slope
    detected = (slope < 0) & (relative < DETECTION_SD**-2) & ~trial.profile.absorbed
    return (
        float(np.sum((1 - recovered)[detected]) / np.sum((recovered * relative)[detected])) if detected.any() else 1.0
    )


def without_noise_bias(
    value: Array, slope_variance: Array, moment: FirstMoment, coefficient: float
) -> tuple[Array, Array]:
    """Return the estimates (5, pixel), and B_LOS from the first moment, both without the noise bias."""
    unbiased = value.copy()
    unbiased[B_LOS] = zeeman.remove_noise_bias(value[B_LOS], slope_variance, coefficient)
    return unbiased, moment.b_los - moment.noise_bias
