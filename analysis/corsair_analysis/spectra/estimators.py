"""What each pixel gives on its own, before it is compared with its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..least_squares import dot
from ..optics import Array, Indices
from ..stokes.nulls import Nulls
from ..zeeman import LIGHT_KM_S, Line
from .line_fit import SpectralFit
from .residuals import Weights

B_LOS, Q, U, VELOCITY, WIDTH, Q_WITH_U = range(6)
"""Places along the first axis. Q and U are fractions of I, and the last is their covariance."""

Values = NDArray[Any]


@dataclass(frozen=True)
class Estimates:
    """Arrays whose last axis runs over pixels. Errors are variances."""

    y: Values
    x: Values
    visit: Values
    """The same for pixels that were exposed together."""
    flags: Values
    gives_v: Values
    line_intensity: Values
    value: Values
    calibration: Values
    photon: Values
    jitter: Values
    unconverged: Values
    """What velocity and width may be off by, where no Gaussian of an allowed size fits."""

    # Nulls (null, 3, pixel) of B_LOS, Q and U, in their units, and the variance (3, pixel) that photons give them.
    white: Values
    white_noise: Values
    trend: Values
    trend_noise: Values
    white_jitter: Values
    trend_jitter: Values
    leak: Values
    """(4, pixel): of the trend into those three, and into Stokes I."""
    repeats: Values
    repeats_trend: Values

    misfit: Values
    """The fields of `Misfit`, stacked."""
    foreign_share: Values
    sensitivity: Values
    """(6, pixel): the variance of each value, and last of the line's relative slope, for white misfit of 1."""
    continuum: Values
    """Over the line's height."""
    km_s_per_gauss: Values
    """What a shift of the spectra between states adds to the velocity, for each gauss that it imitates."""

    @property
    def kind(self) -> tuple[int, ...]:
        """Estimates of one kind can be joined."""
        return len(self.white), len(self.trend), len(self.repeats), int(self.gives_v[0])

    def take(self, pixels: Indices) -> Self:
        return type(self)(*(array.take(pixels, axis=-1) for array in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(np.concatenate(arrays, axis=-1) for arrays in zip(*(vars(p).values() for p in parts), strict=True))
        )


class Sums(NamedTuple):
    """Each may have leading axes."""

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
        of_i, of_q, of_u, of_v = (matrices[..., parameter, :] for parameter in range(4))
        return cls(
            height=of_i @ collapsed.height,
            shift=of_i @ collapsed.shift,
            widening=of_i @ collapsed.widening,
            i=of_i @ collapsed.profile,
            q=of_q @ collapsed.profile,
            u=of_u @ collapsed.profile,
            v=of_v @ collapsed.zeeman,
            slope=of_i @ collapsed.slope,
        )


def _collapsed_parts(parts: Array, weights: Weights) -> Array:
    """Their sums (2, part, reading, pixel) with the weights of Q and U, and with those of V."""
    spectra = parts.reshape(-1, *parts.shape[2:]).swapaxes(0, 1)
    both = np.stack([weights.profile.T, weights.zeeman.T], axis=-1, dtype=parts.dtype)
    sums = spectra @ both
    if (gapped := np.flatnonzero(~np.isfinite(sums).all(axis=(1, 2)))).size:  # what is lost has no weight
        sums[gapped] = np.nan_to_num(spectra[gapped], posinf=0) @ both[gapped]
    return sums.T.astype(float, order="C").reshape(2, *parts.shape[:3])


class Ratios:
    """B_LOS, Q / I, U / I, velocity and width of some pixels. Stacked results have them in that order."""

    def __init__(
        self, fit: SpectralFit, weights: Weights, values: Array, mean: Array, nulls: Nulls, line: Line
    ) -> None:
        """`mean` demodulates the readings `values` (reading, wavelength, pixel)."""
        self._fit, self._weights, self._mean, self._nulls = fit, weights, mean, nulls
        self._nm_per_gauss, self.km_s_per_nm = line.shift_nm_per_gauss, LIGHT_KM_S / line.wavelength_nm
        collapsed = Weights(*(np.einsum("rlp,lp->rp", values, weight) for weight in weights))
        if len(nulls.coupling):
            i, *linear = mean[:3] @ collapsed.profile
            self._fractions = np.nan_to_num(linear / i).clip(-1, 1)[:, None]
            profile, zeeman = (self._steadied(sums, nulls.coupling) for sums in (collapsed.profile, collapsed.zeeman))
            collapsed = collapsed._replace(profile=profile, zeeman=zeeman)
        self._collapsed = collapsed
        self.sums = sums = Sums.of(mean, self._collapsed)
        self.shift, self.widening = sums.shift / sums.height, sums.widening / sums.height
        # What one unit of a sum is worth.
        self._gauss, self._fraction = 1 / (self._nm_per_gauss * sums.slope), 1 / sums.i
        self._speed = self.km_s_per_nm * fit.profile.width_nm / sums.height
        self.b_los, self.q, self.u = self._gauss * sums.v, self._fraction * sums.q, self._fraction * sums.u  # Eq. 6
        self._squares = Weights(*map(np.square, weights))
        self.slope_variance = dot(self._squares.slope, fit.variance[0]) / sums.slope**2
        self.widening_variance = dot(self._squares.widening, fit.variance[0]) / sums.height**2

    def _steadied(self, sums: Array, coupling: Array) -> Array:
        """Two beams cancel a change of the light, except in its polarised part, which their sum lets us remove."""
        return np.asarray(sums - (self._fractions * (coupling @ sums)).sum(axis=0)) if len(coupling) else sums

    def polarization(self, matrices: Array) -> dict[str, Array]:
        """What other demodulation matrices give."""
        sums = Sums.of(matrices, self._collapsed)
        return {
            "b_los": sums.v / (self._nm_per_gauss * sums.slope),
            "q": sums.q / sums.i,
            "u": sums.u / sums.i,
            "line_intensity": self.line_intensity(sums),
        }

    def line_intensity(self, sums: Sums) -> Array:
        profile = self._fit.profile
        shapes = profile.shapes if self._fit.transmission.size == 1 else self._fit.finder.shapes(profile.z)
        return np.asarray(sum(amount * area for amount, area in zip(sums[:3], shapes.sum(axis=1), strict=True)))

    def errors(self, factors: Array) -> Array:
        """The variances that some factors of the demodulation matrix give, and the covariance of Q and U."""
        if not len(factors):
            return np.zeros((6, self.q.size))
        change = Sums.of(factors, self._collapsed)
        each = [
            self._gauss * change.v - self.b_los * change.slope / self.sums.slope,
            self._fraction * (change.q - self.q * change.i),
            self._fraction * (change.u - self.u * change.i),
            self._speed * (change.shift - self.shift * change.height),
            self._speed * (change.widening - self.widening * change.height),
        ]
        return np.array([*(dot(error, error) for error in each), dot(each[1], each[2])])

    def noise(self, variance: Array) -> tuple[Array, Array]:
        """Each reading's variance (reading, pixel), when it is summed with the weights of V, and of Q and U."""
        of_v, of_q_u = (np.einsum("rlp,lp->rp", variance, w) for w in (self._squares.zeeman, self._squares.profile))
        return of_v, of_q_u

    def photon_errors(self, variance: Array, noise: tuple[Array, Array]) -> Array:
        """As `errors`, from the readings' own variances."""
        of_i, of_q, of_u, of_v = self._mean
        zeeman_noise, profile_noise = noise
        v_with_slope = dot(np.tensordot(of_i * of_v, variance, 1), self._weights.zeeman * self._weights.slope)
        v_variance = of_v**2 @ zeeman_noise - 2 * v_with_slope * self.sums.v / self.sums.slope
        pairs = np.array([of_i**2, of_q**2, of_u**2, of_i * of_q, of_i * of_u, of_q * of_u])
        ii, qq, uu, iq, iu, qu = pairs @ profile_noise * self._fraction**2
        q, u = self.q, self.u
        return np.array(
            [
                self._gauss**2 * v_variance + self.b_los**2 * self.slope_variance,
                qq - 2 * q * iq + q * q * ii,
                uu - 2 * u * iu + u * u * ii,
                self._speed**2 * dot(self._squares.shift, self._fit.variance[0]),
                (self._speed * self.sums.height) ** 2 * self.widening_variance,
                qu - q * iu - u * iq + q * u * ii,
            ]
        )

    def _as_polarization(self, circular: Array, linear: Array, power: int) -> Array:
        gains = self._nulls.gain
        scales = gains[3] * self._gauss, gains[1] * self._fraction, gains[2] * self._fraction
        each = [scale**power * shown for scale, shown in zip(scales, (circular, linear, linear), strict=True)]
        return np.stack(each, axis=-2, dtype=np.float32)

    def null(self, rows: Array) -> Array:
        """What nulls (null, reading) show, as if it were B_LOS, Q / I and U / I: (null, 3, pixel)."""
        return self._as_polarization(rows @ self._collapsed.zeeman, rows @ self._collapsed.profile, power=1)

    def null_variance(self, factors: Array) -> Array:
        circular, linear = factors @ self._collapsed.zeeman, factors @ self._collapsed.profile
        return self._as_polarization(dot(circular, circular), dot(linear, linear), power=2)

    def null_noise(self, rows: Array, noise: tuple[Array, Array]) -> Array:
        mean_square = np.square(rows).sum(axis=0) / max(len(rows), 1)
        return self._as_polarization(mean_square @ noise[0], mean_square @ noise[1], power=2)

    def repeats(self, parts: Array | None) -> tuple[Array, Array]:
        """What the contrasts between `parts` (part, reading, pixel, wavelength) show, and what their trends do.

        Each is (contrast, 3, pixel). A line that only brightens between cycles gives none.
        """
        nulls = self._nulls
        if parts is None or not len(nulls.repeats):
            nothing = np.zeros((0, 3, self.q.size))
            return nothing, nothing
        profile, zeeman = (
            np.concatenate([self._steadied(*pair) for pair in zip(sums, nulls.repeats_coupling, strict=True)])
            for sums in _collapsed_parts(parts, self._weights)
        )
        brightening, q, u = self._fraction * (nulls.repeats[:, :3] @ profile).swapaxes(0, 1)
        b_los = self._gauss * (nulls.repeats[:, 3] @ zeeman)
        each = [b_los - self.b_los * brightening, q - self.q * brightening, u - self.u * brightening]
        trends = self._as_polarization(nulls.repeats_trend @ zeeman, nulls.repeats_trend @ profile, power=1)
        return np.stack(each, axis=1, dtype=np.float32), trends

    def sensitivity(self) -> Array:
        """The variance of each ratio, and last of the relative slope, for white noise as large as the line."""
        squares = self._squares
        linear = self._fraction**2 * squares.profile.sum(axis=0)
        each = [
            self._gauss**2 * squares.zeeman.sum(axis=0),
            linear,
            linear,
            self._speed**2 * squares.shift.sum(axis=0),
            self._speed**2 * squares.widening.sum(axis=0),
            squares.slope.sum(axis=0) / self.sums.slope**2,
        ]
        return np.asarray(np.array(each) * self.sums.height**2)
