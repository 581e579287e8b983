"""The types in which observations pass from `detector/` to the reduction, whether they come from runs or from a cube.

An `Observation` is cut into `Piece`s. Each piece has `Readings`, whose errors are independent, and a `Scheme`, which
says how those readings give the intensity in each modulation state.
"""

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
    """The reasons why a pixel of a map is missing or suspect. docs/reference/products.md explains each."""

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
    PARTIAL_BIN = 1024


_WHOLE_TURN = 0.05
"""The largest mean of exp(iθ) over the states of a scheme that covers a whole turn. Half a turn gives 0.64. Chosen."""

_MIN_MEAN_STRETCH = 32
"""Pixels are copied as slices if they come in stretches of this mean length. Chosen for speed; it changes no result."""


class Motion(NamedTuple):
    """What the waveplate did in each modulation state, beyond standing at its angle. Each array has the shape (state,).

    Attributes
    ----------
    sweep
        The range over which its angle was spread evenly, in radians.
    rate
        How fast it turned, in radians per second.
    half_turned
        The fraction of the exposure for which it was half a turn further. Only a wobble makes that matter.
    """

    sweep: Array
    rate: Array
    half_turned: Array


@dataclass(frozen=True)
class Scheme:
    """The modulation states in which some pixels were observed, and how their readings give each state's intensity.

    Attributes
    ----------
    angles
        The angles (2, state) of `pol_wp` and `pol_lp`, in radians.
    jitter_share
        The standard deviation of each of those angles, in units of the calibration's `angle_jitter`. It is below 1
        where several frames were averaged, and 0 for an element that never moved.
    mixing
        The matrix (state, reading) in intensities = mixing @ readings. A dark is one reading that many states share.
    nonlinear_mixing
        The derivative of `mixing` with respect to the detector's non-linearity, at its posterior mean.
    beams
        1 or 2. With 2, the second half of the states are the second beams of the exposures in the first half.
    motion
        How the waveplate moved during each state, or None if it stood still.
    angle_sd
        The error of a turning plate's angle, in radians. All states share it, as they share the jitter of its start.
    trend
        The pattern (state,) that a slow change of the light leaves in the intensities, on an arbitrary scale.
    repeats
        The schemes of consecutive parts of the turns. They act on `Readings.parts`.
    contrasts
        Differences (contrast, repeat) of their results, each as noisy as the whole result. Only the last responds to
        a steady change with time.
    cycles
        The number of modulation cycles that have been added up.
    visits
        The number of scan positions whose light has been added up. Each has its own errors of the angles.
    """

    angles: Array
    jitter_share: Array
    mixing: Array
    nonlinear_mixing: Array | float = 0.0
    beams: int = 1
    motion: Motion | None = None
    angle_sd: Array | float = 0.0
    trend: Array | None = None
    repeats: tuple["Scheme", ...] = ()
    contrasts: Array | None = None
    cycles: int = 1
    visits: int = 1

    @property
    def covers_whole_turn(self) -> bool:
        """Whether the plate's angles lie evenly around a whole turn, so that what varies once a turn cancels."""
        sense = 1.0 if self.motion is None else 1 - 2 * self.motion.half_turned
        return bool(abs(np.mean(sense * np.exp(1j * self.angles[0]))) < _WHOLE_TURN)

    @property
    def beam(self) -> Indices:
        """The beam that each state belongs to, 0 or 1."""
        return np.repeat(np.arange(self.beams), len(self.mixing) // self.beams)

    @property
    def second_readings(self) -> NDArray[np.bool_]:
        """A mask of the readings that belong to the second beam."""
        weights = np.abs(self.mixing) + np.abs(self.nonlinear_mixing)
        return np.asarray(weights[self.beam == 1].any(axis=0))


@dataclass(frozen=True)
class Readings:
    """Images whose errors are independent of each other, in photo-electrons.

    Attributes
    ----------
    values
        The readings (reading, y, x, wavelength). They are NaN at a bad pixel, and +inf at a saturated one.
    variance
        Their variances, or None for Poisson noise, whose variance is the value.
    flags
        The `Flag`s that hold for every pixel.
    parts
        The same readings (repeat, reading, y, x, wavelength) for each of the scheme's repeats alone, if it has any.
    """

    values: Array
    variance: Array | None
    flags: int = 0
    parts: Array | None = None

    @property
    def cosmic_rays(self) -> int:
        """Finished readings keep no record of cosmic rays, so this is 0."""
        return 0

    def with_cosmic_rays(self) -> Self:
        """Return these readings as they are."""
        return self

    def select(self, rows: slice | Indices) -> "Readings":
        """Return the readings of some rows."""
        variance = None if self.variance is None else self.variance[:, rows]
        parts = None if self.parts is None else self.parts[:, :, rows]
        return Readings(self.values[:, rows], variance, self.flags, parts)

    def parts_of(self, pixels: Indices) -> Array | None:
        """Return the repeats' readings (repeat, reading, pixel, wavelength) of some pixels, if there are repeats.

        Pixels are numbered row by row, and must be given in rising order.
        """
        if self.parts is None:
            return None
        listed = self.parts.reshape(*self.parts.shape[:2], -1, self.parts.shape[-1])
        consecutive = pixels[-1] - pixels[0] + 1 == pixels.size
        return listed[:, :, pixels[0] : pixels[-1] + 1] if consecutive else listed.take(pixels, axis=2)

    def lit(self) -> NDArray[np.bool_]:
        """Return a mask of the pixels, numbered row by row, that are not zero throughout. Other software masks with
        zeros.
        """
        spectra = self.values.reshape(len(self.values), -1, self.values.shape[-1])
        lit = spectra[0, :, spectra.shape[-1] // 2] != 0
        lit[~lit] = spectra[:, ~lit].any(axis=(0, 2))
        return np.asarray(lit)

    def block(self, pixels: Indices) -> tuple[Array, Array]:
        """Return copies of the values and variances (reading, wavelength, pixel) of some pixels, numbered row
        by row.
        """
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
    """A source of readings that may compute them only for the rows asked for, so that the work fits the CPU cache."""

    @property
    def flags(self) -> int:
        """The `Flag`s that hold for every pixel."""

    @property
    def cosmic_rays(self) -> int:
        """The number of cosmic rays that were taken out of the frames."""

    def with_cosmic_rays(self) -> "ReadingRows":
        """Return the readings with those rays put back."""

    def select(self, rows: slice | Indices) -> Readings:
        """Return the readings of some rows."""


@dataclass(frozen=True)
class Spectrum:
    """One spectrum, such as the disc's, as it falls on each row of each slit.

    Attributes
    ----------
    seen
        The spectrum (row, slit, wavelength), already shifted by the smile.
    smile
        That shift (row, slit) towards higher columns, in pixels. Its mean is 0.
    """

    seen: Array
    smile: Array


@dataclass(frozen=True)
class Piece:
    """Some rows and columns of one map, which were exposed together and so share a modulation scheme.

    Attributes
    ----------
    map
        The map's number in the series.
    rows, columns
        Where the piece lies in that map.
    read
        The rows that `readings` holds: `rows`, and any margin that the alignment of two beams needs.
    slits
        The slit that saw each column.
    readings
        A Dask task that computes the piece's `ReadingRows`.
    seconds
        When its exposures began, in seconds since 1970, if that is known.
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
    """Modulated intensities, from a cube or from runs, which the reduction reads piece by piece.

    Attributes
    ----------
    layout
        The coordinates and attributes of the products.
    last_beam_nm
        The nominal wavelength of each spectral pixel of the last beam.
    seen
        The spectrum of the scattered light in each beam, as the instrument measured it. It is empty if it did not.
    rolling_readout_s
        How much later the last row of the detector is exposed than the first.
    slit_span
        Where the first and the last row lie, if the detector's run from -1 to 1. Binned rows lie further in.
    notes
        What `during` had to do without.
    """

    layout: xr.Dataset
    last_beam_nm: Array
    seen: tuple[Spectrum, ...]
    rolling_readout_s: float
    slit_span: tuple[float, float]
    notes: list[str]

    def during(self, maps: range) -> Self:
        """Return this observation with the flat field and the background that belong to the time of these maps."""

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        """Yield the pieces that cover these rows of these maps, each read with a `margin` of rows on either side."""

    def sample(self, maps: range) -> list[Piece]:
        """Return a few whole columns, spread over these maps, from which to estimate what all pixels share."""


def split(whole: range, size: int) -> list[range]:
    """Cut a range into consecutive parts, none longer than `size`."""
    return [whole[start : start + size] for start in range(0, len(whole), size)]


def in_stretches(pixels: Indices) -> list[tuple[slice, slice | Indices]]:
    """Return pairs (places, source) such that ``copy[places] = image[source]`` for each pair gathers `pixels`.

    Long stretches of consecutive pixels are given as slices, which NumPy copies far faster than lists of indices.
    """
    edges = [0, *np.flatnonzero(np.diff(pixels) != 1) + 1, pixels.size]
    if len(edges) > pixels.size / _MIN_MEAN_STRETCH:
        return [(slice(None), pixels)]
    return [(slice(start, stop), slice(pixels[start], pixels[stop - 1] + 1)) for start, stop in pairwise(edges)]


def widened(rows: range, margin: int, size: int) -> range:
    """Add a `margin` to either side of some rows, within an image of `size` rows."""
    return range(max(rows.start - margin, 0), min(rows.stop + margin, size))


def spread_over(size: int, most: int) -> Indices:
    """Return up to `most` indices that are spread evenly over ``range(size)``."""
    count = min(size, most)
    return ((np.arange(count) + 0.5) * size / count).astype(np.intp)
