"""One run: its checked columns, its attributes, and the way to its frames."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..storage import StrPath, check_format, open_store
from .format import (
    CHECKSUM,
    FLAG_ATTRIBUTES,
    METADATA,
    NEWEST_VERSION,
    RECORDS,
    RUN_FORMAT,
    DamagedRun,
    intact_records,
    nested_item,
    read_column,
    read_json,
    read_metadata,
)
from .shards import FrameSource, PlainFrames, Shards


@dataclass(frozen=True)
class RunPart:
    """A run, which may be one part of a longer plan.

    Attributes
    ----------
    columns
        Of every frame, with the run's attributes.
    sound
        Which frames' columns can be believed.
    """

    path: Path
    columns: xr.Dataset
    sound: NDArray[np.bool_]
    frames: FrameSource
    shape: tuple[int, ...]
    dtype: str
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """That of its plan."""
        return str(self.columns.attrs.get("name") or self.path)

    @property
    def number(self) -> int:
        return int(self.columns.attrs.get("part", 1))

    @property
    def steps(self) -> range:
        first = int(self.columns.attrs.get("first_step", 0))
        return range(first, first + self.sound.size)

    @property
    def intact_columns(self) -> xr.Dataset:
        """The columns of the sound frames."""
        return self.columns if self.sound.all() else self.columns.isel(frame=self.sound)


def is_run(path: StrPath) -> bool:
    """Whether `path` is a run, however damaged."""
    if Path(path, "frames").is_dir() and Path(path, CHECKSUM).is_dir():
        return True
    return bool(nested_item(read_json(Path(path, METADATA)), "attributes", "format") == RUN_FORMAT)


def open_part(path: Path) -> RunPart:
    """Open one run, as the daemon stored it or as other software has stored it again."""
    path = path.absolute()  # workers of a cluster have folders of their own
    root = read_json(path / METADATA)
    described = nested_item(root, "consolidated_metadata", "metadata", "frames"), read_json(path / "frames" / METADATA)
    layouts = [Shards.described_by(path, copy) for copy in described if isinstance(copy, dict)]
    if not any(layouts):
        try:
            return part_of(open_store(path), path)
        except InputError as error:
            raise DamagedRun(str(error)) if is_run(path) and not root else error from None

    metadata = read_metadata(path)
    version = check_format(xr.Dataset(attrs=metadata.attributes), RUN_FORMAT, path, NEWEST_VERSION).format_version
    types = RECORDS[version] | {CHECKSUM: "<u4"}
    values = {name: read_column(path / name, dtype, range(metadata.length)) for name, dtype in types.items()}
    attrs = {name: dict(metadata.agreed(name).get("attributes", {})) for name in values}
    attrs["time_utc"] = {"long_name": "start of the exposure"}
    attrs["flags"] = attrs["flags"] or FLAG_ATTRIBUTES
    columns = xr.Dataset({name: ("frame", values[name], attrs[name]) for name in values}, attrs=metadata.attributes)

    shards, *others = dict.fromkeys(filter(None, layouts))
    if others:  # the two copies differ, and the right one finds the frames
        some = np.linspace(0, metadata.length - 1, min(metadata.length, 8)).astype(np.intp)
        shards = max(shards, *others, key=lambda each: each.read(some, None).sum())
    sound = intact_records(values, version, metadata.attributes.get("first_step", 0))
    notes = [f"The metadata of {path.name} are damaged, and were put right from what is sound in them."]
    return RunPart(path, columns, sound, shards, shards.shape, shards.dtype, notes * metadata.is_damaged)


def part_of(run: xr.Dataset, path: Path | None = None) -> RunPart:
    """A run that xarray has opened. One that is handed over in memory may have been edited, and is believed."""
    check_format(run, RUN_FORMAT, path or "The run", NEWEST_VERSION)
    columns = run[[name for name, variable in run.variables.items() if variable.dims == ("frame",)]].load()
    frames, version = run["frames"].variable, run.attrs["format_version"]
    sound, notes = np.ones(len(frames), dtype=bool), []
    if path and {CHECKSUM, *RECORDS[version]} <= columns.variables.keys():
        passes = intact_records({str(name): columns[name].values for name in columns.variables}, version, None)
        if passes.any():
            sound = passes
        elif passes.size:
            notes.append(f"{path.name} was rewritten by other software, so its angles and times cannot be checked.")
    return RunPart(
        path or Path("the run"), columns, sound, PlainFrames(frames), frames.shape[1:], frames.dtype.name, notes
    )
