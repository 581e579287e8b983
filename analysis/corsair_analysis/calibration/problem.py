"""A model laid over groups of exposures: the vector of unknowns, its prior, and the Stan program's data.

Unknowns are handled as logits, which map each prior's bounds to the whole real line.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..errors import InputError
from ..materials import plate_retardance
from ..optics import Array
from .exposures import Exposures
from .forward import Forward
from .fourier import FLAWS
from .model import Model, prior_of
from .parameters import NAMES, PARAMETERS, Prior

MAX_EXPOSURES, MAX_TIED_WAVELENGTHS = 20_000, 50
_STEP = 1e-6


@dataclass(frozen=True)
class Unknown:
    """A free parameter of some groups, or the thickness that sets a retardance in all of them."""

    parameter: str
    groups: tuple[int, ...]
    prior: Prior
    start: float | None
    material: str | None

    @property
    def name(self) -> str:
        return self.parameter.replace("retardance", "thickness_um") if self.material else self.parameter


class Problem:
    """One posterior: that of a single wavelength, or of several that the model ties together."""

    def __init__(self, model: Model, groups: Sequence[Exposures]) -> None:
        _check_groups(model, groups)
        self.model, self.groups = model, groups
        moving = np.any([group.moving for group in groups], axis=0)
        jitters = "angle_jitter" in model.free or bool(model.fixed.get("angle_jitter"))
        self.jittering = [int(element) for element in np.flatnonzero(moving & jitters)]
        self.ideal = not any(name in model.free or model.fixed.get(name) for name in FLAWS)
        self.forwards = [Forward(group, self.jittering, self.ideal) for group in groups]
        self.observed = np.concatenate([group.observed for group in groups])
        self.group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self.fixed = {name: model.fixed.get(name, PARAMETERS[name].ideal) for name in NAMES if name not in model.free}

        everywhere = tuple(range(len(groups)))
        self.unknowns = [
            self._unknown(name, members)
            for name, term in model.free.items()
            for members in ([everywhere] if term.shared else [(group,) for group in everywhere])
        ]
        self.low, self.high, self.prior_mean, prior_sd, self.prior_power = np.array(
            [astuple(u.prior) for u in self.unknowns]
        ).T
        self.prior_inverse_sd = 1 / prior_sd
        self.is_noise = np.array([PARAMETERS[u.parameter].is_noise for u in self.unknowns])
        self._scale = np.zeros((len(groups), len(NAMES)))
        self._source = np.zeros((len(groups), len(NAMES)), dtype=int)
        for k, unknown in enumerate(self.unknowns):
            where = list(unknown.groups), NAMES.index(unknown.parameter)
            wavelengths = np.array([groups[g].wavelength_nm for g in unknown.groups])
            self._source[where] = k
            self._scale[where] = plate_retardance(unknown.material, 1.0, wavelengths) if unknown.material else 1.0
        # Unknowns of one parameter act on different groups, so one finite difference serves them all.
        self._kind = np.array([list(model.free).index(u.parameter) for u in self.unknowns])
        self._reach = np.array([np.isin(self.group_of, u.groups) for u in self.unknowns])

    def _unknown(self, name: str, members: tuple[int, ...]) -> Unknown:
        term, parameter = self.model.free[name], PARAMETERS[name]
        size = max(self.groups[g].scale if name == "sigma" else self.groups[g].full_scale for g in members)
        start = parameter.start and parameter.start * (size if parameter.unit == "reading" else 1)
        return Unknown(name, members, prior_of(name, term, size), start, term.material)

    def constrain(self, logits: Array) -> Array:
        return np.asarray(self.low + (self.high - self.low) * expit(logits))

    def unconstrain(self, free: Array, margin: float = 1e-12) -> Array:
        return np.asarray(logit(np.clip((free - self.low) / (self.high - self.low), margin, 1 - margin)))

    def start(self) -> Array:
        """Logits of a plain first guess: the middle of the prior, unless a parameter knows better."""
        guess = [(u.prior.low + u.prior.high) / 2 if u.start is None else u.start for u in self.unknowns]
        informed = (self.prior_inverse_sd > 0) & ~self.is_noise
        return self.unconstrain(np.where(informed, self.prior_mean, guess), margin=1e-3)

    def values(self, free: Array, group: int) -> dict[str, Array]:
        """Every parameter of a group, from unknowns (..., K)."""
        return {
            name: np.asarray(self.fixed[name]) if name in self.fixed else scale * free[..., source]
            for name, scale, source in zip(NAMES, self._scale[group], self._source[group], strict=True)
        }

    def predict(self, logits: Array, *, jitter: bool = True) -> tuple[Array, Array]:
        """Expected values and noise scales (..., exposure) of all groups."""
        free = self.constrain(logits)
        parts = [forward(self.values(free, g), jitter=jitter) for g, forward in enumerate(self.forwards)]
        expected, noise = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return np.concatenate(expected, axis=-1), np.concatenate(noise, axis=-1)

    def linearise(self, logits: Array, *, jitter: bool = True) -> tuple[Array, Array, Array, Array]:
        """`predict`, followed by the derivatives (..., K, exposure) of the mean and of the log of the noise."""
        steps = _STEP * (self._kind == np.arange(-1, len(self.model.free))[:, None])
        expected, noise = self.predict(logits[..., None, :] + steps, jitter=jitter)
        slopes = [(x[..., 1 + self._kind, :] - x[..., :1, :]) * self._reach / _STEP for x in (expected, np.log(noise))]
        return expected[..., 0, :], noise[..., 0, :], slopes[0], slopes[1]

    def log_prior(self, logits: Array) -> tuple[Array, Array, Array]:
        """Its value, its gradient, and a positive estimate of its curvature along each logit."""
        unit = expit(logits)
        pull = (self.constrain(logits) - self.prior_mean) * self.prior_inverse_sd
        slope = (self.high - self.low) * unit * (1 - unit) * self.prior_inverse_sd
        order = 2 + self.prior_power
        value = -order * np.logaddexp(0, -logits) - logits - pull**2 / 2
        return value.sum(axis=-1), order * (1 - unit) - 1 - pull * slope, 0.5 + self.prior_power + slope**2

    def stan_data(self) -> dict[str, Any]:
        groups = self.groups
        return {
            "N": len(self.observed),
            "B": groups[0].beams,
            "angles": np.concatenate([group.angles for group in groups], axis=1),
            "observed": self.observed,
            "total": np.concatenate([group.total for group in groups]),
            "time": np.concatenate([group.time for group in groups]),
            "J": len(self.jittering),
            "jittering": [element + 1 for element in self.jittering],
            "G": len(groups),
            "start": np.cumsum([1, *map(len, groups)]),
            "full_scale": [group.full_scale for group in groups],
            "P": len(NAMES),
            "K": len(self.unknowns),
            "base": [[self.fixed.get(name, 0.0) for name in NAMES]] * len(groups),
            "scale": self._scale,
            "source": self._source + 1,
            "used": [int(self.fixed.get(name) != PARAMETERS[name].ideal) for name in NAMES],
            "ideal": int(self.ideal),
            "low": self.low,
            "high": self.high,
            "prior_mean": self.prior_mean,
            "prior_inverse_sd": self.prior_inverse_sd,
            "prior_power": self.prior_power,
        }


def _check_groups(model: Model, groups: Sequence[Exposures]) -> None:
    if len(groups) > MAX_TIED_WAVELENGTHS:
        raise InputError(
            f"A model can tie {MAX_TIED_WAVELENGTHS} wavelengths at most, not {len(groups)}. Keep a subset."
        )
    if (count := sum(map(len, groups))) > MAX_EXPOSURES:
        raise InputError(
            f"One fit takes {MAX_EXPOSURES} exposures at most, not {count}. Average repeats, or keep a subset."
        )
    if len({group.beams for group in groups}) > 1:
        raise InputError("Wavelengths that are fitted together need the same number of beams. Keep those that agree.")
    if any(term.material for term in model.free.values()) and any(np.isnan(g.wavelength_nm) for g in groups):
        raise InputError("A plate's thickness says nothing without a wavelength. Add a wavelength_nm column.")
    if "gain" not in model.free:
        brightest = 2 * model.fixed.get("gain", 1.0) + model.fixed.get("dark", 0.0)
        for group in groups:
            if group.beams == 1 and group.full_scale > brightest and "dark" not in model.free:
                raise InputError(
                    f"Readings reach {group.full_scale:g}{group.place}, but this model fixes the lamp's intensity at "
                    f"{model.fixed.get('gain', 1.0):g}. Use --model lab, which fits the gain, or divide by the lamp."
                )
