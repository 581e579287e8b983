"""The tuned numbers that are used in opening and listing runs, each with its meaning and its origin."""

PAUSE_S = 30.0
"""A longer wait between two exposures is listed as a gap. Chosen, as longer than a stage takes to move."""

CLOCK_STEP_S = 1
"""The clock has gone back if a frame starts more than this many seconds before the one ahead of it. Chosen."""

MAX_REPAIRED_BYTES = 2**14
"""The longest attributes in which a flipped bit is sought. Chosen: the search's time grows as the length squared."""

LAYOUT_TRIAL_FRAMES = 8
"""Where two copies of the frames' metadata differ, each is tried on this many frames. Chosen."""

MAX_NAMED = 6
"""A message names this many files or frames, and counts the rest. Chosen."""

NOTED_BIN_TURN_DEG = 0.1
"""A note is given if the plate turns by this much across the rows of a quick-look's bin. Chosen: below it the azimuth
is off by less than 0.01°."""
