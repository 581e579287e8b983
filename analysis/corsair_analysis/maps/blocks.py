"""Cutting a piece of a map into blocks of pixels that fit the processor's cache, and gathering their results."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ..optics import Array, Indices
from ..readings import Flag, Piece, ReadingRows, Readings, in_stretches, split, spread_over
from ..spectra.background import Background
from ..spectra.background_match import SampleSpectra, follow_drift
from ..spectra.estimators import WavelengthScale
from ..spectra.excess_variance import LineEstimates
from ..spectra.line_fit import FLAT_SKY, SkySpectrum
from ..stokes.spectra import Demodulator, Mask, StokesSpectra
from .products import QUANTITIES, SPECTRA, Arrays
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
    """The pixels of one piece. Iterating gives blocks of those that are not masked."""

    def __init__(self, piece: Piece, readings: ReadingRows, demodulator: Demodulator, reference: ReferenceFit) -> None:
        self.shape = len(piece.rows), piece.columns.size, reference.finder.pixel_count
        self.flags, self.gives_v = readings.flags, demodulator.matrices.gives_v
        self._readings, self._finder = readings, reference.finder
        rows, slits = rows_and_slits(piece)
        self._places = np.array([rows, np.tile(piece.columns, len(piece.rows)), np.full(rows.size, piece.columns[0])])

        # Pixels of one row and slit see the same sky, so it is evaluated once for each such pair.
        self._sky, self._sky_of_pixel = FLAT_SKY, np.zeros(rows.size, dtype=np.intp)
        self._scale = WavelengthScale(1.0, np.zeros(rows.size), np.zeros(rows.size))
        if background := reference.background:
            drift = self._drift(background, demodulator, rows, slits) if reference.follows_drift else (0.0, 0.0)
            pairs = rows * (slits.max() + 1) + slits
            _, first, self._sky_of_pixel = np.unique(pairs, return_index=True, return_inverse=True)
            self._sky = background.sky(rows[first], slits[first], drift[0])
            self._scale = background.wavelength_scale(rows, slits, *drift)

    def _drift(
        self, background: Background, demodulator: Demodulator, rows: Indices, slits: Indices
    ) -> tuple[float, float]:
        """Measure how far the sky's lines have moved since the reference fit, in nm, and the variance of that."""
        chosen = spread_over(rows.size, DRIFT_SPECTRA)
        block = self.select(chosen)
        spectra = demodulator(block.readings, block.variance)
        return follow_drift(background, SampleSpectra.of(spectra, self._finder, rows[chosen], slits[chosen]))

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
        return PixelBlock(
            pixels,
            (y, x, visit),
            values,
            variance,
            None if parts is None else parts[..., near],
            flags | np.uint16(self.flags),
            saturated,
            self._sky.of_pixels(self._sky_of_pixel[pixels]),
            WavelengthScale(dispersion, error_nm[pixels], error_variance[pixels]),
        )


class PieceResults:
    """The results of one piece.

    Attributes
    ----------
    spectra
        Stokes spectra and their errors, each (4, y, x, wavelength). Empty if they went into arrays that were given.
    flags
        The flags of every pixel, row by row.
    estimates
        The estimates of the pixels that hold a line.
    """

    def __init__(self, blocks: PixelBlocks, into: Arrays | None) -> None:
        rows, columns, wavelengths = blocks.shape
        self.spectra: Arrays = {}
        if not into:
            self.spectra = {name: np.empty((4, *blocks.shape), QUANTITIES[name].dtype) for name in SPECTRA}
        self.flags = np.full(rows * columns, blocks.flags | Flag.NO_LINE, dtype=np.uint16)
        self.estimates: list[LineEstimates] = []
        self._listed = {name: a.reshape(4, -1, wavelengths, copy=False) for name, a in (into or self.spectra).items()}
        self._unfilled, self._gives_v = np.ones(rows * columns, dtype=bool), blocks.gives_v

    def add(self, block: PixelBlock, spectra: StokesSpectra, estimates: LineEstimates) -> None:
        """Keep the results of a block. A saturated pixel keeps only its flags."""
        for (name, array), (source, target) in product(_with_errors(spectra).items(), in_stretches(block.pixels)):
            self._listed[name][:, target] = array[..., source].swapaxes(1, 2)
        self._unfilled[block.pixels] = False
        self.flags[block.pixels] = np.where(block.saturated, block.flags, estimates.flags)
        has_line = (estimates.flags & Flag.NO_LINE.value == 0) & ~block.saturated
        if has_line.any():
            self.estimates.append(estimates if has_line.all() else estimates.take(np.flatnonzero(has_line)))

    def finished(self) -> Self:
        """Set the spectra of masked pixels to NaN, and Stokes V too if it was not measured."""
        masked = np.flatnonzero(self._unfilled)
        for array in self._listed.values():
            for _, pixels in in_stretches(masked) if masked.size else ():
                array[:, pixels] = np.nan
            if not self._gives_v:
                array[3] = np.nan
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
