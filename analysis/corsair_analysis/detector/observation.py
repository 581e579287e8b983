"""Recorded runs as an `Observation`: the corrections that serve each map, and the Dask tasks that co-add its frames."""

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
from ..readings import Flag, Piece, Spectrum, split, spread_over, widened
from ..runs.columns import NO_FRAMES, flagged, seconds, settings
from ..runs.flight import Paths
from ..runs.opening import FrameSelection, frame_difference, open_frames, other_detector, without_damage
from ..runs.periods import Period, Times
from ..runs.quicklook import binned_rows, binning_notes, frame_weights, row_offsets, slit_span
from ..storage import StrPath
from . import thresholds
from .coadd import CoaddedRows, DetectorRows, FrameSums, coadd
from .cycles import FrameGrouping, ModulationStates, frames_of_maps, groups, time_axes
from .dark import DarkLibrary, MeanDark, mean_dark
from .flat import DiscFrames, UnusableDisc, pixel_response
from .geometry import Readout, saturated_somewhere


@dataclass(frozen=True)
class Corrections:
    """All that a run's frames are corrected with.

    Attributes
    ----------
    darks
        The dark frames for the sky.
    response
        The pixels' response (row, beam, slit, wavelength) from the user's flat field and bad-pixel mask.
    flat_is_given
        Whether the user gave a flat field. If so, the disc frames only add bad pixels to it.
    nonlinearity
        The a, per electron, of reading = signal (1 + a signal). It is None for a linear detector.
    disc
        Frames of the Sun's disc, if there are any. They give a flat field, and the spectrum of the scattered light.
    disc_darks
        The darks of the disc frames' own run, if it has all that they need. Otherwise `darks` serve them too.
    """

    darks: DarkLibrary
    response: Array
    flat_is_given: bool
    nonlinearity: float | None
    disc: DiscFrames | None = None
    disc_darks: DarkLibrary | None = None

    def are_sealed(self, run: xr.Dataset) -> bool:
        """Whether these frames and those of `run` are all as the daemon stored them, and so can never change."""
        runs = [run, self.darks.run, *([self.disc.run] if self.disc else [])]
        return all(source["sealed"] for each in runs for source in each.attrs["sources"])

    def without(self, run: xr.Dataset, lost: Indices) -> "Corrections":
        """Return these corrections without the `lost` frames of `run`. Frames from other runs are unaffected."""

        def kept(darks: DarkLibrary) -> DarkLibrary:
            return DarkLibrary(run, lost) if darks.run is run else darks

        disc = DiscFrames(run, lost) if self.disc and self.disc.run is run else self.disc
        return replace(self, darks=kept(self.darks), disc=disc, disc_darks=self.disc_darks and kept(self.disc_darks))

    def dark_frames(self, exposures: Array, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Return the darks that serve frames of these exposure times and times, as pairs of a run and its frames."""
        return [(self.darks.run, self.darks.around(seconds, times)) for seconds in np.unique(exposures)]

    def disc_frames(self, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Return the disc frames that serve these times, and their darks, as pairs of a run and its frames."""
        if self.disc is None:
            return []
        frames, darks = self.disc.around(times), self.disc_darks or self.darks
        return [(self.disc.run, frames), *((darks.run, chosen) for chosen in self.disc.darks(frames, darks))]

    def from_disc(self, readout: Readout, times: Times) -> tuple[Array, tuple[Spectrum, ...]]:
        """Return the pixels' response at these times, and the disc's spectrum in each beam.

        Without disc frames, those are the user's response and an empty tuple.
        """
        frames = self.disc.around(times) if self.disc else NO_FRAMES
        if self.disc is None or not frames.size:
            return self.response, ()
        seen, measured = self.disc.read(
            frames, readout, self.disc_darks or self.darks, self.nonlinearity, self.response
        )
        return self.response * (np.where(np.isnan(measured), np.nan, 1) if self.flat_is_given else measured), seen


def gather_corrections(
    run: xr.Dataset,
    readout: Readout,
    nonlinearity: float | None,
    dark: StrPath | None,
    disc_runs: Sequence[StrPath],
    flat: StrPath | ArrayLike | None,
    bad_pixels: StrPath | ArrayLike | None,
) -> Corrections:
    """Collect the corrections for a run.

    Darks and disc frames come from the run itself, unless `dark` or `disc_runs` name other runs. Any notes of damage in
    those are added to the notes of `run`.
    """
    darks = DarkLibrary(run if dark is None else _open_for_corrections(dark, run, "dark"))
    response = pixel_response(flat, bad_pixels, run)[:, readout.columns]
    corrections = Corrections(darks, response, flat is not None, nonlinearity)

    disc_run = _open_for_corrections(disc_runs, run, "disc") if disc_runs else run
    if not (frames := np.flatnonzero(flagged(disc_run, "disc"))).size:
        if disc_runs:
            raise InputError(f'{disc_runs[0]} has no disc frames. Record some with a step of kind = "disc".')
        return corrections
    if not any(np.array_equal(readout.columns, other.columns) for other in Readout.all_of(disc_run)):
        raise InputError("The background was taken with another [geometry]. Give disc frames of the same.")
    disc, its_darks = DiscFrames(disc_run), DarkLibrary(disc_run)
    return replace(
        corrections, disc=disc, disc_darks=its_darks if all(map(its_darks.match, disc.exposures(frames))) else None
    )


def _open_for_corrections(paths: Paths, run: xr.Dataset, kind: str) -> xr.Dataset:
    """Open other runs for their frames of one `kind` and their darks, and check that their detector is that
    of `run`.
    """
    other = open_frames(paths, FrameSelection(partial(flagged, meaning=kind), frame_difference))
    if binned_rows(other.attrs) != binned_rows(run.attrs):
        raise InputError(
            f"The {kind} frames are not binned as the sky's are. Give quick-looks for both, or raw frames."
        )
    if other_detector(other.attrs, run.attrs) or other["frames"].shape[1:] != run["frames"].shape[1:]:
        name = other.attrs["sources"][0]["file"]
        raise InputError(f"{name} was taken with other [detector] settings. Give {kind} frames of the same settings.")
    other = without_damage(other, flagged(other, kind) | flagged(other, "dark"))
    run.attrs["notes"] = list(dict.fromkeys([*run.attrs["notes"], *other.attrs["notes"]]))
    return other


class Recording:
    """The sky frames of some runs in one spectral window, as an `Observation` of one map or one for each `cadence_s`.

    Attributes
    ----------
    lost
        The frames whose pixels have been found to be damaged. The whole cycle of such a frame is left out.
    """

    def __init__(
        self, run: xr.Dataset, readout: Readout, corrections: Corrections, cadence_s: float | None, period: Period
    ) -> None:
        self.run, self.lost = run, NO_FRAMES
        self.seen: tuple[Spectrum, ...] = ()
        self.notes: list[str] = []
        self.rolling_readout_s = float(settings(run, "detector").get("rolling_readout_s") or 0.0)
        self.slit_span, self._weights = slit_span(run), frame_weights(run)
        self.last_beam_nm = readout.beams[-1].wavelength_nm
        self._readout, self._corrections, self._response = readout, corrections, corrections.response
        self._states = ModulationStates(run, readout, nonlinear=corrections.nonlinearity is not None)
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
            "notes": run.attrs["notes"] + binning_notes(run) + notes,
            "pointing": settings(run, "pointing") | settings(run, "pointing", "plan"),
            "medium": geometry.get("medium", "air"),
            "instrument": run.attrs["bench"].get("name", ""),
        }
        self.layout = xr.Dataset(coords=self.coords(), attrs=self._attrs)

    def _sky_axes(self, geometry: dict[str, Any]) -> tuple[Indices, dict[str, Any]]:
        """Return the map's column for each (scan position, slit), and the coordinates that the bench file defines.

        Columns are sorted by x = slit_x_arcsec + scan_deg × scan_arcsec_per_deg where those are known, and otherwise by
        slit and then by scan position.
        """
        rows, _, slits, _ = self._response.shape
        positions = self._positions
        coords: dict[str, Any] = {
            "y": np.arange(rows),
            "x": np.arange(slits * positions.size),
            "wavelength_nm": ("wavelength", self._readout.wavelength_nm),
        }
        order = coords["x"].reshape(slits, -1).T
        slit_x = geometry.get("slit_x_arcsec") or [0.0]
        scale = geometry.get("scan_arcsec_per_deg", 0.0)
        if len(slit_x) == slits and (scale or positions.size == 1):
            order = np.add.outer(positions * scale, slit_x)
            coords["x_arcsec"] = ("x", np.sort(order, axis=None))
        if geometry.get("row_arcsec"):
            coords["y_arcsec"] = ("y", row_offsets(self.run) / binned_rows(self.run.attrs) * geometry["row_arcsec"])
        return order.argsort(axis=None, kind="stable").argsort().reshape(order.shape), coords

    def coords(self) -> xr.Coordinates:
        """Return the coordinates of the products. Their times and exposures count only the frames that are not lost."""
        kept = [self._kept(number) for number in range(len(self._maps))]
        axes = xr.Dataset(coords=self._sky_coords | time_axes(self.run, self._maps, kept))
        return (axes if self._is_series else axes.squeeze("time")).coords

    def lacking_darks(self) -> Array:
        """Return the exposure times of the sky for which there are no darks, in seconds."""
        exposures = np.unique(self._exposure[np.concatenate(self._maps)])
        return np.array([time for time in exposures if not self._corrections.darks.match(time)])

    def times(self, maps: range) -> Times:
        """Return the times at which the frames of some maps began."""
        return np.asarray(self._time[np.concatenate(self._maps[maps.start : maps.stop])])

    def sources(self, maps: range, epoch: range) -> list[tuple[xr.Dataset, Indices]]:
        """Return all the frames that go into some maps, as pairs of a run and its frames.

        Those are their sky frames and darks, and the disc frames of the `epoch`, the range of maps that share them.
        """
        found = self._corrections.disc_frames(self._span(epoch))
        for frames in self._maps[maps.start : maps.stop]:
            found += [(self.run, frames), *self._corrections.dark_frames(self._exposure[frames], self._time[frames])]
        return found

    def without(self, lost: Indices) -> Self:
        """Return a copy of this observation in which these frames are lost too."""
        changed = copy.copy(self)
        changed.lost, changed._mean_darks = np.union1d(self.lost, lost), {}
        changed._corrections = self._corrections.without(self.run, changed.lost)
        return changed

    def during(self, maps: range) -> Self:
        """Return a copy with the flat field and the background from the disc frames that serve these maps."""
        changed = copy.copy(self)
        try:
            changed._response, changed.seen = self._corrections.from_disc(self._readout, self._span(maps))
        except UnusableDisc as error:
            changed.notes = [f"{error} The maps were made without its flat field and its spectrum of the sky."]
        changed._mean_darks = {}
        return changed

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        """Yield a piece for each scan position of each map, or several if its sums would take too much memory."""
        for number in maps:
            for frames in self._by_position(number):
                grouping = self._states.group(frames)
                for part in split(
                    rows,
                    max(
                        1,
                        thresholds.BAND_VALUES
                        // (grouping.shares.shape[1] * grouping.state_of_group.size * self._readout.columns.size),
                    ),
                ):
                    yield self._piece(number, grouping, part, widened(part, margin, len(self._response)))

    def sample(self, maps: range) -> list[Piece]:
        """Return pieces of a few scan positions, spread over these maps, each made from a few of its turns."""
        rows, slits = range(len(self._response)), self._columns.shape[1]
        wanted = int(np.clip(thresholds.SAMPLE_PIXELS // (len(rows) * slits), 1, thresholds.MAX_SAMPLE_POSITIONS))
        sound = [number for number in maps if self._kept(number).size]
        visits = [(sound[k], frames) for k in spread_over(len(sound), wanted) for frames in self._by_position(sound[k])]
        pieces = []
        for number, frames in (visits[index] for index in spread_over(len(visits), wanted)):
            turn = self._states.group(frames).turn
            frames = frames[np.isin(turn, spread_over(turn.max() + 1, thresholds.MAX_SAMPLE_TURNS))]
            pieces.append(self._piece(number, self._states.group(frames), rows, rows))
        return pieces

    def _span(self, maps: range) -> Times:
        """Return the times of the first and the last frame of some maps."""
        return np.asarray(self._time[[self._maps[maps[0]][0], self._maps[maps[-1]][-1]]])

    def _kept(self, number: int) -> Indices:
        """Return the frames of one map, without the cycles that have lost a frame."""
        frames = self._maps[number]
        return frames[~np.isin(self._cycle[frames], self._cycle[self.lost])] if self.lost.size else frames

    def _by_position(self, number: int) -> list[Indices]:
        """Return the kept frames of one map, as one list for each scan position."""
        frames = self._kept(number)
        return groups(frames, self._scan[frames]) if frames.size else []

    def _mean_dark(self, number: int, exposure_s: float) -> Delayed:
        """Return the task that averages a map's darks of one exposure time. Maps with the same darks share one task."""
        darks = self._corrections.darks
        chosen = darks.around(exposure_s, self._time[self._maps[number]])
        if (key := chosen.tobytes()) not in self._mean_darks:
            task = partial(mean_dark, darks.frames[chosen], darks.weights[chosen], self._readout, self._response)
            self._mean_darks[key] = delayed(task)()
        return self._mean_darks[key]

    def _piece(self, number: int, grouping: FrameGrouping, rows: range, read: range) -> Piece:
        """Return the piece whose tasks co-add the rows `read` of some grouped frames of map `number`."""
        within, frames = slice(read.start, read.stop), self.run["frames"].variable
        counts = np.bincount(grouping.group, self._weights[grouping.frames])
        detector = delayed(
            DetectorRows(within, self._readout, self._response[within], self._corrections.nonlinearity), traverse=False
        )
        darks = [self._mean_dark(number, time) for time in grouping.exposures]
        size = int(np.clip(thresholds.TASK_PIXELS // (frames.shape[1] * frames.shape[2]), 1, thresholds.TASK_FRAMES))

        def summed(group: int) -> Delayed:
            """Co-add one group's frames in tasks of limited size, and add the tasks' sums in pairs."""
            indices, shares = grouping.frames[grouping.group == group], grouping.shares[grouping.group == group]
            dark = darks[grouping.exposure_of_group[group]]
            sums: list[Delayed] = [
                delayed(partial(_coadd_task, frames[indices[some]], shares[some], self._weights[indices[some]]))(
                    detector, dark
                )
                for some in split(range(indices.size), size)
            ]
            while len(sums) > 1:
                sums = [*map(delayed(operator.add), sums[::2], sums[1::2]), *sums[len(sums) // 2 * 2 :]]
            return sums[0]

        flags = np.bitwise_or.reduce(self._flags[grouping.frames])
        flags |= Flag.NO_DARK * (not all(map(self._corrections.darks.match, grouping.exposures)))
        gather = partial(
            CoaddedRows,
            dark_of_group=grouping.exposure_of_group.tolist(),
            frame_counts=counts.tolist(),
            flags=int(flags),
        )
        readings = delayed(gather)(detector, [summed(group) for group in range(counts.size)], darks)
        columns = self._columns[self._positions.searchsorted(self._scan[grouping.frames[0]])]
        scheme, when = self._states.scheme(grouping), seconds(self._time[grouping.frames])
        return Piece(number, rows, read, columns, np.arange(columns.size), scheme, readings, when)


def _coadd_task(
    frames: xr.Variable, shares: Array, weights: Array, detector: DetectorRows, dark: MeanDark
) -> FrameSums:
    """Call `coadd`. The lazy frames come first so that `partial` can hide them from Dask, which would read them."""
    return coadd(detector, frames, dark, shares, weights)
