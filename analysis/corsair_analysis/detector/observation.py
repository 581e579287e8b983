"""What a run's frames are corrected with: darks, flat field and non-linearity; and the disc, which tells the sky."""

import copy
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import SAMPLE_PIXELS, Flag, Piece, Spectrum, split, spread_over, widened
from ..runs.columns import NO_FRAMES, flagged, seconds, settings
from ..runs.flight import Paths
from ..runs.opening import FrameSelection, frame_difference, open_frames, other_detector, without_damage
from ..runs.periods import Period, Times
from ..storage import StrPath
from .coadd import Band, Coadded, Sums
from .cycles import Sorting, States, frames_of_maps, groups, time_axes
from .dark import Dark, Darks, mean_dark
from .flat import Disc, pixel_response
from .geometry import Readout, saturated_somewhere


@dataclass(frozen=True)
class Corrections:
    """`response` (row, beam, slit, wavelength) is what the user gave. A flat in it outranks the disc's."""

    darks: Darks
    response: Array
    flat_is_given: bool
    nonlinearity: float | None
    disc: Disc | None = None
    disc_darks: Darks | None = None
    """Where they are not the sky's."""

    def are_sealed(self, run: xr.Dataset) -> bool:
        """Whether these frames and those of `run` are all as the daemon stored them, and so can never change."""
        runs = [run, self.darks.run, *([self.disc.run] if self.disc else [])]
        return all(source["sealed"] for each in runs for source in each.attrs["sources"])

    def without(self, run: xr.Dataset, lost: Indices) -> "Corrections":
        """Less some frames of `run`."""

        def kept(darks: Darks) -> Darks:
            return Darks(run, lost) if darks.run is run else darks

        disc = Disc(run, lost) if self.disc and self.disc.run is run else self.disc
        return replace(self, darks=kept(self.darks), disc=disc, disc_darks=self.disc_darks and kept(self.disc_darks))

    def dark_frames(self, exposures: Array, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Those that serve frames of these exposures and times, with their run."""
        return [(self.darks.run, self.darks.around(seconds, times)) for seconds in np.unique(exposures)]

    def disc_frames(self, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Those that serve these times, and their darks, each with its run."""
        if self.disc is None:
            return []
        frames, darks = self.disc.around(times), self.disc_darks or self.darks
        return [(self.disc.run, frames), *((darks.run, chosen) for chosen in self.disc.darks(frames, darks))]

    def from_disc(self, camera: Readout, times: Times) -> tuple[Array, tuple[Spectrum, ...]]:
        """The pixels' response at these times, and the background in each beam."""
        frames = self.disc.around(times) if self.disc else NO_FRAMES
        if self.disc is None or not frames.size:
            return self.response, ()
        seen, measured = self.disc.read(frames, camera, self.disc_darks or self.darks, self.nonlinearity, self.response)
        return self.response * (np.where(np.isnan(measured), np.nan, 1) if self.flat_is_given else measured), seen


def gather_corrections(
    run: xr.Dataset,
    camera: Readout,
    nonlinearity: float | None,
    dark: StrPath | None,
    disc_runs: Sequence[StrPath],
    flat: StrPath | ArrayLike | None,
    bad_pixels: StrPath | ArrayLike | None,
) -> Corrections:
    """From the run itself, unless others are named. What is amiss in those joins the run's notes."""
    darks = Darks(run if dark is None else _lending(dark, run, "dark"))
    response = pixel_response(flat, bad_pixels, run["frames"].shape[1:])[:, camera.columns]
    corrections = Corrections(darks, response, flat is not None, nonlinearity)

    disc_run = _lending(disc_runs, run, "disc") if disc_runs else run
    if not (frames := np.flatnonzero(flagged(disc_run, "disc"))).size:
        if disc_runs:
            raise InputError(f'{disc_runs[0]} has no disc frames. Record some with a step of kind = "disc".')
        return corrections
    if not any(np.array_equal(camera.columns, other.columns) for other in Readout.all_of(disc_run)):
        raise InputError("The background was taken with another [geometry]. Give disc frames of the same.")
    disc, its_darks = Disc(disc_run), Darks(disc_run)
    return replace(
        corrections, disc=disc, disc_darks=its_darks if all(map(its_darks.match, disc.exposures(frames))) else None
    )


def _lending(paths: Paths, run: xr.Dataset, kind: str) -> xr.Dataset:
    """Other runs, for their frames of one kind and their darks."""
    other = open_frames(paths, FrameSelection(partial(flagged, meaning=kind), frame_difference))
    if other_detector(other.attrs, run.attrs) or other["frames"].shape[1:] != run["frames"].shape[1:]:
        name = other.attrs["sources"][0]["file"]
        raise InputError(f"{name} was taken with other [detector] settings. Give {kind} frames of the same settings.")
    other = without_damage(other, flagged(other, kind) | flagged(other, "dark"))
    run.attrs["notes"] = list(dict.fromkeys([*run.attrs["notes"], *other.attrs["notes"]]))
    return other


TASK_FRAMES, TASK_PIXELS = 512, 2**27  # the most that one task co-adds
BAND_VALUES = 2**25  # sums × pixels in one piece; each further piece reads the frames again
SAMPLE_POSITIONS, SAMPLE_CYCLES = 16, 8


class Recording:
    """The sky frames of some runs in one spectral window, to be co-added into one map or one for each `cadence_s`.

    `lost` are the frames whose pixels have been found to be damaged. Each costs its cycle.
    """

    def __init__(
        self, run: xr.Dataset, camera: Readout, corrections: Corrections, cadence_s: float | None, period: Period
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
