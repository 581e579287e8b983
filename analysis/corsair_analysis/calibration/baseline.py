"""UCoMP's point calibration, which treats the polarimeter as a black box (Appendix A of the paper)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import Measurements
from ..optics import Array, calibration_stokes, demodulation_matrix
from ..tables import TableSource, read_table
from . import thresholds

Optimizer = Literal["powell", "cma"]


@dataclass(frozen=True)
class Baseline:
    """A point estimate of the calibration unit, and of the polarimeter at the states that were measured.

    Attributes
    ----------
    values
        ``lamp_q``, ``lamp_u``, ``cu_retardance`` and ``cu_offset``, in radians where they are angles. States
        with an element out add its transmission, and ``lamp_v`` for the polariser.
    pol_wp, pol_lp
        The modulation states, in radians.
    modulation, demodulation
        Shapes (state, 4) and (4, state), scaled so that the mean state passes half of unpolarised light.
    rms
        What was minimised: the RMS difference between modelled and demodulated Stokes vectors.
    """

    values: dict[str, float]
    pol_wp: Array
    pol_lp: Array
    modulation: Array
    demodulation: Array
    rms: float


def ucomp_baseline(
    source: "Measurements | TableSource",
    *,
    cu_retardance: float = np.pi / 2,
    optimizer: Optimizer = "powell",
    seed: int = 0,
) -> Baseline:
    """Calibrate as UCoMP does: fit the calibration unit, and leave the modulation matrix free.

    The lamp's V and the elements' transmissions are fitted too, where some states have an element out. Otherwise
    the first has no effect, and the others cannot be told from the modulation matrix's scale.

    Parameters
    ----------
    source
        Dark-subtracted readings at one wavelength, in which every state of the calibration unit is measured
        at the same states of the polarimeter. Random states will not do.
    cu_retardance
        The nominal retardance in radians, where the search starts. It fixes the sign of V.
    optimizer
        ``"powell"``, as at UCoMP, or ``"cma"`` (CMA-ES), as in the paper.
    seed
        For CMA-ES.

    Returns
    -------
    Baseline

    Examples
    --------
    The simulated calibration plate has a retardance of 1.723 rad.

    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> grid = [(a, b, c, 0) for a in (0, 45, 90, 135) for b in (0, 30, 60, 120) for c in range(0, 180, 30)]
    >>> readings = simulate(PAPER_TRUTH, np.radians(grid), rng=np.random.default_rng(0))
    >>> round(corsair.ucomp_baseline(readings).values["cu_retardance"], 1)
    1.7
    """
    if optimizer not in ("powell", "cma"):
        raise InputError(f"Unknown optimizer {optimizer!r}. Choose powell or cma.")
    inputs, scheme, readings = _grid(source if isinstance(source, Measurements) else read_table(source))

    guess = {"lamp_q": 0.0, "lamp_u": 0.0, "cu_retardance": cu_retardance, "cu_offset": 0.0}
    if np.isnan(inputs[:, 0]).any():
        guess |= {"lamp_v": 0.0, "cu_polarizer_transmission": 1.0}
    if np.isnan(inputs[:, 1]).any():
        guess |= {"cu_transmission": 1.0}

    def solve(point: Array) -> tuple[Array, float]:
        modelled = calibration_stokes(dict(zip(guess, point, strict=True)), *inputs.T).T
        modulation = readings @ np.linalg.pinv(modelled)
        return modulation, float(np.mean((modelled - np.linalg.pinv(modulation) @ readings) ** 2))

    start = np.array(list(guess.values()))
    best = _minimise(lambda point: solve(point)[1], start, optimizer, seed)
    # A free modulation matrix absorbs a change in the sign of V, so take the solution nearest the nominal plate.
    waves, found = 2 * np.pi * round(cu_retardance / (2 * np.pi)), best.copy()
    best[2] = waves + np.copysign(np.arccos(np.cos(best[2])), cu_retardance - waves)
    best[3] = (best[3] + np.pi / 4) % (np.pi / 2) - np.pi / 4
    if "lamp_v" in guess and np.sin(best[2]) * np.sin(found[2]) * np.cos(2 * (best[3] - found[3])) < 0:
        best[4] *= -1
    modulation, mean_square = solve(best)
    modulation /= 2 * modulation[:, 0].mean()
    if np.linalg.cond(modulation) > thresholds.BASELINE_MAX_CONDITION:
        raise InputError(
            "These states cannot separate I, Q, U and V for the UCoMP baseline. Add more, with both "
            "waveplates at angles that are not 45° apart."
        )
    values = dict(zip(guess, best.tolist(), strict=True))
    return Baseline(values, scheme[:, 0], scheme[:, 1], modulation, demodulation_matrix(modulation), mean_square**0.5)


def _minimise(objective: Callable[[Array], float], start: Array, optimizer: Optimizer, seed: int) -> Array:
    """Minimise `objective` from `start`, by Powell's method or by CMA-ES."""
    if optimizer == "powell":
        from scipy.optimize import minimize

        options = {"xtol": 1e-8, "ftol": 1e-12, "direc": thresholds.BASELINE_FIRST_STEP * np.eye(len(start))}
        return np.array(minimize(objective, start, method="Powell", options=options).x)
    with warnings.catch_warnings(action="ignore"):
        import cma
    rng = np.random.default_rng(seed)
    settings = {
        "verbose": -9,
        "tolfun": 1e-18,
        "tolfunhist": 1e-18,
        "tolx": 1e-8,
        "seed": np.nan,  # with `randn`, this leaves NumPy's global generator alone
        "randn": lambda *shape: rng.standard_normal(shape),
    }
    return np.array(
        cma.CMAEvolutionStrategy(start, thresholds.BASELINE_FIRST_STEP, settings).optimize(objective).result.xbest
    )


def _grid(measurements: Measurements) -> tuple[Array, Array, Array]:
    """Arrange the readings as a grid, and refuse them if it is incomplete or too small.

    Returns the calibration unit's angles (input, 2), the polarimeter's angles (state, 2), and the mean reading (state,
    input) of each pair.
    """
    if len(np.unique(measurements.wavelength_nm)) > 1:
        raise InputError("The UCoMP baseline fits one wavelength. Give it the readings of one.")
    inputs, column = _distinct(measurements.angles[:, :2])
    scheme, row = _distinct(measurements.angles[:, 2:])
    measured = len(np.unique(row * len(inputs) + column))
    if measured < len(scheme) * len(inputs):
        raise InputError(
            f"The UCoMP baseline needs each state of the calibration unit ({len(inputs)} here) at each "
            f"state of the polarimeter ({len(scheme)}), but has only {measured} pairs. Measure such a grid."
        )
    if len(scheme) < 4 or len(inputs) < 6 or np.isfinite(_distinct(inputs[:, :1])[0]).sum() < 3:
        raise InputError(
            "The UCoMP baseline needs 4 states of the polarimeter, and 6 of the calibration unit with its "
            "polariser at 3 angles or more. Measure more."
        )
    if np.isnan(inputs[:, 1]).all():
        raise InputError("The UCoMP baseline needs the calibration unit's plate, to make V. Add states with it.")
    source = 1.0 if measurements.monitor is None else measurements.monitor / measurements.monitor.mean()
    total, count = np.zeros((2, len(scheme), len(inputs)))
    np.add.at(total, (row, column), measurements.intensity / source)
    np.add.at(count, (row, column), 1)
    if not np.ptp(total / count):
        raise InputError("The intensity never changes. Check the detector, and the column that was read.")
    return inputs, scheme, total / count


def _distinct(angles: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return the distinct states among `angles` (reading, element), modulo π, and the index of each reading's."""
    folded = (angles + thresholds.BASELINE_SAME_STATE) % np.pi - thresholds.BASELINE_SAME_STATE
    labels = np.empty(folded.shape, dtype=np.intp)
    for element, values in enumerate(np.nan_to_num(folded, nan=2 * np.pi).T):  # out is a state like any other
        order = np.argsort(values)
        labels[order, element] = np.cumsum(np.diff(values[order], prepend=-1.0) > thresholds.BASELINE_SAME_STATE)
    state = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    means = [np.bincount(state, values) / np.bincount(state) for values in folded.T]
    return np.stack(means, axis=1), state
