"""Why a pixel is missing or suspect."""

import enum


class Flag(enum.IntFlag):
    """Why a pixel of a map is missing or suspect."""

    MISSING = 1
    NO_LINE = 2
    WEAK_POLARIZATION = 4
    SATURATED = 8
    BAD_PIXEL = 16
    INTERRUPTED = 32
    NO_DARK = 64
    INCONSISTENT = 128
    BRIGHT_CONTINUUM = 256
    MISFIT = 512
