"""Making an ordinary run from image files that other software has recorded.

`pipeline.py` lists the steps. The files are surveyed (`images.py`), each frame is given its angles, light, exposure and
time (`fields.py`, `table.py`), the modulation cycles are found (`cycles.py`), and the detector is described
(`detector.py`, `photon_transfer.py`). Only then are the pixels streamed to the daemon's writer.
"""
