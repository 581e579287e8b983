"""The limits of the table reader, and the tuned numbers of its guesses, each with its meaning and its origin.

"Chosen" means that a value was set by judgement. The guesses decide only whether a table is refused, or where its
header and separators are. None of them changes a number that is read.
"""

import math

# The limits that docs/reference/tables.md states. They were chosen, to bound the time and memory that a wrong file
# can take.

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
"""The size of a workbook's contents, once it is unzipped."""

MAX_ROWS = 500_000
MAX_COLUMNS = 1000
MAX_HEADER_ROW = 200
"""The last row in which the header is sought."""

WAVELENGTH_RANGE_NM = (100, 30_000)
"""A wavelength outside this range is taken to be in another unit than was stated. Chosen, around all optical work."""

MIN_SPECTRUM_ROWS = 5
"""The fewest distinct wavelengths in a tabulated spectrum. Chosen, as for the spectra that are reduced."""

# Finding the encoding, the header and the separator. All were chosen.

ENCODING_SAMPLE_BYTES, UTF16_ZERO_FRACTION = 2000, 0.25
"""Unmarked text is UTF-16 if over this fraction of its first bytes are zeros in alternate places. For ASCII it is ½."""

MAX_LINE_CHARACTERS = 50_000
"""Only so much of a line is examined while the header and the separator are sought."""

MAX_QUOTED_CHARACTERS = 10_000
"""A quotation mark that is still open after so many characters is a stray one."""

SEPARATOR_SAMPLE_LINES = 50
"""In a table without a header, the separator is judged from this many of the last lines."""

NUMERIC_MAJORITY = 0.5
"""A separator must make more than this fraction of cells numbers, and a column of numbers has so many of them."""

DECIMAL_POINT_SAMPLE_ROWS = 100
"""A comma-separated table with no point in this many first rows may be using decimal commas."""

MIN_NUMBERS_IN_ROW = 3
"""A comment or title with so many numbers may have been a reading, and is listed in a note."""

MIN_SHEET_QUANTITIES = 3
"""A sheet whose header names so many quantities holds a table, even if another sheet's names more."""

MISSPELLING_SIMILARITY = 0.8
"""A title that is so similar to a missing column's name, by `difflib`'s ratio, is refused as a misspelling of it."""

SUMMARY_ROWS = 3
"""This many of the last rows are checked for a label such as "Total"."""

MIN_ROWS_PER_FILTER = 4
"""A column named like a filter is taken to name set-ups if its values have so many rows each, on average."""

# Telling degrees from radians. All were chosen; docs/reference/tables.md states the rules.

MAX_RADIANS = 20 * math.pi
"""No stage is taken to go beyond ten turns, so larger "radians" are degrees."""

ROUND_RADIANS, ROUND_DEGREES, ROUND_TOLERANCE = 0.5, 0.25, 1e-6
"""People choose round degrees. So "radians" beyond one turn that are all multiples of the first are degrees, and small
"degrees" that are all multiples of the second are believed. The third is how near a multiple must be, relatively."""

MIN_RADIAN_TRAVEL = math.pi / 4 - 0.01
"""An eighth of a turn in radians, less rounding. A stage that stands still jitters by fewer degrees than this."""

ONE_TURN, FIVE_TURNS = 2 * math.pi + 0.01, 10 * math.pi + 0.01
"""Moving "degrees" are radians if they stay below the first, or if all the table's angles stay below the second."""

CONVERTING_SCALE = 10
"""A larger ``--scale`` converts a column from another unit, such as seconds, so its range says nothing."""

MAX_SWEEP_RAD = math.pi / 2 + 1e-9
"""The most that a plate may turn in one exposure. Q and U, which go as 4θ, average to nothing over a quarter turn."""

SAME_ANGLE_RAD = 1e-3
"""How closely the angles of two rows must agree for them to be the two beams of one exposure."""

# The length of messages. All were chosen.

MAX_LISTED_ROWS, MAX_LISTED_TITLES, MAX_SHOWN_CHARACTERS = 10, 12, 40
"""A message lists so many rows or column titles, and shows so much of a cell."""
