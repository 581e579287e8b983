"""Reading tables as people type and save them.

`reader.py` lists the steps. A file becomes a grid of cells (`cells.py`), its header is understood (`header.py`), and
its cells become numbers (`numbers.py`) and angles (`angles.py`). What could be read in two ways is refused.
"""

from .reader import TableSource, read_table

__all__ = ["TableSource", "read_table"]
