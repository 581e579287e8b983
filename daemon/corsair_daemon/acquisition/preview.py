"""The preview, in which frames go to the live view and not to the disk, and the search for its exposure time."""

import math
from concurrent.futures import Future
from dataclasses import dataclass, field

import numpy as np

from corsair_hardware import Frame

from .. import thresholds
from ..errors import DaemonError, RequestError


class ExposureSearch:
    """Finds the exposure at which the brightest pixels read `AUTO_TARGET` of the saturation level.

    Their reading p is a high percentile, so that hot pixels and cosmic rays do not count. The first frame, (t₀, p₀),
    has the shortest exposure, and so holds the bias. From a later one, (t, p), the straight line through both gives

        t' = t₀ + (t - t₀) (target - p₀) / (p - p₀).

    A faint frame says little about that line, so the exposure grows by `AUTO_GROWTH` at most. After a saturated frame,
    the next exposure is the geometric mean of this one and the last that was too short.
    """

    def __init__(self, exposure_range_s: tuple[float, float], saturation_level: float) -> None:
        self.exposure_s = max(exposure_range_s[0], thresholds.AUTO_SHORTEST_S)
        self._longest_s = max(min(exposure_range_s[1], thresholds.AUTO_LONGEST_S), self.exposure_s)
        self._saturation_level = saturation_level
        self._first: tuple[float, float] | None = None
        self._too_short_s = self.exposure_s
        self._frames = 0

    def is_settled_by(self, frame: Frame) -> bool:
        """Return True if this frame, taken at `exposure_s`, is bright enough. Otherwise choose the next exposure.

        `DaemonError` is raised if no exposure will do.
        """
        taken_s, self._frames = frame.exposure_s, self._frames + 1
        filled = (
            float(np.quantile(frame.pixels, 1 - thresholds.OUTLIER_SHARE, method="higher")) / self._saturation_level
        )
        if abs(filled - thresholds.AUTO_TARGET) <= thresholds.AUTO_TOLERANCE:
            return True
        reading = f"the brightest pixels are at {min(filled, 1):.0%} of saturation in {taken_s:g} s"
        if filled > thresholds.AUTO_TARGET and not self._first:
            raise DaemonError(f"{reading}, the shortest exposure; dim the light")
        if filled < thresholds.AUTO_TARGET and self.exposure_s >= self._longest_s:
            raise DaemonError(f"{reading}, the longest exposure that is tried; check the light, or give an exposure")
        if self._frames >= thresholds.AUTO_FRAMES:
            raise DaemonError(f"after {self._frames} frames {reading}; steady the light, or give an exposure")

        first_s, first_filled = self._first = self._first or (taken_s, filled)
        if filled >= 1:
            next_s = math.sqrt(self._too_short_s * taken_s)
        elif filled > first_filled and taken_s > first_s:
            next_s = first_s + (taken_s - first_s) * (thresholds.AUTO_TARGET - first_filled) / (filled - first_filled)
        else:
            next_s = math.inf
        if filled < thresholds.AUTO_TARGET:
            self._too_short_s = taken_s
        # Three digits are plenty, and an operator will copy them into a plan.
        next_s = float(f"{min(next_s, thresholds.AUTO_GROWTH * taken_s):.3g}")
        self.exposure_s = min(max(next_s, first_s), self._longest_s)
        return False


@dataclass
class Preview:
    """A preview that has been asked for. `exposure_s` is None until the search has found one.

    `outcome` gets its result with the first frame at the final exposure: None, or the error that ended the preview.
    """

    exposure_s: float | None
    outcome: Future[DaemonError | None] = field(default_factory=Future)
    frames: int = 0
    _search: ExposureSearch | None = None

    def next_exposure_s(self, exposure_range_s: tuple[float, float], saturation_level: float | None) -> float:
        """Return the exposure of the next frame, or raise `RequestError` if none can be searched for."""
        if self.exposure_s is not None:
            return self.exposure_s
        if saturation_level is None:
            raise RequestError("auto needs a camera whose saturation level is known; give an exposure in seconds")
        self._search = self._search or ExposureSearch(exposure_range_s, saturation_level)
        return self._search.exposure_s

    def note(self, frame: Frame) -> None:
        """Count a frame, and pass it to the search if that is still under way."""
        self.frames += 1
        if self.exposure_s is None and self._search and self._search.is_settled_by(frame):
            self.exposure_s = self._search.exposure_s

    def answer(self, failure: DaemonError | None) -> None:
        """Give the command its outcome, unless it has one. Call this with the journal's lock held."""
        if not self.outcome.done():
            self.outcome.set_result(failure)
