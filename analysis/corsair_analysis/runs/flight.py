"""The runs among some paths, in the order in which they were taken, and what is missing between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..storage import StrPath, paths_among
from .columns import exposure_ends, kinds_of
from .format import METADATA, DamagedRun
from .periods import iso_utc
from .run import RunPart, is_run, open_part

Paths = StrPath | Sequence[StrPath]

_MOST_NAMED = 6


@dataclass(frozen=True)
class Flight:
    """Runs in order, and those that are too damaged to open, each with the reason."""

    parts: list[RunPart]
    unreadable: dict[Path, str]

    @property
    def plans(self) -> list[list[RunPart]]:
        return [list(parts) for _, parts in groupby(self.parts, lambda part: part.name)]

    def missing(self) -> Iterator[tuple[RunPart, RunPart, range]]:
        """The steps that lie between two parts of a plan, and are in neither."""
        for parts in self.plans:
            for before, after in pairwise(parts):
                if steps := range(before.steps.stop, after.steps.start):
                    yield before, after, steps


def runs_in(folder: Path) -> list[Path]:
    """The runs in a folder that is no Zarr store itself."""
    if not folder.is_dir() or (folder / METADATA).exists():
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and is_run(path))


def holds_runs(path: StrPath) -> bool:
    """Whether `path` is a run, or a folder with some."""
    return is_run(path) or bool(runs_in(Path(path)))


def find_runs(paths: Paths) -> list[Path]:
    """The paths, with each folder's runs in its place."""
    found: dict[Path, Path] = {}
    for path in paths_among(paths):
        runs = [path] if is_run(path) or (path / METADATA).exists() or not path.is_dir() else runs_in(path)
        if not runs:
            raise InputError(f"{path} is not a run, and holds none. Name a run's .zarr folder, or the folder above.")
        found |= {run.resolve(): run for run in runs}
    if not found:
        raise InputError("No run was given. Name a run, or a folder of runs.")
    return list(found.values())


def read_flight(paths: Paths) -> Flight:
    """Open runs and folders of runs. Of two copies of one run, the longer is taken."""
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

    # Within a plan the parts' numbers give the order, whatever the clock did.
    began: dict[str, np.datetime64] = {}
    for (name, _), part in sorted(newest.items()):
        if part.sound.any():
            began.setdefault(name, part.intact_columns["time_utc"].values[0])
    never = np.datetime64("2262-01-01", "ns")
    order = sorted(newest, key=lambda key: (began.get(key[0], never), key))
    return Flight([newest[key] for key in order], unreadable)


def some_of(names: Sequence[str]) -> str:
    """A list that stays short."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


PAUSE_S = 30.0  # the shortest wait between two exposures that is a gap


def listing(flight: Flight) -> dict[str, Any]:
    """As `corsair runs --json` prints it. It reads no pixels."""
    unreadable = [{"path": str(path), "reason": reason} for path, reason in flight.unreadable.items()]
    runs = [_described(part) for part in flight.parts]
    return {
        "format_version": 1,
        "runs": runs,
        "gaps": [*missing_parts(flight), *_pauses(flight)],
        "unreadable": unreadable,
    }


def _described(part: RunPart) -> dict[str, Any]:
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
        "damaged_records": int((~part.sound).sum()),
        "ending": attrs.get("ending"),
    }


def missing_parts(flight: Flight) -> Iterator[dict[str, Any]]:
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
    """Where no exposure was taken for a while, and where the clock went back."""
    parts = [part.intact_columns for part in flight.parts]
    files = np.repeat([part.path.name for part in flight.parts], [part.sizes["frame"] for part in parts])
    starts = np.concatenate([part["time_utc"].values for part in parts])
    ends = np.concatenate([exposure_ends(part) for part in parts])
    waits = (starts[1:] - ends[:-1]) / np.timedelta64(1, "s")
    for frame in np.flatnonzero((waits > PAUSE_S) | (np.diff(starts) < -np.timedelta64(1, "s"))):
        yield {
            "kind": "pause" if waits[frame] > 0 else "clock",
            "after": str(files[frame]),
            "before": str(files[frame + 1]),
            "start": iso_utc(ends[frame]),
            "end": iso_utc(starts[frame + 1]),
            "seconds": round(float(waits[frame]), 3),
        }


def gap_in_words(gap: dict[str, Any]) -> str:
    after, before = gap["after"], gap["before"]
    if gap["kind"] == "missing":
        return f"{gap['frames']} frames are missing before {before}" if before else f"The part after {after} is missing"
    place = f"in {after}" if after == before else f"before {before}"
    if gap["kind"] == "clock":
        return f"The clock goes back from {gap['start']} to {gap['end']}, {place}"
    return f"No frames for {duration_in_words(gap['seconds'])} from {gap['start']}, {place}"


def duration_in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
