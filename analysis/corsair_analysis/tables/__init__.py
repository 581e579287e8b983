"""Calibration tables, as people type and save them."""

from .reader import TableSource, read_table

__all__ = ["TableSource", "read_table"]
