"""Adding up the light of many pixels before the fit, for `binning` and for regions.

A bin is reduced as one bright pixel. Its nulls then show what its pixels share, such as a swing of the gondola, as
large as it is in the bin's B_LOS, and its calibration error is that of the sum. Averaging a map's pixels afterwards
would do neither.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Flag, Observation, Piece, ReadingRows, Readings, Scheme
from ..spectra.estimators import WavelengthScale
from ..spectra.line_fit import SkySpectrum
from ..spectra.thresholds import FEWEST_GOOD_WAVELENGTHS
from ..stokes.spectra import Demodulator, Mask
from .blocks import PixelBlock, PixelBlocks
from .pipeline import corrected_pixels
from .products import Arrays
from .reference_fit import ReferenceFit
from .thresholds import FULL_BIN_SHARE, REGION_TILES

_KEPT_FLAGS = (Flag.SATURATED, Flag.INTERRUPTED, Flag.NO_DARK)

_SummedLight = tuple[list[tuple[Indices, Arrays]], int]
"""The bins that each block of pixels reaches, with its sums in them; and the number of cosmic rays in all."""


@dataclass(frozen=True)
class Bins:
    """A grid of like bins. Each holds the pixels that `pattern` (row, column) marks in its rectangle."""

    pattern: Mask
    origin: tuple[int, int]
    """The row and column at which the first rectangle begins."""
    shape: tuple[int, int]
    """The number of bins along y and along x."""

    @classmethod
    def of(cls, binning: int | str | Sequence[int], layout: xr.Dataset) -> Self:
        """Cover a map with bins of so many rows and columns. Those at its far edges may hold fewer pixels."""
        given: Any = binning.replace("x", ",").split(",") if isinstance(binning, str) else binning
        try:
            sizes = np.broadcast_to(np.array(given, dtype=float), 2)
        except (TypeError, ValueError):
            sizes = np.zeros(2)
        if not (np.isfinite(sizes).all() and (sizes >= 1).all() and (sizes == sizes.round()).all()):
            raise InputError(f"--binning is {binning!r:.40}. Give whole numbers of rows and columns, such as 8,8.")
        whole = layout.sizes["y"], layout.sizes["x"]
        rows, columns = (int(size) for size in np.minimum(sizes, whole))
        return cls(np.ones((rows, columns), dtype=bool), (0, 0), (-(-whole[0] // rows), -(-whole[1] // columns)))

    @classmethod
    def around(cls, mask: ArrayLike, layout: xr.Dataset) -> tuple[Self, dict[str, int]]:
        """Return a grid in which one bin is a region, and which bin that is.

        The others repeat its shape across the map. They show, with many more nulls than it has, how the light changed.
        """
        mask, whole = (
            np.asarray(mask.transpose("y", "x") if isinstance(mask, xr.DataArray) else mask),
            (layout.sizes["y"], layout.sizes["x"]),
        )
        if mask.dtype != bool or mask.shape != whole or not mask.any():
            raise InputError(f"The mask must be a boolean array of the map's shape (y, x) = {whole}, with some True.")
        box = [slice(int(at.min()), int(at.max()) + 1) for at in np.nonzero(mask)]
        before, after = (
            [min(room // (span.stop - span.start), REGION_TILES) for span, room in zip(box, rooms, strict=True)]
            for rooms in (
                [span.start for span in box],
                [size - span.stop for span, size in zip(box, whole, strict=True)],
            )
        )
        y, x = (span.start - count * (span.stop - span.start) for span, count in zip(box, before, strict=True))
        shape = before[0] + 1 + after[0], before[1] + 1 + after[1]
        return cls(mask[*box], (y, x), shape), {"y": before[0], "x": before[1]}

    def layout(self, layout: xr.Dataset) -> xr.Dataset:
        """Return the coordinates of the binned products. A bin that the map's edge cuts keeps its centre."""
        coords: dict[Any, Any] = {name: axis for name, axis in layout.coords.items() if not {"y", "x"} & set(axis.dims)}
        for axis, dim in enumerate("yx"):
            coords[dim] = np.arange(self.shape[axis])
            if (name := f"{dim}_arcsec") in layout.coords:
                size, weights = self.pattern.shape[axis], self.pattern.sum(axis=1 - axis)
                extended = np.pad(layout[name].values.astype(float), (0, size), "reflect", reflect_type="odd")
                members = extended[self.origin[axis] :][: size * self.shape[axis]].reshape(-1, size)
                coords[name] = (dim, members @ weights / weights.sum())
        return xr.Dataset(coords=coords, attrs=layout.attrs | {"binning": list(self.pattern.shape)})

    def pixel_counts(self, piece: Piece, layout: xr.Dataset) -> Indices:
        """Return how many of the map's pixels belong to each bin of a binned piece, counted row by row."""
        heights, widths = (
            np.minimum(layout.sizes[dim] - first - size * np.asarray(places), size)
            for dim, first, size, places in zip(
                "yx", self.origin, self.pattern.shape, (piece.rows, piece.columns), strict=True
            )
        )
        return np.ravel(self.pattern.cumsum(axis=0).cumsum(axis=1)[np.ix_(heights - 1, widths - 1)])

    def along(self, axis: int, pixels: Indices) -> Indices:
        """Return the row or column of bins that each row or column of pixels lies in, or -1 for none."""
        place = (pixels - self.origin[axis]) // self.pattern.shape[axis]
        return np.where((place >= 0) & (place < self.shape[axis]), place, -1)

    def numbers(self, y: Indices, x: Indices, piece: Piece) -> Indices:
        """Return the number of each pixel's bin within a binned piece, counted row by row, or -1 for none."""
        row, column = self.along(0, y) - piece.rows.start, self.along(1, x)
        marked = self.pattern[(y - self.origin[0]) % len(self.pattern), (x - self.origin[1]) % self.pattern.shape[1]]
        inside = marked & (row >= 0) & (row < len(piece.rows)) & np.isin(column, piece.columns)
        return np.where(inside, row * piece.columns.size + piece.columns.searchsorted(column), -1)


def binned_pieces(
    observation: Observation, bins: Bins, maps: range, rows: range, reference: Delayed, margin: int
) -> Iterator[Piece]:
    """Yield pieces of these rows of bins, whose tasks give `PixelBlocks` of summed light.

    A piece holds the columns of bins that draw on the same scan positions, and so share their disturbances.
    """
    first, last = (bins.origin[0] + row * len(bins.pattern) for row in (rows.start, rows.stop))
    for number in maps:
        detector_rows = range(first, min(last, observation.layout.sizes["y"]))
        sources = list(observation.pieces(range(number, number + 1), detector_rows, margin))
        visits_of: dict[int, set[int]] = {}
        for source in sources:
            for column in set(bins.along(1, source.columns).tolist()) - {-1}:
                visits_of.setdefault(column, set()).add(int(source.columns[0]))
        for visits in map(set, dict.fromkeys(map(frozenset, visits_of.values()))):
            columns = np.array(sorted(column for column, its in visits_of.items() if its == visits))
            members = [source for source in sources if source.columns[0] in visits]
            seconds = None if members[0].seconds is None else np.concatenate([each.seconds for each in members])
            scheme = _scheme_of_sum([each.scheme for each in members], len(visits))
            piece = Piece(number, rows, rows, columns, 0 * columns, scheme, delayed(None), seconds)
            sums = [
                delayed(partial(_summed_light, replace(each, readings=piece.readings), bins, piece))(
                    each.readings, reference
                )
                for each in members
            ]
            as_pixels = partial(_blocks_of_bins, piece, bins.pixel_counts(piece, observation.layout))
            yield replace(piece, readings=delayed(as_pixels)(sums, reference))


def _scheme_of_sum(schemes: Sequence[Scheme], visits: int) -> Scheme:
    """Return the scheme to which the light of several is converted, and whose readings are simply its states.

    After the states' intensities come the error of each beam's dark, and their derivatives by the non-linearity.
    """
    first, count = schemes[0], len(schemes[0].mixing)
    if any(len(scheme.mixing) != count for scheme in schemes):
        raise InputError("Scan positions with different numbers of states cannot be added up. Use --binning ROWS,1.")
    derivatives = np.eye(count)[:, : count * bool(np.any(first.nonlinear_mixing))]
    darks = block_diag(*[np.ones((count // first.beams, 1))] * first.beams)
    mixing = np.hstack([np.eye(count), -darks, 0 * derivatives])
    nonlinear_mixing = np.hstack([np.zeros((count, count + first.beams)), derivatives])
    summed = replace(first, mixing=mixing, nonlinear_mixing=nonlinear_mixing, repeats=(), visits=visits)
    states = {tuple(len(repeat.mixing) for repeat in scheme.repeats) for scheme in schemes}
    if states != {(count,) * len(first.repeats)}:
        return summed
    return replace(summed, repeats=(summed,) * len(first.repeats))


@np.errstate(all="ignore")
def _summed_light(
    source: Piece, bins: Bins, piece: Piece, readings: ReadingRows, reference: ReferenceFit
) -> _SummedLight:
    """Add up the pixels of a `source` in the bins of a `piece`."""
    typical = reference.optics_of(piece).typical
    target = typical, replace(piece.scheme, mixing=source.scheme.mixing, nonlinear_mixing=0.0, repeats=())
    demodulator, found, rays = Demodulator(*target, reference.skip, spectra=False), [], readings.cosmic_rays
    for block in corrected_pixels(source, readings, reference, target):
        numbers = bins.numbers(*block.places[:2], piece)
        if (members := np.flatnonzero(numbers >= 0)).size:
            spectra = demodulator(block.readings, block.variance)
            each = _summands(block, spectra.sound, source.scheme, piece.scheme, reference)
            listed, within = np.unique(numbers[members], return_inverse=True)
            adding = csr_array((np.ones(members.size), (members, within)), shape=(numbers.size, listed.size))
            sums = {name: (x.reshape(-1, numbers.size) @ adding).reshape(*x.shape[:-1], -1) for name, x in each.items()}
            found.append((listed, sums))
            rays += spectra.cosmic_rays
    return found, rays


def _summands(block: PixelBlock, sound: Mask, scheme: Scheme, summed: Scheme, reference: ReferenceFit) -> Arrays:
    """Return all that is added up over a bin, as arrays (..., pixel).

    A pixel that is saturated, or has many bad wavelengths, adds only its flags. In the others, what is not `sound` is
    interpolated, since a gap in one pixel would be a dip in the sum.
    """
    near, mixing = reference.finder.near, scheme.mixing
    used = ~block.saturated & (sound[near].mean(axis=0) >= FEWEST_GOOD_WAVELENGTHS)

    def filled(matrix: Array, readings: Array, columns: slice | Indices = slice(None)) -> Array:
        return _interpolated(np.tensordot(matrix, readings, 1), sound[columns], used)

    dark = np.square(mixing.clip(max=0)).reshape(scheme.beams, -1, mixing.shape[1]).mean(axis=1)
    each = {
        "states": filled(mixing, block.readings),
        "variance": filled(mixing.clip(0) ** 2, block.variance).clip(0),
        "dark_variance": filled(dark, block.variance).clip(0),
        "pixels": 1.0 * used,
        "filled": 1.0 * (used & ~sound),
        "flags": 1.0 * (block.flags & np.array([[flag.value] for flag in _KEPT_FLAGS]) > 0),
    }
    if np.any(summed.nonlinear_mixing):
        each["nonlinear"] = filled(np.asarray(scheme.nonlinear_mixing), block.readings)
    if summed.repeats and block.parts is not None:
        parts = zip(scheme.repeats, block.parts.swapaxes(2, 3), strict=True)
        each["parts"] = np.array([filled(repeat.mixing, part, near) for repeat, part in parts])
    if reference.background:  # each pixel's sky counts by its brightness
        weight = each["weight"] = used * np.median(each["states"].sum(axis=0), axis=0).clip(1e-300)
        each["sky"] = weight * np.array(np.broadcast_arrays(*block.sky[:4], ~block.sky.known))
        each["scale"] = weight * np.array(block.wavelength_scale[1:])
    return each


def _interpolated(spectra: Array, sound: Mask, used: Mask) -> Array:
    """Fill the gaps of spectra (..., wavelength, pixel) in place by a cubic spline, and zero those not `used`."""
    spectra[..., ~used] = 0
    if (gapped := np.flatnonzero(used & ~sound.all(axis=0))).size:
        patterns, kind = np.unique(sound[:, gapped], axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            good, gaps, pixels = np.flatnonzero(pattern), np.flatnonzero(~pattern), gapped[kind == number]
            spline = CubicSpline(good, spectra[..., good[:, None], pixels], axis=-2)
            spectra[..., gaps[:, None], pixels] = spline(gaps.clip(good[0], good[-1]))
    return spectra


@np.errstate(all="ignore")
def _blocks_of_bins(
    piece: Piece, pixel_counts: Indices, sums: Sequence[_SummedLight], reference: ReferenceFit
) -> PixelBlocks:
    """Add the sums of all sources, and present the bins as pixels. Those short of their `pixel_counts` are flagged."""
    shape, wavelengths, total = (len(piece.rows), piece.columns.size), reference.finder.pixel_count, Arrays()
    count, readings = shape[0] * shape[1], piece.scheme.mixing.shape[1]
    values, variance = np.zeros((2, readings, wavelengths, count))
    for listed, each in (block for source, _ in sums for block in source):
        for name, array in each.items():
            total.setdefault(name, np.zeros((*array.shape[:-1], count)))[..., listed] += array

    def as_images(spectra: Array) -> Array:
        return np.ascontiguousarray(spectra.swapaxes(-1, -2)).reshape(*spectra.shape[:-2], *shape, wavelengths)

    parts, flags = None, np.zeros(count, dtype=np.uint16)
    if total:
        states, beams = len(total["states"]), piece.scheme.beams
        values[:states], variance[:states] = total["states"], total["variance"]
        # Scan positions see the sky through the same pixels of the detector, so their darks' errors add coherently.
        variance[states : states + beams] = piece.scheme.visits * total["dark_variance"]
        values[states + beams :] = total.get("nonlinear", 0.0)
        values[:, total["filled"] > (1 - FEWEST_GOOD_WAVELENGTHS) * total["pixels"]] = np.nan
        flags[:] = np.array([flag.value for flag in _KEPT_FLAGS]) @ (total["flags"] > 0)
        flags[(total["pixels"] > 0) & (total["pixels"] < FULL_BIN_SHARE * pixel_counts)] |= Flag.PARTIAL_BIN.value
    if "parts" in total:
        parts = np.zeros((len(total["parts"]), *values.shape))
        parts[:, : len(total["states"]), reference.finder.near] = total["parts"]
    images = Readings(as_images(values), as_images(variance), parts=None if parts is None else as_images(parts))
    blocks = PixelBlocks(piece, images, reference.finder, flags=flags)
    blocks.cosmic_rays = sum(rays for _, rays in sums)
    if not (reference.background and total):
        return blocks
    spectrum, slope, curvature, transmission, unknown = total["sky"] / total["weight"]
    sky = SkySpectrum(
        spectrum,
        slope,
        curvature,
        transmission if reference.background.absorbing.any() else np.ones((1, 1)),
        unknown == 0,
    )
    scale = WavelengthScale(1 + reference.background.stretch, *total["scale"] / total["weight"])
    return blocks.with_sky(sky, np.arange(count), scale)
