"""Joining runs into one dataset, in order, if they were taken with the same set-up.

Frames whose columns are damaged are left out at once. Damaged pixels are found only when they are read.
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Indices
from ..storage import nested_item
from .columns import NO_FRAMES
from .flight import Flight, Paths, read_flight, some_of
from .format import FLAG_ATTRIBUTES
from .periods import ALWAYS, Period, iso_utc
from .quicklook import binned_rows
from .run import RunPart, part_of
from .shards import Shards, lazy_frames

_ANGLE_KEYS = ("zero_deg", "direction", "fixed_deg")


def _differ(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Whether two tables of settings differ in a key that both have. Later releases store more keys, at defaults."""
    first, second = first or {}, second or {}
    return any((first[key] or None) != (second[key] or None) for key in first.keys() & second.keys())


def other_detector(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Given the attributes of two runs, tell whether their detectors' settings differ, so that they cannot
    share darks.
    """
    return any(
        _differ(nested_item(first, file, "detector"), nested_item(second, file, "detector"))
        for file in ("bench", "devices")
    )


def _pointing(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's ``[pointing]``, in which the keys of its plan override those of its bench."""
    tables = (nested_item(attrs, file, "pointing") or {} for file in ("bench", "plan"))
    return {key: value for table in tables for key, value in table.items() if value is not None}


def _zeros(attrs: Mapping[str, Any], stages: tuple[str, ...]) -> list[Any]:
    """Return the settings that define the angles of some stages: their zeros, directions and fixed angles."""
    return [nested_item(attrs, "bench", "stages", stage, key) for stage in stages for key in _ANGLE_KEYS]


def frame_difference(first: RunPart, second: RunPart) -> str | None:
    """Name the table of the bench file by which two runs' pixels mean different things, or return None."""
    ours, theirs = first.columns.attrs, second.columns.attrs
    if binned_rows(ours) != binned_rows(theirs):
        return "[daemon] quicklook_rows"
    if (first.shape, first.dtype) != (second.shape, second.dtype) or other_detector(ours, theirs):
        return "[detector]"
    return (
        "[geometry]"
        if _differ(nested_item(ours, "bench", "geometry"), nested_item(theirs, "bench", "geometry"))
        else None
    )


def sky_difference(first: RunPart, second: RunPart) -> str | None:
    """Name the table of settings that keeps two runs' sky frames out of one map, or return None if there is none."""
    ours, theirs, stages = first.columns.attrs, second.columns.attrs, ("pol_wp", "pol_lp", "scan")
    if _zeros(ours, stages) != _zeros(theirs, stages):
        return "[stages]"
    return frame_difference(first, second) or ("[pointing]" if _pointing(ours) != _pointing(theirs) else None)


def lamp_difference(first: RunPart, second: RunPart) -> str | None:
    """Name the table of settings that keeps two runs' lamp frames out of one fit, or return None if there is none."""
    ours, theirs, stages = first.columns.attrs, second.columns.attrs, ("cu_lp", "cu_wp", "pol_wp", "pol_lp")
    return "[stages]" if _zeros(ours, stages) != _zeros(theirs, stages) else frame_difference(first, second)


FrameName = tuple[str, int]
"""A frame's lasting name: the name of its run's folder, and its step in the plan."""


class FrameSelection(NamedTuple):
    """The frames that a task needs, and the settings that must be the same for all of them.

    Attributes
    ----------
    frames
        A function that returns the mask of those frames, given a run's columns.
    difference
        A function that names the settings in which two runs differ too much, such as `sky_difference`.
    period
        When the frames must have been taken.
    plans
        The names of the plans that they must belong to, or None for any.
    """

    frames: Callable[[xr.Dataset], NDArray[np.bool_]]
    difference: Callable[[RunPart, RunPart], str | None]
    period: Period = ALWAYS
    plans: Container[str] | None = None

    def times(self, part: RunPart) -> NDArray[np.datetime64]:
        """Return the times of the selected frames of one run."""
        return np.asarray(part.intact_columns["time_utc"].values[self.mask(part)])

    def mask(self, part: RunPart) -> NDArray[np.bool_]:
        """Return a mask of the selected frames among the `intact_columns` of one run."""
        columns, is_wanted = part.intact_columns, self.plans is None or part.name in self.plans
        return self.frames(columns) & self.period.holds(columns["time_utc"].values) & is_wanted


EVERY_FRAME = FrameSelection(lambda columns: np.ones(columns.sizes["frame"], dtype=bool), frame_difference)


def open_run(path: Paths) -> xr.Dataset:
    """Open a recorded run, finished or still growing, or several as one. Frames are read only when they are used.

    Parameters
    ----------
    path
        A run's ``.zarr`` folder, a folder of runs, or a list of either.

    Returns
    -------
    xarray.Dataset
        ``frames(frame, row, column)`` in raw counts, with times, angles and flags for each frame. Frames whose
        columns are damaged are left out, and ``attrs["notes"]`` says so. Reading damaged pixels raises `InputError`:
        ``intact`` marks the sound ones. ``source`` gives each frame's place in ``attrs["sources"]``. Of raw frames
        and quick-looks, only the kind that holds more frames is opened. For quick-looks, ``coadded`` is the number of
        raw frames in each.

    Raises
    ------
    InputError
        If `path` holds no run that can be read, or its runs differ in their detector or geometry.

    Examples
    --------
    Any dataset in the run format can be opened. This one has two frames of 3 × 4 pixels, and the first is a dark:

    >>> stored = xr.Dataset(
    ...     {
    ...         "frames": (("frame", "row", "column"), np.full((2, 3, 4), 100, "uint16")),
    ...         "time_utc": ("frame", np.array(["2030-01-31T12:00:00", "2030-01-31T12:00:01"], "datetime64[ns]")),
    ...         "flags": ("frame", [1, 0]),
    ...     },
    ...     attrs={"format": "corsair-run", "format_version": 2},
    ... )
    >>> _ = stored.to_zarr("run.zarr", consolidated=False)
    >>> run = open_run("run.zarr")
    >>> darks = run["frames"][run["intact"] & (run["flags"] & 1 == 1)]
    >>> darks.shape, float(darks.mean())
    ((1, 3, 4), 100.0)
    """
    return open_frames(path, EVERY_FRAME)


def open_frames(source: Paths | xr.Dataset, wanted: FrameSelection) -> xr.Dataset:
    """Join the runs that hold the `wanted` frames, with all others whose darks and disc frames can serve them.

    Runs whose wanted frames were taken with different set-ups are refused.
    """
    if isinstance(source, xr.Dataset):
        is_ours = "sources" in source.attrs and {"source", "intact"} <= source.variables.keys()
        return source.copy() if is_ours else _joined([part := part_of(source)], part, [])
    flight = read_flight(source, wanted.mask)
    holding = [part for part in flight.parts if wanted.times(part).size] or flight.parts[:1]
    first = holding[0]
    for part in holding:
        if difference := wanted.difference(first, part):
            raise InputError(
                f"From {part.path.name} on, at {iso_utc(wanted.times(part)[0])} UTC, {difference} is not what it was "
                f"in {first.path.name}. Take the runs before and after apart, by name or with --start and --end."
            )
    parts = [part for part in flight.parts if not frame_difference(first, part)]
    run = _joined(parts, first, _loss_notes(flight, parts))
    run.encoding["source"] = [str(part.path) for part in (*flight.parts, *flight.set_aside)]  # for `check_output`
    return run


def _loss_notes(flight: Flight, parts: Sequence[RunPart]) -> list[str]:
    """Return the notes on all that is damaged, unreadable or missing, as far as that is known without reading
    pixels.
    """
    notes = flight.notes + [note for part in parts for note in part.notes]
    notes += [f"{path.name} was left out. {reason}" for path, reason in flight.unreadable.items()]
    if gaps := [f"{len(steps)} before {after.path.name}" for _, after, steps in flight.missing()]:
        notes.append(f"Frames are missing between the parts of a plan: {some_of(gaps)}.")
    if bad := [_named(part.path.name, frame) for part in parts for frame in np.flatnonzero(~part.sound).tolist()]:
        notes.append(f"Left out for damaged angles, times or flags: {some_of(bad)}.")
    return notes


def _named(file: str, frame: int) -> str:
    """Name a frame for a message, by its index in its own run."""
    return f"frame {frame} of {file}"


def names_of(run: xr.Dataset, frames: Indices) -> list[FrameName]:
    """Return names for some frames that stay valid when more runs join the flight, as their indices do not."""
    files = [run.attrs["sources"][number]["file"] for number in run["source"].values[frames]]
    return list(zip(files, run["step"].values[frames].tolist(), strict=True))


def frames_named(run: xr.Dataset, names: Iterable[FrameName]) -> Indices:
    """Return the indices of the frames that have these names from `names_of`. Names of absent frames are
    passed over.
    """
    numbers = {source["file"]: number for number, source in enumerate(run.attrs["sources"])}
    sources, steps, found = run["source"].values, run["step"].values, [NO_FRAMES]
    for file, step in {(file, step) for file, step in names if file in numbers}:
        first, last = sources.searchsorted([numbers[file], numbers[file] + 1])
        found.append(first + np.flatnonzero(steps[first:last] == step))
    return np.unique(np.concatenate(found))


def damage_note(run: xr.Dataset, frames: Indices) -> str:
    """Return the note that these frames were left out for damaged pixels. It names them as ``corsair verify`` does."""
    first = {source["file"]: source["first_step"] for source in run.attrs["sources"]}
    return f"Left out for damaged pixels: {some_of([_named(f, step - first[f]) for f, step in names_of(run, frames)])}."


def without_damage(run: xr.Dataset, needed: NDArray[np.bool_]) -> xr.Dataset:
    """Check the pixels of the `needed` frames, and leave out those that fail, with a note."""
    frames = np.flatnonzero(needed)
    if not (lost := frames[~run["intact"][frames].values]).size:
        return run
    return run.isel(frame=np.delete(np.arange(needed.size), lost)).assign_attrs(
        notes=[*run.attrs["notes"], damage_note(run, lost)]
    )


def _joined(parts: Sequence[RunPart], described: RunPart, notes: list[str]) -> xr.Dataset:
    """Concatenate runs into one dataset of their sound frames, with the attributes of the `described` run.

    A column that a run of an older version lacks is zero for its frames.
    """
    lengths = [part.sound.size for part in parts]
    variables = lazy_frames([part.frames for part in parts], lengths, described.shape, described.dtype)
    for name, model in {str(n): v for part in parts for n, v in part.columns.variables.items()}.items():
        each = [
            p.columns.variables[name].values if name in p.columns else np.zeros(p.sound.size, model.dtype)
            for p in parts
        ]
        variables[name] = xr.Variable("frame", np.concatenate(each), model.attrs)
    variables["source"] = xr.Variable("frame", np.repeat(np.arange(len(parts), dtype=np.int32), lengths))
    if len(parts) > 1:
        variables["flags"].attrs = dict(FLAG_ATTRIBUTES)
        variables["cycle"].values += np.repeat(_cycle_offsets(parts), lengths) * (variables["cycle"].values >= 0)

    sources: list[dict[str, Any]] = [
        {"file": p.path.name, "name": p.name, "first_step": p.steps.start, "sealed": isinstance(p.frames, Shards)}
        for p in parts
    ]
    run = xr.Dataset(variables, attrs=described.columns.attrs | {"sources": sources, "notes": notes})
    sound = np.concatenate([part.sound for part in parts])
    return run if sound.all() else run.isel(frame=sound)


def _cycle_offsets(parts: Sequence[RunPart]) -> list[int]:
    """Return what to add to each run's cycle numbers, so that no two cycles share one.

    Each plan counts from 0, and a part may repeat steps of the one before it. A part that simply continues its plan
    keeps the same offset, so that a cycle which spans two parts stays whole.
    """
    offsets, highest = [0], -1
    for before, after in pairwise(parts):
        highest = max(highest, offsets[-1] + int(before.intact_columns["cycle"].values.max(initial=-1)))
        goes_on = after.name == before.name and after.steps.start >= before.steps.stop
        offsets.append(offsets[-1] if goes_on else highest + 1)
    return offsets
