"""The Bayesian calibration of a polarimeter's Mueller model."""

from .calibrate import calibrate, read_measurements
from .checks import compare_models, predictive_check
from .results import draws_at, open_calibration, stored_measurements, summarize

__all__ = [
    "calibrate",
    "compare_models",
    "draws_at",
    "open_calibration",
    "predictive_check",
    "read_measurements",
    "stored_measurements",
    "summarize",
]
