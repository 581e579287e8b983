"""A quick look at the Stokes parameters of a modulation curve, through ideal optics."""

from typing import Any

import numpy as np

from corsair_analysis import optics

_SWEEP_PHASES = (np.arange(16) + 0.5) / 16 - 0.5  # Evenly spaced times from mid-exposure, as fractions of it.
_CURVE_DEG = np.arange(0.0, 181.0, 2.0)
_WORST_CONDITION = 30  # A whole cycle has a condition number of about 4. Beyond this, too few angles are known.


def quick_look(curve: dict[str, Any], retardance_deg: float) -> dict[str, Any] | None:
    """Fit a Stokes vector to the last whole cycle of a telemetry `curve`, or to its points if it has no cycles.

    The readings r, less the dark, are fitted by least squares as r = M S. Each row of M is the analysis vector of an
    ideal plate and analyser, averaged over the angles that the plate swept through in that frame.

    Return None if the angles do not determine S. Otherwise return `polarisation`, which is (Q, U, V) / I if
    `is_fraction` and else (Q, U, V) in the readings' unit, and the fitted `readings` at `angles_deg`. Fractions need a
    dark, because I cannot be told from the detector's bias without one.
    """
    points = curve["points"] if curve["whole_cycle"] is None else curve["whole_cycle"]
    if len(points) < 4:
        return None
    angles_deg, sweeps_deg, readings = np.array(points, dtype=float).T

    def modulation(middles_deg: optics.Array, swept_deg: optics.Array) -> optics.Array:
        plate = np.radians(middles_deg[:, None] + swept_deg[:, None] * _SWEEP_PHASES)
        values = {"pol_retardance": np.radians(retardance_deg)}
        return np.asarray(optics.analysis_vector(values, plate, np.radians(curve["analyser_deg"])).mean(axis=1))

    matrix, dark = modulation(angles_deg, sweeps_deg), curve["dark"] or 0.0
    if not np.linalg.cond(matrix) < _WORST_CONDITION:
        return None
    stokes = optics.demodulation_matrix(matrix) @ (readings - dark)
    is_fraction = bool(curve["dark"] is not None and stokes[0] > 0)
    return {
        "polarisation": (stokes[1:] / (stokes[0] if is_fraction else 1.0)).tolist(),
        "is_fraction": is_fraction,
        "retardance_deg": retardance_deg,
        "angles_deg": _CURVE_DEG.tolist(),
        "readings": (dark + modulation(_CURVE_DEG, sweeps_deg.mean(keepdims=True)) @ stokes).tolist(),
    }
