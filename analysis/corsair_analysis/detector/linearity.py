"""Undoing the detector's non-linearity."""

import numpy as np

from ..optics import Array


def linearise(reading: Array, nonlinearity: Array | float, *, clip: bool = False) -> tuple[Array, Array]:
    """Return the signal that gave a dark-subtracted reading, and the detector's slope d reading / d signal there.

    The detector gives r = s (1 + a s) for a signal s, where the `nonlinearity` a is in the inverse of the reading's
    unit. The inverse is written in a form that stays exact as a goes to 0::

        slope = √(1 + 4 a r)        s = 2 r / (1 + slope)

    No signal gives a reading beyond the top of that parabola. Such a reading becomes NaN, or with `clip` it is given
    a slope of 0.
    """
    discriminant = 1 + 4 * nonlinearity * reading
    slope = np.sqrt(np.maximum(discriminant, 0) if clip else discriminant)
    return 2 * reading / (1 + slope), slope
