"""Parts of a window, to tell whether one calibration serves all its pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from ..optics import Array

TOLERANCE = 1e-3  # of the mean reading; about the cross-talk that such a difference causes
_FALSE_ALARMS = 1e-4
_PARTS = {"along the slit": 3, "from slit to slit": 3, "along the spectrum": 2}


class Zones:
    """Each zone is split into two interleaved halves, which see the same optics and so show the noise."""

    def __init__(self, working: NDArray[np.bool_]) -> None:
        """`working` (row, beam, slit, wavelength) marks the pixels to be used."""
        rows, beams, slits, wavelengths = working.shape
        row, beam, slit, wavelength = np.ogrid[:rows, :beams, :slits, :wavelengths]
        sizes = rows, slits, wavelengths
        parts = [min(size, most) for size, most in zip(sizes, _PARTS.values(), strict=True)]
        places = [index * part // size for index, part, size in zip((row, slit, wavelength), parts, sizes, strict=True)]
        self._shape = (beams, *parts, 2)
        self._working = working
        self._zone = np.ravel_multi_index((beam, *places, (row + wavelength) % 2), self._shape)[working]
        self._pixels = np.bincount(self._zone, minlength=np.prod(self._shape)).reshape(beams, -1)

    def means(self, frames: Array) -> Array:
        """(frame, beam, zone), from frames of the window's shape."""
        sums = [np.bincount(self._zone, frame[self._working], self._pixels.size) for frame in frames]
        return np.asarray(np.reshape(sums, (-1, *self._pixels.shape)) / np.maximum(self._pixels, 1))

    def whole(self, means: Array) -> Array:
        """The mean (frame, beam) over all zones."""
        return np.asarray(np.vecdot(means, self._pixels) / self._pixels.sum(axis=1))

    def differences(self, means: Array, wavelength_nm: float) -> list[str]:
        """A warning, if the zones' readings are not all one curve, each with a gain and a dark of its own."""
        frames = len(means)
        if frames < 8 or not self._pixels.all():
            return []
        relative = np.empty_like(means)
        for beam, whole in enumerate(self.whole(means).T):
            design = np.column_stack([np.ones(frames), whole])
            fit = np.linalg.lstsq(design, means[:, beam])[0]
            relative[:, beam] = (means[:, beam] - design @ fit) / (np.abs(fit[1] * whole.mean()) + 1e-300)
        zones = relative.reshape(frames, *self._shape)

        found = {}
        for axis, direction in enumerate(_PARTS, start=2):
            halves = zones.mean(axis=tuple({2, 3, 4} - {axis}))  # (frame, beam, part, half)
            if (parts := halves.shape[2]) == 1:
                continue
            halves = halves - halves.mean(axis=2, keepdims=True)
            observed, noise = np.mean(halves.mean(axis=-1) ** 2), np.mean(np.diff(halves) ** 2) / 4
            freedom = (frames - 2) * (parts - 1)
            if observed - noise > TOLERANCE**2 and fdtrc(freedom, freedom, observed / (noise + 1e-300)) < _FALSE_ALARMS:
                found[direction] = np.sqrt(observed - noise)
        if not found:
            return []
        listed = " and ".join(f"by {100 * size:.2g} % {direction}" for direction, size in found.items())
        place = "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"
        return [
            f"The calibration differs across the field{place}: the modulation varies {listed}, and maps will have "
            "errors of about that size, which their intervals leave out. Align the plate, or use a smaller region."
        ]
