"""The likelihood and the predictive distribution of each exposure, for every draw."""

from dataclasses import dataclass

import numpy as np

from ..optics import Array, Values
from .exposures import Exposures
from .forward import Forward, log_density


@dataclass(frozen=True)
class Replication:
    """Arrays (..., exposure), with one leading entry for each draw."""

    expected: Array
    noise: Array
    log_likelihood: Array
    posterior_predictive: Array


def replicate(exposures: Exposures, draws: Values, rng: np.random.Generator) -> Replication:
    values = {name: np.asarray(value, dtype=float) for name, value in draws.items()}
    jittering = np.flatnonzero(exposures.moving & values["angle_jitter"].any()).tolist()
    expected, noise = Forward(exposures, jittering)(values)
    dof = values["student_dof"]
    scatter = rng.standard_t(dof[..., None], noise.shape) if dof.any() else rng.standard_normal(noise.shape)
    log_likelihood = log_density((exposures.observed - expected) / noise, noise, dof)
    return Replication(expected, noise, log_likelihood, expected + noise * scatter)
