"""The runs among some paths, in the order in which they were taken, and what is missing between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..outputs import StrPath, paths_among
from .metadata import METADATA, DamagedRun
from .parts import Part, is_run, open_part

Paths = StrPath | Sequence[StrPath]

_MOST_NAMED = 6


@dataclass(frozen=True)
class Flight:
    """Runs in order, and those that are too damaged to open, each with the reason."""

    parts: list[Part]
    unreadable: dict[Path, str]

    @property
    def plans(self) -> list[list[Part]]:
        return [list(parts) for _, parts in groupby(self.parts, lambda part: part.name)]

    def missing(self) -> Iterator[tuple[Part, Part, range]]:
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
    newest: dict[tuple[str, int], Part] = {}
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
            began.setdefault(name, part.believed["time_utc"].values[0])
    never = np.datetime64("2262-01-01", "ns")
    order = sorted(newest, key=lambda key: (began.get(key[0], never), key))
    return Flight([newest[key] for key in order], unreadable)


def some_of(names: Sequence[str]) -> str:
    """A list that stays short."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
