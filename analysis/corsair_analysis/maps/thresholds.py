"""Every tuned number of the field maps, with its meaning and its origin.

"Chosen" means set by judgement, and then checked by the benchmarks of coverage or of speed.
"""

# Flags

AZIMUTH_SD, WEAK_POLARIZATION_SD = 3.0, 5.0
"""Below the first significance of the linear polarisation there is no azimuth. Below the second, the azimuth is far
enough from Gaussian for its error to be understated, and the pixel is flagged."""
INCONSISTENT_SD = 6.0
"""A pixel is flagged if its nulls exceed its neighbours' by this much. Noise does so in one of 10⁹ pixels."""
GROSS_CHANGE = 0.1
"""A pixel is flagged if the line changes by this fraction between states, since errors are of first order. Chosen."""
GROSS_SLOPE_ERROR = 0.2
"""A pixel is flagged if a misfit of the sky could change the line's slope by this fraction. Chosen."""
NOTED_EXCESS = 0.98
"""A map gets a note if the excess is this share of its median error, and so five times the other parts. Chosen."""
LARGEST_CONTINUUM = 1e9
"""A line fainter than its continuum by this factor is rounding error."""

# The reference fit

EPOCH_S = 3 * 3600.0
"""A series gets a new flat field, background and reference fit after this time. Chosen."""
MATCHING_VALUES, SELECTION_VALUES = 2**16, 2**14
"""Pixels × wavelengths from which the background is matched, and the nuisance terms are chosen. Chosen for speed."""
FEWEST_SAMPLED = 32
"""However long the spectra are, the sample has this many rows, and terms are chosen from this many spectra. Chosen."""
FEWEST_WAVELENGTHS_TO_MATCH = 9
"""Five terms of each spectrum are its own, and a background's shift, blur and depth need a few more."""
GROSS_SKY_MISFIT, FAINTEST_LINE = 0.015, 0.1
"""A background is wrong if most spectra have an RMS residual above the first fraction of the line's height. A line
counts as at least the second fraction of its continuum. Chosen."""
NOTED_STRETCH = 1e-3
"""An error of the dispersion above this is noted. It changes B_LOS by the same fraction."""
AIR_VACUUM_TOLERANCE = 0.3
"""A table is taken to be in the other medium if its shift is within this fraction of their difference. Chosen."""
DRIFT_SPECTRA = 256
"""The spectra from which the spectrograph's drift is measured in each visit. Chosen for speed."""

AUDITED_VISITS, AUDITED_PIXELS, MEDIAN_PIXELS = 2, 2048, 10_000
"""The scan positions of the sample that are reduced again without each correction, to measure what it does; the
most pixels of each; and the most pixels from which a median change is taken. Chosen for speed."""
FULL_BIN_SHARE = 0.98
"""A bin or region is flagged if less than this share of its pixels gave light to it, since its mean is then that of
another place. Chosen, so that 8 × 8 pixels may lack one, and no row or scan position."""
REGION_TILES = 4
"""A region's shape is repeated up to so many times on each side of it, for the sake of their nulls. Chosen."""

# The telescope's matrix

TELESCOPE_DRAWS = 2000
"""The draws that stand for a measured matrix. They have exactly its mean and covariance."""
SAME_WAVELENGTH = 1e-3
"""The relative distance within which a measurement serves a spectral window, as for a calibration."""
LARGEST_MUELLER_ENTRY = 1.1
"""No entry of a Mueller matrix exceeds its first. The tenth is room for noise."""
SINGULAR_SD = 5.0
"""A matrix is not inverted unless its least singular value is this far from zero. Chosen."""

# Sizes of the work, which change no result

BLOCK_SAMPLES = 2**17
"""Pixels × wavelengths that are worked on at once. Chosen to keep the work in the processor's cache."""
SLAB_SAMPLES, SLAB_MAPS, FEWEST_SLABS = 2**22, 32, 32
"""The most pixels × wavelengths in one stored chunk, and its most maps. A series has at least the last number of
slabs, so that an interruption loses little."""
SLABS_AT_ONCE, CHECKED_FRAMES = 64, 256
"""The slabs in one graph of tasks, and the frames whose checksums one task verifies."""
MAX_THREADS = 4
"""Each thread holds frames of its own, so this bounds the memory on a large machine."""
MEMORY_LIMIT_BYTES = 4e9
"""Larger products need an output path."""
