"""From readings to Stokes vectors at every pixel and wavelength, with their errors."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from ..least_squares import LinearFit
from ..optics import Array, Indices
from ..readings import Scheme
from .demodulation import Optics, demodulation, fewest_factors
from .nulls import nulls
from .thresholds import FALSE_ALARMS, FEW_NULLS, LIT_ELECTRONS, MOST_OUTLIERS, OUTLIER_SHARPNESS

Mask = NDArray[np.bool_]


class StokesSpectra(NamedTuple):
    """Stokes vectors and the parts of their variance, each (4, wavelength, pixel). Lost readings give NaN."""

    stokes: Array
    calibration: Array
    jitter: Array
    photon: Array
    excess: Array | None
    """The variance that the nulls show beyond those three, or None where no pixel has any."""
    sound: Mask
    """(wavelength, pixel): True where no reading is lost or struck by a cosmic ray."""
    cosmic_rays: int
    """The number of those rays."""

    def in_columns(self, columns: slice | Indices) -> tuple[Array, Array, Mask]:
        """Return the Stokes vectors, their photon variance, and which are sound, at some wavelengths."""
        return self.stokes[:, columns], self.photon[:, columns], self.sound[columns]


def _isolated_zeros(zero: Mask, total: Array) -> Mask:
    """Find wavelengths that are zero in every state and have light on both sides, which is how other software masks."""
    pixels = np.flatnonzero(zero.any(axis=0) & ~zero.all(axis=0))
    isolated = np.zeros_like(zero)
    lit = np.pad(total[:, pixels] > LIT_ELECTRONS, ((2, 2), (0, 0)), mode="reflect")
    isolated[:, pixels] = zero[:, pixels] & (lit[:-4] | lit[1:-3]) & (lit[3:-1] | lit[4:])
    return np.asarray(isolated)


class Demodulator:
    """Turns the readings of one scheme into Stokes spectra S = D r, and gives the parts of their variance.

    The photon variance is D² var(r). Those of the calibration and the jitter are Σ (F r)² over their factors F.
    """

    def __init__(self, optics: Optics, scheme: Scheme, skip: Collection[str] = (), *, spectra: bool = True) -> None:
        """Leave out the corrections that `skip` names. Without `spectra`, their calibration variance is left at 0."""
        self.matrices = demodulation(optics, scheme)
        self.nulls = nulls(optics, scheme, self.matrices.jitter_in_states)
        if "flicker" in skip:
            none = self.nulls.coupling[:0]
            self.nulls = replace(self.nulls, coupling=none, repeats_coupling=(none,) * len(scheme.repeats))
        self.covers_whole_turn, self._finds_rays = scheme.covers_whole_turn, "cosmic_rays" not in skip
        mean, null_rows = self.matrices.mean, self.nulls.within_cycles
        # One Stokes parameter at a time needs fewer factors than all four together.
        self._factors = [
            fewest_factors(factors[:, parameter])
            for factors in (self.matrices.calibration[: None if spectra else 0], self.matrices.jitter)
            for parameter in range(4)
        ]
        self._noise_rows = np.vstack([mean**2, np.square(null_rows).sum(axis=0) / max(len(null_rows), 1)])

    @np.errstate(all="ignore")
    def __call__(self, values: Array, variance: Array) -> StokesSpectra:
        """Demodulate readings (reading, wavelength, pixel). Those that are lost are set to zero in place."""
        total = values.sum(axis=0)
        sound = np.isfinite(total)
        if not total.all():
            zero = np.asarray(~values.any(axis=0))
            sound &= ~zero.all(axis=0) & ~_isolated_zeros(zero, total)
        if lost := not sound.all():
            np.copyto(values, 0, where=~sound)
            np.copyto(variance, 0, where=~sound)
        stokes, noise = np.tensordot(self.matrices.mean, values, 1), np.tensordot(self._noise_rows, variance, 1)
        spread = np.zeros((len(self._factors), *total.shape))
        flat = values.reshape(len(values), -1)
        for part, factors in zip(spread, self._factors, strict=True):
            if len(factors):
                errors = factors @ flat
                np.einsum("fs,fs->s", errors, errors, out=part.reshape(-1))
        calibration, jitter = spread[:4], spread[4:]

        excess, outliers = None, np.zeros_like(sound)
        if count := len(self.nulls.within_cycles):
            shown, null_noise = np.tensordot(self.nulls.within_cycles, values, 1), noise[4] + 1e-20 * total**2
            if len(self.matrices.jitter):
                null_noise += np.tensordot(self.nulls.gain[1:] ** -2.0, jitter[1:], 1)
            null_power = np.einsum("nlp,nlp->lp", shown, shown)
            chi_square = np.divide(null_power, null_noise, out=np.zeros_like(total), where=null_noise > 0)
            disturbed = chi_square.max(axis=0) > chdtri(count, FALSE_ALARMS)
            disturbed |= chi_square.sum(axis=0) > chdtri(count * len(total), FALSE_ALARMS)
            if (pixels := np.flatnonzero(disturbed)).size:
                shown = shown[..., pixels]
                excess = np.zeros_like(stokes)
                excess[..., pixels] = self._excess(shown, null_noise[:, pixels])
                if self._finds_rays:
                    outliers[:, pixels] = _outliers(
                        shown, null_noise[:, pixels], stokes[0][:, pixels], sound[:, pixels]
                    )
        if lost:
            np.copyto(stokes, np.nan, where=~sound)
        return StokesSpectra(
            stokes, calibration, jitter, noise[:4], excess, sound & ~outliers, int(np.count_nonzero(outliers))
        )

    def _excess(self, shown: Array, noise: Array) -> Array:
        """Return the variance (4, wavelength, pixel) that the nulls `shown` imply beyond their `noise`."""
        white, trend = np.split(shown**2 - noise, [len(self.nulls.white)])
        unsteady = FEW_NULLS * np.fmax(white.mean(axis=0), 0)
        drifting = np.multiply.outer(self.nulls.leak**2, np.fmax(trend, 0).sum(axis=0))
        return np.asarray(self.nulls.gain[:, None, None] ** 2 * (unsteady + drifting))


def _outliers(shown: Array, noise: Array, intensity: Array, sound: Mask) -> Mask:
    """Find cosmic rays: wavelengths whose nulls stand out from a fit of what flicker and spectral shifts give."""
    intensity = np.where(sound, intensity, 0)
    smooth = np.array([np.ones_like(intensity), intensity, np.gradient(intensity, axis=0)])
    limit, typical = chdtri(len(shown), [FALSE_ALARMS, 0.5])
    outliers = np.zeros_like(sound)
    pixels: Indices = np.arange(sound.shape[1])
    weight = np.where(sound & (noise > 0), 1 / np.sqrt(noise), 0)
    for _ in range(MOST_OUTLIERS):
        fit = LinearFit.of(weight * smooth)
        residual = fit.residual(weight * shown)
        score = np.einsum("nlp,nlp->lp", residual, residual) / np.maximum(1 - fit.leverage(), 0.05)
        high = np.flatnonzero(score.max(axis=0) > limit)
        score, each = score[:, high], np.arange(high.size)
        worst = score.argmax(axis=0)
        padded = np.pad(score, ((1, 1), (0, 0)), mode="reflect")
        beside = (padded[worst, each] + padded[worst + 2, each]) / 2
        level = np.sort(score, axis=0)[[(len(score) - 1) // 2, len(score) // 2]].mean(axis=0) / typical
        found = (score[worst, each] > limit * level) & (score[worst, each] > OUTLIER_SHARPNESS * beside)
        if not found.any():
            break
        # Only those spectra can hold another.
        struck = high[found]
        outliers[worst[found], pixels[struck]], weight[worst[found], struck] = True, 0
        pixels, weight, smooth, shown = pixels[struck], weight[:, struck], smooth[..., struck], shown[..., struck]
    return outliers
