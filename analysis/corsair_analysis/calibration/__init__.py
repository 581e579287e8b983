"""The Bayesian calibration of a polarimeter's Mueller model.

`calibrate.py` lists the steps. The model is declared in `parameters`, `model` and `model_file`. Its likelihood is built
from `exposures`, `forward`, `noise`, `problem` and `density`. A fit then passes through `identifiability`,
`initial_fit` (which uses `mode_search` and `setup_errors`), `degeneracies`, `sampling` (with `convergence`),
`missing_terms`, `diagnostics` and `results`. `angle_conversion` brings later readings to the angles of a stored
calibration. All tuned numbers are in `thresholds`.

Throughout, `cu` is the calibration unit and `pol` the polarimeter. A *group* is the exposures at one wavelength, `free`
is a vector of the K unknown parameters in physical units, and `logits` is that vector mapped from its bounds to the
real line. Equation numbers are those of the paper by Hsu, Samra, Tomczyk and Kramar.
"""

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
