"""The likelihood and the predictive distribution of each exposure, for every draw."""

from dataclasses import dataclass

import numpy as np

from ..optics import Array, Values
from .exposures import Exposures
from .forward import Forward, log_density
from .fourier import FLAWS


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
    expected, noise = Forward(exposures, jittering, not any(values[name].any() for name in FLAWS))(values)
    dof = values["student_dof"]
    shape = np.broadcast_shapes(expected.shape, noise.shape)
    scatter = rng.standard_t(dof[..., None], shape) if dof.any() else rng.standard_normal(shape)
    log_likelihood = log_density((exposures.observed - expected) / noise, noise, dof)
    return Replication(
        np.broadcast_to(expected, shape), np.broadcast_to(noise, shape), log_likelihood, expected + noise * scatter
    )
