"""From the frames of a run, or from a modulated cube, to readings in photo-electrons.

Start at `coadd.py`, which shows what happens to a frame. `observation.py` (for maps) and `lamp.py` (for calibrations
and measurements) choose the frames, `cube.py` reads other instruments' data, and `thresholds.py` has the tuned numbers.
"""
