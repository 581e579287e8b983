"""Averaging like frames without their cosmic rays, and binning their rows."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from corsair_hardware.thresholds import SATURATION_FRACTION

from .. import thresholds

Image = NDArray[np.floating[Any]]
Counts = NDArray[np.uint16]


@dataclass(frozen=True)
class Camera:
    """What a run's ``[detector]`` says of the noise and the range of its counts."""

    electrons_per_count: float
    read_noise_counts: float
    saturation_count: float

    @classmethod
    def of(cls, detector: Mapping[str, Any]) -> Self:
        gain, limit = detector.get("electrons_per_count") or 1.0, detector.get("saturation_count") or 2**16 - 1
        if detector.get("driver") == "usb3vision" and (bits := re.search(r"\d+", detector["pixel_format"])):
            limit = min(limit, SATURATION_FRACTION * (2 ** int(bits[0]) - 1))
        # No reading is quieter than its rounding to whole counts.
        return cls(gain, max((detector.get("read_noise_e") or 0.0) / gain, 12**-0.5), limit)


def binned_mean(frames: Iterator[Counts], count: int, rows: int, camera: Camera) -> Image:
    """Return the mean of `count` frames, and of each `rows` rows, in counts of one pixel with its bias.

    Rows that are left over at the end are dropped. A value is infinite if any pixel in it was saturated, other than by
    a cosmic ray. The result is rounded to a power of two that is at most half its read noise. That adds at most 2 % to
    the read noise's variance, and leaves bits that compress to nothing.
    """
    stacks = np.array_split(np.arange(count), math.ceil(count / thresholds.QUICKLOOK_STACK_FRAMES))
    sums = (_sum_without_rays(itertools.islice(frames, len(stack)), camera) for stack in stacks)
    total = np.sum([_sum_of_rows(each, rows) for each in sums], axis=0)
    step = 2.0 ** math.floor(math.log2(camera.read_noise_counts / math.sqrt(count * rows) / 2))
    return np.asarray(np.rint(total / (count * rows * step)) * step)


def _sum_of_rows(image: Image, rows: int) -> Image:
    bands = len(image) // rows
    return np.asarray(image[: bands * rows].reshape(bands, rows, -1).sum(axis=1, dtype=float))


def _sum_without_rays(frames: Iterable[Counts], camera: Camera) -> Image:
    """Add up a few frames. Where a cosmic ray struck one of them, the mean of the others takes its place."""
    first, *rest = frames
    total, highest, second = first.astype(np.float32), first, np.zeros_like(first)
    for frame in rest:
        total += frame
        second, highest = np.maximum(second, np.minimum(highest, frame)), np.maximum(highest, frame)
    saturated = highest >= camera.saturation_count
    if rest:
        others = (total - highest) / len(rest)
        struck = _cosmic_rays(highest.astype(np.float32) - others, others, len(rest), camera)
        total[struck] = others[struck] * (len(rest) + 1)
        saturated[struck] = second[struck] >= camera.saturation_count
    total[saturated] = np.inf
    return total


def _cosmic_rays(excess: Image, others: Image, count: int, camera: Camera) -> tuple[NDArray[np.intp], ...]:
    """Return the pixels whose highest value has such an `excess` over the mean of `count` `others` that it is a ray.

    The test is the analysis's. The excess must be far beyond the noise, and well above that of the columns beside it,
    which a change of the light would raise alike. The bias is not known here and counts as light, so faint rays pass.
    If the median excess shows more noise than the bench file accounts for, the limit is raised in proportion.
    """
    variance = (others / camera.electrons_per_count + camera.read_noise_counts**2) * (1 + 1 / count)
    in_sd = excess / np.sqrt(variance)
    expected_median = NormalDist().inv_cdf(0.5 ** (1 / (count + 1)))  # That of the highest of count + 1 values.
    row, column = np.nonzero(in_sd > thresholds.QUICKLOOK_RAY_SD * max(1.0, float(np.median(in_sd)) / expected_median))
    padded = np.pad(excess, ((0, 0), (2, 2)), "reflect")
    beside = np.sort([padded[row, column + offset] for offset in (0, 1, 3, 4)], axis=0)[-2]
    is_sharp = excess[row, column] > thresholds.QUICKLOOK_RAY_SHARPNESS * beside
    return row[is_sharp], column[is_sharp]
