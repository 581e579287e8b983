"""Measures a detector's timing, bias, read noise, linearity and gain, and compares them with the bench file.

Linearity comes from a series of exposures of the lamp, and gain from the photon transfer method.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import thresholds
from ..bench.detector import NAME
from ..bench.devices import Devices
from ..codecs.u3v import FORMATS
from ..settings.devices import DetectorSettings
from .diagnosis import Finding

Image = NDArray[np.float64]


class FramePair(NamedTuple):
    """The statistics of two bias-subtracted frames with the same exposure, over the illuminated pixels.

    Attributes
    ----------
    exposure_s
        The exposure that the camera applied.
    means
        The mean signal of each frame, in counts.
    variance
        The temporal variance of a pixel in one frame, in counts².
    neighbour_correlation
        The correlation of a pixel's noise with that of the next pixel in its row.
    """

    exposure_s: float
    means: tuple[float, float]
    variance: float
    neighbour_correlation: float


def check_timing(devices: Devices) -> Iterator[Finding]:
    """Report the dead time of a short and of a long exposure. A frame that comes too soon is a problem."""
    shortest_s, longest_s = devices.detector.exposure_range_s
    for exposure_s in sorted({min(max(seconds, shortest_s), longest_s) for seconds in thresholds.TIMING_EXPOSURES_S}):
        devices.expose(exposure_s)
        began = devices.clock.now()
        frames = [devices.expose(exposure_s) for _ in range(3)]
        applied_s = frames[0].exposure_s
        gap_s = (devices.clock.now() - began) / len(frames) - applied_s
        start_sd_s = max(frame.time_sd_s for frame in frames)
        text = f"takes {1e3 * gap_s:.1f} ms beyond an exposure of {applied_s:g} s"
        if gap_s < -thresholds.EARLY_FRAME_FRACTION * applied_s:
            yield Finding(False, NAME, f"{text}, so it exposes for less than it says; report this")
        else:
            yield Finding(True, NAME, f"{text}, whose start is known to {1e3 * start_sd_s:.1f} ms")


def check_meter(devices: Devices, can_darken: bool) -> Iterator[Finding]:
    """Report a power meter's mean and scatter, in the dark and with the lamp if there is a selector.

    The camera's checks do not apply, because a meter has no counts, and its readings do not grow with the exposure.
    """
    shortest_s, longest_s = devices.detector.exposure_range_s
    exposure_s = min(max(thresholds.METER_CHECK_EXPOSURE_S, shortest_s), longest_s)
    for light in ("dark", "lamp") if can_darken else (None,):
        devices.move({}, light)
        frames = [devices.expose(exposure_s) for _ in range(thresholds.DARK_FRAMES)]
        readings = np.array([frame.pixels.mean() for frame in frames])
        if any(frame.saturated for frame in frames):
            yield Finding(False, NAME, "is over its range; raise range_w, or dim the light")
        else:
            text = f"reads {readings.mean():.4g} ± {readings.std(ddof=1):.2g} in {exposure_s:g} s"
            yield Finding(True, NAME, f"{text} of {light or 'the light as it is'}")
    yield Finding(True, NAME, "its linearity is not checked, as that needs a light of known steps")


class CameraChecks:
    """The photometric checks of a camera. Call `darks` first, as it measures the bias, and then `light`."""

    def __init__(self, devices: Devices, settings: DetectorSettings) -> None:
        self._devices, self._settings = devices, settings
        detector = devices.detector
        form = FORMATS.get(detector.identity.get("PixelFormat", ""), FORMATS["Mono16"])
        self._full_scale = min(settings.saturation_count or math.inf, 2**form.depth - 1)
        self._shortest_s = detector.exposure_range_s[0]
        self._longest_s = min(detector.exposure_range_s[1], thresholds.LONGEST_CHECK_EXPOSURE_S)
        self._bias, self._dark_variance = np.zeros(()), 0.0

    def darks(self, is_dark: bool) -> Iterator[Finding]:
        """Measure the bias, and check that darks are not clipped at 0 and have the stated read noise.

        If `is_dark` is False, the shortest exposures stand in for darks, and the read noise is not judged.
        """
        darks = np.array([self._expose(self._shortest_s)[0] for _ in range(thresholds.DARK_FRAMES)])
        self._bias = darks.mean(axis=0)
        self._dark_variance = _clipped_variance(darks[::2] - darks[1::2]) / 2
        if (clipped := np.mean(darks == 0)) > thresholds.CLIPPED_FRACTION:
            yield Finding(
                False, NAME, f"its darks are clipped: {clipped:.1%} of their pixels read 0; raise black_level"
            )
            return
        kind = "darks" if is_dark else "shortest exposures, as no selector gives darks,"
        yield Finding(True, NAME, f"its {kind} lie at {darks.mean():.1f} counts, clear of 0")
        if is_dark:
            yield self._read_noise(darks.size // 2)

    def light(self) -> Iterator[Finding]:
        """Find a suitable exposure of the lamp, and check the linearity, the gain and the independence of pixels."""
        if self._longest_s * thresholds.SERIES_EXPOSURES[0] < self._shortest_s:
            yield Finding(True, NAME, "linearity and gain are not checked, as its exposure cannot be varied enough")
            return
        exposure_s, signal = self._find_exposure()
        level = np.percentile(signal, 99)
        lit = (signal > level / 2) & (signal + self._bias < thresholds.SATURATED_LEVEL * self._full_scale)
        if level < thresholds.FAINTEST_LEVEL * self._range():
            yield Finding(False, NAME, f"sees only {level:.0f} counts in {exposure_s:g} s; turn the lamp on, or up")
        elif level > thresholds.SATURATED_LEVEL * self._range() or not lit.any():
            yield Finding(False, NAME, f"is saturated even in {exposure_s:g} s; dim the lamp")
        else:
            pairs = self._take_series(exposure_s, lit)
            yield _linearity(pairs)
            yield from self._noise(pairs, int(lit.sum()))

    def _read_noise(self, count: int) -> Finding:
        """Compare the scatter of `count` dark differences with √((read noise / gain)² + 1/12) counts.

        The term 1/12 is the variance of rounding to whole counts.
        """
        per_count, stated_e = self._settings.electrons_per_count, self._settings.read_noise_e
        found, expected = math.sqrt(self._dark_variance), math.hypot(stated_e / per_count, 1 / math.sqrt(12))
        text = f"its read noise is {found:.2f} counts, or {found * per_count:.1f} e at the bench's gain"
        allowed = thresholds.MAX_READ_NOISE_ERROR + thresholds.SIGNIFICANCE_SD / math.sqrt(2 * count)
        if abs(found - expected) > max(expected * allowed, thresholds.READ_NOISE_FLOOR_COUNTS):
            return Finding(False, NAME, f"{text}, and not {stated_e:g} e; correct read_noise_e")
        return Finding(True, NAME, text)

    def _range(self) -> float:
        """Return the number of counts from the bias to saturation."""
        return float(self._full_scale - self._bias.mean())

    def _find_exposure(self) -> tuple[float, Image]:
        """Return the exposure that brings the 99th percentile nearest to `TARGET_LEVEL`, and the signal in it."""
        shortest_s = self._shortest_s / thresholds.SERIES_EXPOSURES[0]
        wanted_s = max(thresholds.SEARCH_START_S, shortest_s)
        for _ in range(thresholds.SEARCH_ATTEMPTS):
            exposure_s = wanted_s
            signal = self._expose(exposure_s)[0] - self._bias
            level = max(np.percentile(signal, 99) / self._range(), 1e-6)
            if level > thresholds.SATURATED_LEVEL:
                factor = thresholds.SEARCH_SMALLEST_FACTOR
            else:
                factor = min(thresholds.TARGET_LEVEL / level, thresholds.SEARCH_LARGEST_FACTOR)
            wanted_s = min(max(exposure_s * factor, shortest_s), self._longest_s)
            if math.isclose(wanted_s, exposure_s, rel_tol=thresholds.SEARCH_TOLERANCE):
                break
        return exposure_s, signal

    def _take_series(self, longest_s: float, lit: NDArray[np.bool_]) -> list[FramePair]:
        """Take rising and then falling exposures, until the non-linearity is well measured or the time is up.

        Each pair is symmetric in time about the middle of its round, so a linear drift of the lamp cancels.
        """
        pairs: list[FramePair] = []
        ends_at = self._devices.clock.now() + thresholds.LONGEST_SERIES_S
        for _ in range(thresholds.MOST_SERIES_ROUNDS):
            rising = [self._expose(level * longest_s) for level in thresholds.SERIES_EXPOSURES]
            falling = [self._expose(level * longest_s) for level in reversed(thresholds.SERIES_EXPOSURES)]
            for (first, exposure_s), (second, _) in zip(rising, reversed(falling), strict=True):
                pairs.append(_measure_pair(exposure_s, first - self._bias, second - self._bias, lit))
            is_precise = _nonlinearity(pairs)[1] < thresholds.MAX_NONLINEARITY / thresholds.SIGNIFICANCE_SD
            if is_precise or self._devices.clock.now() > ends_at:
                break
        return pairs

    def _noise(self, pairs: list[FramePair], pixels: int) -> Iterator[Finding]:
        """Check that the noise of neighbouring pixels is independent, and measure the gain by photon transfer.

        Photon noise is Poissonian, so counts per electron = (variance - dark variance) / mean signal. Its relative
        standard error is √(2 / n), for n pixels in all the pairs together.
        """
        longest_s = max(pair.exposure_s for pair in pairs)
        bright = [pair for pair in pairs if pair.exposure_s > thresholds.PHOTON_NOISE_EXPOSURE * longest_s]
        error = math.sqrt(2 / (pixels * len(bright)))
        correlation = float(np.mean([pair.neighbour_correlation for pair in bright]))
        if abs(correlation) > thresholds.MAX_CORRELATION + thresholds.SIGNIFICANCE_SD * error:
            advice = "find the feature that sharpens or smooths, and turn it off in features"
            yield Finding(
                False, NAME, f"filters its frames: neighbours' noise correlates by {correlation:.2f}; {advice}"
            )
            return
        counts_per_e = float(np.mean([(pair.variance - self._dark_variance) / np.mean(pair.means) for pair in bright]))
        stated = self._settings.electrons_per_count
        if counts_per_e <= 0:
            yield Finding(False, NAME, "its counts show no photon noise; look for a test pattern or a filter")
            return
        text = f"its noise gives {1 / counts_per_e:.3g} ± {error / counts_per_e:.1g} electrons a count"
        if abs(counts_per_e * stated - 1) > thresholds.MAX_GAIN_ERROR + thresholds.SIGNIFICANCE_SD * error:
            yield Finding(False, NAME, f"{text}, and not {stated:g}; correct electrons_per_count")
        else:
            yield Finding(True, NAME, text)

    def _expose(self, exposure_s: float) -> tuple[Image, float]:
        """Return a frame, with rows skipped if it is large, and the exposure that the camera applied."""
        frame = self._devices.expose(max(exposure_s, self._shortest_s))
        return frame.pixels[:: math.ceil(frame.pixels.size / thresholds.MOST_PIXELS)].astype(float), frame.exposure_s


def _clipped_variance(values: Image) -> float:
    """Return the variance of `values` without their far outliers, such as cosmic rays."""
    deviations = values - np.median(values)
    limit = 3 * max(np.percentile(np.abs(deviations), 95), 1.0)  # This is about 6 sd of Gaussian noise.
    return float(deviations[np.abs(deviations) <= limit].var())


def _measure_pair(exposure_s: float, first: Image, second: Image, lit: NDArray[np.bool_]) -> FramePair:
    """Measure the noise of two frames A and B as (A - k B) / √2, where k is the ratio of their means."""
    means = float(first[lit].mean()), float(second[lit].mean())
    scale = means[0] / means[1] if min(means) > 0 else 1.0  # Scaling removes the lamp's flicker.
    noise = (first - scale * second) / math.sqrt(2)
    variance = _clipped_variance(noise[lit])
    products = (noise[:, :-1] * noise[:, 1:])[lit[:, :-1] & lit[:, 1:]]
    neighbour_correlation = float(products.mean() / variance) if products.size and variance else 0.0
    return FramePair(exposure_s, means, variance, neighbour_correlation)


def _nonlinearity(pairs: list[FramePair]) -> tuple[float, float]:
    """Return the relative departure from linearity at the longest exposure, and its standard error.

    The mean signal is fitted as a x² + b x + c, where x is the exposure as a fraction of the longest, with variances
    proportional to x. The departure is a / b.
    """
    exposures = np.repeat([pair.exposure_s for pair in pairs], 2)
    places, means = exposures / exposures.max(), np.ravel([pair.means for pair in pairs])
    (square, slope, _), covariance = np.polyfit(places, means, 2, w=places**-0.5, cov=True)
    return float(square / slope), float(math.sqrt(covariance[0, 0]) / abs(slope))


def _linearity(pairs: list[FramePair]) -> Finding:
    """Report the non-linearity. It is a problem if it is large and significant, or too uncertain to judge."""
    nonlinearity, error = _nonlinearity(pairs)
    top = max(max(pair.means) for pair in pairs)
    figure = f"{nonlinearity:+.2%} ± {error:.2%} at {top:,.0f} counts above the bias"
    if abs(nonlinearity) > max(thresholds.MAX_NONLINEARITY, thresholds.SIGNIFICANCE_SD * error):
        advice = "look for processing that is on, lower saturation_count, or give the analysis its non-linearity"
        return Finding(False, NAME, f"is non-linear: it departs from a line by {figure}; {advice}")
    if error > thresholds.MAX_NONLINEARITY_SD:
        return Finding(False, NAME, f"its linearity cannot be told ({figure}); use a steadier or brighter lamp")
    return Finding(True, NAME, f"is linear: it departs from a line by {figure}")
