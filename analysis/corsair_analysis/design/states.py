"""Optimal design of calibration states from their Fisher information, and an order for them with little travel."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..calibration.exposures import Exposures
from ..calibration.identifiability import determined_problem
from ..calibration.model import Model, ModelSource, load_model
from ..calibration.noise import INDEPENDENT_NOISES, NoiseShapes
from ..calibration.parameters import PARAMETERS
from ..calibration.problem import Problem
from ..calibration.results import (
    CalibrationSource,
    fit_index,
    fit_values,
    open_calibration,
    stored_groups,
    stored_model,
)
from ..errors import InputError
from ..optics import ELEMENTS, Array
from .thresholds import (
    CANDIDATES,
    LEAST_SEPARATION,
    MAX_STATES,
    PRIOR_SPREAD,
    RANDOM_DESIGNS,
    RANDOM_EVERY,
    SCENARIOS,
    VARIANCE_POWER,
)


def design_states(
    count: int = 50,
    *,
    calibration: CalibrationSource | None = None,
    extend: bool = False,
    wavelength_nm: float | None = None,
    model: ModelSource = "lab",
    cu_retardance: float | None = None,
    pol_retardance: float | None = None,
    jitter: float = 1e-3,
    noise: float = 1e-4,
    fixed: Mapping[str, float] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Choose the calibration states that constrain the optical parameters best.

    A state with reading y and noise σ adds the Fisher information g gᵀ, where g = (∂y/∂θ) / σ. The predicted covariance
    is the inverse of the total information, including the prior's. Each optical parameter's variance is divided by the
    one that as many random states would give, and states are chosen to minimise the sum of the fourth powers of these
    ratios. One state in eight is random and none is repeated, so that the residuals can still reveal a wrong model.

    Parameters
    ----------
    count : int
        How many states to choose.
    calibration : xarray.DataTree or path, optional
        An earlier calibration, which then supplies the model, the parameters' values and the noise.
    extend : bool
        Count that calibration's states as measured, and choose those that add most to them.
    wavelength_nm : float, optional
        Which of that calibration's wavelengths to design for, if it has several.
    model, cu_retardance, pol_retardance
        As for `calibrate`. They are used if there is no earlier calibration.
    jitter, noise : float
        The expected error of an angle in radians, and that of a reading as a fraction of the lamp's intensity. They are
        used if there is no earlier calibration.
    fixed : mapping, optional
        The elements that cannot turn, with their angles in radians. The default is the analyser at 0, or whatever stood
        still in the earlier calibration.
    seed : int
        The seed of the random candidate states.

    Returns
    -------
    xarray.Dataset
        The angles ``cu_lp_deg``, ``cu_wp_deg``, ``pol_wp_deg`` and ``pol_lp_deg`` (state, beam), ordered so that the
        motors travel little. For each parameter, ``sd`` is the standard deviation predicted with these states, and
        ``random_sd`` is that with as many random ones.

    Examples
    --------
    >>> from corsair_analysis import design_states
    >>> design = design_states(20, model="paper")
    >>> design["pol_wp_deg"].shape
    (20, 1)
    >>> bool((design["sd"] < design["random_sd"]).sel(parameter="pol_retardance"))
    True
    """
    if not 1 <= count <= MAX_STATES or jitter < 0 or not noise > 0 or seed < 0:
        raise InputError(f"Ask for 1 to {MAX_STATES} states, with noise above 0, and no negative jitter or seed.")
    rng = np.random.default_rng(seed)
    if calibration is None:
        chosen, values = load_model(model, cu_retardance, pol_retardance), None
        chosen = _with_noise(chosen, {"sigma": noise, "angle_jitter": jitter})
        earlier = Exposures.planned(wavelength_nm or np.nan, np.zeros((1, 0, 4)), 0.5)
        fixed = {"pol_lp": 0.0} if fixed is None else fixed
    else:
        tree = open_calibration(calibration)
        index = fit_index(tree, wavelength_nm)
        earlier, values = stored_groups(tree)[index], fit_values(tree, index)
        sizes = {name: float(np.median(values[name])) for name in INDEPENDENT_NOISES}
        sizes["angle_jitter"] = max(sizes["angle_jitter"], float(np.median(values["shared_jitter"])))
        chosen = _with_noise(stored_model(tree), sizes)
        if fixed is None:
            # An element that was in the beam at one angle only stays there, and one that never was stays out.
            first = earlier.angles[0, earlier.inside.argmax(axis=0), range(4)]
            fixed = {name: first[k] for k, name in enumerate(ELEMENTS) if not earlier.moving[k]}
    measured = len(earlier) if extend else 0
    pool = _pool(earlier, measured, fixed, rng)
    problem = determined_problem(chosen, [pool]).problem
    scenarios = _from_prior(problem, rng) if values is None else _from_posterior(problem, values, rng)

    # Each state adds the outer product of its gradient over its noise to the Fisher information matrix.
    noise_at = problem.values(problem.constrain(scenarios), 0)
    sd = np.sqrt(NoiseShapes.at(pool, noise_at, problem.used).own_variance(noise_at))
    rows = problem.linearise(scenarios)[1] / sd[:, None] / problem.per_logit(scenarios)[..., None]
    # A flat prior counts as a normal one of the same variance, which is its width squared over 12.
    prior = np.diag(12 / (problem.high - problem.low) ** 2 + problem.prior_inverse_sd**2)
    known = prior + rows[..., :measured] @ rows[..., :measured].mT
    rows, angles = rows[..., measured:], pool.angles[:, measured:]

    def variances(states: NDArray[np.intp]) -> Array:
        return np.asarray(np.linalg.inv(known + rows[..., states] @ rows[..., states].mT).diagonal(axis1=1, axis2=2))

    random = np.median([variances(rng.choice(CANDIDATES, count, replace=False)) for _ in range(RANDOM_DESIGNS)], axis=0)
    optical = np.array([u.parameter.startswith(("lamp_", "cu_", "pol_")) for u in problem.unknowns])
    weights = optical / random
    turned = np.nan_to_num(angles[0])  # NaN marks an element that is out of the beam, and so never moves
    states = _choose(rows, known, weights, turned, count, (measured + count) // RANDOM_EVERY - measured // RANDOM_EVERY)
    origin = np.nan_to_num(earlier.angles[0, -1]) if measured else np.zeros(4)
    states = states[least_travel(turned[states], origin)]
    return xr.Dataset(
        {
            **{
                f"{name}_deg": (("state", "beam"), np.degrees(angles[:, states, k].T))
                for k, name in enumerate(ELEMENTS)
            },
            "sd": ("parameter", np.sqrt(np.median(variances(states), axis=0))),
            "random_sd": ("parameter", np.sqrt(np.median(random, axis=0))),
        },
        {"parameter": [unknown.name for unknown in problem.unknowns]},
        {"moving": [name for name in ELEMENTS if name not in fixed]},
    )


def _with_noise(model: Model, sizes: Mapping[str, float]) -> Model:
    """Return the model with its noise parameters fixed at `sizes`, and at zero if they are not named there."""
    return model.fixing({name: sizes.get(name, 0.0) for name, parameter in PARAMETERS.items() if parameter.is_noise})


def _pool(earlier: Exposures, measured: int, fixed: Mapping[str, float], rng: np.random.Generator) -> Exposures:
    """Return the states already measured, followed by random candidates.

    The candidates are at whole degrees, so that they can be set by hand.
    """
    if unknown := set(fixed) - set(ELEMENTS):
        raise InputError(f"There is no element {unknown.pop()!r}. Choose from {', '.join(ELEMENTS)}.")
    states = np.radians(rng.integers(0, 180, (CANDIDATES, 4)))
    for name, angle in fixed.items():
        states[:, ELEMENTS.index(name)] = angle
    beams = np.nan_to_num(earlier.angles[:, :1] - earlier.angles[:1, :1]) if len(earlier) else np.zeros((1, 1, 4))
    angles = np.concatenate([earlier.angles[:, :measured], states + beams], axis=1)
    return Exposures.planned(earlier.wavelength_nm, angles, earlier.full_scale)


def _from_prior(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw plausible benches to design for, as unconstrained parameters (scenario, parameter).

    Parameters with no starting value, such as retardances and offsets, vary over the middle of their priors.
    """
    wide = [unknown.start is None for unknown in problem.unknowns]
    return problem.start() + wide * rng.uniform(-PRIOR_SPREAD, PRIOR_SPREAD, (SCENARIOS, len(wide)))


def _from_posterior(problem: Problem, values: Mapping[str, Array], rng: np.random.Generator) -> Array:
    """Draw benches to design for from an earlier posterior, as unconstrained parameters (scenario, parameter)."""
    draws = np.stack(np.broadcast_arrays(*(values[unknown.name] for unknown in problem.unknowns)), -1)
    return problem.unconstrain(rng.choice(draws.reshape(-1, draws.shape[-1]), SCENARIOS), margin=1e-4)


def _choose(rows: Array, known: Array, weights: Array, angles: Array, count: int, random: int) -> NDArray[np.intp]:
    """Choose `count` candidates by a greedy search with one pass of exchanges, and return their indices.

    `rows` (scenario, parameter, candidate) holds the gradients g of the readings over their noise, `known` is the
    information that is already there, and `weights` turns a variance into its ratio to that of random states. The first
    `random` candidates are taken as they come. By the Sherman–Morrison formula, a candidate lowers the variances by (C
    g)² / (1 + gᵀ C g), where C is the present covariance. The best is added until there are enough. Each chosen state
    is then removed in turn, and replaced by the best candidate for its place.
    """
    states = list(range(random))

    def crowding(state: int) -> NDArray[np.bool_]:
        return np.asarray((np.abs(np.sin(angles - angles[state])) < LEAST_SEPARATION).all(axis=1))

    neighbours = sum(map(crowding, states), np.zeros(len(angles), dtype=int))
    for _ in range(2 * (count - random)):
        if len(states) == count:
            neighbours -= crowding(states.pop(random))
        covariance = np.linalg.inv(known + rows[..., states] @ rows[..., states].mT)
        gains, ratios = covariance @ rows, weights * covariance.diagonal(axis1=1, axis2=2)
        # This is proportional to the derivative of the objective with respect to each variance.
        sensitivity = weights * (ratios / ratios.max(axis=1, keepdims=True)) ** (VARIANCE_POWER - 1)
        benefit = (np.vecmat(sensitivity, gains**2) / (1 + (rows * gains).sum(axis=1))).sum(axis=0)
        states.append(int(np.argmax(benefit * (neighbours == neighbours.min()))))
        neighbours += crowding(states[-1])
    return np.array(states)


def travel(start: Array, end: Array) -> Array:
    """Return the largest rotation that any stage makes between two states (..., 4).

    The stages move at the same time, and the optics repeat every half turn.
    """
    return np.asarray(np.abs((end - start + np.pi / 2) % np.pi - np.pi / 2).max(axis=-1))


def least_travel(states: Array, origin: Array) -> NDArray[np.intp]:
    """Return an order of the states that makes a short path from `origin` through all of them.

    A nearest-neighbour path is improved by reversing segments (2-opt) until no reversal shortens it.
    """
    points = np.vstack([origin, states])
    # A dummy last point, at no distance from any other, lets the path end anywhere.
    distance = np.pad(travel(points[:, None], points[None]), (0, 1))
    visited, left = [0], set(range(1, len(points)))
    while left:
        visited.append(min(left, key=distance[visited[-1]].__getitem__))
        left.remove(visited[-1])
    path = np.array([*visited, len(points)])
    while True:
        tails, heads = path[:-1], path[1:]
        legs = distance[tails, heads]
        saving = np.triu(legs[:, None] + legs - distance[np.ix_(tails, tails)] - distance[np.ix_(heads, heads)], 1)
        first, last = np.unravel_index(saving.argmax(), saving.shape)
        if saving[first, last] < 1e-9:
            return np.asarray(path[1:-1] - 1)
        path[first + 1 : last + 1] = path[last:first:-1]
