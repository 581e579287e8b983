"""Choosing the states of a calibration, and when to stop."""
