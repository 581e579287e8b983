"""The detector of an imported run: the bench file's tables, and how the files' pixels become the run's counts."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from corsair_analysis.detector.thresholds import SATURATED_FRACTION
from corsair_analysis.errors import InputError
from corsair_daemon import RequestError
from corsair_daemon.config.bench import Geometry, Pointing
from corsair_daemon.config.toml import read_toml
from corsair_daemon.config.validation import NOT_BOOLEAN, StrictModel, validate
from corsair_daemon.thresholds import LONGEST_NAME
from corsair_hardware import DetectorSettings, SettingError

from .images import SourceFrame, check_size, read_channels

DRIVER = "files"
"""What an imported run records as its detector's driver."""

_USED_BY_ANALYSIS = {"electrons_per_count", "read_noise_e", "rolling_readout_s", "wavelength_nm"}

Region = str | tuple[slice, slice]


class ImportedBench(StrictModel):
    """A bench file as `corsair import` reads it. It need name no devices, and those that it names are passed over."""

    format: Annotated[Literal[1], NOT_BOOLEAN] = 1
    name: str = Field(default="imported", max_length=LONGEST_NAME)
    detector: DetectorSettings = DetectorSettings(driver=DRIVER)
    geometry: Geometry = Geometry()
    pointing: Pointing | None = None
    daemon: Any = None
    stages: Any = None
    emulator: Any = None

    @field_validator("detector", mode="before")
    @classmethod
    def _without_its_driver(cls, table: Any) -> Any:
        return table | {"driver": DRIVER} if isinstance(table, dict) else table

    @classmethod
    def read(cls, path: Path | None) -> "ImportedBench":
        """Read and check a bench file, or return the defaults if there is none."""
        try:
            return cls() if path is None else validate(cls, read_toml(path), path)
        except RequestError as error:
            raise InputError(str(error)) from None

    @property
    def saturation_count(self) -> float:
        """The value at which a channel saturates, as far as the file gives it or a pixel format."""
        detector, limit = self.detector, self.detector.saturation_count or math.inf
        if "pixel_format" in detector.model_fields_set:
            limit = min(limit, SATURATED_FRACTION * (2 ** int(re.findall(r"\d+", detector.pixel_format)[0]) - 1))
        return limit

    def as_recorded(self, counts: "CountReader") -> dict[str, Any]:
        """Return the run's attribute ``bench``."""
        try:
            geometry = self.geometry.as_recorded(counts.shape[1])
        except SettingError:
            raise InputError(
                f"The frames have {counts.shape[1]} columns, too few for [geometry]. Correct its slit_columns, which "
                "count from the first column of --region."
            ) from None
        detector = self.detector.model_dump(mode="json", include=_USED_BY_ANALYSIS)
        limit = counts.saturation_count if counts.saturation_count < math.inf else None
        return {
            "format": self.format,
            "name": self.name,
            "stages": {},
            "detector": {"driver": DRIVER, **detector, "saturation_count": limit},
            "geometry": geometry,
            "pointing": self.pointing and self.pointing.model_dump(exclude_none=True),
        }


@dataclass(frozen=True)
class CountReader:
    """Reads frames as the run stores them: cropped, with their colours summed, and in one type.

    Attributes
    ----------
    rows, columns
        The part of each image that is kept.
    dtype
        uint16 if that holds every frame exactly, and otherwise float64.
    colours, channel_limit
        The number of channels that are summed, and the value at which one of them saturates.
    """

    rows: slice
    columns: slice
    dtype: str
    colours: int
    channel_limit: float

    @classmethod
    def of(cls, frames: Sequence[SourceFrame], region: Region | None, saturation_count: float) -> "CountReader":
        """Return the reader for some frames, and refuse them unless they have one shape and one scale.

        Floats may go with integers, since a mean dark is often stored so.
        """
        first = next((frame for frame in frames if frame.full_scale < math.inf), frames[0])
        for frame in frames:
            if frame.shape != frames[0].shape:
                sizes = [" × ".join(map(str, each.shape)) for each in (frame, frames[0])]
                raise InputError(
                    f"{frame} has {sizes[0]} pixels, but {frames[0]} has {sizes[1]}. Leave one of them out, or choose "
                    "among a FITS file's images with --extension."
                )
            if frame.colours != first.colours or frame.full_scale not in (first.full_scale, math.inf):
                raise InputError(f"{frame} differs from {first} in its colours or its bits. Import them separately.")
        rows, columns = _region(region, first.shape)
        dtype = "uint16" if all(frame.fits_uint16 for frame in frames) else "float64"
        limit = min(saturation_count, SATURATED_FRACTION * first.full_scale)
        reader = cls(rows, columns, dtype, first.colours, limit)
        check_size(first.path, reader.shape, np.dtype(dtype).itemsize)
        return reader

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a stored frame."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def saturation_count(self) -> float:
        """The stored value from which a pixel counts as saturated."""
        return self.colours * self.channel_limit

    def read(self, frames: Sequence[SourceFrame]) -> Iterator[NDArray[Any]]:
        """Yield each frame's counts (row, column). A pixel with one saturated colour is raised to saturation."""
        for image in read_channels(frames):
            channels = image[self.rows, self.columns]
            if self.colours == 1:
                yield np.ascontiguousarray(channels[..., 0], self.dtype)
                continue
            counts = channels.sum(axis=-1, dtype=self.dtype)
            if (saturated := (channels >= self.channel_limit).any(axis=-1)).any():
                counts[saturated] = np.maximum(counts[saturated], np.ceil(self.saturation_count))
            yield np.ascontiguousarray(counts)


def _region(region: Region | None, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Return the rows and columns that a region such as ``10:20,0:64`` keeps. A missing end is the image's."""
    if region is None:
        region = ":,:"
    elif not isinstance(region, str):
        region = ",".join(f"{part.start or 0}:{'' if part.stop is None else part.stop}" for part in region)
    if match := re.fullmatch(r"([0-9]{0,9}):([0-9]{0,9}),([0-9]{0,9}):([0-9]{0,9})", region.replace(" ", "")):
        r0, r1, c0, c1 = (
            int(text or end) for text, end in zip(match.groups(), (0, shape[0], 0, shape[1]), strict=True)
        )
        if r0 < r1 <= shape[0] and c0 < c1 <= shape[1]:
            return slice(r0, r1), slice(c0, c1)
    raise InputError(f"--region is {region!r:.60}. Give rows and columns within 0:{shape[0]},0:{shape[1]}.")
