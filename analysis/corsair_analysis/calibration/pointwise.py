"""The likelihood and the predictive distribution of each exposure, for every draw."""

from dataclasses import dataclass

import numpy as np

from ..optics import Array, Values
from .exposures import Exposures
from .forward import Form, Forward
from .parameters import IDEAL
from .variances import Shapes, log_density


@dataclass(frozen=True)
class Replication:
    """Arrays (..., exposure), with one leading entry for each draw."""

    expected: Array
    noise: Array
    log_likelihood: Array
    posterior_predictive: Array


def replicate(exposures: Exposures, draws: Values, rng: np.random.Generator) -> Replication:
    """Where exposures share errors, each one's likelihood is given all the others, as leaving it out needs."""
    values = {name: np.asarray(draws.get(name, ideal), dtype=float) for name, ideal in IDEAL.items()}
    used = [name for name, ideal in IDEAL.items() if (values[name] != ideal).any()]
    shapes = Shapes.at(exposures, {name: np.asarray(x.mean()) for name, x in values.items()}, used)
    shape = (*np.broadcast_shapes(*(x.shape for x in values.values())), len(exposures))
    expected = np.broadcast_to(Forward(exposures, Form.of([exposures], used))(values), shape)
    covariance, dof = shapes.covariance(values), values["student_dof"]
    residual, given_others = covariance.left_out(exposures.observed - expected)
    noise = np.broadcast_to(covariance.total_noise, shape)
    scatter = rng.standard_t(dof[..., None], shape) if dof.any() else rng.standard_normal(shape)
    log_likelihood = log_density(residual / given_others, given_others, dof)
    return Replication(expected, noise, log_likelihood, expected + noise * scatter)
