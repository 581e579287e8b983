"""The Bayesian calibration of a polarimeter's Mueller model."""

from .checks import compare_models, predictive_check
from .fitting import calibrate, read_measurements
from .posterior import draws_at, summarize
from .store import open_calibration, stored_measurements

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
