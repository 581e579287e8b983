"""Closed-loop calibration, which measures some states, fits them, and chooses the next from the posterior."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration.calibrate import Source, calibrate
from ..calibration.model import ModelSource, load_model
from ..calibration.parameters import PARAMETERS
from ..calibration.results import draws_at, summarize
from ..calibration.thresholds import HDI_PROBABILITY
from ..errors import InputError
from ..optics import Array, demodulation_matrix, modulation_matrix
from .states import design_states
from .thresholds import FIRST_ROUND_SPARE, MAX_STATES, TRUSTED_FIRST_ROUNDS

# These optional terms do not enlarge the first round. The loop's states cannot determine the first four, and the
# others are further kinds of noise, which need no states of their own.
_NOT_COUNTED = (
    "lamp_v",
    "cu_polarizer_transmission",
    "cu_transmission",
    "pol_lag",
    "shot_noise",
    "flicker",
    "shared_jitter",
)


@dataclass(frozen=True)
class Goal:
    """The precision at which a closed-loop calibration stops. Every limit that is given must be met.

    Attributes
    ----------
    precision : float
        The largest posterior standard deviation allowed for any fitted retardance or offset, in radians.
    crosstalk : array_like
        A limit that each entry of abs(D·M - 1) must stay below with 94 % probability, for CORSAIR's eight modulation
        states. D is a draw of the demodulation matrix, and M is the mean modulation matrix. Give one number for all
        entries, or a 4 × 4 matrix (out, in) with infinity where there is no limit.

    Examples
    --------
    >>> from math import radians
    >>> from corsair_analysis import Goal
    >>> Goal(precision=radians(0.05), crosstalk=2e-3).crosstalk
    0.002
    """

    precision: float = np.inf
    crosstalk: ArrayLike = np.inf

    def __post_init__(self) -> None:
        if np.shape(self.crosstalk) not in ((), (4, 4)) or not np.all(np.minimum(self.crosstalk, self.precision) > 0):
            raise InputError("A goal's limits must be above 0, and its cross-talk one number or a 4 × 4 matrix.")


@dataclass(frozen=True)
class Round:
    """The result of one round of a closed-loop calibration.

    `calibration` is fitted to the `states` measured so far. `precision` and `crosstalk` are the values that it
    achieves, as `Goal` defines them, and `reached` says whether the loop may stop.
    """

    states: int
    calibration: xr.DataTree
    precision: float
    crosstalk: Array
    reached: bool


def calibrate_in_rounds(
    measure: Callable[[xr.Dataset], Source],
    goal: Goal,
    *,
    max_states: int,
    batch: int,
    fixed: Mapping[str, float] | None = None,
    model: ModelSource = "lab",
    cu_retardance: float | None = None,
    pol_retardance: float | None = None,
    engine: str = "auto",
    seed: int = 0,
) -> Iterator[Round]:
    """Measure and fit in rounds until the goal or `max_states` is reached, and yield the result of each round.

    `measure` is called with the next states, as `design_states` returns them, and must return all the readings so far.
    The first round has a few more states than the model has free parameters, and each later one adds `batch`.
    """
    terms = load_model(model, cu_retardance, pol_retardance).free
    first = sum(not (term.optional and name in _NOT_COUNTED) for name, term in terms.items()) + FIRST_ROUND_SPARE
    if not first <= max_states <= MAX_STATES or batch < 1:
        raise InputError(f"This model needs a cap of {first} to {MAX_STATES} states, and a batch of at least 1.")
    options: dict[str, Any] = {"model": model, "cu_retardance": cu_retardance, "pol_retardance": pol_retardance}
    design, states = design_states(first, fixed=fixed, seed=seed, **options), 0
    while True:
        states += design.sizes["state"]
        calibration = calibrate(measure(design), engine=engine, seed=seed, **options)
        result = _assess(states, calibration, goal, trusted=states >= min(TRUSTED_FIRST_ROUNDS * first, max_states))
        yield result
        if result.reached or states == max_states:
            return
        count = min(batch, max_states - states)
        design = design_states(count, calibration=calibration, extend=True, fixed=fixed, seed=seed + states)


def _assess(states: int, calibration: xr.DataTree, goal: Goal, *, trusted: bool) -> Round:
    """Compare a calibration with the goal. It can reach the goal only if it converged and is `trusted`."""
    (fit,) = summarize(calibration)["fits"]
    angles = [name for name, parameter in PARAMETERS.items() if parameter.is_angle and not parameter.is_noise]
    precision = max((fit["parameters"][name]["sd"] for name in angles if name in fit["parameters"]), default=0.0)
    modulation = modulation_matrix(draws_at(calibration, force=True))
    errors = demodulation_matrix(modulation) @ modulation.mean(axis=0) - np.eye(4)
    crosstalk = np.quantile(np.abs(errors), HDI_PROBABILITY, axis=0)
    reached = precision <= goal.precision and bool(np.all(np.less_equal(crosstalk, goal.crosstalk)))
    return Round(states, calibration, precision, crosstalk, reached and trusted and fit["converged"])
