"""Sampling a posterior with Stan's NUTS."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from corsair_stan.engines import Engine, Nuts

from ..optics import Array
from . import thresholds
from .convergence import describe
from .density import Density
from .mode_search import Mode
from .noise import INDEPENDENT_NOISES


@dataclass(frozen=True)
class PosteriorSample:
    """The draws (chain, draw, K), their statistics (K,), and the sampler's own columns under ArviZ's names."""

    draws: Array
    statistics: dict[str, Array]
    sampler: dict[str, np.ndarray]

    @property
    def faults(self) -> list[str]:
        """The criteria of convergence that these draws fail, each as a phrase for the user."""
        r_hat, ess = self.statistics["r_hat"].max(), self.statistics["ess_bulk"].min()
        diverging = self.sampler["diverging"]
        checks = {
            f"R-hat is {r_hat:.3f}, above {thresholds.MAX_R_HAT}": r_hat <= thresholds.MAX_R_HAT,
            f"only {ess:.0f} draws are effective, of {thresholds.MIN_ESS} needed": ess >= thresholds.MIN_ESS,
            f"{diverging.sum()} of {diverging.size} draws diverged": diverging.mean() <= thresholds.MAX_DIVERGENT,
        }
        return [fault for fault, passed in checks.items() if not passed]


@dataclass(frozen=True)
class Metric:
    """The change of variables from Stan's parameters z, which are nearly unit normal, to the logits.

    With s = spread @ z, the logits are mode + s - b. The term b = ½ log Σ wₖ exp(2 sₖ) - Σ wₖ sₖ applies to the kinds k
    of a noise mixture, whose `shares` of its variance are wₖ. It makes the log of their total linear in z, which
    straightens the curved valley along which they trade off. Its Jacobian is 1.
    """

    mode: Array
    spread: Array
    shares: Array  # (mixture, K): what each kind of noise gives to its mixture's variance at the mode

    @classmethod
    def at(cls, mode: Mode, density: Density) -> "Metric":
        """Build the transformation from the Laplace approximation at a mode."""
        problem = density.problem
        free, shares = problem.constrain(mode.logits), np.zeros_like(density.mixture)
        for row, members in zip(shares, density.mixture > 0, strict=True):
            for k in np.flatnonzero(members):
                unknown = problem.unknowns[k]
                shapes = density.shapes[unknown.groups[0]]
                variance = shapes.own_variance(problem.values(free, unknown.groups[0]))
                row[k] = np.mean(free[k] ** 2 * shapes.own[:, INDEPENDENT_NOISES.index(unknown.name)] / variance)
        return cls(mode.logits, mode.spread, shares / shares.sum(axis=1, keepdims=True))

    def stan_data(self) -> dict[str, Any]:
        return {"mode": self.mode, "spread": self.spread, "mixture_shares": self.shares.ravel(order="F")}

    def logits(self, z: Array) -> Array:
        """Convert Stan's draws z (..., K) to logits, as the Stan program does."""
        step = z @ self.spread.T
        bend = np.log(np.exp(2 * step) @ self.shares.T) / 2 - step @ self.shares.T
        return np.asarray(self.mode + step - bend @ (self.shares > 0))


def sample(
    density: Density, mode: Mode, engine: Engine, *, seed: int, draws: int, cores: int, retry: bool
) -> PosteriorSample:
    """Sample the posterior about a mode, with `draws` in each chain and `cores` chains at a time.

    With `retry`, a run that does not converge is repeated with shorter steps, and then with a full warm-up that adapts
    a dense metric. The last run is returned, whether or not it converged.
    """
    problem, metric = density.problem, Metric.at(mode, density)
    data = density.stan_data() | metric.stan_data()
    # With one noise term the posterior is all but normal, and long steps give the most draws for the work.
    delta = thresholds.ACCEPT_QUICK if problem.is_noise.sum() > len(problem.groups) else thresholds.ACCEPT_ONE_NOISE
    quick = Nuts(
        seed,
        draws,
        thin=1,
        warmup=thresholds.QUICK_WARMUP,
        metric="unit_e",
        adapt_delta=delta,
        max_depth=thresholds.QUICK_DEPTH,
        parallel_chains=cores,
    )
    careful = replace(quick, thin=2, adapt_delta=thresholds.ACCEPT_CAREFUL)
    full = replace(
        quick,
        warmup=thresholds.FULL_WARMUP,
        metric="dense_e",
        adapt_delta=thresholds.ACCEPT_FULL,
        max_depth=thresholds.FULL_DEPTH,
    )
    attempts = [quick, careful, full]
    while attempts:
        nuts = attempts.pop(0)
        columns = engine.sample(data, nuts)
        free = problem.constrain(metric.logits(columns["z"]))
        sampler: dict[str, np.ndarray] = {
            "lp": columns["lp__"].copy(),
            "energy": columns["energy__"].copy(),
            "tree_depth": columns["treedepth__"].astype(np.int8),
            "diverging": columns["divergent__"].astype(bool),
        }
        result = PosteriorSample(free, describe(free), sampler)
        if not result.faults or not retry:
            break
        if result.statistics["ess_bulk"].min() < thresholds.MIN_ESS / 4:
            attempts = attempts[-1:]  # shorter steps alone will not do, so go to the full warm-up
    return result
