"""From the readings of one piece to its Stokes spectra, and to what each of its pixels gives on its own."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..readings import Flag, Piece, ReadingRows, Readings, in_stretches, split, spread_over
from ..spectra.background import Background
from ..spectra.background_match import follow_drift
from ..spectra.estimators import VELOCITY, Estimates, Ratios
from ..spectra.line_fit import FLAT_SKY, MIN_PIXELS, SpectralFit
from ..spectra.residuals import foreign_share, line_weights, misfit
from ..stokes.spectra import Demodulator, Spectra
from .products import QUANTITIES, SPECTRA
from .reference_fit import Method, places, sample_of

Results = dict[str, NDArray[Any]]
Flags = NDArray[np.uint16]

BLOCK_SAMPLES = 2**17  # pixels × wavelengths worked on at once, which keeps the work in the cache
LINE_THRESHOLD = 5.0  # sd
UNRESOLVED = 0.12  # a line that is narrower than the limit by this fraction has a slope that pixels cannot give to 5 %
# Noise draws the fitted centre and width towards itself, which steepens the slope (Stein's lemma), and dividing by
# a noisy slope errs the other way. In simulations B_LOS falls short by so many times the slope's relative variance.
NOISE_BIAS = 2.7
_DRIFT_SPECTRA = 256


class Reduced(NamedTuple):
    """Spectra (4, y, x, wavelength), flags (pixel), and the estimates of the pixels that hold a line."""

    spectra: Results
    flags: Flags
    estimates: list[Estimates]


class Propagation:
    """Reduces the readings of one piece. Its pixels are counted row by row."""

    def __init__(self, method: Method, demodulator: Demodulator, piece: Piece, readings: ReadingRows) -> None:
        self._method, self._demodulate, self._readings = method, demodulator, method.aligned(readings, piece)
        self._matrices, self._nulls = demodulator.matrices, demodulator.nulls
        columns = method.finder.columns
        in_order = np.array_equal(columns, np.arange(columns[0], columns[-1] + 1))
        self._near = slice(columns[0], columns[-1] + 1) if in_order else columns

        self._shape = len(piece.rows), piece.columns.size, method.finder.pixel_count
        rows, slits = places(piece)
        self._y, self._x, self._visit = rows, np.tile(piece.columns, len(piece.rows)), piece.columns[0]
        self._scale_error_nm, self._scale_variance = np.zeros((2, rows.size))
        self._sky, self._track = FLAT_SKY, np.zeros(rows.size, dtype=np.intp)
        if background := method.background:
            moved_nm, variance = self._drift(background, rows, slits) if method.follows_drift else (0.0, 0.0)
            _, first, self._track = np.unique(rows * (slits.max() + 1) + slits, return_index=True, return_inverse=True)
            self._sky = background.sky(rows[first], slits[first], moved_nm)
            error_nm, scale_variance = background.scale_error_nm(rows, slits)
            self._scale_error_nm, self._scale_variance = error_nm + moved_nm, scale_variance + variance

    @np.errstate(all="ignore")
    def _drift(self, background: Background, rows: Indices, slits: Indices) -> tuple[float, float]:
        chosen = spread_over(rows.size, _DRIFT_SPECTRA)
        spectra = self._demodulate(*self._block(chosen))
        return follow_drift(background, sample_of(spectra, self._method.finder, rows[chosen], slits[chosen]))

    def _block(self, pixels: Indices) -> tuple[Array, Array]:
        """The values and variances of any pixels."""
        row, column = np.divmod(pixels, self._shape[1])
        rows, row = np.unique(row, return_inverse=True)
        return self._readings.select(rows).block(row * self._shape[1] + column)

    def _blocks(self) -> Iterator[tuple[Readings, int, Indices, Indices]]:
        """Some rows' readings, their first pixel, and among their pixels some that are lit and some that are not."""
        rows, columns, wavelengths = self._shape
        step = max(1, BLOCK_SAMPLES // wavelengths)
        for some in split(range(rows), max(1, step // columns)):
            readings = self._readings.select(slice(some.start, some.stop))
            lit = readings.lit()
            for start in range(0, lit.size, step):
                pixels = np.arange(start, min(start + step, lit.size))
                yield readings, some.start * columns, pixels[lit[pixels]], pixels[~lit[pixels]]

    @np.errstate(all="ignore")  # pixels without signal divide by zero, and are dropped by their flags
    def reduce(self, into: Results | None = None) -> Reduced:
        """The spectra are written `into` these arrays, if there are any."""
        spectra = into or {name: np.empty((4, *self._shape), QUANTITIES[name].dtype) for name in SPECTRA}
        listed = {name: array.reshape(4, -1, self._shape[2], copy=False) for name, array in spectra.items()}
        flags, estimates = np.empty(self._y.size, dtype=np.uint16), []
        for readings, first, lit, unlit in self._blocks():
            flags[first + unlit] = readings.flags | Flag.NO_LINE
            for array, (_, pixels) in product(listed.values(), in_stretches(first + unlit) if unlit.size else ()):
                array[:, pixels] = np.nan
            if not lit.size:
                continue
            pixels, (values, variance) = first + lit, readings.block(lit)
            flags[pixels], saturated = self._flags_of_readings(values, readings.flags)
            block = self._demodulate(values, variance)
            for (name, array), (source, target) in product(_with_errors(block).items(), in_stretches(pixels)):
                listed[name][:, target] = array[..., source].swapaxes(1, 2)
            near = values[:, self._near], variance[:, self._near], readings.parts_of(lit)
            found = self._estimates(block, *near, pixels, flags[pixels])
            flags[pixels] = np.where(saturated, flags[pixels], found.flags)
            has_line = (found.flags & Flag.NO_LINE.value == 0) & ~saturated
            estimates.append(found if has_line.all() else found.take(np.flatnonzero(has_line)))
        if not self._matrices.gives_v:
            for array in listed.values():
                array[3] = np.nan
        return Reduced(spectra, flags, [each for each in estimates if each.flags.size])

    @np.errstate(all="ignore")
    def draws(self, matrices: Array, pixels: Indices, *, spectra: bool) -> Results:
        """What each of `matrices` adds to B_LOS, q, u and the line's intensity, and perhaps its Stokes spectra.

        `pixels` has the shape (y, x).
        """
        values, variance = self._block(pixels.ravel())
        block = self._demodulate(values, variance)
        ratios = self._ratios(self._fit(block, pixels.ravel()), values[:, self._near])
        drawn, mean = ratios.polarization(matrices), ratios.polarization(self._matrices.mean)
        results = {name: (drawn[name] - mean[name]).reshape(-1, *pixels.shape) for name in drawn}
        if spectra:
            stokes = np.where(np.isnan(block.stokes), np.nan, np.tensordot(matrices, values, 1))
            if not self._matrices.gives_v:
                stokes[:, 3] = np.nan
            results["stokes"] = stokes.swapaxes(-1, -2).reshape(len(matrices), 4, *pixels.shape, -1)
        return results

    def _flags_of_readings(self, values: Array, common: int) -> tuple[Flags, NDArray[np.bool_]]:
        """And which pixels are known to be saturated."""
        saturated = bad = np.zeros(values.shape[-1], dtype=bool)
        if not np.isfinite(values.sum()):
            saturated = np.asarray(np.isposinf(values).any(axis=(0, 1)))
            bad = np.asarray(np.isnan(values[:, self._near]).any(axis=(0, 1)))
        flags = common | Flag.SATURATED.value * saturated | Flag.BAD_PIXEL.value * bad
        return flags.astype(np.uint16), saturated

    def _fit(self, spectra: Spectra, pixels: Indices) -> SpectralFit:
        sky = self._sky.of_pixels(self._track[pixels])
        return SpectralFit(self._method.finder, *spectra.in_columns(self._near), sky, self._method.terms)

    def _ratios(self, fit: SpectralFit, values: Array) -> Ratios:
        return Ratios(fit, line_weights(fit), values, self._matrices.mean, self._nulls, self._method.line)

    def _estimates(
        self, spectra: Spectra, values: Array, variance: Array, parts: Array | None, pixels: Indices, flags: Flags
    ) -> Estimates:
        fit = self._fit(spectra, pixels)
        ratios, nulls, profile = self._ratios(fit, values), self._nulls, fit.profile
        km_s, noise, unexplained = ratios.km_s_per_nm, ratios.noise(variance), misfit(fit)
        dispersion = 1 + (self._method.background.stretch if self._method.background else 0)
        b_los = dispersion * ratios.b_los * (1 + NOISE_BIAS * np.minimum(ratios.slope_variance, LINE_THRESHOLD**-2))
        centre_nm = dispersion * (profile.centre_nm + ratios.shift * profile.width_nm)
        velocity = km_s * (centre_nm - self._scale_error_nm[pixels])
        width = km_s * dispersion * profile.width_nm * (1 + ratios.widening)
        calibration = ratios.errors(self._matrices.calibration)
        calibration[VELOCITY] += km_s**2 * self._scale_variance[pixels]
        continuum = fit.continuum_level / ratios.sums.height
        # A shift of the whole line, by δ between states, imitates a field of -δ / shift_nm_per_gauss.
        imitation = -km_s * self._method.line.shift_nm_per_gauss * nulls.gain[0] / nulls.gain[3]

        repeats, repeats_trend = ratios.repeats(None if parts is None else parts[..., self._near])

        def in_each_pixel(constant: Any) -> Array:
            return np.broadcast_to(np.asarray(constant)[..., None], (*np.shape(constant), pixels.size))

        return Estimates(
            y=self._y[pixels],
            x=self._x[pixels],
            visit=in_each_pixel(self._visit),
            flags=flags | self._flags_of_line(fit, ratios, continuum),
            gives_v=in_each_pixel(self._matrices.gives_v),
            line_intensity=ratios.line_intensity(ratios.sums),
            value=np.array([b_los, ratios.q, ratios.u, velocity, width]),
            calibration=calibration.astype(np.float32),
            photon=ratios.photon_errors(variance, noise).astype(np.float32),
            jitter=ratios.errors(self._matrices.jitter).astype(np.float32),
            unconverged=(km_s * profile.width_nm * (ratios.shift**2 + ratios.widening**2)) ** 2,
            white=ratios.null(nulls.white),
            white_noise=ratios.null_noise(nulls.white, noise),
            white_jitter=ratios.null_variance(nulls.white_jitter),
            trend=ratios.null(nulls.trend),
            trend_noise=ratios.null_noise(nulls.trend, noise),
            trend_jitter=ratios.null_variance(nulls.trend_jitter),
            leak=in_each_pixel(nulls.leak[[3, 1, 2, 0]].astype(np.float32)),
            repeats=repeats,
            repeats_trend=repeats_trend,
            misfit=np.array(unexplained, dtype=np.float32),
            foreign_share=foreign_share(fit, unexplained).astype(np.float32),
            sensitivity=ratios.sensitivity().astype(np.float32),
            continuum=continuum.astype(np.float32),
            km_s_per_gauss=in_each_pixel(np.float32(imitation)),
        )

    def _flags_of_line(self, fit: SpectralFit, ratios: Ratios, continuum: Array) -> Flags:
        profile, sums = fit.profile, ratios.sums
        available = np.broadcast_to(fit.sky.known, fit.known.shape).sum(axis=0)
        enough = fit.known.sum(axis=0) >= np.maximum(MIN_PIXELS, 0.8 * available)
        narrower = -ratios.widening - UNRESOLVED > 4 * np.sqrt(ratios.widening_variance)
        unresolved = narrower & (profile.width_nm < 1.001 * fit.finder.pixel_limit_nm)
        in_emission = (sums.height > 0) & (sums.slope < 0) & (sums.i > 0) & ~profile.absorbed
        significant = (ratios.slope_variance < LINE_THRESHOLD**-2) & (np.abs(continuum) < 1e9)  # or it is rounding
        seen = enough & in_emission & significant & ~unresolved
        bright = seen & (continuum > 1) & (not self._method.sky_is_known)
        flags = np.where(seen, self._method.flags, Flag.NO_LINE.value) | Flag.BRIGHT_CONTINUUM.value * bright
        return np.asarray(flags, dtype=np.uint16)


def _with_errors(spectra: Spectra) -> Results:
    zero_or_nan = np.multiply(spectra.stokes[0], 0, dtype=np.float32)
    calibration = np.add(spectra.calibration, zero_or_nan, dtype=np.float32)
    random = np.add(spectra.photon, spectra.jitter, dtype=np.float32)
    random += zero_or_nan
    total, excess = calibration + random, np.abs(zero_or_nan)[None]
    if spectra.excess is not None:
        total += spectra.excess
        excess = np.sqrt(spectra.excess + excess)
    errors = np.sqrt(calibration, out=calibration), np.sqrt(random, out=random), excess, np.sqrt(total, out=total)
    return dict(zip(SPECTRA, (spectra.stokes, *errors), strict=True))
