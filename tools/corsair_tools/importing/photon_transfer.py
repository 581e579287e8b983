"""Measuring a detector's gain and read noise from the frames themselves, by the photon transfer method."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corsair_analysis.optics import Array
from corsair_analysis.readings import spread_over

from . import thresholds
from .cycles import Modulation
from .fields import FrameFields

Reader = Callable[[Sequence[int]], Iterable[Array]]
"""Given frames' indices, it yields their counts (row, column), with NaN where a pixel is near saturation."""


class DetectorNoise(NamedTuple):
    """A measured gain and read noise. `from_like_frames` says whether frames of the same state were compared."""

    electrons_per_count: float
    read_noise_e: float
    from_like_frames: bool


class _Point(NamedTuple):
    """A point of the photon transfer curve: a mean signal and a variance in counts, and its number of samples."""

    signal: float
    variance: float
    samples: int


def measure_noise(fields: FrameFields, modulation: Modulation, read: Reader) -> DetectorNoise | None:
    """Fit variance = signal / gain + (read noise / gain)² to the differences of pairs of frames, all in counts.

    Two dark-subtracted frames A and B of one scene give D = (A − c B) / √(1 + c²), where c = ΣA / ΣB. That removes the
    scene and the pixels' responses, and leaves the variance of a signal (A + c² B) / (1 + c²). The difference of D
    between neighbouring rows then removes smooth changes of the scene too. Pairs of darks give the point at no signal.

    The result is None if the frames are too few or too small, or show no noise.
    """
    pairs, are_alike = _pairs(fields, modulation)
    is_dark, signals, differences = fields.light == "dark", [], []
    points, levels = [], {}
    for exposure in {fields.exposure_s[first] for first, _ in pairs}:
        matching = np.flatnonzero(is_dark & np.isclose(fields.exposure_s, exposure, rtol=1e-3, atol=0))
        darks = [_neighbours(counts) for counts in read(matching[: thresholds.NOISE_DARKS].tolist())]
        levels[exposure] = np.mean(darks, axis=0) if darks else 0.0
        if of_darks := [np.subtract(*(a - b)) / 2 for a, b in zip(darks[::2], darks[1::2], strict=False)]:
            points += _binned(np.zeros(np.size(of_darks)), np.ravel(of_darks), bins=1)
    for pair in pairs:
        frames = np.array([_neighbours(counts) - levels[fields.exposure_s[pair[0]]] for counts in read(pair)])
        dimmer, brighter = sorted(frames[..., np.isfinite(frames).all(axis=(0, 1))], key=np.sum)
        if brighter.sum() > 0:
            c = max(dimmer.sum(), 0) / brighter.sum()
            signals.append(np.mean(dimmer + c**2 * brighter, axis=0) / (1 + c**2))
            differences.append(np.subtract(*(dimmer - c * brighter)) / np.sqrt(2 * (1 + c**2)))
    lit = _binned(np.concatenate(signals), np.concatenate(differences), thresholds.NOISE_BINS) if signals else []
    if not lit:
        return None
    slope, intercept = _line(points + lit)
    return DetectorNoise(1 / slope, np.sqrt(max(intercept, 0)) / slope, are_alike) if 0 < slope < np.inf else None


def _pairs(fields: FrameFields, modulation: Modulation) -> tuple[list[tuple[int, int]], bool]:
    """Choose pairs of lit frames that show the same scene, and say whether they are also of the same state."""
    nominal = {name: np.nan_to_num(angles) for name, angles in modulation.nominal_deg.items()}
    scene = [fields.light, fields.exposure_s, np.where(fields.light == "sky", nominal["scan"], 0)]
    optics = [np.round(angles) % 180 for name, angles in nominal.items() if name != "scan"]
    for keys in (scene + optics, scene):
        groups: dict[tuple[object, ...], list[int]] = {}
        for frame in np.flatnonzero(fields.light != "dark").tolist():
            groups.setdefault(tuple(key[frame] for key in keys), []).append(frame)
        if pairs := sorted(pair for group in groups.values() for pair in list(pairwise(group))[::2]):
            return [pairs[k] for k in spread_over(len(pairs), thresholds.NOISE_PAIRS)], keys is not scene
    return [], False


def _neighbours(counts: Array) -> Array:
    """Return a sample (2, sample) of pixels and their neighbours in the next row, or else in the next column."""
    rows = counts if len(counts) > 1 else counts.T
    both = np.array([rows[:-1:2].ravel(), rows[1::2].ravel()])
    return both[:, spread_over(both.shape[1], thresholds.NOISE_SAMPLES)]


def _binned(signal: Array, difference: Array, bins: int) -> list[_Point]:
    """Sort samples by their signal into equal bins, and return each bin's variance without its outliers."""
    order = np.argsort(signal)
    order = order[np.isfinite(difference[order])]
    points = []
    for chosen in np.array_split(order, np.clip(order.size // thresholds.MIN_BIN_SAMPLES, 1, bins)):
        squares = difference[chosen] ** 2
        while squares.size and (kept := squares <= thresholds.NOISE_CLIP_SD**2 * squares.mean()).sum() < squares.size:
            squares = squares[kept]
        if squares.size >= thresholds.MIN_BIN_SAMPLES / 2 and squares.any():
            points.append(_Point(signal[chosen].mean(), squares.mean(), squares.size))
    return points


def _line(points: Sequence[_Point]) -> tuple[float, float]:
    """Return the slope and intercept of variance against signal, by weighted least squares.

    A variance from n samples has the error √(2 / n) of itself. If the signals span too little to give a slope, all the
    noise is put down to the photons.
    """
    signal, variance, samples = np.transpose(points)
    weight = samples / (2 * variance**2)
    mean_signal, mean_variance = np.average([signal, variance], axis=1, weights=weight)
    information = np.sum(weight * (signal - mean_signal) ** 2)
    slope = np.sum(weight * (signal - mean_signal) * variance) / information if information else 0.0
    if slope * np.sqrt(information) > thresholds.MIN_SLOPE_SD:
        return float(slope), float(mean_variance - slope * mean_signal)
    return (float(variance.sum() / signal.sum()) if signal.sum() > 0 else 0.0), 0.0
