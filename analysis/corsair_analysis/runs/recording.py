"""A recorded run as an observation: its geometry, and its frames co-added by scan position and state."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from ..errors import InputError
from ..optics import Array, Indices, half_turn
from .camera import Camera, saturated_somewhere
from .cycles import Moment, frames_of_maps, groups
from .darks import Darks, mean_dark
from .detector import Band, add_sums
from .flags import Flag
from .observation import PIECE_VALUES, Piece, Scheme, split
from .opening import flagged, readback, settings

MAX_STATES = 256
TASK_FRAMES, TASK_PIXELS = 512, 2**26  # the most that one task co-adds


class Recording:
    """The sky frames of a run, to be co-added into one map, or into one for each `cadence_s`."""

    def __init__(
        self,
        run: xr.Dataset,
        darks: Darks,
        response: Array,
        nonlinearity: float | None,
        cadence_s: float | None,
        start: Moment | None,
        end: Moment | None,
    ) -> None:
        self._frames, self._camera, self._darks = run["frames"].variable, Camera.of(run), darks
        self._response, self._nonlinearity = response[:, self._camera.columns], nonlinearity
        self._time, self._exposure = run["time_utc"].values, run["exposure_s"].values
        self._flags = Flag.INTERRUPTED * flagged(run, "interrupted")
        self._flags |= Flag.SATURATED * saturated_somewhere(run)
        elements = ("pol_wp", "pol_lp")
        commanded = np.array([run[f"{name}_deg"].values for name in elements]).round(6) % 180
        self._state = commanded[0] + 1j * commanded[1]
        # The optics look the same half a turn on, and a stage may have stopped there.
        error = np.array([readback(run, name) for name in elements]) - np.radians(commanded)
        self._angles = np.radians(commanded) + half_turn(error)

        self._maps, notes = frames_of_maps(run, cadence_s, start, end)
        frames = np.concatenate(self._maps)
        exposures = np.unique(self._exposure[frames])
        if unmatched := [f"{time:g} s" for time in exposures if not self._darks.match(time)]:
            notes.append(f"There are no darks of {', '.join(unmatched)}, so pixels are flagged. Give some with --dark.")

        self._scan = run["scan_deg"].values
        self._positions = np.unique(self._scan[frames])
        self._columns, sky = self._sky_axes(settings(run, "geometry"))
        pointing = settings(run, "pointing") | settings(run, "pointing", "plan")
        attrs = {"intensity_units": "electron / s", "notes": notes, "pointing": pointing}
        self.layout = xr.Dataset(coords=sky | self._time_axes(), attrs=attrs)
        if cadence_s is None:
            self.layout = self.layout.squeeze("time")

    def _sky_axes(self, geometry: dict[str, Any]) -> tuple[Indices, dict[str, Any]]:
        """The map's column for each (scan position, slit), and the coordinates that the bench defines."""
        rows, slits, positions = self._frames.shape[1], len(self._camera.columns), self._positions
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
        return {"time": start + (end - start) / 2, "time_start": ("time", start), "time_end": ("time", end)}

    def pieces(self, maps: range, rows: range) -> Iterator[Piece]:
        average = partial(mean_dark, self._darks.frames, self._camera, self._response)
        averaged: dict[bytes, Delayed] = {}  # so that maps with the same darks share the work
        for number in maps:
            frames, darks = self._maps[number], {}
            time = self._time[frames]
            for exposure in np.unique(self._exposure[frames]):
                chosen = self._darks.around(exposure, time.min(), time.max())
                darks[exposure] = averaged.setdefault(chosen.tobytes(), delayed(partial(average, chosen))())
            for group in groups(frames, self._scan[frames]):
                columns = self._columns[self._positions.searchsorted(self._scan[group[0]])]
                states = np.unique(self._state[group]).size
                for part in split(rows, max(1, 2 * PIECE_VALUES // (states * self._camera.columns.size))):
                    within = slice(part.start, part.stop)
                    band = Band(self._frames, within, self._camera, self._response[within], self._nonlinearity)
                    yield Piece(number, part, columns, *self._coadd(band, group, darks))

    def _coadd(self, band: Band, frames: Indices, darks: dict[float, Delayed]) -> tuple[Scheme, Delayed]:
        """The scheme of the frames of one scan position, and the tasks that add them up."""
        exposure = self._exposure[frames]
        commanded, state = np.unique(self._state[frames], return_inverse=True)
        if commanded.size > MAX_STATES:
            raise InputError(
                f"One map would hold {commanded.size} modulation states, and the limit is {MAX_STATES}. "
                "Cut the run into several maps with --cadence-s."
            )
        exposures, dark = np.unique(exposure, return_inverse=True)
        uses = np.zeros((commanded.size, exposures.size))
        np.add.at(uses, (state, dark), 1)

        total = uses @ exposures
        angles = np.array([np.bincount(state, exposure * angle) / total for angle in self._angles[:, frames]])
        moving = np.ptp([commanded.real, commanded.imag], axis=1, keepdims=True) > 0
        # The readings: each state's sum, each dark's error and, for a non-linear detector, each state's bend.
        each = np.eye(commanded.size)
        bends = each[:, : 0 if self._nonlinearity is None else None]
        scheme = Scheme(
            angles,
            jitter_share=moving * np.sqrt(uses @ exposures**2) / total,
            mixing=np.hstack([each, -uses, 0 * bends]) / total[:, None],
            nonlinear_mixing=np.hstack([0 * each, 0 * uses, bends]) / total[:, None],
        )

        needed = [darks[time] for time in exposures]
        size = int(np.clip(TASK_PIXELS // self._frames[0].size, 1, TASK_FRAMES))
        sums = [
            delayed(partial(band.coadd, frames[part], state[part], dark[part], commanded.size))(needed)
            for part in split(range(frames.size), size)
        ]
        while len(sums) > 1:
            sums = [delayed(add_sums)(*sums[start : start + 2]) for start in range(0, len(sums), 2)]
        flags = np.bitwise_or.reduce(self._flags[frames])
        flags |= Flag.NO_DARK * (not all(map(self._darks.match, exposures)))
        return scheme, delayed(partial(band.readings, uses=uses, flags=int(flags)))(sums[0], needed)
