"""Every tuned number of the detector's corrections, with its meaning and its origin.

"Chosen" means that a value was set by judgement and then found to work on the emulator. None has been tuned on a
real detector. "sd" is a standard deviation.
"""

# Saturation

SATURATED_FRACTION = 0.99
"""A pixel is saturated from this fraction of its format's full scale, since many sensors clip a little below it.
The camera's driver flags frames by the same rule."""

STUCK_PIXEL_FRAMES = 16
"""A pixel is stuck if it is saturated in about this many lamp frames, spread over the run, and in a dark. Chosen."""

LOST_FRAME_LEVEL = 0.8
"""A saturated pixel of one frame is replaced by the mean of the others if that is below this fraction of saturation.
Nearer to it, the frames that saturate are merely the brighter ones, and their mean would be too low. Chosen."""

DISC_SD = 5.0
"""Disc frames hold light if their brighter pixels exceed the dark by this many times its noise. Chosen."""

MOST_SATURATED_DISC = 0.05
"""Disc frames in which a larger fraction of the pixels saturate are not used, since those pixels would be lost from
every map. Chosen."""

# Darks

SEQUENCE_PAUSE_S = 1800.0
"""A longer pause ends a sequence of darks, of disc frames or of lamp frames. Chosen."""

NEAR_SEQUENCE_S = 3600.0
FAR_SEQUENCE_RATIO = 3.0
"""The darks or disc frames just before or after a map are used if they are within `NEAR_SEQUENCE_S` of it, or at most
this many times as far away as the nearest. Both were chosen."""

SAME_EXPOSURE = 1e-3
"""Exposure times that agree to this fraction share their darks. Chosen, to allow for a camera's rounding."""

DARK_OUTLIER_P_VALUE = 1e-6
"""A pixel whose scatter over the darks has a smaller χ² p-value is left out of the pooled dark variance, as struck by
a cosmic ray. Chosen: Gaussian noise loses one pixel in a million."""

HOT_PIXEL_SD = 5.0
"""A pixel whose dark level is this many sd of one dark above the median is hot, and has its own shot noise. Chosen."""

# Cosmic rays

COSMIC_RAY_SD = 5.5
"""A cosmic ray exceeds the mean of the other frames by this many sd. Chosen: Gaussian noise does so with a
probability of 2e-8 for each pixel of each frame."""

COSMIC_RAY_SHARPNESS = 3.0
"""A cosmic ray also exceeds this multiple of what the spectral pixels beside it gained. Chosen."""

POISSON_TAIL_E2 = 10.0
"""Electrons² added to the variance in that test, because a few counts have a longer tail than a Gaussian. Chosen."""

MIN_STACK_FRAMES, MAX_STACK_FRAMES = 3, 12
STACK_PIXELS = 2**25
"""Frames are searched for cosmic rays in stacks of at most `MAX_STACK_FRAMES`, since a stack loses only one ray in
each pixel. Large frames make shorter stacks, of this many pixels, but that limit is at least `MIN_STACK_FRAMES`.
Chosen."""

# The spectrum, smile and flat field of the disc

SMILE_ITERATIONS = 8
"""How often the spectrum and the smile are fitted in turn. Chosen."""

LIT_FRACTION, BRIGHT_PERCENTILE = 0.05, 90
"""A row of a slit is lit if it has this fraction of the brightness at that percentile of all rows. Chosen."""

BAD_RESPONSE = 0.4
BAD_RESPONSE_MEDIANS = 9
"""A pixel is bad if it departs from the common spectrum by the fraction `BAD_RESPONSE`, and by this many times the
median absolute departure. Chosen: 9 medians are 6.07 sd of a Gaussian."""

SMILE_SD = 4.0
"""A smile is kept if it lowers χ² by this many sd more than noise would. Chosen."""

SMILE_RCOND, MIN_DEPARTURE_VARIANCE = 1e-9, 1e-12
"""Numerical floors for the smile's normal equations, which keep an image without lines or noise finite. Chosen."""

# Aligning two beams

MAX_BEAM_SHIFT = 3
"""The search for the second beam's shift covers this many pixels each way, in rows and in wavelength. Chosen."""

MIN_BEAM_SHIFT = 0.01
"""A shift of fewer pixels is taken as none, because light that changes within a cycle can imitate so much. Chosen."""

BEAM_MISMATCH_SD = 5.0
"""Two images differ, and a shift improves their agreement, if the reduced χ² says so by this many sd. Chosen."""

MIN_BEAM_OVERLAP = 0.4
"""A trial shift must leave more than this fraction of the second beam's lit pixels to compare. Chosen."""

BEAM_OUTLIER_RATIO, BEAM_OUTLIER_PERCENTILE = 25, 98
"""A pixel's χ² is capped at this multiple of the typical one, so that a cosmic ray cannot decide the shift. The
typical χ² is the mean, but at most that percentile. Chosen: 25 is 5 sd, squared."""

SHIFT_FIRST_STEP, SHIFT_TOLERANCE, SHIFT_DERIVATIVE_STEP = 0.3, 1e-3, 0.01
"""In pixels: the simplex's first size, its final size, and the step of a numerical derivative. Chosen."""

ROW_REFINEMENT, ROW_REFINEMENT_STEPS = 0.3, 2
"""The spectra's totals may move the shift along the slit by this many rows in all, in so many steps. Chosen."""

MIN_REFINEMENT_SPECTRA = 16
REFINEMENT_COVERAGE = 0.5
"""That refinement needs so many whole spectra. It sums the wavelengths that are usable in at least this fraction of as
many spectra as the average wavelength is. Chosen."""

INTERPOLATION_POINTS = 6
"""The pixels of the Lagrange polynomial that shifts the second beam. Chosen."""

GAP_FILLING_POINTS = 4
"""The neighbours of the polynomial, a cubic, that stands in for a bad pixel during that shift. Chosen."""

# Whether one calibration serves the whole field

FIELD_REGIONS = (64, 3, 3)
"""The most bands of rows, groups of slits and parts of the spectrum into which a window is cut. Chosen: with so many
bands, the edge of a lamp's light is placed to 1 % of the slit."""

# Modulation schemes

MAX_STATES = 256
"""The most modulation states at one scan position of a run's map. Chosen, to bound the memory of the sums."""

MAX_REPEATS = 4
"""The turns of the plate are divided into this many repeats, whose scatter shows the noise that photons do not
explain. Chosen: each repeat costs one more set of sums."""

REPEAT_FADE, FEWEST_TURNS_TO_FADE = 0.5, 16
"""One repeat fades into the next over this fraction of its length, if there are so many turns. Chosen: a longer fade
would weigh the two ends of the series more than the mean does."""

LEAST_HALF_TURN_RATIO = 0.5
"""The two halves of a turn get equal weight if the rarer has this share of the other's cycles. At that ratio, equal
weights cost 6 % more noise."""

STATE_DECIMALS = 6
"""Commanded angles that agree to this many decimals of a degree, modulo 180°, are one state. Chosen."""

SAME_ANGLE_RAD = 1e-3
"""How closely a cube's states must share the plate's angle, and cross their analysers, to be two beams. Chosen."""

MIN_LINEAR_TREND = 0.2
"""A linear change of the light is taken to cancel if the states' mean times span no more than this, on a scale on
which a cycle runs from -1 to 1. Chosen: one pass through the states gives 2, and there and back gives 0."""

MIN_RELATIVE_ERROR = 1e-9
"""No reading of a cube is taken to be more precise than this, whatever its variance says. Chosen, above rounding."""

# The sample that the reference fit is made on. These were chosen, and trade its precision against its time.

SAMPLE_PIXELS = 2048
"""About how many spectra the sample holds."""

MAX_SAMPLE_POSITIONS, MAX_SAMPLE_TURNS = 16, 8
"""The most scan positions of a run in the sample, and the most turns of the plate at each."""

MIN_SAMPLE_COLUMNS = 8
"""The fewest columns of a cube in the sample, if it has so many."""

# The division of work. These were chosen for memory and speed, and change results only through rounding, and through
# which frames share a stack in the search for cosmic rays.

BATCH_PIXELS = 2**22
"""Darks and lamp frames are read this many pixels at a time."""

TASK_FRAMES, TASK_PIXELS = 512, 2**27
"""The most frames, and the most pixels, that one task co-adds."""

BAND_VALUES = 2**25
"""The most sums × pixels in one piece of a run. Each further piece reads the frames again."""

PIECE_VALUES, MAX_CHUNK_PIECES = 2**21, 8
"""The states × pixels × wavelengths in one piece of a cube. A piece may be so many times larger, if that lets it read
whole stored chunks."""
