"""The log posterior density of a problem: evaluated in NumPy, and written out as the Stan program's data."""

from typing import Any

import numpy as np

from ..optics import Array
from .noise import INDEPENDENT_NOISES, Covariance, NoiseShapes
from .parameters import NAMES
from .problem import Problem

# A log density (start,), its gradient (start, K) and its Fisher information (start, K, K), by the logits.
Terms = tuple[Array, Array, Array]


def with_prior(problem: Problem, logits: Array, likelihood: Terms) -> Terms:
    """Add the log prior, its gradient and its curvature to the corresponding terms of a log likelihood."""
    (log_posterior, gradient, information), (value, slope, curvature) = likelihood, problem.log_prior(logits)
    log_posterior = np.nan_to_num(log_posterior + value, nan=-np.inf)
    return log_posterior, gradient + slope, information + curvature[..., None] * np.eye(logits.shape[-1])


class Density:
    """The posterior over logits, with the shapes of the noise evaluated at the unknowns `free`.

    Kinds of noise that the data can hardly tell apart form a *mixture*. The product of their separate priors would
    favour more total noise with each further kind. So the default priors are multiplied by v^(-tilt), where v is the
    mixture's mean variance, and tilt = Σ (1 + power) / 2 over its kinds makes the prior of log v flat.

    If only one element jitters, many states are insensitive to it, so the data do distinguish it, and it is left out of
    the mixture. The remaining noise may then be too small to measure. Its tilt is lowered by 1, which gives its total
    the Rayleigh prior that `sigma` has alone.
    """

    def __init__(self, problem: Problem, free: Array) -> None:
        self.problem = problem
        self.shapes = [
            NoiseShapes.at(group, problem.values(free, g), problem.used) for g, group in enumerate(problem.groups)
        ]
        members: dict[tuple[int, ...], list[int]] = {}
        for k in problem.where(*INDEPENDENT_NOISES):
            unknown = problem.unknowns[k]
            if unknown.name != "angle_jitter" or self.shapes[unknown.groups[0]].jittering > 1:
                members.setdefault(unknown.groups, []).append(k)
        mixtures = [kinds for kinds in members.values() if len(kinds) > 1]
        self.mixture = np.zeros((len(mixtures), len(problem.unknowns)))  # the mean variance per unit of each unknown
        self.tilt = np.zeros(len(mixtures))
        for row, kinds in enumerate(mixtures):
            self.mixture[row, kinds] = [self.mean_variance(k) for k in kinds]
            if all(problem.model.free[problem.unknowns[k].parameter].optional for k in kinds):  # no prior was given
                is_floor = self.shapes[problem.unknowns[kinds[0]].groups[0]].jittering == 1
                self.tilt[row] = ((1 + problem.prior_power[kinds]).sum() - 2 * is_floor) / 2

    def mean_variance(self, k: int) -> float:
        """Return the variance that the noise parameter k adds to an average exposure when its value is 1."""
        unknown = self.problem.unknowns[k]
        shapes = self.shapes[unknown.groups[0]]
        if unknown.name == "shared_jitter":
            return float((shapes.patterns**2 @ shapes.strength).mean())
        return float(shapes.own[:, INDEPENDENT_NOISES.index(unknown.name)].mean())

    def covariances(self, logits: Array) -> list[Covariance]:
        """Return the covariance of each group's readings at these logits."""
        free = self.problem.constrain(logits)
        return [shapes.covariance(self.problem.values(free, g)) for g, shapes in enumerate(self.shapes)]

    def terms(self, logits: Array) -> Terms:
        """Return the log posterior, its gradient and its Fisher information, for logits (start, K)."""
        problem = self.problem
        expected, slopes = problem.linearise(logits)
        parts = zip(
            self.covariances(logits), problem.split(problem.observed - expected), problem.split(slopes), strict=True
        )
        groups = [self._group_terms(g, logits, *part) for g, part in enumerate(parts)]
        log_posterior, gradient, information = (np.sum(term, axis=0) for term in zip(*groups, strict=True))

        free = problem.constrain(logits)
        variance = free**2 @ self.mixture.T
        log_posterior -= np.log(variance) @ self.tilt
        gradient -= 2 * free * problem.per_logit(logits) * (self.tilt / variance @ self.mixture)
        return with_prior(problem, logits, (log_posterior, gradient, information))

    def _group_terms(self, g: int, logits: Array, covariance: Covariance, residual: Array, slopes: Array) -> Terms:
        """Return the log likelihood of one group, with its gradient and Fisher information.

        For standardised residuals z, the standardised Jacobian A, and G = ∂ log σ / ∂u, the gradient is A z + G (z² -
        1) and the information is A Aᵀ + 2 G Gᵀ. The amplitudes of the shared patterns add terms of the same form. A
        Student-t likelihood weights each exposure by (ν + 1) / (ν + z²).
        """
        problem = self.problem
        free, per_logit, links = problem.constrain(logits), problem.per_logit(logits), problem.links[g]
        dof = problem.values(free, g)["student_dof"]
        z, amplitudes = (part[..., 0, :] for part in covariance.parts(residual[..., None, :]))
        slopes, amplitude_slopes = covariance.parts(slopes)
        weight = (dof[..., None] + 1) / (dof[..., None] + z**2) if dof.any() else np.ones_like(z)
        gradient = np.matvec(slopes, weight * z) + np.matvec(amplitude_slopes, amplitudes)
        information = (
            slopes * np.minimum(weight, 1)[..., None, :]
        ) @ slopes.mT + amplitude_slopes @ amplitude_slopes.mT

        # These are ½ ∂/∂u of each exposure's independent variance, and of the two parts of each amplitude's variance.
        own, leaked, shared = np.zeros_like(slopes), np.zeros_like(amplitude_slopes), np.zeros_like(amplitude_slopes)
        shapes, rate = self.shapes[g], free * per_logit
        for kind, name in enumerate(INDEPENDENT_NOISES):
            if name in links:
                k = links[name][0]
                own[..., k, :] = rate[..., [k]] * shapes.own[:, kind]
                leaked[..., k, :] = rate[..., [k]] * shapes.leaks[:, kind]
        if "shared_jitter" in links:
            k = links["shared_jitter"][0]
            shared[..., k, :] = rate[..., [k]] * shapes.strength
        growth = own / covariance.noise[..., None, :] ** 2
        amplitude_growth = (leaked + shared) / covariance.amplitude_variance[..., None, :]
        gradient += np.matvec(growth, weight * z**2 - 1) + np.matvec(amplitude_growth, amplitudes**2 - 1)
        gradient += np.matvec(leaked, 1 / covariance.leaked)
        information += 2 * (growth @ growth.mT + amplitude_growth @ amplitude_growth.mT)
        return covariance.log_likelihood(residual, dof), gradient, information

    def stan_data(self) -> dict[str, Any]:
        """Return the variables of polarimeter.stan's data block, except those that `Metric` supplies."""
        problem, groups, form = self.problem, self.problem.groups, self.problem.form
        states = np.concatenate([forward.states for forward in problem.forwards])
        links = np.array([[links.get(name, (0, 0.0)) for name in NAMES] for links in problem.links])
        columns = ("observed", "total", "flux", "time", "rate")
        return {
            "N": len(problem.observed),
            "B": groups[0].beams,
            **{name: np.concatenate([getattr(group, name) for group in groups]) for name in columns},
            "F": len(form.frequencies),
            "frequency": list(form.frequencies),
            "nodes": form.nodes,
            "damping": np.concatenate([forward.damping for forward in problem.forwards]).ravel(order="F"),
            "angles": np.nan_to_num(states),
            "inside": np.isfinite(states[:, :3]).astype(int),
            "variance_shapes": np.concatenate([shapes.own for shapes in self.shapes]),
            **self._pattern_data(),
            "G": len(groups),
            "start": np.cumsum([1, *map(len, groups)]),
            "full_scale": [group.full_scale for group in groups],
            "P": len(NAMES),
            "K": len(problem.unknowns),
            "base": [[problem.fixed.get(name, 0.0) for name in NAMES]] * len(groups),
            "scale": links[..., 1],
            "source": links[..., 0].astype(int) + 1,
            "used": [int(name in problem.used) for name in NAMES],
            "ideal": int(form.ideal),
            "lamp_turns": int(problem.lamp_turns),
            "monitored": int(any((group.flux != 1).any() for group in groups)),
            "low": problem.low,
            "high": problem.high,
            "prior_mean": problem.prior_mean,
            "prior_inverse_sd": problem.prior_inverse_sd,
            "prior_power": problem.prior_power,
            "V": len(self.tilt),
            "mixture_variances": self.mixture.ravel(order="F"),
            "tilt": self.tilt,
        }

    def _pattern_data(self) -> dict[str, Any]:
        """Return Stan's data on the shared angle errors, padded so that every group has equally many patterns."""
        counts = [len(shapes.strength) for shapes in self.shapes]

        def stacked(name: str) -> Array:
            parts = (getattr(shapes, name) for shapes in self.shapes)
            return np.vstack([np.pad(x, ((0, 0), (0, max(counts) - x.shape[1]))) for x in parts]).ravel(order="F")

        return {
            "S": max(counts),
            "first_pattern": np.cumsum([1, *counts]),
            "pattern_columns": stacked("patterns"),
            "amplitude_columns": stacked("amplitudes"),
            "strength": np.concatenate([shapes.strength for shapes in self.shapes]),
        }
