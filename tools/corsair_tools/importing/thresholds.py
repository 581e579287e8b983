"""The limits and tuned numbers of `corsair import`. "Chosen" means that a value was set by judgement."""

MAX_FRAMES = 1_000_000
"""The most frames in one import. Chosen, to bound the memory that their descriptions take."""

COMMIT_FRAMES = 1024
"""The writer keeps its files open until a commit, so one is made after this many frames. Chosen."""

MAX_SUGGESTED_KEYWORDS = 6
"""The most header keywords that a refusal offers in place of a missing one. Chosen."""

EQUAL_EXPOSURE = 1e-5
"""Exposure times that agree to this fraction are recorded as one. Chosen, below any polarimetric accuracy."""

# States and cycles.

STATE_WIDTH_DEG = 5.0
"""The widest spread of read-backs in one modulation state. Chosen, as under half of the usual step of 11.25°."""

SCAN_WIDTH_DEG = 0.5
"""The widest spread of read-backs at one of several scan positions. Chosen."""

STILL_SCAN_DEG, STILL_SCAN_CHANGES = 0.1, 0.25
"""A scan stage stood still if its read-backs span no more than this, and differ between more than this fraction of
successive frames, as an encoder's noise does. A real scan moves only between cycles. Chosen."""

SEPARATION = 1.5
"""Groups of read-backs are distinct if the gaps between them are this many times the widest group. Chosen."""

MAX_STATES = 60
"""Angles that fall into more groups than this are sorted into this many equal bins. The reduction allows for the spread
within a state to second order, and in bins of 3° the third order is at most 10⁻⁴ of the modulation."""

NOMINAL_STEP_DEG = 1 / 64
"""Nominal angles of optics are multiples of this. A power of two keeps angles that are 180° apart exactly alike."""

MIN_STATES = 3
"""The fewest states that count as modulation, which is what I, Q and U need."""

PATTERN_STARTS, PATTERN_ENDS = 32, 64
"""A repeating pattern is sought from each of so many first frames, up to so many returns to its first state. Chosen."""

STEADY_STEP_TOLERANCE, STEADY_SHARE = 0.25, 0.8
"""A plate advances steadily if this share of its steps is within this fraction of their median. Chosen."""

MIN_STEADY_CYCLE = 8
"""A cycle of a steadily advancing plate takes as many half turns as give this many frames. Chosen, as is usual."""

# The photon transfer curve.

NOISE_PAIRS, NOISE_DARKS, NOISE_SAMPLES = 24, 16, 20_000
"""The most pairs of frames, dark frames, and samples of one frame that are used. Chosen, for a gain good to 1 %."""

NOISE_BINS, MIN_BIN_SAMPLES = 16, 50
"""The curve has up to so many points, each from at least so many samples. Chosen."""

NOISE_CLIP_SD = 5.0
"""Differences beyond this are cosmic rays. Clipping a Gaussian here lowers its variance by 1.5 × 10⁻⁵."""

LINEAR_FRACTION = 0.8
"""Only pixels below this fraction of saturation are used, since a sensor's variance falls near its full well."""

MIN_SLOPE_SD = 5.0
"""A slope that is fewer than so many standard errors above 0 is not used. Chosen."""
