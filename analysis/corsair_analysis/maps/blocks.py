"""Cutting a piece of a map into blocks of pixels that fit the processor's cache, and gathering their results."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ..optics import Array, Indices
from ..readings import Flag, Piece, ReadingRows, Readings, Scheme, in_stretches, split, spread_over
from ..spectra.background_match import SampleSpectra, follow_drift
from ..spectra.estimators import WavelengthScale
from ..spectra.excess_variance import LineEstimates
from ..spectra.line_fit import FLAT_SKY, LineFinder, SkySpectrum
from ..stokes.demodulation import Optics
from ..stokes.modulation import LocalModulation
from ..stokes.spectra import Demodulator, Mask, StokesSpectra
from .products import SPECTRA, Arrays
from .quality import Flags, reading_flags
from .reference_fit import ReferenceFit, rows_and_slits
from .thresholds import BLOCK_SAMPLES, DRIFT_SPECTRA


class PixelBlock(NamedTuple):
    """The readings of some pixels, with all else that differs from pixel to pixel."""

    pixels: Indices
    """Their numbers within their piece, counted row by row."""
    places: tuple[Indices, Indices, Indices]
    """Their rows and columns in the map, and their visits."""
    readings: Array
    variance: Array
    """Both are (reading, wavelength, pixel)."""
    parts: Array | None
    """(part, reading, pixel, wavelength): the readings of each set of cycles, in the columns near the line."""
    flags: Flags
    saturated: Mask
    sky: SkySpectrum
    wavelength_scale: WavelengthScale


class PixelBlocks:
    """The pixels of one piece, at first under a flat sky. Iterating gives blocks of those that are not masked."""

    def __init__(
        self,
        piece: Piece,
        readings: ReadingRows,
        finder: LineFinder,
        modulation: LocalModulation | None = None,
        flags: Flags | None = None,
    ) -> None:
        self.shape = len(piece.rows), piece.columns.size, finder.pixel_count
        self.cosmic_rays = readings.cosmic_rays
        self._piece, self._readings, self._finder, self._modulation = piece, readings, finder, modulation
        rows, count = np.repeat(piece.rows, piece.columns.size), self.shape[0] * self.shape[1]
        self.flags = np.full(count, readings.flags, dtype=np.uint16) if flags is None else flags
        self._places = np.array([rows, np.tile(piece.columns, len(piece.rows)), np.full(count, piece.columns[0])])
        self.with_sky(FLAT_SKY, np.zeros(count, dtype=np.intp), WavelengthScale(1.0, np.zeros(count), np.zeros(count)))

    def with_sky(self, skies: SkySpectrum, sky_of_pixel: Indices, scale: WavelengthScale) -> Self:
        """Give each pixel one of some `skies`, and its error of wavelength."""
        self._sky, self._sky_of_pixel, self._scale = skies, sky_of_pixel, scale
        return self

    def under_sky(self, reference: ReferenceFit, target: tuple[Optics, Scheme] | None) -> Self:
        """Give each pixel the background of its row and slit, moved by the drift that the sky's lines show."""
        if not (background := reference.background):
            return self
        (rows, slits), drift = rows_and_slits(self._piece), (0.0, 0.0)
        if reference.follows_drift:
            block = self.select(chosen := spread_over(rows.size, DRIFT_SPECTRA))
            optics, scheme = target or (reference.optics_of(self._piece).typical, self._piece.scheme)
            demodulate = Demodulator(optics, replace(scheme, repeats=()), reference.skip, spectra=False)
            sample = SampleSpectra.of(
                demodulate, (block.readings, block.variance), self._finder, rows[chosen], slits[chosen]
            )
            drift = follow_drift(background, sample)
        _, first, sky_of_pixel = np.unique(rows * (slits.max() + 1) + slits, return_index=True, return_inverse=True)
        scale = background.wavelength_scale(rows, slits, *drift)
        return self.with_sky(background.sky(rows[first], slits[first], drift[0]), sky_of_pixel, scale)

    def __iter__(self) -> Iterator[PixelBlock]:
        rows, columns, wavelengths = self.shape
        step = max(1, BLOCK_SAMPLES // wavelengths)
        for some in split(range(rows), max(1, step // columns)):
            readings = self._readings.select(slice(some.start, some.stop))
            lit = readings.lit()
            for start in range(0, lit.size, step):
                if (within := start + np.flatnonzero(lit[start : start + step])).size:
                    yield self._block(readings, within, some.start * columns + within)

    def select(self, pixels: Indices) -> PixelBlock:
        """Return any pixels, in rising order, as one block."""
        row, column = np.divmod(pixels, self.shape[1])
        rows, row = np.unique(row, return_inverse=True)
        return self._block(self._readings.select(rows), row * self.shape[1] + column, pixels)

    def _block(self, readings: Readings, within: Indices, pixels: Indices) -> PixelBlock:
        (values, variance), parts, near = readings.block(within), readings.parts_of(within), self._finder.near
        flags, saturated = reading_flags(values, near)
        dispersion, error_nm, error_variance = self._scale
        y, x, visit = self._places.take(pixels, axis=1)
        parts = None if parts is None else parts[..., near]
        if self._modulation:
            (values, variance), parts = (
                self._modulation.readings(values, variance, y),
                self._modulation.repeats(parts, y),
            )
        return PixelBlock(
            pixels,
            (y, x, visit),
            values,
            variance,
            parts,
            flags | self.flags[pixels],
            saturated,
            self._sky.of_pixels(self._sky_of_pixel[pixels]),
            WavelengthScale(dispersion, error_nm[pixels], error_variance[pixels]),
        )


class PieceResults:
    """The results of one piece. Its Stokes spectra and their errors are written into any arrays that are given.

    Attributes
    ----------
    spectra
        Those arrays, each (4, y, x, wavelength).
    flags
        The flags of every pixel, row by row.
    estimates
        The estimates of the pixels that hold a line.
    cosmic_rays
        The number of rays that were left out.
    """

    def __init__(self, blocks: PixelBlocks, spectra: Arrays, *, measured: Mask) -> None:
        self.spectra, self.flags, self.cosmic_rays = spectra, blocks.flags | Flag.NO_LINE.value, 0
        self.estimates: list[LineEstimates] = []
        self._listed = {name: array.reshape(4, -1, blocks.shape[2], copy=False) for name, array in spectra.items()}
        self._unfilled, self._measured = np.ones(self.flags.size, dtype=bool), measured

    def add(self, block: PixelBlock, spectra: StokesSpectra, estimates: LineEstimates) -> None:
        """Keep the results of a block. A saturated pixel keeps only its flags."""
        named = _with_errors(spectra) if self._listed else {}
        self.cosmic_rays += spectra.cosmic_rays
        for (name, array), (source, target) in product(named.items(), in_stretches(block.pixels)):
            self._listed[name][:, target] = array[..., source].swapaxes(1, 2)
        self._unfilled[block.pixels] = False
        self.flags[block.pixels] = np.where(block.saturated, block.flags, estimates.flags)
        has_line = (estimates.flags & Flag.NO_LINE.value == 0) & ~block.saturated
        if has_line.any():
            self.estimates.append(estimates if has_line.all() else estimates.take(np.flatnonzero(has_line)))

    def finished(self) -> Self:
        """Set the spectra of masked pixels to NaN, and those of the Stokes parameters that were not `measured`."""
        masked = np.flatnonzero(self._unfilled)
        for array in self._listed.values():
            for _, pixels in in_stretches(masked) if masked.size else ():
                array[:, pixels] = np.nan
            array[~self._measured] = np.nan
        self._listed = {}
        return self


def _with_errors(spectra: StokesSpectra) -> Arrays:
    """Name the Stokes spectra and their four errors as the products do. Errors are NaN where the spectra are."""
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
