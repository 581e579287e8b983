"""Opening what the daemon has stored: runs, flights of many runs, and the logbook.

Everything is checked against its checksum, and what is damaged is left out with a note. Nothing is corrected here: that
is the job of `detector/`. Start at `opening.py`.
"""
