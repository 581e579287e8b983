"""A recorded run as an observation: its geometry, and the tasks that co-add its frames."""

import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..optics import Array, Indices
from .camera import Camera, saturated_somewhere
from .coadding import Band
from .cycles import Moment, frames_of_maps, groups
from .darks import Darks, mean_dark
from .flags import Flag
from .observation import SAMPLE_PIXELS, Piece, split, spread_over, widened
from .opening import flagged, settings
from .sorting import Sorting, States

TASK_FRAMES, TASK_PIXELS = 512, 2**26  # the most that one task co-adds
BAND_VALUES = 2**25  # sums × pixels in one piece; each further piece reads the frames again
SAMPLE_POSITIONS, SAMPLE_CYCLES = 16, 8


class Recording:
    """The sky frames of a run in one spectral window, to be co-added into one map or one for each `cadence_s`.

    `response` is that of the window's pixels (row, beam, slit, wavelength).
    """

    def __init__(
        self,
        run: xr.Dataset,
        camera: Camera,
        darks: Darks,
        response: Array,
        nonlinearity: float | None,
        cadence_s: float | None,
        start: Moment | None,
        end: Moment | None,
    ) -> None:
        self._frames, self._camera, self._darks = run["frames"].variable, camera, darks
        self._response, self._nonlinearity = response, nonlinearity
        self._states = States(run, camera, nonlinear=nonlinearity is not None)
        self._time, self._exposure, self._cycle = (run[name].values for name in ("time_utc", "exposure_s", "cycle"))
        self._flags = Flag.INTERRUPTED * flagged(run, "interrupted")
        self._flags |= Flag.SATURATED * saturated_somewhere(run)
        self.last_beam_nm = camera.beams[-1].wavelength_nm

        self._maps, notes = frames_of_maps(run, cadence_s, start, end)
        frames = np.concatenate(self._maps)
        exposures = np.unique(self._exposure[frames])
        if unmatched := [f"{time:g} s" for time in exposures if not self._darks.match(time)]:
            notes.append(f"There are no darks of {', '.join(unmatched)}, so pixels are flagged. Give some with --dark.")

        self._scan = run["scan_deg"].values
        self._positions = np.unique(self._scan[frames])
        geometry = settings(run, "geometry")
        self._columns, sky = self._sky_axes(geometry)
        attrs = {
            "intensity_units": "electron / s",
            "notes": notes,
            "pointing": settings(run, "pointing") | settings(run, "pointing", "plan"),
            "medium": geometry.get("medium", "air"),
            "instrument": run.attrs["bench"].get("name", ""),
        }
        self.layout = xr.Dataset(coords=sky | self._time_axes(), attrs=attrs)
        if cadence_s is None:
            self.layout = self.layout.squeeze("time")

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

    def _time_axes(self) -> dict[str, Any]:
        ends = self._time + (self._exposure * 1e9).astype("timedelta64[ns]")
        start = np.array([self._time[frames].min() for frames in self._maps])
        end = np.array([ends[frames].max() for frames in self._maps])
        exposed = np.array([self._exposure[frames].sum() for frames in self._maps])
        positions = np.array([np.unique(self._scan[frames]).size for frames in self._maps])
        return {
            "time": start + (end - start) / 2,
            "time_start": ("time", start),
            "time_end": ("time", end),
            "exposure_s": ("time", exposed / positions),
            "exposing_share": ("time", exposed / ((end - start) / np.timedelta64(1, "s"))),
        }

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        averaged: dict[bytes, Delayed] = {}
        for number in maps:
            darks = self._mean_darks(number, averaged)
            for frames in self._by_position(number):
                sorting = self._states.sort(frames)
                for part in split(rows, max(1, BAND_VALUES // (sorting.counts.size * self._camera.columns.size))):
                    yield self._piece(number, sorting, part, widened(part, margin, len(self._response)), darks)

    def sample(self) -> list[Piece]:
        rows, slits = range(len(self._response)), self._columns.shape[1]
        wanted = int(np.clip(SAMPLE_PIXELS // (len(rows) * slits), 1, SAMPLE_POSITIONS))
        visits = [(n, frames) for n in spread_over(len(self._maps), wanted) for frames in self._by_position(n)]
        averaged: dict[bytes, Delayed] = {}
        pieces = []
        for number, frames in (visits[index] for index in spread_over(len(visits), wanted)):
            cycles = np.unique(self._cycle[frames])
            frames = frames[np.isin(self._cycle[frames], cycles[spread_over(cycles.size, SAMPLE_CYCLES)])]
            pieces.append(
                self._piece(number, self._states.sort(frames), rows, rows, self._mean_darks(number, averaged))
            )
        return pieces

    def _by_position(self, number: int) -> list[Indices]:
        return groups(self._maps[number], self._scan[self._maps[number]])

    def _mean_darks(self, number: int, averaged: dict[bytes, Delayed]) -> dict[float, Delayed]:
        """A map's dark for each exposure time. Through `averaged`, maps with the same darks share the work."""
        frames, darks = self._maps[number], {}
        time = self._time[frames]
        for exposure in np.unique(self._exposure[frames]):
            chosen = self._darks.around(exposure, time.min(), time.max())
            average = partial(mean_dark, self._darks.frames, self._camera, self._response, chosen)
            darks[exposure] = averaged.setdefault(chosen.tobytes(), delayed(average)())
        return darks

    def _piece(self, number: int, sorting: Sorting, rows: range, read: range, darks: dict[float, Delayed]) -> Piece:
        within, counts = slice(read.start, read.stop), sorting.counts
        response = self._response[within]
        band = Band(self._frames, within, self._camera, response, self._nonlinearity, sorting.exposure_of_slot)
        needed = [darks[time] for time in sorting.exposures]
        size = int(np.clip(TASK_PIXELS // self._frames[0].size, 1, TASK_FRAMES))

        def summed(part: int) -> Delayed:
            frames, slots = sorting.frames[sorting.part == part], sorting.slot[sorting.part == part]
            sums: list[Delayed] = [
                delayed(partial(band.coadd, frames[k], slots[k]))(needed) for k in split(range(frames.size), size)
            ]
            while len(sums) > 1:
                sums = [*map(delayed(operator.add), sums[::2], sums[1::2]), *sums[len(sums) // 2 * 2 :]]
            return sums[0]

        flags = np.bitwise_or.reduce(self._flags[sorting.frames])
        flags |= Flag.NO_DARK * (not all(map(self._darks.match, sorting.exposures)))
        stacking = partial(band.readings, counts=counts, flags=int(flags))
        readings = delayed(stacking)([summed(part) for part in range(len(counts))], needed)
        columns = self._columns[self._positions.searchsorted(self._scan[sorting.frames[0]])]
        return Piece(number, rows, read, columns, np.arange(columns.size), self._states.scheme(sorting), readings)
