"""Recorded runs as an observation: its geometry, and the tasks that co-add its frames."""

import copy
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..optics import Array, Indices
from .bursts import NO_FRAMES
from .camera import Camera, saturated_somewhere
from .coadding import Band, Coadded, Sums
from .corrections import Corrections
from .cycles import frames_of_maps, groups, time_axes
from .darks import Dark, mean_dark
from .fields import flagged, seconds, settings
from .flags import Flag
from .observation import SAMPLE_PIXELS, Piece, Spectrum, split, spread_over, widened
from .periods import Period, Times
from .sorting import Sorting, States

TASK_FRAMES, TASK_PIXELS = 512, 2**27  # the most that one task co-adds
BAND_VALUES = 2**25  # sums × pixels in one piece; each further piece reads the frames again
SAMPLE_POSITIONS, SAMPLE_CYCLES = 16, 8


class Recording:
    """The sky frames of some runs in one spectral window, to be co-added into one map or one for each `cadence_s`.

    `lost` are the frames whose pixels have been found to be damaged. Each costs its cycle.
    """

    def __init__(
        self, run: xr.Dataset, camera: Camera, corrections: Corrections, cadence_s: float | None, period: Period
    ) -> None:
        self.run, self.lost = run, NO_FRAMES
        self.seen: tuple[Spectrum, ...] = ()
        self.last_beam_nm = camera.beams[-1].wavelength_nm
        self._camera, self._corrections, self._response = camera, corrections, corrections.response
        self._states = States(run, camera, nonlinear=corrections.nonlinearity is not None)
        self._time, self._exposure, self._cycle = (run[name].values for name in ("time_utc", "exposure_s", "cycle"))
        self._flags = Flag.INTERRUPTED * flagged(run, "interrupted")
        self._flags |= Flag.SATURATED * saturated_somewhere(run)
        self._mean_darks: dict[bytes, Delayed] = {}

        self._maps, notes = frames_of_maps(run, cadence_s, period)
        self._is_series, self._scan = cadence_s is not None, run["scan_deg"].values
        self._positions = np.unique(self._scan[np.concatenate(self._maps)])
        geometry = settings(run, "geometry")
        self._columns, self._sky_coords = self._sky_axes(geometry)
        self._attrs = {
            "intensity_units": "electron / s",
            "notes": run.attrs["notes"] + notes,
            "pointing": settings(run, "pointing") | settings(run, "pointing", "plan"),
            "medium": geometry.get("medium", "air"),
            "instrument": run.attrs["bench"].get("name", ""),
        }
        self.layout = xr.Dataset(coords=self.coords(), attrs=self._attrs)

    def _sky_axes(self, geometry: dict[str, Any]) -> tuple[Indices, dict[str, Any]]:
        """The map's column for each (scan position, slit), and the coordinates that the bench defines."""
        rows, _, slits, _ = self._response.shape
        positions = self._positions
        coords: dict[str, Any] = {
            "y": np.arange(rows),
            "x": np.arange(slits * positions.size),
            "wavelength_nm": ("wavelength", self._camera.wavelength_nm),
        }
        order = coords["x"].reshape(slits, -1).T
        slit_x = geometry.get("slit_x_arcsec") or [0.0]
        scale = geometry.get("scan_arcsec_per_deg", 0.0)
        if len(slit_x) == slits and (scale or positions.size == 1):
            order = np.add.outer(positions * scale, slit_x)
            coords["x_arcsec"] = ("x", np.sort(order, axis=None))
        if geometry.get("row_arcsec"):
            coords["y_arcsec"] = ("y", (coords["y"] - (rows - 1) / 2) * geometry["row_arcsec"])
        return order.argsort(axis=None, kind="stable").argsort().reshape(order.shape), coords

    def coords(self) -> xr.Coordinates:
        """Of the products, for the frames that are not lost."""
        kept = [self._kept(number) for number in range(len(self._maps))]
        axes = xr.Dataset(coords=self._sky_coords | time_axes(self.run, self._maps, kept))
        return (axes if self._is_series else axes.squeeze("time")).coords

    def lacking_darks(self) -> Array:
        """The exposure times of which there are none."""
        exposures = np.unique(self._exposure[np.concatenate(self._maps)])
        return np.array([time for time in exposures if not self._corrections.darks.match(time)])

    def times(self, maps: range) -> Times:
        """When the frames of some maps were taken."""
        return np.asarray(self._time[np.concatenate(self._maps[maps.start : maps.stop])])

    def sources(self, maps: range, epoch: range) -> list[tuple[xr.Dataset, Indices]]:
        """All the frames that go into some maps of an `epoch`, each list with its run."""
        found = self._corrections.disc_frames(self._span(epoch))
        for frames in self._maps[maps.start : maps.stop]:
            found += [(self.run, frames), *self._corrections.dark_frames(self._exposure[frames], self._time[frames])]
        return found

    def without(self, lost: Indices) -> Self:
        """Less these frames, too."""
        changed = copy.copy(self)
        changed.lost, changed._mean_darks = np.union1d(self.lost, lost), {}
        changed._corrections = self._corrections.without(self.run, changed.lost)
        return changed

    def during(self, maps: range) -> Self:
        changed = copy.copy(self)
        changed._response, changed.seen = self._corrections.from_disc(self._camera, self._span(maps))
        changed._mean_darks = {}
        return changed

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        for number in maps:
            for frames in self._by_position(number):
                sorting = self._states.sort(frames)
                for part in split(rows, max(1, BAND_VALUES // (sorting.counts.size * self._camera.columns.size))):
                    yield self._piece(number, sorting, part, widened(part, margin, len(self._response)))

    def sample(self, maps: range) -> list[Piece]:
        rows, slits = range(len(self._response)), self._columns.shape[1]
        wanted = int(np.clip(SAMPLE_PIXELS // (len(rows) * slits), 1, SAMPLE_POSITIONS))
        sound = [number for number in maps if self._kept(number).size]
        visits = [(sound[k], frames) for k in spread_over(len(sound), wanted) for frames in self._by_position(sound[k])]
        pieces = []
        for number, frames in (visits[index] for index in spread_over(len(visits), wanted)):
            cycles = np.unique(self._cycle[frames])
            frames = frames[np.isin(self._cycle[frames], cycles[spread_over(cycles.size, SAMPLE_CYCLES)])]
            pieces.append(self._piece(number, self._states.sort(frames), rows, rows))
        return pieces

    def _span(self, maps: range) -> Times:
        return np.asarray(self._time[[self._maps[maps[0]][0], self._maps[maps[-1]][-1]]])

    def _kept(self, number: int) -> Indices:
        frames = self._maps[number]
        return frames[~np.isin(self._cycle[frames], self._cycle[self.lost])] if self.lost.size else frames

    def _by_position(self, number: int) -> list[Indices]:
        frames = self._kept(number)
        return groups(frames, self._scan[frames]) if frames.size else []

    def _mean_dark(self, number: int, exposure_s: float) -> Delayed:
        """Maps with the same darks share the work."""
        darks = self._corrections.darks
        chosen = darks.around(exposure_s, self._time[self._maps[number]])
        if (key := chosen.tobytes()) not in self._mean_darks:
            self._mean_darks[key] = delayed(partial(mean_dark, darks.frames[chosen], self._camera, self._response))()
        return self._mean_darks[key]

    def _piece(self, number: int, sorting: Sorting, rows: range, read: range) -> Piece:
        within, counts, frames = slice(read.start, read.stop), sorting.counts, self.run["frames"].variable
        band = delayed(
            Band(within, self._camera, self._response[within], self._corrections.nonlinearity), traverse=False
        )
        darks = [self._mean_dark(number, time) for time in sorting.exposures]
        size = int(np.clip(TASK_PIXELS // (frames.shape[1] * frames.shape[2]), 1, TASK_FRAMES))

        def summed(slot: int) -> Delayed:
            indices, parts = sorting.frames[sorting.slot == slot], sorting.part[sorting.slot == slot]
            dark = darks[sorting.exposure_of_slot[slot]]
            sums: list[Delayed] = [
                delayed(partial(_coadded, frames[indices[some]], parts[some], len(counts)))(band, dark)
                for some in split(range(indices.size), size)
            ]
            while len(sums) > 1:
                sums = [*map(delayed(operator.add), sums[::2], sums[1::2]), *sums[len(sums) // 2 * 2 :]]
            return sums[0]

        flags = np.bitwise_or.reduce(self._flags[sorting.frames])
        flags |= Flag.NO_DARK * (not all(map(self._corrections.darks.match, sorting.exposures)))
        stacking = partial(
            Coadded, dark_of=sorting.exposure_of_slot.tolist(), frames=counts.sum(axis=0).tolist(), flags=int(flags)
        )
        readings = delayed(stacking)(band, [summed(slot) for slot in range(counts.shape[1])], darks)
        columns = self._columns[self._positions.searchsorted(self._scan[sorting.frames[0]])]
        scheme, when = self._states.scheme(sorting), seconds(self._time[sorting.frames])
        return Piece(number, rows, read, columns, np.arange(columns.size), scheme, readings, when)


def _coadded(frames: xr.Variable, parts: Indices, part_count: int, band: Band, dark: Dark) -> Sums:
    return band.coadd(frames, parts, part_count, dark)
