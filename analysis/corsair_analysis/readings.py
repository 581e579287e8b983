"""Why a pixel is missing or suspect."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import NDArray

from .optics import Array, Indices


class Flag(enum.IntFlag):
    """Why a pixel of a map is missing or suspect."""

    MISSING = 1
    NO_LINE = 2
    WEAK_POLARIZATION = 4
    SATURATED = 8
    BAD_PIXEL = 16
    INTERRUPTED = 32
    NO_DARK = 64
    INCONSISTENT = 128
    BRIGHT_CONTINUUM = 256
    MISFIT = 512


PIECE_VALUES = 2**21  # states × pixels × wavelengths in one task
SAMPLE_PIXELS = 2048
MAX_REPEATS = 4  # cycles are dealt into so many parts, whose scatter shows what the photons do not explain


class Motion(NamedTuple):
    """What the waveplate did in each state, beyond standing at its angle."""

    sweep: Array
    """Radians, over which its angle was spread evenly."""
    rate: Array
    """Radians a second."""
    half_turned: Array
    """The share of the exposure for which it was half a turn further."""


@dataclass(frozen=True)
class Scheme:
    """The modulation states in which some pixels were observed, and how readings give their intensities.

    Attributes
    ----------
    angles
        Radians (2, state), of `pol_wp` and `pol_lp`.
    jitter_share
        The error of each angle, in units of the calibration's `angle_jitter`. Co-adding averages it down.
    mixing
        (state, reading): intensities = mixing @ readings. A dark is one reading that many states share.
    nonlinear_mixing
        What `mixing` gains for each unit by which the non-linearity exceeds its posterior mean.
    beams
        With 2, the second half of the states are the second beams of the exposures in the first half.
    angle_sd
        The error of a turning plate's angle, in radians. All states share it, as they do the jitter of its start.
    trend
        How a slow change of the light reaches each state, in any unit.
    repeats
        Interleaved parts of the same cycles, each with its share of the exposure. They should give one result.
        Their schemes act on `Readings.parts`.
    """

    angles: Array
    jitter_share: Array
    mixing: Array
    nonlinear_mixing: Array | float = 0.0
    beams: int = 1
    motion: Motion | None = None
    angle_sd: Array | float = 0.0
    trend: Array | None = None
    repeats: tuple[tuple[float, "Scheme"], ...] = ()

    @property
    def beam(self) -> Indices:
        """Each state's beam, from 0."""
        return np.repeat(np.arange(self.beams), len(self.mixing) // self.beams)

    @property
    def second_readings(self) -> NDArray[np.bool_]:
        """Which readings belong to the second beam."""
        weights = np.abs(self.mixing) + np.abs(self.nonlinear_mixing)
        return np.asarray(weights[self.beam == 1].any(axis=0))


def slow_trend(time_in_cycle: Array, state: Indices) -> Array:
    """The first power of time that does not cancel in the states' means. There and back, that is the square."""
    visits, time = np.bincount(state), time_in_cycle / (np.abs(time_in_cycle).max() or 1)
    steady = np.bincount(state, time) / visits
    return steady if np.ptp(steady) > 0.2 else np.bincount(state, time**2) / visits


@dataclass(frozen=True)
class Readings:
    """Independent readings (reading, y, x, wavelength), NaN where bad and +inf where saturated.

    A `variance` of None is Poisson's. The `flags` hold for every pixel. `parts` (part, reading, y, x, wavelength)
    are the same readings for each of the scheme's repeats alone.
    """

    values: Array
    variance: Array | None
    flags: int = 0
    parts: Array | None = None

    def select(self, rows: slice | Indices) -> "Readings":
        variance = None if self.variance is None else self.variance[:, rows]
        parts = None if self.parts is None else self.parts[:, :, rows]
        return Readings(self.values[:, rows], variance, self.flags, parts)

    def parts_of(self, pixels: Indices) -> Array | None:
        """(part, reading, pixel, wavelength), for some pixels in rising order."""
        if self.parts is None:
            return None
        listed = self.parts.reshape(*self.parts.shape[:2], -1, self.parts.shape[-1])
        consecutive = pixels[-1] - pixels[0] + 1 == pixels.size
        return listed[:, :, pixels[0] : pixels[-1] + 1] if consecutive else listed.take(pixels, axis=2)

    def lit(self) -> NDArray[np.bool_]:
        """The pixels, counted row by row, that are not zero throughout. That is how other software masks one."""
        spectra = self.values.reshape(len(self.values), -1, self.values.shape[-1])
        lit = spectra[0, :, spectra.shape[-1] // 2] != 0
        lit[~lit] = spectra[:, ~lit].any(axis=(0, 2))
        return np.asarray(lit)

    def block(self, pixels: Indices) -> tuple[Array, Array]:
        """Copies of the values and variances (reading, wavelength, pixel) of some pixels, counted row by row."""
        stretches = in_stretches(pixels)

        def gathered(array: Array) -> Array:
            spectra = array.reshape(len(array), -1, array.shape[-1]).swapaxes(1, 2)
            copy = np.empty((*spectra.shape[:2], pixels.size))
            for places, source in stretches:
                copy[..., places] = spectra[..., source]
            return copy

        values = gathered(self.values)
        return values, np.maximum(values, 0) if self.variance is None else gathered(self.variance)


class ReadingRows(Protocol):
    """Readings that may be worked out only when some rows are asked for, which keeps that work in the cache."""

    def select(self, rows: slice | Indices) -> Readings: ...


@dataclass(frozen=True)
class Spectrum:
    """One spectrum, as each row and slit (row, slit, wavelength) sees it: shifted by `smile` pixels, of mean 0."""

    seen: Array
    smile: Array


@dataclass(frozen=True)
class Piece:
    """Some rows and columns of one map, which were exposed together and share a scheme.

    `slits` says which slit saw each column. `readings` computes the `ReadingRows` of the rows `read`, which may
    reach beyond `rows`. `seconds` are the times of its exposures since 1970, where they are known.
    """

    map: int
    rows: range
    read: range
    columns: Indices
    slits: Indices
    scheme: Scheme
    readings: Delayed
    seconds: Array | None = None


class Observation(Protocol):
    """Modulated intensities, from a cube or from runs.

    `layout` holds the coordinates and attributes of the products, `last_beam_nm` the wavelengths that the
    pixels of the last beam are said to have, and `seen` the background as the instrument sees it, if it does.
    """

    layout: xr.Dataset
    last_beam_nm: Array
    seen: tuple[Spectrum, ...]

    def during(self, maps: range) -> Self:
        """With the flat field and the background that belong to these maps."""

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        """The pieces that cover these rows of these maps, each read with a `margin` of rows on either side."""

    def sample(self, maps: range) -> list[Piece]:
        """A few whole columns, spread over these maps."""


def split(whole: range, size: int) -> list[range]:
    """Consecutive parts of `whole`, none longer than `size`."""
    return [whole[start : start + size] for start in range(0, len(whole), size)]


def in_stretches(pixels: Indices) -> list[tuple[slice, slice | Indices]]:
    """Places in a list of pixels, and the pixels there: as slices, which copy far faster, where they are long."""
    edges = [0, *np.flatnonzero(np.diff(pixels) != 1) + 1, pixels.size]
    if len(edges) > pixels.size / 32:
        return [(slice(None), pixels)]
    return [(slice(start, stop), slice(pixels[start], pixels[stop - 1] + 1)) for start, stop in pairwise(edges)]


def widened(rows: range, margin: int, size: int) -> range:
    return range(max(rows.start - margin, 0), min(rows.stop + margin, size))


def spread_over(size: int, most: int) -> Indices:
    """At most so many indices below `size`, evenly spread."""
    count = min(size, most)
    return ((np.arange(count) + 0.5) * size / count).astype(np.intp)
