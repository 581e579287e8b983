"""A flight: the runs among some paths, in the order in which they were taken, and the gaps in and between them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..storage import StrPath, paths_among
from .columns import exposure_ends, flagged, kinds_of
from .format import METADATA, DamagedRun
from .logbook import plans_in_order
from .periods import iso_utc
from .quicklook import coadded
from .run import RunPart, is_run, open_part
from .thresholds import CLOCK_STEP_S, MAX_NAMED, PAUSE_S

Paths = StrPath | Sequence[StrPath]
FrameMask = Callable[[RunPart], NDArray[np.bool_]]
"""A function that chooses among a run's `intact_columns`."""


@dataclass(frozen=True)
class Flight:
    """The runs of a flight in order, and the paths of those that are too damaged to open, each with the reason.

    The `parts` are all runs of raw frames, or all quick-looks. Those of the other kind hold the same photons, and are
    `set_aside`. The `notes` say what that choice means for the results.
    """

    parts: list[RunPart]
    unreadable: dict[Path, str]
    set_aside: list[RunPart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def plans(self) -> list[list[RunPart]]:
        """The runs, grouped by the plan of which they are parts."""
        return [list(parts) for _, parts in groupby(self.parts, lambda part: part.name)]

    def missing(self) -> Iterator[tuple[RunPart, RunPart, range]]:
        """Yield each pair of successive parts of a plan between which steps are missing, with those steps."""
        for parts in self.plans:
            for before, after in pairwise(parts):
                if steps := range(before.steps.stop, after.steps.start):
                    yield before, after, steps


def runs_in(folder: Path) -> list[Path]:
    """Return the runs directly inside a folder. A file, or a folder that is itself a Zarr store, holds none."""
    if not folder.is_dir() or (folder / METADATA).exists():
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and is_run(path))


def holds_runs(path: StrPath) -> bool:
    """Whether `path` is a run, or a folder that holds runs."""
    return is_run(path) or bool(runs_in(Path(path)))


def find_runs(paths: Paths) -> list[Path]:
    """Return the paths with each folder of runs replaced by its runs, and with each run named only once."""
    found: dict[Path, Path] = {}
    for path in paths_among(paths):
        runs = [path] if is_run(path) or (path / METADATA).exists() or not path.is_dir() else runs_in(path)
        if not runs:
            raise InputError(f"{path} is not a run, and holds none. Name a run's .zarr folder, or the folder above.")
        found |= {run.resolve(): run for run in runs}
    if not found:
        raise InputError("No run was given. Name a run, or a folder of runs.")
    return list(found.values())


def read_flight(paths: Paths, wanted: FrameMask | None = None) -> Flight:
    """Open runs and folders of runs, in order. Of two copies of a run, the one with more sound frames is used.

    Of raw frames and quick-looks, that kind is used which holds more of the `wanted` frames, or by default of all.
    """
    newest: dict[tuple[str, int], RunPart] = {}
    unreadable: dict[Path, str] = {}
    for path in find_runs(paths):
        try:
            part = open_part(path)
        except DamagedRun as error:
            unreadable[path] = str(error)
            continue
        other = newest.setdefault((part.name, part.number), part)
        newest[part.name, part.number] = max(other, part, key=lambda copy: copy.sound.sum())
    if not newest:
        raise DamagedRun(next(iter(unreadable.values())))

    return _of_one_kind(_in_order([newest[key] for key in sorted(newest)]), unreadable, wanted)


def _in_order(parts: list[RunPart]) -> list[RunPart]:
    """Put runs in the order of their plans, given them sorted by name and number. A quick-look goes with its plan."""
    # Within a plan the parts' numbers give the order, whatever the clock did.
    began: dict[str, np.datetime64] = {}
    for part in parts:
        if part.sound.any():
            began.setdefault(part.origin[0], part.intact_columns["time_utc"].values[0])
    never = np.datetime64("2262-01-01", "ns")
    plans = sorted({part.origin[0] for part in parts}, key=lambda name: (began.get(name, never), name))
    # Between plans, the logbook knows better than the clock. Those that it does not name keep their places.
    for folder in sorted({part.path.parent for part in parts}) if len(began) > 1 else ():
        logged = dict.fromkeys(name for name in plans_in_order(folder) if name in began)
        in_order = iter(logged)
        plans = [next(in_order) if name in logged else name for name in plans]
    place = {name: number for number, name in enumerate(plans)}
    return sorted(parts, key=lambda part: place[part.origin[0]])


def _of_one_kind(parts: list[RunPart], unreadable: dict[Path, str], wanted: FrameMask | None) -> Flight:
    """Choose between the raw frames and the quick-looks among some ordered runs, so that no photon counts twice."""
    raw, looks = [part for part in parts if not part.is_quicklook], list[RunPart]()
    for part in parts:
        # Quick-looks overlap if the daemon has lost both its record of them and the quick-looks themselves.
        overlaps = looks and looks[-1].origin == part.origin and part.steps.start < looks[-1].steps.stop
        if part.is_quicklook and not overlaps:
            looks.append(part)
    if not looks:
        return Flight(raw, unreadable)

    def count(runs: Sequence[RunPart]) -> int:
        """Return the number of wanted raw frames that some runs hold or condense."""
        return round(sum(coadded(run.intact_columns)[wanted(run) if wanted else slice(None)].sum() for run in runs))

    stored_until = {part.origin: part.steps.stop for part in raw}
    ahead = count([look for look in looks if stored_until.get(look.origin, 0) < look.steps.stop])
    in_raw, in_looks = count(raw), count(looks)
    if raw and (in_raw >= in_looks or (in_raw and not ahead)):
        note = f"Quick-looks of {ahead} frames that are not all here were left out. Give them alone to use them."
        return Flight(raw, unreadable, looks, [note] * bool(ahead))
    note = f"Quick-looks were used, which condense {in_looks} frames."
    return Flight(looks, unreadable, raw, [note + f" The {in_raw} raw frames here were left out." * bool(in_raw)])


def some_of(names: Sequence[str]) -> str:
    """Join names for a message. Only the first few are given, and the rest are counted."""
    more = len(names) - MAX_NAMED
    return ", ".join(names[:MAX_NAMED]) + (f" and {more} more" if more > 0 else "")


def listing(flight: Flight) -> dict[str, Any]:
    """Describe a flight's runs and gaps, as ``corsair runs --json`` prints them. No pixels are read."""
    unreadable = [{"path": str(path), "reason": reason} for path, reason in flight.unreadable.items()]
    runs = [_described(part) for part in (*flight.parts, *flight.set_aside)]
    return {
        "format_version": 1,
        "runs": runs,
        "gaps": [*missing_parts(flight), *_pauses(flight)],
        "unreadable": unreadable,
    }


def _described(part: RunPart) -> dict[str, Any]:
    """Return one run's entry in the listing: its times, its numbers of frames of each kind, and how it ended."""
    columns, attrs = part.intact_columns, part.columns.attrs
    has_frames = part.sound.any()
    return {
        "path": str(part.path),
        "name": attrs.get("name"),
        "part": part.number,
        "first_step": part.steps.start,
        "start": iso_utc(columns["time_utc"].values[0]) if has_frames else None,
        "end": iso_utc(exposure_ends(columns)[-1]) if has_frames else None,
        "frames": part.sound.size,
        **{kind: int(frames.sum()) for kind, frames in kinds_of(columns).items()},
        "saturated": int(flagged(columns, "saturated").sum()),
        "damaged_records": int((~part.sound).sum()),
        "ending": attrs.get("ending"),
        "quicklook": part.is_quicklook,
    }


def missing_parts(flight: Flight) -> Iterator[dict[str, Any]]:
    """Yield a gap wherever parts of a plan are missing: before its first run, between two, or after its last."""

    def gap(before: RunPart | None, after: RunPart | None, frames: int | None) -> dict[str, Any]:
        return {
            "kind": "missing",
            "after": before and before.path.name,
            "before": after and after.path.name,
            "frames": frames,
        }

    for first, *_ in flight.plans:
        if first.steps.start:
            yield gap(None, first, first.steps.start)
    yield from (gap(before, after, len(steps)) for before, after, steps in flight.missing())
    for *_, last in flight.plans:
        if last.columns.attrs.get("ending") == "continued":
            yield gap(last, None, None)


def _pauses(flight: Flight) -> Iterator[dict[str, Any]]:
    """Yield a gap for each long wait between two exposures, and for each place where the clock went back."""
    if flight.parts[0].is_quicklook:  # Its times are means, which show neither.
        return
    parts = [part.intact_columns for part in flight.parts]
    files = np.repeat([part.path.name for part in flight.parts], [part.sizes["frame"] for part in parts])
    starts = np.concatenate([part["time_utc"].values for part in parts])
    ends = np.concatenate([exposure_ends(part) for part in parts])
    waits = (starts[1:] - ends[:-1]) / np.timedelta64(1, "s")
    for frame in np.flatnonzero((waits > PAUSE_S) | (np.diff(starts) < -np.timedelta64(CLOCK_STEP_S, "s"))):
        yield {
            "kind": "pause" if waits[frame] > 0 else "clock",
            "after": str(files[frame]),
            "before": str(files[frame + 1]),
            "start": iso_utc(ends[frame]),
            "end": iso_utc(starts[frame + 1]),
            "seconds": round(float(waits[frame]), 3),
        }


def gap_in_words(gap: dict[str, Any]) -> str:
    """Describe one gap of the listing in a sentence, without its full stop."""
    after, before = gap["after"], gap["before"]
    if gap["kind"] == "missing":
        return f"{gap['frames']} frames are missing before {before}" if before else f"The part after {after} is missing"
    place = f"in {after}" if after == before else f"before {before}"
    if gap["kind"] == "clock":
        return f"The clock goes back from {gap['start']} to {gap['end']}, {place}"
    return f"No frames for {duration_in_words(gap['seconds'])} from {gap['start']}, {place}"


def duration_in_words(seconds: float) -> str:
    """Write a duration in seconds, minutes or hours, whichever suits its length."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
