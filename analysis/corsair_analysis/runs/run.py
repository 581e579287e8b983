"""Opening one run: its checked columns, its attributes, and the source of its frames."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..storage import StrPath, check_format, nested_item, open_store, read_json
from .format import (
    CHECKSUM,
    FLAG_ATTRIBUTES,
    METADATA,
    NEWEST_VERSION,
    RECORDS,
    RUN_FORMAT,
    DamagedRun,
    intact_records,
    read_column,
    read_metadata,
)
from .quicklook import is_quicklook, with_quicklook_columns
from .shards import FrameSource, PlainFrames, Shards
from .thresholds import LAYOUT_TRIAL_FRAMES


@dataclass(frozen=True)
class RunPart:
    """One stored run. The daemon cuts a long plan into several runs, which are its numbered parts.

    Attributes
    ----------
    columns
        The angles, times and flags of every frame, damaged or not, with the run's attributes.
    sound
        A mask of the frames whose columns pass their checksum. It says nothing about their pixels.
    frames, shape, dtype
        Where the pixels are read from, the rows and columns of a frame, and the type of a pixel.
    notes
        What the user should be told about the state of this run.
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
        """The name of the plan that this run belongs to."""
        return str(self.columns.attrs.get("name") or self.path)

    @property
    def number(self) -> int:
        """Which part of its plan this run is, counted from 1."""
        return int(self.columns.attrs.get("part", 1))

    @property
    def steps(self) -> range:
        """The steps of the plan that this run holds, or that a quick-look condenses. Each raw frame is one step."""
        first = int(self.columns.attrs.get("first_step", 0))
        return range(
            first, self.columns.attrs["quicklook"]["end_step"] if self.is_quicklook else first + self.sound.size
        )

    @property
    def is_quicklook(self) -> bool:
        return is_quicklook(self.columns)

    @property
    def origin(self) -> tuple[str, int]:
        """The plan's name and the part's number of the run in which these photons were first stored."""
        name, number = self.columns.attrs["quicklook"]["of"] if self.is_quicklook else (self.name, self.number)
        return name, number

    @property
    def intact_columns(self) -> xr.Dataset:
        """The columns of only those frames whose columns pass their checksum."""
        return self.columns if self.sound.all() else self.columns.isel(frame=self.sound)


def is_run(path: StrPath) -> bool:
    """Whether `path` is a run, however damaged."""
    if Path(path, "frames").is_dir() and Path(path, CHECKSUM).is_dir():
        return True
    return bool(nested_item(read_json(Path(path, METADATA)), "attributes", "format") == RUN_FORMAT)


def open_part(path: Path) -> RunPart:
    """Open one run, as the daemon stored it or as other software has stored it again."""
    path = path.absolute()  # a cluster's workers have working folders of their own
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
    if others:  # the two copies of the metadata differ, and only the right one finds intact frames
        some = np.linspace(0, metadata.length - 1, min(metadata.length, LAYOUT_TRIAL_FRAMES)).astype(np.intp)
        shards = max(shards, *others, key=lambda each: each.read(some, None).sum())
    sound = intact_records(values, version, metadata.attributes.get("first_step", 0))
    notes = [f"The metadata of {path.name} are damaged, and were put right from what is sound in them."]
    return RunPart(
        path, with_quicklook_columns(columns), sound, shards, shards.shape, shards.dtype, notes * metadata.is_damaged
    )


def part_of(run: xr.Dataset, path: Path | None = None) -> RunPart:
    """Wrap a run that xarray has opened from `path`, and check its columns if it still has their checksums.

    A run without a path was handed over in memory. It may have been edited on purpose, and is not checked.
    """
    check_format(run, RUN_FORMAT, path or "The run", NEWEST_VERSION)
    columns = run[[name for name, variable in run.variables.items() if variable.dims == ("frame",)]].load()
    columns = with_quicklook_columns(columns)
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
